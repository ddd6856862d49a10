"""The state-dependent Riccati law on the lifted model, u = ue - K(x) (z - ze).

K(x) is the LQR gain of the model frozen at x. Near a state at which that cannot be stabilised, the
law hands over continuously to the Jacobian gain. One kernel freezes the equation for Python and for
C. Python solves it by `linalg.riccati.doubling`, and `riccati.c` takes the same steps.
Where only B varies, Python first tries the quicker `gain_iteration`, which finds the same solution.

Source, for such laws on the plant's own states: L. Saluzzi, "The State-Dependent Riccati Equation
in Nonlinear Optimal Control: Analysis, Error Estimation and Numerical Approximation",
arXiv 2503.01587.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ..algebra.printing import numbers
from ..arrays import FloatArray
from ..linalg.riccati import doubling, equation, gain_iteration
from ..linalg.tolerances import TINY
from ..numeric.differences import Derivative
from ..numeric.graphs import ColumnCall
from ..numeric.memory import batches
from ..systems.equilibria.point import Point
from .c_program import CProgram, template
from .fallbacks import Reporter
from .procedure import Signal, Solver, kernel, stacked
from .regulator import slope_or_differences

# Near a state that cannot be stabilised, w'P(x)w grows without bound. The law hands over between
# these powers of ten times its value with P frozen. Lower ones would give up sound gains far from
# the operating point, and higher ones would let the input grow larger first.
_HANDOVER_DECADES = (6.0, 8.0)
# The frozen cost counts as at least this share of w'w, beside a P whose diagonal is 1. Along a
# direction that costs nothing, the ratio of the two costs would compare rounding errors.
_LEAST_COST = 1e-9
# The entries in one stack of matrices: 320 kB, so that a solver's stacks fit the processor's cache.
_STACK_ENTRIES = 40_000
# Up to this many observables, NumPy's overhead is most of a call, and a stack of states shares it.
_MOST_SHARED_SIZE = 24

_LAW = """/* The LQR gain of the lifted model, frozen at x. */
static int ${name}(state *s, const double *x, double *u)
{
    double T[NU * NU] = {0}, linear[NU] = {0};
    ${freeze}(s, x, s->riccati_A, s->riccati_B, s->riccati_Q, s->riccati_w, T, u, linear);
    return apply_gain(s, ${R}, ${base}, ${shift}, ${n}, T, linear, u);
}
"""


class Frozen(NamedTuple):
    """The equation at one state. With its gain K, the law is u = rest - T K w."""

    A: Signal
    B: Signal
    Q: Signal
    w: Signal
    T: Signal
    rest: Signal
    #: Jacobian LQR's input.
    linear: Signal


def _quadratic_forms(w: FloatArray, P: FloatArray) -> FloatArray:
    """Return |w'Pw| for a stack of column vectors, with one P or a stack."""
    values: FloatArray = np.abs(w.mT @ P @ w)
    return values.ravel()


class RiccatiSolver(Solver):
    """From a state to u, for the equation `frozen` at the symbols x.

    `base` is its solution at the operating point, where the law has Jacobian LQR's `slope`.
    """

    smooth = True
    costly = True

    def __init__(
        self,
        x: Signal,
        frozen: Frozen,
        *,
        R: FloatArray,
        base: FloatArray,
        shift: float,
        discrete: bool,
        point: Point,
        slope: FloatArray,
    ) -> None:
        self.size = len(R)
        self.shares_work = len(base) <= _MOST_SHARED_SIZE
        self._freeze = kernel([x], frozen)
        self._as_one_vector = ColumnCall(kernel([x], [stacked(*map(ca.vec, frozen))]))
        self._shapes = [part.shape for part in frozen]
        self._R = R
        self._base = base
        self._shift = shift
        self._discrete = discrete
        self._point = point
        self._slope = slope
        self._reporter = Reporter()
        self._iteration = None
        if not ca.depends_on(ca.vertcat(frozen.A, frozen.Q), x):
            A, B, Q, *_ = (stack[0] for stack in self._stacks(point.x[:, None]))
            at_rest = equation.RiccatiEquation(A, B, Q, R, discrete)
            self._iteration = gain_iteration.tabulate_if_suited(at_rest, base)

    def _stacks(self, x: FloatArray) -> list[FloatArray]:
        """Return each part of `Frozen` as a stack, with a matrix for each column of x."""
        entries = self._as_one_vector(x).T
        stacks = []
        first = 0
        for rows, columns in self._shapes:
            part = entries[:, first : first + rows * columns]
            stacks.append(np.ascontiguousarray(part.reshape(-1, columns, rows).mT))
            first += rows * columns
        return stacks

    def _share(self, w: FloatArray, P: FloatArray) -> FloatArray:
        """Return the scheduled input's share. It fades where the cost is vast beside the base."""
        least_cost = _LEAST_COST * (w**2).sum(axis=(1, 2))
        base_cost = _quadratic_forms(w, self._base) + least_cost + TINY
        decades = np.log10(_quadratic_forms(w, P) / base_cost + TINY)
        share: FloatArray = np.interp(decades, _HANDOVER_DECADES, (1.0, 0.0))
        return share

    def _solutions(self, equations: equation.RiccatiEquation) -> FloatArray:
        if self._iteration is None:
            return doubling.solve(equations, self._base, self._shift)
        A, B, Q, R, discrete = equations
        P = self._iteration.solve(B[:, :, 0] / np.sqrt(R))
        missed = np.isnan(P[:, 0, 0])
        if missed.any():
            rest = equation.RiccatiEquation(A[missed], B[missed], Q[missed], R, discrete)
            P[missed] = doubling.solve(rest, self._base, self._shift)
        return P

    def _at_columns(self, x: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            A, B, Q, w, T, rest, linear = self._stacks(x)
            equations = equation.RiccatiEquation(A, B, Q, self._R, self._discrete)
            P = self._solutions(equations)
            scheduled: FloatArray = (rest - T @ (equations.gain(P) @ w))[:, :, 0].T
            share = self._share(w, P)
            share[~np.isfinite(scheduled).all(axis=0) | np.isnan(share)] = 0
            if (share == 1).all():
                return scheduled
            linear = linear[:, :, 0].T
            blended = linear + share * (scheduled - linear)
        self._report_fallback(x[:, share < 1])
        return np.where(share > 0, blended, linear)  # with no share, the blend may be NaN

    def _report_fallback(self, x: FloatArray) -> None:
        # `interconnect` starts from all-zero inputs, which is no state of the plant.
        states = x[:, np.isfinite(x).all(axis=0) & x.any(axis=0)]
        if states.size:
            self._reporter.report(
                f"the Riccati equation has no usable solution at x = {numbers(states[:, 0])}. "
                "There, and at any other such state, the law falls back to the Jacobian LQR gain."
            )

    def __call__(self, arguments: FloatArray) -> FloatArray:
        if arguments.ndim == 1:
            return self._at_columns(arguments[:, None])[:, 0]
        u = np.empty((self.size, arguments.shape[1]))
        for batch in batches(arguments.shape[1], self._base.size, _STACK_ENTRIES):
            u[:, batch] = self._at_columns(arguments[:, batch])
        return u

    def derivative(self, arguments: FloatArray) -> Derivative:
        return slope_or_differences(self, arguments, self._point, self._slope)

    def write_c(self, program: CProgram) -> str:
        n = len(self._base)
        square = max(n, self.size) ** 2
        names = ["A", "B", "Q", "P", "K", "E", "G", "H", "W", "first", "second", "third"]
        program.reserve(riccati_w=n, **{f"riccati_{name}": square for name in names})
        program.add_once(template(__file__, "elimination.c"))
        program.add_once(
            template(__file__),
            discrete=int(self._discrete),
            most_steps=doubling.MOST_STEPS,
            settled=doubling.SETTLED,
            least_diagonal=doubling.LEAST_DIAGONAL,
            trusted=doubling.TRUSTED_RESIDUAL,
            acceptable=equation.ACCEPTABLE_RESIDUAL,
            least_terms=equation.LEAST_TERMS,
            least_cost=_LEAST_COST,
            handover_from=_HANDOVER_DECADES[0],
            handover_by=_HANDOVER_DECADES[1],
        )
        name = program.new_name("scheduled")
        program.add(
            _LAW,
            name=name,
            freeze=program.kernel(f"{name}_equation", self._freeze),
            base=program.table(f"{name}_base", self._base),
            R=program.table(f"{name}_weight", self._R),
            n=n,
            shift=self._shift,
        )
        return name
