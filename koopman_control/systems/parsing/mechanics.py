"""A plant from SymPy's `KanesMethod` or `LagrangesMethod`.

Both give M(q) s' = F(s, u) for the state s, which is the coordinates followed by the speeds.
Lagrange's method adds a row and an unknown multiplier for each constraint.
"""

from collections.abc import Sequence
from typing import cast

import sympy as sp

from ...errors import EquationError
from ..protocols import MechanicsMethod
from . import implicit
from .declarations import Declarations, Reading
from .implicit import Residual
from .parser import finished, read_in_scope


class Mechanics:
    """Follows `WrittenEquations`."""

    discrete = False

    def __init__(self, given: object) -> None:
        method = cast(MechanicsMethod, given)
        try:
            self._mass_matrix: sp.Matrix = method.mass_matrix_full
            self._forcing: sp.Matrix = method.forcing_full
        except (ValueError, AttributeError) as error:
            raise EquationError(
                "the equations of motion are not formed yet. Call kanes_equations or "
                "form_lagranges_equations first"
            ) from error
        self._states = [*method.q, *method.u]

    def state_names(self) -> Sequence[object]:
        return self._states

    def read(self, declared: Declarations) -> Reading:
        scope = declared.scope([], is_latex=False)
        states = declared.written_states
        unknowns = [sp.Dummy(f"{state}'") for state in states]
        unknowns += [sp.Dummy("a multiplier") for _ in range(len(self._forcing) - len(states))]
        residuals = []
        for row, force in enumerate(self._forcing):
            where = f"row {row + 1} of the equations of motion"
            masses = [read_in_scope(entry, scope, where) for entry in self._mass_matrix.row(row)]
            inertia = sp.Add(*[mass * unknown for mass, unknown in zip(masses, unknowns)])
            residuals.append(Residual(inertia - read_in_scope(force, scope, where), where))
        rates = dict(zip(states, implicit.solve(residuals, unknowns, declared.values)))
        rhs = [finished(rates[x], scope, f"the equation of {x}") for x in declared.states]
        return Reading(rhs, scope)
