"""The whole plan as one sparse program, and its Gauss-Newton approximation at a guess.

The unknowns of each interval are its input, a slack for each state limit, any inner point, and its
last state. Each row of the program is a function of these with a lower and an upper bound. State
limits are soft: their slack has a large quadratic cost, so that every start has a plan.

One interval's graph is mapped over the horizon. So the work, and the size of the graphs, grow
linearly with the number of intervals.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import FloatArray
from ...linalg.tolerances import TINY
from ...numeric import rosenbrock
from ...numeric.graphs import Graph, convex_part, function
from .prediction import Prediction, Squares

# A state limit that is passed by its whole range, for the whole horizon, costs this many times as
# much as the start. A limit that can be kept is then passed by some 0.01% of its range.
_SLACK_WEIGHT = 3e4


class _Rows(NamedTuple):
    values: Graph
    lower: Graph
    upper: Graph


class _Symbols(NamedTuple):
    """The unknowns that one interval depends on, in the plan's order."""

    last_input: Graph
    last_slack: Graph
    last_inner: Graph
    x: Graph
    u: Graph
    slack: Graph
    inner: Graph
    x_next: Graph


def soft_limits(model: Prediction) -> list[tuple[int, bool]]:
    """Return the index of each soft row's limit, and whether it holds at the interval's start."""
    limits = model.problem.state_limits
    if limits is None:
        return []
    at_ends = [(i, False) for i in range(len(limits.exprs))]
    # A signal with feed-through jumps with the input. A discrete one exists only at the start.
    inputs = model.problem.plant.equations.inputs
    at_starts = [(i, True) for i, expr in enumerate(limits.exprs) if expr.has(*inputs)]
    if model.problem.plant.discrete:
        at_ends = [(i, False) for i, _ in at_ends if (i, True) not in at_starts]
    return at_ends + at_starts


def _soft_rows(model: Prediction, y: _Symbols, length: Graph, size: Graph) -> list[_Rows]:
    limits = model.problem.state_limits
    if limits is None:
        return []
    values = {True: model.limited(y.x, y.u), False: model.limited(y.x_next, y.u)}
    stiffness = size * ca.sqrt(_SLACK_WEIGHT * length / model.problem.grid.times[-1])
    rows = []
    for j, (i, at_start) in enumerate(soft_limits(model)):
        value = values[at_start][i]
        width = Graph(limits.ranges[i])
        if limits.ranges[i] == 0:  # the set point is on the limit, so the start gives the scale
            both = ca.vertcat(y.x, y.u, y.x_next)
            width = size * ca.substitute(ca.norm_2(ca.jacobian(value, both)), both, 0 * both)
        slackened = value - y.slack[j] * width / stiffness
        rows.append(_Rows(slackened, Graph(limits.lower[i]), Graph(limits.upper[i])))
    return rows


def _input_rows(model: Prediction, y: _Symbols, gap: Graph) -> list[_Rows]:
    """Return the limits of the inputs, and of their changes over the time `gap`."""
    problem = model.problem
    rows = []
    for j, unit in enumerate(problem.input_units.tolist()):
        if problem.input_limits and np.isfinite(problem.input_limits)[:, j].any():
            bounds = [side[j] - model.ue[j] for side in problem.input_limits]
            rows.append(_Rows(unit * y.u[j], *bounds))
        if problem.rate_limits and np.isfinite(problem.rate_limits)[:, j].any():
            bounds = [side[j] * gap for side in problem.rate_limits]
            rows.append(_Rows(unit * (y.u[j] - y.last_input[j]), *bounds))
    return rows


def _gauss_newton(cost: Squares, unknowns: Graph) -> tuple[Graph, Graph, Graph]:
    """Return a cost, half its gradient, and half its Hessian without the signals' curvature."""
    slopes = ca.jacobian(cost.signals, unknowns)
    weighted = cost.weight @ cost.signals
    return ca.dot(cost.signals, weighted), slopes.T @ weighted, slopes.T @ (cost.weight @ slopes)


def _input_curvature(model: Prediction, y: _Symbols, weighted_defect: Graph) -> Graph:
    """Return what inputs that are not affine add to the Hessian. Without it, steps overshoot."""
    problem = model.problem
    curvature = Graph(problem.plant.m, problem.plant.m)
    if problem.linear is None and ca.depends_on(ca.jacobian(model.update(y.x, y.u), y.u), y.u):
        scaled_R = problem.weights.R * np.outer(problem.input_units, problem.input_units)
        curvature = convex_part(ca.hessian(weighted_defect, y.u)[0], scaled_R)
    before = ca.vertcat(*y[:4]).shape[0]
    after = ca.vertcat(*y[5:]).shape[0]
    padded: Graph = ca.diagcat(Graph(before, before), curvature, Graph(after, after))
    return padded


def _interval_functions(model: Prediction) -> tuple[ca.Function, ca.Function]:
    """Return one interval's cost and violations, and its part of the quadratic program."""
    m = model.problem.plant.m
    sizes = (m, len(soft_limits(model)), model.inner_size, model.size)
    y = _Symbols(*[Graph.sym("y", size) for size in sizes * 2])
    unknowns = ca.vertcat(*y)
    data = Graph.sym("data", len(model.data))
    length, gap, size = (Graph.sym(name) for name in ("length", "gap", "size"))

    defect, (signals, weight) = model.interval(y.x, y.u, y.inner, y.x_next, data)
    cost = Squares(ca.vertcat(signals, y.slack), ca.diagcat(weight, Graph.eye(y.slack.shape[0])))
    zeros = Graph.zeros(defect.shape[0])
    parts = [_Rows(defect, zeros, zeros), *_soft_rows(model, y, length, size)]
    parts += _input_rows(model, y, gap)
    rows = _Rows(*[ca.vertcat(*column) for column in zip(*parts)])
    multipliers = Graph.sym("multipliers", rows.values.shape[0])

    value, gradient, hessian = _gauss_newton(cost, unknowns)
    hessian += _input_curvature(model, y, ca.dot(multipliers[: defect.shape[0]], defect))
    below = rows.lower - rows.values
    above = rows.upper - rows.values
    slopes = ca.jacobian(rows.values, unknowns)
    norms = ca.sqrt(ca.sum2(slopes**2)) + TINY
    arguments = [unknowns, ca.vertcat(length, gap, data), ca.vertcat(size, model.set_point)]
    # A NaN must show in the violation, and fmax would drop it.
    violations = ca.fmax(ca.fmax(below, -above), 0) + ca.if_else(
        ca.fabs(rows.values) >= 0, 0, np.nan
    )
    terms = [hessian, ca.diag(1 / norms) @ slopes]
    terms += map(ca.densify, [gradient, below / norms, above / norms, norms])
    return (
        function(arguments, [value, violations]),
        ca.Function("interval", [*arguments, multipliers], terms, {"cse": True}),
    )


@dataclass(frozen=True)
class Transcription:
    """Functions of (plan, first, size, set point). `first` is the last input and the first state.

    `evaluate` gives the cost and each row's violation. `approximate` also takes the rows'
    multipliers. It gives H, g, A, lower and upper of the program in the step over `size`, and the
    length that each row of A had before it was scaled to 1.
    """

    evaluate: ca.Function
    approximate: ca.Function
    unknowns_per_interval: int
    rows_per_interval: int


def _block_diagonal(blocks: ca.MX, one: ca.Sparsity, count: int) -> ca.MX:
    joined: ca.MX = ca.sparsity_cast(blocks, ca.diagcat(*[one] * count))
    return joined


def _interval_data(model: Prediction) -> FloatArray:
    grid = model.problem.grid
    gaps = np.concatenate([[grid.sample_time], np.diff(grid.middles)])
    return np.vstack([grid.lengths, gaps, model.data])


def transcribe(model: Prediction) -> Transcription:
    count = len(model.problem.grid)
    values, terms = _interval_functions(model)
    width = values.size1_in(0) // 2
    height = values.size1_out(1)
    plan = ca.MX.sym("plan", count * width)
    first = ca.MX.sym("first", width)
    size = ca.MX.sym("size")
    set_point = ca.MX.sym("set_point", model.set_point.shape[0])
    multipliers = ca.MX.sym("multipliers", count * height)

    # Each interval reads the unknowns of the one before it, and its own.
    places = (width * np.arange(count)[:, None] + np.arange(2 * width)).ravel().tolist()
    pattern = ca.Sparsity.triplet(len(places), (count + 1) * width, range(len(places)), places)
    spread = ca.DM(pattern, 1)[:, width:]
    unknowns = ca.reshape(ca.vertcat(first, plan)[places], 2 * width, count)
    arguments = unknowns, _interval_data(model), ca.vertcat(size, set_point)

    last = Graph.sym("last", model.size)
    end_cost, end_gradient, end_hessian = _gauss_newton(model.terminal(last), last)
    end_value = function([last, model.set_point], [end_cost])
    end_terms = ca.Function(
        "end", [last, model.set_point], [end_gradient, end_hessian], {"cse": True}
    )
    before_end = count * width - model.size

    costs, violations = values.map(count)(*arguments)
    cost = ca.sum2(costs) + end_value(plan[before_end:], set_point)

    hessians, slopes, *vectors = terms.map(count)(
        *arguments, ca.reshape(multipliers, height, count)
    )
    gradients, lower, upper, norms = map(ca.vec, vectors)
    gradient, hessian = end_terms(plan[before_end:], set_point)
    H = spread.T @ _block_diagonal(hessians, terms.sparsity_out(0), count) @ spread
    H += ca.diagcat(ca.MX(before_end, before_end), hessian)
    g = ca.densify(spread.T @ gradients + ca.vertcat(ca.MX(before_end, 1), gradient))
    A = _block_diagonal(slopes, terms.sparsity_out(1), count) @ spread

    inputs = [plan, first, size, set_point]
    program = [H, g / size, A, lower / size, upper / size, norms]
    return Transcription(
        evaluate=ca.Function("evaluate", inputs, [cost, ca.vec(violations)]),
        approximate=ca.Function("approximate", [*inputs, multipliers], program),
        unknowns_per_interval=width,
        rows_per_interval=height,
    )


# --------------------------------------------------------------------------------------------------
# First guesses of a plan, from a simulation under a clipped linear law.

# Steps of the simulation in each interval. A guess needs no accuracy, only the right valley.
_STEPS = 4


def simulated_plan(model: Prediction, slacks: int) -> ca.Function:
    """Return a plan from (x, the share of Jacobian LQR's gain to use, the set point)."""
    problem = model.problem
    x = Graph.sym("x", model.size)
    share = Graph.sym("share")
    length = Graph.sym("length")
    gain = problem.K * problem.state_units / problem.input_units[:, None]

    def law(state: Graph) -> Graph:
        u: Graph = ca.densify(-share * (ca.sparsify(ca.DM(gain)) @ state))
        if problem.input_limits is None:
            return u
        lower, upper = ((side - model.ue) / problem.input_units for side in problem.input_limits)
        return ca.fmin(ca.fmax(u, lower), upper)

    def rates(state: Graph) -> Graph:
        return ca.vertcat(model.update(state, law(state)), 0)

    arguments = [x, length, share, model.set_point]
    if problem.plant.discrete:
        move = function(arguments, [model.update(x, law(x))])
    else:
        factors = rosenbrock.factorise(ca.jacobian(rates(x), x), length / _STEPS)
        step = function(arguments, [rosenbrock.step(rates, x, length / _STEPS, factors).state])
        move = step.fold(_STEPS)

    count = len(problem.grid)
    first, gain_share, set_point = (
        ca.MX.sym("guess", each.shape[0]) for each in (x, share, model.set_point)
    )
    lengths = np.repeat(problem.grid.lengths, move.size2_in(1))[None]
    states = move.mapaccum(count)(first, lengths, gain_share, set_point)
    starts = ca.horzcat(first, states[:, :-1])
    middles = starts if problem.plant.discrete else (starts + states) / 2
    inputs = function([x, share, model.set_point], [law(x)]).map(count)(
        middles, gain_share, set_point
    )
    inner = states[: model.inner_size, :]
    plan = ca.vec(ca.vertcat(inputs, ca.MX.zeros(slacks, count), inner, states))
    return ca.Function("simulate", [first, gain_share, set_point], [plan])
