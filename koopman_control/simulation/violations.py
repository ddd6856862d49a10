"""How far runs pass their state limits, also between the times at which they are stored.

A fast run may cross an obstacle between two of those times, and an interpolated path may cross one
that the run went around. So only simulated points count. Around a peak, the excess over a limit is
concave, and so lies below the secants of the two neighbouring intervals:

    e(t) <= min(e[k] + slope[k-1] h,  e[k+1] - slope[k+1] h)      for t[k] <= t <= t[k] + h.

Where that leaves room for more than the worst excess so far, the run is simulated again, with more
times in that interval.
"""

import numpy as np

from ..arrays import FloatArray, IntArray
from ..controllers import fallbacks
from ..numeric import memory
from ..systems.state_limits import StateLimits
from .loop import LoopEquations
from .runs import Runs, Simulator
from .scenario import Scenario

# A peak is looked for if it may exceed the worst so far by this share of the limit's range, plus
# this share of that worst. The bound is generous, so the error that remains is smaller.
_OF_RANGE = 0.002
_OF_WORST = 0.02
# Each repeat cuts an interval into this many, so three resolve 4e-9 of the horizon.
_PIECES = 64
_MOST_REPEATS = 3
# One repeat cuts at most this many intervals, which bounds its work.
_MOST_INTERVALS = 200


def _excess(limits: StateLimits, scenario: Scenario, runs: Runs) -> FloatArray:
    """Return `(limits, runs, grid)`."""
    _, on_inputs = scenario.disturbance(scenario.grid)
    inputs = runs.inputs + on_inputs[:, None]
    return limits.excess(runs.states, inputs, starts=runs.states[:, :, :1])


def _worst(excess: FloatArray) -> FloatArray:
    worst: FloatArray = np.fmax.reduce(excess, axis=2, initial=0.0)
    return worst


def _room_for_peaks(excess: FloatArray, grid: FloatArray) -> FloatArray:
    """Return by how much each run may pass its worst in each interval, beyond the tolerance."""
    lengths = np.diff(grid)
    slopes = np.diff(excess) / lengths
    # The first and the last interval have one neighbour, and fmin skips the NaN of the other.
    padded = np.pad(slopes, [(0, 0), (0, 0), (1, 1)], constant_values=np.nan)
    from_before = excess[:, :, :-1] + padded[:, :, :-2] * lengths
    from_after = excess[:, :, 1:] - padded[:, :, 2:] * lengths
    allowed = (1 + _OF_WORST) * _worst(excess) + _OF_RANGE
    room = np.fmin(from_before, from_after) - allowed[:, :, None]
    room[np.isnan(slopes)] = 0  # the run has stopped
    most: FloatArray = np.fmax.reduce(room, axis=0, initial=0.0)
    return most


def _closer_times(room: FloatArray, grid: FloatArray) -> FloatArray:
    """Return times that cut the intervals with the most room."""
    most = room.max(axis=0)
    chosen = np.argsort(-most)[: min(np.count_nonzero(most), _MOST_INTERVALS)]
    return np.linspace(grid[chosen], grid[chosen + 1], _PIECES + 1)[1:-1].ravel()


def worst_violations(
    loop: LoopEquations, runs: Runs, numbers: IntArray, repeats: int = _MOST_REPEATS
) -> FloatArray:
    """Return `(runs, limits)`: the most by which each is passed, as a share of its range."""
    scenario = loop.scenario
    if scenario.state_limits is None:
        return np.zeros((len(numbers), 0))
    excess = _excess(scenario.state_limits, scenario, runs)
    worst = _worst(excess).T
    if scenario.plant.discrete or not repeats:  # a discrete plant has no state between its samples
        return worst

    room = _room_for_peaks(excess, scenario.grid)
    doubtful = np.flatnonzero(room.any(axis=1))
    if not len(doubtful):
        return worst
    closer = loop.also_stored_at(_closer_times(room, scenario.grid))
    for batch in memory.batches(len(doubtful), len(closer.scenario.grid)):
        some = doubtful[batch]
        with fallbacks.collected():  # these runs have made their reports
            again = Simulator(closer)(runs.states[:, some, 0], numbers[some])
        found = worst_violations(closer, again, numbers[some], repeats - 1)
        worst[some] = np.maximum(worst[some], found)
    return worst
