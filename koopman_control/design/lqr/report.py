"""What the user of an LQR law is told: its gain, its notes, and a warning of offsets."""

import numpy as np
import sympy as sp

from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...models.numeric_model import NumericModel, restricting_term, while_defined
from ...notices import warn_user
from ...systems.saturation import InputLimits
from .jacobian import LQRSolution
from .lifted_riccati import LiftedRiccati
from .tracking import Tracking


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


def guarantee_notes(
    model: NumericModel, tracking: Tracking, *, optimal: bool, certified: bool
) -> list[str]:
    """Say what is guaranteed of an optimal or a certified law."""
    notes = []
    if certified:
        notes.append("Certified: the loop is globally stable, and costs at most cost_bound(x0).")
    if optimal:
        notes.append(_optimality(model))
    return [*notes, _conditions(tracking)]


def safeguard_notes(tracking: Tracking, limits: InputLimits | None) -> list[str]:
    """State the safeguard's guarantee and its conditions."""
    baseline = "Jacobian LQR" if limits is None else "Jacobian LQR with the same limits"
    return [
        f"Safeguarded: from every state that {baseline} recovers, this law recovers too, and "
        "costs at most 0.1% more.",
        _conditions(tracking),
        "From other states nothing is guaranteed: check them with compare.",
    ]


def reported_gain(model: NumericModel, riccati: LiftedRiccati) -> tuple[FloatArray, list[sp.Expr]]:
    """Return K and what its columns multiply: the user's observables, then any that were added.

    Integral action adds the integrators, and the observables that come with them.
    """
    designed = riccati.design.model.observables
    observables = list(dict.fromkeys([*model.observables, *designed]))
    columns = [observables.index(observable) for observable in designed]
    K = np.zeros((model.m, len(observables)))
    K[:, columns] = riccati.model_gain
    return K, observables
