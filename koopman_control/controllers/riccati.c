/* The Riccati equation of order n in the state's riccati_A, riccati_B and riccati_Q, with the
 * weight R, by the structure-preserving doubling algorithm. It solves for P - base. */

static const double tiny_cost = 1e-300;

/* C += factor A B, where A is rows by inner, and B is inner by columns. */
static void add_product(double *C, double factor, const double *A, const double *B, int rows,
                        int inner, int columns)
{
    for (int j = 0; j < columns; j++) {
        for (int k = 0; k < inner; k++) {
            const double weight = factor * B[k + j * inner];
            for (int i = 0; i < rows; i++) C[i + j * rows] += weight * A[i + k * rows];
        }
    }
}

static void product(double *C, const double *A, const double *B, int rows, int inner, int columns)
{
    memset(C, 0, (size_t)(rows * columns) * sizeof(double));
    add_product(C, 1, A, B, rows, inner, columns);
}

/* C += factor A' B, where A is inner by rows. */
static void add_transposed_product(double *C, double factor, const double *A, const double *B,
                                   int rows, int inner, int columns)
{
    for (int j = 0; j < columns; j++) {
        for (int i = 0; i < rows; i++) {
            double sum = 0;
            for (int k = 0; k < inner; k++) sum += A[k + i * inner] * B[k + j * inner];
            C[i + j * rows] += factor * sum;
        }
    }
}

static void transpose(double *to, const double *from, int rows, int columns)
{
    for (int j = 0; j < columns; j++) {
        for (int i = 0; i < rows; i++) to[j + i * columns] = from[i + j * rows];
    }
}

static void set_diagonal(double *matrix, double value, int n)
{
    memset(matrix, 0, (size_t)(n * n) * sizeof(double));
    for (int i = 0; i < n; i++) matrix[i + i * n] = value;
}

/* Set K to the gain of P, G to B R^-1 B', E to the loop A - B K, and H to the equation's error.
 * In discrete time, R + B'PB stands for R. */
static void close_loop(state *s, const double *R, const double *P, int n)
{
    const double *A = s->riccati_A, *B = s->riccati_B;
    double *K = s->riccati_K, *E = s->riccati_E, *H = s->riccati_H;
    double *PB = s->riccati_first, *weighted = s->riccati_second, *PE = s->riccati_third;
    double weight[NU * NU] = {0};
    product(PB, P, B, n, n, NU);
    copy(weight, R, NU * NU);
    if (${discrete}) add_transposed_product(weight, 1, B, PB, NU, n, NU);
    transpose(weighted, B, n, NU);
    eliminate(weight, NU, weighted, n);
    product(s->riccati_G, B, weighted, n, NU, n);
    product(${discrete} ? PE : K, weighted, P, NU, n, n);
    if (${discrete}) product(K, PE, A, NU, n, n);
    copy(E, A, n * n);
    add_product(E, -1, B, K, n, NU, n);

    copy(H, s->riccati_Q, n * n);
    product(weighted, R, K, NU, NU, n);
    add_transposed_product(H, 1, K, weighted, n, NU, n);
    product(PE, P, E, n, n, n);
    if (${discrete}) add_transposed_product(H, 1, E, PE, n, n, n);
    for (int j = 0; j < n; j++) {
        for (int i = 0; i < n; i++) {
            H[i + j * n] += ${discrete} ? -P[i + j * n] : PE[i + j * n] + PE[j + i * n];
        }
    }
}

/* Map the continuous E, G and H to their discrete form, by a Cayley transform. */
static void cayley_transform(state *s, double shift, int n)
{
    double *E = s->riccati_E, *G = s->riccati_G, *H = s->riccati_H, *W = s->riccati_W;
    double *resolvent = s->riccati_first, *resolvent_G = s->riccati_second;
    double *spare = s->riccati_third;
    for (int i = 0; i < n; i++) E[i + i * n] -= shift;
    copy(spare, E, n * n);
    set_diagonal(resolvent, 1, n);
    eliminate(spare, n, resolvent, n);
    product(resolvent_G, resolvent, G, n, n, n);
    transpose(spare, E, n, n);
    add_product(spare, 1, H, resolvent_G, n, n, n);
    set_diagonal(W, 2 * shift, n);
    eliminate(spare, n, W, n);
    transpose(E, W, n, n);
    for (int i = 0; i < n; i++) E[i + i * n] += 1;
    product(G, resolvent_G, W, n, n, n);
    product(spare, W, H, n, n, n);
    product(H, spare, resolvent, n, n, n);
}

/* Double the horizon. This leaves the change of H in riccati_W. */
static void double_horizon(state *s, int n)
{
    double *E = s->riccati_E, *G = s->riccati_G, *H = s->riccati_H, *W = s->riccati_W;
    double *WE = s->riccati_first, *left = s->riccati_second, *right = s->riccati_third;
    set_diagonal(left, 1, n);
    add_product(left, 1, G, H, n, n, n);
    set_diagonal(W, 1, n);
    eliminate(left, n, W, n);
    product(WE, W, E, n, n, n);
    product(right, W, G, n, n, n);
    product(left, E, right, n, n, n);
    transpose(right, E, n, n);
    add_product(G, 1, left, right, n, n, n);
    product(left, H, WE, n, n, n);
    product(W, right, left, n, n, n);
    for (int i = 0; i < n * n; i++) H[i] += W[i];
    product(left, E, WE, n, n, n);
    copy(E, left, n * n);
}

/* Return the largest entry of a matrix, with entry (i, j) measured against sizes i and j. */
static double relative_size(const double *matrix, double *sizes, double least_share, int n)
{
    double largest = 0, worst = 0;
    for (int i = 0; i < n; i++) largest = fmax(largest, sizes[i]);
    for (int i = 0; i < n; i++) sizes[i] = sqrt(sizes[i] + least_share * largest + tiny_cost);
    for (int j = 0; j < n; j++) {
        for (int i = 0; i < n; i++) {
            worst = fmax(worst, fabs(matrix[i + j * n]) / sizes[i] / sizes[j]);
        }
    }
    return all_finite(matrix, n * n) ? worst : HUGE_VAL;
}

/* Improve riccati_P, which is the base, and return whether the steps settled. */
static int iterate_doubling(state *s, const double *R, double shift, int n)
{
    double *P = s->riccati_P, *H = s->riccati_H, *sizes = s->riccati_first;
    double change = HUGE_VAL;
    close_loop(s, R, P, n);
    if (!${discrete}) cayley_transform(s, shift, n);
    for (int step = 0; step < ${most_steps} && change > ${settled}; step++) {
        double_horizon(s, n);
        if (!all_finite(H, n * n)) return 0;
        for (int i = 0; i < n; i++) sizes[i] = fabs(H[i + i * n]) + fabs(P[i + i * n]);
        change = relative_size(s->riccati_W, sizes, ${least_diagonal}, n);
    }
    for (int j = 0; j < n; j++) {
        for (int i = 0; i < n; i++) P[i + j * n] += (H[i + j * n] + H[j + i * n]) / 2;
    }
    return change <= ${settled};
}

/* Return the equation's error, as a share of its terms. This leaves the gain in riccati_K. */
static double riccati_residual(state *s, const double *R, int n)
{
    const double *P = s->riccati_P, *E = s->riccati_E, *K = s->riccati_K;
    const double *RK = s->riccati_second; /* as close_loop leaves it */
    double *terms = s->riccati_first;
    close_loop(s, R, P, n);
    for (int j = 0; j < n; j++) {
        terms[j] = fabs(s->riccati_Q[j + j * n]) + (${discrete} ? fabs(P[j + j * n]) : 0);
        for (int k = 0; k < NU; k++) terms[j] += K[k + j * NU] * RK[k + j * NU];
        for (int i = 0; i < n; i++) {
            if (!${discrete}) terms[j] += fabs(P[i + j * n] * E[i + j * n]);
            for (int k = 0; ${discrete} && k < n; k++) {
                terms[j] += fabs(P[i + k * n] * E[k + j * n] * E[i + j * n]);
            }
        }
    }
    return relative_size(s->riccati_H, terms, ${least_terms}, n);
}

/* Return whether there is a solution. One that has lost digits is the base of a second pass. */
static int solve_riccati(state *s, const double *R, const double *base, double shift, int n)
{
    copy(s->riccati_P, base, n * n);
    if (!iterate_doubling(s, R, shift, n)) return 0;
    if (riccati_residual(s, R, n) < ${trusted}) return 1;
    return iterate_doubling(s, R, shift, n) && riccati_residual(s, R, n) < ${acceptable};
}

static double quadratic_form(const double *matrix, const double *w, int n)
{
    double sum = 0;
    for (int j = 0; j < n; j++) {
        for (int i = 0; i < n; i++) sum += w[i] * matrix[i + j * n] * w[j];
    }
    return fabs(sum);
}

/* Return the scheduled input's share. It fades where the cost is vast beside the frozen one. */
static double scheduled_share(const state *s, const double *base, int n)
{
    const double *w = s->riccati_w;
    double frozen = quadratic_form(base, w, n) + tiny_cost;
    for (int i = 0; i < n; i++) frozen += ${least_cost} * w[i] * w[i];
    const double decades = log10(quadratic_form(s->riccati_P, w, n) / frozen + tiny_cost);
    return fmin(fmax((${handover_by} - decades) / (${handover_by} - ${handover_from}), 0), 1);
}

/* Take T K w from u, and hand over to the linear law's input where the equation fails. */
static int apply_gain(state *s, const double *R, const double *base, double shift, int n,
                      const double *T, const double *linear, double *u)
{
    double feedback[NU] = {0}, share = 0;
    if (solve_riccati(s, R, base, shift, n)) {
        product(feedback, s->riccati_K, s->riccati_w, NU, n, 1);
        add_product(u, -1, T, feedback, NU, NU, 1);
        if (all_finite(u, NU)) share = scheduled_share(s, base, n);
    }
    if (share == 1) return ${PREFIX}_OK;
    for (int j = 0; j < NU; j++) u[j] = linear[j] + (share > 0 ? share * (u[j] - linear[j]) : 0);
    return ${PREFIX}_FALLBACK;
}
