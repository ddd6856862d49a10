"""Copy a user's function so that it runs on traced numbers.

The copy has the same code, with its own globals and closure. In those, everything that the code
refers to is replaced: libraries by their stand-ins, and the user's other functions and objects by
such copies. The user's module is not touched.
"""

import builtins
import contextlib
import functools
import math
import operator
import sys
import types
from collections.abc import Callable, Iterable
from typing import cast

import control as ct
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...algebra.functions import Abs, Hypot, Max, Min, Sign, named_functions
from ...arrays import ObjectArray
from ..parameters import Params
from ..protocols import KnowsEquations
from .tracer import UNARY, Traced, expression

# --------------------------------------------------------------------------------------------------
# Stand-ins for `float`, float arrays and library functions, which take traced numbers.
#
# Users' code makes an array of floats and fills it, or calls `math.sin` or `np.linalg.solve`.
# Each of these would ask a traced number for its value.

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


def _fillable(value: object) -> object:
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
_BUILTINS = {"min": _builtin(min, _minimum), "max": _builtin(max, _maximum)}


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
        return _fillable(result)


# --------------------------------------------------------------------------------------------------
# Copy a user's function so that it runs on traced numbers.

# The functions of these packages get stand-ins. All other code is the user's, and is copied.
_LIBRARIES = ("numpy", "scipy", "math", "control", "koopman_control")

# The copy of each object so far, by the `id` of the original. Functions may refer to each other
# in a circle, so a copy is entered here before it is filled in.
_Copies = dict[int, object]


def _is_library(module_name: object) -> bool:
    package = str(module_name).split(".")[0]
    return package in _LIBRARIES


class _Module:
    """A module, such as `np`, whose members are made traceable as they are asked for."""

    _module: types.ModuleType

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return traceable(getattr(self._module, name))


class _System:
    """Another system, whose functions the traced code may call."""

    def __init__(self, system: ct.NonlinearIOSystem) -> None:
        self._system = system

    def __getattr__(self, name: str) -> object:
        if name in ("updfcn", "outfcn") and isinstance(self._system, KnowsEquations):
            return functools.partial(self._from_equations, name == "updfcn")
        return traceable(getattr(self._system, name))

    def _from_equations(
        self, is_update: bool, t: object, x: ArrayLike, u: ArrayLike, params: Params
    ) -> ObjectArray:
        equations = self._system._as_equations()
        values = [*np.ravel(x), *np.ravel(u)[: len(equations.inputs)]]
        values += [params[symbol.name] for symbol in equations.params]
        symbols = equations.variables + equations.params
        placed = equations.substitute(dict(zip(symbols, map(expression, values), strict=True)))
        return np.array(list(map(Traced, placed.rhs if is_update else placed.outputs)))

    def _call(self, name: str, t: object, x: object, u: object, params: Params | None) -> object:
        function = cast(Callable[..., ArrayLike], getattr(self, name))
        signals = [np.array(signal, dtype=object, ndmin=1) for signal in (x, u)]
        result = function(t, *signals, {**self._system.params, **(params or {})})
        return np.array(result, dtype=object).ravel()

    def dynamics(self, t: object, x: object, u: object, params: Params | None = None) -> object:
        return self._call("updfcn", t, x, u, params)

    def output(self, t: object, x: object, u: object, params: Params | None = None) -> object:
        if self._system.outfcn is None:
            return np.array(x, dtype=object, ndmin=1)[: self._system.noutputs]
        return self._call("outfcn", t, x, u, params)


def _traceable_import(
    name: str,
    globals: dict[str, object] | None = None,
    locals: dict[str, object] | None = None,
    fromlist: tuple[str, ...] = (),
    level: int = 0,
) -> object:
    """Stand for `__import__`, which serves the import statements within a function."""
    return traceable(builtins.__import__(name, globals, locals, fromlist, level))


def _names_used(code: types.CodeType) -> set[str]:
    """Return the global and attribute names in some code, and in the functions within it."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _names_used(constant)
    return names


def _copy_function(function: types.FunctionType, copies: _Copies) -> types.FunctionType:
    stand_ins: dict[str, object] = {
        **_BUILTINS,
        "float": FloatStandIn,
        "__import__": _traceable_import,
    }
    own_builtins = vars(builtins) | stand_ins
    own_globals = function.__globals__ | {"__builtins__": own_builtins}
    cells = function.__closure__ or ()
    own_cells = tuple(types.CellType() for _ in cells)
    copy = types.FunctionType(
        function.__code__, own_globals, argdefs=function.__defaults__, closure=own_cells
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    copies[id(function)] = copy

    for name in _names_used(function.__code__) & function.__globals__.keys():
        own_globals[name] = traceable(own_globals[name], copies)
    for own_cell, cell in zip(own_cells, cells):
        with contextlib.suppress(ValueError):  # the variable is not assigned yet
            own_cell.cell_contents = traceable(cell.cell_contents, copies)
    return copy


def _traceable_methods(kind: type, copies: _Copies) -> dict[str, object]:
    """Return copies of `__call__` and the ordinary methods of a class, with those it inherits."""
    methods = {}
    for base in reversed(kind.__mro__):
        for name, member in vars(base).items():
            is_wanted = name == "__call__" or not name.startswith("__")
            if is_wanted and isinstance(member, types.FunctionType):
                methods[name] = traceable(member, copies)
    return methods


def _copy_instance(instance: object, copies: _Copies) -> object:
    """Return an instance of a new subclass, with traceable methods and attributes."""
    if id(instance) in copies:
        return copies[id(instance)]
    kind = type(instance)
    subclass = type(kind.__name__, (kind,), _traceable_methods(kind, copies))
    copy: object = object.__new__(subclass)
    copies[id(instance)] = copy
    attributes = {name: traceable(value, copies) for name, value in vars(instance).items()}
    vars(copy).update(attributes)
    return copy


def _is_plain_instance(value: object) -> bool:
    """Tell whether an object is no more than its class and its attributes, and so can be copied."""
    return type(value).__new__ is object.__new__ and hasattr(value, "__dict__")


def traceable(value: object, copies: _Copies | None = None) -> object:
    """Return a function, or anything that it refers to, in a form that takes traced values."""
    if copies is None:
        copies = {}
    if id(value) in copies:
        return copies[id(value)]
    if value is np.float64 or value is float:
        return FloatStandIn
    if isinstance(value, types.ModuleType):
        return value if value.__name__ in sys.stdlib_module_names - {"math"} else _Module(value)
    if isinstance(value, ct.NonlinearIOSystem) and not isinstance(value, ct.StateSpace):
        return _System(value)
    # Classes and linear systems can be called, but are data to us.
    if isinstance(value, type | ct.InputOutputSystem) or not callable(value):
        return _fillable(value)
    if isinstance(value, functools.partial):
        function = traceable_function(value.func, copies)
        return functools.partial(function, *value.args, **value.keywords)
    if isinstance(value, np.ufunc) or _is_library(getattr(value, "__module__", "")):
        return FunctionStandIn(value)
    if isinstance(value, types.FunctionType):
        return _copy_function(value, copies)
    if isinstance(value, types.MethodType):
        if not _is_plain_instance(value.__self__):
            return value
        owner = _copy_instance(value.__self__, copies)
        return types.MethodType(traceable_function(value.__func__, copies), owner)
    if _is_plain_instance(value):
        return _copy_instance(value, copies)
    return value


def traceable_function(
    function: Callable[..., object], copies: _Copies | None = None
) -> Callable[..., object]:
    """Return `traceable(function)`, which can be called whenever the original can."""
    return cast(Callable[..., object], traceable(function, copies))
