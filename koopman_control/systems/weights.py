"""Check the weights of a quadratic cost, and covariances.

The checks run on the matrix scaled to a unit diagonal, so that they do not depend on units.
Entries that only rounding explains become exact zeros, as a design treats a state with no weight
differently from one with a small weight.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray
from ..errors import DesignError
from ..linalg.graph import blocks, reached
from ..linalg.spectra import is_stable, spectrum
from ..linalg.tolerances import LAST_DIGITS
from .arguments import real_array

# What is left when terms cancel, beside their size: some tens of rounding errors.
_CANCELLED = 1e-14
# A weight this small moves a pole by about its root, 1e-10, of the plant's rate.
_FAINT = 1e-20
# A diagonal entry this far below the largest is a squared rounding error, and gives no unit.
_NO_UNIT = 1e-30
# The next three hold beside a unit diagonal. A matrix computed with half of its digits lost still
# counts as symmetric, and one that was typed wrongly does not.
_MOST_ASYMMETRY = 1e-8
# How far rounding may take a computed matrix past semidefinite. More would admit a negative cost.
_SEMIDEFINITE_SLACK = 1e-10
# The least eigenvalue of a definite matrix. At this, its inverse has about three correct digits.
_LEAST_DEFINITE = 1e-13


class Weights(NamedTuple):
    """The cost rate s'Qs + u'Ru + 2 s'Nu, where s is the state or the observables."""

    Q: FloatArray
    R: FloatArray
    N: FloatArray

    def diagonal(self) -> FloatArray:
        """Return the weight of each signal in s, then of each input, on its own."""
        return np.concatenate([np.diag(self.Q), np.diag(self.R)])

    def on_first(self, count: int) -> "Weights":
        """Return the weights of the first signals in s, and of the inputs."""
        return Weights(self.Q[:count, :count], self.R, self.N[:count])

    def without_cross_term(self) -> tuple[FloatArray, FloatArray]:
        """Return (Q2, F): with u = v - F s the rate is s' Q2 s + v'Rv."""
        F = np.asarray(np.linalg.solve(self.R, self.N.T), dtype=float)
        reduced = self.Q - self.N @ F
        cancelled = np.abs(reduced) <= _CANCELLED * np.abs(self.Q)
        return np.where(cancelled, 0.0, reduced), F

    def without_faint_states(self, A: FloatArray, B: FloatArray, discrete: bool) -> "Weights":
        """Return these weights on the states of (A, B), with zeros for those that are noise.

        A weight is noise if it is faint beside the largest one, and also beside the cost of the
        input that moves its state. A change of units leaves the second comparison as it is.
        """
        diagonal = np.diag(self.Q)
        faint = (diagonal > 0) & (diagonal <= _FAINT * diagonal.max())
        if not faint.any():
            return self
        if not (np.isfinite(A).all() and np.isfinite(B).all()):
            return self  # the design refuses this plant, with the reason
        faint &= diagonal * _squared_reach(A, B, self.R, discrete) <= _FAINT
        # No input gives a unit to a state that it cannot reach. If that decays, its weight is safe.
        faint &= ~_decays_unreached(A, B, discrete)
        Q = np.where(faint | faint[:, None], 0.0, self.Q)
        N = np.where(faint[:, None], 0.0, self.N)
        return Weights(Q, self.R, N)


def _squared_reach(A: FloatArray, B: FloatArray, R: FloatArray, discrete: bool) -> FloatArray:
    """Return the square of how far slow inputs of unit cost move each state."""
    identity = np.eye(len(A))
    drift = A - identity if discrete else A
    rates = np.abs(spectrum(drift))
    slowest = rates[rates > 0].min() if rates.any() else 1.0
    # A point off both axes, where an ordinary plant has neither a pole nor a zero.
    s = slowest * np.exp(1j)
    response = np.linalg.solve(s * identity - drift, B)
    reach: FloatArray = (np.abs(response) ** 2 / np.diag(R)).sum(axis=1)
    return reach


def _decays_unreached(A: FloatArray, B: FloatArray, discrete: bool) -> BoolArray:
    """Return a mask of the states that no input reaches, and whose own modes decay."""
    driven = reached(A != 0, np.asarray(B.any(axis=1)))
    decays = np.zeros(len(A), dtype=bool)
    for block in blocks(A != 0):
        if not driven[block].any():
            decays[block] = is_stable(A[np.ix_(block, block)], discrete)
    return decays


def _without_noise(matrix: FloatArray) -> FloatArray:
    """Return a weight with exact zeros where rounding is the only way to explain an entry."""
    diagonal = np.diag(matrix)
    root = np.sqrt(np.maximum(diagonal, 0))
    bound = np.outer(root, root)  # no entry of a semidefinite matrix is larger
    size = np.abs(matrix)
    impossible = size > (1 + _SEMIDEFINITE_SLACK) * bound
    tiny = size <= LAST_DIGITS * diagonal.max(initial=0)
    uncorrelated = size <= _CANCELLED * bound
    return np.where((impossible & tiny) | uncorrelated, 0.0, matrix)


def _with_unit_diagonal(matrix: FloatArray) -> FloatArray:
    """Scale a matrix symmetrically. A row with no weight takes the unit of the largest."""
    diagonal = np.abs(np.diag(matrix))
    largest = diagonal.max(initial=0)
    if largest == 0:
        return matrix
    root: FloatArray = np.sqrt(np.where(diagonal > _NO_UNIT * largest, diagonal, largest))
    return matrix / root / root[:, None]


def _least_eigenvalue(matrix: FloatArray) -> float:
    """Return the least eigenvalue beside a unit diagonal."""
    return float(np.linalg.eigvalsh(_with_unit_diagonal(matrix)).min(initial=1))


def _read_square(value: ArrayLike, name: str, sizes: Mapping[int, str]) -> FloatArray:
    matrix = real_array(value, name, DesignError)
    if matrix.size == 1 and matrix.ndim < 2:
        default_size = next(iter(sizes))
        return float(matrix.item()) * np.eye(default_size)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or len(matrix) not in sizes:
        choices = ", or ".join(f"{size} by {size} ({what})" for size, what in sizes.items())
        hint = " For a diagonal, use np.diag." if matrix.ndim == 1 else ""
        raise DesignError(f"{name} has shape {matrix.shape}. It must be {choices}.{hint}")
    return matrix


def _symmetrised(matrix: FloatArray, name: str) -> FloatArray:
    scaled = _with_unit_diagonal(matrix)
    if np.abs(scaled - scaled.T).max(initial=0) > _MOST_ASYMMETRY:
        raise DesignError(
            f"{name} is not symmetric. If that is meant, pass ({name} + {name}.T) / 2."
        )
    return (matrix + matrix.T) / 2


def _require_positive(matrix: FloatArray, name: str, definite: bool) -> None:
    least = _least_eigenvalue(matrix)
    if least < -_SEMIDEFINITE_SLACK:
        fault = "indefinite"
    elif definite and least < _LEAST_DEFINITE:
        fault = "singular"
    else:
        return
    wanted = "definite: give every direction a weight" if definite else "semidefinite"
    raise DesignError(
        f"{name} is {fault}: its least eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g}. "
        f"It must be positive {wanted}."
    )


def square(
    value: ArrayLike, name: str, sizes: Mapping[int, str], *, definite: bool = False
) -> FloatArray:
    """Return a symmetric, semidefinite matrix. A number stands for a multiple of the identity.

    `sizes` maps each accepted size to what it then weighs; the first is the default.
    """
    matrix = _read_square(value, name, sizes)
    matrix = _symmetrised(_without_noise(matrix), name)
    _require_positive(matrix, name, definite)
    return matrix


def state_sizes(n: int, observables: int) -> dict[int, str]:
    """Return the `sizes` of a weight that is on the states or on the observables."""
    sizes = {n: "the states"}
    if observables > n:
        sizes[observables] = "the observables"
    return sizes


def _read_cross_weight(value: ArrayLike, Q: FloatArray, R: FloatArray) -> FloatArray:
    size = len(Q)
    m = len(R)
    N = real_array(value, "N", DesignError)
    if m == 1 and N.ndim < 2:
        N = N.reshape(-1, 1)
    if N.shape != (size, m):
        raise DesignError(
            f"N has shape {N.shape}. It must be {size} by {m}: Q's rows by R's columns."
        )
    N = _without_noise(np.block([[Q, N], [N.T, R]]))[:size, size:]
    if _least_eigenvalue(np.block([[Q, N], [N.T, R]])) < -_SEMIDEFINITE_SLACK:
        raise DesignError(
            "the cross weight N makes the cost indefinite. [[Q, N], [N', R]] must be positive "
            "semidefinite: reduce N."
        )
    return N


def read_weights(
    Q: ArrayLike, R: ArrayLike, N: ArrayLike | None, n: int, m: int, observables: int = 0
) -> Weights:
    """Check a user's weights for n states and m inputs. Q may also weigh the observables."""
    on_signals = square(Q, "Q", state_sizes(n, observables))
    on_inputs = square(R, "R", {m: "the inputs"}, definite=True)
    if N is None:
        return Weights(on_signals, on_inputs, np.zeros((len(on_signals), m)))
    return Weights(on_signals, on_inputs, _read_cross_weight(N, on_signals, on_inputs))
