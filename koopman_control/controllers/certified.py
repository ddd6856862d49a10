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

import casadi as ca
import numpy as np

from ..arrays import FloatArray
from ..models.numeric_model import NumericModel
from ..systems.saturation import InputLimits
from .block import Bus
from .law import clipped
from .lifted_graphs import matrix, phi
from .procedure import Signal, constant, kernel
from .regulator import Feedback

# These find the length of a shortened input to 1e-12, so that the steps of the bisection stay
# below what an ODE solver's error estimate can see.
_BISECTIONS = 40


class CertifiedFeedback(Feedback):
    """Another law's input where that qualifies, and elsewhere one near it that does.

    `lifted` takes the operating point as `anchor`. P, R and N are the weights above.
    """

    def __init__(
        self,
        inner: Feedback,
        lifted: NumericModel,
        anchor: FloatArray,
        weights: tuple[FloatArray, FloatArray, FloatArray],
        limits: InputLimits | None,
    ) -> None:
        super().__init__(inner.plant, inner.point, inner.slope)
        self.riccati_size = inner.riccati_size
        self._inner = inner
        self._lifted = lifted
        self._anchor = anchor
        self._P, self._R, self._N = weights
        self._limits = limits

    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        # The projection may act on any small deviation, so the law has no slope to rely on.
        return super().connect(w, bus._replace(smooth=Signal(0)))

    def input(self, bus: Bus) -> Signal:
        demand = self._inner.input(bus._replace(estimate_errors=None))
        wanted = clipped(self._limits, demand) - self.point.u
        x = bus.x - (self.point.x - self._anchor)
        z = phi(self._lifted, x) - self._lifted.phi(self._anchor)
        if self.plant.discrete or self._lifted.B_depends_on_inputs:
            return self._shortened(x, z, wanted) + self.point.u
        return self._within_limits(self._projected(x, z, wanted)) + self.point.u

    def _projected(self, x: Signal, z: Signal, v: Signal) -> Signal:
        """Return the nearest input that qualifies, in the norm of R."""
        R = constant(self._R)
        # excess(v) = v'Rv + 2 b'v, which is zero on a sphere of that norm through v = 0.
        b = matrix(self._lifted.B, x).T @ (constant(self._P) @ z) + constant(self._N.T) @ z
        centre = -constant(np.linalg.inv(self._R)) @ b
        offset = v - centre
        squared_radius = centre.T @ R @ centre
        squared_distance = offset.T @ R @ offset
        onto = centre + offset * ca.sqrt(squared_radius / squared_distance)
        nearest: Signal = ca.if_else(squared_distance > squared_radius, onto, v)
        return nearest

    def _within_limits(self, v: Signal) -> Signal:
        """Shorten an input until it keeps the limits. It stays in the ellipsoid, as 0 is in it."""
        if self._limits is None:
            return v
        allowed = clipped(self._limits, v + self.point.u) - self.point.u
        return v * ca.fmin(ca.mmin(ca.densify(ca.if_else(v != 0, allowed / v, 1))), 1)

    def _excess(self, x: Signal, z: Signal, v: Signal) -> Signal:
        u = v + self.point.u
        push = matrix(self._lifted.B, x, u) @ v
        midway = matrix(self._lifted.A, x, u) @ z + push / 2 if self.plant.discrete else z
        costs = v.T @ constant(self._R) @ v + 2 * z.T @ constant(self._N) @ v
        excess: Signal = 2 * midway.T @ (constant(self._P) @ push) + costs
        return excess

    def _shortened(self, x: Signal, z: Signal, v: Signal) -> Signal:
        """Return the input, or else a share of it that qualifies, by bisection between 0 and 1."""
        state, deviation, move = (Signal.sym("signal", each.shape[0]) for each in (x, z, v))
        excess = kernel([state, deviation, move], [self._excess(state, deviation, move)])
        length = Signal.sym("length")
        step = Signal.sym("step")
        qualifies = excess(state, deviation, (length + step) * move) <= 0
        halving = kernel([length, step, state, deviation, move], [length + qualifies * step])
        steps = 0.5 ** np.arange(1, _BISECTIONS + 1)[None]
        safe = halving.fold(_BISECTIONS)(0, steps, x, z, v)
        shortened: Signal = v * ca.if_else(excess(x, z, v) <= 0, 1, safe)
        return shortened
