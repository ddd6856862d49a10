"""A checked gain that gives a controllable pair its poles.

Each of several algorithms is tried in standard coordinates, for a few choices of scales, until a
gain passes the check. Eigenvalues are a poor check, since rounding splits a repeated pole widely.
So we compare characteristic polynomials, at points s around each pole:

    det(s I - A + B K) / the product of (s - pole) = 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

from ...algebra.printing import numbers
from ...arrays import ComplexArray, FloatArray, IntArray
from ...errors import DesignError
from ...linalg.graph import blocks
from ...linalg.scaling import StateScaling, smooth_balancing_scales
from ...linalg.spectra import drift_matrix, spectrum
from ...linalg.tolerances import RANK_TOLERANCE, TINY
from ...notices import ignoring

# --------------------------------------------------------------------------------------------------
# Coordinates for pole placement that follow from the plant, and not from how it is written.
#
# With several inputs, many gains give the same poles, and every algorithm's choice depends on the
# coordinates. So they all run in standard ones: the states are balanced and sorted, and the inputs
# are independent and of one size. The law then does not depend on units or on the order of states.

# States are told apart by B, A B and A^2 B. Further powers rarely break a tie that these leave.
_SORTING_STEPS = 3
# Decimals of the keys, which are near 1. Rounding errors must tie, and true differences must not.
_SORTING_DECIMALS = 5


def standard_scaling(A: FloatArray, B: FloatArray, rate: float) -> StateScaling:
    """Return the standard unit of each state, for a plant that is to move at this rate."""
    no_outputs = np.zeros((0, len(A)))
    return StateScaling(smooth_balancing_scales(A, B, no_outputs, rate))


def independent_inputs(B: FloatArray) -> FloatArray:
    """Return M such that the columns of B M are independent, whatever the inputs' units."""
    units: FloatArray = np.linalg.norm(B, axis=0)
    units[units == 0] = np.inf  # an input that does nothing gets no gain
    # Inputs of nearly one direction act as one, since telling them apart would take huge gains.
    mix: FloatArray = scipy.linalg.orth((B / units).T, rcond=RANK_TOLERANCE)
    m, rank = mix.shape
    if rank == m:
        mix = np.eye(m)  # they are independent as they stand
    return mix / units[:, None]


def standard_order(A: FloatArray, B: FloatArray) -> IntArray:
    """Sort scaled states by how the inputs reach them. Only states that look alike tie."""
    keys = [np.diag(A), np.abs(A).sum(axis=0), np.abs(A).sum(axis=1)]
    reach = B
    for _ in range(_SORTING_STEPS):
        keys.extend(np.abs(reach.T))
        reach = A @ reach
    order: IntArray = np.lexsort(np.round(keys, _SORTING_DECIMALS))
    return order


@dataclass(frozen=True, eq=False)
class StandardForm:
    """A pair in the states (x / scales)[order], and in the inputs v with u = input_mix v."""

    A: FloatArray
    B: FloatArray
    order: IntArray
    input_mix: FloatArray

    def scaled_gain(self, K: FloatArray) -> FloatArray:
        """Turn a gain for this pair into the one from x / scales to u."""
        return self.input_mix @ K[:, np.argsort(self.order)]


def _standard_form(scaled_A: FloatArray, scaled_B: FloatArray) -> StandardForm:
    """Return the standard form of a pair whose states and time are scaled already."""
    input_mix = independent_inputs(scaled_B)
    B = scaled_B @ input_mix
    order = standard_order(scaled_A, B)
    return StandardForm(scaled_A[np.ix_(order, order)], B[order], order, input_mix)


# --------------------------------------------------------------------------------------------------
# The algorithms that offer a gain K for which A - B K has given poles.
#
# Robust assignment uses the freedom of several inputs to make the closed loop's eigenvectors well
# conditioned. It is SciPy's `place_poles`, after A. L. Tits and Y. Yang, "Globally convergent
# algorithms for robust pole assignment by state feedback", 1996. It can repeat a pole only as often
# as there are inputs.
#
# The Schur method takes any repeats and any size. It is python-control's `place_varga`, after
# A. Varga, "A Schur method for pole assignment", 1981.
#
# Either can miss the poles without an error, so the caller checks every gain.

_Method = Callable[[FloatArray, FloatArray, ComplexArray], FloatArray]

# With several inputs, SciPy's search takes minutes past about this many states.
_MOST_SEARCHED_STATES = 20
# Decimals that the search sees, of numbers near 1. They hide rounding errors, and leave its
# eigenvectors near enough to the true ones to be corrected.
_SEARCH_DECIMALS = 6


def _candidate_gains(A: FloatArray, B: FloatArray, poles: ComplexArray) -> Iterator[FloatArray]:
    """Yield the gain of each method that gives one, the preferred method first."""
    for method in _methods(*B.shape):
        try:
            K = method(A, B, poles)
        except (ValueError, ArithmeticError, np.linalg.LinAlgError):
            continue
        yield K


def _methods(n: int, m: int) -> list[_Method]:
    # With one input the eigenvectors are given, and with n inputs they are free.
    needs_search = m not in (1, n)
    if not needs_search:
        return [_robust_gain, _schur_gain]
    if n <= _MOST_SEARCHED_STATES:
        return [_repeatable_robust_gain, _robust_gain, _schur_gain]
    return [_schur_gain]


def match_poles(poles: ComplexArray, found: ComplexArray) -> IntArray:
    """Return the index in `found` for each pole, pairing them with the least total distance."""
    matches: IntArray
    _, matches = scipy.optimize.linear_sum_assignment(np.abs(poles[:, None] - found))
    return matches


def _robust_gain(A: FloatArray, B: FloatArray, poles: ComplexArray) -> FloatArray:
    K: FloatArray = scipy.signal.place_poles(A, B, poles).gain_matrix
    return K


def _repeatable_robust_gain(A: FloatArray, B: FloatArray, poles: ComplexArray) -> FloatArray:
    """Return the robust gain in a way that rounding errors in the arguments cannot steer.

    The search for eigenvectors stops early, at a point that depends on the last digits. So it
    runs on rounded numbers, and each eigenvector then moves to the nearest that is possible.
    """
    # Adding zero turns -0.0 into 0.0, whose sign would steer the search too.
    rough_A = np.round(A, _SEARCH_DECIMALS) + 0.0
    rough_B = np.round(B, _SEARCH_DECIMALS) + 0.0
    rough_poles = np.round(poles, _SEARCH_DECIMALS) + 0.0
    rough_K = _robust_gain(rough_A, rough_B, rough_poles)
    found, rough_vectors = np.linalg.eig(rough_A - rough_B @ rough_K)
    vectors = rough_vectors[:, match_poles(poles, found)].astype(complex)

    # A vector v is possible if an input can cancel (A - pole I) v.
    unforced = scipy.linalg.null_space(B.T).T
    for i, pole in enumerate(poles):
        constraint = unforced @ (A - pole * np.eye(len(A)))
        correction, *_ = np.linalg.lstsq(constraint, constraint @ vectors[:, i])
        vectors[:, i] -= correction

    # Solve B K V = A V - V diag(poles), first for K V and then for K.
    inputs, *_ = np.linalg.lstsq(B, A @ vectors - vectors * poles)
    K: FloatArray = np.linalg.solve(vectors.T, inputs.T).T.real
    return K


def _schur_gain(A: FloatArray, B: FloatArray, poles: ComplexArray) -> FloatArray:
    # The method leaves the modes to the left of alpha where they are. No mode exceeds a norm of A.
    left_of_all_modes = -2 * np.linalg.norm(A, 1) - 1
    # Slycot may overwrite its arguments.
    K: FloatArray = ct.place_varga(A.copy(), B.copy(), poles.copy(), alpha=left_of_all_modes)
    return K


# --------------------------------------------------------------------------------------------------
# A checked gain that gives a controllable pair its poles.

# The check's distance from a pole, as a share of the pole's size. Nearer points would fail a
# repeated pole for its rounding, and further ones would see less of an error.
_PROBE_DISTANCE = 0.1
# Its two directions, in radians. They are off both axes, where other poles tend to lie.
_PROBE_ANGLES = np.array([[0.7], [2.9]])
# The error that the ratio may have. A simple pole is then right to about six digits.
_PLACED = 1e-5
# A pole near zero has no size of its own. It is checked as if it had this share of the largest.
_LEAST_POLE_SHARE = 1e-2
# Decimals of a participation factor that count, so that rounding errors break no tie.
_PARTICIPATION_DECIMALS = 6


def assign(A: FloatArray, B: FloatArray, poles: ComplexArray, discrete: bool) -> FloatArray:
    """Return K such that A - B K has the poles, which are checked.

    Nothing relates the units of subsystems that share neither a state nor an input. So each
    gets its own poles and no gain from the others, unless that parts a complex pair.
    """
    joint_K = _assign_jointly(A, B, poles, discrete)
    subsystems = _subsystems(A, B)
    if len(subsystems) == 1:
        return joint_K
    shares = _share_out(A - B @ joint_K, subsystems, poles)
    K = np.zeros_like(joint_K)
    for states, own_poles in zip(subsystems, shares):
        if not _is_self_conjugate(own_poles):
            return joint_K
        try:
            K[:, states] = _assign_jointly(
                A[np.ix_(states, states)], B[states], own_poles, discrete
            )
        except DesignError:
            return joint_K
    return K


def _subsystems(A: FloatArray, B: FloatArray) -> list[IntArray]:
    """Return the groups of states that neither A nor a shared input links."""
    coupled = A != 0
    driven = B != 0
    share_an_input = driven @ driven.T
    return blocks(coupled | coupled.T | share_an_input)


def _is_self_conjugate(poles: ComplexArray) -> bool:
    return np.array_equal(np.sort_complex(poles), np.sort_complex(poles.conj()))


def _share_out(
    closed: FloatArray, subsystems: list[IntArray], poles: ComplexArray
) -> list[ComplexArray]:
    """Give each subsystem the poles of the closed loop in which it takes the largest part."""
    found, left, right = scipy.linalg.eig(closed, left=True)
    participation = np.abs(left * right)[:, match_poles(poles, found)]  # state by pole
    participation /= np.maximum(participation.sum(axis=0), TINY)
    shares = np.array([participation[states].sum(axis=0) for states in subsystems])
    shares = np.round(shares, _PARTICIPATION_DECIMALS)
    # A subsystem has one slot for each of its states, and each slot takes one pole.
    sizes = [len(states) for states in subsystems]
    owners = np.repeat(np.arange(len(subsystems)), sizes)
    _, taken = scipy.optimize.linear_sum_assignment(shares[owners], maximize=True)
    return [poles[np.sort(taken[owners == k])] for k in range(len(subsystems))]


def _assign_jointly(
    A: FloatArray, B: FloatArray, poles: ComplexArray, discrete: bool
) -> FloatArray:
    """Return the first gain that passes the check, with all states treated as one system."""
    drift = drift_matrix(A, discrete)
    drift_poles = poles - 1 if discrete else poles
    fastest = max(np.abs(drift_poles).max(), np.abs(spectrum(drift)).max())
    rate = float(fastest) if fastest else 1.0
    least_size = _least_pole_size(poles, rate, discrete)
    for scaling in _scalings(drift, B, drift_poles, rate):
        scaled_B = scaling.scale_B(B) / rate
        form = _standard_form(scaling.scale_A(drift) / rate, scaled_B)
        # A method's own complaints do not matter: the check decides.
        with np.errstate(all="ignore"), ignoring(UserWarning), ignoring(RuntimeWarning):
            for candidate in _candidate_gains(form.A, form.B, drift_poles / rate):
                scaled_K = form.scaled_gain(candidate)
                closed = scaling.scale_A(A) - rate * scaled_B @ scaled_K
                if _has_poles(closed, poles, least_size):
                    return scaling.unscale_K(scaled_K)
    raise DesignError(
        f"the poles {numbers(poles)} cannot be placed accurately: the problem is too "
        "ill-conditioned. Choose poles nearer the open-loop ones, or use lqr."
    )


def _scalings(
    drift: FloatArray, B: FloatArray, drift_poles: ComplexArray, fastest: float
) -> list[StateScaling]:
    """Return the state scales to try, the user's own last.

    Links as strong as the fastest rate suit most plants, but they spread a long chain's states
    too far apart. Slower rates draw them together.
    """
    slowest = np.abs(drift_poles[drift_poles != 0]).min(initial=fastest)
    rates = [fastest, np.sqrt(fastest * slowest), slowest]
    scalings = [standard_scaling(drift, B, rate) for rate in rates]
    return [*scalings, StateScaling(np.ones(len(drift)))]


def _least_pole_size(poles: ComplexArray, rate: float, discrete: bool) -> float:
    """Return the size by which to judge a pole that is about zero."""
    if discrete:
        return 1.0  # the unit circle
    size = _LEAST_POLE_SHARE * float(np.abs(poles).max())
    return size if size else rate


def _has_poles(closed: FloatArray, poles: ComplexArray, least_size: float) -> bool:
    """Compare characteristic polynomials around each pole, which is fair to repeated ones."""
    if not np.isfinite(closed).all():
        return False
    found = np.linalg.eigvals(closed)
    distances = _PROBE_DISTANCE * np.maximum(np.abs(poles), least_size)
    probes = (poles + distances * np.exp(1j * _PROBE_ANGLES)).reshape(-1, 1)
    ratios = np.prod((probes - found) / (probes - poles), axis=1)
    return bool(np.abs(ratios - 1).max() < _PLACED)
