"""Run a python-control system on symbols, to get its update and output as expressions.

Scalar parameters are symbols too, so that the plant can still change them. If the code needs the
value of one, as to branch on it, the run starts again with that parameter pinned to its number.
"""

import copy
import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import control as ct
import numpy as np
import sympy as sp

from ...algebra.functions import Max, Min
from ...algebra.polynomials import rational
from ...arrays import FloatArray, ObjectArray
from ...errors import EquationError
from ..parameters import Params, same_value
from ..parsing.formats import params_in_exponents
from ..parsing.limits import TIME_ADVICE, Refusal
from ..plant import PolynomialSystem, take_snapshot
from ..protocols import KnowsEquations
from .traceable import traceable, traceable_function
from .tracer import KnownRanges, NeedsCase, NeedsValue, Traced, expression, no_decisions

# --------------------------------------------------------------------------------------------------
# The boundary around a user's own functions and objects, which may raise anything.


@contextmanager
def users_code() -> Iterator[None]:
    """Turn a failure within into a `Refusal`, with the user's exception as its cause."""
    try:
        yield
    except (EquationError, Refusal):
        raise
    except Exception as failure:
        raise Refusal(str(failure)) from failure


# --------------------------------------------------------------------------------------------------
# Trace a saturation that is written with `if`, such as `u if u > 0 else 0`.
#
# Where the code compares an input u with a number c, it runs once for each side. If one side is the
# other with c in place of u, the two are one formula in max(u, c) or min(u, c). Any other branch is
# refused.

# Four inputs with two limits each take about 160 runs. More than this is no set of saturations.
_MOST_RUNS = 1000


def _merged(above: sp.Expr, below: sp.Expr, case: NeedsCase) -> sp.Expr:
    u = case.signal
    if above == below:
        return above
    if above.xreplace({u: case.edge}) == below:
        return above.xreplace({u: Max(u, case.edge)})
    if below.xreplace({u: case.edge}) == above:
        return below.xreplace({u: Min(u, case.edge)})
    raise NeedsValue(case.symbols, case.action)


def _run_all_cases(run: Callable[[], list[sp.Expr]], inputs: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Return what `run` computes on traced numbers, whichever side of its limits an input is."""
    runs = itertools.count()

    def within(ranges: KnownRanges) -> list[sp.Expr]:
        try:
            with no_decisions(ranges):
                return run()
        except NeedsCase as need:
            case = need
        if next(runs) > _MOST_RUNS:
            raise NeedsValue(case.symbols, case.action)
        low, high = ranges[case.signal]
        above = within({**ranges, case.signal: (case.edge, high)})
        below = within({**ranges, case.signal: (low, case.edge)})
        return [_merged(*sides, case) for sides in zip(above, below, strict=True)]

    return within(dict.fromkeys(inputs, (-sp.oo, sp.oo)))


# --------------------------------------------------------------------------------------------------
# Run a python-control system on symbols, to get its update and output as expressions.

Exprs = list[sp.Expr]

_TIME = sp.Dummy("t")


class Trace(NamedTuple):
    """What a system computes, and the parameters that it reads."""

    update: Exprs
    outputs: Exprs
    params: dict[str, object]
    symbolic: list[str]  # the parameters that are symbols in the expressions
    read: set[str]  # those that the code asked for, or whose values it needed


class _Response(NamedTuple):
    """The update and the outputs of one block."""

    update: Exprs
    outputs: Exprs


def _is_finite_scalar(value: object) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return math.isfinite(value)


class _ParameterLog:
    """The parameters that one run has met. Those in `pinned` keep their numbers."""

    values: dict[str, object]
    symbolic: list[str]
    read: set[str]
    _pinned: set[str]

    def __init__(self, pinned: set[str]) -> None:
        self.values = {}
        self.symbolic = []
        self.read = set(pinned)
        self._pinned = pinned

    def enter(self, name: str, value: object) -> object:
        """Note a parameter, and return what the traced code gets for it."""
        with users_code():  # a parameter may be any object, and may refuse to be copied
            value = copy.deepcopy(value)
            first_value = self.values.setdefault(name, value)
            if not _is_finite_scalar(value) or name in self._pinned:
                return traceable(value)
        if not same_value(first_value, value):  # two blocks disagree, so no one symbol serves
            raise NeedsValue({sp.Symbol(name)})
        if name not in self.symbolic:
            self.symbolic.append(name)
        return Traced(sp.Symbol(name))


class _TracedParams(dict[str, object]):
    """The `params` that traced code sees. A default in `get` becomes a parameter too."""

    _log: _ParameterLog

    def __init__(self, values: Params, log: _ParameterLog) -> None:
        super().__init__({name: log.enter(name, value) for name, value in values.items()})
        self._log = log

    def __getitem__(self, name: str) -> object:
        self._log.read.add(name)
        return super().__getitem__(name)

    def __contains__(self, name: object) -> bool:
        # The equations hold only while it stays absent, so a later value must be refused.
        self.get(str(name))
        return super().__contains__(name)

    def get(self, name: str, default: object = None) -> object:
        self._log.read.add(name)
        if super().__contains__(name) or isinstance(default, Traced):
            return super().get(name, default)
        return self._log.enter(name, default)


def _product(matrix: FloatArray, vector: Exprs) -> Exprs:
    """Return matrix @ vector, with exact coefficients."""
    if not np.isfinite(matrix).all():
        raise Refusal("a matrix holds NaN or infinity")
    result = []
    for row in matrix:
        terms = [rational(gain) * entry for gain, entry in zip(row, vector) if gain != 0]
        result.append(sp.Add(*terms))
    return result


def _run_linear(system: ct.StateSpace, x: Exprs, u: Exprs) -> _Response:
    matrix = np.block([[system.A, system.B], [system.C, system.D]])
    both = _product(matrix, x + u)
    return _Response(both[: len(x)], both[len(x) :])


def _run_known(system: KnowsEquations, x: Exprs, u: Exprs, params: _TracedParams) -> _Response:
    equations = system._as_equations()
    replacements = dict(zip(equations.variables, x + u))
    for symbol in equations.params:
        replacements[symbol] = expression(params[symbol.name])
    placed = equations.substitute(replacements)
    return _Response(list(placed.rhs), list(placed.outputs))


def _traced_array(exprs: Exprs) -> ObjectArray:
    return np.array([Traced(expr) for expr in exprs], dtype=object)


def _call(function: Callable[..., object], x: Exprs, u: Exprs, params: _TracedParams) -> Exprs:
    """Return what a user's update or output function computes."""

    def run() -> Exprs:
        with users_code():
            traced = traceable_function(function)
            result = traced(Traced(_TIME), _traced_array(x), _traced_array(u), params)
        return [expression(value) for value in np.asarray(result, dtype=object).ravel()]

    return _run_all_cases(run, u)


def _run_functions(
    system: ct.NonlinearIOSystem, x: Exprs, u: Exprs, params: _TracedParams
) -> _Response:
    outputs = x[: system.noutputs]  # python-control's default
    if system.outfcn is not None:
        outputs = _call(system.outfcn, x, u, params)
    update = _call(system.updfcn, x, u, params) if x else []
    return _Response(update, outputs)


def _solve_wires(sources: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """Express each wire without the others, given what drives it, by substitution in order."""
    waiting = dict(sources)
    solved: dict[sp.Symbol, sp.Expr] = {}
    while waiting:
        ready = [wire for wire in waiting if waiting[wire].free_symbols.isdisjoint(waiting)]
        if not ready:
            raise Refusal("its blocks form an algebraic loop")
        for wire in ready:
            solved[wire] = waiting.pop(wire).xreplace(solved)
    return solved


def _run_interconnection(
    system: ct.InterconnectedSystem, x: Exprs, u: Exprs, params: Params, log: _ParameterLog
) -> _Response:
    """Run each block with a new symbol, a wire, at each input. Then connect the wires."""
    wires = [sp.Dummy() for _ in system.connect_map]
    update: Exprs = []
    block_outputs: Exprs = []
    unused_states = iter(x)
    unused_wires = iter(wires)
    for block in system.syslist:
        block_x = [next(unused_states) for _ in range(block.nstates)]
        block_u = [next(unused_wires) for _ in range(block.ninputs)]
        response = _run(block, block_x, block_u, params, log)
        update += response.update
        block_outputs += response.outputs

    sources = _product(np.hstack([system.connect_map, system.input_map]), block_outputs + u)
    solved = _solve_wires(dict(zip(wires, sources)))
    outputs = _product(system.output_map, block_outputs + wires)
    return _Response(
        [expr.xreplace(solved) for expr in update], [expr.xreplace(solved) for expr in outputs]
    )


def _run(
    system: ct.NonlinearIOSystem, x: Exprs, u: Exprs, outer: Params, log: _ParameterLog
) -> _Response:
    """Run any block. `outer` holds the parameters of the interconnections around it, which win."""
    if isinstance(system, ct.StateSpace):
        return _run_linear(system, x, u)
    values = {**system.params, **outer}
    if isinstance(system, ct.InterconnectedSystem):
        return _run_interconnection(system, x, u, values, log)
    params = _TracedParams(values, log)
    if isinstance(system, PolynomialSystem):
        # This refuses outer values that the plant cannot take, such as a new exponent.
        take_snapshot(system, {name: values[name] for name in system.params})
    if isinstance(system, KnowsEquations):
        return _run_known(system, x, u, params)
    return _run_functions(system, x, u, params)


def _trace_once(system: ct.NonlinearIOSystem, x: Exprs, u: Exprs, log: _ParameterLog) -> Trace:
    for name, value in system.params.items():
        log.enter(name, value)
    update, outputs = _run(system, x, u, {}, log)
    in_exponents = params_in_exponents(update + outputs, map(sp.Symbol, log.symbolic))
    if in_exponents:
        raise NeedsValue(in_exponents)
    if sp.Tuple(*update, *outputs).has(_TIME):
        raise Refusal(TIME_ADVICE)
    return Trace(update, outputs, log.values, log.symbolic, log.read)


def _parameters_to_pin(need: NeedsValue, symbolic: list[str]) -> set[str]:
    """Return the parameters whose values the code needs. Refuse if it needs time or a signal."""
    if _TIME in need.symbols:
        raise Refusal(TIME_ADVICE) from None
    params = set()
    signals = set()
    for symbol in need.symbols:
        if symbol.is_Dummy:
            signals.add("a block's input")
        elif symbol.name in symbolic:
            params.add(symbol.name)
        else:
            signals.add(symbol.name)
    if signals:
        listed = ", ".join(sorted(signals))
        raise Refusal(f"it {need.action} {listed}") from None
    return params


def trace_system(system: ct.NonlinearIOSystem, x: Exprs, u: Exprs) -> Trace:
    """Return what the system computes from the symbols x and u, or raise `Refusal`."""
    # A parameter that shares a signal's name cannot have a symbol of its own.
    pinned = {symbol.name for symbol in x + u}
    while True:
        log = _ParameterLog(pinned)
        try:
            return _trace_once(system, x, u, log)
        except NeedsValue as need:
            pinned = pinned | _parameters_to_pin(need, log.symbolic)
