"""A model rewritten around an operating point, so that a design does not feel the origin.

Far from the origin, powers of x cancel each other, and a closed set of them is needlessly large.

A scheduled A(x) is one of many exact factorings, and `lift` picks it around the origin. The
choice has no effect on z = phi(x), but it decides how an estimate of z behaves away from there,
and which gains shield placed poles. Around the operating point, neither depends on the origin.

So the plant is lifted again, in the deviation d = x - xe. The binomial theorem,

    (d + xe)^p = the sum over k of (p choose k) xe^(p - k) d^k,

gives the linear map between the observables of the two models.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..algebra.polynomials import rational
from ..arrays import FloatArray
from ..errors import LiftingError
from ..lifting import search
from ..lifting.operator import Dynamics
from ..numeric.equations import Equations
from ..systems.equilibria.drift import moving_states
from ..systems.equilibria.point import Point
from .numeric_model import NumericModel

# A product, as the set of its factors, each with its power. The empty set is the constant 1.
_Term = frozenset[tuple[sp.Expr, int]]
# What is added to each state.
_Shift = Mapping[sp.Symbol, float]


class _Summand(NamedTuple):
    """weight * base^power."""

    weight: float
    base: sp.Expr
    power: int


class _Column(NamedTuple):
    """The index of an observable that is a single term, and that term's weight in it."""

    position: int
    weight: float


@dataclass(frozen=True)
class CentredModel:
    """A model, its operating point, and the maps between its z - ze and the user's model's."""

    numeric: NumericModel
    point: Point
    to_model: FloatArray
    from_model: FloatArray


def centre(numeric: NumericModel, point: Point) -> CentredModel:
    """Return the model in deviations from the point.

    It comes back as it is where its A is constant, or where the same observables do not span
    the deviations' observables.
    """
    identity = np.eye(numeric.size)
    unchanged = CentredModel(numeric, point, identity, identity)
    at_origin = not point.x.any() and not point.u.any()
    if at_origin or not numeric.scheduled:
        return unchanged
    equations = _in_deviations(numeric, point)
    most_observables = numeric.size + 1  # the deviations may need the constant as well
    try:
        lifting = search.by_degree(
            Dynamics(equations), numeric.p, numeric.cutoff_degree, most_observables
        )
    except LiftingError:
        return unchanged
    in_deviations = NumericModel(lifting, numeric.plant.with_equations(equations))
    to_model = coordinates(numeric, in_deviations, point.x)
    from_model = coordinates(in_deviations, numeric, -point.x)
    if to_model is None or from_model is None:
        return unchanged
    origin = Point(np.zeros(numeric.n), np.zeros(numeric.m))
    return CentredModel(in_deviations, origin, to_model, from_model)


def constant_lifting(numeric: NumericModel, point: Point) -> NumericModel | None:
    """Return the deviations' own lifting with a constant A, if it serves as well as `numeric`."""
    has_only_states = np.count_nonzero(numeric.varying) == numeric.n
    if numeric.scheduled or has_only_states or not point.x.any():
        return None
    equations = _in_deviations(numeric, point)
    # State feedback needs no observables for the outputs.
    equations = replace(equations, outputs=equations.states)
    try:
        lifting = search.constant(equations, numeric.p, [], numeric.size)
    except LiftingError:
        return None
    loses_constant_B = lifting.B.symbols and numeric.has_constant_B
    if loses_constant_B:
        return None
    return NumericModel(lifting, numeric.plant)


def _in_deviations(numeric: NumericModel, point: Point) -> Equations:
    """Return the plant's equations around the point, with no constant left by its rounding."""
    around_point = numeric.plant.equations.around(point.x, point.u)
    equations = around_point.at(numeric.p)
    at_rest = dict.fromkeys(equations.variables, sp.S.Zero)
    drifts = moving_states(numeric.plant, point)
    rhs = tuple(f if moves else f - f.xreplace(at_rest) for f, moves in zip(equations.rhs, drifts))
    return replace(equations, rhs=rhs)


def coordinates(source: NumericModel, target: NumericModel, shift: FloatArray) -> FloatArray | None:
    """Return M with source.phi(x + shift) = M target.phi(x) + a constant, if one is found.

    It is found if each term on the left is, up to a factor, one of the target's observables.
    """
    states = source.plant.equations.states
    columns = _single_terms(target, dict.fromkeys(states, 0.0))
    shift_of_state = dict(zip(states, shift.tolist()))
    matrix = np.zeros((source.size, target.size))
    for row, observable in enumerate(source.observables):
        for term, weight in _expand(observable, shift_of_state).items():
            if not term:  # the constant
                continue
            if term not in columns:
                return None
            column = columns[term]
            matrix[row, column.position] = weight / column.weight
    return matrix


def _single_terms(model: NumericModel, no_shift: _Shift) -> dict[_Term, _Column]:
    """Return where each term stands that is an observable on its own."""
    columns = {}
    for position, observable in enumerate(model.observables):
        weights = _expand(observable, no_shift)
        if len(weights) == 1:
            term, weight = weights.popitem()
            columns[term] = _Column(position, weight)
    return columns


def _expand(observable: sp.Expr, shift: _Shift) -> dict[_Term, float]:
    """Return the weight of each term of observable(x + shift)."""
    weights: dict[_Term, float] = defaultdict(float)
    for summand in sp.Add.make_args(observable):
        coefficient, product = summand.as_coeff_Mul()
        factors = () if product == 1 else sp.Mul.make_args(product)
        sums = [_expand_factor(factor, shift) for factor in factors]
        # Multiply the sums out: each term takes one summand from each.
        for choice in itertools.product(*sums):
            term = frozenset((part.base, part.power) for part in choice if part.power)
            weights[term] += float(coefficient) * math.prod(part.weight for part in choice)
    return weights


def _expand_factor(factor: sp.Expr, shift: _Shift) -> list[_Summand]:
    """Return factor(x + shift) as a sum. Only a power of a state has several summands."""
    base, power = factor.as_base_exp()
    if base in shift and power.is_Integer and power > 0:
        return _binomial(base, int(power), shift[base])
    shifted_states = {x: x + rational(shift[x]) for x in factor.free_symbols & shift.keys()}
    return [_Summand(1.0, factor.xreplace(shifted_states), 1)]


def _binomial(x: sp.Expr, power: int, shift: float) -> list[_Summand]:
    """Return the summands of (x + shift)^power."""
    if not shift:
        return [_Summand(1.0, x, power)]
    return [_Summand(math.comb(power, k) * shift ** (power - k), x, k) for k in range(power + 1)]
