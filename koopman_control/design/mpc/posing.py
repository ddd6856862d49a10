"""From a regulation problem to the one that MPC solves, with the checks on its linearisation."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...controllers.mpc.problem import Grid, PredictiveProblem, QuadraticCost
from ...errors import DesignError, LiftingError
from ...linalg.holding import held_cost, over_time
from ...linalg.spectra import growth, spectrum
from ...systems.saturation import InputLimits
from ...systems.state_limits import StateLimits
from ...systems.weights import Weights
from ..lqr.jacobian import LQRSolution, local_lqr, time_constants
from ..lqr.recipes import LiftedRecipe
from ..lqr.regulation import Regulation
from . import lifted_parts, units

# A mode is stiff if an interval spans this many of its time constants. Up to there, the
# Hermite-Simpson method lets less than a tenth of it through.
_STIFF = 4.0


class Linearised(NamedTuple):
    """The plant with its integrators at the operating point, and Jacobian LQR on it."""

    A: FloatArray
    B: FloatArray
    weight: FloatArray  # of (x, u)
    jacobian: LQRSolution
    discrete: bool
    #: The loop's slowest and fastest time constants; in discrete time, in samples.
    slow: float
    fast: float

    def over(self, length: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return F and G of x_next = F x + G u, and the weight of (x, u), for a held input."""
        if self.discrete:
            return self.A, self.B, self.weight
        return *over_time(self.A, self.B, length), held_cost(self.A, self.B, self.weight, length)


def linearised(recipe: LiftedRecipe) -> Linearised:
    tracking = recipe.tracking
    discrete = tracking.plant.discrete
    A, B, _, _ = tracking.extended.linearize(*tracking.extend_point(tracking.point))
    Q, R, N = recipe.state_weights(tracking.point)
    jacobian = recipe.local(tracking.point)
    slow, fast = time_constants(A - B @ jacobian.K, len(jacobian.idle_modes), discrete)
    return Linearised(A, B, np.block([[Q, N], [N.T, R]]), jacobian, discrete, slow, fast)


def pose(
    regulation: Regulation,
    local: Linearised,
    grid: Grid,
    rate_limits: InputLimits | None,
    state_limits: StateLimits | None,
    *,
    lifted: bool,
) -> PredictiveProblem:
    recipe = regulation.recipe(schedule=False)
    tracking = recipe.tracking
    plant = tracking.extended
    terminal = QuadraticCost(plant.equations.states, np.zeros(plant.n), local.jacobian.P)
    linear = None
    if lifted and not tracking.plant.drifting:
        with suppress(DesignError, LiftingError):  # the Jacobian's terminal cost always exists
            riccati = recipe.riccati(tracking.point)
            linear = lifted_parts.linear_model(riccati, recipe.weights, state_limits)
            # Unless the model is linear, its higher terms hold at one set point only.
            if linear is not None or not tracking.references:
                terminal = lifted_parts.terminal_cost(riccati)

    duration = math.sqrt(local.slow * local.fast)
    input_units = units.input_units(recipe.weights.R, duration)
    A, B, P = (local.A, local.B, local.jacobian.P) if linear is None else (*linear[:2], terminal.P)
    drift = A - np.eye(len(A)) if plant.discrete else A
    fastest_decay = -spectrum(local.A).real.min()
    return PredictiveProblem(
        plant=plant,
        point=tracking.extend_point(tracking.point),
        drifting=tracking.plant.drifting,
        weighed=regulation.weighed,
        weights=recipe.weights,
        terminal=terminal,
        linear=linear,
        grid=grid,
        is_stiff=not plant.discrete and bool(fastest_decay * grid.lengths.max() > _STIFF),
        input_limits=regulation.limits,
        rate_limits=rate_limits,
        state_limits=state_limits,
        state_units=units.state_units(P, drift, B * input_units, duration),
        input_units=input_units,
        K=local.jacobian.K,
    )


def sampled_lqr(local: Linearised, sample_time: float, labels: Sequence[str]) -> LQRSolution:
    """Return LQR for an input that is held over each sample."""
    n = len(local.A)
    F, G, weight = local.over(sample_time)
    weights = Weights(weight[:n, :n], weight[n:, n:], weight[:n, n:])
    return local_lqr(F, G, weights, True, labels)


def require_stable_loop(K: FloatArray, local: Linearised, sample_time: float) -> None:
    """Check the gain that the planner gives on the plant's exact sampled linearisation."""
    F, G, _ = local.over(sample_time)
    poles = spectrum(F - G @ K) if np.isfinite(K).all() else np.full(len(F), complex(np.inf))
    if np.count_nonzero(growth(poles, discrete=True) >= 0) > len(local.jacobian.idle_modes):
        raise DesignError(
            f"the design failed its check: the sampled loop has the poles {numbers(poles)}. Give a "
            "shorter sample_time or a longer horizon, or leave both out."
        )
