"""Refine a given point to the true equilibrium that it is a rounding of, if there is one.

A small residual proves nothing: a plant may creep past a point, and rest nowhere. So Newton's
method has to reach an equilibrium, with the least relative move. The point stands for it if

- no entry has moved by more than a rounding to four digits explains, and
- the move stays in the range where the plant is close to linear.

Neither test depends on units. The first must depend on the origin, as rounding does. The second
does not, and keeps the fourth digit of a large value from hiding the plant's whole behaviour.
"""

from collections.abc import Iterator

import numpy as np

from ...algebra.printing import apart, number
from ...arrays import BoolArray, FloatArray
from ...notices import warn_user
from ..plant import Plant
from .exact_zeros import without_noise
from .newton import newton
from .point import Point, split_point
from .residual import (
    FOUR_DIGITS,
    SOLVER_ERROR,
    RestResidual,
    natural_sizes,
    residual_at,
    unbalanced,
)
from .set_point_equations import SetPointEquations

# A number with so few digits, such as 0.25 or 300, was most likely chosen, and not rounded. The
# fewer it has, the longer it is held.
_CHOSEN_DIGITS = (2, 1)
# An equation is close to linear while it departs from its tangent by less than this share. Then no
# other root of a parabola is within four times the move.
_CURVATURE_SHARE = 0.25
# The shares of a move at which that is tested, down to its rounding.
_SHARES = 10.0 ** -np.arange(16)
# A move below this share is within the rounding of a value typed to seven digits.
_UNREMARKABLE = 5e-7
# A warning names so many of the entries that moved.
_MOST_NAMED = 6


def _is_within_linear_range(rest: RestResidual, move: FloatArray) -> bool:
    """Tell whether no equation bends away from its tangent on this move from an equilibrium.

    One that has no linear range at all, as at a multiple root or a kink, sets no limit.
    """
    moves = np.outer(move, _SHARES)
    departure = np.abs(rest.change(moves) - rest.slope @ moves)
    allowed = _CURVATURE_SHARE * np.abs(rest.slope) @ np.abs(moves)
    rounding = rest.rounding[:, None]
    has_linear_range = (departure + rounding < allowed).any(axis=1)
    is_linear = departure[:, 0] <= allowed[:, 0] + rest.rounding
    return bool((is_linear | ~has_linear_range).all())


def moved_entries(plant: Plant, given: Point, found: Point) -> BoolArray:
    """Return a mask of the entries that differ by more than the noise that a root finder leaves."""
    v = np.concatenate(given)
    rest = np.concatenate(found)
    moved: BoolArray = np.abs(v - rest) > SOLVER_ERROR * np.abs(rest)
    if moved.any():
        # Noise has a size only where the entry is zero.
        zeroed = np.where(moved & (v * rest <= FOUR_DIGITS * np.fmax(v**2, rest**2)), 0.0, rest)
        with np.errstate(all="ignore"):
            moved &= np.abs(v - rest) > SOLVER_ERROR * natural_sizes(residual_at(plant, zeroed))
    return moved


def is_rounding_of(plant: Plant, given: Point, found: Point) -> bool:
    """Tell whether a given point is near enough to stand for the equilibrium that was found."""
    rest = np.concatenate(found)
    move = np.where(moved_entries(plant, given, found), np.concatenate(given) - rest, 0.0)
    if not move.any():
        return True
    if (np.abs(move) > FOUR_DIGITS * np.abs(rest)).any():
        return False
    with np.errstate(all="ignore"):
        return _is_within_linear_range(residual_at(plant, rest), move)


def _units_to_try(v: FloatArray) -> Iterator[FloatArray]:
    """Yield the units of the move: first with the chosen values held, if any. Zeros always are."""
    for digits in _CHOSEN_DIGITS:
        short = np.array([float(number(value, digits)) for value in v])
        is_chosen = np.isclose(v, short, rtol=SOLVER_ERROR, atol=0)
        if v[is_chosen].any() and not is_chosen.all():
            yield np.where(is_chosen, 0.0, np.abs(v))
    yield np.abs(v)


def nearby_equilibrium(plant: Plant, given: Point) -> Point | None:
    """Return the equilibrium that a point stands for, free of rounding noise, or None."""
    with np.errstate(all="ignore"):
        v = without_noise(plant, np.concatenate(given))
        if not unbalanced(residual_at(plant, v)).any():
            return split_point(v, plant.n)
        problem = SetPointEquations(plant, [])
        for units in _units_to_try(v):
            rest = newton(problem, v, np.zeros(0), units)
            if rest is not None:
                found = split_point(_without_new_noise(plant, rest), plant.n)
                if is_rounding_of(plant, given, found):
                    return found
    return None


def _without_new_noise(plant: Plant, rest: FloatArray) -> FloatArray:
    """Remove the noise that shows only now that the plant rests, unless it rests by that noise."""
    clean = without_noise(plant, rest)
    return rest if unbalanced(residual_at(plant, clean)).any() else clean


def is_equilibrium(plant: Plant, point: Point) -> bool:
    """Tell whether the plant rests at a point, apart from the noise that a root finder leaves."""
    found = nearby_equilibrium(plant, point)
    return found is not None and not moved_entries(plant, point, found).any()


def report_move(plant: Plant, given: Point, found: Point, argument: str, system: str = "") -> None:
    """Warn of the entries that refinement has moved by more than their seventh digit."""
    names = plant.states + plant.inputs
    before = np.concatenate(given)
    after = np.concatenate(found)
    moves = []
    shows = np.abs(after - before) > _UNREMARKABLE * np.abs(after)
    for i in np.flatnonzero(moved_entries(plant, given, found) & shows):
        old, new = apart(before[i], after[i])
        moves.append(f"{names[i]} by {number(after[i] - before[i], 2)}, from {old} to {new}")
    if len(moves) > _MOST_NAMED:
        moves[_MOST_NAMED:] = [f"and {len(moves) - _MOST_NAMED} more"]
    if moves:
        warn_user(
            f"{argument} is not exactly an equilibrium of {system or plant.name}, so the one "
            f"beside it is used. That moved {'; '.join(moves)}."
        )
