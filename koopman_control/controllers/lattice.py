"""Designs that change with the references: made on demand at the nodes of a lattice, and blended.

A design takes too long to repeat for every value of a moving reference r. So, with d = x - xe(r),

    u = ue(r) + the sum over the nodes i around r of weight_i(r) (law_i(xe_i + d) - ue_i).

At d = 0 each term of the sum is zero, so the blend leaves no offset. Along each reference, node i
lies at nominal + spacing * sinh(c i) / c. So the nodes are evenly spaced near the operating point,
and far out each is a share c further than the last. C gets its designs beforehand.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Generic, NamedTuple, TypeVar

import casadi as ca
import numpy as np
import sympy as sp

from ..arrays import FloatArray, IntArray
from ..errors import DesignError, LiftingError
from ..numeric.differences import Derivative
from ..systems.equilibria.point import Point
from ..systems.equilibria.set_points import for_each_column, remembered
from .block import Bus
from .c_program import CProgram, template
from .procedure import Signal, Solver
from .regulator import Feedback
from .targets import Target

#: The place of a node, counted from the operating point along each reference.
Node = tuple[int, ...]
Design = TypeVar("Design")

#: The c above. With it, a reference ten times further out takes only 46 more nodes.
WIDENING = 0.05
# A range that passes a node by this share of a step ends on it, but for rounding.
_ON_NODE = 1e-9


class Allowance(NamedTuple):
    """C's default nodes on each side, for one, two and more references; and the most in all."""

    per_side: tuple[int, int, int]
    most: int


# A node of Jacobian LQR is a few numbers. One of a lifted law is some kilobytes of code.
FOR_GAINS = Allowance((40, 20, 5), 10_000)
FOR_LIFTED_LAWS = Allowance((24, 6, 2), 400)


def _neighbours(offset: float) -> list[tuple[float, int]]:
    """Return the weight and index of the node on either side of an offset, in spacings."""
    widened = WIDENING * offset
    below = math.floor(math.asinh(widened) / WIDENING)
    low = math.sinh(WIDENING * below)
    high = math.sinh(WIDENING * (below + 1))
    share = (widened - low) / (high - low)
    return [(1 - share, below), (share, below + 1)]


@dataclass(frozen=True, eq=False)
class Lattice:
    #: The references at the operating point, and the distance to the next node along each.
    nominal: FloatArray
    spacing: FloatArray

    def position(self, index: Node) -> FloatArray:
        """Return the references at a node."""
        steps: FloatArray = np.sinh(WIDENING * np.asarray(index))
        return self.nominal + self.spacing * steps / WIDENING

    def corners(self, r: FloatArray) -> list[tuple[float, Node]]:
        """Return the nodes around r that have a weight in multilinear interpolation, with it."""
        offsets = ((r - self.nominal) / self.spacing).tolist()
        corners = []
        for neighbours in itertools.product(*map(_neighbours, offsets)):
            weights, node = zip(*neighbours)
            if min(weights) > 0:
                corners.append((math.prod(weights), node))
        return corners

    def blend(
        self, r: FloatArray, design_at: Callable[[Node], Design | None]
    ) -> list[tuple[float, Design]]:
        """Return the designs that exist at the nodes around r, with weights that sum to 1."""
        blend = []
        for weight, node in self.corners(r):
            design = design_at(node)
            if design is not None:
                blend.append((weight, design))
        if not blend:
            raise DesignError(f"no design exists near the reference {r}. Choose another reference.")
        total = sum(weight for weight, _ in blend)
        return [(weight / total, design) for weight, design in blend]

    def extent(self, ranges: FloatArray) -> IntArray:
        """Return the first and the last node that each range needs, as rows."""
        offsets = (ranges.T - self.nominal) / self.spacing
        extent = []
        for low, high in np.arcsinh(WIDENING * offsets.T) / WIDENING:
            first = math.floor(low + _ON_NODE)
            last = math.ceil(high - _ON_NODE)
            extent.append([first, max(last, first + 1)])  # C interpolates between two
        return np.array(extent)


@dataclass(frozen=True, eq=False)
class Schedule(Generic[Design]):
    """The designs at the nodes. `design` makes one at an equilibrium."""

    target: Target
    lattice: Lattice
    design: Callable[[Point], Design]
    allowance: Allowance
    #: Those made so far, and None for a node that has none.
    made: dict[Node, Design | None] = field(default_factory=dict)

    def at(self, node: Node) -> Design | None:
        if node not in self.made:
            try:
                rest = self.target.design_point(self.lattice.position(node))
                self.made[node] = self.design(rest)
            except (DesignError, LiftingError):
                self.made[node] = None  # its neighbours serve
        return self.made[node]

    def around(self, r: FloatArray) -> list[tuple[float, Design]]:
        return self.lattice.blend(r, self.at)

    def _with_default_sides(self, given: FloatArray) -> FloatArray:
        """Return the ranges with each open side at the first node with no design, or the last."""
        per_side = self.allowance.per_side
        most = per_side[min(len(given), len(per_side)) - 1]
        ranges = given.copy()
        axes = np.eye(len(given), dtype=int)
        for i, side in zip(*np.nonzero(np.isinf(given))):
            direction = axes[i] if side else -axes[i]
            nodes = [tuple((k * direction).tolist()) for k in range(1, most + 1)]
            last = next((node for node in nodes[:-1] if self.at(node) is None), nodes[-1])
            ranges[i, side] = self.lattice.position(last)[i]
        for name, (low, high) in zip(self.target.references, ranges):
            if low >= high:
                raise DesignError(
                    f"the reference_limits of {name} lie beyond its default range. Give both sides."
                )
        return ranges

    def _write_lattice(self, program: CProgram) -> None:
        widest = self._with_default_sides(program.ranges)
        count = math.prod(last - first + 1 for first, last in self.lattice.extent(widest).tolist())
        if count > self.allowance.most:
            raise DesignError(
                f"these references need {count:,} designs, past the limit of "
                f"{self.allowance.most:,}. Give narrower reference_limits."
            )
        program.ranges = program.stable_ranges(widest)
        program.table("lattice_nominal", self.lattice.nominal)
        program.table("lattice_spacing", self.lattice.spacing)
        program.table("lattice_extent", self.lattice.extent(program.ranges))
        program.add_once(template(__file__), widening=WIDENING)

    def write_c(self, program: CProgram, name: str) -> list[Design | None]:
        """Add `blend_at`, and `name_exist` for it. Return the design of each node, in C's order."""
        if not program.has(template(__file__)):
            self._write_lattice(program)
        extent = self.lattice.extent(program.ranges).tolist()
        nodes = itertools.product(*[range(first, last + 1) for first, last in extent])
        designs = list(map(self.at, nodes))
        if all(design is None for design in designs):
            raise DesignError("no design exists within the reference_limits. Choose other ones.")
        program.table(f"{name}_exist", [design is not None for design in designs])
        return designs


_BLEND_ROWS = """static int ${name}(state *s, const double *references, double *row)
{
    const blend around = blend_at(references, ${name}_exist);
    (void)s;
    for (int i = 0; i < ${width}; i++) {
        row[i] = 0;
        for (int corner = 0; corner < CORNERS; corner++) {
            row[i] += around.weight[corner] * ${name}_nodes[around.node[corner] * ${width} + i];
        }
    }
    return ${PREFIX}_OK;
}
"""


class BlendedRows(Solver):
    """From the references, the blend of designs that are each `size` numbers."""

    def __init__(self, schedule: Schedule[FloatArray], size: int) -> None:
        self._schedule = schedule
        self.size = size
        self._found: dict[bytes, FloatArray] = {}

    def _row(self, r: FloatArray) -> FloatArray:
        return reduce(add, [weight * row for weight, row in self._schedule.around(r)])

    def __call__(self, arguments: FloatArray) -> FloatArray:
        return for_each_column(lambda r: remembered(self._found, self._row, r), arguments)

    def write_c(self, program: CProgram) -> str:
        name = program.new_name("rows")
        rows = self._schedule.write_c(program, name)
        unused = np.zeros(self.size)
        program.table(f"{name}_nodes", [unused if row is None else row for row in rows])
        program.add(_BLEND_ROWS, name=name, width=self.size)
        return name


_BLEND_LAWS = """/* Each law acts on the same deviation d. A node holds its (xe, ue). */
static int ${name}(state *s, const double *d, double *v)
{
    const blend around = blend_at(d + NX, ${name}_exist);
    double x[NX] = {0}, u[NU] = {0};
    int status = ${PREFIX}_OK;
    const int has_design = all_finite(around.weight, CORNERS);
    for (int j = 0; j < NU; j++) v[j] = has_design ? 0 : NAN;
    for (int corner = 0; corner < CORNERS && has_design; corner++) {
        const double *point = ${name}_nodes + around.node[corner] * (NX + NU);
        if (around.weight[corner] == 0) continue;
        for (int i = 0; i < NX; i++) x[i] = point[i] + d[i];
        status = worse(status, ${name}_laws[around.node[corner]](s, x, u));
        for (int j = 0; j < NU; j++) v[j] += around.weight[corner] * (u[j] - point[NX + j]);
    }
    return status;
}
"""


class _BlendedLaws(Solver):
    """From the deviation and the references, the sum above. `centre` is the law of one node."""

    def __init__(self, schedule: Schedule[Feedback], centre: Feedback) -> None:
        self._schedule = schedule
        self._n = centre.plant.n
        self.size = centre.plant.m
        self.costly = any(solver.costly for solver in centre.procedure.solvers)
        self.shares_work = all(solver.shares_work for solver in centre.procedure.solvers)

    def _weights_by_law(self, references: FloatArray) -> dict[Feedback, FloatArray]:
        """Return each law's weight in each column, so that one call serves all its columns."""
        distinct, which = np.unique(references, axis=1, return_inverse=True)
        weights: dict[Feedback, FloatArray] = {}
        for i, r in enumerate(distinct.T):
            for weight, law in self._schedule.around(r):
                weights.setdefault(law, np.zeros(distinct.shape[1]))[i] = weight
        return {law: by_reference[which.ravel()] for law, by_reference in weights.items()}

    def __call__(self, arguments: FloatArray) -> FloatArray:
        d = arguments[: self._n]
        r = arguments[self._n :]
        v = np.zeros((self.size, *d.shape[1:]))
        if d.ndim == 1:
            for weight, law in self._schedule.around(r):
                v += weight * (law(law.point.x + d) - law.point.u)
            return v
        for law, weights in self._weights_by_law(r).items():
            used = np.flatnonzero(weights)
            x, u = law.point
            v[:, used] += weights[used] * (law(x[:, None] + d[:, used]) - u[:, None])
        return v

    def derivative(self, arguments: FloatArray) -> Derivative:
        d, r = np.split(arguments, [self._n])
        jacobian = np.zeros((self.size, self._n))
        smooth = True
        for weight, law in self._schedule.around(r):
            own = law.procedure.derivative(law.point.x + d)
            jacobian += weight * own.jacobian
            smooth = smooth and own.smooth
        return Derivative(jacobian, smooth)

    def write_c(self, program: CProgram) -> str:
        name = program.new_name("blend")
        laws = self._schedule.write_c(program, name)
        unused = np.zeros(self._n + self.size)
        points = [unused if law is None else np.concatenate(law.point) for law in laws]
        program.table(f"{name}_nodes", points)
        functions = ["0" if law is None else law.procedure.write_c(program) for law in laws]
        program.functions(f"{name}_laws", functions)
        program.add(_BLEND_LAWS, name=name)
        return name


class _Blend(Feedback):
    """Feedback that is `centre` at the operating point."""

    def __init__(self, centre: Feedback) -> None:
        super().__init__(centre.plant, centre.point, centre.slope)
        self.is_constant = centre.is_constant
        self._centre = centre

    def equations(self) -> tuple[sp.Expr, ...] | None:
        return self._centre.equations()


class BlendedGains(_Blend):
    """u = ue(r) - K(r) d, from a schedule of gains on the states, each column after column."""

    def __init__(self, centre: Feedback, schedule: Schedule[FloatArray]) -> None:
        super().__init__(centre)
        self._gains = BlendedRows(schedule, centre.slope.size)

    def input(self, bus: Bus) -> Signal:
        K = ca.reshape(bus.solve(self._gains, bus.r), *self.slope.shape)
        return bus.target_u - K @ (bus.x - bus.target_x)


class BlendedLaws(_Blend):
    """The blend of any laws, each of which regulates to its own node."""

    def __init__(self, centre: Feedback, schedule: Schedule[Feedback]) -> None:
        super().__init__(centre)
        schedule.made[(0,) * len(schedule.lattice.nominal)] = centre
        self._blend = _BlendedLaws(schedule, centre)

    def input(self, bus: Bus) -> Signal:
        return bus.target_u + bus.solve(self._blend, bus.x - bus.target_x, bus.r)
