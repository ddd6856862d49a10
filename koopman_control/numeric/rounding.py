"""How much rounding the value of an expression holds, and whether it is at a kink.

Both ask whether a computed value is zero, which has an answer only beside the terms that it was
computed from. `term_sizes` gives those, and `find_kink` applies them to abs, sign, min and max.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..algebra.functions import (
    DEFINITIONS,
    PIECEWISE,
    Abs,
    Atan2,
    Hypot,
    Max,
    Min,
    Sign,
    subexpressions,
)
from ..algebra.taylor import partial_derivative
from ..arrays import FloatArray
from ..linalg.tolerances import EPSILON
from .black_box import Entry
from .compiled import Compiled
from .differences import size_of_terms

# --------------------------------------------------------------------------------------------------
# How much rounding the value of an expression holds, by running error analysis.
#
# Each subexpression is evaluated together with a *size*: its rounding error over epsilon.
#
#     a number or a variable    size = |value|
#     a sum                     size = the sum of its terms' sizes
#     any other f(a1, a2, ...)  size = |f| + sum of |df/dai| size(ai)
#
# So `a - b` has the size |a| + |b| however well it cancels. Sizes carry the units of their
# expression, so a test against them does not depend on units.
#
# Source: N. J. Higham, "Accuracy and Stability of Numerical Algorithms", 1996.

# Below about this size, epsilon times a number is itself past the least normal float, 2e-308.
_NEAR_UNDERFLOW = 1e-290


class _Rounded(NamedTuple):
    """A value and its size. NumPy's floats give NaN or infinity where Python's would raise."""

    value: np.float64
    size: float


def term_sizes(exprs: Sequence[sp.Expr], values: Mapping[sp.Symbol, float]) -> FloatArray:
    """Return the size of what each expression adds up, or zero where that is not finite."""
    known = _variables(values)
    with np.errstate(all="ignore"):
        sizes = np.array([_evaluate(expr, known).size for expr in exprs], dtype=float)
    return np.where(np.isfinite(sizes), sizes, 0.0)


def underflows(expr: sp.Expr, values: Mapping[sp.Symbol, float]) -> bool:
    """Tell whether an expression is zero only because its terms are too small for a float."""
    if term_sizes([expr], values)[0] > _NEAR_UNDERFLOW:
        return False
    try:
        with np.errstate(all="ignore", under="raise"):
            _evaluate(expr, _variables(values))
    except FloatingPointError:
        return True
    return False


def _given(value: float) -> _Rounded:
    return _Rounded(np.float64(value), abs(value))


def _variables(values: Mapping[sp.Symbol, float]) -> dict[sp.Expr, _Rounded]:
    return {symbol: _given(value) for symbol, value in values.items()}


def _evaluate(expr: sp.Expr, known: dict[sp.Expr, _Rounded]) -> _Rounded:
    """Evaluate an expression. `known` holds the variables, and gains each subexpression."""
    if expr in known:
        return known[expr]
    if expr.is_Atom:
        return _given(float(expr))
    if isinstance(expr, Entry):
        return _of_black_box(expr, [_evaluate(argument, known) for argument in expr.arguments])
    arguments = [_evaluate(argument, known) for argument in expr.args]
    if expr.is_Add:
        value = np.sum([term.value for term in arguments])
        size = sum(term.size for term in arguments)
        known[expr] = _Rounded(value, size)
    else:
        known[expr] = _propagate(expr, arguments)
    return known[expr]


def _of_black_box(entry: Entry, arguments: Sequence[_Rounded]) -> _Rounded:
    """Its terms are hidden, so its slopes stand in for them."""
    point = np.array([argument.value for argument in arguments])
    value = entry.box.function(point)[entry.index]
    return _Rounded(value, size_of_terms(entry.box.function, point)[entry.index])


def _propagate(expr: sp.Expr, arguments: Sequence[_Rounded]) -> _Rounded:
    """Apply an operation, and see how far the rounding of each argument moves the result."""
    values = [argument.value for argument in arguments]
    value = _apply(expr, values)
    size = abs(value)
    if isinstance(expr, Sign):  # its jump is no rounding error
        return _Rounded(value, size)
    for i, argument in enumerate(arguments):
        nudged = list(values)
        nudged[i] = argument.value + EPSILON * argument.size
        change = abs(_apply(expr, nudged) - value) / EPSILON
        if np.isfinite(change):  # a negative base has no power for a nudged whole exponent
            size += change
    return _Rounded(value, size)


def _apply(expr: sp.Expr, arguments: Sequence[np.float64]) -> np.float64:
    """Apply the outermost operation of an expression to these arguments."""
    result: np.float64
    if expr.is_Mul:
        result = np.float64(math.prod(arguments))
    elif expr.is_Pow:
        result = arguments[0] ** arguments[1]
    else:
        result = np.float64(DEFINITIONS[expr.func].on_arrays(*arguments))
    return result


# --------------------------------------------------------------------------------------------------
# Whether equations with abs, sign, min or max have a slope at a point.
#
# Each such function has a *switch*, the expression at whose zero it changes its formula. Where a
# switch is zero, the equations are written out for both sides. They have a kink if their values or
# slopes differ. So x abs(x) has none at zero, and abs(x) has one.

Values = Mapping[sp.Symbol, float]

# A switch this small beside its terms is zero. That covers what a root finder leaves.
_ON_SWITCH = 1e-9
# The two sides may differ by this share of their terms, since the switch is not exactly zero.
_SAME = 1e-6


def _values_at(exprs: Sequence[sp.Expr], values: Values) -> FloatArray:
    return Compiled(exprs, list(values))(np.array(list(values.values()), dtype=float))


def _is_zero(expr: sp.Expr, values: Values) -> bool:
    return bool(abs(_values_at([expr], values)[0]) <= _ON_SWITCH * term_sizes([expr], values)[0])


def _switch(term: sp.Expr) -> sp.Expr:
    return term.args[0] - term.args[1] if isinstance(term, Min | Max) else term.args[0]


def _is_switching(term: sp.Expr, values: Values) -> bool:
    if isinstance(term, Hypot):
        return all(_is_zero(argument, values) for argument in term.args)
    if isinstance(term, Atan2) and _values_at([term.args[1]], values)[0] > 0:
        return False  # it jumps across the negative axis only
    return _is_zero(_switch(term), values)


def _formula(term: sp.Expr, side: int) -> sp.Expr:
    """Return a function where its switch has this sign. `Hypot` and `Atan2` get a stand-in."""
    if isinstance(term, Sign):
        return sp.Integer(side)
    if isinstance(term, Atan2):
        return side * sp.pi
    if isinstance(term, Abs | Hypot):
        return side * sp.Add(*term.args)
    first_leads = (side > 0) == isinstance(term, Max)
    return term.args[0] if first_leads else term.args[1]


def _replaced(expr: sp.Expr, formulas: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    while expr.has(*formulas):  # a formula may hold another of the terms
        expr = expr.xreplace(formulas)
    return expr


def _piecewise_terms(exprs: Sequence[sp.Expr], variables: Sequence[sp.Symbol]) -> list[sp.Expr]:
    terms = [part for part in subexpressions(*exprs) if isinstance(part, PIECEWISE)]
    return [term for term in terms if term.has(*variables)]


def switching_terms(
    exprs: Sequence[sp.Expr], variables: Sequence[sp.Symbol], values: Values
) -> list[sp.Expr]:
    """Return the functions of the variables that change their formula at this point."""
    return [term for term in _piecewise_terms(exprs, variables) if _is_switching(term, values)]


def _value_and_slopes(
    expr: sp.Expr, variables: Sequence[sp.Symbol], values: Values
) -> tuple[FloatArray, FloatArray]:
    """Return them, and the sizes of their terms."""
    exprs = [expr, *[partial_derivative(expr, variable) for variable in variables]]
    return _values_at(exprs, values), term_sizes(exprs, values)


def find_kink(expr: sp.Expr, variables: Sequence[sp.Symbol], values: Values) -> sp.Expr | None:
    """Return a term at which the expression has a kink or a jump at this point, if any."""
    # Terms with one switch change sides together, so sign(x) abs(x) is smooth.
    groups: dict[sp.Expr, list[tuple[sp.Expr, int]]] = {}
    for term in switching_terms([expr], variables, values):
        switch = _switch(term)
        sign = -1 if switch.could_extract_minus_sign() else 1
        groups.setdefault(sign * switch, []).append((term, sign))

    def beside(usual: int, flipped: sp.Expr | None) -> tuple[FloatArray, FloatArray]:
        formulas: dict[sp.Expr, sp.Expr] = {}
        for switch, terms in groups.items():
            side = -usual if switch == flipped else usual
            formulas |= {term: _formula(term, side * sign) for term, sign in terms}
        return _value_and_slopes(_replaced(expr, formulas), variables, values)

    for switch, terms in groups.items():
        for usual in (1, -1):
            one, sizes = beside(usual, None)
            other, other_sizes = beside(usual, switch)
            with np.errstate(invalid="ignore"):
                if not (np.abs(one - other) <= _SAME * (sizes + other_sizes)).all():
                    return terms[0][0]
    return None


def local_formulas(
    exprs: Sequence[sp.Expr], variables: Sequence[sp.Symbol], values: Values
) -> tuple[sp.Expr, ...]:
    """Replace each abs, sign, min and max of the variables by its formula around this point.

    One that changes its formula right there stays.
    """
    formulas = {}
    for term in _piecewise_terms(exprs, variables):
        if not (isinstance(term, Hypot | Atan2) or _is_switching(term, values)):
            side = 1 if _values_at([_switch(term)], values)[0] > 0 else -1
            formulas[term] = _formula(term, side)
    return tuple(_replaced(expr, formulas) for expr in exprs)
