"""Integral action that does not wind up: conditional integration, input by input.

The integrators move the demanded input at the rate -Kw e, where e holds their errors and Kw is
their gain. We drop the part of that rate which pushes an input further into its limit, and give
the integrators the rate that comes nearest to what is left:

    w' = pinv(Kw) diag(room) Kw e,

where room_j is 1, or falls to 0 as input j reaches the limit that it is pushed towards. The
pseudo-inverse is weighted by R, so that units do not decide. With one input this is the usual
clamping. With several, the integrators still work through those that are free.

A wild measurement can still load the integrators in a direction that is not blocked. So in one
sample they move no input by more than its range.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from ..arrays import FloatArray
from ..errors import DesignError
from ..numeric.differences import Derivative
from ..systems.equilibria.point import Point
from ..systems.equilibria.set_points import SetPoints
from ..systems.plant import Plant
from ..systems.saturation import InputLimits
from ..systems.state_limits import StateLimits
from .block import Block, Bus
from .c_program import CProgram
from .procedure import Signal, Solver, stacked

# Integration fades out over this share of the way from the resting input to a limit. A sharp
# switch would chatter. The integrators still reach any input short of the limit.
_FADE = 0.05
# A state limit counts as reached within this share of its range.
_NEAR_LIMIT = 0.005

# The law works on matrix graphs, and the safeguard's rollouts on scalar ones.
AnyGraph = TypeVar("AnyGraph", ca.MX, ca.SX)


class Blocking(NamedTuple, Generic[AnyGraph]):
    """At one limit, anti-windup adds max(1 - room, 0) times `at_limit` to the errors."""

    #: The input's distance from the limit, over the band in which integration fades out.
    room: AnyGraph
    at_limit: AnyGraph


@dataclass(frozen=True)
class AntiWindup:
    limits: InputLimits
    #: Kw, and its weighted pseudo-inverse.
    gain: FloatArray
    inverse: FloatArray
    #: For each input, the distance from a limit over which integration fades out.
    band: FloatArray
    #: For each input, the most that the integrators may move it in one sample.
    longest_move: FloatArray

    @property
    def idle_range(self) -> InputLimits:
        """The inputs at which the errors pass unchanged."""
        return InputLimits(self.limits.lower + self.band, self.limits.upper - self.band)

    def blocking(self, errors: AnyGraph, u: AnyGraph) -> list[Blocking[AnyGraph]]:
        """Return what happens at each finite limit, for an input within the limits."""
        push = -ca.DM(self.gain) @ errors
        found = []
        for j, sides in enumerate(np.transpose(self.limits).tolist()):
            for sign, limit in zip((-1, 1), sides):
                if np.isfinite(limit):
                    room = sign * (limit - u[j]) / self.band[j]
                    blocked = sign * ca.fmax(sign * push[j], 0)
                    found.append(Blocking(room, ca.DM(self.inverse[:, j]) * blocked))
        return found

    def __call__(self, errors: AnyGraph, u: AnyGraph, period: float) -> AnyGraph:
        """Return the integrators' rate, for samples that are `period` apart, or 0."""
        rate = errors
        for room, at_limit in self.blocking(errors, u):
            rate = rate + ca.fmax(1 - room, 0) * at_limit
        if period:
            moves = period * ca.fabs(ca.DM(self.gain) @ rate) / self.longest_move
            rate = rate / ca.fmax(ca.mmax(moves), 1)
        return rate


def anti_windup(
    limits: InputLimits, rest: FloatArray, gain: FloatArray, R: FloatArray
) -> AntiWindup:
    """Return the anti-windup for integrators with this gain, around the resting input."""
    root = np.sqrt(np.diag(R))
    weighted = root[:, None] * gain
    sizes = np.linalg.norm(weighted, axis=0)
    inverse = np.linalg.pinv(weighted / sizes) * root / sizes[:, None]
    reach = limits.reach(rest)
    # With one open side, the range is taken to reach as far on that side as on the other.
    is_one_sided = np.isfinite(limits).sum(axis=0) == 1
    ranges = np.where(is_one_sided, 2 * reach, limits.upper - limits.lower)
    return AntiWindup(limits, gain, inverse, _FADE * reach, ranges)


def calls_python(plant: Plant) -> DesignError:
    """Return the refusal to write a law as C that calls a plant without equations."""
    return DesignError(
        f"this law calls the function of {plant.name}, which has no equations, for its set points "
        "or outputs. Design it on a model with equations, or with no reference and with "
        "measured_outputs=True."
    )


class _CalledOutputs(Solver):
    """Outputs of a plant that has no equations, from (x, u)."""

    smooth = True

    def __init__(self, plant: Plant, names: Sequence[str]) -> None:
        self._outputs = SetPoints(plant, names)
        self._plant = plant
        self.size = len(names)

    def __call__(self, arguments: FloatArray) -> FloatArray:
        return self._outputs.outputs(*np.split(arguments, [self._plant.n]))

    def derivative(self, arguments: FloatArray) -> Derivative:
        return Derivative(self._outputs.slope(arguments)[self._plant.n :])

    def write_c(self, program: CProgram) -> str:
        raise calls_python(self._plant)


def _excess(limits: StateLimits, bus: Bus, x: Signal, u: Signal) -> Signal:
    """Return how far each limit is passed, as a share of its range."""
    values = bus.evaluate(limits.plant, limits.exprs, x, u)
    beyond = ca.fmax(limits.lower - values, values - limits.upper)
    shares: Signal = beyond / np.where(limits.ranges > 0, limits.ranges, 1.0)
    return shares


def _only_unwinding(condition: Signal, rate: Signal, w: Signal, period: float) -> Signal:
    """Return the rate, but 0 for each integrator that would grow while the condition holds."""
    would_grow = ca.fabs(w + period * rate) >= ca.fabs(w)
    held: Signal = ca.if_else(ca.logic_and(condition, would_grow), 0, rate)
    return held


class Integrators(Block):
    """w' = y - (y's reference), for each signal y in `names`. The bus's state gains w.

    A measurement of y serves where there is one, as any model error biases a computed one. At one
    of the `state_limits` an error may be there to stay, so the integrators then only unwind.
    With spare inputs, a limit that the target lies on stops them only once it is passed.
    """

    def __init__(
        self,
        plant: Plant,
        point: Point,
        names: Sequence[str],
        states: Sequence[str],
        anti_windup: AntiWindup | None = None,
        state_limits: StateLimits | None = None,
    ) -> None:
        self.names = tuple(names)
        self.states = tuple(states)
        self.anti_windup = anti_windup
        self._plant = plant
        self._state_limits = state_limits
        self._targets = SetPoints(plant, names).outputs(*point).tolist()

    def _output(self, name: str, bus: Bus) -> Signal:
        plant = self._plant
        if name in bus.measured:
            return bus.measured[name]
        if plant.is_black_box and name not in plant.states:
            return bus.solve(_CalledOutputs(plant, [name]), bus.x, bus.applied)
        return bus.evaluate(plant, [plant.signal(name)], bus.x, bus.applied)

    def _unwinding(self, rate: Signal, w: Signal, bus: Bus, limits: StateLimits) -> Signal:
        shares = _excess(limits, bus, bus.x, bus.applied)
        if len(self.names) < self._plant.m:
            # Spare inputs can remove an error along a limit that the target lies on.
            holds_target = ca.fabs(_excess(limits, bus, bus.target_x, bus.target_u)) < _NEAR_LIMIT
            shares -= 2 * _NEAR_LIMIT * holds_target
        return _only_unwinding(ca.mmax(shares) > -_NEAR_LIMIT, rate, w, bus.period)

    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        errors = []
        for name, target in zip(self.names, self._targets):
            errors.append(self._output(name, bus) - bus.references.get(name, target))
        rate = stacked(*errors)
        smooth = bus.smooth
        if self.anti_windup is not None:
            for room, _ in self.anti_windup.blocking(rate, bus.applied):
                smooth = ca.logic_and(smooth, room >= 1)
            rate = self.anti_windup(rate, bus.applied, bus.period)
        if self.anti_windup is not None and bus.period:
            # Stopping only at the limit itself would make a planned input jump on and off it.
            rate = _only_unwinding(bus.is_travelling, rate, w, bus.period)
        if self._state_limits is not None:
            rate = self._unwinding(rate, w, bus, self._state_limits)
        target_x = stacked(bus.target_x, np.zeros(len(self.states)))
        return bus._replace(x=stacked(bus.x, w), target_x=target_x, smooth=smooth), rate
