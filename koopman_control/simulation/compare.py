"""Run several laws on the true plant from many starts."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from ..controllers.adapters import LawLike, as_policy, design_for
from ..controllers.controller import Design
from ..controllers.other_plant import same_point, target_on
from ..errors import DesignError, EquationError
from ..notices import warn_user
from ..systems.arguments import count, positive, real_array, rows, time_points
from ..systems.equilibria.drift import (
    is_steady,
    moving_states,
    read_steady_point,
    unweighed,
    with_drift,
    with_drift_for,
)
from ..systems.equilibria.operating_point import OperatingPointLike
from ..systems.equilibria.point import Point
from ..systems.input_limits import InputLimitsLike, read_input_limits
from ..systems.plant import Plant
from ..systems.polysys import PlantLike, as_true_plant
from ..systems.state_limits import StateLimitsLike, read_state_limits
from ..systems.weights import Weights, square
from .comparison import Comparison
from .loop import LoopEquations
from .scenario import Scenario
from .signals import NoiseLike, SignalsLike, read_noise, read_signals
from .study import require_memory, run_study

# A ratio of sample times this near to a whole number is that number, off by rounding.
_WHOLE = 1e-9


def _named_laws(laws: Mapping[str, LawLike] | LawLike) -> dict[str, LawLike]:
    if not isinstance(laws, Mapping):
        return {"law": laws}
    if not laws:
        raise ValueError('laws is empty. Give a dict such as {"LQR": law, "open loop": None}.')
    return {str(name): law for name, law in laws.items()}


def _read_weights(Q: ArrayLike, R: ArrayLike, N: ArrayLike | None, plant: Plant) -> Weights:
    """Check the cost's weights. Unlike a design's, R may be singular and N anything."""
    on_states = square(Q, "Q", {plant.n: "the states"})
    on_inputs = square(R, "R", {plant.m: "the inputs"})
    cross = np.zeros((plant.n, plant.m)) if N is None else real_array(N, "N")
    is_column = plant.m == 1 and cross.size == plant.n
    if cross.shape != (plant.n, plant.m) and not is_column:
        raise ValueError(f"N has shape {cross.shape}. It must be {plant.n} by {plant.m}.")
    return Weights(on_states, on_inputs, cross.reshape(plant.n, plant.m))


def _read_sample_time(sample_time: float | None, plant: Plant) -> float:
    """Return the time between samples, or 0 for none."""
    if sample_time is None:
        return 0.0
    period = positive(sample_time, "sample_time")
    if plant.discrete:
        steps = period / plant.period
        if abs(steps - max(round(steps), 1)) > _WHOLE:
            raise ValueError(
                f"sample_time is {period:g}. For this plant it must be a multiple of dt = "
                f"{plant.period:g}."
            )
    return period


def _target(
    given: OperatingPointLike | None, designs: Sequence[Design], true: Plant, nominal: Plant
) -> Point:
    """Return what the cost is measured from. `nominal` is the true plant without `params=`."""
    if given is not None:
        if nominal is not true and not is_steady(given, true):
            with suppress(DesignError):
                return read_steady_point(given, nominal, nominal.unread_states)[1]
        return read_steady_point(given, true, true.unread_states)[1]
    if not designs:
        return Point(np.zeros(true.n), np.zeros(true.m))
    first, *others = [target_on(nominal, design) for design in designs]
    if not all(same_point(other, first) for other in others):
        raise ValueError(
            "the laws regulate to different operating points. Pass operating_point= to say which "
            "one the cost is measured from."
        )
    return first


def _without_drift(
    weights: Weights, plant: Plant, target: Point, designs: Sequence[Design]
) -> Weights:
    """Take the weight off the states that drift at the target, or that a design lets drift."""
    designed = [design.plant.states[i] for design in designs for i in design.plant.drifting]
    drifts = moving_states(plant, target) | (np.isin(plant.states, designed) & plant.unread_states)
    return weights._replace(Q=np.where(drifts, 0.0, weights.Q))


def _with_drift(plant: Plant, target: Point, weights: Weights, references: list[str]) -> Plant:
    """Return the plant that says which states drift at the target, or at that of a reference."""
    may_drift = unweighed(plant, weights.Q)
    moving = moving_states(plant, target)
    weighed = list(compress(plant.states, moving & ~may_drift))
    if weighed:
        warn_user(
            f"{', '.join(weighed)} keeps moving at the target, so no run can arrive. If that is a "
            "steady motion, give it no weight in the Q that you pass to compare."
        )
    return with_drift_for(with_drift(plant, moving & may_drift), target, references, may_drift)


def _set_values(design: Design | None, nominal: Plant, target: Point) -> dict[str, float]:
    """Return the targets of a law's integrators, unless the study's target is not the law's."""
    if design is None or not design.policy.integrated:
        return {}
    with suppress(DesignError):
        if same_point(target_on(nominal, design), target):
            return dict(zip(design.policy.integrated, design.policy.integrated_targets))
    return {}


def compare(
    plant: PlantLike,
    laws: Mapping[str, LawLike] | LawLike,
    timepts: ArrayLike,
    initial_states: ArrayLike,
    *,
    Q: ArrayLike = 1.0,
    R: ArrayLike = 1.0,
    N: ArrayLike | None = None,
    operating_point: OperatingPointLike | None = None,
    input_limits: InputLimitsLike | None = None,
    state_limits: StateLimitsLike | None = None,
    references: SignalsLike | None = None,
    disturbances: SignalsLike | None = None,
    noise: NoiseLike | None = None,
    seed: int = 0,
    sample_time: float | None = None,
    params: Mapping[str, float] | None = None,
    tolerance: float | None = None,
    divergence: float = 1e6,
    executor: Executor | None = None,
) -> Comparison:
    """Simulate each law on the true plant from each start, and measure the results.

    The cost is the integral (in discrete time the sum) of xᵀQx + uᵀRu + 2 xᵀNu over the
    horizon, in deviations from the target. Its accuracy does not depend on `timepts`. A run
    that diverges, stalls or whose law raises gets an infinite cost and a reason.

    A *signal* is a number, one value for each of `timepts` (joined by straight lines), or a
    function of time.

    Parameters
    ----------
    plant : any python-control system
        It needs no equations: one with tables, branches or time in it is called as it is.
    laws : dict
        Maps a name to a `Controller`; a python-control system whose output is u; a gain K
        for u = ue - K (x - xe); a function from x to u; or None for u = ue. A system's
        inputs are matched by name. Unnamed, they are the outputs if as many, else the states.
        Each run gets its own copy of a law that keeps state, such as a warm start.
    timepts : array
        The times at which responses are stored. The first and last set the horizon.
    initial_states : array
        One state or a list of states. Controllers start from zero.
    Q, R, N : array or float, optional
        The weights of the cost. A number for Q weighs every state but those that drift.
    operating_point : control.OperatingPoint or (x, u), optional
        The target. Default: that of the controllers, with states matched by name and any
        others at rest; or else the origin.
    input_limits : float, (lower, upper) or dict by input, optional
        Every law is clipped to them, and to those that the plant's equations hold.
    state_limits : dict, optional
        As for `mpc`. They change no run: the result draws them, and reports their `violation`.
    references : dict, optional
        Signals by name of output or state. The target is then their equilibrium, which spare
        inputs keep within the limits.
    disturbances : dict, optional
        Signals by name, added to that input or to that state's equation.
    noise : float or dict by output or state, optional
        The standard deviation of Gaussian measurement noise. It is drawn at each sample, or
        without sampling at each of `timepts`, and held until the next.
    seed : int, optional
        Seeds the noise. A start sees the same noise under every law.
    sample_time : float, optional
        Run each law as `law.start(sample_time)` does: sample its measurements and references,
        and hold the input. A discrete law uses its own dt.
    params : dict, optional
        Parameter values of the true plant. The laws stay as designed.
    tolerance : float, optional
        The Euclidean distance from the target that counts as arrived. Default: 2% of the
        run's largest distance, weighted by Q.
    divergence : float, optional
        A run has diverged once a state passes this multiple of the problem's size: the
        largest of 1, its start, the target and the disturbances. A run that keeps growing
        exponentially, and moves ever faster, is stopped sooner: once it has grown by a
        thousandth of this factor, and at least a thousandfold.
    executor : concurrent.futures.Executor, optional
        Spreads groups of runs over workers, with the same results.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from koopman_control import jacobian_lqr, polysys
    >>> plant = polysys("x' = x^3 + u", inputs=["u"])
    >>> result = compare(plant, {"LQR": jacobian_lqr(plant, 1, 1)}, [0, 20], [[0.5], [1.5]])
    >>> result.recovered["LQR"], result.cost["LQR"].round(3)
    (array([ True, False]), array([0.288,   inf]))
    """
    true = as_true_plant(plant, params)
    nominal = true
    if params:
        with suppress(EquationError):  # a system may run only with them
            nominal = as_true_plant(plant)
    named = _named_laws(laws)
    times = time_points(timepts, true)
    starts = rows(initial_states, true.states, "initial_states")
    require_memory(len(named) * len(starts) * len(times) * (true.n + true.m))

    designs = {name: design_for(law, true) for name, law in named.items()}
    target = _target(operating_point, list(filter(None, designs.values())), true, nominal)
    policies = {
        name: as_policy(law, true, target, starts[0], for_solver=True)
        for name, law in named.items()
    }
    followed = [name for policy in policies.values() for name in policy.references]
    signals = read_signals(
        references, list(dict.fromkeys(followed)), true.outputs + true.states, times, "references"
    )
    weights = _read_weights(Q, R, N, true)
    if np.ndim(Q) == 0:
        weights = _without_drift(weights, true, target, list(filter(None, designs.values())))
    drifting = _with_drift(true, target, weights, list(signals))
    scenario = Scenario(
        plant=drifting,
        times=times,
        weights=weights,
        point=target,
        limits=read_input_limits(input_limits, true),
        state_limits=read_state_limits(state_limits, drifting, target),
        references=signals,
        disturbances=read_signals(
            disturbances, true.inputs, true.inputs + true.states, times, "disturbances"
        ),
        noise=read_noise(noise, true),
        seed=count(seed, "seed", 0),
        sample_time=_read_sample_time(sample_time, true),
        tolerance=None if tolerance is None else positive(tolerance, "tolerance"),
        divergence=positive(divergence, "divergence"),
    )
    loops = {
        name: LoopEquations(scenario, policy, _set_values(designs[name], nominal, target))
        for name, policy in policies.items()
    }
    return Comparison(scenario, starts, run_study(loops, starts, executor))
