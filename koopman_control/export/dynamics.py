"""What surrounds a law's feedback: its estimator, its limits and its integrators.

The law's own state w is the observer's, followed by the integrators. Two kernels use it.
`read_signals` gives the state that the feedback acts on. `close_sample` limits its demand and
moves w to the next sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import cast

import casadi as ca
import numpy as np

from ..arrays import FloatArray
from ..controllers.observer import LiftedObserver
from ..controllers.policy import Policy
from ..controllers.regulator import Regulator
from ..controllers.sampling import ExponentialSteps, exponential_steps
from ..design.mpc.policy import NEAR_LIMIT, PredictivePolicy
from . import graphs
from .graphs import Signal, constant, kernel

Rate = Callable[[Signal, Signal], Signal]


@dataclass(frozen=True)
class Parts:
    """A policy, taken apart. For MPC, `regulator` is its fallback."""

    policy: Policy
    regulator: Regulator
    observer: LiftedObserver | None = None
    #: The constant gain on the estimated observables, if the law is one.
    lifted_gain: FloatArray | None = None
    predictive: PredictivePolicy | None = None

    @property
    def estimated(self) -> int:
        return 0 if self.observer is None else self.observer.model.size

    @property
    def size(self) -> int:
        """The length of w."""
        return self.estimated + len(self.regulator.states)

    def plant_state(self, w: Signal, y: Signal) -> Signal:
        n = self.regulator.plant.n
        state: Signal = y[:n] if self.observer is None else w[:n] + self.observer.resting_z[:n]
        return state


def _observer_update(observer: LiftedObserver, w: Signal, y: Signal, u: Signal) -> Signal:
    centred = observer.centred
    model = centred.numeric
    is_shifted = model is not observer.model
    if is_shifted:
        w = constant(centred.from_model) @ w
        y = y - observer.sensor_shift
        u = u - observer.point.u
    z = ca.if_else(Signal(ca.DM(model.varying)), w + observer.resting_centred_z, 1)
    pulling = Signal(model.size, 1)
    if observer.pull:
        pulling = observer.pull * (graphs.phi(model, z[: model.n]) - z)
    if model.plant.discrete:
        z += pulling
    x = z[: model.n]
    change: Signal = graphs.matrix(model.A, x, u) @ z + graphs.matrix(model.B, x, u) @ u
    change += -observer.resting_centred_z if model.plant.discrete else pulling
    expected = ca.vertcat(constant(model.C) @ z + graphs.matrix(model.D, x, u) @ u, x)
    change += constant(observer.centred_gain) @ (y - expected[observer.rows])
    return constant(centred.to_model) @ change if is_shifted else change


def _errors(parts: Parts, x: Signal, y: Signal, r: Signal, u: Signal) -> Signal:
    """Return what the integrators add up."""
    regulator = parts.regulator
    measured = parts.policy.measured
    errors = []
    for name, target in zip(regulator.integrated, regulator.integrated_targets.tolist()):
        if name in measured:
            value = y[measured.index(name)]
        else:
            value = graphs.evaluated(regulator.plant, [regulator.plant.signal(name)], x, u)
        is_followed = name in regulator.references
        errors.append(value - (r[regulator.references.index(name)] if is_followed else target))
    added = ca.vertcat(Signal(0, 1), *errors)
    guard = regulator.anti_windup
    if guard is None:
        return added
    push = -constant(guard.gain) @ added
    room = ca.if_else(push > 0, guard.limits.upper - u, u - guard.limits.lower) / guard.band
    return added + constant(guard.inverse) @ (push * (1 - ca.fmin(ca.fmax(room, 0), 1)))


def _advanced(steps: ExponentialSteps, rate: Rate, w: Signal, held: Signal) -> Signal:
    """Return w a sample later, by the same steps as in Python. `held` is all that rate reads."""
    state = Signal.sym("w", w.shape[0])
    signals = Signal.sym("held", held.shape[0])
    at_state = kernel([state, signals], [rate(state, signals)])
    matrices = {each.name: constant(getattr(steps, each.name)) for each in fields(steps)[1:]}
    # The method needs only sums and products, so it works on graphs as it does on arrays.
    one_step = replace(steps, count=1, **matrices)  # type: ignore[arg-type]
    advance = cast(Callable[[Callable[[Signal], Signal], Signal], Signal], one_step.advance)
    after = advance(lambda now: at_state(now, signals), state)
    moved: Signal = kernel([state, signals], [after]).fold(steps.count)(w, held)
    return moved


def _unwinding(law: PredictivePolicy, x: Signal, u: Signal, now: Signal, moved: Signal) -> Signal:
    """Return MPC's next integrators, which at a state limit only shrink."""
    limits = law.planner.problem.state_limits
    if limits is None:
        return moved
    values = graphs.evaluated(limits.plant, limits.exprs, x, u)
    beyond = ca.fmax(limits.lower - values, values - limits.upper)
    is_at_limit = ca.mmax(beyond / np.where(limits.ranges > 0, limits.ranges, 1.0)) > -NEAR_LIMIT
    would_wind_up = ca.logic_and(is_at_limit, ca.fabs(moved) >= ca.fabs(now))
    unwound: Signal = ca.if_else(would_wind_up, now, moved)
    return unwound


def _next_state(parts: Parts, period: float, w: Signal, y: Signal, r: Signal, u: Signal) -> Signal:
    observer = parts.observer
    plant = parts.regulator.plant
    held = ca.vertcat(y, r, u)
    ends = np.cumsum([0, y.shape[0], r.shape[0], u.shape[0]]).tolist()

    def estimating(state: Signal, signals: Signal) -> Signal:
        y, _, u = ca.vertsplit(signals, ends)
        if observer is None:
            return Signal(0, 1)
        return _observer_update(observer, state[: parts.estimated], y, u)

    def integrating(state: Signal, signals: Signal) -> Signal:
        y, r, u = ca.vertsplit(signals, ends)
        return _errors(parts, parts.plant_state(state, y), y, r, u)

    def both(state: Signal, signals: Signal) -> Signal:
        return ca.vertcat(estimating(state, signals), integrating(state, signals))

    own, integrators = ca.vertsplit(w, [0, parts.estimated, parts.size])
    known = parts.policy.state_matrix()
    if observer is not None and not plant.discrete and known is not None:
        return _advanced(exponential_steps(*known, period), both, w, held)
    moved = integrators + period * integrating(w, held)
    if parts.predictive is not None and parts.regulator.states:
        moved = _unwinding(parts.predictive, parts.plant_state(w, y), u, integrators, moved)
    if observer is None or plant.discrete:
        return ca.vertcat(estimating(w, held), moved)
    steps = exponential_steps(observer.slopes(*observer.point)[0], observer.is_linear, period)
    return ca.vertcat(_advanced(steps, estimating, own, held), moved)


def surrounding_kernels(parts: Parts, period: float) -> tuple[ca.Function, ca.Function]:
    """Return `read_signals` of (w, y), and `close_sample` of (w, y, r, the demand)."""
    regulator = parts.regulator
    w = Signal.sym("w", parts.size)
    y = Signal.sym("y", len(parts.policy.measured))
    r = Signal.sym("r", len(regulator.references))
    demand = Signal.sym("demand", regulator.plant.m)
    x = parts.plant_state(w, y)
    _, integrators = ca.vertsplit(w, [0, parts.estimated, parts.size])

    u = demand
    if parts.observer is not None and parts.lifted_gain is not None:
        z = w[: parts.estimated] + parts.observer.resting_z
        u -= constant(parts.lifted_gain) @ (z - graphs.phi(parts.observer.model, x))
    u = graphs.clipped(regulator.limits, u)
    after = _next_state(parts, period, w, y, r, u) if parts.size else w
    guard = regulator.anti_windup
    if guard is not None:
        change = after[parts.estimated :] - integrators
        shares = ca.fabs(constant(guard.gain) @ change) / guard.longest_move
        after[parts.estimated :] = integrators + change / ca.fmax(ca.mmax(shares), 1)
    return kernel([w, y], [ca.vertcat(x, integrators)]), kernel([w, y, r, demand], [u, after])
