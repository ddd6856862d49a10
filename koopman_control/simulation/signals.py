"""Signals in time, the instants that a solver must not step across, and measurement noise."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray, IntArray, Time
from ..numeric.memory import BATCH
from ..systems.arguments import real_array
from ..systems.parameters import refuse_unknown
from ..systems.plant import Plant

TimeFunction = Callable[[float], ArrayLike]
#: A number, one value for each of `timepts`, or a function of time.
SignalLike = ArrayLike | TimeFunction
#: Signals by name, or without names one for each of the usual signals.
SignalsLike = Mapping[str, SignalLike] | Sequence[SignalLike] | SignalLike

#: Two times this close, relative to the largest, differ by rounding alone.
SAME_TIME = 1e-12

# A function is scanned this often a time unit, within limits that keep the scan under a second.
_SCANS_PER_TIME = 10
_LEAST_SCANS = 20_000
_MOST_SCANS = 500_000
# A smooth function's slope changes by far less than this between neighbouring scan points.
_JUMP_RATIO = 5
# A change below this share of the largest is rounding noise, and so is a bend below this one.
_NOISE = 1e-9
_STRAIGHT = 1e-10
# This many halvings locate a jump to the last digit of its time.
_HALVINGS = 60


@dataclass(frozen=True)
class Signal:
    """A function of time, or else `samples` at `times` joined by straight lines."""

    function: TimeFunction | None
    times: FloatArray
    samples: FloatArray
    #: The times at which it jumps, kinks or turns.
    breaks: FloatArray

    @property
    def size(self) -> float:
        return float(np.abs(self.samples).max())

    @property
    def moves(self) -> bool:
        return self.function is not None or bool(np.ptp(self.samples))

    def __call__(self, t: Time) -> Time:
        if self.function is None:
            return np.interp(t, self.times, self.samples)
        if np.ndim(t) == 0:
            return _value(self.function, float(t))
        distinct, which = np.unique(t, return_inverse=True)
        values = np.array([self.function(time) for time in distinct.tolist()], dtype=float)
        return values.ravel()[which]


def _value(function: TimeFunction, t: float) -> float:
    return float(np.asarray(function(t), dtype=float).item())


def _from_samples(value: object, times: FloatArray, name: str) -> Signal:
    samples = np.squeeze(real_array(value, name))
    if samples.shape not in ((), times.shape):
        raise ValueError(
            f"{name} has shape {samples.shape}. Give a number, a function of time, or one value "
            f"for each of the {len(times)} timepts."
        )
    samples = np.broadcast_to(samples, times.shape)
    slopes = np.diff(samples) / np.diff(times)
    kinks = np.abs(np.diff(slopes)) > _STRAIGHT * np.abs(slopes[1:])
    return Signal(None, times, samples, times[1:-1][kinks])


def _from_function(function: TimeFunction, times: FloatArray, name: str) -> Signal:
    count = int(np.clip(_SCANS_PER_TIME * (times[-1] - times[0]), _LEAST_SCANS, _MOST_SCANS))
    # Between two times that differ by rounding, a function would seem to rest, and then to turn.
    scan = merge_times(times[0], times[-1], times, np.linspace(times[0], times[-1], count + 1))
    samples = real_array([function(t) for t in scan.tolist()], name).ravel()
    if len(samples) != len(scan):
        raise ValueError(
            f"the function for {name} must return one number. Give each signal its own entry in "
            "a dict."
        )
    jumps = _intervals_with_jumps(scan, samples)
    jump_times = [_locate_jump(function, scan[i], scan[i + 1]) for i in np.flatnonzero(jumps)]
    # A solver that stops at every turn cannot step over a smooth pulse.
    change = np.diff(samples)
    trend = np.where(np.abs(change) > _NOISE * np.abs(change).max(), np.sign(change), 0)
    turns = (trend[1:] != trend[:-1]) & ~jumps[1:] & ~jumps[:-1]
    return Signal(function, scan, samples, np.concatenate([jump_times, scan[1:-1][turns]]))


def _intervals_with_jumps(scan: FloatArray, samples: FloatArray) -> BoolArray:
    """Find the intervals that are far steeper than those around them."""
    change = np.abs(np.diff(samples))
    slope = change / np.diff(scan)
    padded = np.pad(slope, 2)
    # Either pair of neighbours will do, since a narrow pulse has its two jumps side by side.
    adjacent = np.maximum(padded[1:-3], padded[3:-1])
    next_but_one = np.maximum(padded[:-4], padded[4:])
    steep = slope > _JUMP_RATIO * np.minimum(adjacent, next_but_one)
    jumps: BoolArray = steep & (change > _NOISE * np.abs(samples).max())
    return jumps


def _locate_jump(function: TimeFunction, low: float, high: float) -> float:
    """Return the first time after a jump, by bisection."""
    before = _value(function, low)
    after = _value(function, high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        value = _value(function, middle)
        if abs(value - before) < abs(value - after):
            low = middle
        else:
            high = middle
    return high


@dataclass(frozen=True)
class _Entry:
    """One entry of a function that returns several. Unlike a lambda, it pickles."""

    function: TimeFunction
    index: int

    def __call__(self, t: float) -> float:
        return float(np.asarray(self.function(t), dtype=float)[self.index].item())


def _by_name(
    given: SignalsLike, usual: Sequence[str], names: Sequence[str], what: str
) -> Mapping[str, object]:
    if isinstance(given, Mapping):
        return given
    if len(usual) == 1:
        return {usual[0]: given}
    if usual and callable(given):
        return {name: _Entry(given, i) for i, name in enumerate(usual)}
    if (
        usual
        and isinstance(given, Iterable)
        and isinstance(given, Sized)
        and len(given) == len(usual)
    ):
        return dict(zip(usual, given))
    raise ValueError(f"{what} must be a dict from names among {list(names)} to signals.")


def read_signals(
    given: SignalsLike | None,
    usual: Sequence[str],
    names: Sequence[str],
    times: FloatArray,
    what: str,
) -> dict[str, Signal]:
    """Return signals by name. Without names, there is one for each of `usual`."""
    if given is None:
        return {}
    named = _by_name(given, usual, names, what)
    refuse_unknown(named, names, f"name in {what}")
    signals = {}
    for name, value in named.items():
        if callable(value):
            signals[name] = _from_function(value, times, f"{what}[{name!r}]")
        else:
            signals[name] = _from_samples(value, times, f"{what}[{name!r}]")
    return signals


def evaluate(signals: Mapping[str, Signal], t: Time) -> FloatArray:
    """Return a row for each signal, at one time or at several."""
    return np.array([signal(t) for signal in signals.values()]).reshape(len(signals), *np.shape(t))


def merge_times(start: float, end: float, *groups: FloatArray) -> FloatArray:
    """Return start, the instants strictly between, and end, without near duplicates."""
    gap = SAME_TIME * max(abs(start), abs(end))
    inner = np.unique(np.concatenate([np.zeros(0), *groups]))
    inner = inner[(inner > start + gap) & (inner < end - gap)]
    distinct = inner[np.diff(inner, prepend=-np.inf) > gap]
    return np.concatenate([[start], distinct, [end]])


#: One standard deviation for all measurements, or one for each output or state by name.
NoiseLike = float | Mapping[str, float]

_BLOCK_VALUES = BATCH


def read_noise(noise: NoiseLike | None, plant: Plant) -> FloatArray | None:
    """Return a standard deviation for each of the plant's outputs, then for each state."""
    if noise is None:
        return None
    names = plant.outputs + plant.states
    if isinstance(noise, Mapping):
        refuse_unknown(noise, names, "output or state")
        levels = real_array([noise.get(name, 0.0) for name in names], "noise")
    elif np.ndim(noise):
        raise ValueError("noise must be one standard deviation, or a dict of them by signal name.")
    else:
        levels = np.full(len(names), real_array(noise, "noise"))
    if (levels < 0).any():
        raise ValueError("noise is a standard deviation, and cannot be negative.")
    return levels if levels.any() else None


def draw_noise(
    levels: FloatArray | None, seed: int, sensors: Sequence[int], runs: IntArray, instants: int
) -> Iterator[FloatArray]:
    """Yield `(sensors, runs)` for each instant. A run's number and the seed decide its noise.

    Every signal in `levels` gets a draw, so that a start sees the same noise under every law.
    """
    if levels is None:
        silence = np.zeros((len(sensors), len(runs)))
        yield from (silence for _ in range(instants))
        return
    generators = [np.random.default_rng([seed, run]) for run in runs]
    block = max(1, _BLOCK_VALUES // (len(levels) * len(runs)))
    for first in range(0, instants, block):
        shape = min(block, instants - first), len(levels)
        draws = [generator.standard_normal(shape) * levels for generator in generators]
        yield from np.stack([draw[:, sensors] for draw in draws], axis=2)
