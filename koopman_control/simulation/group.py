"""A group of runs in progress: sample the law at its instants, and move the plant between them."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, Time
from ..controllers import fallbacks
from ..controllers.extrapolation import Extrapolating
from .integrators.ensemble import Ensemble
from .integrators.runaway import RUNNING_AWAY, RunawayWatch
from .integrators.single import SingleRun
from .integrators.tolerances import RunFailure, Span, Tolerances
from .loop import LoopEquations
from .signals import SAME_TIME

# Moves these runs over a span, and stores their states at a slice of the grid.
Advance = Callable[[IntArray, Span, slice], None]

# The tolerance that gives costs to 1e-6. A kink in the law misleads the solver's error
# estimate, so it needs the tighter one.
_SMOOTH_RTOL = 1e-7
_KINKED_RTOL = 5e-10


class RunGroup:
    """Runs of one loop. Arrays have the signals first, then the runs, then the grid's times."""

    def __init__(
        self,
        loop: LoopEquations,
        starts: FloatArray,
        numbers: IntArray,
        tolerances: Tolerances,
        bounds: FloatArray,
    ) -> None:
        count = len(numbers)
        self._loop = loop.fresh()
        self._grid = loop.scenario.grid
        self._tolerances = tolerances
        self._bounds = bounds
        end = float(self._grid[-1])
        self._watches = [RunawayWatch(end, loop.scenario.divergence) for _ in range(count)]
        self._noise = loop.noise(numbers)
        self._time_gap = 2 * SAME_TIME * float(np.abs(self._grid).max())
        self._held = np.zeros((loop.held_size, count))
        # With one instant, what is held never changes and is stored once.
        stored = len(self._grid) if len(loop.instants) > 1 else 1
        self._holds = np.zeros((loop.held_size, count, stored))
        self.state = loop.initial_state(starts)
        self.memory = loop.initial_memory(count)
        self.path = np.full((loop.size - 1, count, len(self._grid)), np.nan)
        #: Why and when each run stopped early.
        self.reasons = [""] * count
        self.stopped = np.full(count, np.inf)
        #: The runs that this group gave up, and that must be repeated one by one.
        self.handed_over = np.zeros(count, dtype=bool)

    def _alive(self) -> IntArray:
        alive: BoolArray = np.isinf(self.stopped) & ~self.handed_over
        return alive.nonzero()[0]

    def _stop(self, run: int, reason: str, t: float) -> None:
        if self.reasons[run]:
            return
        kind, colon, detail = reason.partition(": ")
        self.reasons[run] = f"{kind} at t = {t:.4g}{colon}{detail}"
        self.stopped[run] = t

    def _call_law(
        self,
        function: Callable[[Time, FloatArray, FloatArray], FloatArray],
        rows: int,
        runs: IntArray,
        t: FloatArray,
        state: FloatArray,
        extra: FloatArray,
    ) -> FloatArray:
        """Call a function of the loop on columns. If the law fails, stop only the runs at fault."""
        if len(t) == 1:
            try:
                return function(t[0], state[:, 0], extra[:, 0])[:, None]
            except RunFailure as failure:
                self._stop(runs[0], str(failure), t[0])
                return np.full((rows, 1), np.nan)
        parts = len(t)
        if self._loop.policy.batch_size > 1:
            try:
                return function(t, state, extra)
            except RunFailure:
                parts = 2
        results = [
            self._call_law(function, rows, runs[part], t[part], state[:, part], extra[:, part])
            for part in np.array_split(np.arange(len(t)), parts)
        ]
        return np.hstack(results)

    def _sample(self, runs: IntArray, instant: int) -> None:
        """Run the law at an instant. Instants come in order, as the noise does."""
        loop = self._loop
        own = len(self.memory)
        t = np.full(len(runs), loop.instants[instant])
        noise = next(self._noise).take(runs, axis=1)
        signals = np.concatenate([self.state[: loop.n], self.memory]).take(runs, axis=1)
        both = self._call_law(loop.sample, own + loop.held_size, runs, t, signals, noise)
        self._held[:, runs] = both[own:]
        if own:
            is_finite = np.isfinite(both[:own]).all(axis=0)
            self.memory[:, runs[is_finite]] = both[:own, is_finite]
            for run in runs[~is_finite].tolist():
                self._stop(run, "diverged: the law's state is not finite", t[0])

    def run_discrete(self) -> None:
        """Run a discrete plant. The cost sums the stages of all samples but the last."""
        loop = self._loop
        every = round(loop.period / loop.plant.period)
        for i, t in enumerate(self._grid):
            runs = self._alive()
            if not len(runs):
                return
            self.path[:, :, i] = self.state[:-1]
            if i % every == 0:
                self._sample(runs, i // every)
            self._holds[:, :, i : i + 1] = self._held[:, :, None]
            if i + 1 == len(self._grid):
                return
            after = loop.rate(np.full(len(self.stopped), t), self.state, self._held)
            self.state[: loop.n] = after[: loop.n]
            self.state[-1] += after[-1]
            inside = (np.abs(self.state[:-1]) <= self._bounds).all(axis=0)
            for run in np.flatnonzero(~inside).tolist():
                self._stop(run, "diverged", self._grid[i + 1])

    def _run_continuous(self, advance: Advance) -> None:
        """Run a continuous plant from edge to edge, sampling where an instant falls."""
        loop = self._loop
        gap = self._time_gap
        edges = np.append(loop.edges, np.inf)
        # The grid's times from `at[i]` up to `after[i]` count as falling on edge i.
        at = self._grid.searchsorted(edges - gap)
        after = self._grid.searchsorted(edges + gap)
        instant = 0
        for i, (start, end) in enumerate(pairwise(edges.tolist())):
            runs = self._alive()
            if not len(runs):
                return
            if instant < len(loop.instants) and loop.instants[instant] <= start + gap:
                self._sample(runs, instant)
                instant += 1
                runs = self._alive()  # the law may have failed
            self._holds[:, :, at[i] : at[i + 1]] = self._held[:, :, None]
            self.path[:, :, at[i] : after[i]] = self.state[:-1, :, None]
            if len(runs) and end < np.inf:
                with fallbacks.collected():  # the solver also tries states that no run visits
                    advance(runs, (start, end), slice(after[i], at[i + 1]))

    def _inside(self, span: Span) -> Span:
        """Return the times at which signals are read at the ends, clear of any jump there."""
        start, end = span
        margin = min(2 * self._time_gap, (end - start) / 4)
        return start + margin, end - margin

    def run_together(self) -> None:
        """Run all starts at once. Those that turn out stiff are handed over."""
        loop = self._loop
        smooth = loop.period or (loop.policy.smooth and loop.scenario.limits is None)
        rtol = _SMOOTH_RTOL if smooth else _KINKED_RTOL
        solver = Ensemble(self.state, self._tolerances, self._bounds, rtol, self._watches)

        def advance(runs: IntArray, span: Span, samples: slice) -> None:
            low, high = self._inside(span)

            def rate(t: FloatArray, state: FloatArray, active: IntArray) -> FloatArray:
                inside = np.minimum(np.maximum(t, low), high)
                return loop.rate(inside, state, self._held.take(active, axis=1))

            solver.advance(rate, span, runs, self._grid[samples], self.path[:, :, samples])
            self.handed_over |= solver.given_up
            diverged = runs[~np.isnan(solver.diverged_at[runs])]
            for run in diverged.tolist():
                reason = RUNNING_AWAY if solver.ran_away[run] else "diverged"
                self._stop(run, reason, solver.diverged_at[run])

        try:
            self._run_continuous(advance)
        except RunFailure:  # only running them one by one can tell whose law failed
            self.handed_over[self._alive()] = True

    def run_alone(self) -> None:
        """Run the group's one start."""
        loop = self._loop
        costly = loop.has_costly_rate
        solver = SingleRun(
            self._tolerances.of(0),
            self._bounds[:, 0],
            loop.scenario.horizon,
            len(loop.edges),
            costly=costly,
            smooth=loop.policy.smooth,
            watch=self._watches[0],
        )
        law = Extrapolating(loop.policy)
        if costly:
            loop = loop.under(law)

        def advance(runs: IntArray, span: Span, samples: slice) -> None:
            low, high = self._inside(span)
            held = self._held[:, 0]

            def rate(t: float, state: FloatArray, guessing: bool = False) -> FloatArray:
                law.guessing = guessing
                inside = t if low < t < high else min(max(t, low), high)
                return loop.rate(inside, state, held)

            nearby_rate = partial(rate, guessing=True) if costly else None
            path = solver.advance(rate, span, self.state[:, 0], self._grid[samples], nearby_rate)
            self.path[:, 0, samples] = path[:-1, :-1]
            self.state[:, 0] = path[:, -1]
            if solver.stop:
                self._stop(0, solver.stop.reason, solver.stop.time)

        self._run_continuous(advance)

    def finish(self) -> FloatArray:
        """Return the inputs along the paths. Both are NaN from where a run stopped."""
        loop = self._loop
        valid = (self._grid < self.stopped[:, None]) & ~self.handed_over[:, None]
        runs, samples = np.nonzero(valid)
        holds = np.broadcast_to(self._holds, (loop.held_size, *valid.shape))
        if valid.all():  # a reshape is far faster than picking every sample
            signals = self.path.reshape(len(self.path), len(runs))
            held = holds.reshape(len(holds), len(runs))
        else:
            signals = self.path[:, runs, samples]
            held = holds[:, runs, samples]
            self.path[:, ~valid] = np.nan
        inputs = np.full((loop.plant.m, valid.size), np.nan)
        if loop.period:
            inputs[:, valid.ravel()] = held
        elif len(runs):
            inputs[:, valid.ravel()] = self._call_law(
                loop.input, loop.plant.m, runs, self._grid[samples], signals, held
            )
        return inputs.reshape(loop.plant.m, *valid.shape)
