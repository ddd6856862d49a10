"""The gains on the fixed modes that keep them out of the placed ones, by least squares.

With w the movable coordinates, f the fixed ones and u = -K w - G f, the loop is

    w' = (A - B K) w + (coupling - B G) f,      f' = fixed_A f.

No G changes a pole. If B G can equal the coupling, then w does not feel f at all. Otherwise f
forces the response w = -X f, where X solves the Sylvester equation

    (A - B K) X - X fixed_A = coupling - B G,

and we choose G to make X least. That needs a model that is linear everywhere, and fixed modes
away from the poles. Failing that, G makes the remaining coupling least.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arrays import ComplexArray, FloatArray, IntArray
from ...linalg.controllability import KalmanDecomposition
from ...linalg.scaling import StateScaling, smooth_balancing_scales
from ...linalg.spectra import drift_matrix, typical_rate
from ...linalg.tolerances import CANCELLATION
from .assignment import independent_inputs, standard_order, standard_scaling

# The condition number up to which eigenvectors can be told apart. They then keep ten digits.
_DISTINCT_MODES = 1e6
# The most gains that are fitted to the forced response. Each may cost a Sylvester equation.
_MOST_FITTED_GAINS = 500
# A fixed mode this near to a placed pole, as a share of the widest such gap, resonates with it.
# X grows with the inverse of the gap, and then says little about the transient.
_RESONANT = 1e-4


class OrderedSplit(NamedTuple):
    """A Kalman decomposition of the coordinates z[order]."""

    split: KalmanDecomposition
    order: IntArray


@dataclass(frozen=True, eq=False)
class _ForcedLoop:
    """The placed loop w' = closed w + B v + coupling f, driven by f' = fixed_A f."""

    closed: FloatArray
    B: FloatArray
    coupling: FloatArray
    fixed_A: FloatArray


def standard_split(split: KalmanDecomposition, n: int, discrete: bool) -> OrderedSplit:
    """Return the decomposition with the first n coordinates in standard order.

    Where a movable mode spans several states, the order decides which of them is shielded.
    """
    order = np.arange(len(split.A))
    spans_other_states = split.basis[split.others].any()
    if not spans_other_states:
        return OrderedSplit(split, order)
    drift = drift_matrix(split.A[:n, :n], discrete)
    rate = typical_rate(drift)
    scaling = standard_scaling(drift, split.B[:n], rate)
    B = scaling.scale_B(split.B[:n])
    order[:n] = standard_order(scaling.scale_A(drift) / rate, B @ independent_inputs(B))
    reordered = KalmanDecomposition(split.A[np.ix_(order, order)], split.B[order])
    return OrderedSplit(reordered, order)


def shielding_gain(
    split: KalmanDecomposition, K: FloatArray, *, linear: bool, discrete: bool
) -> FloatArray:
    """Return the gain G on the fixed modes that best keeps them out of those that K places."""
    closed = split.movable_A - split.movable_B @ K
    rate = typical_rate(drift_matrix(closed, discrete))
    # Least squares compares the states with each other, so they need their standard units.
    scaling = standard_scaling(drift_matrix(split.movable_A, discrete), split.movable_B, rate)
    B = scaling.scale_B(split.movable_B)
    input_mix = independent_inputs(B)
    loop = _ForcedLoop(
        closed=scaling.scale_A(closed),
        B=B @ input_mix,
        coupling=scaling.scale_B(split.A[np.ix_(split.kept, split.others)]),
        fixed_A=split.fixed_A,
    )
    G = _least_squares(loop.B, loop.coupling)
    if linear and G.size <= _MOST_FITTED_GAINS and not _cancels(G, loop):
        fitted = _least_forced_response(loop, rate)
        if fitted is not None:
            G = fitted
    return input_mix @ G


def _least_squares(matrix: FloatArray, target: FloatArray) -> FloatArray:
    solution, *_ = np.linalg.lstsq(matrix, target)
    return np.asarray(solution, dtype=float)


def _cancels(G: FloatArray, loop: _ForcedLoop) -> bool:
    remainder = np.abs(loop.B @ G - loop.coupling)
    return bool((remainder <= CANCELLATION * np.abs(loop.coupling).max(axis=0)).all())


def _least_forced_response(loop: _ForcedLoop, rate: float) -> FloatArray | None:
    """Return the gain that makes X least, or None if a fixed mode resonates with a pole."""
    # The fixed part is a system with no input, and with the coupling as its output.
    no_inputs = np.zeros((len(loop.fixed_A), 0))
    scaling = StateScaling(smooth_balancing_scales(loop.fixed_A, no_inputs, loop.coupling, rate))
    scaled = replace(
        loop, coupling=scaling.scale_C(loop.coupling), fixed_A=scaling.scale_A(loop.fixed_A)
    )
    modes, shapes = np.linalg.eig(scaled.fixed_A)
    gaps = np.abs(np.linalg.eigvals(loop.closed)[:, None] - modes)
    if gaps.min() < _RESONANT * gaps.max():
        return None
    if np.linalg.cond(shapes) < _DISTINCT_MODES:
        return scaling.unscale_K(_fit_mode_by_mode(scaled, modes, shapes))
    return scaling.unscale_K(_fit_jointly(scaled))


def _fit_mode_by_mode(loop: _ForcedLoop, modes: ComplexArray, shapes: ComplexArray) -> FloatArray:
    """Return the gain that makes least the response which each fixed mode forces.

    Along an eigenvector of fixed_A, the Sylvester equation is a plain linear one.
    """
    identity = np.eye(len(loop.closed))
    drives = loop.coupling @ shapes
    modal_gains = []
    for mode, drive in zip(modes, drives.T):
        responses = np.linalg.solve(loop.closed - mode * identity, np.column_stack([loop.B, drive]))
        to_inputs = responses[:, :-1]
        to_mode = responses[:, -1]
        modal_gain, *_ = np.linalg.lstsq(to_inputs, to_mode)
        modal_gains.append(modal_gain)
    # Conjugate modes have conjugate gains, so G is real up to rounding.
    G = np.linalg.solve(shapes.T, np.array(modal_gains)).T
    return np.asarray(G.real, dtype=float)


def _fit_jointly(loop: _ForcedLoop) -> FloatArray:
    """Return the gain that makes the whole forced response least, where modes repeat.

    X is linear in G, so each entry of G gives one column of a least-squares problem.
    """
    m = loop.B.shape[1]
    fixed_count = len(loop.fixed_A)
    unit_gains = np.eye(m * fixed_count).reshape(-1, m, fixed_count)
    effects = [_forced_response(loop, loop.B @ unit_gain) for unit_gain in unit_gains]
    entries = _least_squares(np.transpose(effects), _forced_response(loop, loop.coupling))
    return entries.reshape(m, fixed_count)


def _forced_response(loop: _ForcedLoop, drive: FloatArray) -> FloatArray:
    """Return the entries of X for this right-hand side, by SciPy's Bartels-Stewart method."""
    X: FloatArray = scipy.linalg.solve_sylvester(loop.closed, -loop.fixed_A, drive)
    return X.ravel()
