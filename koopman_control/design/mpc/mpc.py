"""`mpc` and its controller: read the problem, pose it, check its loop, and describe it."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...algebra.printing import number, numbers
from ...arrays import FloatArray
from ...controllers.controller import Controller, Design
from ...controllers.mpc.planner import Planner
from ...controllers.mpc.predictive import Predictive
from ...controllers.mpc.problem import PredictiveProblem
from ...controllers.regulator import Regulator
from ...errors import DesignError
from ...models.model import KoopmanModel
from ...models.numeric_model import restricting_term, while_defined
from ...plotting import loops
from ...plotting.canvas import AxesLike, without_math
from ...systems.arguments import real_array
from ...systems.equilibria.operating_point import OperatingPointLike
from ...systems.equilibria.point import Point
from ...systems.input_limits import InputLimitsLike, read_ranges
from ...systems.plant import Plant
from ...systems.polysys import PlantLike
from ...systems.saturation import InputLimits
from ...systems.state_limits import SignalPanels, StateLimitsLike, read_state_limits
from ..lqr.assembly import Assembly
from ..lqr.lqr import behaviour_notes, warn_of_offsets
from ..lqr.regulation import read_regulation
from ..state_feedback import stability_note
from .grid import read_sample_time
from .posing import linearised, pose, require_stable_loop, sampled_lqr

# --------------------------------------------------------------------------------------------------
# The controller that `mpc` returns, which can also show its plan.


class _Planned(NamedTuple):
    """A plan in the plant's units, with a column for each time."""

    times: FloatArray
    states: FloatArray
    inputs: FloatArray
    target: FloatArray


class PredictiveController(Controller):
    """A model predictive `Controller`, whose `dt` is its sample time. Make one with `mpc`.

    Its state holds its plan. Run it with `start`, `compare` or `control.interconnect`. Calling it
    with a state gives the first input of a fresh run. `K` is its gain near the operating point.
    """

    def __init__(self, design: Design, law: Regulator, predictive: Predictive) -> None:
        super().__init__(design)
        self._law = law
        self._predictive = predictive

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

    def _planned(self, x: ArrayLike) -> _Planned:
        planner = self._predictive.planner
        problem = planner.problem
        n = self._design.plant.n
        y, r = self._read_start(x)
        target, resting = self._law.target(r)
        integrators = (0, problem.plant.n - n)
        extended = Point(np.pad(target, integrators), resting)
        plan = self._predictive.first_plan(np.pad(y, integrators), extended)
        if plan is None:
            raise DesignError(
                f"MPC finds no plan from x = {numbers(y)}. A run from there would start with the "
                "clipped LQR law: see it with compare."
            )
        times = planner.times(plan)
        values = plan.values.reshape(planner.count, -1)
        scaled = values[:, planner.first_state :][:, :n]
        states = np.vstack([y, target + problem.state_units[:n] * scaled]).T
        inputs = (resting + problem.input_units * values[:, : len(resting)]).T
        if problem.input_limits is not None:
            inputs = problem.input_limits.clip(inputs)
        inputs = np.hstack([inputs, inputs[:, -1:]])
        if problem.plant.discrete:  # its responses have every sample
            nodes = np.round(times / problem.grid.sample_time)
            samples = np.arange(nodes[-1] + 1)
            times = problem.grid.sample_time * samples
            states = np.array([np.interp(samples, nodes, row) for row in states])
            inputs = inputs[:, np.searchsorted(nodes, samples, side="right") - 1]
        return _Planned(times, states, inputs, target)

    def plan(self, x: ArrayLike) -> ct.TimeResponseData:
        """Return the predicted states, outputs and inputs of a run that starts at the state x.

        References may follow the state. Each input holds from its time to the next. The times grow
        apart, and the prediction is less accurate over the long intervals. A discrete plant's plan
        has every sample, and its states are interpolated within a stretched interval.
        """
        plant = self._design.plant
        times, states, inputs, _ = self._planned(x)
        return ct.TimeResponseData(
            times,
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
        problem = self._predictive.planner.problem
        times, states, inputs, target = self._planned(x)
        panels = SignalPanels(plant, problem.input_limits, problem.state_limits)
        held = [plant.discrete or label in plant.inputs for label in panels.labels]
        targets = np.outer(target, np.ones(len(times)))
        rows = loops.Rows(panels.axis_labels, targets, panels.limits, held, plant.time_label)
        path = loops.Paths(panels.signals(states, inputs)[None], lost=np.array([False]))
        return loops.time_plot(times, {"plan": path}, rows, title, ax)


# --------------------------------------------------------------------------------------------------
# What a printed predictive controller says of itself.


def _horizon(problem: PredictiveProblem) -> str:
    grid = problem.grid
    shortest, longest = (number(duration, 3) for duration in grid.times[[0, -1], -1])
    intervals = f"{grid.count} intervals"
    if np.ptp(grid.lengths[0]):
        intervals += f" of up to {number(grid.lengths[0].max(), 3)}"
    text = f"Sample time {number(grid.sample_time)}; horizon {shortest}, in {intervals}."
    if len(grid.lengths) > 1:
        text += f" For a long move it stretches, up to {longest}."
    return text


def _method(problem: PredictiveProblem) -> str:
    if problem.linear is not None:
        term = restricting_term(problem.plant, problem.terminal.signals, problem.input_limits)
        claim = "globally optimal" if term is None else f"optimal {while_defined(term)}"
        return (
            f"It predicts the {len(problem.state_units)} observables of an exactly linear model, "
            f"so each plan solves a convex program. On its grid of inputs it is {claim}."
        )
    cost = "the Jacobian terminal cost"
    if problem.lifted is not None:
        cost = "the lifted terminal cost for as long as that can be trusted"
    return f"It predicts the plant's own states, with {cost}. Each plan is locally optimal."


def _predictive_notes(problem: PredictiveProblem) -> list[str]:
    plant = problem.plant
    notes = [
        _horizon(problem),
        f"Scaling: one unit is {numbers(problem.state_units[: plant.n])} in the states, and "
        f"{numbers(problem.input_units)} in the inputs.",
        _method(problem),
    ]
    if problem.rate_limits is not None:
        notes.append(f"It keeps the rate of {problem.rate_limits.describe(plant.inputs)}.")
    if problem.state_limits is not None:
        notes.append(f"Where it can, it keeps {problem.state_limits.describe()}.")
    return notes


# --------------------------------------------------------------------------------------------------
# `mpc`: read the problem, pose it on a grid, check its loop, and describe the law.

TerminalCost = Literal["lifted", "jacobian"]


def mpc(
    model: KoopmanModel | PlantLike,
    Q: ArrayLike,
    R: ArrayLike,
    *,
    N: ArrayLike | None = None,
    sample_time: float | None = None,
    horizon: int | Sequence[float] | None = None,
    input_limits: InputLimitsLike | None = None,
    rate_limits: InputLimitsLike | None = None,
    state_limits: StateLimitsLike | None = None,
    operating_point: OperatingPointLike | None = None,
    integral_action: Mapping[str, float] | None = None,
    reference: str | Sequence[str] | None = None,
    measured_outputs: bool = False,
    terminal_cost: TerminalCost = "lifted",
) -> PredictiveController:
    """Design a model predictive controller for the cost of xᵀQx + uᵀRu + 2 xᵀNu, in deviations.

    At each sample it plans the inputs over a horizon, with the plant's own equations and within
    the limits, and applies the first. For an "lti" model whose limits are linear in z, the plan
    is globally optimal on its grid of inputs, if it stays in the domain of the equations. Otherwise
    it is locally optimal. In either case, only local stability is checked.

    Limits on the inputs, their rates and expressions of the inputs alone always hold. Other state
    limits hold where they can, so that a start outside them comes back. The law warns if it has to
    pass one, and if its horizon is too short for a move. Where no plan is found, it follows its
    last plan and then the clipped LQR law, and counts that in `fallbacks`.

    Parameters
    ----------
    model, Q, R, N, operating_point, integral_action, reference, measured_outputs
        As for `lqr`.
    sample_time : float, optional
        Default: a discrete plant's own, or about a seventh of the loop's fastest time constant.
    horizon : int or list, optional
        The number of samples to plan for. For a continuous plant it may also list the samples in
        each interval, as in [1, 1, 2, 4]. Default: three of the loop's slowest time constants, in
        about 30 intervals that grow, or for a discrete plant in up to 200 samples. The default
        stretches, up to a thousandfold, while limits make a move take longer.
    input_limits : float, (lower, upper) or dict by input, optional
        Limits that the plant's equations hold apply too.
    rate_limits : float, (lower, upper) or dict by input, optional
        The most that an input may change in a unit of time. A run starts from the input of the
        operating point.
    state_limits : dict, optional
        Maps a state, an output or an expression such as "i_d^2 + i_q^2" to (low, high), with None
        for an open side.
    terminal_cost : "lifted" or "jacobian", optional
        Whose LQR cost stands for the time after a `horizon` that you give. The lifted one is often
        the better for a short horizon. A run changes to the Jacobian one if it misleads a plan.

    Returns
    -------
    PredictiveController

    Raises
    ------
    DesignError
        As for `lqr`, for limits that leave no room for the operating point, and for a sample time
        or a horizon with which the loop is not stable there.

    Examples
    --------
    >>> from koopman_control import polysys
    >>> plant = polysys("x'' = x - x^3 + u", inputs=["u"])
    >>> law = mpc(plant, 1, 0.1, input_limits=1, state_limits={"x'": (-0.5, 0.5)})
    >>> law.dt, law.start()([0.5, 0])
    (0.03, array([-1.]))
    """
    if terminal_cost not in ("lifted", "jacobian"):
        raise DesignError(f'terminal_cost is {terminal_cost!r}. Give "lifted" or "jacobian".')
    regulation = read_regulation(
        model, (Q, R, N), operating_point, integral_action, reference, input_limits
    )
    recipe = regulation.recipe(schedule=False)
    plant = recipe.tracking.plant
    point = recipe.tracking.point
    on_states = read_state_limits(state_limits, plant, point)
    if on_states is not None:
        on_states.require_set_point()
    on_rates = _read_rate_limits(rate_limits, plant)
    warn_of_offsets(recipe.tracking, measured_outputs)

    local = linearised(recipe)
    period = read_sample_time(sample_time, plant, (local.A, local.B, local.jacobian.K), local.slow)
    use_lifting = terminal_cost == "lifted"
    problem = pose(regulation, local, period, horizon, on_rates, on_states, use_lifting=use_lifting)
    planner = Planner(problem)
    K = planner.local_gain()
    require_stable_loop(K, local, period)

    held = sampled_lqr(local, period, problem.plant.states)
    fallback = recipe.linear_law(point, held)
    predictive = Predictive(planner, fallback, K)
    assembly = Assembly(recipe, held, regulation.limits, measured_outputs, on_states)
    policy = assembly.law(predictive, plant.dt or period)
    notes = [*regulation.notes, *_predictive_notes(problem)]
    notes += behaviour_notes(local.jacobian, recipe.tracking, measured_outputs, regulation.limits)
    notes.append(stability_note(predictive, regulation.limits))
    states = recipe.tracking.extended.equations.states
    design = Design(plant, policy, point, K, states, "MPC", notes, constant=False)
    return PredictiveController(design, policy, predictive)


def _read_rate_limits(given: InputLimitsLike | None, plant: Plant) -> InputLimits | None:
    if given is None:
        return None
    limits = read_ranges(given, plant, "rate_limits")
    for name, low, high in zip(plant.inputs, *limits):
        if not low < 0 < high:
            raise DesignError(
                f"rate_limits keep the rate of {name} within {numbers([low, high])}. It must be "
                "able to rise, to fall and to rest."
            )
    return limits if np.isfinite(limits).any() else None
