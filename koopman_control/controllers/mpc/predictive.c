/* MPC's choice of a plan. Its arguments are the last plan, the counts and the start. Its results
 * are the next plan, the counts, the first input of this plan, and whether to apply it. */

enum { GOOD_FOR, IN_A_ROW, FALLBACKS, HAS_PLAN, COUNTS };

static outcome find_plan(state *s, const double *last, const double *start, double *plan)
{
    const double *counts = last + PLAN;
    const int is_due = fmod(counts[IN_A_ROW], ${retry_samples}) == 0;
    if (counts[HAS_PLAN] != 0 || !is_due) {
        copy(plan, last, PLAN);
        const outcome warm = improve_plan(s, start, plan, ${warm_steps});
        if (warm.is_usable || !is_due) return warm;
    }
    memset(plan, 0, PLAN * sizeof *plan);
    return plan_from_guesses(s, start, plan);
}

static int search_plan(state *s, const double *last, double *next)
{
    const double *start = last + PLAN + COUNTS;
    double *plan = s->plan, *counts = next + PLAN, *first_input = counts + COUNTS;
    double setting[SETTINGS];
    const outcome result = find_plan(s, last, start, plan);
    copy(counts, last + PLAN, COUNTS);
    const int follows_plan = result.is_usable || counts[GOOD_FOR] > 0;
    /* An unfinished plan is no input, but the next sample may finish it. */
    counts[HAS_PLAN] = follows_plan || result.merit < HUGE_VAL;
    if (result.is_usable) {
        settle_plan(s, start, plan, next, setting);
        counts[GOOD_FOR] = ${open_loop_samples};
        counts[IN_A_ROW] = 0;
    } else {
        if (follows_plan) copy(plan, last, PLAN);
        if (counts[HAS_PLAN] == 0) memset(plan, 0, PLAN * sizeof *plan);
        copy(setting, plan + SETTING, SETTINGS);
        counts[GOOD_FOR] -= follows_plan;
        counts[IN_A_ROW] += 1;
        counts[FALLBACKS] += 1;
    }
    carry_plan(s, plan, setting, ${sample_time}, next);
    copy(first_input, plan, ${inputs});
    first_input[${inputs}] = follows_plan;
    return result.is_usable ? ${PREFIX}_OK : ${PREFIX}_FALLBACK;
}
