"""From a plant to its exact Koopman model.

The observables z = phi(x) are chosen so that the unforced plant maps them into their own span.
Then z' = A z + B(x, u) u, and for a plant x' = f(x) + g(x) u the input matrix is (dphi/dx) g(x).
The searches are in `lifting/`. Source: Iacob, Schoukens and Tóth, "Finite Dimensional Koopman
Form of Polynomial Nonlinear Systems", 2023.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..algebra.polynomials import rational
from ..algebra.printing import text
from ..algebra.ring import is_compound
from ..errors import EquationError, LiftingError
from ..lifting import search
from ..lifting.matrices import Lifting
from ..lifting.operator import Dynamics, exponentials, is_undefined, singular_terms, unforced
from ..systems.arguments import count, vector
from ..systems.parsing.declarations import as_list
from ..systems.parsing.parser import read_expression
from ..systems.plant import Plant
from ..systems.polysys import PlantLike, as_plant
from .model import MAX_OBSERVABLES, KoopmanModel
from .numeric_model import NumericModel

# The limit on an equation's degree too. Past it, the power of an ordinary state nears overflow.
_MAX_DEGREE = 100


class SymbolicExpression(Protocol):
    """A SymPy expression or matrix. SymPy's own classes would let anything pass a type checker."""

    @property
    def free_symbols(self) -> Iterable[sp.Basic]: ...


#: A function of the states, as text or in SymPy, or a constant.
ObservableLike = str | float | SymbolicExpression


def _read_observables(
    observables: ObservableLike | Iterable[ObservableLike] | None, plant: Plant
) -> list[sp.Expr]:
    """Return a user's observables as functions of the states, with numbers for the parameters."""
    equations = plant.equations
    symbols = {symbol.name: symbol for symbol in equations.variables + equations.params}
    expressions = []
    for index, value in enumerate(as_list(observables)):
        expression = read_expression(value, symbols, f"observable {index}")
        if expression.has(*equations.inputs):
            raise EquationError(
                f"observable {index} depends on an input. Give a function of the states alone."
            )
        with_values = expression.xreplace(equations.exact_values(plant.p))
        expressions.append(_rounded(with_values))
    return expressions


def _rounded(expr: sp.Expr) -> sp.Expr:
    """Round irrational weights to fractions: a basis needs exact coefficients."""
    if expr.is_Rational:
        return expr
    if expr.is_number:
        return rational(float(expr))
    if is_compound(expr):
        return expr.func(*[_rounded(argument) for argument in expr.args])
    return expr


def _with_nominal_input(plant: Plant, given: ArrayLike | None) -> Plant:
    singular = singular_terms(plant.equations)
    if given is not None and not singular:
        raise LiftingError(f"{plant.name} is smooth at zero input. Leave out nominal_input.")
    if given is not None:
        nominal = vector(given, plant.inputs, "nominal_input", LiftingError)
    elif singular and plant.limits is not None and np.isfinite(plant.limits).all():
        nominal = np.mean(plant.limits, axis=0)
    else:
        return plant
    equations = replace(plant.equations, nominal_input=tuple(map(rational, nominal)))
    for term in singular:
        if is_undefined(unforced(term, equations)):
            if given is None:
                return plant
            raise LiftingError(f"{text(term)} is not finite at nominal_input. Choose another.")
    return replace(plant, equations=equations)


def find_lifting(
    plant: Plant, degree: int | None, observables: list[sp.Expr], minimal: bool, limit: int
) -> Lifting:
    """Return a lifting with a constant A or, if that is the smaller, the one of this degree."""
    find_constant = search.minimal if minimal else search.constant
    if degree is None:
        try:
            return find_constant(plant.equations, plant.p, observables, limit)
        except LiftingError:
            equations = plant.equations
            if exponentials([*equations.rhs, *equations.outputs, *observables], equations.states):
                with suppress(LiftingError):  # the first refusal names the plant's own term
                    return find_constant(equations, plant.p, observables, limit, "drift")
            raise
    dynamics = Dynamics(plant.equations, observables)
    try:
        size_by_degree = search.scheduled_size(dynamics, degree)
        return find_constant(plant.equations, plant.p, observables, min(limit, size_by_degree))
    except LiftingError:
        pass  # there is none that small, and a failure below should not cite this one
    return search.by_degree(dynamics, plant.p, degree, limit)


def lift(
    plant: PlantLike,
    *,
    degree: int | None = None,
    observables: ObservableLike | Iterable[ObservableLike] | None = None,
    minimal: bool = False,
    max_observables: int = MAX_OBSERVABLES,
    nominal_input: ArrayLike | None = None,
) -> KoopmanModel:
    """Return an exact model z' = A z + B(x, u) u, y = C z of a plant, with z = phi(x).

    Parameters
    ----------
    plant : PolynomialSystem, or any python-control system that `polysys` takes
    degree : int, optional
        Allow a scheduled A(x), on all monomials up to this degree. That works for every
        plant. If a lifting with a constant A is no larger, it is returned instead.
    observables : list of str or sympy.Expr, optional
        Functions of the states to include. They follow the states in z. A parameter in one
        stands for its present value, whatever `params` the model is later simulated with.
    minimal : bool, optional
        Find the smallest lifting with a constant A. Its observables may be polynomials, and
        may hold for these parameter values only: see `model.depends_on_params`.
    max_observables : int, optional
        Refuse a lifting that grows past this size.
    nominal_input : array, optional
        For a plant that is singular at zero input, as with exp(-E/u): the input at which A takes
        such terms. Default: the middle of the input limits, or else B takes them whole. Either
        way the model is exact, and B is not finite at zero input.

    Returns
    -------
    KoopmanModel

    Raises
    ------
    LiftingError
        If no lifting with a constant A is found and `degree` is not given, or past the limit.

    Examples
    --------
    >>> from koopman_control import polysys
    >>> lift(polysys({"x1": "-0.1 x1", "x2": "x2 - x1^2 + u"}, inputs=["u"])).observables
    (x1, x2, x1**2)
    """
    snapshot = _with_nominal_input(as_plant(plant), nominal_input)
    limit = count(max_observables, "max_observables", error=LiftingError)
    if degree is not None and count(degree, "degree", error=LiftingError) > _MAX_DEGREE:
        raise LiftingError(
            f"degree is {degree}, past the limit of {_MAX_DEGREE}. Most plants need 2 to 5."
        )
    given = _read_observables(observables, snapshot)
    lifting = find_lifting(snapshot, degree, given, minimal, limit)
    return KoopmanModel(NumericModel(lifting, snapshot))
