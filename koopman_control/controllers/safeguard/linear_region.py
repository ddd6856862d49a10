"""How far from its set point the loop under Jacobian LQR stays all but linear.

Inside that level no law does measurably better, so the safeguard applies Jacobian LQR at once,
and a rollout that gets there has converged. The level is the d'Pd up to which the Bellman
residual stays a small share of the cost rate. It is sampled, along the axes and their diagonals:
a set that does not depend on the order or the units of the states.
"""

import itertools
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.optimize

from ...arrays import FloatArray
from ...numeric.graphs import FastCall, function
from .loop_graph import LoopGraph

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
