"""Choose the observables of a plant: by monomials, by a span, or up to a degree.

`constant` and `minimal` look for a constant A, which not every plant has. `by_degree` always
succeeds, with an A that depends on the state. `bilinear` extends a lifting to cover the inputs.
`closure.py` describes the two ways to close a set of observables.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse import csgraph, csr_array

from ..algebra.polynomials import Key, monomials, rational
from ..algebra.printing import text
from ..algebra.ring import atoms
from ..arrays import BoolArray, FloatArray, IntArray
from ..errors import LiftingError
from ..numeric.equations import Equations
from .closure import Basis, basis_of, check_size, monomial_closure, span_closure
from .matrices import Lifting
from .operator import MAX_PRODUCTS, Budget, Closes, Dynamics, Operator, exponentials
from .recurrence import MAX_SPAN, span_looks_finite

# --------------------------------------------------------------------------------------------------
# Which state drives which, and whether that guarantees a finite lifting.
#
# Draw an arrow from x_j to x_i if the equation of x_i holds x_j. If the plant is polynomial, and
# every term on a cycle of arrows is linear, then the states fall into linear blocks, each driven
# by polynomials in the earlier blocks. The closure by monomials then ends.
#
# For blocks of one state this is Theorem 1 of L. C. Iacob, M. Schoukens and R. Tóth, "Finite
# Dimensional Koopman Form of Polynomial Nonlinear Systems", 2023. The condition is sufficient and
# not necessary, so a plant with an obstacle may still have a closed span.


class Obstacle(NamedTuple):
    """A term that puts the plant outside the block-triangular class."""

    equation: str
    term: str
    cycle: tuple[str, ...]
    polynomial: bool

    def __str__(self) -> str:
        place = f"the term {self.term} in the equation of {self.equation}"
        cycle = f"the dependency cycle {' -> '.join(self.cycle)}"
        if self.polynomial:
            return f"{place} is nonlinear on {cycle}"
        if self.cycle:
            return f"{place} is not a polynomial, and lies on {cycle}"
        return f"{place} is not a polynomial"


def _arrows(operator: Operator) -> BoolArray:
    """Return a matrix whose entry (j, i) says that lifted variable j drives i."""
    ring = operator.ring
    arrows = np.zeros((ring.nlifted, ring.nlifted), dtype=bool)
    for i, rule in operator.rules.items():
        for key in rule:
            arrows[:, i] |= np.array(key[: ring.nlifted]) > 0
    states = ring.generators[: ring.nstates]
    for i in operator.without_rule:  # such an atom is driven by the states in it
        arrows[: ring.nstates, i] = [ring.generators[i].has(state) for state in states]
    return arrows


def _cycle(operator: Operator, predecessors: IntArray, start: int, last: int) -> tuple[str, ...]:
    """Name the variables on the shortest path from `start` to `last`, then `start` again."""
    backwards = [last]
    while backwards[-1] != start:
        backwards.append(predecessors[start, backwards[-1]])
    cycle = [*reversed(backwards), start]
    return tuple(text(operator.ring.generators[i]) for i in cycle if i in operator.rules)


def _find_obstacle(operator: Operator) -> Obstacle | None:
    """Return a term that makes the Jacobian vary inside a cycle or is no polynomial, if any."""
    ring = operator.ring
    # Entry (i, j) is the variable before j on a path from i, and is negative if there is no path.
    _, predecessors = csgraph.shortest_path(csr_array(_arrows(operator)), return_predecessors=True)
    for i, rule in operator.rules.items():
        for key, coefficient in rule.items():
            factors = [j for j in range(ring.nlifted) if key[j]]
            without_rule = [j for j in factors if j not in operator.rules]
            suspects = without_rule or factors
            fed_back = [j for j in suspects if j == i or predecessors[i, j] >= 0]
            is_nonlinear = sum(key[: ring.nlifted]) > 1
            if without_rule or (fed_back and is_nonlinear):
                return Obstacle(
                    equation=text(ring.generators[i]),
                    term=text(ring.expr({key: coefficient})),
                    cycle=_cycle(operator, predecessors, i, fed_back[0]) if fed_back else (),
                    polynomial=not without_rule,
                )
    return None


# --------------------------------------------------------------------------------------------------
# The search for a closed span of polynomials, for all parameter values or for given ones.


def _dynamics_at(
    equations: Equations, p: FloatArray, observables: Sequence[sp.Expr], closes: Closes = "nothing"
) -> Dynamics:
    """Put numbers for the parameters, and fractions, right to rounding, for what is irrational.

    Square roots stay exact.
    """
    fixed = equations.at(p)
    fractions = {}
    for atom in atoms(fixed.rhs + fixed.outputs):
        is_square_root = atom.is_Pow and atom.exp == sp.S.Half
        if atom.is_number and not is_square_root:
            fractions[atom] = _as_fraction(atom)
    return Dynamics(fixed.substitute(fractions), observables, surds=True, closes=closes)


def _as_fraction(number: sp.Expr) -> sp.Rational:
    if number.func not in (sp.sin, sp.cos):
        return rational(float(number))
    # The half-angle formulas give a rational point of the circle, so a rotation stays one.
    tangent = rational(math.tan(number.args[0] / 2))
    if number.func is sp.sin:
        return 2 * tangent / (1 + tangent**2)
    return (1 - tangent**2) / (1 + tangent**2)


def _may_close(dynamics: Dynamics, operator: Operator) -> bool:
    """Tell, by a quick test, whether the exact search is worth starting."""
    return operator.is_polynomial and span_looks_finite(operator, dynamics.seeds)


def _closed_span(
    dynamics: Dynamics, operator: Operator, limit: int, products: int = MAX_PRODUCTS
) -> Basis:
    """Return the smallest closed span, or raise `LiftingError` past either limit."""
    return span_closure(operator, dynamics.given, dynamics.output_parts, limit, Budget(products))


# --------------------------------------------------------------------------------------------------
# Choose the observables of a plant: by monomials, by a span, or up to a degree.

# A span that holds for all parameter values is worth some more observables than one for the
# present values: this many times as many, and a few besides. The bound also ends the search
# where no such span exists.
_GENERAL_SPAN_FACTOR = 3
_GENERAL_SPAN_EXTRA = 10
# A bilinear form is optional, so its search is given up sooner than that for a lifting.
_BILINEAR_PRODUCTS = MAX_PRODUCTS // 5
# A refusal suggests the higher of these degrees whose model is small enough to design on quickly.
_SUGGESTED_DEGREES = (3, 2)
SUGGESTED_SIZE = 60

_BY_SPAN = "The observables span the repeated images of the states."
_PINNED = "The observables depend on the parameter values: lift again after changing one."
_SMALLEST = "This is the smallest lifting."
_SMALLEST_FOR_ALL = "This is the smallest lifting, and it holds for all parameter values."
_SMALLEST_HERE = "This is the smallest lifting at these parameter values."


def _seed_monomials(dynamics: Dynamics) -> list[Key]:
    """Return the monomials of the states, the user's observables and the outputs."""
    keys: list[Key] = []
    for seed in dynamics.seeds:
        keys += seed.keys()
    return keys


def _monomial_basis(dynamics: Dynamics, keys: Iterable[Key]) -> Basis:
    basis = basis_of(dynamics.ring, dynamics.given)
    basis.add_monomials(keys)
    return basis


def by_monomials(
    dynamics: Dynamics, operator: Operator, p: FloatArray, limit: int, degree: int | None = None
) -> Lifting:
    """Lift with the monomials that the states and outputs lead to, up to `degree` if given."""
    keys = monomial_closure(operator, _seed_monomials(dynamics), limit, degree=degree)
    return Lifting(dynamics, _monomial_basis(dynamics, keys), p, degree=degree or 0)


def degree_size(nstates: int, degree: int) -> int:
    """Count the monomials of the states from degree 1 up to `degree`."""
    return math.comb(nstates + degree, degree) - 1


def scheduled_size(dynamics: Dynamics, degree: int) -> int:
    """Count the observables of `by_degree` without listing them."""
    ring = dynamics.ring
    needed = set(_seed_monomials(dynamics))
    for rule in dynamics.drift.rules.values():
        if ring.lifted_one in (key[: ring.nlifted] for key in rule):
            needed.add(ring.lifted_one)
    size = degree_size(ring.nstates, degree)
    for key in needed:
        holds_atom = any(key[ring.nstates :])
        if holds_atom or not 1 <= sum(key) <= degree:
            size += 1
    return size


def by_degree(dynamics: Dynamics, p: FloatArray, degree: int, limit: int) -> Lifting:
    """Lift with every monomial up to a degree; what is left over schedules A."""
    ring = dynamics.ring
    check_size(degree_size(ring.nstates, degree), limit)
    no_atoms = (0,) * (ring.nlifted - ring.nstates)
    keys = []
    for total in range(1, degree + 1):
        keys += [powers + no_atoms for powers in monomials(ring.nstates, total)]
    keys += _seed_monomials(dynamics)
    lifting = Lifting(dynamics, _monomial_basis(dynamics, keys), p, degree=degree)
    check_size(len(lifting), limit)  # the outputs and the constant may have added some
    return lifting


def _suggested_degree(dynamics: Dynamics) -> int:
    # Degree 2 holds every term of a quadratic plant.
    degrees = (2,) if dynamics.drift.degree == 2 else _SUGGESTED_DEGREES
    for degree in degrees:
        if degree_size(dynamics.ring.nstates, degree) <= SUGGESTED_SIZE:
            return degree
    return 1


def _no_constant_lifting(dynamics: Dynamics, obstacle: Obstacle) -> LiftingError:
    sentences = [f"found no finite lifting with a constant A: {obstacle}."]
    if dynamics.drift.is_polynomial:
        sentences.append("A bounded search for a closed span of polynomials found none either.")
    degree = _suggested_degree(dynamics)
    sentences.append(
        f"For an exact model with a scheduled A(x), call lift(plant, degree={degree})."
    )
    return LiftingError(" ".join(sentences))


def constant(
    equations: Equations,
    p: FloatArray,
    observables: Sequence[sp.Expr],
    limit: int,
    closes: Closes = "nothing",
) -> Lifting:
    """Find a lifting with a constant A that exists for all parameter values.

    Its observables are free of the parameters where that is possible, and else it is pinned.
    """
    dynamics = Dynamics(equations, observables, closes=closes)
    obstacle = _find_obstacle(dynamics.drift)
    if obstacle is None:
        return by_monomials(dynamics, dynamics.drift, p, limit)

    general = Dynamics(equations, observables, surds=True, closes=closes)
    closes_in_general = _may_close(general, general.drift)
    # That test takes a sine and a cosine as unrelated, so it cannot see a rotation.
    may_rotate = any(atom.func is sp.cos for atom in general.ring.constants)
    if not closes_in_general and not may_rotate:
        raise _no_constant_lifting(dynamics, obstacle)
    at_values = _dynamics_at(equations, p, observables, closes)
    if not closes_in_general and not _may_close(at_values, at_values.drift):
        raise _no_constant_lifting(dynamics, obstacle)

    basis = _closed_span(at_values, at_values.drift, limit)
    if not equations.params:
        return Lifting(at_values, basis, p, note=_BY_SPAN)
    if closes_in_general:
        worthwhile = _GENERAL_SPAN_FACTOR * len(basis) + _GENERAL_SPAN_EXTRA
        lifting = _for_all_values(general, p, min(limit, worthwhile), _BY_SPAN)
        if lifting is not None:
            return lifting
    return Lifting(at_values, basis, p, note=f"{_BY_SPAN} {_PINNED}", pinned=True)


def minimal(
    equations: Equations,
    p: FloatArray,
    observables: Sequence[sp.Expr],
    limit: int,
    closes: Closes = "nothing",
) -> Lifting:
    """Find the smallest lifting with a constant A at these parameter values."""
    at_values = _dynamics_at(equations, p, observables, closes)
    obstacle = _find_obstacle(at_values.drift)
    if obstacle is not None and not _may_close(at_values, at_values.drift):
        raise _no_constant_lifting(at_values, obstacle)

    basis = _closed_span(at_values, at_values.drift, limit)
    if not equations.params:
        return Lifting(at_values, basis, p, note=_SMALLEST)
    general = Dynamics(equations, observables, surds=True, closes=closes)
    if general.drift.is_polynomial:
        lifting = _for_all_values(general, p, len(basis), _SMALLEST_FOR_ALL)
        if lifting is not None:
            return lifting
    return Lifting(at_values, basis, p, note=f"{_SMALLEST_HERE} {_PINNED}", pinned=True)


def _for_all_values(general: Dynamics, p: FloatArray, limit: int, note: str) -> Lifting | None:
    """Return a lifting whose observables are free of the parameters, if a small one exists."""
    with suppress(LiftingError):
        return Lifting(general, _closed_span(general, general.drift, limit), p, note=note)
    return None


def _no_bilinear_form(reason: str) -> LiftingError:
    return LiftingError(
        f"found no exact bilinear form: {reason}. model.lpv() is exact for every plant."
    )


def _require_affine_inputs(forced: Operator) -> None:
    ring = forced.ring
    for i, rule in forced.rules.items():
        for component in ring.components(rule):
            powers = ring.input_powers(component)
            holds_atom = any(powers[ring.ninputs :])
            if holds_atom or sum(powers) > 1:
                reason = f"the equation of {ring.generators[i]} is not affine in the input"
                raise _no_bilinear_form(reason)


def _forced_closure(dynamics: Dynamics, limit: int) -> Basis:
    """Return observables that are closed under the forced operator."""
    forced = dynamics.forced
    obstacle = _find_obstacle(forced)
    if obstacle is None:
        keys = monomial_closure(forced, _seed_monomials(dynamics), limit)
        return _monomial_basis(dynamics, keys)
    if _may_close(dynamics, forced):
        with suppress(LiftingError):  # the obstacle tells the user more than a limit does
            return _closed_span(dynamics, forced, min(limit, MAX_SPAN), _BILINEAR_PRODUCTS)
    raise _no_bilinear_form(str(obstacle))


def bilinear(lifting: Lifting, limit: int) -> Lifting:
    """Extend a lifting until each column of B is affine in z."""
    if lifting.input_gains is not None and not lifting.A.symbols:
        return lifting
    try:
        return _bilinear(lifting, limit, lifting.dynamics.closes)
    except LiftingError:
        if exponentials(lifting.equations.rhs, lifting.equations.states):
            with suppress(LiftingError):  # the first refusal names the plant's own term
                return _bilinear(lifting, limit, "forced")
        raise


def _bilinear(lifting: Lifting, limit: int, closes: Closes) -> Lifting:
    dynamics = Dynamics(lifting.equations, lifting.observables, surds=True, closes=closes)
    _require_affine_inputs(dynamics.forced)
    basis = _forced_closure(dynamics, limit)
    # Of the notes, only the warning about parameter values applies to the larger basis too.
    note = lifting.note if lifting.pinned else ""
    extended = Lifting(dynamics, basis, lifting.p, note=note, pinned=lifting.pinned)
    if extended.input_gains is None:
        raise _no_bilinear_form("one step multiplies the input by itself")
    return extended
