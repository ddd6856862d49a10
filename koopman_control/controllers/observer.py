"""A state estimator on the lifted model, as it runs.

With x read from the estimate z, a Luenberger observer with one more term gives

    z' = A(x) z + B(x, u) u + L (y - C z - D u) + pull (phi(x) - z).

The last term vanishes on true trajectories, and makes lifted modes decay that the outputs cannot
see. In discrete time it moves z first, and the predictor form of the observer follows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import casadi as ca
import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..algebra.printing import numbers
from ..arrays import ComplexArray, FloatArray
from ..models.centred import CentredModel
from ..models.numeric_model import NumericModel, linear_error_note
from ..systems.arguments import vector
from ..systems.equilibria.point import Point
from .block import Block, Bus
from .lifted_graphs import lifted_update, matrix, phi
from .procedure import Procedure, Signal, constant, stacked


def sensor_rows(model: NumericModel, measured: tuple[str, ...]) -> list[int]:
    """Return where the measured signals stand among the outputs, followed by the states."""
    signals = model.plant.outputs + model.plant.states
    return [signals.index(name) for name in measured]


def stray_part(model: NumericModel, x: FloatArray) -> FloatArray:
    """Return the derivative of z - phi(x) by z: the part of an estimate that no state explains."""
    return np.eye(model.size) - model.jacobian(x) @ np.eye(model.n, model.size)


@dataclass(eq=False)
class LiftedObserver(Block):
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

    def __post_init__(self) -> None:
        self.states = tuple(f"hat_{label}" for label in self.model.labels)
        self.constant_states = tuple(compress(self.states, ~self.model.varying))
        self.discrete = self.model.plant.discrete

    @property
    def is_linear(self) -> bool:
        return self.model.is_lti

    @cached_property
    def L(self) -> FloatArray:
        """The gain on the output error, for the observables of `model`."""
        return self.centred.to_model @ self.centred_gain

    @cached_property
    def rows(self) -> list[int]:
        return sensor_rows(self.model, self.measured)

    @cached_property
    def resting_z(self) -> FloatArray:
        return self.model.phi(self.point.x)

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

    def resting_state(self, signals: Mapping[str, float]) -> FloatArray:
        designed = zip(self.model.plant.states, self.point.x)
        return self.state_for(np.array([signals.get(name, default) for name, default in designed]))

    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        z = w + self.resting_z
        x = z[: self.model.n]
        y = stacked(*[bus.measured[name] for name in self.measured])
        errors = self.model.observables, z - phi(self.model, x)
        return bus._replace(x=x, estimate_errors=errors), self.update(w, y, bus.applied)

    def update(self, w: Signal, y: Signal, u: Signal) -> Signal:
        """Return the rate of w, or its next value."""
        centred = self.centred
        if centred.numeric is self.model:
            return self._centred_update(w, y, u)
        in_centred = constant(centred.from_model) @ w
        change = self._centred_update(in_centred, y - self.sensor_shift, u - self.point.u)
        return constant(centred.to_model) @ change

    def _centred_update(self, w: Signal, y: Signal, u: Signal) -> Signal:
        model = self.centred.numeric
        rest = model.phi(self.centred.point.x)
        # The constant observable is known, whatever its estimate.
        z = ca.densify(constant(model.varying) * w) + rest
        pulling = Signal(model.size, 1)
        if self.pull:
            pulling = self.pull * (phi(model, z[: model.n]) - z)
        if model.plant.discrete:
            z += pulling
        x = z[: model.n]
        unmeasured = lifted_update(model, z, u)
        unmeasured += -rest if model.plant.discrete else pulling
        expected = stacked(constant(model.C) @ z + matrix(model.D, x, u) @ u, x)[self.rows]
        update: Signal = unmeasured + constant(self.centred_gain) @ (y - expected)
        return update


class Estimator(ct.NonlinearIOSystem):  # type: ignore[misc]
    """A system from the measured outputs and the plant's inputs to estimates of its states.

    Its state is the estimate of z minus its value at the operating point, so the default
    start, zero, is a guess of the operating point. Make one with `estimator`.
    """

    def __init__(self, observer: LiftedObserver) -> None:
        plant = observer.model.plant
        self._observer = observer
        lengths = len(observer.states), len(observer.measured), plant.m
        w, y, u = (Signal.sym("signal", length) for length in lengths)
        self._procedure = Procedure(stacked(w, y, u), observer.update(w, y, u))
        super().__init__(
            self._update,
            self._output,
            inputs=[*observer.measured, *plant.inputs],
            outputs=[f"hat_{name}" for name in plant.states],
            states=list(observer.states),
            dt=plant.dt,
        )

    def _update(
        self, t: float, w: ArrayLike, inputs: ArrayLike, params: Mapping[str, object]
    ) -> FloatArray:
        return self._procedure(np.append(np.asarray(w, dtype=float), inputs))

    def _output(
        self, t: float, w: ArrayLike, inputs: ArrayLike, params: Mapping[str, object]
    ) -> FloatArray:
        z: FloatArray = np.asarray(w, dtype=float) + self._observer.resting_z
        return z[: self.noutputs]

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
