"""How much rounding the value of an expression holds, by running error analysis.

Each subexpression is evaluated together with a *size*: its rounding error over epsilon.

    a number or a variable    size = |value|
    a sum                     size = the sum of its terms' sizes
    any other f(a1, a2, ...)  size = |f| + sum of |df/dai| size(ai)

So `a - b` has the size |a| + |b| however well it cancels. Sizes carry the units of their
expression, so a test against them does not depend on units.

Source: N. J. Higham, "Accuracy and Stability of Numerical Algorithms", 1996.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..algebra.functions import DEFINITIONS, Sign
from ..arrays import FloatArray
from ..linalg.tolerances import EPSILON
from .black_box import Entry
from .differences import size_of_terms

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
