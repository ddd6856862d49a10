"""What a plant that is not affine in u adds to the weight on its input.

The frozen model is linear in u around Jacobian LQR's input u0. Its Hamiltonian therefore misses

    (u - u0)' M (u - u0),        M = g' (d^2 f / du^2) / 2,

where g is the gradient of the cost to go, here Jacobian LQR's 2 P (x - xe). On a car, steering
brakes, and M can be many times R. We add the semidefinite part of M to the cost. The rest would
reward large inputs, which a model of second order cannot be trusted with.
"""

from dataclasses import dataclass

import numpy as np

from ...algebra.taylor import partial_derivative
from ...arrays import FloatArray
from ...numeric.compiled import Compiled
from ...systems.equilibria.point import Point
from ...systems.plant import Plant
from .jacobian import LQRSolution


@dataclass(frozen=True, eq=False)
class InputCurvature:
    plant: Plant
    point: Point
    jacobian: LQRSolution
    #: The second derivative of each equation by each pair of inputs.
    second_derivatives: Compiled
    #: The Cholesky factor of R, in whose units "semidefinite part" is meant.
    root: FloatArray

    def __call__(self, x: FloatArray) -> FloatArray:
        """Return the stack of M for the columns of x."""
        plant = self.plant
        deviation = x - self.point.x[:, None]
        u = self.point.u[:, None] - self.jacobian.K @ deviation
        if plant.discrete:  # the cost to go is that of the next state
            deviation = plant.update(x, u) - self.point.x[:, None]
        second = self.second_derivatives(x, u, plant.p).reshape(plant.n, plant.m, plant.m, -1)
        M = np.einsum("ik,iabk->kab", self.jacobian.P @ deviation, second)
        M[~np.isfinite(M)] = 0
        inverse = np.linalg.inv(self.root)
        values, vectors = np.linalg.eigh(inverse @ M @ inverse.T)
        directions = self.root @ vectors
        convex: FloatArray = (directions * values.clip(min=0)[:, None, :]) @ directions.mT
        return convex


def input_curvature(
    plant: Plant, point: Point, jacobian: LQRSolution, R: FloatArray
) -> InputCurvature | None:
    """Return the curvature, or None for a plant that is affine in u."""
    equations = plant.equations
    inputs = equations.inputs
    first = [partial_derivative(f, u) for f in equations.rhs for u in inputs]
    second = [partial_derivative(slope, u) for slope in first for u in inputs]
    if all(entry == 0 for entry in second):
        return None
    root = np.linalg.cholesky(R).astype(float)
    return InputCurvature(plant, point, jacobian, equations.compile(second), root)
