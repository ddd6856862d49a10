"""The plant: `PolynomialSystem` for users, who may change it, and its snapshot `Plant` for us."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import control as ct
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..algebra import printing
from ..algebra.functions import is_piecewise, subexpressions, to_sympy
from ..arrays import BoolArray, FloatArray, Time
from ..errors import EquationError
from ..numeric.black_box import Entry
from ..numeric.differences import differentiate
from ..numeric.equations import Equations
from ..numeric.rounding import find_kink
from .parameters import ParameterReader, ParametricSystem, Params, refuse_unknown
from .parsing.declarations import declare
from .saturation import InputLimits, split_saturation

# --------------------------------------------------------------------------------------------------
# The units of a plant's signals. They label its plots, and change no number.

#: The key of the unit of time.
TIME = "time"


def read_units(given: object, signals: Sequence[str]) -> dict[str, str]:
    is_text = isinstance(given, Mapping) and all(isinstance(unit, str) for unit in given.values())
    if not isinstance(given, Mapping) or not is_text:
        raise EquationError('units must map names to text, as in {"x": "m", "time": "s"}')
    known = list(dict.fromkeys([*signals, TIME]))
    unknown = [name for name in given if str(name) not in known]
    if unknown:
        raise EquationError(f"units has {unknown}, but the names that can have one are {known}")
    return {str(name): unit for name, unit in given.items()}


def with_unit(label: str, unit: str | None) -> str:
    """Return the text of an axis."""
    return f"{label} [{unit}]" if unit else label


def frequency_unit(units: Mapping[str, str]) -> str:
    return f"rad/{units.get(TIME) or TIME}"


# --------------------------------------------------------------------------------------------------
# The plant: `PolynomialSystem` for users, who may change it, and its snapshot `Plant` for us.

# A printed plant should fit on a screen: this many equations, of this many characters.
_MOST_ROWS_SHOWN = 20
_LONGEST_ROW = 200


class PolynomialSystem(ParametricSystem):
    """A plant with known equations: a `control.NonlinearIOSystem`. Make one with `polysys`.

    Attributes
    ----------
    params : dict
        The parameter values. A model or controller keeps the values that it was made with.
    units : dict of str to str
        The unit of each signal that has one, and of "time". Plots show them.
    """

    _symbolic: Equations  # in the labels and time base that the plant was made with
    _read: ParameterReader
    units: dict[str, str]

    def __init__(
        self,
        symbolic: Equations,
        params: Params,
        *,
        outputs: Sequence[str],
        dt: float | bool | None,
        name: str | None,
    ) -> None:
        if name is not None and (not isinstance(name, str) or "." in name):
            raise EquationError(
                f"the name {name!r} must be text without '.', as python-control requires"
            )
        self._symbolic = symbolic
        self.units = {}
        self._read = ParameterReader(symbolic, params)
        labels = {
            "states": [x.name for x in symbolic.states],
            "inputs": [u.name for u in symbolic.inputs],
            "outputs": list(outputs),
            "dt": dt,
            "name": name,
        }
        # With no output function, python-control knows that the outputs are the states.
        output = None if symbolic.outputs == symbolic.states else self._output
        super().__init__(self._update, output, copy.deepcopy(dict(params)), labels)
        self._read(self.params)  # refuses bad values here, and not in the first simulation

    def _update(self, t: float, x: ArrayLike, u: ArrayLike, params: Params) -> FloatArray:
        state, inputs = self._checked_signals(x, u)
        return self._symbolic.update(state, inputs, self._read(params))

    def _output(self, t: float, x: ArrayLike, u: ArrayLike, params: Params) -> FloatArray:
        state, inputs = self._checked_signals(x, u)
        return self._symbolic.output(state, inputs, self._read(params))

    def _checked_signals(self, x: ArrayLike, u: ArrayLike) -> tuple[FloatArray, FloatArray]:
        state = np.asarray(x, dtype=float).ravel()
        inputs = np.asarray(u, dtype=float).ravel()
        # A plant with no inputs ignores u, for which callers often pass a plain 0.
        if len(state) != self.nstates or (self.ninputs and len(inputs) != self.ninputs):
            raise ValueError(
                f"{self.name} has the states {self.state_labels} and the inputs "
                f"{self.input_labels}, but got {len(state)} and {len(inputs)} values."
            )
        return state, inputs

    def _as_equations(self) -> Equations:
        """Return the equations in the present labels and time base, which users may change."""
        equations = self._symbolic
        labels = self.state_labels + self.input_labels
        if labels != [variable.name for variable in equations.variables]:
            equations = _relabelled(equations, self.state_labels, self.input_labels)
        if equations.discrete != bool(self.dt):
            equations = replace(equations, discrete=bool(self.dt))
        return equations

    def _snapshot(self, overrides: Params) -> "Plant":
        refuse_unknown(overrides, self.params, "parameter")
        params = copy.deepcopy({**self.params, **overrides})
        p = self._read(params)
        saturated = self._as_equations()
        equations, limits = split_saturation(saturated, p)
        return Plant(
            name=self.name,
            equations=equations,
            saturated=saturated,
            limits=limits,
            params=params,
            read=self._read,
            p=p,
            dt=self.dt or 0,
            discrete=equations.discrete,
            states=tuple(self.state_labels),
            inputs=tuple(self.input_labels),
            outputs=tuple(self.output_labels),
            n=len(self.state_labels),
            m=len(self.input_labels),
            units=dict(self.units),
        )

    @property
    def equations(self) -> dict[str, sp.Expr]:
        """The right-hand side of each state."""
        return dict(zip(self.state_labels, map(to_sympy, self._as_equations().rhs)))

    @property
    def input_limits(self) -> dict[str, tuple[float, float]]:
        """The (lower, upper) limits of each input that the equations clip."""
        limits = self._snapshot({}).limits
        if limits is None:
            return {}
        ranges = zip(self.input_labels, zip(limits.lower.tolist(), limits.upper.tolist()))
        return {name: pair for name, pair in ranges if np.isfinite(pair).any()}

    @property
    def output_equations(self) -> dict[str, sp.Expr]:
        """The value of each output."""
        return dict(zip(self.output_labels, map(to_sympy, self._as_equations().outputs)))

    def _computed_outputs(self) -> list[tuple[str, sp.Expr]]:
        """Return the outputs that are worth printing: not those that read x = x."""
        outputs = zip(self.output_labels, self._as_equations().outputs)
        return [(label, expr) for label, expr in outputs if expr != sp.Symbol(label)]

    def __str__(self) -> str:
        mark = "+" if self.dt else "'"
        equations = self._as_equations()
        rows = [(x.name + mark, expr) for x, expr in zip(equations.states, equations.rhs)]
        rows += self._computed_outputs()
        lines = []
        for left, right in rows[:_MOST_ROWS_SHOWN]:
            lines.append(f"{left} = {printing.text(right, _LONGEST_ROW)}")
        if len(rows) > _MOST_ROWS_SHOWN:
            lines.append(f"... and {len(rows) - _MOST_ROWS_SHOWN} more")
        if self.params:
            values = [f"{name} = {value}" for name, value in self.params.items()]
            lines.append("with " + ", ".join(values))
        header: str = ct.InputOutputSystem.__str__(self)
        return header + "\n\n" + "\n".join(lines)

    def _repr_latex_(self) -> str:
        rows = []
        for label, expr in self.equations.items():
            state = "{" + printing.latex(sp.Symbol(label)) + "}"
            left = state + "^+" if self.dt else r"\dot" + state
            rows.append((left, expr))
        for label, expr in self._computed_outputs():
            rows.append((printing.latex(sp.Symbol(label)), expr))
        shown = [(left, printing.latex(right)) for left, right in rows[:_MOST_ROWS_SHOWN]]
        return printing.aligned(shown, len(rows) - _MOST_ROWS_SHOWN)


def _relabelled(equations: Equations, states: list[str], inputs: list[str]) -> Equations:
    """Return the equations with these names for their states and inputs."""
    params = [symbol.name for symbol in equations.params]
    symbols = declare({"a state": states, "an input": inputs, "a parameter": params})
    x = tuple(symbols[name] for name in states)
    u = tuple(symbols[name] for name in inputs)
    renamed = equations.substitute(dict(zip(equations.variables, x + u)))
    return replace(renamed, states=x, inputs=u)


@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """A `PolynomialSystem` as the layers above compute with it. Make one with `take_snapshot`.

    Its methods take unchecked arrays: one point, or a column for each of several points.
    """

    name: str
    equations: Equations  # those that hold within the `limits`
    saturated: Equations  # those that hold for any input
    limits: InputLimits | None  # what the plant clips its inputs to
    params: dict[str, object]
    read: ParameterReader  # gives p for other `params`
    p: FloatArray  # the values of `equations.params`
    dt: float | bool  # 0 in continuous time, and True for an unspecified sampling time
    discrete: bool
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    n: int  # the number of states
    m: int  # the number of inputs
    units: dict[str, str]
    drifting: tuple[int, ...] = ()  # the states that need not rest: see `equilibria/drift.py`
    # What probing has shown of a black box.
    depends_on_time: bool = False
    probed_unread_states: BoolArray | None = None

    @cached_property
    def unread_states(self) -> BoolArray:
        """A mask of the states that no state's rate, or change in one sample, depends on."""
        if self.probed_unread_states is not None:
            return self.probed_unread_states
        changes = self.equations.rhs
        if self.discrete:
            changes = tuple(f - x for f, x in zip(changes, self.equations.states))
        read = set(subexpressions(*changes))
        return np.array([x not in read for x in self.equations.states])

    @cached_property
    def resting(self) -> "Plant":
        """The plant whose equilibria are this one's steady motions."""
        if not self.drifting:
            return self
        rhs = list(self.equations.rhs)
        for i in self.drifting:
            rhs[i] = self.equations.states[i] if self.discrete else sp.S.Zero
        return replace(self, equations=replace(self.equations, rhs=tuple(rhs)), drifting=())

    @cached_property
    def is_black_box(self) -> bool:
        """Whether it calls a user's system. Its one parameter is then the time."""
        return isinstance(self.saturated.rhs[0], Entry)

    def p_at(self, t: Time) -> FloatArray:
        """Return the parameter values for a simulation, at one time or at several."""
        return np.array([t], dtype=float) if self.is_black_box else self.p

    @property
    def period(self) -> float:
        """The time between samples of a discrete plant; 1 where dt is True."""
        return float(self.dt)

    def system(self) -> PolynomialSystem:
        """Return a new system that the caller may change."""
        system = PolynomialSystem(
            self.saturated, self.params, outputs=self.outputs, dt=self.dt, name=self.name
        )
        system.units = dict(self.units)
        return system

    def with_equations(self, equations: Equations, outputs: Sequence[str] | None = None) -> "Plant":
        """Return a plant with other equations, and these parameters, name and time base."""
        system = PolynomialSystem(
            equations, self.params, outputs=outputs or self.outputs, dt=self.dt, name=self.name
        )
        system.units = self.units
        return take_snapshot(system)

    def axis_label(self, name: str) -> str:
        """Return a signal's name with its unit, if it has one."""
        return with_unit(name, self.units.get(name))

    @property
    def time_label(self) -> str:
        return with_unit("Time", self.units.get(TIME))

    def update(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return f(x, u): the rate of the state, or the next state of a discrete plant."""
        return self.equations.update(x, u, self.p)

    def output(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return y = h(x, u)."""
        return self.equations.output(x, u, self.p)

    def residual(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return what is zero at an equilibrium."""
        if self.discrete:
            return self.update(x, u) - x
        return self.update(x, u)

    def values_of(self, parameters: Sequence[str]) -> FloatArray:
        """Return the values of these parameters."""
        names = [symbol.name for symbol in self.equations.params]
        return self.p[[names.index(name) for name in parameters]]

    def linearize(
        self, x: FloatArray, u: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return A, B, C and D of the Jacobian linearisation. A row with a kink is NaN."""
        if self.is_black_box and x.ndim == 1:
            A, B = np.hsplit(self._careful_slopes(self.update, x, u), [self.n])
            C, D = np.hsplit(self._careful_slopes(self.output, x, u), [self.n])
            return A, B, C, D
        A, B, C, D = self.equations.linearize(x, u, self.p)
        if self.is_piecewise and x.ndim == 1:
            kinked = np.array([term is not None for term in self.kinks(x, u)])
            A[kinked[: self.n]] = B[kinked[: self.n]] = np.nan
            C[kinked[self.n :]] = D[kinked[self.n :]] = np.nan
        return A, B, C, D

    def _careful_slopes(
        self, function: Callable[[FloatArray, FloatArray], FloatArray], x: FloatArray, u: FloatArray
    ) -> FloatArray:
        """Return a black box's Jacobian to the digits that a design needs, or NaN at a kink."""
        jacobian, smooth = differentiate(
            lambda v: function(v[: self.n], v[self.n :]), np.concatenate([x, u])
        )
        return jacobian if smooth else np.full(jacobian.shape, np.nan)

    @cached_property
    def is_piecewise(self) -> bool:
        return any(map(is_piecewise, self.equations.rhs + self.equations.outputs))

    def kinks(self, x: FloatArray, u: FloatArray) -> list[sp.Expr | None]:
        """Return a term with a kink at this point, or None, for each equation and output."""
        equations = self.equations
        values = self.values_by_symbol(np.concatenate([x, u]))
        exprs = equations.rhs + equations.outputs
        return [find_kink(expr, equations.variables, values) for expr in exprs]

    def signal(self, name: str, *, saturated: bool = False) -> sp.Expr:
        """Return the output or state of this name: within the limits, or for any input."""
        equations = self.saturated if saturated else self.equations
        signals = dict(zip(self.states, equations.states))
        signals.update(zip(self.outputs, equations.outputs))
        refuse_unknown([name], signals, "output or state")
        return signals[name]

    def values_by_symbol(self, v: FloatArray) -> dict[sp.Symbol, float]:
        """Return the value of every symbol in the equations, at the point v = (x, u)."""
        symbols = self.equations.variables + self.equations.params
        return dict(zip(symbols, [*v, *self.p]))


def take_snapshot(system: PolynomialSystem, params: Params | None = None) -> Plant:
    """Return the system as it is at present, with `params` in place of its own values."""
    return system._snapshot(params or {})
