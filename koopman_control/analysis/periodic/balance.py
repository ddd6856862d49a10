"""Harmonic balance: Newton's method on the equations D x = F(x, u) of `forced.py`.

Each step solves (D - dF/dx) step = F - D x. The number of harmonics is doubled until the equations
also hold between the phases of the grid. For the method, its stability test and the choice of its
order, see Woiwode and Krack, "Are Chebyshev-based stability analysis and Urabe's error bound useful
features for Harmonic Balance?", arXiv 2303.16802.

Each state is judged against its own swing, and each equation against its own varying terms or
its own rounding error. So no result depends on the units or the origin of a state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arrays import ComplexArray, FloatArray, IntArray
from ...linalg.graph import blocks
from ...linalg.scaling import coupling_scales, fastest_rate
from . import fourier
from .forced import NEGLIGIBLE, OPERATION_ERROR, ForcedPlant, Orbit, Waveform

# --------------------------------------------------------------------------------------------------
# The stability of a periodic orbit, by Floquet's theorem.
#
# Small deviations obey d' = A(t) d, and die out if the transition matrix over a period T has its
# eigenvalues, the Floquet multipliers, inside the unit circle. The largest exponent is log
# |multiplier| / T. See Zhang, Xu, Tan and Su, "High-order Computation of Floquet Multipliers and
# Subspaces using Multistep Methods", arXiv 2510.23082, for the problem and finer methods.
#
# Only the exponent's sign and rough size matter here. In continuous time the transition matrix is
# the product of exp(h A(t + h / 2)) over steps h, the exponential midpoint rule. In discrete time
# it is the product of the Jacobians over nearly whole periods, which gives the largest Lyapunov
# exponent.

#: From k phases to A at each, `(k, n, n)`.
Jacobians = Callable[[FloatArray], FloatArray]

# Steps a period. The fewest put eight on the 16th harmonic, and the most bound the work.
_FEWEST_STEPS = 128
_MOST_STEPS = 8192
# Halving the step must change the exponent by less than this share, or its sign is in doubt.
_AGREEMENT = 0.1
# Samples in a discrete product: enough that the part of a period left over hardly counts.
_FEWEST_SAMPLES = 4096
# Parts left over that agree to this many decimals are a tie, which the shortest product wins.
_TIE_DECIMALS = 9
# Entries of the Jacobians held at one time: 16 MB.
_BATCH = 2**21
# Rounding hides a decay below these shares of the frequency or sampling rate, and of A's rates.
_NEUTRAL_PER_STEP = 1e-13
_NEUTRAL_PER_RATE = 1e-14
# Keeps log(0) and 0 / 0 out where a product vanishes, as that of a deadbeat plant does.
_LEAST_FLOAT = float(np.finfo(float).tiny)


def _decay_rate(jacobians: Jacobians, samples: int, omega: float, dt: float) -> float:
    """Return the slowest rate at which deviations from an orbit die out; 0 or less if they do not.

    `samples` even phases resolve the orbit, and `dt` is 0 in continuous time.
    """
    sizes = np.abs(jacobians(fourier.phases(samples))).max(axis=0)
    if not np.isfinite(sizes).all():
        return -np.inf
    batch = max(1, _BATCH // max(sizes.size, samples))
    rates = []
    # The exponents are those of the diagonal blocks, so the couplings' units drop out.
    for states in blocks(sizes != 0):
        own_sizes = sizes[np.ix_(states, states)]
        block = _Block(jacobians, states, coupling_scales(own_sizes), omega, dt, batch)
        if dt:
            neutral = _NEUTRAL_PER_STEP / dt
            exponent = block.exponent(_whole_periods(omega, dt), dt)
        else:
            neutral = max(_NEUTRAL_PER_STEP * omega, _NEUTRAL_PER_RATE * fastest_rate(own_sizes))
            exponent = block.refined_exponent(samples, neutral)
        rates.append(-exponent if abs(exponent) > neutral else 0.0)
    return min(rates)


@dataclass(frozen=True)
class _Block:
    """States that drive each other along the orbit, and the units that balance them."""

    jacobians: Jacobians
    states: IntArray
    units: FloatArray
    omega: float
    dt: float
    batch: int  # steps whose Jacobians are held at one time

    def refined_exponent(self, samples: int, neutral: float) -> float:
        """Halve the step until the exponent holds still. Return 0 if it never does."""
        period = 2 * np.pi / self.omega
        count = max(_FEWEST_STEPS, samples)
        coarse = self.exponent(count, period / count)
        while count < _MOST_STEPS:
            count *= 2
            fine = self.exponent(count, period / count)
            # Two infinite exponents are equal, but have no difference.
            if fine == coarse or abs(fine - coarse) <= _AGREEMENT * abs(fine) + neutral:
                return fine
            coarse = fine
        return 0.0

    def exponent(self, count: int, step: float) -> float:
        """Return the growth rate of the product of `count` steps."""
        identity = np.eye(len(self.states))
        # The transition matrix is exp(logarithm) times the product, which so stays in range.
        product = identity
        logarithm = 0.0
        for first in range(0, count, self.batch):
            A = self._matrices(np.arange(first, min(first + self.batch, count)), step)
            if not np.isfinite(A).all():
                return np.inf
            if self.dt:
                factors = A
            else:
                # Each step's own growth is taken out, or a long step would underflow.
                growth = np.linalg.eigvals(A).real.max(axis=1)
                logarithm += step * growth.sum()
                factors = scipy.linalg.expm(step * (A - growth[:, None, None] * identity))
            product, removed = _scaled_product(np.concatenate([product[None], factors]))
            logarithm += removed
        if not np.isfinite(product).all():
            return np.inf
        radius = max(np.abs(np.linalg.eigvals(product)).max(), _LEAST_FLOAT)
        return float(logarithm + np.log(radius)) / (count * step)

    def _matrices(self, indices: IntArray, step: float) -> FloatArray:
        """Return the balanced block of A at these samples, or in the middle of these steps."""
        offset = 0.0 if self.dt else 0.5
        times = step * (indices + offset)
        A = self.jacobians(self.omega * times)[:, self.states[:, None], self.states]
        return A * self.units / self.units[:, None]


def _whole_periods(omega: float, dt: float) -> int:
    """Return a number of samples that spans whole periods as nearly as possible."""
    periods_per_sample = omega * dt / (2 * np.pi)
    if periods_per_sample * _FEWEST_SAMPLES < 1:
        return round(1 / periods_per_sample)
    counts = np.arange(_FEWEST_SAMPLES, 2 * _FEWEST_SAMPLES)
    periods = counts * periods_per_sample
    left_over = np.abs(periods - np.round(periods))
    return int(counts[np.argmin(left_over.round(_TIE_DECIMALS))])


def _scaled_product(factors: FloatArray) -> tuple[FloatArray, float]:
    """Return M and s with exp(s) M equal to the product, the first factor on the right.

    Neighbours are multiplied in pairs, so that NumPy does each level of the tree in one call.
    """
    logarithm = 0.0
    while len(factors) > 1:
        sizes = np.maximum(np.abs(factors).max(axis=(1, 2), keepdims=True), _LEAST_FLOAT)
        factors = factors / sizes
        logarithm += np.log(sizes).sum()
        paired = 2 * (len(factors) // 2)
        earlier = factors[0:paired:2]
        later = factors[1:paired:2]
        factors = np.concatenate([later @ earlier, factors[paired:]])
    return factors[0], logarithm


# --------------------------------------------------------------------------------------------------
# Harmonic balance: Newton's method on the equations D x = F(x, u) of `forced.py`.

#: Even the first grid then makes a Newton matrix of 550 MB.
MAX_STATES = 250
# The grid is not refined past this, since Newton's method factors a dense matrix (50 MB).
_MAX_UNKNOWNS = 2500

# Near an orbit a handful of steps do. A guess that needs more is better simulated for longer.
_NEWTON_STEPS = 20
# Convergence is quadratic, so after a step of this share of the swing only rounding is left.
_LAST_STEP = 1e-10
# The residual aimed for leaves room above the rounding error of D, which grows with the grid.
_TARGET_RESIDUAL = 1e-11
# On the finest grid, six digits are still worth returning. The result reports its residual.
_WORST_RESIDUAL = 1e-6
# An output can be sharper than the states, and has its own grid. That needs no matrix, so it
# grows in larger strides, up to 65,537 samples.
_OUTPUT_REFINEMENT = 4
_MAX_OUTPUT_SAMPLES = 70_000


class LimitError(Exception):
    """The search for a periodic response reached one of its limits. The message names it."""


class OutputSeries(NamedTuple):
    """The outputs' Fourier coefficients, `(output, k)`, and their relative error."""

    coefficients: ComplexArray
    residual: float


class HarmonicBalance:
    """Attempts to refine guesses into a stable orbit.

    Attributes
    ----------
    limit : LimitError or None
        What left the latest attempt open. A limit counts only if no later attempt gets past it.
    """

    def __init__(self, forced: ForcedPlant) -> None:
        self._forced = forced
        self.limit: LimitError | None = None

    def stable_orbit(self, guess: Waveform) -> Orbit | None:
        """Return the orbit to which Newton's method takes a guess, if it does and it is stable."""
        self.limit = None
        x = self._newton(guess)
        while x is not None:
            residual = self._residual(x, guess)
            is_finest = 2 * x.ripple.size > _MAX_UNKNOWNS
            accepted = _WORST_RESIDUAL if is_finest else _TARGET_RESIDUAL
            if residual < accepted:
                decay = self._decay(x)
                return Orbit(x, residual, decay) if decay > 0 else None
            if is_finest:
                self.limit = LimitError(
                    f"needs more harmonics than {_MAX_UNKNOWNS:,} unknowns can hold"
                )
                return None
            x = self._newton(x.refined(2))
        return None

    def _newton(self, guess: Waveform) -> Waveform | None:
        """Return the solution on the guess's grid, or None if Newton's method finds none."""
        x = guess
        for _ in range(_NEWTON_STEPS):
            imbalance = self._forced.imbalance(x)
            step, slopes = self._newton_step(x, imbalance)
            if not np.isfinite(step).all():
                return None
            balanced = np.abs(imbalance).max(axis=1) <= self._forced.noise(x, slopes, guess)
            still = np.abs(step).max(axis=1) <= _LAST_STEP * x.swing
            x = x.moved(step)
            if (balanced | still).all():
                return x
        return None

    def _newton_step(self, x: Waveform, imbalance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the step and dF/dx. The large matrix is freed before the next one is made."""
        linear = self._forced.linearized(x)
        return linear.solve(imbalance), linear.slopes

    def _residual(self, x: Waveform, guess: Waveform) -> float:
        """Return the largest relative error of an equation, between the balanced phases."""
        forced = self._forced
        # This grid shares only the phase 0 with the one that was balanced.
        fine = x.resampled(2 * x.count + 1)
        slopes = forced.slopes(fine.samples, fine.phases)
        error = np.abs(forced.imbalance(fine)).max(axis=1)
        left_terms = np.abs(forced.differentiate(fine.ripple)).max(axis=1)
        right_terms = np.abs(slopes).max(axis=0) @ fine.swing / 2
        relative = error / (left_terms + right_terms + NEGLIGIBLE)
        is_rounding = error <= forced.noise(fine, slopes, guess)
        return float(np.where(is_rounding, OPERATION_ERROR, relative).max())

    def _decay(self, x: Waveform) -> float:
        forced = self._forced

        def jacobians(phases: FloatArray) -> FloatArray:
            return forced.jacobians(x.at(phases), phases)

        return _decay_rate(jacobians, x.count, forced.omega, forced.plant.period)


def output_series(forced: ForcedPlant, orbit: Orbit) -> OutputSeries:
    """Return the outputs' series along an orbit. Its residual includes their aliasing."""
    x = orbit.states
    while True:
        x = x.refined(_OUTPUT_REFINEMENT)
        level, change = forced.output(x)
        series = fourier.coefficients(level, change)
        # The upper half of the harmonics stands for those that the grid cannot hold.
        harmonics = x.count // 2
        tail = np.abs(series[:, harmonics // 2 + 1 :]).max(axis=1)
        relative = tail / np.ptp(change, axis=1)
        aliasing = float(np.where(tail > forced.output_rounding(x), relative, 0.0).max())
        if aliasing < _TARGET_RESIDUAL or _OUTPUT_REFINEMENT * x.count > _MAX_OUTPUT_SAMPLES:
            return OutputSeries(series, max(orbit.residual, aliasing))
