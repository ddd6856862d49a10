"""Read a plant and its law as one closed loop with equations, or say why it has none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...algebra.intervals import undefined_term
from ...algebra.printing import numbers
from ...arrays import FloatArray
from ...controllers.adapters import LawLike, as_policy, design_for
from ...controllers.controller import Design
from ...controllers.other_plant import target_on
from ...controllers.policy import Policy
from ...controllers.regulator import Regulator
from ...errors import DesignError
from ...systems.equilibria.drift import drift_mask, read_steady_point
from ...systems.equilibria.operating_point import (
    OperatingPointLike,
    is_rounding_of,
    moved_entries,
    report_move,
    unpack_point,
)
from ...systems.equilibria.point import Point, points_apart, split_point
from ...systems.input_limits import InputLimitsLike, read_input_limits
from ...systems.plant import Plant
from ...systems.saturation import InputLimits
from .centring import Centred, centred, deviations_of

_SIMULATE = "Run compare from the starts that matter, and see them with plot_recovered."


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """x' = rhs(x, u) with u = clip(demands(x)), in deviations. Integrators are the last states."""

    plant: Plant
    #: The plant's state and input at the equilibrium, as they are printed.
    point: Point
    states: tuple[sp.Symbol, ...]
    #: The values of `states` at the equilibrium.
    centre: FloatArray
    #: Sentences on what the proof assumes.
    assumptions: tuple[str, ...]
    rhs: tuple[sp.Expr, ...] = ()
    demands: tuple[sp.Expr, ...] = ()
    #: The rates of drifting states that have a domain, which the region must not leave.
    restrictions: tuple[sp.Expr, ...] = ()
    limits: InputLimits | None = None
    #: Whether the proof must keep the demands within the limits, as anti-windup acts beyond them.
    avoids_limits: bool = False
    #: Whether the law is another one, which recovers every start that this one recovers.
    is_inherited: bool = False


class _Law(NamedTuple):
    demands: Sequence[sp.Expr]
    integrators: Sequence[sp.Symbol] = ()
    rates: Sequence[sp.Expr] = ()
    is_inherited: bool = False


def is_as_designed(design: Design, plant: Plant, limits: InputLimits | None, point: Point) -> bool:
    """Tell whether a law's guarantee applies: on its own plant and point, with no more limits."""
    own, other = (each.equations.at(each.p) for each in (design.plant, plant))
    same_equations = dict(zip(own.states, own.rhs)) == dict(zip(other.states, other.rhs))
    same_plant = same_equations and design.plant.dt == plant.dt
    same_plant = same_plant and not moved_entries(plant, target_on(plant, design), point).any()
    designed = design.policy.limits if isinstance(design.policy, Regulator) else None
    if limits is None or not np.isfinite(limits).any():
        return same_plant
    return same_plant and np.array_equal(limits.within(designed), designed or ())


def _signal(plant: Plant, name: str) -> sp.Expr:
    return plant.signal(name).xreplace(plant.equations.exact_values(plant.p))


def _measuring(expr: sp.Expr, policy: Policy, plant: Plant) -> sp.Expr:
    """Return an expression in the law's measurements in the plant's own symbols."""
    return sp.S(expr).xreplace({sp.Symbol(name): _signal(plant, name) for name in policy.measured})


def _integrator_rates(policy: Regulator, plant: Plant) -> list[sp.Expr]:
    rates = []
    own = policy.feedback.plant.equations.states[policy.plant.n :]
    for w, name, target in zip(own, policy.integrated, policy.integrated_targets.tolist()):
        error = _signal(plant, name) - target
        if name not in policy.measured:  # the law computes it from its measurements
            error = _measuring(_signal(policy.plant, name), policy, plant) - target
        rates.append(w + plant.period * error if plant.discrete else error)
    return rates


def _own_equations(policy: Policy, plant: Plant) -> _Law | None:
    """Return the law in the symbols of its measurements, if it is a constant gain."""
    if not isinstance(policy, Regulator):
        demands = policy.equations()
        return None if demands is None else _Law(demands)
    baseline = policy.feedback.guaranteed_by()
    demands = (baseline or policy.feedback).equations()
    if demands is None:
        return None
    integrators = policy.feedback.plant.equations.states[policy.plant.n :]
    return _Law(demands, integrators, _integrator_rates(policy, plant), bool(baseline))


def _read_law(policy: Policy, plant: Plant) -> _Law:
    law = _own_equations(policy, plant)
    demands = [_measuring(demand, policy, plant) for demand in (law.demands if law else ())]
    if law is None or any(demand.has(*plant.equations.inputs) for demand in demands):
        raise DesignError(
            "this law has no certificate. A region can be proved for a constant gain on the states "
            f"or the observables, and for lqr with its safeguard. {_SIMULATE}"
        )
    return law._replace(demands=demands)


def read_equilibrium(
    plant: Plant, design: Design | None, given: OperatingPointLike | None
) -> tuple[Plant, Point]:
    """Return the equilibrium, and the plant that says which states drift there."""
    if design is None:
        return read_steady_point(given, plant, plant.unread_states)
    target = target_on(plant, design)
    if given is not None:
        point = unpack_point(given, plant, "operating_point")
        if is_rounding_of(plant, point, target):
            report_move(plant, point, target, "operating_point")
        else:
            target = point
    drifting = [design.plant.states[i] for i in design.plant.drifting]
    indices = [
        i for i in np.flatnonzero(plant.unread_states).tolist() if plant.states[i] in drifting
    ]
    return read_steady_point(target, replace(plant, drifting=tuple(indices)), plant.unread_states)


def _at_equilibrium(plant: Plant, law: _Law, point: Point) -> tuple[Centred, Point]:
    """Return the loop around its own equilibrium, and the plant's state and input there."""
    equations = plant.equations.at(plant.p)
    kept = ~drift_mask(plant)
    rhs = dict(compress(zip(equations.states, equations.rhs), kept))
    rhs |= zip(law.integrators, law.rates)
    near = np.append(point.x[kept], np.zeros(len(law.integrators)))
    with np.errstate(all="ignore"):
        loop = centred(rhs, dict(zip(equations.inputs, law.demands)), near, plant.discrete)
    if loop is None:
        raise DesignError(
            f"the closed loop has no equilibrium beside {point} whose linearisation is regular, so "
            f"no region can be proved. Design the law for this plant and point. {_SIMULATE}"
        )
    x = point.x.copy()
    x[kept] = loop.point.x[: kept.sum()]
    rest = Point(x, loop.point.u)
    if not is_rounding_of(plant.resting, point, rest):
        wanted, found = points_apart(point, rest)
        raise DesignError(
            f"the law does not hold {plant.name} at {wanted}, but at {found}. Pass the closed "
            "loop's own equilibrium as operating_point, or design the law for this plant and point."
        )
    report_move(plant.resting, point, rest, "operating_point", "the closed loop")
    moved = moved_entries(plant.resting, point, rest)
    shown = np.where(moved, np.concatenate(rest), np.concatenate(point))
    return loop, split_point(shown, plant.n)


def _limits_on_deviations(
    limits: InputLimits | None, plant: Plant, u: FloatArray
) -> InputLimits | None:
    if limits is None or not np.isfinite(limits).any():
        return None
    if not limits.surround(u):
        raise DesignError(
            f"the equilibrium needs u = {numbers(u)}, which is not strictly within the limits: "
            f"{limits.describe(plant.inputs)}. Widen them, or choose another point."
        )
    return InputLimits(limits.lower - u, limits.upper - u)


def _assumptions(plant: Plant, policy: Policy, limits: InputLimits | None) -> tuple[str, ...]:
    sampling = "" if plant.discrete else ", and no sampling"
    notes = [f"It assumes the equations of {plant.name}, exact states, no disturbance{sampling}."]
    if plant.m:
        on_inputs = limits.describe(plant.inputs) if limits else ""
        notes.append(f"It is for {on_inputs}." if on_inputs else "It assumes no input limits.")
    if policy.references:
        notes.append("The references stay at the operating point.")
    if plant.drifting:
        notes.append(f"{', '.join(plant.states[i] for i in plant.drifting)} may have any value.")
    return tuple(notes)


def certified_loop(plant: Plant, policy: Policy, point: Point) -> ClosedLoop:
    """Return what a result says of a law that brings its own proof, and needs no equations."""
    limits = policy.limits if isinstance(policy, Regulator) else None
    notes = (*_assumptions(plant, policy, limits), "The proof is the law's own certificate.")
    return ClosedLoop(plant, point, plant.equations.states, point.x, notes)


def read_loop(
    plant: Plant, law: LawLike, point: Point, input_limits: InputLimitsLike | None
) -> ClosedLoop:
    design = design_for(law, plant)
    policy = as_policy(law, plant, point)
    if policy.dt and not plant.discrete:
        raise DesignError(f"a sampled law, such as MPC, has no certificate. {_SIMULATE}")
    written = _read_law(policy, plant)
    limits = read_input_limits(input_limits, plant)
    if design and written.is_inherited and not is_as_designed(design, plant, limits, point):
        raise DesignError(
            "the safeguard holds on the design's own plant, point and input_limits, so here "
            f"this law has no certificate. Design it with these. {_SIMULATE}"
        )
    own_limits = policy.limits if isinstance(policy, Regulator) else None
    limits = own_limits if limits is None else limits.within(own_limits)
    notes = _assumptions(plant, policy, limits)
    guard = policy.anti_windup if isinstance(policy, Regulator) else None
    if guard is not None:
        limits = guard.idle_range if limits is None else limits.within(guard.idle_range)

    equations = plant.equations.at(plant.p)
    drifts = drift_mask(plant)
    _require_no_drift_feedback(
        [*written.demands, *written.rates], list(compress(equations.states, drifts))
    )
    around, point = _at_equilibrium(plant, written, point)
    states = (*compress(equations.states, ~drifts), *written.integrators)
    drift_rates = [f - x if plant.discrete else f for x, f in zip(equations.states, equations.rhs)]
    restrictions = [f for f in compress(drift_rates, drifts) if undefined_term([f]) is not None]
    return ClosedLoop(
        plant=plant,
        point=point,
        states=states,
        centre=around.point.x,
        assumptions=notes,
        rhs=around.rhs,
        demands=around.demands,
        restrictions=deviations_of(restrictions, states + equations.inputs, around.point),
        limits=_limits_on_deviations(limits, plant, point.u),
        avoids_limits=guard is not None,
        is_inherited=written.is_inherited,
    )


def _require_no_drift_feedback(demands: Sequence[sp.Expr], drifting: Sequence[sp.Symbol]) -> None:
    for state in drifting:
        if any(demand.has(state) for demand in demands):
            raise DesignError(
                f"the law reads {state}, which keeps moving at this operating point. Give it no "
                "gain, or choose a point at which it rests."
            )
