"""State feedback from a table of gains: u = ue - K(x) (x - xe), with K interpolated.

The interpolation is multilinear. In the cell of the grid that holds x, each corner's gain has
the weight prod_i (s_i or 1 - s_i), where s_i is x's share of the way across the cell on axis i.
"""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra.printing import numbers
from ..arrays import FloatArray, IntArray
from ..errors import DesignError
from ..numeric.differences import Derivative
from ..numeric.memory import batches
from .c_program import CProgram, template
from .controller import Controller, Design
from .procedure import Solver
from .regulator import Feedback, slope_or_differences

#: Rounding may put a point this share of a cell, or of a range, outside its edge.
EDGE = 1e-9


class Grid(NamedTuple):
    """The indices of the scheduled states, and the increasing nodes along each."""

    states: Sequence[int]
    axes: Sequence[list[float]]

    def nodes(self) -> FloatArray:
        """Return every node as a row, with the last axis running fastest."""
        mesh = np.meshgrid(*self.axes, indexing="ij")
        return np.stack(mesh, axis=-1).reshape(-1, len(self.states))


def _strides(grid: Grid) -> list[int]:
    """Return how far apart two nodes are in the table if they are neighbours on each axis."""
    strides = [1]
    for axis in reversed(grid.axes[1:]):
        strides.insert(0, strides[0] * len(axis))
    return strides


def _corners(strides: Sequence[int]) -> IntArray:
    """Return where the corners of a cell are in the table, from its first."""
    corners = [0]
    for stride in strides:
        corners = [corner + move for corner in corners for move in (0, stride)]
    return np.array(corners)


class GainTable(Solver):
    """`gains` is `(nodes, m, n)`. Outside the grid, a `strict` table raises and others hold."""

    def __init__(self, law: Feedback, grid: Grid, gains: FloatArray, *, strict: bool) -> None:
        self.plant = law.plant
        self.point = law.point
        self.slope = law.slope
        self.size = law.plant.m
        self.grid = grid
        self.gains = np.ascontiguousarray(gains)
        self.strict = strict
        strides = _strides(grid)
        self._axes = list(zip(grid.states, grid.axes, strides))
        self._corners = _corners(strides)
        self._rows = self.gains.reshape(len(gains), -1)

    def _refuse_if_strict(self, x: FloatArray) -> None:
        if self.strict and x.any():  # `interconnect` starts from all-zero inputs
            raise DesignError(
                f"x = {numbers(x)} is outside the region of this schedule. Tabulate a larger one."
            )

    def __call__(self, arguments: FloatArray) -> FloatArray:
        x = arguments
        if x.ndim == 1:
            return self._at_one_state(x)
        u = np.empty((self.plant.m, x.shape[1]))
        for batch in batches(x.shape[1], len(self._corners) * self.slope.size):
            u[:, batch] = self._at_columns(x[:, batch])
        return u

    def _at_one_state(self, x: FloatArray) -> FloatArray:
        """Interpolate with Python's floats, which for one state are far faster than arrays."""
        values = x.tolist()
        first = 0
        weights = [1.0]
        for state, axis, stride in self._axes:
            cell = bisect.bisect(axis, values[state], 1, len(axis) - 1) - 1
            share = (values[state] - axis[cell]) / (axis[cell + 1] - axis[cell])
            if not 0 <= share <= 1:
                if not -EDGE <= share <= 1 + EDGE:
                    self._refuse_if_strict(x)
                share = 1.0 if share > 1 else 0.0
            first += cell * stride
            weights = [weight * part for weight in weights for part in (1 - share, share)]
        gain = np.dot(weights, self._rows.take(self._corners + first, axis=0))
        u: FloatArray = self.point.u - gain.reshape(self.slope.shape).dot(x - self.point.x)
        return u

    def _at_columns(self, x: FloatArray) -> FloatArray:
        first = np.zeros(x.shape[1], dtype=int)
        weights = np.ones((1, x.shape[1]))
        for state, nodes, stride in self._axes:
            axis = np.array(nodes)
            cell = np.searchsorted(axis[1:-1], x[state], side="right")
            share = (x[state] - axis[cell]) / (axis[cell + 1] - axis[cell])
            outside = (share < -EDGE) | (share > 1 + EDGE)
            if outside.any():
                self._refuse_if_strict(x[:, outside.argmax()])
            share = np.clip(share, 0, 1)
            first += cell * stride
            weights = (weights[:, None] * [1 - share, share]).reshape(2 * len(weights), -1)
        gains = np.einsum("ck,ckij->kij", weights, self.gains[self._corners[:, None] + first])
        feedback: FloatArray = np.einsum("kij,jk->ik", gains, x - self.point.x[:, None])
        return self.point.u[:, None] - feedback

    def derivative(self, arguments: FloatArray) -> Derivative:
        return slope_or_differences(self, arguments, self.point, self.slope)

    def write_c(self, program: CProgram) -> str:
        states, axes = self.grid
        name = program.new_name("table")
        program.add(
            template(__file__),
            name=name,
            axes=len(axes),
            scheduled=program.table(f"{name}_scheduled", states),
            counts=program.table(f"{name}_counts", list(map(len, axes))),
            nodes=program.table(f"{name}_nodes", np.concatenate(axes).astype(float)),
            gains=program.table(f"{name}_gains", self.gains),
            point=program.table(f"{name}_point", np.concatenate(self.point)),
            strict=int(self.strict),
            edge=EDGE,
        )
        return name


class ExplicitSchedule(Controller):
    """A `Controller` that interpolates tabulated gains. Make one with `explicit_schedule`.

    Attributes
    ----------
    max_error, rms_error : float
        The largest and the root-mean-square error in u over 2,000 seeded points of the
        region, each relative to the same measure of the original law's u - ue. With
        several inputs, each is that of the input for which it is largest.
    scheduled_states : list of str
        The states that the table is laid over.
    """

    max_error: float
    rms_error: float
    scheduled_states: list[str]

    def __init__(
        self, design: Design, table: GainTable, max_error: float, rms_error: float
    ) -> None:
        super().__init__(design)
        self._table = table
        self.max_error = max_error
        self.rms_error = rms_error
        self.scheduled_states = [design.plant.states[i] for i in table.grid.states]

    def gains_and_points(self) -> tuple[list[FloatArray], FloatArray]:
        """Return the pair that `control.create_statefbk_iosystem` takes for gain scheduling.

        Pass `gainsched_indices=law.scheduled_states` with it, and the operating point as
        xd and ud. Each gain is `(m, n)`, with u = ud - K(x) (x - xd).
        """
        return list(self._table.gains.copy()), self._table.grid.nodes()
