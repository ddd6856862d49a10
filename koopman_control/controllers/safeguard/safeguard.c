/* The safeguard: an input that does no worse than Jacobian LQR, by a rollout of that law.
 * The parameters start with the set point's state and input. d and v are deviations from those. */

enum {
    CARRIED = ${carried}, /* what a rollout carries; it ends in an integral, its size and a status */
    RECORDS = ${records}, /* what a block of steps records for the sweep back */
    BLOCKS = ${blocks}, /* the most blocks in a rollout */
    SEGMENT = ${segment}, /* the blocks whose records are kept at one time */
    RUNNING = 0,
    CONVERGED = 1
};

typedef struct {
    double figures[3]; /* the cost, and the integrals of the residual and of its size */
    double gradient[NX];
} cost_to_go;

static void roll_block(state *s, const double *parameters, double *carried, int block)
{
    double before[CARRIED] = {0};
    copy(before, carried, CARRIED);
    roll_forwards(s, before, parameters, carried, s->records + block % SEGMENT * RECORDS);
}

/* Add the integral's gradient. The records of each earlier segment are made anew from its
 * checkpoint, since all of them would not fit a small memory. */
static void sweep_back(state *s, const double *parameters, int blocks, double *gradient)
{
    double adjoint[NX] = {0}, later[NX] = {0}, carried[CARRIED] = {0};
    for (int block = blocks - 1; block >= 0; block--) {
        if (block % SEGMENT == SEGMENT - 1 && block < blocks - 1) {
            copy(carried, s->checkpoints + block / SEGMENT * CARRIED, CARRIED);
            for (int again = 0; again < SEGMENT; again++) roll_block(s, parameters, carried, again);
        }
        copy(later, adjoint, NX);
        roll_backwards(s, later, s->records + block % SEGMENT * RECORDS, parameters, adjoint);
    }
    for (int i = 0; i < NX; i++) gradient[i] += adjoint[i];
}

/* Return whether Jacobian LQR converges from d, and if so its cost. */
static int roll_out(state *s, const double *parameters, const double *d, int with_gradient,
                    cost_to_go *cost)
{
    double carried[CARRIED] = {0}, quadratic = 0;
    int blocks;
    begin_rollout(s, d, parameters, carried, &quadratic, cost->gradient);
    for (blocks = 0; blocks < BLOCKS && carried[CARRIED - 1] == (double)RUNNING; blocks++) {
        double *checkpoint = s->checkpoints + blocks / SEGMENT * CARRIED;
        if (blocks % SEGMENT == 0) copy(checkpoint, carried, CARRIED);
        roll_block(s, parameters, carried, blocks);
    }
    if (carried[CARRIED - 1] != (double)CONVERGED) return 0;
    if (with_gradient) sweep_back(s, parameters, blocks, cost->gradient);
    cost->figures[0] = quadratic + carried[CARRIED - 3];
    copy(cost->figures + 1, carried + CARRIED - 3, 2);
    return cost->figures[0] >= 0 && all_finite(cost->gradient, NX);
}

/* Shorten a discrete input towards v0, until its own rollout costs no more than is allowed. */
static void confirm_input(state *s, const double *parameters, const double *d, const double *v0,
                          double allowed, double *v)
{
    double next[NX] = {0}, running = 0;
    cost_to_go then = {{0}, {0}};
    for (int halving = 0; halving < ${halvings}; halving++) {
        move_loop(s, d, v, parameters, next, &running);
        if (roll_out(s, parameters, next, 0, &then) && running + then.figures[0] <= allowed) return;
        for (int j = 0; j < NU; j++) v[j] = (v[j] + v0[j]) / 2;
    }
    copy(v, v0, NU);
}

/* x is followed by the references and the parameters, which the scheduled law reads too. */
static int safeguarded(state *s, const double *x, double *u)
{
    const double *parameters = x + ${first_parameter}, *resting = parameters + NX;
    double d[NX] = {0}, next[NX] = {0}, v0[NU] = {0}, candidate[NU] = {0}, v[NU] = {0};
    double weights[2] = {0}, distance = 0, running = 0;
    cost_to_go cost = {{0}, {0}};
    int status = ${PREFIX}_OK;
    for (int i = 0; i < NX; i++) d[i] = x[i] - parameters[i];
    look_at_loop(s, d, parameters, v0, &distance);
    copy(v, v0, NU);
    if (!(distance <= 1)) {
        if (${discrete}) move_loop(s, d, v0, parameters, next, &running);
        /* Where Jacobian LQR does not converge, there is nothing to lose. */
        if (!roll_out(s, parameters, ${discrete} ? next : d, 1, &cost)) return ${scheduled}(s, x, u);
        weigh_inputs(s, &distance, cost.figures, weights);
        copy(candidate, v0, NU);
        if (weights[0] > 0 && weights[1] > 0) {
            status = ${scheduled}(s, x, candidate);
            for (int j = 0; j < NU; j++) candidate[j] -= resting[j];
        }
        select_input(s, d, cost.gradient, candidate, weights, parameters, v);
        if (${discrete}) confirm_input(s, parameters, d, v0, running + cost.figures[0], v);
    }
    for (int j = 0; j < NU; j++) u[j] = resting[j] + v[j];
    return status;
}
