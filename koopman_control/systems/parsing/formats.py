"""The formats in which a plant can be written.

A format only has to name the states, and give each a first-order, explicit equation. The inputs,
parameters and outputs are the same for all formats, and `assembly.py` adds them.

To add a format, write a class that follows `WrittenEquations`, return it from `recognise_format`,
and add what users pass to `EquationsLike`. New notation for a signal belongs in `notation.py`, and
other notation within an expression in `tokens.py` and `grammar.py`. What a programming language
puts around its equations belongs in `languages.py`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import sympy as sp

from ...errors import EquationError
from ..protocols import MechanicsMethod, SymPyExpression
from .declarations import LABEL, Declarations, NameKey, Names, Reading, as_list
from .mechanics import Mechanics
from .names import find_name
from .notation import Signal, spelled_in_name
from .parser import ExpressionLike, finished, read_in_scope, signals_in
from .statements import Statement, is_latex, split_statements
from .whole_equations import WholeEquations

#: The equations of a plant, in any format.
EquationsLike = (
    Mapping[NameKey, ExpressionLike]
    | str
    | Sequence[ExpressionLike]
    | SymPyExpression
    | MechanicsMethod
)


class WrittenEquations(Protocol):
    """A plant in one format. It is read in two steps, as an expression needs all names declared."""

    @property
    def discrete(self) -> bool | None:
        """Whether it is written in discrete time, or None if `dt` has to say."""

    def state_names(self) -> Sequence[object]:
        """Return the states in order, as text or symbols. The caller checks the names."""

    def read(self, declared: Declarations) -> Reading:
        """Return the rate, or the next value, of each of `declared.states`."""


@dataclass(frozen=True)
class _RightHandSides:
    """Each state with its right-hand side, as in {"x": "-x + u"}."""

    states: Sequence[object]
    sides: Sequence[object]
    discrete: None = None

    def state_names(self) -> Sequence[object]:
        if not self.states:
            raise EquationError(
                'there are no equations. Give one for each state, as in {"x": "-x + u"}'
            )
        return self.states

    def read(self, declared: Declarations) -> Reading:
        places = [f"the equation of {state}" for state in declared.written_states]
        indexed = [
            signal
            for side, where in zip(self.sides, places)
            if not isinstance(side, str) or "[" in side
            for signal in signals_in(side, list(declared.symbols), where)
        ]
        scope = declared.scope(indexed, is_latex=any(map(is_latex, self.sides)))
        rhs = {
            state: finished(read_in_scope(side, scope, where), scope, where)
            for state, side, where in zip(declared.written_states, self.sides, places)
        }
        return Reading([rhs[state] for state in declared.states], scope)


def _marked_signals(key: object) -> list[Signal]:
    """Return the derivatives and next values in a key."""
    if isinstance(key, str) and re.fullmatch(LABEL, key.strip()):
        return []
    return [signal for signal in signals_in(key, [], "a key", is_left=True) if signal.step]


def _keys_are_states(keys: Sequence[object]) -> bool:
    """Tell whether each key is a plain name, or a derivative whose variable is a key as well."""
    plain = [key for key in keys if not _marked_signals(key)]
    names = {signal.name for key in plain for signal in signals_in(key, [], "a key")}
    return all(signal.name in names for key in keys for signal in _marked_signals(key))


def _spells_derivatives(entries: Mapping[object, object], given: Names) -> bool:
    """Tell {"xdot": "-x"}, in which x has no key, from a plant with a state named xdot."""
    keys = [str(key) for key in entries]
    known = [*keys, *given.inputs, *given.params]
    stems = {each.name for key in keys for each in spelled_in_name(Signal(key)) if each.step}
    stems = {stem for stem in stems if not find_name(stem, known)}
    if not stems:
        return False
    for key, side in entries.items():
        if any(each.name in stems for each in signals_in(side, known, f"the equation of {key}")):
            return True
    return False


def _from_dict(entries: Mapping[object, object], given: Names) -> WrittenEquations:
    if _keys_are_states(list(entries)) and not _spells_derivatives(entries, given):
        return _RightHandSides(list(entries), list(entries.values()))
    statements = [Statement(key, side, f"the equation of {key}") for key, side in entries.items()]
    return WholeEquations(statements, given)


def _statements_of(item: object, number: int) -> list[Statement]:
    where = f"equation {number}"
    if isinstance(item, str):
        return [statement._replace(where=where) for statement in split_statements(item)]
    if isinstance(item, sp.Equality) and item.lhs.is_Matrix:
        pairs = zip(item.lhs.as_explicit(), item.rhs.as_explicit())
        return [Statement(*pair, f"row {i} of {where}") for i, pair in enumerate(pairs, start=1)]
    if isinstance(item, sp.Equality):
        return [Statement(item.lhs, item.rhs, where)]
    return [Statement(item, 0, where)]  # SymPy's custom for an equation


def _is_equation(item: object) -> bool:
    if isinstance(item, str):
        return "=" in item or ("~" in item and not is_latex(item))
    return isinstance(item, sp.Equality)


def _from_list(items: list[object], states: object, given: Names) -> WrittenEquations:
    if states is not None and not any(map(_is_equation, items)):
        names = as_list(states)
        if len(names) != len(items):
            raise EquationError(
                f"there are {len(items)} right-hand sides for {len(names)} states. Give one each"
            )
        return _RightHandSides(names, items)
    has_derivative = any(isinstance(item, sp.Expr) and item.has(sp.Derivative) for item in items)
    if items and not (has_derivative or any(map(_is_equation, items))):
        raise EquationError(
            "a list of right-hand sides needs their states. Pass states=, or give a dict such "
            'as {"x": "-x + u"}'
        )
    statements = [each for i, item in enumerate(items, start=1) for each in _statements_of(item, i)]
    return WholeEquations(statements, given)


def recognise_format(equations: object, states: object, given: Names) -> WrittenEquations:
    """Return the reader for what a user passed to `polysys`."""
    if isinstance(equations, Mapping):
        return _from_dict(equations, given)
    if isinstance(equations, str):
        return WholeEquations(split_statements(equations), given)
    if isinstance(equations, list | tuple | np.ndarray | sp.MatrixBase):
        return _from_list(list(equations), states, given)
    if isinstance(equations, sp.Equality | sp.Expr):
        return _from_list([equations], states, given)
    if hasattr(type(equations), "mass_matrix_full"):
        return Mechanics(equations)
    raise EquationError(
        f'got a {type(equations).__name__}. Give equations as text, as in "x\' = -x + u", as a '
        "dict or in SymPy, or give a python-control system."
    )
