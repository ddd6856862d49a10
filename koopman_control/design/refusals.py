"""The problems that no design takes on, each refused with advice that works."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import scipy.linalg

from ..algebra.printing import number
from ..arrays import BoolArray, FloatArray, IntArray
from ..errors import DesignError
from ..lifting import search
from ..linalg.controllability import KalmanDecomposition
from ..linalg.graph import reached
from ..linalg.spectra import growth, spectrum
from ..models.numeric_model import NumericModel

# --------------------------------------------------------------------------------------------------
# Refuse a model that is too large for a design, with advice that works.

# The degrees to advise, best first: the least that sees a nonlinearity, then the states alone.
_SMALL_DEGREES = (2, 1)


def _advice(n: int, limit: int) -> str:
    for degree in _SMALL_DEGREES:
        # A larger law is slow to run, so only the states alone may pass the suggested size.
        most = limit if degree == 1 else min(limit, search.SUGGESTED_SIZE)
        if search.degree_size(n, degree) <= most:
            return f"Design on a smaller exact model, such as lift(plant, degree={degree})."
    return "Reduce the plant's order first."


def too_large(design: str, model: NumericModel, limit: int) -> DesignError:
    """Return the refusal of a model past a design's limit, with a lifting that fits."""
    return DesignError(
        f"{design} takes up to {limit:,} observables, and this model has {model.size:,}. "
        f"{_advice(model.n, limit)}"
    )


# --------------------------------------------------------------------------------------------------
# The modes that no input moves: naming them, and refusing a design that they defeat.
#
# A pair (A, B) is stabilisable if all its fixed modes decay. For the pair (A', C') the same test
# tells whether a system is detectable.

# A lifted model can have thousands of fixed modes. This many fill a few lines of a message.
_MOST_LISTED = 25

_ADVICE = "Add an input that acts on them, or choose another operating point"


def _leading_coordinates(split: KalmanDecomposition, modes: IntArray) -> list[int]:
    """Return the coordinate that takes the largest part in each of these fixed modes."""
    A = split.fixed_A
    values = spectrum(A)
    computed, left, right = scipy.linalg.eig(A, left=True)
    coordinates = []
    for i in modes:
        if np.isclose(A[i, i], values[i]):
            # The coordinate's own mode. Eigenvectors could not tell repeats of it apart.
            leading = i
        else:
            j = np.abs(values[i] - computed).argmin()
            participation = np.abs(left[:, j] * right[:, j])
            leading = participation.argmax()
        coordinates.append(int(split.others[leading]))
    return coordinates


def describe_fixed(
    split: KalmanDecomposition, labels: Sequence[str], chosen: BoolArray | None = None
) -> str:
    """List the fixed modes, each with the coordinate that takes the largest part in it.

    `chosen` is a mask in the order of `fixed_growth`. The default is all of them.
    """
    values = spectrum(split.fixed_A)
    modes = np.arange(len(values)) if chosen is None else np.flatnonzero(chosen)
    listed = modes[:_MOST_LISTED]
    leading = _leading_coordinates(split, listed)
    items = [f"{number(values[i])} ({labels[j]})" for i, j in zip(listed, leading)]
    if len(items) == _MOST_LISTED:
        items.append("...")
    return ", ".join(items)


def fixed_growth(split: KalmanDecomposition, discrete: bool) -> FloatArray:
    """Return a number for each fixed mode: negative if it decays, and zero if it is neutral."""
    return growth(spectrum(split.fixed_A), discrete)


def _not_stabilisable(kind: str, modes: str, advice: str) -> DesignError:
    return DesignError(
        f"the plant is not stabilisable at this operating point: no input reaches the {kind} "
        f"modes {modes} of its linearisation. {advice}"
    )


def refuse_growing_modes(split: KalmanDecomposition, labels: Sequence[str], discrete: bool) -> None:
    """Raise if a fixed mode grows."""
    growing = fixed_growth(split, discrete) > 0
    if growing.any():
        raise _not_stabilisable("unstable", describe_fixed(split, labels, growing), f"{_ADVICE}.")


def undamped_modes_error(
    A: FloatArray, B: FloatArray, Q: FloatArray, labels: Sequence[str], discrete: bool
) -> DesignError:
    """Return the refusal of fixed modes that never decay, and that the cost sees."""
    split = KalmanDecomposition(A, B)
    lasting = fixed_growth(split, discrete) >= 0
    leading = np.isin(np.arange(len(A)), _leading_coordinates(split, np.flatnonzero(lasting)))
    disturbed = reached(A != 0, leading) & ~leading & Q.any(axis=0)
    advice = f"{_ADVICE}, or give those states no weight in Q."
    if disturbed.any():
        advice = (
            f"They keep disturbing {', '.join(compress(labels, disturbed))}, so the cost has no "
            "end. Take them out of the states: make a constant one a parameter, and reject its "
            "effect with integral_action."
        )
    return _not_stabilisable("undamped", describe_fixed(split, labels, lasting), advice)
