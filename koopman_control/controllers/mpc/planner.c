/* Improve a plan by sequential quadratic programming. A plan is its unknowns, followed by the multiplier
 * of each row. A start is the first unknowns, their size, and the set point. */

enum { PLAN = UNKNOWNS + ROWS, SIZE = ${width}, SET_POINT = SIZE + 1 };

typedef struct {
    double merit;
    int is_usable, steps;
} outcome;

static double penalised(const state *s, const double *violations)
{
    double sum = 0;
    for (int i = 0; i < ROWS; i++) sum += s->penalties[i] * violations[i];
    return sum;
}

/* Solve the program at the plan, and renew the multipliers and the penalties. */
static int find_direction(state *s, const double *start, double *plan, figures *found)
{
    double *multipliers = plan + UNKNOWNS;
    approximate_plan(s, plan, start, start + SIZE, start + SET_POINT, multipliers, s->qp_H, s->qp_g,
                     s->qp_A, s->qp_lower, s->qp_upper, s->norms);
    for (int i = 0; i < ROWS; i++) s->qp_y[i] = multipliers[i] * s->norms[i] / start[SIZE];
    if (!solve_program(s, found)) return 0;
    for (int i = 0; i < ROWS; i++) {
        multipliers[i] = s->qp_y[i] * start[SIZE] / s->norms[i];
        const double least = ${penalty_margin} * fabs(multipliers[i]);
        s->penalties[i] = fmax(least, (s->penalties[i] + least) / 2);
    }
    return 1;
}

/* Halve the step until the merit falls by a share of what it promised, or by at least `enough`.
 * Return whether the plan has moved. */
static int search_line(state *s, const double *start, double *plan, double *cost, double slope,
                       double enough)
{
    const double size = start[SIZE], worth = penalised(s, s->violations);
    const double promised = worth - 2 * size * size * slope;
    double share = 1, new_cost = 0;
    for (int halving = 0; halving < ${halvings}; halving++) {
        for (int i = 0; i < UNKNOWNS; i++) s->trial[i] = plan[i] + share * size * s->qp_x[i];
        evaluate_plan(s, s->trial, start, start + SIZE, start + SET_POINT, &new_cost,
                      s->new_violations);
        const double fall = *cost + worth - new_cost - penalised(s, s->new_violations);
        if (fall >= ${sufficient_fall} * share * promised || fall > enough) {
            copy(plan, s->trial, UNKNOWNS);
            copy(s->violations, s->new_violations, ROWS);
            *cost = new_cost;
            return 1;
        }
        share /= 2;
    }
    return 0;
}

static outcome improve_plan(state *s, const double *start, double *plan, int most_steps)
{
    const double squared_size = start[SIZE] * start[SIZE];
    outcome result = {0, 0, 0};
    figures found = {0, 0, 0};
    double cost = 0;
    int has_moved = 0;
    evaluate_plan(s, plan, start, start + SIZE, start + SET_POINT, &cost, s->violations);
    memset(s->penalties, 0, sizeof s->penalties);
    for (int step = 1; step <= most_steps; step++) {
        result.steps = step;
        if (!find_direction(s, start, plan, &found)) break;
        const double negligible = ${converged} * (cost + ${converged} * squared_size);
        const int is_small = squared_size * found.curvature < negligible;
        /* A negligible step is taken even if rounding hides its gain. */
        const double enough = is_small ? -negligible : HUGE_VAL;
        if (!search_line(s, start, plan, &cost, found.slope, enough)) break;
        has_moved = 1;
        if (is_small && penalised(s, s->violations) < negligible) break;
    }
    const double worth = penalised(s, s->violations);
    result.merit = cost + worth;
    result.is_usable = has_moved && worth < ${usable} * (cost + ${converged} * squared_size);
    return result;
}

/* Find the best plan from several first guesses. */
static outcome plan_from_cold(state *s, const double *start, double *plan)
{
    memset(plan, 0, PLAN * sizeof *plan);
    outcome best = improve_plan(s, start, plan, ${cold_steps});
#if ${alternatives}
    if (best.is_usable && best.steps <= ${few_steps}) return best;
    for (int guess = 0; guess < ${alternatives}; guess++) {
        memset(s->alternative, 0, sizeof s->alternative);
        simulate_plan(s, start + ${first_state}, gain_shares + guess, start + SET_POINT, s->alternative);
        const outcome other = improve_plan(s, start, s->alternative, ${cold_steps});
        if (other.is_usable && (!best.is_usable || other.merit < (1 - ${converged}) * best.merit)) {
            best = other;
            copy(plan, s->alternative, PLAN);
        }
    }
#endif
    return best;
}
