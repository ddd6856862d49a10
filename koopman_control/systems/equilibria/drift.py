"""Steady motion: an equilibrium but for states, such as a car's position, that keep moving.

A state may *drift* if no equation depends on it, and nothing asks for it to rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from ...arrays import BoolArray, FloatArray
from ...errors import DesignError
from ...linalg.scaling import equilibrated_rank
from ..plant import Plant
from .operating_point import (
    is_equilibrium,
    meant_equilibrium,
    not_an_equilibrium,
    report_move,
    unpack_point,
)
from .point import Point
from .residual import FOUR_DIGITS, SOLVER_ERROR, TYPED_ERROR, residual_at, unbalanced, without_noise
from .set_point_equations import SetPointEquations


def with_drift(plant: Plant, states: BoolArray) -> Plant:
    """Return the plant in which these states need not rest either."""
    return replace(plant, drifting=tuple(np.flatnonzero(states | drift_mask(plant)).tolist()))


def drift_mask(plant: Plant) -> BoolArray:
    return np.isin(np.arange(plant.n), plant.drifting)


def unweighed(plant: Plant, Q: FloatArray) -> BoolArray:
    """Return a mask of the states that may drift under a weight on the states."""
    free: BoolArray = plant.unread_states & ~Q.any(axis=0)
    return free


def moving_states(plant: Plant, point: Point, error: float = SOLVER_ERROR) -> BoolArray:
    """Return a mask of the states that move at a point, though no equation depends on them.

    They move by more than this relative error in the point explains.
    """
    if not plant.unread_states.any():
        return plant.unread_states
    v = np.concatenate(point)
    with np.errstate(all="ignore"):
        clean = without_noise(with_drift(plant, plant.unread_states).resting, v)
        return plant.unread_states & unbalanced(residual_at(plant, clean), error)


def is_steady(point: object, plant: Plant) -> bool:
    """Tell whether an `OperatingPointLike` is an equilibrium or a steady motion as it stands."""
    given = unpack_point(point, plant, "operating_point")
    return is_equilibrium(with_drift(plant, plant.unread_states).resting, given)


def _drifts_to_try(plant: Plant, given: Point, may_drift: BoolArray) -> Iterator[BoolArray]:
    """Yield masks of drifting states: that of an exact steady motion, then ever larger ones."""
    moving = moving_states(plant, given, TYPED_ERROR)
    is_allowed = moving.any() and may_drift[moving].all()
    if is_allowed and is_equilibrium(with_drift(plant, moving).resting, given):
        yield moving
    yield np.zeros(plant.n, dtype=bool)
    for error in (FOUR_DIGITS, 0.0):
        moving = moving_states(plant, given, error)
        if moving.any():
            yield moving


def read_steady_point(
    point: object, plant: Plant, may_drift: BoolArray, argument: str = "operating_point"
) -> tuple[Plant, Point]:
    """Do as `read_point`, but let those of `may_drift` drift that have to. The plant says which."""
    given = unpack_point(point, plant, argument)
    is_default = point is None
    # By default, an input that holds the plant at the origin is better than a drift.
    allowed = np.zeros(plant.n, dtype=bool) if is_default else may_drift
    for moving in _drifts_to_try(plant, given, allowed):
        drifting = with_drift(plant, moving) if moving.any() else plant
        steady = meant_equilibrium(drifting.resting, given, is_default=is_default)
        if steady is not None:
            break
    else:
        raise not_an_equilibrium(drifting.resting, given, argument)
    weighed = list(compress(plant.states, moving & ~may_drift))
    if weighed:
        raise DesignError(
            f"{steady} is not an equilibrium of {plant.name}: it is a steady motion, in which "
            f"{', '.join(weighed)} drifts. Give that no weight in Q, or pass another {argument}."
        )
    if not is_default:
        report_move(drifting.resting, given, steady, argument)
    return drifting, steady


def are_settable(plant: Plant, point: Point, names: Sequence[str]) -> bool:
    """Tell whether these signals can move independently while the plant stays at rest."""
    # The first n rows are the conditions of rest. Each signal must add one to their rank.
    slope = np.nan_to_num(SetPointEquations(plant, names).slope(np.concatenate(point)))
    return equilibrated_rank(slope) >= equilibrated_rank(slope[: plant.n]) + len(names)


def with_drift_for(plant: Plant, point: Point, names: Sequence[str], may_drift: BoolArray) -> Plant:
    """Let more states drift if only then can these signals be set, as for a reference speed."""
    if not names or not may_drift.any() or are_settable(plant, point, names):
        return plant
    signals = SetPointEquations(plant, names).equations.outputs
    is_set = np.array([any(h.has(x) for h in signals) for x in plant.equations.states])
    return with_drift(plant, may_drift & ~is_set)
