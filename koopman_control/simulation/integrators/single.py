"""One run with LSODA, which handles stiff loops and is the faster way for a few starts.

LSODA can crawl long after a fast, lightly damped mode has died out. So it runs in turns of a
fixed number of evaluations. After each, the implicit Radau method gets a turn, and keeps it for
as long as it covers more time per evaluation. Most runs end within LSODA's first turn.
Radau also finishes a run that LSODA breaks off, as in SciPy 1.17 when a law itself calls LSODA.

LSODA's compiled loop has no events, and an exception would lose the samples that it has made. So
a monitor stands between the solvers and the equations. It notes why and when the run ends or
pauses, and returns a rate of zero from then on. The solver then ends its span in a few steps.

Sources, as given by SciPy's `scipy.integrate.LSODA` and `Radau`: L. Petzold, "Automatic selection
of methods for solving stiff and nonstiff systems of ordinary differential equations", 1983; and
E. Hairer and G. Wanner, "Solving Ordinary Differential Equations II: Stiff and
Differential-Algebraic Problems", Sec. IV.8.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import Radau

from ...arrays import FloatArray
from ...numeric.lsoda import Status, lsoda_with_status
from .accuracy import RunFailure, Span, Tolerances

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
    ) -> None:
        self._bounds: list[float] = bounds.tolist()
        self._early_stall = _EarlyStall(len(bounds), horizon) if costly else None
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


# The error of each step. It leaves room for their sum below the 1e-6 that `compare` states.
_RTOL = 1e-9
# A costly law with kinks gets less room, for about two thirds of the evaluations.
_COSTLY_RTOL = 1e-7
# Errors add up further in a run that outlasts a turn, so LSODA's tolerance then falls this much.
_LONG_RUN_TIGHTENING = 100
# That should cost little. If it slows LSODA by this factor, it is fighting rounding noise.
_NOISE_SLOWDOWN = 5
# The evaluations in a turn of LSODA. A loop that settles takes some hundreds, or a few thousand.
_LSODA_TURN = 9000
# Radau starts with small steps, so its pace is judged without this many evaluations. They are
# the waste in each turn that it loses.
_RADAU_HEAD_START = 1500

_CANNOT_SOLVE = "stalled: the solver cannot meet its tolerance"


class SingleRun:
    """Integrates one run, span after span. The last entry of its state is the cost.

    `bounds` has the size at which each of the others counts as diverged. The `horizon` and the
    number of `spans` in it decide when the run counts as stalled. A `costly` rate is spared.
    """

    def __init__(
        self,
        tolerances: Tolerances,
        bounds: FloatArray,
        horizon: float,
        spans: int,
        *,
        costly: bool = False,
        smooth: bool = False,
    ) -> None:
        self._monitor = RunMonitor(bounds, horizon, spans, costly=costly)
        self._rtol = _COSTLY_RTOL if costly and not smooth else _RTOL
        self._long_run_rtol = self._rtol / _LONG_RUN_TIGHTENING
        both = (self._rtol, self._long_run_rtol)
        self._atols = {rtol: tolerances.absolute(rtol) for rtol in both}
        self._lsoda_rtol = self._rtol
        self._first_pace: float | None = None

    @property
    def stop(self) -> Stop | None:
        """Why and when the run ended early, if it did. States from then on mean nothing."""
        return self._monitor.stop

    def advance(self, rate: Rate, span: Span, state: FloatArray, times: FloatArray) -> FloatArray:
        """Return the state at each of `times` and at the end of the span, as columns."""
        start, end = span
        self._monitor.begin_span(start)
        watched = partial(self._monitor.evaluate, rate)
        times = np.concatenate([times, [end]])
        path = np.full((len(state), len(times)), np.nan)
        point = RunPoint(start, state)
        while point.t < end and not self.stop:
            paused = self._lsoda_turn(watched, point, times, path)
            if paused is None:
                break
            pace = (paused.t - point.t) / _LSODA_TURN
            self._adapt_tolerance(pace)
            point = self._radau_turn(watched, paused, times, path, pace)
        return path

    def _lsoda_turn(
        self, rate: Rate, start: RunPoint, times: FloatArray, path: FloatArray
    ) -> RunPoint | None:
        """Fill the path from `start` on. Return the point to go on from, if the turn ran out."""
        monitor = self._monitor
        monitor.begin_turn(_LSODA_TURN)
        evaluations = monitor.evaluations
        first = times.searchsorted(start.t, "right")
        states, status = lsoda_with_status(
            rate,
            start.state,
            np.concatenate([[start.t], times[first:]]),
            rtol=self._lsoda_rtol,
            atol=self._atols[self._lsoda_rtol],
            max_steps=monitor.max_evaluations,
        )
        path[:, first:] = states[:, 1:]
        if monitor.stop:
            return None
        if monitor.pause:
            return monitor.pause
        # Input that is truly illegal is refused before any evaluation.
        if status is Status.REFUSED and monitor.evaluations > evaluations:
            self._finish_by_radau(rate, start, times, path)
        elif status is not Status.SOLVED:
            monitor.stop = Stop(_CANNOT_SOLVE, start.t)
        return None

    def _finish_by_radau(
        self, rate: Rate, start: RunPoint, times: FloatArray, path: FloatArray
    ) -> None:
        """Repeat a turn that LSODA broke off, and fill the rest of the path."""
        self._monitor.forget_progress()
        reached = self._radau_turn(rate, start, times, path, pace=0.0)
        if reached.t < times[-1] and not self.stop:
            self._monitor.stop = Stop(_CANNOT_SOLVE, reached.t)

    def _adapt_tolerance(self, pace: float) -> None:
        """Tighten LSODA's tolerance after its first turn, and undo that if it proves too slow."""
        if self._first_pace is None:
            self._first_pace = pace
            self._lsoda_rtol = self._long_run_rtol
        elif pace < self._first_pace / _NOISE_SLOWDOWN:
            self._lsoda_rtol = self._rtol

    def _radau_turn(
        self, rate: Rate, start: RunPoint, times: FloatArray, path: FloatArray, pace: float
    ) -> RunPoint:
        """Fill the path while Radau keeps up this time per evaluation. Return where it got to."""
        monitor = self._monitor
        monitor.begin_turn()
        judged_from = monitor.evaluations + _RADAU_HEAD_START
        rtol = self._rtol
        solver = Radau(rate, start.t, start.state, times[-1], rtol=rtol, atol=self._atols[rtol])
        point = start
        while solver.status == "running" and not monitor.stop:
            if point.t - start.t < pace * (monitor.evaluations - judged_from):
                break
            solver.step()
            if solver.status == "failed":
                break
            passed = (times > point.t) & (times <= solver.t)
            path[:, passed] = solver.dense_output()(times[passed])
            point = RunPoint(solver.t, solver.y)
        return point
