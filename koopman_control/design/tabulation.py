"""Turn a state-feedback law into a table of gains, and measure the table's error.

Many gains K give the law's input at a node x. The table holds the one nearest the law's own slope
K0, with each state measured by the width of its range. With d = x - xe and W = diag(1 / width^2),

    K = K0 + (ue - K0 d - law(x)) d'W / (d'W d).

So the table is exact at every node, and has the law's slope at the operating point.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray
from ..controllers.regulator import Feedback
from ..controllers.table import EDGE, GainTable, Grid
from ..errors import DesignError
from ..linalg.tolerances import TINY
from ..models.region import scatter

#: The points at which the error is measured. More would find a narrower peak, and each costs as
#: much as a node of the table.
ERROR_SAMPLES = 2000

# States in one call of a law. It holds a row for each of its terms, so this bounds its memory.
_CHUNK = 2000
# The place of the operating point on an axis is first rounded to these decimals. Halfway between
# two nodes, a rounding error then cannot decide which one it takes.
_TIE_DECIMALS = 6


class TableError(NamedTuple):
    """The error in u, beside the same measure of u - ue, for the input where it is largest."""

    largest: float
    rms: float


def _axis(low: float, high: float, centre: float, points: int) -> list[float]:
    """Return nearly even nodes with one at the operating point, where the gain must be right."""
    cells = points - 1
    cells_below = round(round(cells * (centre - low) / (high - low), _TIE_DECIMALS))
    # Each side of the operating point that has a width gets a cell.
    if centre > low:
        cells_below = max(cells_below, 1)
    if centre < high:
        cells_below = min(cells_below, cells - 1)
    # Both sides are spaced from their outer end, so that the edges and the centre are exact.
    below = np.linspace(low, centre, cells_below + 1)[:-1]
    above = np.linspace(high, centre, points - cells_below)[::-1]
    return [*below.tolist(), *above.tolist()]


def _inputs(law: Feedback, x: FloatArray) -> FloatArray:
    """Evaluate a law on the columns of x, a few at a time."""
    return np.hstack([law(x[:, i : i + _CHUNK]) for i in range(0, x.shape[1], _CHUNK)])


def tabulate(law: Feedback, limits: FloatArray, points: int, *, strict: bool) -> GainTable:
    """Return the law's table, with this many nodes along each range that has a width."""
    centre = law.point.x
    scheduled = np.flatnonzero(limits[:, 1] > limits[:, 0]).tolist()
    axes = [_axis(limits[i, 0], limits[i, 1], centre[i], points) for i in scheduled]
    grid = Grid(scheduled, axes)
    nodes = grid.nodes()
    x = np.repeat(centre[:, None], len(nodes), axis=1)
    x[scheduled] = nodes.T

    deviation = x - centre[:, None]
    direction = np.zeros_like(deviation)
    direction[scheduled] = deviation[scheduled] / np.diff(limits[scheduled]) ** 2
    direction /= np.maximum((direction * deviation).sum(axis=0), TINY)
    shortfall = law.linear(x) - _inputs(law, x)
    gains = law.slope + np.einsum("ik,jk->kij", shortfall, direction)
    if not np.isfinite(gains).all():
        raise DesignError("the law is not finite everywhere in this region. Choose a smaller one.")
    return GainTable(law, grid, gains, strict=strict)


def table_error(table: GainTable, law: Feedback, limits: FloatArray) -> TableError:
    """Compare a table with its law at seeded points of the region."""
    # Rounding may put a point just outside, where a strict table would raise.
    x = np.clip(scatter(limits, ERROR_SAMPLES), limits[:, :1], limits[:, 1:])
    exact = law(x)
    error = np.abs(table(x) - exact)
    # An input that only rounding moves has no error to speak of.
    size = np.maximum(np.abs(exact - law.point.u[:, None]), EDGE * np.abs(exact))
    size[~size.any(axis=1)] = 1
    largest = error.max(axis=1) / size.max(axis=1)
    rms = np.linalg.norm(error, axis=1) / np.linalg.norm(size, axis=1)
    return TableError(float(largest.max()), float(rms.max()))
