"""Limits on states, outputs and expressions in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import sympy as sp

from ..algebra.intervals import extremes
from ..algebra.printing import apart
from ..arrays import BoolArray, FloatArray, per_point
from ..errors import DesignError
from ..linalg.tolerances import ROUNDING
from ..numeric.black_box import Entry
from ..numeric.compiled import Compiled
from .arguments import OpenRange, read_range
from .equilibria.point import Point
from .parsing.declarations import NameKey
from .parsing.names import Scope
from .parsing.parser import finished, read_in_scope
from .plant import Plant
from .saturation import InputLimits

#: Maps a state, an output or an expression to `(low, high)`, or to one magnitude.
StateLimitsLike = Mapping[NameKey, OpenRange | Sequence[float] | float]

#: A set point that was typed or found may pass a limit by this share of its value.
ON_LIMIT = 1e-9


def _extremes(expr: sp.Expr) -> tuple[float, float]:
    # An output of a black box may take any value, as a variable does.
    return extremes(expr.xreplace({entry: sp.Dummy() for entry in expr.atoms(Entry)}))


@dataclass(frozen=True, eq=False)
class StateLimits:
    plant: Plant
    names: tuple[str, ...]
    exprs: tuple[sp.Expr, ...]
    lower: FloatArray
    upper: FloatArray
    #: The set point, from which a one-sided limit gets its range.
    point: Point

    @cached_property
    def _function(self) -> Compiled:
        return self.plant.equations.compile(self.exprs)

    def values(self, x: FloatArray, u: FloatArray) -> FloatArray:
        return self._function(x, u, self.plant.p)

    @cached_property
    def _from_set_point(self) -> FloatArray:
        """The distance of each lower bound from the set point, then that of each upper one."""
        distances: FloatArray = np.abs([self.lower, self.upper] - self.values(*self.point))
        return distances

    @cached_property
    def _depths(self) -> FloatArray:
        """How far each lower bound can be passed at most, then each upper one, or infinity."""
        values = self.plant.equations.exact_values(self.plant.p)
        least, most = np.transpose([_extremes(expr.xreplace(values)) for expr in self.exprs])
        with np.errstate(invalid="ignore"):
            depths = np.array([self.lower - least, most - self.upper])
        # A bound that cannot be passed, such as 0 on a square, says nothing of the scale.
        rounding = ROUNDING * (np.abs([self.lower, self.upper]) + self._from_set_point)
        return np.where(depths > rounding, depths, np.inf)

    @property
    def can_be_crossed(self) -> BoolArray:
        """Which limits forbid a region of finite depth, such as an obstacle."""
        is_finite: BoolArray = np.isfinite(self._depths.min(axis=0))
        return is_finite

    @cached_property
    def drifts(self) -> BoolArray:
        """Which limits read a state that drifts, and so have no value at the set point."""
        drifting = [self.plant.equations.states[i] for i in self.plant.drifting]
        return np.array([expr.has(*drifting) for expr in self.exprs])

    @cached_property
    def _side_ranges(self) -> FloatArray:
        """The range of each lower bound, then of each upper one. Infinity stands for none."""
        distance = self._from_set_point.min(axis=0)
        distance[self.drifts | (distance == 0)] = np.inf
        width = self.upper - self.lower
        return np.minimum(np.where(np.isfinite(width), width, distance), self._depths)

    @cached_property
    def ranges(self) -> FloatArray:
        """The scale of each limit, or 0 if it has none.

        It is the width, or for a one-sided limit the distance from the set point, but at most the
        depth of the forbidden region. A wall has none if the set point is on it, or drifts.
        """
        ranges = self._side_ranges.min(axis=0)
        return np.where(np.isfinite(ranges), ranges, 0.0)

    def excess(self, x: FloatArray, u: FloatArray, starts: FloatArray | None = None) -> FloatArray:
        """Return how far each limit is passed: over its range, or in its own units if it has none.

        Given the `starts` of the runs, a wall for a state that drifts is measured from there.
        """
        values = self.values(x, u)
        at_starts = None if starts is None else self.values(starts, per_point(self.point.u, x))
        shares = []
        for sign, bounds, ranges in zip((-1, 1), (self.lower, self.upper), self._side_ranges):
            bound = per_point(bounds, x)
            scale = per_point(ranges, x)
            if at_starts is not None:
                is_wall = per_point(np.where(self.drifts, ranges, 0.0), x) == np.inf
                scale = np.where(is_wall, np.abs(bound - at_starts), scale)
            has_scale = np.isfinite(scale) & (scale > 0)
            shares.append(sign * (values - bound) / np.where(has_scale, scale, 1.0))
        worse: FloatArray = np.maximum(*shares)
        return worse

    def describe(self) -> str:
        return InputLimits(self.lower, self.upper).describe(self.names)

    def require_set_point(self) -> None:
        """Refuse limits that leave no room for the set point."""
        for i, j in combinations(range(len(self.names)), 2):
            is_disjoint = self.lower[i] > self.upper[j] or self.lower[j] > self.upper[i]
            if self.exprs[i] == self.exprs[j] and is_disjoint:
                raise DesignError(
                    f"the state_limits on {self.names[i]} and {self.names[j]} contradict each "
                    "other, as they limit one signal. Change one of them."
                )
        resting = self.values(*self.point)
        for name, value, low, high in zip(self.names, resting, self.lower, self.upper):
            rounding = ON_LIMIT * abs(value)
            if not low - rounding <= value <= high + rounding:
                least, most, held = apart(low, high, value)
                raise DesignError(
                    f"state_limits keep {name} within ({least}, {most}), but the operating "
                    f"point has {name} = {held}. Widen them, or choose another point."
                )


def _read_signal(key: object, plant: Plant) -> sp.Expr:
    if key in plant.states + plant.outputs:
        return plant.signal(str(key))
    equations = plant.equations
    scope = Scope(
        {symbol.name: symbol for symbol in equations.variables + equations.params},
        params=[symbol.name for symbol in equations.params],
        states=plant.states,
        inputs=plant.inputs,
        definitions={name: plant.signal(name) for name in plant.outputs},
    )
    where = f"the key {key!r} of state_limits"
    expr = read_in_scope(key, scope, where)
    if expr in equations.inputs:
        raise DesignError(f"{key} is an input. Give its limits in input_limits.")
    if not expr.has(*equations.variables):
        raise DesignError(
            f"{where} is a constant. Give a state, an output or an expression in them."
        )
    return expr if plant.is_black_box else finished(expr, scope, where)


def read_state_limits(
    limits: StateLimitsLike | None, plant: Plant, point: Point
) -> StateLimits | None:
    """Return the limits that are finite on some side, or None if there are none."""
    if limits is not None and not isinstance(limits, Mapping):
        raise DesignError(
            f"state_limits must be a dict, such as {{{plant.states[0]!r}: (-1, None)}}."
        )
    found = []
    for key, given in (limits or {}).items():
        expr = _read_signal(key, plant)
        label = f"the state_limits of {key}"
        bounds = read_range(given, label, DesignError, one_number="magnitude")
        if np.isfinite(bounds).any():
            found.append((str(key), expr, *bounds))
    if not found:
        return None
    names, exprs, lower, upper = zip(*found)
    return StateLimits(plant, names, exprs, np.array(lower), np.array(upper), point)


class SignalPanels:
    """What a time plot shows: the states, the inputs, and every other signal with a limit."""

    def __init__(
        self, plant: Plant, input_limits: InputLimits | None, state_limits: StateLimits | None
    ) -> None:
        self._state_limits = state_limits
        self._others: list[int] = []
        self.labels = [*plant.states, *plant.inputs]
        bounds = [(-np.inf, np.inf)] * len(self.labels)
        if input_limits is not None:
            bounds[plant.n :] = zip(*input_limits)
        if state_limits is not None:
            for i, name in enumerate(state_limits.names):
                own = state_limits.lower[i], state_limits.upper[i]
                if name in plant.states:
                    bounds[plant.states.index(name)] = own
                else:
                    self._others.append(i)
                    self.labels.append(name)
                    bounds.append(own)
        self.axis_labels = list(map(plant.axis_label, self.labels))
        self.limits: FloatArray = np.transpose(bounds)

    def signals(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return a row for each of `labels`."""
        if self._state_limits is None:
            return np.concatenate([x, u])
        return np.concatenate([x, u, self._state_limits.values(x, u)[self._others]])
