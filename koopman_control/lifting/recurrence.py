"""A quick test of whether the span of the states' repeated images is finite.

If it is, then along any trajectory the derivatives (or the successive values) s_k of an
observable obey a linear recurrence,

    s_k + c_1 s_(k-1) + ... + c_L s_(k-L) = 0.

We follow one pseudo-random trajectory modulo a large prime, so no polynomial is expanded and no
number grows. The Berlekamp-Massey algorithm then gives the least order L. Any N numbers fit a
recurrence of order about N / 2, so only a clearly lower order counts. The answer only decides
whether the exact search is worth starting.

Source: J. L. Massey, "Shift-register synthesis and BCH decoding", 1969.
"""

import math
import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import mul

import sympy as sp

from ..algebra.polynomials import Coefficient, Field, Key, Poly, last_variable, lowered
from ..algebra.ring import Ring
from .operator import Operator

#: The largest span that we look for. The work of the test grows as its square, and every plant
#: with no finite lifting pays for it.
MAX_SPAN = 200
# The numbers that a recurrence must predict, beyond the 2 L that determine it. Each is right by
# chance once in `_PRIME` times.
_MARGIN = 8
# The products that one trajectory may take. A plant with many terms gets a shorter one, so that
# the test stays quick.
_MOST_PRODUCTS = 4_000_000
# A prime so large that a chance zero is out of the question, and still within a machine word.
_PRIME = 2**61 - 1
# A fixed seed gives the same answer in every run.
_SEED = 0

# A monomial along the trajectory: its Taylor coefficients in time, or its successive values.
_Series = list[int]
# A polynomial along the trajectory, as the weight and the series of each term.
_Terms = list[tuple[int, _Series]]


@dataclass(frozen=True)
class _Residues:
    """The integers modulo a prime. `primitive` stands for the field's primitive element."""

    field: Field
    prime: int
    primitive: int

    def of(self, coefficient: Coefficient) -> int:
        total = 0
        for fraction in self.field.fractions(coefficient):  # Horner's rule
            # The inverse by Fermat's little theorem, which cannot raise.
            inverse = pow(int(fraction.denominator), self.prime - 2, self.prime)
            total = total * self.primitive + int(fraction.numerator) * inverse
        return total % self.prime


def _residues(field: Field) -> _Residues:
    """Find a prime modulo which the field's square roots exist."""
    if not field.roots:
        return _Residues(field, _PRIME, primitive=0)
    minimal = sp.Poly(field.domain.mod.to_list(), sp.Dummy(), domain=sp.QQ)
    _, minimal = minimal.clear_denoms(convert=True)
    prime = _PRIME
    while True:
        # The primitive element can be any root of its minimal polynomial.
        _, factors = minimal.set_modulus(prime).factor_list()
        for factor, _ in factors:
            if factor.degree() == 1:
                return _Residues(field, prime, primitive=-int(factor.monic().TC()))
        prime = sp.prevprime(prime)


def recurrence_order(sequence: Sequence[int], prime: int) -> int:
    """Return the order of the shortest linear recurrence, by Berlekamp and Massey."""
    order = 0
    current = [1]  # 1, c_1, c_2, ...
    # The recurrence before the order last grew, its error then, and the steps since.
    previous = [1]
    previous_error = 1
    gap = 1
    for k in range(len(sequence)):
        error = sum(map(mul, current, sequence[k::-1])) % prime
        if error:
            # A shifted multiple of the previous recurrence cancels this error, and no earlier sum.
            scale = error * pow(previous_error, -1, prime)
            corrected = current + [0] * (len(previous) + gap - len(current))
            for i, coefficient in enumerate(previous, start=gap):
                corrected[i] = (corrected[i] - scale * coefficient) % prime
            if 2 * order <= k:
                order = k + 1 - order
                previous = current
                previous_error = error
                gap = 0
            current = corrected
        gap += 1
    return order


def _factor_pairs(ring: Ring, polys: Iterable[Poly]) -> dict[Key, tuple[Key, Key]]:
    """Write each nonlinear monomial as a lower one times a variable, lowest degrees first."""
    pairs: dict[Key, tuple[Key, Key]] = {}
    for poly in polys:
        for full_key in poly:
            key = full_key[: ring.nlifted]
            while sum(key) > 1 and key not in pairs:
                i = last_variable(key)
                lower = lowered(key, i)
                pairs[key] = (lower, ring.lifted_unit(i))
                key = lower
    return {key: pairs[key] for key in sorted(pairs, key=sum)}


@dataclass(frozen=True)
class _Trajectory:
    """The series of a plant's monomials, which grow by one entry a step.

    `products` holds (series, factor, factor) for each nonlinear monomial, and `rules` holds
    (series, image) for each variable.
    """

    prime: int
    discrete: bool
    constant: _Series
    products: list[tuple[_Series, _Series, _Series]]
    rules: list[tuple[_Series, _Terms]]

    def observe(self, observable: _Terms, steps: int) -> list[int]:
        """Run once from the start, and return an observable's derivatives or values."""
        sequence = []
        factorial = 1
        for k in range(steps):
            self._multiply(k)
            sequence.append(_entry(observable, k) * factorial % self.prime)
            if self.discrete:
                self._advance(k, divisor=1)
            else:
                # x' = f gives x_(k+1) = f_k / (k + 1), and the k-th derivative is k! x_k.
                self._advance(k, divisor=k + 1)
                factorial = factorial * (k + 1) % self.prime
        return sequence

    def _multiply(self, k: int) -> None:
        """Give each nonlinear monomial its entry k."""
        for series, left, right in self.products:
            if self.discrete:
                series.append(left[k] * right[k] % self.prime)
            else:
                cauchy_product = sum(map(mul, left, reversed(right)))
                series.append(cauchy_product % self.prime)

    def _advance(self, k: int, divisor: int) -> None:
        """Give each variable, and the constant, its entry k + 1."""
        inverse = pow(divisor, -1, self.prime)
        for series, image in self.rules:
            series.append(_entry(image, k) * inverse % self.prime)
        self.constant.append(1 if self.discrete else 0)


def _entry(terms: _Terms, k: int) -> int:
    return sum(weight * series[k] for weight, series in terms)


def _random_trajectory(operator: Operator, seeds: Sequence[Poly]) -> tuple[_Trajectory, _Terms]:
    """Return a trajectory from a random point, and a random combination of the seeds along it."""
    ring = operator.ring
    nlifted = ring.nlifted
    residues = _residues(ring.field)
    prime = residues.prime
    rng = random.Random(_SEED)
    start = [rng.randrange(1, prime) for _ in ring.generators]
    held = start[nlifted:]  # the inputs and the constants keep their first values

    pairs = _factor_pairs(ring, [*operator.rules.values(), *seeds])
    series: dict[Key, _Series] = {key: [] for key in pairs}
    series[ring.lifted_one] = [1]
    for i in range(nlifted):
        series[ring.lifted_unit(i)] = [start[i]]

    def along(poly: Poly, scale: int = 1) -> _Terms:
        terms = []
        for key, coefficient in poly.items():
            held_factor = math.prod(map(pow, held, key[nlifted:]))
            weight = scale * residues.of(coefficient) * held_factor % prime
            terms.append((weight, series[key[:nlifted]]))
        return terms

    products = [(series[key], series[left], series[right]) for key, (left, right) in pairs.items()]
    rules = [(series[ring.lifted_unit(i)], along(rule)) for i, rule in operator.rules.items()]
    combination = []
    for seed in seeds:
        combination += along(seed, scale=rng.randrange(prime))
    trajectory = _Trajectory(prime, operator.discrete, series[ring.lifted_one], products, rules)
    return trajectory, combination


def span_looks_finite(operator: Operator, seeds: Sequence[Poly]) -> bool:
    """Tell whether the seeds' images satisfy a recurrence of order `MAX_SPAN` or less."""
    trajectory, observable = _random_trajectory(operator, seeds)
    # N steps take about N^2 / 2 products for each nonlinear monomial.
    affordable = math.isqrt(2 * _MOST_PRODUCTS // (len(trajectory.products) + 1))
    determining = min(2 * MAX_SPAN, affordable)
    sequence = trajectory.observe(observable, determining + _MARGIN)
    return 2 * recurrence_order(sequence, trajectory.prime) <= determining
