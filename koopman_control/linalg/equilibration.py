"""Linear solves and ranks that do not depend on the units of rows and columns.

The scales come from a least-squares fit in logarithms. Row i gets the level r[i] and column j
the level c[j], each the log2 of its scale, and each entry that is not zero asks to become 1:

    minimise the sum of trust[i, j] (r[i] - c[j] - log2 |M[i, j]|)^2.

With equal trust this is the scaling of A. R. Curtis and J. K. Reid, "On the Automatic Scaling of
Matrices for Gaussian Elimination", 1972. We repeat it with less trust in the entries that it
leaves tiny, since those may be rounding errors.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray
from .tolerances import RANK_TOLERANCE, TINY

# Enough fits for an entry of 1e-25 to lose its pull on the others.
_MOST_FITS = 6
# An entry this many powers of two below its fit is trusted less.
_OUTLIER = 8.0
# Trust falls with this power of the shortfall. It must exceed 1 for a smaller entry to pull less,
# and a steep fall needs few fits.
_DISTRUST_POWER = 4
# Only differences of levels matter. A tie to zero settles the rest, and is too weak to compete
# with an entry, whose trust starts at 1.
_TIE = 1e-11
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
        row_levels, column_levels = _fit_levels(logs, trust)
        shortfall = row_levels[:, None] - column_levels - logs
        if not (shortfall[present] > _OUTLIER).any():
            break
        distrust = np.maximum(1, shortfall / _OUTLIER) ** _DISTRUST_POWER
        trust = np.where(present, 1 / distrust, 0.0)
    return Equilibration(np.exp2(row_levels), np.exp2(column_levels))


def _fit_levels(logs: FloatArray, trust: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Solve the normal equations of the fit, for the levels of the rows and of the columns."""
    row_count = len(logs)
    total_trust = np.concatenate([trust.sum(axis=1), trust.sum(axis=0)])
    normal_matrix = np.diag(total_trust + _TIE)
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
