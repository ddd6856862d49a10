/* The equilibrium v = (x, u) of the references, by continuation from the operating point, and then
 * into the limits. A target is the values of the references, followed by v. A walk's settings are
 * those values, and how far each limit is widened. Its position is v, and each limit's push. */

enum { VALUES = ${values}, NV = ${variables}, LIMITED = ${limits}, NEWTON_SIZE = ${unknowns} };
enum { WALK_SETTINGS = VALUES + LIMITED, WALK_POSITION = NV + 2 * LIMITED };
enum { STEP_PIVOTED = ${pivoted}, STEP_MOVED = ${moved}, STEP_ARRIVED = ${arrived} };

/* Move the walk to the equilibrium of its settings by Newton's method, and return if it arrived. */
static int correct_position(state *s)
{
    double result = STEP_MOVED;
    for (int step = 0; step < ${most_steps} && result == STEP_MOVED; step++) {
        newton_system(s, s->walk_position, s->walk_settings, s->newton_matrix, s->newton_solution);
        eliminate(s->newton_matrix, NEWTON_SIZE, s->newton_solution, 1 + LIMITED);
        if (!all_finite(s->newton_solution, NV)) return 0;
        result = STEP_PIVOTED;
        for (int pivot = 0; pivot < ${most_pivots} && result == STEP_PIVOTED; pivot++) {
            copy(s->walk_before, s->walk_position, WALK_POSITION);
            try_newton_step(s, s->walk_before, s->walk_settings, s->newton_solution,
                            s->walk_position, &result);
        }
    }
    return result == STEP_ARRIVED;
}

static int walk_in_steps(state *s, const double *v, int length)
{
    for (int i = 0; i < WALK_POSITION; i++) s->walk_position[i] = 0;
    copy(s->walk_position, v, NV);
    for (int left = length - 1; left >= 0; left--) {
        for (int i = 0; i < WALK_SETTINGS; i++) {
            const double distance = s->walk_last[i] - s->walk_first[i];
            s->walk_settings[i] = s->walk_last[i] - distance * left / length;
        }
        if (!correct_position(s)) return 0;
    }
    return 1;
}

/* Move v from the first settings to the last ones. A failure leaves it as it was. */
static int walk_along(state *s, double *v)
{
    for (int walk = 0; walk < ${walks}; walk++) {
        if (walk_in_steps(s, v, walk_lengths[walk])) {
            copy(v, s->walk_position, NV);
            return 1;
        }
    }
    return 0;
}

/* Where no equilibrium keeps the limits, v is the one that ignores them. */
static int find_equilibrium(state *s, const double *values, double *v)
{
    double is_passed = 0;
    for (int i = VALUES; i < WALK_SETTINGS; i++) s->walk_first[i] = s->walk_last[i] = ${wide_open};
    copy(s->walk_first, design_target, VALUES);
    copy(s->walk_last, values, VALUES);
    copy(v, design_target + VALUES, NV);
    if (!walk_along(s, v)) return 0;
    for (int i = VALUES; i < WALK_SETTINGS; i++) s->walk_last[i] = 0;
    widen_limits(s, s->walk_position, s->walk_last, s->walk_first, &is_passed);
    if (is_passed != 0) walk_along(s, v);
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
    if (!is_known) {
        is_known = find_equilibrium(s, target, target + VALUES);
        if (is_known) copy(s->target, target, VALUES + NV);
    }
    copy(target, s->target, VALUES + NV);
    return is_known ? status : ${PREFIX}_OUT_OF_RANGE;
}
