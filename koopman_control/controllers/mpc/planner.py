"""Improve a plan by sequential quadratic programming, in a bounded number of steps.

Each step d solves the Gauss-Newton program at the plan. It is halved until it lowers the *merit*,

    the cost + the sum over the rows of penalty * violation,

by a share of what it promised. Each penalty stays above its row's multiplier, so a short enough
step always does. After a step that had to be halved, the next is damped, as in the method of
Levenberg and Marquardt. From the last sample's plan, one step is usually enough.
"""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse.linalg

from ...arrays import FloatArray
from ...numeric.graphs import FastCall, Graph, function
from ...systems.equilibria.point import Point
from ..c_program import CProgram, template
from .guesses import carry_over, simulated_plan
from .prediction import prediction
from .problem import PredictiveProblem
from .quadratic_program import Program, QuadraticSolver
from .review import RETRY_SAMPLES, Findings, review
from .stage import Stage
from .transcription import Setting, Transcription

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
# The damping after a step that was halved: at first, and at most. Each further such step multiplies
# it by the factor, and each full step divides it.
_FIRST_DAMPING = 0.01
_MOST_DAMPING = 1e3
_DAMPING_FACTOR = 4.0
# A penalty is this many times its multiplier, which is for half the cost.
_PENALTY_MARGIN = 2.4
# A first guess that converges in so few steps has met no nonlinearity, and needs no alternatives.
_FEW_STEPS = 4
# The alternative guesses: the loop under Jacobian LQR, and the open loop.
_GAIN_SHARES = (1.0, 0.0)
# The most new plans at one sample: one for each stretch of the horizon, and for the terminal cost.
_MOST_REPLANS = 11
_STRETCH = Setting._fields.index("stretch")
_PAUSE = Setting._fields.index("pause")

# Deviations below this share of the set point are near its rounding, and count as this large.
_LEAST_DEVIATION = 1e-7
_LEAST_SIZE = 1e-100
# The step of a central difference, in the units of the plan or beside the state itself.
_NEAR = 1e-7


class Plan(NamedTuple):
    """Each interval's input, inner point and last state; each row's multiplier; and a `Setting`."""

    values: FloatArray
    multipliers: FloatArray
    setting: FloatArray


class Result(NamedTuple):
    plan: Plan
    merit: float
    is_usable: bool
    steps: int


def _next_damping(damping: float, share: float) -> float:
    if share == 1:
        return damping / _DAMPING_FACTOR
    return min(max(_DAMPING_FACTOR * damping, _FIRST_DAMPING), _MOST_DAMPING)


def _start(stage: Stage) -> ca.Function:
    """Return a plan's start, from the state, the last input, the target and the parameters."""
    model = stage.model
    problem = model.problem
    state = Graph.sym("state", problem.plant.n)
    last_input = Graph.sym("last_input", problem.plant.m)
    x = model.first_state(state)
    u = (last_input - model.ue) / problem.input_units
    if problem.rate_limits is None:
        u = 0 * u
    matters = np.ones(model.size)
    matters[list(problem.drifting)] = 0
    units = problem.state_units[: problem.plant.n]
    resting = ca.vertcat(model.xe / units, model.ue / problem.input_units, (1 - matters) * x)
    size = ca.norm_2(ca.vertcat(matters * x, u, _LEAST_DEVIATION * resting, _LEAST_SIZE))
    first = ca.vertcat(u, Graph.zeros(stage.width - problem.plant.m - model.size), x)
    # With the plant's update at the target taken off, a prediction rests there exactly.
    rest = model.parameters.function(problem.plant.equations.rhs)(model.xe, model.ue)
    for i in problem.drifting:
        rest[i] = model.xe[i] if problem.plant.discrete else 0
    given = model.parameters.given
    start = ca.vertcat(first, size, model.xe, model.ue, rest, given)
    return function([state, last_input, model.xe, model.ue, given], [start])


class Planner:
    """The compiled graphs of one problem."""

    def __init__(self, problem: PredictiveProblem) -> None:
        whole = Transcription(prediction(problem))
        self.problem = problem
        self.count = whole.count
        self.width = whole.stage.width
        self.height = whole.stage.height
        self.first_state = self.width - whole.stage.model.size
        self.begin = FastCall(_start(whole.stage))
        self.evaluate = FastCall(whole.evaluate())
        self.approximate = FastCall(whole.approximate())
        self.solver = QuadraticSolver(*map(self.approximate.function.sparsity_out, (0, 2)))
        self._simulate = None if problem.linear else FastCall(simulated_plan(whole))
        self._review = FastCall(review(whole))
        self._carry_over = FastCall(carry_over(whole))

    def __reduce__(self) -> tuple[Callable[[PredictiveProblem], "Planner"], tuple[object]]:
        return Planner, (self.problem,)

    def __deepcopy__(self, memo: dict[int, object]) -> "Planner":
        return self  # nothing in it changes

    def start(self, state: FloatArray, last_input: FloatArray, target: Point) -> FloatArray:
        designed = self.problem.plant.values_of(self.problem.parameters)
        return self.begin(state, last_input, *target, designed)[0]

    def at_rest(self) -> Plan:
        sizes = self.count * self.width, self.count * self.height, len(Setting._fields)
        return Plan(*map(np.zeros, sizes))

    def times(self, plan: Plan) -> FloatArray:
        """Return the times of a plan's states, from that of its start."""
        times: FloatArray = self.problem.grid.times[int(plan.setting[_STRETCH])]
        return times.copy()

    def carried_over(self, plan: Plan, setting: FloatArray, delay: float) -> Plan:
        """Return the plan for another setting, as a guess for a start that is so much later."""
        values, multipliers = self._carry_over(*plan, setting, np.array(delay))
        return Plan(values, multipliers, setting)

    def improve(self, plan: Plan, start: FloatArray, most_steps: int) -> Result:
        """Return the best plan that so many steps reach from this one."""
        values, multipliers, setting = plan
        least_cost = start[self.width].item() ** 2
        penalties = np.zeros(len(multipliers))
        # What the violations are worth, and how much of that no step can remove.
        cost = worth = unavoidable = 0.0
        has_moved = False
        steps = 0
        damping = 0.0
        while steps < most_steps:
            steps += 1
            program, units, cost, size, violations = self._approximated(
                Plan(values, multipliers, setting), start, damping
            )
            scale = size**2
            found = self.solver(program, multipliers / units)
            if found is None:
                break
            multipliers = found.multipliers * units
            least = _PENALTY_MARGIN * np.abs(multipliers)
            penalties = np.maximum(least, (penalties + least) / 2)
            penalties = np.minimum(penalties, 2 * program.caps * units)
            worth = float(penalties @ violations)
            unavoidable = 2 * scale * found.penalty
            merit = cost + worth
            promised = worth - unavoidable - 2 * scale * found.slope
            negligible = _CONVERGED * (cost + _CONVERGED * least_cost)
            is_small = scale * found.curvature < negligible
            negligible += _CONVERGED * unavoidable
            # A step that promises next to nothing is taken even if rounding hides its gain.
            enough = -negligible if promised < negligible else np.inf

            share = 1.0
            for _ in range(_HALVINGS):
                trial = values + share * size * found.x
                new_cost, new_violations = self._evaluated(trial, setting, start)
                new_worth = float(penalties @ new_violations)
                fall = merit - new_cost - new_worth
                if fall >= _SUFFICIENT_FALL * share * promised or fall > enough:
                    break
                share /= 2
            else:
                break
            damping = _next_damping(damping, share)
            values = trial
            cost = new_cost
            worth = new_worth
            has_moved = True
            if is_small and worth - unavoidable < negligible:
                break
        allowed = _USABLE * (cost + unavoidable + _CONVERGED * least_cost)
        is_usable = has_moved and worth - unavoidable < allowed
        return Result(Plan(values, multipliers, setting), cost + worth, is_usable, steps)

    def _approximated(
        self, plan: Plan, start: FloatArray, damping: float
    ) -> tuple[Program, FloatArray, float, float, FloatArray]:
        *program, units, cost, size, violations = self.approximate(
            plan.values, plan.setting, start, plan.multipliers, np.array(damping)
        )
        return Program(*program), units, cost.item(), size.item(), violations

    def _evaluated(
        self, values: FloatArray, setting: FloatArray, start: FloatArray
    ) -> tuple[float, FloatArray]:
        cost, violations = self.evaluate(values, setting, start)
        return cost.item(), violations

    def local_gain(self) -> FloatArray:
        """Return K of the first input near the operating point, as if there were no limits."""
        problem = self.problem
        xe, ue = problem.point

        def program(x: FloatArray) -> Program:
            start = self.start(x, ue, problem.point)
            scaled, _, _, size, _ = self._approximated(self.at_rest(), start, 0.0)
            return scaled._replace(
                g=size * scaled.g, lower=size * scaled.lower, upper=size * scaled.upper
            )

        # The solution is linear in g and in the equalities' bounds, so their slopes give its own.
        at_rest = program(xe)
        is_equality = at_rest.lower == at_rest.upper
        steps = _NEAR * np.maximum(problem.state_units[: len(xe)], np.abs(xe))
        slopes = []
        for step, move in zip(steps, np.diag(steps)):
            above = program(xe + move)
            below = program(xe - move)
            bounds = above.lower[is_equality] - below.lower[is_equality]
            slopes.append(np.concatenate([below.g - above.g, bounds]) / (2 * step))
        H, A = (
            ca.DM(self.approximate.function.sparsity_out(i), at_rest[i]).sparse() for i in (0, 2)
        )
        equalities = A.tocsr()[is_equality]
        conditions = scipy.sparse.block_array([[H, equalities.T], [equalities, None]], format="csc")
        try:
            solution = scipy.sparse.linalg.splu(conditions).solve(np.transpose(slopes))
        except RuntimeError:  # the matrix is singular
            return np.full((len(ue), len(xe)), np.nan)
        K: FloatArray = -problem.input_units[:, None] * solution[: len(ue)]
        return K

    def from_guesses(self, first: Plan, start: FloatArray) -> Result:
        """Return the best plan from this guess and others, as the cost may have several valleys."""
        best = self.improve(first, start, _COLD_STEPS)
        if self._simulate is None or (best.is_usable and best.steps <= _FEW_STEPS):
            return best
        for share in _GAIN_SHARES:
            (values,) = self._simulate(np.array(share), first.setting, start)
            guess = Plan(values, 0 * first.multipliers, first.setting)
            alternative = self.improve(guess, start, _COLD_STEPS)
            if alternative.is_usable and (
                not best.is_usable or alternative.merit < (1 - _CONVERGED) * best.merit
            ):
                best = alternative
        return best

    def settle(self, plan: Plan, start: FloatArray) -> tuple[Plan, FloatArray, Findings]:
        """Replan until a usable plan passes its review. Return it, and the next setting."""
        for replans in count():
            setting, figures = self._review(plan.values, plan.setting, start, plan.multipliers)
            findings = Findings(*figures.tolist())
            if not findings.must_replan or replans == _MOST_REPLANS:
                break
            attempt = self.from_guesses(self.carried_over(plan, setting, 0.0), start)
            if not attempt.is_usable:
                setting = plan.setting.copy()
                setting[_PAUSE] = RETRY_SAMPLES
                break
            plan = attempt.plan
        return plan, setting, findings

    def write_c(self, program: CProgram) -> None:
        """Add `improve_plan`, `plan_from_guesses`, `carry_plan` and `settle_plan`."""
        values, rows, settings = map(len, self.at_rest())
        self.solver.write_c(program)
        program.reserve(trial=values, units=rows, penalties=rows, violations=rows)
        program.kernel("evaluate_plan", self.evaluate.function)
        program.kernel("approximate_plan", self.approximate.function)
        program.kernel("review_plan", self._review.function)
        program.kernel("carry_over", self._carry_over.function)
        if self._simulate is not None:
            program.reserve(alternative=values + rows + settings)
            program.kernel("simulate_plan", self._simulate.function)
            program.table("gain_shares", _GAIN_SHARES)
        program.add(
            template(__file__),
            alternatives=0 if self._simulate is None else len(_GAIN_SHARES),
            settings=settings,
            pause=_PAUSE,
            findings=len(Findings._fields),
            must_replan=Findings._fields.index("must_replan"),
            most_replans=_MOST_REPLANS,
            retry_samples=RETRY_SAMPLES,
            width=self.width,
            cold_steps=_COLD_STEPS,
            few_steps=_FEW_STEPS,
            converged=_CONVERGED,
            usable=_USABLE,
            sufficient_fall=_SUFFICIENT_FALL,
            first_damping=_FIRST_DAMPING,
            most_damping=_MOST_DAMPING,
            damping_factor=_DAMPING_FACTOR,
            halvings=_HALVINGS,
            penalty_margin=_PENALTY_MARGIN,
        )
