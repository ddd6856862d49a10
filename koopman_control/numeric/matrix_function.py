"""A sparse matrix whose entries are weighted sums of features, in floating point.

Only the entries that can differ from zero are computed, all in one product:

    entries = weights @ features(x, u).

A point is (x, u), as a vector. Several points are the columns of a matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..algebra.taylor import Feature
from ..arrays import BoolArray, FloatArray, IntArray
from .compiled import Compiled
from .equations import Equations
from .memory import FEWER_POINTS, allocate, batches, by_batches

if TYPE_CHECKING:
    from .remainders import RemainderFunction

# --------------------------------------------------------------------------------------------------
# Features evaluated in floating point.


class _RemainderGroup(NamedTuple):
    """The features whose remainders come from one expansion, and so from one quadrature.

    Feature `features[i]` is multiplied by row `rows[i]` of the function's result.
    """

    function: "RemainderFunction"
    features: list[int]
    rows: list[int]


def _group_remainders(features: Sequence[Feature], equations: Equations) -> list[_RemainderGroup]:
    groups: dict[tuple[sp.Expr, tuple[sp.Symbol, ...], int], _RemainderGroup] = {}
    for k, feature in enumerate(features):
        remainder = feature.remainder
        if remainder is None:
            continue
        expansion = (remainder.expr, remainder.variables, remainder.order)
        if expansion not in groups:
            from .remainders import RemainderFunction  # this imports CasADi

            function = RemainderFunction(remainder, equations.variables, equations.params)
            groups[expansion] = _RemainderGroup(function, [], [])
        group = groups[expansion]
        group.features.append(k)
        group.rows.append(group.function.powers.index(remainder.powers))
    return list(groups.values())


class FeatureMap:
    """Evaluates features at `(n + m,)` or `(n + m, k)` points, for given parameter values.

    `floats_per_point` is the size of the largest array that one point needs.
    """

    floats_per_point: int

    def __init__(self, features: Sequence[Feature], equations: Equations) -> None:
        self.equations = equations
        variables = equations.variables
        powers = np.array([feature.powers for feature in features], dtype=int)
        self._powers: IntArray = powers.reshape(-1, len(variables))
        self._highest_powers: list[int] = self._powers.max(axis=0, initial=0).tolist()

        self._with_function = [k for k, feature in enumerate(features) if feature.function != 1]
        functions = [features[k].function for k in self._with_function]
        self._functions = Compiled(functions, variables, equations.params)

        self.remainders = _group_remainders(features, equations)
        expansions = [len(group.function.powers) for group in self.remainders]
        self.floats_per_point = max([len(features), *expansions])

    def __call__(self, points: FloatArray, p: FloatArray) -> FloatArray:
        """Return a row for each feature."""
        if points.ndim == 1:
            return self._evaluate(points, p)
        return by_batches(
            lambda batch: self._evaluate(points[:, batch], p),
            rows=len(self._powers),
            count=points.shape[1],
            floats_each=self.floats_per_point,
        )

    def _evaluate(self, points: FloatArray, p: FloatArray) -> FloatArray:
        values: FloatArray
        if points.ndim == 1:
            values = np.multiply.reduce(points**self._powers, axis=1)
        else:
            values = self._monomials(points)
        if self._with_function:
            values[self._with_function] *= self._functions(points, p)
        for function, features, rows in self.remainders:
            values[features] *= function(points, p)[rows]
        return values

    def _monomials(self, points: FloatArray) -> FloatArray:
        """Evaluate the monomials from a table of each variable's powers, which avoids `pow`."""
        count = points.shape[1]
        values = np.ones((len(self._powers), count))
        for i, highest in enumerate(self._highest_powers):
            if not highest:
                continue
            table = np.ones((highest + 1, count))
            for power in range(highest):
                np.multiply(table[power], points[i], out=table[power + 1])
            values *= table[self._powers[:, i]]
        return values


# --------------------------------------------------------------------------------------------------
# A sparse matrix whose entries are weighted sums of features, in floating point.

# A sparse product has a fixed overhead of some microseconds, in which a dense one gets through
# about this many entries.
_MOST_DENSE_ENTRIES = 5000

# The places of a large lifting pass 2^31, so they have 64 bits on every platform.
_Places = NDArray[np.int64]


class _Multiplier(Protocol):
    """A dense or a sparse matrix."""

    def __matmul__(self, other: FloatArray, /) -> FloatArray: ...


def _fastest_form(matrix: csr_array) -> _Multiplier:
    is_small = math.prod(matrix.shape) <= _MOST_DENSE_ENTRIES
    result: _Multiplier = matrix.toarray() if is_small else matrix
    return result


@dataclass(frozen=True, eq=False)
class MatrixFunction:
    """A matrix as a function of (x, u), at given parameter values. `TermMatrix.bind` makes one.

    Attributes
    ----------
    places
        Where each computed entry stands in the matrix, counted row by row.
    weights
        A row for each of `places`, and a column for each of `features`.
    """

    shape: tuple[int, int]
    features: list[Feature]
    feature_map: FeatureMap
    p: FloatArray
    places: _Places
    weights: csr_array

    @cached_property
    def _fast_weights(self) -> _Multiplier:
        return _fastest_form(self.weights)

    @cached_property
    def _floats_per_point(self) -> int:
        return max(len(self.places), self.feature_map.floats_per_point, self.shape[0])

    @cached_property
    def _rows(self) -> _Places:
        return self.places // self.shape[1]

    @cached_property
    def _columns(self) -> _Places:
        return self.places % self.shape[1]

    @cached_property
    def _row_sums(self) -> _Multiplier:
        """The matrix that adds up the entries of each row."""
        count = len(self.places)
        ones = (np.ones(count), (self._rows, np.arange(count)))
        return _fastest_form(csr_array(ones, shape=(self.shape[0], count)))

    def _entries(self, points: FloatArray) -> FloatArray:
        return self._fast_weights @ self.feature_map(points, self.p)

    def __call__(self, points: FloatArray) -> FloatArray:
        """Return `(rows, columns)` for one point, and `(k, rows, columns)` for k points."""
        if points.ndim == 1:
            return self.combine(self.feature_map(points, self.p))
        count = points.shape[1]
        if count == 1:  # several times faster as a vector
            return self(points[:, 0])[None]
        matrices = allocate((count, *self.shape), FEWER_POINTS)
        flat = matrices.reshape(count, math.prod(self.shape))  # a view, which fills `matrices`
        for batch in batches(count, self._floats_per_point):
            flat[batch, self.places] = self._entries(points[:, batch]).T
        return matrices

    def pattern(self) -> BoolArray:
        """Return a mask of the entries that are not zero everywhere."""
        mask = np.zeros(self.shape, dtype=bool)
        mask[self._rows, self._columns] = abs(self.weights).sum(axis=1) > 0
        return mask

    def combine(self, values: FloatArray) -> FloatArray:
        """Return the matrix for given values of the features, one matrix per column of them."""
        stacked = values.shape[1:]
        matrices = allocate((*stacked, *self.shape), "Use a smaller lifting.")
        flat = matrices.reshape(*stacked, math.prod(self.shape))
        flat[..., self.places] = (self._fast_weights @ values).T
        return matrices

    def add_coefficients(self, stack: FloatArray, layers: Sequence[int]) -> None:
        """Add the constant matrix that multiplies feature k to `stack[layers[k]]`."""
        weights = self.weights.tocoo()
        layer = np.array(layers, dtype=int)[weights.col]
        stack[layer, self._rows[weights.row], self._columns[weights.row]] += weights.data

    def column(self, points: FloatArray) -> FloatArray:
        """Evaluate a one-column matrix with no zero entry, as `(rows,)` or `(rows, k)`."""
        if points.ndim == 1:
            return self._entries(points)
        if points.shape[1] == 1:
            return self._entries(points[:, 0])[:, None]
        return by_batches(
            lambda batch: self._entries(points[:, batch]),
            rows=self.shape[0],
            count=points.shape[1],
            floats_each=self._floats_per_point,
        )

    def sparse(self, point: FloatArray) -> csr_array:
        """Return the matrix at one point, without its zeros."""
        entries = self.weights @ self.feature_map(point, self.p)
        matrix = csr_array((entries, np.divmod(self.places, self.shape[1])), shape=self.shape)
        matrix.eliminate_zeros()
        return matrix

    def apply(self, values: FloatArray, vectors: FloatArray) -> FloatArray:
        """Multiply vectors by the matrix at given values of the features, without forming it."""
        entries = self._fast_weights @ values
        return self._row_sums @ (entries * vectors[self._columns])

    def times(self, points: FloatArray, vectors: FloatArray) -> FloatArray:
        """Multiply each vector by the matrix at its point, without forming the matrix."""
        if points.ndim == 1:
            return self.apply(self.feature_map(points, self.p), vectors)
        count = points.shape[1]
        vectors = np.broadcast_to(vectors, (len(vectors), count))

        def products(batch: slice) -> FloatArray:
            values = self.feature_map(points[:, batch], self.p)
            return self.apply(values, vectors[:, batch])

        return by_batches(products, self.shape[0], count, self._floats_per_point)


def matrix_function(
    shape: tuple[int, int],
    features: list[Feature],
    feature_map: FeatureMap,
    p: FloatArray,
    *,
    places: Sequence[int],
    feature_indices: Sequence[int],
    weights: Sequence[float],
) -> MatrixFunction:
    """Return the matrix that has `weights[i] * features[feature_indices[i]]` at `places[i]`.

    Terms at the same place add up.
    """
    distinct, entry_indices = np.unique(np.array(places, dtype=np.int64), return_inverse=True)
    table = csr_array(
        (weights, (entry_indices, feature_indices)),
        shape=(len(distinct), len(features)),
        dtype=float,
    )
    table.sum_duplicates()  # SciPy 1.13.0 keeps them apart
    return MatrixFunction(shape, features, feature_map, p, distinct, table)
