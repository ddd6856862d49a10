"""A state estimator on the lifted model, as it runs.

With x read from the estimate z, a Luenberger observer with one more term gives

    z' = A(x) z + B(x, u) u + L (y - C z - D u) + pull (phi(x) - z).

The last term vanishes on true trajectories, and makes lifted modes decay that the outputs cannot
see. In discrete time it moves z first, and the predictor form of the observer follows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..algebra.printing import numbers
from ..arrays import ComplexArray, FloatArray, per_point
from ..models.centred import CentredModel
from ..models.numeric_model import NumericModel, linear_error_note
from ..systems.arguments import vector
from ..systems.equilibria.point import Point


def sensor_rows(model: NumericModel, measured: tuple[str, ...]) -> list[int]:
    """Return where the measured signals stand among the outputs, followed by the states."""
    signals = model.plant.outputs + model.plant.states
    return [signals.index(name) for name in measured]


def stray_part(model: NumericModel, x: FloatArray) -> FloatArray:
    """Return the derivative of z - phi(x) by z: the part of an estimate that no state explains."""
    return np.eye(model.size) - model.jacobian(x) @ np.eye(model.n, model.size)


@dataclass(frozen=True)
class LiftedObserver:
    """The estimator's equations, in the deviation w = (estimate of z) - ze.

    They are evaluated on `centred`, the same model written around the operating point, whose
    observables `centred_gain` and `pull` act on.
    """

    model: NumericModel
    point: Point
    measured: tuple[str, ...]
    centred: CentredModel
    centred_gain: FloatArray
    pull: float
    poles: ComplexArray

    @property
    def is_linear(self) -> bool:
        return self.model.is_lti

    @cached_property
    def L(self) -> FloatArray:
        """The gain on the output error, for the observables of `model`."""
        return self.centred.to_model @ self.centred_gain

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"hat_{label}" for label in self.model.labels)

    @cached_property
    def rows(self) -> list[int]:
        return sensor_rows(self.model, self.measured)

    @cached_property
    def resting_z(self) -> FloatArray:
        return self.model.phi(self.point.x)

    @cached_property
    def resting_centred_z(self) -> FloatArray:
        return self.centred.numeric.phi(self.centred.point.x)

    @cached_property
    def sensor_shift(self) -> FloatArray:
        """What to take from y: the centred model's states are deviations, but not its outputs."""
        outputs = np.zeros(len(self.model.plant.outputs))
        return np.concatenate([outputs, self.point.x - self.centred.point.x])[self.rows]

    def notes(self) -> list[str]:
        validity = "It is only guaranteed to converge near the operating point."
        if self.is_linear:
            validity = linear_error_note(self.model, self.measured)
        sensors = ", ".join(self.measured)
        return [
            f"Lifted estimator from {sensors}, with error poles {numbers(self.poles)}.",
            validity,
        ]

    def state_for(self, x: FloatArray) -> FloatArray:
        """Return the w that estimates the plant's state as x."""
        return self.model.phi(x) - self.resting_z

    def estimate(self, w: FloatArray) -> FloatArray:
        """Return the estimate of z."""
        return w + per_point(self.resting_z, w)

    def update(self, w: FloatArray, y: FloatArray, u: FloatArray) -> FloatArray:
        """Return the rate of w, or its next value."""
        centred = self.centred
        if centred.numeric is self.model:
            return self._centred_update(w, y, u)
        change = self._centred_update(
            centred.from_model @ w,
            y - per_point(self.sensor_shift, y),
            u - per_point(self.point.u, u),
        )
        return centred.to_model @ change

    def _centred_update(self, w: FloatArray, y: FloatArray, u: FloatArray) -> FloatArray:
        model = self.centred.numeric
        rest = per_point(self.resting_centred_z, w)
        z = w + rest
        z[~model.varying] = 1
        pulling = self.pull * (model.phi(z[: model.n]) - z) if self.pull else 0.0
        if model.plant.discrete:
            z += pulling
            unmeasured = model.image(z, u) - rest
        else:
            unmeasured = model.image(z, u) + pulling
        expected = np.concatenate([model.output(z, u), z[: model.n]])[self.rows]
        return unmeasured + self.centred_gain @ (y - expected)

    def slopes(self, x: FloatArray, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the Jacobians of `update` by w and by u, where the estimate is phi(x)."""
        centred = self.centred
        model = centred.numeric
        x = x - self.point.x + centred.point.x
        u = u - self.point.u + centred.point.u
        A, B, C, D = model.linearized(x, u)
        A = A - self.centred_gain @ np.vstack([C, np.eye(model.n, model.size)])[self.rows]
        B = B - self.centred_gain @ np.vstack([D, np.zeros((model.n, model.m))])[self.rows]
        stray = stray_part(model, x)
        A -= self.pull * (A @ stray if model.plant.discrete else stray)
        # The update reads 1 for the constant observable, whatever its estimate.
        A[:, ~model.varying] = 0
        return centred.to_model @ A @ centred.from_model, centred.to_model @ B


class Estimator(ct.NonlinearIOSystem):  # type: ignore[misc]
    """A system from the measured outputs and the plant's inputs to estimates of its states.

    Its state is the estimate of z minus its value at the operating point, so the default
    start, zero, is a guess of the operating point. Make one with `estimator`.
    """

    def __init__(self, observer: LiftedObserver) -> None:
        plant = observer.model.plant
        self._observer = observer
        super().__init__(
            self._update,
            self._output,
            inputs=[*observer.measured, *plant.inputs],
            outputs=[f"hat_{name}" for name in plant.states],
            states=list(observer.labels),
            dt=plant.dt,
        )

    def _update(
        self, t: float, w: ArrayLike, inputs: ArrayLike, params: Mapping[str, object]
    ) -> FloatArray:
        y, u = np.split(np.asarray(inputs, dtype=float), [len(self._observer.measured)])
        return self._observer.update(np.asarray(w, dtype=float), y, u)

    def _output(
        self, t: float, w: ArrayLike, inputs: ArrayLike, params: Mapping[str, object]
    ) -> FloatArray:
        return self._observer.estimate(np.asarray(w, dtype=float))[: self.noutputs]

    @property
    def L(self) -> FloatArray:
        """The gain on the output error, `(N, number of measured outputs)`."""
        return self._observer.L.copy()

    def initial_state(self, x: ArrayLike) -> FloatArray:
        """Return the estimator's state for a guess x of the plant's."""
        return self._observer.state_for(vector(x, self._observer.model.plant.states, "x"))

    def __str__(self) -> str:
        return "\n".join([ct.InputOutputSystem.__str__(self), "", *self._observer.notes()])


def observer_of(estimator: Estimator) -> LiftedObserver:
    return estimator._observer
