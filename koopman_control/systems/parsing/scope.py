"""What each name in an expression stands for."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from .limits import Refusal
from .names import find_name, undeclared
from .notation import Signal, label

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
            raise undeclared(name, self.names)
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
