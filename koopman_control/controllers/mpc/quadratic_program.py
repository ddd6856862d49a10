"""Sparse convex quadratic programs: minimise x'Hx / 2 + g'x with lower <= A x <= upper.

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
# The most steps of the interior-point method, which usually takes 10 to 25.
_INTERIOR_STEPS = 60
# The error in the conditions of optimality that a solution may have, beside its own size.
_TOLERANCE = 1e-5
# An entry this large would overflow in a factorisation. The programs are scaled to be near 1.
_LARGEST_ENTRY = 1e12

# This much on the diagonal lets the factorisation do without pivoting.
_REGULARISATION = 1e-9
# A soft limit that cannot be kept has multipliers up to this size. The method crawls if it starts
# below them, and takes only a few more steps if it starts far above.
_FIRST_DUAL = 1e6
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


class Solution(NamedTuple):
    """A multiplier is positive for a row at its upper bound."""

    x: FloatArray
    multipliers: FloatArray
    slope: float  # g'x
    curvature: float  # x'Hx


def _checked(program: list[ca.MX], x: ca.MX, y: ca.MX) -> list[ca.MX]:
    """Return x, the multipliers for a next guess, and the error, the slope and the curvature."""
    H, g, A, lower, upper = program
    rows = A @ x
    next_y = rows + y - ca.fmin(ca.fmax(rows + y, lower), upper)
    stationarity = ca.norm_inf(H @ x + g + A.T @ y) / (1 + ca.norm_inf(g) + ca.norm_inf(y))
    error = stationarity + ca.norm_inf(next_y - y) / (1 + ca.norm_inf(x))
    # A norm drops NaN, and these products do not.
    return [x, next_y, ca.vertcat(error, ca.dot(g, x), ca.dot(x, H @ x))]


def _newton(program: list[ca.MX], A: ca.MX, D: ca.MX, right: ca.MX) -> tuple[ca.MX, ca.MX]:
    H = program[0]
    primal = H + ca.diag(_REGULARISATION * (1 + ca.diag(H)))
    both = ca.solve(ca.blockcat(primal, A.T, A, -ca.diag(D + _REGULARISATION)), right, "ldl")
    return both[: H.shape[0]], both[H.shape[0] :]


def _on_active_rows(program: list[ca.MX], y: ca.MX) -> list[ca.MX]:
    _, g, A, lower, upper = program
    at_upper = ca.logic_and(y > 0, upper < np.inf)
    at_lower = ca.logic_and(y < 0, lower > -np.inf)
    active = ca.logic_or(lower == upper, ca.logic_or(at_lower, at_upper))
    bounds = ca.if_else(at_upper, upper, ca.if_else(active, lower, 0))
    right = ca.vertcat(-g, bounds - _REGULARISATION * active * y)
    return _checked(program, *_newton(program, ca.diag(active) @ A, 1 - active, right))


class _Interior(NamedTuple):
    """A point of the interior-point method. The lower bounds come first, then the upper ones."""

    x: ca.MX
    y: ca.MX
    slacks: ca.MX
    duals: ca.MX
    centring: ca.MX


def _bounds(program: list[ca.MX]) -> tuple[ca.MX, ca.MX]:
    """Return a mask of the finite bounds of inequalities, and how far x = 0 is within them."""
    lower, upper = program[3:]
    room = ca.vertcat(-lower, upper)
    is_bound = ca.logic_and(room < np.inf, ca.repmat(lower < upper, 2))
    return is_bound, ca.if_else(is_bound, room, 0)


def _first_interior(program: list[ca.MX]) -> ca.MX:
    _, g, _, lower, _ = program
    is_bound, room = _bounds(program)
    slacks = ca.fmax(room, 1)
    duals = is_bound * _FIRST_DUAL * (1 + ca.norm_inf(g)) / slacks
    first: ca.MX = ca.vertcat(
        ca.MX.zeros(g.shape[0] + lower.shape[0]), slacks, duals, _LEAST_CENTRING
    )
    return first


def _interior_step(program: list[ca.MX], point: _Interior) -> list[ca.MX]:
    """Take a Newton step towards the point where each slack times its dual has a smaller mean."""
    H, g, A, lower, upper = program
    x, y, slacks, duals, centring = point
    count = lower.shape[0]
    is_bound, room = _bounds(program)
    rows = A @ x
    goal = centring * ca.dot(slacks, duals) / ca.fmax(ca.sum1(is_bound), 1)
    gaps = is_bound * (room + ca.vertcat(rows, -rows) - slacks)
    ratios = duals / slacks
    pulls = is_bound * goal / slacks - ratios * gaps

    is_equality = lower == upper
    stiffness = ratios[:count] + ratios[count:] + 1 / _LARGEST_ENTRY
    D = ca.if_else(is_equality, 0, 1 / stiffness)
    targets = ca.if_else(is_equality, lower - rows, (pulls[:count] - pulls[count:]) / stiffness)
    # In the change of y, the errors of the factorisation shrink with the step.
    right = ca.vertcat(-(H @ x + g + A.T @ y), targets + D * y)
    dx, dy = _newton(program, A, D, right)

    # At an active bound, the multiplier tells the tiny move more accurately than A dx does.
    move = ca.if_else(stiffness > 1, targets + D * (y + dy), A @ dx)
    moves = is_bound * ca.vertcat(move, -move)
    slack_steps = moves + gaps
    dual_steps = pulls - ratios * moves - duals
    shrinking = ca.vertcat(-slack_steps / slacks, ca.if_else(is_bound, -dual_steps / duals, 0))
    share = _TO_BOUNDARY / ca.fmax(ca.mmax(shrinking), _TO_BOUNDARY)
    after = _Interior(
        x=x + share * dx,
        y=y + share * dy,
        slacks=slacks + share * slack_steps,
        duals=duals + share * dual_steps,
        centring=ca.fmax((1 - share) ** 2, _LEAST_CENTRING),
    )
    return [ca.vertcat(*after), *_checked(program, after.x, after.y)]


def _is_solved(figures: FloatArray) -> bool:
    error, slope, curvature = figures.tolist()
    return bool(error < _TOLERANCE and abs(slope) + curvature < np.inf)


class QuadraticSolver:
    """Solves programs with these patterns. Each of its functions takes a `Program` first."""

    def __init__(self, H: ca.Sparsity, A: ca.Sparsity) -> None:
        rows, unknowns = A.shape
        program = [ca.MX.sym("H", H), ca.MX.sym("g", unknowns), ca.MX.sym("A", A)]
        program += [ca.MX.sym("lower", rows), ca.MX.sym("upper", rows)]
        y = ca.MX.sym("y", rows)
        self.guess = FastCall(ca.Function("guess", [*program, y], _on_active_rows(program, y)))

        ends = np.cumsum([0, unknowns, rows, 2 * rows, 2 * rows, 1]).tolist()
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
        for _ in range(_INTERIOR_STEPS):
            point, x, multipliers, figures = self.advance(*program, point)
            if _is_solved(figures):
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
        program.reserve(qp_H=H, qp_g=g, qp_A=A, qp_lower=rows, qp_upper=rows, qp_x=g, qp_y=rows)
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
            tolerance=_TOLERANCE,
            largest=_LARGEST_ENTRY,
        )
