"""A global guarantee: an input under which V = z'Pz falls at least as fast as cost accrues.

Here z and v are the deviations of the observables and of the input. V is the cost of doing
nothing, so V' plus the cost rate is

    excess(v) = 2 z'PBv + v'Rv + 2 z'Nv,

and in discrete time the first term is 2 (Az + Bv / 2)' PBv. A law with excess(v) <= 0 costs at
most V(x0), and v = 0 always qualifies. In continuous time with B free of u, the inputs that qualify
fill an ellipsoid, and we project onto it. Otherwise we shorten the input until it qualifies.

V bounds the states, so no run escapes. But V does not keep a run within the domain of the
equations, so they must hold everywhere. The inequality holds along every solution, unique or not.
"""

import numpy as np

from ...arrays import FloatArray, per_point
from ...controllers.feedback import Feedback
from ...errors import DesignError
from ...models.numeric_model import restricting_term
from ...systems.saturation import InputLimits
from ..weights import Weights
from .lifted_riccati import LiftedRiccati
from .value_function import ValueFunction, bilinear_form, open_loop_value, optimal_value

# These find the length of a shortened input to 1e-12, so that the steps of the bisection stay
# below what an ODE solver's error estimate can see.
BISECTIONS = 40


class CertifiedFeedback(Feedback):
    """Another law's input where that qualifies, and elsewhere one near it that does."""

    smooth = False
    differentiable = False  # the projection may act on any small deviation

    def __init__(
        self, inner: Feedback, value: ValueFunction, weights: Weights, limits: InputLimits | None
    ) -> None:
        super().__init__(inner.plant, inner.point, inner.slope)
        self.limits = limits
        self.riccati_size = inner.riccati_size
        self.inner = inner
        self.design = value.design
        self._lifted = value.design.lifted
        self.P = value.P
        self.R = weights.R
        self.N = value.design.weighted_signals.T @ weights.N
        self.is_ellipsoid = not (self.plant.discrete or self._lifted.B_depends_on_inputs)

    def __call__(self, x: FloatArray) -> FloatArray:
        m = self.plant.m
        demand = self.inner(x)
        if self.limits is not None:
            demand = self.limits.clip(demand)
        wanted = (demand - per_point(self.point.u, x)).reshape(m, -1)
        states = x.reshape(len(x), -1)
        z = self.design.deviation(states)
        own_states = self.design.own_state(states)
        if self.is_ellipsoid:
            v = self._within_limits(self._projected(own_states, z, wanted))
        else:
            v = self._shortened(own_states, z, wanted)
        u = v + self.point.u[:, None]
        return u.reshape(m, *x.shape[1:])

    def _within_limits(self, v: FloatArray) -> FloatArray:
        """Shorten inputs until they keep the limits. They stay in the ellipsoid, as 0 is in it."""
        if self.limits is None:
            return v
        rest = self.point.u[:, None]
        allowed = self.limits.clip(v + rest) - rest
        shares = np.divide(allowed, v, out=np.ones_like(v), where=v != 0)
        shortened: FloatArray = v * shares.min(axis=0).clip(max=1)
        return shortened

    def _projected(self, x: FloatArray, z: FloatArray, v: FloatArray) -> FloatArray:
        """Return the nearest inputs that qualify, in the norm of R."""
        B = self._lifted.B(self._lifted.points(x))
        # excess(v) = v'Rv + 2 b'v, which is zero on a sphere of that norm through v = 0.
        b = np.einsum("kji,jk->ik", B, self.P @ z) + self.N.T @ z
        centre = -np.linalg.solve(self.R, b)
        offset = v - centre
        squared_radius = bilinear_form(centre, self.R, centre)
        squared_distance = bilinear_form(offset, self.R, offset)
        outside = squared_distance > squared_radius
        shrinkage = np.sqrt(squared_radius / np.where(outside, squared_distance, 1))
        return np.where(outside, centre + offset * shrinkage, v)

    def _excess(self, x: FloatArray, z: FloatArray, v: FloatArray) -> FloatArray:
        points = self._lifted.points(x, v + self.point.u[:, None])
        push = self._lifted.B.times(points, v)
        midway = z
        if self.plant.discrete:
            midway = self._lifted.A.times(points, z) + push / 2
        value_change = 2 * bilinear_form(midway, self.P, push)
        return value_change + bilinear_form(v, self.R, v) + 2 * bilinear_form(z, self.N, v)

    def _shortened(self, x: FloatArray, z: FloatArray, v: FloatArray) -> FloatArray:
        """Return the inputs, with those that do not qualify scaled down until they do."""
        failing = ~(self._excess(x, z, v) <= 0)  # NaN fails too
        if not failing.any():
            return v
        shortened = v.copy()
        shortened[:, failing] *= self._safe_lengths(x[:, failing], z[:, failing], v[:, failing])
        return shortened

    def _safe_lengths(self, x: FloatArray, z: FloatArray, v: FloatArray) -> FloatArray:
        """Return a share of each input that qualifies, by bisection between 0 and 1."""
        length = np.zeros(v.shape[1])
        step = 1.0
        for _ in range(BISECTIONS):
            step /= 2
            longer = length + step
            length = np.where(self._excess(x, z, v * longer) <= 0, longer, length)
        return length


def certified(
    feedback: Feedback, riccati: LiftedRiccati, weights: Weights, limits: InputLimits | None
) -> tuple[Feedback, ValueFunction]:
    """Return a law that is globally stable, and the bound on its cost."""
    model = riccati.design.model
    term = restricting_term(model.plant, model.observables, limits)
    if term is not None:
        raise DesignError(
            f"there is no global certificate: {term} is not shown to be defined for every state "
            "and input, and a run may leave its domain. If an input causes that, give "
            "input_limits. Otherwise design with certify=False, and prove a region with "
            "region_of_attraction."
        )
    if riccati.is_optimal and limits is None:
        return feedback, optimal_value(riccati)
    value = open_loop_value(riccati.design.model, riccati.design.point, weights)
    return CertifiedFeedback(feedback, value, weights, limits), value
