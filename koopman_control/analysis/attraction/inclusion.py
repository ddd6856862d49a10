"""Cover a closed loop by polynomial ones, so that a proof for all of them holds for it.

- Each way in which the inputs can saturate is a *piece*, which holds where its guards are >= 0.
- In continuous time, the field is multiplied by its polynomial denominators. Where they are
  positive, that changes the speed along each path but not the path.
- Any other function is enclosed on a box by a Taylor model, which leaves each equation within an
  envelope. Each choice of the envelopes' signs is a *vertex*, and the true field lies between them.

The Taylor models are written in *features*: the states, each linear demand, and each linear
argument of a function. A bound on such a sum is far tighter than those on its terms.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...algebra.enclosures import (
    Polynomial,
    Substitution,
    TaylorModel,
    Unbounded,
    constant,
    linear_forms,
    total,
)
from ...algebra.functions import RealFunction, subexpressions
from ...arrays import FloatArray
from .loop import ClosedLoop

# The order of a Taylor model that is to keep a polynomial whole. No equation has a higher degree.
_EXACT = 10_000
# No polynomial follows an exponential or a sine while its argument moves further than this.
_WIDEST_ARGUMENT = 200.0


class Case(NamedTuple):
    """A polynomial field or map, which must make V fall wherever the guards are >= 0."""

    field: Sequence[Polynomial]
    guards: Sequence[Polynomial]
    holds_origin: bool


class Cover(NamedTuple):
    """The cases, and the polynomials that must be positive on the region for them to hold."""

    cases: list[Case]
    bounds: list[Polynomial]
    #: Whether the true field lies between the cases, and is not one of them.
    has_vertices: bool


def _without_denominators(
    rhs: Sequence[sp.Expr], states: Sequence[sp.Symbol]
) -> tuple[list[sp.Expr], dict[sp.Expr, int]]:
    """Return the field times its polynomial denominators, and those with their powers."""
    parts = []
    for expr in rhs:
        numerator, denominator = expr.as_numer_denom()
        own = {}
        for base, power in denominator.as_powers_dict().items():
            is_in_states = base.free_symbols and base.free_symbols <= set(states)
            if is_in_states and base.is_polynomial(*states) and sp.S(power).is_Integer:
                own[base] = int(power)
            else:
                numerator /= base**power
        parts.append((numerator if own else expr, own))
    common = {base: max(own.get(base, 0) for _, own in parts) for _, each in parts for base in each}
    cleared = [
        numerator * sp.Mul(*[base ** (power - own.get(base, 0)) for base, power in common.items()])
        for numerator, own in parts
    ]
    return cleared, common


def _is_curved(part: sp.Expr) -> bool:
    """Tell whether this is a function that no polynomial equals."""
    if part.is_Pow:
        return not (part.is_number or (part.exp.is_Integer and part.exp > 0))
    return bool(part.is_Function and not part.is_number)


def _takes_pure_number(part: sp.Expr) -> bool:
    """Tell whether this is a function, such as exp or sin, whose argument can have no unit."""
    return bool(part.is_Function) and not isinstance(part, RealFunction | sp.log)


class Inclusion:
    """A closed loop in deviations d from its equilibrium. The features are `features @ d`."""

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop = loop
        self.n = len(loop.states)
        self.discrete = loop.plant.discrete
        self._unsaturated = (0,) * len(loop.demands)
        rhs = list(loop.rhs)
        deviations = dict(zip(loop.states, linear_forms(np.eye(self.n))))
        exact = TaylorModel(deviations, np.ones(self.n), _EXACT)

        self._denominators = []
        if not self.discrete:
            rhs, powers = _without_denominators(rhs, loop.states)
            speed = np.prod([exact(base).at_origin ** power for base, power in powers.items()])
            rhs = [f / float(speed) for f in rhs]
            self._denominators = [exact(base) * (1 / exact(base).at_origin) for base in powers]
        self._rhs = rhs

        parts = subexpressions(*rhs, *loop.demands, *loop.restrictions)
        curved = [part for part in parts if _is_curved(part)]
        self._pure_arguments = [part.args[0] for part in curved if _takes_pure_number(part)]
        forms = {x: exact(x) for x in loop.states}
        for expr in [*loop.demands, *[part.args[0] for part in curved]]:
            is_in_states = expr.free_symbols and expr.free_symbols <= set(loop.states)
            if is_in_states and expr.is_polynomial(*loop.states) and exact(expr).degree == 1:
                forms[expr] = exact(expr)
        self.features, self._known = _features(forms)
        #: The degree of a loop that is polynomial and needs no bounds, and otherwise 0.
        self.degree = 0
        if not curved:
            self.degree = max(1, *[f.degree for f in self.taylor_field(_EXACT)])

    @property
    def is_smooth_polynomial(self) -> bool:
        """Whether one polynomial field is the loop everywhere."""
        return bool(self.degree and self.loop.limits is None and not self._denominators)

    def gains_over_limits(self) -> list[FloatArray]:
        """Return each limited input's slope, over its distance from the nearer limit."""
        if self.loop.limits is None:
            return []
        model = TaylorModel(self._known, np.zeros(len(self.features)), 1)
        room = np.abs(np.array(self.loop.limits)).min(axis=0)
        return [model(k).slope @ self.features / size for k, size in zip(self.loop.demands, room)]

    def _sides(self) -> list[list[int]]:
        """Return the ways of each input: 0 for free, -1 at its lower limit, 1 at its upper one."""
        limits = self.loop.limits
        if limits is None or self.loop.avoids_limits:
            return [[0] for _ in self.loop.demands]
        return [[0, *np.array([-1, 1])[np.isfinite(pair)].tolist()] for pair in zip(*limits)]

    def _model(self, piece: Sequence[int], box: FloatArray, order: int) -> TaylorModel:
        loop = self.loop
        model = TaylorModel(self._known, box, order)
        for j, (u, side) in enumerate(zip(loop.plant.equations.inputs, piece)):
            value = model(loop.demands[j]).without_constant()
            if side and loop.limits is not None:
                value = constant(len(box), loop.limits[side > 0][j])
            model.define(u, value)
        for expr in loop.restrictions:
            model(expr)  # which keeps the region within its domain
        return model

    def _guards(self, piece: Sequence[int], model: TaylorModel) -> list[list[Polynomial]]:
        """Return, for each input, what is >= 0 on this piece, whatever the model's error."""
        limits = self.loop.limits
        guards: list[list[Polynomial]] = [[] for _ in piece]
        for j, side in enumerate(piece if limits else ()):
            demand, error = model.split(model(self.loop.demands[j]).without_constant())
            if self.loop.avoids_limits:
                error = -error  # these become bounds, which must hold in the worst case
            for end, limit in zip((-1, 1), np.array(limits)[:, j]):
                if np.isfinite(limit) and side in (0, end):
                    beyond = demand * (1 / limit) - 1.0
                    guards[j].append((beyond if side else -beyond) + error * (1 / abs(limit)))
        return guards

    def _field(self, piece: Sequence[int], model: TaylorModel) -> list[Polynomial]:
        field = [model(f) for f in self._rhs]
        if any(piece):
            return field
        # The centre is an exact equilibrium, so these constants are zero but for their rounding.
        return [f.without_constant() for f in field]

    def taylor_field(self, order: int) -> list[Polynomial]:
        """Return the unsaturated loop to this order, in d."""
        piece = self._unsaturated
        model = self._model(piece, np.zeros(len(self.features)), order)
        in_states = Substitution(linear_forms(self.features))
        return [in_states(f) for f in self._field(piece, model)]

    def can_enclose(self, reach: FloatArray, order: int) -> bool:
        """Tell whether the Taylor models are of any use for deviations within +-reach."""
        piece = self._unsaturated
        try:
            model = self._model(piece, np.abs(self.features) @ reach, order)
            self._field(piece, model)
        except Unbounded:
            return False
        moves = [np.ptp(model.bounds(model(argument))) for argument in self._pure_arguments]
        return all(move <= _WIDEST_ARGUMENT for move in moves)

    def cover(self, axes: FloatArray, box: FloatArray, order: int) -> Cover:
        """Return the cases in the coordinates c of d = axes @ c, for features within +-box."""
        features = linear_forms(self.features @ axes)
        rewritten = Substitution(features)
        inverse = np.linalg.inv(axes)

        def in_coordinates(field: Sequence[Polynomial]) -> list[Polynomial]:
            return [total(f * weight for f, weight in zip(field, row)) for row in inverse]

        cases = []
        bounds = list(map(Substitution(linear_forms(axes)), self._denominators))
        bounded = np.zeros(len(box), dtype=bool)
        has_vertices = False
        for piece in itertools.product(*self._sides()):
            model = self._model(piece, box, order)
            parts = [tuple(map(rewritten, model.split(f))) for f in self._field(piece, model)]
            guards = [list(map(rewritten, each)) for each in self._guards(piece, model)]
            if self.loop.avoids_limits:
                bounds += itertools.chain(*guards)
                guards = []
            flat = [guard for each in guards for guard in _paired(each)]
            choices = [[q - error, q + error] if error.degree else [q] for q, error in parts]
            for vertex in itertools.product(*choices):
                cases.append(Case(in_coordinates(vertex), flat, not any(piece)))
            has_vertices |= any(error.degree for _, error in parts)
            bounded |= model.bounded
        for i in np.flatnonzero(bounded):
            bounds.append(features[i] * features[i] * -(box[i] ** -2) + 1.0)
        return Cover(cases, bounds, has_vertices)

    def size(self, box: FloatArray, order: int) -> tuple[int, int]:
        """Return the number of cases and their degree, without making them."""
        piece = self._unsaturated
        field = self._field(piece, self._model(piece, box, order))
        vertices = 2 ** sum(bool(f.radii.any()) for f in field)
        return math.prod(map(len, self._sides())) * vertices, max(f.degree for f in field)


def _paired(guards: Sequence[Polynomial]) -> Sequence[Polynomial]:
    """Return two linear guards as their product, which multipliers of a lower degree can use."""
    if [guard.degree for guard in guards] == [1, 1]:
        return [guards[0] * guards[1]]
    return guards


def _features(forms: dict[sp.Expr, Polynomial]) -> tuple[FloatArray, dict[sp.Expr, Polynomial]]:
    """Return the distinct directions of these affine forms, and each form in those features."""
    directions: list[FloatArray] = []
    places = {}
    for expr, form in forms.items():
        leading = form.slope[np.flatnonzero(form.slope)[0]]
        direction = form.slope / leading
        equal = [i for i, known in enumerate(directions) if np.array_equal(known, direction)]
        if not equal:
            directions.append(direction)
        places[expr] = (equal[0] if equal else len(directions) - 1), leading
    variables = linear_forms(np.eye(len(directions)))
    known = {e: variables[i] * factor + forms[e].at_origin for e, (i, factor) in places.items()}
    return np.array(directions), known
