"""Derivatives, Taylor's remainder, and the features that scheduled matrices are made of.

A scheduled matrix must be finite wherever the plant is smooth, so a term such as sin(x) cannot be
factored by dividing it by x. Taylor's remainder factors it without division. A `Feature` is then
a monomial, times a function, times such a remainder.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from .functions import rebuilt
from .polynomials import Key, lowered, monomials

# --------------------------------------------------------------------------------------------------
# Partial derivatives, by the sum, product and chain rules on each distinct part once.
#
# The result is that of SymPy's `diff`, which walks through a shared part each time that it occurs.

# The equations of one plant share most of their parts. The limit bounds the memory.
_CACHED_PARTS = 50_000


@lru_cache(maxsize=_CACHED_PARTS)
def partial_derivative(expr: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    if not expr.args:
        return sp.S.One if expr == variable else sp.S.Zero
    terms = []
    for i, argument in enumerate(expr.args):
        slope = partial_derivative(argument, variable)
        if slope != 0:
            terms.append(_through(expr, i, slope))
    return sp.Add(*terms)


def _through(expr: sp.Expr, i: int, slope: sp.Expr) -> sp.Expr:
    """Return how an operation changes, if its argument i changes with this slope."""
    if expr.is_Add:
        return slope
    if expr.is_Mul:
        return sp.Mul(*expr.args[:i], slope, *expr.args[i + 1 :])
    if expr.is_Pow and i == 0:
        return sp.Mul(expr.exp, expr.base ** (expr.exp - 1), slope)
    if expr.is_Pow:
        return sp.Mul(expr, sp.log(expr.base), slope)
    return expr.fdiff(i + 1) * slope


# --------------------------------------------------------------------------------------------------
# Taylor's theorem with its exact remainder, which factors a smooth term without division.
#
# This is the integral form of the remainder, in multi-index notation. For an order k,
#
#     r(v) = (terms of degree below k) + sum over |a| = k of m_a(v) v^a,
#     m_a(v) = integral over s in [0, 1] of k (1 - s)^(k - 1) (D^a r)(s v) / a!.
#
# The weight k (1 - s)^(k - 1) integrates to 1. So m_a is a mean of a Taylor coefficient along
# the ray from the origin to v, and it is finite at v = 0.

# Each derivative is taken from the one below it, so those are kept. The limit trades memory in a
# long-lived process against differentiating again.
_CACHED_DERIVATIVES = 4096
# All orders of this many variables give 32 secants. More are taken forwards and backwards.
_MOST_PERMUTED = 4


def power_product(variables: Sequence[sp.Symbol], powers: Key) -> sp.Expr:
    """Return the monomial v^a."""
    return math.prod(variable**power for variable, power in zip(variables, powers))


@lru_cache(maxsize=_CACHED_DERIVATIVES)
def derivative(expr: sp.Expr, variables: tuple[sp.Symbol, ...], powers: Key) -> sp.Expr:
    """Return (D^a r) / a!, for r = `expr` and a = `powers`."""
    for i, power in enumerate(powers):
        if power:
            below = derivative(expr, variables, lowered(powers, i))
            return partial_derivative(below, variables[i]) / power
    return expr


def coefficients(expr: sp.Expr, variables: tuple[sp.Symbol, ...], order: int) -> dict[Key, sp.Expr]:
    """Return the Taylor coefficients at zero, for degrees up to `order`."""
    wanted = [powers for k in range(order + 1) for powers in monomials(len(variables), k)]
    derivatives = sp.Tuple(*[derivative(expr, variables, powers) for powers in wanted])
    at_zero = rebuilt(derivatives, lambda part: sp.S.Zero if part in variables else part)
    return dict(zip(wanted, at_zero))


def polynomial(expr: sp.Expr, variables: tuple[sp.Symbol, ...], order: int) -> sp.Expr:
    """Return the Taylor polynomial at zero."""
    terms = []
    for powers, coefficient in coefficients(expr, variables, order).items():
        terms.append(coefficient * power_product(variables, powers))
    return sp.Add(*terms)


class Remainder(NamedTuple):
    """The function m_a above, for r = `expr`, v = `variables` and a = `powers`."""

    expr: sp.Expr
    variables: tuple[sp.Symbol, ...]
    powers: Key

    @property
    def order(self) -> int:
        return sum(self.powers)

    @property
    def integrand(self) -> sp.Expr:
        """(D^a r) / a!, whose mean along the ray is m_a."""
        return derivative(self.expr, self.variables, self.powers)

    def symbolic(self) -> sp.Expr:
        """Return a quotient in one variable (take its limit at zero), else an integral."""
        order = self.order
        if len(self.variables) == 1:
            rest = self.expr - polynomial(self.expr, self.variables, order - 1)
            return rest / self.variables[0] ** order
        s = sp.Dummy("s")
        on_ray = self.integrand.xreplace({variable: s * variable for variable in self.variables})
        return sp.Integral(order * (1 - s) ** (order - 1) * on_ray, (s, 0, 1))


def secants(expr: sp.Expr, variables: tuple[sp.Symbol, ...]) -> dict[Remainder, sp.Rational]:
    """Return remainders m in one variable v each, and weights w, with r - r(0) = sum of w m v.

    Quadrature fails across a kink, but in one variable the remainder is also a plain quotient. So
    the variables are switched on one at a time, and the orders of doing so are averaged.
    """
    orders = [variables, variables[::-1]]
    if len(variables) <= _MOST_PERMUTED:
        orders = list(itertools.permutations(variables))
    weights: dict[Remainder, sp.Rational] = {}
    for order in orders:
        for i, variable in enumerate(order):
            partly_on = expr.xreplace(dict.fromkeys(order[i + 1 :], sp.S.Zero))
            if partly_on.has(variable):
                remainder = Remainder(partly_on, (variable,), (1,))
                weights[remainder] = weights.get(remainder, 0) + sp.Rational(1, len(orders))
    return weights


# --------------------------------------------------------------------------------------------------
# The functions of (x, u) that the entries of a scheduled matrix are sums of.


class Feature(NamedTuple):
    """A function of (x, u): a monomial, times a smooth function, times a Taylor remainder.

    `powers` has an exponent for each state, then for each input.
    """

    powers: Key
    function: sp.Expr = sp.S.One
    remainder: Remainder | None = None

    @property
    def is_polynomial(self) -> bool:
        return self.function == 1 and self.remainder is None

    @property
    def is_constant(self) -> bool:
        return self.is_polynomial and not any(self.powers)

    def symbolic(self, variables: Sequence[sp.Symbol]) -> sp.Expr:
        """Return the feature as an expression."""
        expr = power_product(variables, self.powers) * self.function
        if self.remainder is None:
            return expr
        return expr * self.remainder.symbolic()

    def symbols(self, variables: Sequence[sp.Symbol]) -> set[sp.Symbol]:
        """Return those of the variables that the feature depends on."""
        found = {variable for variable, power in zip(variables, self.powers) if power}
        found |= self.function.free_symbols
        if self.remainder is not None:
            found |= self.remainder.expr.free_symbols
        return found.intersection(variables)  # without the parameters
