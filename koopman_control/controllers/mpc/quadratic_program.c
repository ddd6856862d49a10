/* The quadratic program in the state's qp_H, qp_g, qp_A, qp_lower, qp_upper and qp_caps. It is solved
 * on a guess of its active rows, or else by an interior-point method. A solution counts only if it
 * meets the conditions of optimality. It is then in qp_x, with its multipliers in qp_y. */

enum { UNKNOWNS = ${unknowns}, ROWS = ${rows} };

typedef struct {
    double slope, curvature, penalty; /* g'x, x'Hx, and what the passed soft rows cost */
} figures;

static int is_solved(const double *values, double tolerance, figures *found)
{
    if (!(values[0] < tolerance && isfinite(fabs(values[1]) + values[2]))) return 0;
    found->slope = values[1];
    found->curvature = values[2];
    found->penalty = values[3];
    return 1;
}

static int all_moderate(const double *values, int count)
{
    for (int i = 0; i < count; i++) {
        if (!(fabs(values[i]) < ${largest})) return 0;
    }
    return 1;
}

/* The first guess is qp_y. A failure leaves qp_x and qp_y as they were. */
static int solve_by_guessing(state *s, figures *found)
{
    double values[4] = {0};
    copy(s->qp_guess_y, s->qp_y, ROWS);
    for (int guess = 0; guess < ${guesses}; guess++) {
        solve_on_guess(s, s->qp_H, s->qp_g, s->qp_A, s->qp_lower, s->qp_upper, s->qp_caps,
                       s->qp_guess_y, s->qp_guess_x, s->qp_next_y, values);
        if (is_solved(values, ${tolerance}, found)) {
            copy(s->qp_x, s->qp_guess_x, UNKNOWNS);
            copy(s->qp_y, s->qp_next_y, ROWS);
            return 1;
        }
        if (!all_moderate(s->qp_next_y, ROWS)) break;
        copy(s->qp_guess_y, s->qp_next_y, ROWS);
    }
    return 0;
}

static int solve_from_interior(state *s, figures *found)
{
    double values[4] = {0};
    enter_interior(s, s->qp_H, s->qp_g, s->qp_A, s->qp_lower, s->qp_upper, s->qp_caps, s->qp_point);
    for (int step = 0; step < ${interior_steps}; step++) {
        advance_interior(s, s->qp_H, s->qp_g, s->qp_A, s->qp_lower, s->qp_upper, s->qp_caps,
                         s->qp_point, s->qp_next_point, s->qp_x, s->qp_y, values);
        if (is_solved(values, step < ${usual_steps} ? ${tolerance} : ${acceptable}, found)) {
            solve_by_guessing(s, found); /* this puts the active rows exactly on their bounds */
            return 1;
        }
        if (!all_finite(s->qp_next_point, ${point})) break;
        copy(s->qp_point, s->qp_next_point, ${point});
    }
    return 0;
}

static int solve_program(state *s, figures *found)
{
    if (!all_moderate(s->qp_H, ${of_H}) || !all_moderate(s->qp_g, UNKNOWNS)) return 0;
    if (!all_moderate(s->qp_A, ${of_A})) return 0;
    for (int i = 0; i < ROWS; i++) {
        if (!(s->qp_lower[i] < ${largest} && s->qp_upper[i] > -${largest})) return 0;
    }
    return solve_by_guessing(s, found) || solve_from_interior(s, found);
}
