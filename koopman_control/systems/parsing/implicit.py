"""Solve equations that are linear in the highest derivatives, M(x) a = F(x, u), for those.

Each unknown is matched with an equation, and the pairs are sorted into blocks that can be solved
one after another. A block is solved by Cramer's rule. Elimination would divide by pivots that may
vanish at some state, and the determinant vanishes only where the plant has no solution.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse import csgraph, csr_array

from ...algebra.functions import operations, subexpressions
from ...algebra.taylor import partial_derivative
from ...errors import EquationError
from ...linalg.graph import blocks
from ...linalg.scaling import equilibrated_rank
from ...numeric.compiled import Compiled
from . import limits

#: The most unknowns in one block. A determinant of this size has 720 terms.
MAX_COUPLED = 6
# A matrix counts as singular if it is so at this many random points.
_RANK_TRIALS = 3


class Residual(NamedTuple):
    """An expression that an equation sets to zero, and the equation's name in messages."""

    expr: sp.Expr
    where: str


def _cramer(M: Sequence[Sequence[sp.Expr]], F: Sequence[sp.Expr]) -> list[sp.Expr]:
    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> sp.Expr:
        if not rows:
            return sp.S.One
        terms = []
        for place, column in enumerate(columns):
            rest = columns[:place] + columns[place + 1 :]
            terms.append((-1) ** place * M[rows[0]][column] * minor(rows[1:], rest))
        return sp.Add(*terms)

    every = tuple(range(len(F)))

    def without(index: int) -> tuple[int, ...]:
        return every[:index] + every[index + 1 :]

    solution = []
    for j in every:
        terms = [(-1) ** (i + j) * F[i] * minor(without(i), without(j)) for i in every]
        solution.append(sp.Add(*terms) / minor(every, every))
    return solution


def _is_singular(M: Sequence[Sequence[sp.Expr]], params: Mapping[sp.Symbol, float]) -> bool:
    entries = [entry for row in M for entry in row]
    variables = sorted(sp.Tuple(*entries).free_symbols - params.keys(), key=str)
    matrix = Compiled(entries, variables, list(params))
    rng = np.random.default_rng(0)
    for point in rng.uniform(0, 1, (_RANK_TRIALS, len(variables))):
        values = matrix(point, np.array(list(params.values()))).reshape(len(M), len(M))
        if not np.isfinite(values).all() or equilibrated_rank(values) == len(M):
            return False
    return True


def _solve_block(
    residuals: Sequence[Residual], unknowns: Sequence[sp.Symbol], params: Mapping[sp.Symbol, float]
) -> list[sp.Expr]:
    names = ", ".join(unknown.name for unknown in unknowns)
    if len(unknowns) > MAX_COUPLED:
        raise EquationError(
            f"{names} must be solved for together, past the limit of {MAX_COUPLED}. Write the "
            "plant as a control.nlsys that solves for them numerically"
        )
    M = [[partial_derivative(expr, unknown) for unknown in unknowns] for expr, _ in residuals]
    for row, residual in zip(M, residuals):
        if any(entry.has(*unknowns) for entry in row):
            raise EquationError(
                f"{residual.where} is not linear in {names}, so it may have several solutions. "
                "Solve it for the one that you mean"
            )
    if _is_singular(M, params):
        raise EquationError(
            f"the equations do not determine {names}: the matrix that multiplies them is singular. "
            "Look for a repeated equation, or a mass of zero"
        )
    at_zero = dict.fromkeys(unknowns, sp.S.Zero)
    return _cramer(M, [-expr.xreplace(at_zero) for expr, _ in residuals])


def solve(
    residuals: Sequence[Residual], unknowns: Sequence[sp.Symbol], params: Mapping[sp.Symbol, float]
) -> list[sp.Expr]:
    """Return the value of each unknown. There must be as many equations."""
    held = [set(subexpressions(residual.expr)) for residual in residuals]
    pattern = np.array([[unknown in parts for unknown in unknowns] for parts in held])
    rows = csgraph.maximum_bipartite_matching(csr_array(pattern), perm_type="row")
    for unknown, row in zip(unknowns, rows):
        if row < 0:
            raise EquationError(
                f"no equation is left to give {unknown.name}. Look for a repeated equation"
            )
    solved: dict[sp.Symbol, sp.Expr] = {}
    for block in blocks(pattern[rows]):
        chosen = [residuals[row] for row in rows[block]]
        known = [Residual(expr.xreplace(solved), where) for expr, where in chosen]
        for residual in known:
            if operations(residual.expr) > limits.MAX_OPERATIONS:
                raise EquationError(f"in {residual.where}: {limits.TOO_MANY_OPERATIONS}")
        own = [unknowns[j] for j in block]
        solved.update(zip(own, _solve_block(known, own, params)))
    return [solved[unknown] for unknown in unknowns]
