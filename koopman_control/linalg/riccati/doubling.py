"""Many Riccati equations at once, by the structure-preserving doubling algorithm.

Each equation is solved for X = P - base, where `base` is a known positive semidefinite matrix
that stands for a terminal cost. It is brought to the form X = H + E'X (I + G X)^-1 E, in
continuous time by a Cayley transform. With W = (I + G H)^-1, the step

    E <- E W E,        G <- G + E W G E',        H <- H + E'H W E

doubles the horizon of the control problem, and H tends to X quadratically. The limit is the
stabilising solution if Q or `base` sees every mode that does not decay. Every equation takes its
own number of steps, so its result does not depend on the others in the stack.

The libraries solve one equation a call, and a study needs thousands. On stacks of 100 equations
with 4 to 19 states, this measured 3 to 15 times faster than Slycot through `control.care` and
`control.dare`, and 12 to 60 times faster than SciPy. On the `scheduled` benchmark with 20 starts
it was 3 and 10 times faster. For one equation it is 2 to 3 times faster than SciPy, and Slycot is
up to 2 times faster than it. It serves there too, so that a law has one solver however it is
called.

Source: F. Poloni, "Iterative and doubling algorithms for Riccati-type matrix equations: a
comparative introduction", arXiv 2005.08903.
"""

import math

import numpy as np

from ...arrays import BoolArray, FloatArray
from ..tolerances import TINY
from . import qz
from .equation import RiccatiEquation
from .stacks import inverses

# These make a horizon of 2^50, or 1e15, samples. A mode that needs longer to decay is neutral
# to within rounding.
MOST_STEPS = 50
# The change of an entry of P, beside its diagonal, that ends the steps. Convergence is quadratic,
# so the error that is left is about its square.
SETTLED = 1e-8
# A diagonal entry of P counts as at least this share of the largest, so that the rounding error
# in an entry that should be zero can settle too.
LEAST_DIAGONAL = 1e-12
# A sound result has a residual far below this. Above it, digits were lost and QZ may do better.
TRUSTED_RESIDUAL = 1e-8
# The Cayley transform fails if its shift is a pole. This factor, near 1 and otherwise arbitrary,
# keeps the shift away from round numbers, where poles tend to be.
_OFF_POLE = 1.0307

#: The shift to pass in discrete time, which needs no transform and ignores it.
NO_SHIFT = 1.0

_StandardForm = tuple[FloatArray, FloatArray, FloatArray]  # E, G, H


def cayley_shift(slowest: float, fastest: float) -> float:
    """Return the shift for closed-loop poles between these rates, in continuous time.

    At their geometric mean, the slowest and the fastest pole converge equally fast.
    """
    return _OFF_POLE * (math.sqrt(slowest) * math.sqrt(fastest))


def _discrete_form(equations: RiccatiEquation, base: FloatArray) -> _StandardForm:
    A, B, Q, R, _ = equations
    G = B @ inverses(R + B.mT @ base @ B) @ B.mT
    E = A - G @ base @ A
    H = Q + A.mT @ base @ E - base
    return E, G, H


def _continuous_form(equations: RiccatiEquation, base: FloatArray, shift: float) -> _StandardForm:
    A, B, Q, R, _ = equations
    inverse_R = inverses(R)
    BP = B.mT @ base
    PA = base @ A
    K = inverse_R @ BP
    # X solves the Riccati equation of the loop A - B K, with these in place of B R^-1 B' and Q.
    G = B @ inverse_R @ B.mT
    H = Q + PA + PA.mT - BP.mT @ K
    # The Cayley transform (s + shift) / (s - shift) maps the left half plane into the unit disc.
    identity = np.eye(len(base))
    shifted = A - B @ K - shift * identity
    resolvent = inverses(shifted)
    resolvent_G = resolvent @ G
    W = 2 * shift * inverses(shifted.mT + H @ resolvent_G)
    return identity + W.mT, resolvent_G @ W, W @ H @ resolvent


def _standard_form(equations: RiccatiEquation, base: FloatArray, shift: float) -> _StandardForm:
    if equations.discrete:
        return _discrete_form(equations, base)
    return _continuous_form(equations, base, shift)


def _doubled(form: _StandardForm, identity: FloatArray) -> tuple[_StandardForm, FloatArray]:
    """Return the form for twice the horizon, and the change of H."""
    E, G, H = form
    W = inverses(identity + G @ H)
    WE = W @ E
    change = E.mT @ (H @ WE)
    return (E @ WE, G + E @ (W @ G) @ E.mT, H + change), change


def _is_moving(change: FloatArray, H: FloatArray, floor: FloatArray) -> BoolArray:
    """Tell which equations need another step. One that has failed with NaN needs none."""
    # Every entry counts: H may be indefinite, and then its diagonal can rest while others move.
    root = np.sqrt(np.abs(H.diagonal(0, -2, -1)) + floor)
    allowed = SETTLED * root[..., :, None] * root[..., None, :]
    moving: BoolArray = np.asarray((np.abs(change) > allowed).any(axis=(-2, -1)))
    return moving


def _limit_of_one(form: _StandardForm, floor: FloatArray) -> FloatArray:
    identity = np.eye(len(floor))
    for _ in range(MOST_STEPS):
        form, change = _doubled(form, identity)
        H = form[2]
        # One entry that moves spares the test of all, which costs as much as a small step.
        first_moves = abs(change.item(0)) > SETTLED * (abs(H.item(0)) + floor.item(0))
        if not (first_moves or _is_moving(change, H, floor)):
            return H
    return np.full(H.shape, np.nan)


def _limits_of_stack(form: _StandardForm, floor: FloatArray) -> FloatArray:
    identity = np.eye(len(floor))
    limits = np.full(form[2].shape, np.nan)
    active = np.arange(len(limits))
    for _ in range(MOST_STEPS):
        form, change = _doubled(form, identity)
        E, G, H = form
        moving = _is_moving(change, H, floor)
        if not moving.all():
            limits[active[~moving]] = H[~moving]
            if not moving.any():
                break
            active = active[moving]
            form = E[moving], G[moving], H[moving]
    return limits


def iterate(equations: RiccatiEquation, base: FloatArray, shift: float) -> FloatArray:
    """Return the stack of limits, unchecked, and NaN where the steps did not settle."""
    diagonal = base.diagonal()
    floor = diagonal + LEAST_DIAGONAL * diagonal.max() + TINY
    if len(equations.B) == 1:
        X = _limit_of_one(_standard_form(equations.member(0), base, shift), floor)[None]
    else:
        X = _limits_of_stack(_standard_form(equations, base, shift), floor)
    symmetric: FloatArray = base + (X + X.mT) / 2
    return symmetric


def _by_qz(equation: RiccatiEquation, shift: float) -> FloatArray | None:
    """Return QZ's solution. From there, doubling wins back the digits that QZ lost."""
    rough = qz.attempt(equation)
    if rough is None:
        return None
    refined = iterate(equation.as_stack(), rough, shift)[0]
    return next((P for P in (refined, rough) if qz.is_solution(equation, P)), None)


def solve(equations: RiccatiEquation, base: FloatArray, shift: float) -> FloatArray:
    """Return the stack of solutions, with NaN where neither doubling nor QZ finds one."""
    P = iterate(equations, base, shift)
    finite = np.isfinite(P).all(axis=(1, 2), keepdims=True)
    # The base stands in for a failed result, which could make the whole stack's gains raise.
    residuals = equations.residual(np.where(finite, P, base))
    trusted = finite.ravel() & (residuals < TRUSTED_RESIDUAL)
    for index in np.flatnonzero(~trusted).tolist():
        solution = _by_qz(equations.member(index), shift)
        P[index] = np.nan if solution is None else solution
    return P
