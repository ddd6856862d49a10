"""Find a set point from a rough guess, or from none, by trying many starts.

From each start, Newton's method goes first, since it tends to keep to the start's branch. If it
fails, a trust-region method minimises |F(v)|^2, and Newton's method finishes from there. That
method is "trf" in the SciPy manual, under `scipy.optimize.least_squares`.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...arrays import FloatArray
from ...errors import DesignError
from ...linalg.scaling import equilibrate
from .newton import newton
from .set_point_equations import EXACT, SetPointEquations

# Values for the variables that a guess leaves at zero. They are positive, as levels, currents and
# concentrations are, and 300 is a temperature in kelvin.
_USUAL_LEVELS = (10, 100, 300, 1e3, 1e-2)
# The same for plants in units from femto to peta, the less extreme first.
_EXTREME_LEVELS = (1e-4, 1e6, 1e-6, 1e9, 1e-9, 1e12, 1e-12, 1e15, 1e-15)
# Random starts try other signs. More would find more, and delay the refusal where there is nothing.
_RANDOM_STARTS = 19
# Their scatter grows evenly, and this one is the first to scatter by the size of the guess.
_FULL_SCATTER_AT = 5
# The descent only has to come within reach of Newton's method, and a new start is the better use
# of more evaluations.
_DESCENT_EVALUATIONS = 100


class _Start(NamedTuple):
    """A point to search from, and whether to step in the units that the plant is written in."""

    v: FloatArray
    own_units: bool


class _Attempt(NamedTuple):
    """The equilibrium that one start led to, if any, and the largest error where it ended."""

    equilibrium: FloatArray | None
    residual: float


def _starts(problem: SetPointEquations, guess: FloatArray, values: FloatArray) -> Iterator[_Start]:
    """Yield the guess, then positive points, then random ones, then extreme ones.

    Most plants are written in units that suit them, so those come first. With inputs to spare,
    they would also decide which of a whole family of equilibria is found, so they are not used.
    """
    own_units = not problem.has_spare_inputs
    largest_value = np.abs(values).max(initial=0)
    typical = max(1.0, largest_value)
    unset = np.abs(guess) <= EXACT * np.abs(guess).max()

    yield _Start(guess, own_units)
    for level in (1, typical, *_USUAL_LEVELS):
        yield _Start(np.where(unset, level, guess), own_units)

    rng = np.random.default_rng(0)
    for number in range(1, _RANDOM_STARTS + 1):
        scatter = rng.normal(size=len(guess)) * (np.abs(guess) + typical)
        yield _Start(guess + scatter * number / _FULL_SCATTER_AT, own_units)

    yield _Start(guess, own_units=False)
    for level in (largest_value, 1, *_EXTREME_LEVELS):
        yield _Start(np.where(unset, level, guess), own_units=False)


def _descend(problem: SetPointEquations, start: _Start, values: FloatArray) -> FloatArray:
    """Return a point of least error near the start. The unknown is (v - origin) / units."""
    origin: FloatArray
    error_units: FloatArray
    units: FloatArray
    if start.own_units:
        origin = np.zeros(len(start.v))
        error_units = np.ones(problem.plant.n + len(problem.names))
        units = np.ones(len(start.v))
    else:
        # SciPy's tolerances and first trust region suit an error and a step near 1.
        origin = start.v
        error_units, units = equilibrate(problem.slope(start.v))
        size = np.abs(problem.error(start.v, values) / error_units).max()
        error_units = error_units * size
        units = units * size

    def scaled_error(move: FloatArray) -> FloatArray:
        return problem.error(origin + units * move, values) / error_units

    def scaled_slope(move: FloatArray) -> FloatArray:
        return problem.slope(origin + units * move) * units / error_units[:, None]

    fit = scipy.optimize.least_squares(
        scaled_error, start.v - origin, scaled_slope, x_scale="jac", max_nfev=_DESCENT_EVALUATIONS
    )
    best_move: FloatArray = fit.x
    return origin + units * best_move


def _attempt(problem: SetPointEquations, start: _Start, values: FloatArray) -> _Attempt:
    v = start.v
    if not (np.isfinite(problem.error(v, values)).all() and np.isfinite(problem.slope(v)).all()):
        return _Attempt(None, np.inf)
    units = np.ones(len(v)) if start.own_units else None
    found = newton(problem, v, values, units)
    if found is None:
        with suppress(ValueError, np.linalg.LinAlgError):  # the descent may leave the domain
            v = _descend(problem, start, values)
            found = newton(problem, v, values, units)
    end = v if found is None else found
    return _Attempt(found, float(np.abs(problem.error(end, values)).max()))


def search_from(problem: SetPointEquations, guess: FloatArray, values: FloatArray) -> FloatArray:
    """Return the first equilibrium v = (x, u) that a start leads to, or raise `DesignError`."""
    least_residual = np.inf
    for start in _starts(problem, guess, values):
        with np.errstate(all="ignore"):
            found, residual = _attempt(problem, start, values)
        if found is not None and not problem.has_drifted(found):
            return problem.tidied(found, values)
        least_residual = min(least_residual, residual)
    raise DesignError(
        f"found no equilibrium with {problem.describe(values)}: the least residual was "
        f"{least_residual:.3g}. Check that the inputs can hold these values, or give a "
        "closer guess."
    )
