"""Numbers that record their arithmetic as SymPy expressions, by operator overloading.

A function that is run on them returns its own formula. That holds only if it takes the same path
for every value, so any operation that needs an actual number raises `NeedsValue`.
"""

import math
import numbers
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NoReturn, TypeVar

import numpy as np
import sympy as sp

from ...algebra.functions import Abs, named_functions
from ...algebra.polynomials import rational
from ..parsing import limits

_Operation = Callable[[sp.Expr, sp.Expr], sp.Expr]
_Other = TypeVar("_Other")

#: The functions of one argument that can be traced, by their names in NumPy and `math`.
UNARY: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    **named_functions(1),
    "sqrt": sp.sqrt,
    "log2": lambda x: sp.log(x) / sp.log(2),
    "log10": lambda x: sp.log(x) / sp.log(10),
    "log1p": lambda x: sp.log(1 + x),
    "expm1": lambda x: sp.exp(x) - 1,
    "deg2rad": lambda x: x * sp.pi / 180,
    "radians": lambda x: x * sp.pi / 180,
    "rad2deg": lambda x: x * 180 / sp.pi,
    "degrees": lambda x: x * 180 / sp.pi,
    "absolute": Abs,
    "conjugate": lambda x: x,
    "item": lambda x: x,
}

# What the code did with a signal, to complete the message "it ... x1".
_BRANCHES = "branches on or clips"
_ROUNDS = "rounds or wraps"
_CONVERTS = "needs a plain number, as a table look-up or compiled code does, for"


class NeedsValue(BaseException):
    """The traced code asked for an actual number. Its own `except Exception` must not hide this."""

    symbols: set[sp.Symbol]
    action: str  # for the message, which only a signal among the symbols brings about

    def __init__(self, symbols: set[sp.Symbol], action: str = "") -> None:
        self.symbols = symbols
        self.action = action


class NeedsCase(NeedsValue):
    """The traced code asked on which side of a number an input is."""

    def __init__(self, signal: sp.Symbol, edge: sp.Expr) -> None:
        super().__init__({signal}, _BRANCHES)
        self.signal = signal
        self.edge = edge


#: The open interval in which each input lies, in the case that is being traced.
KnownRanges = Mapping[sp.Expr, tuple[sp.Expr, sp.Expr]]

_raised: ContextVar[list[NeedsValue]] = ContextVar("raised")
_ranges: ContextVar[KnownRanges] = ContextVar("ranges")


@contextmanager
def no_decisions(ranges: KnownRanges) -> Iterator[None]:
    """Raise `NeedsValue` at the end even if a bare `except` in the traced code swallowed it."""
    raised: list[NeedsValue] = []
    raised_token = _raised.set(raised)
    ranges_token = _ranges.set(ranges)
    try:
        yield
    finally:
        _raised.reset(raised_token)
        _ranges.reset(ranges_token)
    if raised:
        raise raised[0]


def _fail(need: NeedsValue) -> NoReturn:
    _raised.get([]).append(need)
    raise need


def _sign_in_this_case(difference: sp.Expr) -> float | None:
    """Return the sign of an expression that is affine in one input, and None for any other."""
    ranges = _ranges.get({})
    inputs = difference.free_symbols & ranges.keys()
    if len(inputs) != 1:
        return None
    [signal] = inputs
    if difference.free_symbols != inputs:
        _fail(NeedsValue(difference.free_symbols - inputs, _BRANCHES))  # parameters get pinned
    slope = difference.diff(signal)
    if not slope.is_number or slope == 0:
        return None
    edge = -difference.xreplace({signal: sp.S.Zero}) / slope
    low, high = ranges[signal]
    if low < edge < high:
        _fail(NeedsCase(signal, edge))
    return float(sp.sign(slope)) * (1 if edge <= low else -1)


def expression(value: object) -> sp.Expr:
    """Return a traced value or a plain number in SymPy."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Traced):
        return value.expr
    if isinstance(value, numbers.Real | np.bool_) and math.isfinite(value):
        return rational(float(value))
    raise limits.Refusal(f"it computes with {value!r}, which is not a finite real number")


def _apply(operation: _Operation, left: object, right: object) -> "Traced":
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        # NumPy then applies the operation to each entry. mypy allows this only in the operator.
        return NotImplemented  # type: ignore[no-any-return]
    return Traced(operation(expression(left), expression(right)))


def _require_constants(action: str, *values: object) -> None:
    """Raise `NeedsValue` if any of the values depends on a symbol."""
    symbols: set[sp.Symbol] = set()
    for value in values:
        if isinstance(value, Traced):
            symbols |= value.expr.free_symbols
    if symbols:
        _fail(NeedsValue(symbols, action))


class Traced:
    """A SymPy expression that NumPy treats as a number in an object array."""

    expr: sp.Expr

    def __init__(self, expr: sp.Expr) -> None:
        self.expr = expr

    def __getattr__(self, name: str) -> Callable[[], "Traced"]:
        # On an object array, np.sin calls the method `sin` of each entry.
        if name not in UNARY:
            raise AttributeError(f"{name} is not a supported function")
        return lambda: Traced(UNARY[name](self.expr))

    # Arithmetic is recorded.

    def __pos__(self) -> "Traced":
        return Traced(self.expr)

    def __neg__(self) -> "Traced":
        return Traced(-self.expr)

    def __abs__(self) -> "Traced":
        return Traced(Abs(self.expr))

    def __add__(self, other: object) -> "Traced":
        return _apply(operator.add, self, other)

    def __radd__(self, other: object) -> "Traced":
        return _apply(operator.add, other, self)

    def __sub__(self, other: object) -> "Traced":
        return _apply(operator.sub, self, other)

    def __rsub__(self, other: object) -> "Traced":
        return _apply(operator.sub, other, self)

    def __mul__(self, other: object) -> "Traced":
        return _apply(operator.mul, self, other)

    def __rmul__(self, other: object) -> "Traced":
        return _apply(operator.mul, other, self)

    def __truediv__(self, other: object) -> "Traced":
        return _apply(operator.truediv, self, other)

    def __rtruediv__(self, other: object) -> "Traced":
        return _apply(operator.truediv, other, self)

    def __pow__(self, other: object) -> "Traced":
        return _apply(limits.power, self, other)

    def __rpow__(self, other: object) -> "Traced":
        return _apply(limits.power, other, self)

    # The rest needs an actual number, which only a constant expression has.

    def _number(self, action: str) -> float:
        _require_constants(action, self)
        return float(self.expr)

    def _numbers(self, action: str, other: "_Other | Traced") -> tuple[float, _Other | float]:
        """Return both operands of a decision, with plain numbers for those that are traced."""
        _require_constants(action, self, other)
        if isinstance(other, Traced):
            return float(self.expr), float(other.expr)
        return float(self.expr), other

    def _in_order(self, other: "Traced | float") -> tuple[float, float]:
        """Return two numbers that compare as the operands do."""
        if isinstance(other, Traced) or (np.size(other) == 1 and np.isfinite(other).all()):
            sign = _sign_in_this_case(self.expr - expression(other))
            if sign is not None:
                return sign, 0.0
        return self._numbers(_BRANCHES, other)

    def __bool__(self) -> bool:
        return bool(self._number(_BRANCHES))

    def __lt__(self, other: "Traced | float") -> bool:
        left, right = self._in_order(other)
        return left < right

    def __le__(self, other: "Traced | float") -> bool:
        left, right = self._in_order(other)
        return left <= right

    def __gt__(self, other: "Traced | float") -> bool:
        left, right = self._in_order(other)
        return left > right

    def __ge__(self, other: "Traced | float") -> bool:
        left, right = self._in_order(other)
        return left >= right

    def __eq__(self, other: object) -> bool:
        left, right = self._numbers(_BRANCHES, other)
        return left == right

    def __ne__(self, other: object) -> bool:
        left, right = self._numbers(_BRANCHES, other)
        return left != right

    __hash__ = object.__hash__  # defining `__eq__` would take it away

    def __mod__(self, other: "Traced | float") -> float:
        left, right = self._numbers(_ROUNDS, other)
        return left % right

    def __floordiv__(self, other: "Traced | float") -> float:
        left, right = self._numbers(_ROUNDS, other)
        return left // right

    def __round__(self, digits: int | None = None) -> float:
        _require_constants(_ROUNDS, self, digits)  # the digits may be a traced parameter
        return round(float(self.expr), digits)

    def __floor__(self) -> int:
        return math.floor(self._number(_ROUNDS))

    def __ceil__(self) -> int:
        return math.ceil(self._number(_ROUNDS))

    def __float__(self) -> float:
        return self._number(_CONVERTS)

    def __int__(self) -> int:
        return int(self._number(_CONVERTS))

    def __index__(self) -> int:
        return int(self)
