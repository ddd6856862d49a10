"""Enclose an expression on a box by a polynomial with ball coefficients: a Taylor model.

A function g of a + d, where a is a constant, is its Taylor polynomial with Lagrange's remainder,

    g(a + d) = g(a) + ... + g^(k-1)(a) d^(k-1) / (k-1)! + G d^k,

where G is a weighted mean of g^(k) / k! between a and a + d. Interval arithmetic bounds G over
the range of d. A product's terms above the degree k hand their spare factors, bounded by the box,
to a coefficient of degree k. So the uncertainty fades at the origin, as a Lyapunov function needs.

Source, for Taylor models with such a relative remainder: the package TaylorModels.jl.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import combinations_with_replacement

import numpy as np
import sympy as sp

from ..arrays import BoolArray, FloatArray, IntArray
from .functions import Abs, Atan2, Cbrt, Hypot, Max, Min, Sign, Whole
from .intervals import Interval, enclose

# --------------------------------------------------------------------------------------------------
# Polynomials in floats, whose coefficients are balls: a centre, and a radius around it.
#
# Such a polynomial stands for a function that at each point equals it for some choice of
# coefficients within their balls. Sums and products keep that true, apart from rounding.


def monomials(n: int, lowest: int, highest: int) -> IntArray:
    """Return the powers of each monomial in n variables with a degree in this range, as rows."""
    rows = [
        np.bincount(np.array(factors, dtype=int), minlength=n)
        for degree in range(lowest, highest + 1)
        for factors in combinations_with_replacement(range(n), degree)
    ]
    return np.array(rows, dtype=int).reshape(-1, n)


def distinct_rows(powers: IntArray) -> tuple[IntArray, IntArray]:
    """Return the distinct rows, and which of them each given row is."""
    order = np.lexsort(powers.T)
    ordered = powers[order]
    is_new = np.ones(len(powers), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    which = np.empty(len(powers), dtype=int)
    which[order] = np.cumsum(is_new) - 1
    return ordered[is_new], which


def monomial_values(powers: IntArray, points: FloatArray) -> FloatArray:
    """Return each monomial at each column of points, `(monomials, points)`."""
    values = np.ones((len(powers), points.shape[1]))
    for exponents, coordinate in zip(powers.T, points):
        table = np.vander(coordinate, exponents.max(initial=0) + 1, increasing=True)
        values *= table.T[exponents]
    return values


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Each row of `powers` is one monomial. Make one with `polynomial`, which merges equal rows."""

    powers: IntArray
    centres: FloatArray
    radii: FloatArray

    @property
    def n(self) -> int:
        return int(self.powers.shape[1])

    @property
    def degrees(self) -> IntArray:
        degrees: IntArray = self.powers.sum(axis=1)
        return degrees

    @property
    def degree(self) -> int:
        return int(self.degrees.max(initial=0))

    @property
    def at_origin(self) -> float:
        return float(self.centres[self.degrees == 0].sum())

    @property
    def slope(self) -> FloatArray:
        """The gradient at the origin."""
        is_linear = self.degrees == 1
        slope: FloatArray = self.centres[is_linear] @ self.powers[is_linear]
        return slope

    def without_constant(self) -> "Polynomial":
        kept = self.degrees > 0
        return Polynomial(self.powers[kept], self.centres[kept], self.radii[kept])

    def __add__(self, other: "Polynomial | float") -> "Polynomial":
        return total([self, other if isinstance(other, Polynomial) else constant(self.n, other)])

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __sub__(self, other: "Polynomial | float") -> "Polynomial":
        return self + -other

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        if not isinstance(other, Polynomial):
            return Polynomial(self.powers, self.centres * other, self.radii * abs(other))
        radii = np.outer(np.abs(self.centres), other.radii)
        radii += np.outer(self.radii, np.abs(other.centres) + other.radii)
        powers = (self.powers[:, None] + other.powers).reshape(-1, self.n)
        return polynomial(powers, np.outer(self.centres, other.centres).ravel(), radii.ravel())

    def __call__(self, points: FloatArray) -> FloatArray:
        """Return the value at each column, with the centres as coefficients."""
        return self.centres @ monomial_values(self.powers, points)

    def derivative(self, i: int) -> "Polynomial":
        kept = self.powers[:, i] > 0
        factors = self.powers[kept, i]
        powers = self.powers[kept] - np.eye(self.n, dtype=int)[i]
        return Polynomial(powers, factors * self.centres[kept], factors * self.radii[kept])


def polynomial(
    powers: IntArray, centres: FloatArray, radii: FloatArray | None = None
) -> Polynomial:
    rows, which = distinct_rows(powers)
    sums = np.bincount(which, centres, len(rows)).astype(float)
    widths = np.zeros(len(rows))
    if radii is not None:
        widths += np.bincount(which, radii, len(rows))
    kept = (sums != 0) | (widths != 0)
    return Polynomial(rows[kept], sums[kept], widths[kept])


def constant(n: int, centre: float, radius: float = 0.0) -> Polynomial:
    return polynomial(np.zeros((1, n), dtype=int), np.array([centre]), np.array([radius]))


def linear_forms(matrix: FloatArray) -> list[Polynomial]:
    """Return the entries of matrix @ x."""
    return [polynomial(np.eye(len(row), dtype=int), row) for row in matrix]


def total(terms: Iterable[Polynomial]) -> Polynomial:
    """Return the sum of one or more polynomials."""
    parts = list(terms)
    return polynomial(
        np.concatenate([part.powers for part in parts]),
        np.concatenate([part.centres for part in parts]),
        np.concatenate([part.radii for part in parts]),
    )


class Substitution:
    """Puts a polynomial in place of each variable, and remembers the products that it needs."""

    def __init__(self, values: Sequence[Polynomial]) -> None:
        self._values = values
        self._n = values[0].n
        self._products = {(0,) * len(values): constant(self._n, 1.0)}

    def _product(self, powers: tuple[int, ...]) -> Polynomial:
        if powers not in self._products:
            i = powers.index(max(powers))
            lower = (*powers[:i], powers[i] - 1, *powers[i + 1 :])
            self._products[powers] = self._product(lower) * self._values[i]
        return self._products[powers]

    def matrix(self, basis: IntArray) -> FloatArray:
        """Return how linear values map these monomials, all those of some degrees, among them."""
        places = {tuple(powers): i for i, powers in enumerate(basis.tolist())}
        matrix = np.zeros((len(basis), len(basis)))
        for powers, row in places.items():
            image = self._product(powers)
            matrix[row, [places[tuple(each)] for each in image.powers.tolist()]] = image.centres
        return matrix

    def __call__(self, outer: Polynomial) -> Polynomial:
        terms = [constant(self._n, 0.0)]
        for powers, centre, radius in zip(outer.powers.tolist(), outer.centres, outer.radii):
            inner = self._product(tuple(powers))
            radii = abs(centre) * inner.radii + radius * (np.abs(inner.centres) + inner.radii)
            terms.append(Polynomial(inner.powers, centre * inner.centres, radii))
        return total(terms)


# --------------------------------------------------------------------------------------------------
# Enclose an expression on a box by a polynomial with ball coefficients: a Taylor model.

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
