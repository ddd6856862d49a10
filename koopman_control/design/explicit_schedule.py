"""A scheduled law as a table of gains, for speed and for export."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ..algebra.printing import vectors_apart
from ..arrays import FloatArray
from ..controllers.controller import Controller, design_of
from ..controllers.policy import Policy
from ..controllers.regulator import Feedback, Regulator, SolvedFeedback
from ..controllers.table import EDGE, ExplicitSchedule, GainTable, Grid
from ..errors import DesignError
from ..linalg.tolerances import TINY
from ..models.region import RegionLike, read_region, scatter
from ..systems.arguments import count
from ..systems.plant import Plant
from .state_feedback import stability_note

# --------------------------------------------------------------------------------------------------
# Turn a state-feedback law into a table of gains, and measure the table's error.
#
# Many gains K give the law's input at a node x. The table holds the one nearest the law's own slope
# K0, with each state measured by the width of its range. With d = x - xe and W = diag(1 / width^2),
#
#     K = K0 + (ue - K0 d - law(x)) d'W / (d'W d).
#
# So the table is exact at every node, and has the law's slope at the operating point.

#: The points at which the error is measured. More would find a narrower peak, and each costs as
#: much as a node of the table.
_ERROR_SAMPLES = 2000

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


def _tabulate(law: Feedback, limits: FloatArray, points: int, *, strict: bool) -> GainTable:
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


def _table_error(table: GainTable, law: Feedback, limits: FloatArray) -> TableError:
    """Compare a table with its law at seeded points of the region."""
    # Rounding may put a point just outside, where a strict table would raise.
    x = np.clip(scatter(limits, _ERROR_SAMPLES), limits[:, :1], limits[:, 1:])
    exact = law(x)
    error = np.abs(table(x) - exact)
    # An input that only rounding moves has no error to speak of.
    size = np.maximum(np.abs(exact - law.point.u[:, None]), EDGE * np.abs(exact))
    size[~size.any(axis=1)] = 1
    largest = error.max(axis=1) / size.max(axis=1)
    rms = np.linalg.norm(error, axis=1) / np.linalg.norm(size, axis=1)
    return TableError(float(largest.max()), float(rms.max()))


# --------------------------------------------------------------------------------------------------
# A scheduled law as a table of gains, for speed and for export.

# An axis needs a node at each edge, and one at the operating point.
_LEAST_POINTS = 3
# The default table has about this many nodes: seconds of work for a small scheduled law.
_DEFAULT_NODES = 10_000
# By default no axis has more nodes than this. Cells of 1% of a range leave little error to remove.
_MOST_DEFAULT_POINTS = 101
# The limits on a table. This many nodes still allow the least grid on 11 states.
_MAX_NODES = 300_000
# Its entries take 240 MB, and building it holds a few copies.
_MAX_ENTRIES = 30_000_000
# Riccati equations times the cube of their size: some minutes.
_MAX_WORK = 3e10


def explicit_schedule(
    law: Controller,
    region: RegionLike,
    *,
    points: int | None = None,
    outside: Literal["hold", "raise"] = "hold",
) -> ExplicitSchedule:
    """Tabulate a static law as u = ue - K(x) (x - xe) over a box of states.

    The result is approximate, and reports its measured error. No certificate carries over.

    Parameters
    ----------
    law : Controller
        State feedback without integrators or references.
    region : dict or array
        `(low, high)` for each state, or for some by name; the gain then ignores the others,
        and the error is measured with them at the operating point.
        It must hold the operating point, and should hold the trajectories too.
    points : int, optional
        Nodes along each state. The default gives about 10,000 nodes, and at most 101 a state.
    outside : "hold" or "raise", optional
        Beyond the region, use the gain of the nearest point on its edge, or raise `DesignError`.

    Returns
    -------
    ExplicitSchedule

    Examples
    --------
    >>> from koopman_control import lift, lqr, polysys
    >>> plant = polysys("x' = x^3 + u", inputs=["u"])
    >>> law = lqr(lift(plant, degree=3), 1, 1, safeguard=False)
    >>> table = explicit_schedule(law, {"x": (-1, 1)}, points=41)
    >>> table([0.5]).round(3), law([0.5]).round(3)
    (array([-0.64]), array([-0.64]))
    """
    design = design_of(law)
    regulator = _static_regulator(design.policy)
    feedback = regulator.feedback
    if outside not in ("hold", "raise"):
        raise DesignError(f'outside is {outside!r}. Give "hold" or "raise".')
    limits = _read_box(region, design.plant, design.point.x)
    axes = int(np.count_nonzero(limits[:, 1] > limits[:, 0]))
    if points is None:
        points = _default_points(axes)
    points = count(points, "points", _LEAST_POINTS, DesignError)
    _require_affordable(feedback, points, axes)

    table = _tabulate(feedback, limits, points, strict=outside == "raise")
    error = _table_error(table, feedback, limits)
    from_table = SolvedFeedback(table.plant, table.point, table.slope, table)
    tabulated = replace(
        design,
        policy=Regulator(design.plant, from_table, limits=regulator.limits),
        K=table.slope,
        observables=design.plant.equations.states,
        title=f"{design.title}, tabulated,",
        notes=[*_notes(table, error), stability_note(from_table, regulator.limits)],
        constant=False,
        bound=None,
    )
    return ExplicitSchedule(tabulated, table, error.largest, error.rms)


def _static_regulator(policy: Policy) -> Regulator:
    if not isinstance(policy, Regulator) or policy.states or policy.references:
        raise DesignError(
            "only static state feedback can be tabulated. Leave out integral_action and "
            "reference, and add an estimator afterwards."
        )
    return policy


def _read_box(region: RegionLike, plant: Plant, centre: FloatArray) -> FloatArray:
    """Return (low, high) for each state. One with no range stays at the operating point."""
    limits = read_region(region, plant)[: plant.n]
    has_range = limits[:, 1] > limits[:, 0]
    limits[~has_range] = centre[~has_range, None]
    # An edge that misses the operating point by rounding alone is meant to pass through it.
    on_edge = np.abs(limits - centre[:, None]) <= EDGE * np.diff(limits)
    limits = np.where(on_edge, centre[:, None], limits)
    outside = (centre < limits[:, 0]) | (centre > limits[:, 1])
    if not has_range.any() or outside.any():
        x, low, high = vectors_apart([centre, *limits.T])
        raise DesignError(
            f"the region must be a box that holds the operating point x = {x}, and it reaches from "
            f"{low} to {high}. Widen it."
        )
    return limits


def _default_points(axes: int) -> int:
    points: int = math.floor(_DEFAULT_NODES ** (1 / axes))
    if points % 2 == 0:
        points += 1  # so that a range around the operating point has even cells
    return min(max(points, _LEAST_POINTS), _MOST_DEFAULT_POINTS)


def _node_limit(law: Feedback) -> tuple[int, str]:
    """Return the most nodes that a table of this law may have, and the words that say why."""
    limit = _MAX_NODES
    reason = ""
    fitting_memory = _MAX_ENTRIES // law.slope.size
    if fitting_memory < limit:
        limit = fitting_memory
        reason = f" for gains with {law.slope.size:,} entries"
    size = law.riccati_size
    if not size:
        return limit, reason
    fitting_work = int(_MAX_WORK / size**3) - _ERROR_SAMPLES
    if fitting_work < _LEAST_POINTS:
        raise DesignError(
            f"this law solves a Riccati equation of size {size} at every state, which is past "
            "the limit of work for a table. Design it on a smaller model, or with "
            "schedule=False."
        )
    if fitting_work < limit:
        limit = fitting_work
        reason = f" for a law that solves a Riccati equation of size {size} at each"
    return limit, reason


def _require_affordable(law: Feedback, points: int, axes: int) -> None:
    """Refuse a table that would take too much memory or time, and say what would fit."""
    limit, reason = _node_limit(law)
    if points**axes <= limit:
        return
    fitting = math.floor(limit ** (1 / axes) + EDGE)  # a whole root may be rounded down
    advice = f"Pass points={fitting}, or give" if fitting >= _LEAST_POINTS else "Give"
    raise DesignError(
        f"{points} points along {axes} states pass the limit of {limit:,} nodes{reason}. "
        f"{advice} ranges for fewer states."
    )


def _notes(table: GainTable, error: TableError) -> list[str]:
    """Return what the user of a table should know."""
    notes = [
        f"Approximate: {len(table.gains):,} gains. The largest error in u is {error.largest:.2%} "
        f"of the largest u, and the rms error {error.rms:.2%} of the rms u."
    ]
    held = [name for i, name in enumerate(table.plant.states) if i not in table.grid.states]
    if held:
        notes.append(
            f"That error is measured with {held} at the operating point: elsewhere it may be far "
            "larger."
        )
    if table.strict:
        notes.append("Outside its region it raises an error.")
    else:
        notes.append("Outside its region it holds the nearest gain.")
    return notes
