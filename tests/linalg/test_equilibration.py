import numpy as np
import pytest

from koopman_control.linalg.scaling import equilibrate, equilibrated_rank, least_step


def test_an_outer_product_becomes_all_ones():
    matrix = np.outer([1e-9, -2.0, 1e7], [1e12, 3.0, 1e-4, -1.0])
    rows, columns = equilibrate(matrix)
    np.testing.assert_allclose(np.abs(matrix * columns / rows[:, None]), 1, rtol=1e-6)


def test_a_rounding_error_does_not_drag_the_scales_along():
    matrix = np.ones((4, 4))
    matrix[1, 2] = 1e-25
    rows, columns = equilibrate(matrix)
    np.testing.assert_allclose(columns / rows[:, None], 1, rtol=0.01)


@pytest.mark.parametrize("rank", range(6))
def test_the_rank_holds_in_any_units(rank):
    rng = np.random.default_rng(rank)
    matrix = rng.normal(size=(5, rank)) @ rng.normal(size=(rank, 7))
    units = 10.0 ** (rng.integers(-12, 13, (5, 1)) + rng.integers(-12, 13, 7))
    assert equilibrated_rank(matrix * units) == rank


def test_the_least_step_is_the_weighted_least_norm_solution():
    matrix = np.array([[1.0, 2.0, 3.0], [0.0, 1.0, -1.0]])
    error = np.array([1.0, 2.0])
    columns = np.array([1.0, 10.0, 0.1])
    weighted = columns[:, None] ** 2 * matrix.T
    truth = weighted @ np.linalg.solve(matrix @ weighted, error)
    units = np.array([1e-20, 1e9])
    step, rank = least_step(matrix * units[:, None], error * units, columns)
    np.testing.assert_allclose(step, truth)
    assert rank == 2


def test_an_equation_that_no_step_changes_is_left_out():
    step, rank = least_step(np.array([[2.0, 0], [0, 0]]), np.array([4.0, 1.0]), np.ones(2))
    np.testing.assert_allclose(step, [2, 0])
    assert rank == 1
