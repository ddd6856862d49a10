"""The target of a law that follows references: the equilibrium v = (x, u) at which they hold.

It is found by natural continuation from the operating point, in equal steps of the references and
of any parameters that change. At each, Newton's method solves

    F(v) = [ f(x, u)     ] = 0,        [ I  J' ] [ step        ] = [ 0 ]
           [ h(x, u) - r ]             [ J  0  ] [ multipliers ]   [ F ],       J = dF/dv.

With inputs to spare that is the least step, in units that the cost sets. The method cannot pass a
turning point, which suits us: a reference beyond one is not on this branch. The equations and the
test for convergence are kernels, so `targets.c` has only the loops.
"""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dgesv

from ..arrays import FloatArray
from ..errors import DesignError
from ..numeric.graphs import FastCall, Graph, function, run_time_parameters
from ..systems.equilibria.continuation import STEP_COUNTS
from ..systems.equilibria.newton import MOST_STEPS, balanced_units
from ..systems.equilibria.point import Point, split_point
from ..systems.equilibria.set_points import SetPoints, for_each_column, remembered
from .block import NO_STATE, Block, Bus
from .c_program import CProgram, template
from .integrators import calls_python
from .procedure import Signal, Solver, by_name, split

# A step of this share of its variable leaves an error of its square.
_CONVERGED = 1e-8
# A step of this share of the largest variable is near rounding, and leaves none.
_STEP_NOISE = 1e-12


class Target(Block, Solver):
    """Moves the bus's target with the references of `set_points`, and with these `parameters`.

    As a solver it takes their values, and gives those that it could reach, and then (x, u). In
    Python those are the same, or it raises. C keeps the references within their ranges, and keeps
    the last target where there is none.
    """

    def __init__(self, set_points: SetPoints, point: Point, parameters: Sequence[str] = ()) -> None:
        plant = set_points.plant
        self.set_points = set_points
        self.point = point
        self.references = set_points.names
        self.parameters = tuple(parameters)
        self._start = np.concatenate(point)
        self._nominal = np.concatenate([set_points.outputs(*point), plant.values_of(parameters)])
        self.size = len(self._nominal) + len(self._start)
        self._found: dict[bytes, FloatArray] = {}

    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        if tuple(bus.references) != tuple(self.references):
            raise ValueError(f"give the law references={list(self.references)}, as its Target has.")
        results = bus.solve(self, bus.r, bus.p)
        reached, x, u = split(results, [len(self._nominal), *map(len, self.point)])
        references = by_name(self.references, reached)
        return bus._replace(references=references, target_x=x, target_u=u), NO_STATE

    @cached_property
    def _units(self) -> FloatArray:
        slope = np.nan_to_num(self.set_points.slope(self._start), posinf=0.0, neginf=0.0)
        return balanced_units(slope, self.set_points.costs)

    @cached_property
    def _newton_system(self) -> FastCall:
        """From v and the values, the matrix and the right-hand side above."""
        plant = self.set_points.plant
        v = Graph.sym("v", len(self._start))
        references = Graph.sym("references", len(self.references))
        parameters = run_time_parameters(plant.equations, plant.p, self.parameters)
        values = ca.vertcat(references, parameters.given)
        x, u = ca.vertsplit(v, [0, plant.n, v.shape[0]])
        exprs = self.set_points.equations.rhs + self.set_points.equations.outputs
        wanted = ca.vertcat(x if plant.discrete else Graph(plant.n, 1), references)
        error = parameters.function(exprs)(x, u) - wanted
        slope = ca.jacobian(error, v) @ ca.diag(ca.DM(self._units))
        for i in self.set_points.drifting:  # they stay where they are
            slope[i, i] = 1
        rows = ca.diag(1 / ca.sqrt(ca.sum2(slope**2)))
        slope = rows @ slope
        matrix = ca.blockcat(Graph.eye(v.shape[0]), slope.T, slope, Graph(*rows.shape))
        right = ca.vertcat(Graph(v.shape[0], 1), rows @ error)
        return FastCall(function([v, values], [matrix, right]))

    @cached_property
    def _take_step(self) -> FastCall:
        """From v and the system's solution, the next v and whether the method has converged."""
        v = Graph.sym("v", len(self._start))
        solution = Graph.sym("solution", self._newton_system.function.nnz_out(1))
        step = solution[: v.shape[0]]
        largest = ca.mmax((ca.fabs(v) + np.abs(self._start)) / self._units)
        small = _CONVERGED * ca.fabs(v) / self._units + _STEP_NOISE * largest
        has_converged = ca.mmin(ca.fabs(step) <= small)
        return FastCall(function([v, solution], [v - step * self._units, has_converged]))

    def _corrected(self, v: FloatArray, values: FloatArray) -> FloatArray | None:
        for _ in range(MOST_STEPS):
            matrix, right = self._newton_system(v, values)
            *_, solution, is_singular = dgesv(matrix.reshape(len(right), -1), right)
            if is_singular:
                return None
            v, has_converged = self._take_step(v, solution)
            if has_converged.item():
                return v
        return None

    def _walked(self, values: FloatArray, steps: int) -> FloatArray | None:
        v: FloatArray | None = self._start
        for left in reversed(range(steps)):
            if v is not None:
                v = self._corrected(v, values - (values - self._nominal) * left / steps)
        return v

    def _equilibrium(self, values: FloatArray) -> FloatArray:
        plant = self.set_points.plant
        if np.array_equal(values, self._nominal):
            return self._start
        if not plant.is_black_box and len(self.references) <= plant.m:
            for steps in STEP_COUNTS:
                v = self._walked(values, steps)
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

    def _equilibria(self, values: FloatArray) -> FloatArray:
        return for_each_column(lambda one: remembered(self._found, self._equilibrium, one), values)

    def equilibrium(self, values: FloatArray) -> Point:
        """Return the target, for one vector of values or for columns."""
        return split_point(self._equilibria(values), len(self.point.x))

    def __call__(self, arguments: FloatArray) -> FloatArray:
        return np.concatenate([arguments, self._equilibria(arguments)])

    def write_c(self, program: CProgram) -> str:
        if self.set_points.plant.is_black_box:
            raise calls_python(self.set_points.plant)
        unknowns = self._newton_system.function.nnz_out(1)
        program.kept |= {"target": self.size, "has_target": 1}
        program.reserve(newton_matrix=unknowns**2)
        program.kernel("newton_system", self._newton_system.function)
        program.kernel("take_newton_step", self._take_step.function)
        program.table("design_target", np.concatenate([self._nominal, self._start]))
        program.table("walk_lengths", STEP_COUNTS)
        program.add_once(template(__file__, "elimination.c"))
        program.add(
            template(__file__),
            values=len(self._nominal),
            variables=len(self._start),
            unknowns=unknowns,
            walks=len(STEP_COUNTS),
            most_steps=MOST_STEPS,
        )
        return "find_target"
