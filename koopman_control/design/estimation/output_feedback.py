"""One dynamic controller from a state-feedback law and an estimator.

The law acts on the estimate as if it were the state. By the separation principle, the linearised
loop then has the poles of the law together with those of the estimator's error.
"""

from dataclasses import replace

import numpy as np

from ...controllers.controller import Controller, Design, design_of
from ...controllers.local_loop import require_stable_when_sampled
from ...controllers.observer import Estimator, LiftedObserver, observer_of
from ...controllers.policy import Policy
from ...controllers.regulator import Gain, Regulator
from ...errors import DesignError
from ...models.numeric_model import restricting_term
from ...systems.equilibria.point import points_apart
from ..state_feedback import LOCAL, stability_note

# Two operating points are the same if they agree to five digits, as a printed one does.
_SAME_POINT = 1e-5

_USAGE = "output_feedback takes a state-feedback law, then the result of estimator(model, QN, RN)."


def output_feedback(law: Controller, estimator: Estimator) -> Controller:
    """Join a state-feedback law and an estimator into one controller from the measured outputs.

    A stabilising constant gain on an "lti" model stays globally stable, if it has no limits and the
    equations are defined everywhere. Otherwise stability is only local. A certificate of the law
    does not carry over. A predictive controller keeps its state limits for the estimate, and runs
    the estimator once a sample with the measurements held.

    Parameters
    ----------
    law : Controller
    estimator : Estimator

    Returns
    -------
    Controller

    Examples
    --------
    >>> from koopman_control import estimator, lift, lqr, polysys
    >>> plant = polysys("x'' = -x - x' - x^3 + u", inputs=["u"], outputs=["x"])
    >>> model = lift(plant, degree=3)
    >>> output_feedback(lqr(model, 1, 1), estimator(model, 1, 0.01)).input_labels
    ['x']
    """
    design = design_of(law)
    if not isinstance(estimator, Estimator):
        raise DesignError(_USAGE)
    observer = observer_of(estimator)
    _require_same_plant(design, observer)
    if not observer.is_linear:  # a linear estimator serves at every operating point
        _require_same_point(design, observer)
    policy, caveats = _joined(design, observer)
    title = f"{design.title}, acting on estimates,"
    notes = _notes(policy, observer, caveats)
    return Controller(replace(design, policy=policy, title=title, notes=notes, bound=None))


def _joined(design: Design, observer: LiftedObserver) -> tuple[Policy, list[str]]:
    """Return the law on estimates, and what falls short of global stability."""
    law = design.policy
    if not isinstance(law, Regulator):
        raise DesignError(_USAGE)
    joined = law.rebuilt([observer, *law.blocks], measured=observer.measured)
    if not law.has_derivative:  # a predictive law, which has its own sample time
        require_stable_when_sampled(joined, float(law.dt or 0))
    note = _stability_note(law, observer)
    feedback = law.feedback
    is_linear = isinstance(feedback, Gain) and bool(feedback.on_estimates) and law.limits is None
    if note == LOCAL and is_linear and observer.is_linear:
        term = restricting_term(design.plant, observer.model.observables)
        return joined, [] if term is None else [note]
    return joined, [note]


def _stability_note(law: Regulator, observer: LiftedObserver) -> str:
    """The separation principle needs a law that is stable alone, and one plant for both parts."""
    controlled = law.plant
    observed = observer.model.plant
    if controlled.equations.at(controlled.p).rhs != observed.equations.at(observed.p).rhs:
        return (
            "The law and the estimator are for different equations, so not even local stability "
            "is guaranteed: check the loop with compare."
        )
    return stability_note(law.feedback, law.limits)


def _require_same_plant(design: Design, observer: LiftedObserver) -> None:
    controlled = design.plant
    observed = observer.model.plant
    same_signals = controlled.states == observed.states and controlled.inputs == observed.inputs
    if not same_signals or controlled.dt != observed.dt:
        raise DesignError(
            "the law and the estimator differ in their states, inputs or dt. Design both for one "
            "plant."
        )


def _require_same_point(design: Design, observer: LiftedObserver) -> None:
    of_law = np.concatenate(design.point)
    of_estimator = np.concatenate(observer.point)
    if not np.allclose(of_law, of_estimator, rtol=_SAME_POINT, atol=0):
        for_law, for_estimator = points_apart(design.point, observer.point)
        raise DesignError(
            f"the law is for {for_law}, but the estimator for {for_estimator}. Give both "
            "the same operating_point."
        )


def _notes(policy: Policy, observer: LiftedObserver, caveats: list[str]) -> list[str]:
    """Return the sentences on where the joined controller is valid."""
    notes = [*observer.notes(), *caveats]
    estimated = [name for name in policy.integrated if name not in policy.measured]
    if estimated:
        notes.append(
            f"It integrates an estimate of {', '.join(estimated)}, so a model error leaves an "
            "offset."
        )
    return notes
