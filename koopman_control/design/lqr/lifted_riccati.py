"""LQR on the lifted model: its Riccati equation at any state, and the laws that solve it."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import casadi as ca
import numpy as np

from ...arrays import FloatArray
from ...controllers.lifted_graphs import matrix, phi
from ...controllers.procedure import Signal, constant
from ...controllers.regulator import Feedback, Gain, SolvedFeedback, lifted_gain
from ...controllers.riccati import Frozen, RiccatiSolver
from ...errors import DesignError
from ...linalg.riccati import doubling
from ...linalg.riccati.equation import RiccatiEquation
from ...linalg.scaling import StateScaling
from ...linalg.spectra import growth, spectrum
from ...models.numeric_model import NumericModel
from ...numeric.graphs import Graph, function, plant_function
from ...systems.equilibria.point import Point
from ...systems.weights import Weights
from .design_model import DesignModel, choose_design_model, gain_on_model
from .jacobian import LQRSolution

# --------------------------------------------------------------------------------------------------
# The Riccati equation of the lifted model, frozen at any state.
#
# Its state is w = (z - ze) / scale, without the constant observable. A cross weight is taken out by
# the change of input u - ue = v - F (z - ze), with F = R^-1 N'. If the design model is a closed
# loop, its inner gain K0 is taken out as well, so that the cost is on the whole input. The frozen
# state matrix is then A(x) + B(x) (K0 - F).
#
# That loop is linear in u around Jacobian LQR's input u0. Where the plant is not affine in u, its
# Hamiltonian therefore misses
#
#     (u - u0)' M (u - u0),        M = g' (d^2 f / du^2) / 2,
#
# where g is the gradient of the cost to go, here Jacobian LQR's 2 P (x - xe). On a car, steering
# brakes, and M can be many times R. We add the semidefinite part of M to the cost. The rest would
# reward large inputs, which a model of second order cannot be trusted with.

# Jacobi's method converges quadratically, so these diagonalise the matrix of a few inputs.
_JACOBI_SWEEPS = 7


@dataclass(frozen=True, eq=False)
class FrozenEquations:
    """One Riccati equation for each state. Make them with `_frozen_equations`."""

    design: DesignModel
    #: The weights of w, and of the input, with no cross term.
    Q: FloatArray
    R: FloatArray
    #: F and K0 - F, both on z - ze.
    cross_gain: FloatArray
    added_gain: FloatArray
    #: The unit of each observable.
    scaling: StateScaling
    #: A decay that is added to every mode: a rate, or in discrete time a share for each step.
    discount: float = 0.0

    @property
    def discrete(self) -> bool:
        return self.design.model.plant.discrete

    def in_units(self, scaling: StateScaling) -> "FrozenEquations":
        """Return the equations with w scaled further."""
        combined = StateScaling(self.scaling.scales * scaling.scales)
        return replace(self, Q=scaling.scale_Q(self.Q), scaling=combined)

    def _loop(self, A: Signal, B: Signal) -> tuple[Signal, Signal]:
        """Return the matrices of w, from those of all the design's observables."""
        kept = self.design.kept.tolist()
        shrink = constant(np.diag(1 / self.scaling.scales))
        B = shrink @ B[kept, :]
        A = shrink @ A[kept, kept] @ constant(np.diag(self.scaling.scales))
        A += B @ constant(self.scaling.scale_K(self.added_gain))
        if self.discount:
            A -= self.discount * (A if self.discrete else Signal.eye(len(kept)))
        return A, B

    def at_operating_point(self) -> RiccatiEquation:
        lifted = self.design.lifted
        point = lifted.points(self.design.anchor)
        A, B = self._loop(constant(lifted.A(point)), constant(lifted.B(point)))
        return RiccatiEquation(
            ca.evalf(A).full(), ca.evalf(B).full(), self.Q, self.R, self.discrete
        )

    def whole_gain(self, equations: RiccatiEquation, P: FloatArray) -> FloatArray:
        """Return the K of u = ue - K w, from the solution at the operating point."""
        return equations.gain(P) + self.scaling.scale_K(self.cross_gain)

    def at(self, x: Signal, jacobian: LQRSolution) -> Frozen:
        """Return the equation at the symbols x, with the input's curvature in it."""
        design = self.design
        lifted = design.lifted
        xe, ue = design.point
        own = x - (xe - design.anchor)
        w = (phi(lifted, own) - lifted.phi(design.anchor))[design.kept.tolist()]
        w /= self.scaling.scales
        A, B = self._loop(matrix(lifted.A, own), matrix(lifted.B, own))
        rest = constant(ue) - constant(self.scaling.scale_K(self.cross_gain)) @ w
        linear = constant(ue) - constant(jacobian.K) @ (x - xe)
        frozen = Frozen(A, B, constant(self.Q), w, Signal.eye(len(ue)), rest, linear)
        curvature = _input_curvature(design, jacobian, self.R)
        if curvature is None:
            return frozen
        # With u - u0 = v + G w, the input v = T new - S w takes out the cross term of the added
        # cost, and brings the weight back to R.
        share, T = curvature(x)
        G = constant(self.scaling.scale_K(self.added_gain))
        S = share @ G
        Q = frozen.Q + G.T @ constant(self.R) @ S
        return frozen._replace(A=A - B @ S, B=B @ T, Q=Q, T=T, rest=rest - S @ w)


def _semidefinite_part(M: Graph) -> Graph:
    """Return a symmetric matrix without its negative eigenvalues, by Jacobi's rotations."""
    m = M.shape[0]
    vectors = Graph.eye(m)
    for i, j in list(combinations(range(m), 2)) * _JACOBI_SWEEPS:
        angle = ca.if_else(M[i, j] == 0, 0, ca.atan(2 * M[i, j] / (M[i, i] - M[j, j])) / 2)
        rotation = Graph.eye(m)
        rotation[i, i] = rotation[j, j] = ca.cos(angle)
        rotation[j, i] = ca.sin(angle)
        rotation[i, j] = -ca.sin(angle)
        M = rotation.T @ M @ rotation
        vectors = vectors @ rotation
    return vectors @ ca.diag(ca.fmax(ca.diag(M), 0)) @ vectors.T


def _input_curvature(
    design: DesignModel, jacobian: LQRSolution, R: FloatArray
) -> ca.Function | None:
    """Return (R + M)^-1 M and T as a function of the state, or None where there is no M."""
    if design.inner_gain is None:
        return None
    plant = design.model.plant
    xe, ue = design.point
    x = Graph.sym("x", plant.n)
    u = Graph.sym("u", plant.m)
    g = Graph.sym("g", plant.n)
    update = plant_function(plant.equations, plant.equations.rhs, plant.p)
    hessian, _ = ca.hessian(ca.dot(g, update(x, u)), u)
    if hessian.is_zero():
        return None
    u0 = ue - ca.DM(jacobian.K) @ (x - xe)
    priced = update(x, u0) if plant.discrete else x  # the cost to go is that of the next state
    M = ca.substitute(hessian, ca.vertcat(u, g), ca.vertcat(u0, ca.DM(jacobian.P) @ (priced - xe)))
    M = ca.densify(ca.if_else(ca.fabs(M) < np.inf, M, 0))
    # "Semidefinite part" is meant in the units of R's Cholesky factor.
    root = np.linalg.cholesky(R)
    factor = ca.DM(root)
    inverse = ca.DM(np.linalg.inv(root))
    M = factor @ _semidefinite_part(inverse @ M @ inverse.T) @ factor.T
    total = ca.densify(factor @ factor.T + M)
    upper = ca.chol((total + total.T) / 2)
    return function([x], [ca.solve(total, M), ca.solve(upper, factor.T)])


def _frozen_equations(design: DesignModel, weights: Weights) -> FrozenEquations:
    """Return the equations in the observables' own units, with no discount."""
    size = len(design.kept)
    signals = design.weighted_signals[:, design.kept]
    Q, F = weights.without_cross_term()
    cross_gain = F @ signals
    added_gain = -cross_gain
    if design.inner_gain is not None:
        states = np.eye(design.model.n, size)  # the first observables
        added_gain = design.inner_gain @ states - cross_gain
    return FrozenEquations(
        design,
        signals.T @ Q @ signals,
        weights.R,
        cross_gain,
        added_gain,
        StateScaling(np.ones(size)),
    )


# --------------------------------------------------------------------------------------------------
# Solve the frozen Riccati equations: first at the operating point, then at any state.
#
# The solution at the operating point gives the units in which all others are solved, and the point
# from which their solvers start.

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
    equations = _frozen_equations(design, weights)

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
