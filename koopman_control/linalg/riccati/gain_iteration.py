"""Riccati equations that share one stable A and have one input, by Newton's method on the gain.

The equation is A'P + PA + Q = P b b'P, in continuous time. Let L(M) be the X that solves the
Lyapunov equation A'X + XA + M = 0. Then the gain k = P b obeys

    P = L(Q) - L(k k'),        k = L(Q) b - L(k k') b.

The second equation has n unknowns in place of n^2, and L is tabulated once for all b. With S(k)
the matrix that takes v to L((k v' + v k') / 2) b, Newton's step is

    (I + 2 S(k)) k_next = L(Q) b + S(k) k.

It is kept beside doubling since it makes a study of such a law two to three times faster.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import BoolArray, FloatArray, IntArray
from ..spectra import is_stable
from .equation import RiccatiEquation
from .stacks import are_positive_definite

#: The largest n to use this for. The table of L has n^4 entries, 2.7 MB at this size, and each b
#: costs as many operations, where a step of doubling costs a multiple of n^3.
MAX_SIZE = 24

# Newton's method takes a few steps from a nearby gain. One that needs more than this is better
# left to another solver.
_MOST_STEPS = 15
# The relative change of k that ends the steps. The error that is left is about its square.
_SETTLED = 1e-6
# Equations solved together. Each holds n^3 numbers, which should stay in the processor's cache.
_CHUNK = 25
# Once fewer than one equation in this many is unsettled, copying their tables out costs less than
# multiplying by all of them.
_FEW_ARE_ONE_IN = 3
# How far below zero rounding may put an eigenvalue of P, in units that give P a unit diagonal.
_SEMIDEFINITE_SLACK = 1e-10
# The iteration must reproduce such a P this closely. It subtracts from the cost of doing nothing,
# so it loses digits where that is far larger than P.
_AGREEMENT = 1e-11


@dataclass(frozen=True, eq=False)
class GainIteration:
    """The tables of L for one A and Q. Make them with `tabulate`."""

    #: L(Q), the cost of doing nothing.
    open_loop_cost: FloatArray
    #: The gain from which every iteration starts.
    guess: FloatArray
    #: b @ this is a table which, as an (n^2, n) matrix, takes k to the entries of S(k).
    slopes: FloatArray
    #: The rows and the columns of the upper triangle, in which symmetric matrices are packed.
    rows: IntArray
    columns: IntArray
    #: For each entry of a symmetric matrix, its place in the packed form.
    places: IntArray
    #: A packed M @ this is the packed L(M).
    packed_lyapunov: FloatArray

    def solve(self, b: FloatArray) -> FloatArray:
        """Return P for each row of b, and NaN where this did not find the stabilising solution."""
        chunks = [self._solve_chunk(b[i : i + _CHUNK]) for i in range(0, len(b), _CHUNK)]
        return np.concatenate(chunks)

    def _solve_chunk(self, b: FloatArray) -> FloatArray:
        k, found = self._gains(b)
        packed_outer = k[:, self.rows] * k[:, self.columns]
        saving = packed_outer @ self.packed_lyapunov
        P: FloatArray = self.open_loop_cost - saving[:, self.places]
        # Newton's method may settle on any solution. As A is stable, the stabilising one is the
        # only one that is semidefinite.
        identity = np.eye(b.shape[1])
        P[~found] = identity  # known failures would only slow the test down
        found &= are_positive_definite(P + _SEMIDEFINITE_SLACK * identity)
        P[~found] = np.nan
        return P

    def _gains(self, b: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Return Newton's last k for each row of b, and whether it settled."""
        count, n = b.shape
        identity = np.eye(n)
        tables = (b @ self.slopes).reshape(count, n * n, n)
        open_loop_gain = (b @ self.open_loop_cost)[:, :, None]
        k = np.tile(self.guess[:, None], (count, 1, 1))
        settled = np.zeros(count, dtype=bool)
        for _ in range(_MOST_STEPS):
            active = np.flatnonzero(~settled)
            current = k[active]
            if _FEW_ARE_ONE_IN * len(active) < count:
                entries = tables[active] @ current
            else:
                entries = (tables @ k)[active]
            S = entries.reshape(-1, n, n)
            try:
                following = np.linalg.solve(identity + 2 * S, open_loop_gain[active] + S @ current)
            except np.linalg.LinAlgError:
                break
            change = np.abs(following - current).max(axis=(1, 2))
            settled[active] = change <= _SETTLED * np.abs(following).max(axis=(1, 2))
            k[active] = following
            if settled.all():
                break
        return k[:, :, 0], settled


def tabulate(A: FloatArray, Q: FloatArray, guess: FloatArray) -> GainIteration:
    """Return the solver for this stable A and this Q, which starts from the gain `guess`."""
    n = len(A)
    identity = np.eye(n)
    # L as a matrix on flattened matrices, then with four indices: L(M)[i, j] from M[k, l].
    lyapunov = -np.linalg.inv(np.kron(A.T, identity) + np.kron(identity, A.T))
    tensor = lyapunov.reshape(n, n, n, n)
    on_symmetric = (tensor + tensor.transpose(0, 1, 3, 2)) / 2

    rows, columns = np.triu_indices(n)
    places = np.zeros((n, n), dtype=np.intp)
    places[rows, columns] = np.arange(len(rows))
    places[columns, rows] = np.arange(len(rows))
    # A packed entry off the diagonal stands for two entries of the matrix.
    copies = np.where(rows == columns, 1.0, 2.0)
    packed = on_symmetric[rows, columns][:, rows, columns] * copies

    return GainIteration(
        open_loop_cost=(lyapunov @ Q.ravel()).reshape(n, n),
        guess=guess,
        slopes=np.ascontiguousarray(on_symmetric.reshape(n, -1)),
        rows=rows,
        columns=columns,
        places=places,
        packed_lyapunov=np.ascontiguousarray(packed.T),
    )


def tabulate_if_suited(equation: RiccatiEquation, P: FloatArray) -> GainIteration | None:
    """Return the solver for this equation's A and Q, if it applies and finds its solution P."""
    A, B, Q, R, discrete = equation
    if discrete or len(R) > 1 or len(P) > MAX_SIZE or not is_stable(A, discrete=False):
        return None
    b = B.T / np.sqrt(R)
    iteration = tabulate(A, Q, guess=P @ b[0])
    error = np.abs(iteration.solve(b)[0] - P).max()
    return iteration if error < _AGREEMENT else None
