"""Input limits, and how to find them in a plant's equations.

A *clip* is min(a, c) or max(a, c), where c is a constant and a is affine in one input, which may
be clipped already. An input that reaches the states only through clips has limits, beyond which
it has no further effect. Within those, the clips that set them change nothing, and are left out.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..algebra.functions import Max, Min, rebuilt, subexpressions
from ..algebra.printing import interval
from ..arrays import FloatArray, per_point
from ..numeric.compiled import Compiled
from ..numeric.equations import Equations


class InputLimits(NamedTuple):
    """The least and the largest value of each input. An open side is infinite."""

    lower: FloatArray
    upper: FloatArray

    def clip(self, u: FloatArray) -> FloatArray:
        """Saturate one input, or columns of inputs."""
        return np.minimum(np.maximum(u, per_point(self.lower, u)), per_point(self.upper, u))

    def within(self, other: "InputLimits | None") -> "InputLimits":
        """Return the tighter of these limits and the other's, on each side."""
        if other is None:
            return self
        return InputLimits(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def surround(self, u: FloatArray) -> bool:
        """Tell whether each input lies strictly within its limits."""
        return bool(((self.lower < u) & (u < self.upper)).all())

    def reach(self, rest: FloatArray) -> FloatArray:
        """Return the size of each input's range: from `rest` to the nearer limit that is not on it.

        An input with no such limit gets the size of its resting value, or else 1.
        """
        distances = np.array([rest - self.lower, self.upper - rest])
        nearer = np.where(distances > 0, distances, np.inf).min(axis=0)
        return np.where(np.isfinite(nearer), nearer, np.where(rest == 0, 1.0, np.abs(rest)))

    def describe(self, names: Sequence[str]) -> str:
        """Return the limits that are finite on some side, as in "u within (-1, 1)"."""
        parts = [
            f"{name} within {interval(low, high)}"
            for name, low, high in zip(names, self.lower, self.upper)
            if np.isfinite([low, high]).any()
        ]
        return " and ".join(parts)


class _Range(NamedTuple):
    """The values of one input between which something follows it."""

    low: float = -math.inf
    high: float = math.inf


class _Clip(NamedTuple):
    inner: sp.Expr
    passes: _Range


class _Clips:
    """The clips on one input."""

    def __init__(self, equations: Equations, u: sp.Symbol, p: FloatArray) -> None:
        self._equations = equations
        self._u = u
        self._p = p
        self._ranges: dict[sp.Expr, list[_Range]] = {}

    def _is_constant(self, expr: sp.Expr) -> bool:
        return bool(expr.free_symbols <= set(self._equations.params))

    def _without_clip(self, expr: sp.Expr) -> sp.Expr:
        if isinstance(expr, Min | Max):
            varying = [argument for argument in expr.args if not self._is_constant(argument)]
            if len(varying) == 1:
                return varying[0]
        return expr

    def read(self, expr: sp.Expr) -> _Clip | None:
        """Return the clip that an expression is, if it is one."""
        inner = self._without_clip(expr)
        if inner == expr or inner.count(self._u) != 1:
            return None
        bound = expr.args[0] if expr.args[1] == inner else expr.args[1]
        line = rebuilt(inner, self._without_clip)
        parts = [line.diff(self._u), bound - line.xreplace({self._u: sp.S.Zero})]
        if not all(map(self._is_constant, parts)):
            return None
        slope, rise = Compiled(parts, self._equations.params)(self._p).tolist()
        if not slope or not math.isfinite(rise / slope):
            return None
        edge = rise / slope + 0.0
        is_floor = isinstance(expr, Max) == (slope > 0)
        return _Clip(inner, _Range(low=edge) if is_floor else _Range(high=edge))

    def ranges(self, expr: sp.Expr) -> list[_Range]:
        """Return the distinct ranges over which the input's occurrences act."""
        if expr == self._u:
            return [_Range()]
        if expr not in self._ranges:
            found = {each for argument in expr.args for each in self.ranges(argument)}
            clip = self.read(expr)
            if clip is not None:
                low, high = clip.passes
                found = {_Range(max(low, each.low), min(high, each.high)) for each in found}
            self._ranges[expr] = list(found)
        return self._ranges[expr]

    def limits(self) -> _Range:
        ranges = [each for expr in self._equations.rhs for each in self.ranges(expr)]
        if not ranges or any(low >= high for low, high in ranges):
            return _Range()
        return _Range(min(low for low, _ in ranges), max(high for _, high in ranges))

    def within(self, limits: _Range, expr: sp.Expr) -> sp.Expr:
        """Return an expression without the clips that never act within the limits."""

        def unclipped(part: sp.Expr) -> sp.Expr:
            clip = self.read(part)
            if clip and clip.passes.low <= limits.low and limits.high <= clip.passes.high:
                return clip.inner
            return part

        return rebuilt(expr, unclipped)


def split_saturation(equations: Equations, p: FloatArray) -> tuple[Equations, InputLimits | None]:
    """Return the equations that hold within the input limits, and those limits if any."""
    if not any(isinstance(part, Min | Max) for part in subexpressions(*equations.rhs)):
        return equations, None
    ranges = []
    for u in equations.inputs:
        clips = _Clips(equations, u, p)
        limits = clips.limits()
        ranges.append(limits)
        if np.isfinite(limits).any():
            equations = equations.mapped(partial(clips.within, limits))
    return equations, InputLimits(*np.transpose(ranges)) if np.isfinite(ranges).any() else None
