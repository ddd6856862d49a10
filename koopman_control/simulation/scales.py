"""How large each signal of a run is: for the solver's tolerances, and to call it diverged.

Before a run the sizes are a guess, from the start and the weights. Afterwards they are known,
and a run whose guess was far too large is repeated. So units do not decide its accuracy.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..controllers import fallbacks
from ..numeric.differences import size_of_terms
from .integrators.accuracy import RunFailure, Tolerances
from .loop import LoopEquations

# No solver can beat the rounding of a state around its target, a few hundred times over.
_STATE_ROUNDING = 1e-13
# Nor that of the terms in its rate, which adds up for as long as the state remembers it.
_RATE_ROUNDING = 1e-15
# A signal less than this many times its rounding has no relative accuracy to lose.
_ABOVE_ROUNDING = 1e9
# A start nearer its target than this differs from it by noise, until the run shows otherwise.
_NOISE_GAP = 1e-15
# The guess for a run that starts at its target with nothing to push it.
_SIZE_AT_REST = 1e-6
# A guess for how far a unit of disturbance or noise moves the states. Too small is only slower.
_RESPONSE_TO_PUSH = 1e-2
# Most of the cost accrues early. This share of the first rate, over unit time, is a low guess.
_COST_SHARE = 1e-2
# The solver's tolerances leave this much room below the stated accuracy of 1e-6.
_SLACK = 300.0
# A state is guessed to reach at most this multiple of its first gap, well within that room.
_LIKELY_GROWTH = 100.0
# A state far smaller than the terms that drive it is their rounding error, and cannot be resolved.
_LEAST_SHARE_OF_TERMS = 1e-4
# A law's states are in any units, so they may grow this much further than the plant's.
_LAW_ROOM = 1e3


class _Reach(NamedTuple):
    """How far each start is from the target."""

    gaps: FloatArray  # in each state
    largest: FloatArray  # in its furthest state
    weighted: FloatArray  # the same under Q
    equivalent: FloatArray  # the gap in each state that costs as much; infinite with no weight


def _memory(loop: LoopEquations, slopes: FloatArray) -> FloatArray:
    """Return how long each state adds up its rate: until its own decay, or for the horizon."""
    if loop.plant.discrete:
        return np.ones(loop.size - 1)
    horizon = loop.scenario.horizon
    decay = np.zeros(loop.size - 1)
    decay[: loop.n] = np.diag(slopes)
    return horizon / np.maximum(1, horizon * decay)


def _terms_at_target(loop: LoopEquations, slopes: FloatArray) -> FloatArray:
    """Return the size of the terms that cancel in the rate of each state, at the target."""
    terms = np.zeros(loop.size - 1)
    terms[: loop.n] = slopes @ np.abs(np.concatenate(loop.scenario.point))
    if loop.period or not loop.origin.any():
        return terms
    own = loop.fresh()
    start = float(loop.scenario.times[0])

    def rate(x: FloatArray) -> FloatArray:
        state = own.initial_state(x[:, None])[:, 0]
        return own.rate(start, state, np.zeros(own.held_size))[:-1]

    # The gain of a continuous law multiplies the rounding too.
    with suppress(RunFailure), np.errstate(all="ignore"), fallbacks.collected():
        terms = np.fmax(terms, size_of_terms(rate, loop.origin))
    return terms


class Scales:
    """The sizes of one loop's runs. Starts and results have a column for each run."""

    def __init__(self, loop: LoopEquations) -> None:
        scenario = loop.scenario
        self._loop = loop
        self._scenario = scenario
        A, B, _, _ = loop.plant.linearize(*scenario.point)
        self._slopes = np.abs(np.hstack([A, B]))
        self._slopes[~np.isfinite(self._slopes)] = 0
        self._memory = _memory(loop, self._slopes)
        #: The rounding error of each state of the plant and the law, around the target.
        self.rounding = _RATE_ROUNDING * self._memory * _terms_at_target(loop, self._slopes)
        self.rounding[: loop.n] += _STATE_ROUNDING * np.abs(scenario.targets.x).max(axis=1)
        pushes = [signal.size for signal in scenario.disturbances.values()]
        if scenario.noise is not None:
            pushes.append(scenario.noise.max())
        self._push = max(pushes, default=0.0)
        # Q says how the states compare, whatever their units.
        self._weights = np.sqrt(np.diag(scenario.weights.Q))

    def _reach(self, starts: FloatArray) -> _Reach:
        targets = self._scenario.targets.x
        gaps = np.abs(starts - targets[:, :1]) + np.ptp(targets, axis=1, keepdims=True)
        gaps[gaps < _NOISE_GAP] = 0
        largest = np.maximum(gaps.max(axis=0), _RESPONSE_TO_PUSH * self._push)
        largest[largest == 0] = _SIZE_AT_REST
        expected = np.where(gaps.any(axis=0), gaps, largest)
        weighted = (self._weights[:, None] * expected).max(axis=0)
        weighted = np.where(weighted > 0, weighted, largest)
        with np.errstate(divide="ignore"):
            return _Reach(gaps, largest, weighted, weighted / self._weights[:, None])

    def guess(self, starts: FloatArray) -> Tolerances:
        n = self._loop.n
        horizon = self._scenario.horizon
        reach = self._reach(starts)
        sizes = np.full((self._loop.size, starts.shape[1]), reach.largest)
        shared = np.minimum(reach.largest, reach.equivalent)
        # A state that starts much nearer than the others may stay so, and would need a repeat.
        own = np.clip(_LIKELY_GROWTH * reach.gaps, shared / _SLACK, shared)
        sizes[:n] = np.where(reach.gaps > 0, own, shared)
        sizes[-1] = _COST_SHARE * reach.weighted**2 * min(1.0, horizon)
        floors = np.empty_like(sizes)
        floors[:-1] = self.rounding[:, None]
        floors[-1] = _COST_SHARE * horizon * reach.weighted * (self._weights @ self.rounding[:n])
        return Tolerances(sizes, floors)

    def divergence_bounds(self, starts: FloatArray) -> FloatArray:
        """Return the size at which each state of the plant and of the law counts as diverged."""
        n = self._loop.n
        least = max(1.0, self._push, np.abs(self._scenario.targets.x).max())
        size = np.maximum(np.abs(starts).max(axis=0), least)
        # A state with a small weight is in small units, and so takes large values.
        equivalent = self._reach(starts).equivalent
        bounds = np.empty((self._loop.size - 1, starts.shape[1]))
        bounds[:n] = np.maximum(size, np.where(np.isfinite(equivalent), equivalent, 0))
        bounds[n:] = _LAW_ROOM * bounds[:n].max(axis=0)
        bounds[list(self._scenario.plant.drifting)] = np.inf
        return self._scenario.divergence * bounds

    def _least_sizes(self, peaks: FloatArray, input_peaks: FloatArray) -> FloatArray:
        """Return the sizes below which the states, and the cost, are lost in rounding."""
        n = self._loop.n
        scenario = self._scenario
        signals = np.vstack([peaks[:n] + np.abs(scenario.point.x)[:, None], input_peaks])
        resolved = _LEAST_SHARE_OF_TERMS * signals
        least = np.empty((self._loop.size, peaks.shape[1]))
        least[:n] = self._memory[:n, None] * (self._slopes @ resolved)
        # Nothing is known of a law's terms, so its states need not be finer than the plant's.
        known = np.maximum(peaks[:n], least[:n])
        least[n:-1] = np.where(known > 0, known, np.inf).min(axis=0)
        least[-1] = scenario.horizon * scenario.costs @ resolved**2
        return least

    def measured(
        self, guessed: Tolerances, peaks: FloatArray, input_peaks: FloatArray, cost: FloatArray
    ) -> tuple[FloatArray, BoolArray]:
        """Return the sizes that finished runs have shown, and which need them to be accurate."""
        shown = np.vstack([peaks, np.abs(cost)])
        sizes = np.maximum(shown, self._least_sizes(peaks, input_peaks))
        sizes = np.where(shown > 0, np.minimum(sizes, guessed.sizes), guessed.sizes)
        sizes = np.maximum(sizes, _ABOVE_ROUNDING * guessed.floors)
        too_coarse = (guessed.sizes > _SLACK * sizes).any(axis=0)
        return sizes, np.isfinite(cost) & too_coarse
