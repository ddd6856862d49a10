"""A basis for the left eigenspace of one eigenvalue, in which each vector is of one kind.

The eigenvectors of a repeated eigenvalue are not unique. We choose them so that each is movable
or fixed, seen or hidden, and of the lowest Jordan order. On the eigenspace N = A - value I is
nilpotent, and a row w has the order k if w N^k is the first such product that vanishes.

The fixed rows form a subspace, and so do the seen ones. We go through their intersection, each of
the two, and the whole space, and within each through the kernels of N, N^2 and so on. Gaussian
elimination keeps every row that is independent of those before it.

A subspace is given by orthonormal rows, in coordinates of the eigenspace.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import ComplexArray
from .subspaces import first_large, pivots
from .tolerances import CANCELLATION

# Two directions are the same if the cosine of their angle is this near to 1. That is an angle of
# 1.4e-5, which allows for the poor accuracy of a repeated eigenvalue's vectors.
_SAME_DIRECTION = 1e-10
# A singular value of N^k below this is zero, where A has a rate of 1. It is about the root of one
# rounding, which is how far rounding splits a double eigenvalue.
_KERNEL_TOLERANCE = 1e-8
# A row is new if elimination leaves this share of it: ten times the doubt about the kernels.
_INDEPENDENT = 1e-7
# The caller divides by the leading weight, which must therefore be well clear of rounding.
_LEAST_LEADING_WEIGHT = 1e-9


class Kind(NamedTuple):
    """What moves and sees a mode, and its Jordan order."""

    movable: bool
    seen: bool
    order: int


class SortedRow(NamedTuple):
    """A left eigenvector of one kind, and the coordinate that leads it."""

    weights: ComplexArray
    leading: int
    kind: Kind


class _Pivot(NamedTuple):
    """A row of the elimination, which is 1 in this column and 0 in those of earlier pivots."""

    column: int
    row: ComplexArray


def sorted_basis(
    nilpotent: ComplexArray, fixed: ComplexArray, seen: ComplexArray
) -> list[SortedRow]:
    """Return a basis of the eigenspace, ordered by Kalman class and then by Jordan order."""
    basis: list[SortedRow] = []
    earlier: list[_Pivot] = []
    for kind, space in _spaces(nilpotent, fixed, seen):
        for row in _echelon_rows(space):
            remainder = _eliminate(row, earlier)
            is_new = np.abs(remainder).max() > _INDEPENDENT * np.abs(row).max()
            if not is_new:
                continue
            leading = first_large(np.abs(remainder))
            earlier.append(_Pivot(leading, remainder / remainder[leading]))
            # The remainder has more zeros, but it serves only if it is still of this kind.
            weights = remainder if _lies_in(remainder, space) else row
            if abs(weights[leading]) < _LEAST_LEADING_WEIGHT:
                leading = int(np.argmax(np.abs(weights)))
            basis.append(SortedRow(weights, leading, kind))
            if len(basis) == len(nilpotent):
                return basis
    return basis


def _spaces(
    nilpotent: ComplexArray, fixed: ComplexArray, seen: ComplexArray
) -> Iterator[tuple[Kind, ComplexArray]]:
    """Yield each kind, with a subspace whose rows are of that kind or of an earlier one."""
    kernels = _kernels(nilpotent)
    everything = np.eye(len(nilpotent), dtype=complex)
    classes = [  # the subspace, movable, seen
        (_intersection(fixed, seen), False, True),
        (fixed, False, False),
        (seen, True, True),
        (everything, True, False),
    ]
    for space, is_movable, is_seen in classes:
        for order, kernel in enumerate(kernels, start=1):
            yield Kind(is_movable, is_seen, order), _intersection(space, kernel)


def _kernels(nilpotent: ComplexArray) -> list[ComplexArray]:
    """Return the left kernels of N, N^2 and so on. The last one is the whole space."""
    size = len(nilpotent)
    everything = np.eye(size, dtype=complex)
    kernels = []
    power = everything
    for _ in range(size - 1):  # N^size is zero, whatever rounding makes of it
        power = power @ nilpotent
        left, singular_values, _ = np.linalg.svd(power)
        vanishes = singular_values <= _KERNEL_TOLERANCE * max(1.0, singular_values[0])
        if vanishes.all():
            break
        kernels.append(left[:, vanishes].conj().T)
    return [*kernels, everything]


def _intersection(first: ComplexArray, second: ComplexArray) -> ComplexArray:
    """Return what two subspaces share: the directions whose principal angle is zero."""
    if not len(first) or not len(second):
        return first[:0]
    directions, cosines, _ = np.linalg.svd(first @ second.conj().T)
    count = np.count_nonzero(cosines > 1 - _SAME_DIRECTION)
    shared: ComplexArray = directions[:, :count].conj().T @ first
    return shared


def _echelon_rows(space: ComplexArray) -> ComplexArray:
    """Return the basis that is the identity in the pivot columns, whichever basis is given."""
    if not len(space):
        return space
    rows = np.linalg.solve(space[:, pivots(space)], space)
    return np.asarray(rows, dtype=complex)


def _eliminate(row: ComplexArray, earlier: list[_Pivot]) -> ComplexArray:
    for pivot in earlier:
        row = row - row[pivot.column] * pivot.row
    return row


def _lies_in(row: ComplexArray, space: ComplexArray) -> bool:
    projection = row @ space.conj().T @ space
    return bool(np.abs(projection - row).max() <= CANCELLATION)
