"""What a name in an expression stands for, and what to tell a user if it stands for nothing.

The functions and spellings come first. A `Scope` then holds the names of one plant.
"""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from .notation import Signal, label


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


def _undeclared(name: str, symbols: Mapping[str, sp.Symbol]) -> Refusal:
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


# --------------------------------------------------------------------------------------------------
# What each name in an expression stands for.

# A longer run of letters is a word, and no product of names.
_LONGEST_PRODUCT = 24


@dataclass
class Scope:
    """The names of a plant. Only `symbols` is needed to read a plain expression."""

    symbols: Mapping[str, sp.Symbol]
    params: Collection[str] = ()
    #: The names in order, for x[0] and u(1).
    states: Sequence[str] = ()
    inputs: Sequence[str] = ()
    #: The stems that have the index [0] somewhere, and so count from zero.
    zero_based: Collection[str] = ()
    #: Whether square brackets count from one, as they do in Julia and Modelica.
    is_one_based: bool = False
    #: Whether a name may carry its time, as in x(t) or x[k].
    is_timed: bool = False
    #: Whether names may be run together as a product, as in LaTeX.
    is_latex: bool = False
    #: Named quantities, and the highest derivatives.
    definitions: dict[str, sp.Expr] = field(default_factory=dict)
    #: What follows a quantity that is defined as a function, such as (q) for M(q) = 2 + cos(q).
    arguments: dict[str, str] = field(default_factory=dict)
    #: What a signal means, where that is not what it looks like: xdot may be x'.
    readings: Mapping[Signal, Signal] = field(default_factory=dict)
    #: The names that the expressions read so far have used.
    used: set[str] = field(default_factory=set)

    @property
    def names(self) -> dict[str, sp.Expr]:
        return {**self.symbols, **self.definitions}

    def knows(self, name: str) -> bool:
        return find_name(name, self.names) is not None

    def _by_position(self, signal: Signal) -> str | None:
        """Return the state that x[i] or x(i) is, or the input that u[i] or u(i) is."""
        vector = {"x": self.states, "u": self.inputs}.get(signal.stem, ())
        position = (signal.index or 0) - signal.first_index
        is_scalar = self.knows(signal.stem) and list(vector) != [signal.stem]
        if is_scalar or not 0 <= position < len(vector):
            return None
        if re.fullmatch(r"x(\d+|\[\d+\])", vector[position]):  # x(2) among x1 and x3
            raise Refusal(f"{signal.name} has no equation. Give it one, even if that is 0")
        return vector[position]

    def _indexed(self, signal: Signal, index: int) -> str:
        """Return the name that x(1) or x[0] means among x1, x2, ... or x[0], x[1], ..."""
        stem = signal.stem
        if self.knows(f"{stem}[{index}]") and not self.knows(f"{stem}[0]"):
            return signal.name if self.knows(signal.name) else f"{stem}[{index}]"
        if self.is_one_based and index and not self.knows(f"{stem}0"):
            signal = replace(signal, first_index=1)
        if self.knows(signal.name) and signal.first_index and self.knows(f"{stem}0"):
            raise Refusal(
                f"{stem}({index}) can mean {stem}{index - 1} or {stem}{index}. Write that"
            )
        if self.knows(signal.name):
            return signal.name
        position = index - signal.first_index
        counts_from_one = self.knows(f"{stem}1") and not self.knows(f"{stem}0")
        if counts_from_one and index and not signal.first_index and stem not in self.zero_based:
            raise Refusal(
                f"{signal.name} can mean {stem}{index}, or {stem}{index + 1} as in Python. Write "
                "that name"
            )
        for name in (f"{stem}[{position}]", f"{stem}{position + counts_from_one}"):
            if position >= 0 and self.knows(name):
                return name
        found = self._by_position(signal)
        if found is not None:
            return found
        is_round = signal.first_index and not self.is_one_based
        written = f"{stem}({index})" if is_round else f"{stem}[{index}]"
        if self.knows(stem):
            raise Refusal(
                f"{written} looks like a value at a time or an index. Write {stem} alone, or put "
                "* in a product"
            )
        raise Refusal(
            f"{written} is an index, but no state or input has it. In round brackets indices "
            f"start at 1, and in square ones at {int(self.is_one_based)}"
        )

    def resolve(self, signal: Signal) -> sp.Expr:
        """Return what a signal stands for, or raise `Refusal`."""
        signal = self.readings.get(signal, signal)
        if self.is_one_based and (entry := re.fullmatch(r"(\w+)\[(\d+)\]", signal.stem)):
            signal = replace(signal, stem=entry[1], index=int(entry[2]))  # the labels count from 0
        name = signal.stem if signal.index is None else self._indexed(signal, signal.index)
        declared = find_name(name, self.names)
        has_time = signal.at_time or signal.shift is not None
        if declared and has_time and (declared in self.params or not self.is_timed):
            raise Refusal(
                f"this {name} looks like a value at a time. Write {name} alone, or put * in a "
                "product. For x(t) or x[k-1], write whole equations, such as x[k+1] = x[k-1]"
            )
        wanted = label(declared or name, signal.order, signal.shift or 0)
        found = find_name(wanted, self.names)
        if found is not None:
            self.used.add(found)
            return self.names[found]
        if declared is None:
            raise _undeclared(name, self.names)
        what = "a derivative" if signal.order else "another sample"
        if declared in self.inputs:
            raise Refusal(
                f"it holds {what} of the input {name}. Make {name} a state, with a new input as "
                "its rate or its next value"
            )
        raise Refusal(
            f"it holds {what} of {name}, which no equation gives. Write each equation whole, as "
            "in x'' = -x - x'"
        )

    def factors_of(self, signal: Signal) -> list[Signal]:
        """Return the known names that LaTeX runs together as this one, if there is one way."""
        name = signal.stem
        if len(name) > _LONGEST_PRODUCT or not re.fullmatch(r"\w+", name):
            return [signal]
        # Entry i holds up to two ways to split the name from position i on.
        splits: list[list[list[str]]] = [[] for _ in name] + [[[]]]
        for start in reversed(range(len(name))):
            for end in range(start + 1, len(name) + 1):
                piece = name[start:end]
                is_euler = piece == "e" and end == len(name)
                is_known = self.knows(piece) or Signal(piece) in self.readings
                if is_euler or (is_known and "_" not in (piece[0], piece[-1])):
                    splits[start] += [[piece, *rest] for rest in splits[end]]
            del splits[start][2:]
        *first, last = splits[0][0] if len(splits[0]) == 1 else [name]
        return [*map(Signal, first), replace(signal, stem=last)]
