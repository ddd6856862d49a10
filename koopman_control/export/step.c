void ${name}_init(${name}_state *s)
{
    memset(s, 0, sizeof *s);
}

/* An estimator that has diverged never comes back, so it and the integrators start again. */
static int overflowed(state *s)
{
    s->overflows[0] += 1;
    if (s->overflows[0] >= ${patience}) memset(s->law, 0, sizeof s->law);
    return ${PREFIX}_NOT_FINITE;
}

static int run_sample(state *s, const double *measurements)
{
    if (!all_finite(measurements, NY + NR + NP)) return ${PREFIX}_BAD_MEASUREMENT;
    copy(s->given, s->law, NW);
    copy(s->given + NW, measurements, NY + NR + NP);
    const int status = worse(${PREFIX}_OK, ${law}(s, s->given, s->found));
    if (!all_finite(s->found, NU + NW)) return overflowed(s);
    s->overflows[0] = 0;
    copy(s->last_input, s->found, NU);
    copy(s->law, s->found + NU, NW);
    s->has_input[0] = 1;
    return status;
}

int ${name}_step(${name}_state *s, const double *measurements, double *u)
{
    const int status = run_sample(s, measurements);
    copy(u, s->has_input[0] != 0 ? s->last_input : resting_input, NU);
    return status;
}
