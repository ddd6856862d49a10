"""A continuous law run once a sample, with its measurements, references and output held.

Its state then moves by w' = f(w) from one sample to the next. Where the law knows its state
matrix L, we write f(w) = L w + N(w) and take fixed steps of the fourth-order exponential
Runge-Kutta method ETDRK4. That is exact for a linear law however stiff it is, and its time is
bounded, as a real-time loop needs. A user's nonlinear law is solved by LSODA instead.

Source: B. V. Minchev and W. M. Wright, "A review of exponential integrators for first order
semi-linear problems", NTNU, 2005.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from ..arrays import FloatArray, Time
from ..linalg.holding import over_time, phi_functions
from ..numeric.differences import Derivative
from ..numeric.lsoda import lsoda
from .policy import Policy

Rate = Callable[[FloatArray], FloatArray]

# With steps of this share of the fastest time constant, a sample's relative error is near 1e-6.
_STEP_SHARE = 0.25
# Far from the operating point a nonlinear law is faster than its state matrix says.
_LEAST_STEPS = 4
# Faster modes than this many steps resolve are left to the exponential, which keeps them stable.
_MOST_STEPS = 16
# LSODA's tolerances, well below the 1e-6 that `compare` states. The law's units are unknown.
_RTOL = 1e-9
_ATOL = 1e-14
_MAX_LSODA_STEPS = 100_000


@dataclass(frozen=True)
class ExponentialSteps:
    """The matrices of `count` equal steps of ETDRK4."""

    count: int
    L: FloatArray
    whole: FloatArray  # exp(h L)
    half: FloatArray  # exp(h L / 2)
    half_gain: FloatArray  # how a constant N moves w in half a step
    first_weight: FloatArray
    middle_weight: FloatArray
    last_weight: FloatArray

    def advance(self, rate: Rate, w: FloatArray) -> FloatArray:
        def nonlinear(state: FloatArray) -> FloatArray:
            return rate(state) - self.L @ state

        for _ in range(self.count):
            free = self.half @ w
            at_start = nonlinear(w)
            predicted = free + self.half_gain @ at_start
            at_predicted = nonlinear(predicted)
            at_corrected = nonlinear(free + self.half_gain @ at_predicted)
            end = self.half @ predicted + self.half_gain @ (2 * at_corrected - at_start)
            w = (
                self.whole @ w
                + self.first_weight @ at_start
                + self.middle_weight @ (at_predicted + at_corrected)
                + self.last_weight @ nonlinear(end)
            )
        return w


def exponential_steps(L: FloatArray, linear: bool, period: float) -> ExponentialSteps:
    count = 1
    if not linear:
        fastest = np.abs(np.linalg.eigvals(L)).max()
        count = min(max(math.ceil(period * fastest / _STEP_SHARE), _LEAST_STEPS), _MOST_STEPS)
    h = period / count
    whole, phi1, phi2, phi3 = phi_functions(h * L, 3)
    half, half_phi1 = phi_functions(h * L / 2, 1)
    return ExponentialSteps(
        count=count,
        L=L,
        whole=whole,
        half=half,
        half_gain=h / 2 * half_phi1,
        first_weight=h * (phi1 - 3 * phi2 + 4 * phi3),
        middle_weight=h * (2 * phi2 - 4 * phi3),
        last_weight=h * (4 * phi3 - phi2),
    )


def _solved(
    rate: Callable[[float, FloatArray], FloatArray], w: FloatArray, start: float, period: float
) -> FloatArray:
    """Return w a sample later, by an adaptive solver."""
    times = np.array([start, start + period])
    path, solved = lsoda(rate, w, times, rtol=_RTOL, atol=_ATOL, max_steps=_MAX_LSODA_STEPS)
    if not solved:  # as in SciPy 1.17 when the law itself calls LSODA
        solution = solve_ivp(rate, times, w, "Radau", rtol=_RTOL, atol=_ATOL)
        if not solution.success:
            raise ArithmeticError("the law's own state cannot be integrated over this sample")
        path = solution.y
    return path[:, -1]


class Sampled(Policy):
    """The discrete policy that runs a continuous one every `period`."""

    def __init__(self, law: Policy, period: float) -> None:
        self._law = law
        self._period = period
        self.dt = period
        self.measured = law.measured
        self.states = law.states
        self.constant_states = law.constant_states
        self.track_as(law)
        self.direct = law.direct
        self.smooth = law.smooth
        self.batch_size = law.batch_size
        self._steps = None
        if law.states:
            known = law.state_matrix()
            if known is None:
                self.batch_size = 1
            else:
                self._steps = exponential_steps(*known, period)

    def initial_state(self) -> FloatArray:
        return self._law.initial_state()

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        return self._law.output(t, w, y, r)

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        if not self.states:
            return w
        if self._steps is not None:
            moved = self._steps.advance(lambda state: self._law.update(t, state, y, r, u), w)
            return self._law.after_sample(w, moved)
        return _solved(
            lambda time, state: self._law.update(time, state, y, r, u), w, float(t), self._period
        )

    def fresh(self) -> Policy:
        law = self._law.fresh()
        return self if law is self._law else Sampled(law, self._period)

    def leaks(self) -> bool:
        return self._law.leaks()

    def resting_guess(self, signals: Mapping[str, float]) -> FloatArray:
        return self._law.resting_guess(signals)

    def derivative(
        self, t: float, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> Derivative:
        """Return the zero-order hold of the law's derivative, which is exact where w rests."""
        jacobian, smooth = self._law.derivative(t, w, y, r, u)
        count = len(w)
        held = over_time(jacobian[:count, :count], jacobian[:count, count:], self._period)
        return Derivative(np.vstack([np.hstack(held), jacobian[count:]]), smooth)

    def state_matrix(self) -> tuple[FloatArray, bool] | None:
        known = self._law.state_matrix()
        if known is None:
            return None
        L, linear = known
        return phi_functions(self._period * L, 0)[0], linear
