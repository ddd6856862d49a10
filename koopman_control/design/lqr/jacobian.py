"""LQR on the Jacobian linearisation, with its causes of failure named.

A neutral mode that the cost cannot see, such as a free position, leaves the Riccati equation with
no stabilising solution. So such modes are split off and left alone, and the equation is solved on
the rest of the state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...algebra.printing import numbers
from ...arrays import BoolArray, ComplexArray, FloatArray, IntArray
from ...errors import DesignError
from ...linalg.controllability import KalmanDecomposition
from ...linalg.riccati.equation import gain
from ...linalg.riccati.stabilising import stabilising_solution
from ...linalg.scaling import balancing_scales, clean_product, pivots
from ...linalg.spectra import growth, spectrum, typical_rate
from ...systems.weights import Weights
from ..refusals import fixed_growth, refuse_growing_modes, undamped_modes_error

# An entry this far below the largest, in units that make them comparable, is a rounded zero. It
# leaves room for the rounding errors of a factorisation to grow some thousand times.
_NOISE = 1e-12


class LQRSolution(NamedTuple):
    """The gain, the Riccati solution, and the neutral modes that cost nothing and stay put."""

    K: FloatArray
    P: FloatArray
    idle_modes: ComplexArray


class _CostlyPart(NamedTuple):
    """The coordinates `rows @ x`, which the idle modes do not move.

    The columns `kept` of `rows` are the identity.
    """

    rows: FloatArray
    kept: IntArray
    idle_modes: ComplexArray


def require_smooth(*jacobians: FloatArray) -> None:
    """Refuse an operating point at which these Jacobians of the plant are not finite."""
    if not all(np.isfinite(jacobian).all() for jacobian in jacobians):
        raise DesignError(
            "the plant is not smooth at this operating point: it has a kink, a jump or an infinite "
            "slope. Pass another operating_point."
        )


def time_constants(closed: FloatArray, idle: int, discrete: bool) -> tuple[float, float]:
    """Return a loop's slowest and fastest, without the `idle` modes that are left alone."""
    poles = spectrum(closed)
    decays = 1 - np.abs(poles) if discrete else -poles.real
    rates = np.abs(poles - 1) if discrete else np.abs(poles)
    moving = np.argsort(decays)[idle:]
    if not len(moving):
        return 1.0, 1.0  # nothing has a cost, so any time scale serves
    return float(1 / decays[moving].min()), float(1 / rates[moving].max())


def _directions(unseen: KalmanDecomposition, modes: ComplexArray, chosen: BoolArray) -> FloatArray:
    """Return rows that span the states of the chosen unseen modes, by an ordered Schur form."""

    def is_chosen(real: float, imaginary: float = 0.0) -> bool:
        nearest = np.abs(modes - real - 1j * imaginary).argmin()
        return bool(chosen[nearest])

    balanced, balancing = scipy.linalg.matrix_balance(unseen.fixed_A.T)
    _, vectors, count = scipy.linalg.schur(balanced, sort=is_chosen)
    vectors[np.abs(vectors) < _NOISE] = 0
    return clean_product((balancing @ vectors[:, :count]).T, unseen.fixed_rows)


def _costly_part(A: FloatArray, Q: FloatArray, discrete: bool) -> _CostlyPart:
    """Leave out the neutral modes that Q cannot see."""
    n = len(A)
    unseen = KalmanDecomposition(A.T, Q)  # by duality, its fixed modes are the unobservable ones
    modes = spectrum(unseen.fixed_A)
    neutral = growth(modes, discrete) == 0
    if not neutral.any():
        return _CostlyPart(np.eye(n), np.arange(n), modes[neutral])
    directions = _directions(unseen, modes, neutral)
    # Drop one state for each idle mode, chosen in balanced units so that the user's do not matter.
    scale = balancing_scales(A, np.zeros((n, 0)), np.zeros((0, n)), typical_rate(A))
    dropped = pivots(directions / scale)
    kept = np.setdiff1d(np.arange(n), dropped)
    rows = np.eye(n)[kept]
    inverse = np.asarray(np.linalg.inv(directions[:, dropped]), dtype=float)
    rows[:, dropped] = -clean_product(inverse, directions[:, kept]).T
    return _CostlyPart(rows, kept, modes[neutral])


def _without_rounding(K: FloatArray, P: FloatArray) -> FloatArray:
    """Zero the gains that are only rounding. They would add terms to the lifted loop."""
    root = np.sqrt(np.abs(np.diag(P)))
    # The input that each state asks for, at the size at which that state costs 1.
    effect = np.abs(K) / np.where(root > 0, root, np.inf)
    return np.where(effect <= _NOISE * effect.max(axis=1, keepdims=True), 0.0, K)


def local_lqr(
    A: FloatArray, B: FloatArray, weights: Weights, discrete: bool, labels: Sequence[str]
) -> LQRSolution:
    """Return the LQR design for (A, B). `labels` name the states in a refusal."""
    require_smooth(A, B)
    refuse_growing_modes(KalmanDecomposition(A, B), labels, discrete)

    Q, cross_gain = weights.without_cross_term()
    A = A - B @ cross_gain
    rows, kept, idle_modes = _costly_part(A, Q, discrete)
    costly_A = clean_product(rows, A[:, kept])
    costly_B = clean_product(rows, B)
    if (fixed_growth(KalmanDecomposition(costly_A, costly_B), discrete) >= 0).any():
        raise undamped_modes_error(A, B, Q, labels, discrete)

    costly_P = stabilising_solution(costly_A, costly_B, Q[np.ix_(kept, kept)], weights.R, discrete)
    if costly_P is None:
        raise DesignError(
            "the Riccati equation of the linearisation has no accurate stabilising solution. Its "
            f"eigenvalues are {numbers(spectrum(A))}: look for a mode that the inputs "
            "barely reach, or bring Q and R closer in size."
        )
    P = rows.T @ costly_P @ rows
    K = _without_rounding(gain(A, B, weights.R, P, discrete), P)
    return LQRSolution(K + cross_gain, P, idle_modes)
