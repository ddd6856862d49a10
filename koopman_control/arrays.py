"""The kinds of array that every layer passes around.

A signal is a vector for one point, or a matrix with a column for each of several points.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]
ObjectArray = NDArray[np.object_]

# One time, or one for each column of the signals that come with it.
Time = float | FloatArray


def per_point(values: FloatArray, like: FloatArray) -> FloatArray:
    """Shape a vector so that it adds to one point, or to each of several along the first axis."""
    if like.ndim <= 2:
        return values if like.ndim == 1 else values[:, None]
    return values.reshape(-1, *[1] * (like.ndim - 1))


class Matrices(NamedTuple):
    """x' = A x + B u and y = C x + D u."""

    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray

    def are_finite(self) -> bool:
        return all(np.isfinite(matrix).all() for matrix in self)
