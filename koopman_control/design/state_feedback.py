"""Controllers from a constant gain, and the check that follows every design."""

import numpy as np
from numpy.typing import ArrayLike

from ..algebra.printing import numbers
from ..arrays import ComplexArray, FloatArray
from ..controllers.controller import Controller, Design
from ..controllers.regulator import Feedback, Regulator, lifted_gain
from ..errors import DesignError
from ..linalg.spectra import growth, spectrum
from ..models.model import KoopmanModel, numeric_model
from ..models.numeric_model import NumericModel, restricting_term, while_defined
from ..notices import warn_user
from ..systems.arguments import real_array
from ..systems.equilibria.operating_point import OperatingPointLike, read_point, require_no_kink
from ..systems.equilibria.point import Point
from ..systems.input_limits import read_design_limits
from ..systems.plant import Plant
from ..systems.saturation import InputLimits

#: The note on a law that has a local guarantee, and no global one.
LOCAL = "Only local stability is guaranteed: check other states with compare."


def require_inputs(plant: Plant) -> None:
    """Refuse a plant that nothing can control."""
    if not plant.m:
        raise DesignError(
            f"{plant.name} has no inputs, so there is nothing to design. Declare them with "
            "polysys(..., inputs=[...])."
        )


def local_poles(feedback: Feedback) -> ComplexArray:
    """Return the poles of the true plant's loop, linearised at the operating point."""
    A, B, _, _ = feedback.plant.linearize(*feedback.point)
    return spectrum(A - B @ feedback.slope)


def stability_note(feedback: Feedback, limits: InputLimits | None) -> str:
    """Say whether the linearised loop proves local stability, by Lyapunov's indirect method."""
    plant = feedback.plant
    # A state that neither the plant nor the law reads has a neutral mode, which harms no other.
    ignored = np.count_nonzero(plant.unread_states & ~feedback.slope.any(axis=0))
    if np.count_nonzero(growth(local_poles(feedback), plant.discrete) >= 0) > ignored:
        reason = "The linearised loop has modes that do not decay"
    elif limits is not None and not limits.surround(feedback.point.u):
        reason = "An input rests on its limit"
    else:
        return LOCAL
    return f"{reason}, so not even local stability is guaranteed: check the loop with compare."


def constant_controller(
    numeric: NumericModel, point: Point, K: FloatArray, title: str
) -> Controller:
    """Wrap a gain on z, and warn if it does not stabilise the operating point."""
    limits = read_design_limits(None, numeric.plant, point.u)
    feedback = lifted_gain(numeric, point, K)
    poles = local_poles(feedback)
    note = f"Poles of the true loop at the operating point: {numbers(poles)}."
    if (growth(poles, numeric.plant.discrete) >= 0).any():
        verdict = "The loop is not asymptotically stable there."
        warn_user(f"{verdict} {note}")
    elif numeric.is_lti and limits is None:
        term = restricting_term(numeric.plant, numeric.observables)
        extent = "globally" if term is None else while_defined(term)
        verdict = f"The lifted loop is exactly linear, so this holds {extent}."
    else:
        verdict = stability_note(feedback, limits)
    policy = Regulator(numeric.plant, feedback, limits=limits)
    notes = [note, verdict]
    if limits is not None:
        notes.insert(0, f"It keeps {limits.describe(numeric.plant.inputs)}.")
    design = Design(
        numeric.plant, policy, point, K, numeric.observables, title, notes, constant=True
    )
    return Controller(design)


def _read_gain(K: ArrayLike, model: NumericModel) -> FloatArray:
    """Return a user's gain on all the observables, of which the states are the first."""
    gain = np.atleast_2d(real_array(K, "K", DesignError))
    if gain.shape not in ((model.m, model.size), (model.m, model.n)):
        raise DesignError(
            f"K has shape {gain.shape}. It must be {model.m} by {model.size} "
            f"(on the observables) or {model.m} by {model.n} (on the states)."
        )
    padded = np.zeros((model.m, model.size))
    padded[:, : gain.shape[1]] = gain
    return padded


def state_feedback(
    model: KoopmanModel, K: ArrayLike, *, operating_point: OperatingPointLike | None = None
) -> Controller:
    """Wrap a gain from any design as the law u = ue - K (phi(x) - phi(xe)).

    Unless the model is "lti", a gain designed on `model.ss()` is only locally valid. A gain
    that does not stabilise the operating point gives a warning.

    Parameters
    ----------
    model : KoopmanModel
    K : array
        `(m, N)` on the observables, or `(m, n)` on the states.
    operating_point : control.OperatingPoint or (x, u), optional
        An equilibrium (xe, ue). Default: the origin.

    Returns
    -------
    Controller

    Examples
    --------
    >>> from koopman_control import lift, polysys
    >>> plant = polysys("x1' = -0.1 x1; x2' = x2 - x1^2 + u", inputs=["u"])
    >>> law = state_feedback(lift(plant), [[0, 4, -1]])
    >>> law([2, 0])
    array([4.])
    """
    numeric = numeric_model(model, DesignError)
    require_inputs(numeric.plant)
    gain = _read_gain(K, numeric)
    point = read_point(operating_point, numeric.plant)
    require_no_kink(numeric.plant, point)
    return constant_controller(numeric, point, gain, "State feedback")
