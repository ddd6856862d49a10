"""Turn the arrays that users pass into checked copies.

Each reader takes any object, and either returns the type that it promises or raises an error that
names the argument. `name` is that argument's name, and `labels` name the entries of one point.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..algebra.printing import numbers
from ..arrays import FloatArray
from ..notices import warn_user
from .plant import Plant

#: `(lower, upper)`, with None for an open side.
OpenRange = tuple[float | None, float | None]

# A lifted state can have thousands of labels. This many fit on a line or two of a message.
_MOST_LABELS_SHOWN = 12
# A time may be off by this share of a sample: above the rounding in a grid of millions of samples,
# and below any offset that is meant.
_OFF_SAMPLE = 1e-6


def _as_floats(value: object) -> FloatArray | None:
    """Return a float copy, or None if `value` is not a regular array of real numbers."""
    if value is None:  # NumPy would make it NaN
        return None
    try:
        array = np.array(value)
        is_text = array.dtype.kind in "US"  # NumPy would read "1" as a number
        is_complex = array.dtype.kind == "c" and array.imag.any()
        if is_text or is_complex:
            return None
        return np.real(array).astype(float)
    except (TypeError, ValueError):
        return None


def real_array(
    value: object, name: str, error: type[ValueError] = ValueError, *, finite: bool = True
) -> FloatArray:
    """Return a float copy of `value`."""
    try:
        array = _as_floats(value)
    except OverflowError:  # Python's integers have no bound
        raise error(f"{name} holds a number past the limit of 1e308. Rescale it.") from None
    if array is None:
        raise error(f"{name} must be a number or a regular array of real numbers.")
    if finite and not np.isfinite(array).all():
        raise error(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def count(value: object, name: str, least: int = 1, error: type[ValueError] = ValueError) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise error(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def positive(value: object, name: str) -> float:
    """Return one finite number above zero."""
    number = real_array(value, name)
    if number.ndim > 0 or number <= 0:
        raise ValueError(f"{name} is {value!r}. Give one positive number.")
    return float(number)


def with_infinite_sides(value: object) -> object:
    """Return a pair with an infinity for each side that is None, and anything else as it is."""
    if isinstance(value, Sequence) and len(value) == 2:
        return [end if side is None else side for side, end in zip(value, (-np.inf, np.inf))]
    return value


def read_range(
    value: object,
    name: str,
    error: type[ValueError] = ValueError,
    *,
    one_number: Literal["magnitude", "value"] | None = None,
    finite: bool = False,
    needs_width: bool = True,
) -> FloatArray:
    """Return (low, high). Unless the range must be `finite`, None leaves a side open.

    `one_number` says what a lone number a means, if anything: (-a, a) or (a, a).
    """
    ends = real_array(value if finite else with_infinite_sides(value), name, error, finite=finite)
    if ends.ndim == 0 and one_number is not None:
        low = -ends if one_number == "magnitude" else ends
        ends = np.array([low, ends])
    if ends.shape == (2,) and (ends[0] < ends[1] if needs_width else ends[0] <= ends[1]):
        return ends
    advice = "Give (low, high) with low " + ("below high" if needs_width else "<= high")
    if one_number is not None:
        advice += ", or one value" if one_number == "value" else ", or a positive number"
    if not finite:
        advice += ". None leaves a side open"
    raise error(f"{name} cannot be {value!r}. {advice}.")


def vector(
    value: object, labels: Sequence[str], name: str, error: type[ValueError] = ValueError
) -> FloatArray:
    """Return one value for each label. None and a plain 0 mean zeros, but nothing is padded."""
    if value is None:
        return np.zeros(len(labels))
    array = real_array(value, name, error)
    if array.ndim == 0 and array == 0:
        return np.zeros(len(labels))
    if array.size != len(labels) or np.squeeze(array).ndim > 1:
        raise error(f"{name} has shape {array.shape}. Give one value for each of {list(labels)}.")
    return array.ravel()


def is_in_rows(value: ArrayLike, n: int) -> bool:
    """Tell whether points of n entries can only be the rows of `value`."""
    shape = np.shape(value)
    return len(shape) == 2 and shape[0] != n and shape[1] == n


def _warn_of_columns(array: FloatArray, name: str, advice: str) -> None:
    warn_user(
        f"{name} has shape {array.shape}, so its points could be rows or columns. They are read as "
        f"columns: the first is {numbers(array[:, 0])}, not {numbers(array[0])}. {advice}"
    )


def _advice_on_lists(name: str) -> str:
    return (
        f"To be explicit, pass np.array({name}) for columns, or np.array({name}).T for a list of "
        "points."
    )


def columns(
    value: object, labels: Sequence[str], name: str, *, warn_on_arrays: bool = False
) -> FloatArray:
    """Return one point `(n,)`, or points as columns `(n, k)`. Rows `(k, n)` are transposed.

    A square argument is read as columns. A nested list looks like a list of points, so it draws a
    warning if that reading differs. With `warn_on_arrays`, so does a NumPy array.
    """
    n = len(labels)
    array = np.atleast_1d(real_array(value, name, finite=False))
    if n == 1 and array.ndim == 1 and len(array) > 1:  # several points of one entry each
        array = array[None]
    if is_in_rows(array, n):
        return array.T
    if array.ndim > 2 or len(array) != n:
        raise ValueError(
            f"{name} has shape {array.shape}. Give ({n},) or ({n}, k): "
            f"a row for each of {list(labels[:_MOST_LABELS_SHOWN])}."
        )
    is_ambiguous = array.shape == (n, n) and not np.array_equal(array, array.T, equal_nan=True)
    if is_ambiguous and warn_on_arrays:
        _warn_of_columns(array, name, "To be explicit, pass one point at a time.")
    elif is_ambiguous and isinstance(value, list | tuple):
        _warn_of_columns(array, name, _advice_on_lists(name))
    return array


def columns_of_either(
    value: object, short: Sequence[str], long: Sequence[str], name: str
) -> FloatArray:
    """Return `columns` for points that hold either the `short` or the `long` list of signals."""
    array = real_array(value, name, finite=False)
    if array.ndim == 0 or len(short) == len(long):
        return columns(value, short, name)
    fits_both_ways = sorted(array.shape) == [len(short), len(long)]
    if fits_both_ways and isinstance(value, list | tuple):
        _warn_of_columns(array, name, _advice_on_lists(name))
    # A reading as columns, of either length, comes before a reading as rows.
    if len(array) == len(short):
        return columns(value, short, name)
    if len(array) == len(long) or is_in_rows(array, len(long)):
        return columns(value, long, name)
    return columns(value, short, name)


def rows(value: object, labels: Sequence[str], name: str) -> FloatArray:
    """Return one state, or a list of states, as `(k, n)`. Columns `(n, k)` are transposed.

    A square argument is a list of states. One row is always one state, even where n is 1.
    """
    n = len(labels)
    given = real_array(value, name)
    is_list_of_scalar_states = n == 1 and given.ndim < 2
    array = given.reshape(-1, 1) if is_list_of_scalar_states else np.atleast_2d(given)
    if n > 1 and is_in_rows(array.T, n):
        array = array.T
    if array.ndim != 2 or array.shape[1] != n or len(array) == 0:
        raise ValueError(
            f"{name} has shape {given.shape}. Give one state or a list of states, each with "
            f"a value for {list(labels)}."
        )
    return array


def time_points(timepts: object, plant: Plant, least: int = 2) -> FloatArray:
    """Return increasing times, which for a discrete plant are whole samples apart."""
    times = np.atleast_1d(real_array(timepts, "timepts"))
    if times.ndim != 1 or len(times) < least or (np.diff(times) <= 0).any():
        raise ValueError(
            f"timepts must be {least} or more increasing times, as from np.linspace(0, 10, 101)."
        )
    if plant.discrete:
        samples = (times - times[0]) / plant.period
        if np.abs(samples - np.round(samples)).max() > _OFF_SAMPLE:
            raise ValueError(
                f"timepts must be whole samples of dt = {plant.period:g} apart, as from "
                f"{plant.period:g} * np.arange(50)."
            )
    return times


def frequencies(omega: object) -> FloatArray:
    """Return one or more positive frequencies as a vector."""
    values = np.atleast_1d(real_array(omega, "omega"))
    if values.ndim != 1 or len(values) == 0 or (values <= 0).any():
        raise ValueError(
            "omega must be one or more positive frequencies, in radians per time unit."
        )
    return values


def channel(choice: object, labels: Sequence[str], name: str) -> int:
    """Return the index of a signal given by index or label."""
    if isinstance(choice, str) and choice in labels:
        return labels.index(choice)
    if isinstance(choice, int | np.integer) and 0 <= int(choice) < len(labels):
        return int(choice)
    raise ValueError(
        f"{name} is {choice!r}, but the choices are {list(labels)}. Give a label or its index."
    )
