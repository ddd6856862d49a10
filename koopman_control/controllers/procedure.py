"""Graphs with solvers between them, which run in Python, differentiate, and write themselves as C.

A law is written once, on CasADi's symbols. What a graph cannot hold, such as a loop that runs
until it converges, is a `Solver`. Its results enter the graph as new symbols. A `Procedure` then
runs, in turn, the graph that gives each solver its arguments, that solver, and the last graph.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import FloatArray
from ..numeric.differences import Derivative
from ..numeric.graphs import ColumnCall, FastCall
from .c_program import CProgram

Signal = ca.MX

# Scalar operations are the quickest while a graph works on no more numbers than this. Beyond that,
# its products of matrices are quicker, and far shorter as C.
_MOST_EXPANDED = 1000


def constant(values: ArrayLike) -> Signal:
    """Return a vector or a matrix without its zeros, which then cost no work."""
    return Signal(ca.sparsify(ca.DM(np.asarray(values, dtype=float))))


def stacked(*signals: Signal | FloatArray) -> Signal:
    """Return signals as one column, which may be empty."""
    column: Signal = ca.vertcat(Signal(0, 1), *signals)
    return column


def split(signal: Signal, lengths: Sequence[int]) -> list[Signal]:
    """Return a column's consecutive parts of these lengths."""
    return list(ca.vertsplit(signal, np.cumsum([0, *lengths]).tolist()))


def by_name(names: Sequence[str], signal: Signal) -> dict[str, Signal]:
    """Return a column's leading entries under these names."""
    return {name: signal[i] for i, name in enumerate(names)}


def kernel(inputs: Sequence[Signal], outputs: Sequence[Signal]) -> ca.Function:
    """Return a function with dense outputs, which C reads column by column."""
    results = stacked(*map(ca.vec, outputs))
    # A graph may hold symbols that its results do not depend on, as in a product with zeros.
    others = [each for each in ca.symvar(results) if not ca.depends_on(stacked(*inputs), each)]
    idle = [each for each in others if not ca.depends_on(results, each)]
    if idle:
        outputs = ca.substitute(list(outputs), idle, [Signal.zeros(*each.shape) for each in idle])
    function = ca.Function("kernel", list(inputs), [ca.densify(value) for value in outputs])
    has_loops = not all(inner.is_a("SXFunction") for inner in function.find_functions())
    if has_loops or function.sz_w() > _MOST_EXPANDED:
        return function
    return function.expand("kernel", {"cse": True})


class Solver(ABC):
    """A function from one vector to another that has a form in Python and one in C."""

    #: The length of its results.
    size: int
    #: As for a `Policy`.
    smooth = False
    costly = False
    shares_work = True

    @abstractmethod
    def __call__(self, arguments: FloatArray) -> FloatArray:
        """Return the results, for one vector of arguments or for columns."""

    @abstractmethod
    def write_c(self, program: CProgram) -> str:
        """Add `int name(state *, const double *arguments, double *results)`, and return its name.

        The function returns a status.
        """

    def derivative(self, arguments: FloatArray) -> Derivative:
        """Return the Jacobian by the leading arguments. The rest must not move with the state."""
        return Derivative(np.zeros((self.size, 0)))


class Call(NamedTuple):
    solver: Solver
    arguments: Signal
    results: Signal


class Calls(list[Call]):
    """The solvers that a graph has called so far."""

    def __call__(self, solver: Solver, *arguments: Signal) -> Signal:
        """Return the solver's results, as symbols."""
        self.append(Call(solver, stacked(*arguments), Signal.sym("results", solver.size)))
        return self[-1].results


def _needed(calls: Sequence[Call], results: Signal) -> list[Call]:
    needed: list[Call] = []
    for call in reversed(calls):
        if ca.depends_on(stacked(results, *[later.arguments for later in needed]), call.results):
            needed.insert(0, call)
    return needed


def _jacobian(function: ca.Function) -> FastCall:
    values = Signal.sym("values", function.nnz_in(0))
    # Forwards, a branch that is not taken never shows. Backwards, its NaN would.
    slopes = ca.jacobian(function(values), values, {"allow_reverse": False})
    return FastCall(ca.Function("jacobian", [values], [ca.densify(slopes).T]))


class Procedure(Solver):
    """Computes `results` from the symbols `arguments`, through those `calls` that they need.

    Every kernel reads one vector of *values*: the arguments, and then each solver's results.
    """

    def __init__(self, arguments: Signal, results: Signal, calls: Sequence[Call] = ()) -> None:
        calls = _needed(calls, results)
        values = stacked(arguments, *[call.results for call in calls])
        self.size = results.shape[0]
        self.solvers = [call.solver for call in calls]
        self._kernels = [ColumnCall(kernel([values], [call.arguments])) for call in calls]
        self._last = ColumnCall(kernel([values], [results]))
        ends = np.cumsum([arguments.shape[0], *[solver.size for solver in self.solvers]]).tolist()
        self._given = ends[0]
        self._known = ends[-1]
        self._places = list(map(slice, ends, ends[1:]))

    def _values(self, arguments: FloatArray) -> FloatArray:
        if not self.solvers:
            return arguments
        values = np.zeros((self._known, *arguments.shape[1:]))
        values[: self._given] = arguments
        for of_values, solver, place in zip(self._kernels, self.solvers, self._places):
            values[place] = solver(of_values(values))
        return values

    def __call__(self, arguments: FloatArray) -> FloatArray:
        return self._last(self._values(arguments))

    @cached_property
    def _jacobians(self) -> list[FastCall]:
        return [_jacobian(each.function) for each in (*self._kernels, self._last)]

    def derivative(self, arguments: FloatArray) -> Derivative:
        """Return the Jacobian by the chain rule. At a kink of a graph it is that of one side."""
        values = self._values(arguments)
        *inner, last = (slopes(values)[0].reshape(-1, self._known) for slopes in self._jacobians)
        by_arguments = np.eye(self._known, self._given)
        smooth = True
        for of_values, slopes, solver, place in zip(
            self._kernels, inner, self.solvers, self._places
        ):
            own = solver.derivative(of_values(values))
            by_arguments[place] = own.jacobian @ slopes[: own.jacobian.shape[1]] @ by_arguments
            smooth = smooth and own.smooth
        return Derivative(last @ by_arguments, smooth)

    def write_c(self, program: CProgram) -> str:
        name = program.new_name("procedure")
        lines = ["int status = ${PREFIX}_OK;"]
        values = "arguments"
        with program.nested() as depth:
            if self.solvers:
                longest = max(each.function.nnz_out(0) for each in self._kernels)
                program.reserve(**{f"values_{depth}": self._known, f"passed_{depth}": longest})
                values = f"s->values_{depth}"
                lines.append(f"copy({values}, arguments, {self._given});")
            for of_values, solver, place in zip(self._kernels, self.solvers, self._places):
                prepare = program.kernel(program.new_name("arguments"), of_values.function)
                passed = f"s->passed_{depth}"
                call = f"{solver.write_c(program)}(s, {passed}, {values} + {place.start})"
                lines += [f"{prepare}(s, {values}, {passed});", f"status = worse(status, {call});"]
        finish = program.kernel(f"{name}_results", self._last.function)
        lines += [f"{finish}(s, {values}, results);", "return status;"]
        body = "".join(f"    {line}\n" for line in lines)
        signature = f"static int {name}(state *s, const double *arguments, double *results)"
        program.add(f"{signature}\n{{\n{body}}}\n")
        return name
