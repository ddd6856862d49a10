"""The C source of one law, as its solvers add their parts to it.

A solver's C stands beside its Python, in a template of the same name. Python fills in the
template's ${names}, so both share every constant.
"""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from string import Template

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import FloatArray

_WIDTH = 96

#: Takes the widest ranges of the references, and returns those in which the loop is stable.
Narrowing = Callable[[FloatArray], FloatArray]


def literal(value: float) -> str:
    """Return a number as C reads it back exactly."""
    if isinstance(value, int):
        return str(value)
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return repr(float(value))


def template(module: str, name: str = "") -> str:
    """Return a C file beside a module's `__file__`: by default, the one with the module's name."""
    path = Path(module)
    return (path.with_name(name) if name else path.with_suffix(".c")).read_text("ascii")


def filled(text: str, **values: str | float) -> str:
    """Return a template with these values in place of its ${names}."""
    texts = {key: v if isinstance(v, str) else literal(v) for key, v in values.items()}
    return Template(text).substitute(texts)


def _array(kind: str, name: str, items: Sequence[str]) -> str:
    lines = textwrap.wrap(", ".join(items), _WIDTH, break_on_hyphens=False)
    body = textwrap.indent("\n".join(lines), "    ")
    return f"static const {kind} {name}[{len(items)}] = {{\n{body}\n}};\n"


def table_text(name: str, values: ArrayLike) -> str:
    """Return a constant array of doubles, or of ints if the values are whole by their type."""
    array = np.ravel(values)
    if array.dtype.kind in "biu":
        return _array("int", name, list(map(literal, array.astype(int).tolist())))
    return _array("double", name, list(map(literal, array.tolist())))


class CProgram:
    """Each solver adds its kernels, tables, memory and code, after those that it calls."""

    def __init__(self, name: str, ranges: FloatArray, stable_ranges: Narrowing) -> None:
        self.name = name
        #: A row (low, high) for each reference. A solver that covers less narrows them.
        self.ranges = ranges
        self.stable_ranges = stable_ranges
        #: The arrays of the state that last from step to step, and those that are only scratch.
        self.kept: dict[str, int] = {}
        self.scratch: dict[str, int] = {}
        self.kernels: dict[str, ca.Function] = {}
        self.sections: list[str] = []
        self._shared: set[str] = set()
        self._numbers = count(1)
        self._depth = 0

    def new_name(self, stem: str) -> str:
        return f"{stem}_{next(self._numbers)}"

    def reserve(self, **sizes: int) -> None:
        """Make each scratch array at least this long."""
        for name, size in sizes.items():
            self.scratch[name] = max(size, self.scratch.get(name, 1))

    @contextmanager
    def nested(self) -> Iterator[int]:
        """Yield the depth of a call. Calls at one depth never overlap, so they share scratch."""
        self._depth += 1
        yield self._depth
        self._depth -= 1

    def kernel(self, name: str, function: ca.Function) -> str:
        """Add the C function `name(state, inputs..., outputs...)`."""
        self.kernels[name] = function
        return name

    def table(self, name: str, values: ArrayLike) -> str:
        self.sections.append(table_text(name, values))
        return name

    def functions(self, name: str, items: Sequence[str]) -> str:
        """Add a table of solvers' functions."""
        self.sections.append(_array("solver", name, items))
        return name

    def add(self, text: str, **values: str | float) -> None:
        self.sections.append(filled(text, PREFIX=self.name.upper(), **values))

    def has(self, text: str) -> bool:
        return text in self._shared

    def add_once(self, text: str, **values: str | float) -> None:
        """Add code that several solvers share."""
        if not self.has(text):
            self._shared.add(text)
            self.add(text, **values)
