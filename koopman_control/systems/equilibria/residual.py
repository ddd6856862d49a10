"""What is rounding at a point: in the plant's residual, in the point itself, and in its Jacobian.

This is the one place that asks "is this zero?" of a point, as `linalg/scaling.py` is for matrices.

The residual r is f(x, u) in continuous time, and f(x, u) - x in discrete time. The plant rests
where floating-point arithmetic explains all of it.

A zero has no last digits, so its error is judged beside its *natural size*: the least value at
which it matters to the plant. It matters once it is as large as the other terms of an equation, or
bends an equation away from its tangent. Sizes spread from there along the equations. They come from
the plant and the point, so they move with the units.

Units cannot be avoided altogether. For x' = -x + u at u = 0, a noisy x = 1e-25 and a wrong x = 1
are one problem in two units. `_BLIND_SIZE` and `_LARGEST_BEND` settle such cases.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import BoolArray, FloatArray, Matrices
from ...linalg.tolerances import LAST_DIGITS, RANK_TOLERANCE, ROUNDING
from ...numeric.rounding import term_sizes
from ..plant import Plant
from .point import split_point

#: The relative error of a value that was typed with seven digits.
TYPED_ERROR = 1e-6

#: The largest relative error of a given point. Rounding to four digits makes up to half of it, and
#: the least move to an equilibrium need not lead back to the very point that was rounded.
FOUR_DIGITS = 1e-3

#: What a root finder may leave of a zero, as a share of the variable's natural size. A larger
#: share would forgive rougher solvers, and mistake more small, real values for noise.
SOLVER_ERROR = 1e-10

# The size of a variable to which nothing gives one. With `SOLVER_ERROR`, values up to 1e-14 then
# count as noise: the rounding of ordinary numbers does, and a value in pico units does not.
_BLIND_SIZE = 1e-4
# A very weak nonlinearity bends far out, which must not make ordinary values look like noise.
_LARGEST_BEND = 1.0
# An equation bends where it departs from its tangent by this share. Sizes are needed only to a
# power of ten, so the exact share matters little.
_BEND_SHARE = 0.1
# The moves at which bends are looked for: each power of ten, over more than the usual units span.
_MOVES = 10.0 ** np.arange(-30, 13)
# Relative moves that show the noise of a black box. They span a few roundings of single precision.
_NOISE_PROBES = (1.3e-7, 2.9e-7, 4.7e-7)


@dataclass(frozen=True, eq=False)
class RestResidual:
    """The residual of each state equation at v = (x, u). Make one with `residual_at`."""

    plant: Plant
    v: FloatArray
    value: FloatArray
    slope: FloatArray  # d value / dv, with zeros where that is not finite

    @cached_property
    def terms(self) -> FloatArray:
        """The size of the terms that cancel in each equation."""
        equations = self.plant.equations
        residuals = equations.rhs
        if self.plant.discrete:
            residuals = tuple(f - x for f, x in zip(equations.rhs, equations.states))
        return term_sizes(residuals, self.plant.values_by_symbol(self.v))

    @cached_property
    def rounding(self) -> FloatArray:
        """The part of each residual that floating-point arithmetic explains."""
        terms = self.terms
        if self.plant.discrete:
            # SymPy may cancel x from f - x, but the numbers still add it and take it away.
            terms = terms + np.abs(self.v[: self.plant.n])
        if self.plant.is_black_box:
            return ROUNDING * terms + np.fmin(self._noise(), TYPED_ERROR * terms)
        return ROUNDING * terms

    def _noise(self) -> FloatArray:
        """Measure the noise of single precision or of an inner solver, by second differences."""
        shares = np.outer(np.cos(np.arange(len(self.v))), _NOISE_PROBES)
        moves = shares * self.v[:, None]
        differences = self.change(moves) + self.change(-moves)
        noise: FloatArray = np.abs(differences).sum(axis=1)
        return noise

    def change(self, moves: FloatArray) -> FloatArray:
        """Return how the residual changes with each column of moves."""
        moved = split_point(self.v[:, None] + moves, self.plant.n)
        with np.errstate(all="ignore"):
            return self.plant.residual(*moved) - self.value[:, None]


def residual_at(plant: Plant, v: FloatArray) -> RestResidual:
    """Evaluate the plant's residual and its slope at v = (x, u)."""
    x, u = split_point(v, plant.n)
    value = plant.residual(x, u)
    slope = plant.equations.jacobian(x, u, plant.p)[: plant.n]
    if plant.discrete:
        slope = slope - np.eye(plant.n, len(v))
    return RestResidual(plant, v, value, np.where(np.isfinite(slope), slope, 0.0))


def _bend(residual: RestResidual, index: int) -> float:
    """Return how far one zero variable moves before an equation leaves its tangent."""
    moves = np.outer(np.arange(len(residual.v)) == index, _MOVES)
    tangent = residual.slope[:, [index]] * _MOVES
    with np.errstate(all="ignore"):
        departure = np.abs(residual.change(moves) - tangent)
        straight = departure <= _BEND_SHARE * np.abs(tangent) + residual.rounding[:, None]
        if residual.plant.discrete:
            x = (residual.v[:, None] + moves)[: residual.plant.n]
            straight |= departure <= ROUNDING * x  # f - x rounds with the moved state
    bent = (~straight & (tangent != 0)).any(axis=0)
    return float(_MOVES[bent].min(initial=np.inf))


def _bends(residual: RestResidual) -> FloatArray:
    """Return the bend of each zero variable, and infinity for the others."""
    bends = np.full(len(residual.v), np.inf)
    for index in np.flatnonzero(residual.v == 0).tolist():
        bends[index] = _bend(residual, index)
    return bends


def _slowest_rate(residual: RestResidual) -> float:
    """Return the rate of the slowest mode that moves at all, or 1 if none does."""
    A = residual.slope[:, : residual.plant.n]
    rates = np.abs(np.linalg.eigvals(A))
    rates = rates[rates > TYPED_ERROR * rates.max()]  # the rest may be rounded zeros
    return float(rates.min()) if len(rates) else 1.0


def _gains(residual: RestResidual) -> FloatArray:
    """Return how strongly each variable acts on each equation.

    An integrator's state is absent from its own equation. The slowest rate stands in, so that a
    position gives its velocity a size.
    """
    gains = np.abs(residual.slope)
    own = np.arange(residual.plant.n)
    gains[own, own] = np.maximum(gains[own, own], _slowest_rate(residual))
    return gains


def _spread(
    gains: FloatArray, sizes: FloatArray, terms: FloatArray, bends: FloatArray
) -> FloatArray:
    """Fill in the zero sizes from the equations that already hold a variable with a size."""
    while True:
        equation_sizes = (terms + gains @ sizes)[:, None]
        informative = (equation_sizes > 0) & (gains > 0)
        with np.errstate(all="ignore"):
            matching = np.where(informative, equation_sizes / gains, np.inf).min(axis=0)
        found = (sizes == 0) & np.isfinite(matching)
        if not found.any():
            return sizes
        sizes = np.where(found, np.minimum(matching, bends), sizes)


def natural_sizes(residual: RestResidual) -> FloatArray:
    """Return a positive size for each state and input."""
    gains = _gains(residual)
    bends = _bends(residual)
    # A term that nothing cancels may itself be noise, and must not set a size.
    uncancelled = np.abs(residual.value) > TYPED_ERROR * residual.terms
    terms = np.where(uncancelled, 0.0, residual.terms)

    sizes = _spread(gains, np.abs(residual.v), terms, bends)
    sized_by_bend = (sizes == 0) & np.isfinite(bends)
    sizes[sized_by_bend] = np.minimum(bends[sized_by_bend], _LARGEST_BEND)
    sizes = _spread(gains, sizes, terms, bends)
    return np.where(sizes > 0, sizes, _BLIND_SIZE)


def unbalanced(residual: RestResidual, error: float = 0.0) -> BoolArray:
    """Return a mask of the equations that neither rounding nor this relative error in v explains.

    With no error, the plant rests if there are none. With one, it only may rest nearby.
    """
    miss = np.abs(residual.value)
    if not miss.any():
        return np.zeros(len(miss), dtype=bool)
    gains = np.abs(residual.slope)
    from_variables = gains @ np.abs(residual.v)
    allowed = error * from_variables + residual.rounding

    # A plant written in deviations from a computed equilibrium keeps a tiny constant. It is
    # forgiven if a negligible move of any one variable would cancel it.
    constant = (from_variables == 0) & (miss > allowed) & gains.any(axis=1)
    if constant.any():
        effects = np.where(gains > 0, gains * natural_sizes(residual), np.inf)
        allowed[constant] = SOLVER_ERROR * effects.min(axis=1)[constant]

    explained: BoolArray = (miss <= allowed) & np.isfinite(miss)
    return ~explained


# --------------------------------------------------------------------------------------------------
# Put exact zeros in place of the rounding noise in an equilibrium, and keep small, real values.
#
# A value is noise if it is negligible beside the natural size of its variable, and the plant rests
# without it, as far as a rounded point can tell. The first pass zeroes all such values. The second
# gives back those that may have been meant, since the plant rests with them too.

# One round clears the suspects that are within this factor of the most clearly real one. A factor
# nearer 1 takes more rounds; a smaller one judges more values before their sizes are known.
_CLEAREST = 1e-3
# A value whose effect is below this share of an equation's terms is lost in their rounding. It is
# `ROUNDING` with one digit to spare.
_DROWNED = 10 * ROUNDING


class _Zeroed(NamedTuple):
    """A point without its negligible values, and the natural sizes there."""

    residual: RestResidual
    sizes: FloatArray


def _needed(given: RestResidual, zeroed: RestResidual, suspects: BoolArray) -> BoolArray:
    """Return a mask of the strongest suspect in each equation that zeroing has unbalanced."""
    removed = np.where(suspects, np.abs(given.v), 0.0)
    effects = np.abs(given.slope[unbalanced(zeroed, FOUR_DIGITS)]) * removed
    strongest = (effects > 0) & (effects == effects.max(axis=1, keepdims=True))
    return np.asarray(strongest.any(axis=0))


def _zero_negligible(given: RestResidual) -> _Zeroed | None:
    """Zero every negligible value that the plant rests without. Return None if there is none."""
    size = np.abs(given.v)
    suspects = (size > 0) & (size <= TYPED_ERROR * max(1.0, size.max()))
    while suspects.any():
        zeroed = residual_at(given.plant, np.where(suspects, 0.0, given.v))
        sizes = natural_sizes(zeroed)
        excess = np.where(suspects, size, 0.0) / (SOLVER_ERROR * sizes)
        if excess.max() > 1:
            # The clearest go first, since they may give the others their sizes.
            suspects &= excess <= max(1.0, _CLEAREST * excess.max())
            continue
        needed = _needed(given, zeroed, suspects)
        if not needed.any():
            return _Zeroed(zeroed, sizes)
        suspects &= ~needed
    return None


def _possibly_meant(v: FloatArray, zeroed: _Zeroed) -> BoolArray:
    """Return a mask of the zeroed values of v that rounding alone does not explain."""
    residual = zeroed.residual
    gains = np.abs(residual.slope)
    # Only a variable that the equations pin down can drown in them. An integrator rests anywhere.
    acts_on_itself = np.diag(gains) > 0
    acts_as_input = gains[:, residual.plant.n :].any(axis=0)
    pinned_down = np.append(acts_on_itself, acts_as_input)
    without_effect = (gains * np.abs(v) <= _DROWNED * residual.terms[:, None]).all(axis=0)
    drowned = pinned_down & without_effect

    above_last_digit = np.abs(v) > LAST_DIGITS * np.minimum(zeroed.sizes, 1.0)
    meant: BoolArray = (residual.v == 0) & ~drowned & above_last_digit
    return meant


def _give_back(v: FloatArray, zeroed: _Zeroed) -> FloatArray:
    """Return the zeroed point, with the values of v that the equations let stand."""
    bare = zeroed.residual
    meant = _possibly_meant(v, zeroed)
    while meant.any():
        trial = residual_at(bare.plant, np.where(meant, v, bare.v))
        failing = unbalanced(trial, FOUR_DIGITS)
        if not failing.any():
            return trial.v
        blamed = meant & trial.slope[failing].any(axis=0)
        if not blamed.any():
            break
        meant &= ~blamed
    return bare.v


def without_noise(plant: Plant, v: FloatArray) -> FloatArray:
    """Return the point v = (x, u) with exact zeros in place of its rounding noise."""
    zeroed = _zero_negligible(residual_at(plant, v))
    if zeroed is None or unbalanced(zeroed.residual, FOUR_DIGITS).any():
        return v
    return _give_back(v, zeroed)


# --------------------------------------------------------------------------------------------------
# Put exact zeros in a point and its Jacobian, before deciding what can be moved or seen there.
#
# A root finder returns 1e-25 for zero. The input then reaches x^2 with a gain of 2e-25, and a
# rank test that is blind to units has to count that as a path.
#
# These rules hold at any point, and ask only whether the Jacobian feels a value. The rule above,
# `without_noise`, asks whether the plant rests without the value.

# An entry is tiny below `LAST_DIGITS` of the largest one. That level has a floor,
# since at the origin the largest entry is itself noise.
_LEAST_TINY_LEVEL = 1e-20
# It also has a ceiling, which spares a small state that stands beside a large one.
_LARGEST_TINY_LEVEL = 1e-15
# The relative error of a computed point: some twenty roundings.
_POINT_ERROR = 4e-15
# One random change of the point may happen to leave an entry as it is. Several seldom all do.
_PROBES = 4


def zero_tiny_entries(plant: Plant, x: FloatArray, u: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the point with zeros for its tiny entries, unless the plant's gains feel them."""
    point = np.concatenate([x, u])
    level = np.clip(LAST_DIGITS * np.abs(point).max(), _LEAST_TINY_LEVEL, _LARGEST_TINY_LEVEL)
    zeroed = np.where(np.abs(point) < level, 0.0, point)
    if np.array_equal(zeroed, point):
        return x, u

    zeroed_x, zeroed_u = np.split(zeroed, [plant.n])
    before = plant.equations.jacobian(x, u, plant.p)
    after = plant.equations.jacobian(zeroed_x, zeroed_u, plant.p)
    if _are_same_gains(before, after):
        return zeroed_x, zeroed_u
    return x, u


def _are_same_gains(before: FloatArray, after: FloatArray) -> bool:
    if not (np.isfinite(before).all() and np.isfinite(after).all()):
        return False
    gains = np.abs(after)
    # A gain that has become zero is judged against the weakest of the others.
    weakest = gains[gains > 0].min(initial=1.0)
    reference = np.where(gains > 0, gains, weakest)
    return bool((np.abs(before - after) <= RANK_TOLERANCE * reference).all())


def clean_jacobian(plant: Plant, x: FloatArray, u: FloatArray) -> Matrices:
    """Return the plant's A, B, C and D, with zeros for entries such as sin(pi).

    An entry is noise if a change in the last digits of the point moves it by its own size.
    """
    n = plant.n
    point = np.concatenate([x, u])
    nearby = point[:, None] * _probe_factors(len(point))
    jacobian = plant.equations.jacobian(x, u, plant.p)
    with np.errstate(invalid="ignore"):
        changes = plant.equations.jacobian(nearby[:n], nearby[n:], plant.p) - jacobian
    spread = np.abs(changes).max(axis=0)
    is_noise = (np.abs(jacobian) <= spread) & np.isfinite(spread)
    jacobian[is_noise] = 0
    return Matrices(jacobian[:n, :n], jacobian[:n, n:], jacobian[n:, :n], jacobian[n:, n:])


@cache
def _probe_factors(size: int) -> FloatArray:
    """Return seeded factors, a column for each probe, that change the last digits of a point."""
    return 1 + _POINT_ERROR * np.random.default_rng(0).uniform(-1, 1, (size, _PROBES))
