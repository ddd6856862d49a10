"""The steady state of the nonlinear plant under a sinusoid: the public function and its result.

Each point of a sweep is solved exactly if the plant is a cascade (`structure.py`), and otherwise by
simulation and harmonic balance (`settling.py`). `plotting/frequency.py` draws the result.
"""

from dataclasses import dataclass, field
from typing import Literal

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...algebra import printing
from ...arrays import BoolArray, ComplexArray, FloatArray, IntArray
from ...notices import warn_user
from ...plotting.canvas import AxesLike
from ...plotting.frequency import harmonics_plot
from ...systems.arguments import channel, count, frequencies, real_array, vector
from ...systems.equilibria.operating_point import OperatingPointLike, read_point
from ...systems.plant import Plant, frequency_unit
from ...systems.polysys import PlantLike, as_plant
from .balance import MAX_STATES, LimitError, output_series
from .forced import ForcedPlant, Increments, drift_increments
from .settling import settle
from .structure import as_cascade, cannot_settle, observed_part
from .transient import MAX_SAMPLES_PER_PERIOD

# --------------------------------------------------------------------------------------------------
# The steady state at each point of a sweep, by the best method that the plant allows.

Method = Literal["exact", "harmonic balance"]


@dataclass(frozen=True)
class Sinusoids:
    """The signals amplitude[i] cos(omega[i] t), each in turn on the input `driven`."""

    driven: int
    omega: FloatArray
    amplitude: FloatArray


@dataclass(frozen=True)
class SteadyStates:
    """The outputs under each sinusoid. Both arrays are NaN where none was found to be stable."""

    method: Method
    coefficients: ComplexArray  # (output, frequency, k)
    residual: FloatArray
    # For each limit of the method that was met, the frequencies that it left open.
    limits: dict[str, list[float]] = field(default_factory=dict)


def _steady_states(
    plant: Plant, sinusoids: Sinusoids, start: FloatArray, harmonics: int
) -> SteadyStates:
    """Return the mean and this many harmonics of the responses that are reached from `start`."""
    # A state that no output sees need not settle.
    plant, observed = observed_part(plant)
    cascade = as_cascade(plant, sinusoids.driven)
    if cascade is None:
        _check_balance_size(plant, sinusoids.omega)
        if cannot_settle(plant, sinusoids.driven):
            return _none_found("harmonic balance", plant, sinusoids, harmonics)
        # A run that diverges is a verdict, and is told by its values.
        with np.errstate(all="ignore"):
            return _by_harmonic_balance(plant, sinusoids, start[observed], harmonics)
    if not cascade.is_stable():
        return _none_found("exact", plant, sinusoids, harmonics)
    coefficients = cascade.response(sinusoids.omega, sinusoids.amplitude, harmonics)
    return SteadyStates("exact", coefficients, residual=np.zeros(len(sinusoids.omega)))


def _none_found(method: Method, plant: Plant, sinusoids: Sinusoids, harmonics: int) -> SteadyStates:
    points = len(sinusoids.omega)
    coefficients = np.full((len(plant.outputs), points, harmonics + 1), np.nan, dtype=complex)
    return SteadyStates(method, coefficients, residual=np.full(points, np.nan))


def _check_balance_size(plant: Plant, omega: FloatArray) -> None:
    if plant.n > MAX_STATES:
        raise ValueError(
            f"{plant.n} states reach the outputs, past the limit of {MAX_STATES} for harmonic "
            "balance. Ask for fewer outputs, or simulate with control.input_output_response."
        )
    if plant.discrete and omega.min() * plant.period * MAX_SAMPLES_PER_PERIOD < 2 * np.pi:
        raise ValueError(
            f"at omega = {omega.min():g} a period is longer than the limit of "
            f"{MAX_SAMPLES_PER_PERIOD:,} samples for harmonic balance. Raise the lowest frequency."
        )


def _by_harmonic_balance(
    plant: Plant, sinusoids: Sinusoids, start: FloatArray, harmonics: int
) -> SteadyStates:
    found = _none_found("harmonic balance", plant, sinusoids, harmonics)
    drift = drift_increments(plant)
    outputs = Increments(plant, plant.equations.outputs)
    direction = np.eye(plant.m)[sinusoids.driven]
    for point, (omega, amplitude) in enumerate(zip(sinusoids.omega, sinusoids.amplitude)):
        forced = ForcedPlant(plant, drift, outputs, omega, peak=amplitude * direction)
        try:
            orbit = settle(forced, start)
        except LimitError as limit:
            found.limits.setdefault(str(limit), []).append(omega)
            continue
        if orbit is None:
            continue
        series, residual = output_series(forced, orbit)
        kept = min(series.shape[1], harmonics + 1)
        found.coefficients[:, point, :kept] = series[:, :kept]
        found.coefficients[:, point, kept:] = 0
        found.residual[point] = residual
    return found


# --------------------------------------------------------------------------------------------------
# The steady state of the nonlinear plant under a sinusoid: the public function and its result.

# The result then takes 800 MB.
_MAX_COEFFICIENTS = 50_000_000
# What fits a screen: the table's points, outputs and highest harmonic, and the figure's columns.
_PRINTED_POINTS = 8
_PRINTED_OUTPUTS = 6
_PRINTED_HARMONIC = 5
_PLOTTED_OUTPUTS = 4


@dataclass(frozen=True, eq=False, repr=False)
class HarmonicResponse:
    """For u = a cos(w t), the steady state y = sum over k of Re(Y_k exp(j k w t)).

    In discrete time a harmonic past the Nyquist frequency is listed at its own k, though in
    the samples it aliases onto a lower frequency, or onto the mean.

    Attributes
    ----------
    coefficients : complex array
        Y, indexed `[output, k, frequency]` with k from 0. NaN where `stable` is False.
    omega, amplitude : array
        The frequency and the amplitude at each point of the sweep.
    stable : bool array
        False where no stable response with the input's period was found.
    method : "exact" or "harmonic balance"
    residual : array
        The relative error of the balanced equations; 0 for the exact method.
    input_label : str
    output_labels : tuple of str
    dt : float or bool
    """

    coefficients: ComplexArray
    omega: FloatArray
    amplitude: FloatArray
    stable: BoolArray
    method: Method
    residual: FloatArray
    input_label: str
    output_labels: tuple[str, ...]
    dt: float | bool
    _frequency_unit: str

    @property
    def mean(self) -> FloatArray:
        """The mean of each output, `[output, frequency]`."""
        return self.coefficients[:, 0].real

    @property
    def gain(self) -> FloatArray:
        """`|Y_1| / a`, `[output, frequency]`."""
        fundamental: FloatArray = np.abs(self.coefficients[:, 1])
        return fundamental / self.amplitude

    @property
    def phase(self) -> FloatArray:
        """The angle of Y_1 in radians, `[output, frequency]`."""
        return np.angle(self.coefficients[:, 1])

    def frd(self) -> ct.FrequencyResponseData:
        """Return Y_1 / a at the stable frequencies, for `control.bode_plot` and the like."""
        omega = self.omega[self.stable]
        if len(omega) == 0 or len(np.unique(omega)) < len(omega):
            raise ValueError(
                "this needs a sweep over distinct frequencies, with a stable response at one at "
                "least."
            )
        rising = np.flatnonzero(self.stable)[np.argsort(omega)]
        response = self.coefficients[:, 1] / self.amplitude
        return ct.frd(
            response[:, None, rising],  # python-control's axes: output, input, frequency
            self.omega[rising],
            dt=self.dt,
            inputs=[self.input_label],
            outputs=list(self.output_labels),
        )

    def __repr__(self) -> str:
        accuracy = "exact"
        if self.method != "exact":
            worst = np.fmax.reduce(self.residual)  # passes over NaN
            accuracy = f"by harmonic balance (approximate, residual {worst:.1e})"
        total = len(self.omega)
        points = np.unique(np.linspace(0, total - 1, _PRINTED_POINTS).round().astype(int))
        lines = [
            f"Steady state under {self.input_label} = a cos(w t), {accuracy}",
            self._table(points),
        ]
        if len(points) < total:
            lines.append(f"Showing {len(points)} of {total} points.")
        if not self.stable.all():
            missing = printing.numbers(self.omega[~self.stable])
            lines.append(f"No stable periodic response at w = {missing}.")
        return "\n".join(lines)

    def _table(self, points: IntArray) -> str:
        highest = min(self.coefficients.shape[1] - 1, _PRINTED_HARMONIC)
        overtones = range(2, highest + 1)
        header = ["output", "w", "a", "mean", "gain", "phase (deg)"]
        header += [f"|Y{k}|" for k in overtones]
        rows = []
        for output, label in enumerate(self.output_labels[:_PRINTED_OUTPUTS]):
            columns = [
                self.omega,
                self.amplitude,
                self.mean[output],
                self.gain[output],
                np.degrees(self.phase[output]),
            ]
            columns += [np.abs(self.coefficients[output, k]) for k in overtones]
            for point in points:
                cells = [printing.number(column[point]) for column in columns]
                rows.append([label, *cells])
        return printing.table(header, rows)

    def plot(
        self,
        *,
        output: int | str | None = None,
        title: str | None = None,
        ax: AxesLike | None = None,
    ) -> ct.ControlPlot:
        """Plot the harmonics and the phase of one output, or the first four, over the sweep."""
        if output is None:
            shown = list(range(min(len(self.output_labels), _PLOTTED_OUTPUTS)))
        else:
            shown = [channel(output, self.output_labels, "output")]
        labels = [self.output_labels[row] for row in shown]

        sweep = (self.omega, f"Frequency [{self._frequency_unit}]")
        if np.ptp(self.amplitude) == 0:
            held = f"a = {self.amplitude[0]:g}"
        elif np.ptp(self.omega) == 0:
            sweep = (self.amplitude, "Amplitude")
            held = f"w = {self.omega[0]:g}"
        else:
            held = "a varying"
        if title is None:
            title = f"Steady state under {self.input_label} = a cos(wt), {held} ({self.method})"
        return harmonics_plot(sweep, self.coefficients[shown], self.stable, labels, title, ax)


def _require_within_limits(plant: Plant, driven: int, level: float, sinusoids: Sinusoids) -> None:
    if plant.limits is None:
        return
    room = min(level - plant.limits.lower[driven], plant.limits.upper[driven] - level)
    if np.abs(sinusoids.amplitude).max() > room:
        raise ValueError(
            f"the sinusoid leaves the plant's limits, {plant.limits.describe(plant.inputs)}. Lower "
            "the amplitude, or simulate the plant with control.input_output_response."
        )


def harmonic_response(
    model: PlantLike,
    omega: ArrayLike,
    amplitude: ArrayLike,
    *,
    harmonics: int = 3,
    input: int | str = 0,
    operating_point: OperatingPointLike | None = None,
    initial_state: ArrayLike | None = None,
) -> HarmonicResponse:
    """Return the steady-state mean and harmonics of the outputs for u = a cos(w t).

    A cascade of linear blocks and polynomials is solved exactly, with no simulation. Any
    other plant is solved by harmonic balance, which is approximate and reports its residual.
    If several steady states exist, the result is the one reached from `initial_state`. Where
    none is stable, the result is NaN, with a warning.

    Parameters
    ----------
    model : KoopmanModel or plant
    omega, amplitude : float or array
        Positive. Sweep either one, or both in step.
    harmonics : int, optional
        The highest k to return. It does not affect the accuracy.
    input : int or str, optional
        The input to drive. The others stay constant.
    operating_point : control.OperatingPoint or (x, u), optional
        An equilibrium whose input the sinusoid is added to. Default: zero input.
    initial_state : array, optional
        Default: the operating point's state, or the origin.

    Returns
    -------
    HarmonicResponse

    Examples
    --------
    >>> from koopman_control import lift, polysys
    >>> plant = polysys("x1' = -x1 + u; x2' = -x2 + x1^2", inputs=["u"], outputs=["x2"])
    >>> response = harmonic_response(lift(plant), omega=1.0, amplitude=2.0)
    >>> abs(response.coefficients[0, :3, 0]).round(3)
    array([1.   , 0.   , 0.447])
    """
    plant = as_plant(model)
    harmonics = count(harmonics, "harmonics")
    driven = channel(input, plant.inputs, "input")
    start = vector(initial_state, plant.states, "initial_state")
    sinusoids = _read_sinusoids(driven, omega, amplitude)
    point = None if operating_point is None else read_point(operating_point, plant)
    _require_within_limits(plant, driven, 0.0 if point is None else point.u[driven], sinusoids)
    if point is not None:
        # Only the input is shifted, so the states and outputs keep their own origin.
        plant = plant.with_equations(plant.equations.around(np.zeros(plant.n), point.u))
        if initial_state is None:
            start = point.x
    _check_result_size(len(plant.outputs) * len(sinusoids.omega) * (harmonics + 1))

    found = _steady_states(plant, sinusoids, start, harmonics)
    stable = ~np.isnan(found.residual)
    if not stable.all():
        _warn_of_missing(sinusoids.omega[~stable], found.limits)
    return HarmonicResponse(
        coefficients=found.coefficients.swapaxes(1, 2),
        omega=sinusoids.omega,
        amplitude=sinusoids.amplitude,
        stable=stable,
        method=found.method,
        residual=found.residual,
        input_label=plant.inputs[driven],
        output_labels=plant.outputs,
        dt=plant.dt,
        _frequency_unit=frequency_unit(plant.units),
    )


def _read_sinusoids(driven: int, omega: ArrayLike, amplitude: ArrayLike) -> Sinusoids:
    """Check a user's sweep, and give each of its points a frequency and an amplitude."""
    omegas = frequencies(omega)
    amplitudes = np.atleast_1d(real_array(amplitude, "amplitude"))
    is_positive_vector = amplitudes.ndim == 1 and len(amplitudes) > 0 and (amplitudes > 0).all()
    lengths_fit = len(omegas) == 1 or len(amplitudes) in (1, len(omegas))
    if not (is_positive_vector and lengths_fit):
        raise ValueError(
            "amplitude must be positive: one number, a sweep at one frequency, or one for each "
            "frequency."
        )
    omegas, amplitudes = np.broadcast_arrays(omegas, amplitudes)
    return Sinusoids(driven, omegas.copy(), amplitudes.copy())


def _check_result_size(size: int) -> None:
    if size > _MAX_COEFFICIENTS:
        raise ValueError(
            f"the result would hold {size:,} coefficients, past the limit of "
            f"{_MAX_COEFFICIENTS:,}. Ask for fewer harmonics, points or outputs."
        )


def _warn_of_missing(omega: FloatArray, limits: dict[str, list[float]]) -> None:
    sentences = [
        f"found no stable periodic response at omega = {printing.numbers(omega)}.",
        "Those results are NaN: see .stable.",
    ]
    for reason, left_open in limits.items():
        where = printing.numbers(left_open)
        sentences.append(f"One may yet exist at omega = {where}, where the response {reason}.")
    warn_user(" ".join(sentences))
