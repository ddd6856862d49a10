"""What simulation, analysis and `Controller` ask of a control law as it runs.

With state w, measurements y and references r,

    u = output(t, w, y, r),        w' = update(t, w, y, r, u),

where w' is the rate of w in continuous time, and its next value in discrete time. Our own laws
derive all of this from their blocks: see `law.py`. Only a wrapper of foreign code, such as a user's
function, implements it by hand.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

from ..arrays import FloatArray, IntArray, Time
from ..linalg.holding import over_time
from ..numeric.differences import Derivative, differentiate
from ..numeric.lsoda import lsoda

# Takes the input that a law asks for. Returns the one that reaches the plant after its limits,
# and the measurements under that input.
Actuator = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

# Runs that share one call. More would not fit the processor's cache.
LARGE_BATCH = 1000
# For a law that is slow or has a state, smaller tasks keep a progress bar and workers moving.
SMALL_BATCH = 100
#: The name of the state in which a law counts the samples at which it used a simpler one.
FALLBACKS = "fallbacks"

# LSODA's tolerances, well below the 1e-6 that `compare` states. The law's units are unknown.
_RTOL = 1e-9
_ATOL = 1e-14
_MAX_LSODA_STEPS = 100_000


class Policy(ABC):
    """A running law. Each signal is one point, or a column for each of several runs."""

    #: The plant's states and outputs that make up y.
    measured: tuple[str, ...]
    #: python-control's time base: 0 for continuous time, a sample time, True for discrete time
    #: with no stated sample time, and None for a law that takes the plant's.
    dt: float | bool | None
    #: The names of w, and those among them that never move.
    states: tuple[str, ...] = ()
    constant_states: tuple[str, ...] = ()
    #: The plant's signals whose references make up r, and their values at the operating point.
    references: tuple[str, ...] = ()
    nominal_references: FloatArray = np.zeros(0)
    #: The plant's signals whose errors it integrates, and their values at the operating point.
    integrated: tuple[str, ...] = ()
    integrated_targets: FloatArray = np.zeros(0)
    #: The measurements that reach u at once, or None if that is not known.
    direct: tuple[str, ...] | None = None
    #: Whether `derivative` is exact, and so can be trusted with a state that rests anywhere.
    has_derivative: bool = False
    #: Whether u has no kinks, so that a solver can trust its error estimate.
    smooth: bool = False
    #: How many runs may share one call, as columns. With 1, each run gets a `fresh` policy.
    batch_size: int = 1
    #: Whether each column takes a millisecond or so, and a solver should spare its calls.
    costly: bool = False
    #: Whether a call on many columns is far quicker than as many calls.
    shares_work: bool = True

    def take_signals_of(self, law: "Policy") -> None:
        """Read, follow and integrate the same signals as the law that this one wraps."""
        self.measured = law.measured
        self.direct = law.direct
        self.references = law.references
        self.nominal_references = law.nominal_references
        self.integrated = law.integrated
        self.integrated_targets = law.integrated_targets

    def initial_state(self) -> FloatArray:
        """Return w at the start of a run."""
        return np.zeros(len(self.states))

    @abstractmethod
    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        """Return u."""

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        """Return the rate or the next value of w, given the input that reached the plant."""
        return w

    def step(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, actuator: Actuator | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the applied input and the update of w. Override it if the two share work."""
        u = self.output(t, w, y, r)
        if actuator is not None:
            u, y = actuator(u)
        return u, self.update(t, w, y, r, u)

    def sampled(self, period: float) -> "Policy":
        """Return the discrete law that runs this continuous one, with its inputs held."""
        return _SolvedOverSamples(self, period)

    def fresh(self) -> "Policy":
        """Return the policy for one run, free of whatever earlier runs left outside w."""
        return self

    def leaks(self) -> bool:
        """Tell whether runs have changed the law, in spite of `fresh`."""
        return False

    def fallbacks(self, w: FloatArray) -> IntArray:
        """Return at how many samples so far the law had to use a simpler one, for each run."""
        return np.zeros(w.shape[1:], dtype=int)

    def resting_guess(self, signals: Mapping[str, float]) -> FloatArray:
        """Return a guess of w when the plant rests with these states and outputs."""
        return self.initial_state()

    def derivative(
        self, t: float, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> Derivative:
        """Return the Jacobian of (`update`, `output`) by (w, y, u). The default is numerical."""

        def both(point: FloatArray) -> FloatArray:
            state, measured, applied = np.split(point, [len(w), len(w) + len(y)])
            update = self.update(t, state, measured, r, applied)
            return np.concatenate([update, self.output(t, state, measured, r)])

        return differentiate(both, np.concatenate([w, y, u]))

    def equations(self) -> tuple[sp.Expr, ...] | None:
        """Return u in symbols named after the measurements, if it is static and has a formula."""
        return None


class _SolvedOverSamples(Policy):
    """A law that has no graph, with its state moved from sample to sample by an ODE solver."""

    def __init__(self, law: Policy, period: float) -> None:
        self._law = law
        self._period = period
        self.dt = period
        self.states = law.states
        self.take_signals_of(law)

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        return self._law.output(t, w, y, r)

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        if not self.states:
            return w

        def rate(time: float, state: FloatArray) -> FloatArray:
            return self._law.update(time, state, y, r, u)

        times = np.array([t, t + self._period])
        path, solved = lsoda(rate, w, times, rtol=_RTOL, atol=_ATOL, max_steps=_MAX_LSODA_STEPS)
        if not solved:  # as in SciPy 1.17 when the law itself calls LSODA
            solution = solve_ivp(rate, times, w, "Radau", rtol=_RTOL, atol=_ATOL)
            if not solution.success:
                raise ArithmeticError("the law's own state cannot be integrated over this sample")
            path = solution.y
        return path[:, -1]

    def fresh(self) -> Policy:
        twin = copy.copy(self)
        twin._law = self._law.fresh()
        return twin

    def leaks(self) -> bool:
        return self._law.leaks()

    def derivative(
        self, t: float, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> Derivative:
        """Return the zero-order hold of the law's derivative, which is exact where w rests."""
        jacobian, smooth = self._law.derivative(t, w, y, r, u)
        count = len(w)
        held = over_time(jacobian[:count, :count], jacobian[:count, count:], self._period)
        return Derivative(np.vstack([np.hstack(held), jacobian[count:]]), smooth)
