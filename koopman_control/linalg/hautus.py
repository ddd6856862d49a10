"""Fixed modes that the Hautus test proves, entry by entry.

A mode is fixed if it has a left eigenvector w that no input reaches:

    w [A - value I, B] = 0.

The candidate for w is the last left singular vector of that matrix. A small singular value alone
proves little, since a long controllable chain has one too. So each entry of the product must
cancel beside its own terms. Then changing each entry of the matrix by that small share of itself
makes the mode exactly fixed, and this holds in any units.
"""

import numpy as np

from ..arrays import FloatArray
from .spectra import spectrum
from .tolerances import CANCELLATION

# A smaller weight in a unit vector is rounding. Alone in its column, it could never cancel.
_WEIGHT_NOISE = 1e-11


def proven_fixed_rows(A: FloatArray, B: FloatArray) -> FloatArray:
    """Return the real rows of one fixed mode or conjugate pair, or no rows if none is proved.

    The states must be scaled well, or the candidates are too inaccurate to pass.
    """
    n = len(A)
    values = np.unique(spectrum(A))
    for value in values[values.imag >= 0]:
        shift = value if value.imag else value.real  # a real mode gets a real vector
        pencil = np.hstack([A - shift * np.eye(n), B])
        w = np.linalg.svd(pencil).U[:, -1].conj()
        w[np.abs(w) < _WEIGHT_NOISE] = 0
        terms = np.abs(w) @ np.abs(pencil)
        if (np.abs(w @ pencil) <= CANCELLATION * terms).all():
            return np.array([w.real, w.imag] if value.imag else [w])
    return np.zeros((0, n))
