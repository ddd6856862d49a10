"""Newton's method for a rest point: v <- v - step, with dF/dv step = F(v).

Where that step is not unique, it is the one with the least |step / units|. The units decide which
of a family of equilibria is found. The method is undamped, and gives up if it does not converge.

A result leaves no more of the plant's residual than rounding explains. Any looser test would grow
with the distance from the origin, and pass a slow drift there as rest.
"""

import numpy as np

from ...arrays import FloatArray
from ...linalg.scaling import equilibrate, least_step
from ...linalg.tolerances import ROUNDING
from .residual import TYPED_ERROR, residual_at, unbalanced
from .set_point_equations import EXACT, SetPointEquations

# Near a simple root a handful of steps suffice. The rest allow for a distant start, and each
# start that fails pays for all of them.
MOST_STEPS = 25
# At a root of order k, each step leaves 1 - 1/k of the distance. Steps that shrink by this factor
# go on, and so many of them gain 12 digits for orders up to 5.
_CREEPING = 0.85
_MOST_CREEPING_STEPS = 125
# A step that leaves more than this share of the misfit has met rounding, or a multiple root.
_STALLED = 0.5
# The cost of a variable with no weight, beside the cheapest one with a weight: almost free, yet
# far enough above rounding that the step stays well defined.
_UNWEIGHTED_COST = 1e-8
# The rounding that the linear solve leaves, as a share of the largest entry of the scaled step.
# It is `ROUNDING` with one digit to spare.
_STEP_NOISE = 10 * ROUNDING
# A variable that has crept to this share of its start is on its way to zero.
_CREPT_TO_ZERO = 1e-3


def balanced_units(slope: FloatArray, costs: FloatArray | None) -> FloatArray:
    """Return units that make the least step the cheapest, or else that equilibrate the slope."""
    _, units = equilibrate(slope)
    if costs is None:
        return units
    weighted = costs > 0
    cheapest = (costs * units**2)[weighted].min()
    weights = np.where(weighted, costs, _UNWEIGHTED_COST * cheapest / units**2)
    return weights**-0.5


def _step_and_units(
    error: FloatArray, slope: FloatArray, costs: FloatArray | None, units: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """Return Newton's step, and the units in which it is least."""
    equations, unknowns = slope.shape
    column_sizes = np.abs(slope).max(axis=0)
    all_may_move = units is None or units.all()
    if equations >= unknowns and column_sizes.all() and all_may_move:
        # A unique step needs no careful units, which take time to find.
        step, rank = least_step(slope, error, 1 / column_sizes)
        if rank == unknowns:
            return step, 1 / column_sizes
    if units is None:
        units = balanced_units(slope, costs)
    step, _ = least_step(slope, error, units)
    return step, units


def _take_step(v: FloatArray, step: FloatArray, units: FloatArray) -> FloatArray:
    # What is left of a zero is the solver's rounding. A real value returns in the next step.
    noise = _STEP_NOISE * units * np.abs(step / units).max()
    moved = v - step
    return np.where(np.abs(moved) <= noise, 0.0, moved)


def _is_solved(problem: SetPointEquations, v: FloatArray, values: FloatArray) -> bool:
    """Tell whether the plant rests at v, and the named signals have their values."""
    if unbalanced(residual_at(problem.plant, v)).any():
        return False
    return not problem.names or problem.is_solved(v, values)


def newton(
    problem: SetPointEquations,
    start: FloatArray,
    values: FloatArray,
    units: FloatArray | None = None,
) -> FloatArray | None:
    """Return the equilibrium that Newton's method reaches from `start`, if any.

    A variable whose unit is zero stays as it is. By default, the units come from the slope.
    """
    v = start
    previous_misfit = np.inf
    previous_step = np.full(len(v), np.inf)
    for count in range(_MOST_CREEPING_STEPS):
        slope = problem.slope(v)
        error = problem.error(v, values)
        if units is not None:
            slope[:, units == 0] = np.nan_to_num(slope[:, units == 0], posinf=0.0, neginf=0.0)
        if not (np.isfinite(slope).all() and np.isfinite(error).all()):
            return None
        misfit = problem.misfit(v, values, error, slope).max()
        has_stalled = _STALLED * previous_misfit < misfit <= TYPED_ERROR
        if misfit <= EXACT or (has_stalled and _is_solved(problem, v, values)):
            return v
        step, step_units = _step_and_units(error, slope, problem.costs, units)
        shrinkage = np.abs(step).max() / np.abs(previous_step).max()
        if count >= MOST_STEPS and shrinkage > _CREEPING:
            break
        moved = _take_step(v, step, step_units)
        if np.array_equal(moved, v):
            break
        v = moved
        previous_misfit = misfit
        previous_step = step

    if _is_solved(problem, v, values):
        return v
    # Beside a multiple root at zero, the residual never gets small beside its terms.
    snapped = np.where(np.abs(v) < _CREPT_TO_ZERO * np.abs(start), 0.0, v)
    return snapped if _is_solved(problem, snapped, values) else None
