"""`find_equilibrium`: the set-point solver as users call it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...errors import DesignError
from ...linalg.tolerances import ROUNDING
from ..arguments import vector
from ..plant import Plant
from ..polysys import PlantLike, as_time_invariant_plant
from .drift import moving_states, with_drift
from .operating_point import OperatingPointLike, unpack_point
from .point import Equilibrium, split_point
from .residual import without_noise
from .set_points import SetPoints

#: Values for some outputs, states or inputs by name, or for all outputs in order.
SetPointLike = Mapping[str, SupportsFloat] | ArrayLike


def _read_set_point(outputs: SetPointLike | None, plant: Plant) -> tuple[list[str], FloatArray]:
    """Return the names of the signals that are set, and their values."""
    if outputs is None:
        return [], np.zeros(0)
    if isinstance(outputs, Mapping):
        names = [str(name) for name in outputs]
        return names, vector(list(outputs.values()), names, "outputs", DesignError)
    return list(plant.outputs), vector(outputs, plant.outputs, "outputs", DesignError)


def _default_guess(plant: Plant, names: list[str], values: FloatArray) -> FloatArray:
    """Return zeros, apart from the states and inputs that the set point gives."""
    variables = plant.states + plant.inputs
    guess = np.zeros(len(variables))
    for name, value in zip(names, values):
        if name in variables:
            guess[variables.index(name)] = value
    return guess


def _read_guess(guess: OperatingPointLike, plant: Plant) -> FloatArray:
    v = np.concatenate(unpack_point(guess, plant, "guess"))
    with np.errstate(all="ignore"):
        return without_noise(plant, v)


def _search(plant: Plant, names: list[str], values: FloatArray, start: FloatArray) -> FloatArray:
    """Return an equilibrium, or else a steady motion: with the named states at rest if it can."""
    try:
        return SetPoints(plant, names).search(start, values)
    except DesignError:
        unread = plant.unread_states
        for drifting in (unread & ~np.isin(plant.states, names), unread):
            if drifting.any() and not drifting.all():
                with suppress(DesignError):
                    return SetPoints(with_drift(plant, drifting), names).search(start, values)
        raise


def _search_with_limits(
    plant: Plant, names: list[str], values: FloatArray, start: FloatArray
) -> FloatArray:
    """Search without the plant's clips, which have no slope, and with them only if they act."""
    found = _search(plant, names, values, start)
    u = found[plant.n :]
    if plant.limits is None or np.allclose(plant.limits.clip(u), u, rtol=ROUNDING, atol=0):
        return found
    try:
        return _search(replace(plant, equations=plant.saturated), names, values, start)
    except DesignError:
        raise DesignError(
            f"this equilibrium needs u = {numbers(u)}, but {plant.name} keeps "
            f"{plant.limits.describe(plant.inputs)}. Choose a set point that the plant can hold."
        ) from None


def find_equilibrium(
    plant: PlantLike,
    outputs: SetPointLike | None = None,
    *,
    guess: OperatingPointLike | None = None,
) -> Equilibrium:
    """Find a state and input at which the true plant rests, with given outputs.

    Where there is none, it finds a steady motion, in which only states that no equation depends
    on keep moving, as a car's position does. The printed point names them.

    Parameters
    ----------
    plant : KoopmanModel, or any python-control system
    outputs : dict or array, optional
        Values for some outputs, states or inputs by name, or for all outputs in order.
    guess : control.OperatingPoint or (x, u), optional
        Where the search starts, which decides among several equilibria. Default: zeros.

    Returns
    -------
    control.OperatingPoint

    Raises
    ------
    DesignError
        If the search finds none, with the least residual.

    Examples
    --------
    >>> from koopman_control import polysys
    >>> plant = polysys("x'' = -x - x' - x^3 + u", inputs=["u"], outputs=["x"])
    >>> find_equilibrium(plant, {"x": 2})
    <OperatingPoint: x = (2, 0), u = (10)>
    """
    snapshot = as_time_invariant_plant(plant)
    names, values = _read_set_point(outputs, snapshot)
    if guess is None:
        start = _default_guess(snapshot, names, values)
    else:
        start = _read_guess(guess, snapshot)
    point = split_point(_search_with_limits(snapshot, names, values, start), snapshot.n)
    drifting = compress(snapshot.states, moving_states(snapshot, point))
    return Equilibrium(*point, snapshot.saturated.output(*point, snapshot.p), drifting)
