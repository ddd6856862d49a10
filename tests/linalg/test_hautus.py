import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from sympy.polys.matrices import DomainMatrix

import koopman_control as kc
from koopman_control.linalg.controllability import KalmanDecomposition, proven_fixed_rows
from tests.coordinates import change
from tests.support import engineering

CART_X = np.array([0.50663512, 0.55637779, 0.40331789, 0.46474828])
CART_U = [0.0543625]


def exact_rank(A, B):
    """Return the rank of the controllability matrix in rational arithmetic."""
    A, B = (sp.Matrix(part).applyfunc(sp.Rational) for part in (A, B))
    columns = [B]
    for _ in range(A.rows - 1):
        columns.append(A * columns[-1])
    return DomainMatrix.from_Matrix(sp.Matrix.hstack(*columns)).rank()


def test_twin_oscillators_have_a_fixed_difference():
    oscillator = [[0, 1], [-4, -0.5]]
    A = scipy.linalg.block_diag(oscillator, oscillator)
    rows = proven_fixed_rows(A, np.array([[0.0], [1], [0], [1]]))
    assert np.linalg.matrix_rank(rows) == 2
    np.testing.assert_allclose(rows[:, :2], -rows[:, 2:], atol=1e-12)


def test_a_small_singular_value_proves_nothing():
    A = np.diag(np.arange(1.0, 21)) + np.eye(20, k=-1)
    B = np.eye(20, 1)
    assert np.linalg.svd(np.hstack([A - 20 * np.eye(20), B])).S[-1] < 1e-14
    assert len(proven_fixed_rows(A, B)) == 0


@pytest.mark.parametrize("seed", range(5))
def test_a_weak_link_does_not_hide_a_fixed_mode(seed):
    rng = np.random.default_rng(seed)
    A = np.diag([-1.0, -2, -3, -4, -5]) + np.diag([1, 1e-7, 1, 0], k=-1)
    turn, _ = np.linalg.qr(rng.normal(size=(5, 5)))
    split = KalmanDecomposition(turn @ A @ turn.T, turn[:, :1])
    np.testing.assert_allclose(split.fixed_A, [[-5]])


@pytest.mark.parametrize("time_unit", [1, 1e-3, 1e3])
def test_the_lifted_cart_pole_has_one_fixed_mode_in_any_unit_of_time(time_unit):
    source, _ = engineering("cartpole")
    model = kc.lift(change(source, "time", time_unit).plant(), degree=2)
    if time_unit == 1:
        linear = model.linearize(CART_X, CART_U)
        assert exact_rank(linear.A, linear.B) == 13
    for nudge in np.random.default_rng(0).uniform(-1e-8, 1e-8, (4, 4)):
        modes = model.modes(CART_X + nudge, CART_U, linearized=True)
        assert modes.eigenvalues[~modes.movable].tolist() == [0]
