"""The margins of a loop over a set of equilibria."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, cast

import control as ct
import numpy as np
import scipy.optimize

from ...algebra import printing
from ...arrays import BoolArray, ComplexArray, FloatArray
from ...controllers.adapters import LawLike
from ...linalg.scaling import StateScaling, balancing_scales
from ...linalg.spectra import is_stable, spectrum, typical_rate
from ...linalg.tolerances import TINY
from ...plotting.canvas import AxesLike
from ...plotting.frequency import margins_plot
from ...systems.equilibria.drift import moving_states
from ...systems.equilibria.operating_point import OperatingPointLike, is_point
from ...systems.equilibria.point import Point
from ...systems.plant import Plant
from ...systems.polysys import PlantLike, as_time_invariant_plant
from .loop_transfer import broken_loop, equilibrium_of

# --------------------------------------------------------------------------------------------------
# The margins of one channel of a loop, read off its Nyquist curve L(j w), or L(exp(j w dt)).
#
# By Nyquist's criterion a stable loop stays stable until its curve passes through -1. So:
#
# - each crossing of the negative real axis, at -1 / g, makes g a gain margin;
# - each crossing of the unit circle makes its angle from -1 a phase margin;
# - the stability margin is the least |1 + L|.
#
# These are the margins of `control.stability_margins`. That function goes through polynomials,
# which lose accuracy at the order of a loop with a lifted estimator. Here the state-space response
# is swept, and each crossing is refined by Brent's method (`scipy.optimize.brentq`).

# Frequencies are in units of the closed loop's fastest rate, or of the sampling rate. A pole or
# zero nearer than this to a point of the axis lies on it, but for rounding.
_ON_AXIS = 1e-12
# The sweep reaches this factor past the slowest and fastest pole or zero. Each has then given all
# but 0.06 degrees of its phase.
_REACH = 1e3
# A discrete sweep ends at the Nyquist frequency, and spans at least this factor below it.
_LEAST_SPAN = 10
# Logarithmic points for the smooth parts of the curve: 100 a decade over 15 decades.
_SWEEP_POINTS = 1500
# A resonance turns the curve within a few times its decay rate, so it gets points of its own over
# this many of those on each side. Their number is even, so that none falls on the pole.
_RESONANCE_WIDTHS = 4
_RESONANCE_POINTS = 32
# An undamped resonance has no width, and is swept as if it had this damping ratio.
_LEAST_DAMPING = 1e-7
# The relative accuracy of a crossing's frequency: near rounding, for the sake of sharp resonances.
_CROSSING_TOLERANCE = 1e-12
# Im L also changes sign through a pole on the axis. At a true crossing it is below this share of L.
_REAL_SHARE = 1e-3
# A crossing nearer to 0, or farther out, is a zero or a pole on the axis that rounding has moved.
_NEAREST_CROSSING = 1e-12
_FARTHEST_CROSSING = 1e9
# Points over the two steps around the least |1 + L|. A step 100 times finer leaves an error 1e4
# times smaller at a smooth minimum.
_ZOOM_POINTS = 201


class ChannelMargins(NamedTuple):
    """The margins of one channel. One that no crossing limits is infinite, or 0 for `gain_down`."""

    gain_up: float  # the loop stays stable for gains between these two multiples
    gain_down: float
    phase: float  # in degrees, of lag or lead
    stability: float  # the least distance of the curve from -1


@dataclass(frozen=True)
class _NyquistCurve:
    """The response of a loop with one input. Discrete frequencies are in radians a sample."""

    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray
    discrete: bool

    def at(self, omega: FloatArray) -> ComplexArray:
        """Return L at each frequency, or just beside one at which it is infinite."""
        try:
            return self._response(omega)
        except np.linalg.LinAlgError:
            # Im L changes sign through an undamped pole, so Brent's method can land right on it.
            return self._response(omega * (1 + _CROSSING_TOLERANCE))

    def _response(self, omega: FloatArray) -> ComplexArray:
        s = np.exp(1j * omega) if self.discrete else 1j * omega
        states = np.linalg.solve(s[:, None, None] * np.eye(len(self.A)) - self.A, self.B[None])
        return np.asarray(self.C @ states + self.D, dtype=np.complex128).ravel()

    def on_unit_circle(self, omega: FloatArray) -> ComplexArray:
        """Return the points at which the curve crosses |L| = 1 within a sweep."""
        return self.at(_sign_changes(lambda w: np.abs(self.at(w)) - 1, omega))

    def on_real_axis(self, omega: FloatArray) -> ComplexArray:
        """Return the points at which Im L changes sign within a sweep, and the curve's ends."""
        inner = _sign_changes(lambda w: self.at(w).imag, omega)
        points = self.at(np.append(inner, self._finite_ends()))
        if self.discrete:
            return points
        return np.append(points, self.D)  # at infinite frequency

    def _finite_ends(self) -> list[float]:
        """Return the frequencies at the ends of the axis, but for those at which a pole lies."""
        # Each frequency with its value of z, or of s.
        ends = {0.0: 1.0, np.pi: -1.0} if self.discrete else {0.0: 0.0}
        poles = spectrum(self.A)
        return [omega for omega, point in ends.items() if np.abs(poles - point).min() > _ON_AXIS]

    def near_critical_point(self, omega: FloatArray) -> ComplexArray:
        """Return closely spaced points around the one of a sweep that is nearest to -1."""
        nearest = int(np.abs(1 + self.at(omega)).argmin())
        below = omega[max(nearest - 1, 0)]
        above = omega[min(nearest + 1, len(omega) - 1)]
        return self.at(np.linspace(below, above, _ZOOM_POINTS))


def channel_margins(loop: ct.StateSpace, channel: int) -> ChannelMargins:
    """Return the margins of one channel of a loop under negative feedback.

    The other channels are closed, and the whole closed loop must be stable.
    """
    single = _normalised(_with_others_closed(loop, channel))
    curve = _NyquistCurve(single.A, single.B, single.C, single.D, single.isdtime(strict=True))
    omega = _sweep(single)

    phases = np.degrees(np.abs(np.angle(-curve.on_unit_circle(omega))))
    on_real_axis = curve.on_real_axis(omega)
    gains = _critical_gains(on_real_axis)
    # The nearest point can be an end of the curve, which the sweep only approaches.
    candidates = np.append(curve.near_critical_point(omega), on_real_axis)
    return ChannelMargins(
        gain_up=float(gains[gains > 1].min(initial=np.inf)),
        gain_down=float(gains[gains < 1].max(initial=0.0)),
        phase=float(phases.min(initial=np.inf)),
        stability=float(np.abs(1 + candidates).min()),
    )


def _with_others_closed(loop: ct.StateSpace, channel: int) -> ct.StateSpace:
    closed = np.eye(loop.ninputs)
    closed[channel, channel] = 0
    return ct.feedback(loop, closed)[channel, channel]


def _normalised(loop: ct.StateSpace) -> ct.StateSpace:
    """Return the loop in balanced states, and in a time unit that makes its fastest rate 1.

    Neither changes a margin, and the thresholds above then hold in any units.
    """
    fastest = typical_rate(ct.feedback(loop, 1).A)
    scaling = StateScaling(balancing_scales(loop.A, loop.B, loop.C, fastest))
    rate = 1.0 if loop.isdtime(strict=True) else fastest
    A = scaling.scale_A(loop.A) / rate
    B = scaling.scale_B(loop.B) / rate
    return ct.ss(A, B, scaling.scale_C(loop.C), loop.D, loop.dt, remove_useless_states=False)


def _features(loop: ct.StateSpace) -> ComplexArray:
    """Return the poles and zeros of L and of 1 + L in the s plane, but for those at 0."""
    roots: ComplexArray = np.concatenate([loop.poles(), loop.zeros(), ct.feedback(loop, 1).poles()])
    if loop.isdtime(strict=True):
        roots = np.log(roots[roots != 0].astype(complex))
    return roots[np.isfinite(roots) & (np.abs(roots) > _ON_AXIS)]


def _sweep(loop: ct.StateSpace) -> FloatArray:
    """Return rising frequencies that are dense near every pole and zero."""
    roots = _features(loop)
    rates = np.abs(roots) if len(roots) > 0 else np.ones(1)
    highest = np.pi if loop.isdtime(strict=True) else _REACH * rates.max()
    lowest = min(rates.min() / _REACH, highest / _LEAST_SPAN)
    smooth = np.geomspace(lowest, highest, _SWEEP_POINTS)

    widths = np.abs(roots.real) + _LEAST_DAMPING * np.abs(roots)
    offsets = np.linspace(-_RESONANCE_WIDTHS, _RESONANCE_WIDTHS, _RESONANCE_POINTS)
    resonant = np.abs(roots.imag) + np.outer(offsets, widths)

    omega: FloatArray = np.union1d(smooth, resonant)
    return omega[(omega > 0) & (omega <= highest)]


def _sign_changes(function: Callable[[FloatArray], FloatArray], omega: FloatArray) -> FloatArray:
    """Return a frequency for each step of a sweep over which a function changes sign."""

    def at_one(frequency: float) -> float:
        return float(function(np.array([frequency]))[0])

    signs = np.sign(function(omega))
    found = []
    for step in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        # The tolerance is relative alone. A bracket around a pole need not converge.
        frequency = scipy.optimize.brentq(
            at_one, omega[step], omega[step + 1], xtol=TINY, rtol=_CROSSING_TOLERANCE, disp=False
        )
        found.append(frequency)
    return np.array(found)


def _critical_gains(points: ComplexArray) -> FloatArray:
    """Return the gains that take those points which lie on the negative real axis to -1."""
    is_real = np.abs(points.imag) < _REAL_SHARE * np.abs(points)
    in_range = (points.real < -_NEAREST_CROSSING) & (points.real > -_FARTHEST_CROSSING)
    crossings: FloatArray = points.real[is_real & in_range]
    return -1 / crossings


# --------------------------------------------------------------------------------------------------
# The margins of a loop over a set of equilibria.

# The upper and lower gain margin, phase margin and distance to -1 of a loop that has none to spare.
_NO_MARGINS = (1.0, 1.0, 0.0, 0.0)
# The printed columns, by attribute.
_HEADINGS = {
    "gain_down": "least gain",
    "gain_up": "most gain",
    "phase": "phase (deg)",
    "stability": "distance to -1",
}
_SHOWN_DIGITS = 4


@dataclass(frozen=True, eq=False, repr=False)
class LoopMargins:
    """Local margins, `[equilibrium, input]`, one loop at a time with the others closed.

    Where the closed loop is not stable, the gain margins are 1 and the others 0.

    Attributes
    ----------
    gain_up, gain_down : array
        The loop stays stable for gains between these multiples.
    phase : array
        The phase margin in degrees.
    stability : array
        The least distance of the Nyquist curve from -1.
    stable : bool array
        One entry an equilibrium.
    states : array
        The equilibria, one a row.
    loops : list of control.StateSpace
    """

    gain_up: FloatArray
    gain_down: FloatArray
    phase: FloatArray
    stability: FloatArray
    stable: BoolArray
    states: FloatArray
    loops: list[ct.StateSpace]
    _state_labels: list[str]

    @property
    def worst(self) -> dict[str, float]:
        """The worst of each margin, over all equilibria and inputs."""
        return {
            "gain_up": float(self.gain_up.min()),
            "gain_down": float(self.gain_down.max()),
            "phase": float(self.phase.min()),
            "stability": float(self.stability.min()),
        }

    def __repr__(self) -> str:
        def cells(figures: Iterable[float]) -> list[str]:
            return [printing.number(figure, _SHOWN_DIGITS) for figure in figures]

        rows = []
        for i, x in enumerate(printing.vectors_apart(self.states.tolist())):
            remark = "" if self.stable[i] else "not stable"
            for j, label in enumerate(self.loops[0].input_labels):
                figures = cells(getattr(self, name)[i, j] for name in _HEADINGS)
                rows.append([x, label, *figures, remark])
        rows.append(["worst", "", *cells(self.worst[name] for name in _HEADINGS), ""])
        table = printing.table(["equilibrium", "input", *_HEADINGS.values(), ""], rows)
        return f"{table}\nThese margins hold near each equilibrium only."

    def plot(
        self, ax: AxesLike | None = None, *, title: str = "Local margins at the plant's input"
    ) -> ct.ControlPlot:
        """Plot the phase and stability margins against the state that varies most."""
        widest = int(np.ptp(self.states, axis=0).argmax())
        sweep = self.states[:, widest], self._state_labels[widest]
        inputs = self.loops[0].input_labels
        return margins_plot(sweep, self.phase, self.stability, inputs, title, ax)


def _listed(
    equilibria: Iterable[OperatingPointLike] | OperatingPointLike | None, plant: Plant
) -> list[OperatingPointLike | None]:
    # `is_point` tells the two apart, which a type checker cannot follow.
    if equilibria is None or is_point(equilibria, plant):
        return [cast(OperatingPointLike | None, equilibria)]
    listed = list(cast(Iterable[OperatingPointLike | None], equilibria))
    if not listed:
        raise ValueError("equilibria is empty. Give a list of points from find_equilibrium.")
    return listed


def _without_drift(loop: ct.StateSpace, plant: Plant, point: Point) -> ct.StateSpace:
    """Leave out the states that drift at the point, and that the law does not read."""
    is_read = loop.C.any(axis=0) | loop.A[plant.n :].any(axis=0)
    dropped = np.flatnonzero(moving_states(plant, point) & ~is_read[: plant.n])
    if not len(dropped):
        return loop
    kept = np.delete(np.arange(loop.nstates), dropped)
    return ct.ss(loop.A[np.ix_(kept, kept)], loop.B[kept], loop.C[:, kept], loop.D, loop.dt)


def loop_margins(
    plant: PlantLike,
    law: LawLike,
    equilibria: Iterable[OperatingPointLike] | OperatingPointLike | None = None,
) -> LoopMargins:
    """Return the margins of `loop_transfer` at each of a set of equilibria, and the worst.

    Parameters
    ----------
    plant : PolynomialSystem
    law : Controller, or any other law that `compare` takes
        A reference input is set to match each equilibrium.
    equilibria : list of control.OperatingPoint or (x, u), optional
        Default: the law's operating point.

    Returns
    -------
    LoopMargins

    Examples
    --------
    >>> from koopman_control import jacobian_lqr, polysys
    >>> plant = polysys("x' = x^3 + u", inputs=["u"])
    >>> margins = loop_margins(plant, jacobian_lqr(plant, 4, 1))
    >>> margins.phase.round(1)
    array([[90.]])
    """
    snapshot = as_time_invariant_plant(plant)
    listed = _listed(equilibria, snapshot)
    points = [equilibrium_of(snapshot, law, given, "equilibria") for given in listed]
    loops = [broken_loop(snapshot, law, point) for point in points]
    judged = [_without_drift(loop, snapshot, point) for loop, point in zip(loops, points)]
    closed = [ct.feedback(loop, np.eye(snapshot.m)) for loop in judged]
    stable = np.array([is_stable(system.A, snapshot.discrete) for system in closed])
    figures = np.full((len(loops), snapshot.m, len(_NO_MARGINS)), _NO_MARGINS)
    for i in np.flatnonzero(stable).tolist():
        for j in range(snapshot.m):
            figures[i, j] = channel_margins(judged[i], j)
    gain_up, gain_down, phase, stability = np.moveaxis(figures, -1, 0)
    states = np.array([point.x for point in points])
    labels = list(map(snapshot.axis_label, snapshot.states))
    return LoopMargins(gain_up, gain_down, phase, stability, stable, states, loops, labels)
