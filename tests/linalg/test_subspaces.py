import numpy as np

from koopman_control.linalg.scaling import clean_product, pivots


def test_pivots_are_the_first_independent_columns():
    assert pivots(np.array([[1.0, 2, 0, 5], [2, 4, 1, 5]])) == [0, 2]
    assert pivots(np.array([[1, 1j, 0], [1j, -1, 1]])) == [0, 2]


def test_a_tiny_column_is_no_pivot():
    assert pivots(np.array([[1e-6, 0.5, 1.0]])) == [1]


def test_only_what_cancels_becomes_zero():
    left = np.array([[0.1, 0.2, -0.3], [1e-200, 0, 0], [1, 1e-9, -1]])
    product = clean_product(left, np.ones(3))
    np.testing.assert_allclose(product, [0, 1e-200, 1e-9], rtol=1e-6, atol=0)
