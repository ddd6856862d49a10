"""What the integrators are told about a run: how accurately to solve it, and how it fails."""

from typing import NamedTuple

import numpy as np

from ...arrays import FloatArray, IntArray

#: The start and end of a stretch of time in which no signal jumps.
Span = tuple[float, float]

# A signal keeps the solver's relative accuracy down to this share of its size. A smaller share
# would spend steps on zero crossings, and on tails that add nothing to the cost.
_RESOLVED_SHARE = 1e-2


class Tolerances(NamedTuple):
    """The size of each state and of the cost, and the least error to ask for; a column a run."""

    sizes: FloatArray
    floors: FloatArray

    def of(self, runs: IntArray | int) -> "Tolerances":
        """Return the columns of several runs, or the vectors of one."""
        return Tolerances(self.sizes.take(runs, axis=1), self.floors.take(runs, axis=1))

    def absolute(self, rtol: FloatArray | float) -> FloatArray:
        """Return the absolute tolerance that goes with a relative one."""
        return np.maximum(rtol * _RESOLVED_SHARE * self.sizes, self.floors)


class RunFailure(Exception):
    """A run cannot go on. The text is the reason that its user sees."""
