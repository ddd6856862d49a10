"""The formats in which a plant can be written.

A format only has to name the states, and give each a first-order, explicit equation. The inputs,
parameters and outputs are the same for all formats, and `assemble` adds them.

To add a format, write a class that follows `WrittenEquations`, return it from `recognise_format`,
and add what users pass to `EquationsLike`. New notation for a signal belongs in `notation.py`, and
other notation within an expression in `tokens.py` and `grammar.py`. What a programming language
puts around its equations belongs in `statements.py`.
"""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, cast

import numpy as np
import sympy as sp

from ...algebra.functions import subexpressions
from ...algebra.polynomials import rational
from ...errors import EquationError
from ...notices import warn_user
from ...numeric.equations import Equations
from ..protocols import MechanicsMethod, SymPyExpression
from . import implicit
from .declarations import LABEL, Declarations, NameKey, Names, Reading, as_list, declare, read_name
from .implicit import Residual
from .names import Scope, find_name
from .notation import Signal, spelled_in_name
from .parser import ExpressionLike, finished, read_expression, read_in_scope, signals_in
from .statements import Statement, is_latex, split_statements
from .whole_equations import WholeEquations

# --------------------------------------------------------------------------------------------------
# A plant from SymPy's `KanesMethod` or `LagrangesMethod`.
#
# Both give M(q) s' = F(s, u) for the state s, which is the coordinates followed by the speeds.
# Lagrange's method adds a row and an unknown multiplier for each constraint.


class Mechanics:
    """Follows `WrittenEquations`."""

    discrete = False

    def __init__(self, given: object) -> None:
        method = cast(MechanicsMethod, given)
        try:
            self._mass_matrix: sp.Matrix = method.mass_matrix_full
            self._forcing: sp.Matrix = method.forcing_full
        except (ValueError, AttributeError) as error:
            raise EquationError(
                "the equations of motion are not formed yet. Call kanes_equations or "
                "form_lagranges_equations first"
            ) from error
        self._states = [*method.q, *method.u]

    def state_names(self) -> Sequence[object]:
        return self._states

    def read(self, declared: Declarations) -> Reading:
        scope = declared.scope([], is_latex=False)
        states = declared.written_states
        unknowns = [sp.Dummy(f"{state}'") for state in states]
        unknowns += [sp.Dummy("a multiplier") for _ in range(len(self._forcing) - len(states))]
        residuals = []
        for row, force in enumerate(self._forcing):
            where = f"row {row + 1} of the equations of motion"
            masses = [read_in_scope(entry, scope, where) for entry in self._mass_matrix.row(row)]
            inertia = sp.Add(*[mass * unknown for mass, unknown in zip(masses, unknowns)])
            residuals.append(Residual(inertia - read_in_scope(force, scope, where), where))
        rates = dict(zip(states, implicit.solve(residuals, unknowns, declared.values)))
        rhs = [finished(rates[x], scope, f"the equation of {x}") for x in declared.states]
        return Reading(rhs, scope)


# --------------------------------------------------------------------------------------------------
# The formats in which a plant can be written.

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


# --------------------------------------------------------------------------------------------------
# Make `Equations` from a plant in any written format, with its inputs, outputs and parameters.

#: Names mapped to expressions, or one or more states and expressions.
OutputsLike = Mapping[NameKey, ExpressionLike] | Iterable[ExpressionLike] | SymPyExpression | str


class Assembled(NamedTuple):
    """The parts of a `PolynomialSystem`."""

    equations: Equations
    output_labels: list[str]
    params: dict[str, float]


class _Output(NamedTuple):
    label: str
    expr: sp.Expr


def _read(value: object, scope: Scope, where: str) -> sp.Expr:
    return finished(read_in_scope(value, scope, where), scope, where)


def _named_outputs(outputs: Mapping[object, object], scope: Scope) -> list[_Output]:
    labels = [read_name(name, "an output") for name in outputs]
    result = []
    for label, value in zip(labels, outputs.values()):
        result.append(_Output(label, _read(value, scope, f"output {label}")))
    return result


def _listed_outputs(outputs: Sequence[object], scope: Scope) -> list[_Output]:
    """Label a state or a named quantity with its name, and the rest as python-control would."""
    result = []
    for i, value in enumerate(outputs):
        expr = _read(value, scope, f"output {i}")
        label = f"y[{i}]"
        if str(value) in scope.definitions:
            label = str(value)
        elif expr.is_Symbol and expr.name in scope.states:
            label = expr.name
        result.append(_Output(label, expr))
    return result


def _check_labels(outputs: list[_Output], declared: Declarations) -> None:
    if not outputs:
        raise EquationError("outputs is empty. Leave it out to make the states the outputs")
    declare({"an output": [output.label for output in outputs]})  # refuses duplicates
    for label, expr in outputs:
        is_that_state = label in declared.states and expr == declared.symbols[label]
        if label in declared.symbols and not is_that_state:
            raise EquationError(
                f"duplicate name {label!r}: an output may share only the name of the state "
                "that it equals. Rename the output"
            )


def _read_outputs(outputs: object, declared: Declarations, scope: Scope) -> dict[str, sp.Expr]:
    if isinstance(outputs, numbers.Number):
        raise EquationError(
            f"outputs is {outputs}. List the states or expressions to measure, as in "
            f"outputs={declared.states[:1]}"
        )
    if outputs is None:
        result = [_Output(state, declared.symbols[state]) for state in declared.states]
    elif isinstance(outputs, Mapping):
        result = _named_outputs(outputs, scope)
    else:
        result = _listed_outputs(as_list(outputs), scope)
    _check_labels(result, declared)
    return dict(result)


def params_in_exponents(exprs: Sequence[sp.Expr], params: Iterable[sp.Symbol]) -> set[sp.Symbol]:
    """Return the parameters in exponents of signals: x^n is a polynomial only once n is known."""
    constants = set(params)
    found: set[sp.Symbol] = set()
    for power in subexpressions(*exprs):
        if not power.is_Pow or power.exp.is_number:
            continue
        base_holds_signal = not power.base.free_symbols <= constants
        if base_holds_signal and power.exp.free_symbols <= constants:
            found |= power.exp.free_symbols
    return found


def _with_known_exponents(
    equations: Equations, declared: Declarations, output_labels: list[str]
) -> Equations:
    """Put numbers in place of the parameters in exponents, which then cannot change."""
    fixed = params_in_exponents(equations.rhs + equations.outputs, equations.params)
    if not fixed:
        return equations
    values = {symbol: rational(declared.params[symbol.name]) for symbol in fixed}
    free = tuple(symbol for symbol in equations.params if symbol not in fixed)
    equations = replace(equations.substitute(values), params=free)
    # Only with these numbers do the degrees show, so the limits are checked again.
    for label, expr in zip(declared.states + output_labels, equations.rhs + equations.outputs):
        read_expression(expr, declared.symbols, f"the equation of {label}")
    return equations


def assemble(
    written: WrittenEquations, declared: Declarations, outputs: object, *, discrete: bool
) -> Assembled:
    """Return the plant that the arguments of `polysys` describe."""
    rhs, scope, unused = written.read(declared)
    if unused and outputs is None:
        warn_user(
            f"the equations define {', '.join(unused)}, which nothing uses, and the outputs are "
            f"all the states. Pass outputs={list(unused)}, or the outputs that you mean"
        )
    output_exprs = _read_outputs(outputs, declared, scope)
    output_labels = list(output_exprs)
    equations = Equations(
        states=declared.symbols_of(declared.states),
        inputs=declared.symbols_of(declared.inputs),
        params=declared.symbols_of(declared.params),
        rhs=tuple(rhs),
        outputs=tuple(output_exprs.values()),
        discrete=discrete,
    )
    equations = _with_known_exponents(equations, declared, output_labels)
    return Assembled(equations, output_labels, declared.params)
