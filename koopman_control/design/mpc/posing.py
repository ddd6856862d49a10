"""From a regulation problem to the one that MPC solves, with the checks on its linearisation."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...algebra.polynomials import rational
from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...controllers.mpc.problem import LinearModel, PredictiveProblem, QuadraticCost
from ...errors import DesignError, LiftingError
from ...linalg.holding import held_cost, over_steps, over_time
from ...linalg.spectra import growth, spectrum
from ...systems.saturation import InputLimits
from ...systems.state_limits import StateLimits
from ...systems.weights import Weights
from ..lqr.design_model import DesignModel
from ..lqr.jacobian import LQRSolution, local_lqr, time_constants
from ..lqr.lifted_riccati import LiftedRiccati
from ..lqr.regulation import LiftedRecipe, Regulation
from .grid import default_duration, default_grid, read_grid

# --------------------------------------------------------------------------------------------------
# Units for the unknowns of a plan, in which each state and input costs about as much.
#
# They follow from the cost, so the solver's steps and tolerances do not depend on the user's units.


def _units_of_inputs(R: FloatArray, duration: float) -> FloatArray:
    """Return the input that costs 1 if it is held for this time, or for so many samples."""
    units: FloatArray = 1 / np.sqrt(np.diag(R) * duration)
    return units


def _units_of_states(
    P: FloatArray, drift: FloatArray, push: FloatArray, horizon: float
) -> FloatArray:
    """Return the deviation of each state that costs 1 to remove.

    A state with no cost gets its response to inputs of one unit, from x' = drift x + push u.
    """
    costs = np.diag(P)
    # A point off both axes, where an ordinary plant has neither a pole nor a zero.
    s = np.exp(1j) / horizon
    response = np.linalg.norm(np.linalg.solve(s * np.eye(len(P)) - drift, push), axis=1)
    by_response = np.where(response > 0, response, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(costs > 0, costs**-0.5, by_response)


# --------------------------------------------------------------------------------------------------
# What the lifting gives to MPC: a terminal cost, and for an "lti" model a convex program.

#: Up to this many observables are predicted. With more, the plant's own states are far quicker.
MAX_PREDICTED = 40
# A limit is linear in z if a sum of observables leaves this share of each of its coefficients.
_EXACT = 1e-10


def _observables(design: DesignModel) -> list[sp.Expr]:
    return [design.lifted.observables[i] for i in design.kept]


def _lifted_cost(riccati: LiftedRiccati) -> QuadraticCost:
    """Return z'Pz, with the P of LQR on the lifted model at the operating point."""
    design = riccati.design
    return QuadraticCost(
        _observables(design), design.point.x - design.anchor, riccati.cost_matrix()
    )


def _as_sums(exprs: Sequence[sp.Expr], basis: Sequence[sp.Expr]) -> FloatArray | None:
    """Return each expression's weights on the basis, apart from a constant, if it has such."""
    variables = set().union(*[each.free_symbols for each in basis])
    tables = [sp.expand(each).as_coefficients_dict(*variables) for each in [*basis, *exprs]]
    terms = list({term: None for table in tables for term in table if term != 1})
    matrix = np.array([[float(table.get(term, 0)) for table in tables] for term in terms])
    known, wanted = np.hsplit(matrix, [len(basis)])
    weights: FloatArray = np.linalg.lstsq(known, wanted)[0]
    is_exact = np.abs(known @ weights - wanted) <= _EXACT * np.abs(wanted).max(axis=0, initial=0)
    return weights.T if is_exact.all() else None


def _linear_model(
    riccati: LiftedRiccati, weights: Weights, limits: StateLimits | None
) -> LinearModel | None:
    """Return the model of a convex program, if the lifting is linear and so are the limits in z."""
    design = riccati.design
    kept = design.kept
    if not riccati.is_optimal or len(kept) > MAX_PREDICTED:
        return None
    plant = design.model.plant
    equations = plant.equations
    offsets = map(rational, design.point.x - design.anchor)
    values = equations.exact_values(plant.p)
    shift = {x: x + offset for x, offset in zip(equations.states, offsets)} | values
    exprs = [expr.xreplace(shift) for expr in (limits.exprs if limits else ())]
    basis = [observable.xreplace(values) for observable in _observables(design)]
    limited = _as_sums(exprs, [*basis, *equations.inputs])
    if limited is None:
        return None
    A = design.lifted.A(design.lifted.origin)[np.ix_(kept, kept)]
    B = design.lifted.B(design.lifted.origin)[kept]
    signals = design.weighted_signals[:, kept]
    cross = signals.T @ weights.N
    weight = np.block([[signals.T @ weights.Q @ signals, cross], [cross.T, weights.R]])
    return LinearModel(A, B, weight, limited)


# --------------------------------------------------------------------------------------------------
# From a regulation problem to the one that MPC solves, with the checks on its linearisation.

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


def _can_stop(
    local: Linearised,
    limits: StateLimits | None,
    input_limits: InputLimits | None,
    rate_limits: InputLimits | None,
    time: float,
) -> bool:
    """Whether, by the linearisation, the inputs can halt each limited drift within this time."""
    if limits is None or not limits.drifts.any():
        return True
    plant = limits.plant
    xe, ue = limits.point
    lower, upper = np.outer([-np.inf, np.inf], np.ones(plant.m))
    if input_limits is not None:
        lower, upper = (side - ue for side in input_limits)
    if rate_limits is not None:  # a ramp does about as much as a step of half its height
        lower = np.maximum(lower, rate_limits.lower * time / 2)
        upper = np.minimum(upper, rate_limits.upper * time / 2)
    speeds = plant.update(xe, ue) - (xe if plant.discrete else 0)
    with np.errstate(all="ignore"):
        if plant.discrete:
            F, _ = over_steps(local.A, local.B, math.ceil(time / plant.period))
        else:
            F, _ = over_time(local.A, local.B, time)
        # F B is the change of the states' rates after a step of each input.
        braking = -np.sign(speeds)[:, None] * (F @ local.B)[: plant.n]
        most = np.nansum(np.maximum(braking * lower, braking * upper), axis=1)
    read = set().union(*[expr.free_symbols for expr in limits.exprs])
    states = plant.equations.states
    return all(most[i] >= abs(speeds[i]) for i in plant.drifting if states[i] in read)


def pose(
    regulation: Regulation,
    local: Linearised,
    sample_time: float,
    horizon: int | Sequence[float] | None,
    rate_limits: InputLimits | None,
    state_limits: StateLimits | None,
    *,
    use_lifting: bool,
) -> PredictiveProblem:
    recipe = regulation.recipe(schedule=False)
    tracking = recipe.tracking
    plant = tracking.extended
    own_grid = None if horizon is None else read_grid(horizon, sample_time, plant.discrete)
    terminal = QuadraticCost(plant.equations.states, np.zeros(plant.n), local.jacobian.P)
    lifted = None
    linear = None
    # A lifted model's matrices hold at the parameters of the design only.
    if use_lifting and not tracking.plant.drifting and not tracking.parameters:
        with suppress(DesignError, LiftingError):  # the Jacobian's terminal cost always exists
            riccati = recipe.riccati(tracking.point)
            linear = _linear_model(riccati, recipe.weights, state_limits)
            if linear is not None:
                terminal = _lifted_cost(riccati)
            # Its higher terms hold at one set point only. The default horizon ends where they
            # no longer count.
            elif own_grid is not None and not tracking.references:
                lifted = _lifted_cost(riccati)

    can_stop = partial(_can_stop, local, state_limits, regulation.limits, rate_limits)
    reach = default_duration(local.slow * plant.period if plant.discrete else local.slow, can_stop)
    grid = own_grid or default_grid(sample_time, local.A, reach, plant.discrete)
    duration = math.sqrt(local.slow * local.fast)
    input_units = _units_of_inputs(recipe.weights.R, duration)
    A, B, P = (local.A, local.B, local.jacobian.P) if linear is None else (*linear[:2], terminal.P)
    drift = A - np.eye(len(A)) if plant.discrete else A
    fastest = 0.0 if plant.discrete else float(np.abs(spectrum(A).real).max())
    return PredictiveProblem(
        plant=plant,
        point=tracking.extend_point(tracking.point),
        drifting=tracking.plant.drifting,
        parameters=tracking.parameters,
        weighed=regulation.weighed,
        weights=recipe.weights,
        terminal=terminal,
        lifted=lifted,
        linear=linear,
        grid=grid,
        stiff_length=_STIFF / fastest if fastest else math.inf,
        input_limits=regulation.limits,
        rate_limits=rate_limits,
        state_limits=state_limits,
        state_units=_units_of_states(
            P, drift, B * input_units, grid.times[0, -1] / (plant.period if plant.discrete else 1)
        ),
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
