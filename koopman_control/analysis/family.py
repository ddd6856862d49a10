"""Frequency responses along a set of operating conditions.

At each condition the model is frozen, or the plant is linearised. The response is that of the
minimal part, G(s) = C (s I - A)^-1 B + D, so that no hidden pole spoils it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..algebra.printing import numbers
from ..arrays import ComplexArray, FloatArray
from ..errors import LiftingError
from ..linalg.spectra import growth, spectrum
from ..models.minimal import hidden_modes, minimal_part, wired_states
from ..models.model import KoopmanModel, numeric_model
from ..models.numeric_model import NumericModel
from ..numeric.memory import require_memory
from ..plotting.canvas import AxesLike
from ..plotting.frequency import family_plot
from ..systems.arguments import channel, frequencies
from ..systems.equilibria.operating_point import are_equilibria
from ..systems.equilibria.residual import clean_jacobian, zero_tiny_entries
from ..systems.plant import Plant, frequency_unit
from .conditions import Conditions, ConditionsLike, read_conditions

# --------------------------------------------------------------------------------------------------
# The default frequencies of a response: a range around the poles, with their resonances.

# The default frequencies: this many give a smooth curve over several decades.
_FREQUENCIES = 300
# They reach a decade past the poles on each side, where the curves have met their asymptotes.
_MARGIN = 10
# They span at least two decades, also where the Nyquist frequency cuts them short.
_LEAST_SPAN = 100
# They stop just short of that frequency, at which python-control warns.
_NYQUIST_SHARE = 0.999
# A pole this much slower than the fastest counts as an integrator, and does not widen the range.
_INTEGRATOR_SHARE = 1e-6
# A pole whose frequency is this many times its decay rate (damping under 0.1) has a peak
# that the grid could miss.
_SHARP_PEAK = 10
# Resonances that are closer than this, relative to their frequency, are one.
_SAME_PEAK = 1e-9
# Each peak adds a frequency to every response, so a large family keeps only about this many.
_MOST_PEAKS = 500


def _default_frequencies(poles: ComplexArray, plant: Plant) -> FloatArray:
    """Return a range around the poles, with the sharp resonances among its points."""
    if plant.discrete:
        poles = np.log(poles[poles != 0]) / plant.period  # z = exp(s dt)
    rates = np.abs(poles)
    if rates.any():
        rates = rates[rates > _INTEGRATOR_SHARE * rates.max()]
    else:
        rates = np.array([1 / plant.period if plant.discrete else 1.0])

    highest = _NYQUIST_SHARE * np.pi / plant.period if plant.discrete else _MARGIN * rates.max()
    lowest = min(rates.min() / _MARGIN, highest / _LEAST_SPAN)
    return np.union1d(np.geomspace(lowest, highest, _FREQUENCIES), _resonances(poles, highest))


def _resonances(poles: ComplexArray, highest: float) -> FloatArray:
    """Return the frequencies of the lightly damped poles. An undamped one has no finite peak."""
    is_sharp = (poles.imag > _SHARP_PEAK * np.abs(poles.real)) & (poles.real != 0)
    peaks: FloatArray = np.unique(poles.imag[is_sharp & (poles.imag < highest)])
    peaks = peaks[np.diff(peaks, prepend=0) > _SAME_PEAK * peaks]
    stride = 1 + len(peaks) // _MOST_PEAKS
    return peaks[::stride]


# --------------------------------------------------------------------------------------------------
# One member of a family of responses: the minimal part at a condition, and its stability.

ResponseKind = Literal["frozen", "linearized"]

# The reduction and the response are dense, so each condition costs the cube of its states. At
# twice this size, a single condition takes a minute or more.
MAX_WIRED_STATES = 1000
_FEWER = "Use fewer conditions or frequencies, or a smaller lifting."


@dataclass(frozen=True, eq=False)
class Member:
    """The minimal part at one condition."""

    system: ct.StateSpace
    hides_lasting_mode: bool

    @cached_property
    def poles(self) -> ComplexArray:
        return np.asarray(spectrum(self.system.A), dtype=complex)

    def is_stable(self, discrete: bool) -> bool:
        if self.hides_lasting_mode:
            return False
        return bool((growth(self.poles, discrete) < 0).all())


def _member_at(
    numeric: NumericModel, kind: ResponseKind, conditions: Conditions, index: int
) -> Member:
    """Return the minimal part at one of the conditions."""
    plant = numeric.plant
    x, u = zero_tiny_entries(plant, conditions.states[index], conditions.inputs[index])
    jacobian = clean_jacobian(plant, x, u)
    matrices = numeric.frozen(x, u) if kind == "frozen" else jacobian
    if not matrices.are_finite():
        raise ValueError(f"the plant is not smooth at x = {numbers(x)}. Leave that point out.")

    # The remaining systems are likely to be as large as this one, so refuse them before the work.
    wired = wired_states(matrices)
    size = len(wired)
    left = len(conditions.states) - index
    require_memory(left * size**2, f"{left:,} systems with up to {size:,} states", _FEWER)
    if kind == "frozen" and size > MAX_WIRED_STATES:
        raise LiftingError(
            f"at x = {numbers(x)}, {size:,} observables lie between the inputs and the outputs, "
            f"past the limit of {MAX_WIRED_STATES:,} for a frequency response. Use "
            "linearized_response, or a smaller lifting."
        )

    hidden = hidden_modes(plant, x, u, jacobian._replace(B=matrices.B[: plant.n]))
    system = minimal_part(numeric, matrices, wired, f"{kind}{index}")
    return Member(system, hides_lasting_mode=bool(hidden))


# --------------------------------------------------------------------------------------------------
# Frequency responses along a set of operating conditions.

# A point of a response is held as two complex and two real numbers, and unwrapping takes four.
_FLOATS_PER_VALUE = 10
# The outputs that a plot shows by default, side by side. More would not fit a screen.
_SHOWN_OUTPUTS = 4


class ResponseFamily(list[ct.FrequencyResponseData]):
    """A list of `control.FrequencyResponseData`, one a condition, as `control.bode_plot` takes.

    Attributes
    ----------
    kind : "frozen" or "linearized"
    omega : array
    systems : list of control.StateSpace
        The controllable, observable part at each condition.
    states, inputs : array
        The conditions, one a row.
    magnitude, phase : array
        `(condition, output, input, frequency)`, with the phase unwrapped, in radians.
    """

    kind: ResponseKind
    omega: FloatArray
    systems: list[ct.StateSpace]
    states: FloatArray
    inputs: FloatArray
    magnitude: FloatArray
    phase: FloatArray
    _plant: Plant
    _times: FloatArray | None
    _members: Sequence[Member]

    def __init__(
        self,
        plant: Plant,
        kind: ResponseKind,
        conditions: Conditions,
        members: Sequence[Member],
        omega: FloatArray,
    ) -> None:
        responses = [ct.frequency_response(member.system, omega) for member in members]
        super().__init__(responses)
        values = np.array([response.frdata for response in responses])
        self.kind = kind
        self.omega = omega
        self.systems = [member.system for member in members]
        self.states = conditions.states
        self.inputs = conditions.inputs
        self.magnitude = np.abs(values)
        self.phase = np.unwrap(np.angle(values))
        self._plant = plant
        self._times = conditions.times
        self._members = members

    @property
    def envelope(self) -> tuple[FloatArray, FloatArray]:
        """The least and the largest magnitude, each `(output, input, frequency)`."""
        return self.magnitude.min(axis=0), self.magnitude.max(axis=0)

    def __repr__(self) -> str:
        return (
            f"<ResponseFamily: {len(self)} {self.kind} responses of {self._plant.name}, peak gain "
            f"{self.magnitude.max():.4g}>\n{self._caveats}"
        )

    @cached_property
    def _caveats(self) -> str:
        """What the curves mean, and how many of them could mislead."""
        plant = self._plant
        if self.kind == "frozen":
            sentences = ["Each holds the scheduling constant; it is no linearisation."]
        else:
            sentences = ["Each is valid for small signals."]
            moving = np.count_nonzero(~are_equilibria(plant, self.states, self.inputs))
            if moving:
                sentences.append(f"{moving} of the points are not equilibria.")

        unstable = [member for member in self._members if not member.is_stable(plant.discrete)]
        if unstable:
            sentences.append(f"Not stable: {len(unstable)} of them.")
        hiding = [member for member in self._members if member.hides_lasting_mode]
        if hiding:
            sentences.append(f"In {len(hiding)}, the curve hides a mode that does not decay.")
        return " ".join(sentences)

    def plot(
        self,
        *,
        output: int | str | None = None,
        input: int | str = 0,
        color: str | None = None,
        title: str | None = None,
        ax: AxesLike | None = None,
    ) -> ct.ControlPlot:
        """Draw the Bode family and its envelope for one input, and one output or the first four.

        `color` names the state or input that colours the curves. Default: time along a
        trajectory, or else the one that varies most.
        """
        plant = self._plant
        driven = channel(input, plant.inputs, "input")
        if output is None:
            shown = list(range(len(plant.outputs)))[:_SHOWN_OUTPUTS]
        else:
            shown = [channel(output, plant.outputs, "output")]
        magnitude = self.magnitude[:, shown, driven]
        phase = self.phase[:, shown, driven]
        titles = [f"{plant.inputs[driven]} to {plant.outputs[index]}" for index in shown]
        if title is None:
            title = "Frozen lifted models" if self.kind == "frozen" else "True linearisations"
        shade = self._shade(color)
        unit = frequency_unit(plant.units)
        return family_plot(self.omega, magnitude, phase, shade, titles, title, unit, ax)

    def _shade(self, color: str | None) -> tuple[FloatArray, str]:
        """Return the value that colours each curve, and its name."""
        if color is None and self._times is not None:
            return self._times, self._plant.time_label
        conditions = np.hstack([self.states, self.inputs])
        names = self._plant.states + self._plant.inputs
        if color is None:
            index = int(np.ptp(conditions, axis=0).argmax())
        else:
            index = channel(color, names, "color")
        return conditions[:, index], self._plant.axis_label(names[index])


def _build_family(
    model: KoopmanModel,
    kind: ResponseKind,
    where: ConditionsLike,
    omega: ArrayLike | None,
    points: int | None,
) -> ResponseFamily:
    numeric = numeric_model(model)
    plant = numeric.plant
    conditions = read_conditions(plant, where, points)
    if not plant.m:
        raise ValueError(f"{plant.name} has no inputs, so it has no frequency response.")
    members = [
        _member_at(numeric, kind, conditions, index) for index in range(len(conditions.states))
    ]

    if omega is None:
        poles = np.concatenate([member.poles for member in members])
        grid = _default_frequencies(poles, plant)
    else:
        grid = np.sort(frequencies(omega))
    values = len(members) * len(plant.outputs) * plant.m * len(grid)
    require_memory(_FLOATS_PER_VALUE * values, f"{len(members):,} responses", _FEWER)
    return ResponseFamily(plant, kind, conditions, members, grid)


def frozen_response(
    model: KoopmanModel,
    where: ConditionsLike,
    omega: ArrayLike | None = None,
    *,
    points: int | None = None,
) -> ResponseFamily:
    """Return the frequency responses of `model.ss(x, u)` over a set of conditions.

    These are what an LPV design sees. For the plant's answer to small signals, use
    `linearized_response`. At an equilibrium in the origin the two agree.

    Parameters
    ----------
    model : KoopmanModel
    where : dict, list or control.TimeResponseData
        A region to grid, such as `{"x1": (-1, 1)}` or a list with `(low, high)` for each state; a
        list of states or of operating points (`control.OperatingPoint` or a tuple `(x, u)`); or a
        simulated trajectory. With two states, a list of ranges is also a list of states. It is
        read as states, with a warning: give a dict for a region, or a NumPy array for states.
    omega : array, optional
        Frequencies in radians per time unit. Default: a range around the poles, or around 1
        where the only poles are those of integrators.
    points : int, optional
        How many to take along each range (default 9) or along the trajectory (default 30).

    Returns
    -------
    ResponseFamily

    Raises
    ------
    LiftingError
        If, at some condition, over 1,000 observables lie between the inputs and the outputs.

    Examples
    --------
    >>> from koopman_control import lift, polysys
    >>> plant = polysys("x'' = -x - x' - x^3 + u", inputs=["u"], outputs=["x"])
    >>> family = frozen_response(lift(plant, degree=1), [[0, 0], [1, 0], [2, 0]], [1.0])
    >>> family.magnitude.ravel().round(3)
    array([1.   , 0.707, 0.243])
    """
    return _build_family(model, "frozen", where, omega, points)


def linearized_response(
    model: KoopmanModel,
    where: ConditionsLike,
    omega: ArrayLike | None = None,
    *,
    points: int | None = None,
) -> ResponseFamily:
    """Return the frequency responses of the plant's true linearisations over a set of conditions.

    Each is valid for small signals around an equilibrium.

    Parameters
    ----------
    model, where, omega, points
        As for `frozen_response`.

    Returns
    -------
    ResponseFamily

    Examples
    --------
    >>> from koopman_control import lift, polysys
    >>> plant = polysys("x'' = -x - x' - x^3 + u", inputs=["u"], outputs=["x"])
    >>> family = linearized_response(lift(plant, degree=1), [[0, 0], [1, 0], [2, 0]], [1.0])
    >>> family.magnitude.ravel().round(3)
    array([1.   , 0.316, 0.083])
    """
    return _build_family(model, "linearized", where, omega, points)
