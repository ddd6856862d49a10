"""The sums of squares that prove {V <= 1} to be a region of attraction: posed, solved and checked.

Each condition asks, for sums of squares s and m_j, that

    image(V) + constant - s (1 - V) - the sum of m_j guard_j = z'Gz,    with G positive definite,

where z is a list of monomials. So image(V) + constant is positive wherever V <= 1 and all guards
are >= 0, but for the origin if z has no constant. This is the S-procedure. The conditions say that
V is positive, that it falls in each case of the loop, and that the region keeps each bound.

Source, for the method: R. Tedrake, "Underactuated Robotics", the chapter on Lyapunov analysis.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse

from ...algebra.enclosures import (
    Polynomial,
    Substitution,
    constant,
    distinct_rows,
    monomials,
    polynomial,
    total,
)
from ...arrays import FloatArray, IntArray
from ...linalg.tolerances import CANCELLATION
from ..convex import import_cvxpy, ran_to_its_end
from .inclusion import Case, Cover
from .proved_region import Shape

if TYPE_CHECKING:
    import cvxpy


class Multiplied(NamedTuple):
    """A polynomial, and the monomials of the sum of squares that multiplies it."""

    factor: Polynomial
    basis: IntArray


@dataclass(frozen=True)
class Condition:
    #: A linear map of V.
    image: Callable[[Polynomial], Polynomial]
    basis: IntArray
    constant: float = 0.0
    guards: Sequence[Multiplied] = ()
    #: The monomials of s, if the condition is to hold within the region alone.
    region_basis: IntArray | None = None


class Degrees(NamedTuple):
    """The degree of V, and the least that s has. Both are even."""

    of_V: int
    of_s: int

    def of_z(self, field_degree: int, discrete: bool) -> int:
        """Return the degree of z in a condition that V falls."""
        of_fall = self.of_V * field_degree if discrete else self.of_V - 1 + field_degree
        return math.ceil(max(of_fall, self.of_V + self.of_s) / 2)


def _fall(field: Sequence[Polynomial], rate: float, V: Polynomial) -> Polynomial:
    return total(V.derivative(i) * f for i, f in enumerate(field)) * (-1 / rate)


def _drop(after_step: Substitution, rate: float, V: Polynomial) -> Polynomial:
    return (V - after_step(V)) * (1 / rate)


def _falls(case: Case, degrees: Degrees, rate: float, discrete: bool) -> Condition:
    n = len(case.field)
    lowest = int(case.holds_origin)
    half = degrees.of_z(max(f.degree for f in case.field), discrete)
    guards = [Multiplied(g, monomials(n, lowest, (2 * half - g.degree) // 2)) for g in case.guards]
    image = partial(_fall, case.field, rate)
    if discrete:
        image = partial(_drop, Substitution(case.field), rate)
    return Condition(
        image=image,
        basis=monomials(n, lowest, half),
        guards=[guard for guard in guards if len(guard.basis)],
        region_basis=monomials(n, lowest, half - degrees.of_V // 2),
    )


def _keeps(bound: Polynomial, degree: int) -> Condition:
    """Return the condition that V > 1 wherever the bound is not positive."""
    half = max(degree // 2, math.ceil(bound.degree / 2))
    guard = Multiplied(-bound, monomials(bound.n, 0, (2 * half - bound.degree) // 2))
    return Condition(lambda V: V, monomials(bound.n, 0, half), constant=-1.0, guards=[guard])


def _curvature(V: Polynomial) -> Polynomial:
    """Return y' (the Hessian of V) y, as a polynomial in (x, y)."""
    n = V.n
    directions = np.eye(n, dtype=int)
    terms = [constant(2 * n, 0.0)]
    for i, j in np.ndindex(n, n):
        entry = V.derivative(i).derivative(j)
        of_y = np.tile(directions[i] + directions[j], (len(entry.powers), 1))
        terms.append(Polynomial(np.hstack([entry.powers, of_y]), entry.centres, entry.radii))
    return total(terms)


def _is_convex(n: int, degree: int) -> Condition:
    of_x = monomials(n, 0, degree // 2 - 1)
    basis = np.array([[*x, *y] for x in of_x for y in np.eye(n, dtype=int)])
    return Condition(_curvature, basis)


def conditions(
    cover: Cover, n: int, degrees: Degrees, rate: float, discrete: bool
) -> list[Condition]:
    """Return all that V must meet. `rate` is the loop's slowest decay."""
    degree = degrees.of_V
    found = [Condition(lambda V: V, monomials(n, 1, degree // 2))]
    found += [_falls(case, degrees, rate, discrete) for case in cover.cases]
    found += [_keeps(bound, degree) for bound in cover.bounds]
    # The rate of V is linear in the field. Its next value is largest at a vertex if V is convex.
    if discrete and cover.has_vertices and degree > 2:
        found.append(_is_convex(n, degree))
    return found


# --------------------------------------------------------------------------------------------------
# Check a solver's answer without trusting anything that the solver says of it.
#
# Each multiplier is rebuilt from the positive eigenvalues of its matrix, so it is a sum of squares.
# The condition's polynomial is then multiplied out anew, and differs from z'Gz by a residual. Each
# term of that can be spread over the entries of G that give its monomial. The condition holds if
# the least eigenvalue of G exceeds the norm of that correction, with an allowance for rounding.


class Proof(NamedTuple):
    """The matrices of one condition: G, that of s if it has one, and those of the guards."""

    gram: FloatArray
    region: FloatArray | None
    guards: Sequence[FloatArray]


def pair_powers(basis: IntArray) -> IntArray:
    """Return the powers of each entry of z z'."""
    return (basis[:, None] + basis).reshape(-1, basis.shape[1])


def _sum_of_squares(matrix: FloatArray, basis: IntArray) -> Polynomial:
    """Return z'Mz for the semidefinite matrix that is nearest to M."""
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(values.clip(min=0))
    return polynomial(pair_powers(basis), (root @ root.T).ravel())


def holds(condition: Condition, V: Polynomial, proof: Proof) -> bool:
    matrices = [proof.gram, *proof.guards, *([] if proof.region is None else [proof.region])]
    if not all(np.isfinite(values).all() for values in [V.centres, *matrices]):
        return False
    terms = [condition.image(V) + condition.constant]
    if condition.region_basis is not None and proof.region is not None:
        terms.append(_sum_of_squares(proof.region, condition.region_basis) * (V - 1.0))
    for (guard, basis), matrix in zip(condition.guards, proof.guards):
        terms.append(_sum_of_squares(matrix, basis) * -guard)
    gram = (proof.gram + proof.gram.T) / 2
    pairs = pair_powers(condition.basis)
    residual = total([*terms, -polynomial(pairs, gram.ravel())])

    _, which = distinct_rows(np.vstack([residual.powers, pairs]))
    of_residual, of_pairs = np.split(which, [len(residual.powers)])
    entries = np.bincount(of_pairs, minlength=len(which))[of_residual]
    if not entries.all():
        return False  # no entry of G gives this monomial
    correction = np.linalg.norm((np.abs(residual.centres) + residual.radii) / np.sqrt(entries))
    rounding = CANCELLATION * sum(np.linalg.norm(term.centres) for term in terms)
    return bool(np.linalg.eigvalsh(gram)[0] > correction + rounding)


# --------------------------------------------------------------------------------------------------
# The two semidefinite programs of the search. A condition is linear in s or in V, not in both.

# A margin beyond this gains nothing, and would only inflate the multipliers of an empty piece.
_AMPLE_MARGIN = 1.0
# A small penalty on the multipliers keeps them bounded where the margin does not.
_MULTIPLIER_PENALTY = 1e-6
# A matrix of s may also grow where it is singular, by this share of its mean eigenvalue.
_TRUST_FLOOR = 0.1

#: The matrix of each condition's s, or None where it has none.
Multipliers = Sequence[FloatArray | None]


class _Term(NamedTuple):
    """A polynomial that is linear in some unknowns: each entry adds value * unknown * monomial."""

    powers: IntArray
    values: FloatArray
    columns: IntArray
    unknowns: "cvxpy.Expression"


def _times_squares(
    cp: ModuleType, factor: Polynomial, basis: IntArray, matrix: "cvxpy.Expression"
) -> _Term:
    """Return the term factor z'Mz."""
    pairs = pair_powers(basis)
    powers = (pairs[:, None] + factor.powers).reshape(-1, factor.n)
    columns = np.repeat(np.arange(len(pairs)), len(factor.powers))
    return _Term(powers, np.tile(factor.centres, len(pairs)), columns, cp.vec(matrix, order="C"))


def _is_zero(known: Polynomial, terms: Sequence[_Term]) -> "cvxpy.Constraint":
    """Return the equations by which all coefficients of the sum vanish."""
    rows, which = distinct_rows(np.vstack([known.powers, *[term.powers for term in terms]]))
    ends = np.cumsum([len(known.powers), *[len(term.powers) for term in terms]])
    of_known, *of_terms = np.split(which, ends[:-1])
    parts = []
    for term, places in zip(terms, of_terms):
        shape = (len(rows), term.unknowns.size)
        matrix = scipy.sparse.csc_array((term.values, (places, term.columns)), shape=shape)
        parts.append(matrix @ term.unknowns)
    equations: cvxpy.Constraint = reduce(add, parts) == -np.bincount(
        of_known, known.centres, len(rows)
    )
    return equations


class _Squares:
    """The unknown matrices of one condition, with G = (a semidefinite one) + margin I."""

    def __init__(self, cp: ModuleType, condition: Condition, margin: "cvxpy.Expression | float"):
        def semidefinite(basis: IntArray) -> "cvxpy.Variable":
            matrix: cvxpy.Variable = cp.Variable((len(basis), len(basis)), PSD=True)
            return matrix

        minus_one = constant(condition.basis.shape[1], -1.0)
        self.gram = semidefinite(condition.basis) + margin * np.eye(len(condition.basis))
        self.guards = [semidefinite(guard.basis) for guard in condition.guards]
        self.terms = [_times_squares(cp, minus_one, condition.basis, self.gram)]
        for (guard, basis), matrix in zip(condition.guards, self.guards):
            self.terms.append(_times_squares(cp, -guard, basis, matrix))

    def proof(self, region: FloatArray | None) -> Proof:
        return Proof(np.array(self.gram.value), region, [np.array(m.value) for m in self.guards])


def _solved(cp: ModuleType, cost: object, equations: Sequence["cvxpy.Constraint"]) -> bool:
    problem = cp.Problem(cp.Minimize(cost), equations)
    return ran_to_its_end(problem) and problem.status in cp.settings.SOLUTION_PRESENT


def best_multipliers(condition: Condition, V: Polynomial) -> Proof | None:
    """Return the matrices that meet a condition for this V by the widest margin, if any."""
    cp = import_cvxpy("region_of_attraction")
    margin = cp.Variable()
    squares = _Squares(cp, condition, margin)
    terms = list(squares.terms)
    multipliers = list(squares.guards)
    region = None
    if condition.region_basis is not None:
        region = cp.Variable((len(condition.region_basis),) * 2, PSD=True)
        terms.append(_times_squares(cp, V - 1.0, condition.region_basis, region))
        multipliers.append(region)
    equations = [_is_zero(condition.image(V) + condition.constant, terms), margin <= _AMPLE_MARGIN]
    cost = _MULTIPLIER_PENALTY * sum(map(cp.trace, multipliers)) - margin
    if not _solved(cp, cost, equations):
        return None
    return squares.proof(None if region is None else region.value)


def _linear_in_V(
    condition: Condition, s: Polynomial, basis: IntArray, coefficients: "cvxpy.Expression"
) -> _Term:
    """Return the term image(V) + s V."""
    singles = [polynomial(powers[None], np.ones(1)) for powers in basis]
    images = list(map(condition.image, singles))
    if s.degree or s.at_origin:
        images = [image + s * single for image, single in zip(images, singles)]
    return _Term(
        powers=np.vstack([image.powers for image in images]),
        values=np.concatenate([image.centres for image in images]),
        columns=np.repeat(np.arange(len(basis)), [len(image.powers) for image in images]),
        unknowns=coefficients,
    )


def best_function(
    conditions: Sequence[Condition],
    multipliers: Multipliers,
    shape: Shape,
    degree: int,
    margin: float,
    trust: float = 0.0,
) -> tuple[Polynomial, list[Proof]] | None:
    """Return the V that gains the most volume over this shape, to first order.

    With no `trust`, each s is given. Otherwise it may change by that share, and the product s V is
    linearised, so that the result is only a guess.
    """
    cp = import_cvxpy("region_of_attraction")
    basis = monomials(shape.V.n, 2, degree)
    coefficients = cp.Variable(len(basis))
    equations = []
    unknown = []
    for condition, matrix in zip(conditions, multipliers):
        squares = _Squares(cp, condition, margin)
        terms = list(squares.terms)
        s = constant(condition.basis.shape[1], 0.0)
        change = cp.Constant(0.0)
        if matrix is not None and condition.region_basis is not None:
            s = _sum_of_squares(matrix, condition.region_basis)
            if trust:
                change = cp.Variable(matrix.shape, symmetric=True)
                floor = _TRUST_FLOOR * np.trace(matrix) / len(matrix) * np.eye(len(matrix))
                equations += [change >> -trust * matrix, change << trust * (matrix + floor)]
                terms.append(_times_squares(cp, shape.V - 1.0, condition.region_basis, change))
        terms.append(_linear_in_V(condition, s, basis, coefficients))
        equations.append(_is_zero(-s + condition.constant, terms))
        unknown.append((squares, change))
    if not _solved(cp, shape.shrinkage(basis) @ coefficients, equations):
        return None
    proofs = [
        squares.proof(None if matrix is None else matrix + change.value)
        for (squares, change), matrix in zip(unknown, multipliers)
    ]
    return polynomial(basis, coefficients.value), proofs
