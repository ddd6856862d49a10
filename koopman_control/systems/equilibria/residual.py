"""How far a plant is from rest at one point, and how much of that is rounding.

The residual r is f(x, u) in continuous time, and f(x, u) - x in discrete time. The plant rests
where floating-point arithmetic explains all of it.

A zero has no last digits, so its error is judged beside its *natural size*: the least value at
which it matters to the plant. It matters once it rivals the other terms of an equation, or bends
an equation away from its tangent. Sizes spread from there along the equations. They come from the
plant and the point, so they move with the units.

Units cannot be avoided altogether. For x' = -x + u at u = 0, a noisy x = 1e-25 and a wrong x = 1
are one problem in two units. `_BLIND_SIZE` and `_LARGEST_BEND` settle such cases.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import BoolArray, FloatArray
from ...linalg.tolerances import ROUNDING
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
            rivals = np.where(informative, equation_sizes / gains, np.inf).min(axis=0)
        found = (sizes == 0) & np.isfinite(rivals)
        if not found.any():
            return sizes
        sizes = np.where(found, np.minimum(rivals, bends), sizes)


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
