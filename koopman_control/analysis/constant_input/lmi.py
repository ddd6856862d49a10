"""The semidefinite program for the best constant B, in the terms of `error_system.py`.

It minimises the level subject to E_k' W E_k <= level I for each E_k = B_k - B. With Y = P B as the
unknown, that is linear (Iacob, Toth and Schoukens, arXiv 2206.07534).

Let V be a basis of the columns of all the B_k, and G = [P V, Y]. Then P E_k = G c_k for known c_k.
So one large inequality serves every k. By Schur's complement it makes Z an upper bound on
G' P^-1 W P^-1 G:

    [ S             (I + h A)' G    0           ]
    [ G' (I + h A)  Z               -sqrt(h) G' ]  >=  0.
    [ 0             -sqrt(h) G      P           ]

Continuous time needs only its first two rows and columns. Each k adds just c_k' Z c_k <= level I.
"""

import threading
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.linalg

from ...arrays import FloatArray
from ...errors import DesignError
from ...linalg.tolerances import CANCELLATION
from ..convex import import_cvxpy, ran_to_its_end
from .error_system import ErrorSystem

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression, Variable

SOLVER_FAILED = "the LMI solver failed. Shrink the region, or rescale the states."

# S and P are kept this far from singular: ten times the solver's tolerance, with P near I.
_MARGIN = 1e-7
# Relative gaps to the optimum. The solver can stall just short of the first, with no answer.
_GAPS = (1e-8, 1e-3)
# Clarabel's memory grows as the fourth power of an inequality's rows.
_MAX_ROWS = 100
# CVXPY numbers its variables with one unguarded counter, and keeps other global state.
_CVXPY_LOCK = threading.Lock()


class Storage(NamedTuple):
    """A storage function e'Pe, and the bound that it proves."""

    P: FloatArray
    bound: float


def varying_directions(system: ErrorSystem, matrices: FloatArray) -> FloatArray:
    """Return V, an orthonormal basis of the matrices' columns, if the LMI that it makes fits."""
    _, n, m = matrices.shape
    columns = matrices.mT.reshape(-1, n)
    _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    basis: FloatArray = directions[sizes > CANCELLATION * sizes[0]].T
    rows = n + basis.shape[1] + m
    if system.discrete:
        rows += n
    if rows > _MAX_ROWS:
        raise DesignError(
            f"the LMI would have {rows} rows, past the limit of {_MAX_ROWS}. Use a model with "
            "fewer observables, or fix some variables of the region at one value."
        )
    return basis


def solve_near(
    system: ErrorSystem, matrices: FloatArray, basis: FloatArray, guess: Storage
) -> tuple[FloatArray, FloatArray]:
    """Return P and B, solved for in coordinates in which the guess has P = I and a bound of 1."""
    forward = scipy.linalg.cholesky(guess.P)
    back = np.linalg.inv(forward)
    moved = ErrorSystem(forward @ system.A @ back, system.C @ back, system.step, system.norm)
    moved_basis = np.linalg.qr(forward @ basis)[0]
    with _CVXPY_LOCK:
        P, B = _solve(moved, forward @ matrices / guess.bound, moved_basis)
    # The solver can miss the margin in a slow mode. This Gramian adds I to S, and so restores it.
    least_slack = np.linalg.eigvalsh(moved.slack(P))[0]
    if least_slack <= 0:
        P = P + (_MARGIN - least_slack) * moved.gramian(np.eye(moved.n))
    return forward.T @ P @ forward, back @ B * guess.bound


def _solve(
    system: ErrorSystem, matrices: FloatArray, basis: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return P and B."""
    cp = _cvxpy()
    _, n, m = matrices.shape
    width = basis.shape[1] + m
    P = cp.Variable((n, n), symmetric=True)
    Y = cp.Variable((n, m))
    level = cp.Variable()
    Z = cp.Variable((width, width), symmetric=True)

    least_P = _MARGIN * np.eye(n)
    if system.norm == "h2":
        least_P = least_P + system.C.T @ system.C  # so that e'Pe bounds the output's square
    G = cp.hstack([P @ basis, Y])
    constraints = [P >> least_P, _shared_inequality(system, P, G, Z)]
    for matrix in matrices:
        c = np.vstack([basis.T @ matrix, -np.eye(m)])
        spare = level * np.eye(m) - c.T @ Z @ c
        # With one input it is a number, which needs no semidefinite cone.
        constraints.append(spare >= 0 if m == 1 else spare >> 0)

    _minimise(level, constraints)
    if P.value is None:
        raise DesignError(
            "the LMI solver found no solution. Shrink the region, or rescale the states."
        )
    return P.value, np.linalg.solve(P.value, Y.value)


def _shared_inequality(
    system: ErrorSystem, P: "Expression", G: "Expression", Z: "Expression"
) -> "Constraint":
    """Return the large inequality of the module's docstring."""
    identity = np.eye(system.n)
    slack = system.slack(P) - _MARGIN * identity
    coupling = (identity + system.step * system.A).T @ G
    if system.discrete:
        zero = np.zeros_like(identity)
        direct = -(system.step**0.5) * G
        rows = [[slack, coupling, zero], [coupling.T, Z, direct.T], [zero, direct, P]]
    else:
        rows = [[slack, coupling], [coupling.T, Z]]
    block = _cvxpy().bmat(rows)
    # The block is symmetric, but CVXPY cannot tell.
    inequality: Constraint = (block + block.T) / 2 >> 0
    return inequality


def _minimise(level: "Variable", constraints: list["Constraint"]) -> None:
    """Leave the solution in the variables, or None if the solver finds that there is none."""
    cp = _cvxpy()
    for gap in _GAPS:
        if ran_to_its_end(cp.Problem(cp.Minimize(level), constraints), tol_gap_rel=gap):
            return
    raise DesignError(SOLVER_FAILED)


def _cvxpy() -> ModuleType:
    return import_cvxpy("best_lti")
