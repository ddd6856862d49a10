"""Put exact zeros in a point and its Jacobian, before deciding what can be moved or seen there.

A root finder returns 1e-25 for zero. The input then reaches x^2 with a gain of 2e-25, and a
rank test that is blind to units has to count that as a path.

These rules hold at any point, and ask only whether the Jacobian feels a value. The rule in
`systems/equilibria/exact_zeros.py` asks whether the plant rests without the value.
"""

from functools import cache

import numpy as np

from ..arrays import FloatArray
from ..linalg.tolerances import LAST_DIGITS, RANK_TOLERANCE
from ..systems.plant import Plant
from .matrices import Matrices

# An entry is tiny below `LAST_DIGITS` of the largest one. That level has a floor,
# since at the origin the largest entry is itself noise.
_LEAST_TINY_LEVEL = 1e-20
# It also has a ceiling, which spares a small state that stands beside a large one.
_LARGEST_TINY_LEVEL = 1e-15
# The relative error of a computed point: some twenty roundings.
_POINT_ERROR = 4e-15
# One random change of the point may happen to leave an entry as it is. Several seldom all do.
_PROBES = 4


def zero_tiny_entries(plant: Plant, x: FloatArray, u: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the point with zeros for its tiny entries, unless the plant's gains feel them."""
    point = np.concatenate([x, u])
    level = np.clip(LAST_DIGITS * np.abs(point).max(), _LEAST_TINY_LEVEL, _LARGEST_TINY_LEVEL)
    zeroed = np.where(np.abs(point) < level, 0.0, point)
    if np.array_equal(zeroed, point):
        return x, u

    zeroed_x, zeroed_u = np.split(zeroed, [plant.n])
    before = plant.equations.jacobian(x, u, plant.p)
    after = plant.equations.jacobian(zeroed_x, zeroed_u, plant.p)
    if _are_same_gains(before, after):
        return zeroed_x, zeroed_u
    return x, u


def _are_same_gains(before: FloatArray, after: FloatArray) -> bool:
    if not (np.isfinite(before).all() and np.isfinite(after).all()):
        return False
    gains = np.abs(after)
    # A gain that has become zero is judged against the weakest of the others.
    weakest = gains[gains > 0].min(initial=1.0)
    reference = np.where(gains > 0, gains, weakest)
    return bool((np.abs(before - after) <= RANK_TOLERANCE * reference).all())


def clean_jacobian(plant: Plant, x: FloatArray, u: FloatArray) -> Matrices:
    """Return the plant's A, B, C and D, with zeros for entries such as sin(pi).

    An entry is noise if a change in the last digits of the point moves it by its own size.
    """
    n = plant.n
    point = np.concatenate([x, u])
    nearby = point[:, None] * _probe_factors(len(point))
    jacobian = plant.equations.jacobian(x, u, plant.p)
    with np.errstate(invalid="ignore"):
        changes = plant.equations.jacobian(nearby[:n], nearby[n:], plant.p) - jacobian
    spread = np.abs(changes).max(axis=0)
    is_noise = (np.abs(jacobian) <= spread) & np.isfinite(spread)
    jacobian[is_noise] = 0
    return Matrices(jacobian[:n, :n], jacobian[:n, n:], jacobian[n:, :n], jacobian[n:, n:])


@cache
def _probe_factors(size: int) -> FloatArray:
    """Return seeded factors, a column for each probe, that change the last digits of a point."""
    return 1 + _POINT_ERROR * np.random.default_rng(0).uniform(-1, 1, (size, _PROBES))
