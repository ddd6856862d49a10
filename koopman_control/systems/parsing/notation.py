r"""The ways in which people write one signal: x, x', dx/dt, \dot{x}_1, x(2), x[0] or x[k+1].

Text is matched token by token, and a SymPy expression by its parts. Both give a `Signal`.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from ...algebra.printing import LATEX_LETTERS
from .limits import Refusal

# `\w` also takes superscripts, fractions and the circumflex, which must end a name.
_LETTER = r"[^\W\d⁰¹²³⁴⁵⁶⁷⁸⁹ˆ¼-¾⅐-⅞]"
#: The pattern of a plain name.
NAME = rf"{_LETTER}(?:{_LETTER}|\d)*"

_DOTS = {"\u0307": 1, "\u0308": 2}
_FONT = r"\\(?:mathrm|mathit|mathsf|text|textrm|operatorname)\s*"
_GREEK = rf"\\(?:{'|'.join(LATEX_LETTERS)})(?![a-zA-Z])"
_STEM = re.compile(rf"{_FONT}\{{\s*{NAME}\s*\}}|{_GREEK}|{NAME}(?:[\u0307\u0308]\d*)?")
_ONE_LETTER = re.compile(rf"{_GREEK}|{_LETTER}\d*")
# Wikipedia has a space before the subscript of a Greek letter.
_SUBSCRIPT = re.compile(
    rf"(?: (?=_\{{))?_((?:{_FONT})?\{{(?:[^{{}}]|\{{[^{{}}]*\}})*\}}|{_GREEK}|\w)"
)
_ACCENT = re.compile(r"\\(d{1,4})ot(?![a-zA-Z])\s*(\{\s*)?")
_CLOSING_BRACE = re.compile(r"\s*\}")

_PRIMES = re.compile(r"""['′’″"]+|\^\\prime|\^\{\s*(?:\\prime\s*)+\}""")
# Before a number or a name, ^+ starts an exponent.
_NEXT = re.compile(r"\^\{\+\}|(?:\^\+|⁺)(?!\s*[\w(.])")
_INDEX = re.compile(r"([(\[])\s*(\d{1,6})\s*(?:,\s*[1:]\s*(?=\)))?[)\]]")
_SAMPLE = r"([tkn])\s*(?:([-+−])\s*(\d{1,6}))?"
_TIME = re.compile(rf"(?:\\left)?[(\[]\s*{_SAMPLE}\s*(?:\\right)?[)\]]")
_TIME_SUBSCRIPT = re.compile(rf"(?:(\w+),)?{_SAMPLE}")

_D = rf"(?:d|{_FONT}\{{d\}}|\{{(?:{_FONT}\{{d\}}|\\rm d)\s*\}})(?:\s*\\[!,])?"
_POWER = r"(?:(?:\s*\^)?\{?(\d)\}?|([²³]))?"
_BY_TIME = rf"{_D}\s*t(?!{_LETTER}){_POWER}"
_FRACTION = r"\\[dt]?frac\s*\{\s*"
# What stands before and after the signal in d/dt x, dx/dt, their forms in LaTeX, and der(x).
_LEIBNIZ = [
    (rf"{_D}{_POWER}\s*/\s*{_BY_TIME}\s*", ""),
    (rf"{_D}{_POWER}\s*", rf"\s*/\s*{_BY_TIME}"),
    (rf"{_FRACTION}{_D}{_POWER}\s*\}}\s*\{{\s*{_BY_TIME}\s*\}}\s*", ""),
    (rf"{_FRACTION}{_D}{_POWER}\s*", rf"\s*\}}\s*\{{\s*{_BY_TIME}\s*\}}"),
    (rf"\{{{_FRACTION}{_D}{_POWER}\s*\}}\s*\{{\s*{_BY_TIME}\s*\}}\s*\}}\s*(?=[\w\\(])", ""),
    (r"(?:der|Differential\(t\))\s*(?=\()", ""),
]
_LEIBNIZ_PATTERNS = [(re.compile(before), re.compile(after)) for before, after in _LEIBNIZ]
_OPENING = re.compile(r"(?:\\left)?\(\s*")
_CLOSING = re.compile(r"\s*(?:\\right)?\)")

_ARGUMENT = rf"\s*(?:\\d+ot\s*\{{?)?\\?{NAME}\}}?'*\s*"
#: Plain signals in brackets, as in M(q) or C(q, q').
ARGUMENTS = re.compile(rf"(?:\\left)?\({_ARGUMENT}(?:,{_ARGUMENT})*(?:\\right)?\)")

# The endings of a name that may mean a derivative, and its order.
_ENDINGS = (("_ddot", 2), ("_dot", 1), ("dotdot", 2), ("ddot", 2), ("dot", 1))


@dataclass(frozen=True)
class Signal:
    """A name as it is written, with what is attached to it."""

    stem: str
    order: int = 0  # of its derivative
    shift: int | None = None  # in samples, as 1 for x[k+1]
    at_time: bool = False  # as in x(t)
    index: int | None = None
    first_index: int = 0  # 1 for MATLAB's x(1), and 0 for Python's x[0]

    @property
    def name(self) -> str:
        """Its name without time: x1 for x(1), and x[0] for x[0]."""
        if self.index is None:
            return self.stem
        return f"{self.stem}{self.index}" if self.first_index else f"{self.stem}[{self.index}]"

    @property
    def step(self) -> int:
        """The order of its derivative, or its shift."""
        return self.order or self.shift or 0

    @property
    def is_bare(self) -> bool:
        return self == Signal(self.stem)


class Found(NamedTuple):
    signal: Signal
    end: int


def label(name: str, order: int = 0, shift: int = 0) -> str:
    """Return the label of a derivative or another sample: x_dot, x_ddot, x_next or x_prev2."""
    ending = ""
    if order:
        ending = f"_{'d' * order}ot"
    elif shift:
        ending = f"_{'next' if shift > 0 else 'prev'}{abs(shift) if abs(shift) > 1 else ''}"
    stem, bracket, index = name.rpartition("[") if name.endswith("]") else (name, "", "")
    return f"{stem}{ending}{bracket}{index}"


def _plain(latex: str) -> str:
    return re.sub(rf"{_FONT}|[\\{{}}\s]", "", latex)


def plain_arguments(listed: str) -> str:
    """Return a match of `ARGUMENTS` without its spaces and its layout."""
    return re.sub(r"\s|\\left|\\right", "", listed)


def _shift(sign: str | None, count: str | None) -> int:
    return int(count or 0) * (1 if sign == "+" else -1)


def _with_subscript(text: str, found: Found) -> Found:
    signal, end = found
    swallowed = signal.stem.endswith("_")  # a plain name takes the underscore with it
    match = _SUBSCRIPT.match(text, end - swallowed)
    if match is None:
        return found
    stem = signal.stem.removesuffix("_")
    subscript = _plain(match[1])
    sample = _TIME_SUBSCRIPT.fullmatch(subscript)
    if sample and (sample[1] or sample[3]):
        stem = f"{stem}_{sample[1]}" if sample[1] else stem
        return Found(replace(signal, stem=stem, shift=_shift(sample[3], sample[4])), match.end())
    if not re.fullmatch(r"[\w,]+", subscript):
        return found
    return Found(replace(signal, stem=f"{stem}_{subscript.replace(',', '_')}"), match.end())


def match_name(text: str, position: int, pattern: re.Pattern[str] = _STEM) -> Found | None:
    """Match a name with its subscript."""
    match = pattern.match(text, position)
    if match is None:
        return None
    return _with_subscript(text, Found(Signal(_plain(match.group())), match.end()))


def _match_accent(text: str, position: int) -> Found | None:
    accent = _ACCENT.match(text, position)
    if accent is None:
        return None
    found = match_name(text, accent.end(), _STEM if accent[2] else _ONE_LETTER)
    if found and accent[2]:
        brace = _CLOSING_BRACE.match(text, found.end)
        found = _with_subscript(text, found._replace(end=brace.end())) if brace else None
    if found is None:
        return None
    return found._replace(signal=replace(found.signal, order=len(accent[1])))


def _match_braced(text: str, position: int) -> Found | None:
    r"""Match the {x}_1 or {\dot {x}}(t) that programs write. Other braces are only brackets."""
    if not text.startswith("{", position):
        return None
    found = _match_accent(text, position + 1) or match_name(text, position + 1)
    brace = _CLOSING_BRACE.match(text, found.end) if found else None
    if found is None or brace is None:
        return None
    is_timed = found.signal.order and _TIME.match(text, brace.end())
    if not (is_timed or _SUBSCRIPT.match(text, brace.end())):
        return None
    return _with_subscript(text, found._replace(end=brace.end()))


def with_suffixes(text: str, found: Found) -> Found:
    """Add the primes, the index and the time that follow a name, in any order."""
    signal, end = found
    while True:
        is_timed = signal.at_time or signal.shift is not None
        if match := _PRIMES.match(text, end):
            marks = re.findall(r"""\\prime|['′’″"]""", match.group())
            signal = replace(signal, order=signal.order + sum(2 if m in '″"' else 1 for m in marks))
        elif signal.index is None and (match := _INDEX.match(text, end)):
            signal = replace(signal, index=int(match[2]), first_index=int(match[1] == "("))
        elif not is_timed and (match := _TIME.match(text, end)):
            if match[1] == "t" and not match[2]:
                signal = replace(signal, at_time=True)
            else:
                signal = replace(signal, shift=_shift(match[2], match[3]))
        elif not is_timed and (match := _NEXT.match(text, end)):
            signal = replace(signal, shift=1)
        else:
            return Found(signal, end)
        end = match.end()


def match_signal(text: str, position: int) -> Found | None:
    """Match a signal in any notation but that of dx/dt."""
    found = _match_accent(text, position) or _match_braced(text, position)
    found = found or match_name(text, position)
    return found and with_suffixes(text, found)


def _match_operand(text: str, position: int) -> Found | None:
    opening = _OPENING.match(text, position)
    if opening is None:
        return match_signal(text, position)
    found = match_leibniz(text, opening.end()) or match_signal(text, opening.end())
    if found is None:
        return None
    closing = _CLOSING.match(text, found.end)
    return found._replace(end=closing.end()) if closing else None


def match_leibniz(text: str, position: int) -> Found | None:
    """Match a derivative such as dx/dt, d^2x/dt^2 or \\frac{d}{dt} x."""
    for before, after in _LEIBNIZ_PATTERNS:
        head = before.match(text, position)
        found = _match_operand(text, head.end()) if head else None
        tail = after.match(text, found.end) if found else None
        if head and found and tail:
            powers = [power for power in head.groups() + tail.groups() if power]
            orders = [int(unicodedata.digit(power)) for power in powers] or [1, 1]
            if len(orders) == 2 and orders[0] == orders[1] > 0:
                order = found.signal.order + orders[0]
                return Found(replace(found.signal, order=order), tail.end())
    return None


def spelled_in_name(signal: Signal) -> list[Signal]:
    """Return the derivatives or samples that a name such as xdot, dxdt or x_k may stand for."""
    name = unicodedata.normalize("NFD", signal.stem)
    readings = []
    for dot, order in _DOTS.items():
        if dot in name:
            readings.append(replace(signal, stem=name.replace(dot, ""), order=signal.order + order))
    for ending, order in _ENDINGS:
        match = re.fullmatch(rf"({NAME}?){ending}(_?\d+)?", signal.stem)
        if match and not match[1].endswith("_"):
            stem = match[1] + (match[2] or "")
            readings.append(replace(signal, stem=stem, order=signal.order + order))
    if match := re.fullmatch(rf"d({NAME}?)_?dt", signal.stem):
        readings.append(replace(signal, stem=match[1], order=signal.order + 1))
    if match := re.fullmatch(rf"({NAME}?)_(next|[knt])", signal.stem):
        readings.append(replace(signal, stem=match[1], shift=int(match[2] == "next")))
    return readings


# --------------------------------------------------------------------------------------------------
# The signals in a user's SymPy expression: symbols, x(t) and its derivatives, x[0] and x(k+1).

_KINDS = (sp.Symbol, AppliedUndef, sp.Derivative, sp.Indexed, MatrixElement)
# The names of a sample's number.
_SAMPLES = ("k", "n")


def _named(name: str) -> Signal:
    """Read a symbol's name, which may be in LaTeX."""
    found = match_signal(name, 0)
    return found.signal if found and found.end == len(name) else Signal(name)


def _at(signal: Signal, argument: sp.Expr, written: sp.Expr) -> Signal:
    offset, variable = argument.as_coeff_Add()
    if variable.is_Symbol and variable.name == "t" and offset == 0:
        return signal
    if variable.is_Symbol and variable.name in ("t", *_SAMPLES) and offset.is_Integer:
        return replace(signal, shift=int(offset))
    raise Refusal(
        f"{written} is an undefined function. Use a plain symbol for each signal, or a function "
        "of t alone"
    )


def signal_of(expr: sp.Expr) -> Signal:
    """Return the signal that one of `signal_parts` is."""
    if isinstance(expr, sp.Derivative):
        is_by_time = set(expr.variables) == set(expr.expr.args)
        if not (isinstance(expr.expr, AppliedUndef) and is_by_time):
            raise Refusal(f"{expr} is no derivative of one signal by time. Call doit() on it")
        return replace(signal_of(expr.expr), order=int(expr.derivative_count))
    if isinstance(expr, AppliedUndef):
        return _at(_named(expr.func.__name__), sp.Mul(*expr.args), expr)
    if isinstance(expr, MatrixElement) and expr.i.is_Integer and expr.j == 0:
        return replace(_named(expr.parent.name), index=int(expr.i))
    if isinstance(expr, sp.Indexed) and len(expr.indices) == 1:
        [index] = expr.indices
        signal = _named(expr.base.name)
        if index.is_Integer:
            return replace(signal, index=int(index))
        return _at(signal, index.xreplace({i: i.label for i in index.atoms(sp.Idx)}), expr)
    if isinstance(expr, sp.Indexed | MatrixElement):
        raise Refusal(f"{expr} has more than one index. Give each signal a symbol of its own")
    return _named(expr.name)


def is_signal(value: object) -> bool:
    return isinstance(value, _KINDS)


def signal_parts(expr: sp.Expr) -> list[sp.Expr]:
    """Return the distinct parts of an expression that are one signal each, in a fixed order."""
    seen = {expr}
    pending = [expr]
    found = []
    while pending:
        part = pending.pop()
        if is_signal(part):
            found.append(part)
        else:
            pending += [argument for argument in part.args if argument not in seen]
            seen.update(part.args)
    return sorted(set(found), key=str)
