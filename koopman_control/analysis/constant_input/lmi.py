"""The best constant B and the bound on its error, by linear matrix inequalities.

The first part states the error and what a storage function proves of it. The second is the
semidefinite program for a few matrices B_k, and the third extends its answer to all of them.
"""

import threading
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import numpy as np
import scipy.linalg

from ...arrays import FloatArray
from ...errors import DesignError
from ...linalg.graph import blocks, reached
from ...linalg.scaling import StateScaling, fastest_rate
from ...linalg.spectra import typical_rate
from ...linalg.tolerances import CANCELLATION, ROUNDING
from ...notices import warn_user
from ..convex import import_cvxpy, ran_to_its_end

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression, Variable

# --------------------------------------------------------------------------------------------------
# The error that a constant B makes, and the bounds that a quadratic storage function proves.
#
# With E = B(p) - B the error obeys e' = A e + E u and y = C e. A discrete one is written
# e+ = e + h (A e + E u), which stays well scaled under fast sampling, and h = 0 is continuous time.
# With no input, e'Pe falls at the rate e'Se beyond what the output must be paid, where the slack is
#
#     S = -A'P - PA - h A'PA - C'C.
#
# If S and P are positive definite, completing the square bounds the squared l2 gain by the largest
# eigenvalue of E'WE, with
#
#     W = (P + h A'P)' S^-1 (P + h A'P) + h P.
#
# This is the bounded-real lemma. For the generalised H2 norm, C'C leaves S, and the bound is
# multiplied by the largest ratio of y'y to e'Pe. Both norms are those of Iacob, Toth and Schoukens,
# "Optimal Synthesis of LTI Koopman Models for Nonlinear Systems with Inputs", arXiv 2206.07534.

Norm = Literal["l2", "h2"]
# The solver's unknown and its answer go through the same formula.
_Matrix = TypeVar("_Matrix", FloatArray, "Expression")


@dataclass(frozen=True)
class ErrorSystem:
    """A stable A, the outputs' C, the step h, and the norm to bound."""

    A: FloatArray
    C: FloatArray
    step: float
    norm: Norm

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def discrete(self) -> bool:
        return self.step > 0

    def slack(self, P: _Matrix) -> _Matrix:
        """Return S."""
        A = self.A
        fall: _Matrix = -A.T @ P - P @ A - self.step * (A.T @ P @ A)
        if self.norm == "l2":
            fall = fall - self.C.T @ self.C
        return fall

    def bounds(self, P: FloatArray, input_errors: FloatArray) -> FloatArray:
        """Return the least bound that P proves for each E of a stack, by eigenvalues alone."""
        slack = self.slack(P)
        if min(np.linalg.eigvalsh(slack)[0], np.linalg.eigvalsh(P)[0]) <= 0:
            raise DesignError(
                "the LMI solver's answer fails our eigenvalue check. Shrink the region, or rescale "
                "the states."
            )
        coupling = P + self.step * self.A.T @ P
        W = coupling.T @ np.linalg.solve(slack, coupling) + P * self.step
        squared = np.linalg.eigvalsh(input_errors.mT @ W @ input_errors)[:, -1]
        if self.norm == "h2":
            peak = scipy.linalg.eigvalsh(self.C.T @ self.C, P)[-1]
            squared = peak * squared
        return np.asarray(np.sqrt(squared), dtype=np.float64)

    def gramian(self, C: FloatArray) -> FloatArray:
        """Return the observability Gramian G of any outputs: A'G + GA + h A'GA = -C'C."""
        A = self.A
        if self.discrete:
            # The bilinear transform keeps the Gramian, and is accurate for a short step.
            inverse = np.linalg.inv(np.eye(self.n) + self.step / 2 * A)
            A = A @ inverse
            C = C @ inverse
        gramian: FloatArray = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
        return gramian

    def natural_scales(self) -> FloatArray:
        """Return the state scales in which P is near a unit diagonal.

        A must be in units of its own rate. The solver's margin then means the same in any units.
        """
        rates = np.zeros(self.n)
        for block in blocks(self.A != 0):
            rates[block] = fastest_rate(self.A[np.ix_(block, block)])
        # The Gramian is accurate only beside its largest entry, so the states are evened out first.
        gains = self._path_gains(rates)
        scaling = StateScaling(1 / gains)
        evened = ErrorSystem(scaling.scale_A(self.A), scaling.scale_C(self.C), self.step, self.norm)
        energy = np.diag(evened.gramian(evened.C))
        # Paths can cancel. Such a state gets the energy that one path alone would give it.
        # The Gramian of a state that the outputs cannot see is only rounding.
        energy = np.where(energy > ROUNDING * energy.max(), energy, 1 / rates)
        # P measures the output's energy for the l2 gain, and its squared peak for the other norm.
        diagonal: FloatArray = energy if self.norm == "l2" else energy * rates
        return 1 / (gains * np.sqrt(diagonal))

    def _path_gains(self, rates: FloatArray) -> FloatArray:
        """Return the gain of each state's strongest path to an output."""
        links = np.abs(self.A) / rates[:, None]
        gains: FloatArray = np.abs(self.C).max(axis=0)
        for _ in range(self.n):  # no path has more links
            through_others = (gains[:, None] * links).max(axis=0)
            gains = np.maximum(gains, through_others)
        return gains


# --------------------------------------------------------------------------------------------------
# The semidefinite program for the best constant B, in the terms above.
#
# It minimises the level subject to E_k' W E_k <= level I for each E_k = B_k - B. With Y = P B as
# the unknown, that is linear (Iacob, Toth and Schoukens, arXiv 2206.07534).
#
# Let V be a basis of the columns of all the B_k, and G = [P V, Y]. Then P E_k = G c_k for known
# c_k. So one large inequality serves every k. By Schur's complement it makes Z an upper bound on G'
# P^-1 W P^-1 G:
#
#     [ S             (I + h A)' G    0           ]
#     [ G' (I + h A)  Z               -sqrt(h) G' ]  >=  0.
#     [ 0             -sqrt(h) G      P           ]
#
# Continuous time needs only its first two rows and columns. Each k adds just c_k' Z c_k <= level I.

_SOLVER_FAILED = "the LMI solver failed. Shrink the region, or rescale the states."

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


def _varying_directions(system: ErrorSystem, matrices: FloatArray) -> FloatArray:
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


def _solve_near(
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
    raise DesignError(_SOLVER_FAILED)


def _cvxpy() -> ModuleType:
    return import_cvxpy("best_lti")


# --------------------------------------------------------------------------------------------------
# The best constant B for thousands of matrices B_k, by an exchange method.
#
# Few of the B_k decide the optimum. So the program above is solved for a few, its answer is
# checked at all of them by eigenvalues, and those that it serves worst join the next round. Every
# bound that is returned has passed that check, whatever the solver reported.

# This many of the worst served matrices join in each round. More make a round slower, and fewer
# make more rounds.
_ADDED = 32
# A bound on the work. The best answer up to then still holds.
_ROUNDS = 30
# A matrix is served worse than those imposed if its bound is larger by this share, which is above
# the solver's error and below the digits that are printed.
_VIOLATION = 1e-6
# The solver is accurate only if P and the bound are near 1. Past these sizes it is run again, in
# coordinates that bring them there. Each such run costs a round, so there are few.
_LARGE_BOUND = 10
_LARGE_CONDITION = 1e3
_RESCALINGS = 3
# If the first run fails, the Gramian sets those coordinates. This much makes it definite, and
# keeps the condition of the change of coordinates near 1e3.
_GRAMIAN_FLOOR = 1e-6


class BoundedInput(NamedTuple):
    """A constant B, and a bound on its error that holds at all the matrices."""

    B: FloatArray
    bound: float


def best_input(
    A: FloatArray, matrices: FloatArray, C: FloatArray, discrete: bool, norm: Norm
) -> BoundedInput:
    """Return the best B for a stable A and a stack of matrices `(k, n, m)`."""
    B = (matrices.max(axis=0) + matrices.min(axis=0)) / 2
    widths = np.ptp(matrices, axis=0)
    # Only the states on a path from a varying row of B to an output carry any of the error.
    excited = reached(A != 0, (widths != 0).any(axis=1))
    observed = reached(A.T != 0, (C != 0).any(axis=0))
    kept = excited & observed
    if not kept.any():
        return BoundedInput(B, 0.0)
    A = A[np.ix_(kept, kept)]
    C = C[:, kept]

    # Time, the states and the input get units in which the solver sees numbers near 1.
    if discrete:
        A = A - np.eye(len(A))
    rate = typical_rate(A)
    step = rate if discrete else 0.0
    scaling = StateScaling(ErrorSystem(A / rate, C, step, norm).natural_scales())
    system = ErrorSystem(scaling.scale_A(A) / rate, scaling.scale_C(C), step, norm)
    input_scale = scaling.scale_B(widths[kept]).max()
    deviations = scaling.scale_B((matrices - B)[:, kept]) / input_scale

    best = _exchange(system, deviations)
    B[kept] += scaling.unscale_B(best.B) * input_scale
    # B was not divided by the rate, as A was. A peak, unlike an energy, gives back half of that.
    time_scale = rate if norm == "l2" else rate**0.5
    return BoundedInput(B, float(best.bound * input_scale / time_scale))


def _exchange(system: ErrorSystem, matrices: FloatArray) -> BoundedInput:
    """Return B and its bound, imposing only the matrices that prove to matter."""
    basis = _varying_directions(system, matrices)
    imposed = _extremes(matrices)
    violated: list[int] = []
    checked: list[BoundedInput] = []
    guess = Storage(np.eye(system.n), 1.0)
    rescalings = 0
    for _ in range(_ROUNDS):
        try:
            P, B = _solve_near(system, matrices[imposed], basis, guess)
            bounds = system.bounds(P, matrices - B)
            found = Storage(P, float(bounds.max()))
            is_far = _is_far(found, guess)
        except (DesignError, np.linalg.LinAlgError) as error:
            if checked:
                if violated:
                    _warn_of_early_end()
                break
            if rescalings > 0:
                raise DesignError(_SOLVER_FAILED) from error
            guess = _gramian_guess(system)
            rescalings += 1
            continue

        checked.append(BoundedInput(B, found.bound))
        violated = _worst_served(bounds, imposed)
        imposed += violated
        if is_far and rescalings < _RESCALINGS:
            guess = found
            rescalings += 1
        elif not violated:
            break
    return min(checked, key=lambda candidate: candidate.bound)


def _extremes(matrices: FloatArray) -> list[int]:
    """Return the indices of the matrices in which some entry is largest or least."""
    entries = matrices.reshape(len(matrices), -1)
    indices = np.union1d(entries.argmax(axis=0), entries.argmin(axis=0))
    return [int(index) for index in indices]


def _worst_served(bounds: FloatArray, imposed: list[int]) -> list[int]:
    """Return the indices of the largest bounds, if they exceed those that were imposed."""
    level = (1 + _VIOLATION) * bounds[imposed].max()
    largest = np.argsort(-bounds)[:_ADDED]
    return [int(index) for index in largest if bounds[index] > level]


def _is_far(found: Storage, guess: Storage) -> bool:
    """Tell whether the answer was badly scaled in the coordinates of the guess."""
    sizes = scipy.linalg.eigvalsh(found.P, guess.P)
    is_ill_conditioned = sizes[-1] > _LARGE_CONDITION * sizes[0]
    return bool(is_ill_conditioned or found.bound > _LARGE_BOUND * guess.bound)


def _gramian_guess(system: ErrorSystem) -> Storage:
    return Storage(system.gramian(system.C) + _GRAMIAN_FLOOR * np.eye(system.n), 1.0)


def _warn_of_early_end() -> None:
    warn_user(
        "the LMI solver failed before it reached the least bound. The bound returned "
        "holds, but a smaller one may exist."
    )
