"""A state with its input: as we compute with it, and as users get it."""

from collections.abc import Iterable
from typing import NamedTuple

import control as ct

from ...algebra.printing import numbers, vectors_apart
from ...arrays import FloatArray


class Point(NamedTuple):
    """A state and an input, or columns of them."""

    x: FloatArray
    u: FloatArray

    def __str__(self) -> str:
        return f"x = {numbers(self.x)}, u = {numbers(self.u)}"


def points_apart(*points: Point) -> list[str]:
    """Return points that are to be compared, with the digits that tell them apart."""
    states = vectors_apart([point.x for point in points])
    inputs = vectors_apart([point.u for point in points])
    return [f"x = {x}, u = {u}" for x, u in zip(states, inputs)]


def split_point(v: FloatArray, n: int) -> Point:
    """Return the n states and the inputs of v = (x, u)."""
    return Point(v[:n], v[n:])


class Equilibrium(ct.OperatingPoint):  # type: ignore[misc]
    """python-control's operating point, printed with its values so that a wrong branch shows."""

    states: FloatArray
    inputs: FloatArray
    outputs: FloatArray

    def __init__(
        self, x: FloatArray, u: FloatArray, y: FloatArray, drifting: Iterable[str] = ()
    ) -> None:
        super().__init__(x, u, y)
        self._drifting = tuple(drifting)

    def __repr__(self) -> str:
        drift = f"; {', '.join(self._drifting)} drifts" if self._drifting else ""
        return f"<OperatingPoint: {Point(self.states, self.inputs)}{drift}>"
