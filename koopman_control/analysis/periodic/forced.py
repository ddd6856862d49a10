"""The equations that a periodic response to a sinusoid obeys, on a Fourier grid.

A response x(phase) to u = a cos(phase) obeys w dx/dphase = f(x, u), or in discrete time
x(phase + w dt) = f(x, u). Both are written

    D x = F(x, u),

with F = f - x in discrete time, and imposed at even phases. D multiplies harmonic k by j k w, or
by exp(j k w dt) - 1. This is Fourier collocation, also called the time-spectral method; see He, Li
and Ekici, "Torus Time-Spectral Method for Quasi-Periodic Problems", arXiv 2512.13631.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp

from ...arrays import ComplexArray, FloatArray, IntArray
from ...linalg.tolerances import EPSILON
from ...numeric.compiled import Compiled
from ...systems.plant import Plant
from . import fourier

# --------------------------------------------------------------------------------------------------
# The states over one period of the input.

#: The first grid holds the mean and 16 harmonics. It resolves a mildly nonlinear response at
#: once, and its Newton matrix is small.
FIRST_SAMPLES = 33
#: Stands in for the size of what is exactly zero. Its square is still a normal number.
NEGLIGIBLE = 1e-150


@dataclass(frozen=True)
class Waveform:
    """The states at even phases, as a mean and a ripple so that each keeps its own digits."""

    mean: FloatArray  # (n,)
    ripple: FloatArray  # (n, count)

    @property
    def count(self) -> int:
        return int(self.ripple.shape[1])

    @property
    def phases(self) -> FloatArray:
        return fourier.phases(self.count)

    @property
    def samples(self) -> FloatArray:
        return self.mean[:, None] + self.ripple

    @property
    def swing(self) -> FloatArray:
        """Each state's range, peak to peak."""
        swing: FloatArray = np.ptp(self.ripple, axis=1)
        return swing

    def at(self, phases: FloatArray) -> FloatArray:
        """Return a column of states for each of any phases."""
        return self.mean[:, None] + fourier.interpolate(self.ripple, phases)

    def resampled(self, count: int) -> "Waveform":
        return Waveform(self.mean, fourier.resample(self.ripple, count))

    def refined(self, factor: int) -> "Waveform":
        """Return the waveform on a grid that holds `factor` times as many harmonics."""
        harmonics = self.count // 2
        return self.resampled(2 * factor * harmonics + 1)

    def moved(self, step: FloatArray) -> "Waveform":
        """Add a step to the samples. Its mean goes to the mean, and the rest to the ripple."""
        ripple = self.ripple + step
        shift = ripple.mean(axis=1)
        return Waveform(self.mean + shift, ripple - shift[:, None])


@dataclass(frozen=True)
class Orbit:
    """A periodic response, its relative residual, and the rate at which deviations die out."""

    states: Waveform
    residual: float
    decay: float


def fit_waveform(states: FloatArray, phases: FloatArray) -> Waveform:
    """Return the waveform on the first grid that fits columns of states at any phases."""
    centre = states.mean(axis=1)
    ripple = fourier.fit(states - centre[:, None], phases, FIRST_SAMPLES)
    return Waveform(centre, np.zeros_like(ripple)).moved(ripple)


# --------------------------------------------------------------------------------------------------
# How a plant's equations change over a ripple, however small it is beside its level.
#
# The difference g(c + d) - g(c) loses the digits that c and d do not share. Simpson's rule for the
# integral of the Jacobian J from c to c + d,
#
#     g(c + d) - g(c) = (J(c) + 4 J(c + d / 2) + J(c + d)) d / 6,
#
# loses none, but holds only for a small d. It is used wherever the two agree to within the rounding
# error of the difference. That error is bounded to first order, operation by operation: each adds
# its own rounding, and passes on the errors of its arguments times its slopes.

#: The relative error allowed to one operation. A long sum or a library function is off by a few
#: units in the last place.
OPERATION_ERROR = 8 * EPSILON
# A level this many times the largest value is no typical value, but lies beside a pole.
_DWARFING = 2


class LevelAndChange(NamedTuple):
    """Signals as a constant each, and what they gain over it at each phase (the last axis)."""

    level: FloatArray
    change: FloatArray


class Increments:
    """Some expressions in a plant's states and inputs. Points are arrays `(n + m, ...)`."""

    def __init__(self, plant: Plant, exprs: tuple[sp.Expr, ...]) -> None:
        self._exprs = exprs
        self._variables = plant.equations.variables
        self._params = plant.equations.params
        self._p = plant.p

    def _compile(self, exprs: list[sp.Expr]) -> Compiled:
        return Compiled(exprs, self._variables, self._params)

    @cached_property
    def _values(self) -> Compiled:
        return self._compile(list(self._exprs))

    @cached_property
    def _differential(self) -> Compiled:
        """The Jacobian times a direction, as a function of the point, the direction and p."""
        direction = [sp.Dummy() for _ in self._variables]
        rows = []
        for expr in self._exprs:
            used = expr.free_symbols
            terms = []
            for variable, step in zip(self._variables, direction):
                if variable in used:
                    terms.append(expr.diff(variable) * step)
            rows.append(sp.Add(*terms))
        return Compiled(rows, self._variables, direction, self._params)

    @cached_property
    def _nodes(self) -> Compiled:
        """Every subexpression, once, and each after its own arguments."""
        nodes: list[sp.Expr] = []
        for expr in self._exprs:
            nodes.extend(sp.postorder_traversal(expr))
        return self._compile(list(dict.fromkeys(nodes)))

    @cached_property
    def _slopes(self) -> Compiled:
        """The derivative of each subexpression by each argument that is not a number."""
        slopes = []
        placeholder = sp.Dummy()
        for node in self._nodes.exprs:
            for position, argument in enumerate(node.args):
                if not argument.is_Number:
                    slopes.append(_slope(node, position, placeholder))
        return self._compile(slopes)

    def rounding(self, points: FloatArray) -> FloatArray:
        """Return a bound on the rounding error of each expression at the points."""
        sizes = np.abs(self._nodes(points, self._p))
        # A slope is infinite at the edge of a domain, where a first-order bound says nothing.
        slopes = iter(np.nan_to_num(np.abs(self._slopes(points, self._p)), posinf=0.0))
        errors: dict[sp.Expr, FloatArray] = {}
        # This meets the arguments in the order in which `_slopes` lists them.
        for node, size in zip(self._nodes.exprs, sizes):
            errors[node] = OPERATION_ERROR * size
            for argument in node.args:
                if not argument.is_Number:
                    errors[node] = errors[node] + next(slopes) * errors[argument]
        return np.array([errors[expr] for expr in self._exprs])

    def split(self, centre: FloatArray, ripple: FloatArray) -> LevelAndChange:
        """Return the values at `centre`, and what they gain at each of centre + ripple.

        The ripple has one more axis than the centre, the last.
        """
        start = centre[..., None]
        end = start + ripple
        level = self._values(start, self._p)
        values = self._values(end, self._p)
        # A ripple can circle a point at which the expressions are singular.
        level = np.where(np.isfinite(level), level, 0.0)

        difference = values - level
        simpson = self._simpson(start, ripple)
        agrees = np.abs(simpson - difference) <= self.rounding(end)
        change = np.where(agrees.all(axis=-1, keepdims=True), simpson, difference)

        # A level that dwarfs the values would only round them away.
        dwarfs = np.abs(level) > _DWARFING * np.abs(values).max(axis=-1, keepdims=True)
        level = np.where(dwarfs, 0.0, level)
        change = np.where(dwarfs, values, change)
        return LevelAndChange(level[..., 0], change)

    def _simpson(self, start: FloatArray, ripple: FloatArray) -> FloatArray:
        # The start is spread over the phases, since the first argument decides the shape.
        first = self._differential(np.broadcast_to(start, ripple.shape), ripple, self._p)
        middle = self._differential(start + ripple / 2, ripple, self._p)
        last = self._differential(start + ripple, ripple, self._p)
        return (first + 4 * middle + last) / 6


def _slope(node: sp.Expr, position: int, placeholder: sp.Dummy) -> sp.Expr:
    """Return the derivative of one operation by its argument at `position`."""
    before = node.args[:position]
    after = node.args[position + 1 :]
    if node.is_Add:
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*before, *after)
    slope = node.func(*before, placeholder, *after).diff(placeholder)
    return slope.xreplace({placeholder: node.args[position]})


# --------------------------------------------------------------------------------------------------
# The equations that a periodic response to a sinusoid obeys, on a Fourier grid.


def drift_increments(plant: Plant) -> Increments:
    """Return the increments of F."""
    equations = plant.equations
    if not plant.discrete:
        return Increments(plant, equations.rhs)
    return Increments(plant, tuple(f - x for f, x in zip(equations.rhs, equations.states)))


@dataclass(frozen=True)
class Linearization:
    """The LU factors of a step's matrix, and the slopes dF/dx in it, `(phase, n, n)`."""

    slopes: FloatArray
    row_weights: FloatArray
    factors: FloatArray
    pivots: IntArray

    def solve(self, imbalance: FloatArray) -> FloatArray:
        """Return the step that removes an imbalance; not finite if the matrix is singular."""
        scaled = (self.row_weights * imbalance).ravel()
        step: FloatArray = scipy.linalg.lapack.dgetrs(self.factors, self.pivots, scaled)[0]
        return step.reshape(imbalance.shape)


@dataclass(frozen=True)
class ForcedPlant:
    """A plant under u = peak cos(omega t), where `peak` has an entry for each input.

    The increments of F and of the outputs are compiled on use, so a sweep shares them.
    """

    plant: Plant
    drift: Increments
    outputs: Increments
    omega: float
    peak: FloatArray

    def input(self, phases: FloatArray) -> FloatArray:
        """Return a column of inputs for each phase."""
        return np.outer(self.peak, np.cos(phases))

    def jacobians(self, states: FloatArray, phases: FloatArray) -> FloatArray:
        """Return df/dx at columns of states, `(k, n, n)`."""
        return self.plant.linearize(states, self.input(phases))[0]

    def slopes(self, states: FloatArray, phases: FloatArray) -> FloatArray:
        """Return dF/dx at columns of states, `(k, n, n)`."""
        A = self.jacobians(states, phases)
        if self.plant.discrete:
            return A - np.eye(self.plant.n)
        return A

    def mean_rates(self, x: Waveform) -> ComplexArray:
        """Return the eigenvalues of the mean of dF/dx along a waveform, per unit of time."""
        slopes = self.slopes(x.samples, x.phases).mean(axis=0)
        values = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0.0, neginf=0.0))
        return np.asarray(values / self.time_unit, dtype=complex)

    @property
    def time_unit(self) -> float:
        """The time over which F is the change of the state."""
        return self.plant.period if self.plant.discrete else 1.0

    def rounding(self, states: FloatArray, phases: FloatArray) -> FloatArray:
        """Return the largest rounding error of each entry of F over columns of states."""
        return self._rounding(self.drift, states, phases)

    def output_rounding(self, x: Waveform) -> FloatArray:
        """Return the largest rounding error of each output along a waveform."""
        return self._rounding(self.outputs, x.samples, x.phases)

    def _rounding(self, of: Increments, states: FloatArray, phases: FloatArray) -> FloatArray:
        points = np.vstack([states, self.input(phases)])
        largest: FloatArray = of.rounding(points).max(axis=1)
        return largest

    def output(self, x: Waveform) -> LevelAndChange:
        """Return the outputs along a waveform."""
        return self._along(self.outputs, x)

    def _along(self, increments: Increments, x: Waveform) -> LevelAndChange:
        centre = np.concatenate([x.mean, np.zeros(self.plant.m)])
        ripple = np.vstack([x.ripple, self.input(x.phases)])
        return increments.split(centre, ripple)

    def _harmonic_gains(self, count: int) -> ComplexArray:
        """Return what D does to each harmonic that `count` samples hold."""
        s = 1j * self.omega * np.arange(count // 2 + 1)
        # Under fast sampling, exp(s dt) - 1 would lose its digits to the subtraction.
        gains = np.expm1(s * self.plant.period) if self.plant.discrete else s
        return np.asarray(gains, dtype=np.complex128)

    def differentiate(self, samples: FloatArray) -> FloatArray:
        """Apply D along the last axis."""
        count = samples.shape[-1]
        return np.fft.irfft(np.fft.rfft(samples) * self._harmonic_gains(count), count)

    def imbalance(self, x: Waveform) -> FloatArray:
        """Return F - D x at each phase."""
        level, change = self._along(self.drift, x)
        return level[:, None] + (change - self.differentiate(x.ripple))

    def noise(self, x: Waveform, slopes: FloatArray, guess: Waveform) -> FloatArray:
        """Return the imbalance of each equation that rounding alone can explain."""
        gains = np.abs(self._harmonic_gains(x.count))
        evaluation = self.rounding(x.samples, x.phases)
        derivative = gains.max() * x.swing
        # A state that tends to zero has no size of its own. It keeps that of the guess.
        guessed_terms = np.abs(slopes).max(axis=0) @ np.abs(guess.samples).max(axis=1)
        guessed_derivative = gains[1] * guess.swing
        sizes: FloatArray = derivative + guessed_terms + guessed_derivative
        return evaluation + OPERATION_ERROR * sizes + NEGLIGIBLE

    def linearized(
        self, x: Waveform, inertia: float = 0.0, implicitness: float = 1.0
    ) -> Linearization:
        """Factor the matrix inertia M + implicitness (D - dF/dx).

        By default it is that of a Newton step. With `inertia` it is that of a step in time of
        1 / inertia time units: backward Euler at `implicitness` 1, and the midpoint rule at 0.5.
        M is the identity, or in discrete time the advance by one sample.
        """
        n = self.plant.n
        count = x.count
        slopes = self.slopes(x.samples, x.phases)
        identity = np.eye(count)
        derivative = self.differentiate(identity).T
        mass = derivative + identity if self.plant.discrete else identity

        # The axes are the equation and its phase, then the state and its phase. D links the
        # phases of each state, and the slopes link the states at each phase.
        matrix = np.zeros((n, count, n, count))
        each_state = np.arange(n)
        each_phase = np.arange(count)
        matrix[each_state, :, each_state, :] = implicitness * derivative + inertia * mass
        matrix[:, each_phase, :, each_phase] -= implicitness * slopes

        # With each equation in units of its own rounding error, the pivots depend on no units.
        # Powers of two add no error of their own.
        row_weights = np.exp2(-np.round(np.log2(self.noise(x, slopes, x))))[:, None]
        matrix *= row_weights[:, :, None, None]
        # LAPACK's own routine reports a singular matrix by infinities, with no warning to hide.
        square = matrix.reshape(n * count, n * count)
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(square, overwrite_a=True)
        return Linearization(slopes, row_weights, factors, pivots)
