"""What a name in an expression stands for, and what to tell a user if it stands for nothing."""

import difflib
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy as sp

from ...algebra.functions import (
    Hypot,
    Max,
    Min,
    Sign,
    cosecant,
    largest,
    named_functions,
    secant,
    smallest,
)
from . import limits
from .limits import Refusal


def _clip(value: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    floored = value if low == -sp.oo else Max(value, low)
    return floored if high == sp.oo else Min(floored, high)


class TextFunction(NamedTuple):
    """A function that text may call, and its number of arguments: None for two or more."""

    build: Callable[..., sp.Expr]
    arguments: int | None = 1


TEXT_FUNCTIONS: dict[str, TextFunction] = {
    **{name: TextFunction(function) for name, function in named_functions(1).items()},
    **{name: TextFunction(function, 2) for name, function in named_functions(2).items()},
    "ln": TextFunction(sp.log),
    "log10": TextFunction(lambda value: sp.log(value) / sp.log(10)),
    "sqrt": TextFunction(lambda value: limits.power(value, sp.S.Half)),
    "sec": TextFunction(secant),
    "csc": TextFunction(cosecant),
    "sgn": TextFunction(Sign),
    **dict.fromkeys(["min", "minimum"], TextFunction(smallest, None)),
    **dict.fromkeys(["max", "maximum"], TextFunction(largest, None)),
    **dict.fromkeys(["pow", "power"], TextFunction(limits.power, 2)),
    "hypot": TextFunction(lambda *sides: reduce(Hypot, sides), None),
    "clip": TextFunction(_clip, 3),
}

_NOT_FINITE = {"nan", "inf", "infinity", "oo"}
# What to write in place of a function that is not supported.
_ALTERNATIVES = {
    "sat": "Write a saturation as clip(u, low, high)",
    "heaviside": "Write a step as (1 + sign(x))/2",
    **dict.fromkeys(["diff", "der"], "Write the derivative of one signal, as x' or dx/dt"),
    **dict.fromkeys(
        ["floor", "ceil", "round", "mod", "rem", "interp1", "interp"],
        "Design on a model without it, and give compare the real one as a control.nlsys",
    ),
}
# A shorter name is as near to many others as to the one that was meant.
_SHORTEST_MISSPELLED = 4
# How alike two names must be: about one letter in four may differ.
_LIKENESS = 0.75
# A look-up spells out every known name, so those of a large plant are kept.
_CACHED_NAMES = 10_000


def canonical(name: str) -> str:
    """Give look-alike spellings of a name one form: x₁ is x1, and the micro sign is mu."""
    return unicodedata.normalize("NFKC", name)


def _spelled_letter(letter: str) -> str:
    # A Unicode name reads "GREEK SMALL LETTER MU", and spells lambda without its b.
    words = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
    if not words or words[0] != "GREEK":
        return letter
    if "CAPITAL" in words:
        return words[-1].capitalize()
    return words[-1].lower()


@lru_cache(maxsize=_CACHED_NAMES)
def spelled_out(name: str) -> str:
    """Write Greek letters in Latin ones: μ1 is mu1."""
    return "".join(map(_spelled_letter, canonical(name)))


def _without_underscores(name: str) -> str:
    return spelled_out(name).replace("_", "")


def find_name(name: str, known: Collection[str]) -> str | None:
    """Return this name if it is known, or else the only one that is another spelling of it."""
    if name in known:
        return name
    for form in (canonical, spelled_out, _without_underscores):
        wanted = form(name)
        matches = [each for each in known if form(each) == wanted]
        if len(matches) == 1:
            return matches[0]
    return None


def _likely_meaning(name: str, symbols: Mapping[str, sp.Symbol]) -> str | None:
    """Return a known name in another case, or else two names that were run together."""
    for known in [*symbols, *TEXT_FUNCTIONS]:
        if known.lower() == name.lower():
            return known
    for first in symbols:
        second = name[len(first) :]
        if name.startswith(first) and second in symbols:
            return f"{first}*{second}"
    return None


def _letters(name: str) -> str:
    return "".join(filter(str.isalpha, name))


def _hint(name: str, symbols: Mapping[str, sp.Symbol]) -> str:
    """Return a sentence on what may have been meant, after a space, or nothing."""
    if name in ("i", "j", "I"):
        return " Complex coefficients are not supported."
    if name in ("e", "E"):
        return " Write the exponential as exp(...)."
    # x3 is no misspelling of x2.
    others = [each for each in [*symbols, *TEXT_FUNCTIONS] if _letters(each) != _letters(name)]
    close = difflib.get_close_matches(name, others, n=2, cutoff=_LIKENESS)
    if len(close) == 1 and len(name) >= _SHORTEST_MISSPELLED:
        return f" Did you mean {close[0]!r}?"
    return ""


def undeclared(name: str, symbols: Mapping[str, sp.Symbol]) -> Refusal:
    """Return the refusal of an unknown name, with the most useful advice."""
    quoted = name[: limits.LONGEST_QUOTED_NAME]
    cause = f"{quoted!r} is not declared"
    if name in TEXT_FUNCTIONS:
        return Refusal(f"{name} needs brackets, as in {name}(x)")
    meaning = _likely_meaning(name, symbols)
    if meaning is not None:
        return Refusal(f"{cause}. Did you mean {meaning!r}?")
    if name in ("t", "time"):
        return Refusal(f"{cause}: {limits.TIME_ADVICE}")
    if name.lower() in _NOT_FINITE:
        return Refusal(f"{name!r} is not a finite number. Give a finite real coefficient")
    if name.lower() in _ALTERNATIVES:
        return Refusal(f"{name!r} is not supported. {_ALTERNATIVES[name.lower()]}")
    hint = _hint(quoted, symbols)
    return Refusal(f"{cause}.{hint} A name must be a state, or be listed in inputs= or params=")
