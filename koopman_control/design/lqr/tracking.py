"""Read the options for integral action and references, and append the integrators to a plant.

The integrator of an output y obeys w' = y - ye, or in discrete time w+ = w + dt (y - ye).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import sympy as sp

from ...algebra.polynomials import rational
from ...arrays import BoolArray, FloatArray
from ...errors import DesignError
from ...systems.arguments import vector
from ...systems.equilibria.drift import are_settable, with_drift_for
from ...systems.equilibria.point import Point
from ...systems.equilibria.set_points import SetPoints
from ...systems.parsing.declarations import as_list
from ...systems.plant import Plant
from ...systems.weights import Weights
from .jacobian import require_smooth


@dataclass(frozen=True, eq=False)
class Tracking:
    """What a law is to hold at its target. Make one with `read_tracking`."""

    plant: Plant
    point: Point
    #: The signals whose errors are integrated, and the weight of each integral.
    integrated: list[str]
    integral_weights: FloatArray
    #: The signals that get a reference input.
    references: list[str]

    @cached_property
    def extended(self) -> Plant:
        """The plant with integrators that rest at the operating point."""
        return self.extend_plant(self.point)

    def extend_plant(self, point: Point) -> Plant:
        """Return the plant with integrators that rest at this equilibrium."""
        if not self.integrated:
            return self.plant
        return _with_integrators(self.plant, point, self.integrated)

    def extend_point(self, point: Point) -> Point:
        """Return the point with its integrators at zero."""
        return Point(np.pad(point.x, (0, len(self.integrated))), point.u)

    def extend_weights(self, weights: Weights) -> Weights:
        """Return the weights with those of the integrals appended."""
        if not self.integrated:
            return weights
        n = self.plant.n
        if len(weights.Q) > n:
            raise DesignError(f"with integral_action, Q must weigh the states. Make it {n} by {n}.")
        Q = scipy.linalg.block_diag(weights.Q, np.diag(self.integral_weights))
        N = np.vstack([weights.N, np.zeros((len(self.integrated), self.plant.m))])
        return Weights(Q, weights.R, N)


def read_tracking(
    plant: Plant,
    point: Point,
    integral_action: Mapping[str, float] | None,
    reference: str | Sequence[str] | None,
    may_drift: BoolArray,
) -> Tracking:
    """Check a user's `integral_action` and `reference`. The result's plant says what drifts."""
    if integral_action is None:
        integral_action = {}
    if not isinstance(integral_action, Mapping):
        raise DesignError(
            "integral_action must map each output to the weight of its integral, as in "
            f"{{{plant.outputs[0]!r}: 1.0}}."
        )
    integrated = [str(name) for name in integral_action]
    weights = vector(list(integral_action.values()), integrated, "integral_action", DesignError)
    if (weights <= 0).any():
        raise DesignError("the weights in integral_action must be positive.")
    references = [str(name) for name in as_list(reference)]
    for name in integrated + references:
        plant.signal(name)  # refuses an input's name, which `SetPoints` would take
    for names in (integrated, references):
        plant = with_drift_for(plant, point, names, may_drift)
        _require_settable(plant, point, names)
    return Tracking(plant, point, integrated, weights, references)


def _require_settable(plant: Plant, point: Point, names: list[str]) -> None:
    """Refuse signals that cannot move independently while the plant stays at rest."""
    if not names:
        return
    require_smooth(SetPoints(plant, names).slope(np.concatenate(point)))
    if not are_settable(plant, point, names):
        raise DesignError(
            f"the inputs {list(plant.inputs)} cannot set {names} independently at {point}. "
            "Track no more outputs than there are inputs, each with a nonzero "
            "steady-state gain."
        )


def _with_integrators(plant: Plant, point: Point, names: list[str]) -> Plant:
    equations = plant.equations
    taken = {symbol.name for symbol in equations.variables + equations.params}
    targets = SetPoints(plant, names).outputs(*point)
    states = list(equations.states)
    rhs = list(equations.rhs)
    for name, target in zip(names, targets):
        label = f"int_{name}"
        while label in taken:
            label += "_"
        integral = sp.Symbol(label)
        error = plant.signal(name) - rational(target)
        states.append(integral)
        rhs.append(integral + rational(plant.period) * error if plant.discrete else error)
    extended = replace(equations, states=tuple(states), rhs=tuple(rhs), outputs=tuple(states))
    return plant.with_equations(extended, [state.name for state in states])
