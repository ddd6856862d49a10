"""Interval arithmetic: guaranteed bounds on expressions, and proofs that they are defined.

Each operation of an expression is replaced by one that maps intervals to an interval holding
all its values, such as [a, b] + [c, d] = [a + c, b + d]. A variable that occurs twice is taken
as two, so the bounds are too wide, but less so on a smaller box. We therefore cut the box into
cells, and take the hull of the cells' bounds.

Source: R. E. Moore, "On Computing the Range of a Rational Function of n Variables Over a
Bounded Region", 1976.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..arrays import BoolArray, FloatArray
from ..linalg.tolerances import ROUNDING
from .functions import (
    DEFINITIONS,
    Abs,
    Atan2,
    Hypot,
    Impulse,
    RealFunction,
    Whole,
    rebuilt,
    to_sympy,
)
from .taylor import Feature, Remainder

# The most cells in a box, and the pieces of the ray in a remainder's integral. More give tighter
# bounds, and the work grows as their product.
_CELLS = 512
_RAY_PIECES = 32
# A remainder as a quotient subtracts nearly equal numbers, so it is allowed to lose 7 digits.
_QUOTIENT_ROUNDING = 1e-9


class Interval(NamedTuple):
    """A lower and an upper bound for each cell."""

    low: FloatArray
    high: FloatArray


Box = Mapping[sp.Symbol, Interval]


def _hull(*values: FloatArray) -> Interval:
    stacked = np.array(np.broadcast_arrays(*values))
    return Interval(stacked.min(axis=0), stacked.max(axis=0))


def _sum(left: Interval, right: Interval) -> Interval:
    return Interval(left.low + right.low, left.high + right.high)


def _product(left: Interval, right: Interval) -> Interval:
    return _hull(
        left.low * right.low, left.low * right.high, left.high * right.low, left.high * right.high
    )


def _widened(interval: Interval, share: float) -> Interval:
    low, high = interval
    return Interval(low - share * np.abs(low), high + share * np.abs(high))


def _unbounded_where(pole: BoolArray, interval: Interval) -> Interval:
    return Interval(np.where(pole, -np.inf, interval.low), np.where(pole, np.inf, interval.high))


def _contains(interval: Interval, point: float, period: float) -> BoolArray:
    """Tell which cells contain the point plus some whole number of periods."""
    first: FloatArray = np.ceil((interval.low - point) / period)
    last: FloatArray = np.floor((interval.high - point) / period)
    return first <= last


def _power(base: Interval, power: sp.Expr) -> Interval:
    """Bound a power with a constant exponent, which is monotonic on each side of zero."""
    ends = _hull(base.low ** float(power), base.high ** float(power))
    contains_zero = (base.low <= 0) & (base.high >= 0)
    if power < 0:
        return _unbounded_where(contains_zero, ends)
    if power.is_even:
        return Interval(np.where(contains_zero, 0.0, ends.low), ends.high)
    return ends


def _at_ends(function: sp.FunctionClass, argument: Interval) -> Interval:
    on_arrays = DEFINITIONS[function].on_arrays
    return _hull(on_arrays(argument.low), on_arrays(argument.high))


def _wave(function: sp.FunctionClass, peak: float, angle: Interval) -> Interval:
    """Bound a sine or a cosine by its values at the ends, and by any peak or trough between."""
    ends = _at_ends(function, angle)
    has_trough = _contains(angle, peak + math.pi, math.tau)
    has_peak = _contains(angle, peak, math.tau)
    return Interval(np.where(has_trough, -1.0, ends.low), np.where(has_peak, 1.0, ends.high))


_sine = partial(_wave, sp.sin, math.pi / 2)
_cosine = partial(_wave, sp.cos, 0.0)


def _tangent(angle: Interval) -> Interval:
    return _unbounded_where(_contains(angle, math.pi / 2, math.pi), _at_ends(sp.tan, angle))


def _cotangent(angle: Interval) -> Interval:
    return _product(_cosine(angle), _power(_sine(angle), sp.S.NegativeOne))


def _valley(function: sp.FunctionClass, least: float, value: Interval) -> Interval:
    """Bound a function that falls to its least value at zero, and rises from there."""
    ends = _at_ends(function, value)
    return Interval(np.where(value.low * value.high <= 0, least, ends.low), ends.high)


_magnitude = partial(_valley, Abs, 0.0)


def _impulse(value: Interval) -> Interval:
    zero = np.zeros_like(value.low)
    return _unbounded_where(value.low * value.high <= 0, Interval(zero, zero))


def _hypotenuse(x: Interval, y: Interval) -> Interval:
    return Interval(*map(np.hypot, _magnitude(x), _magnitude(y)))


def _angle(y: Interval, x: Interval) -> Interval:
    """Bound atan2, which has its extremes at the corners of a cell that misses its jump."""
    corners = _hull(*[np.arctan2(up, right) for up in y for right in x])
    jumps = (y.low <= 0) & (y.high >= 0) & (x.low <= 0)
    return Interval(np.where(jumps, -math.pi, corners.low), np.where(jumps, math.pi, corners.high))


# The rule for each function that is not monotonic.
_RULES: dict[sp.FunctionClass, Callable[..., Interval]] = {
    sp.sin: _sine,
    sp.cos: _cosine,
    sp.tan: _tangent,
    sp.cot: _cotangent,
    sp.cosh: partial(_valley, sp.cosh, 1.0),
    Abs: _magnitude,
    Impulse: _impulse,
    Hypot: _hypotenuse,
    Atan2: _angle,
}


def enclose(expr: sp.Expr, box: Box) -> Interval:
    """Bound an expression on each cell."""
    if expr.is_number:
        return _hull(np.array(float(expr)))
    if expr.is_Symbol:
        return box[expr]
    arguments = [enclose(argument, box) for argument in expr.args]
    if expr.is_Add:
        return reduce(_sum, arguments)
    if expr.is_Mul:
        return reduce(_product, arguments)
    if expr.is_Pow:
        base, exponent = arguments
        if expr.exp.is_number:
            return _power(base, expr.exp)
        return _at_ends(sp.exp, _product(exponent, _at_ends(sp.log, base)))
    definition = DEFINITIONS[expr.func]
    if not definition.is_monotonic:
        return _RULES[expr.func](*arguments)
    if isinstance(expr, RealFunction):  # it rises with each argument
        return Interval(*map(definition.on_arrays, *arguments))
    return _at_ends(expr.func, arguments[0])


def _enclose_integral(remainder: Remainder, box: Box) -> Interval:
    """Bound a remainder by the weighted mean of its integrand's bounds on pieces of the ray."""
    edges = np.linspace(0, 1, _RAY_PIECES + 1)[:, None]
    pieces = Interval(edges[:-1], edges[1:])
    # The weight k (1 - s)^(k - 1) has the antiderivative -(1 - s)^k.
    weights = -np.diff((1 - edges) ** remainder.order, axis=0)
    on_ray = dict(box)
    for variable in remainder.variables:
        on_ray[variable] = _product(box[variable], pieces)
    low, high = enclose(remainder.integrand, on_ray)
    return Interval((weights * low).sum(axis=0), (weights * high).sum(axis=0))


def _enclose_remainder(remainder: Remainder, box: Box) -> Interval:
    integral = _enclose_integral(remainder, box)
    if len(remainder.variables) > 1:
        return integral
    # Where a pole lies between a cell and the origin, the integral has no bounds. In one
    # variable the remainder is also a quotient, which has bounds on cells that avoid zero.
    quotient = _widened(enclose(remainder.symbolic(), box), _QUOTIENT_ROUNDING)
    cells = box[remainder.variables[0]]
    avoids_zero = cells.low * cells.high > 0
    is_bounded = integral.high - integral.low < np.inf  # False for NaN too
    use_quotient = avoids_zero & ~is_bounded
    return Interval(
        np.where(use_quotient, np.fmax(integral.low, quotient.low), integral.low),
        np.where(use_quotient, np.fmin(integral.high, quotient.high), integral.high),
    )


def _grid(limits: Mapping[sp.Symbol, tuple[float, float]], axes: Sequence[sp.Symbol]) -> Box:
    """Cut a box into equal cells along some of its axes."""
    box = {}
    for symbol, (low, high) in limits.items():
        box[symbol] = Interval(np.array([low]), np.array([high]))
    if not axes:
        return box
    per_axis = max(1, int(_CELLS ** (1 / len(axes))))
    places = np.indices([per_axis] * len(axes)).reshape(len(axes), -1)
    for symbol, place in zip(axes, places):
        edges = np.linspace(*limits[symbol], per_axis + 1)
        box[symbol] = Interval(edges[place], edges[place + 1])
    return box


def feature_bounds(
    feature: Feature,
    variables: Sequence[sp.Symbol],
    limits: Mapping[sp.Symbol, tuple[float, float]],
) -> tuple[float, float]:
    """Return bounds on a feature; `limits` covers its variables and its parameters."""
    axes = []
    if not feature.is_polynomial:  # in a monomial no variable occurs twice, so one cell is exact
        used = feature.symbols(variables)
        axes = [variable for variable in variables if variable in used]
    box = _grid(limits, axes)
    without_remainder = Feature(feature.powers, feature.function)
    with np.errstate(all="ignore"):
        cells = enclose(without_remainder.symbolic(variables), box)
        if feature.remainder is not None:
            cells = _product(cells, _enclose_remainder(feature.remainder, box))
    low = float(cells.low.min())
    high = float(cells.high.max())
    # NumPy rounds to the nearest float and not outwards, so the bounds are widened.
    is_variable = feature.is_polynomial and sum(feature.powers) == 1
    rounding = 0.0 if is_variable else ROUNDING
    return low - rounding * abs(low), high + rounding * abs(high)


# --------------------------------------------------------------------------------------------------
# Show that expressions are defined for every value of their variables.
#
# Each part is bounded by interval arithmetic, from the leaves up, and must stay in the domain of
# the function that takes it. Intervals overestimate a sum such as x^2 + x + 1, and cannot tell
# exp(x) > 0 from exp(x) >= 0. So SymPy's rules for signs and its count of real roots get a second
# look.
#
# The answer errs on one side only: a term that is reported may be defined after all.

#: The least and the largest value of some variables. Any other takes every real value.
Ranges = Mapping[sp.Symbol, tuple[float, float]]

# Counting the roots of a polynomial is quick up to about this degree.
_HIGHEST_DEGREE = 20


def _interval(low: float, high: float) -> Interval:
    return Interval(np.array(low, dtype=float), np.array(high, dtype=float))


def _real_product(left: Interval, right: Interval) -> Interval:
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
            return reduce(_real_product, arguments)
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


def _without_brackets(expr: sp.Expr) -> sp.Expr:
    return rebuilt(expr, lambda part: part.args[0] if isinstance(part, Whole) else part)


def undefined_term(exprs: Sequence[sp.Expr], ranges: Ranges | None = None) -> sp.Expr | None:
    """Return a term that is not shown to be defined for all values in these ranges, or None."""
    bounds = _Bounds(ranges or {})
    with np.errstate(all="ignore"):
        for expr in exprs:
            bounds(_without_brackets(expr))
    return bounds.undefined


# --------------------------------------------------------------------------------------------------
# The least and the largest value that an expression can take.
#
# Intervals alone find no bound on x^2 - 2 x. So the quadratic terms of each sum are bounded
# together, by completing the square in one variable after another:
#
#     a x^2 + b x + c = a (x + b / 2a)^2 + c - b^2 / 4a.


def _degree(expr: sp.Expr) -> float:
    """Return a polynomial's degree as it is written, and infinity for any other expression."""
    if expr.is_number or expr.is_Symbol:
        return float(expr.is_Symbol)
    if expr.is_Add:
        return max(map(_degree, expr.args))
    if expr.is_Mul:
        return sum(map(_degree, expr.args))
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return int(expr.exp) * _degree(expr.base)
    return math.inf


def _quadratic_extremes(quadratic: sp.Expr) -> Interval:
    # Fractions keep the large terms of a distant centre from cancelling.
    rest = sp.expand(quadratic)
    terms = [
        term.as_independent(*rest.free_symbols, as_Add=False) for term in sp.Add.make_args(rest)
    ]
    rest = sp.Add(*[(k if k.is_Rational else sp.Rational(float(k))) * power for k, power in terms])
    curvatures = []
    for x in sorted(rest.free_symbols, key=str):
        a, b, c = (rest.coeff(x, power) for power in (2, 1, 0))
        if a:
            curvatures.append(a)
            rest = sp.expand(c - b**2 / (4 * a))
    if not rest.is_number:
        return _interval(-np.inf, np.inf)
    low = float(rest) if all(a > 0 for a in curvatures) else -np.inf
    high = float(rest) if all(a < 0 for a in curvatures) else np.inf
    return _interval(low, high)


class _Extremes(_Bounds):
    """Bounds over the points at which an expression is defined."""

    def _is_defined(self, expr: sp.Expr) -> bool:
        return True

    def _enclosed(self, expr: sp.Expr) -> Interval:
        if expr.is_Pow and expr.exp.is_number and not expr.exp.is_Integer:
            base = self(expr.base)
            return _power(_interval(max(base.low.item(), 0), base.high.item()), expr.exp)
        plain = super()._enclosed(expr)
        terms = sp.Add.make_args(expr)
        quadratic = sp.Add(*[term for term in terms if _degree(term) <= 2])
        if _degree(quadratic) < 2:
            return plain
        others = [self(term) for term in terms if _degree(term) > 2]
        low, high = reduce(_sum, others, _quadratic_extremes(quadratic))
        return Interval(np.fmax(low, plain.low), np.fmin(high, plain.high))


def extremes(expr: sp.Expr) -> tuple[float, float]:
    """Return bounds on all values of an expression. They may be too wide, or infinite."""
    with np.errstate(all="ignore"):
        low, high = _Extremes({})(_without_brackets(expr))
    return float(low), float(high)
