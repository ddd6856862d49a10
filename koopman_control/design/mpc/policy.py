"""MPC as it runs. Its plan is part of its state, so equal runs give equal inputs.

At each sample it improves the last sample's plan, and applies the first input. If it finds no
usable plan, it follows the last one for a few samples, and after that the clipped LQR law.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...algebra.printing import numbers
from ...arrays import FloatArray, IntArray, Time
from ...controllers.fallbacks import Reporter
from ...controllers.feedback import LinearGain
from ...controllers.policy import SMALL_BATCH, Actuator, Policy
from ...controllers.regulator import Regulator
from ...numeric.differences import Derivative
from ...systems.equilibria.point import Point
from ...systems.equilibria.set_points import SetPoints
from .planner import WARM_STEPS, Plan, Planner, Result, Start

#: A plan is followed without feedback for at most this many samples.
OPEN_LOOP_SAMPLES = 5
#: While no plan is found, the costly search from first guesses is repeated this seldom.
RETRY_SAMPLES = 20
#: A state limit counts as reached within this share of its range.
NEAR_LIMIT = 0.005

# `control.interconnect` asks for the same two points several times over.
_REMEMBERED = 3

Sensed = Mapping[str, FloatArray]


class Memory(NamedTuple):
    """The law's state. A run starts with zeros."""

    integrators: FloatArray
    #: The last input, less that of the operating point.
    last_input: FloatArray
    values: FloatArray
    prices: FloatArray
    #: The samples for which the plan may still be followed, those without a plan in a row and in
    #: all, and whether there is a plan to start from.
    counts: FloatArray


_COUNTS = ("plan_is_good_for", "fallbacks_in_a_row", "fallbacks", "has_plan")


class _Decision(NamedTuple):
    u: FloatArray
    plan: Plan
    counts: FloatArray
    fell_back: bool


class PredictivePolicy(Policy):
    """`fallback` is the sampled LQR law. It also names the measurements, and integrates."""

    batch_size = SMALL_BATCH

    def __init__(
        self, planner: Planner, fallback: Regulator, set_points: SetPoints, K: FloatArray
    ) -> None:
        problem = planner.problem
        plant = fallback.plant
        self.planner = planner
        self.fallback = fallback
        self.set_points = set_points
        #: The gain near the operating point.
        self.K = K
        self.dt = plant.dt or problem.grid.sample_time
        self.measured = fallback.measured
        self.direct = fallback.direct
        self.track_as(fallback)
        values, prices = planner.at_rest()
        names = [
            fallback.states,
            [f"last_{name}" for name in plant.inputs],
            [f"plan[{i}]" for i in range(len(values))],
            [f"price[{i}]" for i in range(len(prices))],
            _COUNTS,
        ]
        self.states = tuple(name for group in names for name in group)
        ends = np.cumsum([len(group) for group in names]).tolist()
        self._parts = list(map(slice, [0, *ends], ends))
        self._nominal_set_point = problem.set_point(problem.point)
        self._reporter = Reporter()
        self._recent: tuple[tuple[bytes, _Decision], ...] = ()

    def memory(self, w: FloatArray) -> Memory:
        return Memory(*[w[part] for part in self._parts])

    def fallbacks(self, w: FloatArray) -> IntArray:
        counts: IntArray = self.memory(w).counts[_COUNTS.index("fallbacks")].astype(int)
        return counts

    def start(self, memory: Memory, y: FloatArray, r: FloatArray) -> Start:
        problem = self.planner.problem
        n = self.fallback.plant.n
        set_point = self._nominal_set_point
        if self.references:
            x, u = self.set_points.track(Point(problem.point.x[:n], problem.point.u), r)
            set_point = problem.set_point(Point(np.append(x, problem.point.x[n:]), u))
        state = np.concatenate([y[:n], memory.integrators])
        return self.planner.start(state, problem.point.u + memory.last_input, set_point)

    def _search(self, memory: Memory, start: Start) -> Result:
        _, in_a_row, _, has_plan = memory.counts.tolist()
        is_due = in_a_row % RETRY_SAMPLES == 0
        if not has_plan and is_due:
            return self.planner.from_cold(start)
        result = self.planner.improve(Plan(memory.values, memory.prices), start, WARM_STEPS)
        return self.planner.from_cold(start) if is_due and not result.is_usable else result

    def planned_inputs(self, plan: Plan, start: Start) -> FloatArray:
        """Return the input of each interval, as rows."""
        plant = self.planner.problem.plant
        scaled = plan.values.reshape(self.planner.count, -1)[:, : plant.m]
        resting = start.set_point[plant.n : plant.n + plant.m]
        return resting + self.planner.problem.input_units * scaled

    def _within_limits(self, u: FloatArray, memory: Memory) -> FloatArray:
        problem = self.planner.problem
        if problem.rate_limits is not None:
            last = problem.point.u + memory.last_input
            lower, upper = (last + problem.grid.sample_time * side for side in problem.rate_limits)
            u = np.clip(u, lower, upper)
        return self.fallback.within_limits(u)

    def _decide(self, memory: Memory, y: FloatArray, r: FloatArray) -> _Decision:
        good_for, in_a_row, total, _ = memory.counts.tolist()
        start = self.start(memory, y, r)
        plan, merit, is_usable, _ = self._search(memory, start)
        if is_usable:
            counts = [min(OPEN_LOOP_SAMPLES, self.planner.count - 1), 0, total, 1]
            u = self.planned_inputs(plan, start)[0]
        elif good_for:
            counts = [good_for - 1, in_a_row + 1, total + 1, 1]
            plan = Plan(memory.values, memory.prices)
            u = self.planned_inputs(plan, start)[0]
        else:
            # An unfinished plan is no input, but the next sample may finish it.
            counts = [0, in_a_row + 1, total + 1, merit < np.inf]
            plan = plan if merit < np.inf else self.planner.at_rest()
            u = self.fallback.demand(memory.integrators, y, r)
        u = self._within_limits(u, memory)
        return _Decision(u, self.planner.shifted(plan), np.array(counts, float), not is_usable)

    def _decision(self, w: FloatArray, y: FloatArray, r: FloatArray) -> _Decision:
        key = b"".join(part.tobytes() for part in (w, y, r))
        decision = dict(self._recent).get(key)
        if decision is None:
            with np.errstate(all="ignore"):
                decision = self._decide(self.memory(w), y, r)
            self._recent = (*self._recent, (key, decision))[-_REMEMBERED:]
        if decision.fell_back and y.any():  # `interconnect` starts from zeros, which no plant gave
            self._reporter.report(
                f"MPC found no plan at x = {numbers(y)}. There, and wherever else it finds none, "
                "it follows its last plan and then the clipped LQR law."
            )
        return decision

    def _integrated(
        self, memory: Memory, y: FloatArray, r: FloatArray, u: FloatArray, sensors: Sensed
    ) -> FloatArray:
        w = memory.integrators
        if not len(w):
            return w
        problem = self.planner.problem
        x = y[: self.fallback.plant.n]
        update = self.fallback.integrate(w, x, r, u, sensors)
        moved = update if problem.plant.discrete else w + problem.grid.sample_time * update
        moved = self.fallback.after_sample(w, moved)
        # At a state limit the error may be there to stay, so the integrators only unwind.
        limits = problem.state_limits
        if limits and (limits.excess(x, u) > -NEAR_LIMIT).any():
            return np.where(np.abs(moved) < np.abs(w), moved, w)
        return moved

    def next_state(
        self,
        w: FloatArray,
        y: FloatArray,
        r: FloatArray,
        u: FloatArray,
        decision: _Decision | None = None,
        sensors: Sensed | None = None,
    ) -> FloatArray:
        """Return w after one run's sample. The integrators prefer the `sensors` to the model."""
        decision = decision or self._decision(w, y, r)
        sensors = sensors or dict(zip(self.measured, y))
        integrators = self._integrated(self.memory(w), y, r, u, sensors)
        last_input = u - self.planner.problem.point.u
        return np.concatenate([integrators, last_input, *decision.plan, decision.counts])

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        if y.ndim == 1:
            return self._decision(w, y, r).u.copy()
        return np.transpose([self._decision(*run).u for run in zip(w.T, y.T, r.T)])

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        if y.ndim == 1:
            return self.next_state(w, y, r, u)
        return np.transpose([self.update(t, *run) for run in zip(w.T, y.T, r.T, u.T)])

    def step(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, actuator: Actuator | None = None
    ) -> tuple[FloatArray, FloatArray]:
        if y.ndim == 1:
            return super().step(t, w, y, r, actuator)
        decisions = [self._decision(*run) for run in zip(w.T, y.T, r.T)]
        u = np.transpose([decision.u for decision in decisions])
        if actuator is not None:
            u, y = actuator(u)
        return u, np.transpose(
            [self.next_state(*run) for run in zip(w.T, y.T, r.T, u.T, decisions)]
        )

    def near_operating_point(self) -> Regulator:
        problem = self.planner.problem
        gain = LinearGain(problem.plant, problem.point, self.K)
        measures_outputs = len(self.measured) > self.fallback.plant.n
        return Regulator(
            self.fallback.plant, gain, self.integrated, measured_outputs=measures_outputs
        )

    def derivative(
        self, t: float, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> Derivative:
        raise ValueError(
            "a predictive controller has no linearisation of its own. Away from its limits it is "
            "near to jacobian_lqr with the same weights, so analyse that law."
        )
