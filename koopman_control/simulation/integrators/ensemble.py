"""Many runs at once by DOP853, each with its own step size.

A step is accepted if its error is within the tolerance. Either way, the next one has the size
h SAFETY error^(-1/8). A run's steps do not depend on the other runs, so one that diverges, or
turns out stiff, leaves the others alone.

A run that grows and also spins ever faster would spend nearly all of a study's time on its way to
its bound. So once it is far out, it is solved roughly. Unless the states that were far out then
grow on to their bounds, it must be repeated.

SciPy has no such solver. In one `solve_ivp` on the stacked states the runs would share a step, so
each would pay for the kinks of all, and one that diverges would end all.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import BoolArray, FloatArray, IntArray
from ...linalg.tolerances import TINY
from .accuracy import Span, Tolerances
from .dormand_prince import STRETCH, Rate, Step, record, size_factors, take_step

# The first step moves the fastest state by this share of its size. Later steps correct the guess.
_FIRST_MOVE = 0.1

# Errors add up over a long run. After this many steps the tolerance falls as 1 / steps^2, whose
# sum is bounded. Most runs that settle need no more, and so pay nothing.
_STEPS_AT_FULL_TOLERANCE = 40
# Below this, rounding would spoil the error estimate.
_LEAST_RTOL = 1e-12

# Giving a run up costs only time, since `single` repeats it. These limits trade that repeat
# against keeping the whole group waiting.
# A run is stiff once stability has limited more steps than a passing transient explains,
_STIFF_EVIDENCE = 10
# and it is given up if it needs more than this many further steps.
_STIFF_STEPS_LEFT = 300
# A step below this share of the time is only some hundreds of roundings of that time.
_LEAST_STEP_SHARE = 1e-13
# A run crawls, as when a law chatters, if so many steps cover less than this share of the span.
_PROGRESS_WINDOW = 100
_LEAST_PROGRESS = 1e-3
# This bounds the work on one span, whatever the other limits miss.
_MAX_STEPS = 20_000

# The tolerance of a run that is far out. It still resolves every turn of a spin.
_ROUGH_RTOL = 1e-4
# Before this many steps a run is cheap, and not worth the risk of having to repeat it.
_STEPS_BEFORE_ROUGH = 200
# Rough steps are long, so many look stiff. In a run that is stiff, more than this share do.
_STIFF_BY_CHANCE = 0.5
# States that run away together reach their bounds within this factor of each other.
_NEAR_BOUND = 0.1


@dataclass
class _Active:
    """The runs that are still on their way through a span, along the last axis of each field."""

    runs: IntArray
    t: FloatArray
    state: FloatArray
    slope: FloatArray
    step_size: FloatArray
    #: How many accepted steps were limited by stability.
    stiff_steps: IntArray
    #: The time at the last check of progress.
    checkpoint: FloatArray

    def only(self, chosen: BoolArray) -> "_Active":
        fields = {name: np.compress(chosen, values, axis=-1) for name, values in vars(self).items()}
        return _Active(**fields)

    def move(self, step: Step, accepted: BoolArray) -> None:
        self.t = np.where(accepted, step.end, self.t)
        self.state = np.where(accepted, step.new, self.state)
        self.slope = np.where(accepted, step.end_slope, self.slope)

    def too_slow(self, span: Span, steps: int, is_rough: BoolArray) -> BoolArray:
        """Return the runs to give up after this many steps: stiff, stalled or crawling."""
        start, end = span
        far_to_go = end - self.t > _STIFF_STEPS_LEFT * self.step_size
        by_chance = np.where(is_rough, _STIFF_BY_CHANCE * steps, 0)
        slow = (self.stiff_steps > _STIFF_EVIDENCE + by_chance) & far_to_go
        if steps % _PROGRESS_WINDOW == 0:
            is_crawling = self.t - self.checkpoint < _LEAST_PROGRESS * (end - start)
            slow |= is_crawling & ~is_rough  # a spin is slower still in another solver
            self.checkpoint = self.t
        resolved = self.step_size > _LEAST_STEP_SHARE * max(abs(start), abs(end))
        slow |= ~resolved  # which includes a size of NaN
        return slow


class Ensemble:
    """Advances the columns of `state` in place, span after span. Its last row is the cost.

    `bounds` has the size at which each of the other rows counts as diverged, for each run.
    `far`, if given, has the sizes beyond which a long run is solved roughly.
    """

    def __init__(
        self,
        state: FloatArray,
        tolerances: Tolerances,
        bounds: FloatArray,
        rtol: float,
        far: FloatArray | None = None,
    ) -> None:
        count = state.shape[1]
        self._state = state
        self._tolerances = tolerances
        self._bounds = bounds
        self._rtol = rtol
        self._far = bounds if far is None else far
        self._first_far = np.zeros(bounds.shape, dtype=bool)
        # The size with which each run starts its next span; NaN before the first.
        self._step_sizes = np.full(count, np.nan)
        # The steps that each run has tried, apart from those that the end of a span cut short.
        self._full_steps = np.zeros(count, dtype=np.intp)
        #: The time at which each run passed its bound, or NaN.
        self.diverged_at: FloatArray = np.full(count, np.nan)
        #: The runs whose results are good only for telling whether they diverge.
        self.is_rough: BoolArray = np.zeros(count, dtype=bool)
        #: The runs that need another solver, being stiff or worse.
        self.given_up: BoolArray = np.zeros(count, dtype=bool)

    def advance(
        self, rate: Rate, span: Span, runs: IntArray, times: FloatArray, path: FloatArray
    ) -> None:
        """Integrate these runs over the span, and fill `path[:, run]` at `times`."""
        active = self._begin(rate, span, runs)
        for steps in range(1, _MAX_STEPS):
            arrived = self._step(rate, active, span[1], times, path)
            slow = active.too_slow(span, steps, self._rough(active))
            bounds = self._bounds.take(active.runs, axis=1)
            diverged = (np.abs(active.state[:-1]) > bounds).any(axis=0)
            if diverged.any():
                is_doubtful = diverged & self._is_doubtful(active, bounds)
                diverged &= ~is_doubtful
                slow |= is_doubtful
                arrived &= ~is_doubtful
            done = arrived | diverged | slow
            if not done.any():
                continue
            self.diverged_at[active.runs[diverged]] = active.t[diverged]
            self.given_up[active.runs[slow & ~arrived & ~diverged]] = True
            if done.all():
                self._store(active)
                return
            self._store(active.only(done))
            active = active.only(~done)
        self.given_up[active.runs] = True

    def _rough(self, active: _Active) -> BoolArray:
        """Note the long runs that are far out, and return which of the active ones ever were."""
        is_long = self._full_steps[active.runs] > _STEPS_BEFORE_ROUGH
        if is_long.any():
            is_far = np.abs(active.state[:-1]) > self._far.take(active.runs, axis=1)
            turns_rough = is_long & is_far.any(axis=0) & ~self.is_rough[active.runs]
            self._first_far[:, active.runs[turns_rough]] = is_far[:, turns_rough]
            self.is_rough[active.runs[turns_rough]] = True
        return self.is_rough[active.runs]

    def _is_doubtful(self, active: _Active, bounds: FloatArray) -> BoolArray:
        """Return the rough runs in which the states that were far out have not gone on growing.

        If another state passes its bound, the rough steps themselves may have pushed it out.
        """
        is_near_bound = np.abs(active.state[:-1]) > _NEAR_BOUND * bounds
        went_on = (is_near_bound & self._first_far[:, active.runs]).any(axis=0)
        doubtful: BoolArray = self.is_rough[active.runs] & ~went_on
        return doubtful

    def _begin(self, rate: Rate, span: Span, runs: IntArray) -> _Active:
        start, end = span
        t = np.full(len(runs), start)
        # Unlike indexing, `take` keeps each row contiguous, which makes the arithmetic faster.
        state = self._state.take(runs, axis=1)
        slope = rate(t, state, runs)
        step_size = self._step_sizes[runs]
        unknown = np.isnan(step_size)
        if unknown.any():
            speed = np.abs(slope[:-1] / self._tolerances.sizes[:-1, runs]).max(axis=0)
            guess = np.minimum(_FIRST_MOVE / np.maximum(speed, TINY), end - start)
            step_size[unknown] = guess[unknown]
        stiff_steps = np.zeros(len(runs), dtype=np.intp)
        checkpoint = np.full(len(runs), -np.inf)
        return _Active(runs, t, state, slope, step_size, stiff_steps, checkpoint)

    def _step(
        self, rate: Rate, active: _Active, end: float, times: FloatArray, path: FloatArray
    ) -> BoolArray:
        """Try one step of each run, and choose the next size. Return the runs that reach `end`."""
        last = active.t + STRETCH * active.step_size >= end
        step_end = np.where(last, end, active.t + active.step_size)
        step = take_step(rate, active.runs, active.t, step_end, active.state, active.slope)
        allowed = self._allowed_error(step)
        error = step.error(allowed)
        accepted = error <= 1
        arrived = last & accepted
        if len(times):
            record(step.only(accepted), rate, times, path)
        active.move(step, accepted)
        if not arrived.all():
            self._full_steps[active.runs[~last]] += 1
            active.stiff_steps[accepted & step.limited_by_stability(allowed)] += 1
        proposed = step.size * size_factors(error)
        # A step that the end cut short is no reason to start the next span with a short one.
        active.step_size = np.where(arrived, np.maximum(active.step_size, proposed), proposed)
        return arrived

    def _allowed_error(self, step: Step) -> FloatArray:
        step_number = 1 + self._full_steps[step.runs]
        tightening = np.minimum(1, (_STEPS_AT_FULL_TOLERANCE / step_number) ** 2)
        rtol = np.maximum(self._rtol * tightening, _LEAST_RTOL)
        rtol[self.is_rough[step.runs]] = _ROUGH_RTOL
        atol = self._tolerances.of(step.runs).absolute(rtol)
        allowed: FloatArray = atol + rtol * np.maximum(np.abs(step.old), np.abs(step.new))
        return allowed

    def _store(self, finished: _Active) -> None:
        self._state[:, finished.runs] = finished.state
        self._step_sizes[finished.runs] = finished.step_size
