/* MPC's choice of a plan. Its arguments are the last plan, the counts and the start. Its results
 * are the plan, the counts, and whether to follow that plan. */

enum { GOOD_FOR, IN_A_ROW, FALLBACKS, HAS_PLAN, COUNTS };

static outcome find_plan(state *s, const double *last, const double *start, double *plan)
{
    const double *counts = last + PLAN;
    const int is_due = fmod(counts[IN_A_ROW], ${retry_samples}) == 0;
    if (counts[HAS_PLAN] == 0 && is_due) return plan_from_cold(s, start, plan);
    copy(plan, last, PLAN);
    const outcome warm = improve_plan(s, start, plan, ${warm_steps});
    return is_due && !warm.is_usable ? plan_from_cold(s, start, plan) : warm;
}

static int search_plan(state *s, const double *last, double *plan)
{
    const outcome result = find_plan(s, last, last + PLAN + COUNTS, plan);
    double *counts = plan + PLAN, *follows_plan = counts + COUNTS;
    copy(counts, last + PLAN, COUNTS);
    *follows_plan = result.is_usable || counts[GOOD_FOR] > 0;
    /* An unfinished plan is no input, but the next sample may finish it. */
    counts[HAS_PLAN] = *follows_plan != 0 || result.merit < HUGE_VAL;
    if (result.is_usable) {
        counts[GOOD_FOR] = ${open_loop_samples};
        counts[IN_A_ROW] = 0;
        return ${PREFIX}_OK;
    }
    counts[IN_A_ROW] += 1;
    counts[FALLBACKS] += 1;
    if (counts[GOOD_FOR] > 0) {
        counts[GOOD_FOR] -= 1;
        copy(plan, last, PLAN);
    } else if (counts[HAS_PLAN] == 0) {
        memset(plan, 0, PLAN * sizeof *plan);
    }
    return ${PREFIX}_FALLBACK;
}
