"""The target of a law that follows references: the equilibrium v = (x, u) at which they hold.

It is found by two walks of natural continuation. The first leads from the operating point, in equal
steps of the references and of any parameters that change, and ignores the limits. The second widens
each limit to hold that equilibrium, and closes it again in equal steps. So an equilibrium within
the limits stays as it is, and any other moves continuously with the references.

At each step, Newton's method solves

    F(v) = [ f(x, u)     ] = 0,        [ a I  J' ] [ step  along ] = [ 0  a G' ]
           [ h(x, u) - r ]             [ J    0  ] [  .      .   ]   [ F  0    ],

where J = dF/dv, and G is the slope of the limited signals. With inputs to spare that is the least
step, in units that the cost sets. The columns of `along` change the limited signals and leave F
alone. Each limit *pushes* v along its own column: inwards only, and only while v is on that limit.
That is a linear complementarity problem. It is solved by principal pivoting with Murty's rule,
which changes the first wrong guess of whether a limit is active until none is wrong.

The method cannot pass a turning point, which suits us: a reference beyond one is not on this
branch. The equations and the tests are kernels, so `targets.c` has only the loops.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
import sympy as sp
from scipy.linalg.lapack import dgesv

from ..algebra.printing import apart, number
from ..arrays import FloatArray
from ..errors import DesignError
from ..linalg.tolerances import CANCELLATION, RANK_TOLERANCE, TINY
from ..numeric.compiled import Compiled
from ..numeric.graphs import FastCall, Graph, function, run_time_parameters, zero_at_kinks
from ..systems.equilibria.continuation import STEP_COUNTS
from ..systems.equilibria.newton import MOST_STEPS, balanced_units
from ..systems.equilibria.point import Point, split_point
from ..systems.equilibria.set_points import SetPoints, for_each_column, remembered
from ..systems.plant import Plant
from ..systems.saturation import InputLimits
from ..systems.state_limits import ON_LIMIT, StateLimits
from .block import NO_STATE, Block, Bus
from .c_program import CProgram, template
from .fallbacks import Reporter
from .integrators import calls_python
from .procedure import Signal, Solver, by_name, split

#: The kind of the report that a reference has no equilibrium within the limits.
BEYOND_LIMITS = "reference beyond the limits"

# A step of this share of its variable leaves an error of its square.
_CONVERGED = 1e-8
# A step of this share of the largest variable is near rounding, and leaves none.
_STEP_NOISE = 1e-12
# The factor a above changes no solution. With a = 1, elimination would form J J', and lose twice
# the digits that weights of very different sizes cost. With a small one it takes its pivots from J.
_DIAGONAL = 2.0**-30
# A limit that is widened by this much is never reached. Infinity could not be interpolated.
_WIDE_OPEN = 1e300
# Pivoting seldom changes the guess for a limit more than twice.
_PIVOTS_PER_LIMIT = 4
# What a try at a Newton step can come to.
_PIVOTED, _MOVED, _ARRIVED, _BLOCKED = range(4)


class _Limits(NamedTuple):
    names: tuple[str, ...]
    exprs: tuple[sp.Expr, ...]
    lower: FloatArray
    upper: FloatArray


def _limits_at_rest(
    plant: Plant, on_inputs: InputLimits | None, on_states: StateLimits | None
) -> _Limits:
    """Return both kinds of limit as one, without those on a state that never rests."""
    rows = []
    if on_states is not None:
        every = zip(on_states.names, on_states.exprs, on_states.lower, on_states.upper)
        rows += [row for row, drifts in zip(every, on_states.drifts) if not drifts]
    if on_inputs is not None:
        every = zip(plant.inputs, plant.equations.inputs, *on_inputs)
        rows += [row for row in every if np.isfinite(row[2:]).any()]
    names, exprs, lower, upper = zip(*rows) if rows else [()] * len(_Limits._fields)
    return _Limits(names, exprs, np.array(lower), np.array(upper))


class _Equations(NamedTuple):
    """The problem on symbols. Slopes are by v in its units."""

    v: Graph
    #: A walk's position: v, how far each limit has pushed it, and each one's active side or 0.
    position: Graph
    #: What a walk varies: the references, the parameters, and how far each limit is widened.
    settings: Graph
    error: Graph
    slope: Graph
    limited: Graph
    limited_slope: Graph
    #: The bounds as they are widened, and by how much rounding may pass them.
    lower: Graph
    upper: Graph
    tolerance: Graph
    #: The rounding of v, in its units.
    noise: Graph


def _unit_rows(matrix: Graph) -> Graph:
    """Return the diagonal matrix that scales each row to a length of 1."""
    scaling: Graph = ca.diag(1 / ca.sqrt(ca.sum2(matrix**2) + TINY))
    return scaling


def _pushes(directions: Graph, gaps: Graph, is_active: Graph) -> Graph:
    """Return the pushes along these directions that close the gaps of the active limits."""
    active = directions @ ca.diag(is_active)
    # The small diagonal gives limits that contradict or repeat each other a solution too.
    coupling = active.T @ active + ca.diag(1 - is_active + CANCELLATION)
    pushes: Graph = ca.ldl_solve(ca.if_else(is_active, gaps, 0), *ca.ldl(coupling, False))
    return pushes


def _first_changed(sides: Graph, wanted: Graph) -> Graph:
    """Return `sides`, with its first entry that differs from `wanted` set to that."""
    count = sides.shape[0]
    earlier = ca.DM(np.tri(count, k=-1)) @ (sides != wanted)
    changed: Graph = ca.if_else(earlier == 0, wanted, sides)
    return changed


class Target(Block, Solver):
    """Moves the bus's target with the references of `set_points`, and with these `parameters`.

    As a solver it takes their values, and gives those that it could reach, and then (x, u). In
    Python those are the same, or it raises. C keeps the references within their ranges, and keeps
    the last target where there is none. Where no equilibrium keeps the limits, the target is the
    one that ignores them, and Python reports that.
    """

    def __init__(
        self,
        set_points: SetPoints,
        point: Point,
        parameters: Sequence[str] = (),
        input_limits: InputLimits | None = None,
        state_limits: StateLimits | None = None,
    ) -> None:
        plant = set_points.plant
        self.set_points = set_points
        self.point = point
        self.references = set_points.names
        self.parameters = tuple(parameters)
        self._limits = _limits_at_rest(plant, input_limits, state_limits)
        self._count = len(self._limits.names)
        self._most_pivots = 1 + _PIVOTS_PER_LIMIT * self._count
        self._start = np.concatenate(point)
        self._nominal = np.concatenate([set_points.outputs(*point), plant.values_of(parameters)])
        self.size = len(self._nominal) + len(self._start)
        self._found: dict[bytes, FloatArray] = {}
        self._reporter = Reporter()

    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        if tuple(bus.references) != tuple(self.references):
            raise ValueError(f"give the law references={list(self.references)}, as its Target has.")
        results = bus.solve(self, bus.r, bus.p)
        reached, x, u = split(results, [len(self._nominal), *map(len, self.point)])
        references = by_name(self.references, reached)
        return bus._replace(references=references, target_x=x, target_u=u), NO_STATE

    # The kernels.

    @cached_property
    def _units(self) -> FloatArray:
        slope = np.nan_to_num(self.set_points.slope(self._start), posinf=0.0, neginf=0.0)
        return balanced_units(slope, self.set_points.costs)

    def _equations(self) -> _Equations:
        plant = self.set_points.plant
        v = Graph.sym("v", len(self._start))
        references = Graph.sym("references", len(self.references))
        parameters = run_time_parameters(plant.equations, plant.p, self.parameters)
        widening = Graph.sym("widening", self._count)
        x, u = ca.vertsplit(v, [0, plant.n, v.shape[0]])
        units = ca.diag(ca.DM(self._units))

        exprs = self.set_points.equations.rhs + self.set_points.equations.outputs
        wanted = ca.vertcat(x if plant.discrete else Graph(plant.n, 1), references)
        error = parameters.function(exprs)(x, u) - wanted
        slope = ca.jacobian(error, v) @ units
        for i in self.set_points.drifting:  # they stay where they are
            slope[i, i] = 1

        limited = parameters.function(self._limits.exprs)(x, u)
        limited_slope = zero_at_kinks(ca.jacobian(limited, v) @ units)
        noise = _STEP_NOISE * ca.mmax((ca.fabs(v) + np.abs(self._start)) / self._units)
        return _Equations(
            v=v,
            position=ca.vertcat(v, Graph.sym("pushed", 2 * self._count)),
            settings=ca.vertcat(references, parameters.given, widening),
            error=error,
            slope=slope,
            limited=limited,
            limited_slope=limited_slope,
            lower=ca.DM(self._limits.lower) - widening,
            upper=ca.DM(self._limits.upper) + widening,
            tolerance=ON_LIMIT * ca.fabs(limited) + noise * ca.sum2(ca.fabs(limited_slope)),
            noise=noise,
        )

    @cached_property
    def _newton_system(self) -> FastCall:
        """From the position and the settings, the matrix and the right-hand sides above."""
        at = self._equations()
        size = len(self._start)
        rows = ca.diag(1 / ca.sqrt(ca.sum2(at.slope**2)))
        slope = rows @ at.slope
        matrix = ca.blockcat(_DIAGONAL * Graph.eye(size), slope.T, slope, Graph(*rows.shape))
        for_step = ca.vertcat(Graph(size, 1), rows @ at.error)
        normals = _unit_rows(at.limited_slope) @ at.limited_slope
        for_limits = ca.vertcat(_DIAGONAL * normals.T, Graph(rows.shape[0], self._count))
        return FastCall(
            function([at.position, at.settings], [matrix, ca.horzcat(for_step, for_limits)])
        )

    @cached_property
    def _try_step(self) -> FastCall:
        """From the position, the settings and the solution, the next position and the outcome."""
        at = self._equations()
        size = len(self._start)
        pushed, sides = ca.vertsplit(at.position[size:, 0], [0, self._count, 2 * self._count])
        solution = Graph.sym("solution", *self._newton_system.function.size_out(1))
        along = solution[:size, 1:]
        # Where no spare input moves a limited signal, its column holds only rounding.
        is_movable = ca.sum1(along**2).T > RANK_TOLERANCE**2
        directions = along @ _unit_rows(along.T) @ ca.diag(is_movable)
        effects = ca.sum2(at.limited_slope * directions.T)

        # The earlier pushes are taken back and found anew, so one that went too far is undone.
        released = solution[:size, 0] - directions @ pushed
        bounds = ca.if_else(sides > 0, at.upper, at.lower)
        gaps = (at.limited - at.limited_slope @ released - bounds) / effects
        pushes = _pushes(directions, gaps, ca.logic_and(sides != 0, is_movable))
        step = released + directions @ pushes

        after = at.limited - at.limited_slope @ step
        passed = (after > at.upper + at.tolerance) - (after < at.lower - at.tolerance)
        wanted = ca.if_else(sides == 0, passed, ca.if_else(sides * pushes < 0, 0, sides))
        is_guess_wrong = ca.sum1(wanted != sides) > 0
        is_small = ca.mmin(ca.fabs(step) <= _CONVERGED * ca.fabs(at.v) / self._units + at.noise)
        at_end = ca.if_else(ca.sumsqr(passed) > 0, _BLOCKED, _ARRIVED)
        outcome = ca.if_else(is_guess_wrong, _PIVOTED, ca.if_else(is_small, at_end, _MOVED))
        pivoted = ca.vertcat(at.v, pushed, _first_changed(sides, wanted))
        moved = ca.vertcat(at.v - step * self._units, pushes, sides)
        position = ca.if_else(is_guess_wrong, pivoted, moved)
        return FastCall(function([at.position, at.settings, ca.vec(solution)], [position, outcome]))

    @cached_property
    def _widen(self) -> FastCall:
        """From the position and the settings, settings whose limits hold v, and if any differ."""
        at = self._equations()
        excess = ca.fmax(at.lower - at.limited, at.limited - at.upper)
        is_passed = excess > at.tolerance
        widened = ca.vertcat(at.settings[: len(self._nominal), 0], ca.if_else(is_passed, excess, 0))
        return FastCall(function([at.position, at.settings], [widened, ca.sum1(is_passed)]))

    # The loops, which `targets.c` has too.

    def _corrected(self, position: FloatArray, settings: FloatArray) -> FloatArray | None:
        for _ in range(MOST_STEPS):
            matrix, right = self._newton_system(position, settings)
            right = right.reshape(1 + self._count, -1).T
            *_, solution, is_singular = dgesv(matrix.reshape(len(right), -1), right)
            if is_singular:
                return None
            for _ in range(self._most_pivots):
                position, (outcome,) = self._try_step(position, settings, solution.ravel("F"))
                if outcome != _PIVOTED:
                    break
            if outcome != _MOVED:
                return position if outcome == _ARRIVED else None
        return None

    def _at(self, v: FloatArray) -> FloatArray:
        return np.concatenate([v, np.zeros(2 * self._count)])

    def _walked(self, v: FloatArray, first: FloatArray, last: FloatArray) -> FloatArray | None:
        """Return the equilibrium at the `last` settings, from v at the `first` ones."""
        for steps in STEP_COUNTS:
            position: FloatArray | None = self._at(v)
            for left in reversed(range(steps)):
                if position is not None:
                    position = self._corrected(position, last - (last - first) * left / steps)
            if position is not None:
                return position[: len(v)]
        return None

    def _without_limits(self, values: FloatArray) -> FloatArray:
        plant = self.set_points.plant
        if np.array_equal(values, self._nominal):
            return self._start
        if not plant.is_black_box and len(self.references) <= plant.m:
            wide_open = np.full(self._count, _WIDE_OPEN)
            first = np.concatenate([self._nominal, wide_open])
            v = self._walked(self._start, first, np.concatenate([values, wide_open]))
            if v is not None:
                return v
        count = len(self.references)
        if not np.array_equal(values[count:], self._nominal[count:]):
            raise DesignError(
                f"found no equilibrium with {dict(zip(self.parameters, values[count:].tolist()))} "
                f"on the branch through {self.point}."
            )
        # The designs' own solver is slower, but takes singular equations and black boxes.
        return np.concatenate(self.set_points.follow(self.point, values[:count]))

    def _within_limits(self, v: FloatArray, values: FloatArray) -> FloatArray | None:
        if self.set_points.plant.is_black_box:  # it has no kernels
            return None if self._passed_limits(v, values) else v
        closed = np.concatenate([values, np.zeros(self._count)])
        widened, is_passed = self._widen(self._at(v), closed)
        return self._walked(v, widened, closed) if is_passed.item() else v

    # What Python adds: remembered results, and the report.

    def _solve(self, values: FloatArray) -> FloatArray:
        """Return v, and then whether it passes a limit."""
        free = self._without_limits(values)
        kept = self._within_limits(free, values)
        return np.append(free, 1.0) if kept is None else np.append(kept, 0.0)

    def _solved(self, values: FloatArray) -> FloatArray:
        return for_each_column(lambda one: remembered(self._found, self._solve, one), values)

    def equilibrium(self, values: FloatArray) -> Point:
        """Return the target, for one vector of values or for columns, and report nothing."""
        return split_point(self._solved(values)[:-1], len(self.point.x))

    def design_point(self, references: FloatArray) -> Point:
        """Return the equilibrium by the designs' own solver, moved within the limits if it can."""
        v = np.concatenate(self.set_points.follow(self.point, references))
        kept = self._within_limits(v, np.append(references, self._nominal[len(references) :]))
        return split_point(v if kept is None else kept, len(self.point.x))

    @cached_property
    def _limited(self) -> Compiled:
        return self.set_points.plant.equations.compile(self._limits.exprs)

    def _passed_limits(self, v: FloatArray, values: FloatArray) -> list[str]:
        plant = self.set_points.plant
        given = dict(zip(self.parameters, values[len(self.references) :]))
        p = np.array([given.get(k.name, own) for k, own in zip(plant.equations.params, plant.p)])
        limited = self._limited(*split_point(v, plant.n), p)
        passed = []
        for name, value, low, high in zip(
            self._limits.names, limited, self._limits.lower, self._limits.upper
        ):
            nearest = min(max(value, low), high)
            if abs(value - nearest) > ON_LIMIT * abs(value):
                needed, limit = apart(value, nearest)
                passed.append(f"{name} = {needed}, past its limit of {limit}")
        return passed

    def _report(self, v: FloatArray, values: FloatArray) -> None:
        names = self.references + self.parameters
        asked = ", ".join(f"{name} = {number(value)}" for name, value in zip(names, values))
        self._reporter.report(
            f"found no equilibrium within the limits for the reference {asked}. The law aims at "
            f"one with {', and '.join(self._passed_limits(v, values))}, so the plant will not "
            "rest there. Choose another reference, or widen the limits.",
            kind=BEYOND_LIMITS,
        )

    def __call__(self, arguments: FloatArray) -> FloatArray:
        solved = self._solved(arguments)
        results = np.concatenate([arguments, solved[:-1]])
        if solved[-1].any():
            first = results.reshape(self.size, -1)[:, solved[-1].argmax()]
            self._report(first[len(arguments) :], first[: len(arguments)])
        return results

    def write_c(self, program: CProgram) -> str:
        if self.set_points.plant.is_black_box:
            raise calls_python(self.set_points.plant)
        system = self._newton_system.function
        position = system.nnz_in(0)
        settings = system.nnz_in(1)
        program.kept |= {"target": self.size, "has_target": 1}
        program.reserve(newton_matrix=system.nnz_out(0), newton_solution=system.nnz_out(1))
        program.reserve(walk_position=position, walk_before=position)
        program.reserve(walk_first=settings, walk_last=settings, walk_settings=settings)
        program.kernel("newton_system", system)
        program.kernel("try_newton_step", self._try_step.function)
        program.kernel("widen_limits", self._widen.function)
        program.table("design_target", np.concatenate([self._nominal, self._start]))
        program.table("walk_lengths", STEP_COUNTS)
        program.add_once(template(__file__, "elimination.c"))
        program.add(
            template(__file__),
            values=len(self._nominal),
            variables=len(self._start),
            limits=self._count,
            unknowns=system.size1_out(0),
            walks=len(STEP_COUNTS),
            most_steps=MOST_STEPS,
            most_pivots=self._most_pivots,
            wide_open=_WIDE_OPEN,
            pivoted=_PIVOTED,
            moved=_MOVED,
            arrived=_ARRIVED,
        )
        return "find_target"
