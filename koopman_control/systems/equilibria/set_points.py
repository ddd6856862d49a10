"""The set-point solver that designs use."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...arrays import FloatArray
from ..plant import Plant
from .continuation import continue_from
from .multistart import search_from
from .point import Point, split_point
from .set_point_equations import SetPointEquations

# A ramp asks for a new set point at every step, so the store needs a bound. This many take a few
# megabytes.
_MOST_REMEMBERED = 10_000

Solve = Callable[[FloatArray], FloatArray]


class SetPoints(SetPointEquations):
    """The equilibria at which named outputs, states or inputs take given values.

    Where inputs are to spare, steps are least in the sense of `costs`, a weight for each
    state and input.
    """

    _followed_to: dict[bytes, FloatArray]

    def __init__(self, plant: Plant, names: Sequence[str], costs: FloatArray | None = None) -> None:
        super().__init__(plant, names, costs)
        self._followed_to = {}

    def search(self, guess: FloatArray, values: FloatArray) -> FloatArray:
        """Return v = (x, u) on any branch, and on that of the guess if it is close."""
        return search_from(self, guess, values)

    def follow(self, start: Point, values: FloatArray) -> Point:
        """Return the equilibrium on the branch through `start`, for values or columns of them.

        Results are remembered by their values alone, so every call must give the same `start`.
        """
        solve = partial(remembered, self._followed_to, partial(continue_from, self, start))
        return split_point(for_each_column(solve, values), self.plant.n)


def for_each_column(solve: Solve, values: FloatArray) -> FloatArray:
    """Solve for one vector of values, or for columns, of which many may be the same."""
    if values.ndim == 1:
        return solve(values)
    if (values == values[:, :1]).all():  # np.unique takes longer than a remembered result
        return solve(values[:, 0])[:, None].repeat(values.shape[1], axis=1)
    distinct, which = np.unique(values, axis=1, return_inverse=True)
    results = np.array([solve(column) for column in distinct.T])
    return results[which.ravel()].T


def remembered(store: dict[bytes, FloatArray], solve: Solve, values: FloatArray) -> FloatArray:
    """Return `solve(values)`, from the store if it is there."""
    key = values.tobytes()
    v = store.get(key)  # one look-up, as another thread may clear the store
    if v is None:
        v = solve(values)
        if len(store) > _MOST_REMEMBERED:
            store.clear()
        store[key] = v
    return v.copy()  # callers add to it in place
