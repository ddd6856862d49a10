"""The safeguard as it runs: at each state, an input that does no worse than Jacobian LQR.

It is a rollout algorithm, with Jacobian LQR as the base policy:

1. Where the loop is all but linear, Jacobian LQR's input serves.
2. Otherwise a rollout gives that law's cost to go, and `selection` an input that keeps the run's
   cost below it. Where the rollout is too inaccurate for that, Jacobian LQR's input serves again.
3. Where the rollout does not come home there is nothing to lose, and the scheduled input serves.

Source, for rollout as one step of policy iteration: D. Bertsekas, "Newton's method for
reinforcement learning and model predictive control", Results in Control and Optimization 7, 2022.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....arrays import FloatArray, IntArray
from ....linalg.tolerances import TINY
from ....numeric.graphs import FastCall, function
from .linear_region import LinearRegion, linear_region
from .loop_graph import LoopGraph, loop_graph
from .problem import RegulationProblem
from .rollout import CostToGo, Rollout, rollout
from .selection import selection

# Jacobian LQR's input gives way between the linear level and this multiple of it.
FADED_IN = 4.0
# The scheduled input takes part as the nonlinear share of the cost grows between these values.
# Below them the improved input is within 0.1% of the optimum, and needs no Riccati equation.
SCHEDULED_FROM = 0.05
SCHEDULED_BY = 0.15
# Where the swings of the residual are several times J, the rollout's errors build up from swing to
# swing. Between these multiples its gradient stops being trusted, and Jacobian LQR takes over.
DOUBTED_FROM = 2.0
DOUBTED_BY = 4.0
# In discrete time the choice rests on a model of J, and is halved up to this often if J says no.
DISCRETE_HALVINGS = 8

#: The scheduled law's v at some of the states, by their indices.
Scheduled = Callable[[IntArray], FloatArray]


def _smooth_step(value: float, start: float, end: float) -> float:
    share = min(max((value - start) / (end - start), 0.0), 1.0)
    return share**2 * (3 - 2 * share)


@dataclass(frozen=True)
class Safeguard:
    """The compiled graphs of one problem. Each call takes a `Baseline`'s packed parameters."""

    problem: RegulationProblem
    region: LinearRegion
    rollout: Rollout
    #: From d: Jacobian LQR's v, and the distance over the linear level.
    look: FastCall
    #: From d and v: the update, and the running cost.
    move: FastCall
    select: FastCall

    def __reduce__(self) -> tuple[Callable[[RegulationProblem], "Safeguard"], tuple[object]]:
        return build_safeguard, (self.problem,)

    def __deepcopy__(self, memo: dict[int, object]) -> "Safeguard":
        return self  # nothing in it changes

    def is_linear_at(self, d: FloatArray, parameters: FloatArray) -> bool:
        """Tell whether the law is Jacobian LQR around this deviation."""
        _, distance = self.look(d, parameters)
        return bool(distance.item() < 1)

    def _cost_to_go(self, d: FloatArray, v0: FloatArray, parameters: FloatArray) -> CostToGo | None:
        """Return J at d; in discrete time, at the state to which Jacobian LQR moves it."""
        if self.problem.plant.discrete:
            d, _ = self.move(d, v0, parameters)
        return self.rollout(d, parameters)

    def _weights(self, distance: float, cost: CostToGo) -> tuple[float, float]:
        """Return the weight of the scheduled input, and that of any change to Jacobian LQR's."""
        nonlinear = _smooth_step(cost.nonlinear_share, SCHEDULED_FROM, SCHEDULED_BY)
        change = _smooth_step(distance, 1, FADED_IN)
        if not self.problem.plant.discrete:  # a discrete rollout is exact
            change *= 1 - _smooth_step(cost.cancelled_share, DOUBTED_FROM, DOUBTED_BY)
        return nonlinear, change

    def _confirmed(
        self, d: FloatArray, v0: FloatArray, v: FloatArray, after: CostToGo, parameters: FloatArray
    ) -> FloatArray:
        """Return a discrete input, or a shorter move towards it, whose rollout shows H <= 0."""
        _, cost = self.move(d, v0, parameters)
        allowed = cost.item() + after.value
        for _ in range(DISCRETE_HALVINGS):
            next_state, cost = self.move(d, v, parameters)
            then = self.rollout(next_state, parameters, with_gradient=False)
            if then is not None and cost.item() + then.value <= allowed:
                return v
            v = (v + v0) / 2
        return v0

    def __call__(
        self, d: FloatArray, parameters: Sequence[FloatArray], scheduled: Scheduled
    ) -> FloatArray:
        """Return v for each row of d, as rows. `parameters` has an entry for each too."""
        v = np.empty((len(d), self.problem.plant.m))
        weights = np.zeros((len(d), 2))
        costs: dict[int, CostToGo | None] = {}
        for i in range(len(d)):
            v[i], distance = self.look(d[i], parameters[i])
            if distance.item() <= 1:
                continue
            cost = costs[i] = self._cost_to_go(d[i], v[i], parameters[i])
            weights[i] = 1 if cost is None else self._weights(distance.item(), cost)
        candidates = v.copy()
        wanted = np.flatnonzero(weights.all(axis=1))
        if len(wanted):
            candidates[wanted] = scheduled(wanted)
        for i, cost in costs.items():
            if cost is None:
                v[i] = candidates[i]
                continue
            (chosen,) = self.select(d[i], cost.gradient, candidates[i], weights[i], parameters[i])
            if self.problem.plant.discrete:
                chosen = self._confirmed(d[i], v[i], chosen, cost, parameters[i])
            v[i] = chosen
        return v


def _look(loop: LoopGraph) -> FastCall:
    d = loop.state()
    outputs = [loop.jacobian_input(d), loop.distance(d) / (loop.linear_level + TINY)]
    return FastCall(function([d, loop.parameters], outputs))


def _move(loop: LoopGraph) -> FastCall:
    d = loop.state()
    v = loop.input()
    return FastCall(function([d, v, loop.parameters], [loop.update(d, v), loop.cost(d, v)]))


def build_safeguard(problem: RegulationProblem) -> Safeguard:
    loop = loop_graph(problem)
    return Safeguard(
        problem=problem,
        region=linear_region(loop),
        rollout=rollout(loop),
        look=_look(loop),
        move=_move(loop),
        select=FastCall(selection(loop)),
    )
