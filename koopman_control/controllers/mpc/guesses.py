"""First guesses of a plan: an earlier plan carried over, or a simulation under a linear law."""

import casadi as ca

from ...numeric import rosenbrock
from ...numeric.graphs import Graph, function
from ..procedure import Signal
from .transcription import Setting, Transcription, columns_at, of_stretch

# A time that is this share of a sample before a node is on it, but for rounding.
_ON_NODE = 1e-9
# Steps of the simulation in each interval. A guess needs no accuracy, only the right valley.
_STEPS = 4


def _interpolated(columns: Signal, times: Signal, wanted: Signal) -> tuple[Signal, Signal]:
    """Return the columns at the wanted times, and the index of the column before each."""
    if times.shape[0] == 1:
        return columns, Signal.zeros(1)
    before = ca.low(times, wanted + _ON_NODE * times[0], {"lookup_mode": "binary"})
    share = ca.fmin(ca.fmax((wanted - times[before]) / (times[before + 1] - times[before]), 0), 1)
    left, right = (columns_at(columns, index) for index in (before, before + 1))
    between = left + (right - left) * ca.repmat(share.T, columns.shape[0], 1)
    return between, before + (share > 1 - _ON_NODE)


def carry_over(whole: Transcription) -> ca.Function:
    """Return (values, multipliers) from those, their setting, a new setting and a delay."""
    stage = whole.stage
    grid = stage.model.problem.grid
    new = Signal.sym("new", len(Setting._fields))
    delay = Signal.sym("delay")
    stretch = Setting(*ca.vertsplit(new)).stretch
    middles = whole.ends - whole.lengths / 2
    new_ends = of_stretch(grid.times[:, 1:], stretch) + delay
    new_middles = new_ends - of_stretch(grid.lengths, stretch) / 2

    by_interval = ca.reshape(whole.values, stage.width, whole.count)
    inputs, states = ca.vertsplit(by_interval, [0, stage.width - stage.model.size, stage.width])
    inputs, earlier = _interpolated(inputs, middles, new_middles)
    states, _ = _interpolated(states, whole.ends, new_ends)
    # A multiplier's sign says which limit is active, so two of them are not blended.
    multipliers = columns_at(ca.reshape(whole.multipliers, stage.height, whole.count), earlier)
    arguments = [whole.values, whole.multipliers, whole.inputs[1], new, delay]
    values = ca.vertcat(inputs, states)
    return ca.Function("carry", arguments, [ca.vec(values), ca.vec(multipliers)])


def simulated_plan(whole: Transcription) -> ca.Function:
    """Return a plan's values from the share of Jacobian LQR's gain, the setting and the start."""
    model = whole.stage.model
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
        samples = length / problem.grid.sample_time
        move = function(arguments, [x + samples * (model.update(x, law(x)) - x)])
    else:
        factors = rosenbrock.factorise(ca.jacobian(rates(x), x), length / _STEPS)
        step = function(arguments, [rosenbrock.step(rates, x, length / _STEPS, factors).state])
        move = step.fold(_STEPS)

    count = whole.count
    _, setting, start = whole.inputs
    first = whole.first[-model.size :]
    gain_share = Signal.sym("share")
    lengths = ca.vec(ca.repmat(whole.lengths.T, move.size2_in(1), 1)).T
    states = move.mapaccum(count)(first, lengths, gain_share, whole.set_point)
    starts = ca.horzcat(first, states[:, :-1])
    middles = starts if problem.plant.discrete else (starts + states) / 2
    of_states = function([x, share, model.set_point], [law(x)]).map(count)
    inputs = of_states(middles, gain_share, whole.set_point)
    plan = ca.vec(ca.vertcat(inputs, states[: model.inner_size, :], states))
    return ca.Function("simulate", [gain_share, setting, start], [plan])
