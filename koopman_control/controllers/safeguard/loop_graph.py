"""The true plant under Jacobian LQR, as CasADi graphs in the deviations d = x - xe, v = u - ue.

The set point and the gain are parameters, so one graph serves every reference.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
import sympy as sp

from ...arrays import BoolArray, FloatArray
from ...numeric.graphs import Graph, entries, plant_function
from ...systems.plant import Plant
from ...systems.saturation import InputLimits
from ...systems.weights import Weights
from ..integrators import AntiWindup, Blocking

#: Each step of a rollout factorises a matrix of this size, at a cost that grows with its cube.
MAX_SAFEGUARDED_STATES = 60


@dataclass(frozen=True)
class RegulationProblem:
    """The true plant, with any integrators as its last states, and the cost of the design."""

    plant: Plant
    #: The observables that Q weighs, or none if it weighs the states.
    weighed: Sequence[sp.Expr]
    weights: Weights
    limits: InputLimits | None
    anti_windup: AntiWindup | None
    #: The entries of K and P that can be nonzero. The others cost no work.
    K_pattern: BoolArray
    P_pattern: BoolArray


class Baseline(NamedTuple):
    """Jacobian LQR at one set point: u0 = clip(ue - K (x - xe)), whose cost is near d'Pd."""

    K: FloatArray
    P: FloatArray
    #: The loop's slowest and fastest time constants; in discrete time, in samples.
    slow: float
    fast: float
    #: The loop is all but linear where the distance from the set point is below this.
    linear_level: float

    def gains(self, problem: RegulationProblem) -> FloatArray:
        """Return the numbers that follow (xe, ue, the update there) in `LoopGraph.parameters`."""
        K = self.K.T[problem.K_pattern.T]
        P = self.P.T[problem.P_pattern.T]
        return np.concatenate([K, P, [self.slow, self.fast, self.linear_level]])


def smooth_step(share: Graph) -> Graph:
    """Return 0 below 0 and 1 above 1, with a cubic between that leaves no kink."""
    inside = ca.fmin(ca.fmax(share, 0), 1)
    return inside**2 * (3 - 2 * inside)


def _symbols(pattern: BoolArray) -> Graph:
    return Graph.sym("entry", ca.sparsify(ca.DM(pattern.astype(float))).sparsity())


@dataclass(frozen=True)
class LoopGraph:
    problem: RegulationProblem
    plant: ca.Function
    weighed: ca.Function
    #: The symbols of a `Baseline`, and the plant's update at its set point.
    x: Graph
    u: Graph
    rest: Graph
    K: Graph
    P: Graph
    slow: Graph
    fast: Graph
    linear_level: Graph

    @property
    def parameters(self) -> Graph:
        point = [self.x, self.u, self.rest]
        gains = [entries(self.K), entries(self.P)]
        return ca.vertcat(*point, *gains, self.slow, self.fast, self.linear_level)

    @property
    def discrete(self) -> bool:
        return self.problem.plant.discrete

    def state(self) -> Graph:
        """Return a new symbol for d."""
        return Graph.sym("d", self.problem.plant.n)

    def input(self) -> Graph:
        """Return a new symbol for v."""
        return Graph.sym("v", self.problem.plant.m)

    def free_update(self, d: Graph, v: Graph) -> Graph:
        """Return the rate of d, or its next value, without anti-windup."""
        # Taking off the update at rest also makes each integrator's target that of the set point.
        update: Graph = self.plant(self.x + d, self.u + v) - self.rest
        return update

    def _errors(self, d: Graph, update: Graph, guard: AntiWindup) -> Graph:
        """Return the integrators' rate, from an update without anti-windup."""
        rate = (update - d) / self.problem.plant.period if self.discrete else update
        errors: Graph = rate[-guard.gain.shape[1] :]
        return errors

    def _change(self, d: Graph, rate: Graph) -> Graph:
        """Return what this rate of the integrators adds to the update."""
        padded: Graph = ca.vertcat(Graph(d.shape[0] - rate.shape[0], 1), rate)
        return padded * (self.problem.plant.period or 1.0)

    def blocking(self, d: Graph, v: Graph) -> list[Blocking[Graph]]:
        """Return what anti-windup adds to the update at each limit."""
        guard = self.problem.anti_windup
        if guard is None:
            return []
        sides = guard.blocking(self._errors(d, self.free_update(d, v), guard), self.u + v)
        return [Blocking(room, self._change(d, at_limit)) for room, at_limit in sides]

    def update(self, d: Graph, v: Graph) -> Graph:
        """Return the rate of d, or its next value."""
        update = self.free_update(d, v)
        guard = self.problem.anti_windup
        if guard is None:
            return update
        errors = self._errors(d, update, guard)
        rate = guard(errors, self.u + v, self.problem.plant.period)
        return update + self._change(d, rate - errors)

    def cost(self, d: Graph, v: Graph) -> Graph:
        """Return the running cost l(x, u)."""
        Q, R, N = (ca.sparsify(ca.DM(weight)) for weight in self.problem.weights)
        s = d
        if self.problem.weighed:
            s = self.weighed(self.x + d, self.u) - self.weighed(self.x, self.u)
        return ca.dot(s, Q @ s + 2 * N @ v) + ca.dot(v, R @ v)

    def clip(self, v: Graph) -> Graph:
        limits = self.problem.limits
        if limits is None:
            return v
        return ca.fmin(ca.fmax(v, limits.lower - self.u), limits.upper - self.u)

    def jacobian_input(self, d: Graph) -> Graph:
        """Return v under the clipped Jacobian law."""
        return self.clip(ca.densify(-self.K @ d))

    def quadratic(self, d: Graph) -> Graph:
        """Return d'Pd, the cost to go if the loop were linear."""
        return ca.dot(d, self.P @ d)

    def weighted_square(self, d: Graph) -> Graph:
        """Return the squared length of a vector of states, in units that P sets."""
        return ca.dot(ca.diag(self.P), d**2)

    def residual(self, d: Graph, v: Graph) -> Graph:
        """Return the Bellman residual of d'Pd, which is zero under v = -K d on a linear plant."""
        if self.discrete:
            return self.cost(d, v) + self.quadratic(self.update(d, v)) - self.quadratic(d)
        return self.cost(d, v) + 2 * ca.dot(self.P @ d, self.update(d, v))

    def distance(self, d: Graph) -> Graph:
        """Return how far the loop is from rest, in units of cost.

        The speed counts too, since a state that P does not weigh may be driving the others.
        """
        update = self.update(d, self.jacobian_input(d))
        speed = update - d if self.discrete else update
        return self.quadratic(d) + self.fast**2 * self.weighted_square(speed)


def loop_graph(problem: RegulationProblem) -> LoopGraph:
    plant = problem.plant
    return LoopGraph(
        problem=problem,
        plant=plant_function(plant.equations, plant.equations.rhs, plant.p),
        weighed=plant_function(plant.equations, problem.weighed, plant.p),
        x=Graph.sym("xe", plant.n),
        u=Graph.sym("ue", plant.m),
        rest=Graph.sym("rest", plant.n),
        K=_symbols(problem.K_pattern),
        P=_symbols(problem.P_pattern),
        slow=Graph.sym("slow"),
        fast=Graph.sym("fast"),
        linear_level=Graph.sym("level"),
    )
