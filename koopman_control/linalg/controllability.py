"""What the inputs of a linear system can move and its outputs can see, whatever the units.

The Kalman decomposition splits the state into the coordinates z[kept], which the inputs can move,
and f = fixed_rows @ z, which they cannot:

    z[kept]' = movable_A z[kept] + A[kept, others] f + movable_B u,      f' = fixed_A f.

`staircase` finds the subspace. Observability is the same question for the pair (A', C').
"""

from typing import NamedTuple

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from .graph import driven_states
from .spectra import spectrum
from .staircase import controllable_subspace
from .subspaces import clean_product
from .tolerances import ROUNDING

# A lost mode shows over a wide band, so a few values of s find it. Each costs a dense solve.
_CHECK_POINTS = 5
# A factor on a pole's size that leads off both axes, where it is unlikely to meet another pole.
_OFF_AXIS = 1.37 * np.exp(1.1j)
# Two responses are the same if they share about half of their digits.
_SAME_RESPONSE = 1e-7


class KalmanDecomposition:
    """The Kalman decomposition of (A, B), in the system's own coordinates."""

    A: FloatArray
    B: FloatArray
    #: The indices of the states that serve as the movable coordinates, and of the rest.
    kept: IntArray
    others: IntArray
    #: Columns that span the controllable subspace. The rows `kept` are the identity.
    basis: FloatArray
    #: Rows that annihilate that subspace. The columns `others` are the identity.
    fixed_rows: FloatArray
    #: The dynamics of z[kept] within that subspace.
    movable_A: FloatArray
    movable_B: FloatArray
    #: The dynamics of `fixed_rows @ z`, whatever the input.
    fixed_A: FloatArray

    def __init__(self, A: FloatArray, B: FloatArray) -> None:
        n = len(A)
        basis, kept = controllable_subspace(A, B)
        others = np.setdiff1d(np.arange(n), kept)
        fixed_rows = np.eye(n)[others]
        fixed_rows[:, kept] = -basis[others]

        self.A = A
        self.B = B
        self.kept = kept
        self.others = others
        self.basis = basis
        self.fixed_rows = fixed_rows
        self.movable_A = clean_product(A[kept], basis)
        self.movable_B = B[kept]
        self.fixed_A = clean_product(fixed_rows, A[:, others])


class Realisation(NamedTuple):
    """A linear system without feed-through, and the names of its states."""

    A: FloatArray
    B: FloatArray
    C: FloatArray
    labels: list[str]


def minimal_realisation(
    A: FloatArray, B: FloatArray, C: FloatArray, labels: list[str]
) -> Realisation:
    """Return the controllable, observable part. A label with ~ is that state plus others.

    Rank decisions can fail when rates differ hugely. So the part's response is checked, and if
    it differs, only the states that are not wired from an input to an output are dropped.
    """
    whole = Realisation(A, B, C, labels)
    part = _observable_part(_controllable_part(whole))
    if len(part.A) == len(A) or _same_response(whole, part):
        return part
    return _wired_part(whole)


def _controllable_part(system: Realisation) -> Realisation:
    moved = KalmanDecomposition(system.A, system.B)
    C = clean_product(system.C, moved.basis)
    labels = [system.labels[j] for j in moved.kept]
    return Realisation(moved.movable_A, moved.movable_B, C, labels)


def _observable_part(system: Realisation) -> Realisation:
    seen = KalmanDecomposition(system.A.T, system.C.T)
    new_states = seen.basis.T  # each row is a combination of the old states
    labels = []
    for j, weights in zip(seen.kept, new_states):
        mark = "~" if np.count_nonzero(weights) > 1 else ""
        labels.append(mark + system.labels[j])
    B = clean_product(new_states, system.B)
    return Realisation(seen.movable_A.T, B, seen.movable_B.T, labels)


def _wired_part(system: Realisation) -> Realisation:
    A, B, C, labels = system
    wired = np.flatnonzero(driven_states(A, B) & driven_states(A.T, C.T))
    return Realisation(A[np.ix_(wired, wired)], B[wired], C[:, wired], [labels[j] for j in wired])


def _state_response(system: Realisation, s: complex) -> ComplexArray:
    """Return (s I - A)^-1 B."""
    response = np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B)
    return np.asarray(response, dtype=complex)


def _same_response(whole: Realisation, part: Realisation) -> bool:
    """Compare two transfer functions at points spread over the rates of the first."""
    rates = np.abs(spectrum(whole.A))
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    for s in np.geomspace(rates.min(), rates.max(), _CHECK_POINTS) * _OFF_AXIS:
        states = _state_response(whole, s)
        response = whole.C @ states
        largest_term = (np.abs(whole.C) @ np.abs(states)).max()
        allowed = _SAME_RESPONSE * np.abs(response) + ROUNDING * largest_term
        error = np.abs(response - part.C @ _state_response(part, s))
        if (error > allowed).any():
            return False
    return True
