"""One interval of a plan, as CasADi graphs in scaled deviations from the set point.

A continuous plant is predicted by collocation with one inner point Y. With f0 and f1 the rates at
the ends, the Hermite-Simpson method (Lobatto IIIA) has order 4, and Y follows from the ends:

    Y = (x + x_next) / 2 + h (f0 - f1) / 8,        x_next = x + h (f0 + 4 f(Y) + f1) / 6.

It would keep a stiff mode alive, so a stiff plant gets Radau IIA, which has order 3. There Y is an
unknown of the plan, since a formula would multiply each error by the stiffness:

    h f(Y) = (3 (Y - x) + (x_next - x)) / 2,       h f1 = (5 (x_next - x) - 9 (Y - x)) / 2.

Each method's own weights integrate the cost. An exactly linear model is sampled exactly.

SciPy's `solve_bvp` uses the first method, and its `Radau` a longer member of the second's family.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import FloatArray
from ...linalg.holding import held_cost, over_time
from ...numeric.graphs import Graph, run_time_parameters
from .problem import LinearModel, PredictiveProblem


class Squares(NamedTuple):
    """The cost s'Ws."""

    signals: Graph
    weight: Graph


class Interval(NamedTuple):
    """What is zero if the plan follows the plant, and the interval's cost."""

    defect: Graph
    cost: Squares


def _sparse(matrix: FloatArray) -> Graph:
    return Graph(ca.sparsify(ca.DM(matrix)))


class Prediction:
    """Predicts the plant's own states. `data` has a column of numbers for each interval."""

    def __init__(self, problem: PredictiveProblem) -> None:
        plant = problem.plant
        self.problem = problem
        self.size = len(problem.state_units)
        #: The unknowns of an interval's inner point.
        self.inner_size = self.size if problem.is_stiff else 0
        self.xe = Graph.sym("xe", plant.n)
        self.ue = Graph.sym("ue", plant.m)
        self.rest = Graph.sym("rest", plant.n)
        self.parameters = run_time_parameters(plant.equations, plant.p, problem.parameters)
        self.set_point = ca.vertcat(self.xe, self.ue, self.rest, self.parameters.given)
        self.data: FloatArray = problem.grid.lengths[None]
        self._update = self.parameters.function(plant.equations.rhs)

    def absolute(self, x: Graph, u: Graph) -> tuple[Graph, Graph]:
        """Return the plant's state and input for scaled deviations."""
        n = self.problem.plant.n
        state = self.xe + self.problem.state_units[:n] * x[:n]
        return state, self.ue + self.problem.input_units * u

    def update(self, x: Graph, u: Graph) -> Graph:
        """Return the rate of x, or its next value."""
        change: Graph = self._update(*self.absolute(x, u)) - self.rest
        return change / self.problem.state_units

    def _terminal_signals(self, state: Graph) -> Graph:
        signals, origin, _ = self.problem.terminal
        values = self.parameters.function(signals)
        deviation: Graph = values(state - origin, self.ue) - values(self.xe - origin, self.ue)
        return deviation

    def first_state(self, state: Graph) -> Graph:
        """Return the x at which a plan starts, from the measured state."""
        return (state - self.xe) / self.problem.state_units

    def _weighed(self, x: Graph, u: Graph) -> Graph:
        problem = self.problem
        signals = x * problem.state_units
        if problem.weighed:
            values = self.parameters.function(problem.weighed)
            signals = values(*self.absolute(x, u)) - values(self.xe, self.ue)
        both: Graph = ca.vertcat(signals, u * problem.input_units)
        return both

    def interval(self, x: Graph, u: Graph, inner: Graph, x_next: Graph, data: Graph) -> Interval:
        Q, R, N = self.problem.weights
        weight = _sparse(np.block([[Q, N], [N.T, R]]))
        if self.problem.plant.discrete:
            return Interval(x_next - self.update(x, u), Squares(self._weighed(x, u), weight))
        h = data
        end_rate = self.update(x_next, u)
        if self.problem.is_stiff:
            defect = ca.vertcat(
                (3 * (inner - x) + (x_next - x)) / 2 - h * self.update(inner, u),
                (5 * (x_next - x) - 9 * (inner - x)) / 2 - h * end_rate,
            )
            points = [(3 / 4, inner), (1 / 4, x_next)]
        else:
            inner = (x + x_next) / 2 + h * (self.update(x, u) - end_rate) / 8
            points = [(1 / 6, x), (4 / 6, inner), (1 / 6, x_next)]
            defect = x_next - x - h * sum(share * self.update(at, u) for share, at in points)
        signals = ca.vertcat(*[self._weighed(point, u) for _, point in points])
        weights = ca.diagcat(*[share * weight for share, _ in points])
        return Interval(defect, Squares(signals, h * weights))

    def terminal(self, x: Graph) -> Squares:
        state, _ = self.absolute(x, Graph.zeros(self.problem.plant.m))
        return Squares(self._terminal_signals(state), _sparse(self.problem.terminal.P))

    def limited(self, x: Graph, u: Graph) -> Graph:
        """Return the signals that have state limits."""
        limits = self.problem.state_limits
        signals = self.parameters.function(limits.exprs if limits else ())
        return signals(*self.absolute(x, u))


class LinearPrediction(Prediction):
    """Predicts all the observables of an exactly linear model."""

    def __init__(self, problem: PredictiveProblem, model: LinearModel) -> None:
        super().__init__(problem)
        self._model = model
        self.inner_size = 0
        units = np.concatenate([problem.state_units, problem.input_units])
        self._units = units
        A, B = np.hsplit(
            np.hstack([model.A, model.B]) * units / units[: self.size, None], [self.size]
        )
        weight = model.weight * np.outer(units, units)
        moves = []
        costs = []
        for length in problem.grid.lengths.tolist():
            moves.append(np.hstack((A, B) if problem.plant.discrete else over_time(A, B, length)))
            costs.append(weight if problem.plant.discrete else held_cost(A, B, weight, length))
        self._patterns = [np.any(matrices, axis=0) for matrices in (moves, costs)]
        entries = [
            np.array(each).mT[:, mask.T] for each, mask in zip((moves, costs), self._patterns)
        ]
        self.data = np.hstack(entries).T

    def first_state(self, state: Graph) -> Graph:
        return self._terminal_signals(state) / self.problem.state_units

    def interval(self, x: Graph, u: Graph, inner: Graph, x_next: Graph, data: Graph) -> Interval:
        move, weight = (_sparse(mask.astype(float)).sparsity() for mask in self._patterns)
        both = ca.vertcat(x, u)
        defect = x_next - Graph(move, data[: move.nnz()]) @ both
        return Interval(defect, Squares(both, Graph(weight, data[move.nnz() :])))

    def terminal(self, x: Graph) -> Squares:
        return Squares(x * self.problem.state_units, _sparse(self.problem.terminal.P))

    def limited(self, x: Graph, u: Graph) -> Graph:
        at_rest = super().limited(0 * x, 0 * u)
        change: Graph = _sparse(self._model.limited * self._units) @ ca.vertcat(x, u)
        return at_rest + change


def prediction(problem: PredictiveProblem) -> Prediction:
    if problem.linear is None:
        return Prediction(problem)
    return LinearPrediction(problem, problem.linear)
