"""Sparse convex quadratic programs with soft rows, for a semidefinite H:

    minimise  x'Hx / 2 + g'x + the sum over the rows of cap * (how far A x is beyond its bounds).

A row's *cap* bounds its multiplier. It is infinite for a hard row. A soft row holds exactly unless
that takes a larger multiplier, which is Fletcher's exact L1 penalty.

Every step is one sparse LDL' factorisation by CasADi, of

    [H   A'] [x]   [-g]
    [A  -D ] [y] = [ b],        with D diagonal.

In MPC the active rows seldom change from one program to the next. So a guess of them is tried
first, with D zero on those rows. If that fails, a primal-dual interior-point method finds them, in
which D follows from each row's slack and multiplier. A solution counts only if it meets the
conditions of optimality.

Of CasADi's own solvers only qrqp can be written out as plain C, and from a cold start it reports
success on programs that it has not solved. `examples/benchmarks/predictive.py` compares them.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import FloatArray
from ...numeric.graphs import FastCall
from ..c_program import CProgram, template

# A wrong guess is corrected by its own result, and tried again, up to this often.
_GUESSES = 4
# The most steps of the interior-point method, which usually takes 20 to 35.
_INTERIOR_STEPS = 100
# The error in the conditions of optimality that a solution may have, beside its own size.
_TOLERANCE = 1e-5
# After this many steps, rounding is what holds the method up, and it settles for the larger error.
_USUAL_STEPS = 45
_ACCEPTABLE = 1e-3
# An entry this large would overflow in a factorisation. The programs are scaled to be near 1.
_LARGEST_ENTRY = 1e12

# This much in D, over the largest multiplier, lets the factorisation do without pivoting.
_REGULARISATION = 3e-9
# A few times the rounding of a double.
_PIVOT_NOISE = 1e-15
# The caps change from one program to the next. A row this near to its cap is guessed to be passed.
_NEAR_CAP = 0.9
# Each slack times its dual at the start. The method crawls if it starts below the multipliers, and
# takes only a few more steps if it starts far above.
_FIRST_PRODUCT = 1e7
# An interior step goes this share of the way to the nearest bound.
_TO_BOUNDARY = 0.995
# After a full step, the next aims at this share of the products of slacks and multipliers.
_LEAST_CENTRING = 0.05


class Program(NamedTuple):
    """The matrices are their nonzeros."""

    H: FloatArray
    g: FloatArray
    A: FloatArray
    lower: FloatArray
    upper: FloatArray
    caps: FloatArray


class Solution(NamedTuple):
    """A multiplier is positive for a row at its upper bound."""

    x: FloatArray
    multipliers: FloatArray
    slope: float  # g'x
    curvature: float  # x'Hx
    penalty: float  # of the soft rows that it passes


def _within(values: ca.MX, lower: ca.MX, upper: ca.MX) -> ca.MX:
    return ca.fmin(ca.fmax(values, lower), upper)


def _checked(program: list[ca.MX], x: ca.MX, y: ca.MX) -> list[ca.MX]:
    """Return x, the multipliers for a next guess, and the error with a `Solution`'s figures."""
    H, g, A, lower, upper, caps = program
    rows = A @ x
    pulled = H @ x
    nearest = _within(rows + y, lower, upper)
    pushed = rows + y - nearest
    next_y = _within(pushed, -caps, caps)
    is_passed = ca.fabs(pushed) > caps
    slope = ca.dot(g, x)
    curvature = ca.dot(x, pulled)
    penalty = ca.dot(is_passed * ca.fabs(next_y), ca.fabs(rows - _within(rows, lower, upper)))

    stationarity = ca.norm_inf(pulled + g + A.T @ y) / (1 + ca.norm_inf(g) + ca.norm_inf(y))
    # This is next_y - y, without the rounding of a large multiplier.
    misses = ca.if_else(is_passed, (next_y - y) / caps, rows - nearest)
    # On a long move, an input's whole range is far below the size of the program.
    scales = ca.fmin(ca.if_else(lower < upper, upper - lower, np.inf), 1 + ca.norm_inf(x))
    gap = ca.dot(ca.fabs(y), ca.fabs(misses)) / (1 + ca.fabs(slope) + curvature + penalty)
    error = stationarity + ca.norm_inf(misses / scales) + gap
    # A norm drops NaN, and these products do not.
    return [x, next_y, ca.vertcat(error, slope, curvature, penalty)]


def _give(y: ca.MX) -> ca.MX:
    """Return what is added to D, so that the factorisation needs no pivoting.

    A row then misses its bound by that times the change of its multiplier, which stays small.
    """
    give: ca.MX = _REGULARISATION / (1 + ca.norm_inf(y))
    return give


def _newton(H: ca.MX, A: ca.MX, D: ca.MX, right: ca.MX) -> tuple[ca.MX, ca.MX]:
    # Eliminating the rows adds A'A / D to H. A few times its rounding keeps every pivot positive.
    primal = H + ca.diag(_PIVOT_NOISE * ((A * A).T @ (1 / D)))
    both = ca.solve(ca.blockcat(primal, A.T, A, -ca.diag(D)), right, "ldl")
    return both[: H.shape[0]], both[H.shape[0] :]


def _on_active_rows(program: list[ca.MX], y: ca.MX) -> list[ca.MX]:
    H, g, A, lower, upper, caps = program
    at_upper = ca.logic_and(y > 0, upper < np.inf)
    at_lower = ca.logic_and(y < 0, lower > -np.inf)
    is_passed = ca.fabs(y) > _NEAR_CAP * caps
    active = ca.logic_or(lower == upper, ca.logic_or(at_lower, at_upper)) * (1 - is_passed)
    bounds = ca.if_else(active, ca.if_else(at_upper, upper, lower), 0)
    capped = ca.if_else(is_passed, ca.sign(y) * caps, 0)
    right = ca.vertcat(-g - A.T @ capped, bounds - _give(y) * active * y)
    x, free = _newton(H, ca.diag(active) @ A, 1 - active + _give(y), right)
    x, next_y, figures = _checked(program, x, free + capped)
    # A row that is pushed off one bound is set free, before it is tried on the other.
    changes_side = ca.logic_and(next_y * y < 0, lower < upper)
    return [x, ca.if_else(changes_side, 0, next_y), figures]


class _Interior(NamedTuple):
    """A point of the interior-point method, with a column for the lower and for the upper bounds.

    A bound is met with a slack, or if it is soft it is passed by an excess. The dual of a slack
    is the bound's multiplier, and that of an excess is what the cap has to spare.
    """

    x: ca.MX
    y: ca.MX
    slacks: ca.MX
    duals: ca.MX
    excess: ca.MX
    spare: ca.MX
    centring: ca.MX


def _bounds(program: list[ca.MX]) -> tuple[ca.MX, ca.MX, ca.MX]:
    """Return masks of the inequalities' bounds and of the soft ones, and their room at x = 0."""
    lower, upper, caps = program[3:]
    room = ca.vertcat(-lower, upper)
    is_bound = ca.logic_and(room < np.inf, ca.repmat(lower < upper, 2))
    return is_bound, is_bound * ca.repmat(caps < np.inf, 2), ca.if_else(is_bound, room, 0)


def _first_interior(program: list[ca.MX]) -> ca.MX:
    _, g, _, lower, _, caps = program
    is_bound, is_soft, room = _bounds(program)
    product = _FIRST_PRODUCT * (1 + ca.norm_inf(g))
    caps = ca.repmat(caps, 2)
    slacks = ca.fmax(ca.fmax(room, 1), 2 * product / caps)
    duals = is_bound * product / slacks
    spare = ca.if_else(is_soft, caps - duals, 1)
    first = _Interior(
        x=ca.MX.zeros(g.shape[0]),
        y=ca.MX.zeros(lower.shape[0]),
        slacks=slacks,
        duals=duals,
        excess=is_soft * product / spare,
        spare=spare,
        centring=ca.MX(_LEAST_CENTRING),
    )
    return ca.vertcat(*first)


def _interior_step(program: list[ca.MX], point: _Interior) -> list[ca.MX]:
    """Take a Newton step towards the point where each pair of duals has a smaller product."""
    H, g, A, lower, upper, _ = program
    x, y, slacks, duals, excess, spare, centring = point
    count = lower.shape[0]
    is_bound, is_soft, room = _bounds(program)
    rows = A @ x
    products = ca.dot(slacks, duals) + ca.dot(excess, spare)
    goal = centring * products / ca.fmax(ca.sum1(is_bound + is_soft), 1)
    # With the slack and the excess eliminated, a dual's next value is pull - ratio * move.
    within = room + ca.vertcat(rows, -rows)
    divisors = slacks + duals * excess / spare
    ratios = duals / divisors
    pulls = is_bound * (duals + goal / divisors) - ratios * (within + is_soft * goal / spare)

    is_equality = lower == upper
    stiffness = ratios[:count] + ratios[count:] + 1 / _LARGEST_ENTRY
    D = ca.if_else(is_equality, 0, 1 / stiffness)
    targets = ca.if_else(is_equality, lower - rows, (pulls[:count] - pulls[count:]) / stiffness)
    # In the change of y, the errors of the factorisation shrink with the step.
    right = ca.vertcat(-(H @ x + g + A.T @ y), targets + D * y)
    dx, dy = _newton(H, A, D + _give(y), right)

    # At an active bound, the multiplier tells the tiny move more accurately than A dx does.
    move = ca.if_else(stiffness > 1, targets + D * (y + dy), A @ dx)
    dual_steps = pulls - ratios * ca.vertcat(move, -move) - duals
    slack_steps = ca.if_else(is_bound, (goal - slacks * dual_steps) / duals - slacks, 0)
    excess_steps = is_soft * ((goal + excess * dual_steps) / spare - excess)
    shrinking = ca.vertcat(
        ca.if_else(is_bound, ca.fmax(-slack_steps / slacks, -dual_steps / duals), 0),
        ca.if_else(is_soft, ca.fmax(-excess_steps / excess, dual_steps / spare), 0),
    )
    share = _TO_BOUNDARY / ca.fmax(ca.mmax(shrinking), _TO_BOUNDARY)
    after = _Interior(
        x=x + share * dx,
        y=y + share * dy,
        slacks=slacks + share * slack_steps,
        duals=duals + share * dual_steps,
        excess=excess + share * excess_steps,
        spare=spare - share * is_soft * dual_steps,
        centring=ca.fmax((1 - share) ** 2, _LEAST_CENTRING),
    )
    return [ca.vertcat(*after), *_checked(program, after.x, after.y)]


def _is_solved(figures: FloatArray, tolerance: float = _TOLERANCE) -> bool:
    error, slope, curvature, _ = figures.tolist()
    return bool(error < tolerance and abs(slope) + curvature < np.inf)


class QuadraticSolver:
    """Solves programs with these patterns. Each of its functions takes a `Program` first."""

    def __init__(self, H: ca.Sparsity, A: ca.Sparsity) -> None:
        rows, unknowns = A.shape
        program = [ca.MX.sym("H", H), ca.MX.sym("g", unknowns), ca.MX.sym("A", A)]
        program += [ca.MX.sym(name, rows) for name in ("lower", "upper", "caps")]
        y = ca.MX.sym("y", rows)
        self.guess = FastCall(ca.Function("guess", [*program, y], _on_active_rows(program, y)))

        ends = np.cumsum([0, unknowns, rows, *[2 * rows] * 4, 1]).tolist()
        point = ca.MX.sym("point", ends[-1])
        step = _interior_step(program, _Interior(*ca.vertsplit(point, ends)))
        self.enter = FastCall(ca.Function("enter", program, [_first_interior(program)]))
        self.advance = FastCall(ca.Function("advance", [*program, point], step))

    def _by_guessing(self, program: Program, multipliers: FloatArray) -> Solution | None:
        for _ in range(_GUESSES):
            x, multipliers, figures = self.guess(*program, multipliers)
            if _is_solved(figures):
                return Solution(x, multipliers, *figures[1:].tolist())
            if not np.abs(multipliers).max() < _LARGEST_ENTRY:
                break
        return None

    def _from_interior(self, program: Program) -> Solution | None:
        (point,) = self.enter(*program)
        for step in range(_INTERIOR_STEPS):
            point, x, multipliers, figures = self.advance(*program, point)
            if _is_solved(figures, _TOLERANCE if step < _USUAL_STEPS else _ACCEPTABLE):
                # With the active rows known, one more step puts them exactly on their bounds.
                rough = Solution(x, multipliers, *figures[1:].tolist())
                return self._by_guessing(program, multipliers) or rough
            if not np.isfinite(point).all():
                break
        return None

    def __call__(self, program: Program, multipliers: FloatArray) -> Solution | None:
        """Return the solution, or None if there is none that passes the check."""
        # CasADi prints or raises on a NaN.
        largest = np.max([np.abs(part).max(initial=0) for part in program[:3]])
        bounds_are_sound = (program.lower < _LARGEST_ENTRY) & (program.upper > -_LARGEST_ENTRY)
        if not (largest < _LARGEST_ENTRY and bounds_are_sound.all()):
            return None
        return self._by_guessing(program, multipliers) or self._from_interior(program)

    def write_c(self, program: CProgram) -> None:
        """Add `solve_program`."""
        H, g, A, rows = map(self.enter.function.nnz_in, range(4))
        point = self.enter.function.nnz_out(0)
        program.reserve(qp_H=H, qp_g=g, qp_A=A, qp_lower=rows, qp_upper=rows)
        program.reserve(qp_caps=rows, qp_x=g, qp_y=rows)
        program.reserve(qp_guess_x=g, qp_guess_y=rows, qp_next_y=rows)
        program.reserve(qp_point=point, qp_next_point=point)
        program.kernel("solve_on_guess", self.guess.function)
        program.kernel("enter_interior", self.enter.function)
        program.kernel("advance_interior", self.advance.function)
        program.add(
            template(__file__),
            unknowns=g,
            rows=rows,
            of_H=H,
            of_A=A,
            point=point,
            guesses=_GUESSES,
            interior_steps=_INTERIOR_STEPS,
            usual_steps=_USUAL_STEPS,
            acceptable=_ACCEPTABLE,
            tolerance=_TOLERANCE,
            largest=_LARGEST_ENTRY,
        )
