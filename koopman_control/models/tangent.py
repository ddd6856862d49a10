"""A linearised model at an equilibrium, split along and across the surface z = phi(x).

With J = dphi/dx, the coordinates x and e = z[n:] - J[n:] x make it block triangular:

    x' = A_plant x + A12 e + B_plant u,      e' = (A22 - J[n:] A12) e.

So its controllable part is that of the plant's Jacobian. In z that holds only up to the rounding
of high powers, which far from the origin swamps it. Here the zero blocks are exact.
"""

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..linalg.spectra import spectrum
from ..linalg.subspaces import clean_product
from ..systems.equilibria.point import Point
from ..systems.equilibria.refinement import is_equilibrium
from .exact_zeros import clean_jacobian
from .matrices import Matrices
from .numeric_model import NumericModel

# The check of a transfer function solves dense systems, which is quick up to this size.
_MOST_CHECKED = 500
# Each value of s costs one such solve. Rounding spoils whole bands, so a few values find it.
_TEST_POINTS = 4
# They start a decade below the slowest mode, where the response is close to its static gain.
_BELOW_SLOWEST = 10
# An arbitrary step into the s-plane, off both axes, which is unlikely to meet a pole.
_OFF_AXIS = 1.37 * np.exp(1.1j)


def split_matrices(numeric: NumericModel, x: FloatArray, u: FloatArray) -> Matrices:
    """Return the linearised model in the coordinates (x, e)."""
    n = numeric.n
    A, B, C, D = numeric.linearized(x, u)
    z_to_e = np.hstack([-numeric.jacobian(x)[n:], np.eye(numeric.size - n)])
    A[n:, n:] = clean_product(z_to_e, A[:, n:])
    A[n:, :n] = 0
    B[n:] = 0

    jacobian = clean_jacobian(numeric.plant, x, u)
    A[:n, :n] = jacobian.A
    B[:n] = jacobian.B
    C[:, :n] = jacobian.C
    return Matrices(A, B, C, D)


def weights_on_z(numeric: NumericModel, x: FloatArray, weights: ComplexArray) -> ComplexArray:
    """Return the weights on z of a linear function that has these weights on (x, e)."""
    n = numeric.n
    slopes_by_states = np.vstack([np.eye(n), -numeric.jacobian(x)[n:]])
    result = weights.copy()
    result[:n] = clean_product(weights, slopes_by_states)
    return result


def transfer_error(numeric: NumericModel, x: FloatArray, u: FloatArray, lifted: Matrices) -> float:
    """Return how far rounding has moved a linearised model's response from the Jacobian's.

    The error is relative to each output's own response. It is 0 where it cannot be measured.
    """
    plant = numeric.plant
    if not x.any() or numeric.size > _MOST_CHECKED or not is_equilibrium(plant, Point(x, u)):
        return 0.0
    jacobian = clean_jacobian(plant, x, u)
    return max(_error_at(s, jacobian, lifted) for s in _test_points(jacobian.A, plant.discrete))


def _test_points(A: FloatArray, discrete: bool) -> ComplexArray:
    """Return values of s, or of z in discrete time, that span the rates of the modes."""
    still = 1.0 if discrete else 0.0  # the eigenvalue of a state that does not change
    rates = np.abs(spectrum(A) - still)
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    distances = np.geomspace(rates.min() / _BELOW_SLOWEST, rates.max(), _TEST_POINTS)
    points: ComplexArray = still + distances * _OFF_AXIS
    return points


def _error_at(s: complex, jacobian: Matrices, lifted: Matrices) -> float:
    states = _state_response(s, jacobian)
    gaps = np.abs(lifted.C @ _state_response(s, lifted) - jacobian.C @ states)
    sizes = np.abs(jacobian.C) @ np.abs(states)
    wired = sizes > 0  # any other channel holds only rounding, with nothing to compare it to
    return float((gaps[wired] / sizes[wired]).max(initial=0))


def _state_response(s: complex, system: Matrices) -> ComplexArray:
    """Return (s I - A)^-1 B."""
    response = np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B)
    return np.asarray(response, dtype=complex)
