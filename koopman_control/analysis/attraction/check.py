"""Check a solver's answer without trusting anything that the solver says of it.

Each multiplier is rebuilt from the positive eigenvalues of its matrix, so it is a sum of squares.
The condition's polynomial is then multiplied out anew, and differs from z'Gz by a residual. Each
term of that can be spread over the entries of G that give its monomial. The condition holds if the
least eigenvalue of G exceeds the norm of that correction, with an allowance for rounding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...algebra.balls import Polynomial, distinct_rows, polynomial, total
from ...arrays import FloatArray, IntArray
from ...linalg.tolerances import CANCELLATION
from .conditions import Condition


class Proof(NamedTuple):
    """The matrices of one condition: G, that of s if it has one, and those of the guards."""

    gram: FloatArray
    region: FloatArray | None
    guards: Sequence[FloatArray]


def pair_powers(basis: IntArray) -> IntArray:
    """Return the powers of each entry of z z'."""
    return (basis[:, None] + basis).reshape(-1, basis.shape[1])


def sum_of_squares(matrix: FloatArray, basis: IntArray) -> Polynomial:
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
        terms.append(sum_of_squares(proof.region, condition.region_basis) * (V - 1.0))
    for (guard, basis), matrix in zip(condition.guards, proof.guards):
        terms.append(sum_of_squares(matrix, basis) * -guard)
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
