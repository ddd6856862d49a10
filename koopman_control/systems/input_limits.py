"""Read the input limits that users give."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..algebra.printing import apart
from ..arrays import FloatArray
from ..errors import DesignError
from .arguments import OpenRange, read_range, real_array, with_infinite_sides
from .parameters import refuse_unknown
from .plant import Plant
from .saturation import InputLimits

#: One magnitude for all inputs, `(lower, upper)`, or either of these for each input by name.
InputLimitsLike = Mapping[str, ArrayLike | OpenRange] | ArrayLike | OpenRange


def _refuse_truth_value(value: object, argument: str) -> None:
    if isinstance(value, bool):
        raise ValueError(f"{argument} has {value}. Give the limit itself, or None for no limit.")


def _read_named(limits: Mapping[str, object], plant: Plant, argument: str) -> InputLimits:
    refuse_unknown(limits, plant.inputs, "input")
    ranges = np.empty((plant.m, 2))
    for i, name in enumerate(plant.inputs):
        given = limits.get(name, np.inf)
        _refuse_truth_value(given, argument)
        label = f"the {argument} of {name}"
        ranges[i] = read_range(given, label, one_number="magnitude", needs_width=False)
    return InputLimits(*ranges.T)


def read_ranges(limits: InputLimitsLike, plant: Plant, argument: str) -> InputLimits:
    """Return a lower and an upper value for each input."""
    if isinstance(limits, Mapping):
        return _read_named(limits, plant, argument)
    _refuse_truth_value(limits, argument)
    array = real_array(with_infinite_sides(limits), argument, finite=False)
    # A table may hold the lower and the upper limits as its rows, or as its columns.
    readings = [array, array.T] if array.ndim else [np.array([-array, array])]
    valid = [
        reading
        for reading in readings
        if reading.shape in ((2,), (2, plant.m)) and (reading[0] <= reading[1]).all()
    ]
    if not valid or not np.array_equal(valid[0], valid[-1]):
        example = plant.inputs[0] if plant.inputs else "u"
        raise ValueError(
            f"{argument} must be a positive number, (lower, upper), or, where that could be "
            f"misread, a dict such as {{{example!r}: (-1, 1)}}. The lower limit comes first, and "
            "None leaves a side open."
        )
    return InputLimits(*np.broadcast_to(valid[0].reshape(2, -1), (2, plant.m)))


def read_input_limits(limits: InputLimitsLike | None, plant: Plant) -> InputLimits | None:
    """Return the tighter of the given limits and the plant's own, on each side."""
    if limits is None:
        return plant.limits
    given = read_ranges(limits, plant, "input_limits")
    if plant.limits is None:
        return given
    both = given.within(plant.limits)
    if (both.lower > both.upper).any():
        raise ValueError(
            f"input_limits lie outside those of {plant.name}, which keeps "
            f"{plant.limits.describe(plant.inputs)}. Change them, or leave them out."
        )
    return both


def read_design_limits(
    limits: InputLimitsLike | None, plant: Plant, rest: FloatArray
) -> InputLimits | None:
    """Return the limits of a design whose resting input is `rest`; None if they limit nothing."""
    checked = read_input_limits(limits, plant)
    if checked is None or not np.isfinite(checked).any():
        return None
    for name, low, high, value in zip(plant.inputs, checked.lower, checked.upper, rest):
        if low == high:
            raise DesignError(
                f"input_limits hold {name} at {high:g}, so the law cannot use it. Make it a "
                "parameter of the plant."
            )
        if not low <= value <= high:
            source = "input_limits" if limits is not None else "the plant's own limits"
            least, most, needed = apart(low, high, value)
            raise DesignError(
                f"{source} keep {name} within ({least}, {most}), but the operating point "
                f"needs {name} = {needed}. They limit u itself, not u - ue: widen them, or choose "
                "another operating point."
            )
    return checked
