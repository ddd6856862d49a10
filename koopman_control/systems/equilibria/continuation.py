"""Move a set point along its branch of equilibria, by natural continuation.

The values go from those at the start, h0, to the wanted ones, h1, in equal steps of s:

    h(x, u) = h1 - (1 - s) (h1 - h0),      0 < s <= 1.

Each equilibrium is the guess for Newton's method at the next step. The method cannot pass a
turning point, which suits us: a reference beyond one is not on this branch.

Source: the BifurcationKit.jl manual, "Continuation methods: introduction".
"""

import numpy as np

from ...arrays import FloatArray
from ...errors import DesignError
from .newton import newton
from .point import Point
from .set_point_equations import SetPointEquations

# The numbers of steps to try in turn. A simulation asks for many set points, so the cheap try
# goes first. The last one bounds the time that a refusal takes.
STEP_COUNTS = (2, 8, 64)


def _walk(
    problem: SetPointEquations, start: Point, values: FloatArray, steps: int
) -> FloatArray | None:
    """Return the equilibrium at the end of so many steps, or None if one of them fails."""
    distance = values - problem.outputs(*start)
    v = np.concatenate(start)
    for share in np.linspace(0, 1, steps + 1)[1:]:
        with np.errstate(all="ignore"):
            found = newton(problem, v, values - (1 - share) * distance)
        if found is None:
            return None
        v = found
    return v


def continue_from(problem: SetPointEquations, start: Point, values: FloatArray) -> FloatArray:
    """Return the equilibrium v = (x, u) on the branch through `start`, or raise `DesignError`."""
    for steps in STEP_COUNTS:
        found = _walk(problem, start, values, steps)
        if found is not None:
            return problem.tidied(found, values)
    raise DesignError(
        f"found no equilibrium with {problem.describe(values)} on the branch through {start}. "
        "Choose a reference that the plant can hold."
    )
