"""Write a closed loop in deviations from its exact equilibrium.

A proof treats the rate at the centre as zero, and a point in floats only makes it small. So the
point is corrected by iterative refinement: the residual is computed with a hundred digits, and each
correction from it in floats. That gains some fifteen digits a step at a simple equilibrium, and
fails where there is none. The shift to the centre is then made in exact fractions, so that the
terms which cancel far from the origin leave no error in the coefficients.

Source, for iterative refinement: N. J. Higham, "Accuracy and Stability of Numerical Algorithms".
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...algebra.functions import Whole, real_value, rebuilt
from ...algebra.polynomials import rational
from ...algebra.taylor import partial_derivative
from ...arrays import FloatArray
from ...linalg.scaling import equilibrate, least_step
from ...numeric.rounding import term_sizes
from ...systems.equilibria.point import Point

_DIGITS = 100
# The residual that may remain, as a share of its terms. It moves the centre by far less than the
# spacing of floats, however ill-conditioned the loop is.
_RESIDUAL = 1e-40
# From four digits, three steps reach the precision of floats, and two more that residual. The rest
# are for ill-conditioned loops. A multiple root, which has no proof, would need dozens.
_MOST_STEPS = 12
# Corrections that cancel to this share of the largest were the noise of the linear solves.
_CORRECTION_NOISE = 1e-30
# A fraction with a larger denominator is no simpler than its float, and its powers may overflow.
_LONGEST_DENOMINATOR = 10**15


class Centred(NamedTuple):
    """The equilibrium, and the loop's equations in the deviations of its states and inputs."""

    point: Point
    rhs: tuple[sp.Expr, ...]
    demands: tuple[sp.Expr, ...]


def _in_fractions(expr: sp.Expr) -> sp.Expr:
    def exact(part: sp.Expr) -> sp.Expr:
        if isinstance(part, Whole):
            return part.args[0]
        return rational(float(part)) if part.is_Float else part

    return rebuilt(sp.S(expr), exact)


def _precise(exprs: Sequence[sp.Expr], point: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Expr]:
    values = {x: sp.Float(value, _DIGITS) for x, value in point.items()}
    return [expr.xreplace(values).evalf(_DIGITS) for expr in exprs]


def _floats(numbers: Sequence[sp.Expr]) -> FloatArray:
    return np.array([real_value(number) for number in numbers])


def _exact_root(
    residuals: Sequence[sp.Expr], states: Sequence[sp.Symbol], near: FloatArray
) -> dict[sp.Symbol, sp.Expr] | None:
    """Return the simple root beside a point, in fractions, or None."""
    start = dict(zip(states, map(rational, near)))
    terms = term_sizes(residuals, dict(zip(states, near)))
    slopes = [partial_derivative(residual, x) for residual in residuals for x in states]
    root = dict(start)
    largest_steps = np.zeros(len(states))
    allowed = _RESIDUAL * terms
    for _ in range(_MOST_STEPS):
        error = _floats(_precise(residuals, root))
        if (np.abs(error) <= allowed).all():
            for x, step in zip(states, largest_steps):
                if abs(root[x] - start[x]) <= _CORRECTION_NOISE * step:
                    root[x] = start[x]
            return root
        slope = _floats(_precise(slopes, root)).reshape(len(states), -1)
        if not (np.isfinite(error).all() and np.isfinite(slope).all()):
            return None
        steps, _ = least_step(slope, error, equilibrate(slope).columns)
        root = {x: root[x] - sp.Rational(step) for x, step in zip(states, steps.tolist())}
        largest_steps = np.maximum(largest_steps, np.abs(steps))
        allowed = _RESIDUAL * (terms + np.abs(slope) @ largest_steps)
    return None


def _multiplied_out(part: sp.Expr) -> sp.Expr:
    """Collect the polynomial terms of a sum, which lets them cancel exactly."""
    if not part.is_Add or part.is_number:
        return part
    return sp.Add(*[sp.expand(term) if term.is_polynomial() else term for term in part.args])


def _shifted(expr: sp.Expr, centre: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    shift = {x: x + value for x, value in centre.items() if value and expr.has(x)}
    if shift:
        expr = rebuilt(expr.xreplace(shift), _multiplied_out)
    long = [number for number in expr.atoms(sp.Rational) if number.q > _LONGEST_DENOMINATOR]
    return expr.xreplace({number: sp.Float(number, 17) for number in long})


def centred(
    rhs: Mapping[sp.Symbol, sp.Expr],
    demands: Mapping[sp.Symbol, sp.Expr],
    near: FloatArray,
    discrete: bool,
) -> Centred | None:
    """Return x' = rhs(x, u), u = demands(x) around its equilibrium beside `near`, if it has one."""
    updates = {x: _in_fractions(f) for x, f in rhs.items()}
    laws = {u: _in_fractions(demand) for u, demand in demands.items()}
    residuals = [f.xreplace(laws) - (x if discrete else 0) for x, f in updates.items()]
    root = _exact_root(residuals, list(rhs), near)
    if root is None:
        return None
    inputs = [
        law if law.is_Rational else sp.Rational(value)
        for law, value in zip(laws.values(), _precise(list(laws.values()), root))
    ]
    centre = root | dict(zip(laws, inputs))
    return Centred(
        Point(_floats(list(root.values())), _floats(inputs)),
        tuple(_shifted(f - (root[x] if discrete else 0), centre) for x, f in updates.items()),
        tuple(_shifted(law - centre[u], centre) for u, law in laws.items()),
    )


def deviations_of(
    exprs: Sequence[sp.Expr], symbols: Sequence[sp.Symbol], point: Point
) -> tuple[sp.Expr, ...]:
    """Return other expressions of the states and inputs in their deviations from a point."""
    centre = dict(zip(symbols, map(rational, np.concatenate(point))))
    return tuple(_shifted(_in_fractions(expr), centre) for expr in exprs)
