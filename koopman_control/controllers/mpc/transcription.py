"""The whole plan as one sparse program, and its Gauss-Newton approximation at a guess.

One interval's graph is mapped over the horizon. So the work, and the size of the graphs, grow
linearly with the number of intervals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import FloatArray, IntArray
from ...numeric.graphs import Graph, entries, function
from ..procedure import Signal, split, stacked
from .limits import caps
from .prediction import Prediction, SampledPrediction
from .stage import Stage, gauss_newton

# An unknown that stays below this share of the plan's size is damped as if it were that large.
_LEAST_AMPLITUDE = 1e-5


class Setting(NamedTuple):
    """What a run changes of its program. A run starts with zeros."""

    #: The row of the grid.
    stretch: Signal
    #: Whether the lifted terminal cost has misled a plan of this run.
    distrusts_lifting: Signal
    #: The samples for which the horizon is not stretched, after a stretch has failed.
    pause: Signal


def columns_at(matrix: Signal, indices: Signal) -> Signal:
    """Return the columns at indices that are known only at run time."""
    columns: Signal = ca.reshape(matrix[:, indices], matrix.shape[0], indices.shape[0])
    return columns


def of_stretch(table: FloatArray, stretch: Signal) -> Signal:
    """Return a row of a table that has one for each stretch, as a column."""
    rows = Signal(table.T)
    return rows if len(table) == 1 else columns_at(rows, stretch)


def _places(block: Graph, corners: IntArray) -> IntArray:
    """Return the row and the column of each entry, for copies of a block at these corners."""
    within = np.array(block.sparsity().get_triplet(), dtype=np.intp)
    return (corners[:, :, None] + within[:, None, :]).reshape(2, -1)


def _assembled(values: Signal, places: IntArray, shape: tuple[int, int]) -> Signal:
    """Return the matrix that sums the values at their places. Negative places are left out."""
    (kept,) = np.nonzero((places >= 0).all(axis=0))
    rows, columns = places[:, kept]
    distinct, sums = np.unique(columns * shape[0] + rows, return_inverse=True)
    columns, rows = np.divmod(distinct, shape[0])
    pattern = ca.Sparsity.triplet(*shape, rows.tolist(), columns.tolist())
    adding = ca.Sparsity.triplet(len(distinct), values.shape[0], sums.tolist(), kept.tolist())
    matrix: Signal = ca.sparsity_cast(ca.DM(adding, 1) @ values, pattern)
    return matrix


class Transcription:
    """The graphs of the whole plan, in the symbols `inputs`: (values, setting, start).

    A start holds the last input and the first state, their size, and the set point.
    """

    def __init__(self, model: Prediction) -> None:
        grid = model.problem.grid
        self.stage = stage = Stage(model)
        self.count = count = grid.count
        width = stage.width
        self.values = Signal.sym("values", count * width)
        self.multipliers = Signal.sym("multipliers", count * stage.height)
        setting = Signal.sym("setting", len(Setting._fields))
        start_sizes = [width, 1, model.set_point.shape[0]]
        start = Signal.sym("start", sum(start_sizes))
        self.inputs = [self.values, setting, start]
        self.setting = Setting(*ca.vertsplit(setting))
        self.first, self.least_size, self.set_point = split(start, start_sizes)
        self.lengths = of_stretch(grid.lengths, self.setting.stretch)
        self.ends = of_stretch(grid.times[:, 1:], self.setting.stretch)

        # Each interval reads the unknowns of the one before it, and its own.
        places = (width * np.arange(count)[:, None] + np.arange(2 * width)).ravel().tolist()
        self.unknowns = ca.reshape(ca.vertcat(self.first, self.values)[places], 2 * width, count)
        self.shared = ca.vertcat(self.setting.distrusts_lifting, self.set_point)
        self.data = self._interval_data()

    def _interval_data(self) -> Signal:
        model = self.stage.model
        table = model.problem.grid.lengths
        # A rate is the change of an input over the time between the middles of two intervals.
        before = stacked(self.lengths[0], self.lengths[:-1, 0])
        gaps = (before + self.lengths) / 2
        data = self.lengths.T
        if isinstance(model, SampledPrediction):
            distinct, indices = np.unique(table, return_inverse=True)
            chosen = of_stretch(indices.reshape(table.shape).astype(float), self.setting.stretch)
            data = columns_at(Signal(model.data(distinct)), chosen)
        return ca.vertcat(self.lengths.T, gaps.T, Signal(np.eye(1, self.count)), data)

    def mapped(self, outputs: Sequence[Graph], multipliers: Signal) -> list[Signal]:
        """Return graphs of the stage for every interval, each as one column of all its entries."""
        stage = self.stage
        arguments = [stage.unknowns, stage.data, stage.shared, stage.multipliers]
        of_interval = function(arguments, [entries(each) for each in outputs])
        by_interval = ca.reshape(multipliers, stage.height, self.count)
        given = [self.unknowns, self.data, self.shared, by_interval]
        return list(map(ca.vec, of_interval.map(self.count).call(given)))

    def at_last_state(self, outputs: Sequence[Graph], unknowns: Signal) -> list[Signal]:
        """Return graphs of the stage's last state, for the state that ends these unknowns."""
        stage = self.stage
        of_state = function([stage.y.x_next, stage.shared], outputs)
        return of_state.call([unknowns[-stage.model.size :], self.shared])

    def evaluate(self) -> ca.Function:
        """Return the cost and each row's violation."""
        stage = self.stage
        unused = Signal(*self.multipliers.shape)
        costs, violations = self.mapped([stage.cost.value(), stage.violations()], unused)
        (terminal,) = self.at_last_state([stage.terminal.value()], self.values)
        return ca.Function("evaluate", self.inputs, [ca.sum1(costs) + terminal, violations])

    def _damping(self, size: Signal) -> Signal:
        """Return the diagonal of H with which a step as large as the plan costs as much as it."""
        by_interval = ca.reshape(self.values / size, self.stage.width, self.count)
        squares = ca.sum2(by_interval**2) + self.count * _LEAST_AMPLITUDE**2
        diagonal: Signal = ca.repmat(1 / squares, self.count)
        return diagonal

    def approximate(self) -> ca.Function:
        """Return a step's `Program`, each multiplier's unit, the cost, the size and the violations.

        It also takes the multipliers and the damping. The step is measured in the plan's *size*,
        which is the root of its cost.
        """
        stage = self.stage
        terms = stage.terms()
        outputs = [*terms, stage.cost.value(), stage.violations()]
        of_H, of_A, of_g, lower, upper, norms, costs, violations = self.mapped(
            outputs, self.multipliers
        )
        end_gradient, end_hessian = gauss_newton(stage.terminal, stage.y.x_next)
        outputs = [entries(end_hessian), entries(end_gradient), stage.terminal.value()]
        end_of_H, end_of_g, terminal = self.at_last_state(outputs, self.values)
        cost = ca.sum1(costs) + terminal
        size = ca.sqrt(ca.fmax(cost, self.least_size**2))
        damping = Signal.sym("damping")

        # The start is no unknown, so the first interval's blocks begin at negative places.
        count = self.values.shape[0]
        firsts = stage.width * np.arange(-1, self.count - 1)
        last = np.array([count - stage.model.size])
        diagonal = np.arange(count)
        in_H = [
            _places(terms.hessian, np.array([firsts, firsts])),
            _places(end_hessian, np.array([last, last])),
            np.array([diagonal, diagonal]),
        ]
        in_g = [
            _places(terms.gradient, np.array([firsts, 0 * firsts])),
            _places(end_gradient, np.array([last, 0 * last])),
        ]
        in_A = _places(terms.slopes, np.array([stage.height * np.arange(self.count), firsts]))
        all_of_H = stacked(of_H, end_of_H, damping * self._damping(size))
        H = ca.triu2symm(_assembled(all_of_H, np.hstack(in_H), (count, count)))
        g = _assembled(stacked(of_g, end_of_g), np.hstack(in_g), (count, 1))
        A = _assembled(of_A, in_A, (norms.shape[0], count))

        row_caps = caps(stage.model.problem, stage.first_limit, size * norms, self.lengths)
        program = [H, g / size, A, lower / size, upper / size, row_caps]
        results = [*program, size / norms, cost, size, violations]
        return ca.Function("approximate", [*self.inputs, self.multipliers, damping], results)
