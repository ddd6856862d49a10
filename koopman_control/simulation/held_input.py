"""Move one run of a continuous plant from sample to sample, while its input is held.

A sample is short, so a solver that starts afresh in each spends its time on starting. Here one
call of a CasADi function takes a whole step of DOP853 for the plant and the cost, and estimates
its error. Most samples need one such step. A stretch that it cannot finish, because the plant is
stiff or the run diverges, is left to the general solver.

Importing this module imports CasADi, so other modules import it on use.
"""

import math
from bisect import bisect_right
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import FloatArray, IntArray
from ..linalg.tolerances import TINY
from ..numeric.graphs import FastCall, Graph, function, plant_function
from .integrators import dormand_prince as dop853
from .integrators.accuracy import Span, Tolerances
from .scenario import Scenario

# The error of each step. A kink in the plant misleads the estimate, and a run may take a million
# steps, so this leaves much room below the 1e-6 that `compare` states.
_RTOL = 1e-10
# This many steps take about as long as the general solver needs for a stiff stretch.
_MOST_TRIES = 300
# The steps that are interpolated together. More would save no time, and take memory.
_INTERPOLATED_TOGETHER = 1000

_NODES = dop853.NODES[: dop853.END_STAGE]
# The cost feeds nothing back, so only the stages that the step weighs need its target.
_WEIGHED = np.flatnonzero(dop853.STAGE_WEIGHTS[dop853.END_STAGE])


def _combine(weights: FloatArray, stages: Graph) -> Graph:
    # CasADi converts a list several times faster than an array.
    combined: Graph = ca.mtimes(stages, Graph(ca.DM(weights.tolist())))
    return combined


def _rate_function(scenario: Scenario, origin: FloatArray) -> ca.Function:
    """Return the rate of (x - origin, cost), from that state, u, the disturbance and the target."""
    plant = scenario.plant
    n = plant.n
    state = Graph.sym("state", n + 1)
    u = Graph.sym("u", plant.m)
    signals = Graph.sym("signals", 2 * (n + plant.m))
    on_states, on_inputs, target = ca.vertsplit(signals, [0, n, n + plant.m, signals.numel()])
    x = state[:n] + origin
    update = plant_function(plant.saturated, plant.saturated.rhs, plant.p)
    deviation = ca.vertcat(x, u) - target
    cost_rate = ca.bilin(ca.sparsify(ca.DM(scenario.joint_weight)), deviation, deviation)
    rate = ca.vertcat(update(x, u + on_inputs) + on_states, cost_rate)
    return function([state, u, signals], [rate])


def step_function(scenario: Scenario, origin: FloatArray) -> ca.Function:
    """Return (state, u, h, signals, atol, bounds) -> (new state, error over what is allowed).

    `signals` has a column for each stage. The error is infinite if the new state is out of bounds.
    """
    rate = _rate_function(scenario, origin)
    state = Graph.sym("state", rate.numel_in(0))
    u = Graph.sym("u", rate.numel_in(1))
    h = Graph.sym("h")
    signals = Graph.sym("signals", rate.numel_in(2), len(_NODES))
    atol = Graph.sym("atol", state.numel())
    bounds = Graph.sym("bounds", state.numel())

    stages = rate(state, u, signals[:, 0])
    for i in range(1, len(_NODES)):
        predicted = state + h * _combine(dop853.STAGE_WEIGHTS[i], stages)
        stages = ca.horzcat(stages, rate(predicted, u, signals[:, i]))
    new = state + h * _combine(dop853.STAGE_WEIGHTS[dop853.END_STAGE], stages)

    allowed = atol + _RTOL * ca.fmax(ca.fabs(state), ca.fabs(new))
    fifth = ca.sumsqr(_combine(dop853.FIFTH_ORDER_ERROR[: len(_NODES)], stages) / allowed)
    third = ca.sumsqr(_combine(dop853.THIRD_ORDER_ERROR[: len(_NODES)], stages) / allowed)
    error = h * fifth / ca.sqrt(fifth + dop853.THIRD_ORDER_SHARE * third + TINY)
    # A comparison with NaN is false, so these also find what is not finite.
    checks = ca.vertcat(ca.fabs(new) < bounds, ca.fabs(u) < math.inf, error < math.inf)
    checked_error = ca.if_else(ca.mmin(checks), error, math.inf)
    # A search for common subexpressions would take longer than it saves.
    return ca.Function("step", [state, u, h, signals, atol, bounds], [new, checked_error])


class _Taken(NamedTuple):
    """A step that passed a time of the grid."""

    start: float
    end: float
    state: FloatArray
    u: FloatArray


class HeldInputRun:
    """Advances one run, stretch after stretch, and fills its `path` on the scenario's grid."""

    def __init__(
        self,
        step: ca.Function,
        scenario: Scenario,
        origin: FloatArray,
        tolerances: Tolerances,
        bounds: FloatArray,
        path: FloatArray,
    ) -> None:
        self._step = FastCall(step)
        self._scenario = scenario
        self._origin = origin
        self._atol = tolerances.absolute(_RTOL)
        self._bounds = np.append(bounds, np.inf)
        self._path = path
        self._grid: list[float] = scenario.grid.tolist()
        self._size = math.inf
        self._steady_signals = np.zeros(0)
        self._steady_for = -1
        self._taken: list[_Taken] = []
        # After each failure in a row, twice as many stretches pass before the next try.
        self._pause = 0
        self._next_pause = 1

    def _signals(self, span: Span) -> FloatArray:
        """Return the disturbance and the target at each stage of a step, stage after stage."""
        scenario = self._scenario
        start, end = span
        low, high = scenario.inside(span)
        times = np.minimum(np.maximum(start + _NODES * (end - start), low), high)
        disturbance = np.concatenate(scenario.disturbance(times))
        target = np.zeros(disturbance.shape)
        target[:, _WEIGHED] = np.concatenate(scenario.target(times[_WEIGHED]))
        return np.concatenate([disturbance, target]).ravel("F")

    def advance(
        self, span: Span, state: FloatArray, u: FloatArray, plateau: int, has_times: bool
    ) -> FloatArray | None:
        """Return the state at the end of a stretch, or None if another solver must find it.

        `plateau` is as in `Stretch`, and `has_times` tells whether the grid has times inside.
        """
        if self._pause:
            self._pause -= 1
            return None
        if plateau not in (-1, self._steady_for):
            self._steady_signals = self._signals(span)
            self._steady_for = plateau
        t, end = span
        taken = []
        for _ in range(1, _MOST_TRIES):
            is_last = t + dop853.STRETCH * self._size >= end
            step_end = end if is_last else t + self._size
            h = step_end - t
            signals = self._signals((t, step_end)) if plateau < 0 else self._steady_signals
            new, estimate = self._step(state, u, np.array(h), signals, self._atol, self._bounds)
            error = estimate.item()
            proposed = h * dop853.size_factor(error)
            if error > 1:
                self._size = proposed
                continue
            if has_times and bisect_right(self._grid, step_end) > bisect_right(self._grid, t):
                taken.append(_Taken(t, step_end, state, u))
            if is_last:
                # A step that the end cut short is no reason to start the next stretch with one.
                self._size = max(self._size, proposed)
                self._next_pause = 1
                if taken:
                    self._keep(taken)
                return new
            t = step_end
            state = new
            self._size = proposed
        self._size = math.inf
        self._pause = self._next_pause
        self._next_pause *= 2
        return None

    def _keep(self, taken: list[_Taken]) -> None:
        self._taken += taken
        if len(self._taken) >= _INTERPOLATED_TOGETHER:
            self.fill_path()

    def fill_path(self) -> None:
        """Interpolate within the steps that were kept, by taking them again as columns."""
        if not self._taken:
            return
        scenario = self._scenario
        starts, ends, states, inputs = (np.array(field).T for field in zip(*self._taken))
        self._taken.clear()
        low, high = scenario.inside((starts, ends))

        def rate(t: FloatArray, state: FloatArray, runs: IntArray) -> FloatArray:
            x = state[:-1] + self._origin[:, None]
            slope = np.zeros(state.shape)  # the path has no cost
            slope[:-1] = scenario.plant_rate(np.clip(t, low, high), x, inputs)
            return slope

        runs = np.zeros(len(starts), dtype=int)
        steps = dop853.take_step(rate, runs, starts, ends, states, rate(starts, states, runs))
        dop853.record(steps, rate, scenario.grid, self._path[:, None])
