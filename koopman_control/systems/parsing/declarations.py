"""Check the names, parameter values and time base that a plant is declared with."""

import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, SupportsFloat, TypeAlias

import numpy as np
import sympy as sp

from ...errors import EquationError
from ...notices import warn_user
from ..parameters import parameter_value
from ..protocols import SymPyExpression
from .limits import LONGEST_QUOTED_NAME
from .names import Scope, canonical, find_name
from .notation import NAME, Signal, is_signal, label
from .parser import is_one_signal, signals_in

#: A name as the key of a dict. A protocol would not do, as a key type has to match exactly.
NameKey: TypeAlias = str | sp.Symbol

#: The names of the states, or the signals that they are in SymPy.
StatesLike = str | SymPyExpression | Iterable[str | SymPyExpression]

#: The name of one input, the names of several, or their number.
InputsLike = StatesLike | int

#: The value of each parameter, by its name or its symbol.
ParamsLike = Mapping[NameKey, SupportsFloat]

#: A name may end in an index, as python-control's default labels do: u[0].
LABEL = rf"{NAME}(\[\d+\])?"


class Names(NamedTuple):
    """The checked `inputs` and `params` of `polysys`."""

    inputs: list[str]
    params: dict[str, float]
    #: The names that occur in its `states` and `outputs`.
    asked: Collection[str] = ()


@dataclass(frozen=True)
class Declarations:
    """The checked names of a plant, and the symbol for each."""

    states: list[str]
    written_states: list[str]  # the same, in the order of the equations
    inputs: list[str]
    params: dict[str, float]
    symbols: dict[str, sp.Symbol]

    def symbols_of(self, names: Iterable[str]) -> tuple[sp.Symbol, ...]:
        return tuple(self.symbols[name] for name in names)

    @property
    def values(self) -> dict[sp.Symbol, float]:
        return dict(zip(self.symbols_of(self.params), self.params.values()))

    def _states_count_from_one(self, signals: Sequence[Signal]) -> bool:
        """Tell whether the states show that square brackets count from one."""
        states = set(self.states)
        for state in states:
            if state.endswith("[1]") and state.replace("[1]", "[0]") not in states:
                return True
        for each in signals:
            if each.index is not None and not each.first_index:
                past_the_end = states.isdisjoint([f"{each.stem}0", f"{each.stem}{each.index + 1}"])
                if past_the_end and f"{each.stem}{each.index}" in states:  # x[2] among x1 and x2
                    return True
        return False

    def scope(
        self, signals: Sequence[Signal], *, is_latex: bool, counts_from_one: bool = False
    ) -> Scope:
        """Return the scope for equations that mention these signals.

        `counts_from_one` says that their language does. A [0] overrules that, and the states.
        """
        firsts = [each for each in signals if each.index == 0 and not each.first_index]
        names = {signal.name for signal in signals}
        has_zero = any(name.endswith("[0]") for name in names)
        is_one_based = not has_zero and (counts_from_one or self._states_count_from_one(signals))
        is_round = any(signal.first_index for signal in signals)
        if is_round and "u[1]" in names and not (has_zero or is_one_based):
            warn_user("u[1] counts from 0, though x(1) counts from 1. Write u(1), u(2) and so on")
        return Scope(
            self.symbols,
            self.params,
            self.states,
            self.inputs,
            zero_based={signal.stem for signal in firsts},
            is_one_based=is_one_based,
            is_latex=is_latex,
        )


class Reading(NamedTuple):
    """The right-hand side of each state, and the scope in which to read the outputs."""

    rhs: list[sp.Expr]
    scope: Scope
    #: The signals that the equations define, and then never use.
    unused: Sequence[str] = ()


def _as_label(value: object) -> str | None:
    """Return the label of a name in any notation: theta for \\theta, and x_dot for x'."""
    name = value.name if isinstance(value, sp.Symbol) else value
    if isinstance(name, str) and re.fullmatch(LABEL, name.strip()):
        return name.strip()
    with suppress(EquationError):
        if (isinstance(value, str) or is_signal(value)) and is_one_signal(value, []):
            [signal] = signals_in(value, [], "a name")
            return label(signal.name, signal.order, signal.shift or 0)
    return None


def read_name(value: object, role: str) -> str:
    """Return text or a symbol as a name. `role` is what it names, such as "a state"."""
    name = _as_label(value)
    if name is None or not re.fullmatch(LABEL, name):
        quoted = str(value)[:LONGEST_QUOTED_NAME]
        raise EquationError(
            f"{quoted!r} cannot name {role}. Use a letter followed by letters, digits or _"
        )
    return name


def as_list(value: object) -> list[object]:
    """Return one item, or several, as a list."""
    if value is None:
        return []
    if isinstance(value, set | frozenset):
        raise EquationError("a set has no order. Give the names or expressions as a list")
    if isinstance(value, str) or is_signal(value):
        return [value]
    if isinstance(value, Iterable | sp.MatrixBase):
        return list(value)
    return [value]


def declare(roles: Mapping[str, Sequence[str]]) -> dict[str, sp.Symbol]:
    """Return a plain symbol for the names in each role, refusing a name that is used twice."""
    symbols = {}
    role_of: dict[str, str] = {}
    for role, names in roles.items():
        for name in names:
            spelling = canonical(name)
            if spelling in role_of:
                raise EquationError(
                    f"duplicate name {name!r}: it is {role_of[spelling]} and {role}. Rename one"
                )
            role_of[spelling] = role
            symbols[name] = sp.Symbol(name)
    return symbols


def _listed_inputs(inputs: object) -> Sequence[object]:
    if isinstance(inputs, int):
        return [f"u[{i}]" for i in range(inputs)]
    return as_list(inputs)


def _names_in(listed: object) -> list[str]:
    items = listed.values() if isinstance(listed, Mapping) else as_list(listed)
    texts = [str(item) for item in items if isinstance(item, str | sp.Symbol)]
    return re.findall(NAME, " ".join(texts))


def read_names(inputs: object, params: object, states: object, outputs: object) -> Names:
    """Check the `inputs` and `params` of `polysys`."""
    if params is None:
        params = {}
    if not isinstance(params, Mapping):
        raise EquationError('params must map each name to its value, as in {"mu": 0.1}')
    input_names = [read_name(name, "an input") for name in _listed_inputs(inputs)]
    param_names = [read_name(name, "a parameter") for name in params]
    declare({"an input": input_names, "a parameter": param_names})  # refuses duplicates
    values = map(parameter_value, param_names, params.values())
    asked = _names_in(states) + _names_in(outputs)
    return Names(input_names, dict(zip(param_names, values)), asked)


def _in_order(written: list[str], order: object) -> list[str]:
    if order is None:
        return written
    names = [read_name(name, "a state") for name in as_list(order)]
    found = [find_name(name, written) or name for name in names]
    if sorted(found) != sorted(written):
        raise EquationError(
            f"states is {names}, but the equations have the states {written}. List those in the "
            "order that you want, or leave it out"
        )
    return found


def read_declarations(written: Sequence[object], order: object, given: Names) -> Declarations:
    """Check the states of a plant, and put them in the `order` that a user may have given."""
    states = [read_name(name, "a state") for name in written]
    roles = {"a state": states, "an input": given.inputs, "a parameter": list(given.params)}
    return Declarations(
        _in_order(states, order), states, given.inputs, given.params, declare(roles)
    )


def timebase(dt: object) -> float | bool:
    """Return python-control's dt: 0 for continuous time, a sampling time, or True."""
    if dt is None:
        return 0
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0
    with suppress(OverflowError):  # an integer past 1e308 has no finite float
        if isinstance(dt, numbers.Real) and 0 <= float(dt) < math.inf:
            return dt if isinstance(dt, int) else float(dt)
    raise EquationError(f"dt is {dt!r}. Give 0 for continuous time, a sampling time, or True")
