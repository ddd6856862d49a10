"""Read a user's list of poles, and pick from it those for the movable modes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...algebra.printing import numbers
from ...arrays import ComplexArray
from ...errors import DesignError
from ...linalg.controllability import KalmanDecomposition
from ...linalg.spectra import spectrum
from ...linalg.tolerances import CANCELLATION, ROUNDING
from ..stabilisability import describe_fixed
from .methods import match_poles

# A pole this near to a fixed mode, as a share of the mode, stands for it. That is loose enough for
# eigenvalues copied from the printed table, which has five digits.
_COPIED = 1e-4
# How far a copy of a fixed mode at zero may be off, as a share of the largest pole.
# It allows for a computed zero.
_COPIED_ZERO = 1e-9
# Two poles that were computed apart are a conjugate pair if they agree to nine digits.
_CONJUGATE = 1e-9


def read_poles(poles: ArrayLike, discrete: bool) -> ComplexArray:
    """Return a checked copy of the poles, free of rounding noise."""
    message = "poles must be a list of finite numbers."
    try:
        values = np.atleast_1d(np.array(poles, dtype=complex))
    except (TypeError, ValueError):
        raise DesignError(message) from None
    if values.ndim != 1 or not np.isfinite(values).all():
        raise DesignError(message)
    return _without_noise(values, discrete)


def _without_noise(poles: ComplexArray, discrete: bool) -> ComplexArray:
    """Return the poles with exact zeros and exact repeats, where rounding has spoilt them."""
    least_size = 1.0 if discrete else 0.0
    noise = ROUNDING * np.abs(poles).max(initial=least_size)
    real = np.where(np.abs(poles.real) <= noise, 0.0, poles.real)
    imaginary = np.where(np.abs(poles.imag) <= noise, 0.0, poles.imag)
    cleaned: ComplexArray = real + 1j * imaginary
    for pole in cleaned:
        repeats = np.abs(cleaned - pole) <= ROUNDING * abs(pole)
        cleaned[repeats] = pole
    return cleaned


def movable_poles(
    poles: ComplexArray, split: KalmanDecomposition, labels: Sequence[str]
) -> ComplexArray:
    """Return the poles for the movable modes, from those alone or from a full list.

    The real ones come first, and then each complex one next to its exact conjugate.
    """
    if len(split.others) and len(poles) == len(split.A):
        poles = _without_fixed_modes(poles, spectrum(split.fixed_A))
    if len(poles) != len(split.kept):
        raise _wrong_count(len(poles), split, labels)
    return _in_conjugate_pairs(poles)


def _without_fixed_modes(poles: ComplexArray, fixed: ComplexArray) -> ComplexArray:
    """Take the fixed modes out of the list, if all of them are in it."""
    matches = match_poles(fixed, poles)
    allowed = _COPIED * np.abs(fixed) + _COPIED_ZERO * np.abs(poles).max()
    if (np.abs(fixed - poles[matches]) <= allowed).all():
        return np.delete(poles, matches)
    return poles


def _wrong_count(given: int, split: KalmanDecomposition, labels: Sequence[str]) -> DesignError:
    movable = len(split.kept)
    total = len(split.A)
    problem = f"poles has length {given}, but feedback can move {movable} of the {total} modes."
    advice = "Give 1 pole" if movable == 1 else f"Give {movable} poles"
    if len(split.others):
        problem += f" The fixed modes are {describe_fixed(split, labels)}."
        advice += f", or all {total} with the fixed ones among them"
    return DesignError(f"{problem} {advice}.")


def _in_conjugate_pairs(poles: ComplexArray) -> ComplexArray:
    is_real = np.abs(poles.imag) <= CANCELLATION * np.abs(poles)
    complex_poles = poles[~is_real]
    upper = np.sort_complex(complex_poles[complex_poles.imag > 0])
    mirrored = np.sort_complex(complex_poles[complex_poles.imag < 0].conj())
    if len(upper) != len(mirrored) or not np.allclose(upper, mirrored, rtol=_CONJUGATE, atol=0):
        raise DesignError(
            f"the poles {numbers(poles)} lack a complex conjugate, so no real gain gives them. Add "
            "it."
        )
    pairs = np.column_stack([upper, upper.conj()])
    return np.concatenate([poles[is_real].real, pairs.ravel()])
