"""Boxes of states and inputs, and points in them."""

from collections.abc import Collection, Mapping

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..algebra.printing import interval
from ..arrays import FloatArray
from ..notices import warn_user
from ..systems.arguments import count, read_range, real_array
from ..systems.parameters import refuse_unknown
from ..systems.plant import Plant

#: A dict from states and inputs to `(low, high)` or one value, or `(low, high)` for each state.
RegionLike = Mapping[str, ArrayLike] | ArrayLike

# The default limit on a grid, which then takes 8 MB for each state and input.
MAX_POINTS = 1_000_000


def read_region(region: RegionLike, plant: Plant, needed: Collection[sp.Symbol] = ()) -> FloatArray:
    """Return `(n + m, 2)` limits from a dict of ranges, or a range for each state.

    What a dict leaves out stays at zero, unless it is among the `needed` symbols.
    """
    names = plant.states + plant.inputs
    if not isinstance(region, Mapping):
        region = dict(zip(names, _read_listed_ranges(region, plant).tolist()))
    ranges = {
        str(name): read_range(
            value, f"the range of {name}", one_number="value", finite=True, needs_width=False
        )
        for name, value in region.items()
    }
    refuse_unknown(ranges, names, "state or input")
    needed_names = [
        name for name, symbol in zip(names, plant.equations.variables) if symbol in needed
    ]
    missing = [name for name in needed_names if name not in ranges]
    if missing:
        raise ValueError(
            f"the result depends on {missing}. Add a range (low, high) or a value for each to the "
            "region."
        )

    limits = np.zeros((len(names), 2))
    for name, pair in ranges.items():
        limits[names.index(name)] = pair
    return limits


def _read_listed_ranges(region: ArrayLike, plant: Plant) -> FloatArray:
    """Return (low, high) as rows, from a range for each state or from (lows, highs)."""
    first_state = plant.states[0]
    explicit = f"a dict such as {{{first_state!r}: (-1, 1)}}"
    pairs = np.atleast_2d(real_array(region, "region"))
    shapes = [(plant.n, 2), (plant.n + plant.m, 2)]
    if pairs.shape in shapes:
        if _could_be_corners(region, pairs):
            warn_user(
                "region could be a range for each state, or (lows, highs). It is read as ranges, "
                f"with {first_state} in {interval(*pairs[0])}. To be explicit, pass {explicit}."
            )
        return pairs
    if pairs.T.shape in shapes and (pairs[0] <= pairs[1]).all():
        return pairs.T
    raise ValueError(
        f"region has shape {pairs.shape}. Give (low, high) for each of "
        f"{list(plant.states)}, or {explicit}."
    )


def _could_be_corners(region: ArrayLike, pairs: FloatArray) -> bool:
    """Tell whether two valid ranges may have been meant as (lows, highs), another box."""
    if pairs.shape != (2, 2) or not isinstance(region, list | tuple):
        return False
    lows_are_below_highs = (pairs[0] < pairs[1]).all()
    is_same_box = pairs[0, 1] == pairs[1, 0]
    if is_same_box or not lows_are_below_highs:
        return False
    least_width = (pairs[:, 1] - pairs[:, 0]).min()
    # [(low, high), (low, high)] is the documented form, and doubtful only without a width.
    if isinstance(region, list) and all(isinstance(pair, tuple) for pair in region):
        return bool(least_width == 0)
    return bool(least_width >= 0)


def grid(limits: FloatArray, points: int, most: int = MAX_POINTS) -> FloatArray:
    """Return an even grid as columns, with `points` values along each range that has a width."""
    points = count(points, "points", 2)
    wide = [index for index, (low, high) in enumerate(limits) if high > low]
    total = points ** len(wide)
    if total > most:
        raise ValueError(
            f"the grid has {total:,} points, past the limit of {most:,}. "
            "Use fewer points, or fix some variables at one value."
        )
    result = np.repeat(limits[:, :1], total, axis=1)
    axes = [np.linspace(low, high, points) for low, high in limits[wide]]
    for index, values in zip(wide, np.meshgrid(*axes, indexing="ij")):
        result[index] = values.ravel()
    return result


def scatter(limits: FloatArray, points: int, seed: int = 0) -> FloatArray:
    """Return seeded random points as columns, denser towards the faces, where errors peak."""
    angles = np.random.default_rng(seed).uniform(0, np.pi, (len(limits), points))
    centres = limits.mean(axis=1, keepdims=True)
    half_widths = np.diff(limits, axis=1) / 2
    points_inside: FloatArray = centres + half_widths * np.cos(angles)
    return points_inside
