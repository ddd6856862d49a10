"""The state of a continuous law over one sample, in which all that it reads is held.

We write its rate as f(w) = L w + N(w), with L the Jacobian at rest, and take fixed steps of the
fourth-order exponential Runge-Kutta method ETDRK4. That is stable however stiff L is, and its time
is bounded, as a real-time loop needs. Where N does not depend on w, one step of the exponential
Euler method, w + h phi1(h L) f(w), is exact.

Source: B. V. Minchev and W. M. Wright, "A review of exponential integrators for first order
semi-linear problems", NTNU, 2005.
"""

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from ..arrays import FloatArray
from ..linalg.holding import phi_functions
from ..numeric.differences import differentiate
from .procedure import Procedure, Signal, constant, kernel, stacked

# With steps of this share of the fastest time constant, a sample's relative error is near 1e-6.
_STEP_SHARE = 0.25
# Far from the operating point a nonlinear law is faster than its Jacobian says.
_LEAST_STEPS = 4
# Faster modes than this many steps resolve are left to the exponential, which keeps them stable.
_MOST_STEPS = 16


def _etdrk4(remainder: Callable[[Signal], Signal], w: Signal, L: FloatArray, h: float) -> Signal:
    whole, phi1, phi2, phi3 = phi_functions(h * L, 3)
    half, half_phi1 = map(constant, phi_functions(h * L / 2, 1))
    half_gain = h / 2 * half_phi1

    free = half @ w
    at_start = remainder(w)
    predicted = free + half_gain @ at_start
    at_predicted = remainder(predicted)
    at_corrected = remainder(free + half_gain @ at_predicted)
    end = half @ predicted + half_gain @ (2 * at_corrected - at_start)
    return (
        constant(whole) @ w
        + constant(h * (phi1 - 3 * phi2 + 4 * phi3)) @ at_start
        + constant(h * (2 * phi2 - 4 * phi3)) @ (at_predicted + at_corrected)
        + constant(h * (4 * phi3 - phi2)) @ remainder(end)
    )


def _jacobian_at_rest(w: Signal, rate: Signal, held: Signal, at_rest: FloatArray) -> FloatArray:
    procedure = Procedure(stacked(w, held), rate)
    zero = np.zeros(w.shape[0])
    L = procedure.derivative(np.concatenate([zero, at_rest])).jacobian[:, : len(zero)]
    if np.isfinite(L).all():
        return L
    return differentiate(lambda state: procedure(np.concatenate([state, at_rest])), zero).jacobian


def over_sample(
    w: Signal, rate: Signal, held: Signal, at_rest: FloatArray, period: float
) -> Signal:
    """Return the symbols w a sample later. `at_rest` has values for the symbols `held`."""
    slope = ca.jtimes(rate, w, Signal.sym("direction", w.shape[0]))
    L = _jacobian_at_rest(w, rate, held, at_rest)
    if not ca.depends_on(slope, stacked(w, held)):
        _, phi1 = phi_functions(period * L, 1)
        return w + constant(period * phi1) @ rate

    fastest = np.abs(np.linalg.eigvals(L)).max()
    count = min(max(math.ceil(period * fastest / _STEP_SHARE), _LEAST_STEPS), _MOST_STEPS)
    remainder = kernel([w, held], [rate - constant(L) @ w])
    after = _etdrk4(lambda state: remainder(state, held), w, L, period / count)
    moved: Signal = ca.Function("step", [w, held], [ca.densify(after)]).fold(count)(w, held)
    return moved
