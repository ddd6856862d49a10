"""Fast numerical evaluation of SymPy expressions.

Expressions become straight-line Python, in which each subexpression is computed once. For the
groups (x,) and (k,), the expression k x^2 + sin(x^2) gives:

    def evaluate(group0, group1):
        v0_0, = group0
        v1_0, = group1
        t2 = v0_0 * v0_0
        t3 = v1_0 * t2
        t4 = sin(t2)
        t5 = t3 + t4
        return (t5, )

The generated source holds only numbered variables, float literals and the names in
`DEFINITIONS`. No name or text of the user's reaches it.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from types import CodeType
from typing import NamedTuple, cast

import numpy as np
import sympy as sp

from ..algebra.functions import (
    DEFINITIONS,
    real_value,
)
from ..arrays import FloatArray
from .black_box import BlackBox, Entry

# Python's compiler recurses once for each operand of a + b + ..., so a long sum is split into
# lines. This many stay far below the recursion limit.
_MOST_OPERANDS = 50

# Takes a group of values for each group of symbols. An expression that is constant gives a float
# even where the others give arrays.
_Generated = Callable[..., tuple[float | FloatArray, ...]]


class _Source:
    """The lines of a function's body, and the variable that holds each expression so far."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.boxes: dict[str, Callable[..., FloatArray]] = {}
        self._names: dict[sp.Expr, str] = {}

    def unpack(self, index: int, symbols: Sequence[sp.Symbol]) -> str:
        """Give a variable to each symbol of a group, and return the name of the argument."""
        argument = f"group{index}"
        names = [f"v{index}_{i}" for i in range(len(symbols))]
        self._names.update(zip(symbols, names))
        if names:
            self.lines.append(f"{', '.join(names)}, = {argument}")
        return argument

    def name(self, expr: sp.Expr) -> str:
        """Return the variable or literal for an expression, after adding the lines it needs."""
        if expr not in self._names:
            if expr.is_number:
                self._names[expr] = f"({real_value(expr)!r})"
            else:
                self._names[expr] = self._store(self._code(expr))
        return self._names[expr]

    def _store(self, code: str) -> str:
        name = f"t{len(self.lines)}"
        self.lines.append(f"{name} = {code}")
        return name

    def _code(self, expr: sp.Expr) -> str:
        if expr.is_Add:
            return self._chain(" + ", expr.args)
        if expr.is_Mul:
            return self._chain(" * ", expr.args)
        if expr.is_Pow:
            return self._power(expr.base, expr.exp)
        if isinstance(expr, Entry):
            return f"{self._call(expr.box, expr.arguments)}[{expr.index}]"
        if expr.func not in DEFINITIONS:
            raise TypeError(f"{expr.func} has no numerical form")
        return f"{expr.func.__name__}({', '.join(map(self.name, expr.args))})"

    def _call(self, box: BlackBox, arguments: Sequence[sp.Expr]) -> str:
        """Return the variable for a black box's result. All its entries share one call."""
        call = sp.Tuple(box, *arguments)
        if call not in self._names:
            names = ", ".join(map(self.name, arguments))
            function = f"box{len(self.boxes)}"
            self.boxes[function] = box.values
            self._names[call] = self._store(f"{function}({names})")
        return self._names[call]

    def _chain(self, sign: str, operands: Sequence[sp.Expr]) -> str:
        names = [self.name(operand) for operand in operands]
        while len(names) > _MOST_OPERANDS:
            partial = self._store(sign.join(names[:_MOST_OPERANDS]))
            names = [partial, *names[_MOST_OPERANDS:]]
        return sign.join(names)

    def _power(self, base: sp.Expr, power: sp.Expr) -> str:
        if not power.is_Integer:
            return f"pow({self.name(base)}, {self.name(power)})"
        if power < 0:
            return f"1.0 / {self.name(base**-power)}"
        # Repeated squaring, since products are far faster than pow on arrays.
        half = power // 2
        return f"{self.name(base**half)} * {self.name(base ** (power - half))}"


class _Program(NamedTuple):
    """The generated definition, and the black boxes that it calls, by name."""

    code: CodeType
    boxes: dict[str, Callable[..., FloatArray]]


def _define(program: _Program, *, on_arrays: bool) -> _Generated:
    """Run the generated definition, which can reach our functions and no others."""
    # `inf` and `nan` are how Python prints those floats.
    scope: dict[str, object] = {"__builtins__": {}, "inf": math.inf, "nan": math.nan}
    scope["pow"] = np.pow if on_arrays else math.pow
    for function, definition in DEFINITIONS.items():
        chosen = definition.on_arrays if on_arrays else definition.on_floats
        scope[function.__name__] = chosen
    scope |= program.boxes
    exec(program.code, scope)
    return cast(_Generated, scope["evaluate"])


class Compiled:
    """Expressions as one function of several groups of values.

    The first group decides the shape: `(n,)` gives `(len,)`, and `(n, ...)` gives
    `(len, ...)`. Points outside the domain give NaN or infinity, never an exception.
    """

    exprs: tuple[sp.Expr, ...]
    groups: tuple[Sequence[sp.Symbol], ...]

    def __init__(self, exprs: Sequence[sp.Expr], *groups: Sequence[sp.Symbol]) -> None:
        self.exprs = tuple(exprs)
        self.groups = groups

    def __reduce__(self) -> tuple[type["Compiled"], tuple[Sequence[sp.Expr], ...]]:
        # Generated functions do not pickle, so a copy generates its own.
        return Compiled, (self.exprs, *self.groups)

    @cached_property
    def _program(self) -> _Program:
        source = _Source()
        arguments = [source.unpack(index, group) for index, group in enumerate(self.groups)]
        results = "".join(f"{source.name(expr)}, " for expr in self.exprs)
        header = f"def evaluate({', '.join(arguments)}):"
        definition = "\n    ".join([header, *source.lines, f"return ({results})"])
        return _Program(compile(definition, "<koopman_control>", "exec"), source.boxes)

    @cached_property
    def _on_floats(self) -> _Generated:
        return _define(self._program, on_arrays=False)

    @cached_property
    def _on_arrays(self) -> _Generated:
        return _define(self._program, on_arrays=True)

    def __call__(self, *groups: FloatArray) -> FloatArray:
        if groups[0].ndim == 1:  # for one point, Python's floats are faster than NumPy's
            try:
                return np.array(self._on_floats(*map(np.ndarray.tolist, groups)))
            except (ArithmeticError, ValueError):
                pass  # NumPy gives NaN or infinity where `math` raises
        with np.errstate(all="ignore"):
            values = self._on_arrays(*groups)
        result = np.empty((len(values), *groups[0].shape[1:]))
        for i, value in enumerate(values):
            result[i] = value  # this also spreads a constant over the points
        return result
