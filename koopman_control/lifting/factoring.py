"""Write polynomials as (matrix) * (observables), or as (matrix) * (inputs).

Neither factoring divides by a variable, so both are finite at zero wherever the plant is smooth
there. Neither is unique.

By the inputs, g(x, u) - g(x, 0) = B(x, u) u. A monomial u^a gives input i the share a_i / |a|
of itself. That is the mean of dg/du along the ray from 0 to u, and a term with no factor u_i,
such as sin(u), gets that mean as a Taylor remainder.

By the observables, g(x) = A(x) z. What the basis spans gives constant entries. Any other term
is shared evenly among its *carriers*: the observables of highest degree that divide it. This
leaves the lowest degree in A(x), and does not depend on the order of the states.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from operator import add, sub
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..algebra import taylor
from ..algebra.functions import is_piecewise, subexpressions
from ..algebra.polynomials import Coefficient, Key, Poly, lowered, monomials, scaled
from ..algebra.ring import Ring
from ..algebra.taylor import Feature
from ..arrays import FloatArray, IntArray
from ..numeric.compiled import Compiled
from ..numeric.equations import Equations
from .closure import Basis, Coordinates
from .operator import is_singular, unforced
from .term_matrix import TermMatrix


class _Factors(NamedTuple):
    """A monomial of the ring: the powers of (x, u), and the product of each kind of atom."""

    powers: Key
    of_states: sp.Expr
    of_inputs: sp.Expr
    constant: sp.Expr


def _factors(ring: Ring, key: Key) -> _Factors:
    """Split a monomial. The shorter key of an observable serves too."""
    key += ring.one[len(key) :]
    inputs_end = ring.nlifted + ring.ninputs
    return _Factors(
        powers=key[: ring.nstates] + key[ring.nlifted : inputs_end],
        of_states=ring.monomial(key[ring.nstates : ring.nlifted], ring.nstates),
        of_inputs=ring.monomial(key[inputs_end : ring.nvarying], inputs_end),
        constant=ring.monomial(key[ring.nvarying :], ring.nvarying),
    )


def column(polys: Sequence[Poly], ring: Ring, equations: Equations) -> TermMatrix:
    """Return polynomials as a column, unfactored."""
    matrix = TermMatrix((len(polys), 1), ring, equations)
    for row, poly in enumerate(polys):
        for key, coefficient in poly.items():
            powers, of_states, of_inputs, constant = _factors(ring, key)
            matrix.add(row, {0: coefficient}, Feature(powers, of_states * of_inputs), constant)
    return matrix


def over_inputs(polys: Sequence[Poly], ring: Ring, equations: Equations) -> TermMatrix:
    """Return B with poly(x, u) - poly(x, 0) = B(x, u) u."""
    B = TermMatrix((len(polys), ring.ninputs), ring, equations)
    for row, poly in enumerate(polys):
        for key, coefficient in poly.items():
            if not any(key[ring.nlifted : ring.nvarying]):
                continue  # this term belongs to poly(x, 0)
            factors = _factors(ring, key)
            if any(factors.powers[ring.nstates :]):
                _share_among_inputs(B, row, coefficient, factors)
            elif (nominal := _at_nominal_input(key, ring, equations)) is not None:
                _add_input_quotients(B, row, coefficient, factors, nominal)
            else:
                _add_input_remainders(B, row, coefficient, factors)
    return B


def _share_among_inputs(
    B: TermMatrix, row: int, coefficient: Coefficient, factors: _Factors
) -> None:
    """Add a term that has an input as a factor."""
    n = B.ring.nstates
    input_powers = factors.powers[n:]
    function = factors.of_states * factors.of_inputs
    for i, power in enumerate(input_powers):
        if power:
            share = coefficient * B.ring.field.divide(power, sum(input_powers))
            feature = Feature(lowered(factors.powers, n + i), function)
            B.add(row, {i: share}, feature, factors.constant)


def _add_input_remainders(
    B: TermMatrix, row: int, coefficient: Coefficient, factors: _Factors
) -> None:
    """Add a term that holds the inputs only inside functions, less its value at zero input."""
    inputs = B.equations.inputs
    used = tuple(u for u in inputs if factors.of_inputs.has(u))
    directions = monomials(len(used), 1)
    weights = {taylor.Remainder(factors.of_inputs, used, each): sp.S.One for each in directions}
    if is_piecewise(factors.of_inputs):
        weights = taylor.secants(factors.of_inputs, used)
    for remainder, weight in weights.items():
        u = remainder.variables[remainder.powers.index(1)]
        feature = Feature(factors.powers, factors.of_states, remainder)
        B.add(row, {inputs.index(u): coefficient}, feature, weight * factors.constant)


def _at_nominal_input(key: Key, ring: Ring, equations: Equations) -> sp.Expr | None:
    """Return the unforced part of a term's functions of the inputs, if one is singular."""
    of_inputs = slice(ring.nlifted, ring.nvarying)
    powers = [pair for pair in zip(ring.generators[of_inputs], key[of_inputs]) if pair[1]]
    if not any(is_singular(atom, equations.inputs) for atom, _ in powers):
        return None
    return sp.Mul(*[unforced(atom, equations) ** power for atom, power in powers])


def _add_input_quotients(
    B: TermMatrix, row: int, coefficient: Coefficient, factors: _Factors, nominal: sp.Expr
) -> None:
    """Add a term that is singular at zero input, less its nominal value. This alone divides."""
    inputs = B.equations.inputs
    used = [u for u in inputs if factors.of_inputs.has(u)]
    for u in used:
        share = u / sp.Add(*[each**2 for each in used])
        function = factors.of_states * (factors.of_inputs - nominal) * share
        B.add(
            row, {inputs.index(u): coefficient}, Feature(factors.powers, function), factors.constant
        )


class _Carrier(NamedTuple):
    """A monomial of x in the span: the powers of (x, u) that it leaves, and its coordinates."""

    quotient: Key
    coordinates: Coordinates


class _SeriesTerm(NamedTuple):
    """A monomial of x, times a constant, times a function and a remainder as in a `Feature`."""

    powers: Key
    constant: sp.Expr = sp.S.One
    function: sp.Expr = sp.S.One
    remainder: taylor.Remainder | None = None


def _expand(
    function: sp.Expr, order: int, equations: Equations, p: FloatArray
) -> list[_SeriesTerm]:
    """Write a function of x as its Taylor terms below `order`, and its exact remainder.

    A function with no Taylor series at the origin, such as sqrt(x), stays whole.
    """
    states = equations.states
    whole = [_SeriesTerm((0,) * len(states), function=function)]
    if function == 1 or order < 1:
        return whole
    used = tuple(x for x in states if function.has(x))
    if is_piecewise(function):
        return _expand_piecewise(function, used, equations, p) or whole
    series = taylor.coefficients(function, used, order)
    if not _are_finite(list(series.values()), equations, p):
        return whole
    terms = []
    for powers, coefficient in series.items():
        power_of = dict(zip(used, powers))
        state_powers = tuple(power_of.get(x, 0) for x in states)
        if sum(powers) < order:
            if coefficient != 0:
                terms.append(_SeriesTerm(state_powers, constant=coefficient))
            continue
        remainder = taylor.Remainder(function, used, powers)
        if remainder.integrand != 0:
            terms.append(_SeriesTerm(state_powers, remainder=remainder))
    return terms


def _expand_piecewise(
    function: sp.Expr, used: tuple[sp.Symbol, ...], equations: Equations, p: FloatArray
) -> list[_SeriesTerm]:
    """Write a function with kinks as its value at the origin and secants, if it has a slope."""
    at_origin, *slopes = taylor.coefficients(function, used, 1).values()
    if not _are_finite([at_origin, *slopes], equations, p):
        return []
    states = equations.states
    terms = [] if at_origin == 0 else [_SeriesTerm((0,) * len(states), constant=at_origin)]
    for remainder, weight in taylor.secants(function, used).items():
        powers = tuple(int(x in remainder.variables) for x in states)
        terms.append(_SeriesTerm(powers, constant=weight, remainder=remainder))
    return terms


def _are_finite(constants: Sequence[sp.Expr], equations: Equations, p: FloatArray) -> bool:
    """Tell whether expressions in the parameters are finite, as written and at these values."""
    for part in subexpressions(*constants):
        if part in (sp.nan, sp.zoo, sp.oo, -sp.oo) or isinstance(part, sp.AccumBounds):
            return False
    values = Compiled(constants, equations.params)(p)
    return bool(np.isfinite(values).all())


class _StateFactoring:
    """Builds A(x) one row at a time. The basis gains the constant if a term needs it."""

    matrix: TermMatrix

    def __init__(self, basis: Basis, equations: Equations, p: FloatArray, degree: int) -> None:
        self.matrix = TermMatrix((0, len(basis)), basis.ring, equations)
        self._basis = basis
        self._ring = basis.ring
        self._equations = equations
        self._p = p
        self._degree = degree
        self._constant_feature = Feature((0,) * len(equations.variables))
        # The same constants, functions and monomials recur in many rows.
        self._constants: dict[Key, sp.Expr] = {}
        self._expansions: dict[tuple[Key, int], list[_SeriesTerm]] = {}
        self._carriers: dict[Key, list[_Carrier]] = {}

    def append_row(self, poly: Poly) -> None:
        row = self.matrix.shape[0]
        for component, part in self._ring.components(poly).items():
            constant = self._constant(component)
            coordinates, rest = self._basis.split(part)
            self.matrix.add(row, coordinates, self._constant_feature, constant)
            for key, coefficient in rest.items():
                self._add_scheduled(row, key, coefficient, constant)
        self.matrix.shape = (row + 1, len(self._basis))

    def _add_scheduled(
        self, row: int, key: Key, coefficient: Coefficient, constant: sp.Expr
    ) -> None:
        """Add a term that the basis does not span."""
        n = self._ring.nstates
        state_powers = key[:n]
        for term in self._expansion(key[n:], self._degree - sum(state_powers)):
            carriers = self._carriers_of(tuple(map(add, state_powers, term.powers)))
            share = coefficient * self._ring.field.divide(1, len(carriers))
            for quotient, coordinates in carriers:
                feature = Feature(quotient, term.function, term.remainder)
                self.matrix.add(row, scaled(coordinates, share), feature, constant * term.constant)

    def _constant(self, component: Key) -> sp.Expr:
        if component not in self._constants:
            self._constants[component] = self._ring.monomial(component, self._ring.nlifted)
        return self._constants[component]

    def _expansion(self, atom_powers: Key, order: int) -> list[_SeriesTerm]:
        request = (atom_powers, order)
        if request not in self._expansions:
            function = self._ring.monomial(atom_powers, self._ring.nstates)
            self._expansions[request] = _expand(function, order, self._equations, self._p)
        return self._expansions[request]

    def _carriers_of(self, powers: Key) -> list[_Carrier]:
        if powers not in self._carriers:
            self._carriers[powers] = self._find_carriers(powers)
        return self._carriers[powers]

    def _find_carriers(self, powers: Key) -> list[_Carrier]:
        """Return the highest-degree observables that divide a monomial of x."""
        no_inputs = (0,) * self._ring.ninputs
        if not any(powers):  # only the constant divides 1
            self._basis.add_monomials([self._ring.lifted_one])
            coordinates, _ = self._basis.split_monomial(self._ring.lifted_one)
            return [_Carrier(powers + no_inputs, coordinates)]
        candidates, their_coordinates = self._spanned_monomials
        divides = (candidates <= powers).all(axis=1)
        degrees = np.where(divides, candidates.sum(axis=1), -1)
        carriers = []
        for j in np.flatnonzero(degrees == degrees.max()):
            quotient = tuple(map(sub, powers, candidates[j].tolist()))
            carriers.append(_Carrier(quotient + no_inputs, their_coordinates[j]))
        return carriers

    @cached_property
    def _spanned_monomials(self) -> tuple[IntArray, list[Coordinates]]:
        """The monomials of x that the basis spans, as rows of powers, and their coordinates."""
        n = self._ring.nstates
        keys: set[Key] = set()
        for element in self._basis.elements:
            keys.update(key for key in element if not any(key[n:]))
        spanned = {}
        for key in sorted(keys, reverse=True):
            coordinates, rest = self._basis.split_monomial(key)
            if not rest:
                spanned[key[:n]] = coordinates
        return np.array(list(spanned)), list(spanned.values())


def over_observables(
    polys: Iterable[Poly], basis: Basis, equations: Equations, p: FloatArray, degree: int = 0
) -> TermMatrix:
    """Return A with polys = A(x) z. The basis gains the constant if a term needs it.

    A smooth term is first expanded up to `degree`, with its exact remainder, so that the basis
    takes as much of it as it can with constant entries.
    """
    factoring = _StateFactoring(basis, equations, p, degree)
    for poly in polys:
        factoring.append_row(poly)
    return factoring.matrix
