"""The exact matrices of a plant on a given basis of observables z = phi(x).

The image of z at zero input gives A, and what the input adds to that image gives B:

    z' = A(x) z + B(x, u) u,    y = C z + D(x, u) u.

For x' = f(x) + g(x) u this is B = (dphi/dx) g, as in L. C. Iacob, M. Schoukens and R. Tóth,
"Finite Dimensional Koopman Form of Polynomial Nonlinear Systems", 2023.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np
import sympy as sp

from ..algebra.polynomials import Key, Poly, accumulate
from ..algebra.ring import Ring
from ..algebra.taylor import Feature
from ..arrays import BoolArray, FloatArray
from ..numeric.equations import Equations
from . import factoring
from .closure import Basis, Coordinates, basis_of, budget_for
from .operator import Closes, Dynamics
from .term_matrix import TermMatrix

# --------------------------------------------------------------------------------------------------
# The bilinear form z' = A z + sum of (N_i z + b_i) u_i, where a basis has one.


def _input_gains(
    images: Sequence[Poly], basis: Basis, equations: Equations
) -> list[TermMatrix] | None:
    """Return [N_i, b_i] for each input, or None if the forced images are not of that form."""
    ring = basis.ring
    m = ring.ninputs
    size = len(basis)
    gains = [TermMatrix((size, size + 1), ring, equations) for _ in range(m)]
    constant_feature = Feature((0,) * len(equations.variables))
    split_one = basis.split_monomial(ring.lifted_one)
    for row, image in enumerate(images):
        for component, part in ring.components(image).items():
            input_powers = ring.input_powers(component)
            if not any(input_powers):
                continue  # this part belongs to A
            is_one_input = sum(input_powers) == 1 and any(input_powers[:m])
            if not is_one_input:
                return None
            entries = _affine_coordinates(part, basis, split_one)
            if entries is None:
                return None
            constant = ring.monomial(component[m:], ring.nlifted + m)
            gains[input_powers.index(1)].add(row, entries, constant_feature, constant)
    return gains


def _affine_coordinates(
    poly: Poly, basis: Basis, split_one: tuple[Coordinates, Poly]
) -> Coordinates | None:
    """Return the coordinates of `poly` in (z, 1), or None if it has none.

    `split_one` is what `basis.split` gives for the constant 1.
    """
    ring = basis.ring
    offset = len(basis)  # the index of the 1 in (z, 1)
    varying = dict(poly)
    constant = varying.pop(ring.lifted_one, ring.domain.zero)
    coordinates, rest = basis.split(varying)
    coordinates[offset] = constant

    # With an observable such as x^2 + 1, x^2 is outside the span, yet it is that observable less
    # 1. In such a case the rest is a multiple of the rest that 1 leaves.
    coordinates_of_one, rest_of_one = split_one
    if rest and rest_of_one:
        key = next(iter(rest_of_one))
        multiple = rest.get(key, ring.domain.zero) * ring.field.reciprocal(rest_of_one[key])
        accumulate(rest, rest_of_one, -multiple)
        accumulate(coordinates, coordinates_of_one, -multiple)
        accumulate(coordinates, {offset: ring.domain.one}, multiple)
    if rest:
        return None
    return coordinates


# --------------------------------------------------------------------------------------------------
# The exact matrices of a plant on a given basis of observables z = phi(x).

Kind = Literal["lti", "bilinear", "lpv", "quasi-lpv"]


class _Recipe(NamedTuple):
    """What a lifting follows from, with the basis's coefficients as SymPy numbers."""

    equations: Equations
    observables: Sequence[sp.Expr]
    surds: bool
    closes: Closes
    elements: list[dict[Key, sp.Expr]]
    p: FloatArray
    degree: int
    note: str
    pinned: bool


class Lifting:
    """z' = A(x) z + B(x, u) u and y = C z + D(x, u) u. All but A is built on first use.

    Attributes
    ----------
    basis
        The observables. The lifting takes it over, and appends the constant if A needs it.
    p
        The parameter values at which it was found.
    degree
        The degree up to which smooth terms are expanded, or 0.
    note
        A sentence for the user on how the basis was found.
    pinned
        Whether parameter values went into the observables, so that the matrices hold for those
        values only.
    """

    dynamics: Dynamics
    ring: Ring
    equations: Equations
    basis: Basis
    p: FloatArray
    degree: int
    note: str
    pinned: bool
    A: TermMatrix

    def __init__(
        self,
        dynamics: Dynamics,
        basis: Basis,
        p: FloatArray,
        *,
        degree: int = 0,
        note: str = "",
        pinned: bool = False,
    ) -> None:
        self.dynamics = dynamics
        self.ring = dynamics.ring
        self.equations = dynamics.equations
        self.basis = basis
        self.p = p
        self.degree = degree
        self.note = note
        self.pinned = pinned
        # A comes first, since it settles the size. The images are taken one by one, so that a
        # constant that joins the basis on the way gets its row too.
        budget = budget_for(len(basis))
        images = (dynamics.drift(element, budget) for element in basis.elements)
        self.A = factoring.over_observables(images, basis, dynamics.equations, p, degree)

    def __reduce__(self) -> tuple[Callable[[_Recipe], "Lifting"], tuple[_Recipe]]:
        # SymPy's fields and our caches do not pickle reliably, so send what they follow from.
        to_sympy = self.ring.domain.to_sympy
        elements = []
        for element in self.basis.elements:
            elements.append({key: to_sympy(value) for key, value in element.items()})
        recipe = _Recipe(
            equations=self.equations,
            observables=self.dynamics.observables,
            surds=self.dynamics.surds,
            closes=self.dynamics.closes,
            elements=elements,
            p=self.p,
            degree=self.degree,
            note=self.note,
            pinned=self.pinned,
        )
        return _rebuild, (recipe,)

    def __len__(self) -> int:
        return len(self.basis)

    @cached_property
    def observables(self) -> tuple[sp.Expr, ...]:
        return tuple(self.ring.expr(element) for element in self.basis.elements)

    @cached_property
    def holds_parameter(self) -> BoolArray:
        """A mask of the observables whose value depends on a parameter, as tanh(k x) does."""
        mask = np.zeros(len(self), dtype=bool)
        for i, variable in enumerate(self.ring.generators[: self.ring.nlifted]):
            if variable.free_symbols.isdisjoint(self.equations.params):
                continue
            for j, element in enumerate(self.basis.elements):
                mask[j] |= any(key[i] for key in element)
        return mask

    @cached_property
    def _forced_images(self) -> list[Poly]:
        """z' as polynomials in (x, u)."""
        budget = budget_for(len(self))
        return [self.dynamics.forced(element, budget) for element in self.basis.elements]

    @cached_property
    def phi(self) -> TermMatrix:
        """The observables, as a column."""
        return factoring.column(self.basis.elements, self.ring, self.equations)

    @cached_property
    def jacobian(self) -> TermMatrix:
        """The derivative of phi by x."""
        return self.phi.jacobian(self.ring.nstates)

    @cached_property
    def slopes(self) -> TermMatrix:
        """The derivative of z' by (x, u), with z = phi(x)."""
        images = factoring.column(self._forced_images, self.ring, self.equations)
        return images.jacobian(len(self.equations.variables))

    @cached_property
    def B(self) -> TermMatrix:
        if not self.ring.ninputs:  # spare a large lifting its forced images
            return TermMatrix((len(self), 0), self.ring, self.equations)
        return factoring.over_inputs(self._forced_images, self.ring, self.equations)

    @cached_property
    def C(self) -> TermMatrix:
        outputs = self.dynamics.unforced_outputs
        return factoring.over_observables(outputs, self.basis, self.equations, self.p)

    @cached_property
    def D(self) -> TermMatrix:
        return factoring.over_inputs(self.dynamics.outputs, self.ring, self.equations)

    @cached_property
    def input_gains(self) -> list[TermMatrix] | None:
        """For each input, [N_i, b_i] with column i of B = N_i z + b_i; None if there are none."""
        if not self.ring.ninputs:
            return []
        return _input_gains(self._forced_images, self.basis, self.equations)

    @cached_property
    def kind(self) -> Kind:
        """The narrowest class of models that this one belongs to."""
        if self.A.symbols:
            return "quasi-lpv"
        if self.D.symbols:
            return "lpv"
        if not self.B.symbols:
            return "lti"
        if self.input_gains is None:
            return "lpv"
        return "bilinear"


def _rebuild(recipe: _Recipe) -> Lifting:
    dynamics = Dynamics(
        recipe.equations, recipe.observables, surds=recipe.surds, closes=recipe.closes
    )
    from_sympy = cache(dynamics.ring.domain.from_sympy)  # slow for square roots
    elements = []
    for element in recipe.elements:
        elements.append({key: from_sympy(value) for key, value in element.items()})
    basis = basis_of(dynamics.ring, elements)
    return Lifting(
        dynamics, basis, recipe.p, degree=recipe.degree, note=recipe.note, pinned=recipe.pinned
    )
