"""The controller that `mpc` returns, which can also show its plan."""

from collections.abc import Mapping

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...controllers.controller import Controller
from ...controllers.design import Design
from ...controllers.mpc.planner import Planner
from ...controllers.regulator import Regulator
from ...errors import DesignError
from ...plotting import loops
from ...plotting.canvas import AxesLike, without_math
from ...systems.arguments import real_array
from ...systems.equilibria.point import Point
from ...systems.state_limits import SignalPanels


class PredictiveController(Controller):
    """A model predictive `Controller`, whose `dt` is its sample time. Make one with `mpc`.

    Its state holds its plan. Run it with `start`, `compare` or `control.interconnect`. Calling it
    with a state gives the first input of a fresh run. `K` is its gain near the operating point.
    """

    def __init__(self, design: Design, law: Regulator, planner: Planner) -> None:
        super().__init__(design)
        self._law = law
        self._planner = planner

    def _read_start(self, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        policy = self._law
        states = self._design.plant.states
        values = real_array(x, "x").ravel()
        if len(values) not in (len(states), len(states) + len(policy.references)):
            raise ValueError(
                f"x has {len(values)} entries. Give one state, {list(states)}, which any "
                "references may follow."
            )
        y, r = np.split(values, [len(states)])
        return y, r if len(r) else policy.nominal_references

    def __call__(
        self,
        x: ArrayLike,
        params: Mapping[str, object] | None = None,
        squeeze: bool | None = None,
    ) -> FloatArray:
        """Return the first input of a run from a state `(n,)`, or from states `(n, k)`.

        Rows after the states are references. Each call plans anew, so use `start` in a loop.
        """
        points = real_array(x, "x")
        if points.ndim == 2 and points.shape[1] > 1:
            return np.transpose([self(column) for column in points.T])
        policy = self._law
        x, r = self._read_start(points)
        y = np.pad(x, (0, len(policy.measured) - len(x)))  # only the integrators read outputs
        u = policy.output(0.0, policy.initial_state(), y, r)
        u = u.reshape(-1, *points.shape[1:])
        return np.squeeze(u) if squeeze else u

    def _planned(self, x: ArrayLike) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the states and the inputs at the grid's times, and the target state."""
        planner = self._planner
        problem = planner.problem
        n = self._design.plant.n
        y, r = self._read_start(x)
        target, resting = self._law.target(r)
        integrators = (0, problem.plant.n - n)
        extended = Point(np.pad(target, integrators), resting)
        with np.errstate(all="ignore"):
            result = planner.from_cold(
                planner.start(np.pad(y, integrators), problem.point.u, extended)
            )
        if not result.is_usable:
            raise DesignError(
                f"MPC finds no plan from x = {numbers(y)}. A run from there would start with the "
                "clipped LQR law: see it with compare."
            )
        values = result.plan.values.reshape(planner.count, -1)
        scaled = values[:, planner.first_state :][:, :n]
        states = np.vstack([y, target + problem.state_units[:n] * scaled]).T
        inputs = (resting + problem.input_units * values[:, : len(resting)]).T
        if problem.input_limits is not None:
            inputs = problem.input_limits.clip(inputs)
        return states, np.hstack([inputs, inputs[:, -1:]]), target

    def plan(self, x: ArrayLike) -> ct.TimeResponseData:
        """Return the predicted states, outputs and inputs of a run that starts at the state x.

        References may follow the state. Each input holds from its time to the next. The times grow
        apart, and the prediction is less accurate over the long intervals.
        """
        plant = self._design.plant
        states, inputs, _ = self._planned(x)
        return ct.TimeResponseData(
            self._planner.problem.grid.times.copy(),
            plant.output(states, inputs),
            states,
            inputs,
            issiso=False,
            output_labels=list(plant.outputs),
            state_labels=list(plant.states),
            input_labels=list(plant.inputs),
            sysname=without_math(plant.name),
            title=without_math(f"Plan for {plant.name}"),
        )

    def plot_plan(
        self, x: ArrayLike, *, title: str = "The plan of MPC", ax: AxesLike | None = None
    ) -> ct.ControlPlot:
        """Plot the `plan` from the state x, with the limits."""
        plant = self._design.plant
        problem = self._planner.problem
        times = problem.grid.times
        states, inputs, target = self._planned(x)
        panels = SignalPanels(plant, problem.input_limits, problem.state_limits)
        held = [plant.discrete or label in plant.inputs for label in panels.labels]
        targets = np.outer(target, np.ones(len(times)))
        rows = loops.Rows(panels.axis_labels, targets, panels.limits, held, plant.time_label)
        path = loops.Paths(panels.signals(states, inputs)[None], lost=np.array([False]))
        return loops.time_plot(times, {"plan": path}, rows, title, ax)
