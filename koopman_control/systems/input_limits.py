"""Read the input limits that users give."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..algebra.printing import apart
from ..arrays import FloatArray
from ..errors import DesignError
from .arguments import real_array
from .parameters import refuse_unknown
from .plant import Plant
from .saturation import InputLimits

#: `(lower, upper)`, with None for an open side.
OpenRange = tuple[float | None, float | None]
#: One magnitude for all inputs, `(lower, upper)`, or either of these for each input by name.
InputLimitsLike = Mapping[str, ArrayLike | OpenRange] | ArrayLike | OpenRange

_OPEN = (-np.inf, np.inf)


def with_infinite_sides(value: object) -> object:
    """Return a pair with an infinity for each side that is None, and anything else as it is."""
    if isinstance(value, tuple | list) and len(value) == 2:
        return [open_side if side is None else side for side, open_side in zip(value, _OPEN)]
    return value


def _numbers(value: object, argument: str) -> FloatArray:
    if isinstance(value, bool):
        raise ValueError(f"{argument} has {value}. Give the limit itself, or None for no limit.")
    return real_array(with_infinite_sides(value), argument, finite=False)


def _readings(limits: InputLimitsLike, plant: Plant, argument: str) -> list[FloatArray]:
    """Return every way to read the argument as a row of lower and a row of upper limits."""
    if isinstance(limits, Mapping):
        refuse_unknown(limits, plant.inputs, "input")
        given = [_numbers(limits.get(name, np.inf), argument) for name in plant.inputs]
        return [_numbers([pair if pair.ndim else (-pair, pair) for pair in given], argument).T]
    array = _numbers(limits, argument)
    if array.ndim == 0:
        return [np.array([-array, array])]
    return [array, array.T]


def read_ranges(limits: InputLimitsLike, plant: Plant, argument: str) -> InputLimits:
    """Return a lower and an upper value for each input."""
    valid = [
        reading
        for reading in _readings(limits, plant, argument)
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
    lower, upper = read_ranges(limits, plant, "input_limits")
    if plant.limits is None:
        return InputLimits(lower, upper)
    both = InputLimits(np.maximum(lower, plant.limits.lower), np.minimum(upper, plant.limits.upper))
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
