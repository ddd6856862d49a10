"""Make `Equations` from a plant in any written format, with its inputs, outputs and parameters."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from ...algebra.functions import subexpressions
from ...algebra.numbers import rational
from ...errors import EquationError
from ...notices import warn_user
from ...numeric.equations import Equations
from ..protocols import SymPyExpression
from .declarations import Declarations, NameKey, as_list, declare, read_name
from .formats import WrittenEquations
from .parser import ExpressionLike, finished, read_expression, read_in_scope
from .scope import Scope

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
