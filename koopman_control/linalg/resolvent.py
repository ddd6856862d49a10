"""Solve (s I - A) x = b for many s, with an accuracy that the states' units do not affect.

This is block forward substitution. The strongly connected blocks of A are solved in turn,
drivers first, so that no rounding leaks from a large state into a small one that it does not drive:

    (s I - A[k, k]) x[k] = b[k] + the sum of A[k, j] x[j] over the earlier blocks j.

Each block is balanced by LAPACK's `dgebal`. See B. N. Parlett and C. Reinsch, "Balancing a Matrix
for Calculation of Eigenvalues and Eigenvectors", 1969.
"""

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from .graph import blocks
from .scaling import StateScaling, coupling_scales

# Entries of the matrices s I - A held at one time: 16 MB, which is enough to hide Python's
# overhead for each batch.
_BATCH_ENTRIES = 2**20


def solve_block(A: FloatArray, s: ComplexArray, drive: ComplexArray) -> ComplexArray:
    """Return x for a strongly connected A. `drive` is `(state, *s.shape)`, and so is x."""
    n = len(A)
    if n == 1:
        return drive / (s - float(A[0, 0]))
    scaling = StateScaling(coupling_scales(A))
    balanced = scaling.scale_A(A)
    # NumPy solves a stack of systems, so each s gets a layer of its own.
    points = s.reshape(-1, 1, 1)
    drives = scaling.scale_B(drive.reshape(n, -1)).T[:, :, None]
    batch_size = max(1, _BATCH_ENTRIES // n**2)
    solutions = []
    for start in range(0, len(points), batch_size):
        batch = slice(start, start + batch_size)
        solutions.append(np.linalg.solve(points[batch] * np.eye(n) - balanced, drives[batch]))
    x = np.concatenate(solutions, dtype=complex)[:, :, 0].T
    return scaling.unscale_B(x).reshape(drive.shape)


class Resolvent:
    """(s I - A)^-1, for any A."""

    _A: FloatArray
    _blocks: list[IntArray]

    def __init__(self, A: FloatArray) -> None:
        self._A = A
        self._blocks = blocks(A != 0)

    def solve(self, s: ComplexArray, drive: FloatArray | ComplexArray) -> ComplexArray:
        """Return x, `(state, k)`, for k values of s and as many columns of `drive`."""
        x = np.zeros(drive.shape, dtype=complex)
        for block in self._blocks:
            rows = self._A[block]
            total_drive = np.asarray(drive[block] + rows @ x, dtype=complex)  # x[block] is still 0
            # A block that nothing drives stays at rest, even where s is one of its poles.
            if total_drive.any():
                x[block] = solve_block(rows[:, block], s, total_drive)
        return x
