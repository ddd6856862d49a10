"""J(x), the cost to go of Jacobian LQR on the true plant, and its gradient, by a rollout.

With r the Bellman residual of d'Pd along the loop,

    J(d) = d'Pd + the integral of r (in discrete time, its sum).

That holds for any P. With the Riccati solution, r is of third order in d, so only the nonlinear
part of J is integrated, and the rollout can stop where the loop is all but linear. The gradient
comes from one sweep back through the stored steps: the discrete adjoint.

Each step's length follows smoothly from the error of the last, and r fades out smoothly at the
end. So the gradient is a continuous function of the state, as a simulation of the loop needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import FloatArray
from ...linalg.tolerances import TINY
from ...numeric import rosenbrock
from ...numeric.graphs import FastCall, Graph, entries, function
from .corners import RoundedLoop, rounded_loop
from .loop_graph import LoopGraph, smooth_step

# Steps in one call of CasADi. More waste steps at the end, and fewer pay Python more often.
BLOCK = 8
#: A rollout that has not converged by then counts as lost.
MAX_STEPS = 4000
MAX_DISCRETE_STEPS = 40_000
# So does one whose distance has not fallen by 1% for a tenth of those steps: it is on a cycle.
_PROGRESS = 0.99
_PATIENCE = 0.1
# And one that has gone this much further away, or run for this many slow time constants.
_ESCAPED = 1e8
_LONGEST = 1e5
# The goal is this share of the linear level, where what is left of r is below 1e-4 of J.
_GOAL_SHARE = 0.1
# If there is no such level, it is this share of the first distance.
_LEAST_GOAL = 1e-10
# r fades out between the goal and this share of it.
_FADED = 0.25
# A step's relative error. The guarantee feels it only times the change to Jacobian LQR's input.
_TOLERANCE = 1e-3
# The usual safety factor of a step-size controller, and the most that a step grows.
_SAFETY = 0.9
_MOST_GROWTH = 3.0
# A step is repeated from this multiple of the tolerance on. There the repeat is as long as the
# step itself, so the gradient does not jump. A repeat is repeated only for a far larger error.
_REJECTED = 3.0
_REJECTED_AGAIN = 30.0
# A step that is not finite, or off by more than this, shrinks by the fixed factor.
_WILD = 300.0
_WILD_SHRINK = 0.1
# The first step, and the least, as shares of the fastest time constant.
_FIRST_STEP = 0.2
_LEAST_STEP = 1e-12


class _Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    LOST = 2


class _Progress(NamedTuple):
    """What a rollout carries from step to step, after d itself."""

    step: Graph
    allowed_error: Graph
    time: Graph
    first_distance: Graph
    least_distance: Graph
    steps_without_progress: Graph
    #: The integral of r, and that of its size.
    integral: Graph
    size: Graph
    status: Graph


class _Step(NamedTuple):
    """One step of the loop, and how to take it again from what is stored of it."""

    state: Graph
    integral: Graph
    error: Graph
    stored: Graph
    replay: Callable[[Graph, Graph, Graph], tuple[Graph, Graph]]


class CostToGo(NamedTuple):
    value: float
    #: The integrals of r and of |r|: what the linear model fails to explain.
    integral: float
    size: float
    gradient: FloatArray


def _continuous_step(loop: RoundedLoop, d: Graph, h: Graph) -> _Step:
    rates = loop.rates
    factors = rosenbrock.factorise(ca.jacobian(rates(d), d), h)

    def replay(state: Graph, length: Graph, stored: Graph) -> tuple[Graph, Graph]:
        again = rosenbrock.step(rates, state, length, Graph(factors.sparsity(), stored))
        return again.state, again.integral

    step = rosenbrock.step(rates, d, h, factors)
    return _Step(step.state, step.integral, step.error, entries(factors), replay)


def _discrete_step(loop: LoopGraph, d: Graph) -> _Step:
    def replay(state: Graph, length: Graph, stored: Graph) -> tuple[Graph, Graph]:
        v = loop.jacobian_input(state)
        return loop.update(state, v), loop.residual(state, v)

    nothing = Graph(0, 1)
    state, residual = replay(d, nothing, nothing)
    return _Step(state, residual, Graph.zeros(d.shape[0]), nothing, replay)


def _status(loop: LoopGraph, d: Graph, now: _Progress, weight: Graph, most: int) -> Graph:
    reasons = [
        ca.logic_not(loop.quadratic(d) < _ESCAPED * now.first_distance + TINY),  # NaN, too
        now.time > _LONGEST * loop.slow,
        now.step < _LEAST_STEP * loop.fast,
        now.steps_without_progress > _PATIENCE * most,
    ]
    going_on = ca.if_else(ca.mmax(ca.vertcat(*reasons)), _Status.LOST, _Status.RUNNING)
    found = ca.if_else(
        ca.logic_and(weight == 0, going_on == _Status.RUNNING), _Status.CONVERGED, going_on
    )
    status: Graph = ca.if_else(now.status == _Status.RUNNING, found, now.status)
    return status


def _weighed_errors(loop: LoopGraph, step: _Step, h: Graph) -> Graph:
    """Return the squared errors. A state with no weight counts by what it does to the others."""
    unweighed = ca.DM(~loop.problem.P_pattern.diagonal())
    if loop.discrete or unweighed.is_zero():
        return step.error**2
    v = loop.jacobian_input(step.state)
    drift = loop.update(step.state + unweighed * step.error, v) - loop.update(step.state, v)
    return step.error**2 + (h * drift) ** 2


def _relative_error(loop: LoopGraph, d: Graph, step: _Step, h: Graph, goal: Graph) -> Graph:
    """Return the rms error of a step, with each state's relative to that state's own size.

    Beside the whole cost to go, one large and slow state would hide the errors of all the others.
    """
    units = ca.diag(loop.P)
    sizes = units * (d**2 + step.state**2) + goal
    return ca.sqrt(ca.sum1(units * _weighed_errors(loop, step, h) / sizes) / d.shape[0])


def _next_length(h: Graph, error: Graph, taken: Graph) -> Graph:
    """Return the next step, for an error relative to the tolerance."""
    order = rosenbrock.ERROR_ORDER
    factor = _SAFETY * (error + (_SAFETY / _MOST_GROWTH) ** order) ** (-1 / order)
    factor = ca.if_else(taken, factor, ca.sqrt(_REJECTED / error))
    length: Graph = h * ca.if_else(error < _WILD, factor, _WILD_SHRINK)
    return length


def _sweeps(
    loop: LoopGraph, rounded: RoundedLoop | None, most: int
) -> tuple[ca.Function, ca.Function]:
    """Return one step forwards, which also writes a record, and one step back through a record."""
    d = loop.state()
    now = _Progress(*[Graph.sym(name) for name in _Progress._fields])
    step = _discrete_step(loop, d) if rounded is None else _continuous_step(rounded, d, now.step)
    distance = loop.distance(d)
    goal = ca.fmax(_GOAL_SHARE * loop.linear_level, _LEAST_GOAL * now.first_distance) + TINY
    weight = smooth_step((distance / goal - _FADED) / (1 - _FADED))
    error = _relative_error(loop, d, step, now.step, goal) / _TOLERANCE
    status = _status(loop, d, now, weight, most)
    taken = ca.logic_and(status == _Status.RUNNING, error < now.allowed_error)
    gained = ca.if_else(taken, weight * step.integral, 0)
    is_nearer = distance < _PROGRESS * now.least_distance
    next_state = ca.if_else(taken, step.state, d)
    length = now.step
    if rounded is not None:
        length = ca.fmin(_next_length(now.step, error, taken), rounded.longest_step(next_state))
    after = _Progress(
        step=length,
        allowed_error=ca.if_else(taken, _REJECTED, _REJECTED_AGAIN),
        time=now.time + ca.if_else(taken, now.step, 0),
        first_distance=now.first_distance,
        least_distance=ca.if_else(is_nearer, distance, now.least_distance),
        steps_without_progress=ca.if_else(is_nearer, 0, now.steps_without_progress + 1),
        integral=now.integral + gained,
        size=now.size + ca.fabs(gained),
        status=status,
    )
    record = ca.vertcat(taken, weight, now.step, d, step.stored)
    carried = ca.vertcat(next_state, *after)
    forwards = function([ca.vertcat(d, *now), loop.parameters], [carried, record])

    read = Graph.sym("record", record.shape[0])
    was_taken, old_weight, length, state, stored = ca.vertsplit(
        read, [0, 1, 2, 3, 3 + d.shape[0], record.shape[0]]
    )
    adjoint = loop.state()
    next_state, integral = step.replay(state, length, stored)
    earlier = ca.gradient(ca.dot(adjoint, next_state) + old_weight * integral, state)
    backwards = function(
        [adjoint, read, loop.parameters], [ca.if_else(was_taken, earlier, adjoint)]
    )
    return forwards, backwards


def _first_carried(loop: LoopGraph, rounded: RoundedLoop | None) -> ca.Function:
    d = loop.state()
    distance = loop.distance(d)
    step = Graph(1)
    if rounded is not None:
        # Far out, the loop may be much faster than its linearisation.
        slowing = (loop.quadratic(d) + loop.linear_level + TINY) / (
            distance + loop.linear_level + TINY
        )
        step = _FIRST_STEP * loop.fast * ca.sqrt(slowing)
        step = ca.fmin(step, rounded.longest_step(d))
    zero = Graph(0)
    first = _Progress(
        step=step,
        allowed_error=Graph(_REJECTED),
        time=zero,
        first_distance=distance,
        least_distance=distance,
        steps_without_progress=zero,
        integral=zero,
        size=zero,
        status=Graph(_Status.RUNNING),
    )
    outputs = [ca.vertcat(d, *first), loop.quadratic(d), 2 * loop.P @ d]
    return function([d, loop.parameters], outputs)


@dataclass(frozen=True)
class Rollout:
    """Rolls out from a deviation d, for the packed parameters of a `Baseline`."""

    first: FastCall
    forwards: FastCall
    backwards: FastCall
    most_steps: int

    def __call__(
        self, d: FloatArray, parameters: FloatArray, *, with_gradient: bool = True
    ) -> CostToGo | None:
        """Return J and its gradient, or None if Jacobian LQR does not converge from d."""
        carried, quadratic, slope = self.first(d, parameters)
        records: list[FloatArray] = []
        while carried.item(-1) == _Status.RUNNING and len(records) * BLOCK < self.most_steps:
            carried, block = self.forwards(carried, parameters)
            records.append(block)
        integral, size, status = carried[-3:].tolist()
        if status != _Status.CONVERGED:
            return None
        adjoint = np.zeros(len(d))
        if with_gradient:
            for block in reversed(records):
                (adjoint,) = self.backwards(adjoint, block, parameters)
        if not np.isfinite(adjoint).all():
            return None  # so near the edge of its region, J is as good as infinite
        value = quadratic.item() + integral
        if value < 0:
            return None  # no cost is, so the steps have failed
        return CostToGo(value, integral, size, slope + adjoint)


def rollout(loop: LoopGraph) -> Rollout:
    most = MAX_DISCRETE_STEPS if loop.discrete else MAX_STEPS
    rounded = None if loop.discrete else rounded_loop(loop)
    forwards, backwards = _sweeps(loop, rounded, most)
    parameters = ca.MX.sym("parameters", loop.parameters.shape[0])
    carried = ca.MX.sym("carried", forwards.size1_in(0))
    path, records = forwards.mapaccum(BLOCK)(carried, parameters)
    # The records are handed back last first, as the sweep back reads them.
    block = ca.Function("forwards", [carried, parameters], [path[:, -1], records[:, ::-1]])
    adjoint = ca.MX.sym("adjoint", backwards.size1_in(0))
    read = ca.MX.sym("records", *records.shape)
    earlier = backwards.fold(BLOCK)(adjoint, read, parameters)
    block_back = ca.Function("backwards", [adjoint, read, parameters], [earlier])
    return Rollout(
        FastCall(_first_carried(loop, rounded)), FastCall(block), FastCall(block_back), most
    )
