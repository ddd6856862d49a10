"""Linear systems over one sample, during which their input is held (a zero-order hold)."""

import math

import numpy as np
import scipy.linalg

from ..arrays import FloatArray


def _with_held_input(A: FloatArray, B: FloatArray, hold: FloatArray) -> FloatArray:
    return np.block([[A, B], [np.zeros((len(hold), len(A))), hold]])


def over_time(A: FloatArray, B: FloatArray, time: float) -> tuple[FloatArray, FloatArray]:
    """Return F and G with x(time) = F x + G u for x' = A x + B u, from exp([[A, B], [0, 0]])."""
    n, m = B.shape
    whole = scipy.linalg.expm(time * _with_held_input(A, B, np.zeros((m, m))))
    return whole[:n, :n], whole[:n, n:]


def held_cost(A: FloatArray, B: FloatArray, weight: FloatArray, time: float) -> FloatArray:
    """Return W, where (x, u)' W (x, u) is the integral over the time of the rate with this weight.

    Van Loan's block exponential gives it for a short time. A long one would overflow for a stiff A,
    so it is doubled up to: W(2 t) = W(t) + E(t)' W(t) E(t), with E the exponential.
    """
    held = _with_held_input(A, B, np.zeros((B.shape[1],) * 2))
    rate = float(np.abs(np.linalg.eigvals(A)).max())
    doublings = max(math.ceil(math.log2(rate * time)), 0) if rate else 0
    # The weight is scaled to the size of 1, so that it does not set the exponential's steps.
    size = np.abs(weight).max() * time or 1.0
    block = np.block([[-held.T, weight / size], [np.zeros_like(held), held]])
    upper, lower = np.vsplit(scipy.linalg.expm(time / 2**doublings * block)[:, len(held) :], 2)
    move = lower
    cost = move.T @ upper
    for _ in range(doublings):
        cost = cost + move.T @ cost @ move
        move = move @ move
    symmetric: FloatArray = size * (cost + cost.T) / 2
    return symmetric


def over_steps(A: FloatArray, B: FloatArray, steps: int) -> tuple[FloatArray, FloatArray]:
    """Return F and G with x[steps] = F x + G u for x+ = A x + B u."""
    n, m = B.shape
    whole = np.linalg.matrix_power(_with_held_input(A, B, np.eye(m)), steps)
    return whole[:n, :n], whole[:n, n:]


def held_sum(A: FloatArray, B: FloatArray, weight: FloatArray, steps: int) -> FloatArray:
    """Return W, where (x, u)' W (x, u) is the sum over the steps of the cost with this weight."""
    if steps == 1:
        return weight
    first = steps // 2
    move = np.linalg.matrix_power(_with_held_input(A, B, np.eye(B.shape[1])), first)
    half = held_sum(A, B, weight, first)
    odd = move.T @ weight @ move if steps % 2 else 0
    total: FloatArray = half + move.T @ (half + odd) @ move
    return total


def phi_functions(M: FloatArray, count: int) -> list[FloatArray]:
    """Return phi_0(M) to phi_count(M), where phi_k(M) is the sum of M^j / (j + k)! over j.

    They are the first block row of the exponential of M followed by a chain of integrators,
    so a singular M needs no care.
    """
    n = len(M)
    whole = np.eye((count + 1) * n, k=n)
    whole[:n, :n] = M
    first_row = scipy.linalg.expm(whole)[:n]
    return list(np.split(first_row, count + 1, axis=1))
