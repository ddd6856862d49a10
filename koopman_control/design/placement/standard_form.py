"""Coordinates for pole placement that follow from the plant, and not from how it is written.

With several inputs, many gains give the same poles, and every algorithm's choice depends on the
coordinates. So they all run in standard ones: the states are balanced and sorted, and the inputs
are independent and of one size. The law then does not depend on units or on the order of states.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...arrays import FloatArray, IntArray
from ...linalg.scaling import StateScaling, smooth_balancing_scales
from ...linalg.tolerances import RANK_TOLERANCE

# States are told apart by B, A B and A^2 B. Further powers rarely break a tie that these leave.
_SORTING_STEPS = 3
# Decimals of the keys, which are near 1. Rounding errors must tie, and true differences must not.
_SORTING_DECIMALS = 5


def standard_scaling(A: FloatArray, B: FloatArray, rate: float) -> StateScaling:
    """Return the standard unit of each state, for a plant that is to move at this rate."""
    no_outputs = np.zeros((0, len(A)))
    return StateScaling(smooth_balancing_scales(A, B, no_outputs, rate))


def independent_inputs(B: FloatArray) -> FloatArray:
    """Return M such that the columns of B M are independent, whatever the inputs' units."""
    units: FloatArray = np.linalg.norm(B, axis=0)
    units[units == 0] = np.inf  # an input that does nothing gets no gain
    # Inputs of nearly one direction act as one, since telling them apart would take huge gains.
    mix: FloatArray = scipy.linalg.orth((B / units).T, rcond=RANK_TOLERANCE)
    m, rank = mix.shape
    if rank == m:
        mix = np.eye(m)  # they are independent as they stand
    return mix / units[:, None]


def standard_order(A: FloatArray, B: FloatArray) -> IntArray:
    """Sort scaled states by how the inputs reach them. Only states that look alike tie."""
    keys = [np.diag(A), np.abs(A).sum(axis=0), np.abs(A).sum(axis=1)]
    reach = B
    for _ in range(_SORTING_STEPS):
        keys.extend(np.abs(reach.T))
        reach = A @ reach
    order: IntArray = np.lexsort(np.round(keys, _SORTING_DECIMALS))
    return order


@dataclass(frozen=True, eq=False)
class StandardForm:
    """A pair in the states (x / scales)[order], and in the inputs v with u = input_mix v."""

    A: FloatArray
    B: FloatArray
    order: IntArray
    input_mix: FloatArray

    def scaled_gain(self, K: FloatArray) -> FloatArray:
        """Turn a gain for this pair into the one from x / scales to u."""
        return self.input_mix @ K[:, np.argsort(self.order)]


def standard_form(scaled_A: FloatArray, scaled_B: FloatArray) -> StandardForm:
    """Return the standard form of a pair whose states and time are scaled already."""
    input_mix = independent_inputs(scaled_B)
    B = scaled_B @ input_mix
    order = standard_order(scaled_A, B)
    return StandardForm(scaled_A[np.ix_(order, order)], B[order], order, input_mix)
