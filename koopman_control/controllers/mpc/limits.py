"""The limits of one interval of a plan, as rows with a lower and an upper bound.

Limits on the inputs, on their rates and on expressions of the inputs alone are hard. Every other
state limit is soft, so that each start has a plan. To pass one by v costs

    FIRMNESS * the plan's cost * v / width * sqrt(the interval's share of the horizon),

where the width is the limit's range, or how far its signal moves for the plan's cost if that is
less. That is far more than it can gain, so a limit that can be kept holds exactly. A plan that
costs nothing is pushed off its course a little, which raises its cost, until the limit holds.

Between the ends of an interval a signal is taken as a parabola, whose middle *bulges* from its
chord. A second row keeps the end that much further from the limit, which is linear in the signal.
That would make an obstacle look as large as a step, so there the row limits the parabola's vertex.
"""

from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from ...linalg.tolerances import TINY
from ...numeric.graphs import Graph
from ..procedure import Signal
from .prediction import Prediction
from .problem import PredictiveProblem

# With far less, limits give way in the short first intervals of a stiff loop. With far more, noise
# or a start just outside a limit kicks the input. The root of the share balances the same two.
_FIRMNESS = 100.0
# The share of each input limit that long intervals leave unused. Without it, a plan holds an
# unstable plant at the very edge of what the input can recover.
_INPUT_RESERVE = 0.005
# The same for a rate limit. It is larger, since the steps of a plan act sooner than a ramp does.
_RATE_RESERVE = 0.05
# The end stays this many bulges from a limit, since the next interval is longer and bulges more.
_MARGIN = 2.0
# A parabola that bulges by less than this share of the width is flat, and has no vertex.
_FLAT = 1e-3
# A state is nudged by this share of its size, which is well above rounding and below any notice.
_NUDGE = 1e-9


class Unknowns(NamedTuple):
    """The unknowns that one interval depends on, in the plan's order."""

    last_input: Graph
    last_inner: Graph
    x: Graph
    u: Graph
    inner: Graph
    x_next: Graph


class Row(NamedTuple):
    value: Graph
    lower: Graph
    upper: Graph
    #: The limited signal, if its curvature belongs in the program.
    signal: Graph = Graph(0)


class SoftRow(NamedTuple):
    limit: int
    place: Literal["start", "end", "bulge"]


def on_inputs_alone(problem: PredictiveProblem) -> list[int]:
    """Return the indices of the state limits that read no state."""
    exprs = problem.state_limits.exprs if problem.state_limits else ()
    states = problem.plant.equations.states
    return [i for i, expr in enumerate(exprs) if not expr.has(*states)]


def soft_rows(problem: PredictiveProblem) -> list[SoftRow]:
    """Return the rows of an interval that are soft."""
    exprs = problem.state_limits.exprs if problem.state_limits else ()
    discrete = problem.plant.discrete
    hard = on_inputs_alone(problem)
    rows = []
    for i, expr in enumerate(exprs):
        if i in hard:
            continue
        # A signal with feed-through jumps with the input. A discrete one exists only at the start.
        has_feedthrough = expr.has(*problem.plant.equations.inputs)
        if has_feedthrough:
            rows.append(SoftRow(i, "start"))
        if has_feedthrough and discrete:
            continue
        rows.append(SoftRow(i, "end"))
        if not discrete or np.ptp(problem.grid.lengths):
            rows.append(SoftRow(i, "bulge"))
    return rows


def caps(problem: PredictiveProblem, first_soft: int, reach: Signal, lengths: Signal) -> Signal:
    """Return the cap of every row of a program that is scaled to 1, and so has half the cost.

    `reach` is how far each row moves for the plan's cost, and `lengths` are the intervals'.
    """
    limits = problem.state_limits
    reaches = ca.vertsplit(ca.reshape(reach, -1, problem.grid.count))
    rows = [Signal(np.full(each.shape, np.inf)) for each in reaches]
    shares = ca.sqrt(ca.fmin(lengths.T / problem.grid.times[0, -1], 1))
    for j, (i, _) in enumerate(soft_rows(problem), start=first_soft):
        rows[j] = _FIRMNESS / 2 * Signal.ones(shares.shape)
        if limits is not None and limits.ranges[i]:
            rows[j] *= ca.fmax(reaches[j] / limits.ranges[i], 1)
        # A wall ahead of a steady motion has no cost to compete with but its own.
        if limits is not None and not limits.drifts[i]:
            rows[j] *= shares
    column: Signal = ca.vec(ca.vertcat(*rows))
    return column


def _vertex(first: Graph, last: Graph, bulge: Graph, width: float) -> Graph:
    """Return a parabola's extreme value, or its value at the end that is nearest to that."""
    rise = (last - first) / 2
    place = rise * bulge / (2 * (bulge**2 + (_FLAT * width) ** 2) + TINY)
    place = ca.fmin(ca.fmax(place, -1), 1)
    extreme: Graph = first + rise * (1 + place) + bulge * (1 - place**2)
    return extreme


def state_rows(
    model: Prediction, y: Unknowns, middle: Graph, length: Graph, is_first: Graph
) -> list[Row]:
    """Return the `soft_rows`, and then the hard ones."""
    problem = model.problem
    limits = problem.state_limits
    if limits is None:
        return []
    points = [y.x, middle, y.x_next]
    if limits.can_be_crossed.any():
        # Head on, an obstacle pushes a plan to neither side. A nudge along no axis decides it.
        nudge = _NUDGE * ca.norm_1(y.x) * np.cos(1 + np.arange(model.size))
        points[1] = middle + nudge
    at_start, at_middle, at_end = (model.limited(x, y.u) for x in points)
    bulge = at_middle - (at_start + at_end) / 2
    if problem.plant.discrete:
        bulge *= length > problem.grid.sample_time  # nothing lies between two samples
    slopes = ca.jacobian(at_start, y.x) @ model.update(y.x, y.u)
    rows = []
    for i, place in [*soft_rows(problem), *[(i, "end") for i in on_inputs_alone(problem)]]:
        signal = at_start[i] if place == "start" else at_end[i]
        value = signal
        if place == "bulge" and limits.can_be_crossed[i]:
            value = _vertex(at_start[i], at_end[i], bulge[i], limits.ranges[i])
        elif place == "bulge":
            value = signal + _MARGIN * bulge[i]
        lower = Graph(limits.lower[i])
        upper = Graph(limits.upper[i])
        # If the input only bends a signal, undoing an error within one sample makes the input ring.
        if not problem.plant.discrete and not ca.depends_on(at_start[i] + slopes[i], y.u):
            lower = ca.if_else(is_first, ca.fmin(lower, at_start[i]), lower)
            upper = ca.if_else(is_first, ca.fmax(upper, at_start[i]), upper)
        rows.append(Row(value, lower, upper, signal))
    return rows


def input_rows(model: Prediction, y: Unknowns, length: Graph, gap: Graph) -> list[Row]:
    """Return the limits of the inputs, and of their changes over the time `gap`."""
    problem = model.problem
    coarseness = 1 - problem.grid.sample_time / length
    of_input = 1 - _INPUT_RESERVE * coarseness
    of_rate = 1 - _RATE_RESERVE * coarseness
    rows = []
    for j, unit in enumerate(problem.input_units.tolist()):
        if problem.input_limits and np.isfinite(problem.input_limits)[:, j].any():
            lower, upper = (of_input * (side[j] - model.ue[j]) for side in problem.input_limits)
            rows.append(Row(unit * y.u[j], lower, upper))
        if problem.rate_limits and np.isfinite(problem.rate_limits)[:, j].any():
            lower, upper = (of_rate * side[j] * gap for side in problem.rate_limits)
            rows.append(Row(unit * (y.u[j] - y.last_input[j]), lower, upper))
    return rows
