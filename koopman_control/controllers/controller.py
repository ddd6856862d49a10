"""A control law as its user sees it: a python-control system, its printed form, and its runs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import control as ct
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..algebra import printing
from ..algebra.functions import to_sympy
from ..arrays import FloatArray
from ..errors import DesignError
from ..numeric.equations import Equations
from ..systems.arguments import columns, columns_of_either, positive, real_array
from ..systems.equilibria.point import Equilibrium, Point
from ..systems.plant import Plant
from . import fallbacks
from .policy import Policy


@dataclass(frozen=True)
class Design:
    plant: Plant
    policy: Policy
    point: Point
    #: The gain at the operating point, and what its columns multiply.
    K: FloatArray
    observables: Sequence[sp.Expr]
    title: str
    #: Sentences on where the law is valid, for its printed form.
    notes: Sequence[str]
    #: Whether K is the gain everywhere.
    constant: bool
    #: A proved bound on the cost from a state, or from columns of states.
    bound: Callable[[FloatArray], FloatArray] | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "Design":
        return self  # nothing in it changes


# --------------------------------------------------------------------------------------------------
# A controller's law as equations, in text and LaTeX.

# On the observables, a gain this far below the largest in its row is rounding noise.
_NEGLIGIBLE_GAIN = 1e-14
_SHOWN_DIGITS = 6
_LINE_WIDTH = 160


class _ShownLaw(NamedTuple):
    """u = ue - K terms, with a caveat if that is not the whole law."""

    K: FloatArray
    terms: sp.Matrix
    caveat: str


def _shown_law(design: Design) -> _ShownLaw:
    equations = design.plant.equations
    terms = sp.Matrix(design.observables)
    integrators = sorted(terms.free_symbols - {*equations.states, *equations.params}, key=str)
    at_rest = dict(zip(equations.states, map(sp.Float, design.point.x)))
    at_rest |= dict.fromkeys(integrators, sp.S.Zero)
    at_rest |= equations.exact_values(design.plant.p)
    if not design.point.x.any():
        caveat = "" if design.constant else "with the gain of the operating point"
        return _ShownLaw(design.K, terms - terms.xreplace(at_rest), caveat)
    # At a set point, deviations read better than powers of the states.
    slopes = terms.jacobian([*equations.states, *integrators]).xreplace(at_rest)
    deviations = [sp.Symbol(f"d_{x.name}") for x in equations.states]
    caveat = "where d marks a deviation"
    if not (design.constant and all(term.is_Symbol for term in terms)):
        caveat = f"to first order, {caveat}"
    K = design.K @ np.array(slopes, dtype=float)
    return _ShownLaw(K, sp.Matrix([*deviations, *integrators]), caveat)


def _rounded(value: float) -> float:
    return float(f"{value:.{_SHOWN_DIGITS}g}")


def _right_hand_sides(design: Design, law: _ShownLaw) -> dict[sp.Symbol, sp.Expr]:
    # A gain on the states is free of noise, and its entries may be in very different units.
    on_states = all(term.is_Symbol for term in design.observables)
    sides = {}
    for u, level, row in zip(design.plant.equations.inputs, design.point.u, law.K):
        least = 0.0 if on_states else _NEGLIGIBLE_GAIN * np.abs(row).max()
        parts = [-_rounded(k) * term for k, term in zip(row, law.terms) if abs(k) > least]
        if level:
            parts.append(_rounded(level))
        sides[u] = sp.Add(*parts)
    return sides


def _as_text(design: Design) -> str:
    law = _shown_law(design)
    caveat = f"   ({law.caveat})" if law.caveat else ""
    lines = [f"{design.title} for {design.plant.name}, around {design.point}"]
    for u, side in _right_hand_sides(design, law).items():
        lines.append(f"{u} = {printing.text(side, _LINE_WIDTH)}{caveat}")
    return "\n".join([*lines, *design.notes])


def _as_latex(design: Design) -> str:
    law = _shown_law(design)
    sides = _right_hand_sides(design, law)
    rows = [(printing.latex(u), printing.latex(side)) for u, side in sides.items()]
    title = f"{design.title} ({law.caveat})." if law.caveat else f"{design.title}."
    words = " ".join([title, *design.notes])
    return f"{printing.aligned(rows)}\n\n{printing.latex_text(words)}"


# --------------------------------------------------------------------------------------------------
# One run of a controller, stepped by its user once a sample.

# Sample times that agree to this share are the same one, computed two ways.
_SAME_SAMPLE_TIME = 1e-9


class ControllerRun:
    """Call it once a sample with the measurements, and apply the input that it returns."""

    def __init__(self, policy: Policy, period: float) -> None:
        self._policy = policy.fresh()
        self._period = period
        self._state = policy.initial_state()
        self._samples = 0

    @property
    def fallbacks(self) -> int:
        """The samples so far at which a predictive controller found no plan."""
        return int(self._policy.fallbacks(self._state))

    def _read(self, measurements: ArrayLike) -> tuple[FloatArray, FloatArray]:
        policy = self._policy
        values = real_array(measurements, "measurements")
        count = len(policy.measured)
        if np.squeeze(values).ndim > 1 or values.size not in (
            count,
            count + len(policy.references),
        ):
            references = ""
            if policy.references:
                references = f", which the references for {list(policy.references)} may follow"
            raise ValueError(
                f"measurements has shape {values.shape}. Give one value for each of "
                f"{list(policy.measured)}{references}."
            )
        values = values.ravel()
        if len(values) == count:
            return values, policy.nominal_references
        return values[:count], values[count:]

    def __call__(self, measurements: ArrayLike) -> FloatArray:
        """Return u, `(m,)`. If this raises, the run is as it was before the call."""
        y, r = self._read(measurements)
        with np.errstate(all="ignore"):
            u, state = self._policy.step(self._samples * self._period, self._state, y, r)
        if not (np.isfinite(u).all() and np.isfinite(state).all()):
            raise RuntimeError(
                f"the controller is not finite at the measurements {y.tolist()}: the loop has "
                "diverged, or left the domain of the law. Start a new run with law.start()."
            )
        self._state = state
        self._samples += 1
        return u

    def __repr__(self) -> str:
        return (
            f"<Run of a controller on {list(self._policy.measured)}, after {self._samples} samples>"
        )


def read_period(policy: Policy, sample_time: float | None) -> float:
    """Return the time between a law's samples, or 0 for a continuous law that was given none."""
    period = None if sample_time is None else positive(sample_time, "sample_time")
    if policy.dt is True:
        return period or 1.0
    if not policy.dt:
        return period or 0.0
    if period is not None and not math.isclose(period, policy.dt, rel_tol=_SAME_SAMPLE_TIME):
        raise ValueError(
            f"sample_time is {period:g}, but this law is discrete with dt = {policy.dt:g}. "
            "Leave sample_time out, or design the law for the other rate."
        )
    return policy.dt


def _start_run(policy: Policy, sample_time: float | None) -> ControllerRun:
    period = read_period(policy, sample_time)
    if period and not policy.dt:
        return ControllerRun(policy.sampled(period), period)
    if policy.states and not period:
        raise ValueError(
            "this continuous law has a state of its own, which must be advanced from sample to "
            "sample. Give the time between them, as in law.start(sample_time=0.01)."
        )
    return ControllerRun(policy, period)


# --------------------------------------------------------------------------------------------------
# A control law as a python-control system.

# More states than this, as in a plan, are counted and not listed.
_MOST_LISTED = 30
# These hold the two points of one evaluation in `control.interconnect`, and the next.
_REMEMBERED_STEPS = 3

_TRIAL_POINT = (
    " In a python-control simulation, that may be a state that the solver only tried. compare "
    "and closed_loop report only the states that a run visits."
)


class _Step(NamedTuple):
    u: FloatArray
    update: FloatArray
    reports: fallbacks.Reports


def reference_label(name: str) -> str:
    """Return the label of a signal's reference: `x_ref` for `x`, and `y_ref[0]` for `y[0]`."""
    if not name.endswith("]"):
        return f"{name}_ref"
    stem, bracket, index = name.partition("[")
    return f"{stem}_ref{bracket}{index}"


def closed_form(policy: Policy) -> tuple[sp.Expr, ...]:
    """Return u as expressions in the measurements, for those who trace a loop."""
    laws = policy.equations()
    if laws is None:
        raise ValueError(
            "only a static law with a constant gain and no limits has equations; use schedule=False"
        )
    return laws


class Controller(ct.NonlinearIOSystem):  # type: ignore[misc]
    """A control law: a `control.NonlinearIOSystem` from the plant's states to its inputs.

    Its signals carry the plant's names, so `control.interconnect` wires it unaided. Reference
    inputs, named like `x2_ref`, come last. Its own state starts at zero. It has no `params`,
    so it stays as designed when a simulation changes the plant's. Print it to see where it
    is valid. Make one with `lqr`, `mpc`, `place`, `state_feedback` or `jacobian_lqr`.
    """

    def __init__(self, design: Design) -> None:
        policy = design.policy
        self._design = design
        self._policy = policy
        self._reporter = fallbacks.Reporter()
        # It is replaced whole, for threads' sake.
        self._recent: tuple[tuple[bytes, _Step], ...] = ()
        super().__init__(
            self._update if policy.states else None,
            self._output,
            inputs=[*policy.measured, *map(reference_label, policy.references)],
            outputs=list(design.plant.inputs),
            states=list(policy.states) or None,
            dt=policy.dt,
        )
        self.updfcn = self._update  # python-control's stand-in is a lambda, which does not pickle

    def _signals(
        self, state: ArrayLike, inputs: ArrayLike
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return w, y and r from python-control's arguments."""
        values = np.asarray(inputs, dtype=float)
        if not np.isfinite(values).all():
            raise RuntimeError(
                "the loop has diverged: the controller's input is no longer finite. "
                "compare() reports such runs without failing."
            )
        w = np.asarray(state, dtype=float)[: self.nstates]
        count = len(self._policy.measured)
        return w, values[:count], values[count:]

    def _step(self, t: float, state: ArrayLike, inputs: ArrayLike) -> _Step:
        """Return a step. `control.interconnect` asks for the same ones several times over."""
        signals = self._signals(state, inputs)
        key = b"".join(signal.tobytes() for signal in signals)
        step = dict(self._recent).get(key)
        if step is None:
            with fallbacks.collected() as reports:
                step = _Step(*self._policy.step(t, *signals), reports)
            self._recent = (*self._recent, (key, step))[-_REMEMBERED_STEPS:]
        return step

    def _update(
        self, t: float, state: ArrayLike, inputs: ArrayLike, params: Mapping[str, object]
    ) -> FloatArray:
        return self._step(t, state, inputs).update.copy()

    def _output(
        self, t: float, state: ArrayLike, inputs: ArrayLike, params: Mapping[str, object]
    ) -> FloatArray:
        u, _, reports = self._step(t, state, inputs)
        if np.any(inputs):  # `interconnect` starts from zeros, which no plant or reference gave
            self._reporter.pass_on(reports, caveat=_TRIAL_POINT)
        return u.copy()

    def _as_equations(self) -> Equations:
        plant = self._design.plant
        return Equations(
            states=(),
            inputs=plant.equations.states,
            params=(),
            rhs=(),
            outputs=closed_form(self._policy),
            discrete=plant.discrete,
        )

    def __call__(
        self,
        x: ArrayLike,
        params: Mapping[str, object] | None = None,
        squeeze: bool | None = None,
    ) -> FloatArray:
        """Return u, `(m,)` for a state or `(m, k)` for states `(n, k)`.

        Rows after the states are references; without them the design's are used. `params`
        and `squeeze` are python-control's, and only `squeeze=True` has an effect.
        """
        policy = self._policy
        if policy.states:
            raise TypeError(
                "this controller has a state of its own. Use law.start(), law.output(t, state, "
                "inputs), or closed_loop."
            )
        if policy.references:
            signals = columns_of_either(x, policy.measured, self.input_labels, "x")
        else:
            signals = columns(x, policy.measured, "x")
        n = len(policy.measured)
        r = signals[n:]
        if len(r) < len(policy.references):
            r = np.multiply.outer(policy.nominal_references, np.ones(signals.shape[1:]))
        u = policy.output(0.0, signals[:0], signals[:n], r)
        return np.squeeze(u) if squeeze else u

    def start(self, sample_time: float | None = None) -> ControllerRun:
        """Begin a fresh run, for a real-time loop or a simulation of your own.

        The result is called once a sample, as `u = step(measurements)`. The measurements are in
        the order of `input_labels`. References follow them; without those, the design's are used.
        Each run has its own state, and the controller does not change.

        Parameters
        ----------
        sample_time : float, optional
            The time between calls. A continuous law with integrators or an estimator needs it.
            Its state then moves as if its inputs were held over each sample, as in `compare`
            with the same `sample_time`. That is exact for integrators and linear estimators,
            and accurate to fourth order otherwise. A discrete law has its own `dt`.

        Returns
        -------
        callable
            Takes the measurements, and returns u, `(m,)`. A measurement that is not finite
            raises `ValueError`, and leaves the run as it was. Its `fallbacks` counts the samples at
            which a predictive controller found no plan.

        Examples
        --------
        >>> from koopman_control import jacobian_lqr, polysys
        >>> plant = polysys({"x": "u"}, inputs=["u"])
        >>> step = jacobian_lqr(plant, 2, 1, integral_action={"x": 1}).start(sample_time=0.1)
        >>> [step([1.0]).round(3).item() for _ in range(3)]
        [-2.0, -2.1, -2.2]
        """
        return _start_run(self._policy, sample_time)

    @property
    def K(self) -> FloatArray:
        """The gain at the operating point: u = ue - K (z - ze), with z = `observables`."""
        return self._design.K.copy()

    @property
    def observables(self) -> tuple[sp.Expr, ...]:
        """What the columns of K multiply: the model's observables, then any integrators."""
        return tuple(map(to_sympy, self._design.observables))

    @property
    def operating_point(self) -> ct.OperatingPoint:
        """The equilibrium that the law regulates to."""
        x, u = self._design.point
        plant = self._design.plant
        drifting = [plant.states[i] for i in plant.drifting]
        return Equilibrium(x.copy(), u.copy(), plant.output(x, u), drifting)

    def cost_bound(self, initial_states: ArrayLike) -> FloatArray:
        """Return a guaranteed bound on the cost from a state `(n,)`, or from states `(n, k)`.

        It needs `lqr(..., certify=True)`, and holds on the design's plant, with exact states, no
        disturbance, no added sampling, and no input limits but the law's own.
        """
        design = self._design
        if design.bound is None:
            raise DesignError(
                "this law has no certificate. Design it with lqr(model, Q, R, certify=True)."
            )
        states = columns(initial_states, design.plant.states, "initial_states", warn_on_arrays=True)
        return design.bound(states)

    def __str__(self) -> str:
        signals: str = ct.InputOutputSystem.__str__(self)
        if self.nstates > _MOST_LISTED:
            signals = signals.replace(f": {self.state_labels}", "")
        return f"{signals}\n\n{_as_text(self._design)}"

    def _repr_latex_(self) -> str:
        return _as_latex(self._design)


def design_of(law: object) -> Design:
    """Return the design behind a user's `Controller`."""
    if not isinstance(law, Controller):
        raise DesignError(
            f"expected a Controller, but got a {type(law).__name__}. Wrap a gain with "
            "state_feedback(model, K)."
        )
    return law._design
