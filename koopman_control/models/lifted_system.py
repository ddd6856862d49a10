"""The lifted model as a python-control nonlinear system."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray
from ..errors import LiftingError
from ..linalg.tolerances import CANCELLATION
from ..notices import warn_user
from ..systems.parameters import ParametricSystem
from . import symbolic
from .numeric_model import NumericModel

# --------------------------------------------------------------------------------------------------
# Tell when a simulation starts from a lifted state that is not phi(x).
#
# A solver drifts from z = phi(x), so a gap alone proves nothing. Each test here looks for the mark
# of one mistake, which drift does not leave.

# A user's own difference quotient about zero steps no farther, and lifts to no more, than this.
_DIFFERENCE_STEP = 1e-5
_LIFTED_STEP = 1e-7
# python-control's default tolerances can leave a drift of a few percent.
_BEYOND_DRIFT = 0.1


def _is_padded(numeric: NumericModel, z: FloatArray) -> bool:
    """Tell whether z is a plant state followed by zeros, where phi has other values."""
    n = numeric.n
    if z[n:].any():
        return False
    x = z[:n]
    if np.abs(numeric.phi(x)[n:]).max(initial=0) > _LIFTED_STEP:
        return True
    # Small observables may come from small units. They count unless a difference step made them.
    without_steps = np.where(np.abs(x) > _DIFFERENCE_STEP, x, 0.0)
    return bool(numeric.phi(without_steps)[n:].any())


def _is_lifted_with_other_params(
    numeric: NumericModel, z: FloatArray, known: tuple[NumericModel, ...]
) -> bool:
    """Tell whether z belongs to other parameter values than those of `numeric`.

    `known` holds the model at the values that it was lately used with.
    """
    if not numeric.holds_parameter.any():
        return False
    expected = numeric.phi(z[: numeric.n])
    if _agree(z, expected)[numeric.holds_parameter].all():
        return False
    if any(_comes_from(other, z, expected) for other in known):
        return True
    return _is_off_without_drift(numeric, z, expected)


def _comes_from(other: NumericModel, z: FloatArray, expected: FloatArray) -> bool:
    """Tell whether z is the other model's phi(x), or the state in which its last run ended."""
    theirs = other.phi(z[: other.n])
    if _agree(z, theirs).all():
        return True
    lifts_differently = not _agree(theirs, expected).all()
    return lifts_differently and np.array_equal(z, other.last_state)


def _is_off_without_drift(numeric: NumericModel, z: FloatArray, expected: FloatArray) -> bool:
    """Tell whether z is far off, although no solver has touched it.

    A model that we do not know may have lifted z. Then the observables without a parameter are
    exact, where a solver would have left some drift in them.
    """
    free_of_params = ~numeric.holds_parameter
    witnesses = free_of_params & numeric.varying & (expected != 0)
    witnesses[: numeric.n] = False  # the states agree with themselves in any case
    if not witnesses.any() or not _agree(z, expected)[free_of_params].all():
        return False
    gaps = np.abs(z - expected)
    return bool((gaps > _BEYOND_DRIFT * (1 + np.abs(expected))).any())


def _agree(left: FloatArray, right: FloatArray) -> BoolArray:
    return np.isclose(left, right, rtol=CANCELLATION, atol=0)


# --------------------------------------------------------------------------------------------------
# The lifted model as a python-control nonlinear system.


class LiftedSystem(ParametricSystem):
    """z' = A(x) z + B(x, u) u with x read from z. `params` act as they do on the plant.

    Start it at `model.phi(x0, params=params)`, with the `params` of the simulation.
    """

    _numeric: NumericModel  # at the parameter values that the plant was lifted with
    _latest: NumericModel  # at those of the last call
    _is_starting: bool

    def __init__(
        self, numeric: NumericModel, suffix: str = "lifted", extra_inputs: Sequence[str] = ()
    ) -> None:
        self._numeric = numeric
        self._latest = numeric
        self._is_starting = True
        plant = numeric.plant
        labels = {
            "states": numeric.labels,
            "inputs": [*plant.inputs, *extra_inputs],
            "outputs": list(plant.outputs),
            "dt": plant.dt,
            "name": f"{plant.name}_{suffix}",
        }
        super().__init__(self._update, self._output, plant.params, labels)

    def _update_params(self, params: Mapping[str, object] | None) -> None:
        # python-control calls this before each simulation or linearisation. The next output that
        # it asks for is at the user's own state, before any step of a solver or a difference.
        super()._update_params(params)
        self._is_starting = True

    def _model_at(self, params: Mapping[str, object]) -> NumericModel:
        """Return the model at these parameter values. A solver asks at every step."""
        p = self._numeric.plant.read(params)
        numeric = self._latest  # read once, as another thread may replace it
        if p is not numeric.p and not np.array_equal(p, numeric.p):
            numeric = self._numeric.at(p)
            self._latest = numeric
        return numeric

    def _matrices_hold(self, numeric: NumericModel) -> bool:
        """Tell whether the matrices are valid at the parameter values of `numeric`."""
        return not numeric.depends_on_params or np.array_equal(numeric.p, self._numeric.p)

    def _matrices_serve(self, numeric: NumericModel, u: FloatArray) -> bool:
        """Tell also whether B is finite. That of sqrt(u) is not at zero, though the plant is."""
        return self._matrices_hold(numeric) and not (numeric.singular_terms and not u.all())

    def _require_valid_matrices(self, numeric: NumericModel) -> None:
        if not self._matrices_hold(numeric):
            raise LiftingError(
                "these observables hold for one set of parameter values. Change the plant and "
                "lift again."
            )

    def _valid_model_at(self, params: Mapping[str, object]) -> NumericModel:
        numeric = self._model_at(params)
        self._require_valid_matrices(numeric)
        return numeric

    def _read_signals(self, z: ArrayLike, u: ArrayLike) -> tuple[FloatArray, FloatArray]:
        state = np.asarray(z, dtype=float)
        if state.shape != (self._numeric.size,):
            raise ValueError(
                f"the lifted state has {self._numeric.size} entries, but got {state.size}. Pass "
                "model.phi(x)."
            )
        # A system without inputs may be handed a dummy one.
        inputs = np.asarray(u, dtype=float).ravel()[: self.ninputs]
        return state, inputs

    def _update(
        self, t: float, z: FloatArray, u: FloatArray, params: Mapping[str, object]
    ) -> FloatArray:
        numeric = self._model_at(params)
        z, u = self._read_signals(z, u)
        if numeric.input_limits is not None:
            u = numeric.input_limits.clip(u)
        if self._matrices_serve(numeric, u):
            return numeric.image(z, u)

        # The plant's own equations hold for all parameter values, so lift what they give.
        x = z[: numeric.n]
        update = numeric.plant.equations.update(x, u, numeric.p)
        if numeric.plant.discrete:
            return numeric.phi(update)
        return numeric.jacobian(x) @ update

    def _output(
        self, t: float, z: FloatArray, u: FloatArray, params: Mapping[str, object]
    ) -> FloatArray:
        numeric = self._model_at(params)
        z, u = self._read_signals(z, u)
        self._check_start(numeric, z)
        limits = numeric.input_limits
        is_within_limits = limits is None or np.array_equal(limits.clip(u), u)
        if self._matrices_serve(numeric, u) and is_within_limits:
            return numeric.output(z, u)
        return numeric.plant.saturated.output(z[: numeric.n], u, numeric.p)

    def _check_start(self, numeric: NumericModel, z: FloatArray) -> None:
        """Warn if a run starts from a z that will not follow the plant, and note where it is."""
        if self._is_starting:
            self._is_starting = False
            self._warn_of_start(numeric, z)
        numeric.last_state = z.copy()

    def _warn_of_start(self, numeric: NumericModel, z: FloatArray) -> None:
        known = (self._numeric, *self._numeric.recent)
        if _is_padded(numeric, z):
            warn_user(
                "this lifted state looks like a plant state padded with zeros, so the response "
                "will not be the plant's. Pass model.phi(x0) as the initial state."
            )
        elif _is_lifted_with_other_params(numeric, z, known):
            warn_user(
                "this state was lifted with other parameter values than those in force, and an "
                "observable holds a parameter, so the response will not be the plant's. Pass "
                "model.phi(x0, params=params), with the params of the simulation."
            )

    def _as_equations(self) -> NoReturn:
        """Refuse to be traced as a plant: see the protocol `KnowsEquations`."""
        raise ValueError("it is a lifted model already; use model.plant")

    def __str__(self) -> str:
        equations = symbolic.as_text(self._numeric)
        advice = (
            "Start it at model.phi(x0). For bode_plot, lqr or sample, freeze it with model.ss()."
        )
        return f"{ct.InputOutputSystem.__str__(self)}\n\n{equations}\n{advice}"

    def _repr_latex_(self) -> str:
        return symbolic.as_latex(self._numeric)
