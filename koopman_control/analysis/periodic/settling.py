"""Which periodic response a plant settles on from a given start, if any.

The plant is simulated in rounds of doubling length. After each, harmonic balance refines the last
period into an orbit, which is accepted if it is stable and every state has come near it. A plant
that is too slow to wait for is handed to envelope following.
"""

import numpy as np

from ...arrays import FloatArray
from .balance import HarmonicBalance
from .forced import NEGLIGIBLE, ForcedPlant, Orbit, Waveform, fit_waveform
from .transient import (
    AMPLE_TIME,
    NEAR_SWING,
    UNRESOLVED,
    Approach,
    DivergenceError,
    Stretch,
    Transient,
)

# --------------------------------------------------------------------------------------------------
# Envelope following, for a plant that settles over more periods than can be simulated.
#
# The whole waveform evolves in a slow time s by
#
#     dx/ds = F(x, u) - D x,
#
# in the terms of `forced.py`. It rests exactly on the periodic responses, and its steps can span
# many periods. Each step is linearly implicit: one Newton step of an implicit rule.
#
# The midpoint rule comes first. It damps no oscillation, so the waveform ends in the same basin as
# the plant. Backward Euler steps then damp the modes that decay anyway, and can grow without bound.

# The share of the slope that each rule takes from the end of its step.
_MIDPOINT = 0.5
_BACKWARD_EULER = 1.0

# The step times the fastest rate that it must follow: about 20 steps to an oscillation.
_STEP_ANGLE = 0.3
# The midpoint steps then cover up to 24 oscillations. More would follow a lightly damped plant
# further towards its basin, at one factorisation each.
_FAITHFUL_STEPS = 500
# Doubling reaches the longest step in 44. The rest are for modes that grow, and for refusals.
_DAMPED_STEPS = 300
# An attempt at harmonic balance can cost about as much as this many steps.
_STEPS_PER_ATTEMPT = 25
# The midpoint rule leaves fast modes ringing. A backward Euler step this much shorter than the
# others, before each attempt, quiets them and spares the slow ones.
_QUIETING_STEP = 0.1
# Steps grow gently, and a refused one is cut hard, since each refusal wastes a factorisation.
_STEP_GROWTH = 2
_STEP_CUT = 8
# In radians of the input. A decay any slower is lost in rounding.
_LONGEST_STEP = 1e13
# The share of a step by which the nonlinear terms may correct it. The path need only be right
# enough to end in the right basin.
_NONLINEARITY = 0.1


class Envelope:
    """A waveform on its way to an orbit."""

    def __init__(self, forced: ForcedPlant, start: Waveform, approach: Approach) -> None:
        self._forced = forced
        self._approach = approach
        self._x = start
        self._elapsed = 0.0
        self._step_length = 1 / forced.omega
        self._last_move: FloatArray = np.zeros(forced.plant.n)  # of each state, in one step

    def follow(self, balance: HarmonicBalance) -> Orbit | None:
        """Return the stable orbit that the waveform comes near, if any."""
        strobed = []  # the states at the phase 0, after each step
        orbit = None
        for count in range(1, _FAITHFUL_STEPS + _DAMPED_STEPS + 1):
            attempt_is_due = count % _STEPS_PER_ATTEMPT == 0
            self._advance(faithful=count <= _FAITHFUL_STEPS, quieting=attempt_is_due)
            x = self._x
            strobed.append(x.samples[:, 0])
            if not attempt_is_due:
                continue
            orbit = balance.stable_orbit(x)
            if orbit is not None and self._approach.is_near(Stretch(x.samples, x.phases), orbit):
                return orbit
            # Damped steps could reach an orbit that the plant itself keeps away from.
            if orbit is not None and count == _FAITHFUL_STEPS:
                path = Stretch(np.transpose(strobed), np.zeros(count))
                if self._approach.stays_away(path, orbit, self._elapsed):
                    return None
            if self._step_length * self._forced.omega > _LONGEST_STEP:
                break
        # The envelope has a coarse grid, so it may come to rest beside a sharp orbit.
        return orbit if self._is_at_rest() else None

    def _is_at_rest(self) -> bool:
        unresolved = UNRESOLVED * self._x.swing + self._approach.resolution()
        return bool((self._last_move <= unresolved).all())

    def _advance(self, *, faithful: bool, quieting: bool) -> None:
        """Take a step, or shorten the next. A faithful one follows even the modes that decay."""
        rates = self._forced.mean_rates(self._x)
        fastest = np.abs(rates).max() if faithful else rates.real.max()
        longest = _STEP_ANGLE / max(fastest, NEGLIGIBLE)
        self._step_length = min(_STEP_GROWTH * self._step_length, longest)

        length = self._step_length
        rule = _BACKWARD_EULER
        if faithful and quieting:
            length = _QUIETING_STEP * length
        elif faithful:
            rule = _MIDPOINT

        step = self._implicit_step(length, rule)
        if step is None:
            self._step_length /= _STEP_CUT
            return
        self._x = self._x.moved(step)
        self._last_move = np.abs(step).max(axis=1)
        self._elapsed += length
        self._approach.visit(self._x.samples)

    def _implicit_step(self, length: float, implicitness: float) -> FloatArray | None:
        """Return the change of the waveform, or None if the plant is not linear over it."""
        forced = self._forced
        x = self._x
        linear = forced.linearized(x, forced.time_unit / length, implicitness)
        step = linear.solve(forced.imbalance(x))
        if not np.isfinite(step).all():
            return None
        # By the trapezoidal rule, this is what F gains over the step beyond its linear part.
        slope_change = forced.slopes(x.samples + step, x.phases) - linear.slopes
        remainder = np.einsum("kij,jk->ik", slope_change, step) / 2
        correction = np.abs(linear.solve(implicitness * remainder)).max(axis=1)
        # A state at a turning point hardly moves, so its last move and its swing count too.
        size = np.maximum(np.abs(step).max(axis=1), self._last_move) + NEAR_SWING * x.swing
        allowed = _NONLINEARITY * size + self._approach.resolution()
        return step if (correction <= allowed).all() else None


# --------------------------------------------------------------------------------------------------
# Which periodic response a plant settles on from a given start, if any.

# Periods before each attempt. Each round doubles the time so far, so at most half is wasted.
_ROUNDS = (8, 8, 16, 32, 64, 128, 256, 512, 1024)
# No round starts after this many evaluations of the plant, which take some tens of seconds.
_TOTAL_EFFORT = 2_000_000
# A plant whose every rate is this far below the frequency is too slow to wait for. Each step of
# its envelope then spans more than two periods.
_TOO_SLOW = 50


def settle(forced: ForcedPlant, start: FloatArray) -> Orbit | None:
    """Return the stable orbit of the input's period that the plant reaches, if any.

    Raises `LimitError` if a limit of the method leaves that open.
    """
    balance = HarmonicBalance(forced)
    try:
        orbit = _search(forced, start, balance)
    except DivergenceError:
        return None
    if orbit is None and balance.limit is not None:
        raise balance.limit
    return orbit


def _search(forced: ForcedPlant, start: FloatArray, balance: HarmonicBalance) -> Orbit | None:
    transient = Transient(forced, start)
    approach = Approach(start)
    for periods in _ROUNDS:
        run = transient.advance(periods)
        last = run.last_period
        approach.error = run.error
        approach.visit(np.hstack([run.whole.states, last.states]))
        guess = fit_waveform(last.states, last.phases)
        rates = np.abs(forced.mean_rates(guess))
        if _TOO_SLOW * rates.max() < forced.omega:
            return Envelope(forced, guess, approach).follow(balance)

        orbit = balance.stable_orbit(guess)
        if orbit is None:
            overdue = rates.min() * run.duration > AMPLE_TIME
        elif approach.is_near(last, orbit):
            return orbit
        else:
            overdue = approach.stays_away(run.whole, orbit, run.duration)

        # An irregular run may still settle, so only one that repeats is given up early.
        if overdue and approach.is_subharmonic(run.strobed, last.swing):
            return None
        if transient.effort > _TOTAL_EFFORT:
            break
    if overdue:
        return None
    # Some mode is too slow to have shown where it goes.
    return Envelope(forced, guess, approach).follow(balance)
