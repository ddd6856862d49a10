"""LQR designs that can be repeated at any equilibrium, with their integrators.

A law with a reference needs that: it is designed anew at the set points that it visits.
"""

from contextlib import suppress
from dataclasses import dataclass

from ...controllers.regulator import Feedback, Gain, linear_gain
from ...errors import LiftingError
from ...models.lift import find_lifting
from ...models.numeric_model import NumericModel
from ...systems.equilibria.point import Point
from ...systems.equilibria.set_points import SetPoints
from ...systems.weights import Weights
from .design_model import MAX_OBSERVABLES
from .jacobian import LQRSolution, local_lqr
from .lifted_riccati import LiftedRiccati, lifted_riccati
from .tracking import Tracking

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
