"""What an expression may hold, and how large it may be.

SymPy computes exactly, so a short text such as 9^9^9 can keep it busy without end. Each limit is
a judgement: far above what a physical plant needs, and checked before the work that it prevents.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import sympy as sp

from ...algebra.functions import (
    DEFINITIONS,
    Max,
    Min,
    RealFunction,
    Whole,
    operations,
    subexpressions,
)
from ...algebra.ring import atoms, is_compound

#: Characters of one expression. Generated equations with thousands of terms still fit.
MAX_LENGTH = 100_000
#: Characters of a text with all of a plant's equations.
MAX_TEXT_LENGTH = 10 * MAX_LENGTH
#: Operations in one expression, with each named quantity written out. SymPy visits them all.
MAX_OPERATIONS = 500_000
#: Levels of brackets and powers in text. Each takes several of Python's 1,000 stack frames.
MAX_DEPTH = 50
#: Functions within functions. SymPy's time on them multiplies with each level.
MAX_FUNCTION_DEPTH = 5
#: The degree after expansion. A higher one is more likely a typing error than a plant.
MAX_DEGREE = 100
#: Factors of one product: those of the highest degree, with ample room for coefficients.
MAX_FACTORS = 10 * MAX_DEGREE
#: Terms after expansion, each of which every step of a lifting has to multiply.
MAX_TERMS = 20_000
#: Digits of an exact numerator or denominator. Any float needs fewer than 400.
MAX_DIGITS = 1000
#: A message quotes this much of a name, which is enough to find it.
LONGEST_QUOTED_NAME = 40

# One level of text can become three in SymPy's tree: a sum of products of powers.
_MAX_TREE_DEPTH = 3 * MAX_DEPTH
# log2(10), rounded up.
_BITS_PER_DIGIT = 3.33
# The digits of a power are estimated from above before it is computed, so they get some slack.
_MAX_ESTIMATED_DIGITS = 4 * MAX_DIGITS
# Roots of a number stay exact up to this order, which covers the fractions that people write.
_HIGHEST_EXACT_ROOT = 12
# This many digits determine a float.
_FLOAT_DIGITS = 17

TIME_ADVICE = (
    "the plant must not depend on time explicitly. Make time a state, with the equation "
    '"t": "1" ("t": "t + 1" in discrete time), or make the signal an input'
)

TOO_MANY_OPERATIONS = (
    f"written out, it is past the limit of {MAX_OPERATIONS:,} operations. Write the plant as a "
    "control.nlsys, which compare and jacobian_lqr can run as it is"
)

# Past this many terms, multiplying out a product of functions slows a lifting by seconds.
_MOST_EXPANDED_TERMS = 60


class Refusal(Exception):
    """A cause, to which the caller adds the equation and the place."""


class _Size(NamedTuple):
    """Upper bounds on the degree and the number of terms of an expression, once it is expanded."""

    degree: int
    terms: int


def _longer_part(fraction: sp.Rational) -> int:
    """Return the larger of the numerator and the denominator."""
    return int(max(abs(fraction.p), fraction.q))


def check_number(value: sp.Expr) -> sp.Expr:
    """Return `value`, unless it is a constant that is not a finite real number."""
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        raise Refusal("a coefficient is NaN or infinite. Look for a division by zero")
    if value.is_Rational and _longer_part(value).bit_length() > _BITS_PER_DIGIT * MAX_DIGITS:
        raise Refusal(f"a number has more than the limit of {MAX_DIGITS} digits. Round it")
    if value.is_number:
        number = complex(value)
        if number.imag:
            raise Refusal(
                "a coefficient is complex. Write the real and imaginary parts as two states"
            )
        if not math.isfinite(number.real):
            raise Refusal(
                "a number is past the floating-point limit of 1e308. Rescale the equation"
            )
    return value


def _check_exponent(base: sp.Expr, exponent: sp.Expr) -> None:
    # Expansion splits a^(x + 5) into a^x a^5, so the constant part counts.
    constant = exponent if exponent.is_number else exponent.as_coeff_Add()[0]
    largest = MAX_DIGITS if base.is_number else MAX_DEGREE
    if abs(constant) > largest:
        raise Refusal(
            f"an exponent is past the limit of {MAX_DEGREE} ({MAX_DIGITS} on a number). "
            "Check it for a typing error"
        )
    for number in base.atoms(sp.Rational):
        digits = float(abs(constant)) * math.log10(_longer_part(number))
        if digits > _MAX_ESTIMATED_DIGITS:
            raise Refusal(f"a power has more than the limit of {MAX_DIGITS} digits. Round it")


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Return base^exponent, refusing before SymPy would compute a huge number."""
    _check_exponent(base, exponent)
    is_high_root = exponent.is_Rational and exponent.q > _HIGHEST_EXACT_ROOT
    if is_high_root and base.is_number and base.is_positive:
        # SymPy would try to extract exact roots of high order, which can take minutes.
        logarithm = exponent * sp.log(base, evaluate=False)
        return check_number(sp.exp(logarithm, evaluate=False).evalf(_FLOAT_DIGITS))
    return check_number(base**exponent)


def _deepest(expr: sp.Expr, counts: Callable[[sp.Expr], bool]) -> int:
    """Return the most parts that count on any path down an expression."""
    depths: dict[sp.Expr, int] = {}

    def depth(part: sp.Expr) -> int:
        if part not in depths:
            depths[part] = counts(part) + max(map(depth, part.args), default=0)
        return depths[part]

    return depth(expr)


def check_function_depth(expr: sp.Expr, depth: int = 0) -> None:
    """Refuse functions nested too deeply, given that `depth` of them enclose `expr`."""

    def is_dear(part: sp.Expr) -> bool:
        return part.is_Function and not isinstance(part, Whole | Min | Max)

    if depth + _deepest(expr, is_dear) > MAX_FUNCTION_DEPTH:
        raise Refusal(f"functions are nested past the limit of {MAX_FUNCTION_DEPTH}. Simplify it")


def check_powers(expr: sp.Expr) -> None:
    """Refuse an expression that SymPy could not walk through or evaluate in good time."""
    if _deepest(expr, lambda part: True) > _MAX_TREE_DEPTH:
        raise Refusal(f"it is nested past the limit of {MAX_DEPTH} levels. Flatten it")
    if operations(expr) > MAX_OPERATIONS:
        raise Refusal(TOO_MANY_OPERATIONS)
    check_function_depth(expr, depth=-1)  # x(t) is a function too
    for part in subexpressions(expr):
        is_power_of_signal = part.is_Pow and part.exp.is_Number and not part.base.is_number
        if is_power_of_signal and abs(part.exp) > MAX_DEGREE:
            raise Refusal(f"its degree is past the limit of {MAX_DEGREE}. Check the exponents")


def check_parts(expr: sp.Expr) -> None:
    """Refuse an expression with a part that is not supported, not real or too large."""
    check_powers(expr)
    check_function_depth(expr)
    for part in subexpressions(expr):
        if part.args and not (is_compound(part) or part.is_Pow or part.func in DEFINITIONS):
            smooth = [each.__name__ for each in DEFINITIONS if not issubclass(each, RealFunction)]
            raise Refusal(
                f"{type(part).__name__} is not a supported function. Use sqrt, "
                f"{', '.join(smooth)}, Abs, sign, Min, Max or atan2"
            )
        if part.is_number:
            check_number(part)


def _size_of_power(base: _Size, exponent: sp.Rational) -> _Size:
    if abs(exponent) < 1:
        return _Size(degree=1, terms=1)
    degree = base.degree * int(abs(exponent))
    if not (exponent.is_Integer and exponent > 0 and degree <= MAX_DEGREE):
        return _Size(degree, terms=1)
    # The multinomial theorem: a sum of t terms to the power k has C(t + k - 1, t - 1) terms.
    factors = min(int(exponent), MAX_DIGITS)
    return _Size(degree, math.comb(base.terms + factors - 1, base.terms - 1))


def _size_from_parts(expr: sp.Expr, parts: list[_Size]) -> _Size:
    degrees = [part.degree for part in parts]
    terms = [part.terms for part in parts]
    if expr.is_Add:
        return _Size(max(degrees), sum(terms))
    if expr.is_Mul:
        return _Size(sum(degrees), math.prod(terms))
    if expr.is_Pow and expr.exp.is_Rational:
        return _size_of_power(parts[0], expr.exp)
    return _Size(degree=1, terms=1)  # a function is not expanded, and counts as a new variable


def _sizes(expr: sp.Expr, signals: Collection[sp.Symbol] | None) -> dict[sp.Expr, _Size]:
    """Return the size of each part that is multiplied out: in `signals` alone, if given."""
    known: dict[sp.Expr, _Size] = {}

    def size(part: sp.Expr) -> _Size:
        if part not in known:
            known[part] = measure(part)
        return known[part]

    def measure(part: sp.Expr) -> _Size:
        if signals is not None and not is_compound(part):
            return _Size(degree=int(part in signals), terms=1)
        if part.is_Atom or isinstance(part, Whole):
            return _Size(degree=0 if part.is_number else 1, terms=1)
        degree, terms = _size_from_parts(part, [size(argument) for argument in part.args])
        if signals is not None:
            terms = min(terms, math.comb(len(signals) + min(degree, MAX_DEGREE), len(signals)))
        elif terms > MAX_TERMS and 0 < degree <= MAX_DEGREE and operations(part) < MAX_TERMS:
            # Like terms merge, and n variables have only C(n + d, d) monomials up to degree d.
            terms = min(terms, math.comb(len(atoms([part])) + degree, degree))
        return _Size(min(degree, MAX_DEGREE + 1), min(terms, MAX_TERMS + 1))

    size(expr)
    return known


def is_large(expr: sp.Expr) -> bool:
    """Tell whether multiplying an expression out gives many more terms than are written."""
    sizes = _sizes(expr, None)
    written = len(sp.Add.make_args(expr))
    if sizes[expr].terms > max(_MOST_EXPANDED_TERMS, written):
        return True
    return any(degree > MAX_DEGREE or terms > MAX_TERMS for degree, terms in sizes.values())


def check_expansion(expr: sp.Expr, signals: Collection[sp.Symbol] | None = None) -> None:
    """Refuse what is too large to multiply out: in `signals` alone, if given."""
    for degree, terms in _sizes(expr, signals).values():
        if degree > MAX_DEGREE:
            raise Refusal(f"its degree is past the limit of {MAX_DEGREE}. Check the exponents")
        if terms > MAX_TERMS:
            raise Refusal(f"it may expand past the limit of {MAX_TERMS:,} terms. Lower the powers")
