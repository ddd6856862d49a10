static void swap_rows(double *matrix, int rows, int columns, int first, int second)
{
    for (int j = 0; j < columns; j++) {
        const double kept = matrix[first + j * rows];
        matrix[first + j * rows] = matrix[second + j * rows];
        matrix[second + j * rows] = kept;
    }
}

/* Replace B by the X of A X = B, by Gaussian elimination with partial pivoting. This spoils A,
 * and a singular A leaves an X that is not finite. */
static void eliminate(double *A, int n, double *B, int columns)
{
    for (int k = 0; k < n; k++) {
        double *multipliers = A + k * n;
        int pivot = k;
        for (int i = k + 1; i < n; i++) {
            if (fabs(multipliers[i]) > fabs(multipliers[pivot])) pivot = i;
        }
        swap_rows(A, n, n, k, pivot);
        swap_rows(B, n, columns, k, pivot);
        for (int i = k + 1; i < n; i++) multipliers[i] /= multipliers[k];
        for (int j = k + 1; j < n + columns; j++) {
            double *column = j < n ? A + j * n : B + (j - n) * n;
            for (int i = k + 1; i < n; i++) column[i] -= multipliers[i] * column[k];
        }
    }
    for (int j = 0; j < columns; j++) {
        double *column = B + j * n;
        for (int k = n - 1; k >= 0; k--) {
            column[k] /= A[k + k * n];
            for (int i = 0; i < k; i++) column[i] -= A[i + k * n] * column[k];
        }
    }
}
