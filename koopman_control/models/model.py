"""The exact Koopman model of a plant."""

from collections.abc import Mapping
from functools import cached_property
from typing import NoReturn, Self

import control as ct
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from scipy import sparse

from ..algebra.functions import to_sympy
from ..arrays import FloatArray
from ..errors import LiftingError
from ..lifting import search
from ..lifting.matrices import Kind
from ..notices import warn_user
from ..numeric.memory import allocate
from ..systems.arguments import columns, count, rows, time_points
from ..systems.equilibria.residual import zero_tiny_entries
from ..systems.plant import PolynomialSystem
from . import symbolic
from .flow import Flow
from .lifted_system import LiftedSystem
from .lpv import LPVSystem, SchedulingKind
from .minimal import minimal_model
from .modes import Modes, modes, transfer_error
from .numeric_model import NumericModel
from .region import RegionLike, StateLike, read_points, read_state_and_input, scheduled_share
from .symbolic import SymbolicMatrices

# The default limit on a lifting. One of this size takes seconds, so a runaway search ends soon.
MAX_OBSERVABLES = 50_000
# A linearised model whose response has fewer than four right digits is worth a warning.
_WORST_RESPONSE = 1e-4


class KoopmanModel:
    """The exact model z' = A z + B(x, u) u, y = C z + D(x, u) u, with z = phi(x).

    Make one with `lift`. It is immutable, and keeps the parameter values that the plant had
    then. In discrete time z' is the next state. Methods that take `x` and `u` take zeros
    for what is left out.
    """

    _numeric: NumericModel

    def __init__(self, numeric: NumericModel) -> None:
        self.__dict__["_numeric"] = numeric  # past `__setattr__`, which refuses

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a KoopmanModel is immutable. Change the plant and lift again.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[type[Self], tuple[NumericModel]]:
        return type(self), (self._numeric,)

    @property
    def plant(self) -> PolynomialSystem:
        """A copy of the plant, as it was when lifted."""
        return self._numeric.plant.system()

    @property
    def observables(self) -> tuple[sp.Expr, ...]:
        """The entries of z. The states come first, in the plant's order."""
        return tuple(map(to_sympy, self._numeric.observables))

    @property
    def kind(self) -> Kind:
        """One of "lti", "bilinear", "lpv" (B or D is scheduled) and "quasi-lpv" (A is)."""
        return self._numeric.kind

    @property
    def depends_on_params(self) -> bool:
        """Whether the observables and matrices hold only for the present parameter values."""
        return self._numeric.depends_on_params

    @cached_property
    def symbolic(self) -> SymbolicMatrices:
        """`.A`, `.B`, `.C`, `.D` and `.jacobian` as SymPy matrices, in the plant's parameters."""
        return SymbolicMatrices(self._numeric.lifting)

    def phi(self, x: ArrayLike, params: Mapping[str, float] | None = None) -> FloatArray:
        """Lift a state `(n,)` to `(N,)`, or states `(n, k)` to `(N, k)`.

        States in rows `(k, n)` give `(N, k)` too, where k is not n. An observable such as
        tanh(k x) holds a parameter, so give the `params` that you will simulate with.
        """
        numeric = self._numeric.with_params(params)
        return numeric.phi(columns(x, numeric.plant.states, "x"))

    def jacobian(self, x: ArrayLike, params: Mapping[str, float] | None = None) -> FloatArray:
        """Return dphi/dx: `(N, n)` for a state, or `(N, n, k)` for states `(n, k)`.

        `x` and `params` are as for `phi`.
        """
        numeric = self._numeric.with_params(params)
        states = columns(x, numeric.plant.states, "x")
        return _points_last(numeric.jacobian(states))

    def _require_constant_A(self, instead: str) -> None:
        if self._numeric.scheduled:
            raise LiftingError(f"this model's A depends on the state. {instead}")

    @property
    def A(self) -> FloatArray:
        """The constant state matrix. Where A is scheduled this raises: use `ss(x)`."""
        self._require_constant_A(
            "Freeze it with model.ss(x), or use model.lpv() or model.symbolic.A."
        )
        self._numeric.require_dense()
        return self._numeric.A(self._numeric.origin)

    def sparse_A(self, x: StateLike | None = None) -> sparse.csr_array:
        """Return A as a SciPy sparse array. Where A is scheduled, give the state x."""
        if x is None:
            self._require_constant_A("Give the state, as in model.sparse_A(x).")
        point = np.concatenate(self._read_point(x, None))
        return self._numeric.A.sparse(point)

    def B(self, x: ArrayLike | None = None, u: ArrayLike | None = None) -> FloatArray:
        """Return the input matrix: `(N, m)` for a state, or `(N, m, k)` for states `(n, k)`."""
        return _points_last(self._numeric.B(self._read_points(x, u)))

    @property
    def C(self) -> FloatArray:
        """The output matrix."""
        return self._numeric.C.copy()

    def D(self, x: ArrayLike | None = None, u: ArrayLike | None = None) -> FloatArray:
        """Return the feed-through matrix, with shapes as for `B`."""
        return _points_last(self._numeric.D(self._read_points(x, u)))

    def _read_points(self, x: ArrayLike | None, u: ArrayLike | None) -> FloatArray:
        if x is None:
            x = np.zeros(self._numeric.n)
        return read_points(self._numeric, x, u)

    def _read_point(
        self, x: StateLike | None, u: ArrayLike | None
    ) -> tuple[FloatArray, FloatArray]:
        plant = self._numeric.plant
        state, inputs = read_state_and_input(plant, x, u)
        if u is not None and plant.limits and (plant.limits.clip(inputs) != inputs).any():
            warn_user(f"the model holds only for {plant.limits.describe(plant.inputs)}.")
        return state, inputs

    def ss(self, x: StateLike | None = None, u: ArrayLike | None = None) -> ct.StateSpace:
        """Return a plain `control.StateSpace` with the matrices frozen at (x, u).

        Unless the model is "lti", it gives the plant's rate at that point only, and away from
        the origin its poles are not the plant's: see `linearize`. It is seldom controllable,
        so for `dcgain`, `norm` and synthesis, use `minimal_ss`.
        """
        x, u = self._read_point(x, u)
        return self._numeric.system(self._numeric.frozen(x, u), "frozen")

    def minimal_ss(
        self, x: StateLike | None = None, u: ArrayLike | None = None, *, linearized: bool = False
    ) -> ct.StateSpace:
        """Return the controllable, observable part of `ss(x, u)`, with the same transfer function.

        With `linearized`, reduce `linearize(x, u)` instead: use that to design at a set point.
        A rounded equilibrium is then refined, with a warning.
        A state labelled ~name is that observable plus a combination of others.

        It warns if it leaves out a mode of the plant that grows, or an undamped one that drives
        an output and that no input moves. No design on this part can settle such a mode.
        """
        x, u = self._read_point(x, u)
        return minimal_model(self._numeric, x, u, linearized)

    def linearize(self, x: StateLike | None = None, u: ArrayLike | None = None) -> ct.StateSpace:
        """Return the true linearisation of `nlsys()` at z = phi(x) and u. It is valid locally.

        It adds to `ss` the derivatives of the scheduled matrices. At an equilibrium it has
        the transfer function of the plant's Jacobian. `x` may be a `control.OperatingPoint`.
        Far from the origin, high powers can cancel and spoil that. It then warns.
        """
        numeric = self._numeric
        x, u = self._read_point(x, u)
        matrices = numeric.linearized(x, u)
        x, u = zero_tiny_entries(numeric.plant, x, u)
        error = transfer_error(numeric, x, u, matrices)
        if error > _WORST_RESPONSE:
            warn_user(
                "this far from the origin the observables cancel, and the response of the "
                f"linearised model has a relative error of {error:.0e}. Use "
                "minimal_ss(x, u, linearized=True), or write the plant in deviations."
            )
        return numeric.system(matrices, "linearized")

    def nlsys(self) -> ct.NonlinearIOSystem:
        """Return the exact model as a nonlinear system with state z. Start it at `phi(x0)`."""
        return LiftedSystem(self._numeric)

    def lpv(self, *, scheduling: SchedulingKind = "states") -> LPVSystem:
        """Return the model as an `LPVSystem`.

        With "states", p holds the states and inputs that the matrices depend on. With
        "affine", p holds functions of them in which the matrices are affine.
        """
        return LPVSystem(self._numeric, scheduling)

    def bilinear(self, *, max_observables: int = MAX_OBSERVABLES) -> "BilinearModel":
        """Extend the lifting until z' = A z + B0 u + sum u_i N_i z, or raise `LiftingError`."""
        self._require_constant_A(
            "So it has no bilinear form; model.lpv() is exact for every plant."
        )
        limit = count(max_observables, "max_observables")
        lifting = search.bilinear(self._numeric.lifting, limit)
        return BilinearModel(NumericModel(lifting, self._numeric.plant))

    def flow(self, timepts: ArrayLike, initial_states: ArrayLike) -> FloatArray:
        """Return the unforced states, `(k, n, len(timepts))`, with no ODE solver.

        `initial_states` is one state or a list of k, taken at `timepts[0]`. A must be constant.
        States in columns `(n, k)` serve too, where k is not n.
        """
        self._require_constant_A(
            "So it has no closed-form flow; simulate model.nlsys() from model.phi(x0)."
        )
        plant = self._numeric.plant
        if self._numeric.singular_terms:
            raise LiftingError(
                f"{plant.name} is singular at zero input, so it has no unforced flow. Simulate "
                "model.nlsys() with an input."
            )
        times = time_points(timepts, plant, 1)
        starts = rows(initial_states, plant.states, "initial_states")
        return self._flow.states(times, starts)

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self._numeric)

    def modes(
        self, x: StateLike | None = None, u: ArrayLike | None = None, *, linearized: bool = False
    ) -> Modes:
        """Return the `Modes` of `ss(x, u)`, or with `linearized` of `linearize(x, u)`.

        At a set point away from the origin, the latter are the plant's, and what `place` moves.
        A rounded equilibrium is then refined, with a warning.
        """
        x, u = self._read_point(x, u)
        return modes(self._numeric, x, u, linearized)

    def scheduled_share(self, region: RegionLike) -> float:
        """Estimate how much of A(x) z is scheduled over a region, to help choose the degree.

        This is `max |(A(x) - A(0)) z| / max |A(x) z|` over 2,000 seeded points, and 0 for a
        constant A. `region` is as for `LPVSystem`.
        """
        return scheduled_share(self._numeric, region)

    def __repr__(self) -> str:
        return symbolic.headline(self._numeric)

    def __str__(self) -> str:
        return f"{symbolic.headline(self._numeric)}\n{symbolic.as_text(self._numeric)}"

    def _repr_latex_(self) -> str:
        return symbolic.as_latex(self._numeric)


class BilinearModel(KoopmanModel):
    """A `KoopmanModel` with z' = A z + B0 u + sum u_i N_i z. Make one with `model.bilinear()`."""

    @cached_property
    def _gains(self) -> list[sparse.csr_array]:
        """For each input, N_i with that input's column of B0 appended."""
        numeric = self._numeric
        gains = numeric.lifting.input_gains or []
        return [gain.bind(numeric.p).sparse(numeric.origin) for gain in gains]

    @property
    def B0(self) -> FloatArray:
        """The constant part of the input matrix, `(N, m)`."""
        B0 = np.zeros((self._numeric.size, self._numeric.m))
        for i, gain in enumerate(self._gains):
            B0[:, i] = gain[:, [-1]].toarray().ravel()
        return B0

    @property
    def N(self) -> FloatArray:
        """The matrices N_i, one for each input, as `(m, N, N)`."""
        numeric = self._numeric
        numeric.require_dense()
        advice = "model.B(x) gives B0 and the N_i z summed, without these matrices."
        N = allocate((numeric.m, numeric.size, numeric.size), advice)
        for i, gain in enumerate(self._gains):
            entries = gain[:, :-1].tocoo()
            N[i, entries.row, entries.col] = entries.data
        return N


def _points_last(matrices: FloatArray) -> FloatArray:
    """Put the axis of the points last, where python-control has time and frequency."""
    return matrices if matrices.ndim == 2 else np.moveaxis(matrices, 0, -1)


def numeric_model(model: object, error: type[ValueError] = ValueError) -> NumericModel:
    """Return the floating-point form of a user's model."""
    if not isinstance(model, KoopmanModel):
        raise error(f"expected a KoopmanModel, but got a {type(model).__name__}. Pass lift(plant).")
    return model._numeric
