import numpy as np
import pytest

from koopman_control.linalg.riccati import gain_iteration
from koopman_control.linalg.riccati.equation import RiccatiEquation
from tests.linalg.riccati.truth import assert_stabilising


@pytest.mark.parametrize("n", [1, 4, gain_iteration.MAX_SIZE])
def test_finds_the_stabilising_solution_for_each_input_matrix(n):
    rng = np.random.default_rng(n)
    A = rng.normal(size=(n, n)) / np.sqrt(n) - 3 * np.eye(n)
    C = rng.normal(size=(n, n)) / np.sqrt(n)
    # Sizes over several decades settle at different steps, and 60 rows take several chunks.
    b = rng.normal(size=(60, n)) * np.geomspace(1e-4, 10, 60)[:, None]
    solutions = gain_iteration.tabulate(A, C.T @ C, np.zeros(n)).solve(b)
    assert len(solutions) == len(b)
    for row, P in zip(b, solutions):
        assert_stabilising(RiccatiEquation(A, row[:, None], C.T @ C, np.eye(1), False), P)


def scalar_solver(guess):
    """Return the solver of -2 p + 3 = (b p)^2. For b = 1, its roots are 1 and -3."""
    return gain_iteration.tabulate(-np.eye(1), 3 * np.eye(1), np.array([guess]))


def test_a_solution_that_does_not_stabilise_gives_nan():
    P = scalar_solver(-3.0).solve(np.array([[1.0], [-1.0]])).ravel()
    np.testing.assert_allclose(P, [np.nan, 1])


@pytest.mark.parametrize("b", [np.nan, 1e9])
def test_an_equation_that_does_not_settle_gives_nan_and_spoils_no_other(b):
    P = scalar_solver(0.0).solve(np.array([[b], [1.0], [0.0]])).ravel()
    np.testing.assert_allclose(P, [np.nan, 1, 1.5])


def test_a_singular_step_gives_nan():
    assert np.isnan(scalar_solver(-1.0).solve(np.ones((1, 1)))).all()
