"""Figures of the frequency domain: responses, harmonics, kernels, margins and eigenvalues."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import LogLocator

from ..arrays import BoolArray, ComplexArray, FloatArray, ObjectArray
from .canvas import (
    GUIDE_COLOUR,
    GUIDE_WIDTH,
    AxesLike,
    centred_note,
    cycle_colour,
    finish,
    literal,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.typing import ColorType

# --------------------------------------------------------------------------------------------------
# Figures of the frequency domain: responses, harmonics, kernels and margins.

#: The values of the quantity that varies across a figure, and its label.
Sweep = tuple[FloatArray, str]

# A figure with two rows: room for its labels, for each column, and for a long title.
_LABELS_WIDTH = 1.5
_COLUMN_WIDTH = 3.3
_LEAST_WIDTH = 7
_HEIGHT = 5.5
_MAP_SIZE = (6.4, 5.2)
# The length of a colour bar over its width. It spans both rows, so it is slimmer than usual.
_COLOUR_BAR_ASPECT = 35

# Below these shares of the largest one, a gain or a harmonic is taken for rounding and left out.
# It would stretch the logarithmic axis, and its phase means nothing.
_LEAST_GAIN = 1e-12
_LEAST_HARMONIC = 1e-11
# A map's colours span 100 dB, so that a zero of the kernel does not use them all up.
_MAP_FLOOR = 1e-5

# From this many points on, markers would run together and hide their line.
_TOO_MANY_TO_MARK = 40
# Matplotlib's default cycle has this many colours.
_CYCLE_LENGTH = 10
# On a logarithmic axis whose ends have a ratio between these, Matplotlib's labels collide.
_CROWDED_RATIOS = (4, 100)
# Marks for points that have no value go just inside the panel, at these shares of its height.
_BOTTOM_EDGE = 0.04
_TOP_EDGE = 0.96
# The axis of a margin ends this far above the largest one, which keeps the top edge free.
_HEADROOM = 1.15


def _two_rows(ax: AxesLike | None, columns: int) -> ObjectArray:
    width = max(_LEAST_WIDTH, _LABELS_WIDTH + _COLUMN_WIDTH * columns)
    return panels(ax, 2, columns, (width, _HEIGHT), sharex=True)


def _mark_edge(
    axis: Axes, x: FloatArray, height: float, marker: str, colour: "ColorType", label: str
) -> None:
    """Mark values of x at a fixed share of the panel's height, whatever its scale."""
    heights = np.full(len(x), height)
    axis.plot(x, heights, marker, color=colour, transform=axis.get_xaxis_transform(), label=label)


def _draw_family(
    top: Axes,
    bottom: Axes,
    omega: FloatArray,
    magnitude: FloatArray,
    phase: FloatArray,
    colours: FloatArray,
) -> None:
    """Draw one output's Bode plots, from arrays `(members, frequencies)`."""
    gains = np.where(magnitude > _LEAST_GAIN * magnitude.max(), magnitude, np.nan)
    if np.isnan(gains).all():
        centred_note(top, "no response")
        return
    angles = np.where(np.isnan(gains), np.nan, np.degrees(phase))
    lowest = np.fmin.reduce(gains)  # unlike `nanmin`, it does not warn where all are NaN
    highest = np.fmax.reduce(gains)
    top.fill_between(omega, lowest, highest, color="0.85", label="envelope")
    for gain, angle, colour in zip(gains, angles, colours):
        top.loglog(omega, gain, color=colour, lw=1)
        bottom.plot(omega, angle, color=colour, lw=1)
    top.legend(fontsize="small")


def family_plot(
    omega: FloatArray,
    magnitude: FloatArray,
    phase: FloatArray,
    shade: Sweep,
    titles: Sequence[str],
    heading: str,
    frequency_unit: str,
    ax: AxesLike | None,
) -> ct.ControlPlot:
    """Draw Bode plots of a family of linear models, coloured by each member's `shade`.

    `magnitude` and `phase`, in radians, are `(members, outputs, frequencies)`.
    """
    axes = _two_rows(ax, len(titles))
    shades, shade_label = shade
    colour_scale = ScalarMappable(Normalize(shades.min(), shades.max()), "viridis")
    colours = colour_scale.to_rgba(shades)
    for i, (top, bottom) in enumerate(axes.T):
        top.set(title=literal(titles[i]), xscale="log")
        bottom.set(xlabel=literal(f"Frequency [{frequency_unit}]"), xscale="log")
        _draw_family(top, bottom, omega, magnitude[:, i], phase[:, i], colours)
    axes[0, 0].set_ylabel("Magnitude")
    axes[1, 0].set_ylabel("Phase [deg]")
    axes[0, 0].figure.colorbar(
        colour_scale,
        ax=axes.ravel().tolist(),
        label=literal(shade_label),
        aspect=_COLOUR_BAR_ASPECT,
    )
    return finish(axes, heading)


def _unwrapped_degrees(values: ComplexArray, shown: BoolArray) -> FloatArray:
    """Return the phase of the shown values, without jumps of a full turn, and NaN elsewhere."""
    angles = np.full(len(values), np.nan)
    angles[shown] = np.degrees(np.unwrap(np.angle(values[shown])))
    return angles


def _draw_harmonics(top: Axes, bottom: Axes, x: FloatArray, coefficients: ComplexArray) -> None:
    """Draw one output's mean and harmonics, from an array `(harmonics, points)`."""
    marker = "." if len(x) < _TOO_MANY_TO_MARK else ""
    amplitudes = np.abs(coefficients)
    largest = np.fmax.reduce(amplitudes)  # at each point
    amplitudes = np.where(amplitudes > _LEAST_HARMONIC * largest, amplitudes, np.nan)
    for order, amplitude in enumerate(amplitudes):
        shown = np.isfinite(amplitude)
        if not shown.any():
            continue
        if order == 0:
            top.loglog(x, amplitude, marker=marker, color="0.3", label="mean")
            continue
        colour = cycle_colour((order - 1) % _CYCLE_LENGTH)
        top.loglog(x, amplitude, marker=marker, color=colour, label=f"harmonic {order}")
        bottom.plot(x, _unwrapped_degrees(coefficients[order], shown), marker=marker, color=colour)


def _thin_out_ticks(axis: Axes, low: float, high: float) -> None:
    """Label only 1, 2 and 5 in each decade, on a range where the default labels collide."""
    least_ratio, largest_ratio = _CROWDED_RATIOS
    if least_ratio * low < high < largest_ratio * low:
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.xaxis.set_minor_formatter("")


def harmonics_plot(
    sweep: Sweep,
    coefficients: ComplexArray,
    stable: BoolArray,
    names: Sequence[str],
    title: str,
    ax: AxesLike | None,
) -> ct.ControlPlot:
    """Plot the amplitude and phase of each harmonic against frequency or input amplitude.

    `coefficients` is `(outputs, harmonics, points)`, and harmonic 0 is the mean.
    """
    axes = _two_rows(ax, len(names))
    swept, swept_label = sweep
    ascending = np.argsort(swept)
    x = swept[ascending]
    unstable = x[~stable[ascending]]
    for (top, bottom), name, of_output in zip(axes.T, names, coefficients):
        _draw_harmonics(top, bottom, x, of_output[:, ascending])
        if len(unstable) > 0:
            _mark_edge(top, unstable, _BOTTOM_EDGE, "x", "C3", "no stable response")
        top.set_title(literal(name))
        bottom.set(xlabel=literal(swept_label), xscale="log")
        _thin_out_ticks(bottom, x[0], x[-1])
        if top.lines:
            top.legend(fontsize="small")
    axes[0, 0].set_ylabel("Amplitude")
    axes[1, 0].set_ylabel("Phase [deg]")
    return finish(axes, title)


def kernel_map(
    omega: FloatArray, magnitude: FloatArray, frequency_unit: str, title: str, ax: AxesLike | None
) -> ct.ControlPlot:
    """Map the magnitude of a response to two frequencies, in decibels."""
    axes = panels(ax, 1, 1, _MAP_SIZE)
    axis: Axes = axes[0, 0]
    if magnitude.any():
        decibels = 20 * np.log10(np.maximum(magnitude, _MAP_FLOOR * magnitude.max()))
        mesh = axis.pcolormesh(omega, omega, decibels, shading="gouraud")
        axis.figure.colorbar(mesh, ax=axis, label="dB")
    else:
        centred_note(axis, "zero at every frequency")
    unit = literal(frequency_unit)
    axis.set(xlabel=f"w1 [{unit}]", ylabel=f"w2 [{unit}]", aspect="equal")
    return finish(axes, title)


def _draw_margins(
    axis: Axes, x: FloatArray, margins: FloatArray, inputs: Sequence[str], label: str
) -> None:
    """Draw one kind of margin, from an array `(points, inputs)`."""
    ascending = np.argsort(x)
    for margin, name in zip(margins.T, inputs):
        (line,) = axis.plot(x[ascending], margin[ascending], "o-", label=literal(name))
        infinite = np.isinf(margin)
        if infinite.any():
            _mark_edge(axis, x[infinite], _TOP_EDGE, "^", line.get_color(), "no crossover")
    largest = margins[np.isfinite(margins)].max(initial=1)
    axis.set(ylabel=label, ylim=(0, _HEADROOM * largest))


def margins_plot(
    sweep: Sweep,
    phase: FloatArray,
    stability: FloatArray,
    inputs: Sequence[str],
    title: str,
    ax: AxesLike | None,
) -> ct.ControlPlot:
    """Plot the phase and stability margins, each `(equilibria, inputs)`, against one state."""
    axes = _two_rows(ax, 1)
    top: Axes = axes[0, 0]
    bottom: Axes = axes[1, 0]
    x, state = sweep
    _draw_margins(top, x, phase, inputs, "Phase margin [deg]")
    _draw_margins(bottom, x, stability, inputs, "Distance to -1")
    bottom.set_xlabel(literal(f"{state} at the equilibrium"))
    return finish(axes, title, top.legend(fontsize="small"))


# --------------------------------------------------------------------------------------------------
# Eigenvalues in the complex plane.

_FIGURE_SIZE = (7, 4.5)
# Enough for the unit circle to look round.
_CIRCLE_POINTS = 200
# Eigenvalues within this share of the spectrum's extent share a label, as theirs would overlap.
_NEAR = 0.05
# A label starts this many points from its marker, and slants to clear others on the real axis.
_LABEL_OFFSET = (2, 9)
_LABEL_DEGREES = 45
# Room for the labels of the outermost eigenvalues, as a share of the data's range.
_MARGIN = 0.18


def _draw_stability_boundary(axis: Axes, discrete: bool) -> None:
    if discrete:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, _CIRCLE_POINTS))
        axis.plot(circle.real, circle.imag, color=GUIDE_COLOUR, lw=GUIDE_WIDTH)
        axis.set_aspect("equal", adjustable="datalim")
    else:
        axis.axvline(0, color=GUIDE_COLOUR, lw=GUIDE_WIDTH)


def _draw_markers(axis: Axes, values: ComplexArray, movable: BoolArray, seen: BoolArray) -> None:
    def mark(chosen: BoolArray, label: str, **style: str | float) -> None:
        if chosen.any():
            (line,) = axis.plot(values[chosen].real, values[chosen].imag, ls="none", label=label)
            line.set(**style)

    mark(movable, "movable", marker="x", color="C0", ms=9, mew=2, zorder=3)
    mark(~movable, "fixed", marker="o", color="C1", ms=6)
    # An open square, which fits around either of the other markers.
    mark(~seen, "hidden from the outputs", marker="s", color="0.3", ms=13, mfc="none")


def _draw_names(axis: Axes, values: ComplexArray, movable: BoolArray, names: Sequence[str]) -> None:
    """Label each cluster of eigenvalues once, and at a movable one if it has any."""
    radius = _NEAR * np.abs(values - values[0]).max()
    unnamed = np.ones(len(values), dtype=bool)
    for value in np.concatenate([values[movable], values[~movable]]):
        distances = np.abs(values - value)
        cluster = np.flatnonzero(unnamed & (distances <= radius))
        if len(cluster) == 0:
            continue
        unnamed[cluster] = False
        nearest = cluster[distances[cluster].argmin()]
        label = literal(names[nearest])
        if len(cluster) > 1:
            label += f" and {len(cluster) - 1} more"
        axis.annotate(
            label,
            xy=(value.real, value.imag),
            xytext=_LABEL_OFFSET,
            textcoords="offset points",
            rotation=_LABEL_DEGREES,
            size="small",
        )


def spectrum_plot(
    values: ComplexArray,
    movable: BoolArray,
    seen: BoolArray,
    names: Sequence[str],
    discrete: bool,
    title: str,
    ax: AxesLike | None,
) -> ct.ControlPlot:
    """Plot eigenvalues, marked by whether the inputs move them and the outputs see them."""
    axes = panels(ax, 1, 1, _FIGURE_SIZE)
    axis: Axes = axes[0, 0]
    _draw_stability_boundary(axis, discrete)
    _draw_markers(axis, values, movable, seen)
    _draw_names(axis, values, movable, names)
    axis.margins(_MARGIN)
    axis.set(xlabel="Real part", ylabel="Imaginary part")
    return finish(axes, title, axis.legend(fontsize="small"))
