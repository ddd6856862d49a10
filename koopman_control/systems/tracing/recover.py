"""Recover the equations of an existing python-control system.

`symbolic_run.py` runs the system on symbols. Its expressions must then pass the same limits as
written ones, and the resulting plant is compared with the system at random points.
"""

import control as ct
import numpy as np
import sympy as sp

from ...arrays import FloatArray
from ...errors import EquationError
from ...numeric.equations import Equations
from ..parameters import Params, refuse_unknown
from ..parsing.declarations import declare
from ..parsing.limits import Refusal
from ..parsing.parser import read_expression
from ..plant import Plant, PolynomialSystem, take_snapshot
from .numerical import (
    Probe,
    numerical_plant,
    probes,
    require_working_functions,
    warn_of_unread,
    with_params,
)
from .symbolic_run import trace_system, users_code

# --------------------------------------------------------------------------------------------------
# Check traced equations against the system that they came from, at random points.
#
# Tracing cannot see everything: code may keep a state of its own, draw random numbers, or treat a
# traced number differently from a float. With g = (f, h) and v = (x, u), each point must give
#
#     |g_traced - g_system| <= _RELATIVE_ERROR (|g| + |dg/dv| |v|) + _ABSOLUTE_ERROR.

# Beyond this scale, NaN may come from overflow in our order of operations, and proves no guard.
_LARGEST_SCALE_FOR_GUARDS = 10
# SymPy reorders the arithmetic, so the two sides round differently. This leaves seven digits of
# room for cancellation, and is still far below any modelling difference.
_RELATIVE_ERROR = 1e-9
# Terms of size 1 that SymPy has cancelled leave their rounding in the system's result.
_ABSOLUTE_ERROR = 1e-14


def _system_values(system: ct.NonlinearIOSystem, probe: Probe, size: int) -> FloatArray:
    """Return the system's update and output, or `size` NaNs outside its domain."""
    with users_code(), np.errstate(all="ignore"):
        try:
            update = system.dynamics(probe.t, probe.x.copy(), probe.u.copy())
            output = system.output(probe.t, probe.x.copy(), probe.u.copy())
            return np.concatenate([update, output])
        except (ArithmeticError, ValueError):
            return np.full(size, np.nan)


def _check_at(system: ct.NonlinearIOSystem, plant: Plant, probe: Probe) -> bool:
    """Refuse a difference at one point. Return False if the point allows no comparison."""
    x = probe.x
    u = probe.u
    equations = plant.saturated
    traced = np.concatenate([equations.update(x, u, plant.p), equations.output(x, u, plant.p)])
    slopes = equations.jacobian(x, u, plant.p)
    actual = _system_values(system, probe, len(traced))

    # Outside the domain both must fail: a guard such as nan_to_num is a hidden branch.
    only_traced_fails = np.isnan(traced).any() and np.isfinite(actual).all()
    is_guarded = only_traced_fails and probe.scale <= _LARGEST_SCALE_FOR_GUARDS
    is_in_domain = np.isfinite(traced).all() and np.isfinite(slopes).all()
    if not (is_guarded or is_in_domain):
        return False

    terms = np.abs(traced) + np.abs(slopes) @ np.abs(np.concatenate([x, u]))
    allowed = _RELATIVE_ERROR * terms + _ABSOLUTE_ERROR
    if actual.shape != traced.shape or not (np.abs(traced - actual) <= allowed).all():
        raise Refusal(
            f"the traced equations give {traced} at x = {x}, u = {u}, but the system gives "
            f"{actual}. It may guard its domain, keep state of its own, or draw random numbers"
        )
    return True


def _verify(system: ct.NonlinearIOSystem, plant: Plant) -> None:
    """Raise `Refusal` unless the plant agrees with the system wherever they can be compared."""
    compared = [_check_at(system, plant, probe) for probe in probes(plant.n, plant.m)]
    if not any(compared):
        raise Refusal("it is not finite at any test point, so the result cannot be verified")


# --------------------------------------------------------------------------------------------------
# Recover the equations of an existing python-control system.

# Besides our own refusals: `ValueError` is how a block of ours says that it has no equations,
# `TypeError` comes from sizes or parameter names of the wrong kind, and the last two from results
# too large for a float or too deep for SymPy.
_FAILURES = (Refusal, ValueError, TypeError, OverflowError, RecursionError)


class _UnknownParameter(EquationError):
    """A given parameter that the system never reads."""


def _check_signals(system: ct.NonlinearIOSystem) -> None:
    if not system.nstates or system.ninputs is None:
        raise EquationError(
            f"{system.name} must declare at least one state, and its inputs. "
            "Pass states= and inputs= (0 for none) to control.nlsys."
        )
    if len(system.state_labels) != system.nstates:
        raise EquationError(
            f"two states of {system.name} share a label. Give each block its own name."
        )


def _traced_plant(system: ct.NonlinearIOSystem, name: str, added: set[str]) -> PolynomialSystem:
    """`added` names the parameters that were given at call time alone."""
    signals = declare({"a state": system.state_labels, "an input": system.input_labels})
    x = [signals[label] for label in system.state_labels]
    u = [signals[label] for label in system.input_labels]
    trace = trace_system(system, x, u)
    used = {symbol.name for symbol in sp.Tuple(*trace.update, *trace.outputs).free_symbols}
    known = [key for key in trace.params if key not in added or key in used | trace.read]
    try:
        refuse_unknown(sorted(added), known, "parameter")
    except EquationError as error:
        raise _UnknownParameter(str(error)) from None
    if len(trace.update) != len(x):
        raise Refusal(f"its update function returns {len(trace.update)} values for {len(x)} states")

    params = {param: sp.Symbol(param) for param in trace.symbolic}
    symbols = signals | params
    where = f"the equations of {system.name}"
    equations = Equations(
        states=tuple(x),
        inputs=tuple(u),
        params=tuple(params.values()),
        rhs=tuple(read_expression(expr, symbols, where, params) for expr in trace.update),
        outputs=tuple(read_expression(expr, symbols, where, params) for expr in trace.outputs),
        discrete=system.isdtime(strict=True),
    )
    labels = system.output_labels or [f"y[{i}]" for i in range(len(trace.outputs))]
    return PolynomialSystem(equations, trace.params, outputs=labels, dt=system.dt or 0, name=name)


def _prepared(
    system: ct.NonlinearIOSystem | ct.TransferFunction, params: Params | None
) -> ct.NonlinearIOSystem:
    if isinstance(system, ct.TransferFunction):
        system = ct.ss(system, name=system.name)
    _check_signals(system)
    return with_params(system, params)


def recover(
    given: ct.NonlinearIOSystem | ct.TransferFunction, name: str | None, params: Params | None
) -> PolynomialSystem:
    """Return a plant with a system's equations, labels, time base, and parameters or `params`."""
    system = _prepared(given, params)
    added = set(params or {}) - set(getattr(given, "params", {}))
    try:
        plant = _traced_plant(system, name or system.name, added)
        if not isinstance(system, ct.StateSpace):  # its matrices were read, and no code was run
            _verify(system, take_snapshot(plant))
    except EquationError:
        raise
    except _FAILURES as failure:
        require_working_functions(system)
        raise EquationError(
            f"cannot recover the equations of {system.name}: {failure}. A lifting needs them: "
            'give polysys a smooth model, as in {"x": "-x + u"}. compare, jacobian_lqr, '
            "find_equilibrium and the margins can run this system as it is."
        ) from failure.__cause__ or failure
    return plant


def recover_or_call(
    given: ct.NonlinearIOSystem | ct.TransferFunction, params: Params | None
) -> Plant:
    """Return the plant with the system's equations or, if it has none, the one that calls it."""
    system = _prepared(given, params)
    try:
        return take_snapshot(recover(given, None, params))
    except _UnknownParameter:
        raise
    except EquationError:
        pass  # a failure below should not cite this one
    require_working_functions(system)
    warn_of_unread(system, set(params or {}) - set(given.params))
    return numerical_plant(system)
