"""The Riccati equation of the lifted model, frozen at any state.

Its state is w = (z - ze) / scale, without the constant observable. A cross weight is taken out by
the change of input u - ue = v - F (z - ze), with F = R^-1 N'. If the design model is a closed loop,
its inner gain K0 is taken out as well, so that the cost is on the whole input. The frozen state
matrix is then A(x) + B(x) (K0 - F).

That loop is linear in u around Jacobian LQR's input u0. Where the plant is not affine in u, its
Hamiltonian therefore misses

    (u - u0)' M (u - u0),        M = g' (d^2 f / du^2) / 2,

where g is the gradient of the cost to go, here Jacobian LQR's 2 P (x - xe). On a car, steering
brakes, and M can be many times R. We add the semidefinite part of M to the cost. The rest would
reward large inputs, which a model of second order cannot be trusted with.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import casadi as ca
import numpy as np

from ...arrays import FloatArray
from ...controllers.lifted_graphs import matrix, phi
from ...controllers.procedure import Signal, constant
from ...controllers.riccati import Frozen
from ...linalg.riccati.equation import RiccatiEquation
from ...linalg.scaling import StateScaling
from ...numeric.graphs import Graph, function, plant_function
from ...systems.weights import Weights
from .design_model import DesignModel
from .jacobian import LQRSolution

# Jacobi's method converges quadratically, so these diagonalise the matrix of a few inputs.
_JACOBI_SWEEPS = 7


@dataclass(frozen=True, eq=False)
class FrozenEquations:
    """One Riccati equation for each state. Make them with `frozen_equations`."""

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


def frozen_equations(design: DesignModel, weights: Weights) -> FrozenEquations:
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
