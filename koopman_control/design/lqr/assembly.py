"""Put a law's blocks together: the feedback at the operating point, and what goes around it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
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
from ...systems.equilibria.point import Point
from ...systems.saturation import InputLimits
from ...systems.state_limits import StateLimits
from .jacobian import LQRSolution, time_constants
from .lattice import choose_lattice
from .recipes import JacobianRecipe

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
    parameters = np.concatenate([x, u, problem.plant.update(x, u), draft.gains(problem)])
    level = kernels.region.level(jacobian.P, parameters)
    return draft._replace(linear_level=level).gains(problem)


@dataclass(frozen=True)
class Assembly:
    """What goes around a law's feedback. `jacobian` is the design at the operating point."""

    recipe: JacobianRecipe
    jacobian: LQRSolution
    limits: InputLimits | None
    measured_outputs: bool
    #: At these, the integrators only unwind.
    state_limits: StateLimits | None = None

    @cached_property
    def _target(self) -> Target:
        return Target(self.recipe.set_points(), self.recipe.tracking.point)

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
            target=self._target if tracking.references else None,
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
