"""Figures of closed loops: their runs, and slices of their regions of attraction."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..arrays import BoolArray, FloatArray
from .canvas import (
    GUIDE_COLOUR,
    GUIDE_WIDTH,
    AxesLike,
    colour_legend,
    cycle_colour,
    finish,
    literal,
    panels,
)

# --------------------------------------------------------------------------------------------------
# Figures of closed-loop runs. Each mapping has an entry for each law, by its name.

# The time plot grows by a row for each signal, and the map by a column for each law.
_TIME_WIDTH = 7.5
_TIME_LABELS_HEIGHT = 1.2
_TIME_ROW_HEIGHT = 1.35
_MAP_HEIGHT = 4.4
_MAP_LABELS_WIDTH = 0.8
_MAP_COLUMN_WIDTH = 3.8
_PHASE_SIZE = (6.5, 5)
_RATIO_SIZE = (6.5, 4.2)

# Lost runs are cut off once they stretch an axis to this many times the range of the others.
_FLATTENING = 3
# The view then reaches this share of that range further on each side, to show them leave.
_VIEW_MARGIN = 0.5

# With more runs of one law than this, lines are thin and translucent, so that all show.
_FEW_RUNS = 5
# With more starts than this, the markers of a map are small, so that they do not touch.
_FEW_STARTS = 100
# The first law lies on top, and each further one a little lower. All stay above Matplotlib's
# layer 2, which holds the guides, and below the starts and the target.
_FIRST_LAW_LAYER = 3
_LAWS_PER_LAYER = 100
_MARKER_LAYER = 4

# Over a wider span of cost ratios, a linear axis would press those near 1 together.
_WIDEST_LINEAR_SPAN = 20


class Paths(NamedTuple):
    """Signals `(runs, states first, times)`, and which runs were lost."""

    signals: FloatArray
    lost: BoolArray


class Rows(NamedTuple):
    """A time plot's panels. The first signals have `targets`. `limits` is `(2, signals)`."""

    labels: Sequence[str]
    targets: FloatArray
    limits: FloatArray
    #: Which signals are held from one time to the next.
    held: Sequence[bool]
    time_label: str


def _view(paths: Mapping[str, Paths], row: int) -> tuple[float, float] | None:
    """Return limits that fit the starts and the recovered runs, if lost ones would flatten them."""
    values = np.concatenate([runs.signals[:, row] for runs in paths.values()])
    lost = np.concatenate([runs.lost for runs in paths.values()])
    if lost.all():
        return None
    kept = np.append(values[~lost], values[:, 0])
    kept = kept[np.isfinite(kept)]
    kept_range = np.ptp(kept)
    whole_range = np.ptp(values[np.isfinite(values)])
    if kept_range == 0 or whole_range <= _FLATTENING * kept_range:
        return None
    margin = _VIEW_MARGIN * kept_range
    return kept.min() - margin, kept.max() + margin


def _draw_runs(
    axis: Axes, law_index: int, x: FloatArray, y: FloatArray, drawstyle: str | None = None
) -> None:
    """Draw the runs of one law. y is `(runs, times)`, and x is the same or the times."""
    few = len(y) <= _FEW_RUNS
    axis.plot(
        x.T,
        y.T,
        drawstyle=drawstyle,
        color=cycle_colour(law_index),
        lw=1.5 if few else 0.9,
        alpha=1 if few else 0.7,
        zorder=_FIRST_LAW_LAYER - law_index / _LAWS_PER_LAYER,
    )


def _draw_limits(axis: Axes, limits: FloatArray) -> list[Line2D]:
    """Draw the limits that are near the view. A distant one would flatten the signals."""
    low, high = axis.get_ylim()
    margin = _VIEW_MARGIN * (high - low)
    near = [limit for limit in limits if low - margin <= limit <= high + margin]
    style = {"color": GUIDE_COLOUR, "ls": "--", "lw": GUIDE_WIDTH}
    return [axis.axhline(limit, 0, 1, **style) for limit in near]


def time_plot(
    times: FloatArray, paths: Mapping[str, Paths], rows: Rows, title: str, ax: AxesLike | None
) -> ct.ControlPlot:
    """Plot each signal against time, with its limits and its target."""
    height = _TIME_LABELS_HEIGHT + _TIME_ROW_HEIGHT * len(rows.labels)
    axes = panels(ax, len(rows.labels), 1, (_TIME_WIDTH, height), sharex=True)
    guides: dict[str, Line2D] = {}
    target_name = "reference" if np.ptp(rows.targets, axis=1).any() else "target"
    for row, label in enumerate(rows.labels):
        axis: Axes = axes[row, 0]
        drawstyle = "steps-post" if rows.held[row] else "default"
        for law_index, runs in enumerate(paths.values()):
            _draw_runs(axis, law_index, times, runs.signals[:, row], drawstyle)
        if row < len(rows.targets) and rows.targets.any():
            [guides[target_name]] = axis.plot(
                times, rows.targets[row], "k:", lw=1, drawstyle=drawstyle
            )
        for line in _draw_limits(axis, rows.limits[:, row]):
            guides["limit"] = line
        axis.set_ylabel(literal(label))
        view = _view(paths, row)
        if view is not None:
            axis.set_ylim(view)
    axes[-1, 0].set_xlabel(literal(rows.time_label))
    legend = colour_legend(axes[0, 0], list(paths), guides, above=len(axes) > 1)
    return finish(axes, title, legend)


def phase_plot(
    paths: Mapping[str, Paths],
    pair: Sequence[int],
    target: FloatArray,
    labels: Sequence[str],
    title: str,
    ax: AxesLike | None,
) -> ct.ControlPlot:
    """Plot the two states with the indices `pair` against each other. `target` has these two."""
    axes = panels(ax, 1, 1, _PHASE_SIZE)
    axis: Axes = axes[0, 0]
    across, up = pair
    for law_index, runs in enumerate(paths.values()):
        _draw_runs(axis, law_index, runs.signals[:, across], runs.signals[:, up])
    first_law = next(iter(paths.values()))
    starts = first_law.signals[:, :, 0]  # all laws share them
    (dots,) = axis.plot(*starts[:, pair].T, "o", color="0.3", ms=4, zorder=_MARKER_LAYER)
    (star,) = axis.plot(target[0], target[1], "k*", ms=11, zorder=_MARKER_LAYER)
    axis.set(
        xlabel=literal(labels[across]),
        ylabel=literal(labels[up]),
        xlim=_view(paths, across),
        ylim=_view(paths, up),
    )
    return finish(axes, title, colour_legend(axis, list(paths), {"start": dots, "target": star}))


def _label_with_losses(name: str, costs: FloatArray) -> str:
    return literal(f"{name} ({np.isinf(costs).sum()} lost)")


def _needs_log_scale(ratios: FloatArray) -> bool:
    """Tell whether sorted ratios, with the baseline's 1, are positive and span a wide range."""
    if len(ratios) == 0:
        return False
    lowest = min(ratios[0], 1)
    return bool(lowest > 0 and ratios[-1] > _WIDEST_LINEAR_SPAN * lowest)


def ratio_plot(
    costs: Mapping[str, FloatArray], baseline: str, title: str, ax: AxesLike | None
) -> ct.ControlPlot:
    """Plot each law's costs over the baseline's, sorted. A lost run has an infinite cost."""
    axes = panels(ax, 1, 1, _RATIO_SIZE)
    axis: Axes = axes[0, 0]
    base = costs[baseline]
    base_colour = cycle_colour(list(costs).index(baseline))
    axis.axhline(1, color=base_colour, label=_label_with_losses(baseline, base))
    for law_index, (name, cost) in enumerate(costs.items()):
        if name == baseline:
            continue
        comparable = np.isfinite(cost) & np.isfinite(base) & (base > 0)
        ratios = np.sort(cost[comparable] / base[comparable])
        # Each start is drawn in the middle of its share of the axis.
        percent = 100 * (np.arange(len(ratios)) + 0.5) / max(len(ratios), 1)
        label = _label_with_losses(name, cost)
        axis.plot(percent, ratios, ".-", color=cycle_colour(law_index), label=label)
        if _needs_log_scale(ratios):
            axis.set_yscale("log")
    axis.set(
        xlabel="Starts that both recover, sorted (%)",
        ylabel=literal(f"Cost / cost of {baseline}"),
        xlim=(0, 100),
    )
    return finish(axes, title, axis.legend(fontsize="small"))


def _draw_outcomes(
    axis: Axes, points: FloatArray, recovered: BoolArray, diverged: BoolArray
) -> None:
    size = 6 if len(points) <= _FEW_STARTS else 3.5
    outcomes = [
        ("recovered", recovered, "o", "C0"),
        ("did not arrive", ~recovered & ~diverged, "s", "C1"),
        ("diverged or failed", diverged, "x", "C3"),
    ]
    for label, chosen, marker, colour in outcomes:
        axis.plot(points[chosen, 0], points[chosen, 1], marker, color=colour, ms=size, label=label)


def recovery_map(
    points: FloatArray,
    recovered: Mapping[str, BoolArray],
    diverged: Mapping[str, BoolArray],
    labels: Sequence[str],
    title: str,
    ax: AxesLike | None,
) -> ct.ControlPlot:
    """Map what became of the starts `(runs, 2)`, in a panel for each law."""
    width = _MAP_LABELS_WIDTH + _MAP_COLUMN_WIDTH * len(recovered)
    axes = panels(ax, 1, len(recovered), (width, _MAP_HEIGHT))
    scores = [f"{name}: {mask.mean():.0%}" for name, mask in recovered.items()]
    for axis, name, score in zip(axes[0], recovered, scores):
        _draw_outcomes(axis, points, recovered[name], diverged[name])
        axis.set(xlabel=literal(labels[0]), title=literal(score))
    first: Axes = axes[0, 0]
    first.set_ylabel(literal(labels[1]))

    if len(scores) == 1:  # the title of a single panel takes the place of its score
        title += f", {scores[0]}"
    handles = list(first.lines)
    if ax is None:
        legend = first.figure.legend(
            handles=handles, fontsize="small", loc="outside lower center", ncols=len(handles)
        )
    else:  # a user's figure may have no room outside its axes
        legend = first.legend(handles=handles, fontsize="small")
    return finish(axes, title, legend)


# --------------------------------------------------------------------------------------------------
# Slices of a region of attraction.

_COLUMNS = 3
_PANEL_SIZE = (3.6, 3.2)
_SINGLE_SIZE = (6.5, 5.2)
_LEGEND_HEIGHT = 0.8
_FILL_OPACITY = 0.25
# A start that lies off a slice says less about it, and is drawn this faint.
_PROJECTED_OPACITY = 0.3
# A plant with one state shows V itself, up to this multiple of the level.
_TOP = 1.5

_REGION = "C0"
_QUADRATIC = "C1"
_OUTCOMES = (("recovered", True, "o", "C2"), ("lost", False, "x", "C3"))


class Slice(NamedTuple):
    """V on a grid over one or two states: first of the region, then of the quadratic one."""

    labels: Sequence[str]
    axes: FloatArray
    values: Sequence[FloatArray]
    centre: FloatArray
    #: The starts of a comparison, as columns in these states.
    starts: FloatArray


def _draw_interval(axis: Axes, part: Slice) -> None:
    (x,) = part.axes
    V, quadratic = part.values
    axis.fill_between(x, 0, _TOP, where=(V <= 1).tolist(), color=_REGION, alpha=_FILL_OPACITY)
    axis.plot(x, V, color=_REGION)
    axis.plot(x, quadratic, "--", color=_QUADRATIC)
    axis.axhline(1, color=GUIDE_COLOUR, lw=GUIDE_WIDTH)
    axis.set(xlabel=literal(part.labels[0]), ylabel="V", ylim=(0, _TOP))


def _draw_area(axis: Axes, part: Slice) -> None:
    V, quadratic = part.values
    axis.contourf(*part.axes, V, [-1, 1], colors=_REGION, alpha=_FILL_OPACITY)
    axis.contour(*part.axes, V, [1], colors=_REGION)
    axis.contour(*part.axes, quadratic, [1], colors=_QUADRATIC, linestyles="--")
    axis.plot(*part.centre, "k+")
    axis.set(xlabel=literal(part.labels[0]), ylabel=literal(part.labels[1]))


def _draw_starts(axis: Axes, part: Slice, recovered: BoolArray, in_slice: BoolArray) -> None:
    points = np.vstack([part.starts, np.zeros(len(recovered))])[:2]
    for _, outcome, marker, colour in _OUTCOMES:
        for shown, opacity in ((in_slice, 1.0), (~in_slice, _PROJECTED_OPACITY)):
            chosen = points[:, shown & (recovered == outcome)]
            axis.plot(*chosen, marker, color=colour, ms=3.5, alpha=opacity)


def region_plot(
    slices: Sequence[Slice],
    degree: int,
    recovered: BoolArray,
    in_slice: Sequence[BoolArray],
    title: str,
    ax: AxesLike | None,
) -> ct.ControlPlot:
    """Plot each slice in a panel, with the starts that were recovered and lost."""
    columns = min(len(slices), _COLUMNS)
    rows = math.ceil(len(slices) / columns)
    size = (columns * _PANEL_SIZE[0], rows * _PANEL_SIZE[1] + _LEGEND_HEIGHT)
    axes = panels(ax, rows, columns, size if len(slices) > 1 else _SINGLE_SIZE)
    for axis, part, mask in zip(axes.ravel().tolist(), slices, in_slice):
        draw = _draw_area if len(part.labels) == 2 else _draw_interval
        draw(axis, part)
        _draw_starts(axis, part, recovered, mask)
    for axis in axes.ravel().tolist()[len(slices) :]:
        axis.set_visible(False)

    handles = [
        Patch(color=_REGION, alpha=_FILL_OPACITY, label=f"proved, degree {degree}"),
        Line2D([], [], color=_QUADRATIC, ls="--", label="proved, quadratic"),
    ]
    for label, _, marker, colour in _OUTCOMES if len(recovered) else ():
        handles.append(Line2D([], [], ls="", marker=marker, color=colour, label=label))
    first: Axes = axes[0, 0]
    if ax is None:
        legend = first.figure.legend(
            handles=handles, fontsize="small", loc="outside lower center", ncols=len(handles)
        )
    else:  # a user's figure may have no room outside its axes
        legend = first.legend(handles=handles, fontsize="small")
    if len(slices) > 1:
        title += ", in slices through the equilibrium"
    return finish(axes, title, legend)
