"""A plant and its law, each linearised at an equilibrium."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import scipy.linalg

from ..arrays import BoolArray, FloatArray
from ..errors import DesignError
from ..linalg.holding import over_steps, over_time
from ..linalg.spectra import growth, spectrum
from ..numeric.differences import Derivative
from ..systems.equilibria.point import Point
from ..systems.plant import Plant
from . import fallbacks
from .law import Law
from .policy import Policy

# Newton's method converges in a few steps from the law's own guess, or not at all.
_NEWTON_STEPS = 20
# The law is at rest once each equation is this small beside the terms that make it up.
_AT_REST = 1e-10
# Resting comes first. With this weight, holding the plant only decides what that leaves free.
_HOLDING_WEIGHT = 1e-6


@dataclass(frozen=True)
class LocalLoop:
    """The plant x' = A x + B u, y = C x + D u, under w' = Aw w + By y + Bu u, u = Cw w + Dy y.

    Bu is how the law's own u enters its state, as in an estimator. `smooth` is False if the
    law has no derivative at this equilibrium, so that its matrices are only a fit.
    """

    plant: Plant
    A: FloatArray
    B: FloatArray
    C: FloatArray
    D: FloatArray
    Aw: FloatArray
    By: FloatArray
    Bu: FloatArray
    Cw: FloatArray
    Dy: FloatArray
    law_states: tuple[str, ...]
    smooth: bool

    def _plant_over(self, period: float) -> tuple[FloatArray, FloatArray]:
        if not period:
            return self.A, self.B
        if self.plant.discrete:
            return over_steps(self.A, self.B, round(period / self.plant.period))
        return over_time(self.A, self.B, period)

    def closed(self, period: float) -> FloatArray:
        """Return the closed loop's state matrix, for a law that steps every `period` (or 0)."""
        A, B = self._plant_over(period)
        # u and y, as functions of (x, w). No algebraic loop means that Dy D is zero.
        u = np.hstack([self.Dy @ self.C, self.Cw])
        y = np.hstack([self.C, np.zeros((len(self.C), len(self.Aw)))]) + self.D @ u
        closed: FloatArray = scipy.linalg.block_diag(A, self.Aw)
        closed += np.vstack([B @ u, self.By @ y + self.Bu @ u])
        return closed

    def has_growing_mode(self, period: float) -> bool:
        with np.errstate(all="ignore"):
            closed = self.closed(period)
        if not np.isfinite(closed).all():
            return True  # one sample already overflows
        discrete = period > 0
        # Plain eigenvalues settle most cases. Only near the edge does their rounding matter.
        if (growth(np.linalg.eigvals(closed).astype(complex), discrete) <= 0).all():
            return False
        return bool((growth(spectrum(closed), discrete) > 0).any())


def _least_squares(slope: FloatArray, error: FloatArray, weights: FloatArray) -> FloatArray:
    """Solve slope @ step = error, with rows and columns scaled so that units do not decide."""
    columns = np.ones(slope.shape[1])
    for _ in range(2):
        rows = np.abs(slope / columns).max(axis=1, initial=0)
        rows[rows == 0] = np.inf
        columns = np.abs(slope / rows[:, None]).max(axis=0)
        columns[columns == 0] = 1
    rows = rows / weights
    scaled, *_ = np.linalg.lstsq(slope / columns / rows[:, None], error / rows)
    step: FloatArray = scaled / columns
    return step


def _moving_states(policy: Policy) -> BoolArray:
    return np.array([name not in policy.constant_states for name in policy.states], dtype=bool)


@dataclass(frozen=True)
class _LawAtEquilibrium:
    """A law that sees constant measurements and references."""

    policy: Policy
    t: float
    y: FloatArray
    r: FloatArray
    discrete: bool

    def derivative(self, w: FloatArray) -> Derivative:
        u = self.policy.output(self.t, w, self.y, self.r)
        return self.policy.derivative(self.t, w, self.y, self.r, u)

    def resting_state(self, guess: FloatArray, holding: FloatArray) -> FloatArray:
        """Return the w at which the law rests, by Newton's method, or the guess if that fails.

        Integrators rest anywhere, and are set so that u is `holding`, which holds the plant.
        """
        count = len(guess)
        shift = np.eye(count) if self.discrete else np.zeros((count, count))
        weights = np.concatenate([np.ones(count), np.full(len(holding), _HOLDING_WEIGHT)])
        w = guess
        for _ in range(_NEWTON_STEPS):
            u, update = self.policy.step(self.t, w, self.y, self.r)
            error = np.concatenate([update - shift @ w, u - holding])
            jacobian = self.derivative(w).jacobian
            if not (np.isfinite(error).all() and np.isfinite(jacobian).all()):
                return guess
            # The update also moves with w through the law's own u.
            slope = jacobian[:, :count].copy()
            slope[:count] += jacobian[:count, count + len(self.y) :] @ slope[count:] - shift
            slope[:, ~_moving_states(self.policy)] = 0
            step = _least_squares(slope, error, weights)
            terms = np.abs(jacobian) @ np.abs(np.concatenate([w, self.y, u]))
            terms[count:] += np.abs(holding)
            if (np.abs(slope @ step) <= _AT_REST * terms.clip(_AT_REST * terms.max())).all():
                return w
            w = w - step
        return guess


def linearize_loop(
    plant: Plant, policy: Policy, point: Point, r: FloatArray, t: float = 0.0
) -> LocalLoop | None:
    """Linearise at an equilibrium of the plant, with the law at rest under the references r.

    The result is None if the plant or the law has no finite slope there.
    """
    names = plant.outputs + plant.states
    values = np.concatenate([plant.output(*point), point.x])
    rows = [names.index(name) for name in policy.measured]
    A, B, C, D = plant.linearize(*point)
    C = np.vstack([C, np.eye(plant.n)])[rows]
    D = np.vstack([D, np.zeros((plant.n, plant.m))])[rows]
    y = values[rows]
    law = _LawAtEquilibrium(policy.fresh(), t, y, r, plant.discrete or bool(policy.dt))
    w = policy.resting_guess(dict(zip(names, values)))
    with fallbacks.collected(), np.errstate(all="ignore"):
        if len(w):
            w = law.resting_state(w, point.u)
        jacobian, smooth = law.derivative(w)
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D, jacobian)):
        return None
    moving = _moving_states(policy)
    update, output = np.split(jacobian, [len(w)])
    Aw, By, Bu = np.split(update[moving], [len(w), len(w) + len(y)], axis=1)
    Cw, Dy, _ = np.split(output, [len(w), len(w) + len(y)], axis=1)
    return LocalLoop(
        plant=plant,
        A=A,
        B=B,
        C=C,
        D=D,
        Aw=Aw[:, moving],
        By=By,
        Bu=Bu,
        Cw=Cw[:, moving],
        Dy=Dy,
        law_states=tuple(compress(policy.states, moving)),
        smooth=smooth,
    )


def grows_when_sampled(law: Law, point: Point, r: FloatArray, period: float) -> bool:
    """Tell whether the loop is unstable at the equilibrium of r, if it runs every `period`."""
    sampled = law if law.dt else law.sampled(period)
    loop = linearize_loop(law.plant, sampled, point, r)
    return loop is not None and loop.has_growing_mode(period)


def require_stable_when_sampled(law: Law, period: float) -> None:
    """Refuse a law whose loop is not stable at the operating point, if it runs every `period`."""
    if grows_when_sampled(law.near_target(), law.point, law.nominal_references, period):
        raise DesignError(
            f"with a sample every {period:g}, the loop is not stable at the operating point. Give "
            "a shorter sample_time, or design a slower law. Any estimator in it gets slower with a "
            "larger RN."
        )
