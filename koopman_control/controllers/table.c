/* u = ue - K(x) (x - xe), with K interpolated multilinearly. Outside the grid, K is held. */
static int ${name}(state *s, const double *x, double *u)
{
    enum { AXES = ${axes} };
    const double *nodes = ${nodes};
    /* The weight of each corner of the cell that holds x, and its place in the table. */
    double weights[1 << AXES] = {1}, d[NX] = {0};
    long corners[1 << AXES] = {0};
    int status = ${PREFIX}_OK;
    (void)s;
    for (int axis = 0; axis < AXES; axis++) {
        const double value = x[${scheduled}[axis]];
        const int count = ${counts}[axis];
        int cell = 0;
        for (int left = count - 1; left > 1; left -= left / 2) {
            cell += value < nodes[cell + left / 2] ? 0 : left / 2;
        }
        double share = (value - nodes[cell]) / (nodes[cell + 1] - nodes[cell]);
        if (${strict} && fabs(share - 0.5) > 0.5 + ${edge}) status = ${PREFIX}_OUT_OF_RANGE;
        share = share < 0 ? 0 : share > 1 ? 1 : share;
        for (int lower = 0; lower < 1 << axis; lower++) {
            const int upper = lower + (1 << axis);
            corners[lower] = corners[lower] * count + cell;
            corners[upper] = corners[lower] + 1;
            weights[upper] = weights[lower] * share;
            weights[lower] *= 1 - share;
        }
        nodes += count;
    }
    for (int i = 0; i < NX; i++) d[i] = x[i] - ${point}[i];
    for (int j = 0; j < NU; j++) {
        double feedback = 0;
        for (int corner = 0; corner < 1 << AXES; corner++) {
            const double *gain = ${gains} + (corners[corner] * NU + j) * NX; /* row by row */
            double own = 0;
            for (int i = 0; i < NX; i++) own += gain[i] * d[i];
            feedback += weights[corner] * own;
        }
        u[j] = ${point}[NX + j] - feedback;
    }
    return status;
}
