"""What the integrators are told about a run: how accurately to solve it, and when to give it up.

Most runs that diverge reach their bound in a few hundred steps. One that also spins or oscillates
ever faster takes more steps for each tenfold growth, and so spends nearly all of its time on the
last few. Such a run is stopped once its cost has grown by the same large factor in each of three
stages, provided that

- no stage lasted much longer than the one before, as it would in a transient that levels off;
- each took at least twice the solver's work of the one before, unlike an ignition or the escape
  from an unstable equilibrium;
- the horizon has room for as much growth again, which would pass the bound.

The rule reads only ratios of costs, of times and of work, so units do not matter. The cost is
measured from the moving target, and leaves out the states that drift.
"""

import math
from bisect import bisect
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


#: Why such a run was stopped.
RUNNING_AWAY = "diverged: it runs away, and moves ever faster"

_STAGES = 3
# The states grow by at least this factor over all stages, and `divergence` is at most this
# factor further.
_GROWTH = 1e3
# The stages of an exponential growth differ by less than this factor in length,
_STEADY = 1.25
# and those of a motion that keeps its pace by less than this one in work.
_QUICKENING = 2.0
# With fewer evaluations in its middle stage, a rise in work may be chance, as at one sharp front.
_LEAST_WORK = 1000
#: The evaluations between two notes of the cost. A stage that matters spans several.
WORK_PER_NOTE = 100
# Notes whose costs differ by less than this share are thinned out, to keep a long run's few.
_LEAST_RISE = 0.05


class RunawayWatch:
    """Follows the cost of one run that lasts until the time `end`."""

    def __init__(self, end: float, divergence: float) -> None:
        self._end = end
        # The cost grows as the square of the states.
        self._log_growth = 2 * math.log(max(_GROWTH, divergence / _GROWTH))
        self._work = 0
        self._next_note = WORK_PER_NOTE
        # The logarithm of the cost, which rises from note to note, the time and the work so far.
        self._notes: list[tuple[float, float, int]] = []

    def runs_away(self, t: float, cost: float, work: int) -> bool:
        """Take the cost so far, and the evaluations of the rate since the last call."""
        self._work += work
        if self._work < self._next_note or not 0 < cost < math.inf:
            return False
        self._next_note = self._work + WORK_PER_NOTE
        level = math.log(cost)
        notes = self._notes
        while notes and notes[-1][0] >= level:  # as after a step that the solver rejected
            notes.pop()
        notes.append((level, t, self._work))
        if len(notes) > 2 and level - notes[-3][0] < _LEAST_RISE:
            del notes[-2]
        return level - notes[0][0] >= self._log_growth and self._has_quickened()

    def _has_quickened(self) -> bool:
        first = bisect(self._notes, (self._notes[-1][0] - self._log_growth,))
        levels, times, work = np.transpose(self._notes[max(first - 1, 0) :])
        stage_ends = levels[-1] + np.linspace(-self._log_growth, 0, _STAGES + 1)
        durations = np.diff(np.interp(stage_ends, levels, times))
        efforts = np.diff(np.interp(stage_ends, levels, work))
        return bool(
            efforts[1] >= _LEAST_WORK
            and (efforts[1:] >= _QUICKENING * efforts[:-1]).all()
            and (durations[1:] <= _STEADY * durations[:-1]).all()
            and times[-1] + durations.sum() <= self._end
        )
