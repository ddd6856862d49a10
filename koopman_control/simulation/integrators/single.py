"""One run with LSODA, which handles stiff loops and is the faster way for a few starts.

LSODA can crawl long after a fast, lightly damped mode has died out. So it runs in turns of a
fixed number of evaluations. After each, the implicit Radau method gets a turn, and keeps it for
as long as it covers more time per evaluation. Most runs end within LSODA's first turn.
Radau also finishes a run that LSODA breaks off, as in SciPy 1.17 when a law itself calls LSODA.

These are the times of `compare` by SciPy's solvers alone (SciPy 1.17), as multiples of ours:

- LSODA through `odeint`: 12 where a slow state drives a mode of 1,000 rad/s with 5% damping for
  100 s. That is why the turns exist. Their price is 0.3 to 0.5 where LSODA would have ended
  soon after its first turn.
- Through `solve_ivp`, on a plain loop, a stiff plant and a law with a pole at 1e8: LSODA 1.1 to
  2.8, BDF 4 to 13, and Radau 10 or more.

Sources, as given by SciPy's `scipy.integrate.LSODA` and `Radau`: L. Petzold, "Automatic selection
of methods for solving stiff and nonstiff systems of ordinary differential equations", 1983; and
E. Hairer and G. Wanner, "Solving Ordinary Differential Equations II: Stiff and
Differential-Algebraic Problems", Sec. IV.8.
"""

from functools import partial

import numpy as np
from scipy.integrate import Radau

from ...arrays import FloatArray
from ...numeric.lsoda import Status, lsoda_with_status
from .monitor import Rate, RunMonitor, RunPoint, Stop
from .runaway import RunawayWatch
from .shortcut import CorrectorShortcut
from .tolerances import Span, Tolerances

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
        watch: RunawayWatch | None = None,
    ) -> None:
        self._monitor = RunMonitor(bounds, horizon, spans, costly=costly, watch=watch)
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

    def advance(
        self,
        rate: Rate,
        span: Span,
        state: FloatArray,
        times: FloatArray,
        nearby_rate: Rate | None = None,
    ) -> FloatArray:
        """Return the state at each of `times` and at the end of the span, as columns.

        `nearby_rate` is a quick stand-in for a costly rate, as `CorrectorShortcut` takes it.
        """
        start, end = span
        self._monitor.begin_span(start)
        watched = partial(self._monitor.evaluate, rate)
        times = np.concatenate([times, [end]])
        path = np.full((len(state), len(times)), np.nan)
        point = RunPoint(start, state)
        while point.t < end and not self.stop:
            spared = partial(self._monitor.evaluate, self._spared(rate, nearby_rate))
            paused = self._lsoda_turn(spared, point, times, path)
            if paused is None:
                break
            pace = (paused.t - point.t) / _LSODA_TURN
            self._adapt_tolerance(pace)
            point = self._radau_turn(watched, paused, times, path, pace)
        return path

    def _spared(self, rate: Rate, nearby_rate: Rate | None) -> Rate:
        if nearby_rate is None:
            return rate
        rtol = self._lsoda_rtol
        return CorrectorShortcut(rate, nearby_rate, rtol, self._atols[rtol])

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
