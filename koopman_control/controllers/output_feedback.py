"""State feedback that acts on an observer's estimate."""

from collections.abc import Mapping
from itertools import compress

import numpy as np
import scipy.linalg

from ..arrays import FloatArray, Time
from ..numeric.differences import Derivative
from .observer import LiftedObserver, stray_part
from .policy import SMALL_BATCH, Policy
from .regulator import Regulator

# An estimate this near to phi(x), relative to its size, differs from it by rounding alone.
_ON_MANIFOLD = 1e-12


class OutputFeedback(Policy):
    """The state w is the observer's, followed by the regulator's integrators."""

    def __init__(self, regulator: Regulator, observer: LiftedObserver) -> None:
        model = observer.model
        self.regulator = regulator
        self.observer = observer
        self._model = model
        #: The regulator's gain on the estimated observables, if it is one constant gain.
        self.lifted_gain = regulator.gain_on(model.observables)
        self.dt = regulator.dt
        self.measured = observer.measured
        self.direct = ()
        self.states = observer.labels + regulator.states
        self.constant_states = tuple(compress(observer.labels, ~model.varying))
        self.track_as(regulator)
        self.smooth = regulator.smooth
        self.batch_size = SMALL_BATCH
        self.costly = regulator.costly
        self.shares_work = regulator.shares_work
        by_x, by_integrators = np.hsplit(-regulator.feedback.slope, [model.n])
        by_y = np.zeros((model.m, len(self.measured)))
        self.nominal_slope = np.hstack([by_x @ np.eye(model.n, model.size), by_integrators, by_y])

    def _split(self, w: FloatArray) -> tuple[FloatArray, FloatArray]:
        return w[: self._model.size], w[self._model.size :]

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        own, integrators = self._split(w)
        z = self.observer.estimate(own)
        x = z[: self._model.n]
        u = self.regulator.demand(integrators, x, r)
        if self.lifted_gain is not None:
            # x1^2 can be known where the sign of x1 is not, so a gain on z reads z itself.
            u = u - self.lifted_gain @ (z - self._model.phi(x))
        return self.regulator.within_limits(u)

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        own, integrators = self._split(w)
        if self.integrated:
            x = self.observer.estimate(own)[: self._model.n]
            # A measurement serves where there is one: any model error biases an estimate.
            sensors = dict(zip(self.measured, y))
            integrators = self.regulator.integrate(integrators, x, r, u, sensors)
        return np.concatenate([self.observer.update(own, y, u), integrators])

    def after_sample(self, w: FloatArray, moved: FloatArray) -> FloatArray:
        own, integrators = self._split(moved)
        return np.concatenate([own, self.regulator.after_sample(self._split(w)[1], integrators)])

    def resting_guess(self, signals: Mapping[str, float]) -> FloatArray:
        designed = zip(self._model.plant.states, self.observer.point.x)
        x = np.array([signals.get(name, default) for name, default in designed])
        return np.concatenate([self.observer.state_for(x), self.regulator.initial_state()])

    def derivative(
        self, t: float, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> Derivative:
        model = self._model
        own, integrators = self._split(w)
        z = self.observer.estimate(own)
        x = z[: model.n]
        on_manifold = np.allclose(z, model.phi(x), rtol=_ON_MANIFOLD, atol=0)
        if not (on_manifold or self.observer.is_linear):
            return super().derivative(t, w, y, r, u)  # the model has no derivatives off phi(x)
        if not self.regulator.is_clear_of_limits(u):
            return super().derivative(t, w, y, r, u)
        x_by_z = np.eye(model.n, model.size)
        A, B = self.observer.slopes(x, u)
        integral = self.regulator.integrator_slopes(x, u, self.measured)
        slope, smooth = self.regulator.output_slope(integrators, x, r)
        u_by_z = slope[:, : model.n] @ x_by_z
        if self.lifted_gain is not None:
            u_by_z -= self.lifted_gain @ stray_part(model, x)
        rows = [
            [A, np.zeros((model.size, len(integrators))), self.observer.L, B],
            [integral.by_x @ x_by_z, integral.by_w, integral.by_sensors, integral.by_u],
            [u_by_z, slope[:, model.n :], np.zeros((len(u), len(y))), np.zeros((len(u), len(u)))],
        ]
        return Derivative(np.block(rows), smooth)

    def state_matrix(self) -> tuple[FloatArray, bool]:
        model = self._model
        x, u = self.observer.point
        A, _ = self.observer.slopes(x, u)
        integral = self.regulator.integrator_slopes(x, u, self.measured)
        matrix: FloatArray = scipy.linalg.block_diag(A, integral.by_w)
        matrix[model.size :, : model.n] = integral.by_x
        # An output that is computed from the estimate need not be linear in it.
        all_measured = set(self.integrated) <= set(self.measured)
        return matrix, self.observer.is_linear and all_measured
