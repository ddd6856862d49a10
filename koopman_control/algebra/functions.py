"""The functions that a plant's equations may hold, and how each is computed.

`DEFINITIONS`, at the end, is the one table that every evaluator reads: for floats, arrays, CasADi
graphs and intervals, for a function's domain, and for its names in text and in traced code.

The smooth functions are SymPy's own. The others are classes of this module, for a reason.
A plain SymPy symbol is complex, so SymPy's own `Abs` or `atan2` turn into real and imaginary parts
when they are differentiated or substituted into. These classes take their arguments as real.
`from_sympy` and `to_sympy` convert at the package's boundary.

At a kink, a derivative is the mean of its two sides, since sign(0) = 0. `numeric/rounding.py` tells
whether that matters.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy as sp

from ..arrays import FloatArray
from ..linalg.tolerances import TINY

if TYPE_CHECKING:
    import casadi


def real_value(number: sp.Expr) -> float:
    """Return a number as a float, or NaN if it is not real."""
    value = complex(number)
    return value.real if value.imag == 0 else math.nan


class RealFunction(sp.Function):  # type: ignore[misc]
    """A function that evaluates itself on numbers, and otherwise stays as it is written."""

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if not all(argument.is_number for argument in args):
            return None
        if not all(math.isfinite(real_value(argument)) for argument in args):
            return sp.nan
        return cls.of_numbers(*args)

    @classmethod
    def of_numbers(cls, *args: sp.Expr) -> sp.Expr:
        """Return the exact value. By default, that is SymPy's."""
        return cls.in_sympy(*args)

    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        """Return the same function in SymPy's own classes."""
        raise NotImplementedError


class Sign(RealFunction):
    @classmethod
    def of_numbers(cls, *args: sp.Expr) -> sp.Expr:
        return sp.sign(sp.Float(real_value(args[0])))

    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        return sp.sign(*args)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Impulse(*self.args)


class Impulse(RealFunction):
    """The derivative of `Sign`. Exactly, it is infinite at the jump. In floats, it is zero."""

    @classmethod
    def of_numbers(cls, *args: sp.Expr) -> sp.Expr:
        return sp.S.Zero if real_value(args[0]) else sp.zoo

    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        return 2 * sp.DiracDelta(*args)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self  # it is zero in the same places


class Abs(RealFunction):
    @classmethod
    def of_numbers(cls, *args: sp.Expr) -> sp.Expr:
        return Sign(args[0]) * args[0]

    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        return sp.Abs(*args, evaluate=False)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Sign(*self.args)


class Max(RealFunction):
    """The larger of two."""

    @classmethod
    def of_numbers(cls, *args: sp.Expr) -> sp.Expr:
        return max(args, key=real_value)

    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        return sp.Max(*args, evaluate=False)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        lead = Sign(self.args[0] - self.args[1])
        return (1 + lead) / 2 if argindex == 1 else (1 - lead) / 2


class Min(RealFunction):
    """The smaller of two."""

    @classmethod
    def of_numbers(cls, *args: sp.Expr) -> sp.Expr:
        return min(args, key=real_value)

    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        return sp.Min(*args, evaluate=False)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 - Max(*self.args).fdiff(argindex)


class Atan2(RealFunction):
    """The angle of the point (x, y), from the arguments (y, x). It is zero at the origin."""

    @classmethod
    def of_numbers(cls, *args: sp.Expr) -> sp.Expr:
        return sp.atan2(*args) if any(map(real_value, args)) else sp.S.Zero

    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        return sp.atan2(*args, evaluate=False)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        y, x = self.args
        return (x if argindex == 1 else -y) / (x**2 + y**2)


class Hypot(RealFunction):
    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        return sp.sqrt(args[0] ** 2 + args[1] ** 2)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        # Unlike x / hypot(x, y), this is finite at the origin, where quadratic drag has a slope.
        angle = Atan2(self.args[1], self.args[0])
        return sp.cos(angle) if argindex == 1 else sp.sin(angle)


class Cbrt(RealFunction):
    """The real cube root. SymPy's is complex for a negative number."""

    @classmethod
    def of_numbers(cls, *args: sp.Expr) -> sp.Expr:
        return Sign(*args) * sp.cbrt(Abs(*args))

    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        return sp.sign(*args) * sp.cbrt(sp.Abs(*args, evaluate=False))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / (3 * self**2)


class Whole(RealFunction):
    """Its argument, in brackets that a lifting does not multiply out."""

    @staticmethod
    def in_sympy(*args: sp.Expr) -> sp.Expr:
        return args[0]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One


#: The functions with a kink or a jump.
PIECEWISE = (Abs, Sign, Min, Max, Hypot, Atan2)


def is_piecewise(expr: sp.Expr) -> bool:
    return any(isinstance(part, PIECEWISE) for part in subexpressions(expr))


def subexpressions(*exprs: sp.Expr) -> list[sp.Expr]:
    """Return each distinct part once. SymPy's own walks visit a shared part every time."""
    found = dict.fromkeys(exprs)
    pending = list(found)
    while pending:
        for argument in pending.pop().args:
            if argument not in found:
                found[argument] = None
                pending.append(argument)
    return list(found)


def operations(expr: sp.Expr) -> int:
    """Count the parts of an expression, a shared one each time that it occurs."""
    counts: dict[sp.Expr, int] = {}

    def count(part: sp.Expr) -> int:
        if part not in counts:
            counts[part] = 1 + sum(map(count, part.args))
        return counts[part]

    return count(expr)


def rebuilt(expr: sp.Expr, rule: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """Apply a rule to each distinct part, from the leaves up."""
    known: dict[sp.Expr, sp.Expr] = {}

    def visit(part: sp.Expr) -> sp.Expr:
        if part not in known:
            arguments = tuple(map(visit, part.args))
            known[part] = rule(part if arguments == part.args else part.func(*arguments))
        return known[part]

    return visit(expr)


def largest(*args: sp.Expr) -> sp.Expr:
    return reduce(Max, args)


def smallest(*args: sp.Expr) -> sp.Expr:
    return reduce(Min, args)


def secant(angle: sp.Expr) -> sp.Expr:
    return 1 / sp.cos(angle)


def cosecant(angle: sp.Expr) -> sp.Expr:
    return 1 / sp.sin(angle)


_FROM_SYMPY: dict[sp.FunctionClass, Callable[..., sp.Expr]] = {
    sp.Abs: Abs,
    sp.sign: Sign,
    sp.Min: smallest,
    sp.Max: largest,
    sp.atan2: Atan2,
    sp.sec: secant,
    sp.csc: cosecant,
    sp.re: sp.Id,  # SymPy brings it in by itself, as in Abs(exp(x))
}


def from_sympy(expr: sp.Expr) -> sp.Expr:
    """Return a user's expression with our functions in place of SymPy's."""

    def convert(part: sp.Expr) -> sp.Expr:
        return _FROM_SYMPY[part.func](*part.args) if part.func in _FROM_SYMPY else part

    return rebuilt(expr, convert)


def to_sympy(expr: sp.Expr) -> sp.Expr:
    """Return an expression for users, with SymPy's own functions alone."""

    def convert(part: sp.Expr) -> sp.Expr:
        return part.in_sympy(*part.args) if isinstance(part, RealFunction) else part

    return rebuilt(expr, convert)


class Domain(NamedTuple):
    """The arguments for which a function is defined. None leaves a side without an end."""

    low: int | None = None
    high: int | None = None
    has_ends: bool = True
    #: The function has a pole wherever this one is zero.
    denominator: sp.FunctionClass | None = None


_EVERYWHERE = Domain()


class Definition(NamedTuple):
    """How one function is computed. On floats and arrays, a NaN always spreads."""

    on_floats: Callable[..., float]
    on_arrays: Callable[..., FloatArray]
    #: It takes the module `casadi` before its arguments, since that is imported on use.
    on_graphs: Callable[..., "casadi.SX"]
    #: What text and traced code call it.
    names: tuple[str, ...] = ()
    arguments: int = 1
    #: If so, its values at the ends of an interval bound it. Otherwise `intervals.py` has a rule.
    #: One of our own classes must rise with each argument to count as monotonic.
    is_monotonic: bool = False
    domain: Domain = _EVERYWHERE


def _in_casadi(name: str) -> Callable[..., "casadi.SX"]:
    return lambda ca, *arguments: getattr(ca, name)(*arguments)


def _smooth(*names: str, is_monotonic: bool = False, domain: Domain = _EVERYWHERE) -> Definition:
    """Define a function that `math`, NumPy and CasADi all know by the first of these names."""
    name = names[0]
    on_floats = getattr(math, name)
    on_arrays = getattr(np, name)
    return Definition(on_floats, on_arrays, _in_casadi(name), names, 1, is_monotonic, domain)


#: Every function that an expression may hold, beside sums, products and powers.
DEFINITIONS: dict[sp.FunctionClass, Definition] = {
    sp.sin: _smooth("sin"),
    sp.cos: _smooth("cos"),
    sp.tan: _smooth("tan", domain=Domain(denominator=sp.cos)),
    sp.asin: _smooth("asin", "arcsin", is_monotonic=True, domain=Domain(-1, 1)),
    sp.acos: _smooth("acos", "arccos", is_monotonic=True, domain=Domain(-1, 1)),
    sp.atan: _smooth("atan", "arctan", is_monotonic=True),
    sp.sinh: _smooth("sinh", is_monotonic=True),
    sp.cosh: _smooth("cosh"),
    sp.tanh: _smooth("tanh", is_monotonic=True),
    sp.asinh: _smooth("asinh", "arcsinh", is_monotonic=True),
    sp.acosh: _smooth("acosh", "arccosh", is_monotonic=True, domain=Domain(low=1)),
    sp.atanh: _smooth("atanh", "arctanh", is_monotonic=True, domain=Domain(-1, 1, has_ends=False)),
    sp.exp: _smooth("exp", is_monotonic=True),
    sp.log: _smooth("log", is_monotonic=True, domain=Domain(low=0, has_ends=False)),
    sp.cot: Definition(
        on_floats=lambda x: 1 / math.tan(x),
        on_arrays=lambda x: 1 / np.tan(x),
        on_graphs=lambda ca, x: 1 / ca.SX(ca.tan(x)),
        names=("cot",),
        domain=Domain(denominator=sp.sin),
    ),
    Abs: Definition(math.fabs, np.abs, _in_casadi("fabs"), names=("abs", "fabs")),
    Sign: Definition(
        on_floats=lambda x: math.copysign(1.0, x) if abs(x) > 0 else x,
        on_arrays=np.sign,
        on_graphs=_in_casadi("sign"),
        names=("sign",),
        is_monotonic=True,
    ),
    Cbrt: Definition(
        on_floats=math.cbrt,
        on_arrays=np.cbrt,
        on_graphs=lambda ca, x: ca.sign(x) * ca.fabs(x) ** (1 / 3),
        names=("cbrt",),
        is_monotonic=True,
    ),
    Atan2: Definition(
        math.atan2, np.arctan2, _in_casadi("atan2"), names=("atan2", "arctan2"), arguments=2
    ),
    # Users may give the next three any number of arguments, so the parser and the tracer name them.
    Min: Definition(
        on_floats=lambda a, b: a if a <= b or math.isnan(a) else b,
        on_arrays=np.minimum,
        on_graphs=_in_casadi("fmin"),
        arguments=2,
        is_monotonic=True,
    ),
    Max: Definition(
        on_floats=lambda a, b: a if a >= b or math.isnan(a) else b,
        on_arrays=np.maximum,
        on_graphs=_in_casadi("fmax"),
        arguments=2,
        is_monotonic=True,
    ),
    Hypot: Definition(
        on_floats=math.hypot,
        on_arrays=np.hypot,
        on_graphs=lambda ca, x, y: ca.SX(ca.hypot(x, ca.fabs(y) + TINY)),  # for a slope at zero
        arguments=2,
    ),
    # Only the package writes the last two.
    Impulse: Definition(lambda x: 0.0 * x, lambda x: 0.0 * x, lambda ca, x: ca.SX(0)),
    Whole: Definition(lambda x: x, lambda x: x, lambda ca, x: x, is_monotonic=True),
}


def named_functions(arguments: int) -> dict[str, sp.FunctionClass]:
    """Return the functions of so many arguments, by each name that users may call them."""
    return {
        name: function
        for function, definition in DEFINITIONS.items()
        for name in definition.names
        if definition.arguments == arguments
    }
