"""Scales that free a matrix of its units, and the zeros that must stay exact under them.

A solver that measures errors by norms is accurate only if its unknowns have like sizes. So we
scale, solve, and unscale the result. Scaling would also magnify what rounding has left of a zero,
so products are cleaned of that. This is the one place for both, for matrices:

- `StateScaling` is a change of state, and `balancing_scales` chooses one for (A, B, C).
- `equilibrate` scales rows and columns apart, for solves and ranks.
- `fastest_rate` and `magnitudes` give rates and sizes that no choice of units can spoil.
- `clean_product` and `pivots` keep exact zeros in products and bases.

For the sizes and zeros of a point, see `systems/equilibria/residual.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import FloatArray
from .graph import signal_links
from .tolerances import CANCELLATION, RANK_TOLERANCE, TINY

# --------------------------------------------------------------------------------------------------
# State scales that make a linear system well conditioned, whatever its units.
#
# The balancing scales come from a least-squares fit in logarithms. Each signal i gets a level
# l[i], the log2 of its scale, and each link M[i, j] of A / rate, B or C asks to become 1:
#
#     minimise the sum of trust[i, j] (l[i] - l[j] - log2 |M[i, j]|)^2.
#
# This carries Curtis and Reid's scaling, below, over to a change of state, which scales a row and
# its column together. The fit is repeated with less trust in the links that it leaves tiny.

_Entry = TypeVar("_Entry", np.float64, np.complex128)

# Each fit lowers the pull of tiny links further, and costs one linear solve. The count is fixed,
# so that the scales are a continuous function of the links.
_FITS = 8
# A link that the fit leaves this many powers of two below 1 starts to lose trust. Less would
# discount true links, and more would let a rounding error drag the scales along.
_OUTLIER = 4
# Only differences of levels matter. A tie to the last fit settles the rest, and is too weak to
# compete with a link, whose trust starts at 1.
_TIE = 1e-9
# The largest level, in powers of two, at which a product of four scales is still a float.
_WIDEST = 240


@dataclass(frozen=True, eq=False)
class StateScaling:
    """The change of state x = S w, with S = diag(scales).

    `scale_*` turns a matrix for x into the one for w, and `unscale_*` turns it back. Each also
    takes a stack of matrices.

    ======  ===========  ==================================================
    Matrix  For w        Serves for
    ======  ===========  ==================================================
    A       S^-1 A S     a map from states to states
    B       S^-1 B       columns that are states
    C, K    C S          rows that act on states, such as left eigenvectors
    Q, P    S Q S        a quadratic form of the state
    ======  ===========  ==================================================
    """

    scales: FloatArray

    def scale_A(self, A: FloatArray) -> FloatArray:
        return A * self.scales / self.scales[:, None]

    def unscale_A(self, A: FloatArray) -> FloatArray:
        return A * self.scales[:, None] / self.scales

    def scale_B(self, B: NDArray[_Entry]) -> NDArray[_Entry]:
        scaled: NDArray[_Entry] = np.divide(B, self.scales[:, None])
        return scaled

    def unscale_B(self, B: NDArray[_Entry]) -> NDArray[_Entry]:
        unscaled: NDArray[_Entry] = np.multiply(B, self.scales[:, None])
        return unscaled

    def scale_C(self, C: NDArray[_Entry]) -> NDArray[_Entry]:
        scaled: NDArray[_Entry] = np.multiply(C, self.scales)
        return scaled

    def unscale_C(self, C: NDArray[_Entry]) -> NDArray[_Entry]:
        unscaled: NDArray[_Entry] = np.divide(C, self.scales)
        return unscaled

    def scale_Q(self, Q: FloatArray) -> FloatArray:
        return Q * np.outer(self.scales, self.scales)

    def unscale_Q(self, Q: FloatArray) -> FloatArray:
        return Q / np.outer(self.scales, self.scales)

    scale_K = scale_C
    unscale_K = unscale_C
    scale_P = scale_Q
    unscale_P = unscale_Q


def balancing_scales(A: FloatArray, B: FloatArray, C: FloatArray, rate: float) -> FloatArray:
    """Return `smooth_balancing_scales` as powers of two, so that scaling adds no rounding error."""
    levels = np.log2(smooth_balancing_scales(A, B, C, rate))
    scales: FloatArray = np.exp2(np.round(levels))
    return scales


def smooth_balancing_scales(A: FloatArray, B: FloatArray, C: FloatArray, rate: float) -> FloatArray:
    """Return state scales that bring the entries of A / rate, B and C as near to 1 as they go.

    A change of units moves the scales with it, and leaves the scaled A as it was.
    """
    links = signal_links(A / rate, B, C)
    np.fill_diagonal(links, 0)  # no scale changes the diagonal
    present = links != 0
    logs = np.log2(np.abs(np.where(present, links, 1)))
    trust = present.astype(float)
    levels: FloatArray = np.zeros(len(links))
    for _ in range(_FITS):
        levels = _fit_levels(logs, trust, levels)
        shortfall = levels[:, None] - levels - logs
        trust = np.where(present, 1 / np.maximum(1, shortfall / _OUTLIER) ** 2, 0.0)
    scales: FloatArray = np.exp2(np.clip(levels[: len(A)], -_WIDEST, _WIDEST))
    return scales


def _fit_levels(logs: FloatArray, trust: FloatArray, last_levels: FloatArray) -> FloatArray:
    """Solve the normal equations of the fit, whose matrix is the Laplacian of the links."""
    either_way = trust + trust.T
    laplacian = np.diag(either_way.sum(axis=1) + _TIE) - either_way
    pull = trust * logs
    net_pull = pull.sum(axis=1) - pull.sum(axis=0) + _TIE * last_levels
    levels: FloatArray = np.linalg.solve(laplacian, net_pull)
    return levels


def coupling_scales(A: FloatArray) -> FloatArray:
    """Return state scales that even out the couplings of a strongly connected A."""
    couplings = A - np.diag(np.diag(A))  # a large diagonal would end the balancing early
    units: FloatArray
    _, _, _, units, _ = scipy.linalg.lapack.dgebal(couplings, scale=1)
    return units


# --------------------------------------------------------------------------------------------------
# Linear solves and ranks that do not depend on the units of rows and columns.
#
# The scales come from a least-squares fit in logarithms. Row i gets the level r[i] and column j
# the level c[j], each the log2 of its scale, and each entry that is not zero asks to become 1:
#
#     minimise the sum of trust[i, j] (r[i] - c[j] - log2 |M[i, j]|)^2.
#
# With equal trust this is the scaling of A. R. Curtis and J. K. Reid, "On the Automatic Scaling of
# Matrices for Gaussian Elimination", 1972. We repeat it with less trust in the entries that it
# leaves tiny, since those may be rounding errors.

# Enough fits for an entry of 1e-25 to lose its pull on the others.
_MOST_FITS = 6
# An entry this many powers of two below its fit is trusted less.
_ENTRY_OUTLIER = 8.0
# Trust falls with this power of the shortfall. It must exceed 1 for a smaller entry to pull less,
# and a steep fall needs few fits.
_DISTRUST_POWER = 4
# Only differences of levels matter. A tie to zero settles the rest, and is too weak to compete
# with an entry, whose trust starts at 1.
_ENTRY_TIE = 1e-11
# A step uses every direction whose singular value, beside the largest, is clear of rounding.
_STEP_RANK_TOLERANCE = 1e-13


class Equilibration(NamedTuple):
    """Scales that bring the entries of `matrix * columns / rows[:, None]` near 1."""

    rows: FloatArray
    columns: FloatArray


class LeastStep(NamedTuple):
    """A least-squares solution, and the rank of the matrix as the solver saw it."""

    step: FloatArray
    rank: int


def equilibrate(matrix: FloatArray) -> Equilibration:
    """Return the scales of the rows and the columns.

    A change of units moves the scales with it, and leaves the scaled matrix as it was.
    """
    present = matrix != 0
    logs = np.log2(np.abs(np.where(present, matrix, 1.0)))
    trust = present.astype(float)
    for _ in range(_MOST_FITS):
        row_levels, column_levels = _fit_rows_and_columns(logs, trust)
        shortfall = row_levels[:, None] - column_levels - logs
        if not (shortfall[present] > _ENTRY_OUTLIER).any():
            break
        distrust = np.maximum(1, shortfall / _ENTRY_OUTLIER) ** _DISTRUST_POWER
        trust = np.where(present, 1 / distrust, 0.0)
    return Equilibration(np.exp2(row_levels), np.exp2(column_levels))


def _fit_rows_and_columns(logs: FloatArray, trust: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Solve the normal equations of the fit, for the levels of the rows and of the columns."""
    row_count = len(logs)
    total_trust = np.concatenate([trust.sum(axis=1), trust.sum(axis=0)])
    normal_matrix = np.diag(total_trust + _ENTRY_TIE)
    normal_matrix[:row_count, row_count:] = -trust
    normal_matrix[row_count:, :row_count] = -trust.T
    pull = trust * logs
    net_pull = np.concatenate([pull.sum(axis=1), -pull.sum(axis=0)])
    levels = np.linalg.solve(normal_matrix, net_pull)
    return levels[:row_count], levels[row_count:]


def least_step(matrix: FloatArray, error: FloatArray, columns: FloatArray) -> LeastStep:
    """Solve matrix @ step = error with the least |step / columns|."""
    scaled = matrix * columns
    rows = np.abs(scaled).max(axis=1, initial=0)
    rows = np.where(rows > 0, rows, np.inf)  # an equation that no step changes drops out
    scaled = scaled / rows[:, None]
    step, _, rank, _ = np.linalg.lstsq(scaled, error / rows, rcond=_STEP_RANK_TOLERANCE)
    return LeastStep(step * columns, int(rank))


def equilibrated_rank(matrix: FloatArray) -> int:
    """Return the rank of a finite matrix, after scaling it so that units do not decide."""
    scaled = matrix * equilibrate(matrix).columns
    # The fit evens out typical entries, but singular values follow the largest ones.
    scaled = _with_unit_rows(scaled)
    scaled = _with_unit_rows(scaled.T).T
    scaled = _with_unit_rows(scaled)
    return int(np.linalg.matrix_rank(scaled, tol=RANK_TOLERANCE))


def _with_unit_rows(matrix: FloatArray) -> FloatArray:
    """Divide each row by its largest entry."""
    largest: FloatArray = np.abs(matrix).max(axis=1, keepdims=True)
    return matrix / np.maximum(largest, TINY)


# --------------------------------------------------------------------------------------------------
# A bound on the rates of a linear system that does not depend on the units of its states.
#
# No eigenvalue of A is larger in size than the largest eigenvalue of |A|, the matrix of its
# entries' sizes. That one is called the Perron root. Unlike a norm, it stays the same when states
# are scaled.


def fastest_rate(A: FloatArray) -> float:
    """Return the Perron root of |A|. Entries that are not finite count as zero."""
    sizes = np.nan_to_num(np.abs(A), posinf=0.0)
    return float(np.abs(np.linalg.eigvals(sizes)).max())


# --------------------------------------------------------------------------------------------------
# Rough sizes of the observables along an unforced run, for scaling A.
#
# A matrix exponential is accurate relative to the norm of its argument, and takes time in
# proportion to it. Units can make that norm anything. For z / size it is near the model's rates.
#
# The method is our own. Each observable gets the larger of its start and of what its drivers add
# to it within its own time constant, or within the run if that is shorter:
#
#     size_i = max(start_i, sum_j |A_ij| size_j / rate_i).
#
# Sweeps solve this equation, and the sizes follow any change of units. The rate of an observable
# is the Perron root of |A| on the feedback cycles through it, which power iteration estimates.

# Power iteration runs this long to settle, and as long again to measure. Short cycles divide it.
_ITERATIONS = 12
# Twice the true rate makes every cycle contract, so that the sweeps end.
_RATE_MARGIN = 2
# Sizes are rounded to powers of two, so a sweep that doubles none of them is the last.
_SETTLED = 2
# Near the largest float, so that a size stays finite where a run overflows.
_HUGE = 1e300


class Couplings(NamedTuple):
    """What the sizes need to know of A, whatever the start and the duration."""

    links: sparse.csr_array  # |A|
    own_rates: FloatArray


def find_couplings(A: sparse.csr_array) -> Couplings:
    links = abs(A)
    return Couplings(links, _own_rates(links))


def _own_rates(links: sparse.csr_array) -> FloatArray:
    """Return, for each observable, the Perron root of the feedback cycles that it lies on."""
    block_count, block_of = connected_components(links, connection="strong")
    if block_count == len(block_of):  # A is triangular in some order, as most liftings are
        return np.asarray(links.diagonal())

    entries = links.tocoo()
    on_a_cycle = block_of[entries.row] == block_of[entries.col]
    strengths = np.where(on_a_cycle, entries.data, 0.0)
    cycles = sparse.csr_array((strengths, (entries.row, entries.col)), links.shape)

    vector = np.ones(len(block_of))
    rates = np.ones(block_count)
    for iteration in range(2 * _ITERATIONS):
        vector = cycles @ vector
        growth = np.bincount(block_of, vector, block_count)
        vector /= np.where(growth > 0, growth, 1)[block_of]
        if iteration >= _ITERATIONS:
            rates *= growth ** (1 / _ITERATIONS)  # a geometric mean, as the growth may oscillate
    return np.asarray(rates[block_of])


def magnitudes(couplings: Couplings, start: FloatArray, duration: float) -> FloatArray:
    """Return a power of two for each z in z' = A z, given their sizes at the start."""
    rates = _RATE_MARGIN * np.maximum(couplings.own_rates, 1 / duration)
    sizes = np.fmin(np.fmax(start, TINY), _HUGE)
    for _ in range(len(sizes)):  # no chain of drivers is longer
        driven = np.fmin(couplings.links @ sizes / rates, _HUGE)
        if (driven <= _SETTLED * sizes).all():
            break
        sizes = np.maximum(sizes, driven)
    # Scaling by a power of two adds no rounding error.
    return np.asarray(np.exp2(np.round(np.log2(sizes))))


# --------------------------------------------------------------------------------------------------
# Bases of subspaces that keep exact zeros, and stay near the system's own coordinates.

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
