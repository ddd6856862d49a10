"""Read a set of operating conditions: a region, a list of states or points, or a trajectory.

Some of these forms look alike. With two states, [(0, 1), (0, 1)] is two ranges and also two
states. Each such case has one fixed reading, and draws a warning that names the other.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, cast

import control as ct
import numpy as np

from ..algebra.printing import numbers
from ..arrays import FloatArray
from ..models.region import RegionLike, grid, read_region
from ..notices import warn_user
from ..systems.arguments import count, real_array, rows
from ..systems.equilibria.operating_point import OperatingPointLike, is_point, unpack_point
from ..systems.plant import Plant

# --------------------------------------------------------------------------------------------------
# Take the plant's states and inputs from a simulation, of the plant or of a loop around it.


class Trajectory(Protocol):
    """A `control.TimeResponseData`. Its signals have a row for each label, and time last."""

    t: FloatArray
    x: FloatArray | None
    u: FloatArray | None
    y: FloatArray
    state_labels: list[str] | None
    input_labels: list[str] | None
    output_labels: list[str] | None


def _sample_trajectory(run: Trajectory, plant: Plant, count: int) -> tuple[FloatArray, FloatArray]:
    """Return (x, u) as rows at evenly spread samples of a trajectory, and their times."""
    if run.x is None or run.x.ndim != 2 or len(run.x) < plant.n:
        raise ValueError("the trajectory must be one run that holds the plant's states.")
    states = run.x[_state_rows(list(run.state_labels or []), plant)]
    samples = np.vstack([states, *_plant_inputs(run, plant)]).T

    finite = np.flatnonzero(np.isfinite(samples).all(axis=1))  # a run may have diverged
    places = np.linspace(0, len(finite) - 1, count).round().astype(int)
    chosen = finite[np.unique(places)]
    return samples[chosen], run.t[chosen]


def _plant_inputs(run: Trajectory, plant: Plant) -> list[FloatArray]:
    signals: dict[str, FloatArray] = {}
    if run.u is not None:
        signals.update(zip(run.input_labels or [], run.u))
    # A closed loop has the plant's inputs among its outputs.
    signals.update(zip(run.output_labels or [], run.y))
    if not set(plant.inputs) <= set(signals):
        raise ValueError(
            f"the trajectory has no signals named {list(plant.inputs)}. Pass its states as a "
            "list instead."
        )
    return [signals[name] for name in plant.inputs]


def _state_rows(labels: Sequence[str], plant: Plant) -> list[int]:
    """Find the plant's states in a trajectory by name. Failing that, they come first."""
    # An interconnection puts the name of each block before the names of its states.
    first = plant.states[0]
    blocks = [label.removesuffix(first) for label in labels if label.endswith(f"_{first}")]
    for prefix in ("", f"{plant.name}_", *blocks):
        names = [prefix + name for name in plant.states]
        if set(names) <= set(labels):
            return [labels.index(name) for name in names]
    return list(range(plant.n))


# --------------------------------------------------------------------------------------------------
# Read a set of operating conditions: a region, a list of states or points, or a trajectory.

#: A region, one or several states or operating points, or a simulated trajectory.
ConditionsLike = RegionLike | OperatingPointLike | Sequence[OperatingPointLike] | Trajectory

# Each condition costs a model reduction of some milliseconds, so this many take about a minute.
MAX_GRID = 5000
# An odd number takes in the centre of a range, and three ranges stay under 1,000 conditions.
_POINTS_PER_RANGE = 9
# Enough curves to follow a transient, and few enough to tell apart in a plot.
_POINTS_PER_TRAJECTORY = 30


class Conditions(NamedTuple):
    """States and inputs, one condition a row, and their times if they come from a trajectory."""

    states: FloatArray
    inputs: FloatArray
    times: FloatArray | None = None


def read_conditions(plant: Plant, where: ConditionsLike, points: int | None) -> Conditions:
    """Return the conditions that `where` stands for, with `points` along a range or a run."""
    times = None
    if isinstance(where, ct.TimeResponseData):
        samples = count(points or _POINTS_PER_TRAJECTORY, "points")
        joined, times = _sample_trajectory(where, plant, samples)
    elif isinstance(where, Mapping):
        joined = _grid_over(where, plant, points)
    elif listed := _operating_points(where, plant):
        unpacked = [unpack_point(point, plant, "a point") for point in listed]
        joined = np.array([np.concatenate(point) for point in unpacked])
    else:
        joined = _read_numbers(where, plant, points)
    return Conditions(joined[:, : plant.n], joined[:, plant.n :], times)


def _grid_over(region: RegionLike, plant: Plant, points: int | None) -> FloatArray:
    return grid(read_region(region, plant), points or _POINTS_PER_RANGE, MAX_GRID).T


def _read_numbers(where: ConditionsLike, plant: Plant, points: int | None) -> FloatArray:
    """Return (x, u) as rows, from a list of ranges or a list of states."""
    array = real_array(where, "where")
    if _is_region(where, array, plant):
        ranges = dict(zip(plant.states + plant.inputs, array))
        return _grid_over(ranges, plant, points)

    states = rows(array, plant.states, "where")
    other = _other_reading_of_states(where, array, plant)
    if other is not None:
        _warn_of_reading("a list of states", other, plant, f"The first is {numbers(states[0])}. ")
    return np.hstack([states, np.zeros((len(states), plant.m))])


def _operating_points(where: ConditionsLike, plant: Plant) -> Sequence[OperatingPointLike]:
    """Return the operating points that `where` consists of, or none."""
    if _is_one_point(where, plant):
        point = cast(OperatingPointLike, where)
        if isinstance(point, tuple) and plant.n == plant.m == 2:
            x, u = unpack_point(point, plant, "a point")
            if x[0] < x[1] and u[0] < u[1]:
                _warn_of_reading("one point (x, u)", "a region", plant)
        return [point]
    if isinstance(where, list | tuple) and all(_is_one_point(entry, plant) for entry in where):
        return where
    return []


def _is_one_point(value: object, plant: Plant) -> bool:
    """Tell whether a value is one operating point, and no list of states."""
    if is_point(value, plant):
        return True
    # What is left is ((x1, x2), u), with the state as a tuple.
    if not (isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], tuple)):
        return False
    x, u = value
    if not all(np.isscalar(entry) for entry in x) or isinstance(u, ct.OperatingPoint):
        return False
    could_be_two_states = np.shape(x) == np.shape(u)
    return len(x) == plant.n and np.size(u) == plant.m and not could_be_two_states


def _is_region(where: ConditionsLike, array: FloatArray, plant: Plant) -> bool:
    """Tell whether `where` is a list of (low, high) that cannot be a list of states."""
    if plant.n == 2 or array.shape not in ((plant.n, 2), (plant.n + plant.m, 2)):
        return False
    if isinstance(where, np.ndarray) and len(array) == plant.n > 1:
        lows, highs = array.T
        if (lows > highs).any():
            return False
        _warn_of_reading("a region", "two states in columns", plant)
    elif plant.n == 1 and plant.m == 1 and len(array) == 2:
        _warn_of_reading("ranges of the state and the input", "two points (x, u)", plant)
    return True


def _other_reading_of_states(where: ConditionsLike, array: FloatArray, plant: Plant) -> str | None:
    """Return what else a list of states could mean. A NumPy array leaves no doubt."""
    if not isinstance(where, list | tuple):
        return None
    if plant.n == 2 and array.ndim == 2 and array.shape[1] == 2:
        widths = array[:, 1] - array[:, 0]
        if len(array) == plant.n and widths.min() >= 0 and widths.max() > 0:
            return "a region"
        all_tuples = all(isinstance(pair, tuple) for pair in where)
        if len(array) == plant.n + plant.m and all_tuples and widths.min() > 0:
            return "ranges of the states and the inputs"
    if isinstance(where, tuple) and len(where) == 2 and array.size == 2 * plant.n:
        if (array[0] < array[1]).all():
            return "a region (lows, highs)"
        if plant.m == plant.n:
            return "one point (x, u)"
    return None


def _warn_of_reading(reading: str, other: str, plant: Plant, detail: str = "") -> None:
    warn_user(
        f"where is read as {reading}, but could also be {other}. {detail}To be explicit, pass a "
        f"dict such as {{{plant.states[0]!r}: (-1, 1)}} for a region, a NumPy array with a state "
        "in each row for states, or control.OperatingPoint(x, u) for a point."
    )
