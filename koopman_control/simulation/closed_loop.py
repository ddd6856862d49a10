"""A law connected to a plant, as one python-control system."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import control as ct
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..arrays import FloatArray
from ..controllers import fallbacks
from ..controllers.adapters import LawLike, as_policy
from ..controllers.controller import closed_form, reference_label
from ..controllers.policy import Policy
from ..controllers.sensors import Sensors, connect
from ..numeric.equations import Equations
from ..systems.equilibria.point import Point
from ..systems.parameters import ParametricSystem
from ..systems.plant import Plant
from ..systems.polysys import PlantLike, as_true_plant


class _Signals(NamedTuple):
    x: FloatArray
    w: FloatArray
    r: FloatArray
    y: FloatArray
    u: FloatArray  # the law's output
    applied: FloatArray  # the same with the disturbance


class ClosedLoop(ParametricSystem):
    def __init__(self, plant: Plant, policy: Policy, sensors: Sensors) -> None:
        self._plant = plant
        self._policy = policy
        self._sensors = sensors
        self._reporter = fallbacks.Reporter()
        law_states = [f"law_{name}" if name in plant.states else name for name in policy.states]
        labels = {
            "states": [*plant.states, *law_states],
            "inputs": [*map(reference_label, policy.references), *[f"d_{u}" for u in plant.inputs]],
            "outputs": [*plant.outputs, *plant.inputs],
            "dt": plant.dt,
            "name": f"{plant.name}_closed",
        }
        super().__init__(self._update, self._output, plant.params, labels)

    def __str__(self) -> str:
        return str(ct.InputOutputSystem.__str__(self))

    def _as_equations(self) -> Equations:
        if self._plant.is_black_box:
            raise ValueError("its plant has no equations")
        equations = self._plant.saturated
        sensors = {
            sp.Symbol(name): self._plant.signal(name, saturated=True)
            for name in self._policy.measured
        }
        laws = tuple(law.xreplace(sensors) for law in closed_form(self._policy))
        # The plant's input symbols stand for the disturbances from here on.
        closed = equations.substitute({u: u + law for u, law in zip(equations.inputs, laws)})
        return replace(closed, outputs=closed.outputs + laws)

    def _signals(self, t: float, state: ArrayLike, inputs: ArrayLike, p: FloatArray) -> _Signals:
        policy = self._policy
        x, w = np.split(np.asarray(state, dtype=float), [self._plant.n])
        given = np.asarray(inputs, dtype=float)[: self.ninputs]
        r, disturbance = np.split(given, [len(policy.references)])
        # The law does not read at once what depends on the input, so any input will do here.
        u = policy.output(t, w, self._sensors.read(x, disturbance, p), r)
        y = self._sensors.read(x, u + disturbance, p)
        self._sensors.confirm(policy, t, w, y, r, u)
        return _Signals(x, w, r, y, u, u + disturbance)

    def _update(
        self, t: float, state: ArrayLike, inputs: ArrayLike, params: Mapping[str, object]
    ) -> FloatArray:
        p = self._plant.p_at(t) if self._plant.is_black_box else self._plant.read(params)
        with fallbacks.collected():  # the solver may only be trying this state
            signals = self._signals(t, state, inputs, p)
        of_plant = self._plant.saturated.update(signals.x, signals.applied, p)
        of_law = self._policy.update(t, signals.w, signals.y, signals.r, signals.u)
        return np.concatenate([of_plant, of_law])

    def _output(
        self, t: float, state: ArrayLike, inputs: ArrayLike, params: Mapping[str, object]
    ) -> FloatArray:
        p = self._plant.read(params)
        with fallbacks.collected() as reports:
            signals = self._signals(t, state, inputs, p)
        self._reporter.pass_on(reports)
        outputs = self._plant.saturated.output(signals.x, signals.applied, p)
        return np.concatenate([outputs, signals.u])


def closed_loop(plant: PlantLike, law: LawLike) -> ct.NonlinearIOSystem:
    """Connect a law to the true plant, as one `control.NonlinearIOSystem`.

    Its states are the plant's, then the law's. Its inputs are the law's references, then a
    disturbance `d_u` added to each plant input. Its outputs are the plant's, then the law's
    u. `params` reach the plant alone.

    Parameters
    ----------
    plant : PolynomialSystem
    law : Controller, or any other law that `compare` takes

    Returns
    -------
    control.NonlinearIOSystem

    Examples
    --------
    >>> from koopman_control import jacobian_lqr, polysys
    >>> plant = polysys("x' = x^3 + u", inputs=["u"])
    >>> loop = closed_loop(plant, jacobian_lqr(plant, 4, 1))
    >>> loop.dynamics(0, [1.0], [0.0]).round(9)
    array([-1.])
    """
    snapshot = as_true_plant(plant)
    origin = Point(np.zeros(snapshot.n), np.zeros(snapshot.m))
    policy = as_policy(law, snapshot, origin)
    if policy.dt and not snapshot.discrete:
        raise ValueError(
            "python-control cannot hold a discrete law and a continuous plant in one system. Use "
            "compare."
        )
    return ClosedLoop(snapshot, policy, connect(snapshot, policy, origin))
