"""The optimal control problem that MPC solves at each sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...arrays import FloatArray
from ...systems.equilibria.point import Point
from ...systems.plant import Plant
from ...systems.saturation import InputLimits
from ...systems.state_limits import StateLimits
from ...systems.weights import Weights


@dataclass(frozen=True, eq=False)
class Grid:
    """The length of each interval, with a row for each *stretch* of the horizon.

    Every row starts with the sample time. The first serves near the target, and each further one
    reaches about twice as far with the same number of intervals.
    """

    lengths: FloatArray

    @property
    def count(self) -> int:
        return int(self.lengths.shape[1])

    @property
    def sample_time(self) -> float:
        return float(self.lengths[0, 0])

    @cached_property
    def times(self) -> FloatArray:
        return np.pad(np.cumsum(self.lengths, axis=1), [(0, 0), (1, 0)])


class QuadraticCost(NamedTuple):
    """(s(x) - s(xe))' P (s(x) - s(xe)), for signals s that are written in x - origin."""

    signals: Sequence[sp.Expr]
    origin: FloatArray
    P: FloatArray


class LinearModel(NamedTuple):
    """An exact model z' = A z + B u in deviations, whose z are the terminal cost's signals."""

    A: FloatArray
    B: FloatArray
    #: The weight of (z, u), and the limited signals as rows on (z, u).
    weight: FloatArray
    limited: FloatArray


@dataclass(frozen=True, eq=False)
class PredictiveProblem:
    #: The plant with any integrators as its last states, and its operating point.
    plant: Plant
    point: Point
    drifting: tuple[int, ...]
    #: The plant's parameters that are given at run time.
    parameters: Sequence[str]
    #: The observables that Q weighs, or none if it weighs the states.
    weighed: Sequence[sp.Expr]
    weights: Weights
    #: The terminal cost, and any lifted one that stands in for it while it can be trusted.
    terminal: QuadraticCost
    lifted: QuadraticCost | None
    #: With this model, the problem is a convex quadratic program.
    linear: LinearModel | None
    grid: Grid
    #: In a longer interval than this, a mode of a continuous plant dies out or grows by far.
    stiff_length: float
    input_limits: InputLimits | None
    rate_limits: InputLimits | None
    state_limits: StateLimits | None
    #: The unit of each predicted state and of each input. One of each costs about as much.
    state_units: FloatArray
    input_units: FloatArray
    #: Jacobian LQR's gain, for a first guess.
    K: FloatArray
