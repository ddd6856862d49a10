"""First guesses of a plan, from a simulation under a clipped linear law."""

import casadi as ca
import numpy as np

from ...numeric import rosenbrock
from ...numeric.graphs import Graph, function
from .prediction import Prediction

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
