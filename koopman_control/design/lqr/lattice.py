"""Space the lattice of references at which a law is designed, by how fast its gain changes.

The spacing is the step at which the Jacobian gain has changed by a set share. That change is
nearly a power of the step, so its logarithm is nearly linear in the step's, and a root finder
needs only a few designs. It is Brent's method, as documented for `scipy.optimize.brentq`.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.optimize

from ...arrays import FloatArray
from ...controllers.lattice import Lattice
from ...errors import DesignError
from ...linalg.tolerances import TINY
from .jacobian import LQRSolution

# The share by which the gain changes between the first two nodes. Interpolation errs by about its
# square, and a smaller share takes more designs.
_GAIN_CHANGE = 0.014
# A state's cost counts as at least this share of the largest. It only keeps the unit of a state
# that costs nothing finite.
_LEAST_COST = 1e-30
# A change of the gain below this share is rounding, and says nothing of how far the root is.
_ROUNDING = 1e-12
# The spacing is sought between 2^-40 and 2^40, which covers units from pico to tera.
_WIDEST_EXPONENT = 40.0
# The accuracy of the spacing's exponent. The law's error is that of the spacing times that of the
# interpolation, so this keeps the effect of units on it below 1e-5.
_EXPONENT_ACCURACY = 1e-3
# The first probe goes this far past the expected exponent, to bracket it. The margin then doubles,
# so that a gain which levels off takes only a few probes too.
_FIRST_MARGIN = 0.5


def _gain_change(nominal: LQRSolution, K: FloatArray) -> float:
    """Return the largest share, up to 1, by which K differs from the nominal gain of an input."""
    # Each state is measured in the unit at which it costs 1, so that the user's units cancel.
    costs = np.diag(nominal.P)
    units = 1 / np.sqrt(costs + _LEAST_COST * costs.max() + TINY)
    size = np.abs(nominal.K * units).max(axis=1)
    change = np.abs((K - nominal.K) * units).max(axis=1)
    return float((change / (np.maximum(size, change) + TINY)).max())


def _crossing(excess: Callable[[float], float], start: float, highest: float) -> float:
    """Return the exponent, up to `highest`, just below that at which `excess` turns positive.

    Its slope is 1 where the gain changes with the step, and 2 where it changes with the square.
    Each probe assumes the slope that gives the smaller step, as a gain may repeat further out.
    """
    low = high = start
    margin = _FIRST_MARGIN
    while excess(high) <= 0:
        if high == highest:
            return highest
        low = high
        high = min(low - excess(low) / 2 + margin, highest)
        margin *= 2
    while excess(low) > 0:
        if low == -_WIDEST_EXPONENT:
            return low
        high = low
        low = max(high - excess(high) - margin, -_WIDEST_EXPONENT)
        margin *= 2
    root: float = scipy.optimize.brentq(excess, low, high, xtol=_EXPONENT_ACCURACY)
    # The root may be the edge beyond which no design exists.
    return max(root - _EXPONENT_ACCURACY, -_WIDEST_EXPONENT)


def choose_lattice(
    nominal: FloatArray, solution: LQRSolution, gain_at: Callable[[FloatArray], FloatArray]
) -> Lattice:
    """Return the lattice around the `nominal` references, whose Jacobian design is `solution`.

    `gain_at` returns the Jacobian gain at other references, or raises `DesignError`.
    """

    def excess(direction: FloatArray, exponent: float) -> float:
        """Return log2 of the gain's change over the allowed one, after a step of 2^exponent."""
        try:
            change = _gain_change(solution, gain_at(nominal + 2.0**exponent * direction))
        except DesignError:
            change = 1.0  # with no design, the whole gain is lost
        return math.log2(max(change, _ROUNDING) / _GAIN_CHANGE)

    spacing = []
    for axis in np.eye(len(nominal)):
        # The cache saves the designs that the search asks for twice.
        upwards = _crossing(cache(partial(excess, axis)), 0.0, _WIDEST_EXPONENT)
        both_ways = _crossing(cache(partial(excess, -axis)), upwards, upwards)
        spacing.append(2.0**both_ways)
    return Lattice(nominal, np.array(spacing))
