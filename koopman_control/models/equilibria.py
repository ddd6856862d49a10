"""Whether the plant rests at the points where a model is looked at. It need not."""

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..numeric.rounding import term_sizes
from ..systems.equilibria.point import Point
from ..systems.equilibria.refinement import (
    is_equilibrium,
    moved_entries,
    nearby_equilibrium,
    report_move,
)
from ..systems.plant import Plant

# An equation that misses by this share of its terms is out of balance beyond doubt. It is a
# hundred times the largest value that can be taken for noise.
_CLEAR_MISS = 1e-4


def refined(plant: Plant, x: FloatArray, u: FloatArray) -> Point | None:
    """Return the equilibrium that (x, u) stands for, if any, and warn if it is not (x, u).

    A tiny entry stays, as a gain may feel it. `exact_zeros.py` decides that.
    """
    given = Point(x, u)
    found = nearby_equilibrium(plant, given)
    if found is None:
        return None
    report_move(plant, given, found, "the point")
    return found if moved_entries(plant, given, found).any() else given


def are_equilibria(plant: Plant, states: FloatArray, inputs: FloatArray) -> BoolArray:
    """Apply `is_equilibrium` to each row of the states and inputs.

    That test is slow. Most points of a grid are far from rest, and are ruled out together.
    """
    rests = np.zeros(len(states), dtype=bool)
    for row in np.flatnonzero(~_clearly_moving(plant, states, inputs)):
        rests[row] = is_equilibrium(plant, Point(states[row], inputs[row]))
    return rests


def _clearly_moving(plant: Plant, states: FloatArray, inputs: FloatArray) -> BoolArray:
    """Return a mask of the rows whose residual is far beyond what wrong digits could explain.

    The bound is generous in any units: a row that it leaves in doubt only costs time.
    """
    equations = plant.equations
    points = np.hstack([states, inputs])
    # Beside the origin, noise is judged against 1.
    sizes = np.maximum(np.abs(points).max(axis=1), 1.0)
    # Where an equation is flat, only its terms show how much rounding it holds.
    farthest = points[sizes.argmax()]
    values = dict(zip(equations.variables + equations.params, [*farthest, *plant.p]))
    terms = term_sizes(equations.rhs, values)

    with np.errstate(all="ignore"):
        misses = np.abs(plant.residual(states.T, inputs.T)).T
        slopes = equations.jacobian(states.T, inputs.T, plant.p)[:, : plant.n]
        gains = np.abs(slopes).sum(axis=2)
        if plant.discrete:
            gains += 1  # the residual is f(x, u) - x
        bounds = _CLEAR_MISS * (gains * sizes[:, None] + terms)
    return np.asarray((misses > bounds).any(axis=1))
