"""A simulation of the forced plant, a round of many periods at a time.

A discrete plant is stepped. A continuous one goes to LSODA (`scipy.integrate.odeint`), which
switches to an implicit method where the plant is stiff. Its states are first scaled by how far
each is about to move, so that one tolerance serves any units and any origin.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import BoolArray, FloatArray, IntArray
from ...linalg.scaling import fastest_rate
from ...numeric.lsoda import lsoda
from . import fourier
from .balance import LimitError
from .forced import FIRST_SAMPLES, NEGLIGIBLE, OPERATION_ERROR, ForcedPlant, Orbit

# --------------------------------------------------------------------------------------------------
# Whether a run has come near an orbit, stays away from it, or repeats with a longer period.
#
# Each state is measured against its own swing, the way that it came, and the run's own error. So
# no verdict depends on units.

#: A state is near an orbit within this share of its swing there. A smaller share waits longer,
#: and a larger one may mistake a neighbouring orbit for it.
NEAR_SWING = 0.02
#: A change below this share of a state's motion is none. It is the simulation's tolerance.
UNRESOLVED = 1e-8
#: A tolerance stays this far above the errors that it cannot remove.
_NOISE_MARGIN = 10

#: In this many time constants a gap that is closing shrinks about 90 times from the first quarter
#: to the last, far more than `_LEAST_SHRINKAGE`.
AMPLE_TIME = 6
_LEAST_SHRINKAGE = 4
# A run repeats if it returns to this share of its swing: above the error that a simulation
# gathers, and too close for an irregular run to come by chance.
_REPEATS = 1e-5


@dataclass(frozen=True)
class Stretch:
    """Part of a run: columns of states in order of time, and the input's phase at each."""

    states: FloatArray
    phases: FloatArray

    @property
    def swing(self) -> FloatArray:
        """Each state's range, peak to peak."""
        swing: FloatArray = np.ptp(self.states, axis=1)
        return swing

    def gaps(self, orbit: Orbit) -> FloatArray:
        """Return how far each state is from the orbit at the same phase."""
        return np.abs(self.states - orbit.states.at(self.phases))


class Approach:
    """Judges one run, by what it has seen of it.

    Attributes
    ----------
    error : array
        The error of the latest simulation, in each state.
    """

    def __init__(self, start: FloatArray) -> None:
        self._start = start
        self._travel: FloatArray = np.zeros(len(start))  # each state's farthest from the start
        self.error: FloatArray = np.zeros(len(start))

    def visit(self, states: FloatArray) -> None:
        """Take note of columns of states that the run has passed."""
        distance = np.abs(states - self._start[:, None]).max(axis=1)
        self._travel = np.maximum(self._travel, distance)

    def resolution(self) -> FloatArray:
        """Return the least distance that means anything, for each state.

        It decides for a state that has hardly any swing, such as one that dies out.
        """
        return UNRESOLVED * self._travel + _NOISE_MARGIN * self.error

    def _near_states(self, stretch: Stretch, orbit: Orbit) -> BoolArray:
        allowed = NEAR_SWING * orbit.states.swing + self.resolution()
        largest_gaps: FloatArray = stretch.gaps(orbit).max(axis=1)
        return largest_gaps <= allowed

    def is_near(self, stretch: Stretch, orbit: Orbit) -> bool:
        """Tell whether every state is near the orbit all along the stretch."""
        return bool(self._near_states(stretch, orbit).all())

    def stays_away(self, stretch: Stretch, orbit: Orbit, duration: float) -> bool:
        """Tell whether some state had ample time to close in on the orbit, and did not."""
        if orbit.decay * duration <= AMPLE_TIME:
            return False
        quarters = np.array_split(stretch.gaps(orbit), 4, axis=1)
        early_gaps = quarters[0].max(axis=1)
        late_gaps = quarters[-1].max(axis=1)
        closing = _LEAST_SHRINKAGE * late_gaps < early_gaps
        return not (closing | self._near_states(stretch, orbit)).all()

    def is_subharmonic(self, strobed: FloatArray, swing: FloatArray) -> bool:
        """Tell whether states a period apart repeat after several periods, but not after one."""
        changes = np.abs(strobed[:, :-1] - strobed[:, -1:])
        resolution = self.resolution()[:, None]
        repeats = (changes <= _REPEATS * swing[:, None] + resolution).all(axis=0)
        differs = changes > NEAR_SWING * swing[:, None] + resolution
        return bool(repeats.any() and differs[:, -1].any())


# --------------------------------------------------------------------------------------------------
# A simulation of the forced plant, a round of many periods at a time.

#: A discrete plant is stepped one sample at a time, which takes seconds for a period this long.
MAX_SAMPLES_PER_PERIOD = 2_000_000

# States kept of the last period, and as many again of the whole round. They are about twice what
# the first Fourier grid needs.
_KEPT = 64
# A discrete plant's samples fall at uneven phases, so more of them are kept.
_KEPT_DISCRETE = 4 * _KEPT
# A discrete round is this many times shorter, since each of its periods can hold millions of
# samples. The first round still spans two.
_DISCRETE_SHORTENING = 4
# Times grow as this power of their index: nearly even, yet in step with no period.
_UNEVENNESS = 1.1
# The shortest round has eight periods, so it shows a repeat after up to seven.
_LONGEST_SUBHARMONIC = 7

# Evaluations of the plant allowed to one round: a base for a violent start, and more for each
# period. They trade seconds of waiting against giving up on a plant that rings fast.
_BASE_EFFORT = 400_000
_EFFORT_PER_PERIOD = 10_000
# Evaluations between checks for divergence, which cost as much as one.
_FINITE_CHECK = 64
# The simulation's tolerance, as a share of how far each state moves. It need only pick the orbit,
# whose last digits come from Newton's method.
_TOLERANCE = 1e-8

# The motion is needed only to its order of magnitude. So its time span shrinks in large strides,
# and a pass that no more than doubles it is the last.
_SPAN_SHRINKAGE = 16
_SETTLED_GROWTH = 2


class DivergenceError(Exception):
    """A run left the finite numbers, or the domain of the equations."""


@dataclass(frozen=True)
class Round:
    """What is kept of a round of simulation."""

    whole: Stretch
    last_period: Stretch
    strobed: FloatArray  # the last states that are whole periods apart, as columns
    error: FloatArray  # of the simulation, in each state
    duration: float


class Transient:
    """A run of the forced plant, which each round continues.

    Attributes
    ----------
    effort : int
        The evaluations of the plant so far.
    """

    def __init__(self, forced: ForcedPlant, start: FloatArray) -> None:
        self._forced = forced
        self._state = start
        self._swing: FloatArray = np.zeros(len(start))  # over the latest period
        self._time = 0.0
        self.effort = 0

    def advance(self, periods: int) -> Round:
        """Simulate the next round. Raises `DivergenceError`, or `LimitError` if it is too fast."""
        is_discrete = self._forced.plant.discrete
        run = self._step(periods) if is_discrete else self._integrate(periods)
        self._time += run.duration
        self._state = run.last_period.states[:, -1]
        self._swing = run.last_period.swing
        return run

    def _step(self, periods: int) -> Round:
        forced = self._forced
        plant = forced.plant
        first_phase = forced.omega * self._time
        phase_step = forced.omega * plant.period
        # The last window spans a period, and holds enough samples for a fit.
        window = max(_KEPT, int(2 * np.pi / phase_step) + 1)
        count = periods * window // _DISCRETE_SHORTENING
        whole = _uneven_times(count).astype(int)
        last = np.unique(np.linspace(count - window + 1, count, _KEPT_DISCRETE).astype(int))
        wanted = {*whole.tolist(), *last.tolist()}

        state = self._state
        kept = {0: state}
        for k in range(count):
            state = plant.update(state, forced.peak * np.cos(first_phase + phase_step * k))
            if k + 1 in wanted:
                _require_finite(state)
                kept[k + 1] = state
        self.effort += count

        def stretch(samples: IntArray) -> Stretch:
            states = np.transpose([kept[k] for k in samples])
            return Stretch(states, first_phase + phase_step * samples)

        last_period = stretch(last)
        error = _NOISE_MARGIN * forced.rounding(last_period.states, last_period.phases)
        error += _NOISE_MARGIN * OPERATION_ERROR * np.abs(state)
        # A period need not be a whole number of samples, so only the end is strobed.
        return Round(stretch(whole), last_period, state[:, None], error, count * plant.period)

    def _integrate(self, periods: int) -> Round:
        # Every round spans whole periods, so each starts at the phase 0.
        whole: FloatArray = 2 * np.pi * _uneven_times(periods - 1)
        last = 2 * np.pi * (periods - 1 + np.arange(1.0, _KEPT + 1) / _KEPT)
        strobes = 2 * np.pi * np.arange(periods - _LONGEST_SUBHARMONIC, periods + 1, dtype=float)
        phases: FloatArray = np.unique(np.concatenate([whole, last, strobes]))
        units = self._units()
        states = self._states_at(phases, units, _BASE_EFFORT + _EFFORT_PER_PERIOD * periods)

        def stretch(at: FloatArray) -> Stretch:
            return Stretch(states[:, np.searchsorted(phases, at)], at)

        return Round(
            whole=stretch(whole),
            last_period=stretch(last),
            strobed=stretch(strobes).states,
            error=_NOISE_MARGIN * _TOLERANCE * units,
            duration=2 * np.pi * periods / self._forced.omega,
        )

    def _states_at(self, phases: FloatArray, units: FloatArray, effort: int) -> FloatArray:
        """Integrate from the present state, with at most `effort` evaluations of the plant."""
        plant = self._forced.plant
        peak = self._forced.peak
        origin = self._state
        rate_scales = 1 / (self._forced.omega * units)
        allowed = self.effort + effort

        # LSODA sees 1 + (x - origin) / units against the phase. The 1 gives its differences
        # for the Jacobian a size.
        def rate(phase: float, scaled: FloatArray) -> FloatArray:
            self.effort += 1
            if self.effort > allowed:
                raise LimitError("moves too fast beside the input's period to be simulated")
            if self.effort % _FINITE_CHECK == 0:
                _require_finite(scaled)  # LSODA would carry on with NaN until its steps ran out
            state = origin + units * (scaled - 1)
            return rate_scales * plant.update(state, peak * np.cos(phase))

        scaled, succeeded = lsoda(
            rate, np.ones(plant.n), phases, rtol=_TOLERANCE, atol=_TOLERANCE, max_steps=allowed
        )
        if not succeeded:
            raise DivergenceError
        states = origin[:, None] + units[:, None] * (scaled - 1)
        _require_finite(states)
        return states

    def _units(self) -> FloatArray:
        """Return a size for each state's coming motion, large enough to stand above rounding."""
        forced = self._forced
        phases = fourier.phases(FIRST_SAMPLES)
        motion = np.maximum(self._swing, _short_motion(forced, self._state))
        here = np.repeat(self._state[:, None], len(phases), axis=1)
        slopes = np.nan_to_num(np.abs(forced.slopes(here, phases)), posinf=0.0).max(axis=0)
        # An error in a rate adds up for a radian of the input, or for the state's time constant.
        rate_noise = forced.rounding(here, phases) + OPERATION_ERROR * slopes @ motion
        noise = OPERATION_ERROR * np.abs(self._state) + rate_noise / (
            forced.omega + np.diag(slopes)
        )
        units: FloatArray = motion + _NOISE_MARGIN * noise / _TOLERANCE + NEGLIGIBLE
        return units


def _require_finite(states: FloatArray) -> None:
    if not np.isfinite(states).all():
        raise DivergenceError


def _uneven_times(length: float) -> FloatArray:
    """Return times from 0 to below `length`, spaced so that they alias with nothing."""
    return length * (np.arange(_KEPT) / _KEPT) ** _UNEVENNESS


def _short_motion(forced: ForcedPlant, state: FloatArray) -> FloatArray:
    """Return roughly how far each state moves before the fastest dynamics act.

    Picard's iteration, motion = span |f(state + motion)|, carries the input's push from state to
    state. The time span is shortened until the iteration contracts.
    """
    plant = forced.plant
    phases = fourier.phases(FIRST_SAMPLES)
    inputs = forced.input(phases)
    # Each state is probed at its own frequency, so that no two cancel.
    probes = np.cos(np.outer(np.sqrt(np.arange(plant.n) + 2), phases))
    span = 1 / forced.omega
    motion: FloatArray = np.zeros(plant.n)
    passes = 0
    # The push reaches the end of the longest chain of states in n passes.
    while passes <= plant.n:
        states = state[:, None] + motion[:, None] * probes
        speeds = np.abs(plant.update(states, inputs)).max(axis=1)
        fastest = fastest_rate(np.abs(forced.slopes(states, phases)).max(axis=0))
        in_domain = np.isfinite(speeds).all()
        if not in_domain and not motion.any():
            break  # the start itself is outside, and no shorter span can help
        if not in_domain or span * fastest > 1:
            span /= _SPAN_SHRINKAGE
            motion = np.zeros(plant.n)
            passes = 0
            continue
        if passes > 0 and (span * speeds <= _SETTLED_GROWTH * motion).all():
            break
        motion = np.maximum(motion, span * speeds)
        passes += 1
    return motion
