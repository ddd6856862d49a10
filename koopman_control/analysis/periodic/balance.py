"""Harmonic balance: Newton's method on the equations D x = F(x, u) of `forced.py`.

Each step solves (D - dF/dx) step = F - D x. The number of harmonics is doubled until the equations
also hold between the phases of the grid. For the method, its stability test and the choice of its
order, see Woiwode and Krack, "Are Chebyshev-based stability analysis and Urabe's error bound useful
features for Harmonic Balance?", arXiv 2303.16802.

Each state is judged against its own swing, and each equation against its own varying terms or
its own rounding error. So no result depends on the units or the origin of a state.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import ComplexArray, FloatArray
from . import floquet, fourier
from .forced import ForcedPlant
from .increments import OPERATION_ERROR
from .waveform import NEGLIGIBLE, Orbit, Waveform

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

        return floquet.decay_rate(jacobians, x.count, forced.omega, forced.plant.period)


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
