"""Read the regulation problem that a user poses on a model, for `lqr` and `mpc` alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import control as ct
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...arrays import BoolArray
from ...errors import DesignError
from ...models.model import KoopmanModel, numeric_model
from ...models.numeric_model import NumericModel
from ...systems.equilibria.drift import read_steady_point
from ...systems.equilibria.operating_point import OperatingPointLike, require_no_kink
from ...systems.input_limits import InputLimitsLike, read_design_limits
from ...systems.polysys import PlantLike, as_plant
from ...systems.saturation import InputLimits
from ...systems.weights import Weights, read_weights
from ..state_feedback import require_inputs
from .quick_model import describe_choice, quick_model
from .recipes import LiftedRecipe, design_weights
from .tracking import Tracking, read_tracking


@dataclass(frozen=True)
class Regulation:
    model: NumericModel
    #: The user's weights, without those of the integrals.
    weights: Weights
    tracking: Tracking
    limits: InputLimits | None
    #: A sentence on the lifting, if we chose it.
    notes: list[str]

    @property
    def weighed(self) -> tuple[sp.Expr, ...]:
        """The observables that Q weighs, or none if it weighs the states."""
        return self.model.observables if len(self.weights.Q) > self.model.n else ()

    def recipe(self, *, schedule: bool) -> LiftedRecipe:
        weights = design_weights(self.tracking, self.weights)
        return LiftedRecipe(self.tracking, weights, self.model, schedule)


def _lifted(plant: PlantLike) -> NumericModel:
    if not isinstance(plant, ct.InputOutputSystem):
        raise DesignError(
            f"expected a KoopmanModel or a plant, but got a {type(plant).__name__}. Make a plant "
            "with polysys."
        )
    return quick_model(as_plant(plant))


def _may_drift(model: NumericModel, weights: Weights) -> BoolArray:
    """Return a mask of the states that no equation and no weighed observable depends on."""
    weighed = [g for g, row in zip(model.observables, weights.Q) if row.any()]
    is_weighed = [any(g.has(x) for g in weighed) for x in model.plant.equations.states]
    return np.where(is_weighed, False, model.plant.unread_states)


def read_regulation(
    model: KoopmanModel | PlantLike,
    cost: tuple[ArrayLike, ArrayLike, ArrayLike | None],
    operating_point: OperatingPointLike | None,
    integral_action: Mapping[str, float] | None,
    reference: str | Sequence[str] | None,
    input_limits: InputLimitsLike | None,
) -> Regulation:
    """Check the arguments. `cost` is (Q, R, N)."""
    is_lifted = isinstance(model, KoopmanModel)
    numeric = numeric_model(model) if is_lifted else _lifted(model)
    require_inputs(numeric.plant)
    weights = read_weights(*cost, numeric.n, numeric.m, numeric.size)
    may_drift = _may_drift(numeric, weights)
    plant, point = read_steady_point(operating_point, numeric.plant, may_drift)
    require_no_kink(plant, point)
    tracking = read_tracking(plant, point, integral_action, reference, may_drift)
    limits = read_design_limits(input_limits, plant, point.u)
    notes = [] if is_lifted else [describe_choice(numeric)]
    return Regulation(numeric, weights, tracking, limits, notes)
