"""The bridge from our equations to CasADi, which gives exact derivatives and fast evaluation.

Importing this module imports CasADi, so other modules import it on use. Only numbers and
operations cross the bridge: no name or text of the user's reaches a graph.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from operator import add, mul
from typing import NamedTuple

import casadi as ca
import numpy as np
import sympy as sp

from ..algebra.functions import (
    DEFINITIONS,
    real_value,
)
from ..arrays import FloatArray, IntArray
from .equations import Equations

Graph = ca.SX

# The points in one call of CasADi. With this many, Python's share of the time is small.
_COLUMNS = 16
# From this many points on, one NumPy call for each operation is quicker than CasADi's interpreter.
_MANY_COLUMNS = 160
# NumPy takes this many at a time, which keeps its intermediate results in the processor's cache.
_CACHED_COLUMNS = 4096


def _operation(expr: sp.Expr, arguments: Sequence[Graph]) -> Graph:
    if expr.is_Add:
        return reduce(add, arguments)
    if expr.is_Mul:
        return reduce(mul, arguments)
    if expr.is_Pow:
        base, exponent = arguments
        return base**exponent
    return DEFINITIONS[expr.func].on_graphs(ca, *arguments)


def to_graph(exprs: Sequence[sp.Expr], values: Mapping[sp.Symbol, Graph]) -> Graph:
    """Return the expressions as a column, with each symbol replaced by its value."""
    known: dict[sp.Expr, Graph] = dict(values)

    def convert(expr: sp.Expr) -> Graph:
        if expr not in known:
            if expr.is_number:
                known[expr] = Graph(real_value(expr))
            else:
                known[expr] = _operation(expr, [convert(argument) for argument in expr.args])
        return known[expr]

    return ca.vertcat(Graph(0, 1), *map(convert, exprs))


def plant_function(
    equations: Equations, exprs: Sequence[sp.Expr], p: FloatArray | None
) -> ca.Function:
    """Return expressions in a plant's symbols as a function of (x, u), at the parameters p.

    With p = None, the parameters are its third argument.
    """
    x = Graph.sym("x", len(equations.states))
    u = Graph.sym("u", len(equations.inputs))
    parameters = Graph.sym("p", len(equations.params)) if p is None else Graph(ca.DM(p))
    signals = ca.vertsplit(ca.vertcat(x, u, parameters))
    values = dict(zip(equations.variables + equations.params, signals))
    return function([x, u, parameters] if p is None else [x, u], [to_graph(exprs, values)])


class Parameters(NamedTuple):
    """A plant's parameters, of which some are given at run time."""

    equations: Equations
    #: The symbols of those that are given, and the vector of all.
    given: Graph
    values: Graph

    def function(self, exprs: Sequence[sp.Expr]) -> Callable[[Graph, Graph], Graph]:
        """Return expressions in the plant's symbols as a function of (x, u)."""
        of_all = plant_function(self.equations, exprs, None)
        return lambda x, u: of_all(x, u, self.values)


def run_time_parameters(equations: Equations, p: FloatArray, names: Sequence[str]) -> Parameters:
    """Return the parameters p, with symbols in place of those that are named."""
    given = Graph.sym("parameters", len(names))
    values = Graph(ca.DM(p))
    known = [symbol.name for symbol in equations.params]
    for i, name in enumerate(names):
        values[known.index(name)] = given[i]
    return Parameters(equations, given, values)


def entries(matrix: Graph) -> Graph:
    """Return the entries that are not structurally zero, as a column."""
    column: Graph = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
    return column


def zero_at_kinks(slopes: Graph) -> Graph:
    """Return derivatives with 0 for NaN, which a magnitude such as sqrt(a^2 + b^2) has at 0."""
    return ca.if_else(ca.fabs(slopes) < np.inf, slopes, Graph(*slopes.shape))


def convex_part(curvature: Graph, R: FloatArray) -> Graph:
    """Return a symmetric matrix with its diagonal raised just enough to make it semidefinite.

    It is then diagonally dominant in the units that R sets, which is Gershgorin's condition.
    """
    root = np.sqrt(np.diag(R))
    diagonal = ca.diag(curvature)
    coupling = ca.fabs(curvature - ca.diag(diagonal))
    least = root * (coupling @ (1 / root))
    convex: Graph = curvature + ca.diag(ca.fmax(least - diagonal, 0))
    return convex


def function(inputs: Sequence[Graph], outputs: Sequence[Graph]) -> ca.Function:
    """Return a function with dense outputs, in which each subexpression is computed once."""
    return ca.Function("f", list(inputs), [ca.densify(value) for value in outputs], {"cse": True})


class _Workspace:
    def __init__(self, function: ca.Function) -> None:
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._buffer, self.evaluate = function.buffer()
        # CasADi's stubs ask for a size too, which its bindings take from the memory view.
        for i, array in enumerate(self.inputs):
            self._buffer.set_arg(i, array.data)  # type: ignore[call-arg]
        for i, array in enumerate(self.outputs):
            self._buffer.set_res(i, array.data)  # type: ignore[call-arg]


class FastCall:
    """A CasADi function on flat NumPy arrays, without the 30 microseconds of CasADi's own call.

    Each thread has its own workspace. Matrices are flattened by columns.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._local = threading.local()

    def __reduce__(self) -> tuple[type["FastCall"], tuple[ca.Function]]:
        return FastCall, (self.function,)

    def __call__(self, *arguments: FloatArray) -> list[FloatArray]:
        try:
            workspace: _Workspace = self._local.workspace
        except AttributeError:
            workspace = self._local.workspace = _Workspace(self.function)
        for array, values in zip(workspace.inputs, arguments):
            array[:] = values
        workspace.evaluate()
        return [array.copy() for array in workspace.outputs]


Operation = Callable[..., FloatArray]


def _as_number(comparison: np.ufunc) -> Operation:
    return lambda *arguments: 1.0 * comparison(*arguments)


_SAME_IN_NUMPY = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt fabs sign fmin fmax pow"
_ON_ARRAYS: dict[int, Operation] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_CONSTPOW: np.pow,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_LT: _as_number(np.less),
    ca.OP_LE: _as_number(np.less_equal),
    ca.OP_EQ: _as_number(np.equal),
    ca.OP_NE: _as_number(np.not_equal),
    ca.OP_NOT: _as_number(np.logical_not),
    ca.OP_AND: _as_number(np.logical_and),
    ca.OP_OR: _as_number(np.logical_or),
    ca.OP_IF_ELSE_ZERO: lambda condition, x: np.where(condition, x, 0.0),
}


class Instruction(NamedTuple):
    """One operation of a scalar graph. It reads and writes numbered places.

    An input's sources are its argument and its entry. An output's place is its entry.
    """

    operation: int
    sources: list[int]
    place: int
    constant: float


def instructions(function: ca.Function) -> list[Instruction]:
    """Return the operations of a function of `Graph`s with one result, in their order."""
    found = []
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        constant = function.instruction_constant(k) if operation == ca.OP_CONST else 0.0
        sources = function.instruction_input(k)
        found.append(Instruction(operation, sources, function.instruction_output(k)[-1], constant))
    return found


def _run_on_arrays(
    program: Sequence[Instruction], arguments: Sequence[FloatArray], results: FloatArray
) -> None:
    values: dict[int, FloatArray | float] = {}
    for operation, sources, place, constant in program:
        if operation == ca.OP_INPUT:
            values[place] = arguments[sources[0]][sources[1]]
        elif operation == ca.OP_CONST:
            values[place] = constant
        elif operation == ca.OP_OUTPUT:
            results[place] = values[sources[0]]
        else:
            values[place] = _ON_ARRAYS[operation](*[values[source] for source in sources])


class ColumnCall:
    """A CasADi function with one result, at one point or at columns of them.

    Its first argument is the point. All points share any further ones.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._rows = function.nnz_out(0)
        self._one = FastCall(function)

    @cached_property
    def _several(self) -> FastCall:
        is_shared = [i > 0 for i in range(self.function.n_in())]
        return FastCall(self.function.map(_COLUMNS, is_shared))

    @cached_property
    def _program(self) -> list[Instruction] | None:
        """The operations, if NumPy has them all."""
        if not self.function.is_a("SXFunction"):
            return None
        program = instructions(self.function)
        known = {ca.OP_INPUT, ca.OP_CONST, ca.OP_OUTPUT, *_ON_ARRAYS}
        return program if all(step.operation in known for step in program) else None

    @cached_property
    def _picked(self) -> IntArray | None:
        """The entries of the point that make up the result, if the function computes nothing."""
        if self.function.n_in() > 1 or self.function.n_instructions() > 2 * self._rows:
            return None
        program = self._program
        if not program or any(s.operation not in (ca.OP_INPUT, ca.OP_OUTPUT) for s in program):
            return None
        (entries,) = self._one(np.arange(self.function.nnz_in(0), dtype=float))
        return entries.astype(np.intp)

    def __call__(self, points: FloatArray, *shared: FloatArray) -> FloatArray:
        if self._picked is not None:
            return points[self._picked]
        if points.ndim == 1:
            return self._one(points, *shared)[0]
        count = points.shape[1]
        results = np.empty((self._rows, count))
        if count >= _MANY_COLUMNS and self._program is not None:
            for first in range(0, count, _CACHED_COLUMNS):
                part = slice(first, first + _CACHED_COLUMNS)
                with np.errstate(all="ignore"):
                    _run_on_arrays(self._program, [points[:, part], *shared], results[:, part])
            return results
        whole = count - count % _COLUMNS
        for first in range(0, whole, _COLUMNS):
            (block,) = self._several(points.T[first : first + _COLUMNS].ravel(), *shared)
            results[:, first : first + _COLUMNS] = block.reshape(_COLUMNS, self._rows).T
        for i in range(whole, count):
            (results[:, i],) = self._one(points[:, i], *shared)
        return results
