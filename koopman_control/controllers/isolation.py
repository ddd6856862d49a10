"""Give each run its own copy of a user's law, which may keep state such as a warm start.

`copy.deepcopy` isolates an object, but shares a function with its closure and its globals.
That suits a function that only logs its calls. One whose answers depend on its history is
copied whole, by cloudpickle.
"""

import copy
import io
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from types import FunctionType
from typing import Generic, TypeVar

import numpy as np

from ..arrays import FloatArray
from ..models.numeric_model import NumericModel
from ..numeric.equations import Equations
from . import fallbacks
from .controller import Design

Law = TypeVar("Law")
Probe = Callable[[Law], FloatArray]

# These never change, and are slow to rebuild.
_SHARED = (Design, NumericModel, Equations)


def _by_value(law: Law) -> Law:
    """Return a twin of a function. cloudpickle would send the original by name, globals shared."""
    if not isinstance(law, FunctionType):
        return law
    twin = FunctionType(law.__code__, law.__globals__, None, law.__defaults__, law.__closure__)
    twin.__kwdefaults__ = law.__kwdefaults__
    vars(twin).update(vars(law))
    return twin  # type: ignore[return-value]  # it is a function, as `law` is


def _whole_copy(law: Law) -> Law:
    import cloudpickle  # only a law without equations needs it

    shared: list[object] = []

    class Writer(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: object) -> int | None:
            if not isinstance(value, _SHARED):
                return None
            shared.append(value)
            return len(shared) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return shared[index]

    stream = io.BytesIO()
    Writer(stream).dump(_by_value(law))
    stream.seek(0)
    twin: Law = Reader(stream).load()
    return twin


def _copy(law: Law, *, whole: bool) -> Law:
    """Copy as deeply as the law allows. It may hold a lock or a handle, which raise anything."""
    if whole:
        with suppress(Exception):
            return _whole_copy(law)
    with suppress(Exception):
        return copy.deepcopy(law)
    return law


def _answers(law: Law, probe: Probe[Law]) -> FloatArray:
    # A law that raises here is reported by the runs in which it does.
    with suppress(Exception), np.errstate(all="ignore"), fallbacks.collected():
        return probe(law)
    return np.zeros(0)


@dataclass(frozen=True)
class Isolation(Generic[Law]):
    """A user's law, what it first answered to a probe, and whether it remembers its calls."""

    law: Law
    probe: Probe[Law]
    answers: FloatArray
    remembers: bool

    def copy(self) -> Law:
        return _copy(self.law, whole=self.remembers)

    def leaks(self) -> bool:
        """Tell whether the law has changed since `isolate`, through state that no copy holds."""
        now = _answers(_copy(self.law, whole=True), self.probe)
        return not np.array_equal(now, self.answers, equal_nan=True)


def isolate(law: Law, probe: Probe[Law]) -> Isolation[Law]:
    """Ask a copy of the law the same questions twice, to see whether it remembers them."""
    twin = _copy(law, whole=True)
    first = _answers(twin, probe)
    second = _answers(twin, probe)
    return Isolation(law, probe, first, remembers=not np.array_equal(first, second, equal_nan=True))
