"""Judge a finished plan: does it reach far enough, and can its terminal cost be trusted?

A terminal cost V stands for the cost to go under LQR, with no limits. Where it is right, it falls
over an interval by that interval's cost, which is Bellman's equation. A plan has *arrived* after
the last interval in which a limit acts, or in which V is still large and falls by far too little.

- A lifted V can have valleys away from the target, in which a plan's end gets caught. If a plan
  ends in one, the Jacobian V replaces it for the run.
- If the plan arrives late, the horizon stretches. If it arrives early, the horizon shrinks again.
- Long intervals cannot follow an oscillation. A stretched plan that is *rough* in them is undone.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...numeric.graphs import Graph, function
from ...systems.state_limits import StateLimits
from ..procedure import Signal, stacked
from .limits import soft_rows
from .prediction import SampledPrediction
from .stage import Stage
from .transcription import Setting, Transcription

#: A costly search that has failed is repeated after this many samples.
RETRY_SAMPLES = 20

# V is trusted over an interval if it falls by at least this share of the interval's cost.
_LEAST_FALL = 0.5
# An interval that costs less than this share of the plan is at rest. The share is so small since a
# plan that flies past its target costs little there, for all that follows.
_NEGLIGIBLE = 1e-9
# V counts as large down to this share of the plan's cost.
_LEFT_TO_GO = 0.01
# A plan's cost is taken as at least this share of its start's squared size, to be above rounding.
_LEAST_COST = 1e-3
# A plan that arrives after this share of its horizon is late, and one before that share is early.
# They are more than a factor of 2 apart, so that a stretch is not undone at once.
_LATE = 0.75
_EARLY = 0.25
# A lifted V lures a plan if it is below this share of the Jacobian one, while that rises by so many
# times the interval's cost. Either alone also happens where the lifted V is right.
_DEEP = 0.5
_STEEP = 2.0
# A quadratic V has x . grad V = 2 V. A lifted one with less than this many V is flat.
_LEAST_GROWTH = 1.0
# A plan is rough if the bulges of its long intervals, as states, would add this share to its cost.
_ROUGH = 0.01
# They must also be this share of those intervals' own cost, or a slow move is what they are for.
_MOSTLY_ROUGH = 0.1
# A limit counts as passed beyond this share of its range.
_PASSED = 0.01


class Findings(NamedTuple):
    #: Whether the plan should be made again, with the new setting.
    must_replan: float
    #: Whether limits hold the plan back at its end, and the horizon cannot be longer.
    is_short: float
    #: One more than the index of a limit that the plan is about to pass, or 0.
    passed_limit: float


def _interval_figures(stage: Stage) -> list[Graph]:
    """Return the cost, the cost rate of the bulge, V at the end, and which kinds of limits act."""
    problem = stage.model.problem
    limits = problem.state_limits
    is_active = [each != 0 for each in ca.vertsplit(stage.multipliers)[stage.first_limit :]]
    walls = [j for j, row in enumerate(soft_rows(problem)) if limits and limits.drifts[row.limit]]
    bulge = stage.middle - (stage.y.x + stage.y.x_next) / 2
    figures = [
        stage.cost.value(),
        stage.model.cost_rate(bulge),
        stage.terminal.value(),
        sum(is_active, Graph(0)) > 0,
        sum((is_active[j] for j in walls), Graph(0)) > 0,
    ]
    return [ca.densify(each) for each in figures]


def _ends_in_valley(whole: Transcription, is_off: Signal) -> Signal:
    """Whether V lures the plan's end up the Jacobian V, or is flat there and `is_off`."""
    stage = whole.stage
    y = stage.y
    to_go = stage.terminal.value()
    before, after = (stage.model.terminal(x, Graph(0)).value() for x in (y.x, y.x_next))
    is_lured = ca.logic_and(to_go < _DEEP * after, after - before > _STEEP * stage.cost.value())
    is_flat = ca.dot(y.x_next, ca.gradient(to_go, y.x_next)) < _LEAST_GROWTH * to_go
    test = function([stage.unknowns, stage.data, stage.shared], [is_lured, is_flat])
    lures, flattens = test(whole.unknowns[:, -1], whole.data[:, -1], whole.shared)
    found: Signal = ca.logic_or(lures, flattens * is_off)
    return found


def _passed_limit(stage: Stage) -> ca.Function:
    """Return one more than the index of a soft limit that has held, and that the plan passes."""
    model = stage.model
    limits = model.problem.state_limits
    y = stage.y
    size = Graph.sym("size")
    hard = stage.multipliers[stage.first_limit + len(soft_rows(model.problem)) :, 0]
    is_saturated = ca.sumsqr(hard) > 0

    def is_passed(limits: StateLimits, i: int, x: Graph, u: Graph) -> Graph:
        value = model.limited(x, u)[i]
        margin = Graph(_PASSED * limits.ranges[i])
        if not limits.ranges[i]:
            # With no range, noise would count too. So the inputs must also have run out.
            reach = size * ca.norm_2(ca.jacobian(value, ca.vertcat(x, u)))
            margin = ca.if_else(is_saturated, _PASSED * reach, np.inf)
        is_below: Graph = value < limits.lower[i] - margin
        return ca.logic_or(is_below, value > limits.upper[i] + margin)

    found = Graph(0)
    for i, place in soft_rows(model.problem):
        if limits is not None and place != "bulge":
            was_passed = is_passed(limits, i, y.x, y.last_input)
            passes = is_passed(limits, i, y.x if place == "start" else y.x_next, y.u)
            found = ca.if_else(ca.logic_and(passes, ca.logic_not(was_passed)), i + 1, found)
    return function([stage.unknowns, stage.shared, stage.multipliers, size], [found])


def review(whole: Transcription) -> ca.Function:
    """Return the next setting and the `Findings`, from the inputs and the multipliers.

    A condition is 0 or 1 here, so a product of conditions says that all of them hold.
    """
    stage = whole.stage
    problem = stage.model.problem
    stretch, distrusts_lifting, pause = whole.setting
    figures = whole.mapped(_interval_figures(stage), whole.multipliers)
    costs, bulge_rates, to_go, is_limited, is_at_wall = figures
    (first_to_go,) = whole.at_last_state([stage.terminal.value()], whole.first)
    total = ca.sum1(costs) + to_go[-1] + _LEAST_COST * whole.least_size**2

    def until(conditions: Signal) -> Signal:
        """Return the share of the horizon at which the last interval with a condition ends."""
        return ca.mmax(conditions * whole.ends) / whole.ends[-1]

    falls = stacked(first_to_go, to_go[:-1, 0]) - to_go
    is_off = falls < _LEAST_FALL * costs - _NEGLIGIBLE * total
    misleads = is_off * (to_go > _LEFT_TO_GO * total)
    is_held_back = is_limited * (costs > _NEGLIGIBLE * total)
    # A linear model's V is exact, so only a limit can make it wrong.
    arrival = until(is_held_back if problem.linear else ca.logic_or(is_held_back, misleads))
    is_long = whole.lengths > problem.grid.lengths[0].max()
    roughness = ca.dot(is_long * whole.lengths, bulge_rates)
    is_rough = roughness > ca.fmax(_ROUGH * total, _MOSTLY_ROUGH * ca.dot(is_long, costs))
    is_rough *= not isinstance(stage.model, SampledPrediction)  # which is exact however rough

    is_lifted = (problem.lifted is not None) * (1 - distrusts_lifting)
    drops_lifting = (
        is_lifted * _ends_in_valley(whole, is_off[-1]) * (to_go[-1] > _NEGLIGIBLE * total)
    )
    # A wall ahead of a steady motion is never left behind, however long the horizon.
    is_late = (arrival > _LATE) * (1 - is_at_wall[-1])
    is_longest = stretch == len(problem.grid.lengths) - 1
    stretches = is_late * (1 - is_longest) * (1 - is_rough) * (pause == 0)
    shrinks = (stretch > 0) * ca.logic_or(arrival < _EARLY, is_rough)
    next_setting = Setting(
        stretch=stretch + stretches - shrinks,
        distrusts_lifting=distrusts_lifting + drops_lifting,
        pause=ca.if_else(is_rough, RETRY_SAMPLES, ca.fmax(pause - 1, 0)),
    )

    must_replan = (stretches + drops_lifting + is_rough) * (pause == 0)
    # A limited input damps an oscillation well enough with a short horizon, unless it loses ground.
    is_second_half = whole.ends > whole.ends[-1] / 2
    loses_ground = ca.mmax(is_second_half * to_go) > ca.mmax((1 - is_second_half) * to_go)
    is_stuck = ca.logic_or(is_longest, (pause > 0) * loses_ground)
    is_short = is_late * is_stuck * (until(is_held_back * misleads) > _LATE)
    size = ca.fmax(ca.sqrt(total), whole.least_size)
    first = whole.unknowns[:, 0], whole.shared, whole.multipliers[: stage.height]
    passed_limit = _passed_limit(stage)(*first, size)
    outputs = [stacked(*next_setting), stacked(must_replan, is_short, passed_limit)]
    return ca.Function("review", [*whole.inputs, whole.multipliers], list(map(ca.densify, outputs)))
