"""Close a set of observables under the Koopman operator K.

A set z is closed if K z = A z for a constant matrix A. There are two ways to reach one.

- By monomials: add each monomial that occurs in an image, until none is new. This ends for a
  triangular plant, by Theorem 1 of L. C. Iacob, M. Schoukens and R. Tóth, "Finite Dimensional
  Koopman Form of Polynomial Nonlinear Systems", 2023.
- By span: add each image as a whole, until it is a combination of the earlier ones. This is
  the Krylov space span{g, K g, K^2 g, ...} of the first observables g. It is the smallest
  closed set, and whether it is finite does not depend on a linear change of coordinates.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..algebra.polynomials import Coefficient, Key, Poly, accumulate, scaled
from ..algebra.ring import Ring
from ..errors import LiftingError
from .operator import MAX_PRODUCTS, Budget, Operator

# --------------------------------------------------------------------------------------------------
# An ordered set of observables, and exact coordinates in it.
#
# Coordinates come from Gaussian elimination on sparse rows, in exact arithmetic. Each element
# is reduced by the earlier ones, and one monomial of what is left becomes its *pivot*. No later
# row holds that monomial, so one pass over the rows reduces any polynomial.
#
# Most liftings consist of monomials alone. Those are looked up by exponent, and elimination
# starts only with the first element that is no plain monomial.

#: The weight of each element of a basis, by its index. Zero weights are left out.
Coordinates = dict[int, Coefficient]

# What one term of a row costs to eliminate, in the units of a `Budget`. Short fractions cost a
# few products. The cost then grows with the denominator's length, and at last with its square,
# since each sum takes a greatest common divisor. These are rough: they decide only how soon a
# hopeless search is given up.
_SHORT_FRACTION_COST = 5
_BITS_PER_LINEAR_COST = 20
_BITS_PER_QUADRATIC_COST = 150


class _Row(NamedTuple):
    """An element, reduced by the earlier ones and scaled so that its pivot's coefficient is 1.

    `coordinates` gives `reduced` in the basis, and `cost` is the work of one elimination.
    """

    element: int
    pivot: Key
    reduced: Poly
    coordinates: Coordinates
    cost: int


def _cost_per_term(bits: int) -> int:
    linear = bits // _BITS_PER_LINEAR_COST
    quadratic = (bits // _BITS_PER_QUADRATIC_COST) ** 2
    return _SHORT_FRACTION_COST + linear + quadratic


class Basis:
    """Linearly independent polynomials in the lifted variables. It starts empty, and only grows.

    `work` is what elimination has cost so far, in the units of a `Budget`.
    """

    ring: Ring
    elements: list[Poly]
    work: int

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self.elements = []
        self.work = 0
        self._monomials: dict[Key, int] = {}  # the index of each element before the first row
        self._rows: list[_Row] = []

    def __len__(self) -> int:
        return len(self.elements)

    def split(self, poly: Poly) -> tuple[Coordinates, Poly]:
        """Return the coordinates of `poly`, and the rest that the basis cannot express."""
        monomials = self._monomials
        coordinates = {monomials[key]: value for key, value in poly.items() if key in monomials}
        if len(coordinates) == len(poly):
            return coordinates, {}
        rest = {key: value for key, value in poly.items() if key not in monomials}
        for row in self._rows:
            if row.pivot in rest:
                weight = rest[row.pivot]
                accumulate(rest, row.reduced, -weight)
                accumulate(coordinates, row.coordinates, weight)
                self.work += row.cost
        return coordinates, rest

    def split_monomial(self, key: Key) -> tuple[Coordinates, Poly]:
        return self.split({key: self.ring.domain.one})

    def add(self, poly: Poly) -> None:
        """Append `poly` as written, unless the basis spans it already."""
        coordinates, rest = self.split(poly)
        if not rest:
            return
        pivot = self._pivot(rest)
        is_monomial = poly == {pivot: self.ring.domain.one}
        if is_monomial and not self._rows:
            self._monomials[pivot] = len(self)
        else:
            self._rows.append(self._next_row(coordinates, rest, pivot))
        self.elements.append(poly)

    def add_monomials(self, keys: Iterable[Key]) -> None:
        """Append the monomials that the basis does not span yet."""
        one = self.ring.domain.one
        for key in keys:
            if self._rows:
                self.add({key: one})
            elif key not in self._monomials:  # what `add` would do, without its search
                self._monomials[key] = len(self.elements)
                self.elements.append({key: one})

    def extend_span(self, poly: Poly) -> None:
        """Append what is new in `poly`, scaled so that its largest coefficient is 1."""
        _, rest = self.split(poly)
        if rest:
            largest = rest[self._pivot(rest)]
            self.add(scaled(rest, self.ring.field.reciprocal(largest)))

    def tidied(self, keep: int) -> "Basis":
        """Return the same span with the elements after the first `keep` reduced by each other.

        This is back substitution. It leaves shorter observables, and often plain monomials.
        """
        pivots = {index: key for key, index in self._monomials.items()}
        pivots |= {row.element: row.pivot for row in self._rows}
        elements = [dict(element) for element in self.elements]
        for index in range(len(self) - 1, keep, -1):
            pivot = pivots[index]
            later = elements[index]
            for earlier in elements[keep:index]:
                if pivot in earlier:
                    weight = earlier[pivot] * self.ring.field.reciprocal(later[pivot])
                    accumulate(earlier, later, -weight)
        return basis_of(self.ring, elements)

    def _pivot(self, poly: Poly) -> Key:
        """Choose the largest coefficient, which keeps A well scaled, as in partial pivoting."""
        if len(poly) == 1:
            return next(iter(poly))

        def merit(key: Key) -> tuple[float, int, Key]:
            # The degree and the exponents settle a tie, whatever the order of the terms.
            return abs(self.ring.to_float(poly[key])), sum(key), key

        return max(poly, key=merit)

    def _next_row(self, coordinates: Coordinates, rest: Poly, pivot: Key) -> _Row:
        """Return the row for a new element, which `split` gave as these coordinates and rest."""
        field = self.ring.field
        scale = field.reciprocal(rest[pivot])
        reduced = scaled(rest, scale)
        # The rest is the new element, less its part in the earlier ones.
        row_coordinates = scaled(coordinates, -scale)
        row_coordinates[len(self)] = scale
        terms = len(reduced) + len(row_coordinates)
        cost = terms * _cost_per_term(field.denominator_bits(reduced.values()))
        return _Row(len(self), pivot, reduced, row_coordinates, cost)


def basis_of(ring: Ring, polys: Iterable[Poly]) -> Basis:
    """Return a basis of these polynomials as written, without any that the earlier ones span."""
    basis = Basis(ring)
    for poly in polys:
        basis.add(poly)
    return basis


# --------------------------------------------------------------------------------------------------
# Close a set of observables under the Koopman operator K.

# A user who allows more observables also allows the work for them, at this many terms an image.
_PRODUCTS_PER_OBSERVABLE = 100
# A refusal suggests a limit this many times larger, since liftings grow fast with each state.
_LIMIT_GROWTH = 10


def check_size(size: int, limit: int) -> None:
    """Raise `LiftingError` if there are more observables than the limit."""
    if size <= limit:
        return
    enough = _LIMIT_GROWTH * (size // _LIMIT_GROWTH + 1)  # a round number above the size
    suggestion = max(_LIMIT_GROWTH * limit, enough)
    raise LiftingError(
        f"the lifting reached {size:,} observables, past max_observables={limit:,}. Raise the "
        f"limit, as in lift(plant, max_observables={suggestion}), or ask "
        "for a small scheduled model, such as lift(plant, degree=2)."
    )


def budget_for(limit: int) -> Budget:
    """Return the work allowed to a lifting of at most `limit` observables."""
    return Budget(max(MAX_PRODUCTS, _PRODUCTS_PER_OBSERVABLE * limit))


def monomial_closure(
    operator: Operator, seeds: Iterable[Key], limit: int, *, degree: int | None = None
) -> list[Key]:
    """Return the seeds and every monomial in their repeated images, up to `degree` if given.

    The search is breadth first, one seed at a time, which is the order of Iacob, Schoukens
    and Toth. The constant comes last, and only if the unforced plant needs it.
    """
    budget = budget_for(limit)
    found = dict.fromkeys(seeds)  # a set that keeps its order
    check_size(len(found), limit)
    for seed in list(found):
        queue = deque([seed])
        while queue:
            for key in _new_monomials(operator, queue.popleft(), found, budget):
                if degree is None or sum(key) <= degree:
                    found[key] = None
                    queue.append(key)
            check_size(len(found), limit)

    constant = operator.ring.lifted_one
    ordered = [key for key in found if key != constant]
    if constant in found:
        ordered.append(constant)
    return ordered


def _new_monomials(
    operator: Operator, source: Key, found: dict[Key, None], budget: Budget
) -> list[Key]:
    """Return the observables that the image of `source` needs and `found` lacks, x1 first."""
    nlifted = operator.ring.nlifted
    nvarying = operator.ring.nvarying
    new = set()
    for key in operator.of_monomial(source, budget).numerator:
        observable = key[:nlifted]
        if observable in found:
            continue
        # A term in the inputs alone is a constant part of B, and needs no observable.
        if any(observable) or not any(key[nlifted:nvarying]):
            new.add(observable)
    return sorted(new, reverse=True)


def span_closure(
    operator: Operator, given: Sequence[Poly], seeds: Sequence[Poly], limit: int, budget: Budget
) -> Basis:
    """Return the smallest invariant span that holds `given`, as written, and `seeds`.

    Each parameter's share of an image joins the span by itself, so the result is invariant
    for all parameter values.
    """
    ring = operator.ring
    basis = basis_of(ring, given)
    as_written = len(basis)
    for seed in seeds:
        basis.extend_span(seed)
    for element in basis.elements:  # the list grows as we go
        image = operator(element, budget)
        for component, part in ring.components(image).items():
            if any(ring.input_powers(component)):
                part.pop(ring.lifted_one, None)  # a constant part of B needs no observable
            work_before = basis.work
            basis.extend_span(part)
            budget.spend(basis.work - work_before)
            check_size(len(basis), limit)
    return basis.tidied(as_written)
