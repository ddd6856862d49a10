"""The lifted model as a linear parameter-varying system.

    z' = A(p) z + B(p) u,      y = C z + D(p) u,      p = mu(z, u).

Source, for a constant A: Iacob, Schoukens and Tóth, "Finite Dimensional Koopman Form of
Polynomial Nonlinear Systems", 2023, in its section on systems with input.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, overload

import control as ct
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..algebra import printing
from ..algebra.functions import to_sympy
from ..algebra.intervals import feature_bounds
from ..algebra.taylor import Feature
from ..arrays import FloatArray, Matrices
from ..lifting.term_matrix import TermMatrix
from ..numeric.matrix_function import FeatureMap, MatrixFunction
from ..numeric.memory import allocate
from ..systems.arguments import vector
from .lifted_system import LiftedSystem
from .numeric_model import NumericModel
from .region import RegionLike, grid, read_points, read_region

# --------------------------------------------------------------------------------------------------
# The scheduling variables p of a model, and its matrices as functions of them.
#
# Each matrix is a sum of constant matrices times *features*, which are functions of (x, u). Taking
# the features as p makes the matrices affine: M(p) = M0 + p[0] M1 + ... Taking the states and
# inputs themselves gives fewer variables, in which the matrices are nonlinear.

SchedulingKind = Literal["states", "affine"]


@dataclass(frozen=True, eq=False)
class Scheduling:
    """One choice of p. Make it with `_choose_scheduling`."""

    is_affine: bool
    variables: tuple[sp.Symbol, ...]  # all states and inputs
    used: list[int]  # the places of those that a matrix depends on
    features: list[Feature]  # what each entry of p is
    labels: list[str]
    feature_map: FeatureMap  # evaluates p at points (x, u)

    @property
    def used_variables(self) -> list[sp.Symbol]:
        return [self.variables[index] for index in self.used]

    def expressions(self) -> dict[str, sp.Expr]:
        """Return each scheduling variable by name, in the states and inputs."""
        pairs = zip(self.labels, self.features)
        return {label: feature.symbolic(self.variables) for label, feature in pairs}

    def matrix(self, function: MatrixFunction, p: FloatArray) -> FloatArray:
        """Return the matrix at p."""
        if self.is_affine:
            return function.combine(self._feature_values(function, p))
        return function(self._point(p))

    def times(self, function: MatrixFunction, p: FloatArray, signal: FloatArray) -> FloatArray:
        """Multiply a signal by the matrix at p, without forming it."""
        if self.is_affine:
            return function.apply(self._feature_values(function, p), signal)
        return function.times(self._point(p), signal)

    def coefficients(self, function: MatrixFunction) -> FloatArray:
        """Return the stack (M0, M1, ...) of an affine M(p) = M0 + p[0] M1 + ..."""
        advice = "Evaluate lpv.A(p) and lpv.B(p) where you need them, or use a smaller lifting."
        stack = allocate((1 + len(self.features), *function.shape), advice)
        function.add_coefficients(stack, self._layers(function))
        return stack

    @cached_property
    def _layer_of(self) -> dict[Feature, int]:
        return {feature: layer for layer, feature in enumerate(self.features, start=1)}

    def _layers(self, function: MatrixFunction) -> list[int]:
        """Return the place of each of a matrix's features in (1, p). The constant has place 0."""
        return [self._layer_of.get(feature, 0) for feature in function.features]

    def _feature_values(self, function: MatrixFunction, p: FloatArray) -> FloatArray:
        return np.append(1.0, p)[self._layers(function)]

    def _point(self, p: FloatArray) -> FloatArray:
        """Return (x, u) from the part of it that p holds. No matrix depends on the rest."""
        point = np.zeros(len(self.variables))
        point[self.used] = p
        return point


def _choose_scheduling(numeric: NumericModel, kind: SchedulingKind) -> Scheduling:
    if kind not in ("states", "affine"):
        raise ValueError(f'scheduling is {kind!r}. Give "states" or "affine".')
    plant = numeric.plant
    variables = plant.equations.variables
    matrices = [numeric.lifting.A, numeric.lifting.B, numeric.lifting.D]
    symbols = {symbol for matrix in matrices for symbol in matrix.symbols}
    used = [index for index, variable in enumerate(variables) if variable in symbols]

    # The labels differ from the plant's signals, so that `interconnect` wires nothing by accident.
    if kind == "affine":
        features = _varying_features(matrices)
        labels = [f"p[{index}]" for index in range(len(features))]
    else:
        names = plant.states + plant.inputs
        features = [_single_variable(index, len(variables)) for index in used]
        labels = [f"p_{names[index]}" for index in used]
    return Scheduling(
        is_affine=kind == "affine",
        variables=variables,
        used=used,
        features=features,
        labels=labels,
        feature_map=FeatureMap(features, plant.equations),
    )


def _varying_features(matrices: list[TermMatrix]) -> list[Feature]:
    """Return each feature but the constant once: monomials first, and low degrees first."""

    def place(feature: Feature) -> tuple[bool, int, list[int]]:
        earlier_variables_first = [-power for power in feature.powers]
        return not feature.is_polynomial, sum(feature.powers), earlier_variables_first

    distinct = dict.fromkeys(feature for matrix in matrices for feature in matrix.features)
    return sorted((feature for feature in distinct if not feature.is_constant), key=place)


def _single_variable(index: int, count: int) -> Feature:
    powers = [0] * count
    powers[index] = 1
    return Feature(tuple(powers))


# --------------------------------------------------------------------------------------------------
# The frozen models of a grid, held in as little memory as their size calls for.

# The numbers that a list of frozen models may hold (200 MB). Below it, each model owns its
# matrices, which is what python-control's users expect.
_MOST_HELD = 25_000_000


def _freeze(numeric: NumericModel, scheduling: Scheduling, p: FloatArray) -> ct.StateSpace:
    """Return the model with its scheduling variables held at p."""
    matrices = Matrices(
        A=scheduling.matrix(numeric.A, p),
        B=scheduling.matrix(numeric.B, p),
        C=numeric.C.copy(),
        D=scheduling.matrix(numeric.D, p),
    )
    return numeric.system(matrices, "frozen")


class FrozenModels(Sequence[ct.StateSpace]):
    """Frozen models, each built when asked for. They share what is constant, read-only."""

    _numeric: NumericModel
    _scheduling: Scheduling
    _values: FloatArray  # p, one row a model
    _template: ct.StateSpace

    def __init__(self, numeric: NumericModel, scheduling: Scheduling, values: FloatArray) -> None:
        self._numeric = numeric
        self._scheduling = scheduling
        self._values = values.copy()
        self._template = _freeze(numeric, scheduling, values[0])
        self._template.A.flags.writeable = False
        self._template.C.flags.writeable = False

    def __len__(self) -> int:
        return len(self._values)

    @overload
    def __getitem__(self, index: int) -> ct.StateSpace: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[ct.StateSpace]: ...

    def __getitem__(self, index: int | slice) -> ct.StateSpace | Sequence[ct.StateSpace]:
        if isinstance(index, slice):
            part = copy.copy(self)
            part._values = self._values[index]
            return part
        p = self._values[index]
        system = copy.copy(self._template)  # the constructor would copy the matrices too
        if self._numeric.scheduled:
            system.A = self._scheduling.matrix(self._numeric.A, p)
        system.B = self._scheduling.matrix(self._numeric.B, p)
        system.D = self._scheduling.matrix(self._numeric.D, p)
        return system

    def __repr__(self) -> str:
        return f"<{len(self)} frozen models with {self._numeric.size:,} states, built on demand>"


def _frozen_models(
    numeric: NumericModel, scheduling: Scheduling, values: FloatArray
) -> Sequence[ct.StateSpace]:
    """Return the model frozen at each row of scheduling values: as a list, if that is small."""
    numeric.require_dense()
    floats_in_A = numeric.size**2
    floats_in_B = numeric.size * numeric.m
    floats_per_model = floats_in_A + floats_in_B + numeric.C.size
    if len(values) * floats_per_model <= _MOST_HELD:
        return [_freeze(numeric, scheduling, p) for p in values]

    on_demand = FrozenModels(numeric, scheduling, values)
    unshared_floats = floats_in_B
    if numeric.scheduled:
        unshared_floats += floats_in_A
    if len(values) * unshared_floats <= _MOST_HELD:
        return list(on_demand)
    return on_demand


# --------------------------------------------------------------------------------------------------
# The lifted model as a linear parameter-varying system.

# Each frozen model is a python-control object, and building this many takes seconds.
_MAX_FROZEN = 20_000
# Each scheduling variable that varies doubles the vertices. No polytopic design takes more.
_MAX_VARYING = 16
# What is printed of the scheduling variables: about a screenful.
_SHOWN = 20
_SHOWN_WIDTH = 100


class _ExternallyScheduled(LiftedSystem):
    """The LPV system with p as further inputs, after u."""

    _scheduling: Scheduling

    def __init__(self, numeric: NumericModel, scheduling: Scheduling) -> None:
        self._scheduling = scheduling
        super().__init__(numeric, "lpv", scheduling.labels)

    def _split_signals(
        self, z: FloatArray, inputs: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return z, u and p."""
        z, inputs = self._read_signals(z, inputs)
        m = self._numeric.m
        return z, inputs[:m], inputs[m:]

    def _update(
        self, t: float, z: FloatArray, u: FloatArray, params: Mapping[str, object]
    ) -> FloatArray:
        numeric = self._valid_model_at(params)
        z, u, p = self._split_signals(z, u)
        return self._scheduling.times(numeric.A, p, z) + self._scheduling.times(numeric.B, p, u)

    def _output(
        self, t: float, z: FloatArray, u: FloatArray, params: Mapping[str, object]
    ) -> FloatArray:
        numeric = self._valid_model_at(params)
        z, u, p = self._split_signals(z, u)
        self._check_start(numeric, z)
        return numeric.C @ z + self._scheduling.matrix(numeric.D, p) @ u


class LPVSystem(LiftedSystem):
    """z' = A(p) z + B(p) u, y = C z + D(p) u, with p = mu(z, u). Make one with `model.lpv()`.

    It is a `control.NonlinearIOSystem` that schedules itself, and so reproduces the plant
    from `model.phi(x0)`. A *region* is a dict from names of states and inputs to
    `(low, high)` or a value, or a list with `(low, high)` for each state.
    """

    _scheduling: Scheduling

    def __init__(self, numeric: NumericModel, scheduling: SchedulingKind) -> None:
        self._scheduling = _choose_scheduling(numeric, scheduling)
        super().__init__(numeric, "lpv")

    @cached_property
    def scheduling(self) -> dict[str, sp.Expr]:
        """The name of each scheduling variable, and what it is in the states and inputs."""
        return {name: to_sympy(expr) for name, expr in self._scheduling.expressions().items()}

    def mu(
        self, z: ArrayLike, u: ArrayLike | None = None, params: Mapping[str, float] | None = None
    ) -> FloatArray:
        """Return p for a lifted or a plant state, or for columns of them. u defaults to 0.

        A scheduling variable may hold a parameter, so give the `params` that you simulate with.
        """
        if params is None:
            numeric = self._current()
        else:
            numeric = self._numeric.with_params(params, self.params)
            self._require_valid_matrices(numeric)
        points = read_points(numeric, z, u, lifted=True)
        return self._scheduling.feature_map(points, numeric.p)

    def _current(self) -> NumericModel:
        """Return the model at this system's `params`, which the user may have changed."""
        return self._valid_model_at(self.params)

    def _read_p(self, p: ArrayLike) -> FloatArray:
        return vector(p, self._scheduling.labels, "p")

    def _matrix(self, function: MatrixFunction, p: ArrayLike) -> FloatArray:
        self._numeric.require_dense()
        return self._scheduling.matrix(function, self._read_p(p))

    def A(self, p: ArrayLike) -> FloatArray:
        """Return the state matrix at p."""
        return self._matrix(self._current().A, p)

    def B(self, p: ArrayLike) -> FloatArray:
        """Return the input matrix at p."""
        return self._matrix(self._current().B, p)

    @property
    def C(self) -> FloatArray:
        """The output matrix."""
        return self._current().C.copy()

    def D(self, p: ArrayLike) -> FloatArray:
        """Return the feed-through matrix at p."""
        return self._matrix(self._current().D, p)

    def coefficients(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the stacks (A0, A1, ...), (B0, B1, ...) and (D0, D1, ...) of the affine form."""
        if not self._scheduling.is_affine:
            raise ValueError(
                'the matrices are not affine in these p. Use model.lpv(scheduling="affine").'
            )
        self._numeric.require_dense()
        numeric = self._current()
        A = self._scheduling.coefficients(numeric.A)
        B = self._scheduling.coefficients(numeric.B)
        D = self._scheduling.coefficients(numeric.D)
        return A, B, D

    def freeze(self, p: ArrayLike) -> ct.StateSpace:
        """Return a plain `control.StateSpace` with p held constant. It is no linearisation."""
        numeric = self._current()
        numeric.require_dense()
        return _freeze(numeric, self._scheduling, self._read_p(p))

    def grid(
        self, region: RegionLike, *, points: int = 5
    ) -> tuple[FloatArray, Sequence[ct.StateSpace]]:
        """Return p, one row a grid point of the region, and the model frozen at each.

        States and inputs that the region leaves out stay at zero. The models are a list. Past
        200 MB, they share a constant A and C, which are then read-only. If that is not enough,
        they are a sequence that builds each model when you ask for it.
        """
        limits = read_region(region, self._numeric.plant)
        # A range that no matrix depends on would only repeat the models.
        unused = np.setdiff1d(np.arange(len(limits)), self._scheduling.used)
        limits[unused] = 0
        nodes = grid(limits, points, _MAX_FROZEN)
        numeric = self._current()
        values = self._scheduling.feature_map(nodes, numeric.p).T
        return values, _frozen_models(numeric, self._scheduling, values)

    def bounds(self, region: RegionLike) -> FloatArray:
        """Return (low, high) for each scheduling variable, guaranteed to hold over the region."""
        scheduling = self._scheduling
        plant = self._numeric.plant
        limits = read_region(region, plant, scheduling.used_variables)
        box = {symbol: (low, high) for symbol, (low, high) in zip(scheduling.variables, limits)}
        for symbol, value in zip(plant.equations.params, self._current().p):
            box[symbol] = (value, value)

        result = np.empty((len(scheduling.features), 2))
        for row, feature in enumerate(scheduling.features):
            result[row] = feature_bounds(feature, scheduling.variables, box)
        for label, pair in zip(scheduling.labels, result):
            if not np.isfinite(pair).all():
                raise ValueError(
                    f"found no finite bound on {printing.text(self.scheduling[label])} over this "
                    "region. Keep the region away from where the equations are singular."
                )
        return result

    def vertices(self, region: RegionLike) -> FloatArray:
        """Return the corners of `bounds(region)`, one a row.

        With affine scheduling, the matrices at these corners enclose all those in the region.
        """
        limits = self.bounds(region)
        widths = np.diff(limits, axis=1)
        if np.count_nonzero(widths) > _MAX_VARYING:
            raise ValueError(
                f"{len(limits)} scheduling variables give more than {2**_MAX_VARYING:,} vertices. "
                "Use bounds() or grid()."
            )
        return grid(limits, points=2).T

    def with_scheduling_input(self) -> ct.NonlinearIOSystem:
        """Return the system with inputs (u, p). It matches the plant only while p = mu(z, u)."""
        self._require_valid_matrices(self._model_at(self.params))
        system = _ExternallyScheduled(self._numeric, self._scheduling)
        system.params.update(self.params)
        return system

    def __str__(self) -> str:
        lines = [super().__str__()]
        lines.append("Scheduling:" if self.scheduling else "Nothing is scheduled.")
        for label, expression in list(self.scheduling.items())[:_SHOWN]:
            lines.append(f"{label} = {printing.text(expression, _SHOWN_WIDTH)}")
        if len(self.scheduling) > _SHOWN:
            lines.append(f"... and {len(self.scheduling) - _SHOWN} more")
        return "\n".join(lines)
