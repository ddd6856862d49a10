"""A plant as exact SymPy expressions, with its numerical functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import sympy as sp

from ..algebra.polynomials import rational
from ..algebra.taylor import partial_derivative
from ..arrays import FloatArray
from .compiled import Compiled


@dataclass(frozen=True)
class Equations:
    """x' = rhs(x, u; p) and y = outputs(x, u; p), where x' is the next state if discrete."""

    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    params: tuple[sp.Symbol, ...]
    rhs: tuple[sp.Expr, ...]
    outputs: tuple[sp.Expr, ...]
    discrete: bool
    #: Where a lifting takes the terms that are singular at zero input: see `lifting/operator.py`.
    nominal_input: tuple[sp.Expr, ...] = ()

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """The states, then the inputs."""
        return self.states + self.inputs

    def compile(self, exprs: Sequence[sp.Expr]) -> Compiled:
        """Return a function of (x, u, p)."""
        return Compiled(exprs, self.states, self.inputs, self.params)

    @cached_property
    def update(self) -> Compiled:
        """x' as a function of (x, u, p)."""
        return self.compile(self.rhs)

    @cached_property
    def output(self) -> Compiled:
        """y as a function of (x, u, p)."""
        return self.compile(self.outputs)

    @cached_property
    def _derivatives(self) -> Compiled:
        """The entries of [[A, B], [C, D]], row by row."""
        entries = []
        for expr in self.rhs + self.outputs:
            entries += [partial_derivative(expr, variable) for variable in self.variables]
        return self.compile(entries)

    def jacobian(self, x: FloatArray, u: FloatArray, p: FloatArray) -> FloatArray:
        """Return [[A, B], [C, D]], stacked along a first axis if x holds several points."""
        entries = self._derivatives(x, u, p)
        matrices = entries.reshape(-1, len(self.variables), *x.shape[1:])
        if x.ndim == 1:
            return matrices
        return np.moveaxis(matrices, -1, 0)

    def linearize(
        self, x: FloatArray, u: FloatArray, p: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return A, B, C and D of the Jacobian linearisation."""
        n = len(self.states)
        jacobian = self.jacobian(x, u, p)
        A = jacobian[..., :n, :n]
        B = jacobian[..., :n, n:]
        C = jacobian[..., n:, :n]
        D = jacobian[..., n:, n:]
        return A, B, C, D

    def substitute(self, mapping: Mapping[sp.Symbol, sp.Expr]) -> Self:
        """Return the equations with all these replacements made at once."""
        return self.mapped(lambda expr: expr.xreplace(mapping))

    def mapped(self, rule: Callable[[sp.Expr], sp.Expr]) -> Self:
        """Return the equations with a rule applied to each right-hand side and output."""
        return replace(self, rhs=tuple(map(rule, self.rhs)), outputs=tuple(map(rule, self.outputs)))

    def exact_values(self, p: FloatArray) -> dict[sp.Symbol, sp.Expr]:
        """Return the value of each parameter as a fraction."""
        return {symbol: rational(value) for symbol, value in zip(self.params, p)}

    def at(self, p: FloatArray) -> Self:
        """Return the equations with numbers in place of the parameters."""
        return self.substitute(self.exact_values(p))

    def around(self, x: FloatArray, u: FloatArray, gain: FloatArray | None = None) -> Self:
        """Return the equations in deviations from (x, u), under the feedback -gain @ dx.

        The deviations keep the symbols of the variables. The outputs keep their offset.
        """
        absolute = {}
        for variable, value in zip(self.variables, [*x, *u]):
            absolute[variable] = variable + rational(value)
        if gain is not None:
            for variable, row in zip(self.inputs, gain):
                feedback = sum(rational(entry) * state for entry, state in zip(row, self.states))
                absolute[variable] -= feedback
        nominal = tuple(value - rational(rest) for value, rest in zip(self.nominal_input, u))
        moved = replace(self.substitute(absolute), nominal_input=nominal)
        if not self.discrete:
            return moved
        # A rate is the same for a state and its deviation, but a next value is not.
        next_deviations = tuple(expr - rational(value) for expr, value in zip(moved.rhs, x))
        return replace(moved, rhs=next_deviations)
