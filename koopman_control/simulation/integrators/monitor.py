"""Watch the evaluations that a solver asks for, to stop or pause its run from outside.

LSODA's compiled loop has no events, and an exception would lose the samples that it has made. So
the monitor notes why and when the run ends, and returns a rate of zero from then on. The solver
then reaches the end of its span in a few steps.
"""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import FloatArray
from .runaway import RUNNING_AWAY, WORK_PER_NOTE, RunawayWatch
from .tolerances import RunFailure

#: The rate of one run, from its time and state.
Rate = Callable[[float, FloatArray], FloatArray]

# A run has stalled if this many evaluations, more than any one kink or jump takes,
_PROGRESS_WINDOW = 3000
# cover less than this share of the horizon. At that pace it would need 3e10 of them.
_LEAST_PROGRESS = 1e-7
# A costly law is judged sooner: by this many evaluations for each state and the cost,
_COSTLY_WINDOW = 40
# and this share of the horizon. The pace would mean a day's wait.
_COSTLY_PROGRESS = 1e-6
# A fast transient is no stall. Its steps keep up with this share of the time since it began.
_TRANSIENT_PROGRESS = 1e-3
# This bounds the work on one run. It trades the wait for a hopeless run against long, fast ones.
_MAX_EVALUATIONS = 1_000_000
# The solver starts afresh in each span, with small steps, so each adds to the allowance.
_EVALUATIONS_PER_SPAN = 500

_CRAWLING = "stalled: the solver's steps are too small, as when a law chatters"


class Stop(NamedTuple):
    """Why and when a run ended early."""

    reason: str
    time: float


class RunPoint(NamedTuple):
    """A point of the run from which another solver can go on."""

    t: float
    state: FloatArray


class _EarlyStall:
    """Finds the stall of a costly law in some hundreds of evaluations.

    So few can all fall inside a step that was tried and rejected. Progress is therefore read from
    the earliest time in each window, which the solver has truly reached.
    """

    def __init__(self, states: int, horizon: float) -> None:
        self._window = _COSTLY_WINDOW * (states + 1)
        self._least_progress = _COSTLY_PROGRESS * horizon
        self._began = 0.0
        self._reached = -math.inf
        self._times: list[float] = []

    def restart(self, began: float) -> None:
        self._began = began
        self._reached = -math.inf
        self._times.clear()

    def has_stalled(self, t: float) -> bool:
        """Note an evaluation at this time."""
        self._times.append(t)
        if len(self._times) < self._window:
            return False
        earlier = self._reached
        self._reached = min(self._times)
        self._times.clear()
        transient = _TRANSIENT_PROGRESS * (self._reached - self._began)
        return self._reached - earlier < min(self._least_progress, transient)


class RunMonitor:
    """Stands between the solvers and the equations of one run.

    `bounds` has the size at which each state but the last, the cost, counts as diverged.
    """

    def __init__(
        self,
        bounds: FloatArray,
        horizon: float,
        spans: int,
        *,
        costly: bool = False,
        watch: RunawayWatch | None = None,
    ) -> None:
        self._bounds: list[float] = bounds.tolist()
        self._early_stall = _EarlyStall(len(bounds), horizon) if costly else None
        self._watch = watch
        self._span_start = 0.0
        self._least_progress = _LEAST_PROGRESS * horizon
        self._checkpoint = -math.inf
        self._turn_ends_at = math.inf
        self._trial: RunPoint | None = None
        self.max_evaluations = _MAX_EVALUATIONS + _EVALUATIONS_PER_SPAN * spans
        self.evaluations = 0
        self.stop: Stop | None = None
        self.pause: RunPoint | None = None

    def begin_span(self, start: float) -> None:
        """Note a time at which a signal may jump, and a fast transient begin."""
        self._span_start = start
        if self._early_stall:
            self._early_stall.restart(start)

    def begin_turn(self, evaluations: float = math.inf) -> None:
        """Let a solver go on, and pause it at its first good step after this many evaluations."""
        self.pause = None
        self._trial = None
        self._turn_ends_at = self.evaluations + evaluations

    def forget_progress(self) -> None:
        """Let a solver go back to an earlier time, without that counting as a stall."""
        self._checkpoint = -math.inf
        self.begin_span(self._span_start)

    def evaluate(self, rate: Rate, t: float, state: FloatArray) -> FloatArray:
        """Return the rate, or zeros once the run has stopped or paused."""
        if self.stop or self.pause:
            return np.zeros(len(state))
        self.evaluations += 1
        if self.evaluations >= self._turn_ends_at:
            self._seek_pause(t, state)
        if self.evaluations % _PROGRESS_WINDOW == 0:
            self._check_progress(t)
        if self._early_stall and self._early_stall.has_stalled(t):
            return self._halt(_CRAWLING, t, state)
        try:
            slope = rate(t, state)
        except RunFailure as failure:
            return self._halt(str(failure), t, state)
        # On a few numbers, Python's own functions are several times faster than NumPy's.
        magnitudes = map(abs, state.tolist())
        if any(map(operator.gt, magnitudes, self._bounds)):
            return self._halt("diverged", t, state)
        if not math.isfinite(sum(slope.tolist())):
            return self._halt("diverged: the law or the plant is not finite", t, state)
        is_due = self.evaluations % WORK_PER_NOTE == 0
        if is_due and self._watch and self._watch.runs_away(t, state[-1], WORK_PER_NOTE):
            return self._halt(RUNNING_AWAY, t, state)
        return slope

    def _seek_pause(self, t: float, state: FloatArray) -> None:
        """Pause at a step that LSODA accepts. One that it rejects, as at a kink, can be far off.

        A step is evaluated only at its end, first at the predicted state. So a later time shows
        that the step passed its error test, which bounds the error of that prediction.
        """
        if self._trial is None or t < self._trial.t:
            self._trial = RunPoint(t, state.copy())
        elif t > self._trial.t:
            self.pause = self._trial

    def _halt(self, reason: str, t: float, state: FloatArray) -> FloatArray:
        self.stop = Stop(reason, t)
        return np.zeros(len(state))

    def _check_progress(self, t: float) -> None:
        crawling = t - self._checkpoint < self._least_progress
        if crawling or self.evaluations > self.max_evaluations:
            self.stop = Stop(_CRAWLING, t)
        self._checkpoint = t
