"""Exact arithmetic: fractions, sparse polynomials, and the fields of their coefficients.

A lifting must tell a term that cancels from one that is small, which floats cannot. So each float
becomes the fraction that it stands for, and all later algebra is exact.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple, Protocol, Self, TypeVar, cast

import sympy as sp
from sympy.polys.domains import Domain

# --------------------------------------------------------------------------------------------------
# Floats as the exact fractions that they stand for.

# The largest denominator that we take as meant. Fractions this short lie at least 1e-8 apart,
# so a float of ordinary size seldom equals one by chance.
_LARGEST_DENOMINATOR = 10_000


def rational(value: float) -> sp.Rational:
    """Return the fraction that a person meant by a float: 1/10 for 0.1, 1/3 for 1/3.

    The fraction always rounds back to the same float.
    """
    value = float(value)
    fraction = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    if float(fraction) != value:
        fraction = Fraction(repr(value))  # the shortest decimal that gives this float
    return sp.Rational(fraction.numerator, fraction.denominator)


# --------------------------------------------------------------------------------------------------
# Sparse polynomials with exact coefficients, as dictionaries keyed by exponent tuples.
#
# In the variables (x1, x2), 3 x1^2 - x2 is {(2, 0): 3, (0, 1): -1}. No coefficient is zero.
# SymPy's sparse polynomials are such dictionaries too, so they serve wherever a `Poly` does.


class Coefficient(Protocol):
    """An exact number: an integer, a fraction, or a sum of fractions times square roots.

    SymPy picks the class, by the field and by whether gmpy2 or python-flint is installed.
    Integers have no exact `/`, so division is left to the `Field`.
    """

    def __add__(self, other: Self, /) -> Self: ...
    def __mul__(self, other: Self | int, /) -> Self: ...
    def __neg__(self) -> Self: ...
    def __bool__(self) -> bool: ...
    def __hash__(self) -> int: ...


#: The exponents of a monomial.
Key = tuple[int, ...]
Poly = dict[Key, Coefficient]

_Index = TypeVar("_Index")


class Quotient(NamedTuple):
    """A polynomial over a common denominator. Integers multiply faster than fractions do."""

    numerator: Poly
    denominator: int


def accumulate(
    total: dict[_Index, Coefficient], terms: Mapping[_Index, Coefficient], scale: Coefficient
) -> None:
    """Add `scale * terms` to `total` in place, and drop what cancels."""
    for index, coefficient in terms.items():
        value = coefficient * scale
        if index in total:
            value = total[index] + value
        if value:
            total[index] = value
        else:
            total.pop(index, None)


def scaled(terms: Mapping[_Index, Coefficient], scale: Coefficient) -> dict[_Index, Coefficient]:
    """Return `scale * terms`, for a scale that is not zero."""
    return {index: coefficient * scale for index, coefficient in terms.items()}


def lowered(key: Key, index: int) -> Key:
    """Return a monomial divided by the variable at `index`."""
    return (*key[:index], key[index] - 1, *key[index + 1 :])


def last_variable(key: Key) -> int:
    """Return the index of the last variable in a monomial that is not constant."""
    return max(index for index, power in enumerate(key) if power)


def monomials(count: int, degree: int) -> Iterator[Key]:
    """Yield the monomials of exactly this degree in `count` variables, x1^degree first."""
    yield (degree,) + (0,) * (count - 1)
    if count == 1:
        return
    for first in range(degree - 1, -1, -1):
        for rest in monomials(count - 1, degree - first):
            yield (first, *rest)


# --------------------------------------------------------------------------------------------------
# The numbers that coefficients are taken from: fractions, perhaps with square roots.
#
# SymPy's domains do the arithmetic. This module adds what differs between the two kinds.

# The terms of a sum of square roots can nearly cancel. With this many digits in the roots, a
# float's 16 digits survive the loss of 34.
_ROOT_DIGITS = 50


class _Surd(Protocol):
    """A polynomial in the field's primitive element, which is one number that gives all roots."""

    def to_list(self) -> list[Fraction]:
        """Return its coefficients, highest power first."""


class Field(ABC):
    """A field of coefficients.

    Attributes
    ----------
    domain
        SymPy's form of the field.
    numerators
        The domain of the numerators that `clear_denominators` returns.
    roots
        Each square root in the field, with its value as a coefficient.
    """

    domain: Domain
    numerators: Domain
    roots: dict[sp.Expr, Coefficient]

    @abstractmethod
    def clear_denominators(self, poly: Poly) -> Quotient:
        """Return `poly` in the form that multiplies fastest."""

    @abstractmethod
    def divide(self, numerator: Coefficient, denominator: int) -> Coefficient:
        """Return numerator / denominator, for an integer or an element of `numerators`."""

    @abstractmethod
    def fractions(self, coefficient: Coefficient) -> list[Fraction]:
        """Return a coefficient as a polynomial in the primitive element, highest power first."""

    @abstractmethod
    def to_float(self, coefficient: Coefficient) -> float:
        """Return the nearest float, or infinity if the size is past the range of floats."""

    def reciprocal(self, coefficient: Coefficient) -> Coefficient:
        result: Coefficient = self.domain.one / coefficient
        return result

    def denominator_bits(self, coefficients: Iterable[Coefficient]) -> int:
        """Return the length of the longest denominator."""
        longest = 0
        for coefficient in coefficients:
            for fraction in self.fractions(coefficient):
                longest = max(longest, fraction.denominator)
        return int(longest).bit_length()


class Rationals(Field):
    """The fractions. SymPy's classes for them have the interface of `Fraction`."""

    def __init__(self) -> None:
        self.domain = sp.QQ
        self.numerators = sp.ZZ
        self.roots = {}

    def clear_denominators(self, poly: Poly) -> Quotient:
        fractions = cast("dict[Key, Fraction]", poly)
        common = math.lcm(*[int(fraction.denominator) for fraction in fractions.values()])
        numerator: Poly = {}
        for key, fraction in fractions.items():
            numerator[key] = int(fraction.numerator) * (common // int(fraction.denominator))
        return Quotient(numerator, common)

    def divide(self, numerator: Coefficient, denominator: int) -> Coefficient:
        result: Coefficient = self.domain.dtype(numerator, denominator)
        return result

    def fractions(self, coefficient: Coefficient) -> list[Fraction]:
        return [cast(Fraction, coefficient)]

    def to_float(self, coefficient: Coefficient) -> float:
        try:
            return float(cast(Fraction, coefficient))
        except OverflowError:
            return math.inf


class Surds(Field):
    """The fractions with some square roots of integers, so that sqrt(2)^2 cancels 2."""

    def __init__(self, roots: Sequence[sp.Expr]) -> None:
        self.domain = sp.QQ.algebraic_field(*roots)
        self.numerators = self.domain
        self.roots = {root: self.domain.from_sympy(root) for root in roots}
        digits = self.domain.ext.evalf(_ROOT_DIGITS)
        self._primitive: Fraction = sp.QQ.from_sympy(sp.Rational(digits))

    def clear_denominators(self, poly: Poly) -> Quotient:
        # SymPy holds a surd as fractions even where they are whole, so nothing can be gained.
        return Quotient(poly, 1)

    def divide(self, numerator: Coefficient, denominator: int) -> Coefficient:
        result = self.domain.convert(numerator) if isinstance(numerator, int) else numerator
        if denominator == 1:
            return result
        return result * self.reciprocal(self.domain.convert(denominator))

    def fractions(self, coefficient: Coefficient) -> list[Fraction]:
        return cast(_Surd, coefficient).to_list()

    def to_float(self, coefficient: Coefficient) -> float:
        # Horner's rule in fractions, so that the only rounding to a float is the last step.
        total: Fraction | int = 0
        for fraction in self.fractions(coefficient):
            total = total * self._primitive + fraction
        try:
            return float(total)
        except OverflowError:
            return math.inf
