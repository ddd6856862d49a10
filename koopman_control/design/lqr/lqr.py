"""LQR on the lifted model, and on the Jacobian linearisation for comparison.

Both designs take the same steps: read the problem, design the feedback at the operating point,
check it on the true plant, add references and integrators, and describe the law.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...controllers.controller import Controller, Design
from ...controllers.regulator import Feedback
from ...controllers.safeguard.loop_graph import MAX_SAFEGUARDED_STATES
from ...errors import DesignError
from ...models.model import KoopmanModel
from ...models.numeric_model import NumericModel, restricting_term, while_defined
from ...notices import warn_user
from ...systems.equilibria.drift import read_steady_point, unweighed
from ...systems.equilibria.operating_point import OperatingPointLike, require_no_kink
from ...systems.input_limits import InputLimitsLike, read_design_limits
from ...systems.polysys import PlantLike, as_time_invariant_plant
from ...systems.saturation import InputLimits
from ...systems.weights import read_weights
from ..state_feedback import local_poles, require_inputs, stability_note
from .assembly import Assembly
from .certificate import certified
from .jacobian import LQRSolution
from .lifted_riccati import LiftedRiccati
from .regulation import JacobianRecipe, Tracking, design_weights, read_regulation, read_tracking


def lqr(
    model: KoopmanModel | PlantLike,
    Q: ArrayLike,
    R: ArrayLike,
    *,
    N: ArrayLike | None = None,
    schedule: bool = True,
    certify: bool = False,
    operating_point: OperatingPointLike | None = None,
    integral_action: Mapping[str, float] | None = None,
    reference: str | Sequence[str] | None = None,
    measured_outputs: bool = False,
    input_limits: InputLimitsLike | None = None,
    safeguard: bool | None = None,
) -> Controller:
    """Design u = ue - K(x) (z - ze) for the cost of xᵀQx + uᵀRu + 2 xᵀNu, in deviations.

    K(x) solves the Riccati equation of the lifted model frozen at the current state. For an
    "lti" model that is one constant gain. Without limits, no stabilising law costs less from any
    start whose run stays in the domain of the equations. Where the equation has no solution, the
    law falls back to the Jacobian gain and warns once.

    A scheduled law runs behind a *safeguard*, which changes its input wherever that could do
    worse than `jacobian_lqr` with the same arguments. From every state that Jacobian LQR
    recovers, this law then recovers too, and costs at most 0.1% more. That holds on the design's
    plant, with exact states, constant references, and no disturbance or added sampling. From
    other states the scheduled input serves, with no guarantee.

    Parameters
    ----------
    model : KoopmanModel or plant
        A plant is lifted to a model that is quick to run, and the printed law says to which.
    Q, R : array or float
        Q is positive semidefinite, on the states or (N by N) on the observables. R is
        positive definite. A number stands for a multiple of the identity.
    N : array, optional
        The cross weight.
    schedule : bool, optional
        False keeps the gain of the operating point everywhere.
    certify : bool, optional
        Guarantee global stability and `law.cost_bound`. The model must be "lti", or have a
        constant, stable A. Its equations must be defined for every state, and for every input
        within the limits.
    operating_point : control.OperatingPoint or (x, u), optional
        An equilibrium (xe, ue). A rounded one is refined, with a warning. Default: x = 0, with
        the input that holds it there. It may be a steady motion, if Q does not weigh the states
        that drift.
    integral_action : dict, optional
        Maps the name of an output or state to the weight on the integral of its error.
    reference : str or list of str, optional
        Outputs or states that get a reference input.
    measured_outputs : bool, optional
        True makes each integrated output an input of the law, after the states, so that the
        true output reaches its target. Otherwise the law computes it from the design model.
    input_limits : float, (lower, upper) or dict by input, optional
        The law keeps u itself within them, and its integrators do not wind up. Limits that
        the plant's equations hold apply in any case.
    safeguard : bool, optional
        False gives the bare scheduled law, which is only locally guaranteed. True also guards a
        law with `schedule=False`. An optimal or a certified law needs none.

    Returns
    -------
    Controller

    Raises
    ------
    DesignError
        For bad weights, a point that is no equilibrium, a plant whose linearisation cannot
        be stabilised, or a certificate that does not apply.

    Examples
    --------
    >>> from koopman_control import lift, polysys
    >>> model = lift(polysys({"x1": "-0.1 x1", "x2": "x2 - x1^2 + u"}, inputs=["u"]))
    >>> lqr(model, 1, 1).K.round(4) + 0
    array([[ 0.    ,  2.4142, -1.4956]])
    """
    # Read the problem.
    regulation = read_regulation(
        model, (Q, R, N), operating_point, integral_action, reference, input_limits
    )
    tracking = regulation.tracking
    point = tracking.point
    limits = regulation.limits
    if certify:
        _require_fixed_set_point(tracking)

    # Design the feedback at the operating point, and check it.
    recipe = regulation.recipe(schedule=schedule)
    riccati = recipe.riccati(point)
    feedback = recipe.lifted_law(riccati)
    _require_stable_loop(feedback, riccati.jacobian)
    warn_of_offsets(tracking, measured_outputs)
    bound = None
    if certify:
        feedback, bound = certified(feedback, riccati, regulation.weights, limits)

    # Add references, integrators, limits and the safeguard.
    optimal = riccati.is_optimal and limits is None
    guarded = _needs_safeguard(
        safeguard, schedule=schedule, certify=certify, optimal=optimal, states=tracking.extended.n
    )
    assembly = Assembly(recipe, riccati.jacobian, limits, measured_outputs)
    whole = feedback if riccati.is_optimal and not guarded else assembly.blended_laws(feedback)
    if guarded:
        whole = assembly.safeguarded(whole, regulation.weighed)
    policy = assembly.law(whole)

    # Describe the law.
    K, observables = _reported_gain(regulation.model, riccati)
    title = "Scheduled Koopman LQR" if schedule and not riccati.is_optimal else "Koopman LQR"
    notes = list(regulation.notes)
    notes += behaviour_notes(riccati.jacobian, tracking, measured_outputs, limits)
    if guarded:
        notes += _safeguard_notes(tracking, limits)
    elif optimal or certify:
        notes += _guarantee_notes(regulation.model, tracking, optimal=optimal, certified=certify)
    else:
        notes.append(f"It approximates the optimal law. {stability_note(feedback, limits)}")
    constant = whole.is_constant
    design = Design(tracking.plant, policy, point, K, observables, title, notes, constant, bound)
    return Controller(design)


def jacobian_lqr(
    plant: PlantLike,
    Q: ArrayLike,
    R: ArrayLike,
    *,
    N: ArrayLike | None = None,
    operating_point: OperatingPointLike | None = None,
    integral_action: Mapping[str, float] | None = None,
    reference: str | Sequence[str] | None = None,
    measured_outputs: bool = False,
    input_limits: InputLimitsLike | None = None,
) -> Controller:
    """Design the classical u = ue - K (x - xe) on the Jacobian linearisation.

    It is only locally valid, and serves as the baseline for `lqr`.

    Parameters
    ----------
    plant : KoopmanModel, or any python-control system
        One without equations, such as a model with tables, is linearised numerically.
    Q, R, N, operating_point, integral_action, reference, measured_outputs, input_limits
        As for `lqr`, with Q on the states.

    Returns
    -------
    Controller

    Examples
    --------
    >>> from koopman_control import polysys
    >>> plant = polysys("x' = x^3 + u", inputs=["u"])
    >>> law = jacobian_lqr(plant, 4, 1, input_limits=3)
    >>> law.K.round(9), law([5.0])
    (array([[2.]]), array([-3.]))
    """
    # Read the problem.
    snapshot = as_time_invariant_plant(plant)
    require_inputs(snapshot)
    weights = read_weights(Q, R, N, snapshot.n, snapshot.m)
    may_drift = unweighed(snapshot, weights.Q)
    snapshot, point = read_steady_point(operating_point, snapshot, may_drift)
    require_no_kink(snapshot, point)
    tracking = read_tracking(snapshot, point, integral_action, reference, may_drift)
    limits = read_design_limits(input_limits, snapshot, point.u)

    # Design the feedback at the operating point, and check it.
    recipe = JacobianRecipe(tracking, design_weights(tracking, weights))
    jacobian = recipe.local(point)
    feedback = recipe.linear_law(point, jacobian)
    _require_stable_loop(feedback, jacobian)
    warn_of_offsets(tracking, measured_outputs)

    # Add references, integrators and limits.
    assembly = Assembly(recipe, jacobian, limits, measured_outputs)
    policy = assembly.law(assembly.blended_gains(feedback))

    # Describe the law.
    states = tracking.extended.equations.states
    notes = behaviour_notes(jacobian, tracking, measured_outputs, limits)
    notes.append(stability_note(feedback, limits))
    design = Design(
        tracking.plant, policy, point, jacobian.K, states, "Jacobian LQR", notes, constant=True
    )
    return Controller(design)


def _require_fixed_set_point(tracking: Tracking) -> None:
    if tracking.integrated or tracking.references:
        raise DesignError(
            "a certificate covers one fixed set point. Leave out integral_action and reference, "
            "or certify."
        )


def _require_stable_loop(feedback: Feedback, jacobian: LQRSolution) -> None:
    """Check on the true plant that every mode decays, but those that are left alone on purpose."""
    poles = local_poles(feedback)
    decays = np.abs(poles) < 1 if feedback.plant.discrete else poles.real < 0
    if np.count_nonzero(~decays) > len(jacobian.idle_modes):
        raise DesignError(
            f"the design failed its check: the true loop has the poles {numbers(poles)}. Rescale "
            "the states, or change Q and R."
        )


def _needs_safeguard(
    asked: bool | None, *, schedule: bool, certify: bool, optimal: bool, states: int
) -> bool:
    if asked is not None and not isinstance(asked, bool | np.bool_):
        raise DesignError(f"safeguard is {asked!r}. Give True, False or None.")
    if asked and certify:
        raise DesignError(
            "a certified law has a guarantee of its own, which the safeguard would undo. Pass "
            "either certify=True or safeguard=True."
        )
    wanted = schedule and not certify if asked is None else asked
    if optimal or not wanted:
        return False
    if states <= MAX_SAFEGUARDED_STATES:
        return True
    problem = (
        f"the safeguard takes up to {MAX_SAFEGUARDED_STATES} states, and this plant has {states}"
    )
    if asked:
        raise DesignError(f"{problem}. Pass safeguard=False, or use jacobian_lqr.")
    warn_user(f"{problem}. The law has none: pass safeguard=False to say that you know.")
    return False


# --------------------------------------------------------------------------------------------------
# What the user of an LQR law is told: its gain, its notes, and a warning of offsets.


def _computed_outputs(tracking: Tracking, measured_outputs: bool) -> list[str]:
    """Return the integrated outputs that the law computes from the design model."""
    if measured_outputs:
        return []
    return [name for name in tracking.integrated if name not in tracking.plant.states]


def warn_of_offsets(tracking: Tracking, measured_outputs: bool) -> None:
    """Warn if an integrator computes an output that the true plant may well not share."""
    plant = tracking.plant
    uncertain = plant.equations.inputs + plant.equations.params
    computed = _computed_outputs(tracking, measured_outputs)
    exposed = [name for name in computed if plant.signal(name).has(*uncertain)]
    if exposed:
        warn_user(
            f"the integrator computes {', '.join(exposed)} from the design model, where it depends "
            "on an input or a parameter. A disturbance or a wrong parameter then leaves an offset. "
            "Pass measured_outputs=True to integrate the measurement."
        )


def behaviour_notes(
    jacobian: LQRSolution, tracking: Tracking, measured_outputs: bool, limits: InputLimits | None
) -> list[str]:
    """Say which modes the law leaves alone, and what it limits, integrates and follows."""
    notes = []
    if limits is not None:
        notes.append(f"It keeps {limits.describe(tracking.plant.inputs)}.")
    if tracking.plant.drifting:
        names = ", ".join(tracking.plant.states[i] for i in tracking.plant.drifting)
        notes.append(f"It holds a steady motion, in which {names} may drift.")
    if len(jacobian.idle_modes):
        modes = numbers(jacobian.idle_modes)
        notes.append(f"The neutral modes {modes} cost nothing, and are left alone.")
    if tracking.integrated:
        names = ", ".join(tracking.integrated)
        windup = "no anti-windup" if limits is None else "anti-windup"
        notes.append(f"It integrates the error of {names}, with {windup}.")
    if tracking.references:
        names = ", ".join(tracking.references)
        notes.append(f"It moves to the equilibrium of the reference for {names}.")
    computed = _computed_outputs(tracking, measured_outputs)
    if computed:
        notes.append(
            f"It computes {', '.join(computed)} from the design model, so an error in that "
            "equation leaves an offset."
        )
    return notes


def _conditions(tracking: Tracking) -> str:
    """Return what every guarantee of a law assumes."""
    conditions = ["on the design's plant", "with exact states and no disturbance"]
    if not tracking.plant.discrete:
        conditions.append("without sampling")
    if tracking.references:
        conditions.append("while the references are constant")
    if tracking.integrated:
        conditions.append("for the cost that includes the integrals")
    return f"That holds {', '.join(conditions)}."


def _optimality(model: NumericModel) -> str:
    term = restricting_term(model.plant, model.observables)
    claim = "globally optimal" if term is None else f"optimal {while_defined(term)}"
    return (
        f"One constant gain, {claim}: the lifted model is exactly linear. No stabilising law "
        "costs less."
    )


def _guarantee_notes(
    model: NumericModel, tracking: Tracking, *, optimal: bool, certified: bool
) -> list[str]:
    """Say what is guaranteed of an optimal or a certified law."""
    notes = []
    if certified:
        notes.append("Certified: the loop is globally stable, and costs at most cost_bound(x0).")
    if optimal:
        notes.append(_optimality(model))
    return [*notes, _conditions(tracking)]


def _safeguard_notes(tracking: Tracking, limits: InputLimits | None) -> list[str]:
    """State the safeguard's guarantee and its conditions."""
    baseline = "Jacobian LQR" if limits is None else "Jacobian LQR with the same limits"
    return [
        f"Safeguarded: from every state that {baseline} recovers, this law recovers too, and "
        "costs at most 0.1% more.",
        _conditions(tracking),
        "From other states nothing is guaranteed: check them with compare.",
    ]


def _reported_gain(model: NumericModel, riccati: LiftedRiccati) -> tuple[FloatArray, list[sp.Expr]]:
    """Return K and what its columns multiply: the user's observables, then any that were added.

    Integral action adds the integrators, and the observables that come with them.
    """
    designed = riccati.design.model.observables
    observables = list(dict.fromkeys([*model.observables, *designed]))
    columns = [observables.index(observable) for observable in designed]
    K = np.zeros((model.m, len(observables)))
    K[:, columns] = riccati.model_gain
    return K, observables
