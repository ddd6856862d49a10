"""Whether a run has recovered, judged on the true plant's signals.

A run's *error* is its distance from the target: in the tracked outputs if there are any, and
otherwise in the states. A run has *recovered* if, over the last 5% of the horizon, its error stays
within 2% of its peak and no state sets a new record distance. What remains of the error must be
negligible, or else, in a loop that is stable at the target, still be falling or be no more than a
run that starts there is left with: its ripple, and without integrators the offset from a lasting
disturbance. A state that no equation depends on and Q does not weigh may drift.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray, ObjectArray
from ..controllers import fallbacks
from ..controllers.local_loop import linearize_loop
from ..systems.equilibria.drift import drift_mask, unweighed
from ..systems.equilibria.set_points import SetPoints
from .integrators.accuracy import RunFailure
from .loop import LoopEquations
from .runs import Runs, Simulator
from .scenario import Scenario

# An output is computed to this share of its value, and a reference's equilibrium found to it.
_OUTPUT_ROUNDING = 1e-10


@dataclass(frozen=True)
class TrackingError:
    """The signals that a loop is judged on: its tracked outputs, or else the plant's states."""

    scenario: Scenario
    names: tuple[str, ...]
    outputs: SetPoints | None  # None for the states
    #: The wanted value of each signal, `(signals, 1, times or 1)`.
    targets: FloatArray
    #: The matrix that makes one distance of the signals' gaps, whatever their units.
    weight: FloatArray

    def gaps(self, runs: Runs) -> FloatArray:
        """Return each signal less its target, `(signals, runs, times)`."""
        if self.outputs is None:
            return runs.states - self.targets
        _, on_inputs = self.scenario.disturbance(self.scenario.grid)
        return self.outputs.outputs(runs.states, runs.inputs + on_inputs[:, None]) - self.targets

    def distance(self, gaps: FloatArray) -> FloatArray:
        """Return the weighted length of the gaps, `(runs, times)`."""
        flat = gaps.reshape(len(gaps), -1)
        squares: FloatArray = np.einsum("ij,ij->j", flat, self.weight @ flat)
        return np.sqrt(np.abs(squares)).reshape(gaps.shape[1:])

    def worst_signal(self, gaps: FloatArray) -> int:
        """Return the signal that adds most to the distance, for one vector of gaps."""
        return int((np.sqrt(np.diag(self.weight)) * np.abs(gaps)).argmax())

    def rounding(self, of_states: FloatArray) -> float:
        """Return the distance that this much rounding in each state can cause."""
        gaps = of_states
        if self.outputs is not None:
            scenario = self.scenario
            _, _, C, _ = self.outputs.equations.linearize(*scenario.point, scenario.plant.p)
            slopes = np.where(np.isfinite(C), np.abs(C), 0)
            gaps = slopes @ of_states + _OUTPUT_ROUNDING * np.abs(self.targets).max(axis=(1, 2))
        return float(np.sqrt(np.diag(self.weight)) @ gaps)


def _output_weight(scenario: Scenario, outputs: SetPoints) -> FloatArray:
    """Weigh each output by what it costs to rest at the equilibrium that is off by one in it."""
    identity = np.eye(len(outputs.names))
    costs = scenario.costs
    if len(identity) == 1 or scenario.tolerance is not None or not costs.any():
        return identity
    # With inputs to spare, take the cheapest such equilibrium.
    units = np.where(costs > 0, costs, costs[costs > 0].min()) ** -0.5
    slope = np.nan_to_num(outputs.slope(np.concatenate(scenario.point))) * units
    sizes = np.abs(slope).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1
    inverse = units[:, None] * np.linalg.pinv(slope / sizes) / sizes.T
    weights = costs @ inverse[:, scenario.plant.n :] ** 2
    return np.diag(weights) if (weights > 0).all() else identity


def tracking_error(loop: LoopEquations) -> TrackingError:
    scenario = loop.scenario
    plant = scenario.plant
    integrated = [name for name in loop.policy.integrated if name in plant.outputs + plant.states]
    names = tuple(dict.fromkeys([*scenario.references, *integrated]))
    if not names:
        Q = scenario.weights.Q
        euclidean = np.diag(np.where(drift_mask(plant), 0.0, 1.0))
        weight = Q if Q.any() and scenario.tolerance is None else euclidean
        return TrackingError(scenario, plant.states, None, scenario.targets.x[:, None], weight)
    outputs = SetPoints(plant, names)
    targets = outputs.outputs(*scenario.targets)
    for i, name in enumerate(names):
        if name in loop.set_values and name not in scenario.references:
            targets[i] = loop.set_values[name]
    weight = _output_weight(scenario, outputs)
    return TrackingError(scenario, names, outputs, targets[:, None], weight)


# The usual definition of the settling time.
_BAND = 0.02
# A run must stay for this share of the horizon, so that passing through does not count.
_TAIL = 0.05
# Trends compare the last tenth of the horizon with the two tenths before it.
_LATE = 0.7
_END = 0.9
# Samples of a steady oscillation, or of a signal that has nearly settled, vary by less than this.
_CLEAR_FALL = 0.98
_CLEAR_RISE = 1.05
# The solver's accuracy, as a share of a run's peak.
_SOLVER_ACCURACY = 1e-6
# The solver's error near the target is up to this many times the rounding of each state.
_ROUNDINGS = 1e3
# Two runs under different noise, seen over different windows, stay within this factor.
_SCATTER = 10.0
# Without noise they settle on the same motion, so the factor need only cover their transients.
_SCATTER_WITHOUT_NOISE = 2.0
# A target typed to six digits is off the true equilibrium by up to this share of its size.
_TYPED_TARGET = 1e-5


class Verdicts(NamedTuple):
    """Each run's settling time, which is infinite if it has not recovered, and why not."""

    settling_times: FloatArray
    reasons: ObjectArray


class _Unavoidable(NamedTuple):
    """What even a run that starts at the target is left with, late in the horizon."""

    error: float
    state_gaps: FloatArray


class Judge:
    """Judges the runs of one loop."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._scenario = simulator.loop.scenario
        self._error = tracking_error(simulator.loop)
        self._elapsed = self._scenario.grid - self._scenario.grid[0]
        late, end = np.searchsorted(self._elapsed, np.array([_LATE, _END]) * self._elapsed[-1])
        self._end = int(end)
        self._late = min(int(late), self._end - 1)

    def _state_gaps(self, runs: Runs) -> FloatArray:
        return np.abs(runs.states - self._scenario.targets.x[:, None])

    @cached_property
    def _unavoidable(self) -> _Unavoidable:
        start = self._scenario.targets.x[:, :1]
        with fallbacks.collected():  # the user did not ask for this run
            run = self._simulator(start, np.zeros(1, dtype=int))
        gaps = np.nan_to_num(self._error.gaps(run)[:, :, self._late :])
        offset = gaps.mean(axis=2, keepdims=True)
        ripple = self._error.distance(gaps - offset).max()
        scatter = _SCATTER_WITHOUT_NOISE if self._scenario.noise is None else _SCATTER
        error = scatter * ripple
        distance = self._error.distance(offset).item()
        mistyped = _TYPED_TARGET * self._error.distance(self._error.targets).max()
        if distance <= mistyped or self._may_rest_off_target():
            error += _CLEAR_RISE * distance
        state_gaps = self._state_gaps(run)[:, :, self._late :].max(axis=2)
        return _Unavoidable(error, _SCATTER * np.nan_to_num(state_gaps))

    def _may_rest_off_target(self) -> bool:
        """Tell whether a disturbance lasts, and no integrator promises to remove its offset."""
        if self._simulator.loop.policy.integrated:
            return False
        on_states, on_inputs = self._scenario.disturbance(self._scenario.grid[self._end :])
        return bool(on_states.any() or on_inputs.any())

    @cached_property
    def _is_unstable(self) -> bool:
        """Whether the loop's linearisation at the last target is known to have a growing mode."""
        loop = self._simulator.loop
        if loop.policy.states and not loop.policy.has_derivative:
            return False  # nothing says where the state of such a law will rest
        end = float(self._scenario.times[-1])
        target = self._scenario.target(end)
        state = np.concatenate([target.x - loop.origin, loop.policy.initial_state()])
        try:
            with fallbacks.collected():
                loop.fresh().input(end, state, np.zeros(len(loop.policy.measured)))
        except RunFailure:
            return False
        local = linearize_loop(loop.plant, loop.policy, target, loop.references(end), end)
        return local is not None and local.smooth and local.has_growing_mode(loop.period)

    def _settling_times(self, error: FloatArray, band: FloatArray | float) -> FloatArray:
        outside = ~(error <= band)
        after_last_outside = len(self._elapsed) - outside[:, ::-1].argmax(axis=1)
        entered = np.where(outside.any(axis=1), after_last_outside, 0)
        times = np.append(self._elapsed, np.inf)[entered]
        times[times > (1 - _TAIL) * self._elapsed[-1]] = np.inf
        return times

    def _falling(self, error: FloatArray) -> BoolArray:
        """Find the runs whose error ends clearly lower than it was shortly before."""
        before = error[:, self._late : self._end].max(axis=1)
        falling: BoolArray = error[:, self._end :].max(axis=1) <= _CLEAR_FALL * before
        return falling

    def _stuck(self, error: FloatArray, negligible: FloatArray, candidates: BoolArray) -> BoolArray:
        """Find the runs that rest inside a wide band, at another equilibrium or on a cycle."""
        last = error[:, self._end :].max(axis=1)
        stuck: BoolArray = candidates & (last > negligible)
        if not stuck.any() or self._is_unstable:
            return stuck
        stuck &= ~self._falling(error)
        if stuck.any():
            stuck &= last > self._unavoidable.error
        return stuck

    def _leaving(self, runs: Runs, candidates: BoolArray) -> BoolArray:
        """Find the states, `(n, runs)`, that end further from the target than ever before."""
        gaps = self._state_gaps(runs)
        last = gaps[:, :, self._end :].max(axis=2)
        before = gaps[:, :, : self._end].max(axis=2)
        negligible = _SOLVER_ACCURACY * runs.sizes[: len(gaps)]
        leaving: BoolArray = candidates & (last > _CLEAR_RISE * before + negligible)
        if self._scenario.weights.Q.any():
            leaving[unweighed(self._scenario.plant, self._scenario.weights.Q)] = False
        if leaving.any() and not self._is_unstable:
            leaving &= last > self._unavoidable.state_gaps
        return leaving

    def _arrival_times(self, runs: Runs, gaps: FloatArray) -> FloatArray:
        """Return the settling times by the error alone."""
        error = self._error.distance(gaps)
        error[np.isinf(runs.cost)] = np.nan
        if self._scenario.tolerance is not None:
            return self._settling_times(error, self._scenario.tolerance)
        of_states = _ROUNDINGS * self._simulator.scales.rounding[: self._scenario.plant.n]
        rounding = self._error.rounding(of_states)
        peak = error.max(axis=1)
        times = self._settling_times(error, np.maximum(_BAND * peak, rounding)[:, None])
        negligible = _SOLVER_ACCURACY * peak + rounding
        times[self._stuck(error, negligible, np.isfinite(times))] = np.inf
        return times

    def __call__(self, runs: Runs) -> Verdicts:
        gaps = self._error.gaps(runs)
        times = self._arrival_times(runs, gaps)
        reasons = runs.reasons.copy()
        for run in np.flatnonzero(np.isinf(times) & np.isfinite(runs.cost)):
            worst = self._error.worst_signal(gaps[:, run, -1])
            name = self._error.names[worst]
            gap = abs(gaps[worst, run, -1])
            error = self._error.distance(gaps[:, [run]])
            is_settling = self._falling(error).item() and not self._is_unstable
            kind = "still settling" if is_settling else "did not arrive"
            reasons[run] = f"{kind}: {name} ends {gap:.3g} from its target"
            if is_settling:
                reasons[run] += ". A longer horizon would tell whether it arrives"
        leaving = self._leaving(runs, np.isfinite(times))
        for run in np.flatnonzero(leaving.any(axis=0)):
            name = self._scenario.plant.states[leaving[:, run].argmax()]
            times[run] = np.inf
            reasons[run] = f"did not arrive: {name} is still moving away from its target"
        return Verdicts(times, reasons)
