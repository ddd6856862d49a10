"""The sample time, and the intervals over which a plan holds its input.

A long horizon makes MPC reliable, and few intervals make it quick. So the first interval is the
sample time, and each further one is longer by a fixed ratio. Limits can make a move take far
longer than the loop's time constants, so the default horizon comes with stretched copies.
"""

import math
import numbers
from collections.abc import Callable

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from ...arrays import ComplexArray, FloatArray
from ...controllers.mpc.problem import Grid
from ...errors import DesignError
from ...linalg.spectra import spectrum
from ...systems.arguments import positive, real_array
from ...systems.plant import Plant

#: The most intervals in a horizon. The time and the memory of a step grow with their number.
MAX_INTERVALS = 1000

# With 20 intervals the cost on the reference plants was up to 2% higher, and 40 gained nothing.
_INTERVALS = 30
# After this many of the slowest time constants, 0.2% of the cost is left to the terminal term.
_TIME_CONSTANTS = 3.0
# No interval is longer than the last by more than this. A stiffer loop gets more intervals.
_LARGEST_RATIO = 1.3
# The angle by which a lightly damped mode may turn in one interval. A held input loses its grip
# on a faster one.
_LARGEST_TURN = 1.5
# A mode counts as lightly damped if it decays by less than this share of its frequency.
_LIGHT_DAMPING = 0.2
# The loop's fastest mode turns by this much in a sample. Holding the input then costs about 0.2%.
_TURN_PER_SAMPLE = 0.15
# Feedback has left a pole alone if it moved by less than this share.
_UNMOVED = 0.05
# A ringing mode whose damping alone is changed counts with this share of its frequency. It then
# turns by half a radian in a sample, and the held input loses 2% of its effect.
_DAMPED_SHARE = 0.3
# Feedback no longer matters at a frequency where the loop gain is below this.
_FADED = 0.3
# The horizon doubles up to this often, for a move of some 3,000 time constants.
_STRETCHES = 10
# In a stretched horizon, no interval is longer than the last by more than this.
_STEEPEST_RATIO = 1.6
# A stretch that gains less than this factor is not worth its change of grid.
_LEAST_STRETCH = 1.4
# A stretched interval is rounded by at most 9%.
_LENGTHS_PER_OCTAVE = 4
# Near the target, a discrete plant is planned sample by sample, for at most this many.
_MOST_SAMPLES = 200
# Times that agree to this share are the same one, computed two ways.
_SAME_TIME = 1e-9


def _rounded_down(value: float) -> float:
    """Return the value with one significant digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return float(f"{math.floor(value / unit + _SAME_TIME) * unit:.0e}")


def _crossover(A: FloatArray, B: FloatArray, K: FloatArray, slow: float) -> float:
    """Return where the loop gain's asymptote K B / s is 1, or less if the gain fades before."""
    frequency = float(np.abs(np.linalg.eigvals(K @ B)).max())
    while frequency > 1 / slow:
        loop_gain = K @ np.linalg.solve(1j * frequency * np.eye(len(A)) - A, B)
        if np.abs(np.linalg.eigvals(loop_gain)).max() > _FADED:
            break
        frequency /= 2
    return frequency


def _bandwidth(A: FloatArray, B: FloatArray, K: FloatArray, slow: float) -> float:
    """Return the fastest rate that feedback acts on. A fast mode that it leaves does not count."""
    open_poles = spectrum(A)
    poles = spectrum(A - B @ K)
    moves = np.abs(poles[:, None] - open_poles).min(axis=1)
    moved = np.abs(poles[moves > _UNMOVED * np.abs(poles)])
    damped = _DAMPED_SHARE * np.abs(poles[moves > _UNMOVED * np.abs(poles.real)])
    return float(max(1 / slow, _crossover(A, B, K, slow), *moved, *damped))


def read_sample_time(
    given: float | None, plant: Plant, loop: tuple[FloatArray, FloatArray, FloatArray], slow: float
) -> float:
    """Return the user's sample time, or choose one for the loop (A, B, K)."""
    if given is None:
        if plant.discrete:
            return plant.period
        return _rounded_down(_TURN_PER_SAMPLE / _bandwidth(*loop, slow))
    sample_time = positive(given, "sample_time")
    if plant.discrete and not math.isclose(sample_time, plant.period, rel_tol=_SAME_TIME):
        raise DesignError(
            f"sample_time is {sample_time}, but the plant is discrete with dt = {plant.dt}. "
            "Leave sample_time out."
        )
    return plant.period if plant.discrete else sample_time


def _growing(duration: float, longest: float, count: int, steepest: float) -> FloatArray:
    """Return intervals that grow up to `longest`, and cover the duration if they can.

    All times are in samples.
    """

    def lengths(ratio: float) -> FloatArray:
        return np.minimum(np.geomspace(1, ratio ** (count - 1), count), max(longest, 1))

    if lengths(1.0).sum() >= duration:
        return lengths(1.0)
    if lengths(steepest).sum() <= duration:
        return lengths(steepest)
    return lengths(scipy.optimize.brentq(lambda q: lengths(q).sum() - duration, 1, steepest))


def default_duration(slow: float, can_stop: Callable[[float], bool]) -> float:
    """Return the horizon near the target, for the loop's slowest time constant.

    A steady motion must see a wall while it `can_stop`, and no plan tells it of one in time.
    """
    durations = (_TIME_CONSTANTS * slow * 2.0**doublings for doublings in range(_STRETCHES))
    return next(filter(can_stop, durations), _TIME_CONSTANTS * slow)


def _near_target(duration: float, poles: ComplexArray) -> FloatArray:
    """Return a continuous plant's intervals for small moves. All times are in samples."""
    ringing = poles[-poles.real < _LIGHT_DAMPING * np.abs(poles.imag)]
    fastest = np.abs(ringing).max(initial=0)
    longest = _LARGEST_TURN / fastest if fastest else math.inf
    needed = math.log1p(duration * (_LARGEST_RATIO - 1)) / math.log(_LARGEST_RATIO)
    return _growing(duration, longest, max(_INTERVALS, math.ceil(needed)), _LARGEST_RATIO)


def _stretched(first: FloatArray, doublings: int, discrete: bool) -> FloatArray:
    """Return as many intervals as the first, that reach further. All times are in samples."""
    lengths = _growing(2**doublings * first.sum(), math.inf, len(first), _STEEPEST_RATIO)
    # The stretches share a few lengths, as a linear model needs matrices for each.
    steps = np.round(_LENGTHS_PER_OCTAVE * np.log2(lengths))
    shared: FloatArray = 2 ** (steps / _LENGTHS_PER_OCTAVE)
    return shared.round() if discrete else shared


def default_grid(sample_time: float, A: FloatArray, duration: float, discrete: bool) -> Grid:
    """Return a horizon of about this duration for the open loop A, with its stretches."""
    samples = duration / sample_time
    if discrete:
        first = np.ones(min(max(math.ceil(samples - _SAME_TIME), _INTERVALS), _MOST_SAMPLES))
    else:
        first = _near_target(samples, spectrum(A) * sample_time)
    rows = [first]
    for doublings in range(1, _STRETCHES + 1):
        lengths = _stretched(first, doublings, discrete)
        if lengths.sum() >= _LEAST_STRETCH * rows[-1].sum():
            rows.append(lengths)
    return Grid(sample_time * np.array(rows))


def read_grid(horizon: int | ArrayLike, sample_time: float, discrete: bool) -> Grid:
    """Return the user's horizon, which is never stretched."""
    is_count = isinstance(horizon, numbers.Integral) and not isinstance(horizon, bool)
    samples = real_array(horizon, "horizon", DesignError)
    count = int(samples) if is_count else samples.size
    if count > MAX_INTERVALS:
        raise DesignError(
            f"the horizon has {count:,} intervals, past the limit of {MAX_INTERVALS:,}. Leave it "
            "out for one that is long with few."
        )
    if is_count and count > 0:
        return Grid(np.full((1, count), sample_time))
    if discrete or samples.ndim != 1 or not count or samples[0] != 1 or (samples < 1).any():
        lists = "" if discrete else ", or a list of each interval's samples that starts with 1"
        raise DesignError(
            f"horizon is {horizon!r}. Give a positive whole number of samples{lists}."
        )
    return Grid(sample_time * samples[None])
