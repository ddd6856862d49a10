"""What the inputs of a linear system can move and its outputs can see, whatever the units.

The Kalman decomposition splits the state into the coordinates z[kept], which the inputs can move,
and f = fixed_rows @ z, which they cannot:

    z[kept]' = movable_A z[kept] + A[kept, others] f + movable_B u,      f' = fixed_A f.

The staircase form finds the subspace, and the Hautus test backs it up. Observability is the same
question for the pair (A', C').
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import slycot

from ..arrays import ComplexArray, FloatArray, IntArray
from .graph import driven_states
from .scaling import StateScaling, clean_product, fastest_rate, pivots
from .spectra import spectrum
from .tolerances import CANCELLATION, EPSILON, RANK_TOLERANCE, ROUNDING, TINY

# --------------------------------------------------------------------------------------------------
# Fixed modes that the Hautus test proves, entry by entry.
#
# A mode is fixed if it has a left eigenvector w that no input reaches:
#
#     w [A - value I, B] = 0.
#
# The candidate for w is the last left singular vector of that matrix. A small singular value alone
# proves little, since a long controllable chain has one too. So each entry of the product must
# cancel beside its own terms. Then changing each entry of the matrix by that small share of itself
# makes the mode exactly fixed, and this holds in any units.

# A smaller weight in a unit vector is rounding. Alone in its column, it could never cancel.
_WEIGHT_NOISE = 1e-11


def proven_fixed_rows(A: FloatArray, B: FloatArray) -> FloatArray:
    """Return the real rows of one fixed mode or conjugate pair, or no rows if none is proved.

    The states must be scaled well, or the candidates are too inaccurate to pass.
    """
    n = len(A)
    values = np.unique(spectrum(A))
    for value in values[values.imag >= 0]:
        shift = value if value.imag else value.real  # a real mode gets a real vector
        pencil = np.hstack([A - shift * np.eye(n), B])
        w = np.linalg.svd(pencil).U[:, -1].conj()
        w[np.abs(w) < _WEIGHT_NOISE] = 0
        terms = np.abs(w) @ np.abs(pencil)
        if (np.abs(w @ pencil) <= CANCELLATION * terms).all():
            return np.array([w.real, w.imag] if value.imag else [w])
    return np.zeros((0, n))


# --------------------------------------------------------------------------------------------------
# The controllable subspace of (A, B), by the orthogonal staircase form in well-chosen units.
#
# Slycot's `ab01nd` (see its documentation) finds an orthogonal Z that splits the pair:
#
#     Z' A Z = [[A_movable, *], [0, A_fixed]],      Z' B = [[B_movable], [0]].
#
# Each step of its staircase takes in the directions that the last step drives, until none is driven
# by more than a tolerance. That test depends on the units. So we first scale each state by how
# strongly the inputs reach it, which makes a weak link look as strong as any other. What is then
# still small has cancelled.
#
# A weak step magnifies rounding in all later ones, so that a link which is exactly zero can pass
# for a true one. After such a step we ask the Hautus test for a fixed mode, take that out, and
# start again.

# A step magnifies rounding by its inverse. After one this weak, a hundred roundings can exceed the
# rank tolerance.
_WEAK_STEP = 100 * EPSILON / RANK_TOLERANCE
# The Hautus test takes a singular value decomposition for each mode, so its work grows with the
# fourth power of the size. Larger systems keep the staircase's verdict.
_MOST_RETESTED_STATES = 60
# A smaller entry of a scaled basis is rounding. Dropping it disturbs no decision on the rank.
_BASIS_NOISE = 1e-11
# What A may carry out of a subspace that counts as invariant, as a share of its terms. It is far
# above the rank tolerance, so that only a wrong decision exceeds it.
_LEAK = 1e-6
# The least rate, as a share of the largest eigenvalue. Where A is a multiple of I up to rounding,
# the shift leaves only that rounding, which must not be scaled up to look like links.
_LEAST_RATE = 1e-3
# Scales need no accuracy, so the search for paths ends when none grows by more than this factor.
_SETTLED_GROWTH = 1.01
# Steps of a walk for each state, which lets a signal spread along a whole chain.
_WALK_STEPS = 8


class Subspace(NamedTuple):
    """The span of the columns of `basis`, whose rows `kept` are the identity."""

    basis: FloatArray
    kept: IntArray


class _Staircase(NamedTuple):
    """What a staircase found, the scales that it ran in, and whether it took a weak step."""

    subspace: Subspace
    scaling: StateScaling
    in_doubt: bool


def _whole_space(n: int) -> Subspace:
    return Subspace(np.eye(n), np.arange(n))


def controllable_subspace(A: FloatArray, B: FloatArray) -> Subspace:
    """Return the controllable subspace. States that no path reaches are set aside exactly."""
    driven = np.flatnonzero(driven_states(A, B))
    inner = _among_driven_states(A[np.ix_(driven, driven)], B[driven])
    basis = np.zeros((len(A), len(inner.kept)))
    basis[driven] = inner.basis
    return Subspace(basis, driven[inner.kept])


def _among_driven_states(A: FloatArray, B: FloatArray) -> Subspace:
    n = len(A)
    if n <= 1:
        return _whole_space(n)
    B = B[:, B.any(axis=0)]
    found = _best_staircase(_normalised(A), B)
    if not found.in_doubt or n > _MOST_RETESTED_STATES:
        return found.subspace
    outer = _without_a_fixed_mode(A, B, found.scaling)
    if outer is None:
        return found.subspace
    inner = controllable_subspace(clean_product(A[outer.kept], outer.basis), B[outer.kept])
    return Subspace(clean_product(outer.basis, inner.basis), outer.kept[inner.kept])


def _best_staircase(A: FloatArray, B: FloatArray) -> _Staircase:
    """Scale by paths, or by walks if only that gives a subspace which A does not leave."""
    by_paths = _staircase(A, B, _path_scaling(A, B))
    if len(by_paths.subspace.kept) < len(A) and _leaks(A, by_paths.subspace):
        by_walks = _staircase(A, B, _walk_scaling(A, B))
        if not _leaks(A, by_walks.subspace):
            return by_walks
    return by_paths


def _without_a_fixed_mode(A: FloatArray, B: FloatArray, scaling: StateScaling) -> Subspace | None:
    """Return the subspace in which a mode that is proved fixed rests, if there is such a mode."""
    scaled_A = scaling.scale_A(A)
    # Inputs as strong as the links of A keep the unit of time out of the test.
    scaled_B = _with_unit_columns(scaling.scale_B(B)) * np.abs(scaled_A).max()
    rows = proven_fixed_rows(scaled_A, scaled_B)
    if not len(rows):
        return None
    return _unscaled_span(scipy.linalg.null_space(rows), scaling)


def _normalised(A: FloatArray) -> FloatArray:
    """Shift A and change its unit of time, so that no cycle of its links has a gain above 1.

    Neither changes the controllable subspace. The shift helps where A is near I.
    """
    values = spectrum(A)
    shifted: FloatArray = A - values.mean().real * np.eye(len(A))
    # The spectral radius of |A| bounds the mean gain of every cycle, and has no state units.
    cycle_gain = fastest_rate(shifted)
    rate = float(max(cycle_gain, _LEAST_RATE * np.abs(values).max()))
    return shifted / rate if rate else shifted


def _with_unit_columns(B: FloatArray) -> FloatArray:
    """Divide each column by its largest entry, which takes out the inputs' units."""
    largest: FloatArray = np.abs(B).max(axis=0)
    return B / largest


def _direct_drive(B: FloatArray) -> FloatArray:
    """Return the strength of each state's best link from an input."""
    strengths: FloatArray = np.abs(_with_unit_columns(B)).max(axis=1)
    return strengths


def _path_scaling(A: FloatArray, B: FloatArray) -> StateScaling:
    """Scale each state by the strength of the best single path to it from an input."""
    links = np.abs(A)
    strengths = _direct_drive(B)
    for _ in range(len(A)):  # no cycle gains, so the best path visits no state twice
        before = strengths
        strengths = np.maximum(before, (links * before).max(axis=1))
        if (strengths <= _SETTLED_GROWTH * before).all():
            break
    return StateScaling(np.maximum(strengths, TINY))


def _walk_scaling(A: FloatArray, B: FloatArray) -> StateScaling:
    """Scale by the strength of all paths together, which matters where links run both ways."""
    links = np.abs(A)
    signal = _direct_drive(B)
    strengths = signal
    for _ in range(_WALK_STEPS * len(A)):
        signal = links @ signal
        strengths = np.maximum(strengths, signal)
    return StateScaling(np.maximum(strengths, TINY))


def _leaks(A: FloatArray, subspace: Subspace) -> bool:
    """Tell whether A leads out of the subspace, as it does after a wrong rank decision."""
    basis, kept = subspace
    image = A @ basis
    outside = image - basis @ image[kept]
    image_terms = np.abs(A) @ np.abs(basis)
    outside_terms = image_terms + np.abs(basis) @ image_terms[kept]
    return bool((np.abs(outside) > _LEAK * outside_terms).any())


def _staircase(A: FloatArray, B: FloatArray, scaling: StateScaling) -> _Staircase:
    """Return what the staircase form finds with these state scales."""
    n, m = B.shape
    # Both are fresh arrays, which ab01nd may overwrite.
    scaled_A = scaling.scale_A(A)
    scaled_B = _with_unit_columns(scaling.scale_B(B))
    form, _, rank, step_count, step_sizes, Z, _ = slycot.ab01nd(
        n, m, scaled_A, scaled_B, jobz="I", tol=RANK_TOLERANCE
    )
    subspace = _whole_space(n) if rank == n else _unscaled_span(Z[:, :rank], scaling)
    return _Staircase(subspace, scaling, _has_weak_step(form, step_sizes[:step_count]))


def _has_weak_step(form: FloatArray, step_sizes: IntArray) -> bool:
    """Tell whether a block below the diagonal of the staircase form nearly loses rank."""
    edges = [0, *np.cumsum(step_sizes).tolist()]
    for start, middle, end in zip(edges, edges[1:], edges[2:]):
        link = form[middle:end, start:middle]
        # Most steps are single numbers, which need no decomposition.
        strength = abs(link.item()) if link.size == 1 else np.linalg.norm(link, -2)
        if strength < _WEAK_STEP:
            return True
    return False


def _unscaled_span(columns: FloatArray, scaling: StateScaling) -> Subspace:
    """Return the span of orthonormal columns of scaled states, in the system's own states."""
    kept = np.array(pivots(columns.T), dtype=np.intp)
    basis = columns @ np.linalg.inv(columns[kept])
    basis[np.abs(basis) < _BASIS_NOISE] = 0
    basis[kept] = np.eye(len(kept))
    return Subspace(scaling.unscale_B(basis) / scaling.scales[kept], kept)


# --------------------------------------------------------------------------------------------------
# What the inputs of a linear system can move and its outputs can see, whatever the units.

# A lost mode shows over a wide band, so a few values of s find it. Each costs a dense solve.
_CHECK_POINTS = 5
# A factor on a pole's size that leads off both axes, where it is unlikely to meet another pole.
_OFF_AXIS = 1.37 * np.exp(1.1j)
# Two responses are the same if they share about half of their digits.
_SAME_RESPONSE = 1e-7


class KalmanDecomposition:
    """The Kalman decomposition of (A, B), in the system's own coordinates."""

    A: FloatArray
    B: FloatArray
    #: The indices of the states that serve as the movable coordinates, and of the rest.
    kept: IntArray
    others: IntArray
    #: Columns that span the controllable subspace. The rows `kept` are the identity.
    basis: FloatArray
    #: Rows that annihilate that subspace. The columns `others` are the identity.
    fixed_rows: FloatArray
    #: The dynamics of z[kept] within that subspace.
    movable_A: FloatArray
    movable_B: FloatArray
    #: The dynamics of `fixed_rows @ z`, whatever the input.
    fixed_A: FloatArray

    def __init__(self, A: FloatArray, B: FloatArray) -> None:
        n = len(A)
        basis, kept = controllable_subspace(A, B)
        others = np.setdiff1d(np.arange(n), kept)
        fixed_rows = np.eye(n)[others]
        fixed_rows[:, kept] = -basis[others]

        self.A = A
        self.B = B
        self.kept = kept
        self.others = others
        self.basis = basis
        self.fixed_rows = fixed_rows
        self.movable_A = clean_product(A[kept], basis)
        self.movable_B = B[kept]
        self.fixed_A = clean_product(fixed_rows, A[:, others])


class Realisation(NamedTuple):
    """A linear system without feed-through, and the names of its states."""

    A: FloatArray
    B: FloatArray
    C: FloatArray
    labels: list[str]


def minimal_realisation(
    A: FloatArray, B: FloatArray, C: FloatArray, labels: list[str]
) -> Realisation:
    """Return the controllable, observable part. A label with ~ is that state plus others.

    Rank decisions can fail when rates differ hugely. So the part's response is checked, and if
    it differs, only the states that are not wired from an input to an output are dropped.
    """
    whole = Realisation(A, B, C, labels)
    part = _observable_part(_controllable_part(whole))
    if len(part.A) == len(A) or _same_response(whole, part):
        return part
    return _wired_part(whole)


def _controllable_part(system: Realisation) -> Realisation:
    moved = KalmanDecomposition(system.A, system.B)
    C = clean_product(system.C, moved.basis)
    labels = [system.labels[j] for j in moved.kept]
    return Realisation(moved.movable_A, moved.movable_B, C, labels)


def _observable_part(system: Realisation) -> Realisation:
    seen = KalmanDecomposition(system.A.T, system.C.T)
    new_states = seen.basis.T  # each row is a combination of the old states
    labels = []
    for j, weights in zip(seen.kept, new_states):
        mark = "~" if np.count_nonzero(weights) > 1 else ""
        labels.append(mark + system.labels[j])
    B = clean_product(new_states, system.B)
    return Realisation(seen.movable_A.T, B, seen.movable_B.T, labels)


def _wired_part(system: Realisation) -> Realisation:
    A, B, C, labels = system
    wired = np.flatnonzero(driven_states(A, B) & driven_states(A.T, C.T))
    return Realisation(A[np.ix_(wired, wired)], B[wired], C[:, wired], [labels[j] for j in wired])


def _state_response(system: Realisation, s: complex) -> ComplexArray:
    """Return (s I - A)^-1 B."""
    response = np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B)
    return np.asarray(response, dtype=complex)


def _same_response(whole: Realisation, part: Realisation) -> bool:
    """Compare two transfer functions at points spread over the rates of the first."""
    rates = np.abs(spectrum(whole.A))
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    for s in np.geomspace(rates.min(), rates.max(), _CHECK_POINTS) * _OFF_AXIS:
        states = _state_response(whole, s)
        response = whole.C @ states
        largest_term = (np.abs(whole.C) @ np.abs(states)).max()
        allowed = _SAME_RESPONSE * np.abs(response) + ROUNDING * largest_term
        error = np.abs(response - part.C @ _state_response(part, s))
        if (error > allowed).any():
            return False
    return True
