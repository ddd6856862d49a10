"""Show that expressions are defined for every value of their variables.

Each part is bounded by interval arithmetic, from the leaves up, and must stay in the domain of the
function that takes it. Intervals overestimate a sum such as x^2 + x + 1, and cannot tell exp(x) > 0
from exp(x) >= 0. So SymPy's rules for signs and its count of real roots get a second look.

The answer errs on one side only: a term that is reported may be defined after all.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import sympy as sp

from .functions import DEFINITIONS, Whole, rebuilt, to_sympy
from .intervals import Interval, enclose

#: The least and the largest value of some variables. Any other takes every real value.
Ranges = Mapping[sp.Symbol, tuple[float, float]]

# Counting the roots of a polynomial is quick up to about this degree.
_HIGHEST_DEGREE = 20


def _interval(low: float, high: float) -> Interval:
    return Interval(np.array(low, dtype=float), np.array(high, dtype=float))


def _product(left: Interval, right: Interval) -> Interval:
    """Multiply real numbers. An infinite end is never reached, so zero times it is zero."""
    corners = np.outer(left, right)
    corners[np.isnan(corners)] = 0
    return _interval(corners.min(), corners.max())


def _has_one_sign(expr: sp.Expr, *, strictly: bool) -> int:
    """Return 1 or -1 if the expression has that sign for all real values, and otherwise 0."""
    real = {symbol: sp.Dummy(real=True) for symbol in expr.free_symbols}
    expr = to_sympy(expr).xreplace(real)
    for sign in (1, -1):
        signed = sign * expr
        if signed.is_positive or (not strictly and signed.is_nonnegative):
            return sign
    if len(real) == 1 and expr.is_polynomial():
        polynomial = sp.Poly(expr, *real.values())
        is_countable = polynomial.domain.is_Numerical and polynomial.degree() <= _HIGHEST_DEGREE
        if is_countable and not polynomial.count_roots():
            return 1 if polynomial.LC() > 0 else -1
    return 0


class _Bounds:
    """The bounds of each part so far, and the first part that may be undefined."""

    def __init__(self, ranges: Ranges) -> None:
        self._known = {symbol: _interval(*ends) for symbol, ends in ranges.items()}
        self.undefined: sp.Expr | None = None

    def __call__(self, expr: sp.Expr) -> Interval:
        if expr not in self._known:
            self._known[expr] = self._enclosed(expr)
        return self._known[expr]

    def _enclosed(self, expr: sp.Expr) -> Interval:
        if expr.is_Symbol:
            return _interval(-np.inf, np.inf)
        if expr.is_number:
            return enclose(expr, {})
        arguments = [self(argument) for argument in expr.args]
        if expr.is_Mul:
            return reduce(_product, arguments)
        if self.undefined is None and not self._is_defined(expr):
            self.undefined = expr
        places = [each if each.is_number else sp.Dummy() for each in expr.args]
        low, high = enclose(expr.func(*places), dict(zip(places, arguments)))
        return _interval(np.fmax(low, -np.inf).item(), np.fmin(high, np.inf).item())  # for NaN

    def _is_positive(self, expr: sp.Expr, *, strictly: bool = True) -> bool:
        low = self(expr).low
        is_clear = low > 0 if strictly else low >= 0
        return bool(is_clear) or _has_one_sign(expr, strictly=strictly) > 0

    def _is_nonzero(self, expr: sp.Expr) -> bool:
        low, high = self(expr)
        return bool(low > 0 or high < 0 or _has_one_sign(expr, strictly=True))

    def _is_defined(self, expr: sp.Expr) -> bool:
        """Tell whether the outermost operation takes every value of its arguments."""
        first = expr.args[0]
        if expr.is_Pow:
            if expr.exp.is_Integer:
                return bool(expr.exp > 0) or self._is_nonzero(first)
            return self._is_positive(first, strictly=not self(expr.exp).low > 0)
        if expr.func not in DEFINITIONS:
            return True
        low, high, has_ends, denominator = DEFINITIONS[expr.func].domain
        if high is not None and not self._is_positive(high - first, strictly=not has_ends):
            return False
        if low is not None and not self._is_positive(first - low, strictly=not has_ends):
            return False
        return denominator is None or self._is_nonzero(denominator(first))


def undefined_term(exprs: Sequence[sp.Expr], ranges: Ranges | None = None) -> sp.Expr | None:
    """Return a term that is not shown to be defined for all values in these ranges, or None."""
    bounds = _Bounds(ranges or {})
    with np.errstate(all="ignore"):
        for expr in exprs:
            bounds(rebuilt(expr, lambda part: part.args[0] if isinstance(part, Whole) else part))
    return bounds.undefined
