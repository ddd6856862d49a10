"""A state estimator on the lifted model: the public function, and the checks of its arguments."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import FloatArray
from ...controllers.observer import Estimator
from ...errors import DesignError
from ...models.model import KoopmanModel, numeric_model
from ...systems.arguments import channel, vector
from ...systems.equilibria.drift import read_steady_point
from ...systems.equilibria.operating_point import OperatingPointLike, require_no_kink
from ...systems.parsing.declarations import as_list
from ...systems.plant import Plant
from ...systems.weights import square, state_sizes
from ..sizes import too_large
from .kalman_filter import Noise, design_observer

# The most observables. The work grows with the cube of their number.
MAX_ESTIMATOR = 1000

# One signal or several, each by its name or its index.
SignalsLike = str | int | Iterable[str | int]


def estimator(
    model: KoopmanModel,
    QN: ArrayLike,
    RN: ArrayLike,
    *,
    outputs: SignalsLike | None = None,
    spread: ArrayLike | None = None,
    operating_point: OperatingPointLike | None = None,
) -> Estimator:
    """Design z' = A z + B u + L (y - C z), with the Kalman gain of the operating point.

    For an "lti" model the error is exactly linear, within the plant's domain and input limits.
    Otherwise the estimate is also pulled towards phi(x), and convergence is only guaranteed
    locally. In discrete time this is the predictor form.

    Parameters
    ----------
    model : KoopmanModel
        With up to 1,000 observables.
    QN, RN : array or float
        The covariances of the process noise, on the states or (N by N) the observables, and
        of the measurement noise.
    outputs : str or list of str, optional
        The outputs or states that are measured. Default: all outputs.
    spread : float or array, optional
        The typical distance of each state from the operating point. Noise on x reaches the
        higher observables through dphi/dx, which is averaged over this spread. Default: the
        standard deviation of the error that a Kalman filter on the linearised plant is left with,
        or less where that would make the estimator much noisier than that filter.
    operating_point : control.OperatingPoint or (x, u), optional
        An equilibrium. Default: the origin.

    Returns
    -------
    Estimator

    Examples
    --------
    >>> from koopman_control import lift, polysys
    >>> plant = polysys("x' = u", inputs=["u"])
    >>> estimator(lift(plant), QN=4, RN=1).L.round(9)
    array([[2.]])
    """
    numeric = numeric_model(model, DesignError)
    if numeric.size > MAX_ESTIMATOR:
        raise too_large("estimator", numeric, MAX_ESTIMATOR)
    plant = numeric.plant
    _, point = read_steady_point(operating_point, plant, plant.unread_states)
    require_no_kink(plant, point)
    measured = _read_measured(outputs, plant)
    process = square(QN, "QN", state_sizes(numeric.n, numeric.size))
    sensors = square(RN, "RN", {len(measured): "the measured outputs"}, definite=True)
    noise = Noise(process, sensors, None if spread is None else _read_spread(spread, plant))
    return Estimator(design_observer(numeric, point, measured, noise))


def _read_measured(outputs: SignalsLike | None, plant: Plant) -> tuple[str, ...]:
    """Return the names of the measured signals. An index counts the outputs, then other states."""
    other_states = tuple(name for name in plant.states if name not in plant.outputs)
    names = plant.outputs + other_states
    choices = as_list(plant.outputs if outputs is None else outputs)
    measured = [names[channel(choice, names, "an output")] for choice in choices]
    if not measured or len(set(measured)) < len(measured):
        raise DesignError(f"outputs is {measured}. Name each measured output once.")
    return tuple(measured)


def _read_spread(spread: ArrayLike, plant: Plant) -> FloatArray:
    """Return one spread for each state. A single number serves for all."""
    if np.ndim(spread) == 0:
        spread = np.full(plant.n, spread)
    return vector(spread, plant.states, "spread", DesignError)
