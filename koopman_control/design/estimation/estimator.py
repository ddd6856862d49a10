"""A state estimator on the lifted model: its gains, and the function that reads its problem."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import FloatArray
from ...controllers.observer import Estimator, LiftedObserver, sensor_rows, stray_part
from ...errors import DesignError
from ...linalg.controllability import KalmanDecomposition
from ...linalg.riccati.equation import gain
from ...linalg.riccati.stabilising import hamiltonian_rates, stabilising_solution
from ...linalg.spectra import spectrum
from ...models.centred import CentredModel, centre
from ...models.model import KoopmanModel, numeric_model
from ...models.numeric_model import NumericModel
from ...systems.arguments import channel, vector
from ...systems.equilibria.drift import read_steady_point
from ...systems.equilibria.operating_point import OperatingPointLike, require_no_kink
from ...systems.equilibria.point import Point
from ...systems.parsing.declarations import as_list
from ...systems.plant import Plant
from ...systems.weights import Weights, square, state_sizes
from ..refusals import describe_fixed, fixed_growth, too_large
from .covariance import lifted_covariance

# --------------------------------------------------------------------------------------------------
# The gains of the lifted observer: a stationary Kalman filter at the operating point.
#
# The filter is the dual of LQR, with the conventions of python-control's `lqe` and `dlqe`. For the
# linearised lifted model, P is the stabilising solution of
#
#     A P + P A' - P C' RN^-1 C P + QN = 0,      L = P C' RN^-1,
#
# or in discrete time of the predictor's equation, with L = A P C' (C P C' + RN)^-1.
#
# An estimate of z can stray from the surface z = phi(x), in modes that no output shows. Unless the
# model is linear, the observer therefore pulls it back (see `controllers.observer`). The pull is
# chosen first, and the filter is designed for the A and C that include it.

# Stray modes slower than this share of the filter's own rate are integrators up to rounding, and
# give the pull no time scale.
_STILL = 1e-9
# In discrete time, the pull makes what strays shrink to this share in a step, at least. A smaller
# share would throw away more of what the higher observables have learnt.
_STRAY_DECAY = 0.5
# The default spread may raise the variance that the filter expects of a state by this factor. A
# filter that is mistuned by so much has a true error within about a tenth of the least.
_MOST_VARIANCE_GROWTH = 2.0
# These cover covariances that are 1e18 times too large.
_MOST_HALVINGS = 30


@dataclass(frozen=True, eq=False)
class Noise:
    """The covariances of the process noise and of the measurement noise."""

    QN: FloatArray
    RN: FloatArray
    #: The states' typical distances from the operating point, or None for the default.
    spread: FloatArray | None


class _Pair(NamedTuple):
    """A linear system as a filter sees it. C gives the measured signals."""

    A: FloatArray
    C: FloatArray


def _design_observer(
    model: NumericModel, point: Point, measured: tuple[str, ...], noise: Noise
) -> LiftedObserver:
    """Return the observer, designed on the model in deviations from the operating point."""
    discrete = model.plant.discrete
    centred = centre(model, point)
    lifted, on_states = _linearise(centred, sensor_rows(model, measured))
    on_observables = len(noise.QN) == model.size
    if on_observables:
        QN = centred.from_model @ noise.QN @ centred.from_model.T
    else:
        QN = _without_faint_noise(on_states, noise, discrete)

    stray = stray_part(centred.numeric, centred.point.x)
    if model.is_lti:
        pull = 0.0
    else:
        n = model.n
        # About the fastest pole of a continuous Kalman filter on the plant's own states.
        _, filter_rate = hamiltonian_rates(on_states.A.T, on_states.C.T, QN[:n, :n], noise.RN)
        pull = _pull(_stray_dynamics(centred.numeric, stray, lifted.A), filter_rate, discrete)
    pulled = _with_pull(lifted, stray, pull, discrete)

    # The constant observable is known, so it gets no gain.
    varying = np.flatnonzero(centred.numeric.varying)
    among_varying = np.ix_(varying, varying)
    estimated = _Pair(pulled.A[among_varying], pulled.C[:, varying])
    _require_detectable(estimated, [centred.numeric.labels[j] for j in varying], discrete)

    def errors_at(spread: FloatArray) -> FloatArray:
        lifted_QN = lifted_covariance(centred.numeric, centred.point.x, QN, spread)
        return _error_covariance(estimated, lifted_QN[among_varying], noise.RN, discrete)

    if on_observables:
        P = _error_covariance(estimated, QN[among_varying], noise.RN, discrete)
    elif noise.spread is None:
        P = _at_default_spread(errors_at, _error_covariance(on_states, QN, noise.RN, discrete))
    else:
        P = errors_at(noise.spread)
    varying_L = gain(estimated.A.T, estimated.C.T, noise.RN, P, discrete).T
    poles = spectrum(estimated.A - varying_L @ estimated.C)
    L = np.zeros((centred.numeric.size, len(measured)))
    L[varying] = varying_L
    return LiftedObserver(model, point, measured, centred, L, pull, poles)


def _at_default_spread(
    errors_at: Callable[[FloatArray], FloatArray], kalman_errors: FloatArray
) -> FloatArray:
    """Return the lifted filter's error covariance, given that of a Kalman filter on the states.

    The states scatter at least as far as that filter's errors, so those are the first spread. But
    QN and RN may be mere tuning, with no true size. So the spread is halved for as long as the
    noise on the higher observables swamps that on the states.
    """
    variances = np.abs(np.diag(kalman_errors))
    uncertain = np.flatnonzero(variances)
    for halvings in range(_MOST_HALVINGS):
        P = errors_at(np.sqrt(variances) / 2**halvings)
        if (np.diag(P)[uncertain] <= _MOST_VARIANCE_GROWTH * variances[uncertain]).all():
            break
    return P


def _linearise(centred: CentredModel, sensors: list[int]) -> tuple[_Pair, _Pair]:
    """Return the linearised model on the observables, and the one on the plant's own states."""
    model = centred.numeric
    x, u = centred.point
    A, _, outputs, _ = model.linearized(x, u)
    states = np.eye(model.n, model.size)
    C = np.vstack([outputs, states])[sensors]
    J = model.jacobian(x)
    return _Pair(A, C), _Pair(A[: model.n] @ J, C @ J)


def _without_faint_noise(on_states: _Pair, noise: Noise, discrete: bool) -> FloatArray:
    """Return QN on the states, cleared of rounding errors by the rule for its dual, LQR's Q."""
    weights = Weights(noise.QN, noise.RN, np.zeros(on_states.C.T.shape))
    return weights.without_faint_states(on_states.A.T, on_states.C.T, discrete).Q


def _stray_dynamics(model: NumericModel, stray: FloatArray, A: FloatArray) -> FloatArray:
    """Return the matrix by which z - phi(x) evolves. Only the higher observables can stray."""
    higher = np.flatnonzero(model.varying)[model.n :]
    return (stray @ A)[np.ix_(higher, higher)]


def _pull(stray_dynamics: FloatArray, filter_rate: float, discrete: bool) -> float:
    """Return how hard to pull the estimate towards phi(x), so that what strays from it decays."""
    if not len(stray_dynamics):
        return 0.0
    modes = spectrum(stray_dynamics)
    fastest = float(np.abs(modes).max())
    if discrete:
        # The pull multiplies each mode by 1 - pull.
        return 1 - _STRAY_DECAY / max(fastest, _STRAY_DECAY)
    # The pull moves each mode to the left: first out of the right half-plane, then by this rate.
    decay_rate = fastest if fastest > _STILL * filter_rate else filter_rate
    fastest_growth = max(float(modes.real.max()), 0.0)
    return fastest_growth + decay_rate


def _with_pull(pair: _Pair, stray: FloatArray, pull: float, discrete: bool) -> _Pair:
    A, C = pair
    if discrete:
        # The pull moves z first, so both the step and the expected output see it.
        return _Pair(A - pull * (A @ stray), C - pull * C @ stray)
    return _Pair(A - pull * stray, C)


def _require_detectable(pair: _Pair, labels: Sequence[str], discrete: bool) -> None:
    dual = KalmanDecomposition(pair.A.T, pair.C.T)
    lasting = fixed_growth(dual, discrete) >= 0
    if lasting.any():
        raise DesignError(
            "the measured outputs do not show the modes "
            f"{describe_fixed(dual, labels, lasting)}, which do not decay, so no estimate "
            "converges. Measure an output that shows them."
        )


def _error_covariance(pair: _Pair, QN: FloatArray, RN: FloatArray, discrete: bool) -> FloatArray:
    A, C = pair
    P = stabilising_solution(A.T, C.T, QN, RN, discrete)
    if P is None:
        raise DesignError(
            "the filter's Riccati equation has no stabilising solution. Give every undamped state "
            "some noise in QN. If it has, the observables may be too alike at this point: use a "
            "smaller model, or write the plant in deviations."
        )
    return P


# --------------------------------------------------------------------------------------------------
# A state estimator on the lifted model: the public function, and the checks of its arguments.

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
    return Estimator(_design_observer(numeric, point, measured, noise))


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
