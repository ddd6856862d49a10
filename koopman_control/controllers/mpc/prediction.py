"""One interval of a plan, as CasADi graphs in scaled deviations from the set point.

A continuous plant is predicted by collocation with one inner point Y. With f0 and f1 the rates at
the ends, the Hermite-Simpson method (Lobatto IIIA) has order 4, and does not damp an oscillation:

    Y = (x + x_next) / 2 + h (f0 - f1) / 8,        x_next = x + h (f0 + 4 f(Y) + f1) / 6.

It would keep a stiff mode alive, so an interval that is stiff gets Radau IIA, which has order 3:

    Y = x + (5 (x_next - x) - 2 h f1) / 9,         x_next = x + h (3 f(Y) + f1) / 4.

Y is an unknown of the plan, since its formula would multiply each error by the stiffness. Each
method's own weights integrate the cost.

An exactly linear model is sampled exactly, unless an unstable mode would grow so much in a long
interval that the program loses its digits. Radau's method holds such a mode in balance instead.

A discrete plant's interval of k samples takes k equal steps, each that of the middle sample:

    x_next = x + k (F(Y) - Y),        Y = x + (k - 1) (x_next - x) / (2 k).

That is exact for one sample. For more it is the implicit midpoint rule, which has order 2.

SciPy's `solve_bvp` uses the first method, and its `Radau` a longer member of the second's family.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import FloatArray
from ...linalg.holding import held_cost, held_sum, over_steps, over_time
from ...linalg.spectra import spectrum
from ...numeric.graphs import Graph, run_time_parameters
from .problem import LinearModel, PredictiveProblem, QuadraticCost

# A mode that is sampled exactly grows by at most e to this power in an interval.
_LARGEST_GROWTH = 4.0


class Squares(NamedTuple):
    """The cost s'Ws."""

    signals: Graph
    weight: Graph

    def value(self) -> Graph:
        return ca.densify(ca.dot(self.signals, self.weight @ self.signals))


class Interval(NamedTuple):
    """What is zero if the plan follows the plant, the interval's cost, and its middle state."""

    defect: Graph
    cost: Squares
    middle: Graph


def _sparse(matrix: FloatArray) -> Graph:
    return Graph(ca.sparsify(ca.DM(matrix)))


class Prediction:
    """Predicts the plant's own states."""

    def __init__(self, problem: PredictiveProblem) -> None:
        plant = problem.plant
        self.problem = problem
        self.size = len(problem.state_units)
        #: The unknowns of an interval's inner point.
        self.inner_size = 0 if plant.discrete else self.size
        self.xe = Graph.sym("xe", plant.n)
        self.ue = Graph.sym("ue", plant.m)
        self.rest = Graph.sym("rest", plant.n)
        self.parameters = run_time_parameters(plant.equations, plant.p, problem.parameters)
        self.set_point = ca.vertcat(self.xe, self.ue, self.rest, self.parameters.given)
        self._update = self.parameters.function(plant.equations.rhs)

    def data(self, lengths: FloatArray) -> FloatArray:
        """Return a column of the numbers that `interval` needs, for each of these lengths."""
        return lengths[None]

    def absolute(self, x: Graph, u: Graph) -> tuple[Graph, Graph]:
        """Return the plant's state and input for scaled deviations."""
        n = self.problem.plant.n
        state = self.xe + self.problem.state_units[:n] * x[:n]
        return state, self.ue + self.problem.input_units * u

    def update(self, x: Graph, u: Graph) -> Graph:
        """Return the rate of x, or its next value."""
        change: Graph = self._update(*self.absolute(x, u)) - self.rest
        return change / self.problem.state_units

    def _signals(self, cost: QuadraticCost, state: Graph) -> Graph:
        signals, origin, _ = cost
        values = self.parameters.function(signals)
        deviation: Graph = values(state - origin, self.ue) - values(self.xe - origin, self.ue)
        return deviation

    def first_state(self, state: Graph) -> Graph:
        """Return the x at which a plan starts, from the measured state."""
        return (state - self.xe) / self.problem.state_units

    def _weighed(self, x: Graph) -> Graph:
        """Return the signals that Q weighs."""
        problem = self.problem
        if not problem.weighed:
            return x * problem.state_units
        values = self.parameters.function(problem.weighed)
        state, _ = self.absolute(x, Graph.zeros(problem.plant.m))
        deviation: Graph = values(state, self.ue) - values(self.xe, self.ue)
        return deviation

    def _weight(self) -> FloatArray:
        """Return the weight of the `_weighed` signals and the input."""
        Q, R, N = self.problem.weights
        return np.block([[Q, N], [N.T, R]])

    def _cost(self, points: Sequence[tuple[Graph | float, Graph]], u: Graph) -> Squares:
        """Return the sum of the cost at states, each for a time or a number of samples."""
        inputs = u * self.problem.input_units
        signals = ca.vertcat(*[ca.vertcat(self._weighed(x), inputs) for _, x in points])
        weight = _sparse(self._weight())
        return Squares(signals, ca.diagcat(*[time * weight for time, _ in points]))

    def cost_rate(self, x: Graph) -> Graph:
        """Return what a state costs in a unit of time, with the input at rest."""
        plant = self.problem.plant
        samples = 1 / self.problem.grid.sample_time if plant.discrete else 1.0
        return self._cost([(samples, x)], Graph.zeros(plant.m)).value()

    def interval(self, x: Graph, u: Graph, inner: Graph, x_next: Graph, data: Graph) -> Interval:
        if self.problem.plant.discrete:
            return self._samples(x, u, x_next, data)
        h = data
        problem = self.problem
        is_stiff = h > problem.stiff_length
        if problem.grid.lengths.max() <= problem.stiff_length:
            is_stiff = Graph(0)  # a constant keeps the graphs small

        def chosen(simpson: Sequence[float], radau: Sequence[float]) -> list[Graph]:
            return [ca.if_else(is_stiff, stiff, mild) for mild, stiff in zip(simpson, radau)]

        along, of_first, of_last = chosen((1 / 2, 1 / 8, -1 / 8), (5 / 9, 0, -2 / 9))
        curve = h * of_first * self.update(x, u) + h * of_last * self.update(x_next, u)
        shares = chosen((1 / 6, 4 / 6, 1 / 6), (0, 3 / 4, 1 / 4))
        points = [(h * share, point) for share, point in zip(shares, (x, inner, x_next))]
        defect = ca.vertcat(
            inner - x - along * (x_next - x) - curve,
            x_next - x - sum(time * self.update(point, u) for time, point in points),
        )
        middle = ca.if_else(is_stiff, (9 * inner + x_next - 2 * x) / 8, inner)
        return Interval(defect, self._cost(points, u), middle)

    def _samples(self, x: Graph, u: Graph, x_next: Graph, length: Graph) -> Interval:
        grid = self.problem.grid
        # Where no interval is longer, a constant keeps the graphs small.
        samples = length / grid.sample_time if np.ptp(grid.lengths) else Graph(1)

        def step(state: Graph) -> Graph:
            return self.update(state, u) - state

        inner = x + (samples - 1) / (2 * samples) * (x_next - x)
        defect = x_next - x - samples * step(inner)
        middle = (x + x_next) / 2 + (samples - 1 / samples) * (step(x) - step(x_next)) / 8
        # These two points have the mean and the variance of the samples along a straight line.
        spread = ca.sqrt((1 - 1 / samples**2) / 12) * (x_next - x)
        points = [(samples / 2, inner - spread), (samples / 2, inner + spread)]
        return Interval(defect, self._cost(points, u), middle)

    def terminal(self, x: Graph, is_lifted: Graph) -> Squares:
        problem = self.problem
        plain = Squares(x * problem.state_units, _sparse(problem.terminal.P))
        if problem.lifted is None:
            return plain
        state, _ = self.absolute(x, Graph.zeros(problem.plant.m))
        signals = ca.vertcat(
            ca.if_else(is_lifted, 0, plain.signals),
            ca.if_else(is_lifted, self._signals(problem.lifted, state), 0),
        )
        return Squares(signals, ca.diagcat(plain.weight, _sparse(problem.lifted.P)))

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
        self._units = np.concatenate([problem.state_units, problem.input_units])
        self._scaled = np.hstack([model.A, model.B]) * self._units / problem.state_units[:, None]

    def update(self, x: Graph, u: Graph) -> Graph:
        return ca.densify(_sparse(self._scaled) @ ca.vertcat(x, u))

    def _weighed(self, x: Graph) -> Graph:
        return x * self.problem.state_units

    def _weight(self) -> FloatArray:
        return self._model.weight

    def first_state(self, state: Graph) -> Graph:
        return self._signals(self.problem.terminal, state) / self.problem.state_units

    def limited(self, x: Graph, u: Graph) -> Graph:
        at_rest = super().limited(0 * x, 0 * u)
        change: Graph = _sparse(self._model.limited * self._units) @ ca.vertcat(x, u)
        return at_rest + change


class SampledPrediction(LinearPrediction):
    """Predicts an exactly linear model with no error, by its matrices for each length."""

    def __init__(self, problem: PredictiveProblem, model: LinearModel) -> None:
        super().__init__(problem, model)
        self.inner_size = 0
        self._matrices = {
            length: self._sampled(length) for length in np.unique(problem.grid.lengths).tolist()
        }
        self._patterns = [np.any(kind, axis=0) for kind in zip(*self._matrices.values())]

    def _sampled(self, length: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the matrices on (x, u) of the last state, of the cost and of the middle state."""
        A, B = np.hsplit(self._scaled, [self.size])
        weight = self._model.weight * np.outer(self._units, self._units)
        if self.problem.plant.discrete:
            samples = round(length / self.problem.grid.sample_time)
            move = np.hstack(over_steps(A, B, samples))
            cost = held_sum(A, B, weight, samples)
            halves = [np.hstack(over_steps(A, B, (samples + odd) // 2)) for odd in (0, 1)]
            middle = np.mean(halves, axis=0)
        else:
            move = np.hstack(over_time(A, B, length))
            cost = held_cost(A, B, weight, length)
            middle = np.hstack(over_time(A, B, length / 2))
        return move, cost, middle

    def data(self, lengths: FloatArray) -> FloatArray:
        columns = [
            np.concatenate([M.T[mask.T] for M, mask in zip(self._matrices[h], self._patterns)])
            for h in lengths.tolist()
        ]
        return np.transpose(columns)

    def interval(self, x: Graph, u: Graph, inner: Graph, x_next: Graph, data: Graph) -> Interval:
        patterns = [_sparse(mask.astype(float)).sparsity() for mask in self._patterns]
        ends = np.cumsum([0, *[pattern.nnz() for pattern in patterns]]).tolist()
        move, weight, middle = map(Graph, patterns, ca.vertsplit(data, ends))
        both = ca.vertcat(x, u)
        return Interval(x_next - move @ both, Squares(both, weight), middle @ both)


def prediction(problem: PredictiveProblem) -> Prediction:
    model = problem.linear
    if model is None:
        return Prediction(problem)
    grid = problem.grid
    poles = spectrum(model.A)
    if problem.plant.discrete:
        growth = np.log(max(np.abs(poles).max(), 1)) / grid.sample_time
    else:
        growth = poles.real.max()
    if growth * grid.lengths[1:].max(initial=0) > _LARGEST_GROWTH:
        return LinearPrediction(problem, model)
    return SampledPrediction(problem, model)
