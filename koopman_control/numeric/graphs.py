"""The bridge from our equations to CasADi, which gives exact derivatives and fast evaluation.

Importing this module imports CasADi, so other modules import it on use. Only numbers and
operations cross the bridge: no name or text of the user's reaches a graph.
"""

import threading
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add, mul

import casadi as ca
import numpy as np
import sympy as sp

from ..algebra.functions import (
    DEFINITIONS,
    real_value,
)
from ..arrays import FloatArray
from .equations import Equations

Graph = ca.SX

# The points in one call of CasADi. With this many, Python's share of the time is small.
_COLUMNS = 16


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


def plant_function(equations: Equations, exprs: Sequence[sp.Expr], p: FloatArray) -> ca.Function:
    """Return expressions in a plant's symbols as a function of (x, u), at the parameters p."""
    x = Graph.sym("x", len(equations.states))
    u = Graph.sym("u", len(equations.inputs))
    signals = [*ca.vertsplit(x), *ca.vertsplit(u), *map(Graph, p.tolist())]
    values = dict(zip(equations.variables + equations.params, signals))
    return function([x, u], [to_graph(exprs, values)])


def entries(matrix: Graph) -> Graph:
    """Return the entries that are not structurally zero, as a column."""
    column: Graph = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
    return column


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

    def __call__(self, *arguments: FloatArray) -> list[FloatArray]:
        try:
            workspace: _Workspace = self._local.workspace
        except AttributeError:
            workspace = self._local.workspace = _Workspace(self.function)
        for array, values in zip(workspace.inputs, arguments):
            array[:] = values
        workspace.evaluate()
        return [array.copy() for array in workspace.outputs]


class ColumnCall:
    """A CasADi function of (point, p) with one result, at one point or at columns of them."""

    def __init__(self, function: ca.Function) -> None:
        self._rows = function.nnz_out(0)
        self._one = FastCall(function)
        self._several = FastCall(function.map(_COLUMNS, [False, True]))

    def __call__(self, points: FloatArray, p: FloatArray) -> FloatArray:
        if points.ndim == 1:
            return self._one(points, p)[0]
        count = points.shape[1]
        results = np.empty((count, self._rows))
        whole = count - count % _COLUMNS
        for first in range(0, whole, _COLUMNS):
            (block,) = self._several(points.T[first : first + _COLUMNS].ravel(), p)
            results[first : first + _COLUMNS] = block.reshape(_COLUMNS, -1)
        for i in range(whole, count):
            (results[i],) = self._one(points[:, i], p)
        return results.T
