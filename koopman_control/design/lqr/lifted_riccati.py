"""Solve the frozen Riccati equations: first at the operating point, then at any state.

The solution at the operating point gives the units in which all others are solved, and the point
from which their solvers start.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import FloatArray
from ...controllers.procedure import Signal
from ...controllers.regulator import Feedback, Gain, SolvedFeedback, lifted_gain
from ...controllers.riccati import RiccatiSolver
from ...errors import DesignError
from ...linalg.riccati import doubling
from ...linalg.scaling import StateScaling
from ...linalg.spectra import growth, spectrum
from ...models.numeric_model import NumericModel
from ...systems.equilibria.point import Point
from ...systems.weights import Weights
from .design_model import DesignModel, choose_design_model
from .frozen_equations import FrozenEquations, frozen_equations
from .gain_matching import gain_on_model
from .jacobian import LQRSolution

# With a neutral mode that costs nothing, no stabilising solution exists. A discount of this share
# of the loop's typical rate lets the mode stay where it is. It is about the root of the rounding
# error: far more would show in the gain, and far less would drown in rounding.
_DISCOUNT = 1e-8


@dataclass(frozen=True, eq=False)
class LiftedRiccati:
    """The frozen equations, ready to be solved at any state. Make one with `lifted_riccati`."""

    equations: FrozenEquations
    #: The design on the Jacobian linearisation, which this one equals to first order.
    jacobian: LQRSolution
    #: The gain and the solution at the operating point, on the scaled deviations w.
    K: FloatArray
    P: FloatArray
    #: The shift of the doubling algorithm.
    shift: float

    @property
    def design(self) -> DesignModel:
        return self.equations.design

    @property
    def is_optimal(self) -> bool:
        """Whether one gain is optimal at every state."""
        return self.design.is_linear

    def cost_matrix(self) -> FloatArray:
        """Return P at the operating point in the observables' own units, without the constant."""
        return self.equations.scaling.unscale_P(self.P)

    @cached_property
    def model_gain(self) -> FloatArray:
        """The gain at the operating point, on the user's observables."""
        return gain_on_model(self.design, self._own_gain(), self.equations.scaling.scales)

    def constant_gain(self) -> Gain:
        """Return the law that keeps the gain of the operating point everywhere."""
        design = self.design
        if design.in_model is None:
            return lifted_gain(design.model, design.point, self.model_gain)
        # On the observables of the deviations, no large powers cancel.
        K = self._own_gain()
        return Gain(
            design.model.plant,
            design.point,
            K,
            slope=K @ design.lifted.jacobian(design.anchor),
            observables=design.lifted.observables,
            origin=design.point.x - design.anchor,
            on_estimates=dict(zip(design.model.observables, self.model_gain.T)),
        )

    def scheduled_gain(self) -> Feedback:
        """Return the law that solves the equation at each state."""
        plant = self.design.model.plant
        point = self.design.point
        x = Signal.sym("x", plant.n)
        solver = RiccatiSolver(
            x,
            self.equations.at(x, self.jacobian),
            R=self.equations.R,
            base=self.P,
            shift=self.shift,
            discrete=plant.discrete,
            point=point,
            slope=self.jacobian.K,
        )
        return SolvedFeedback(plant, point, self.jacobian.K, solver, riccati_size=len(self.P))

    def _own_gain(self) -> FloatArray:
        """Return the gain at the operating point, on all the observables of the design."""
        K = np.zeros((len(self.K), self.design.lifted.size))
        K[:, self.design.kept] = self.equations.scaling.unscale_K(self.K)
        return K


def _shift_and_discount(equations: FrozenEquations, guess: FloatArray) -> tuple[float, float]:
    """Return the doubling's shift and the discount, from the lifted loop that a guess closes."""
    poles = spectrum(equations.at_operating_point().closed_loop(guess))
    if equations.discrete:
        shift = doubling.NO_SHIFT
        discount = _DISCOUNT
    else:
        rates = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
        shift = doubling.cayley_shift(rates.min(), rates.max())
        discount = _DISCOUNT * shift
    if (growth(poles, equations.discrete) < 0).all():
        return shift, 0.0
    return shift, discount


def _solve_at_operating_point(
    equations: FrozenEquations, guess: FloatArray, shift: float
) -> tuple[FloatArray, FloatArray]:
    """Return K and P."""
    with np.errstate(all="ignore"):
        stack = equations.at_operating_point().as_stack()
        P = doubling.solve(stack, guess, shift)
        K = equations.whole_gain(stack, P)
    if not np.isfinite(K).all():
        advice = "Use jacobian_lqr"
        if equations.design.model.highest_degree > 1:
            advice += ", or design on lift(plant, degree=1)"
        raise DesignError(
            "the lifted Riccati equation has no accurate solution at the operating point. "
            f"{advice}."
        )
    return K[0], P[0]


def lifted_riccati(
    model: NumericModel, point: Point, weights: Weights, jacobian: LQRSolution
) -> LiftedRiccati:
    """Pose the lifted regulation problem, and solve it at the operating point."""
    weighs_observables = len(weights.Q) > model.n
    design = choose_design_model(model, point, jacobian.K, weighs_observables=weighs_observables)
    equations = frozen_equations(design, weights)

    # The first guess is the cost of Jacobian LQR. The states are the first observables.
    states = np.eye(model.n, len(design.kept))
    guess = states.T @ jacobian.P @ states
    shift, discount = _shift_and_discount(equations, guess)
    equations = replace(equations, discount=discount)
    _, rough = _solve_at_operating_point(equations, guess, shift)

    # Solve again in the units that give P a unit diagonal, where every entry is accurate.
    diagonal = np.diag(rough)
    scaling = StateScaling(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    equations = equations.in_units(scaling)
    K, P = _solve_at_operating_point(equations, scaling.scale_P(rough), shift)

    return LiftedRiccati(equations, jacobian, K, P, shift)
