"""Improve a plan by sequential quadratic programming, in a bounded number of steps.

Each step d solves the Gauss-Newton program at the plan. It is halved until it lowers the *merit*,

    the cost + the sum over the rows of penalty * violation,

by a share of what it promised. Each penalty stays above its row's multiplier, so a short enough
step always does. From the last sample's plan, one step is usually enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import FloatArray
from ...numeric.graphs import FastCall, Graph, function
from ...systems.equilibria.point import Point
from ..c_program import CProgram, template
from .prediction import Prediction, prediction
from .problem import PredictiveProblem
from .quadratic_program import Program, QuadraticSolver
from .transcription import simulated_plan, soft_limits, transcribe

#: The most steps from the last sample's plan, and from each first guess.
WARM_STEPS = 20
_COLD_STEPS = 60
# A plan is finished once a step, and the violations, are worth less than this share of its cost.
_CONVERGED = 1e-3
# A plan that is not finished may be used if its violations are worth less than this share.
_USABLE = 0.05
# Armijo's share of the promised fall, and the most halvings of a step.
_SUFFICIENT_FALL = 0.1
_HALVINGS = 14
# A penalty is this many times its multiplier, which is for half the cost.
_PENALTY_MARGIN = 2.4
# A first guess that converges in so few steps has met no nonlinearity, and needs no alternatives.
_FEW_STEPS = 4
# The alternative guesses: the loop under Jacobian LQR, and the open loop.
_GAIN_SHARES = (1.0, 0.0)

# Deviations below this share of the set point are near its rounding, and count as this large.
_LEAST_DEVIATION = 1e-7
_LEAST_SIZE = 1e-100
# The step of a central difference, in the units of the plan or beside the state itself.
_NEAR = 1e-7


class Start(NamedTuple):
    """Where a plan starts: the last input and the first state, their size, and the set point."""

    first: FloatArray
    size: FloatArray
    set_point: FloatArray


class Plan(NamedTuple):
    """Each interval's input, slacks, inner point and last state; and the multiplier of each row."""

    values: FloatArray
    multipliers: FloatArray


class Result(NamedTuple):
    plan: Plan
    merit: float
    is_usable: bool
    steps: int


def _start(model: Prediction, slacks: int) -> ca.Function:
    problem = model.problem
    state = Graph.sym("state", problem.plant.n)
    last_input = Graph.sym("last_input", problem.plant.m)
    x = model.first_state(state)
    u = (last_input - model.ue) / problem.input_units
    if problem.rate_limits is None:
        u = 0 * u
    matters = np.ones(model.size)
    matters[list(problem.drifting)] = 0
    resting = ca.vertcat(
        model.xe / problem.state_units[: problem.plant.n], model.ue / problem.input_units
    )
    size = ca.norm_2(ca.vertcat(matters * x, u, _LEAST_DEVIATION * resting, _LEAST_SIZE))
    first = ca.vertcat(u, Graph.zeros(slacks + model.inner_size), x)
    # With the plant's update at the target taken off, a prediction rests there exactly.
    rest = model.parameters.function(problem.plant.equations.rhs)(model.xe, model.ue)
    for i in problem.drifting:
        rest[i] = model.xe[i] if problem.plant.discrete else 0
    given = model.parameters.given
    set_point = ca.vertcat(model.xe, model.ue, rest, given)
    return function([state, last_input, model.xe, model.ue, given], [first, size, set_point])


class Planner:
    """The compiled graphs of one problem."""

    def __init__(self, problem: PredictiveProblem) -> None:
        model = prediction(problem)
        slacks = len(soft_limits(model))
        whole = transcribe(model)
        self.problem = problem
        self.count = len(problem.grid)
        self.width = whole.unknowns_per_interval
        self.height = whole.rows_per_interval
        self.begin = FastCall(_start(model, slacks))
        self.evaluate = FastCall(whole.evaluate)
        self.approximate = FastCall(whole.approximate)
        self.solver = QuadraticSolver(*map(whole.approximate.sparsity_out, (0, 2)))
        self.simulate = None if problem.linear else FastCall(simulated_plan(model, slacks))
        self.first_state = self.width - model.size

    def __reduce__(self) -> tuple[Callable[[PredictiveProblem], "Planner"], tuple[object]]:
        return Planner, (self.problem,)

    def __deepcopy__(self, memo: dict[int, object]) -> "Planner":
        return self  # nothing in it changes

    def start(self, state: FloatArray, last_input: FloatArray, target: Point) -> Start:
        designed = self.problem.plant.values_of(self.problem.parameters)
        return Start(*self.begin(state, last_input, *target, designed))

    def at_rest(self) -> Plan:
        return Plan(np.zeros(self.count * self.width), np.zeros(self.count * self.height))

    def improve(self, plan: Plan, start: Start, most_steps: int) -> Result:
        """Return the best plan that so many steps reach from this one."""
        values, multipliers = plan
        size = start.size.item()
        cost, violations = self.evaluate(values, *start)
        penalties = np.zeros(len(multipliers))
        has_moved = False
        steps = 0
        while steps < most_steps:
            steps += 1
            *program, norms = self.approximate(values, *start, multipliers)
            found = self.solver(Program(*program), multipliers * norms / size)
            if found is None:
                break
            multipliers = found.multipliers * size / norms
            least = _PENALTY_MARGIN * np.abs(multipliers)
            penalties = np.maximum(least, (penalties + least) / 2)
            worth = float(penalties @ violations)
            merit = cost.item() + worth
            promised = worth - 2 * size**2 * found.slope
            negligible = _CONVERGED * (cost.item() + _CONVERGED * size**2)
            is_small = size**2 * found.curvature < negligible

            share = 1.0
            for _ in range(_HALVINGS):
                trial = values + share * size * found.x
                new_cost, new_violations = self.evaluate(trial, *start)
                fall = merit - new_cost.item() - penalties @ new_violations
                # A negligible step is taken even if rounding hides its gain.
                if fall >= _SUFFICIENT_FALL * share * promised or (is_small and fall > -negligible):
                    break
                share /= 2
            else:
                break
            values = trial
            cost = new_cost
            violations = new_violations
            has_moved = True
            if is_small and penalties @ violations < negligible:
                break
        worth = float(penalties @ violations)
        is_usable = has_moved and worth < _USABLE * (cost.item() + _CONVERGED * size**2)
        return Result(Plan(values, multipliers), cost.item() + worth, is_usable, steps)

    def local_gain(self) -> FloatArray:
        """Return K of the first input near the operating point, as if there were no limits."""
        problem = self.problem
        n = problem.plant.n
        m = problem.plant.m
        rest = self.start(*problem.point, problem.point)._replace(size=np.ones(1))
        values, multipliers = self.at_rest()

        def first_input(first: FloatArray) -> FloatArray:
            H, g, A, lower, upper, _ = self.approximate(values, first, *rest[1:], multipliers)
            x, _, _ = self.solver.guess(H, g, A, lower, upper, multipliers)
            return problem.input_units * x[:m]

        K = np.empty((m, n))
        for i, step in enumerate(np.diag(_NEAR * problem.state_units[:n])):
            step[i] = max(step[i], _NEAR * abs(problem.point.x[i]))
            above, below = (
                first_input(self.start(x, problem.point.u, problem.point).first)
                for x in (problem.point.x + step, problem.point.x - step)
            )
            K[:, i] = (below - above) / (2 * step[i])
        return K

    def from_cold(self, start: Start) -> Result:
        """Return the best plan from several first guesses, as the cost may have several valleys."""
        best = self.improve(self.at_rest(), start, _COLD_STEPS)
        if self.simulate is None or (best.is_usable and best.steps <= _FEW_STEPS):
            return best
        for share in _GAIN_SHARES:
            x = start.first[self.first_state :]
            (values,) = self.simulate(x, np.array([share]), start.set_point)
            alternative = self.improve(self.at_rest()._replace(values=values), start, _COLD_STEPS)
            if alternative.is_usable and (
                not best.is_usable or alternative.merit < (1 - _CONVERGED) * best.merit
            ):
                best = alternative
        return best

    def write_c(self, program: CProgram) -> None:
        """Add `improve_plan` and `plan_from_cold`."""
        values, multipliers = map(len, self.at_rest())
        self.solver.write_c(program)
        program.reserve(trial=values, norms=multipliers, penalties=multipliers)
        program.reserve(violations=multipliers, new_violations=multipliers)
        program.kernel("evaluate_plan", self.evaluate.function)
        program.kernel("approximate_plan", self.approximate.function)
        if self.simulate is not None:
            program.reserve(alternative=values + multipliers)
            program.kernel("simulate_plan", self.simulate.function)
            program.table("gain_shares", _GAIN_SHARES)
        program.add(
            template(__file__),
            alternatives=0 if self.simulate is None else len(_GAIN_SHARES),
            width=self.width,
            first_state=self.first_state,
            cold_steps=_COLD_STEPS,
            few_steps=_FEW_STEPS,
            converged=_CONVERGED,
            usable=_USABLE,
            sufficient_fall=_SUFFICIENT_FALL,
            halvings=_HALVINGS,
            penalty_margin=_PENALTY_MARGIN,
        )
