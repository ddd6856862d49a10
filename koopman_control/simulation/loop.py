"""The equations of one closed loop under a scenario, for one run or for columns of runs."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray, IntArray, Time, per_point
from ..controllers.policy import Policy
from ..controllers.sensors import connect
from .integrators.accuracy import RunFailure
from .scenario import Scenario, sampling_instants
from .signals import draw_noise, merge_times

_NO_REFERENCES = np.zeros(0)


def _controller_failed(error: Exception) -> RunFailure:
    return RunFailure(f"the controller failed: {type(error).__name__}: {error}")


def _on_time_base(policy: Policy, scenario: Scenario) -> tuple[Policy, float]:
    """Return the policy as it runs, and the time between its steps: 0 if it is continuous."""
    if scenario.plant.discrete:
        return policy, scenario.sample_time or scenario.plant.period
    if policy.dt:
        return policy, policy.dt
    if scenario.sample_time:
        return policy.sampled(scenario.sample_time), scenario.sample_time
    return policy, 0.0


class Stretch(NamedTuple):
    """The time from one edge to the next. The last stretch starts at the end, and has no other."""

    start: float
    end: float
    #: Whether the law is sampled, or the noise drawn, at its start.
    is_instant: bool
    #: The grid's times from `first` up to `inner` fall on its start, and up to `stop` inside it.
    first: int
    inner: int
    stop: int
    #: -1 if a reference or a disturbance moves. Stretches that share a number share their values.
    plateau: int


class LoopEquations:
    """The state of a run is the plant's less `origin`, then the law's, then the cost so far.

    A solver's error is relative to its state, so a continuous plant's is taken from the target.
    What stays constant between two instants is kept apart, in `held`: the input of a sampled
    law, or the noise that a continuous one sees. So is the state of a sampled law, its *memory*.
    """

    def __init__(self, scenario: Scenario, policy: Policy, set_values: Mapping[str, float]) -> None:
        plant = scenario.plant
        times = scenario.times
        self.scenario = scenario
        self.plant = plant
        self.sensors = connect(plant, policy, scenario.point)
        self.policy, self.period = _on_time_base(policy, scenario)
        #: The law's own targets for the outputs that it integrates.
        self.set_values = set_values
        self.n = plant.n
        self.size = plant.n + (0 if self.period else len(policy.states)) + 1
        self.held_size = plant.m if self.period else len(policy.measured)
        if plant.discrete:
            self.instants = scenario.grid[:: round(self.period / plant.period)]
        elif self.period:
            self.instants = sampling_instants(times, self.period)
        elif scenario.noise is None:
            self.instants = times[:1]
        else:
            self.instants = times
        #: The solver stops at each of these times, since something jumps or kinks there.
        self.edges = scenario.grid
        self.origin = np.zeros(plant.n)
        if not plant.discrete:
            self.edges = merge_times(times[0], times[-1], scenario.breaks, self.instants)
            self.origin = scenario.targets.x[:, 0]
        #: One step of the plant and the cost under a held input, if the plant has equations.
        self.held_step = None
        if self.period and not (plant.discrete or plant.is_black_box):
            from .held_input import step_function  # it imports CasADi

            self.held_step = step_function(scenario, self.origin)
        self._weight = scenario.joint_weight
        self._limits = scenario.limits
        # A solver calls `rate` thousands of times. These spare it the steps that change nothing.
        self._reads_exact_states = self.sensors.function is None and scenario.noise is None
        self._has_updates = bool(policy.states or self.sensors.fed_through)
        self._needs_actuator = bool(self.sensors.fed_through) or scenario.limits is not None
        self._shifted = bool(self.origin.any())
        self._target_moves = any(signal.moves for signal in scenario.references.values())
        self._rest = np.concatenate(scenario.targets)[:, 0]
        self._rests_at_zero = not self._rest.any()

    @property
    def has_costly_rate(self) -> bool:
        """Whether each evaluation of `rate` calls a costly law, as it does unless it is sampled."""
        return self.policy.costly and not self.period

    @property
    def shares_work(self) -> bool:
        """Whether `rate` is far quicker for many runs at once than for one after another."""
        return self.policy.shares_work or bool(self.period)

    def fresh(self) -> "LoopEquations":
        """Return the loop for one run, with its own copy of a law that may keep state."""
        twin = copy.copy(self)
        twin.policy = self.policy.fresh()
        return twin

    def also_stored_at(self, times: FloatArray) -> "LoopEquations":
        """Return the same loop of a continuous plant, with these times added to its grid."""
        twin = copy.copy(self)
        added = np.append(self.scenario.added_times, times)
        twin.scenario = replace(self.scenario, added_times=tuple(added.tolist()))
        return twin

    def initial_state(self, starts: FloatArray) -> FloatArray:
        """Return the state of each run, for starts given as columns."""
        state = np.zeros((self.size, starts.shape[1]))
        state[: self.n] = starts - self.origin[:, None]
        if not self.period:
            state[self.n : -1] = self.policy.initial_state()[:, None]
        return state

    def initial_memory(self, runs: int) -> FloatArray:
        memory = self.policy.initial_state() if self.period else np.zeros(0)
        return np.repeat(memory[:, None], runs, axis=1)

    def stretches(self) -> Iterator[Stretch]:
        """Return the stretches of a run, in order."""
        grid = self.scenario.grid
        gap = self.scenario.time_gap
        edges = np.append(self.edges, np.inf)
        is_instant = np.diff(self.instants.searchsorted(self.edges + gap, "right"), prepend=0) > 0
        first = grid.searchsorted(edges - gap)
        inner = grid.searchsorted(self.edges + gap)
        plateaus = np.append(self.scenario.plateaus(self.edges), -1)
        fields = edges[:-1], edges[1:], is_instant, first[:-1], inner, first[1:], plateaus
        # A memory view gives Python's numbers, which are quicker than NumPy's, one at a time.
        return map(Stretch._make, zip(*[field.data for field in fields]))

    def noise(self, runs: IntArray) -> Iterator[FloatArray]:
        """Yield `(measured, runs)` for each instant."""
        signals = self.plant.outputs + self.plant.states
        rows = [signals.index(name) for name in self.policy.measured]
        return draw_noise(self.scenario.noise, self.scenario.seed, rows, runs, len(self.instants))

    def references(self, t: Time) -> FloatArray:
        policy = self.policy
        if not policy.references:
            return _NO_REFERENCES if isinstance(t, float) else np.empty((0, len(t)))
        values = np.empty((len(policy.references), *np.shape(t)))
        for i, name in enumerate(policy.references):
            signal = self.scenario.references.get(name)
            values[i] = policy.nominal_references[i] if signal is None else signal(t)
        return values

    def plant_state(self, state: FloatArray) -> FloatArray:
        x = state[: self.n]
        return x + per_point(self.origin, x) if self._shifted else x

    def _measure(self, x: FloatArray, u: FloatArray, noise: FloatArray) -> FloatArray:
        y = self.sensors.read(x, u, self.plant.p)
        return y if self.scenario.noise is None else y + noise

    def _input_of_law(self, t: Time, x: FloatArray, w: FloatArray, noise: FloatArray) -> FloatArray:
        """Return the input after its limits, without the update of the law's state."""
        # The law does not read at once what depends on the input, so any input will do here.
        y = x if self._reads_exact_states else self._measure(x, self.scenario.point.u, noise)
        r = self.references(t)
        try:
            u = self.policy.output(t, w, y, r)
        except Exception as error:  # a law may raise anything, and then fails only its own run
            raise _controller_failed(error) from error
        return u if self._limits is None else self._limits.clip(u)

    def step_law(
        self, t: Time, x: FloatArray, w: FloatArray, r: FloatArray, noise: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the input after its limits, and the update of the law's state."""
        scenario = self.scenario
        y = x if self._reads_exact_states else self._measure(x, scenario.point.u, noise)

        def actuator(wanted: FloatArray) -> tuple[FloatArray, FloatArray]:
            u = scenario.saturate(wanted)
            if not self.sensors.fed_through:
                return u, y
            _, on_inputs = scenario.disturbance(t)
            seen = self._measure(x, u + on_inputs, noise)
            self.sensors.confirm(self.policy, t, w, seen, r, wanted)
            return u, seen

        try:
            return self.policy.step(t, w, y, r, actuator if self._needs_actuator else None)
        except Exception as error:  # as above
            raise _controller_failed(error) from error

    def sample(self, t: Time, signals: FloatArray, noise: FloatArray) -> FloatArray:
        """Return the memory after an instant, then what is held from there on.

        `signals` is the plant's part of a run's state, followed by the memory.
        """
        if not self.period:
            return noise
        x = self.plant_state(signals)
        u, w = self.step_law(t, x, signals[self.n :], self.references(t), noise)
        return np.concatenate([w, u])

    def input(self, t: Time, signals: FloatArray, noise: FloatArray) -> FloatArray:
        """Return the law's u, where `signals` is the plant's part of a run's state, then w."""
        return self._input_of_law(t, self.plant_state(signals), signals[self.n :], noise)

    def _cost_rate(self, t: Time, x: FloatArray, u: FloatArray) -> FloatArray | float:
        deviation = np.concatenate([x, u])
        if self._target_moves:
            deviation -= np.concatenate(self.scenario.target(t))
        elif not self._rests_at_zero:
            deviation -= per_point(self._rest, deviation)
        weighted = self._weight.dot(deviation)
        if deviation.ndim == 1:
            return float(deviation.dot(weighted))
        rates: FloatArray = (deviation * weighted).sum(axis=0)
        return rates

    def rate(self, t: Time, state: FloatArray, held: FloatArray) -> FloatArray:
        """Return the derivative of the state; in discrete time the next x, and the stage cost."""
        n = self.n
        x = self.plant_state(state) if self._shifted else state[:n]
        result = np.zeros(state.shape)
        if self.period:
            u = held
        elif self._has_updates:
            u, result[n:-1] = self.step_law(t, x, state[n:-1], self.references(t), held)
        else:
            u = self._input_of_law(t, x, state[n:-1], held)
        result[:n] = self.scenario.plant_rate(t, x, u)
        result[-1] = self._cost_rate(t, x, u)
        return result
