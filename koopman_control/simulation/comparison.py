"""The result of `compare`: figures, tables, responses and plots."""

import html
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import control as ct
import numpy as np

from ..algebra import printing
from ..arrays import BoolArray, FloatArray, IntArray, ObjectArray
from ..plotting import loops
from ..plotting.canvas import AxesLike, without_math
from ..systems.arguments import channel
from ..systems.state_limits import SignalPanels
from .scenario import Scenario
from .study import Outcome

_VIOLATION_DIGITS = 2


class Summary(NamedTuple):
    """A row for each law, and a note for each way in which its runs were lost."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]

    def as_text(self) -> str:
        return "\n".join([printing.table(self.header, self.rows), *self.notes])

    def as_html(self) -> str:
        rows = [_html_row("th", self.header), *[_html_row("td", row) for row in self.rows]]
        notes = [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "".join(["<table>", *rows, "</table>", *notes])


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _cells(outcome: Outcome) -> dict[str, str]:
    """Return one law's figures, by heading."""
    total = len(outcome.cost)
    arrived = int(np.isfinite(outcome.settling_time).sum())
    if total == 1:
        return {
            "cost": printing.number(outcome.cost[0]),
            "settling time": printing.number(outcome.settling_time[0]),
            "peak input": printing.number(outcome.peak_input[0]),
            "recovered": "yes" if arrived else "no",
        }
    return {
        "median cost": printing.number(float(np.median(outcome.cost))),
        "worst cost": printing.number(outcome.cost.max()),
        "median settling time": printing.number(float(np.median(outcome.settling_time))),
        "peak input": printing.number(outcome.peak_input.max()),
        "recovered": f"{arrived}/{total} ({arrived / total:.0%})",
    }


def _notes(name: str, reasons: Sequence[str]) -> list[str]:
    """Give the first reason of each kind, such as "diverged", and how many runs share that kind."""
    starts_by_kind: dict[str, list[int]] = {}
    for start, reason in enumerate(reasons):
        if reason:
            kind = re.split(" at t = |:", reason)[0]
            starts_by_kind.setdefault(kind, []).append(start)
    notes = []
    for starts in starts_by_kind.values():
        note = f"{name}: {reasons[starts[0]]}"
        if len(starts) > 1:
            note += f" ({len(starts)} runs, first start {starts[0]})"
        elif len(reasons) > 1:
            note += f" (start {starts[0]})"
        notes.append(note)
    return notes


def _worst_violation(outcome: Outcome, limited: Sequence[str]) -> str:
    worst = outcome.violations.max(axis=0)
    if not worst.any():
        return "none"
    percent = 100 * worst.max()
    # Rounding comes first, so that 270 is not written with an exponent.
    rounded = float(printing.number(percent, _VIOLATION_DIGITS))
    return f"{printing.number(rounded)}% ({limited[worst.argmax()]})"


def summarise(outcomes: Mapping[str, Outcome], limited: Sequence[str]) -> Summary:
    """`limited` names the signals that have state limits."""
    header = []
    rows = []
    notes = []
    for name, outcome in outcomes.items():
        cells = _cells(outcome)
        if limited:
            cells["worst violation"] = _worst_violation(outcome, limited)
        header = ["law", *cells]
        rows.append([name, *cells.values()])
        notes += _notes(name, outcome.reason.tolist())
        if outcome.fallbacks.any():
            notes.append(
                f"{name}: found no plan at {outcome.fallbacks.sum()} samples in "
                f"{np.count_nonzero(outcome.fallbacks)} of the runs, and fell back."
            )
    if any(": did not arrive" in note for note in notes):
        notes.append("To say what counts as arrived, pass tolerance=.")
    return Summary(header, rows, notes)


#: The index of one start, or of several.
StartsLike = int | Sequence[int] | IntArray | BoolArray
#: Two states, each by name or index.
StatePair = Sequence[int | str]

# More curves than this hide each other.
_PLOTTED = 20
_RECORDED = ("cost", "settling_time", "peak_input", "recovered", "diverged", "reason")


class Comparison:
    """What `compare` found. Each figure maps a law's name to an array over the starts.

    Attributes
    ----------
    cost : dict
        The cost over the horizon; infinite where the run diverged or failed.
    diverged : dict
        True where the run diverged, stalled, or its controller failed.
    recovered : dict
        True where the run ends within 2% of its largest distance from the target, in the true
        plant's tracked outputs or else its states, and rests at no other equilibrium.
    settling_time : dict
        The time from which the run stays near the target; infinite if it is not recovered.
    peak_input : dict
        The largest absolute input, read at `timepts` and at least 200 times in all.
    reason : dict
        Why a run is not recovered, and empty where it is.
    violation : dict
        The most by which the run passes one of the `state_limits`, as a share of that limit's
        range. That is its width, or for a one-sided limit its distance from the target, but at
        most the depth of what it forbids: the centre of an obstacle is 1.
    fallbacks : dict
        The number of samples at which a predictive controller found no plan.
    timepts : array
    initial_states : array
    """

    cost: dict[str, FloatArray]
    diverged: dict[str, BoolArray]
    recovered: dict[str, BoolArray]
    settling_time: dict[str, FloatArray]
    peak_input: dict[str, FloatArray]
    reason: dict[str, ObjectArray]
    violation: dict[str, FloatArray]
    fallbacks: dict[str, IntArray]
    timepts: FloatArray
    initial_states: FloatArray

    def __init__(
        self, scenario: Scenario, starts: FloatArray, outcomes: dict[str, Outcome]
    ) -> None:
        self.timepts = scenario.times
        self.initial_states = starts
        self.cost = {name: runs.cost for name, runs in outcomes.items()}
        self.diverged = {name: np.isinf(cost) for name, cost in self.cost.items()}
        self.settling_time = {name: runs.settling_time for name, runs in outcomes.items()}
        self.recovered = {name: np.isfinite(time) for name, time in self.settling_time.items()}
        self.peak_input = {name: runs.peak_input for name, runs in outcomes.items()}
        self.reason = {name: runs.reason for name, runs in outcomes.items()}
        self.violation = {
            name: runs.violations.max(axis=1, initial=0) for name, runs in outcomes.items()
        }
        self.fallbacks = {name: runs.fallbacks for name, runs in outcomes.items()}
        # The scenario itself is not kept: it may hold a user's lambda, which would not pickle.
        self._plant = scenario.plant
        self._outcomes = outcomes
        self._panels = SignalPanels(scenario.plant, scenario.limits, scenario.state_limits)
        self._limited = scenario.state_limits.names if scenario.state_limits else ()
        on_grid = np.broadcast_to(scenario.targets.x, (scenario.plant.n, len(scenario.grid)))
        self._targets = on_grid[:, scenario.shown]
        _, self._input_disturbance = scenario.disturbance(scenario.times)

    @cached_property
    def responses(self) -> dict[str, ct.TimeResponseList]:
        """For each law, a `control.TimeResponseData` for each start; NaN after a failure."""
        starts = range(len(self.initial_states))
        return {
            name: ct.TimeResponseList(self._response(name, start) for start in starts)
            for name in self._outcomes
        }

    def _response(self, name: str, start: int) -> ct.TimeResponseData:
        plant = self._plant
        x = self._outcomes[name].states[start]
        u = self._outcomes[name].inputs[start]
        return ct.TimeResponseData(
            self.timepts,
            plant.output(x, u + self._input_disturbance),
            x,
            u if plant.m else None,
            issiso=False,
            output_labels=list(plant.outputs),
            state_labels=list(plant.states),
            input_labels=list(plant.inputs) or None,
            sysname=without_math(name),
            title=without_math(f"Closed-loop response of {plant.name}"),
            success=not self.diverged[name][start],
            message=self.reason[name][start] or None,
        )

    def records(self) -> list[dict[str, str | float | bool]]:
        """Return one plain dict a run, as `pandas.DataFrame` takes."""
        start_labels = [f"{state}(0)" for state in self._plant.states]
        fields = list(_RECORDED)
        if self._limited:
            fields.append("violation")
        if any(counts.any() for counts in self.fallbacks.values()):
            fields.append("fallbacks")
        records = []
        for name in self._outcomes:
            figures = {field: getattr(self, field)[name].tolist() for field in fields}
            for i, start in enumerate(self.initial_states.tolist()):
                record: dict[str, str | float | bool] = {"law": name, "start": i}
                record.update(zip(start_labels, start))
                record.update({field: values[i] for field, values in figures.items()})
                records.append(record)
        return records

    def __repr__(self) -> str:
        return summarise(self._outcomes, self._limited).as_text()

    def _repr_html_(self) -> str:
        return summarise(self._outcomes, self._limited).as_html()

    def _paths(self, starts: StartsLike | None) -> dict[str, loops.Paths]:
        everything = np.arange(len(self.initial_states))
        chosen = everything[:_PLOTTED] if starts is None else everything[np.atleast_1d(starts)]
        paths = {}
        for name, runs in self._outcomes.items():
            states, inputs = (values[chosen].swapaxes(0, 1) for values in runs[:2])
            signals = self._panels.signals(states, inputs).swapaxes(0, 1)
            paths[name] = loops.Paths(signals, ~self.recovered[name][chosen])
        return paths

    def _pair(self, states: StatePair) -> list[int]:
        if self._plant.n < 2 or len(states) != 2:
            raise ValueError(
                "this plot needs two states. Give their names or indices, or use plot()."
            )
        return [channel(state, self._plant.states, "a state") for state in states]

    def plot(
        self,
        *,
        starts: StartsLike | None = None,
        title: str = "Closed loops on the true plant",
        ax: AxesLike | None = None,
    ) -> ct.ControlPlot:
        """Plot states, inputs and limits against time, for the given starts or the first 20."""
        labels = self._panels.axis_labels
        held = [self._plant.discrete] * len(labels)
        rows = loops.Rows(labels, self._targets, self._panels.limits, held, self._plant.time_label)
        return loops.time_plot(self.timepts, self._paths(starts), rows, title, ax)

    def plot_phase(
        self,
        states: StatePair = (0, 1),
        *,
        starts: StartsLike | None = None,
        title: str = "Phase portrait",
        ax: AxesLike | None = None,
    ) -> ct.ControlPlot:
        """Plot two states against each other, for the given starts or the first 20."""
        pair = self._pair(states)
        target = self._targets[pair, -1]
        return loops.phase_plot(
            self._paths(starts), pair, target, self._panels.axis_labels, title, ax
        )

    def plot_cost_ratio(
        self, baseline: str | None = None, *, title: str = "Cost ratios", ax: AxesLike | None = None
    ) -> ct.ControlPlot:
        """Plot each law's cost over the baseline's, sorted. The default is the first law's."""
        names = list(self.cost)
        base = names[channel(baseline or 0, names, "baseline")]
        costs = {name: np.where(self.recovered[name], self.cost[name], np.inf) for name in names}
        return loops.ratio_plot(costs, base, title, ax)

    def plot_recovered(
        self,
        states: StatePair | None = None,
        *,
        title: str = "Recovered starts",
        ax: AxesLike | None = None,
    ) -> ct.ControlPlot:
        """Map the starts that each law recovers, over two states (default: the widest)."""
        if self._plant.n == 1:
            points = np.pad(self.initial_states, ((0, 0), (0, 1)))
            labels = [self._panels.axis_labels[0], ""]
        else:
            widest_first = np.argsort(-np.ptp(self.initial_states, axis=0), kind="stable")
            pair = self._pair(sorted(widest_first[:2].tolist()) if states is None else states)
            points = self.initial_states[:, pair]
            labels = [self._panels.axis_labels[i] for i in pair]
        return loops.recovery_map(points, self.recovered, self.diverged, labels, title, ax)
