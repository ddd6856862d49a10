"""How a plant's equations change over a ripple, however small it is beside its level.

The difference g(c + d) - g(c) loses the digits that c and d do not share. Simpson's rule for the
integral of the Jacobian J from c to c + d,

    g(c + d) - g(c) = (J(c) + 4 J(c + d / 2) + J(c + d)) d / 6,

loses none, but holds only for a small d. It is used wherever the two agree to within the rounding
error of the difference. That error is bounded to first order, operation by operation: each adds
its own rounding, and passes on the errors of its arguments times its slopes.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...arrays import FloatArray
from ...linalg.tolerances import EPSILON
from ...numeric.compiled import Compiled
from ...systems.plant import Plant

#: The relative error allowed to one operation. A long sum or a library function is off by a few
#: units in the last place.
OPERATION_ERROR = 8 * EPSILON
# A level this many times the largest value is no typical value, but lies beside a pole.
_DWARFING = 2


class LevelAndChange(NamedTuple):
    """Signals as a constant each, and what they gain over it at each phase (the last axis)."""

    level: FloatArray
    change: FloatArray


class Increments:
    """Some expressions in a plant's states and inputs. Points are arrays `(n + m, ...)`."""

    def __init__(self, plant: Plant, exprs: tuple[sp.Expr, ...]) -> None:
        self._exprs = exprs
        self._variables = plant.equations.variables
        self._params = plant.equations.params
        self._p = plant.p

    def _compile(self, exprs: list[sp.Expr]) -> Compiled:
        return Compiled(exprs, self._variables, self._params)

    @cached_property
    def _values(self) -> Compiled:
        return self._compile(list(self._exprs))

    @cached_property
    def _differential(self) -> Compiled:
        """The Jacobian times a direction, as a function of the point, the direction and p."""
        direction = [sp.Dummy() for _ in self._variables]
        rows = []
        for expr in self._exprs:
            used = expr.free_symbols
            terms = []
            for variable, step in zip(self._variables, direction):
                if variable in used:
                    terms.append(expr.diff(variable) * step)
            rows.append(sp.Add(*terms))
        return Compiled(rows, self._variables, direction, self._params)

    @cached_property
    def _nodes(self) -> Compiled:
        """Every subexpression, once, and each after its own arguments."""
        nodes: list[sp.Expr] = []
        for expr in self._exprs:
            nodes.extend(sp.postorder_traversal(expr))
        return self._compile(list(dict.fromkeys(nodes)))

    @cached_property
    def _slopes(self) -> Compiled:
        """The derivative of each subexpression by each argument that is not a number."""
        slopes = []
        placeholder = sp.Dummy()
        for node in self._nodes.exprs:
            for position, argument in enumerate(node.args):
                if not argument.is_Number:
                    slopes.append(_slope(node, position, placeholder))
        return self._compile(slopes)

    def rounding(self, points: FloatArray) -> FloatArray:
        """Return a bound on the rounding error of each expression at the points."""
        sizes = np.abs(self._nodes(points, self._p))
        # A slope is infinite at the edge of a domain, where a first-order bound says nothing.
        slopes = iter(np.nan_to_num(np.abs(self._slopes(points, self._p)), posinf=0.0))
        errors: dict[sp.Expr, FloatArray] = {}
        # This meets the arguments in the order in which `_slopes` lists them.
        for node, size in zip(self._nodes.exprs, sizes):
            errors[node] = OPERATION_ERROR * size
            for argument in node.args:
                if not argument.is_Number:
                    errors[node] = errors[node] + next(slopes) * errors[argument]
        return np.array([errors[expr] for expr in self._exprs])

    def split(self, centre: FloatArray, ripple: FloatArray) -> LevelAndChange:
        """Return the values at `centre`, and what they gain at each of centre + ripple.

        The ripple has one more axis than the centre, the last.
        """
        start = centre[..., None]
        end = start + ripple
        level = self._values(start, self._p)
        values = self._values(end, self._p)
        # A ripple can circle a point at which the expressions are singular.
        level = np.where(np.isfinite(level), level, 0.0)

        difference = values - level
        simpson = self._simpson(start, ripple)
        agrees = np.abs(simpson - difference) <= self.rounding(end)
        change = np.where(agrees.all(axis=-1, keepdims=True), simpson, difference)

        # A level that dwarfs the values would only round them away.
        dwarfs = np.abs(level) > _DWARFING * np.abs(values).max(axis=-1, keepdims=True)
        level = np.where(dwarfs, 0.0, level)
        change = np.where(dwarfs, values, change)
        return LevelAndChange(level[..., 0], change)

    def _simpson(self, start: FloatArray, ripple: FloatArray) -> FloatArray:
        # The start is spread over the phases, since the first argument decides the shape.
        first = self._differential(np.broadcast_to(start, ripple.shape), ripple, self._p)
        middle = self._differential(start + ripple / 2, ripple, self._p)
        last = self._differential(start + ripple, ripple, self._p)
        return (first + 4 * middle + last) / 6


def _slope(node: sp.Expr, position: int, placeholder: sp.Dummy) -> sp.Expr:
    """Return the derivative of one operation by its argument at `position`."""
    before = node.args[:position]
    after = node.args[position + 1 :]
    if node.is_Add:
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*before, *after)
    slope = node.func(*before, placeholder, *after).diff(placeholder)
    return slope.xreplace({placeholder: node.args[position]})
