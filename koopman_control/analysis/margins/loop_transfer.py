"""The loop broken at the plant's input, linearised at an equilibrium."""

import control as ct
import numpy as np

from ...controllers.adapters import LawLike, as_policy, design_for
from ...controllers.local_loop import LocalLoop, linearize_loop
from ...controllers.other_plant import target_on
from ...models.numeric_model import state_space
from ...notices import warn_user
from ...systems.equilibria.drift import read_steady_point
from ...systems.equilibria.operating_point import OperatingPointLike
from ...systems.equilibria.point import Point
from ...systems.equilibria.set_points import SetPoints
from ...systems.input_limits import read_design_limits
from ...systems.plant import Plant
from ...systems.polysys import PlantLike, as_time_invariant_plant


def _linearized(plant: Plant, law: LawLike, point: Point) -> LocalLoop:
    policy = as_policy(law, plant, point)
    if policy.dt and not plant.discrete:
        raise ValueError(
            "the law is discrete and the plant continuous. Analyse the law on a discrete plant."
        )
    references = SetPoints(plant, policy.references).outputs(*point)
    local = linearize_loop(plant, policy, point, references)
    if local is None:
        raise ValueError(
            f"the plant or the law has no finite slope at {point}. Choose another equilibrium."
        )
    if not local.smooth:
        warn_user(
            f"the law has a kink or a jump at {point}, so the loop has no linearisation there. "
            "This is only its slope on one side, or a fit: check the loop with compare."
        )
    return local


def broken_loop(plant: Plant, law: LawLike, point: Point) -> ct.StateSpace:
    """Return the plant followed by the law, with the sign for negative feedback."""
    local = _linearized(plant, law, point)
    # The law's state sees its own u, and not what reaches the plant where the loop is broken.
    Aw = local.Aw + local.Bu @ local.Cw
    By = local.By + local.Bu @ local.Dy
    A = np.block([[local.A, np.zeros((plant.n, len(Aw)))], [By @ local.C, Aw]])
    B = np.vstack([local.B, By @ local.D])
    C = -np.hstack([local.Dy @ local.C, local.Cw])
    D = -local.Dy @ local.D
    return state_space(
        (A, B, C, D),
        plant.dt,
        states=[*plant.states, *[f"law_{name}" for name in local.law_states]],
        inputs=list(plant.inputs),
        outputs=[f"return_{u}" for u in plant.inputs],
        name=f"{plant.name}_loop",
    )


def equilibrium_of(
    plant: Plant, law: LawLike, given: OperatingPointLike | None, argument: str = "operating_point"
) -> Point:
    """Return the equilibrium given in `argument`, or else the law's own, or else the origin."""
    design = design_for(law, plant)
    if given is None and design is not None:
        given = target_on(plant, design)
    _, point = read_steady_point(given, plant, plant.unread_states, argument)
    read_design_limits(None, plant, point.u)  # beyond the plant's limits, the loop is open
    return point


def loop_transfer(
    plant: PlantLike, law: LawLike, *, operating_point: OperatingPointLike | None = None
) -> ct.StateSpace:
    """Return the loop broken at the plant's input, linearised at an equilibrium.

    The sign is python-control's: the loop closes as `control.feedback(L, 1)`, so
    `control.margin` and `control.nyquist_plot` apply. It is valid locally. If the law does
    not hold the plant at that equilibrium, a constant input disturbance is taken to do so.

    Parameters
    ----------
    plant : PolynomialSystem
    law : Controller, or any other law that `compare` takes
    operating_point : control.OperatingPoint or (x, u), optional
        Default: the law's.

    Returns
    -------
    control.StateSpace

    Examples
    --------
    >>> from koopman_control import jacobian_lqr, polysys
    >>> plant = polysys("x' = x^3 + u", inputs=["u"])
    >>> loop = loop_transfer(plant, jacobian_lqr(plant, 4, 1))
    >>> round(float(abs(loop(1j))), 9)
    2.0
    """
    snapshot = as_time_invariant_plant(plant)
    return broken_loop(snapshot, law, equilibrium_of(snapshot, law, operating_point))
