"""MPC as a block. Its plan is part of its state, so equal runs give equal inputs.

At each sample it improves the last sample's plan, and applies the first input. If it finds no
usable plan, it follows the last one for a few samples, and after that the clipped LQR law. Only
that choice is written twice, here and in `predictive.c`.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...algebra.printing import number, numbers
from ...arrays import FloatArray
from ...numeric.differences import Derivative
from ...numeric.graphs import Graph, function, run_time_parameters
from ...systems.equilibria.point import Point
from ...systems.saturation import InputLimits
from ..block import Bus
from ..c_program import CProgram, template
from ..fallbacks import Reporter
from ..law import clipped
from ..procedure import Signal, Solver, constant, split, stacked
from ..regulator import Feedback, Gain, linear_gain
from .limits import on_inputs_alone
from .planner import WARM_STEPS, Plan, Planner, Result
from .review import RETRY_SAMPLES, Findings
from .transcription import Setting

# A plan is followed without feedback for at most this many samples.
_OPEN_LOOP_SAMPLES = 5
# A planned input is at a limit beyond this share of the way there, since a plan keeps a reserve.
_AT_LIMIT = 0.99
# An input is pulled onto a curved limit to 1e-12 of the way.
_BISECTIONS = 40


class _Counts(NamedTuple):
    #: The samples for which the plan may still be followed.
    plan_is_good_for: float
    fallbacks_in_a_row: float
    fallbacks: float
    #: Whether there is a plan to start from.
    has_plan: float


class _PlanSearch(Solver):
    """Takes the plan, the counts, the start and x.

    It gives the next sample's plan, the counts, this plan's first input, and whether to apply it.
    """

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._open_loop_samples = min(_OPEN_LOOP_SAMPLES, planner.count - 1)
        self._reporter = Reporter()
        lengths = [*map(len, planner.at_rest()), len(_Counts._fields)]
        self.size = sum(lengths) + planner.problem.plant.m + 1
        ends = np.cumsum([*lengths, planner.begin.function.nnz_out(0)]).tolist()
        self._parts = list(map(slice, [0, *ends], [*ends, None]))

    def _search(self, last: Plan, counts: _Counts, start: FloatArray) -> Result:
        planner = self._planner
        is_due = counts.fallbacks_in_a_row % RETRY_SAMPLES == 0
        if counts.has_plan or not is_due:
            result = planner.improve(last, start, WARM_STEPS)
            if result.is_usable or not is_due:
                return result
        return planner.from_guesses(planner.at_rest(), start)

    def report(self, plan: Plan, findings: Findings, x: FloatArray) -> None:
        """Tell the user what a plan from x cannot do."""
        problem = self._planner.problem
        if findings.is_short:
            horizon = number(self._planner.times(plan)[-1], 3)
            advice = "Leave out `horizon`, or give a longer one."
            if len(problem.grid.lengths) > 1:
                advice = "It can stretch no further. Check the limits, or move the target in steps."
            self._reporter.report(
                f"MPC's horizon of {horizon} is too short for the move from x = {numbers(x)}: "
                "limits still hold the plan back at its end, so the loop may overshoot or not "
                f"settle. {advice}",
                kind="short horizon",
            )
        if findings.passed_limit and problem.state_limits is not None:
            name = problem.state_limits.names[int(findings.passed_limit) - 1]
            self._reporter.report(
                f"MPC finds no plan from x = {numbers(x)} that keeps {name} within its limits. It "
                "passes them as little as it can. Check that the other limits leave enough input.",
                kind="passed limit",
            )

    def _results(
        self, plan: Plan, setting: FloatArray, counts: _Counts, follows: bool
    ) -> FloatArray:
        problem = self._planner.problem
        later = self._planner.carried_over(plan, setting, problem.grid.sample_time)
        return np.concatenate([*later, counts, plan.values[: problem.plant.m], [follows]])

    def __call__(self, arguments: FloatArray) -> FloatArray:
        if arguments.ndim > 1:
            return np.transpose([self(run) for run in arguments.T])
        *parts, given, start, x = (arguments[part] for part in self._parts)
        last = Plan(*parts)
        counts = _Counts(*given.tolist())
        good_for, in_a_row, total, _ = counts
        with np.errstate(all="ignore"):
            plan, merit, is_usable, _ = self._search(last, counts, start)
            if is_usable:
                plan, setting, findings = self._planner.settle(plan, start)
        is_measured = x.any()  # `interconnect` starts from zeros, which no plant gave
        if is_usable:
            if is_measured:
                self.report(plan, findings, x)
            return self._results(plan, setting, _Counts(self._open_loop_samples, 0, total, 1), True)

        if is_measured:
            self._reporter.report(
                f"MPC found no plan at x = {numbers(x)}. There, and wherever else it finds none, "
                "it follows its last plan and then the clipped LQR law."
            )
        if good_for:
            counts = _Counts(good_for - 1, in_a_row + 1, total + 1, 1)
            return self._results(last, last.setting, counts, True)
        # An unfinished plan is no input, but the next sample may finish it.
        has_plan = merit < np.inf
        plan = plan if has_plan else self._planner.at_rest()
        counts = _Counts(0, in_a_row + 1, total + 1, has_plan)
        return self._results(plan, plan.setting, counts, False)

    def derivative(self, arguments: FloatArray) -> Derivative:
        raise ValueError(
            "a predictive controller has no linearisation of its own. Away from its limits it is "
            "near to jacobian_lqr with the same weights, so analyse that law."
        )

    def write_c(self, program: CProgram) -> str:
        problem = self._planner.problem
        self._planner.write_c(program)
        program.reserve(plan=sum(map(len, self._planner.at_rest())))
        program.add(
            template(__file__),
            inputs=problem.plant.m,
            sample_time=problem.grid.sample_time,
            warm_steps=WARM_STEPS,
            open_loop_samples=self._open_loop_samples,
            retry_samples=RETRY_SAMPLES,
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
        values, multipliers, _ = planner.at_rest()
        self.states = (
            *[f"last_{name}" for name in problem.plant.inputs],
            *[f"plan[{i}]" for i in range(len(values))],
            *[f"price[{i}]" for i in range(len(multipliers))],
            *Setting._fields,
            *_Counts._fields,
        )

    def first_plan(self, x: FloatArray, target: Point) -> Plan | None:
        """Return the plan of a run that starts at x, if there is one."""
        planner = self.planner
        with np.errstate(all="ignore"):
            start = planner.start(x, self.point.u, target)
            result = planner.from_guesses(planner.at_rest(), start)
            if not result.is_usable:
                return None
            plan, _, findings = planner.settle(result.plan, start)
        self._search.report(plan, findings, x)
        return plan

    def input(self, bus: Bus) -> Signal:
        """Return the first input of a run."""
        return self.connect(Signal.zeros(len(self.states)), bus)[0].u

    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        planner = self.planner
        problem = planner.problem
        m = self.plant.m
        last_input = w[:m] + self.point.u
        start = planner.begin.function(bus.x, last_input, bus.target_x, bus.target_u, bus.p)
        found = bus.solve(self._search, w[m:], start, bus.x)
        memory, first_input, follows_plan = split(found, [w.shape[0] - m, m, 1])

        planned = bus.target_u + problem.input_units * first_input
        u = ca.if_else(follows_plan, planned, self._fallback.input(bus))
        u = self._within_limits(bus, u, last_input)
        bus = bus._replace(u=u, is_travelling=self._is_travelling(w[m:], bus.target_u))
        return bus, stacked(bus.applied - self.point.u, memory)

    def _is_travelling(self, memory: Signal, target_u: Signal) -> Signal:
        """Whether the horizon is stretched, and the last plan reaches a limit of an input."""
        planner = self.planner
        problem = planner.problem
        values, _, setting, _ = split(memory, [*map(len, planner.at_rest()), len(_Counts._fields)])
        if problem.input_limits is None:
            return Signal(0)
        scaled = ca.reshape(values, planner.width, planner.count)[: self.plant.m, :]
        moves = ca.diag(problem.input_units) @ scaled
        lower, upper = (_AT_LIMIT * (constant(side) - target_u) for side in problem.input_limits)
        reaches = ca.mmax(ca.logic_or(moves < lower, moves > upper))
        is_travelling: Signal = reaches * (Setting(*ca.vertsplit(setting)).stretch > 0)
        return is_travelling

    def _within_limits(self, bus: Bus, u: Signal, last_input: Signal) -> Signal:
        """Return an input that keeps the hard limits exactly, whatever the solver's tolerance."""
        problem = self.planner.problem
        if problem.input_limits is not None:
            u = clipped(problem.input_limits, u)
        u = self._pulled_in(bus, u, constant(self.point.u))
        if problem.rate_limits is not None:
            steps = InputLimits(*[bus.period * side for side in problem.rate_limits])
            u = last_input + clipped(steps, u - last_input)
            u = self._pulled_in(bus, u, last_input)
        return u

    def _pulled_in(self, bus: Bus, u: Signal, inside: Signal) -> Signal:
        """Return the first point from u towards `inside` that keeps the curved input limits."""
        problem = self.planner.problem
        limits = problem.state_limits
        hard = on_inputs_alone(problem)
        if limits is None or not hard:
            return u
        equations = self.plant.equations
        parameters = run_time_parameters(equations, self.plant.p, problem.parameters)
        signals = parameters.function([limits.exprs[i] for i in hard])

        def holds(inputs: Graph) -> Graph:
            values = signals(Graph(self.point.x), inputs)
            return ca.mmin((values >= limits.lower[hard]) * (values <= limits.upper[hard]))

        good, trial, wanted = (Graph.sym("u", self.plant.m) for _ in range(3))
        is_kept = holds(trial)
        ends = ca.vertcat(ca.if_else(is_kept, trial, good), ca.if_else(is_kept, wanted, trial))
        halved = ca.substitute(ends, trial, (good + wanted) / 2)
        given = parameters.given
        halve = function([ca.vertcat(good, wanted, given)], [ca.vertcat(halved, given)])
        nearest = halve.fold(_BISECTIONS)(stacked(inside, u, bus.p))[: self.plant.m]
        is_within = function([trial, given], [is_kept])(u, bus.p)
        return ca.if_else(is_within, u, nearest)

    def near_target(self) -> Gain:
        return linear_gain(self.plant, self.point, self.slope)
