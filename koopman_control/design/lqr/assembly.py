"""Put a law's blocks together: the feedback at the operating point, and what goes around it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import scipy.optimize
import sympy as sp

from ...arrays import FloatArray
from ...controllers.integrators import Integrators, anti_windup
from ...controllers.lattice import (
    FOR_GAINS,
    FOR_LIFTED_LAWS,
    BlendedGains,
    BlendedLaws,
    BlendedRows,
    Lattice,
    Schedule,
)
from ...controllers.regulator import Feedback, Regulator
from ...controllers.safeguard.loop_graph import Baseline, RegulationProblem
from ...controllers.safeguard.safeguard import Kernels, Safeguarded, build_kernels
from ...controllers.targets import Target
from ...errors import DesignError
from ...linalg.tolerances import CANCELLATION, TINY
from ...systems.equilibria.point import Point
from ...systems.saturation import InputLimits
from ...systems.state_limits import StateLimits
from .jacobian import LQRSolution, time_constants
from .regulation import JacobianRecipe

# --------------------------------------------------------------------------------------------------
# Space the lattice of references at which a law is designed, by how fast its gain changes.
#
# The spacing is the step at which the Jacobian gain has changed by a set share. That change is
# nearly a power of the step, so its logarithm is nearly linear in the step's, and a root finder
# needs only a few designs. It is Brent's method, as documented for `scipy.optimize.brentq`.

# The share by which the gain changes between the first two nodes. Interpolation errs by about its
# square, and a smaller share takes more designs.
_GAIN_CHANGE = 0.014
# A state's cost counts as at least this share of the largest. It only keeps the unit of a state
# that costs nothing finite.
_LEAST_COST = 1e-30
# The spacing is sought between 2^-40 and 2^40, which covers units from pico to tera.
_WIDEST_EXPONENT = 40.0
# The accuracy of the spacing's exponent. The law's error is that of the spacing times that of the
# interpolation, so this keeps the effect of units on it below 1e-5.
_EXPONENT_ACCURACY = 1e-3
# The first probe goes this far past the expected exponent, to bracket it. The margin then doubles,
# so that a gain which levels off takes only a few probes too.
_FIRST_MARGIN = 0.5


def _gain_change(nominal: LQRSolution, K: FloatArray) -> float:
    """Return the largest share, up to 1, by which K differs from the nominal gain of an input."""
    # Each state is measured in the unit at which it costs 1, so that the user's units cancel.
    costs = np.diag(nominal.P)
    units = 1 / np.sqrt(costs + _LEAST_COST * costs.max() + TINY)
    size = np.abs(nominal.K * units).max(axis=1)
    change = np.abs((K - nominal.K) * units).max(axis=1)
    return float((change / (np.maximum(size, change) + TINY)).max())


def _crossing(excess: Callable[[float], float], start: float, highest: float) -> float:
    """Return the exponent, up to `highest`, just below that at which `excess` turns positive.

    Its slope is 1 where the gain changes with the step, and 2 where it changes with the square.
    Each probe assumes the slope that gives the smaller step, as a gain may repeat further out.
    """
    low = high = start
    margin = _FIRST_MARGIN
    while excess(high) <= 0:
        if high == highest:
            return highest
        low = high
        high = min(low - excess(low) / 2 + margin, highest)
        margin *= 2
    while excess(low) > 0:
        if low == -_WIDEST_EXPONENT:
            return low
        high = low
        low = max(high - excess(high) - margin, -_WIDEST_EXPONENT)
        margin *= 2
    root: float = scipy.optimize.brentq(excess, low, high, xtol=_EXPONENT_ACCURACY)
    # The root may be the edge beyond which no design exists.
    return max(root - _EXPONENT_ACCURACY, -_WIDEST_EXPONENT)


def choose_lattice(
    nominal: FloatArray, solution: LQRSolution, gain_at: Callable[[FloatArray], FloatArray]
) -> Lattice:
    """Return the lattice around the `nominal` references, whose Jacobian design is `solution`.

    `gain_at` returns the Jacobian gain at other references, or raises `DesignError`.
    """

    def excess(direction: FloatArray, exponent: float) -> float:
        """Return log2 of the gain's change over the allowed one, after a step of 2^exponent."""
        try:
            change = _gain_change(solution, gain_at(nominal + 2.0**exponent * direction))
        except DesignError:
            change = 1.0  # with no design, the whole gain is lost
        # A change that is only rounding says nothing of how far the root is.
        return math.log2(max(change, CANCELLATION) / _GAIN_CHANGE)

    spacing = []
    for axis in np.eye(len(nominal)):
        # The cache saves the designs that the search asks for twice.
        upwards = _crossing(cache(partial(excess, axis)), 0.0, _WIDEST_EXPONENT)
        both_ways = _crossing(cache(partial(excess, -axis)), upwards, upwards)
        spacing.append(2.0**both_ways)
    return Lattice(nominal, np.array(spacing))


# --------------------------------------------------------------------------------------------------
# Put a law's blocks together: the feedback at the operating point, and what goes around it.

# An entry of P this small beside its two diagonal ones is left out of the safeguard's graphs. Any P
# gives the same cost to go, so this costs no accuracy.
_NEGLIGIBLE = 1e-12


def _gain_by_columns(recipe: JacobianRecipe, point: Point) -> FloatArray:
    return recipe.local(point).K.ravel("F")


def _baseline_gains(
    kernels: Kernels, recipe: JacobianRecipe, point: Point, jacobian: LQRSolution | None = None
) -> FloatArray:
    """Return Jacobian LQR at an equilibrium, as the safeguard reads it."""
    jacobian = jacobian or recipe.local(point)
    problem = kernels.problem
    x, u = recipe.tracking.extend_point(point)
    A, B, _, _ = problem.plant.linearize(x, u)
    closed = A - B @ jacobian.K
    slow, fast = time_constants(closed, len(jacobian.idle_modes), problem.plant.discrete)
    draft = Baseline(jacobian.K, jacobian.P, slow, fast, linear_level=0.0)
    designed = problem.plant.values_of(problem.parameters)
    parameters = np.concatenate([x, u, designed, problem.plant.update(x, u), draft.gains(problem)])
    level = kernels.region.level(jacobian.P, parameters)
    return draft._replace(linear_level=level).gains(problem)


@dataclass(frozen=True)
class Assembly:
    """What goes around a law's feedback. `jacobian` is the design at the operating point."""

    recipe: JacobianRecipe
    jacobian: LQRSolution
    limits: InputLimits | None
    measured_outputs: bool
    #: The target keeps these where it can. At them, the integrators only unwind.
    state_limits: StateLimits | None = None

    @cached_property
    def _target(self) -> Target:
        tracking = self.recipe.tracking
        set_points = self.recipe.set_points()
        return Target(
            set_points, tracking.point, tracking.parameters, self.limits, self.state_limits
        )

    @cached_property
    def _integrators(self) -> Integrators | None:
        tracking = self.recipe.tracking
        plant = tracking.plant
        if not tracking.integrated:
            return None
        guard = None
        if self.limits is not None:
            gain = self.jacobian.K[:, plant.n :]
            guard = anti_windup(self.limits, tracking.point.u, gain, self.recipe.weights.R)
        states = tracking.extended.states[plant.n :]
        return Integrators(
            plant, tracking.point, tracking.integrated, states, guard, self.state_limits
        )

    @cached_property
    def _lattice(self) -> Lattice:
        set_points = self._target.set_points
        point = self.recipe.tracking.point

        def gain_at(r: FloatArray) -> FloatArray:
            return self.recipe.local(set_points.follow(point, r)).K

        return choose_lattice(set_points.outputs(*point), self.jacobian, gain_at)

    def law(self, feedback: Feedback, sample_time: float = 0.0) -> Regulator:
        """Return the whole law, for feedback that serves at every set point."""
        tracking = self.recipe.tracking
        return Regulator(
            tracking.plant,
            feedback,
            target=self._target if tracking.references or tracking.parameters else None,
            integrators=self._integrators,
            measured_outputs=self.measured_outputs,
            limits=self.limits,
            dt=sample_time,
        )

    def blended_gains(self, feedback: Feedback) -> Feedback:
        """Return Jacobian LQR's feedback, with a gain that moves with any references."""
        if not self.recipe.tracking.references:
            return feedback
        design = partial(_gain_by_columns, self.recipe)
        return BlendedGains(feedback, Schedule(self._target, self._lattice, design, FOR_GAINS))

    def blended_laws(self, feedback: Feedback) -> Feedback:
        """Return the recipe's feedback, designed anew near any references."""
        if not self.recipe.tracking.references:
            return feedback
        schedule = Schedule(self._target, self._lattice, self.recipe.feedback, FOR_LIFTED_LAWS)
        return BlendedLaws(feedback, schedule)

    def safeguarded(self, feedback: Feedback, weighed: Sequence[sp.Expr]) -> Feedback:
        """Return feedback behind the safeguard. Q weighs the observables `weighed`, if any."""
        tracking = self.recipe.tracking
        K, P, _ = self.jacobian
        root = np.sqrt(np.abs(np.diag(P)))
        # At other set points, any entry of K and of P may count.
        is_moving = bool(tracking.references)
        problem = RegulationProblem(
            plant=tracking.extended,
            parameters=tracking.parameters,
            weighed=weighed,
            weights=self.recipe.weights,
            limits=self.limits,
            anti_windup=self._integrators.anti_windup if self._integrators else None,
            K_pattern=(K != 0) | is_moving,
            P_pattern=(np.abs(P) > _NEGLIGIBLE * np.outer(root, root)) | is_moving,
        )
        kernels = build_kernels(problem)
        gains = _baseline_gains(kernels, self.recipe, tracking.point, self.jacobian)
        if not is_moving:
            return Safeguarded(feedback, kernels, K, gains, references=())
        design = partial(_baseline_gains, kernels, self.recipe)
        schedule = Schedule(self._target, self._lattice, design, FOR_LIFTED_LAWS)
        schedule.made[(0,) * len(tracking.references)] = gains
        baseline = BlendedRows(schedule, len(gains))
        return Safeguarded(feedback, kernels, K, baseline, tracking.references)
