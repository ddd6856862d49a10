import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from koopman_control.models.flow import readers_over_time


@pytest.mark.parametrize("discrete", [False, True])
def test_the_readers_of_a_large_matrix_are_rows_of_its_transition_matrix(discrete):
    rng = np.random.default_rng(0)
    A = np.diag(rng.uniform(-0.9, -0.1, 320))
    A[0, 5:15] = rng.normal(size=10)  # a state with few drivers, and one with many
    A[1, 10:] = rng.normal(size=310)
    A[5, 0] = 0.1
    steps = np.array([1.0, 2.0])
    readers = readers_over_time(sparse.csr_array(A), 3, steps, discrete)
    for time, reader in zip([0, 1, 3], readers, strict=True):
        whole = np.linalg.matrix_power(A, time) if discrete else scipy.linalg.expm(A * time)
        np.testing.assert_allclose(reader, whole[:3].T, atol=1e-13)
