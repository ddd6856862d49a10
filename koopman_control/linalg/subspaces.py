"""Bases of subspaces that keep exact zeros, and stay near the system's own coordinates."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..arrays import FloatArray
from .tolerances import CANCELLATION

_Entry = TypeVar("_Entry", np.float64, np.complex128)

# A pivot may be this share of the best one. That costs up to two digits, and lets the order of the
# coordinates decide: a lifted model lists the plant's own states first.
_PIVOT_SHARE = 0.01


def first_large(sizes: FloatArray) -> int:
    """Return the index of the first size that is large enough for a pivot."""
    return int(np.argmax(sizes >= _PIVOT_SHARE * sizes.max()))


def pivots(rows: NDArray[_Entry]) -> list[int]:
    """Choose independent columns, one for each row, preferring early ones.

    This is Gram-Schmidt orthogonalisation of the columns, with threshold pivoting.
    """
    remainder = rows.copy()
    chosen = []
    for _ in range(len(rows)):
        sizes = np.linalg.norm(remainder, axis=0)
        column = first_large(sizes)
        chosen.append(column)
        direction = remainder[:, column] / sizes[column]
        remainder = remainder - np.outer(direction, direction.conj() @ remainder)
    return sorted(chosen)


def clean_product(left: NDArray[_Entry], right: FloatArray) -> NDArray[_Entry]:
    """Multiply, with exact zeros where only rounding is left, so that it is not scaled up."""
    product = left @ right
    terms = np.abs(left) @ np.abs(right)
    return np.where(np.abs(product) <= CANCELLATION * terms, 0.0, product)
