"""Grow a proved region, from a first ellipsoid, by sequential semidefinite programming.

The conditions hold the product s V. Each round first linearises it, and finds the change of both
that gains the most volume within a trust region. It then keeps that s, which makes the conditions
exact, and finds the best V again. Only a V whose conditions pass the check is kept.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...algebra.enclosures import (
    Polynomial,
    Substitution,
    Unbounded,
    linear_forms,
    monomials,
    polynomial,
)
from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...errors import DesignError
from ...linalg.spectra import growth, spectrum
from .inclusion import Inclusion
from .proved_region import Shape
from .sums_of_squares import (
    Condition,
    Degrees,
    Multipliers,
    Proof,
    best_function,
    best_multipliers,
    conditions,
    holds,
)

# --------------------------------------------------------------------------------------------------
# Where the search starts: a Lyapunov ellipsoid, in units that the loop itself sets.

# Reweighting makes the fit ignore a term that is far smaller than the others, such as rounding.
_REWEIGHTINGS = 20
# Any other function is sized by its Taylor terms up to this order.
_SIZING_ORDER = 3
# So many of these units away, a cubic term is a thousand times the linear ones, and the solver
# runs out of digits.
_VAST = 30.0
# With rates further apart than this, the solver's digits can limit the region.
_STIFF = 1e4
# The search itself mends a unit that is too large by up to so many halvings.
_FEW_HALVINGS = 10
# A unit stays below exp(700), near the largest float. So many halvings bring that to 1e-27.
_LARGEST_LOG = 700.0
_MOST_HALVINGS = 1100


def slowest_decay(A: FloatArray, discrete: bool) -> float:
    """Return the decay rate of the slowest mode, which must have one."""
    poles = spectrum(A)
    if (growth(poles, discrete) >= 0).any():
        raise DesignError(
            f"the linearised loop has the poles {numbers(poles)}, which do not all decay, so no "
            "region can be proved. Pass a law that stabilises it, or another operating_point."
        )
    return float(1 - np.abs(poles).max() if discrete else -poles.real.max())


def _fitted_sizes(
    inclusion: Inclusion, field: Sequence[Polynomial], known: Mapping[int, float]
) -> FloatArray:
    """Return units in which all terms of the field are about as large, and the limits near 1.

    This is a robust least-squares fit of their logarithms, with one more unknown for time. The
    sizes of some states may be `known`. Their nonlinear terms then have no say.
    """
    n = inclusion.n
    identity = np.eye(n, dtype=int)
    rows = []
    magnitudes = []
    for own, f in zip(identity, field):
        change = f - polynomial(own[None], np.ones(1)) if inclusion.discrete else f
        has_say = (change.degrees == 1) | ~change.powers[:, list(known)].any(axis=1)
        rows += [[*(powers - own), 1] for powers in change.powers[has_say]]
        magnitudes += list((np.abs(change.centres) + change.radii)[has_say])
    for gain in inclusion.gains_over_limits():
        rows += [[*own, 0] for own in identity]
        magnitudes += list(np.abs(gain))
    for state, size in known.items():
        rows.append([*identity[state], 0])
        magnitudes.append(1 / size)
    kept = np.flatnonzero(magnitudes)
    matrix = np.array(rows)[kept]
    wanted = -np.log(np.array(magnitudes)[kept])
    weights = np.ones(len(kept))
    for _ in range(_REWEIGHTINGS):
        logs = np.linalg.lstsq(matrix * weights[:, None], wanted * weights)[0]
        weights = 1 / np.sqrt(np.hypot(1, matrix @ logs - wanted))
    sizes: FloatArray = np.exp(logs[:n].clip(max=_LARGEST_LOG))
    return sizes


def _halvings(inclusion: Inclusion, reach: FloatArray) -> int | None:
    """Return the halvings after which the functions can be enclosed, or None if a few suffice."""

    def fits(count: int) -> bool:
        return inclusion.can_enclose(np.ldexp(reach, -count), _SIZING_ORDER)

    if fits(_FEW_HALVINGS):
        return None
    return bisect_left(range(_MOST_HALVINGS), True, key=fits)


def _sizes(inclusion: Inclusion, field: Sequence[Polynomial]) -> FloatArray:
    """Return a unit for each state.

    The Taylor terms of a function that is flat at the equilibrium, as in a diode that blocks,
    suggest a unit far too large. How far that function can be enclosed then sets the unit.
    """
    sizes = _fitted_sizes(inclusion, field, {})
    known = {}
    for state, reach in enumerate(np.diag(sizes)):
        halvings = _halvings(inclusion, reach)
        if halvings is not None:
            known[state] = math.ldexp(sizes[state], -halvings)
    return _fitted_sizes(inclusion, field, known) if known else sizes


def lyapunov_matrix(A: FloatArray, fall: FloatArray, discrete: bool) -> FloatArray:
    """Return the P with which xᵀPx falls by xᵀ fall x."""
    if discrete:
        return np.array(scipy.linalg.solve_discrete_lyapunov(A.T, fall))
    return np.array(scipy.linalg.solve_continuous_lyapunov(A.T, -fall))


def _change(A: FloatArray, discrete: bool) -> FloatArray:
    """Return the matrix that gives the state's rate, or its change in a sample."""
    return A - np.eye(len(A)) if discrete else A


def is_stiff(A: FloatArray, discrete: bool) -> bool:
    speeds = np.abs(spectrum(_change(A, discrete)))
    return bool(speeds.max() > _STIFF * speeds.min())


def first_ellipsoid(inclusion: Inclusion) -> tuple[Shape, float]:
    """Return the ellipsoid, and the volume at which a region counts as unbounded."""
    field = inclusion.taylor_field(inclusion.degree or _SIZING_ORDER)
    sizes = _sizes(inclusion, field)
    A = np.array([f.slope for f in field]) * sizes / sizes[:, None]
    # Each direction falls as fast as it moves. Equal falls would make a stiff loop's set a needle.
    _, speeds = scipy.linalg.polar(_change(A, inclusion.discrete))
    values, vectors = np.linalg.eigh(lyapunov_matrix(A, speeds, inclusion.discrete))
    axes = sizes[:, None] * (vectors * np.sqrt(values[0] / values)) @ vectors.T
    ball = polynomial(2 * monomials(len(A), 1, 1), np.ones(len(A)))
    return Shape(ball, axes), Shape(ball, np.diag(_VAST * sizes)).rough_volume


# --------------------------------------------------------------------------------------------------
# Grow a proved region by sequential semidefinite programming.

# The first ellipsoid is resized by this factor, up to so many times, until it is proved.
_RESIZING = 2.0
_MOST_SHRINKINGS = 40
_MOST_ENLARGINGS = 6
# The levels that are tried in turn for a V whose own proof fails the check.
_LEVELS = (0.999, 0.98, 0.9)
# The least eigenvalue that is asked of each G: at first, and at most after failed checks.
_FIRST_MARGIN = 1e-6
_LARGEST_MARGIN = 1e-2
# Each s may change by up to this share in a round. The share falls by the second factor after a
# stall, and rises by the third after a gain.
_MOST_TRUST = 0.5
_DISTRUST = 2.5
_RETRUST = 1.5
# The box of the Taylor models leaves the region room to grow: this times that share, or the least.
_ROOM = 0.4
_LEAST_ROOM = 0.01
_FIRST_ROOM = _ROOM * _MOST_TRUST
# A round that adds less than this share of the volume is a stall. So many in a row end the search.
_STALL = 5e-4
_STALLS = 4
# A V of a higher degree starts with this much of the new terms on the boundary.
_NEW_TERMS = 0.5
# It is shrunk by these factors in turn, until it is proved. Otherwise no round has room to move.
_INSIDE = (0.9, 0.75, 0.5, 0.25, 0.1)


class Stage(NamedTuple):
    """The degrees, the order of the Taylor models, and the most rounds."""

    degrees: Degrees
    order: int
    rounds: int


class _Iterate(NamedTuple):
    """A set, and the matrix of each s that proved it, if they are known."""

    shape: Shape
    multipliers: list[FloatArray]


class Grown(NamedTuple):
    shape: Shape
    #: Whether the search stopped while the region still grew.
    is_unfinished: bool


@dataclass(frozen=True)
class Search:
    inclusion: Inclusion
    rate: float
    stage: Stage

    def _conditions(self, shape: Shape, room: float) -> list[Condition] | None:
        inclusion = self.inclusion
        box = (1 + room) * shape.extents(inclusion.features)
        try:
            cover = inclusion.cover(shape.axes, box, self.stage.order)
        except Unbounded:
            return None
        return conditions(cover, inclusion.n, self.stage.degrees, self.rate, inclusion.discrete)

    def _proves(self, shape: Shape, wanted: list[Condition] | None) -> bool:
        for condition in wanted or ():
            proof = best_multipliers(condition, shape.V)
            if proof is None or not holds(condition, shape.V, proof):
                return False
        return wanted is not None

    def resized(self, shape: Shape) -> Shape:
        """Return a multiple of the ellipsoid that is proved, and near the largest such."""

        def is_proved(power: int) -> bool:
            scaled = Shape(shape.V, shape.axes * _RESIZING**power)
            return self._proves(scaled, self._conditions(scaled, _FIRST_ROOM))

        power = next((k for k in range(0, -_MOST_SHRINKINGS, -1) if is_proved(k)), None)
        if power is None:
            raise DesignError(
                "no region passed the check, however small. The loop may be too stiff or too "
                "lightly damped, or have a kink at the equilibrium. Study it with compare."
            )
        while 0 <= power < _MOST_ENLARGINGS and is_proved(power + 1):
            power += 1
        return Shape(shape.V, shape.axes * _RESIZING**power)

    def _raised(self, shape: Shape) -> Shape:
        """Return a slightly smaller set, whose V has the terms of this stage's degree."""
        if shape.V.degree == self.stage.degrees.of_V:
            return shape
        n = shape.V.n
        radius = shape.extents(shape.coordinates(np.eye(n))).max()
        squares = polynomial(2 * monomials(n, 1, 1), np.full(n, radius**-2))
        highest = reduce(mul, [squares] * (self.stage.degrees.of_V // 2))
        V = (shape.V + highest * _NEW_TERMS) * (1 / (1 + _NEW_TERMS))
        for scale in _INSIDE:
            inside = Shape(V, scale * shape.axes)
            if self._proves(inside, self._conditions(inside, _FIRST_ROOM)):
                break
        return inside

    def _checked(self, shape: Shape, wanted: list[Condition], proofs: list[Proof]) -> Shape | None:
        """Return the set, or else one at a lower level, if it passes the check."""
        if all(holds(condition, shape.V, proof) for condition, proof in zip(wanted, proofs)):
            return shape
        lower = (Shape(shape.V * (1 / level), shape.axes) for level in _LEVELS)
        return next((each for each in lower if self._proves(each, wanted)), None)

    def _round(self, start: _Iterate, trust: float, margin: float) -> tuple[_Iterate | None, bool]:
        """Return a checked region if one is found, and whether the solver's own proof failed."""
        shape = start.shape
        degree = self.stage.degrees.of_V
        wanted = self._conditions(shape, max(_ROOM * trust, _LEAST_ROOM))
        if wanted is None:
            return None, False
        guess = best_function(wanted, _multipliers(start, wanted), shape, degree, margin, trust)
        if guess is None:
            return None, False
        multipliers = [proof.region for proof in guess[1]]
        found = best_function(wanted, multipliers, shape, degree, margin)
        if found is None:
            return None, False
        claimed = Shape(found[0], shape.axes)
        checked = self._checked(claimed, wanted, found[1])
        if checked is None:
            return None, True
        return _rounded(checked, wanted, multipliers), checked is not claimed

    def grown(self, best: Shape, vast_volume: float, count_round: Callable[[], object]) -> Grown:
        """Return the largest checked region that the rounds reach from this checked one."""
        current = _Iterate(self._raised(best.rounded()), [])
        trust = _MOST_TRUST
        margin = _FIRST_MARGIN
        stalls = 0
        for _ in range(self.stage.rounds):
            found, failed_check = self._round(current, trust, margin)
            count_round()
            if failed_check:
                margin = min(10 * margin, _LARGEST_MARGIN)
            gain = -1.0
            if found is not None:
                gain = found.shape.rough_volume / current.shape.rough_volume - 1
            if found is not None and gain > 0:
                current = found
                best = max(best, found.shape, key=lambda each: each.rough_volume)
            stalls = stalls + 1 if gain < _STALL else 0
            trust = trust / _DISTRUST if stalls else min(_RETRUST * trust, _MOST_TRUST)
            if stalls == _STALLS or best.rough_volume > vast_volume:
                break
        return Grown(best, stalls < _STALLS)


def _multipliers(start: _Iterate, wanted: list[Condition]) -> Multipliers:
    """Return each condition's matrix of s: that of the last round, or else the best for this V."""
    bases = [each.region_basis for each in wanted if each.region_basis is not None]
    known = iter(start.multipliers)
    if list(map(len, bases)) == list(map(len, start.multipliers)):
        return [None if each.region_basis is None else next(known) for each in wanted]
    proofs = [
        None if each.region_basis is None else best_multipliers(each, start.shape.V)
        for each in wanted
    ]
    return [None if proof is None else proof.region for proof in proofs]


def _rounded(shape: Shape, wanted: list[Condition], multipliers: Multipliers) -> _Iterate:
    """Return the set and its multipliers in coordinates where it is most like the unit ball."""
    rounder = shape.rounded()
    in_new = Substitution(linear_forms(shape.coordinates(rounder.axes)))
    matrices = []
    for condition, matrix in zip(wanted, multipliers):
        if matrix is not None and condition.region_basis is not None:
            change = in_new.matrix(condition.region_basis)
            matrices.append(change.T @ matrix @ change)
    return _Iterate(rounder, matrices)
