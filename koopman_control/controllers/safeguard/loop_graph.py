"""The true plant under Jacobian LQR, as CasADi graphs in the deviations d = x - xe, v = u - ue.

The set point and the gain are parameters, so one graph serves every reference.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.optimize
import sympy as sp

from ...arrays import BoolArray, FloatArray
from ...numeric.graphs import FastCall, Graph, entries, function, run_time_parameters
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
    #: Its parameters that are given at run time.
    parameters: Sequence[str]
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
        """Return the numbers that end `LoopGraph.parameters`."""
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
    plant: Callable[[Graph, Graph], Graph]
    weighed: Callable[[Graph, Graph], Graph]
    #: The symbols of the set point, the plant's parameters, its update there, and a `Baseline`.
    x: Graph
    u: Graph
    p: Graph
    rest: Graph
    K: Graph
    P: Graph
    slow: Graph
    fast: Graph
    linear_level: Graph

    @property
    def parameters(self) -> Graph:
        point = [self.x, self.u, self.p, self.rest]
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
    parameters = run_time_parameters(plant.equations, plant.p, problem.parameters)
    return LoopGraph(
        problem=problem,
        plant=parameters.function(plant.equations.rhs),
        weighed=parameters.function(problem.weighed),
        x=Graph.sym("xe", plant.n),
        u=Graph.sym("ue", plant.m),
        p=parameters.given,
        rest=Graph.sym("rest", plant.n),
        K=_symbols(problem.K_pattern),
        P=_symbols(problem.P_pattern),
        slow=Graph.sym("slow"),
        fast=Graph.sym("fast"),
        linear_level=Graph.sym("level"),
    )


# --------------------------------------------------------------------------------------------------
# How far from its set point the loop under Jacobian LQR stays all but linear.
#
# Inside that level no law does measurably better, so the safeguard applies Jacobian LQR at once,
# and a rollout that gets there has converged. The level is the d'Pd up to which the Bellman
# residual stays a small share of the cost rate. It is sampled, along the axes and their diagonals:
# a set that does not depend on the order or the units of the states.

# What is lost by ignoring a residual is of second order in it: here, under 0.05% of the cost.
_LINEAR_SHARE = 0.02
# Diagonals through three or more states are taken while there are no more than this.
_MOST_DIRECTIONS = 1000
# Levels are sought between these powers of ten, which is as far as any units go.
_HIGHEST = 30
_LOWEST = -30
# This many powers of ten in a row are linear by more than the luck of rounding.
_LEAST_RUN = 3
_EXPONENT_ACCURACY = 1e-9
# A share that is not finite counts as this much, so that the root finder can go on.
_FAR_FROM_LINEAR = 1e6
# A direction whose d'Pd is this small beside its terms is one that P does not weigh.
_UNWEIGHED = 1e-9


def _signs(n: int) -> FloatArray:
    """Return rows of -1, 0 and 1: all with one or two nonzeros, and with more while they fit."""
    rows: list[FloatArray] = []
    for count in range(1, n + 1):
        if count > 2 and len(rows) + math.comb(n, count) * 2**count > _MOST_DIRECTIONS:
            break
        for states in itertools.combinations(range(n), count):
            for signs in itertools.product((-1.0, 1.0), repeat=count):
                rows.append(np.zeros(n))
                rows[-1][list(states)] = signs
    return np.array(rows)


@dataclass(frozen=True)
class LinearRegion:
    signs: FloatArray
    #: The residual's share of the cost rate, at a state for each row of `signs`.
    shares: FastCall

    def level(self, P: FloatArray, parameters: FloatArray) -> float:
        """Return the level, or 0 if there is none, as where the resting input is on a limit."""
        diagonal = np.diag(P)
        directions = self.signs / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        values = np.einsum("ki,ki->k", directions @ P, directions)
        weighed = values > _UNWEIGHED
        directions /= np.sqrt(np.where(weighed, values, np.inf))[:, None]

        unseen = (diagonal <= 0).astype(float)

        def excess(exponent: float, offset: FloatArray | float = 0.0) -> float:
            states = directions * 10 ** (exponent / 2) + offset
            (shares,) = self.shares(states.ravel(), parameters)
            worst = np.where(np.isfinite(shares), shares, _FAR_FROM_LINEAR)[weighed].max(initial=0)
            return math.log(max(worst, _LINEAR_SHARE / _FAR_FROM_LINEAR) / _LINEAR_SHARE)

        # Go up from below: a bounded nonlinearity looks linear again from far away. Rounding noise
        # makes the tiniest levels look nonlinear, so only a run of linear ones counts.
        exponents = range(_LOWEST, _HIGHEST + 1)
        linear = [excess(exponent) < 0 for exponent in exponents]
        runs = [i for i in range(len(linear) - _LEAST_RUN) if all(linear[i : i + _LEAST_RUN])]
        if not runs or not weighed.any():
            return 0.0
        first = runs[0]
        # No level bounds a state that P does not weigh, so the residual must not depend on it.
        if excess(exponents[first], unseen) >= 0:
            return 0.0
        if all(linear[first:]):
            return 10.0**_HIGHEST
        above = exponents[linear.index(False, first)]
        edge = scipy.optimize.brentq(excess, above - 1, above, xtol=_EXPONENT_ACCURACY)
        return 10 ** float(edge)


def linear_region(loop: LoopGraph) -> LinearRegion:
    d = loop.state()
    v = loop.jacobian_input(d)
    # The cost rate can vanish along a direction. The slowest decay of d'Pd cannot.
    rate = loop.cost(d, v) + loop.quadratic(d) / loop.slow
    share = function([d, loop.parameters], [ca.fabs(loop.residual(d, v)) / rate])
    signs = _signs(d.shape[0])
    return LinearRegion(signs, FastCall(share.map(len(signs), [False, True])))
