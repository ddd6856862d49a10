"""The true plant under Jacobian LQR, as CasADi graphs in the deviations d = x - xe, v = u - ue.

The set point and the gain are parameters, so one graph serves every reference.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ....arrays import BoolArray
from ....numeric.graphs import Graph, entries, plant_function
from .problem import RegulationProblem


def smooth_step(share: Graph) -> Graph:
    """Return 0 below 0 and 1 above 1, with a cubic between that leaves no kink."""
    inside = ca.fmin(ca.fmax(share, 0), 1)
    return inside**2 * (3 - 2 * inside)


def _symbols(pattern: BoolArray) -> Graph:
    return Graph.sym("entry", ca.sparsify(ca.DM(pattern.astype(float))).sparsity())


class Blocking(NamedTuple):
    """Anti-windup at one limit adds max(1 - room, 0) times `at_limit` to the loop's update."""

    #: The input's distance from the limit, over the band in which integration fades out.
    room: Graph
    at_limit: Graph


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

    def blocking(self, d: Graph, v: Graph) -> list[Blocking]:
        """Return what anti-windup does at each limit."""
        guard = self.problem.anti_windup
        if guard is None:
            return []
        first = d.shape[0] - guard.gain.shape[1]
        change = self.free_update(d, v) - (d if self.discrete else 0)
        push = -ca.DM(guard.gain) @ change[first:]
        found = []
        for j in range(v.shape[0]):
            direction = ca.vertcat(Graph(first, 1), guard.inverse[:, j])
            for sign, limit in ((-1, guard.limits.lower[j]), (1, guard.limits.upper[j])):
                if np.isfinite(limit):
                    room = sign * (limit - self.u[j] - v[j]) / guard.band[j]
                    found.append(Blocking(room, direction * sign * ca.fmax(sign * push[j], 0)))
        return found

    def update(self, d: Graph, v: Graph) -> Graph:
        """Return the rate of d, or its next value."""
        update = self.free_update(d, v)
        for room, at_limit in self.blocking(d, v):
            update += ca.fmax(1 - room, 0) * at_limit
        guard = self.problem.anti_windup
        if guard is not None and self.discrete:
            first = d.shape[0] - guard.gain.shape[1]
            change = update[first:] - d[first:]
            shares = ca.fabs(ca.DM(guard.gain) @ change) / guard.longest_move
            update[first:] = d[first:] + change / ca.fmax(ca.mmax(shares), 1)
        return update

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
