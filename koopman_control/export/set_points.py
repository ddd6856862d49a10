"""The equilibrium of a reference as C, found by continuation as in `equilibria/continuation.py`."""

import casadi as ca
import numpy as np

from ..arrays import FloatArray
from ..linalg.scaling import equilibrate
from ..numeric.graphs import Graph, function, plant_function
from ..systems.equilibria.continuation import STEP_COUNTS
from ..systems.equilibria.newton import MOST_STEPS, balanced_units
from ..systems.equilibria.point import Point
from ..systems.equilibria.set_points import SetPoints
from .program import Program


def _newton_system(set_points: SetPoints, units: FloatArray) -> ca.Function:
    """Return the equations [I J'; J 0] (step, multipliers) = (0, F) of the least step, in units."""
    plant = set_points.plant
    v = Graph.sym("v", plant.n + plant.m)
    values = Graph.sym("values", len(set_points.names))
    x = v[: plant.n]
    u = v[plant.n :]
    exprs = set_points.equations.rhs + set_points.equations.outputs
    at_rest = x if plant.discrete else Graph(plant.n, 1)
    error = plant_function(plant.equations, exprs, plant.p)(x, u) - ca.vertcat(at_rest, values)
    slope = ca.jacobian(error, v) @ ca.diag(ca.DM(units))
    for i in set_points.drifting:  # they stay where they are
        slope[i, i] = 1
    rows = ca.diag(1 / ca.sqrt(ca.sum2(slope**2)))
    slope = rows @ slope
    matrix = ca.blockcat(Graph.eye(len(units)), slope.T, slope, Graph(*rows.shape))
    return function([v, values], [matrix, ca.vertcat(Graph(len(units), 1), rows @ error)])


def add_set_points(
    program: Program, set_points: SetPoints, point: Point, ranges: FloatArray
) -> None:
    """Add `follow_references`, which keeps the state's `reference`, `target` and `target_input`."""
    start = np.concatenate(point)
    slope = set_points.slope(start)
    costs = set_points.costs
    units = equilibrate(slope).columns if costs is None else balanced_units(slope, costs)
    size = sum(slope.shape)
    program.reserve(newton_matrix=size**2)
    program.kernel("newton_system", _newton_system(set_points, units))
    program.table("design_point", start)
    program.table("design_references", set_points.outputs(*point))
    program.table("point_units", units)
    program.table("reference_ranges", ranges)
    program.table("walk_lengths", STEP_COUNTS)
    program.add_once("elimination.c")
    program.add(
        "set_points.c", n=len(point.x), size=size, walks=len(STEP_COUNTS), most_steps=MOST_STEPS
    )
