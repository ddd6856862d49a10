"""The set-point solver that designs and simulations use."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ...arrays import FloatArray
from ...errors import DesignError
from ..plant import Plant
from .continuation import continue_from, correct
from .multistart import search_from
from .point import Point, split_point
from .set_point_equations import SetPointEquations

# A ramp asks for a new set point at every step, so the store needs a bound. This many take a few
# megabytes.
_MOST_REMEMBERED = 10_000
# An anchor keeps five bits of the distance from the start, and so is within 6% of it.
_ANCHORS = 32

Solver = Callable[[FloatArray], FloatArray]


class SetPoints(SetPointEquations):
    """The equilibria at which named outputs, states or inputs take given values.

    Where inputs are to spare, steps are least in the sense of `costs`, a weight for each
    state and input.
    """

    _followed_to: dict[bytes, FloatArray]
    _tracked_to: dict[bytes, FloatArray]

    def __init__(self, plant: Plant, names: Sequence[str], costs: FloatArray | None = None) -> None:
        super().__init__(plant, names, costs)
        self._followed_to = {}
        self._tracked_to = {}

    def search(self, guess: FloatArray, values: FloatArray) -> FloatArray:
        """Return v = (x, u) on any branch, and on that of the guess if it is close."""
        return search_from(self, guess, values)

    def follow(self, start: Point, values: FloatArray) -> Point:
        """Return the equilibrium on the branch through `start`, for values or columns of them.

        Results are remembered by their values alone, so every call must give the same `start`.
        """
        return self._for_each(partial(self._followed, start), values)

    def track(self, start: Point, values: FloatArray) -> Point:
        """Return the same as `follow` to rounding, and far faster for values that keep moving."""
        return self._for_each(partial(self._tracked, start), values)

    def _for_each(self, solve: Solver, values: FloatArray) -> Point:
        if values.ndim == 1:
            return split_point(solve(values), self.plant.n)
        if values.shape[1] == 1:  # np.unique takes longer than a remembered result
            return split_point(solve(values[:, 0])[:, None], self.plant.n)
        distinct, which = np.unique(values, axis=1, return_inverse=True)
        equilibria = np.array([solve(column) for column in distinct.T])
        return split_point(equilibria[which.ravel()].T, self.plant.n)

    def _followed(self, start: Point, values: FloatArray) -> FloatArray:
        return _remembered(self._followed_to, partial(continue_from, self, start), values)

    def _tracked(self, start: Point, values: FloatArray) -> FloatArray:
        return _remembered(self._tracked_to, partial(self._from_anchor, start), values)

    def _from_anchor(self, start: Point, values: FloatArray) -> FloatArray:
        """Correct the equilibrium of rounder values, a little nearer to the start.

        The result depends on the values alone, and not on what was asked before.
        """
        if len(self.names) == self.plant.m:
            nominal = self.outputs(*start)
            mantissas, exponents = np.frexp(values - nominal)
            anchor = nominal + np.ldexp(np.trunc(mantissas * _ANCHORS) / _ANCHORS, exponents)
            with suppress(DesignError):
                found = correct(self, self._followed(start, anchor), values)
                if found is not None:
                    return found
        return self._followed(start, values)


def _remembered(store: dict[bytes, FloatArray], solve: Solver, values: FloatArray) -> FloatArray:
    key = values.tobytes()
    v = store.get(key)  # one look-up, as another thread may clear the store
    if v is None:
        v = solve(values)
        if len(store) > _MOST_REMEMBERED:
            store.clear()
        store[key] = v
    return v.copy()  # callers add to it in place
