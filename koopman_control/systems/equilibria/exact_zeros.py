"""Put exact zeros in place of the rounding noise in an equilibrium, and keep small, real values.

A value is noise if it is negligible beside the natural size of its variable, and the plant rests
without it, as far as a rounded point can tell. The first pass zeroes all such values. The second
gives back those that may have been meant, since the plant rests with them too.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import BoolArray, FloatArray
from ...linalg.tolerances import LAST_DIGITS, ROUNDING
from ..plant import Plant
from .residual import (
    FOUR_DIGITS,
    SOLVER_ERROR,
    TYPED_ERROR,
    RestResidual,
    natural_sizes,
    residual_at,
    unbalanced,
)

# One round clears the suspects that are within this factor of the most clearly real one. A factor
# nearer 1 takes more rounds; a smaller one judges more values before their sizes are known.
_CLEAREST = 1e-3
# A value whose effect is below this share of an equation's terms is lost in their rounding. It is
# `ROUNDING` with one digit to spare.
_DROWNED = 10 * ROUNDING


class _Zeroed(NamedTuple):
    """A point without its negligible values, and the natural sizes there."""

    residual: RestResidual
    sizes: FloatArray


def _needed(given: RestResidual, zeroed: RestResidual, suspects: BoolArray) -> BoolArray:
    """Return a mask of the strongest suspect in each equation that zeroing has unbalanced."""
    removed = np.where(suspects, np.abs(given.v), 0.0)
    effects = np.abs(given.slope[unbalanced(zeroed, FOUR_DIGITS)]) * removed
    strongest = (effects > 0) & (effects == effects.max(axis=1, keepdims=True))
    return np.asarray(strongest.any(axis=0))


def _zero_negligible(given: RestResidual) -> _Zeroed | None:
    """Zero every negligible value that the plant rests without. Return None if there is none."""
    size = np.abs(given.v)
    suspects = (size > 0) & (size <= TYPED_ERROR * max(1.0, size.max()))
    while suspects.any():
        zeroed = residual_at(given.plant, np.where(suspects, 0.0, given.v))
        sizes = natural_sizes(zeroed)
        excess = np.where(suspects, size, 0.0) / (SOLVER_ERROR * sizes)
        if excess.max() > 1:
            # The clearest go first, since they may give the others their sizes.
            suspects &= excess <= max(1.0, _CLEAREST * excess.max())
            continue
        needed = _needed(given, zeroed, suspects)
        if not needed.any():
            return _Zeroed(zeroed, sizes)
        suspects &= ~needed
    return None


def _possibly_meant(v: FloatArray, zeroed: _Zeroed) -> BoolArray:
    """Return a mask of the zeroed values of v that rounding alone does not explain."""
    residual = zeroed.residual
    gains = np.abs(residual.slope)
    # Only a variable that the equations pin down can drown in them. An integrator rests anywhere.
    acts_on_itself = np.diag(gains) > 0
    acts_as_input = gains[:, residual.plant.n :].any(axis=0)
    pinned_down = np.append(acts_on_itself, acts_as_input)
    without_effect = (gains * np.abs(v) <= _DROWNED * residual.terms[:, None]).all(axis=0)
    drowned = pinned_down & without_effect

    above_last_digit = np.abs(v) > LAST_DIGITS * np.minimum(zeroed.sizes, 1.0)
    meant: BoolArray = (residual.v == 0) & ~drowned & above_last_digit
    return meant


def _give_back(v: FloatArray, zeroed: _Zeroed) -> FloatArray:
    """Return the zeroed point, with the values of v that the equations let stand."""
    bare = zeroed.residual
    meant = _possibly_meant(v, zeroed)
    while meant.any():
        trial = residual_at(bare.plant, np.where(meant, v, bare.v))
        failing = unbalanced(trial, FOUR_DIGITS)
        if not failing.any():
            return trial.v
        blamed = meant & trial.slope[failing].any(axis=0)
        if not blamed.any():
            break
        meant &= ~blamed
    return bare.v


def without_noise(plant: Plant, v: FloatArray) -> FloatArray:
    """Return the point v = (x, u) with exact zeros in place of its rounding noise."""
    zeroed = _zero_negligible(residual_at(plant, v))
    if zeroed is None or unbalanced(zeroed.residual, FOUR_DIGITS).any():
        return v
    return _give_back(v, zeroed)
