"""A lifting at given parameter values, in floating point: what the layers above compute with.

Its last part tells whether the model holds for every state and input, as each global claim assumes.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import control as ct
import numpy as np
import sympy as sp

from ..algebra.intervals import undefined_term
from ..algebra.printing import numbers, text
from ..algebra.taylor import partial_derivative
from ..arrays import BoolArray, FloatArray, Matrices
from ..errors import LiftingError
from ..lifting.matrices import Kind, Lifting
from ..lifting.operator import singular_terms
from ..linalg.tolerances import ROUNDING
from ..numeric.matrix_function import MatrixFunction
from ..numeric.memory import FLOAT_BYTES, require_memory
from ..systems.parameters import refuse_unknown
from ..systems.plant import Plant
from ..systems.saturation import InputLimits, split_saturation

#: What is scheduled: nothing, a B that is affine in z, any other B or D, or A.

# A dense A of this size takes 0.8 GB, and python-control copies it.
MAX_DENSE = 10_000
# A model stays bound to this many other sets of parameter values, the latest that it was used with.
# That covers a handful of cases side by side, and keeps a long sweep from filling the memory.
_REMEMBERED = 8
# A longer observable would stretch every table and legend that it labels.
_LONGEST_LABEL = 32
_SMALLER = "Use a smaller lifting."


class NumericModel:
    """The matrices as functions of points (x, u), one point or a column for each.

    The exact, symbolic side is `lifting`. All matrices but A are bound to numbers on first use.
    """

    lifting: Lifting
    plant: Plant
    p: FloatArray  # the parameter values
    size: int  # the number of observables
    n: int
    m: int
    scheduled: bool  # whether A depends on the state
    origin: FloatArray  # the point (x, u) = 0
    A: MatrixFunction
    # These two serve only to warn of a state that was lifted with other parameter values.
    recent: tuple["NumericModel", ...]
    last_state: FloatArray

    def __init__(self, lifting: Lifting, plant: Plant, p: FloatArray | None = None) -> None:
        self.lifting = lifting
        self.plant = plant
        self.p = plant.p if p is None else p
        self.size = len(lifting)
        self.n = plant.n
        self.m = plant.m
        self.scheduled = bool(lifting.A.symbols)
        self.origin = np.zeros(plant.n + plant.m)
        self.A = lifting.A.bind(self.p)
        self.recent = ()
        self.last_state = np.zeros(0)

    def __reduce__(self) -> tuple[type["NumericModel"], tuple[Lifting, Plant, FloatArray]]:
        return NumericModel, (self.lifting, self.plant, self.p)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # its matrices never change

    # What kind of model it is.

    @property
    def kind(self) -> Kind:
        return self.lifting.kind

    @property
    def is_lti(self) -> bool:
        """Whether all four matrices are constant."""
        return self.kind == "lti"

    @property
    def B_variables(self) -> set[sp.Symbol]:
        """The states and inputs that B depends on."""
        return self.lifting.B.symbols

    @property
    def has_constant_B(self) -> bool:
        return not self.B_variables

    @property
    def B_depends_on_states(self) -> bool:
        return not self.B_variables.isdisjoint(self.plant.equations.states)

    @property
    def B_depends_on_inputs(self) -> bool:
        """Whether z' fails to be affine in u."""
        return not self.B_variables.isdisjoint(self.plant.equations.inputs)

    @property
    def has_constant_D(self) -> bool:
        return not self.lifting.D.symbols

    @property
    def depends_on_params(self) -> bool:
        """Whether the matrices hold only for the parameter values that the plant was lifted at."""
        return self.lifting.pinned

    @cached_property
    def input_limits(self) -> InputLimits | None:
        """The plant's limits at these parameter values. The matrices hold within them."""
        _, limits = split_saturation(self.plant.saturated, self.p)
        return limits

    @cached_property
    def singular_terms(self) -> list[sp.Expr]:
        """The terms that make B or D infinite at zero input."""
        return singular_terms(self.lifting.equations)

    # Its observables.

    @property
    def observables(self) -> tuple[sp.Expr, ...]:
        return self.lifting.observables

    @property
    def cutoff_degree(self) -> int:
        """The degree past which terms schedule A, in a model that was lifted by degree."""
        return self.lifting.degree

    @cached_property
    def highest_degree(self) -> int:
        """The highest degree of any observable. A function such as sin(x) counts as one factor."""
        elements = self.lifting.basis.elements
        return max(sum(powers) for element in elements for powers in element)

    @cached_property
    def varying(self) -> BoolArray:
        """A mask of the observables other than the constant."""
        elements = self.lifting.basis.elements
        return np.array([any(any(powers) for powers in element) for element in elements])

    @property
    def holds_parameter(self) -> BoolArray:
        """A mask of the observables whose value depends on a parameter, as tanh(k x) does."""
        return np.asarray(self.lifting.holds_parameter, dtype=bool)

    @cached_property
    def labels(self) -> list[str]:
        """Names for z: the observable itself where that is short."""
        added = [_label(self.observables[index], index) for index in range(self.n, self.size)]
        return [*self.plant.states, *added]

    # The same lifting at other parameter values.

    def at(self, p: FloatArray) -> "NumericModel":
        """Return the same lifting at other parameter values, and keep it among the `recent`."""
        for numeric in (self, *self.recent):
            if np.array_equal(numeric.p, p):
                return numeric
        numeric = NumericModel(self.lifting, self.plant, p)
        self.recent = (numeric, *self.recent)[:_REMEMBERED]
        return numeric

    def with_params(
        self, params: Mapping[str, float] | None, defaults: Mapping[str, float] | None = None
    ) -> "NumericModel":
        """Return the lifting at a user's `params`, laid over the defaults or the plant's."""
        if params is None and defaults is None:
            return self
        if params is not None and not isinstance(params, Mapping):
            raise ValueError(f"params is {params!r}. Give a dict from names to values.")
        refuse_unknown(params or {}, self.plant.params, "parameter")
        values = {**self.plant.params, **(defaults or {}), **(params or {})}
        return self.at(self.plant.read(values))

    # Its functions.

    @cached_property
    def B(self) -> MatrixFunction:
        return self.lifting.B.bind(self.p)

    @cached_property
    def C(self) -> FloatArray:
        return self.lifting.C.bind(self.p)(self.origin)

    @cached_property
    def D(self) -> MatrixFunction:
        return self.lifting.D.bind(self.p)

    @cached_property
    def lifting_map(self) -> MatrixFunction:
        return self.lifting.phi.bind(self.p)

    @cached_property
    def _jacobian(self) -> MatrixFunction:
        return self.lifting.jacobian.bind(self.p)

    @cached_property
    def _slopes(self) -> MatrixFunction:
        return self.lifting.slopes.bind(self.p)

    def points(self, x: FloatArray, u: FloatArray | None = None) -> FloatArray:
        """Stack states on inputs, which default to zero, as the matrix functions take them."""
        if u is None:
            u = np.zeros((self.m, *x.shape[1:]))
        return np.concatenate([x, u])

    def phi(self, x: FloatArray) -> FloatArray:
        return self.lifting_map.column(self.points(x))

    def jacobian(self, x: FloatArray) -> FloatArray:
        """Return dphi/dx."""
        return self._jacobian(self.points(x))

    def image(self, z: FloatArray, u: FloatArray) -> FloatArray:
        """Return A(x) z + B(x, u) u, where x is the first part of z."""
        points = self.points(z[: self.n], u)
        return self.A.times(points, z) + self.B.times(points, u)

    def output(self, z: FloatArray, u: FloatArray) -> FloatArray:
        """Return C z + D(x, u) u."""
        points = self.points(z[: self.n], u)
        return self.C @ z + self.D.times(points, u)

    # Linear models at one point.

    def require_dense(self) -> None:
        """Raise if the model is too large for a dense A."""
        if self.size > MAX_DENSE:
            gigabytes = FLOAT_BYTES * self.size**2 / 1e9
            raise LiftingError(
                f"a dense A for {self.size:,} observables takes {gigabytes:.1f} GB; the "
                f"limit is {MAX_DENSE:,} observables. Use model.sparse_A(), or a smaller lifting."
            )

    def frozen(self, x: FloatArray, u: FloatArray) -> Matrices:
        """Return the values of the matrices at (x, u)."""
        self.require_dense()
        point = self.points(x, u)
        with np.errstate(all="ignore"):
            matrices = Matrices(self.A(point), self.B(point), self.C.copy(), self.D(point))
        _require_finite(matrices, x, u)
        return matrices

    def linearized(self, x: FloatArray, u: FloatArray) -> Matrices:
        """Return the derivatives of `image` and `output` at z = phi(x).

        By the product rule, d(A z + B u)/dx = A J + (dA/dx) z + (dB/dx) u with J = dphi/dx. The
        left side is known, so the last two terms follow by subtraction. They act on the first n
        entries of z, from which the scheduling is read. The same goes for the outputs.
        """
        n = self.n
        A, _, C, _ = self.frozen(x, u)
        slopes = self._slopes(self.points(x, u))
        J = self.jacobian(x)
        if self.plant.is_piecewise and any(term is not None for term in self.plant.kinks(x, u)):
            raise LiftingError(
                f"the plant has a kink or a jump at x = {numbers(x)}, u = {numbers(u)}, and so no "
                "linearisation. Choose another point, or freeze the model with ss."
            )
        _, _, output_slopes, D = self.plant.equations.linearize(x, u, self.p)
        require_memory(A.size, f"linearising {self.size:,} observables", _SMALLER)
        A[:, :n] += _scheduling_slopes(slopes[:, :n], A, J)
        C[:, :n] += _scheduling_slopes(output_slopes, C, J)
        matrices = Matrices(A, slopes[:, n:], C, D)
        _require_finite(matrices, x, u)
        return matrices

    def system(
        self, matrices: Sequence[FloatArray], suffix: str, states: Sequence[str] | None = None
    ) -> ct.StateSpace:
        """Return (A, B, C, D) as a system with the plant's signals, and by default z as state."""
        plant = self.plant
        return state_space(
            matrices,
            plant.dt,
            states=list(self.labels if states is None else states),
            inputs=list(plant.inputs),
            outputs=list(plant.outputs),
            name=f"{plant.name}_{suffix}",
        )


def _label(observable: sp.Expr, index: int) -> str:
    name = text(observable).replace(" ", "")
    # In python-control's wiring, a dot names a block's signal and a leading minus negates it.
    breaks_wiring = "." in name or name.startswith("-")
    if breaks_wiring or len(name) > _LONGEST_LABEL:
        return f"z[{index}]"
    return name


def _require_finite(matrices: Matrices, x: FloatArray, u: FloatArray) -> None:
    if not matrices.are_finite():
        raise LiftingError(
            f"the model is not finite at x = {numbers(x)}, u = {numbers(u)}. "
            "Choose a point at which the plant's equations are smooth."
        )


def _scheduling_slopes(total: FloatArray, frozen: FloatArray, J: FloatArray) -> FloatArray:
    """Return total - frozen @ J, with exact zeros where only rounding is left."""
    difference = total - frozen @ J
    rounding = ROUNDING * (np.abs(frozen) @ np.abs(J))
    return np.where(np.abs(difference) <= rounding, 0.0, difference)


def state_space(
    matrices: Sequence[FloatArray], dt: float | bool | None, **labels: str | int | Sequence[str]
) -> ct.StateSpace:
    """Return a plain `StateSpace` with every state kept, whatever python-control's defaults."""
    A, B, C, D = matrices
    require_memory(A.size, f"a StateSpace with {len(A):,} states", _SMALLER)
    if (1, 0) not in (B.shape, D.shape):
        return ct.StateSpace(A, B, C, D, dt, remove_useless_states=False, **labels)

    # python-control reads a 1 by 0 matrix as empty, so add the missing input and take it away.
    labels["inputs"] = 1
    padded_B = np.zeros((len(A), 1))
    padded_D = np.zeros((len(C), 1))
    system = ct.StateSpace(A, padded_B, C, padded_D, dt, remove_useless_states=False, **labels)
    system.B = B
    system.D = D
    system.set_inputs(0)
    return system


# --------------------------------------------------------------------------------------------------
# Whether a model holds for every state and input, as each global claim assumes.

# A term is cut to this many characters, so that its sentence stays legible.
_TERM_WIDTH = 60


def restricting_term(
    plant: Plant, signals: Sequence[sp.Expr], limits: InputLimits | None = None
) -> str | None:
    """Return a term that may be undefined for some state, or some input within the limits.

    The terms are those of the state equations, and of the `signals` that a law relies on, such as
    observables. In continuous time, an input reaches those through their slopes, which count too.
    """
    equations = plant.equations
    exprs = [*equations.rhs, *signals]
    if not plant.discrete:
        driven = [x for x, f in zip(equations.states, equations.rhs) if f.has(*equations.inputs)]
        curved = [signal for signal in signals if not signal.is_polynomial(*equations.states)]
        exprs += [partial_derivative(signal, x) for signal in curved for x in driven]
    values = equations.exact_values(plant.p)
    ranges = {} if limits is None else dict(zip(equations.inputs, zip(*limits)))
    term = undefined_term([expr.xreplace(values) for expr in exprs], ranges)
    return None if term is None else text(term, _TERM_WIDTH)


def while_defined(term: str) -> str:
    """Return the condition that takes the place of a global claim."""
    return f"while the run stays where {term} is defined, which nothing here ensures"


def linear_error_note(model: NumericModel, measured: Sequence[str]) -> str:
    """Say when the error of an estimator on an "lti" model converges."""
    plant = model.plant
    conditions = []
    if plant.limits is not None:
        conditions.append(f"while it is given {plant.limits.describe(plant.inputs)}")
    signals = [*model.observables, *map(plant.signal, measured)]
    term = restricting_term(plant, signals, plant.limits)
    if term is not None:
        conditions.append(while_defined(term))
    claim = "Its error is exactly linear, so it converges from any start"
    return f"{claim}, {' and '.join(conditions)}." if conditions else f"{claim}."
