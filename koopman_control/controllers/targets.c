/* The equilibrium v = (x, u) of the references, by continuation from the operating point. A target
 * is the values of the references, followed by v. */

enum { VALUES = ${values}, NV = ${variables}, NEWTON_SIZE = ${unknowns} };

/* Move v to the equilibrium of these values by Newton's method, and return whether it converged. */
static int correct_point(state *s, const double *values, double *v)
{
    double solution[NEWTON_SIZE] = {0}, before[NV] = {0}, has_converged = 0;
    for (int step = 0; step < ${most_steps} && has_converged == 0; step++) {
        copy(before, v, NV);
        newton_system(s, before, values, s->newton_matrix, solution);
        eliminate(s->newton_matrix, NEWTON_SIZE, solution, 1);
        if (!all_finite(solution, NV)) return 0;
        take_newton_step(s, before, solution, v, &has_converged);
    }
    return has_converged != 0;
}

static int walk_to(state *s, const double *wanted, int length, double *v)
{
    double values[VALUES] = {0};
    copy(v, design_target + VALUES, NV);
    for (int left = length - 1; left >= 0; left--) {
        for (int i = 0; i < VALUES; i++) {
            values[i] = wanted[i] - (wanted[i] - design_target[i]) * left / length;
        }
        if (!correct_point(s, values, v)) return 0;
    }
    return 1;
}

/* If the references have no equilibrium, the last target stays. */
static int find_target(state *s, const double *given, double *target)
{
    int status = ${PREFIX}_OK, is_known = 1;
    if (s->has_target[0] == 0) copy(s->target, design_target, VALUES + NV);
    s->has_target[0] = 1;
    copy(target, given, VALUES);
    for (int i = 0; i < VALUES; i++) {
        if (i < NR) {
            target[i] = fmin(fmax(given[i], reference_ranges[2 * i]), reference_ranges[2 * i + 1]);
        }
        if (target[i] != given[i]) status = ${PREFIX}_OUT_OF_RANGE;
        if (target[i] != s->target[i]) is_known = 0;
    }
    for (int walk = 0; walk < ${walks} && !is_known; walk++) {
        is_known = walk_to(s, target, walk_lengths[walk], target + VALUES);
        if (is_known) copy(s->target, target, VALUES + NV);
    }
    copy(target, s->target, VALUES + NV);
    return is_known ? status : ${PREFIX}_OUT_OF_RANGE;
}
