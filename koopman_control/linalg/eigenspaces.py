"""Left eigenvectors of a linear system, sorted by what moves and sees them.

Each distinct eigenvalue gets its invariant subspace from the Schur form A = Z T Z^H, which is
reliable where single eigenvectors are not. LAPACK's `ztrsen` moves the eigenvalue to the top
left block T11, and `ztrsyl` solves the Sylvester equation that decouples it:

    T11 X - X T22 = T12,      W = [I, X] Z^H,      V = Z[:, :k].

The rows of W are left, and the columns of V right generalised eigenvectors, with W V = I. The
diagonal of the projector V W holds the participation factors, which name the leading states.
`repeated_modes` then chooses a basis within the subspace.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import ComplexArray, FloatArray
from .controllability import KalmanDecomposition
from .graph import signal_links
from .scaling import StateScaling, balancing_scales, first_large, pivots
from .spectra import spectrum, typical_rate
from .tolerances import CANCELLATION

# --------------------------------------------------------------------------------------------------
# A basis for the left eigenspace of one eigenvalue, in which each vector is of one kind.
#
# The eigenvectors of a repeated eigenvalue are not unique. We choose them so that each is movable
# or fixed, seen or hidden, and of the lowest Jordan order. On the eigenspace N = A - value I is
# nilpotent, and a row w has the order k if w N^k is the first such product that vanishes.
#
# The fixed rows form a subspace, and so do the seen ones. We go through their intersection, each of
# the two, and the whole space, and within each through the kernels of N, N^2 and so on. Gaussian
# elimination keeps every row that is independent of those before it.
#
# A subspace is given by orthonormal rows, in coordinates of the eigenspace.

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


# --------------------------------------------------------------------------------------------------
# Left eigenvectors of a linear system, sorted by what moves and sees them.

# Participation factors this near are tied, and the first state wins, so rounding does not decide.
_TIED = 1e-9
# A weight this far below the largest of its balanced vector is a few hundred roundings, and zero.
_WEIGHT_NOISE = 1e-13


class Mode(NamedTuple):
    """An eigenvalue with a left eigenvector, whose weight on the state `leading` is 1.

    `order` is the least k with vector (A - value I)^k = 0.
    """

    value: complex
    movable: bool
    seen: bool
    leading: int
    vector: ComplexArray
    order: int


class _Eigenspace(NamedTuple):
    """The bases W and V of one eigenvalue. The columns `leading` of W are the identity."""

    left: ComplexArray
    right: ComplexArray
    leading: list[int]


class _Part(NamedTuple):
    """The fixed or the seen part of a system: orthonormal rows, and the eigenvalues they hold."""

    rows: FloatArray
    values: ComplexArray

    def within(self, space: _Eigenspace, value: complex) -> ComplexArray:
        """Return the part's orthonormal rows in the coordinates of this eigenvalue's space."""
        # The count of eigenvalues gives the rank, so no tolerance has to.
        rank = np.count_nonzero(self.values == value)
        if not rank:
            return np.zeros((0, len(space.leading)), dtype=complex)
        directions: ComplexArray = np.linalg.svd(self.rows @ space.right).Vh
        return directions[:rank]


def find_modes(A: FloatArray, B: FloatArray, C: FloatArray) -> Iterator[Mode]:
    """Yield one mode for each state."""
    values = spectrum(A)
    distinct, multiplicities = np.unique(values, return_counts=True)
    only_integrators = A.any() and not values.any()
    rate = _rate_of_integrators(A, B, C) if only_integrators else typical_rate(A)
    scaling = StateScaling(balancing_scales(A, B, C, rate))

    by_inputs = KalmanDecomposition(A, B)
    by_outputs = KalmanDecomposition(A.T, C.T)
    fixed = _part(scaling.scale_C(by_inputs.fixed_rows), by_inputs.fixed_A, distinct)
    seen = _part(scaling.scale_C(by_outputs.basis.T), by_outputs.movable_A, distinct)

    balanced = scaling.scale_A(A)
    T, Z = scipy.linalg.schur(balanced, output="complex")
    for value, multiplicity in zip(distinct, multiplicities):
        space = _eigenspace(T, Z, value, multiplicity)
        nilpotent = (space.left @ balanced @ space.right - value * np.eye(multiplicity)) / rate
        basis = sorted_basis(nilpotent, fixed.within(space, value), seen.within(space, value))
        for row in basis:
            leading = space.leading[row.leading]
            vector = _without_noise(row.weights @ space.left / row.weights[row.leading])
            vector = scaling.unscale_C(vector) * scaling.scales[leading]
            yield Mode(value, row.kind.movable, row.kind.seen, leading, vector, row.kind.order)


def _rate_of_integrators(A: FloatArray, B: FloatArray, C: FloatArray) -> float:
    """Return a rate for a system whose eigenvalues are all zero, and so offer none.

    It is a least-squares fit, in logarithms, of the rate and the scales of the signals that
    bring every link nearest to 1. So it follows the unit of time.
    """
    links = signal_links(A, B, C)
    targets, sources = np.nonzero(links)
    # One equation a link: log |link| = log scale[target] - log scale[source] + log rate.
    each = np.arange(len(targets))
    equations = np.zeros((len(targets), len(links) + 1))
    equations[each, targets] += 1
    equations[each, sources] -= 1
    equations[targets < len(A), -1] = 1  # a link to an output holds no rate
    logs = np.log(np.abs(links[targets, sources]))
    solution, *_ = np.linalg.lstsq(equations, logs)
    return float(np.exp(solution[-1]))


def _part(rows: FloatArray, dynamics: FloatArray, distinct: ComplexArray) -> _Part:
    """Return the part that the rows span, with each eigenvalue as the whole system gives it."""
    orthonormal = np.linalg.qr(rows.T).Q.T
    nearest = np.abs(spectrum(dynamics)[:, None] - distinct).argmin(axis=1)
    return _Part(orthonormal, distinct[nearest])


def _eigenspace(T: ComplexArray, Z: ComplexArray, value: complex, size: int) -> _Eigenspace:
    """Return the invariant subspace of the `size` eigenvalues of T that are nearest to `value`."""
    nearest = np.argsort(np.abs(np.diag(T) - value))[:size]
    selected = np.zeros(len(T), dtype=np.int32)
    selected[nearest] = 1
    T, Z, *_ = scipy.linalg.lapack.ztrsen(selected, T, Z, job="N")
    left = np.hstack([np.eye(size), _decoupling(T, size)]) @ Z.conj().T
    right = Z[:, :size]
    leading = _leading_states(right @ left, size)
    change = left[:, leading]
    return _Eigenspace(np.linalg.solve(change, left), right @ change, leading)


def _decoupling(T: ComplexArray, size: int) -> ComplexArray:
    """Solve T11 X - X T22 = T12, where T11 has this size."""
    if size == len(T):
        return np.zeros((size, 0), dtype=complex)
    T11 = T[:size, :size]
    T12 = T[:size, size:]
    T22 = T[size:, size:]
    # LAPACK returns a multiple of X, lest it overflow.
    multiple, factor, _ = scipy.linalg.lapack.ztrsyl(T11, T22, T12, isgn=-1)
    X: ComplexArray = multiple / factor
    return X


def _leading_states(projector: ComplexArray, count: int) -> list[int]:
    """Choose the states with the largest participation factors, which have no units."""
    leading = []
    for _ in range(count):
        factors = np.abs(np.diag(projector))
        j = int(np.argmax(factors >= (1 - _TIED) * factors.max()))
        leading.append(j)
        # Eliminate that state, so that the next choice is independent of it.
        projector = projector - np.outer(projector[:, j], projector[j]) / projector[j, j]
    return sorted(leading)


def _without_noise(vector: ComplexArray) -> ComplexArray:
    noise = _WEIGHT_NOISE * np.abs(vector).max()
    cleaned = vector.copy()
    cleaned.real[np.abs(vector.real) < noise] = 0
    cleaned.imag[np.abs(vector.imag) < noise] = 0
    return cleaned
