"""One Riccati equation by SciPy's QZ method, which finds the stable subspace of a matrix pencil.

It needs no starting point, and finds growing modes that Q does not see. It is slow, and feels
the units of the states, so it serves where our other solvers fail.

Source: SciPy's documentation of `scipy.linalg.solve_continuous_are`.
"""

import numpy as np
import scipy.linalg

from ...arrays import FloatArray
from .equation import ACCEPTABLE_RESIDUAL, RiccatiEquation

# A solution this small is what rounding leaves of P = 0, in units where a P that matters is about
# 1. Its relative residual means nothing.
_ROUNDED_ZERO = 1e-14


def attempt(equation: RiccatiEquation) -> FloatArray | None:
    """Return SciPy's answer, unchecked, or None if it gives up."""
    A, B, Q, R, discrete = equation
    solver = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    try:
        P: FloatArray = solver(A, B, (Q + Q.T) / 2, R)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return P


def is_solution(equation: RiccatiEquation, P: FloatArray) -> bool:
    """Tell whether P solves the equation and stabilises the loop."""
    try:
        poles = np.linalg.eigvals(equation.closed_loop(P))
    except np.linalg.LinAlgError:  # P is not finite
        return False
    stable = np.abs(poles) < 1 if equation.discrete else poles.real < 0
    is_accurate = equation.residual(P) < ACCEPTABLE_RESIDUAL or np.abs(P).max() < _ROUNDED_ZERO
    return bool(stable.all() and is_accurate)
