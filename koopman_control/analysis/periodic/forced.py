"""The equations that a periodic response to a sinusoid obeys, on a Fourier grid.

A response x(phase) to u = a cos(phase) obeys w dx/dphase = f(x, u), or in discrete time
x(phase + w dt) = f(x, u). Both are written

    D x = F(x, u),

with F = f - x in discrete time, and imposed at even phases. D multiplies harmonic k by j k w, or
by exp(j k w dt) - 1. This is Fourier collocation, also called the time-spectral method; see He, Li
and Ekici, "Torus Time-Spectral Method for Quasi-Periodic Problems", arXiv 2512.13631.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...arrays import ComplexArray, FloatArray, IntArray
from ...systems.plant import Plant
from .increments import OPERATION_ERROR, Increments, LevelAndChange
from .waveform import NEGLIGIBLE, Waveform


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
