"""MPC as a block. Its plan is part of its state, so equal runs give equal inputs.

At each sample it improves the last sample's plan, and applies the first input. If it finds no
usable plan, it follows the last one for a few samples, and after that the clipped LQR law. Only
that choice is written twice, here and in `predictive.c`.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...numeric.differences import Derivative
from ...systems.saturation import InputLimits
from ..block import Bus
from ..c_program import CProgram, template
from ..fallbacks import Reporter
from ..law import clipped
from ..procedure import Signal, Solver, constant, split, stacked
from ..regulator import Feedback, Gain, linear_gain
from .planner import WARM_STEPS, Plan, Planner, Result, Start

# A plan is followed without feedback for at most this many samples.
_OPEN_LOOP_SAMPLES = 5
# While no plan is found, the costly search from first guesses is repeated this seldom.
_RETRY_SAMPLES = 20


class _Counts(NamedTuple):
    #: The samples for which the plan may still be followed.
    plan_is_good_for: float
    fallbacks_in_a_row: float
    fallbacks: float
    #: Whether there is a plan to start from.
    has_plan: float


class _PlanSearch(Solver):
    """From (the plan, the counts, the start, x) to (the plan, the counts, whether to follow it)."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._open_loop_samples = min(_OPEN_LOOP_SAMPLES, planner.count - 1)
        self._reporter = Reporter()
        lengths = [*map(len, planner.at_rest()), len(_Counts._fields)]
        self.size = sum(lengths) + 1
        lengths += map(planner.begin.function.nnz_out, range(len(Start._fields)))
        ends = np.cumsum(lengths).tolist()
        self._parts = list(map(slice, [0, *ends], [*ends, None]))

    def _search(self, last: Plan, counts: _Counts, start: Start) -> Result:
        is_due = counts.fallbacks_in_a_row % _RETRY_SAMPLES == 0
        if not counts.has_plan and is_due:
            return self._planner.from_cold(start)
        result = self._planner.improve(last, start, WARM_STEPS)
        return self._planner.from_cold(start) if is_due and not result.is_usable else result

    def __call__(self, arguments: FloatArray) -> FloatArray:
        if arguments.ndim > 1:
            return np.transpose([self(run) for run in arguments.T])
        values, multipliers, given, *start, x = (arguments[part] for part in self._parts)
        last = Plan(values, multipliers)
        counts = _Counts(*given.tolist())
        with np.errstate(all="ignore"):
            plan, merit, is_usable, _ = self._search(last, counts, Start(*start))
        if is_usable:
            return np.concatenate(
                [*plan, _Counts(self._open_loop_samples, 0, counts.fallbacks, 1), [1]]
            )

        if x.any():  # `interconnect` starts from zeros, which no plant gave
            self._reporter.report(
                f"MPC found no plan at x = {numbers(x)}. There, and wherever else it finds none, "
                "it follows its last plan and then the clipped LQR law."
            )
        good_for, in_a_row, total, _ = counts
        if good_for:
            return np.concatenate([*last, _Counts(good_for - 1, in_a_row + 1, total + 1, 1), [1]])
        # An unfinished plan is no input, but the next sample may finish it.
        has_plan = merit < np.inf
        plan = plan if has_plan else self._planner.at_rest()
        return np.concatenate([*plan, _Counts(0, in_a_row + 1, total + 1, has_plan), [0]])

    def derivative(self, arguments: FloatArray) -> Derivative:
        raise ValueError(
            "a predictive controller has no linearisation of its own. Away from its limits it is "
            "near to jacobian_lqr with the same weights, so analyse that law."
        )

    def write_c(self, program: CProgram) -> str:
        self._planner.write_c(program)
        program.add(
            template(__file__),
            warm_steps=WARM_STEPS,
            open_loop_samples=self._open_loop_samples,
            retry_samples=_RETRY_SAMPLES,
        )
        return "search_plan"


class Predictive(Feedback):
    """Plans with `planner`, and falls back on `fallback`. K is its gain near the operating point.

    Its state is the last input less that of the operating point, the plan, and the counts.
    """

    discrete = True

    def __init__(self, planner: Planner, fallback: Gain, K: FloatArray) -> None:
        problem = planner.problem
        super().__init__(problem.plant, problem.point, K)
        self.planner = planner
        self._fallback = fallback
        self._search = _PlanSearch(planner)
        values, multipliers = planner.at_rest()
        self.states = (
            *[f"last_{name}" for name in problem.plant.inputs],
            *[f"plan[{i}]" for i in range(len(values))],
            *[f"price[{i}]" for i in range(len(multipliers))],
            *_Counts._fields,
        )

    def input(self, bus: Bus) -> Signal:
        """Return the first input of a run."""
        return self.connect(Signal.zeros(len(self.states)), bus)[0].u

    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        planner = self.planner
        problem = planner.problem
        m = self.plant.m
        last_input = w[:m] + self.point.u
        start = planner.begin.function(bus.x, last_input, bus.target_x, bus.target_u, bus.p)
        found = bus.solve(self._search, w[m:], *start, bus.x)
        lengths = [*map(len, planner.at_rest()), len(_Counts._fields), 1]
        values, multipliers, counts, follows_plan = split(found, lengths)

        planned = bus.target_u + problem.input_units * values[:m]
        u = ca.if_else(follows_plan, planned, self._fallback.input(bus))
        if problem.rate_limits is not None:
            steps = InputLimits(*[bus.period * side for side in problem.rate_limits])
            u = last_input + clipped(steps, u - last_input)
        later = self._one_sample_later(values, multipliers)
        return bus._replace(u=u), stacked(bus.applied - self.point.u, later, counts)

    def _one_sample_later(self, values: Signal, multipliers: Signal) -> Signal:
        planner = self.planner
        grid = planner.problem.grid
        by_interval = ca.reshape(values, planner.width, planner.count)
        inputs, states = ca.vertsplit(by_interval, [0, planner.first_state, planner.width])
        of_inputs = grid.one_sample_later(grid.middles)
        of_states = grid.one_sample_later(grid.times[1:])
        later = ca.vertcat(inputs @ constant(of_inputs), states @ constant(of_states))
        # A multiplier's sign says which limit is active, so two of them are not blended.
        earlier = (of_inputs > 0).argmax(axis=0).tolist()
        kept = ca.reshape(multipliers, planner.height, planner.count)[:, earlier]
        return stacked(ca.vec(later), ca.vec(kept))

    def near_target(self) -> Gain:
        return linear_gain(self.plant, self.point, self.slope)
