import numpy as np
import sympy as sp

from koopman_control.linalg import resolvent
from koopman_control.linalg.resolvent import Resolvent, solve_block
from koopman_control.linalg.scaling import coupling_scales


def test_each_state_is_accurate_in_any_units():
    # An oscillator drives a lag, and that drives a second oscillator.
    A = sp.Matrix(
        [[-1, 3, 0, 0, 1], [-2, 0, 0, 0, 0], [0, 0, 0, 1, 0], [0, 0, -4, -1, 0], [0, 0, 1, 0, -2]]
    )
    drive = sp.Matrix([0, 0, 0, 1, 0])
    points = [sp.I, 2 + 3 * sp.I]
    truth = np.hstack([np.array((s * sp.eye(5) - A).LUsolve(drive), complex) for s in points])
    units = np.array([[1e12], [1e-6], [1e-15], [1.0], [1e9]])
    solver = Resolvent(np.array(A, float) * units / units.T)
    x = solver.solve(np.array(points, complex), np.tile(np.array(drive, float) * units, 2))
    np.testing.assert_allclose(x / units, truth, rtol=1e-13)


def test_a_block_that_nothing_drives_rests_at_its_own_pole():
    x = Resolvent(np.diag([0.0, -2.0])).solve(np.array([0j]), np.array([[0.0], [1.0]]))
    np.testing.assert_array_equal(x, [[0], [0.5]])


def test_an_oscillator_in_batches(monkeypatch):
    monkeypatch.setattr(resolvent, "_BATCH_ENTRIES", 16)
    s = 1j * np.arange(1, 7).reshape(2, 3)
    drive = np.stack([np.zeros_like(s), np.ones_like(s)])
    x = solve_block(np.array([[0, 1], [-4, -0.2]]), s, drive)
    position = 1 / (s**2 + 0.2 * s + 4)
    np.testing.assert_allclose(x, [position, s * position])


def test_balancing_ignores_a_large_diagonal():
    units = coupling_scales(np.array([[-1e12, 1e6], [1e-6, -1e12]]))
    assert 0.5e6 <= units[0] / units[1] <= 2e6
