"""Read the operating points that users give, and find the true equilibrium that each means.

A point is seldom exact: it was typed with a few digits, or came from a solver. So it is refined to
the equilibrium that it is a rounding of, and a design refuses one that stands for none.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...algebra.printing import apart, number, numbers, text
from ...arrays import BoolArray, FloatArray
from ...errors import DesignError
from ...notices import warn_user
from ..arguments import real_array, vector
from ..plant import Plant
from ..protocols import OperatingPoint
from .multistart import search_from
from .newton import newton
from .point import Point, split_point
from .residual import (
    FOUR_DIGITS,
    SOLVER_ERROR,
    RestResidual,
    natural_sizes,
    residual_at,
    unbalanced,
    without_noise,
)
from .set_point_equations import SetPointEquations

# --------------------------------------------------------------------------------------------------
# Refine a given point to the true equilibrium that it is a rounding of, if there is one.
#
# A small residual proves nothing: a plant may creep past a point, and rest nowhere. So Newton's
# method has to reach an equilibrium, with the least relative move. The point stands for it if
#
# - no entry has moved by more than a rounding to four digits explains, and
# - the move stays in the range where the plant is close to linear.
#
# Neither test depends on units. The first must depend on the origin, as rounding does. The second
# does not, and keeps the fourth digit of a large value from hiding the plant's whole behaviour.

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


def _nearby_equilibrium(plant: Plant, given: Point) -> Point | None:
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
    found = _nearby_equilibrium(plant, point)
    return found is not None and not moved_entries(plant, point, found).any()


def are_equilibria(plant: Plant, states: FloatArray, inputs: FloatArray) -> BoolArray:
    """Apply `is_equilibrium` to each row of the states and inputs."""
    points = map(Point, states, inputs)
    return np.array([is_equilibrium(plant, point) for point in points], dtype=bool)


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


def refined(plant: Plant, x: FloatArray, u: FloatArray) -> Point | None:
    """Return the equilibrium that (x, u) stands for, if any, and warn if it is not (x, u).

    A tiny entry stays, as a gain may feel it. `zero_tiny_entries` decides that.
    """
    given = Point(x, u)
    found = _nearby_equilibrium(plant, given)
    if found is None:
        return None
    report_move(plant, given, found, "the point")
    return found if moved_entries(plant, given, found).any() else given


# --------------------------------------------------------------------------------------------------
# Read the operating points that users give, and find the true equilibrium that each means.

#: A `control.OperatingPoint`, a pair (x, u), or a state at zero input.
OperatingPointLike = OperatingPoint | Sequence[ArrayLike | None] | ArrayLike


def is_point(value: object, plant: Plant) -> bool:
    """Tell one operating point, which may be a tuple (x, u), from a list of them or of states."""
    if not isinstance(value, tuple) or len(value) != 2:
        return isinstance(value, ct.OperatingPoint)
    x, u = value
    if isinstance(x, tuple | ct.OperatingPoint):  # the first of two points
        return False
    return np.ndim(x) > 0 and np.size(u) == plant.m


def _state_and_input(point: object, plant: Plant, name: str) -> tuple[object, object]:
    """Return the two parts of a point as they were given, with None for one that was not."""
    if point is None:
        return None, None
    if isinstance(point, ct.OperatingPoint):
        return point.states, point.inputs
    if isinstance(point, tuple | list) and len(point) == 2:
        x, u = point
        # Two plain numbers are a state, unless the plant has only one.
        if np.ndim(x) > 0 or plant.n == 1:
            return x, u
    if real_array(point, name, DesignError).size == plant.n:
        return point, None
    raise DesignError(f"{name} must be a control.OperatingPoint, or a pair (x, u).")


def unpack_point(point: object, plant: Plant, name: str) -> Point:
    """Return an `OperatingPointLike` as arrays, whether or not the plant rests there."""
    x, u = _state_and_input(point, plant, name)
    if x is None and u is not None:
        raise DesignError(f"{name} has no state. If it came from a search, that search failed.")
    return Point(
        vector(x, plant.states, f"the state of {name}", DesignError),
        vector(u, plant.inputs, f"the input of {name}", DesignError),
    )


def _held_at_origin(plant: Plant) -> Point | None:
    """Return x = 0 with the input that holds it there, if Newton's method finds one."""
    origin = np.zeros(plant.n)
    start = np.zeros(plant.n + plant.m)
    problem = SetPointEquations(plant, plant.states)
    held = newton(problem, start, origin)
    if held is None and plant.is_piecewise:  # the first step may have started on a kink
        with suppress(DesignError):
            held = search_from(problem, start, origin)
    if held is None:
        return None
    return Point(origin, without_noise(plant, held)[plant.n :])


def require_no_kink(plant: Plant, point: Point) -> None:
    """Refuse an operating point at which a state equation has no one linearisation."""
    if not plant.is_piecewise:
        return
    for state, term in zip(plant.states, plant.kinks(*point)):
        if term is not None:
            raise DesignError(
                f"{text(term)} gives the equation of {state} a kink or a jump at {point}, so the "
                "plant has no linearisation there. Pass another operating_point, or design on a "
                "model that rounds the kink, as tanh does, and compare on this one."
            )


def meant_equilibrium(plant: Plant, given: Point, *, is_default: bool) -> Point | None:
    """Return the equilibrium that a point stands for. The default one may have any input."""
    found = _nearby_equilibrium(plant, given)
    if found is None and is_default:
        with np.errstate(all="ignore"):
            return _held_at_origin(plant)
    return found


def not_an_equilibrium(plant: Plant, given: Point, argument: str) -> DesignError:
    """Return the refusal of a point with no equilibrium nearby."""
    with np.errstate(all="ignore"):
        residual = residual_at(plant, without_noise(plant, np.concatenate(given)))
        moving = unbalanced(residual, FOUR_DIGITS)
    advice = f"Pass {argument}=find_equilibrium(plant, {{name: value}})."
    if moving.any() and plant.unread_states[moving].all():
        names = ", ".join(compress(plant.states, moving))
        advice = f"If it is a steady motion, leave {names} out of the plant. Otherwise: {advice}"
    return DesignError(
        f"{given} is not an equilibrium of {plant.name}: the residual is "
        f"{numbers(residual.value)}, and the point is no rounding of one. {advice}"
    )


def read_point(point: object, plant: Plant, argument: str = "operating_point") -> Point:
    """Return the true equilibrium that an `OperatingPointLike` stands for, and warn if it moved.

    The default, for None, is x = 0 with the input that holds it there. Errors name `argument`.
    """
    given = unpack_point(point, plant, argument)
    found = meant_equilibrium(plant, given, is_default=point is None)
    if found is None:
        raise not_an_equilibrium(plant, given, argument)
    if point is not None:
        report_move(plant, given, found, argument)
    return found
