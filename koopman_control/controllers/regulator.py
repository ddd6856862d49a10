"""State feedback, and the usual law around it: a target, integrators, the feedback and limits."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
import sympy as sp

from ..arrays import FloatArray, per_point
from ..models.numeric_model import NumericModel
from ..numeric.differences import Derivative, differentiate
from ..systems.equilibria.point import Point
from ..systems.plant import Plant
from ..systems.saturation import InputLimits
from .block import NO_STATE, Block, Bus, bus_at
from .integrators import Integrators
from .law import Law
from .procedure import Procedure, Signal, Solver, constant
from .targets import Target

# Two states this close, relative to their size, differ by rounding alone.
_SAME_STATE = 1e-13


class Feedback(Block):
    """A law u(x) that is ue - slope (x - xe) near its operating point. It need give only `input`.

    `plant` has the law's integrators, if any, as its last states.
    """

    #: Whether one gain holds everywhere.
    is_constant = False
    #: The size of the Riccati equation that each call solves, or 0.
    riccati_size = 0

    def __init__(self, plant: Plant, point: Point, slope: FloatArray) -> None:
        self.plant = plant
        self.point = point
        self.slope = slope

    @abstractmethod
    def input(self, bus: Bus) -> Signal:
        """Return u, for the bus's state and target."""

    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        return bus._replace(u=self.input(bus)), NO_STATE

    @cached_property
    def procedure(self) -> Procedure:
        """From a state to u, with the operating point as the target."""
        bus = bus_at(Signal.sym("x", self.plant.n), self.point)
        return Procedure(bus.x, self.input(bus), bus.solve)

    def __call__(self, x: FloatArray) -> FloatArray:
        """Return u for one state, or for columns of states."""
        return self.procedure(x)

    def linear(self, x: FloatArray) -> FloatArray:
        """Return the first-order part of the law."""
        deviation = x - per_point(self.point.x, x)
        return per_point(self.point.u, x) - self.slope @ deviation

    def equations(self) -> tuple[sp.Expr, ...] | None:
        """Return u in the plant's symbols, if the law is one constant gain."""
        return None

    def guaranteed_by(self) -> "Feedback | None":
        """Return a simpler law, if this one recovers every start that that one recovers."""
        return None


def slope_or_differences(law: Solver, x: FloatArray, point: Point, slope: FloatArray) -> Derivative:
    """Return a solver's du/dx: exact at the operating point, and numerical elsewhere."""
    if np.allclose(x, point.x, rtol=_SAME_STATE, atol=0):
        return Derivative(-slope)
    return differentiate(law, x)


class SolvedFeedback(Feedback):
    """Feedback whose u is the result of a solver, from the state.

    The solver holds at one set point. For another target, it is given the same deviation.
    """

    def __init__(
        self, plant: Plant, point: Point, slope: FloatArray, solver: Solver, riccati_size: int = 0
    ) -> None:
        super().__init__(plant, point, slope)
        self.riccati_size = riccati_size
        self.solver = solver

    def input(self, bus: Bus) -> Signal:
        moved_x = bus.target_x - self.point.x
        moved_u = bus.target_u - self.point.u
        return bus.solve(self.solver, bus.x - moved_x) + moved_u


class Gain(Feedback):
    """u = ut - K (z(x) - z(xt)) for the target (xt, ut), with one constant K.

    The `observables` z are written in x - origin. Far from zero, that keeps large powers from
    cancelling. `on_estimates` is the same gain on the observables of the user's model.
    """

    is_constant = True

    def __init__(
        self,
        plant: Plant,
        point: Point,
        K: FloatArray,
        slope: FloatArray,
        observables: Sequence[sp.Expr],
        origin: FloatArray,
        on_estimates: dict[sp.Expr, FloatArray],
    ) -> None:
        super().__init__(plant, point, slope)
        used = np.flatnonzero(K.any(axis=0))
        self._K = K[:, used]
        self._observables = [observables[j] for j in used.tolist()]
        self._origin = origin
        self.on_estimates = on_estimates

    def input(self, bus: Bus) -> Signal:
        z, at_target = (
            bus.evaluate(self.plant, self._observables, x - self._origin, bus.target_u)
            for x in (bus.x, bus.target_x)
        )
        u: Signal = bus.target_u - constant(self._K) @ (z - at_target)
        if bus.estimate_errors is not None and self.on_estimates:
            # x1^2 can be known where the sign of x1 is not, so a gain on z reads z itself.
            observables, errors = bus.estimate_errors
            unused = np.zeros(self.plant.m)
            u -= constant([self.on_estimates.get(z, unused) for z in observables]).T @ errors
        return ca.densify(u)

    def equations(self) -> tuple[sp.Expr, ...]:
        equations = self.plant.equations
        values = equations.exact_values(self.plant.p)
        values |= {x: x - shift for x, shift in zip(equations.states, self._origin) if shift}
        z = equations.compile(self._observables)
        levels = self.point.u + self._K @ z(self.point.x - self._origin, self.point.u, self.plant.p)
        laws = []
        for level, row in zip(levels.tolist(), self._K.tolist()):
            terms = [-k * z.xreplace(values) for k, z in zip(row, self._observables) if k]
            laws.append(sp.Add(level, *terms))
        return tuple(laws)


def linear_gain(plant: Plant, point: Point, K: FloatArray) -> Gain:
    """Return u = ut - K (x - xt)."""
    return Gain(plant, point, K, K, plant.equations.states, point.x, on_estimates={})


def lifted_gain(model: NumericModel, point: Point, K: FloatArray) -> Gain:
    """Return u = ut - K (phi(x) - phi(xt)), on the model's own observables."""
    slope = K @ model.jacobian(point.x)
    on_estimates = dict(zip(model.observables, K.T))
    return Gain(model.plant, point, K, slope, model.observables, np.zeros(model.n), on_estimates)


class Regulator(Law):
    """State feedback on `plant`, behind any `target` and `integrators`, and within any `limits`.

    With `measured_outputs`, the integrated outputs are measured too, after the states.
    """

    def __init__(
        self,
        plant: Plant,
        feedback: Feedback,
        *,
        target: Target | None = None,
        integrators: Integrators | None = None,
        measured_outputs: bool = False,
        limits: InputLimits | None = None,
        dt: float | bool = 0,
    ) -> None:
        self.feedback = feedback
        self.anti_windup = integrators.anti_windup if integrators else None
        integrated = integrators.names if integrators else ()
        outputs = [name for name in integrated if measured_outputs and name not in plant.states]
        super().__init__(
            plant,
            Point(feedback.point.x[: plant.n], feedback.point.u),
            [block for block in (target, integrators, feedback) if block is not None],
            measured=[*plant.states, *outputs],
            references=target.references if target else (),
            parameters=target.parameters if target else (),
            integrated=integrated,
            limits=limits,
            dt=dt or plant.dt,
        )

    def equations(self) -> tuple[sp.Expr, ...] | None:
        if self.states or self.references or self.limits is not None:
            return None
        return self.feedback.equations()
