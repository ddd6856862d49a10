"""The point that a controller regulates to, on a plant that need not be the design's."""

from contextlib import suppress
from itertools import compress

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..errors import DesignError
from ..linalg.scaling import equilibrated_rank
from ..systems.equilibria.drift import with_drift
from ..systems.equilibria.point import Point
from ..systems.equilibria.set_points import SetPoints
from ..systems.plant import Plant
from .controller import Design

# Operating points that agree to this share are the same one, found or typed twice.
_SAME_POINT = 1e-5
# Beside the largest entry of a point, a solver leaves about this much of a zero.
_NOISE = 1e-11


def same_point(first: Point, second: Point) -> bool:
    one = np.concatenate(first)
    other = np.concatenate(second)
    rounding = _NOISE * np.abs(one).max()
    return bool(np.allclose(one, other, rtol=_SAME_POINT, atol=rounding))


def _rest_of_added_states(
    plant: Plant, x: FloatArray, u: FloatArray, added: BoolArray
) -> FloatArray | None:
    """Return x with the added states at rest, while the others and u keep their values."""
    held = [*compress(plant.states, ~added), *plant.inputs]
    set_points = SetPoints(with_drift(plant, ~added), held)
    try:
        found = set_points.search(np.concatenate([x, u]), np.concatenate([x[~added], u]))
    except DesignError:
        return None
    return np.where(added, found[: plant.n], x)


def target_on(plant: Plant, design: Design) -> Point:
    """Return the design's operating point in the plant's states, which match by name.

    A state that the design lacks, such as an actuator's, rests where its equation says. If the
    plant lacks a state of the design, the target is its equilibrium with the signals they share.
    """
    own = design.plant
    values = dict(zip(own.states, design.point.x))
    x = np.array([values.get(name, 0.0) for name in plant.states])
    added = np.array([name not in values for name in plant.states])
    u = design.point.u
    if set(own.states) == set(plant.states):
        return Point(x, u)
    with np.errstate(all="ignore"):
        if set(own.states) < set(plant.states):
            completed = _rest_of_added_states(plant, x, u, added)
            found = None if completed is None else Point(completed, u)
        else:
            values |= dict(zip(own.outputs, own.output(*design.point)))
            found = _equilibrium_with(plant, values, Point(x, u))
    if found is not None:
        return found
    if not np.concatenate(design.point).any():
        return Point(x, u)  # the origin is the target of any law that names no other
    raise DesignError(
        f"the law was designed for the states {list(own.states)} at {design.point}, and no "
        f"equilibrium of {plant.name}, with the states {list(plant.states)}, matches that. Pass "
        "the target as operating_point=find_equilibrium(plant, {name: value})."
    )


def _equilibrium_with(plant: Plant, signals: dict[str, float], guess: Point) -> Point | None:
    """Return the equilibrium with these signals: at the guess's input, or else the only one."""
    shared = {name: signals[name] for name in signals if name in plant.states + plant.outputs}
    with_inputs = shared | dict(zip(plant.inputs, guess.u))
    for wanted in (with_inputs, shared):
        set_points = SetPoints(plant, list(wanted))
        with suppress(DesignError):
            found = set_points.search(np.concatenate(guess), np.array(list(wanted.values())))
            slope = np.nan_to_num(set_points.slope(found))
            if wanted is with_inputs or equilibrated_rank(slope) == len(found):
                return Point(found[: plant.n], found[plant.n :])
    return None
