"""The sample time, and the intervals over which a plan holds its input.

A long horizon makes MPC reliable, and few intervals make it quick. So the first interval is the
sample time, and each further one is longer by a fixed ratio.
"""

import math
import numbers

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from ...arrays import FloatArray
from ...controllers.mpc.problem import Grid
from ...errors import DesignError
from ...linalg.spectra import spectrum
from ...systems.arguments import positive, real_array
from ...systems.plant import Plant
from ...systems.saturation import InputLimits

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
# Feedback no longer matters at a frequency where the loop gain is below this.
_FADED = 0.3
# The default horizon of a discrete plant, whose intervals are all one sample.
_FEWEST_SAMPLES = 10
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
    moved = np.abs(poles[:, None] - open_poles).min(axis=1) > _UNMOVED * np.abs(poles)
    return float(max(1 / slow, _crossover(A, B, K, slow), np.abs(poles[moved]).max(initial=0)))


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


def _growing(sample_time: float, duration: float, longest: float) -> FloatArray:
    """Return intervals that grow up to `longest`, and cover the duration if they can."""
    longest = max(longest, sample_time)
    needed = math.log1p(duration / sample_time * (_LARGEST_RATIO - 1)) / math.log(_LARGEST_RATIO)
    count = max(_INTERVALS, math.ceil(needed))

    def lengths(ratio: float) -> FloatArray:
        return np.minimum(sample_time * ratio ** np.arange(count), longest)

    if lengths(1.0).sum() >= duration:
        return lengths(1.0)
    if lengths(_LARGEST_RATIO).sum() <= duration:
        return lengths(_LARGEST_RATIO)
    return lengths(scipy.optimize.brentq(lambda q: lengths(q).sum() - duration, 1, _LARGEST_RATIO))


def default_duration(slow: float, limits: InputLimits | None, rates: InputLimits | None) -> float:
    """Return the horizon for the slowest time constant. A slow actuator adds its time of travel."""
    travel = np.zeros(0)
    if limits is not None and rates is not None:
        with np.errstate(invalid="ignore"):
            travel = (limits.upper - limits.lower) / np.minimum(-rates.lower, rates.upper)
    return _TIME_CONSTANTS * slow + float(travel[np.isfinite(travel)].max(initial=0))


def _default_lengths(
    sample_time: float, A: FloatArray, duration: float, discrete: bool
) -> FloatArray:
    if discrete:
        samples = math.ceil(duration / sample_time - _SAME_TIME)
        return np.full(min(max(samples, _FEWEST_SAMPLES), _MOST_SAMPLES), sample_time)
    poles = spectrum(A)
    ringing = poles[-poles.real < _LIGHT_DAMPING * np.abs(poles.imag)]
    fastest = np.abs(ringing).max(initial=0)
    return _growing(sample_time, duration, _LARGEST_TURN / fastest if fastest else math.inf)


def read_grid(
    horizon: int | ArrayLike | None,
    sample_time: float,
    A: FloatArray,
    duration: float,
    discrete: bool,
) -> Grid:
    """Return the user's horizon, or one of about this duration for the open loop A."""
    if horizon is None:
        return Grid(_default_lengths(sample_time, A, duration, discrete))
    is_count = isinstance(horizon, numbers.Integral) and not isinstance(horizon, bool)
    samples = real_array(horizon, "horizon", DesignError)
    count = int(samples) if is_count else samples.size
    if count > MAX_INTERVALS:
        raise DesignError(
            f"the horizon has {count:,} intervals, past the limit of {MAX_INTERVALS:,}. Leave it "
            "out for one that is long with few."
        )
    if is_count and count > 0:
        return Grid(np.full(count, sample_time))
    if discrete or samples.ndim != 1 or not count or samples[0] != 1 or (samples < 1).any():
        lists = "" if discrete else ", or a list of each interval's samples that starts with 1"
        raise DesignError(
            f"horizon is {horizon!r}. Give a positive whole number of samples{lists}."
        )
    return Grid(sample_time * samples)
