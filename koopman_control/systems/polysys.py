"""The way in: equations or an existing system become a plant.

There are two routes to `Equations`, the one form that the layers above know:

    written equations -> parsing/formats.py -> Equations
    a python-control system -> tracing/recover.py -> Equations

A new way to write a plant down is a new format in `parsing/formats.py`.
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Protocol

import control as ct

from ..errors import EquationError
from .parameters import Params
from .parsing.declarations import (
    InputsLike,
    ParamsLike,
    StatesLike,
    read_declarations,
    read_names,
    timebase,
)
from .parsing.formats import EquationsLike, OutputsLike, assemble, recognise_format
from .plant import Plant, PolynomialSystem, read_units, take_snapshot
from .protocols import ControlSystem
from .tracing.recover import recover, recover_or_call

# `StateSpace` and interconnections are nonlinear systems to python-control.
_SYSTEM_CLASSES = (ct.NonlinearIOSystem, ct.TransferFunction)


class HasPlant(Protocol):
    """A `KoopmanModel`, which stands for its plant."""

    @property
    def plant(self) -> PolynomialSystem: ...


#: A plant, a model of one, or any python-control system that `polysys` takes.
PlantLike = PolynomialSystem | HasPlant | ControlSystem


def polysys(
    equations: EquationsLike | ControlSystem,
    *,
    states: StatesLike | None = None,
    inputs: InputsLike | None = None,
    outputs: OutputsLike | None = None,
    params: ParamsLike | None = None,
    dt: float | bool | None = None,
    name: str | None = None,
    units: Mapping[str, str] | None = None,
) -> PolynomialSystem:
    """Make a plant from its equations, or from an existing python-control system.

    Parameters
    ----------
    equations : str, dict, list, SymPy object or python-control system
        Whole equations, as lines of text or as a list of `sympy.Eq`. They may have higher
        derivatives, be implicit in the highest, and define named quantities. The states are then
        each variable followed by its derivatives. Or a dict from each state, or its derivative,
        to its right-hand side; a list or `sympy.Matrix` of right-hand sides; or a `KanesMethod`
        or `LagrangesMethod`. Text is parsed, never evaluated. A `NonlinearIOSystem`,
        interconnection, `StateSpace` or `TransferFunction` is traced, and keeps its labels,
        parameters and time base.
    states : list, optional
        The states of a list of right-hand sides. For other equations, the order of their states.
    inputs : list of str, optional
        The names of the inputs.
    outputs : dict or list, optional
        Names mapped to expressions, or a list of states and expressions. Default: the states.
    params : dict, optional
        The name and value of each parameter. An existing system gets them beside its own.
    dt : float or True, optional
        The sampling time, which makes each right-hand side the next state. Default: that of
        the equations, or else continuous.
    name : str, optional
        The name of the system.
    units : dict, optional
        The units of signals and of "time", as in {"x": "m", "time": "s"}. They only label plots.

    Returns
    -------
    PolynomialSystem

    Raises
    ------
    EquationError
        For an undeclared or duplicate name, text that is not mathematics, a coefficient that
        is not finite and real, input past the limits, or a system that has no equations.

    Warns
    -----
    UserWarning
        For text that may mean something else, such as ``u/m l^2``, with both readings. Also for a
        signal that is defined and never used, such as ``y = x1``, if `outputs` is left out.

    Examples
    --------
    >>> plant = polysys({"x1": "mu x1", "x2": "x2 − x1² + u"}, inputs=["u"], params={"mu": -0.1})
    >>> plant.equations["x2"]
    u - x1**2 + x2
    >>> polysys("m x'' + x^3 = u", inputs=["u"], params={"m": 2}).equations
    {'x': x_dot, 'x_dot': (u - x**3)/m}
    """
    if isinstance(equations, _SYSTEM_CLASSES):
        if any(option is not None for option in (states, inputs, outputs, dt)):
            raise EquationError(
                "an existing system brings its own signals and dt. Pass it alone, or with params."
            )
        return _with_units(_from_system(equations, name, _by_name(params)), units)

    # Both are read twice, which would exhaust a generator.
    states = list(states) if isinstance(states, Iterator) else states
    outputs = list(outputs) if isinstance(outputs, Iterator) else outputs
    given = read_names(inputs, params, states, outputs)
    written = recognise_format(equations, states, given)
    declared = read_declarations(written.state_names(), states, given)
    dt = _time_base(dt, written.discrete)
    assembled = assemble(written, declared, outputs, discrete=bool(dt))
    plant = PolynomialSystem(
        assembled.equations, assembled.params, outputs=assembled.output_labels, dt=dt, name=name
    )
    return _with_units(plant, units)


def _with_units(plant: PolynomialSystem, units: Mapping[str, str] | None) -> PolynomialSystem:
    if units is not None:
        signals = plant.state_labels + plant.input_labels + plant.output_labels
        plant.units = plant.units | read_units(units, signals)
    return plant


def _time_base(given: object, written_discrete: bool | None) -> float | bool:
    if given is None:
        return True if written_discrete else 0
    dt = timebase(given)
    if written_discrete and not dt:
        raise EquationError("the equations give next values, but dt is 0. Give a sampling time")
    if written_discrete is False and dt:
        raise EquationError(
            f"the equations give derivatives, but dt is {dt}. Leave dt out, and pass sample_time "
            "to compare to sample a law"
        )
    return dt


def _by_name(params: ParamsLike | Params | None) -> Params:
    if params is not None and not isinstance(params, Mapping):
        raise EquationError('params must map each name to its value, as in {"mu": 0.1}')
    return {str(name): value for name, value in (params or {}).items()}


def _from_system(
    system: ct.NonlinearIOSystem | ct.TransferFunction, name: str | None, params: Params
) -> PolynomialSystem:
    if not isinstance(system, PolynomialSystem):
        return recover(system, name, params)
    # python-control's `copy` would add a suffix to the name that it keeps.
    twin: PolynomialSystem = copy.deepcopy(system) if name is None else system.copy(name)
    twin.params = take_snapshot(system, params).params
    return twin


def _system_of(source: PlantLike) -> ct.NonlinearIOSystem | ct.TransferFunction:
    system = getattr(source, "plant", source)
    if not isinstance(system, _SYSTEM_CLASSES):
        raise EquationError(
            f"expected a plant, but got a {type(system).__name__}. Make one with polysys."
        )
    return system


def as_plant(source: PlantLike) -> Plant:
    """Return a snapshot of a plant, of the plant of a model, or of any system we can trace."""
    system = _system_of(source)
    if not isinstance(system, PolynomialSystem):
        system = recover(system, None, None)
    return take_snapshot(system)


def as_true_plant(source: PlantLike, params: Params | None = None) -> Plant:
    """Do as `as_plant`, for a caller that needs no equations: any system serves."""
    system = _system_of(source)
    if isinstance(system, PolynomialSystem):
        return take_snapshot(system, _by_name(params))
    return recover_or_call(system, _by_name(params))


def as_time_invariant_plant(source: PlantLike) -> Plant:
    """Do as `as_true_plant`, for a caller that needs an equilibrium."""
    plant = as_true_plant(source)
    if plant.depends_on_time:
        raise EquationError(
            f"{plant.name} depends on time, so it has no one linearisation or equilibrium. Design "
            "on a model without that term. compare can run this one."
        )
    return plant
