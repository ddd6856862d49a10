"""Laws that follow references as C. The designs that Python makes on demand are made beforehand."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..algebra.printing import interval
from ..arrays import FloatArray, IntArray
from ..controllers.feedback import LinearGain
from ..controllers.regulator import Regulator
from ..design.lqr.lattice import WIDENING, Lattice, Node
from ..design.lqr.reference_scheduler import OneGainFollower, ReferenceScheduler
from ..design.lqr.safeguard.laws import SafeguardedFollower
from ..errors import DesignError
from . import graphs
from .feedback import add_feedback
from .graphs import Signal, kernel
from .program import Program
from .ranges import SampledLaw
from .safeguard import add_safeguard
from .set_points import add_set_points

# A range that passes a node by this share of a step ends on it, but for rounding.
_ON_NODE = 1e-9


class _Allowance(NamedTuple):
    """The default nodes on each side, for one, two and more references; and the most in all."""

    per_side: tuple[int, int, int]
    most: int


# A node of Jacobian LQR is a few numbers. One of a lifted law is some kilobytes of code.
_FOR_GAINS = _Allowance((40, 20, 5), 10_000)
_FOR_LIFTED_LAWS = _Allowance((24, 6, 2), 400)


def _outermost(law: ReferenceScheduler, direction: IntArray, most: int) -> int:
    """Return the steps along a direction to the first node that has no design, or else `most`."""
    steps = range(1, most)
    return next((k for k in steps if law.law_at(tuple((k * direction).tolist())) is None), most)


def _with_defaults(law: ReferenceScheduler, given: FloatArray, allowance: _Allowance) -> FloatArray:
    """Return the ranges with each open side at the outermost node of the default range."""
    per_side = allowance.per_side[min(len(given), len(allowance.per_side)) - 1]
    ranges = given.copy()
    axes = np.eye(len(given), dtype=int)
    for i, side in zip(*np.nonzero(np.isinf(given))):
        direction = axes[i] if side else -axes[i]
        node = _outermost(law, direction, per_side) * direction
        ranges[i, side] = law.lattice.position(tuple(node))[i]
    for name, (low, high) in zip(law.names, ranges):
        if low >= high:
            raise DesignError(
                f"the reference_limits of {name} lie beyond its default range. Give both sides."
            )
    return ranges


def _extent(lattice: Lattice, ranges: FloatArray) -> IntArray:
    """Return the first and the last node along each reference, as rows."""
    offsets = (ranges.T - lattice.nominal) / lattice.spacing
    places = np.arcsinh(WIDENING * offsets.T) / WIDENING
    extent = []
    for low, high in places:
        first = math.floor(low + _ON_NODE)
        last = math.ceil(high - _ON_NODE)
        extent.append([first, max(last, first + 1)])  # the code interpolates between two
    return np.array(extent)


def _require_few_designs(extent: IntArray, allowance: _Allowance) -> None:
    count = math.prod(last - first + 1 for first, last in extent.tolist())
    if count > allowance.most:
        raise DesignError(
            f"these references need {count:,} designs, past the limit of {allowance.most:,}. Give "
            "narrower reference_limits."
        )


def _add_lattice(program: Program, lattice: Lattice, extent: IntArray) -> list[Node]:
    program.table("lattice_spacing", lattice.spacing)
    program.table("lattice_extent", extent)
    program.add("lattice.c", widening=WIDENING)
    return list(itertools.product(*[range(first, last + 1) for first, last in extent.tolist()]))


def _add_rows(
    program: Program, name: str, nodes: list[Node], row_at: Callable[[Node], FloatArray | None]
) -> int:
    """Add a table with a row for each node, and one of which nodes exist. Return a row's length."""
    rows = list(map(row_at, nodes))
    width = max((len(row) for row in rows if row is not None), default=0)
    if not width:
        raise DesignError("no design exists within the reference_limits. Choose other ones.")
    program.table(name, [np.zeros(width) if row is None else row for row in rows])
    program.table(f"{name}_exist", [row is not None for row in rows])
    return width


def _add_blend(
    program: Program, law: ReferenceScheduler, nodes: list[Node], is_linear: bool
) -> None:
    """Add `blended_law`."""

    def row_at(node: Node) -> FloatArray | None:
        design = law.law_at(node)
        if design is None:
            return None
        return design.slope.ravel() if is_linear else np.concatenate(design.point)

    _add_rows(program, "nodes", nodes, row_at)
    if is_linear:
        program.add("blended_gains.c")
        return
    designs = map(law.law_at, nodes)
    names = ["0" if design is None else add_feedback(program, design) for design in designs]
    program.array("law_function", "node_laws", names)
    program.add("blended_laws.c")


def _add_guard(program: Program, law: SafeguardedFollower, nodes: list[Node]) -> None:
    """Add `guarded_law`, around `blended_law`."""
    problem = law.safeguard.problem
    plant = problem.plant

    def row_at(node: Node) -> FloatArray | None:
        baseline = law.baseline_at(node)
        return None if baseline is None else baseline.packed(problem)[2 * plant.n + plant.m :]

    add_safeguard(program, law.safeguard, "blended_law")
    x = Signal.sym("x", plant.n)
    u = Signal.sym("u", plant.m)
    program.kernel(
        "update_at", kernel([x, u], [graphs.evaluated(plant, plant.equations.rhs, x, u)])
    )
    width = _add_rows(program, "baselines", nodes, row_at)
    program.reserve(baseline=2 * plant.n + plant.m + width)
    program.add("blended_baselines.c", width=width)


def _note_ranges(program: Program, names: tuple[str, ...], ranges: FloatArray) -> None:
    for name, sides in zip(names, ranges):
        within = f"within {interval(*sides)}" if np.isfinite(sides).any() else "to any value"
        program.notes.append(f"It follows {name} {within}, as far as the plant can rest there.")


def add_demand(
    program: Program, regulator: Regulator, ranges: FloatArray, sampled: SampledLaw
) -> str:
    """Add the function that gives a regulator's u before its limits, and return its name."""
    follower = regulator.follower
    if isinstance(follower, OneGainFollower):
        add_set_points(program, follower.set_points, follower.point, ranges)
        _note_ranges(program, follower.names, ranges)
        program.add("one_gain.c", law=add_feedback(program, follower.law))
        return "following_law"
    scheduler = follower.inner if isinstance(follower, SafeguardedFollower) else follower
    if not isinstance(scheduler, ReferenceScheduler):
        return add_feedback(program, regulator.feedback)

    is_linear = isinstance(regulator.feedback, LinearGain)
    allowance = _FOR_GAINS if is_linear else _FOR_LIFTED_LAWS
    widest = _with_defaults(scheduler, ranges, allowance)
    _require_few_designs(_extent(scheduler.lattice, widest), allowance)
    ranges = sampled.stable_ranges(scheduler, widest, is_default=np.isinf(ranges))
    extent = _extent(scheduler.lattice, ranges)
    add_set_points(program, scheduler.set_points, scheduler.point, ranges)
    _note_ranges(program, scheduler.names, ranges)
    nodes = _add_lattice(program, scheduler.lattice, extent)
    _add_blend(program, scheduler, nodes, is_linear)
    if not isinstance(follower, SafeguardedFollower):
        return "blended_law"
    _add_guard(program, follower, nodes)
    return "guarded_law"
