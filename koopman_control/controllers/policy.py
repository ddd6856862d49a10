"""The one protocol for everything that runs as a control law.

A policy says what it measures and its own sample time, makes a fresh state for each run, and
steps it. With state w, measurements y and references r,

    u = output(t, w, y, r),        w' = update(t, w, y, r, u),

where w' is the rate of w in continuous time, and its next value in discrete time. Simulation,
analysis and `Controller` ask only what is declared here. A new kind of law must give `measured`,
`dt` and `output`. The rest has defaults, which it overrides where it knows better.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np
import sympy as sp

from ..arrays import FloatArray, IntArray, Time
from ..numeric.differences import Derivative, differentiate

# Takes the input that a law asks for. Returns the one that reaches the plant after its limits,
# and the measurements under that input.
Actuator = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

# Runs that share one call. More would not fit the processor's cache.
LARGE_BATCH = 1000
# For a law that is slow or has a state, smaller tasks keep a progress bar and workers moving.
SMALL_BATCH = 100


class Policy(ABC):
    """A control law. Each signal is one point, or a column for each of several runs."""

    #: The plant's states and outputs that make up y.
    measured: tuple[str, ...]
    #: python-control's time base: 0 for continuous time, a sample time, True for discrete time
    #: with no stated sample time, and None for a law that takes the plant's.
    dt: float | bool | None
    #: The names of w.
    states: tuple[str, ...] = ()
    #: Those among them that never move, and so are no modes of the loop.
    constant_states: tuple[str, ...] = ()
    #: The plant's signals whose references make up r, and their values at the operating point.
    references: tuple[str, ...] = ()
    nominal_references: FloatArray = np.zeros(0)
    #: The plant's signals whose errors it integrates, and their values at the operating point.
    integrated: tuple[str, ...] = ()
    integrated_targets: FloatArray = np.zeros(0)
    #: The measurements that reach u at once, or None if that is not known.
    direct: tuple[str, ...] | None = None
    #: Whether u has no kinks, so that a solver can trust its error estimate.
    smooth: bool = False
    #: How many runs may share one call, as columns. With 1, each run gets a `fresh` policy.
    batch_size: int = 1
    #: Whether each column takes a millisecond or so, and a solver should spare its calls.
    costly: bool = False
    #: Whether a call on many columns is far quicker than as many calls.
    shares_work: bool = True
    #: du/d(w, y) at the operating point, if known. It helps a solver to spare a costly law.
    nominal_slope: FloatArray | None = None

    def track_as(self, law: "Policy") -> None:
        """Take the references and the integrated signals of the law that this one wraps."""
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

    def after_sample(self, w: FloatArray, moved: FloatArray) -> FloatArray:
        """Return a sampled continuous law's next w, given where its rate has moved it."""
        return moved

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

    def near_operating_point(self) -> "Policy":
        """Return a policy that acts the same near the operating point, and has a `derivative`."""
        return self

    def state_matrix(self) -> tuple[FloatArray, bool] | None:
        """Return d(update)/dw at the operating point, and whether it is the same everywhere.

        None says that nothing is known of the law's own dynamics.
        """
        return None

    def equations(self) -> tuple[sp.Expr, ...] | None:
        """Return u in symbols named after the measurements, if it is static and has a formula."""
        return None
