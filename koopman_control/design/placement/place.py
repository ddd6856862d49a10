"""Pole placement on the modes that feedback can move.

Most modes of a lifted model are fixed, so the model is first split by its Kalman decomposition.
`assignment.py` places the movable modes, and the gains on the fixed ones then shield them.

The split is made in the coordinates (x, e). With J = dphi/dx at the operating point,
e = z[n:] - J[n:] x is what the observables hold beyond their tangents, and the linearised model is

    x' = A_plant x + A12 e + B_plant u,      e' = (A22 - J[n:] A12) e.

No input reaches e, so the rank is decided on the plant's own states, however far they are from
the origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ...algebra.printing import numbers
from ...arrays import ComplexArray, FloatArray, IntArray
from ...controllers.controller import Controller
from ...errors import DesignError
from ...linalg.controllability import KalmanDecomposition
from ...linalg.scaling import StateScaling, clean_product, smooth_balancing_scales
from ...linalg.spectra import drift_matrix, spectrum, typical_rate
from ...linalg.tolerances import CANCELLATION, ROUNDING
from ...models.centred import centre
from ...models.model import KoopmanModel, numeric_model
from ...models.numeric_model import NumericModel
from ...systems.equilibria.operating_point import OperatingPointLike, read_point, require_no_kink
from ...systems.equilibria.point import Point
from ..refusals import describe_fixed, refuse_growing_modes, too_large
from ..state_feedback import constant_controller, require_inputs
from .assignment import assign, independent_inputs, match_poles, standard_order, standard_scaling

# --------------------------------------------------------------------------------------------------
# The gains on the fixed modes that keep them out of the placed ones, by least squares.
#
# With w the movable coordinates, f the fixed ones and u = -K w - G f, the loop is
#
#     w' = (A - B K) w + (coupling - B G) f,      f' = fixed_A f.
#
# No G changes a pole. If B G can equal the coupling, then w does not feel f at all. Otherwise f
# forces the response w = -X f, where X solves the Sylvester equation
#
#     (A - B K) X - X fixed_A = coupling - B G,
#
# and we choose G to make X least. That needs a model that is linear everywhere, and fixed modes
# away from the poles. Failing that, G makes the remaining coupling least.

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


def _standard_split(split: KalmanDecomposition, n: int, discrete: bool) -> OrderedSplit:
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


def _shielding_gain(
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


# --------------------------------------------------------------------------------------------------
# Read a user's list of poles, and pick from it those for the movable modes.

# A pole this near to a fixed mode, as a share of the mode, stands for it. That is loose enough for
# eigenvalues copied from the printed table, which has five digits.
_COPIED = 1e-4
# How far a copy of a fixed mode at zero may be off, as a share of the largest pole.
# It allows for a computed zero.
_COPIED_ZERO = 1e-9
# Two poles that were computed apart are a conjugate pair if they agree to nine digits.
_CONJUGATE = 1e-9


def _read_poles(poles: ArrayLike, discrete: bool) -> ComplexArray:
    """Return a checked copy of the poles, free of rounding noise."""
    message = "poles must be a list of finite numbers."
    try:
        values = np.atleast_1d(np.array(poles, dtype=complex))
    except (TypeError, ValueError):
        raise DesignError(message) from None
    if values.ndim != 1 or not np.isfinite(values).all():
        raise DesignError(message)
    return _without_noise(values, discrete)


def _without_noise(poles: ComplexArray, discrete: bool) -> ComplexArray:
    """Return the poles with exact zeros and exact repeats, where rounding has spoilt them."""
    least_size = 1.0 if discrete else 0.0
    noise = ROUNDING * np.abs(poles).max(initial=least_size)
    real = np.where(np.abs(poles.real) <= noise, 0.0, poles.real)
    imaginary = np.where(np.abs(poles.imag) <= noise, 0.0, poles.imag)
    cleaned: ComplexArray = real + 1j * imaginary
    for pole in cleaned:
        repeats = np.abs(cleaned - pole) <= ROUNDING * abs(pole)
        cleaned[repeats] = pole
    return cleaned


def _movable_poles(
    poles: ComplexArray, split: KalmanDecomposition, labels: Sequence[str]
) -> ComplexArray:
    """Return the poles for the movable modes, from those alone or from a full list.

    The real ones come first, and then each complex one next to its exact conjugate.
    """
    if len(split.others) and len(poles) == len(split.A):
        poles = _without_fixed_modes(poles, spectrum(split.fixed_A))
    if len(poles) != len(split.kept):
        raise _wrong_count(len(poles), split, labels)
    return _in_conjugate_pairs(poles)


def _without_fixed_modes(poles: ComplexArray, fixed: ComplexArray) -> ComplexArray:
    """Take the fixed modes out of the list, if all of them are in it."""
    matches = match_poles(fixed, poles)
    allowed = _COPIED * np.abs(fixed) + _COPIED_ZERO * np.abs(poles).max()
    if (np.abs(fixed - poles[matches]) <= allowed).all():
        return np.delete(poles, matches)
    return poles


def _wrong_count(given: int, split: KalmanDecomposition, labels: Sequence[str]) -> DesignError:
    movable = len(split.kept)
    total = len(split.A)
    problem = f"poles has length {given}, but feedback can move {movable} of the {total} modes."
    advice = "Give 1 pole" if movable == 1 else f"Give {movable} poles"
    if len(split.others):
        problem += f" The fixed modes are {describe_fixed(split, labels)}."
        advice += f", or all {total} with the fixed ones among them"
    return DesignError(f"{problem} {advice}.")


def _in_conjugate_pairs(poles: ComplexArray) -> ComplexArray:
    is_real = np.abs(poles.imag) <= CANCELLATION * np.abs(poles)
    complex_poles = poles[~is_real]
    upper = np.sort_complex(complex_poles[complex_poles.imag > 0])
    mirrored = np.sort_complex(complex_poles[complex_poles.imag < 0].conj())
    if len(upper) != len(mirrored) or not np.allclose(upper, mirrored, rtol=_CONJUGATE, atol=0):
        raise DesignError(
            f"the poles {numbers(poles)} lack a complex conjugate, so no real gain gives them. Add "
            "it."
        )
    pairs = np.column_stack([upper, upper.conj()])
    return np.concatenate([poles[is_real].real, pairs.ravel()])


# --------------------------------------------------------------------------------------------------
# Pole placement on the modes that feedback can move.

# The most observables. The work grows with the cube of their number.
MAX_PLACE = 2500


class _TangentModel(NamedTuple):
    """The decomposition of a linearised model in (x, e), and the map from z to (x, e)."""

    split: KalmanDecomposition
    from_z: FloatArray


def place(
    model: KoopmanModel, poles: ArrayLike, *, operating_point: OperatingPointLike | None = None
) -> Controller:
    """Design u = ue - K (z - ze) so that the movable modes of A - B K have the given poles.

    The gains that this leaves free shield the placed modes from the fixed ones. The poles
    are verified. They hold at the operating point. For an "lti" model without input limits, they
    hold wherever its equations are defined.

    Parameters
    ----------
    model : KoopmanModel
        With up to 2,500 observables.
    poles : list of complex
        One for each movable mode in `model.modes(xe, ue, linearized=True)`, or all N with
        the fixed ones among them. They may repeat. Complex poles come in conjugate pairs.
    operating_point : control.OperatingPoint or (x, u), optional
        An equilibrium (xe, ue). Default: the origin.

    Returns
    -------
    Controller

    Raises
    ------
    DesignError
        For any other list of poles, with the fixed modes and the number to give.

    Examples
    --------
    >>> from koopman_control import lift, polysys
    >>> plant = polysys("x1' = -0.1 x1; x2' = x2 - x1^2 + u", inputs=["u"])
    >>> law = place(lift(plant), [-3])
    >>> law.observables, law.K.round(9) + 0
    ((x1, x2, x1**2), array([[ 0.,  4., -1.]]))
    """
    numeric = numeric_model(model, DesignError)
    plant = numeric.plant
    require_inputs(plant)
    if numeric.size > MAX_PLACE:
        raise too_large("place", numeric, MAX_PLACE)
    point = read_point(operating_point, plant)
    require_no_kink(plant, point)
    given = _read_poles(poles, plant.discrete)

    # The poles are checked against the user's own model, whose modes the messages name.
    tangent = _tangent_model(numeric, point)
    _require_movable_plant(numeric, point, tangent.split)
    wanted = _movable_poles(given, tangent.split, numeric.labels)

    # The gain is designed around the operating point, so that it does not depend on the origin.
    centred = centre(numeric, point)
    if centred.numeric is not numeric:
        tangent = _tangent_model(centred.numeric, centred.point)
    centred_K = _gain(numeric, tangent, wanted)
    K = clean_product(centred_K, centred.from_model)
    return constant_controller(numeric, point, K, f"Pole placement at {numbers(wanted)}")


def _tangent_model(numeric: NumericModel, point: Point) -> _TangentModel:
    n = numeric.n
    A, B, _, _ = numeric.linearized(point.x, point.u)
    plant_A, _, _, _ = numeric.plant.linearize(point.x, point.u)
    slopes = numeric.jacobian(point.x)[n:]
    A[n:, n:] -= slopes @ A[:n, n:]
    # These blocks are known exactly. Computing them would leave the rounding of high powers.
    A[:n, :n] = plant_A
    A[n:, :n] = 0
    B[n:] = 0
    from_z = np.eye(numeric.size)
    from_z[n:, :n] = -slopes
    return _TangentModel(KalmanDecomposition(A, B), from_z)


def _require_movable_plant(numeric: NumericModel, point: Point, split: KalmanDecomposition) -> None:
    """Refuse a plant with a growing mode that no input moves, or with no movable mode at all."""
    n = numeric.n
    plant = numeric.plant
    plant_split = KalmanDecomposition(split.A[:n, :n], split.B[:n])
    refuse_growing_modes(plant_split, plant.states, plant.discrete)
    if not len(split.kept):
        raise DesignError(
            f"no mode can be moved at {point}, where B is zero. Pass another operating_point."
        )


def _gain(numeric: NumericModel, tangent: _TangentModel, poles: ComplexArray) -> FloatArray:
    """Return the gain on the z of `tangent` that places the poles and shields them."""
    discrete = numeric.plant.discrete
    split, order = _standard_split(tangent.split, numeric.n, discrete)
    movable_K = assign(split.movable_A, split.movable_B, poles, discrete)
    K = np.zeros((numeric.m, len(split.A)))
    K[:, split.kept] = movable_K
    if len(split.others):
        linear = numeric.is_lti
        fixed_K = _shielding_gain(split, movable_K, linear=linear, discrete=discrete)
        K += fixed_K @ split.fixed_rows
    return K @ tangent.from_z[order]
