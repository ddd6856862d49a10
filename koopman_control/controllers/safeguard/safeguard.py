"""The safeguard as it runs: at each state, an input that does no worse than Jacobian LQR.

It is a rollout algorithm, with Jacobian LQR as the base policy:

1. Where the loop is all but linear, Jacobian LQR's input serves.
2. Otherwise a rollout gives that law's cost to go, and `selection` an input that keeps the run's
   cost below it. Where the rollout is too inaccurate for that, Jacobian LQR's input serves again.
3. Where the rollout does not converge there is nothing to lose, and the scheduled input serves.

Every formula is a kernel. `safeguard.c` has the same loops around them.

Source, for rollout as one step of policy iteration: D. Bertsekas, "Newton's method for
reinforcement learning and model predictive control", Results in Control and Optimization 7, 2022.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...arrays import FloatArray
from ...linalg.tolerances import TINY
from ...numeric.differences import Derivative, differentiate
from ...numeric.graphs import FastCall, Graph, function
from ..block import Bus, bus_at
from ..c_program import CProgram, template
from ..lattice import BlendedRows
from ..procedure import Procedure, Signal, Solver, by_name, stacked
from ..regulator import Feedback, linear_gain
from .loop_graph import (
    LinearRegion,
    LoopGraph,
    RegulationProblem,
    linear_region,
    loop_graph,
    smooth_step,
)
from .rollout import BLOCK, CostToGo, Rollout, rollout
from .selection import selection

# Jacobian LQR's input gives way between the linear level and this multiple of it.
_FADED_IN = 4.0
# The scheduled input takes part as the integral of |r| grows between these shares of the cost.
# Below them the improved input is within 0.1% of the optimum, and needs no Riccati equation.
_SCHEDULED = (0.05, 0.15)
# Where the swings of r between its signs are several times the cost, the rollout's errors build up
# from swing to swing. Between these multiples Jacobian LQR takes over from its gradient.
_DOUBTED = (2.0, 4.0)
# In discrete time the choice rests on a model of J, and is halved up to this often if J says no.
_DISCRETE_HALVINGS = 8


def _rise(value: Graph, start: float, end: float) -> Graph:
    return smooth_step((value - start) / (end - start))


def _weigh(loop: LoopGraph) -> ca.Function:
    """Return the weight of the scheduled input, and that of any change to Jacobian LQR's."""
    distance = Graph.sym("distance")
    figures = Graph.sym("figures", 3)
    cost, integral, size = ca.vertsplit(figures)
    nonlinear = _rise(size / (cost + TINY), *_SCHEDULED)
    change = _rise(distance, 1, _FADED_IN)
    if not loop.discrete:  # a discrete rollout is exact
        change *= 1 - _rise((size - ca.fabs(integral)) / (cost + TINY), *_DOUBTED)
    return function([distance, figures], [ca.vertcat(nonlinear, change)])


@dataclass(frozen=True)
class Kernels:
    """The graphs of one problem. Each call also takes a `Baseline`'s packed parameters."""

    problem: RegulationProblem
    region: LinearRegion
    rollout: Rollout
    #: From d: Jacobian LQR's v, and the distance over the linear level.
    look: FastCall
    #: From d and v: the update, and the running cost.
    move: FastCall
    weigh: FastCall
    select: FastCall
    gain: FastCall

    def __reduce__(self) -> tuple[Callable[[RegulationProblem], "Kernels"], tuple[object]]:
        return build_kernels, (self.problem,)


def build_kernels(problem: RegulationProblem) -> Kernels:
    loop = loop_graph(problem)
    d = loop.state()
    v = loop.input()
    distance = loop.distance(d) / (loop.linear_level + TINY)
    return Kernels(
        problem=problem,
        region=linear_region(loop),
        rollout=rollout(loop),
        look=FastCall(function([d, loop.parameters], [loop.jacobian_input(d), distance])),
        move=FastCall(function([d, v, loop.parameters], [loop.update(d, v), loop.cost(d, v)])),
        weigh=FastCall(_weigh(loop)),
        select=FastCall(selection(loop)),
        gain=FastCall(function([loop.parameters], [loop.K.T])),
    )


class _Safeguard(Solver):
    """From (x, the references, the packed parameters) to u. `scheduled` takes the same."""

    costly = True
    shares_work = False

    def __init__(self, kernels: Kernels, scheduled: Procedure, references: int) -> None:
        plant = kernels.problem.plant
        self.size = plant.m
        self._kernels = kernels
        self._scheduled = scheduled
        self._n = plant.n
        self._first_parameter = plant.n + references
        self._discrete = plant.discrete

    def _cost_to_go(self, d: FloatArray, v0: FloatArray, parameters: FloatArray) -> CostToGo | None:
        """Return J at d; in discrete time, at the state to which Jacobian LQR moves it."""
        if self._discrete:
            d, _ = self._kernels.move(d, v0, parameters)
        return self._kernels.rollout(d, parameters)

    def _confirmed(
        self, d: FloatArray, v0: FloatArray, v: FloatArray, after: CostToGo, parameters: FloatArray
    ) -> FloatArray:
        """Return a discrete input, or a shorter move towards it, whose rollout shows H <= 0."""
        _, cost = self._kernels.move(d, v0, parameters)
        allowed = cost.item() + after.value
        for _ in range(_DISCRETE_HALVINGS):
            next_state, cost = self._kernels.move(d, v, parameters)
            then = self._kernels.rollout(next_state, parameters, with_gradient=False)
            if then is not None and cost.item() + then.value <= allowed:
                return v
            v = (v + v0) / 2
        return v0

    def __call__(self, arguments: FloatArray) -> FloatArray:
        kernels = self._kernels
        runs = arguments.reshape(len(arguments), -1).T
        parameters = runs[:, self._first_parameter :]
        d = runs[:, : self._n] - parameters[:, : self._n]
        resting = parameters[:, self._n : self._n + self.size]
        v = np.empty(resting.shape)
        weights = np.zeros((len(runs), 2))
        costs: dict[int, CostToGo | None] = {}
        for i in range(len(runs)):
            v[i], distance = kernels.look(d[i], parameters[i])
            if not distance.item() <= 1:
                cost = costs[i] = self._cost_to_go(d[i], v[i], parameters[i])
                weights[i] = 1 if cost is None else kernels.weigh(distance, np.array(cost[:3]))[0]

        # The runs that need the scheduled input share one call of it.
        candidates = v.copy()
        wanted = np.flatnonzero(weights.all(axis=1))
        if len(wanted):
            candidates[wanted] = self._scheduled(runs[wanted].T).T - resting[wanted]
        for i, cost in costs.items():
            if cost is None:
                v[i] = candidates[i]
                continue
            (chosen,) = kernels.select(
                d[i], cost.gradient, candidates[i], weights[i], parameters[i]
            )
            if self._discrete:
                chosen = self._confirmed(d[i], v[i], chosen, cost, parameters[i])
            v[i] = chosen
        u: FloatArray = (resting + v).T.reshape(self.size, *arguments.shape[1:])
        return u

    def derivative(self, arguments: FloatArray) -> Derivative:
        x, others = np.split(arguments, [self._n])
        parameters = arguments[self._first_parameter :]
        _, distance = self._kernels.look(x - parameters[: self._n], parameters)
        if distance.item() < 1:
            return Derivative(-self._kernels.gain(parameters)[0].reshape(self.size, self._n))
        return differentiate(lambda moved: self(np.concatenate([moved, others])), x)

    def write_c(self, program: CProgram) -> str:
        kernels = self._kernels
        scheduled = self._scheduled.write_c(program)
        carried, records = map(kernels.rollout.forwards.function.nnz_out, (0, 1))
        blocks = math.ceil(kernels.rollout.most_steps / BLOCK)
        # This length of a segment makes its records and all checkpoints take the least memory.
        segment = math.ceil(math.sqrt(blocks * carried / records))
        checkpoints = math.ceil(blocks / segment) * carried
        program.reserve(records=segment * records, checkpoints=checkpoints)
        by_name = {
            "look_at_loop": kernels.look,
            "move_loop": kernels.move,
            "weigh_inputs": kernels.weigh,
            "select_input": kernels.select,
            "begin_rollout": kernels.rollout.first,
            "roll_forwards": kernels.rollout.forwards,
            "roll_backwards": kernels.rollout.backwards,
        }
        for name, call in by_name.items():
            program.kernel(name, call.function)
        program.add(
            template(__file__),
            scheduled=scheduled,
            first_parameter=self._first_parameter,
            discrete=int(self._discrete),
            carried=carried,
            records=records,
            blocks=blocks,
            segment=segment,
            halvings=_DISCRETE_HALVINGS,
        )
        return "safeguarded"


class Safeguarded(Feedback):
    """The law `inner` behind the safeguard, against Jacobian LQR with the gain K.

    `baseline` holds the `Baseline.gains` of that law, or blends them from the `references`.
    """

    def __init__(
        self,
        inner: Feedback,
        kernels: Kernels,
        K: FloatArray,
        baseline: FloatArray | BlendedRows,
        references: Sequence[str],
    ) -> None:
        super().__init__(inner.plant, inner.point, K)
        self.riccati_size = inner.riccati_size
        self._baseline = baseline
        n = inner.plant.n
        parameters = kernels.problem.parameters
        lengths = [n, len(references), n, inner.plant.m, len(parameters), n + baseline.size]
        signals = [Signal.sym("signal", length) for length in lengths]
        x, r, target_x, target_u, p, _ = signals
        bus = bus_at(x, inner.point)._replace(
            references=by_name(references, r),
            parameters=by_name(parameters, p),
            target_x=target_x,
            target_u=target_u,
        )
        scheduled = Procedure(stacked(*signals), inner.input(bus), bus.solve)
        self._solver = _Safeguard(kernels, scheduled, len(references))

    def input(self, bus: Bus) -> Signal:
        baseline = self._baseline
        gains = bus.solve(baseline, bus.r) if isinstance(baseline, Solver) else stacked(baseline)
        at_rest = bus.evaluate(self.plant, self.plant.equations.rhs, bus.target_x, bus.target_u)
        packed = stacked(bus.target_x, bus.target_u, bus.p, at_rest, gains)
        return bus.solve(self._solver, bus.x, bus.r, packed)

    def guaranteed_by(self) -> Feedback:
        return linear_gain(self.plant, self.point, self.slope)
