"""Simulate several starts under one law. A run that fails never spoils another.

A run goes from edge to edge: the law is sampled where an instant falls, and the plant moves in
between. Many runs go together, as columns. A few go one by one, as do those that turn out stiff.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, ObjectArray, Time
from ..controllers import fallbacks
from .integrators.accuracy import RunFailure, Tolerances
from .integrators.ensemble import Ensemble
from .integrators.single import SingleRun, Stop
from .loop import LoopEquations, Stretch
from .scales import Scales

# The tolerance that gives costs to 1e-6. A kink in the law misleads the solver's error
# estimate, so it needs the tighter one.
_SMOOTH_RTOL = 1e-7
_KINKED_RTOL = 5e-10
# A run that has grown this much is likely to diverge, and is followed roughly to see if it does.
_FAR = 1e3


_LAW_NOT_FINITE = "diverged: the law's state is not finite"


def _sampled(
    loop: LoopEquations,
    t: float,
    state: FloatArray,
    memory: FloatArray,
    r: FloatArray,
    noise: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return the input of one run from an instant on, and its law's next state."""
    x = state[:-1] + loop.origin  # a copy, which a user's law may change
    u, memory = loop.step_law(t, x, memory, r, noise)
    if not all(map(math.isfinite, memory.tolist())):
        raise RunFailure(_LAW_NOT_FINITE)
    return u, memory


class _OnePlant:
    """Moves one run over each stretch by the quickest means, and fills its `path` inside them."""

    def __init__(
        self,
        loop: LoopEquations,
        tolerances: Tolerances,
        bounds: FloatArray,
        path: FloatArray,
    ) -> None:
        scenario = loop.scenario
        self._loop = loop
        self._path = path
        self._bounds: list[float] = bounds.tolist()
        self._solver = SingleRun(
            tolerances,
            bounds,
            scenario.horizon,
            len(loop.edges),
            costly=loop.has_costly_rate,
            smooth=loop.policy.smooth,
        )
        self._held_run = None
        if loop.held_step is not None:
            from .held_input import HeldInputRun  # it imports CasADi

            self._held_run = HeldInputRun(
                loop.held_step, scenario, loop.origin, tolerances, bounds, path
            )
        self.stop: Stop | None = None

    def advance(self, stretch: Stretch, state: FloatArray, held: FloatArray) -> FloatArray:
        """Return the state at the end of the stretch."""
        if self._loop.plant.discrete:
            return self._step_map(stretch, state, held)
        if self._held_run is not None:
            span = stretch.start, stretch.end
            has_times = stretch.inner < stretch.stop
            new = self._held_run.advance(span, state, held, stretch.plateau, has_times)
            if new is not None:
                return new
        return self._integrate(stretch, state, held)

    def finish(self) -> None:
        if self._held_run is not None:
            self._held_run.fill_path()

    def _step_map(self, stretch: Stretch, state: FloatArray, held: FloatArray) -> FloatArray:
        after = self._loop.rate(stretch.start, state, held)
        after[-1] += state[-1]
        if not all(map(operator.le, map(abs, after.tolist()), self._bounds)):
            self.stop = Stop("diverged", stretch.end)
        return after

    def _integrate(self, stretch: Stretch, state: FloatArray, held: FloatArray) -> FloatArray:
        loop = self._loop
        span = stretch.start, stretch.end
        low, high = map(float, loop.scenario.inside(span))

        def rate(t: float, state: FloatArray) -> FloatArray:
            inside = t if low < t < high else min(max(t, low), high)
            return loop.rate(inside, state, held)

        samples = slice(stretch.inner, stretch.stop)
        with fallbacks.collected():  # the solver also tries states that no run visits
            states = self._solver.advance(rate, span, state, loop.scenario.grid[samples])
        self._path[:, samples] = states[:-1, :-1]
        self.stop = self._solver.stop
        return states[:, -1]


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
        self._noise = loop.noise(numbers)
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

    def _sample(self, runs: IntArray, instant: float) -> None:
        """Run the law at an instant. Instants come in order, as the noise does."""
        loop = self._loop
        own = len(self.memory)
        t = np.full(len(runs), instant)
        noise = next(self._noise).take(runs, axis=1)
        signals = np.concatenate([self.state[: loop.n], self.memory]).take(runs, axis=1)
        both = self._call_law(loop.sample, own + loop.held_size, runs, t, signals, noise)
        self._held[:, runs] = both[own:]
        if own:
            is_finite = np.isfinite(both[:own]).all(axis=0)
            self.memory[:, runs[is_finite]] = both[:own, is_finite]
            for run in runs[~is_finite].tolist():
                self._stop(run, _LAW_NOT_FINITE, t[0])

    def _step_map(self, runs: IntArray, stretch: Stretch) -> None:
        """Step a discrete plant. The cost sums the stages of all samples but the last."""
        after = self._loop.rate(np.full(len(self.stopped), stretch.start), self.state, self._held)
        after[-1] += self.state[-1]
        self.state[:] = after
        inside = (np.abs(after[:-1]) <= self._bounds).all(axis=0)
        for run in np.flatnonzero(~inside).tolist():
            self._stop(run, "diverged", stretch.end)

    def _integrate(self, solver: Ensemble, runs: IntArray, stretch: Stretch) -> None:
        span = stretch.start, stretch.end
        low, high = self._loop.scenario.inside(span)

        def rate(t: FloatArray, state: FloatArray, active: IntArray) -> FloatArray:
            inside = np.minimum(np.maximum(t, low), high)
            return self._loop.rate(inside, state, self._held.take(active, axis=1))

        samples = slice(stretch.inner, stretch.stop)
        try:
            with fallbacks.collected():  # the solver also tries states that no run visits
                solver.advance(rate, span, runs, self._grid[samples], self.path[:, :, samples])
        except RunFailure:  # only running them one by one can tell whose law failed
            self.handed_over[runs] = True
            return
        self.handed_over |= solver.given_up
        for run in runs[~np.isnan(solver.diverged_at[runs])].tolist():
            self._stop(run, "diverged", solver.diverged_at[run])

    def run_together(self) -> None:
        """Run all starts at once. Those that turn out stiff are handed over."""
        loop = self._loop
        smooth = loop.period or (loop.policy.smooth and loop.scenario.limits is None)
        rtol = _SMOOTH_RTOL if smooth else _KINKED_RTOL
        far = _FAR * self._bounds / loop.scenario.divergence
        solver = Ensemble(self.state, self._tolerances, self._bounds, rtol, far)
        advance = self._step_map if loop.plant.discrete else partial(self._integrate, solver)
        instants = iter(loop.instants)
        for stretch in loop.stretches():
            runs = self._alive()
            if not len(runs):
                break
            if stretch.is_instant:
                self._sample(runs, next(instants))
                runs = self._alive()  # the law may have failed
            self._holds[:, :, stretch.first : stretch.stop] = self._held[:, :, None]
            self.path[:, :, stretch.first : stretch.inner] = self.state[:-1, :, None]
            if len(runs) and stretch.end < math.inf:
                advance(runs, stretch)
        self.handed_over |= solver.is_rough & np.isinf(self.stopped)

    def run_alone(self) -> None:
        """Run the group's one start, on vectors, which is several times quicker than on columns."""
        loop = self._loop
        path = self.path[:, 0]
        holds = self._holds[:, 0]
        plant = _OnePlant(loop, self._tolerances.of(0), self._bounds[:, 0], path)
        instants = zip(loop.instants.data, loop.references(loop.instants).T.copy(), self._noise)
        state = self.state[:, 0]
        memory = self.memory[:, 0]
        held = self._held[:, 0]
        for stretch in loop.stretches():
            if stretch.is_instant:
                t, r, noise = next(instants)
                held = noise[:, 0]
                if loop.period:
                    try:
                        held, memory = _sampled(loop, t, state, memory, r, held)
                    except RunFailure as failure:
                        self._stop(0, str(failure), t)
                        break
            if stretch.first < stretch.stop:
                holds[:, stretch.first : stretch.stop] = held[:, None]
                path[:, stretch.first : stretch.inner] = state[:-1, None]
            if stretch.end < math.inf:
                state = plant.advance(stretch, state, held)
            if plant.stop:
                self._stop(0, *plant.stop)
                break
        plant.finish()
        self.state[:, 0] = state
        self.memory[:, 0] = memory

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


# Up to this many starts run faster one by one than together.
_FEW = 4
# So do this many, where one call steps the plant over a sample.
_FEW_SAMPLED = 12


class Runs(NamedTuple):
    """Finished runs. States and inputs are `(signals, runs, grid)`, and NaN after a failure."""

    states: FloatArray
    inputs: FloatArray
    cost: FloatArray
    reasons: ObjectArray
    #: The size of each state and of the cost, as far as the solver's accuracy goes.
    sizes: FloatArray
    #: The runs that were solved for far larger sizes than they showed.
    coarse: BoolArray
    #: The samples at which the law fell back to a simpler one.
    fallbacks: IntArray

    def only(self, runs: IntArray) -> "Runs":
        return Runs(
            self.states[:, runs],
            self.inputs[:, runs],
            self.cost[runs],
            self.reasons[runs],
            self.sizes[:, runs],
            self.coarse[runs],
            self.fallbacks[runs],
        )

    def put(self, runs: IntArray, other: "Runs") -> None:
        """Replace some runs by others."""
        self.states[:, runs] = other.states
        self.inputs[:, runs] = other.inputs
        self.cost[runs] = other.cost
        self.reasons[runs] = other.reasons
        self.sizes[:, runs] = other.sizes
        self.coarse[runs] = other.coarse
        self.fallbacks[runs] = other.fallbacks


def _run(loop: LoopEquations, group: RunGroup, count: int) -> None:
    """Choose how to run a group. What it hands over is repeated alone."""
    few = _FEW if loop.held_step is None else _FEW_SAMPLED
    if count == 1:
        group.run_alone()
    elif count <= few or count > loop.policy.batch_size or not loop.shares_work:
        group.handed_over[:] = True
    else:
        group.run_together()


class Simulator:
    """Simulates one loop. Starts are columns, and their `numbers` in the study seed the noise."""

    def __init__(self, loop: LoopEquations) -> None:
        self.loop = loop
        self.scales = Scales(loop)

    def _solve(self, starts: FloatArray, numbers: IntArray, tolerances: Tolerances) -> Runs:
        loop = self.loop
        group = RunGroup(loop, starts, numbers, tolerances, self.scales.divergence_bounds(starts))
        _run(loop, group, len(numbers))
        inputs = group.finish()
        cost = np.where(np.isinf(group.stopped), group.state[-1], np.inf)
        peaks = np.abs(group.path).max(axis=2)
        sizes, coarse = self.scales.measured(tolerances, peaks, np.abs(inputs).max(axis=2), cost)
        states = group.path[: loop.n]
        if loop.origin.any():
            states += loop.origin[:, None, None]
        states[:, :, 0] = starts
        reasons = np.array(group.reasons, dtype=object)
        fallbacks = loop.policy.fallbacks(group.memory)
        runs = Runs(states, inputs, cost, reasons, sizes, coarse, fallbacks)
        for one in np.flatnonzero(group.handed_over)[:, None]:
            runs.put(one, self._solve(starts[:, one], numbers[one], tolerances.of(one)))
        return runs

    def __call__(self, starts: FloatArray, numbers: IntArray) -> Runs:
        guess = self.scales.guess(starts)
        with np.errstate(all="ignore"):
            runs = self._solve(starts, numbers, guess)
            coarse = np.flatnonzero(runs.coarse)
            if self.loop.plant.discrete or not len(coarse):
                return runs
            finer = Tolerances(runs.sizes, guess.floors).of(coarse)
            again = self._solve(starts[:, coarse], numbers[coarse], finer)
        # Where rounding noise makes the finer solve stall, the first one stands.
        solved = np.flatnonzero([not reason.startswith("stalled") for reason in again.reasons])
        runs.put(coarse[solved], again.only(solved))
        return runs
