"""The minimal part of a frozen or linearised model: what its inputs move and its outputs see.

States that lie on no path from an input to an output are dropped first. That step is exact, and
often leaves a far smaller matrix for the Kalman decomposition, which removes the rest.
"""

import control as ct
import numpy as np

from ..arrays import FloatArray, IntArray
from ..linalg.controllability import minimal_realisation
from ..linalg.graph import reached
from ..notices import warn_user
from ..numeric.memory import require_memory
from .equilibria import refined
from .exact_zeros import clean_jacobian, zero_tiny_entries
from .hidden_modes import hidden_modes
from .matrices import Matrices
from .numeric_model import NumericModel

# The Kalman decomposition holds about this many real matrices of the size of A at once.
_WORKING_COPIES = 16


def wired_states(matrices: Matrices) -> IntArray:
    """Return the indices of the states on a path from an input to an output."""
    links = matrices.A != 0
    driven = reached(links, (matrices.B != 0).any(axis=1))
    shown = reached(links.T, (matrices.C != 0).any(axis=0))
    return np.flatnonzero(np.logical_and(driven, shown))


def minimal_part(
    numeric: NumericModel, matrices: Matrices, wired: IntArray, suffix: str
) -> ct.StateSpace:
    """Return the controllable, observable part of matrices whose `wired_states` are given."""
    require_memory(
        _WORKING_COPIES * len(wired) ** 2,
        f"reducing {len(wired):,} observables to their minimal part",
        "Use a smaller lifting.",
    )
    A = matrices.A[np.ix_(wired, wired)]
    B = matrices.B[wired]
    C = matrices.C[:, wired]
    labels = [numeric.labels[state] for state in wired]
    if labels:
        A, B, C, labels = minimal_realisation(A, B, C, labels)
    return numeric.system(Matrices(A, B, C, matrices.D), suffix, labels)


def minimal_model(
    numeric: NumericModel, x: FloatArray, u: FloatArray, linearized: bool
) -> ct.StateSpace:
    """Return the minimal part at (x, u), with a warning if it leaves out a lasting mode."""
    plant = numeric.plant
    x, u = zero_tiny_entries(plant, x, u)
    rest = refined(plant, x, u) if linearized else None
    if rest is not None:
        x, u = rest
    jacobian = clean_jacobian(plant, x, u)
    if not linearized:
        matrices = numeric.frozen(x, u)
    elif jacobian.are_finite() and rest is not None:
        matrices = jacobian  # the same minimal part, without the rounding of high powers
    else:
        matrices = numeric.linearized(x, u)

    hidden = hidden_modes(plant, x, u, jacobian._replace(B=matrices.B[: plant.n]))
    if hidden:
        warn_user(
            f"minimal_ss() leaves out {hidden}. A loop designed on it leaves them as they "
            "are, so the true plant need not settle. See model.modes(), and add an input or "
            "an output that reaches them."
        )
    return minimal_part(numeric, matrices, wired_states(matrices), "minimal")
