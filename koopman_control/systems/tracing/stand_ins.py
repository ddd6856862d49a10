"""Stand-ins for `float`, float arrays and library functions, which take traced numbers.

Users' code makes an array of floats and fills it, or calls `math.sin` or `np.linalg.solve`.
Each of these would ask a traced number for its value.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...algebra.functions import Abs, Hypot, Max, Min, Sign, named_functions
from ...arrays import ObjectArray
from .tracer import UNARY, Traced, expression

# An array with more entries is taken to be data, which the code only reads. As Python objects,
# its entries would take several times the memory.
_LARGEST_FILLABLE = 100_000


def _is_traced(value: object) -> bool:
    """Tell whether `value` is a traced number, or holds one."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(_is_traced, value.flat))
    if isinstance(value, list | tuple):
        return any(map(_is_traced, value))
    return isinstance(value, Traced)


def fillable(value: object) -> object:
    """Return a float array as an object array, which can hold traced numbers."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind == "f" and value.size <= _LARGEST_FILLABLE:
        return value.astype(object)
    return value


class _FloatType(type):
    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, float | Traced)


class FloatStandIn(metaclass=_FloatType):
    """Stands for `float`: as a conversion, as a dtype, and in `isinstance`."""

    dtype = np.dtype(object)  # NumPy reads this from a class that is given as a dtype

    # Like `float`, it converts, and never returns an instance of itself.
    def __new__(cls, value: "float | str | Traced" = 0.0) -> "float | Traced":  # type: ignore[misc]
        if _is_traced(value):
            return Traced(expression(value))
        return float(value)


def _original(value: object) -> object:
    """Undo the stand-ins in an argument that holds no traced number."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.astype(float)
    if value is FloatStandIn:
        return float
    return value


def _to_matrix(values: ArrayLike) -> sp.Matrix:
    to_expressions = np.frompyfunc(expression, 1, 1)
    return sp.Matrix(to_expressions(np.asarray(values, dtype=object)))


def _to_array(matrix: sp.Matrix, shape: tuple[int, ...]) -> ObjectArray:
    entries = [Traced(entry) for entry in matrix]
    return np.array(entries, dtype=object).reshape(shape)


def _inverse_matrix(A: ArrayLike) -> sp.Matrix:
    """Return adj(A) / det(A). Elimination would divide by pivots that may vanish at some state."""
    matrix = _to_matrix(A)
    return matrix.adjugate(method="berkowitz") / matrix.det(method="berkowitz")


def _inv(A: ArrayLike) -> ObjectArray:
    return _to_array(_inverse_matrix(A), np.shape(A))


def _solve(A: ArrayLike, b: ArrayLike) -> ObjectArray:
    return _to_array(_inverse_matrix(A) * _to_matrix(b), np.shape(b))


def _elementwise(name: str, values: object) -> Traced | ObjectArray:
    """Apply the function of this name to a number, or to each entry of an array."""

    def apply(value: object) -> Traced:
        return Traced(UNARY[name](expression(value)))

    entries = np.asanyarray(values, dtype=object)
    result: Traced | ObjectArray = np.frompyfunc(apply, 1, 1)(entries)
    return result


def _log(x: object, base: object = None) -> object:
    if base is None:
        return _elementwise("log", x)
    return operator.truediv(_elementwise("log", x), _elementwise("log", base))


def _pairwise(function: Callable[[sp.Expr, sp.Expr], sp.Expr]) -> Callable[..., object]:
    """Return a function of two expressions as one that broadcasts over traced arrays."""

    def apply(left: object, right: object) -> Traced:
        return Traced(function(expression(left), expression(right)))

    return np.frompyfunc(apply, 2, 1)


def _extreme(function: type[Min | Max], no_bound: float) -> Callable[..., object]:
    """Return the same for min or max, with None or an infinity standing for no bound."""
    bounded = _pairwise(function)

    def apply(left: object, right: object) -> object:
        for bound, other in ((left, right), (right, left)):
            if bound is None or (isinstance(bound, float) and bound == no_bound):
                return other
        return bounded(left, right)

    return np.frompyfunc(apply, 2, 1)


_minimum = _extreme(Min, math.inf)
_maximum = _extreme(Max, -math.inf)


def _clip(a: object, a_min: object = None, a_max: object = None, **named: object) -> object:
    if named.keys() - {"min", "max"}:
        raise TypeError(f"clip cannot be traced with {list(named)}")
    return _minimum(_maximum(a, named.get("min", a_min)), named.get("max", a_max))


def _copysign(size: sp.Expr, signed: sp.Expr) -> sp.Expr:
    return Abs(size) * Sign(Sign(signed) + sp.S.Half)  # zero counts as positive


def _over_entries(function: Callable[..., object]) -> Callable[[ArrayLike], object]:
    return lambda values: functools.reduce(function, np.asarray(values, dtype=object).flat)


def _norm(vector: ArrayLike) -> object:
    combined = _over_entries(_hypot)(vector)
    return _elementwise("abs", combined) if np.size(vector) == 1 else combined


_hypot = _pairwise(Hypot)

# Library functions, by name, that need more than `UNARY` or NumPy's own work on object arrays.
_REPLACEMENTS: dict[str, Callable[..., object]] = {
    "pow": operator.pow,
    "inv": _inv,
    "solve": _solve,
    "log": _log,
    "clip": _clip,
    **dict.fromkeys(["minimum", "fmin"], _minimum),
    **dict.fromkeys(["maximum", "fmax"], _maximum),
    **dict.fromkeys(["min", "amin"], _over_entries(_minimum)),
    **dict.fromkeys(["max", "amax"], _over_entries(_maximum)),
    **{name: _pairwise(function) for name, function in named_functions(2).items()},
    "hypot": lambda *sides: functools.reduce(_hypot, sides),
    "copysign": _pairwise(_copysign),
    "norm": _norm,
}


def _builtin(original: Callable[..., object], pair: Callable[..., object]) -> Callable[..., object]:
    def stand_in(*args: Iterable[object], **options: object) -> object:
        values = list(args[0]) if len(args) == 1 else list(args)
        if _is_traced(values) and not options:
            return functools.reduce(pair, values)
        return original(values, **options)

    return stand_in


#: The stand-ins for Python's own `min` and `max`.
BUILTINS = {"min": _builtin(min, _minimum), "max": _builtin(max, _maximum)}


class FunctionStandIn:
    """A library function that takes traced values where it can, and returns fillable arrays."""

    _function: Callable[..., object]

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    def __getattr__(self, name: str) -> object:
        return getattr(self._function, name)

    def __call__(self, *args: object, **options: object) -> object:
        name = getattr(self._function, "__name__", "")
        if _is_traced([*args, *options.values()]):
            if name in _REPLACEMENTS:
                return _REPLACEMENTS[name](*args, **options)
            if name in UNARY:
                return _elementwise(name, *args)
            return self._function(*args, **options)

        original_options = {key: _original(value) for key, value in options.items()}
        result = self._function(*map(_original, args), **original_options)
        if name in ("empty", "empty_like"):  # leftover memory may hold NaN, which is refused
            result = np.zeros_like(result)
        return fillable(result)
