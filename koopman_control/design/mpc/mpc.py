"""`mpc`: read the problem, pose it on a grid, check its loop, and describe the law."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...algebra.printing import numbers
from ...controllers.design import Design
from ...controllers.mpc.planner import Planner
from ...controllers.mpc.predictive import Predictive
from ...errors import DesignError
from ...models.model import KoopmanModel
from ...systems.equilibria.operating_point import OperatingPointLike
from ...systems.input_limits import InputLimitsLike, read_ranges
from ...systems.plant import Plant
from ...systems.polysys import PlantLike
from ...systems.saturation import InputLimits
from ...systems.state_limits import StateLimitsLike, read_state_limits
from ..lqr.assembly import Assembly
from ..lqr.regulation import read_regulation
from ..lqr.report import behaviour_notes, warn_of_offsets
from ..state_feedback import stability_note
from .controller import PredictiveController
from .grid import default_duration, read_grid, read_sample_time
from .posing import linearised, pose, require_stable_loop, sampled_lqr
from .report import predictive_notes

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

    Input and rate limits always hold. State limits are soft, so that a start outside them comes
    back. Where no plan is found, the law follows its last plan and then the clipped LQR law, and
    counts that in `fallbacks`.

    Parameters
    ----------
    model, Q, R, N, operating_point, integral_action, reference, measured_outputs
        As for `lqr`.
    sample_time : float, optional
        Default: a discrete plant's own, or about a seventh of the loop's fastest time constant.
    horizon : int or list, optional
        The number of samples to plan for. For a continuous plant it may also list the samples in
        each interval, as in [1, 1, 2, 4]. Default: three of the loop's slowest time constants, plus
        the time in which a rate-limited input crosses its range. That takes about 30 intervals
        that grow, or for a discrete plant up to 200 samples.
    input_limits : float, (lower, upper) or dict by input, optional
        Limits that the plant's equations hold apply too.
    rate_limits : float, (lower, upper) or dict by input, optional
        The most that an input may change in a unit of time. A run starts from the input of the
        operating point.
    state_limits : dict, optional
        Maps a state, an output or an expression such as "i_d^2 + i_q^2" to (low, high), with None
        for an open side.
    terminal_cost : "lifted" or "jacobian", optional
        Whose LQR cost stands for the time after the horizon. The lifted one is often the better
        for a short horizon.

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
    slow = local.slow * period if plant.discrete else local.slow
    duration = default_duration(slow, regulation.limits, on_rates)
    grid = read_grid(horizon, period, local.A, duration, plant.discrete)
    problem = pose(regulation, local, grid, on_rates, on_states, lifted=terminal_cost == "lifted")
    planner = Planner(problem)
    K = planner.local_gain()
    require_stable_loop(K, local, period)

    held = sampled_lqr(local, period, problem.plant.states)
    fallback = recipe.linear_law(point, held)
    predictive = Predictive(planner, fallback, K)
    assembly = Assembly(recipe, held, regulation.limits, measured_outputs, on_states)
    policy = assembly.law(predictive, plant.dt or period)
    notes = [*regulation.notes, *predictive_notes(problem)]
    notes += behaviour_notes(local.jacobian, recipe.tracking, measured_outputs, regulation.limits)
    notes.append(stability_note(predictive, regulation.limits))
    states = recipe.tracking.extended.equations.states
    design = Design(plant, policy, point, K, states, "MPC", notes, constant=False)
    return PredictiveController(design, policy, planner)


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
