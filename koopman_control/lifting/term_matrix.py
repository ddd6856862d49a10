"""Matrices whose entries are functions of the state and input, held exactly and sparsely."""

import math
from collections.abc import Mapping
from functools import cached_property

import sympy as sp

from ..algebra.polynomials import Coefficient, lowered
from ..algebra.printing import text
from ..algebra.ring import Ring
from ..algebra.taylor import Feature, partial_derivative
from ..arrays import FloatArray
from ..errors import LiftingError
from ..numeric.compiled import Compiled
from ..numeric.equations import Equations
from ..numeric.matrix_function import FeatureMap, MatrixFunction, matrix_function

# A symbolic matrix with more entries than 500 by 500 is returned as SymPy's sparse class, since
# operations on the dense one visit every entry.
_MOST_DENSE_ENTRIES = 250_000

# The entries of an exact matrix that are not zero, by (row, column).
_Entries = dict[tuple[int, int], Coefficient]


class TermMatrix:
    """A sum of (exact sparse matrix) * (constant, in the parameters) * (feature).

    It is filled by `add`, which must be done before anything else is asked of it.
    """

    shape: tuple[int, int]
    ring: Ring
    equations: Equations
    terms: dict[tuple[Feature, sp.Expr], _Entries]

    def __init__(self, shape: tuple[int, int], ring: Ring, equations: Equations) -> None:
        self.shape = shape
        self.ring = ring
        self.equations = equations
        self.terms = {}

    def add(
        self, row: int, entries: Mapping[int, Coefficient], feature: Feature, constant: sp.Expr
    ) -> None:
        """Add `entries * constant * feature` to a row. The entries are given by column."""
        matrix = self.terms.setdefault((feature, constant), {})
        for column, value in entries.items():
            place = (row, column)
            if place in matrix:
                value = matrix[place] + value
            if value:
                matrix[place] = value
            else:
                matrix.pop(place, None)
        if not matrix:  # a feature that has cancelled must not count as a dependence
            del self.terms[feature, constant]

    @cached_property
    def features(self) -> list[Feature]:
        """The distinct features, in the order of their first use."""
        return list(dict.fromkeys(feature for feature, _ in self.terms))

    @cached_property
    def symbols(self) -> set[sp.Symbol]:
        """The states and inputs that the matrix depends on."""
        variables = self.equations.variables
        found: set[sp.Symbol] = set()
        for feature in self.features:
            found |= feature.symbols(variables)
        return found

    @cached_property
    def feature_map(self) -> FeatureMap:
        return FeatureMap(self.features, self.equations)

    def symbolic(self, rows: int | None = None) -> sp.ImmutableMatrix:
        """Return the matrix, or its first rows, in SymPy."""
        height, width = self.shape
        if rows is not None:
            height = min(rows, height)
        sums: dict[tuple[int, int], sp.Expr] = {}
        for (feature, constant), entries in self.terms.items():
            places = [(row, column) for row, column in entries if row < height]
            if not places:
                continue
            factor = constant * feature.symbolic(self.equations.variables)
            for place in places:
                term = self.ring.domain.to_sympy(entries[place]) * factor
                sums[place] = sums.get(place, 0) + term
        matrix = sp.ImmutableSparseMatrix(height, width, sums)
        if height * width > _MOST_DENSE_ENTRIES:
            return matrix
        return sp.ImmutableMatrix(matrix)

    def jacobian(self, count: int) -> "TermMatrix":
        """Differentiate a column without remainders by the first `count` variables."""
        result = TermMatrix((self.shape[0], count), self.ring, self.equations)
        variables = self.equations.variables[:count]
        for (feature, constant), entries in self.terms.items():
            powers = feature.powers
            function = feature.function
            for i, variable in enumerate(variables):
                slope = partial_derivative(function, variable)
                for (row, _), value in entries.items():
                    # The product rule: first the monomial's derivative, then the function's.
                    if powers[i]:
                        lower = Feature(lowered(powers, i), function)
                        result.add(row, {i: value * powers[i]}, lower, constant)
                    if slope != 0:
                        result.add(row, {i: value}, Feature(powers, slope), constant)
        return result

    def bind(self, p: FloatArray) -> MatrixFunction:
        """Return the matrix at these parameter values, in floating point."""
        constants = list(dict.fromkeys(constant for _, constant in self.terms))
        constant_values = Compiled(constants, self.equations.params)(p)
        value_of = dict(zip(constants, constant_values.tolist()))
        index_of = {feature: k for k, feature in enumerate(self.features)}
        to_float = self.ring.field.to_float
        width = self.shape[1]

        places: list[int] = []
        feature_indices: list[int] = []
        weights: list[float] = []
        for (feature, constant), entries in self.terms.items():
            scale = value_of[constant]
            values = [to_float(value) * scale for value in entries.values()]
            if not all(map(math.isfinite, values)):
                raise LiftingError(
                    f"a coefficient of the model, a multiple of {text(constant)}, is not a finite "
                    "real number. Check the parameter values, or rescale the states."
                )
            places += [row * width + column for row, column in entries]
            feature_indices += [index_of[feature]] * len(entries)
            weights += values
        return matrix_function(
            self.shape,
            self.features,
            self.feature_map,
            p,
            places=places,
            feature_indices=feature_indices,
            weights=weights,
        )
