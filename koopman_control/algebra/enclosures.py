"""Enclose an expression on a box by a polynomial with ball coefficients: a Taylor model.

A function g of a + d, where a is a constant, is its Taylor polynomial with Lagrange's remainder,

    g(a + d) = g(a) + ... + g^(k-1)(a) d^(k-1) / (k-1)! + G d^k,

where G is a weighted mean of g^(k) / k! between a and a + d. Interval arithmetic bounds G over
the range of d. A product's terms above the degree k hand their spare factors, bounded by the box,
to a coefficient of degree k. So the uncertainty fades at the origin, as a Lyapunov function needs.

Source, for Taylor models with such a relative remainder: the package TaylorModels.jl.
"""

import math
from collections.abc import Mapping
from functools import lru_cache, reduce

import numpy as np
import sympy as sp

from ..arrays import BoolArray, FloatArray, IntArray
from .balls import Polynomial, constant, polynomial, total
from .functions import Abs, Atan2, Cbrt, Hypot, Max, Min, Sign, Whole
from .intervals import Interval, enclose

# The cells on each side of a function's centre. More narrow the bounds on G by under 10%.
_CELLS = 256
# A term whose radius is this small beside the whole polynomial, on the box, is only rounding.
_CERTAIN = 1e-10
# A kink within this share of the box counts as at its centre. The enclosure holds for any share,
# but is wide.
_AT_KINK = 1e-3

_ARGUMENT = sp.Symbol("a")


class Unbounded(ArithmeticError):
    """The box holds a pole, a kink or the edge of a function's domain."""


@lru_cache(maxsize=256)
def _taylor_term(function: sp.Expr, order: int) -> sp.Expr:
    """Return g^(order) / order!."""
    return function if order == 0 else _taylor_term(function, order - 1).diff(_ARGUMENT) / order


@lru_cache(maxsize=256)
def _taylor_coefficient(function: sp.Expr, order: int, centre: float) -> float:
    value = complex(_taylor_term(function, order).xreplace({_ARGUMENT: sp.Float(centre, 30)}))
    return value.real if value.imag == 0 else math.nan


def _remainder_bounds(function: sp.Expr, order: int, centre: float, reach: float) -> FloatArray:
    """Return the least and the largest G for d between 0 and `reach`, which may be negative."""
    nodes = centre + reach * np.linspace(0, 1, _CELLS + 1)
    # For a d in cell j, the i-th of j + 1 equal pieces of the ray lies in the cells i - 1 and i.
    ends = np.sort([np.append(centre, nodes[:-2]), nodes[1:]], axis=0)
    with np.errstate(all="ignore"):
        bounds = enclose(_taylor_term(function, order), {_ARGUMENT: Interval(*ends)})
        low, high, _ = np.broadcast_arrays(*bounds, ends[0])
        left = (1 - np.arange(_CELLS + 1) / np.arange(1, _CELLS + 1)[:, None]).clip(min=0)
        weights = -np.diff(left**order, axis=1)
        return np.array([(weights @ low).min(), (weights @ high).max()])


class TaylorModel:
    """Encloses expressions by polynomials of up to this order, in variables within +-`box`.

    `known` gives the polynomial of each symbol, and of any larger part. `bounded` marks the
    variables whose bounds the results so far rest on.
    """

    def __init__(self, known: Mapping[sp.Expr, Polynomial], box: FloatArray, order: int) -> None:
        self._known = dict(known)
        self._box = box
        self._order = order
        self.bounded: BoolArray = np.zeros(len(box), dtype=bool)

    def define(self, symbol: sp.Symbol, value: Polynomial) -> None:
        self._known[symbol] = value

    def _sizes(self, powers: IntArray) -> FloatArray:
        sizes: FloatArray = np.prod(self._box**powers, axis=-1)
        return sizes

    def _ranges(self, powers: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the centre and the radius of each monomial's values on the box."""
        self.bounded |= powers.any(axis=0)
        sizes = self._sizes(powers)
        centres = np.where((powers % 2).any(axis=1), 0.0, sizes / 2)
        centres[~powers.any(axis=1)] = 1
        return centres, sizes - centres

    def _absorbed(self, p: Polynomial, spare: IntArray) -> Polynomial:
        """Return p with these factors of its terms replaced by their ranges."""
        centres, radii = self._ranges(spare)
        widths = np.abs(p.centres) * radii + p.radii * (centres + radii)
        return polynomial(p.powers - spare, p.centres * centres, widths)

    def bounds(self, p: Polynomial) -> tuple[float, float]:
        """Return the least and the largest value that p can take on the box."""
        ball = self._absorbed(p, p.powers)
        radius = float(ball.radii.sum())
        return ball.at_origin - radius, ball.at_origin + radius

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        return self._truncated(left * right)

    def _truncated(self, p: Polynomial) -> Polynomial:
        kept = p.powers.copy()
        for _ in range(p.degree - self._order):
            rows = np.flatnonzero(kept.sum(axis=1) > self._order)
            kept[rows, kept[rows].argmax(axis=1)] -= 1
        return self._absorbed(p, p.powers - kept) if p.degree > self._order else p

    def _composed(self, function: sp.Expr, inner: Polynomial) -> Polynomial:
        centre = inner.at_origin
        change = inner.without_constant()
        # A change of the second order needs half as many terms.
        order = math.ceil(self._order / change.degrees.min(initial=self._order))
        sides = [_remainder_bounds(function, order, centre, end) for end in self.bounds(change)]
        if not np.isfinite(sides).all():
            raise Unbounded
        low = np.min(sides)
        high = np.max(sides)
        series = constant(inner.n, (low + high) / 2, (high - low) / 2)
        for k in reversed(range(order)):
            series = self._product(series, change) + _taylor_coefficient(function, k, centre)
        return series

    def _sign(self, p: Polynomial) -> float:
        low, high = self.bounds(p)
        if not low * high > 0:
            raise Unbounded
        return math.copysign(1.0, low)

    def _magnitude(self, p: Polynomial) -> Polynomial:
        """Enclose |p|. At a kink, as of quadratic drag, |a + d| is within |d| of |a|."""
        at_origin = abs(p.at_origin)
        if at_origin == 0 or at_origin < _AT_KINK * np.ptp(self.bounds(p)):
            return p.without_constant() * constant(p.n, 0.0, 1.0) + at_origin
        return p * self._sign(p)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Polynomial:
        if not exponent.is_number:
            return self._composed(sp.exp(_ARGUMENT), self(exponent * sp.log(base)))
        if exponent.is_Integer and exponent > 0:
            return reduce(self._product, [self(base)] * int(exponent))
        return self._composed(_ARGUMENT**exponent, self(base))

    def _angle(self, y: sp.Expr, x: sp.Expr) -> Polynomial:
        """Enclose atan2(y, x), as its value at the origin plus the turn from there."""
        up = self(y).at_origin
        right = self(x).at_origin
        along = right * x + up * y
        if right <= 0:
            self._sign(self(y))  # it jumps where y changes its sign
        self._sign(self(along))
        return self(sp.atan((right * y - up * x) / along)) + math.atan2(up, right)

    def _function(self, expr: sp.Expr) -> Polynomial:
        first = expr.args[0]
        last = expr.args[-1]
        if isinstance(expr, Whole):
            return self(first)
        if isinstance(expr, Abs):
            return self._magnitude(self(first))
        if isinstance(expr, Sign):
            return constant(len(self._box), self._sign(self(first)))
        if isinstance(expr, Max | Min):
            first_is_larger = self._sign(self(first) - self(last)) > 0
            return self(first if first_is_larger == isinstance(expr, Max) else last)
        if isinstance(expr, Hypot):
            return self._power(first**2 + last**2, sp.S.Half)
        if isinstance(expr, Atan2):
            return self._angle(first, last)
        if isinstance(expr, Cbrt):
            sign = self._sign(self(first))
            return self._composed(sp.cbrt(_ARGUMENT), self(first) * sign) * sign
        return self._composed(expr.func(_ARGUMENT), self(first))

    def _enclosed(self, expr: sp.Expr) -> Polynomial:
        if expr.is_number:
            return constant(len(self._box), float(expr))
        if expr.is_Add:
            return total(map(self, expr.args))
        if expr.is_Mul:
            return reduce(self._product, map(self, expr.args))
        if expr.is_Pow:
            return self._power(*expr.args)
        return self._function(expr)

    def __call__(self, expr: sp.Expr) -> Polynomial:
        if expr not in self._known:
            self._known[expr] = self._enclosed(expr)
        return self._truncated(self._known[expr])

    def split(self, p: Polynomial) -> tuple[Polynomial, Polynomial]:
        """Return q and an envelope e >= 0, such that p lies between q - e and q + e on the box.

        A term of even degree is the product a b of two halves, and 2 |a b| <= c a^2 + b^2 / c.
        """
        whole = (np.abs(p.centres) + p.radii) @ self._sizes(p.powers)
        is_uncertain = (p.radii * self._sizes(p.powers) > _CERTAIN * whole) & (p.degrees > 1)
        squares = [constant(p.n, 0.0)]
        for powers, radius in zip(p.powers[is_uncertain], p.radii[is_uncertain]):
            factors = np.repeat(np.arange(p.n), powers).tolist()
            size = radius * self._sizes(powers)
            if len(factors) % 2:
                spare = int((powers + p.degree * (powers % 2)).argmax())
                factors.remove(spare)
                self.bounded[spare] = True
            halves = np.array([np.bincount(factors[i::2], minlength=p.n) for i in (0, 1)])
            squares.append(polynomial(2 * halves, size / 2 / self._sizes(2 * halves)))
        return polynomial(p.powers, p.centres, np.where(is_uncertain, 0, p.radii)), total(squares)
