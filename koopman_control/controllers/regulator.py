"""State feedback as a policy, with integrators and reference inputs where asked for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import sympy as sp

from ..arrays import FloatArray, Time
from ..numeric.differences import Derivative
from ..systems.equilibria.set_points import SetPoints
from ..systems.plant import Plant
from ..systems.saturation import InputLimits
from .anti_windup import AntiWindup
from .feedback import Feedback
from .policy import SMALL_BATCH, Policy


class ReferenceFollower(Protocol):
    """State feedback whose set point moves with the references r."""

    @property
    def names(self) -> tuple[str, ...]:
        """The signals that have a reference."""

    @property
    def nominal(self) -> FloatArray:
        """Their values at the operating point."""

    @property
    def has_one_gain(self) -> bool:
        """Whether the gain is the same at every set point."""

    def __call__(self, state: FloatArray, r: FloatArray) -> FloatArray:
        """Return u, for one point or for columns."""

    def derivative(self, state: FloatArray, r: FloatArray) -> Derivative:
        """Return the Jacobian of u by the state, at one point."""


class IntegratorSlopes(NamedTuple):
    """The Jacobians of the integrators' update."""

    by_w: FloatArray
    by_x: FloatArray
    by_sensors: FloatArray
    by_u: FloatArray


class Regulator(Policy):
    """u = feedback(x, w), where w' = y - (y's reference) for each integrated output y.

    That y comes from the design model, or with `measured_outputs` from a measurement that
    follows the states. In discrete time, w+ = w + dt (y - reference). With `limits`, u is clipped.
    """

    def __init__(
        self,
        plant: Plant,
        feedback: Feedback,
        integrated: Sequence[str] = (),
        follower: ReferenceFollower | None = None,
        *,
        measured_outputs: bool = False,
        limits: InputLimits | None = None,
        anti_windup: AntiWindup | None = None,
    ) -> None:
        self.plant = plant
        self.feedback = feedback
        self.limits = limits
        self.follower = follower
        self.anti_windup = anti_windup
        self._outputs = SetPoints(plant, integrated)
        self.dt = plant.dt
        self.measured = plant.states
        if measured_outputs:
            self.measured += tuple(name for name in integrated if name not in plant.states)
        self.direct = plant.states
        # The feedback is for the plant with the integrators appended.
        self.states = feedback.plant.states[plant.n :]
        self.integrated = tuple(integrated)
        self.integrated_targets = self._outputs.outputs(
            feedback.point.x[: plant.n], feedback.point.u
        )
        if follower is not None:
            self.references = follower.names
            self.nominal_references = follower.nominal
        self.smooth = feedback.smooth and follower is None and limits is None
        self.batch_size = SMALL_BATCH if self.states else feedback.batch_size
        self.costly = feedback.costly
        self.shares_work = feedback.shares_work
        by_x, by_w = np.hsplit(-feedback.slope, [plant.n])
        self.nominal_slope = np.hstack([by_w, by_x @ np.eye(plant.n, len(self.measured))])

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        return self.within_limits(self.demand(w, y, r))

    def within_limits(self, u: FloatArray) -> FloatArray:
        return u if self.limits is None else self.limits.clip(u)

    def is_clear_of_limits(self, u: FloatArray) -> bool:
        """Tell whether the limits play no part at this input, so that the exact slopes hold."""
        if self.anti_windup is not None:
            return self.anti_windup.is_idle(u)
        return self.limits is None or self.limits.surround(u)

    def demand(self, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        """Return u before its limits."""
        state = np.concatenate([y[: self.plant.n], w]) if self.states else y
        if self.follower is None:
            return self.feedback(state)
        return self.follower(state, r)

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        if not self.states:
            return w
        return self.integrate(w, y[: self.plant.n], r, u, dict(zip(self.measured, y)))

    def integrate(
        self,
        w: FloatArray,
        x: FloatArray,
        r: FloatArray,
        u: FloatArray,
        sensors: Mapping[str, FloatArray],
    ) -> FloatArray:
        """Return the integrators' update. An output with no sensor comes from the design model."""
        errors = self._outputs.outputs(x, u)
        for i, name in enumerate(self.integrated):
            if name in sensors:
                errors[i] = sensors[name]
            if name in self.references:
                errors[i] -= r[self.references.index(name)]
            else:
                errors[i] -= self.integrated_targets[i]
        if self.anti_windup is not None:
            errors = self.anti_windup(errors, u)
        if self.plant.discrete:
            return self.after_sample(w, w + self.plant.period * errors)
        return errors

    def after_sample(self, w: FloatArray, moved: FloatArray) -> FloatArray:
        return moved if self.anti_windup is None else w + self.anti_windup.bounded(moved - w)

    def output_slope(self, w: FloatArray, x: FloatArray, r: FloatArray) -> Derivative:
        """Return the Jacobian of u by the plant's state, followed by the integrators."""
        state = np.concatenate([x, w])
        if self.follower is None:
            return self.feedback.derivative(state)
        return self.follower.derivative(state, r)

    def integrator_slopes(
        self, x: FloatArray, u: FloatArray, sensors: Sequence[str]
    ) -> IntegratorSlopes:
        """Return the Jacobians of `integrate`, with these sensors."""
        count = len(self.integrated)
        _, _, by_x, by_u = self._outputs.equations.linearize(x, u, self.plant.p)
        by_sensors = np.zeros((count, len(sensors)))
        for i, name in enumerate(self.integrated):
            if name in sensors:
                by_sensors[i, sensors.index(name)] = 1
                by_x[i] = 0
                by_u[i] = 0
        if not self.plant.discrete:
            return IntegratorSlopes(np.zeros((count, count)), by_x, by_sensors, by_u)
        period = self.plant.period
        return IntegratorSlopes(np.eye(count), period * by_x, period * by_sensors, period * by_u)

    def derivative(
        self, t: float, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> Derivative:
        if not self.is_clear_of_limits(u):
            return super().derivative(t, w, y, r, u)
        n = self.plant.n
        x_by_y = np.eye(n, len(y))
        own = self.integrator_slopes(y[:n], u, self.measured)
        slope, smooth = self.output_slope(w, y[:n], r)
        rows = [
            [own.by_w, own.by_x @ x_by_y + own.by_sensors, own.by_u],
            [slope[:, n:], slope[:, :n] @ x_by_y, np.zeros((len(u), len(u)))],
        ]
        return Derivative(np.block(rows), smooth)

    def state_matrix(self) -> tuple[FloatArray, bool]:
        x = self.feedback.point.x[: self.plant.n]
        return self.integrator_slopes(x, self.feedback.point.u, ()).by_w, True

    def equations(self) -> tuple[sp.Expr, ...] | None:
        if self.states or self.references or self.limits is not None:
            return None
        return self.feedback.equations()

    def gain_on(self, observables: Sequence[sp.Expr]) -> FloatArray | None:
        """Return the law's gain on these observables, if it is one constant gain on a lifting."""
        if self.follower is not None and not self.follower.has_one_gain:
            return None
        return self.feedback.gain_on(observables)
