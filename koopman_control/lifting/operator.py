"""The Koopman operator K of a plant x' = f(x, u), on polynomials g in the lifted variables.

    in continuous time    K g = sum of (dg/dx_i) f_i, the derivative along the flow
    in discrete time      K g = g(f), the value after one step

K is linear, so it is enough to know the image of each monomial.

Source: L. C. Iacob, M. Schoukens and R. Tóth, "Finite Dimensional Koopman Form of Polynomial
Nonlinear Systems", 2023, for continuous time.

Three things that the operator needs come first: a limit on its work, the unforced part of an
equation, and the sines and exponentials that it treats as variables.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from operator import add
from typing import Literal

import sympy as sp

from ..algebra.polynomials import (
    Coefficient,
    Key,
    Poly,
    Quotient,
    accumulate,
    last_variable,
    lowered,
)
from ..algebra.ring import Ring, as_power, atoms, is_compound, ring_of
from ..algebra.taylor import partial_derivative
from ..errors import LiftingError
from ..numeric.equations import Equations

# --------------------------------------------------------------------------------------------------
# A limit on exact algebra, so that a lifting that is too large is refused and does not hang.

#: The work that any lifting may take. It trades the size of the liftings that we find against
#: the wait for a refusal, which is then a matter of seconds.
MAX_PRODUCTS = 5_000_000


class Budget:
    """A count of term products, so that a limit does not depend on the machine's speed."""

    limit: int
    left: int

    def __init__(self, products: int = MAX_PRODUCTS) -> None:
        self.limit = products
        self.left = products

    def spend(self, products: int) -> None:
        """Count this work, and raise `LiftingError` if it is too much."""
        self.left -= products
        if self.left < 0:
            raise LiftingError(
                f"expanding this lifting takes more than {self.limit:,} term products. "
                "Leave out minimal=True, or ask for a small model, such as lift(plant, degree=2)."
            )


# --------------------------------------------------------------------------------------------------
# The unforced part of an equation: the part that A takes, which leaves the rest to B u.
#
# It is the equation at zero input. A term such as exp(-E/u) or sqrt(u) has no value or no slope
# there, and is *singular*. It counts at the nominal input, or as zero where none is given.

# Each term of a lifting asks again about the same few atoms.
_CACHED_ATOMS = 1024


def is_undefined(expr: sp.Expr) -> bool:
    return bool(expr.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I, sp.AccumBounds))


@lru_cache(maxsize=_CACHED_ATOMS)
def is_singular(atom: sp.Expr, inputs: tuple[sp.Symbol, ...]) -> bool:
    if atom.is_Symbol or not atom.has(*inputs):
        return False
    zero_input = dict.fromkeys(inputs, sp.S.Zero)
    slopes = [partial_derivative(atom, u) for u in inputs]
    return any(is_undefined(expr.xreplace(zero_input)) for expr in [atom, *slopes])


def singular_terms(equations: Equations) -> list[sp.Expr]:
    found = atoms(equations.rhs + equations.outputs)
    return [atom for atom in found if is_singular(atom, equations.inputs)]


def unforced(expr: sp.Expr, equations: Equations) -> sp.Expr:
    inputs = equations.inputs
    if not expr.has(*inputs):
        return expr
    if is_compound(expr):
        return expr.func(*[unforced(argument, equations) for argument in expr.args])
    atom, _ = as_power(expr)
    if not is_singular(atom, inputs):
        return expr.xreplace(dict.fromkeys(inputs, sp.S.Zero))
    if not equations.nominal_input:
        return sp.S.Zero
    return expr.xreplace(dict(zip(inputs, equations.nominal_input)))


def _all_unforced(exprs: Sequence[sp.Expr], equations: Equations) -> list[sp.Expr]:
    return [unforced(expr, equations) for expr in exprs]


# --------------------------------------------------------------------------------------------------
# Sines and exponentials as lifted variables.
#
# Where an angle a moves at a rate that is free of the states, sin(a) and cos(a) obey a linear
# equation, and so does exp(a). In discrete time the addition theorems give that equation:
#
#     sin(a + s) = sin(a) cos(s) + cos(a) sin(s),        exp(a + s) = exp(a) exp(s).

# Each function, with the one that its derivative holds.
_PARTNERS = {sp.sin: sp.cos, sp.cos: sp.sin, sp.sinh: sp.cosh, sp.cosh: sp.sinh, sp.exp: sp.exp}


def exponentials(exprs: Sequence[sp.Expr], states: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Return the sines and exponentials of the states in some expressions, with their partners."""
    found = []
    for atom in atoms(exprs):
        if atom.func in _PARTNERS and atom.has(*states):
            found += [atom, _PARTNERS[atom.func](*atom.args)]
        elif atom.is_Pow and atom.exp.has(*states) and not atom.base.has(*states):
            found.append(atom)
    return found


def _after_one_step(atom: sp.Expr, next_states: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Return the next value of one of the `exponentials`: in itself and its partner, if it can."""
    angle = atom.args[-1]  # of a power, the exponent
    step = sp.expand(angle.xreplace(next_states) - angle)
    if step.has(*next_states):
        return atom.xreplace(next_states)
    if atom.func is sp.exp or atom.is_Pow:
        return atom * atom.base**step
    even, odd = (sp.cos, sp.sin) if atom.func in (sp.sin, sp.cos) else (sp.cosh, sp.sinh)
    return atom * even(step) + atom.fdiff() * odd(step)


# --------------------------------------------------------------------------------------------------
# The Koopman operator K of a plant x' = f(x, u), on polynomials g in the lifted variables.

#: The equations whose sines and exponentials are lifted: none, the unforced ones, or the whole.
Closes = Literal["nothing", "drift", "forced"]

# What a product of two terms costs in discrete time, in the units of a `Budget`. Every image is
# kept there, and its integers grow with each step. These are rough: they decide only how soon a
# lifting is refused.
_SHORT_PRODUCT_COST = 8
_BITS_PER_COST = 50


class Operator(ABC):
    """Maps an observable to its derivative or its next value, a polynomial in all generators.

    `rules` gives that image for each lifted variable, by its index in the ring. An atom of the
    states may have no rule, and then no observable holds it.
    """

    ring: Ring
    rules: dict[int, Poly]
    discrete: bool

    def __init__(self, ring: Ring, rules: dict[int, Poly]) -> None:
        self.ring = ring
        self.rules = rules
        self._cleared_rules = {i: ring.field.clear_denominators(rule) for i, rule in rules.items()}

    @abstractmethod
    def of_monomial(self, key: Key, budget: Budget) -> Quotient:
        """Return the image of a monomial. The caller must not change it."""

    def __call__(self, poly: Poly, budget: Budget) -> Poly:
        if list(poly.values()) == [self.ring.domain.one]:  # most observables are plain monomials
            [key] = poly
            numerator, denominator = self.of_monomial(key, budget)
        else:
            numerator, denominator = self._of_sum(poly, budget)
        divide = self.ring.field.divide
        return {key: divide(value, denominator) for key, value in numerator.items()}

    def _of_sum(self, poly: Poly, budget: Budget) -> Quotient:
        weights, denominator = self.ring.field.clear_denominators(poly)
        images = [self.of_monomial(key, budget) for key in weights]
        common = math.lcm(*[image.denominator for image in images])
        total: Poly = {}
        for weight, image in zip(weights.values(), images):
            accumulate(total, image.numerator, weight * (common // image.denominator))
        return Quotient(total, denominator * common)

    @property
    def without_rule(self) -> set[int]:
        """The lifted variables whose image is not known."""
        return set(range(self.ring.nlifted)) - self.rules.keys()

    @property
    def is_polynomial(self) -> bool:
        """Whether the rules hold only variables with rules, so that K can be applied again."""
        unknown = self.without_rule
        for rule in self.rules.values():
            for key in rule:
                if any(key[i] for i in unknown):
                    return False
        return True

    @property
    def degree(self) -> int:
        """The highest degree of a rule in the lifted variables."""
        degrees = [0]
        for rule in self.rules.values():
            degrees += [sum(key[: self.ring.nlifted]) for key in rule]
        return max(degrees)


class FlowOperator(Operator):
    """The derivative along a flow.

    A term c x^b of f_i sends the monomial x^a to a_i c x^(a + b - e_i). So the terms are grouped
    once by their shift b - e_i, and each group gives one term of an image.

    SymPy's sparse polynomials would form each (dg/dx_i) f_i and add them. Lifting a chain of 7
    states with 2,083 observables took at least 3 times as long that way, with or without gmpy2
    or python-flint.
    """

    discrete = False

    @cached_property
    def _denominator(self) -> int:
        return math.lcm(*[rule.denominator for rule in self._cleared_rules.values()])

    @cached_property
    def _shifts(self) -> dict[Key, list[tuple[int, Coefficient]]]:
        """For each shift, the pairs (i, c), with c over the common denominator."""
        shifts: dict[Key, list[tuple[int, Coefficient]]] = {}
        for i, rule in self._cleared_rules.items():
            scale = self._denominator // rule.denominator
            for key, coefficient in rule.numerator.items():
                group = shifts.setdefault(lowered(key, i), [])
                group.append((i, coefficient * scale))
        return shifts

    def of_monomial(self, key: Key, budget: Budget) -> Quotient:
        padded = key + self.ring.one[len(key) :]
        image: Poly = {}
        for shift, group in self._shifts.items():
            total: Coefficient = 0
            for i, coefficient in group:
                if key[i]:
                    total = coefficient * key[i] + total
            if total:
                image[tuple(map(add, padded, shift))] = total
        budget.spend(len(image))
        return Quotient(image, self._denominator)


class MapOperator(Operator):
    """One step of a map. Since K (x_i g) = f_i K g, each image is one product from a lower one."""

    discrete = True

    def __init__(self, ring: Ring, rules: dict[int, Poly]) -> None:
        super().__init__(ring, rules)
        # Rules and images are held as SymPy's polynomials, so that no product converts them.
        self._factors = {
            i: ring.in_sympy(rule.numerator) for i, rule in self._cleared_rules.items()
        }
        one = Quotient(ring.in_sympy({ring.one: 1}), 1)
        self._images: dict[Key, Quotient] = {ring.lifted_one: one}

    def of_monomial(self, key: Key, budget: Budget) -> Quotient:
        # Go down to a known image, then up again. A high power would be too deep for recursion.
        missing = []
        while key not in self._images:
            i = last_variable(key)
            missing.append((key, i))
            key = lowered(key, i)
        image = self._images[key]
        for higher, i in reversed(missing):
            image = self._times_rule(image, i, budget)
            self._images[higher] = image
        return image

    def _times_rule(self, image: Quotient, i: int, budget: Budget) -> Quotient:
        rule = self._cleared_rules[i]
        cost = _SHORT_PRODUCT_COST + image.denominator.bit_length() // _BITS_PER_COST
        budget.spend(len(image.numerator) * len(rule.numerator) * cost)
        numerator = image.numerator * self._factors[i]
        return Quotient(numerator, image.denominator * rule.denominator)


def _operator(ring: Ring, rules: Mapping[sp.Expr, sp.Expr], discrete: bool) -> Operator:
    polys = {ring.index[variable]: ring.poly(rule) for variable, rule in rules.items()}
    if discrete:
        return MapOperator(ring, polys)
    return FlowOperator(ring, polys)


def _rules(
    equations: Equations, observed: Sequence[sp.Expr], closes: Closes
) -> dict[sp.Expr, sp.Expr]:
    """Return the image of each state, and of each atom of the states that is lifted."""
    of_states = dict(zip(equations.states, equations.rhs))
    closing = []
    if closes != "nothing":
        rhs = equations.rhs if closes == "forced" else _all_unforced(equations.rhs, equations)
        closing = exponentials([*rhs, *observed], equations.states)
    rules = dict(of_states)
    for atom in atoms([*observed, *closing]):
        if atom in rules or atom.free_symbols.isdisjoint(equations.states):
            continue
        if atom.has(*equations.inputs):
            continue  # an observable is a function of the states alone
        if not equations.discrete:
            rules[atom] = sp.Add(*[atom.diff(x) * rate for x, rate in of_states.items()])
        elif atom in closing:
            rules[atom] = _after_one_step(atom, of_states)
        else:
            rules[atom] = atom.xreplace(of_states)
    return rules


def _observables_in(ring: Ring, polys: Sequence[Poly]) -> list[Poly]:
    """Return the observables that these polynomials are combinations of."""
    observables: list[Poly] = []
    for poly in polys:
        observables += ring.components(poly).values()
    return observables


class Dynamics:
    """A plant's equations as polynomials, with its unforced and its forced operator.

    An atom of an output or of a given observable, such as sin(x1), gets a rule of its own
    and is then lifted like a state. So do the sines and exponentials that `closes` names. With
    `surds`, square roots count as numbers.

    Attributes
    ----------
    drift, forced
        The operator at zero input, and with the inputs.
    unforced_outputs, outputs
        The outputs at zero input, and with the inputs.
    states
        The states as observables.
    given
        The states, then the user's observables. These stand in every basis as written.
    seeds
        All that a basis must span: `given`, then `output_parts`.
    """

    equations: Equations
    observables: Sequence[sp.Expr]
    surds: bool
    closes: Closes
    ring: Ring
    drift: Operator
    forced: Operator
    unforced_outputs: list[Poly]
    outputs: list[Poly]
    states: list[Poly]
    given: list[Poly]
    output_parts: list[Poly]
    seeds: list[Poly]

    def __init__(
        self,
        equations: Equations,
        observables: Sequence[sp.Expr] = (),
        *,
        surds: bool = False,
        closes: Closes = "nothing",
    ) -> None:
        inputs = equations.inputs
        unforced_outputs = _all_unforced(equations.outputs, equations)
        forced = _rules(equations, [*unforced_outputs, *observables], closes)
        drift = dict(zip(forced, _all_unforced(list(forced.values()), equations)))
        exprs = [*forced, *forced.values(), *drift.values()]
        exprs += [*equations.outputs, *unforced_outputs, *observables]
        ring = ring_of(equations.states, inputs, exprs, surds=surds)

        self.equations = equations
        self.observables = observables
        self.surds = surds
        self.closes = closes
        self.ring = ring
        self.drift = _operator(ring, drift, equations.discrete)
        self.forced = _operator(ring, forced, equations.discrete)
        self.unforced_outputs = [ring.poly(output) for output in unforced_outputs]
        self.outputs = [ring.poly(output) for output in equations.outputs]
        self.states = [{ring.lifted_unit(i): ring.domain.one} for i in range(ring.nstates)]
        requested = [ring.poly(observable) for observable in observables]
        self.given = self.states + _observables_in(ring, requested)
        self.output_parts = _observables_in(ring, self.unforced_outputs)
        self.seeds = self.given + self.output_parts
