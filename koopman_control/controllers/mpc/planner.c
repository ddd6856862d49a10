/* Improve a plan by sequential quadratic programming. A plan is its unknowns, the multiplier of each
 * row, and its setting. A start is the first unknowns, their size, and the set point. */

enum { SETTING = UNKNOWNS + ROWS, SETTINGS = ${settings}, PLAN = SETTING + SETTINGS };
enum { START_SIZE = ${width} };

typedef struct {
    double merit;
    int is_usable, steps;
} outcome;

static double penalised(const state *s)
{
    double sum = 0;
    for (int i = 0; i < ROWS; i++) sum += s->penalties[i] * s->violations[i];
    return sum;
}

/* Solve the program at the plan, and renew the multipliers and the penalties. */
static int find_direction(state *s, const double *start, double *plan, double damping,
                          double *cost, double *size, figures *found)
{
    double *multipliers = plan + UNKNOWNS;
    approximate_plan(s, plan, plan + SETTING, start, multipliers, &damping, s->qp_H, s->qp_g, s->qp_A,
                     s->qp_lower, s->qp_upper, s->qp_caps, s->units, cost, size, s->violations);
    for (int i = 0; i < ROWS; i++) s->qp_y[i] = multipliers[i] / s->units[i];
    if (!solve_program(s, found)) return 0;
    for (int i = 0; i < ROWS; i++) {
        multipliers[i] = s->qp_y[i] * s->units[i];
        const double least = ${penalty_margin} * fabs(multipliers[i]);
        s->penalties[i] = fmax(least, (s->penalties[i] + least) / 2);
        s->penalties[i] = fmin(s->penalties[i], 2 * s->qp_caps[i] * s->units[i]);
    }
    return 1;
}

/* Halve the step until the merit falls by a share of what it promised, or by more than `enough`.
 * Return the share of the step that was taken, which may be 0. */
static double search_line(state *s, const double *start, double *plan, double size, double *cost,
                          double promised, double enough)
{
    const double merit = *cost + penalised(s);
    double share = 1, new_cost = 0;
    for (int halving = 0; halving < ${halvings}; halving++) {
        for (int i = 0; i < UNKNOWNS; i++) s->trial[i] = plan[i] + share * size * s->qp_x[i];
        evaluate_plan(s, s->trial, plan + SETTING, start, &new_cost, s->violations);
        const double fall = merit - new_cost - penalised(s);
        if (fall >= ${sufficient_fall} * share * promised || fall > enough) {
            copy(plan, s->trial, UNKNOWNS);
            *cost = new_cost;
            return share;
        }
        share /= 2;
    }
    return 0;
}

static double next_damping(double damping, double share)
{
    if (share == 1) return damping / ${damping_factor};
    return fmin(fmax(${damping_factor} * damping, ${first_damping}), ${most_damping});
}

static outcome improve_plan(state *s, const double *start, double *plan, int most_steps)
{
    const double least_cost = start[START_SIZE] * start[START_SIZE];
    outcome result = {0, 0, 0};
    figures found = {0, 0, 0};
    double cost = 0, size = 0, worth = 0, unavoidable = 0, damping = 0;
    int has_moved = 0;
    memset(s->penalties, 0, sizeof s->penalties);
    for (int step = 1; step <= most_steps; step++) {
        result.steps = step;
        if (!find_direction(s, start, plan, damping, &cost, &size, &found)) break;
        const double scale = size * size;
        worth = penalised(s);
        unavoidable = 2 * scale * found.penalty;
        const double promised = worth - unavoidable - 2 * scale * found.slope;
        double negligible = ${converged} * (cost + ${converged} * least_cost);
        const int is_small = scale * found.curvature < negligible;
        negligible += ${converged} * unavoidable;
        /* A step that promises next to nothing is taken even if rounding hides its gain. */
        const double enough = promised < negligible ? -negligible : HUGE_VAL;
        const double share = search_line(s, start, plan, size, &cost, promised, enough);
        if (share == 0) break;
        damping = next_damping(damping, share);
        worth = penalised(s);
        has_moved = 1;
        if (is_small && worth - unavoidable < negligible) break;
    }
    const double allowed = ${usable} * (cost + unavoidable + ${converged} * least_cost);
    result.merit = cost + worth;
    result.is_usable = has_moved && worth - unavoidable < allowed;
    return result;
}

/* Replace a guess by the best plan that it and the other first guesses lead to. */
static outcome plan_from_guesses(state *s, const double *start, double *plan)
{
    outcome best = improve_plan(s, start, plan, ${cold_steps});
#if ${alternatives}
    if (best.is_usable && best.steps <= ${few_steps}) return best;
    for (int guess = 0; guess < ${alternatives}; guess++) {
        memset(s->alternative, 0, sizeof s->alternative);
        copy(s->alternative + SETTING, plan + SETTING, SETTINGS);
        simulate_plan(s, gain_shares + guess, plan + SETTING, start, s->alternative);
        const outcome other = improve_plan(s, start, s->alternative, ${cold_steps});
        if (other.is_usable && (!best.is_usable || other.merit < (1 - ${converged}) * best.merit)) {
            best = other;
            copy(plan, s->alternative, PLAN);
        }
    }
#endif
    return best;
}

/* Write the plan for another setting, as a guess for a start that is so much later. */
static void carry_plan(state *s, const double *plan, const double *setting, double delay,
                       double *guess)
{
    carry_over(s, plan, plan + UNKNOWNS, plan + SETTING, setting, &delay, guess, guess + UNKNOWNS);
    copy(guess + SETTING, setting, SETTINGS);
}

/* Replan in `spare` until a usable plan passes its review, and write the next setting. */
static void settle_plan(state *s, const double *start, double *plan, double *spare, double *setting)
{
    double findings[${findings}] = {0};
    for (int replans = 0;; replans++) {
        review_plan(s, plan, plan + SETTING, start, plan + UNKNOWNS, setting, findings);
        if (findings[${must_replan}] == 0 || replans == ${most_replans}) return;
        carry_plan(s, plan, setting, 0, spare);
        if (!plan_from_guesses(s, start, spare).is_usable) {
            copy(setting, plan + SETTING, SETTINGS);
            setting[${pause}] = ${retry_samples};
            return;
        }
        copy(plan, spare, PLAN);
    }
}
