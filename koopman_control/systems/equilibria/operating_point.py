"""Read the operating points that users give, and find the true equilibrium that each means."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import compress

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...algebra.printing import numbers, text
from ...errors import DesignError
from ..arguments import real_array, vector
from ..plant import Plant
from ..protocols import OperatingPoint
from .exact_zeros import without_noise
from .newton import newton
from .point import Point
from .refinement import nearby_equilibrium, report_move
from .residual import FOUR_DIGITS, residual_at, unbalanced
from .search import search_from
from .set_point_equations import SetPointEquations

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
    found = nearby_equilibrium(plant, given)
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
