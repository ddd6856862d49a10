import numpy as np
import pytest

from koopman_control.linalg.controllability import controllable_subspace


@pytest.mark.parametrize("sample_time", [0, 1e-3])
def test_twin_lags_move_only_together(sample_time):
    A = np.diag([-1.0, -1.0, -2.0])
    if sample_time:
        A = np.eye(3) + sample_time * A
    basis, kept = controllable_subspace(A, np.array([[1e-9], [1e6], [1]]))
    assert kept.tolist() == [0, 2]
    np.testing.assert_allclose(basis, [[1, 0], [1e15, 0], [0, 1]], rtol=1e-10, atol=0)


def test_a_chain_of_weak_links_is_controllable():
    A = -np.diag(np.arange(1.0, 21)) + 1e-12 * np.eye(20, k=-1)
    assert len(controllable_subspace(A, np.eye(20, 1)).kept) == 20


@pytest.mark.parametrize(("heated", "rank"), [(0, 31), (15, 16)])
def test_a_rod_that_is_heated_in_the_middle_stays_symmetric(heated, rank):
    A = np.eye(31, k=1) + np.eye(31, k=-1) - 2 * np.eye(31)
    assert len(controllable_subspace(A, np.eye(31)[:, [heated]]).kept) == rank
