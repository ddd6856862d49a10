"""The function V = (z - ze)' P (z - ze) that bounds the cost of a certified law.

For an exactly linear model, P is the Riccati solution and V is the optimal cost. For a constant,
stable A, P solves the Lyapunov equation A'P + PA + Q = 0, or A'PA - P + Q = 0 in discrete time,
and V is the cost of doing nothing.
"""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from ...algebra.functions import to_sympy
from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...controllers.certified import CertifiedFeedback
from ...controllers.regulator import Feedback
from ...errors import DesignError
from ...linalg.controllability import KalmanDecomposition
from ...linalg.riccati.stabilising import stabilising_solution
from ...linalg.spectra import growth, spectrum
from ...models.numeric_model import NumericModel, restricting_term
from ...systems.equilibria.point import Point
from ...systems.saturation import InputLimits
from ...systems.weights import Weights
from .design_model import DesignModel, centred_model, is_exact_in_deviations, own_model
from .lifted_riccati import LiftedRiccati

# The residual that a certificate may keep, as a share of its equation's terms. The proof rests on
# that equation, so it may be off by little more than rounding.
_TRUSTED_RESIDUAL = 1e-12


def bilinear_form(left: FloatArray, matrix: FloatArray, right: FloatArray) -> FloatArray:
    """Return left' matrix right, for two vectors or for each pair of columns."""
    values: FloatArray = (left * (matrix @ right)).sum(axis=0)
    return values


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """An upper bound on the cost from x. P is on all the observables of `design`."""

    design: DesignModel
    P: FloatArray

    def __call__(self, x: FloatArray) -> FloatArray:
        z = self.design.deviation(x)
        return bilinear_form(z, self.P, z)

    def expression(self) -> sp.Expr:
        z = sp.Matrix(self.design.symbolic_deviation())
        return to_sympy((z.T * sp.Matrix(self.P) * z)[0])


def _value_function(design: DesignModel, kept_P: FloatArray) -> ValueFunction:
    """Return V from a P that leaves out the constant observable."""
    P = np.zeros((design.lifted.size, design.lifted.size))
    P[np.ix_(design.kept, design.kept)] = kept_P
    return ValueFunction(design, P)


def _refusal(reason: str) -> DesignError:
    return DesignError(
        f"there is no global certificate: {reason}. Design with certify=False, and check the loop "
        "with compare."
    )


def _require_seen_states(A: FloatArray, Q: FloatArray, model: NumericModel) -> None:
    """Refuse a cost that some motion of the states leaves at zero, as V cannot bound that."""
    unseen_directions = KalmanDecomposition(A.T, Q).fixed_rows
    unseen = unseen_directions[:, : model.n].any(axis=0)
    if unseen.any():
        names = [model.plant.states[i] for i in np.flatnonzero(unseen)]
        raise _refusal(f"the cost does not see {names}, so it cannot bound them; weigh them in Q")


def _require_stable(A: FloatArray, discrete: bool) -> None:
    modes = spectrum(A)
    lasting = growth(modes, discrete) >= 0
    if lasting.any():
        raise _refusal(
            "it needs a stable (Hurwitz or Schur) A, and this one has the eigenvalues "
            f"{numbers(modes[lasting])}"
        )


def optimal_value(riccati: LiftedRiccati) -> ValueFunction:
    """Return the Riccati value of a problem that one gain solves exactly."""
    equation = riccati.equations.at_operating_point()
    _require_seen_states(equation.A, equation.Q, riccati.design.model)
    return _value_function(riccati.design, riccati.cost_matrix())


def _open_loop_model(model: NumericModel, point: Point, weights: Weights) -> DesignModel:
    """Return a lifting of the plant itself whose A is constant around the point."""
    if model.scheduled:
        raise _refusal("it needs a constant A, and this model's A is scheduled")
    if not is_exact_in_deviations(model, point):
        raise _refusal(
            "at a set point with a nonzero input, (B(x) - B(xe)) ue makes the state matrix vary"
        )
    weighs_observables = len(weights.Q) > model.n
    if not weighs_observables:
        centred = centred_model(model, point)
        if centred is not None:
            return centred
    return own_model(model, point, weighs_observables=weighs_observables)


def open_loop_value(model: NumericModel, point: Point, weights: Weights) -> ValueFunction:
    """Return the exact cost of doing nothing, which needs a constant, stable A."""
    design = _open_loop_model(model, point, weights)
    discrete = model.plant.discrete
    A = design.lifted.A(design.lifted.origin)[np.ix_(design.kept, design.kept)]
    _require_stable(A, discrete)

    signals = design.weighted_signals[:, design.kept]
    least_Q, _ = weights.without_cross_term()  # the part of the cost that no input can cancel
    _require_seen_states(A, signals.T @ least_Q @ signals, model)

    # With no input, the Riccati equation is the Lyapunov equation.
    no_input = np.zeros((len(A), 1))
    Q = signals.T @ weights.Q @ signals
    P = stabilising_solution(A, no_input, Q, np.eye(1), discrete, tolerance=_TRUSTED_RESIDUAL)
    if P is None:
        raise _refusal("the Lyapunov equation is too ill-conditioned to trust")
    return _value_function(design, P)


def certified(
    feedback: Feedback, riccati: LiftedRiccati, weights: Weights, limits: InputLimits | None
) -> tuple[Feedback, ValueFunction]:
    """Return a law that is globally stable, and the bound on its cost."""
    model = riccati.design.model
    term = restricting_term(model.plant, model.observables, limits)
    if term is not None:
        raise DesignError(
            f"there is no global certificate: {term} is not shown to be defined for every state "
            "and input, and a run may leave its domain. If an input causes that, give "
            "input_limits. Otherwise design with certify=False, and prove a region with "
            "region_of_attraction."
        )
    if riccati.is_optimal and limits is None:
        return feedback, optimal_value(riccati)
    value = open_loop_value(model, riccati.design.point, weights)
    design = value.design
    forms = value.P, weights.R, design.weighted_signals.T @ weights.N
    return CertifiedFeedback(feedback, design.lifted, design.anchor, forms, limits), value
