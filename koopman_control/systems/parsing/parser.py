"""Read one expression from text, a number or SymPy. Text is parsed, never evaluated as Python."""

import numbers
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import SupportsFloat

import sympy as sp

from ...algebra.functions import Whole, from_sympy, subexpressions
from ...algebra.polynomials import rational
from ...algebra.ring import is_compound
from ...errors import EquationError
from ...notices import warn_user
from ..protocols import SymPyExpression
from . import limits
from .grammar import TextParser
from .limits import Refusal
from .names import Scope
from .notation import Signal, is_signal, signal_of, signal_parts
from .tokens import in_reading_order, tokenize

# --------------------------------------------------------------------------------------------------
# Write a large expression as a polynomial in its bare signals, with whole coefficients.
#
# The inverse of a mass matrix multiplies out to thousands of products of sines. A lifting gains
# nothing from them. It needs only one coefficient for each monomial of the speeds and the inputs.

# The coefficient of each monomial.
_Terms = dict[sp.Expr, sp.Expr]


def _sum(pairs: list[tuple[sp.Expr, sp.Expr]]) -> _Terms:
    groups: dict[sp.Expr, list[sp.Expr]] = {}
    for monomial, coefficient in pairs:
        groups.setdefault(monomial, []).append(coefficient)
    return {monomial: sp.Add(*group) for monomial, group in groups.items()}


def _product(left: _Terms, right: _Terms) -> _Terms:
    return _sum([(m * n, a * b) for m, a in left.items() for n, b in right.items()])


def _has_function_of(expr: sp.Expr, signals: Collection[sp.Symbol]) -> bool:
    """Tell whether an expression is no polynomial in the signals."""
    atoms = [part for part in subexpressions(expr) if part.args and not is_compound(part)]
    return any(part in signals for part in subexpressions(*atoms))


def _regrouped(expr: sp.Expr, signals: Collection[sp.Symbol]) -> sp.Expr:
    """Return the sum of each monomial times its `Whole` coefficient."""
    known: dict[sp.Expr, _Terms] = {}

    def terms(part: sp.Expr) -> _Terms:
        if part not in known:
            known[part] = expanded(part)
        return known[part]

    def expanded(part: sp.Expr) -> _Terms:
        if part in signals:
            return {part: sp.S.One}
        if isinstance(part, Whole):
            return terms(part.args[0])
        if not is_compound(part) or all(list(terms(each)) == [1] for each in part.args):
            return {sp.S.One: part}
        if part.is_Add:
            return _sum([pair for each in part.args for pair in terms(each).items()])
        factors = part.args if part.is_Mul else [part.base] * int(part.exp)
        return reduce(_product, map(terms, factors))

    return sp.Add(*[m * (c if c.is_Atom else Whole(c)) for m, c in terms(expr).items()])


# --------------------------------------------------------------------------------------------------
# Read one expression from text, a number or SymPy. Text is parsed, never evaluated as Python.

#: Text, a number or a SymPy expression.
ExpressionLike = str | SupportsFloat | SymPyExpression

# The characters that a message shows around a mistake. Together they fit an 80-column terminal.
_SHOWN_BEFORE = 40
_SHOWN_AFTER = 30


@contextmanager
def refusals_in(where: str) -> Iterator[None]:
    """Turn a `Refusal` into the error that users see, which names the place."""
    try:
        yield
    except Refusal as cause:
        raise EquationError(f"in {where}: {cause}") from None
    except RecursionError:
        raise EquationError(
            f"in {where}: it is nested past the limit of {limits.MAX_DEPTH} levels"
        ) from None


def _excerpt(text: str, position: int) -> str:
    """Return two new lines: the text around a position, and a caret under it."""
    before = text[max(0, position - _SHOWN_BEFORE) : position]
    after = text[position : position + _SHOWN_AFTER]
    line = re.sub(r"\s", " ", before + after)  # a tab or a line break would displace the caret
    padding = " " * len(before)
    return f"\n    {line}\n    {padding}^"


def _from_text(text: str, scope: Scope, where: str, is_left: bool) -> sp.Expr:
    text = in_reading_order(text)
    parser = TextParser(text, scope, is_left=is_left)
    try:
        expr = parser.parse()
    except Refusal as cause:
        position = parser.blamed.start
        raise EquationError(
            f"in {where}, at character {position + 1}: {cause}{_excerpt(text, position)}"
        ) from None
    for doubt in dict.fromkeys(parser.doubts):
        warn_user(f"in {where}: {doubt}")
    return expr


def _from_sympy(expr: sp.Expr, scope: Scope) -> sp.Expr:
    """Match signals by name, since SymPy tells x from an x that is declared real."""
    limits.check_powers(expr)  # first, as replacing symbols evaluates the expression anew
    names = scope.names
    replacements = {}
    for part in signal_parts(expr):
        is_declared = part.is_Symbol and not part.is_Dummy and part.name in names
        replacements[part] = names[part.name] if is_declared else scope.resolve(signal_of(part))
    # SymPy would rewrite its own abs or sign for our symbols, which it takes as complex.
    return from_sympy(expr).xreplace(replacements)


def read_in_scope(value: object, scope: Scope, where: str, *, is_left: bool = False) -> sp.Expr:
    """Return an `ExpressionLike` in a scope's symbols, with exact numbers.

    `where` names it in messages. Pass a plant's final expression through `finished` too.
    """
    with refusals_in(where):
        if isinstance(value, str):
            expr = _from_text(value, scope, where, is_left)
        elif isinstance(value, sp.Expr | sp.Poly) and not value.is_Matrix:
            expr = _from_sympy(value.as_expr(), scope)
        elif isinstance(value, numbers.Complex) and not isinstance(value, bool):
            expr = limits.check_number(sp.sympify(value, strict=True))
        else:
            kind = type(value).__name__
            raise Refusal(f"got a {kind}. Give text, a number or a SymPy expression")
        limits.check_parts(expr)
        floats = [part for part in subexpressions(expr) if part.is_Float]
        return expr.xreplace({number: rational(number) for number in floats})


def finished(expr: sp.Expr, scope: Scope, where: str) -> sp.Expr:
    """Return an expression in the form that a lifting multiplies out, if that is within limits."""
    with refusals_in(where):
        limits.check_parts(expr)
        signals = {symbol for name, symbol in scope.symbols.items() if name not in scope.params}
        if limits.is_large(expr) and _has_function_of(expr, signals):
            limits.check_expansion(expr, signals)
            expr = _regrouped(expr, signals)
        limits.check_expansion(expr)
    return expr


def read_expression(
    value: object, symbols: Mapping[str, sp.Symbol], where: str, params: Collection[str] = ()
) -> sp.Expr:
    """Read and finish a plain expression. `params` names the symbols that are not signals."""
    scope = Scope(symbols, params)
    return finished(read_in_scope(value, scope, where), scope, where)


def signals_in(
    value: object, names: Collection[str], where: str, *, is_left: bool = False
) -> list[Signal]:
    """Return the signals that an expression mentions. `names` are those declared so far."""
    with refusals_in(where):
        if isinstance(value, str):
            tokens = tokenize(in_reading_order(value), names, is_left=is_left)
            return [token.signal for token in tokens if token.signal is not None]
        if isinstance(value, sp.Expr):
            return [signal_of(part) for part in signal_parts(value)]
    return []


def is_one_signal(left: object, names: Collection[str]) -> bool:
    """Tell whether the left side of an equation is a signal alone."""
    if not isinstance(left, str):
        return is_signal(left)
    with refusals_in("a left side"):
        first, *rest = tokenize(in_reading_order(left), names, is_left=True)
    return first.signal is not None and len(rest) == 1
