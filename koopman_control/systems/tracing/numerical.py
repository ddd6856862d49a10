"""Call a user's system on numbers: to test it, and as the plant where it has no equations."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import cloudpickle
import control as ct
import numpy as np
import sympy as sp

from ...algebra.polynomials import rational
from ...arrays import BoolArray, FloatArray
from ...errors import EquationError
from ...linalg.tolerances import ROUNDING
from ...notices import warn_user
from ...numeric.black_box import BlackBox, Entry
from ...numeric.equations import Equations
from ..parameters import Params
from ..parsing.declarations import declare
from ..plant import Plant, PolynomialSystem, take_snapshot

# --------------------------------------------------------------------------------------------------
# Call a user's system on numbers, at test points that suit any units.

# The plant's units are unknown, so the points span six decades.
_SCALES = (1e-3, 0.1, 1.0, 10.0, 1e3)
# More points would catch rarer differences, at one call of the user's functions each.
_POINTS_PER_SCALE = 8
# Point k is tried at this time times k^2: uneven times, which no usual period divides.
_TIME_FACTOR = 0.37
#: What a function raises outside its domain: `math` on a bad value, or a table past its end.
_DOMAIN_ERRORS = (ArithmeticError, ValueError, IndexError)


class Probe(NamedTuple):
    scale: float
    t: float
    x: FloatArray
    u: FloatArray


def probes(n: int, m: int) -> Iterator[Probe]:
    rng = np.random.default_rng(0)
    for k, scale in enumerate(np.repeat(_SCALES, _POINTS_PER_SCALE)):
        # Every other point is positive, to lie in the domain of roots and logarithms.
        lowest = 0 if k % 2 == 0 else -1
        v = scale * rng.uniform(lowest, 1, n + m)
        yield Probe(scale, _TIME_FACTOR * k**2, v[:n], v[n:])


def with_params(system: ct.NonlinearIOSystem, params: Params | None) -> ct.NonlinearIOSystem:
    """Return a copy with these parameters too. python-control notes those of a call on it."""
    twin = copy.copy(system)
    twin.params = {**system.params, **(params or {})}
    if isinstance(system, ct.InterconnectedSystem):
        twin.syslist = [with_params(block, None) for block in system.syslist]
    return twin


class SystemFunction(NamedTuple):
    """The update or the output function of a system, called as python-control calls it."""

    system: ct.NonlinearIOSystem
    is_update: bool

    @property
    def role(self) -> str:
        return f"the {'update' if self.is_update else 'output'} function of {self.system.name}"

    def __call__(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        method = self.system.dynamics if self.is_update else self.system.output
        with np.errstate(all="ignore"):
            values = np.asarray(method(t, x.copy(), u.copy()), dtype=float)
        wanted = self.system.nstates if self.is_update else self.system.noutputs
        if wanted is not None and len(values) != wanted:
            signals = "states" if self.is_update else "outputs"
            raise EquationError(f"{self.role} returns {len(values)} values for {wanted} {signals}.")
        return values

    def failure(self, error: Exception) -> EquationError:
        """Return the error to show for one that the user's own code raised."""
        advice = "It fails in python-control too: mend the function."
        if isinstance(error, KeyError) and isinstance(error.args[0], str):
            advice = f"If that is a parameter, pass params={{{error.args[0]!r}: value}}."
        elif "inhomogeneous" in str(error):
            advice = "Its entries must be single numbers. x and u are arrays, so write u[0] for u."
        return EquationError(f"{self.role} raises {type(error).__name__}: {error}\n{advice}")


def _errors(function: SystemFunction, points: Sequence[Probe]) -> list[Exception]:
    """Return what the function raises at each point, or nothing once it works at one."""
    errors = []
    for probe in points:
        try:
            function(probe.t, probe.x, probe.u)
        except EquationError:
            raise
        except Exception as error:  # the user's code may raise anything
            errors.append(error)
        else:
            return []
    return errors


def require_working_functions(system: ct.NonlinearIOSystem) -> None:
    """Show the user's own error, if a function fails in the same way at every test point."""
    points = list(probes(system.nstates, system.ninputs))
    for is_update in (True, False):
        function = SystemFunction(system, is_update)
        errors = _errors(function, points)
        messages = {str(error) for error in errors}
        # Of a function with a far or narrow domain, the points may all lie outside.
        if len(messages) == 1 and not messages.pop().startswith("math "):
            raise function.failure(errors[0]) from errors[0]


class _WatchedParams(dict[str, object]):
    """Parameters that note which of them are asked for."""

    def __init__(self, values: Params) -> None:
        super().__init__(values)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> object:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: object = None) -> object:
        self.read.add(name)
        return super().get(name, default)


def warn_of_unread(system: ct.NonlinearIOSystem, names: set[str]) -> None:
    """Warn of given parameters that the system's functions ask for at no test point."""
    if not names or isinstance(system, ct.InterconnectedSystem):
        return
    params = _WatchedParams(system.params)
    for probe in probes(system.nstates, system.ninputs):
        for function in filter(None, (system.updfcn, system.outfcn)):
            with suppress(Exception), np.errstate(all="ignore"):  # the point may be out of range
                function(probe.t, probe.x.copy(), probe.u.copy(), params)
    if names - params.read:
        warn_user(
            f"{system.name} does not seem to read the parameters {sorted(names - params.read)}. "
            f"Check their spelling against {sorted(params.read)}."
        )


# --------------------------------------------------------------------------------------------------
# A plant for a system that has no equations, such as one with a table: it calls the system.
#
# Simulation, linearisation and the search for equilibria all work on it. Time is its one parameter,
# so that a simulation can pass it on.

# No label of python-control's holds a dot, so this name is free.
_TIME = sp.Symbol("simulation.time")
# The times at which a system is compared with itself at zero: uneven, and from micro to mega.
_TIMES = 0.37 * 10.0 ** np.arange(-6, 7)


class _OnOneVector:
    """A system's function of v = (x, u, t), which is NaN outside its domain."""

    def __init__(self, function: SystemFunction, size: int) -> None:
        self._function = function
        self._size = size

    def __reduce__(self) -> tuple[Callable[[bytes], "_OnOneVector"], tuple[bytes]]:
        # A worker needs the user's functions too, and a lambda does not pickle by itself.
        return _restore, (cloudpickle.dumps((self._function, self._size)),)

    def __call__(self, v: FloatArray) -> FloatArray:
        n = self._function.system.nstates
        try:
            return self._function(v[-1], v[:n], v[n:-1])
        except EquationError:
            raise
        except _DOMAIN_ERRORS:
            return np.full(self._size, np.nan)
        except Exception as error:  # the user's code may raise anything
            raise self._function.failure(error) from error


def _restore(pickled: bytes) -> _OnOneVector:
    return _OnOneVector(*cloudpickle.loads(pickled))


def _box(system: ct.NonlinearIOSystem, *, is_update: bool) -> BlackBox:
    size = system.nstates if is_update else system.noutputs
    function = _OnOneVector(SystemFunction(system, is_update), size)
    return BlackBox(function, size, arity=system.nstates + system.ninputs + 1)


def _at(box: BlackBox, probe: Probe) -> FloatArray:
    return box.function(np.concatenate([probe.x, probe.u, [probe.t]]))


def _differ(first: FloatArray, second: FloatArray) -> bool:
    return not np.array_equal(first, second, equal_nan=True)


def _depends_on_time(box: BlackBox, points: list[Probe]) -> bool:
    pairs = zip(points, np.resize(_TIMES, len(points)).tolist())
    return any(
        _differ(_at(box, probe._replace(t=0.0)), _at(box, probe._replace(t=t)))
        for probe, t in pairs
    )


def _require_repeatable(box: BlackBox, points: list[Probe], name: str) -> None:
    if any(_differ(_at(box, probe), _at(box, probe)) for probe in points):
        raise EquationError(
            f"{name} answers the same call in different ways, so no solver can follow it. It may "
            "keep state of its own, or draw random numbers: make those states or inputs."
        )


def _unread_states(box: BlackBox, points: list[Probe], discrete: bool) -> BoolArray:
    """Return a mask of the states whose value changes no rate, at any test point."""
    inside = [probe for probe in points if np.isfinite(_at(box, probe)).all()]

    def is_read(probe: Probe, move: FloatArray) -> bool:
        before = _at(box, probe)
        after = _at(box, probe._replace(x=probe.x + move * probe.scale))
        if discrete:
            after -= move * probe.scale
        rounding = ROUNDING * move * (np.abs(before) + probe.scale)
        return not (np.abs(after - before) <= rounding * discrete).all()

    if not inside:
        return np.zeros(box.size, dtype=bool)
    return np.array(
        [not any(is_read(probe, move) for probe in inside) for move in np.eye(box.size)]
    )


def _outputs(system: ct.NonlinearIOSystem, x: list[sp.Expr], u: list[sp.Expr]) -> list[sp.Expr]:
    """Return the outputs. Each holds the inputs only if it is seen to depend on them."""
    if system.outfcn is None:
        return x[: system.noutputs]
    if system.noutputs is None:
        raise EquationError(f"{system.name} must declare its outputs. Pass outputs= to nlsys.")
    box = _box(system, is_update=False)
    points = list(probes(len(x), len(u)))
    _require_repeatable(box, points, system.name)
    if _depends_on_time(box, points):
        raise EquationError(f"an output of {system.name} depends on time. Make time a state.")
    inside = [probe for probe in points if np.isfinite(_at(box, probe)).all()]
    if not inside:
        return [Entry(box, i, *x, *u, _TIME) for i in range(box.size)]

    held = inside[0].u
    values = np.array([_at(box, probe) for probe in inside])
    without_input = np.array([_at(box, probe._replace(u=held)) for probe in inside])
    states = np.array([probe.x for probe in inside])
    outputs = []
    for i, column in enumerate(values.T):
        same = np.flatnonzero((states == column[:, None]).all(axis=0))
        inputs = u if _differ(column, without_input[:, i]) else map(rational, held)
        outputs.append(x[same[0]] if len(same) else Entry(box, i, *x, *inputs, _TIME))
    return outputs


def numerical_plant(system: ct.NonlinearIOSystem) -> Plant:
    """Return the plant that calls this system, which the caller must not change."""
    signals = declare({"a state": system.state_labels, "an input": system.input_labels})
    x = [signals[label] for label in system.state_labels]
    u = [signals[label] for label in system.input_labels]
    box = _box(system, is_update=True)
    points = list(probes(len(x), len(u)))
    _require_repeatable(box, points, system.name)
    outputs = _outputs(system, x, u)
    equations = Equations(
        states=tuple(x),
        inputs=tuple(u),
        params=(_TIME,),
        rhs=tuple(Entry(box, i, *x, *u, _TIME) for i in range(len(x))),
        outputs=tuple(outputs),
        discrete=system.isdtime(strict=True),
    )
    labels = system.output_labels or [f"y[{i}]" for i in range(len(outputs))]
    stand_in = PolynomialSystem(
        equations, {_TIME.name: 0.0}, outputs=labels, dt=system.dt or 0, name=system.name
    )
    return replace(
        take_snapshot(stand_in),
        depends_on_time=_depends_on_time(box, points),
        probed_unread_states=_unread_states(box, points, equations.discrete),
    )
