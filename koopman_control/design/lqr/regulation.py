"""The regulation problem of `lqr` and `mpc`: read it, and design for it at any equilibrium."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import control as ct
import numpy as np
import scipy.linalg
import sympy as sp
from numpy.typing import ArrayLike

from ...algebra.polynomials import rational
from ...arrays import BoolArray, FloatArray
from ...controllers.regulator import Feedback, Gain, linear_gain
from ...errors import DesignError, LiftingError
from ...lifting import search
from ...models.lift import find_lifting
from ...models.model import KoopmanModel, numeric_model
from ...models.numeric_model import NumericModel
from ...systems.arguments import vector
from ...systems.equilibria.drift import are_settable, read_steady_point, with_drift_for
from ...systems.equilibria.operating_point import OperatingPointLike, require_no_kink
from ...systems.equilibria.point import Point
from ...systems.equilibria.set_points import SetPoints
from ...systems.input_limits import InputLimitsLike, read_design_limits
from ...systems.parsing.declarations import as_list
from ...systems.plant import Plant
from ...systems.polysys import PlantLike, as_plant
from ...systems.saturation import InputLimits
from ...systems.weights import Weights, read_weights
from ..state_feedback import require_inputs
from .design_model import AFFORDABLE_OBSERVABLES, MAX_OBSERVABLES
from .jacobian import LQRSolution, local_lqr, require_smooth
from .lifted_riccati import LiftedRiccati, lifted_riccati

# --------------------------------------------------------------------------------------------------
# Read the options for integral action and references, and append the integrators to a plant.
#
# The integrator of an output y obeys w' = y - ye, or in discrete time w+ = w + dt (y - ye).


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
    #: The plant's parameters that the law is given at run time, after the references.
    parameters: tuple[str, ...] = ()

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


# --------------------------------------------------------------------------------------------------
# Choose a lifting for a user who hands `lqr` a plant.

# The degrees to try, best first. Higher ones gain little on the reference plants.
_DEGREES = (3, 2)


def _quick_model(plant: Plant) -> NumericModel:
    """Return a small lifting with a constant A, or else the highest degree that stays small."""
    with suppress(LiftingError):
        return NumericModel(find_lifting(plant, None, [], False, AFFORDABLE_OBSERVABLES), plant)
    fitting = (
        degree
        for degree in _DEGREES
        if search.degree_size(plant.n, degree) <= AFFORDABLE_OBSERVABLES
    )
    degree = next(fitting, 1)
    return NumericModel(find_lifting(plant, degree, [], False, MAX_OBSERVABLES), plant)


def _describe_choice(model: NumericModel) -> str:
    """Return the sentence that tells which lifting it is, and how to get it."""
    call = f"lift(plant, degree={model.cutoff_degree})" if model.scheduled else "lift(plant)"
    return f"It is designed on {call}, which has {model.size} observables."


# --------------------------------------------------------------------------------------------------
# LQR designs that can be repeated at any equilibrium, with their integrators.
#
# A law with a reference needs that: it is designed anew at the set points that it visits.

# The degree at which a plant with integrators is lifted if the user's model states none. It is the
# least that sees a nonlinearity, and so the cheapest.
_DEFAULT_DEGREE = 2


def design_weights(tracking: Tracking, weights: Weights) -> Weights:
    """Return the user's weights without noise, and with those of the integrals."""
    plant = tracking.plant
    if len(weights.Q) == plant.n:
        A, B, _, _ = plant.linearize(*tracking.point)
        weights = weights.without_faint_states(A, B, plant.discrete)
    return tracking.extend_weights(weights)


@dataclass(frozen=True, eq=False)
class JacobianRecipe:
    """Jacobian LQR. The weights come from `design_weights`."""

    tracking: Tracking
    weights: Weights

    def state_weights(self, point: Point) -> Weights:
        """Return the weights on the states and the integrals, near this equilibrium."""
        return self.weights

    def set_points(self) -> SetPoints:
        """Return the equilibria of the references, among which spare inputs keep the cost least."""
        plant = self.tracking.plant
        costs = self.state_weights(self.tracking.point).on_first(plant.n).diagonal()
        return SetPoints(plant, self.tracking.references, costs)

    def local(self, point: Point) -> LQRSolution:
        """Return the LQR design on the linearisation at this equilibrium."""
        plant = self.tracking.extended
        A, B, _, _ = plant.linearize(*self.tracking.extend_point(point))
        return local_lqr(A, B, self.state_weights(point), plant.discrete, plant.states)

    def linear_law(self, point: Point, jacobian: LQRSolution) -> Gain:
        return linear_gain(self.tracking.extended, self.tracking.extend_point(point), jacobian.K)

    def feedback(self, point: Point) -> Feedback:
        """Return the finished law at this equilibrium."""
        return self.linear_law(point, self.local(point))


@dataclass(frozen=True, eq=False)
class LiftedRecipe(JacobianRecipe):
    """LQR on the lifted model, which starts from Jacobian LQR."""

    model: NumericModel
    schedule: bool

    def state_weights(self, point: Point) -> Weights:
        Q, R, N = self.weights
        if len(Q) == self.tracking.extended.n:
            return self.weights
        # Q weighs the observables, and to first order z - ze = J (x - xe).
        J = self.model.jacobian(point.x)
        return Weights(J.T @ Q @ J, R, J.T @ N)

    def riccati(self, point: Point) -> LiftedRiccati:
        """Return the lifted problem at this equilibrium."""
        model = self._model_with_integrators(point)
        extended_point = self.tracking.extend_point(point)
        return lifted_riccati(model, extended_point, self.weights, self.local(point))

    def lifted_law(self, riccati: LiftedRiccati) -> Feedback:
        if self.schedule and not riccati.is_optimal:
            return riccati.scheduled_gain()
        return riccati.constant_gain()

    def feedback(self, point: Point) -> Feedback:
        return self.lifted_law(self.riccati(point))

    def _model_with_integrators(self, point: Point) -> NumericModel:
        """Lift the plant and its integrators as the user lifted the plant."""
        model = self.model
        if not self.tracking.integrated:
            return model
        plant = self.tracking.extend_plant(point)
        if not model.scheduled:
            higher_observables = list(model.observables[model.n :])
            with suppress(LiftingError):  # the integrated output may not close
                lifting = find_lifting(plant, None, higher_observables, False, MAX_OBSERVABLES)
                return NumericModel(lifting, plant)
        degree = model.cutoff_degree or _DEFAULT_DEGREE
        return NumericModel(find_lifting(plant, degree, [], False, MAX_OBSERVABLES), plant)


# --------------------------------------------------------------------------------------------------
# Read the regulation problem that a user poses on a model, for `lqr` and `mpc` alike.


@dataclass(frozen=True)
class Regulation:
    model: NumericModel
    #: The user's weights, without those of the integrals.
    weights: Weights
    tracking: Tracking
    limits: InputLimits | None
    #: A sentence on the lifting, if we chose it.
    notes: list[str]

    @property
    def weighed(self) -> tuple[sp.Expr, ...]:
        """The observables that Q weighs, or none if it weighs the states."""
        return self.model.observables if len(self.weights.Q) > self.model.n else ()

    def recipe(self, *, schedule: bool) -> LiftedRecipe:
        weights = design_weights(self.tracking, self.weights)
        return LiftedRecipe(self.tracking, weights, self.model, schedule)


def _lifted(plant: PlantLike) -> NumericModel:
    if not isinstance(plant, ct.InputOutputSystem):
        raise DesignError(
            f"expected a KoopmanModel or a plant, but got a {type(plant).__name__}. Make a plant "
            "with polysys."
        )
    return _quick_model(as_plant(plant))


def _may_drift(model: NumericModel, weights: Weights) -> BoolArray:
    """Return a mask of the states that no equation and no weighed observable depends on."""
    weighed = [g for g, row in zip(model.observables, weights.Q) if row.any()]
    is_weighed = [any(g.has(x) for g in weighed) for x in model.plant.equations.states]
    return np.where(is_weighed, False, model.plant.unread_states)


def read_regulation(
    model: KoopmanModel | PlantLike,
    cost: tuple[ArrayLike, ArrayLike, ArrayLike | None],
    operating_point: OperatingPointLike | None,
    integral_action: Mapping[str, float] | None,
    reference: str | Sequence[str] | None,
    input_limits: InputLimitsLike | None,
) -> Regulation:
    """Check the arguments. `cost` is (Q, R, N)."""
    is_lifted = isinstance(model, KoopmanModel)
    numeric = numeric_model(model) if is_lifted else _lifted(model)
    require_inputs(numeric.plant)
    weights = read_weights(*cost, numeric.n, numeric.m, numeric.size)
    may_drift = _may_drift(numeric, weights)
    plant, point = read_steady_point(operating_point, numeric.plant, may_drift)
    require_no_kink(plant, point)
    tracking = read_tracking(plant, point, integral_action, reference, may_drift)
    limits = read_design_limits(input_limits, plant, point.u)
    notes = [] if is_lifted else [_describe_choice(numeric)]
    return Regulation(numeric, weights, tracking, limits, notes)
