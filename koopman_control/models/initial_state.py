"""Tell when a simulation starts from a lifted state that is not phi(x).

A solver drifts from z = phi(x), so a gap alone proves nothing. Each test here looks for the mark
of one mistake, which drift does not leave.
"""

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..linalg.tolerances import CANCELLATION
from .numeric_model import NumericModel

# A user's own difference quotient about zero steps no farther, and lifts to no more, than this.
_DIFFERENCE_STEP = 1e-5
_LIFTED_STEP = 1e-7
# python-control's default tolerances can leave a drift of a few percent.
_BEYOND_DRIFT = 0.1


def is_padded(numeric: NumericModel, z: FloatArray) -> bool:
    """Tell whether z is a plant state followed by zeros, where phi has other values."""
    n = numeric.n
    if z[n:].any():
        return False
    x = z[:n]
    if np.abs(numeric.phi(x)[n:]).max(initial=0) > _LIFTED_STEP:
        return True
    # Small observables may come from small units. They count unless a difference step made them.
    without_steps = np.where(np.abs(x) > _DIFFERENCE_STEP, x, 0.0)
    return bool(numeric.phi(without_steps)[n:].any())


def is_lifted_with_other_params(
    numeric: NumericModel, z: FloatArray, known: tuple[NumericModel, ...]
) -> bool:
    """Tell whether z belongs to other parameter values than those of `numeric`.

    `known` holds the model at the values that it was lately used with.
    """
    if not numeric.holds_parameter.any():
        return False
    expected = numeric.phi(z[: numeric.n])
    if _agree(z, expected)[numeric.holds_parameter].all():
        return False
    if any(_comes_from(other, z, expected) for other in known):
        return True
    return _is_off_without_drift(numeric, z, expected)


def _comes_from(other: NumericModel, z: FloatArray, expected: FloatArray) -> bool:
    """Tell whether z is the other model's phi(x), or the state in which its last run ended."""
    theirs = other.phi(z[: other.n])
    if _agree(z, theirs).all():
        return True
    lifts_differently = not _agree(theirs, expected).all()
    return lifts_differently and np.array_equal(z, other.last_state)


def _is_off_without_drift(numeric: NumericModel, z: FloatArray, expected: FloatArray) -> bool:
    """Tell whether z is far off, although no solver has touched it.

    A model that we do not know may have lifted z. Then the observables without a parameter are
    exact, where a solver would have left some drift in them.
    """
    free_of_params = ~numeric.holds_parameter
    witnesses = free_of_params & numeric.varying & (expected != 0)
    witnesses[: numeric.n] = False  # the states agree with themselves in any case
    if not witnesses.any() or not _agree(z, expected)[free_of_params].all():
        return False
    gaps = np.abs(z - expected)
    return bool((gaps > _BEYOND_DRIFT * (1 + np.abs(expected))).any())


def _agree(left: FloatArray, right: FloatArray) -> BoolArray:
    return np.isclose(left, right, rtol=CANCELLATION, atol=0)
