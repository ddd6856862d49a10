"""The error that a constant B makes, and the bounds that a quadratic storage function proves.

With E = B(p) - B the error obeys e' = A e + E u and y = C e. A discrete one is written
e+ = e + h (A e + E u), which stays well scaled under fast sampling, and h = 0 is continuous time.
With no input, e'Pe falls at the rate e'Se beyond what the output must be paid, where the slack is

    S = -A'P - PA - h A'PA - C'C.

If S and P are positive definite, completing the square bounds the squared l2 gain by the largest
eigenvalue of E'WE, with

    W = (P + h A'P)' S^-1 (P + h A'P) + h P.

This is the bounded-real lemma. For the generalised H2 norm, C'C leaves S, and the bound is
multiplied by the largest ratio of y'y to e'Pe. Both norms are those of Iacob, Toth and Schoukens,
"Optimal Synthesis of LTI Koopman Models for Nonlinear Systems with Inputs", arXiv 2206.07534.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np
import scipy.linalg

from ...arrays import FloatArray
from ...errors import DesignError
from ...linalg.graph import blocks
from ...linalg.perron import fastest_rate
from ...linalg.scaling import StateScaling
from ...linalg.tolerances import ROUNDING

if TYPE_CHECKING:
    from cvxpy import Expression

Norm = Literal["l2", "h2"]
# The solver's unknown and its answer go through the same formula.
_Matrix = TypeVar("_Matrix", FloatArray, "Expression")


@dataclass(frozen=True)
class ErrorSystem:
    """A stable A, the outputs' C, the step h, and the norm to bound."""

    A: FloatArray
    C: FloatArray
    step: float
    norm: Norm

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def discrete(self) -> bool:
        return self.step > 0

    def slack(self, P: _Matrix) -> _Matrix:
        """Return S."""
        A = self.A
        fall: _Matrix = -A.T @ P - P @ A - self.step * (A.T @ P @ A)
        if self.norm == "l2":
            fall = fall - self.C.T @ self.C
        return fall

    def bounds(self, P: FloatArray, input_errors: FloatArray) -> FloatArray:
        """Return the least bound that P proves for each E of a stack, by eigenvalues alone."""
        slack = self.slack(P)
        if min(np.linalg.eigvalsh(slack)[0], np.linalg.eigvalsh(P)[0]) <= 0:
            raise DesignError(
                "the LMI solver's answer fails our eigenvalue check. Shrink the region, or rescale "
                "the states."
            )
        coupling = P + self.step * self.A.T @ P
        W = coupling.T @ np.linalg.solve(slack, coupling) + P * self.step
        squared = np.linalg.eigvalsh(input_errors.mT @ W @ input_errors)[:, -1]
        if self.norm == "h2":
            peak = scipy.linalg.eigvalsh(self.C.T @ self.C, P)[-1]
            squared = peak * squared
        return np.asarray(np.sqrt(squared), dtype=np.float64)

    def gramian(self, C: FloatArray) -> FloatArray:
        """Return the observability Gramian G of any outputs: A'G + GA + h A'GA = -C'C."""
        A = self.A
        if self.discrete:
            # The bilinear transform keeps the Gramian, and is accurate for a short step.
            inverse = np.linalg.inv(np.eye(self.n) + self.step / 2 * A)
            A = A @ inverse
            C = C @ inverse
        gramian: FloatArray = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
        return gramian

    def natural_scales(self) -> FloatArray:
        """Return the state scales in which P is near a unit diagonal.

        A must be in units of its own rate. The solver's margin then means the same in any units.
        """
        rates = np.zeros(self.n)
        for block in blocks(self.A != 0):
            rates[block] = fastest_rate(self.A[np.ix_(block, block)])
        # The Gramian is accurate only beside its largest entry, so the states are evened out first.
        gains = self._path_gains(rates)
        scaling = StateScaling(1 / gains)
        evened = ErrorSystem(scaling.scale_A(self.A), scaling.scale_C(self.C), self.step, self.norm)
        energy = np.diag(evened.gramian(evened.C))
        # Paths can cancel. Such a state gets the energy that one path alone would give it.
        # The Gramian of a state that the outputs cannot see is only rounding.
        energy = np.where(energy > ROUNDING * energy.max(), energy, 1 / rates)
        # P measures the output's energy for the l2 gain, and its squared peak for the other norm.
        diagonal: FloatArray = energy if self.norm == "l2" else energy * rates
        return 1 / (gains * np.sqrt(diagonal))

    def _path_gains(self, rates: FloatArray) -> FloatArray:
        """Return the gain of each state's strongest path to an output."""
        links = np.abs(self.A) / rates[:, None]
        gains: FloatArray = np.abs(self.C).max(axis=0)
        for _ in range(self.n):  # no path has more links
            through_others = (gains[:, None] * links).max(axis=0)
            gains = np.maximum(gains, through_others)
        return gains
