"""Expressions as text and LaTeX, in the notation that the parser reads."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, Context
from itertools import pairwise

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from .functions import Whole, operations, to_sympy

# The names that LaTeX has a Greek letter for. Capitals that look Latin, such as Rho, stay words.
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu xi "
    "pi rho sigma tau upsilon phi varphi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
LATEX_LETTERS = (*_GREEK_NAMES.split(), "ell", "hbar")
_LETTERS = {name: "\\" + name for name in LATEX_LETTERS}
_LETTERS |= {"lamda": r"\lambda", "Lamda": r"\Lambda"}  # SymPy's way around Python's keyword

# Significant digits of a coefficient. Text may be typed in again, so it keeps more than LaTeX,
# which is only looked at. Between the fraction and the printer it has all that a float holds.
_TEXT_DIGITS = 10
_LATEX_DIGITS = 6
_FLOAT_DIGITS = 15
# Significant digits of a number in a message: enough to recognise it by.
_MESSAGE_DIGITS = 5
# Numbers that stand side by side show so many digits of their difference, up to those that tell
# any two floats apart.
_GAP_DIGITS = 3
_ALL_DIGITS = 17
# A denominator that divides this power of ten most likely came from a typed decimal.
_DECIMAL_SCALE = 10**20
# A fraction with a larger denominator is harder to read than its decimal.
_LARGEST_DENOMINATOR = 100
# So many terms of a sum, or entries of a vector, fill about a line.
_MOST_SHOWN = 12
# LaTeX does not wrap a display, so prose is broken at about the width of a notebook's cell.
_PROSE_WIDTH = 90
_ELLIPSIS = " ..."
# A larger expression takes seconds to print, and its beginning tells nothing.
_MOST_OPERATIONS = 2000

# Letters and digits, joined by single underscores.
_PLAIN_NAME = r"[^\W_]+(_[^\W_]+)*"
# What LaTeX or HTML might act on, in any other name and in prose.
_UNSAFE_IN_NAME = r"[^\w\[\] ]"
_UNSAFE_IN_PROSE = r"[^\w\s.,:;()\[\]+=*/'-]|_"


def _reads_better_as_decimal(fraction: sp.Rational) -> bool:
    denominator = int(fraction.q)
    if denominator == 1:
        return False
    return _DECIMAL_SCALE % denominator == 0 or denominator > _LARGEST_DENOMINATOR


def _decimals(expr: sp.Expr) -> sp.Expr:
    """Show 1/10 as 0.1 and long fractions as floats, but leave 1/3 alone."""
    swaps = {}
    for fraction in expr.atoms(sp.Rational):
        if _reads_better_as_decimal(fraction):
            swaps[fraction] = sp.Float(fraction, _FLOAT_DIGITS)
    for power in expr.atoms(sp.Pow):
        if power.exp == sp.S.Half:
            swaps[power] = power  # this keeps sqrt(x) from becoming x^0.5
    return expr.xreplace(swaps)


class _TextPrinter(StrPrinter):  # type: ignore[misc]
    def _print_Float(self, expr: sp.Float) -> str:
        return f"{float(expr):.{_TEXT_DIGITS}g}"

    def _print_Function(self, expr: sp.Function) -> str:
        name = "" if isinstance(expr, Whole) else expr.func.__name__.lower()
        return f"{name}({self.stringify(expr.args, ', ')})"


def _latex_name(name: str) -> str:
    """Return a name with its subscripts and Greek letters, and otherwise as it is spelled.

    SymPy's own rule takes endings for accents and brackets, and would show Tabs as |T|.
    """
    stem, *subscripts = name.split("_")
    if numbered := re.fullmatch(r"(\D+)(\d+)", stem):
        stem = numbered[1]
        subscripts.insert(0, numbered[2])
    stem = _LETTERS.get(stem, stem)
    if not subscripts:
        return stem
    lowered = " ".join(_LETTERS.get(part, part) for part in subscripts)
    return f"{stem}_{{{lowered}}}"


class _LatexPrinter(LatexPrinter):  # type: ignore[misc]
    def _print_Symbol(self, expr: sp.Symbol, style: str = "plain") -> str:
        if re.fullmatch(_PLAIN_NAME, expr.name):
            return _latex_name(expr.name)
        safe = re.sub(_UNSAFE_IN_NAME, "?", expr.name)
        escaped = safe.replace("_", r"\_")
        return rf"\mathtt{{{escaped}}}"

    def _print_Float(self, expr: sp.Float) -> str:
        return str(super()._print_Float(sp.Float(expr, _LATEX_DIGITS)))


def text(expr: sp.Expr, width: int | None = None) -> str:
    """Return `expr` as a person would type it, cut to `width` characters."""
    if width is not None and operations(expr) > _MOST_OPERATIONS:
        return f"(an expression of {operations(expr):,} operations)"
    printed: str = _TextPrinter().doprint(_decimals(expr))
    printed = printed.replace("**", "^")
    if width is None or len(printed) <= width:
        return printed
    return printed[: width - len(_ELLIPSIS)] + _ELLIPSIS


def latex(expr: sp.Expr, terms: int = _MOST_SHOWN) -> str:
    """Return `expr` as LaTeX, cut to its first terms."""
    if operations(expr) > _MOST_OPERATIONS:
        return rf"\text{{(an expression of {operations(expr):,} operations)}}"
    all_terms = sp.Add.make_args(expr)
    shown = sp.Add(*all_terms[:terms])
    printed: str = _LatexPrinter().doprint(_decimals(to_sympy(shown)))
    if len(all_terms) > terms:
        printed += r" + \cdots"
    return printed


def aligned(rows: Sequence[tuple[str, str]], hidden: int = 0) -> str:
    """Return LaTeX equations, given as (left, right), as one display.

    `hidden` is the number of further equations that are left out.
    """
    lines = [f"{left} &= {right}" for left, right in rows]
    if hidden > 0:
        lines.append(rf"&\vdots \quad \text{{{hidden} more}}")
    return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


def number(value: complex, digits: int = _MESSAGE_DIGITS) -> str:
    """Return a real or complex number in short form."""
    value = complex(value) + 0.0  # adding zero turns -0 into 0
    if value.imag == 0:
        if digits > _FLOAT_DIGITS:  # the shortest text that gives this float
            return repr(value.real).removesuffix(".0")
        return f"{value.real:.{digits}g}"
    return f"{value.real:.{digits}g}{value.imag:+.{digits}g}j"


def _bracketed(entries: Sequence[str], most: int = _MOST_SHOWN) -> str:
    shown = [*entries[:most], "..."] if len(entries) > most else entries
    return f"({', '.join(shown)})"


def numbers(values: Iterable[complex], most: int = _MOST_SHOWN) -> str:
    """Return a vector in short form, cut to its first entries."""
    return _bracketed([number(value) for value in values], most)


def telling_digits(values: Iterable[float], least: int = _MESSAGE_DIGITS) -> int:
    """Return the significant digits that show how these numbers differ from each other."""
    digits = least
    for low, high in pairwise(sorted({value for value in values if math.isfinite(value)})):
        size = max(abs(low), abs(high))
        shared = math.floor(math.log10(size)) - math.floor(math.log10(min(high - low, size)))
        digits = max(digits, shared + _GAP_DIGITS)
    return min(digits, _ALL_DIGITS)


def apart(*values: float, least: int = _MESSAGE_DIGITS) -> list[str]:
    """Return numbers that are to be compared, with the digits that tell them apart."""
    digits = telling_digits(values, least)
    return [number(value, digits) for value in values]


def interval(low: float, high: float) -> str:
    """Return "(low, high)", with the digits that tell the ends apart."""
    return _bracketed(apart(low, high))


def rounded_up(bound: float, digits: int = _MESSAGE_DIGITS) -> str:
    """Return an upper bound in short form, which is still one."""
    raised = Context(digits, ROUND_CEILING).create_decimal(repr(float(bound)))
    return number(float(raised), digits)


def inwards(low: float, high: float, digits: int) -> tuple[str, str]:
    """Return the ends of a guaranteed range, rounded so that they claim no more than it holds."""
    return rounded_up(low, digits), number(-float(rounded_up(-high, digits)), digits)


def vectors_apart(vectors: Sequence[Iterable[float]]) -> list[str]:
    """Return vectors that are to be compared, each entry with the digits that tell them apart."""
    entries = []
    for values in zip(*vectors):
        # Vectors that were computed one by one differ in the last digits of what they share.
        digits = telling_digits(float(number(value, _TEXT_DIGITS)) for value in values)
        entries.append([number(value, digits) for value in values])
    return [_bracketed([entry[i] for entry in entries]) for i in range(len(vectors))]


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return rows of text in aligned columns."""
    widths = []
    for column in range(len(header)):
        widths.append(max(len(row[column]) for row in [header, *rows]))
    rule = ["-" * width for width in widths]
    lines = []
    for row in [header, rule, *rows]:
        cells = [cell.ljust(width) for cell, width in zip(row, widths)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def latex_text(sentence: str) -> str:
    """Return prose as a LaTeX display, without any character that LaTeX or HTML would act on."""
    safe = re.sub(_UNSAFE_IN_PROSE, " ", sentence)
    lines = [rf"\text{{{line}}}" for line in textwrap.wrap(safe, _PROSE_WIDTH)]
    return r"$$\begin{array}{l}" + r" \\ ".join(lines) + r"\end{array}$$"
