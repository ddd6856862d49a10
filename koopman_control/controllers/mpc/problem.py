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

# A place among the intervals that is whole to these decimals is off only by rounding.
_PLACE_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Grid:
    """The length of each interval. The first is the sample time."""

    lengths: FloatArray

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def sample_time(self) -> float:
        return float(self.lengths[0])

    @cached_property
    def times(self) -> FloatArray:
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @property
    def middles(self) -> FloatArray:
        return self.times[:-1] + self.lengths / 2

    def one_sample_later(self, times: FloatArray) -> FloatArray:
        """Return the matrix that interpolates a row of values at these times, a sample later."""
        indices = np.arange(len(times))
        places = np.interp(times + self.sample_time, times, indices).round(_PLACE_DECIMALS)
        shares: FloatArray = np.maximum(1 - np.abs(indices[:, None] - places), 0)
        return shares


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
    terminal: QuadraticCost
    #: With this model, the problem is a convex quadratic program.
    linear: LinearModel | None
    grid: Grid
    #: Whether a mode of the plant dies out well within an interval.
    is_stiff: bool
    input_limits: InputLimits | None
    rate_limits: InputLimits | None
    state_limits: StateLimits | None
    #: The unit of each predicted state and of each input. One of each costs about as much.
    state_units: FloatArray
    input_units: FloatArray
    #: Jacobian LQR's gain, for a first guess.
    K: FloatArray
