"""SymPy expressions as polynomials, and back.

Whatever is not a polynomial, such as sin(x3) or 1/m, becomes one more generator, an *atom*.
The generators, and so the exponents of a key, come in this order:

    states | atoms of the states | inputs | atoms of the inputs | constants
           ^ nstates             ^ nlifted                      ^ nvarying

The first two groups are the *lifted variables*. An observable is a polynomial in these alone,
and its keys stop at `nlifted`. Parameters are constants, so all structure holds for any value
of them.

Products are left to SymPy's sparse polynomials, with the denominators cleared first, since integers
multiply faster than fractions. Polynomials are otherwise plain dictionaries, because lifting mostly
cuts and regroups their keys, which SymPy has no operations for.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp
from sympy.polys.domains import Domain
from sympy.polys.rings import PolyElement, PolyRing

from .polynomials import Coefficient, Field, Key, Poly, Rationals, Surds, accumulate

# Each square root can double the length of every coefficient, and so make a product four times
# dearer. With more than these, the roots stay constants, and their squares do not cancel.
_MOST_SQUARE_ROOTS = 3
# Making one of SymPy's rings takes about a tenth of a small lifting's time, so they are kept. A
# program seldom meets more sizes of plant than this.
_CACHED_RINGS = 32


def is_compound(expr: sp.Expr) -> bool:
    """Tell whether an expression is a sum, product or whole power, and so no atom."""
    if expr.is_Pow:
        return bool(expr.exp.is_Integer and expr.exp > 0)
    return bool(expr.is_Add or expr.is_Mul)


def as_power(expr: sp.Expr) -> tuple[sp.Expr, int]:
    """Write a factor as a whole power of an atom: m^-2 is (1/m)^2, and x^(3/2) is sqrt(x)^3."""
    if expr.is_Pow and expr.exp.is_Rational:
        atom = sp.Pow(expr.base, sp.Rational(sp.sign(expr.exp), expr.exp.q))
        if atom.is_Pow:  # SymPy may have simplified it to something else
            return atom, abs(expr.exp.p)
    return expr, 1


def atoms(exprs: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Return the generators that these expressions are polynomials in, in a fixed order."""
    found = set()
    pending = list(exprs)
    while pending:
        expr = pending.pop()
        if is_compound(expr):
            pending.extend(expr.args)
        elif not expr.is_Rational:
            atom, _ = as_power(expr)
            found.add(atom)
    return sorted(found, key=sp.default_sort_key)


@dataclass(frozen=True, eq=False)
class Ring:
    """The polynomials in some generators, over a field. Make one with `ring_of`."""

    generators: tuple[sp.Expr, ...]
    field: Field
    nstates: int
    ninputs: int
    nlifted: int
    nvarying: int

    @property
    def domain(self) -> Domain:
        """SymPy's form of the field."""
        return self.field.domain

    @cached_property
    def index(self) -> dict[sp.Expr, int]:
        """The place of each generator."""
        return {generator: i for i, generator in enumerate(self.generators)}

    @cached_property
    def one(self) -> Key:
        """The key of the monomial 1."""
        return (0,) * len(self.generators)

    @cached_property
    def lifted_one(self) -> Key:
        """The key of the observable 1."""
        return (0,) * self.nlifted

    @property
    def constants(self) -> tuple[sp.Expr, ...]:
        return self.generators[self.nvarying :]

    def unit(self, index: int, power: int = 1) -> Key:
        """Return the key of a power of one generator."""
        return (*self.one[:index], power, *self.one[index + 1 :])

    def lifted_unit(self, index: int) -> Key:
        """Return the key of one lifted variable, as an observable."""
        return self.unit(index)[: self.nlifted]

    def to_float(self, coefficient: Coefficient) -> float:
        return self.field.to_float(coefficient)

    def monomial(self, key: Key, start: int = 0) -> sp.Expr:
        """Return the product of the generators from `start` on, to these powers."""
        pairs = zip(self.generators[start:], key)
        return sp.Mul(*[generator**power for generator, power in pairs if power])

    def expr(self, poly: Poly) -> sp.Expr:
        """Return a polynomial as an expression."""
        terms = []
        for key, coefficient in poly.items():
            terms.append(self.domain.to_sympy(coefficient) * self.monomial(key))
        return sp.Add(*terms)

    def poly(self, expr: sp.Expr) -> Poly:
        """Expand an expression into a polynomial."""
        if expr.is_Rational:
            return {self.one: self.domain.from_sympy(expr)} if expr else {}
        if expr in self.field.roots:
            return {self.one: self.field.roots[expr]}
        if not is_compound(expr):
            atom, power = as_power(expr)
            return {self.unit(self.index[atom], power): self.domain.one}
        if expr.is_Add:
            total: Poly = {}
            for term in expr.args:
                accumulate(total, self.poly(term), self.domain.one)
            return total
        if expr.is_Mul:
            return self._product([self.poly(factor) for factor in expr.args])
        return self._product([self.poly(expr.base)] * int(expr.exp))

    def _product(self, factors: Sequence[Poly]) -> Poly:
        first, denominator = self.field.clear_denominators(factors[0])
        numerator = self.in_sympy(first)
        for factor in factors[1:]:
            cleared = self.field.clear_denominators(factor)
            numerator = numerator * self.in_sympy(cleared.numerator)
            denominator *= cleared.denominator
        return {key: self.field.divide(value, denominator) for key, value in numerator.items()}

    def in_sympy(self, numerator: Poly) -> PolyElement:
        """Return a numerator as SymPy's polynomial, which has `*`."""
        return _sympy_ring(len(self.generators), self.field.numerators)(numerator)

    def components(self, poly: Poly) -> dict[Key, Poly]:
        """Group the terms by their powers of inputs and constants. Each group is an observable."""
        nlifted = self.nlifted
        groups: dict[Key, Poly] = {}
        for key, coefficient in poly.items():
            group = groups.setdefault(key[nlifted:], {})
            group[key[:nlifted]] = coefficient
        return groups

    def input_powers(self, component: Key) -> Key:
        """Return the powers of the inputs, then of their atoms, in a key of `components`."""
        return component[: self.nvarying - self.nlifted]


@lru_cache(maxsize=_CACHED_RINGS)
def _sympy_ring(count: int, domain: Domain) -> PolyRing:
    """Return SymPy's ring. A product needs only the number of the generators, not their names."""
    return PolyRing(sp.symbols(f"g:{count}"), domain)


def _is_square_root(atom: sp.Expr) -> bool:
    return bool(atom.is_Pow and atom.base.is_Integer and atom.exp == sp.S.Half)


def ring_of(
    states: Sequence[sp.Symbol],
    inputs: Sequence[sp.Symbol],
    exprs: Iterable[sp.Expr],
    *,
    surds: bool = False,
) -> Ring:
    """Return the ring in which these expressions are polynomials.

    With `surds`, a few square roots join the field, so that sqrt(2)^2 cancels 2.
    """
    variables = {*states, *inputs}
    of_states = []
    of_inputs = []
    constants = []
    for atom in atoms(exprs):
        if atom in variables:
            continue
        if not atom.free_symbols.isdisjoint(inputs):
            of_inputs.append(atom)
        elif not atom.free_symbols.isdisjoint(states):
            of_states.append(atom)
        else:
            constants.append(atom)

    field: Field = Rationals()
    roots = [atom for atom in constants if _is_square_root(atom)]
    if surds and 0 < len(roots) <= _MOST_SQUARE_ROOTS:
        field = Surds(roots)
        constants = [atom for atom in constants if atom not in roots]

    lifted = (*states, *of_states)
    varying = (*lifted, *inputs, *of_inputs)
    return Ring(
        generators=(*varying, *constants),
        field=field,
        nstates=len(states),
        ninputs=len(inputs),
        nlifted=len(lifted),
        nvarying=len(varying),
    )
