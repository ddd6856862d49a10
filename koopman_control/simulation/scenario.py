"""The conditions that every run of a comparison shares."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..arrays import FloatArray, IntArray, Time
from ..controllers.targets import Target
from ..systems.equilibria.point import Point
from ..systems.equilibria.set_points import SetPoints
from ..systems.plant import Plant
from ..systems.saturation import InputLimits
from ..systems.state_limits import ON_LIMIT, StateLimits
from ..systems.weights import Weights
from .signals import SAME_TIME, Signal, evaluate, merge_times

#: Past this many samples a run takes many minutes.
MAX_SAMPLES = 1_000_000
# Settling times are then read to half a percent of the horizon.
_LEAST_INTERVALS = 200
# A limit may be passed only briefly, so runs that have some are read more finely.
_WATCHING_INTERVALS = 1000
# The input usually peaks in the first transient, which may be brief. So more times are added
# there, at these multiples of the first interval. The ends avoid round numbers, which would
# nearly meet other times.
_EARLY_TIMES = 0.003, 3.7, 30
# A limit may be passed in the brief transient after a signal jumps, too. So runs that have limits
# get those times after each break, up to this many.
_WATCHED_BREAKS = 50
# A count of samples this near to a whole number is that number, off by rounding.
_WHOLE = 1e-6

_Times = TypeVar("_Times", float, FloatArray)


def sampling_instants(times: FloatArray, period: float) -> FloatArray:
    """Return the sampling instants from the first time to the last."""
    count = int((times[-1] - times[0]) / period + _WHOLE) + 1
    if count > MAX_SAMPLES:
        raise ValueError(
            f"the horizon holds {count:,} samples, past the limit of {MAX_SAMPLES:,}. Shorten it, "
            "or sample less often."
        )
    instants: FloatArray = times[0] + period * np.arange(count)
    return instants


def _refined(times: FloatArray, intervals: int, onsets: FloatArray) -> FloatArray:
    """Return the times with enough others among them to read peaks and settling from.

    A transient starts at each of `onsets`.
    """
    shares = np.diff(times) * intervals / (times[-1] - times[0])
    pieces = np.ceil(shares - _WHOLE).clip(1).astype(int)
    places = np.concatenate([[0], np.cumsum(pieces)])
    even = np.interp(np.arange(places[-1] + 1), places, times)
    early = np.add.outer(onsets, (even[1] - times[0]) * np.geomspace(*_EARLY_TIMES))
    return np.union1d(even, early[early < times[-1]])


@dataclass(frozen=True)
class Scenario:
    """The checked arguments of `compare`, apart from the laws and the starts."""

    plant: Plant
    times: FloatArray
    weights: Weights
    #: The target, where there are no references.
    point: Point
    limits: InputLimits | None
    #: These are watched, and the target keeps them where it can.
    state_limits: StateLimits | None
    references: dict[str, Signal]
    disturbances: dict[str, Signal]
    #: A standard deviation for each of the plant's outputs, then for each state.
    noise: FloatArray | None
    seed: int
    #: 0 if the laws are not sampled.
    sample_time: float
    tolerance: float | None
    divergence: float
    #: More times for the `grid`, where a run may pass a limit.
    added_times: tuple[float, ...] = ()

    @property
    def horizon(self) -> float:
        return float(self.times[-1] - self.times[0])

    @cached_property
    def grid(self) -> FloatArray:
        """The times at which runs are stored and judged. They include `times`."""
        if self.plant.discrete:
            return sampling_instants(self.times, self.plant.period)
        if self.state_limits is None:
            return _refined(self.times, _LEAST_INTERVALS, self.times[:1])
        watched = _refined(self.times, _WATCHING_INTERVALS, self.breaks[:_WATCHED_BREAKS])
        return np.union1d(watched, self.added_times)

    @cached_property
    def shown(self) -> IntArray:
        """Where `times` stand in `grid`."""
        if self.plant.discrete:
            samples: FloatArray = (self.times - self.times[0]) / self.plant.period
            return np.round(samples).astype(int)
        return np.searchsorted(self.grid, self.times)

    @cached_property
    def breaks(self) -> FloatArray:
        """The times at which a reference or a disturbance jumps, kinks or turns."""
        signals = [*self.references.values(), *self.disturbances.values()]
        return merge_times(self.times[0], self.times[-1], *[signal.breaks for signal in signals])

    @cached_property
    def time_gap(self) -> float:
        """Times closer than this differ by rounding alone."""
        return 2 * SAME_TIME * float(np.abs(self.grid).max())

    @cached_property
    def joint_weight(self) -> FloatArray:
        """The weight of the cost on (x, u)."""
        Q, R, N = self.weights
        return np.block([[Q, N], [N.T, R]])

    @cached_property
    def costs(self) -> FloatArray:
        """The weight of each state, then of each input, on its own."""
        return self.weights.diagonal()

    @cached_property
    def targets(self) -> Point:
        """The target at each time of `grid`, or one column if it does not move."""
        return self.target(self.grid)

    @property
    def limits_exclude_target(self) -> bool:
        """Whether the input that holds the target ever passes a limit, by more than rounding."""
        holding = self.targets.u
        rounding = ON_LIMIT * (np.abs(holding) + np.abs(self.point.u[:, None]))
        return bool((np.abs(self.saturate(holding) - holding) > rounding).any())

    @cached_property
    def _target(self) -> Target:
        set_points = SetPoints(self.plant, list(self.references), self.costs)
        return Target(set_points, self.point, (), self.limits, self.state_limits)

    @cached_property
    def _disturbed(self) -> list[int]:
        signals = self.plant.states + self.plant.inputs
        return [signals.index(name) for name in self.disturbances]

    def inside(self, span: tuple[_Times, _Times]) -> tuple[_Times, _Times]:
        """Return the times at which signals are read at the ends, clear of any jump there."""
        start, end = span
        margin = np.minimum(2 * self.time_gap, (end - start) / 4)
        return start + margin, end - margin

    def plateaus(self, edges: FloatArray) -> IntArray:
        """Number the stretches between edges, alike while all signals keep their values.

        A stretch in which one moves gets -1. The edges include the `breaks`, between which a
        signal is monotonic, so its ends tell.
        """
        signals = [*self.references.values(), *self.disturbances.values()]
        lows, highs = self.inside((edges[:-1], edges[1:]))
        moves = np.zeros(len(lows), dtype=bool)
        jumps = np.zeros(len(lows), dtype=bool)
        for signal in signals:
            first = np.asarray(signal(lows))
            last = np.asarray(signal(highs))
            moves |= first != last
            jumps[1:] |= first[1:] != last[:-1]
        return np.where(moves, -1, np.cumsum(moves | jumps))

    def target(self, t: Time) -> Point:
        """Return the equilibrium that the cost is measured from, at one time or at several."""
        if self.references:
            return self._target.equilibrium(evaluate(self.references, t))
        if np.ndim(t) == 0:
            return self.point
        return Point(self.point.x[:, None], self.point.u[:, None])

    def disturbance(self, t: Time) -> tuple[FloatArray, FloatArray]:
        """Return what is added to the state equations, and to the inputs."""
        total = np.zeros((self.plant.n + self.plant.m, *np.shape(t)))
        total[self._disturbed] = evaluate(self.disturbances, t)
        return total[: self.plant.n], total[self.plant.n :]

    def plant_rate(self, t: Time, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return the rate of the disturbed plant, or in discrete time its next state."""
        plant = self.plant
        if not self.disturbances:
            return plant.saturated.update(x, u, plant.p_at(t))
        on_states, on_inputs = self.disturbance(t)
        return plant.saturated.update(x, u + on_inputs, plant.p_at(t)) + on_states

    def saturate(self, u: FloatArray) -> FloatArray:
        return u if self.limits is None else self.limits.clip(u)
