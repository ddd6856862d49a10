"""Choose the lifting on which the Riccati equations of an LQR design are posed.

The user's model serves directly where it is exact in deviations from the operating point and its
fixed modes are well damped. Otherwise it may have lifted modes, such as x^2 of an unstable x, that
no frozen gain can stabilise. Then we put u = ue - K0 (x - xe) + v, with the Jacobian gain K0, and
lift that loop in deviations: all its lifted modes are stable at the operating point.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from ...algebra.polynomials import rational
from ...arrays import FloatArray, IntArray, per_point
from ...errors import LiftingError
from ...lifting import search
from ...lifting.matrices import Lifting
from ...lifting.operator import Dynamics
from ...linalg.controllability import KalmanDecomposition
from ...linalg.graph import reached
from ...linalg.spectra import growth, spectrum
from ...models.centred import constant_lifting, coordinates
from ...models.numeric_model import NumericModel
from ...numeric.rounding import local_formulas
from ...systems.equilibria.point import Point
from ..refusals import too_large

#: The most observables in a design. Each call of a scheduled law costs their number cubed.
MAX_OBSERVABLES = 400

# Where we choose the degree of a lifting ourselves, it is the highest that needs no more
# observables than this. More would bring the law nearer the optimum, and slow every call.
AFFORDABLE_OBSERVABLES = 40
# The first degree tried is that of the user's model, within these limits. Feedback adds products
# that the open loop lacks, so even a quadratic model gets cubic terms. The upper limit bounds the
# number of liftings tried.
_LEAST_FIRST_DEGREE = 3
_MOST_FIRST_DEGREE = 10
# A loop that is not polynomial is lifted with every monomial up to a degree, and not only with
# those that it leads to. Their number grows quickly, so that degree stays low.
_MOST_FULL_DEGREE = 3
# A fixed mode is well damped if it decays at this share of its frequency, or faster. In continuous
# time that is a damping ratio of 0.45. A higher share would send more models through a second,
# usually larger, lifting.
_WELL_DAMPED = 0.5


@dataclass(frozen=True, eq=False)
class DesignModel:
    """The lifting that a design uses, and how it relates to the user's model."""

    #: The user's model, and the operating point.
    model: NumericModel
    point: Point
    #: The lifting of the design. It may be `model` itself.
    lifted: NumericModel
    #: The operating point as `lifted` takes it: xe, or zero if it takes deviations.
    anchor: FloatArray
    #: The signals that Q weighs, as sums of the observables of `lifted`.
    weighted_signals: FloatArray
    #: K0, if `lifted` is the loop that it closes. None if `lifted` is the plant itself.
    inner_gain: FloatArray | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the lifted plant is exactly linear, so that one gain is optimal everywhere."""
        return self.inner_gain is None and self.lifted.has_constant_B

    @cached_property
    def kept(self) -> IntArray:
        """The observables of the Riccati equation. The constant's deviation is always zero.

        A lifted loop also leaves out those that drive neither a state nor a weighted signal. They
        cost nothing, and have no gain.
        """
        lifted = self.lifted
        if self.inner_gain is None:
            return np.flatnonzero(lifted.varying)
        wanted = self.weighted_signals.any(axis=0) | (np.arange(lifted.size) < lifted.n)
        drives = lifted.A.pattern() & lifted.varying
        return np.flatnonzero(reached(drives.T, wanted) & lifted.varying)

    @cached_property
    def in_model(self) -> FloatArray | None:
        """The design's observables as sums of the user's, where that is exact at a set point."""
        if self.lifted is self.model or not self.point.x.any():
            return None
        return coordinates(self.lifted, self.model, -self.point.x)

    @cached_property
    def _offset(self) -> FloatArray:
        return self.point.x - self.anchor

    @cached_property
    def _resting_observables(self) -> FloatArray:
        return self.lifted.phi(self.anchor)

    def own_state(self, x: FloatArray) -> FloatArray:
        """Return the plant's state, or columns of states, as `lifted` takes them."""
        return x - per_point(self._offset, x)

    def symbolic_deviation(self) -> list[sp.Expr]:
        """Return `deviation` in the plant's symbols."""
        equations = self.model.plant.equations
        origin = (self.point.x - self.anchor).tolist()
        own = {x: x - offset for x, offset in zip(equations.states, origin) if offset}
        own |= self.lifted.plant.equations.exact_values(self.lifted.p)
        resting = self.lifted.phi(self.anchor).tolist()
        return [z.xreplace(own) - rest for z, rest in zip(self.lifted.observables, resting)]

    def deviation(self, x: FloatArray) -> FloatArray:
        """Return z - ze, for one state or columns of them."""
        return self.lifted.phi(self.own_state(x)) - per_point(self._resting_observables, x)


def is_exact_in_deviations(model: NumericModel, point: Point) -> bool:
    """Tell whether d(z - ze)/dt = A (z - ze) + B(x, u) (u - ue) holds with a constant A."""
    if model.scheduled:
        return False
    # Otherwise the term (B(x) - B(xe)) ue is left over.
    return model.has_constant_B or not point.u.any()


def _shifted_observables(model: NumericModel, point: Point) -> tuple[sp.Expr, ...]:
    """Return the model's observables as functions of x - xe."""
    states = model.plant.equations.states
    shift = {state: state + rational(value) for state, value in zip(states, point.x)}
    return tuple(observable.xreplace(shift) for observable in model.observables)


def _serves_directly(model: NumericModel, point: Point) -> bool:
    """Tell whether the Riccati equations can be posed on this model as it is."""
    if model.B_depends_on_inputs or not is_exact_in_deviations(model, point):
        return False
    A, B, _, _ = model.frozen(*point)
    kept = model.varying
    fixed_modes = spectrum(KalmanDecomposition(A[kept][:, kept], B[kept]).fixed_A)
    rates = growth(fixed_modes, model.plant.discrete)
    if model.has_constant_B:
        return bool((rates <= 0).all())
    # Lightly damped lifted modes ring on in the frozen model, though feedback damps the plant.
    return bool((rates < -_WELL_DAMPED * np.abs(fixed_modes.imag)).all())


def _lift_loop(
    model: NumericModel, point: Point, K: FloatArray, outputs: tuple[sp.Expr, ...]
) -> Lifting:
    """Lift the plant under u = ue - K (x - xe) + v, in deviations and with these outputs."""
    # Like a limit, a kink in the input is left to the safeguard. Here it would hold every state.
    equations = model.plant.equations
    values = model.plant.values_by_symbol(np.concatenate(point))
    equations = replace(equations, rhs=local_formulas(equations.rhs, equations.inputs, values))
    loop = replace(equations.around(*point, K), outputs=outputs)
    dynamics = Dynamics(loop.at(model.p))
    if model.scheduled:
        return search.by_degree(dynamics, model.p, model.cutoff_degree, MAX_OBSERVABLES)

    is_polynomial = dynamics.ring.nlifted == model.n
    first_degree = min(max(model.highest_degree, _LEAST_FIRST_DEGREE), _MOST_FIRST_DEGREE)
    limit = AFFORDABLE_OBSERVABLES
    for degree in range(first_degree, 1, -1):
        with suppress(LiftingError):  # too many observables
            if is_polynomial:
                return search.by_monomials(dynamics, dynamics.drift, model.p, limit, degree)
            return search.by_degree(dynamics, model.p, min(degree, _MOST_FULL_DEGREE), limit)
    return search.by_degree(dynamics, model.p, 1, MAX_OBSERVABLES)


def own_model(model: NumericModel, point: Point, *, weighs_observables: bool) -> DesignModel:
    """Return the user's model as it is."""
    weighted = model.size if weighs_observables else model.n
    return DesignModel(model, point, model, point.x, np.eye(weighted, model.size))


def centred_model(model: NumericModel, point: Point) -> DesignModel | None:
    """Return the plant lifted anew in x - xe with a constant A, for a Q on the states, or None.

    Far from the origin, powers of x cancel each other, and powers of x - xe do not.
    """
    lifted = constant_lifting(model, point)
    if lifted is None:
        return None
    return DesignModel(model, point, lifted, np.zeros(model.n), np.eye(model.n, lifted.size))


def _loop_model(
    model: NumericModel, point: Point, K: FloatArray, *, weighs_observables: bool
) -> DesignModel:
    """Return the loop that K closes, lifted in x - xe."""
    outputs = _shifted_observables(model, point) if weighs_observables else ()
    lifted = NumericModel(_lift_loop(model, point, K, outputs), model.plant)
    signals = lifted.C if weighs_observables else np.eye(model.n, lifted.size)
    return DesignModel(model, point, lifted, np.zeros(model.n), signals, inner_gain=K)


def choose_design_model(
    model: NumericModel, point: Point, jacobian_gain: FloatArray, *, weighs_observables: bool
) -> DesignModel:
    """Return the first that serves: the centred model, the user's own, or the lifted loop."""
    if model.size > MAX_OBSERVABLES:
        raise too_large("lqr", model, MAX_OBSERVABLES)
    if is_exact_in_deviations(model, point) and not weighs_observables:
        centred = centred_model(model, point)
        origin = Point(np.zeros(model.n), np.zeros(model.m))
        if centred is not None and _serves_directly(centred.lifted, origin):
            return centred
    if _serves_directly(model, point):
        return own_model(model, point, weighs_observables=weighs_observables)
    return _loop_model(model, point, jacobian_gain, weighs_observables=weighs_observables)


# --------------------------------------------------------------------------------------------------
# Express a gain on the design's observables as a gain on the user's.
#
# That is exact where the design's observables are sums of the user's. Otherwise the linear terms of
# the law are matched exactly, and its higher terms by least squares.


def _higher_terms(design: DesignModel) -> FloatArray:
    """Return how much of each of the design's higher observables is in each of the user's."""
    n = design.model.n
    columns = {}
    for j, observable in enumerate(design.lifted.observables):
        if j >= n and observable != 1:
            columns[observable] = j
    overlap = np.zeros((design.model.size, design.lifted.size))
    shifted = _shifted_observables(design.model, design.point)
    for i, observable in enumerate(shifted[n:], start=n):
        for monomial, coefficient in sp.expand(observable).as_coefficients_dict().items():
            if monomial in columns:
                overlap[i, columns[monomial]] = coefficient
    return overlap


def _fitted_gain(design: DesignModel, K: FloatArray, scale: FloatArray) -> FloatArray:
    # Each term counts in the unit of its observable, so that the fit is free of the user's units.
    units = np.zeros(design.lifted.size)
    units[design.kept] = scale
    overlap = _higher_terms(design) * units
    # Columns of one size keep the solver from taking a small observable for a dependent one.
    sizes = np.abs(overlap).max(axis=1, initial=0)
    sizes[sizes == 0] = 1
    solution, *_ = np.linalg.lstsq(overlap.T / sizes, (K * units).T)
    fitted: FloatArray = solution.T / sizes

    # The gain on the states makes up the slope that the higher observables do not give.
    n = design.model.n
    wanted_slope = K @ design.lifted.jacobian(design.anchor)
    higher_slope = fitted[:, n:] @ design.model.jacobian(design.point.x)[n:]
    fitted[:, :n] = wanted_slope - higher_slope
    return fitted


def gain_on_model(design: DesignModel, K: FloatArray, scale: FloatArray) -> FloatArray:
    """Return K on the user's observables. `scale` is the unit of each of the design's kept ones."""
    if design.lifted is design.model:
        return K
    if design.in_model is not None:
        return K @ design.in_model
    return _fitted_gain(design, K, scale)
