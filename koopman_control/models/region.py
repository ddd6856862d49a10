"""Where a model is looked at: the points and boxes that users give, and samples of those boxes."""

from collections.abc import Collection, Mapping
from typing import cast

import control as ct
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..algebra.printing import interval
from ..arrays import FloatArray
from ..errors import LiftingError
from ..notices import warn_user
from ..numeric.memory import batches
from ..systems.arguments import (
    columns,
    columns_of_either,
    count,
    is_in_rows,
    read_range,
    real_array,
    vector,
)
from ..systems.parameters import refuse_unknown
from ..systems.plant import Plant
from ..systems.protocols import OperatingPoint
from .numeric_model import NumericModel

# --------------------------------------------------------------------------------------------------
# Read the states and inputs that users pass to a model's methods.

#: A state, or a `control.OperatingPoint`, which brings its input along.
StateLike = ArrayLike | OperatingPoint


def read_state_and_input(
    plant: Plant, x: StateLike | None, u: ArrayLike | None
) -> tuple[FloatArray, FloatArray]:
    """Check one state and one input. What is left out is zero."""
    state = cast(ArrayLike | None, x)
    if isinstance(x, ct.OperatingPoint):
        state = x.states
        if u is None:
            u = x.inputs
    return vector(state, plant.states, "x"), vector(u, plant.inputs, "u")


def read_points(
    numeric: NumericModel, x: ArrayLike, u: ArrayLike | None, *, lifted: bool = False
) -> FloatArray:
    """Join a user's states with an input: none, one for all, or one for each state.

    With `lifted`, x may also hold lifted states. A square x or u is read as columns. If the
    other of the two comes in rows, that reading is in doubt, and draws a warning.
    """
    plant = numeric.plant
    name = "z" if lifted else "x"
    given_shape = real_array(x, name, finite=False).shape
    if lifted and given_shape != (plant.n, plant.n):
        states = columns_of_either(x, plant.states, numeric.labels, name)
    else:
        states = columns(x, plant.states, name, warn_on_arrays=_has_several_rows(u, plant))
    if u is None:
        return numeric.points(states[: plant.n])

    x_in_rows = states.ndim == len(given_shape) == 2 and states.shape != given_shape
    states = states[: plant.n]
    return numeric.points(states, _input_for_each(states, u, plant, x_in_rows))


def _has_several_rows(u: ArrayLike | None, plant: Plant) -> bool:
    """Tell whether u holds several inputs, one a row."""
    if u is None:
        return False
    inputs = real_array(u, "u", finite=False)
    return is_in_rows(inputs, plant.m) and len(inputs) > 1


def _input_for_each(states: FloatArray, u: ArrayLike, plant: Plant, x_in_rows: bool) -> FloatArray:
    """Return the inputs with as many columns as the states have."""
    if real_array(u, "u", finite=False).size <= plant.m:
        inputs = vector(u, plant.inputs, "u")
    else:
        inputs = columns(u, plant.inputs, "u", warn_on_arrays=x_in_rows)
    if inputs.ndim == 2 and inputs.shape[1:] != states.shape[1:]:
        raise ValueError(
            f"x has shape {states.shape} and u has {inputs.shape}. Give as many columns of each."
        )
    # NumPy repeats along leading axes, so the points go first for a moment.
    return np.broadcast_to(inputs.T, (*states.shape[1:], plant.m)).T


# --------------------------------------------------------------------------------------------------
# Boxes of states and inputs, and points in them.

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


# --------------------------------------------------------------------------------------------------
# How much of A(x) z is scheduled over a region: max |(A(x) - A(0)) z| / max |A(x) z|.

# The share only guides the choice of a degree, so a rough maximum from a quick sample serves.
_SAMPLES = 2000


def scheduled_share(numeric: NumericModel, region: RegionLike) -> float:
    """Estimate the share from seeded points of the region. It is 0 for a constant A."""
    limits = read_region(region, numeric.plant)
    if not numeric.scheduled:
        return 0.0
    constant_A = numeric.A.sparse(numeric.origin)
    if not np.isfinite(constant_A.data).all():
        raise LiftingError(
            "the model is not finite at x = 0, so A has no constant part to compare with. "
            "Write the plant in deviations from a point at which it is smooth."
        )

    points = scatter(limits, _SAMPLES)
    scheduled_sizes = np.empty(_SAMPLES)
    whole_sizes = np.empty(_SAMPLES)
    for batch in batches(_SAMPLES, numeric.size):
        z = numeric.phi(points[: numeric.n, batch])
        whole = numeric.A.times(points[:, batch], z)
        whole_sizes[batch] = np.linalg.norm(whole, axis=0)
        scheduled_sizes[batch] = np.linalg.norm(whole - constant_A @ z, axis=0)
    return float(scheduled_sizes.max() / (whole_sizes.max() or 1))
