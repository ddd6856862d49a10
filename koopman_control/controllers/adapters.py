"""Whatever users pass as a control law, as a policy. No other module asks a law for its type."""

from collections.abc import Callable

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import FloatArray
from ..systems.arguments import real_array
from ..systems.equilibria.point import Point
from ..systems.plant import Plant
from ..systems.protocols import ControlSystem
from .controller import Controller, design_of
from .design import Design
from .functions import Function
from .policy import Policy
from .python_control import LinearSystem, NonlinearSystem
from .regulator import Regulator, linear_gain
from .time_scales import separate_time_scales

#: A `Controller`, a python-control system, a function from x to u, a gain, or the open loop.
LawLike = Controller | ControlSystem | Callable[[FloatArray], ArrayLike] | ArrayLike | None

# A start, the target and the point between them show a warm start or a latch.
_PROBES = 3


def design_for(law: LawLike, plant: Plant) -> Design | None:
    """Return the design behind a `Controller`, which must fit the plant; None for any other law."""
    if not isinstance(law, Controller):
        return None
    design = design_of(law)
    read = {*design.policy.measured, *design.policy.references}
    same_inputs = set(design.plant.inputs) == set(plant.inputs)
    if same_inputs and design.plant.inputs != plant.inputs:
        raise ValueError(
            f"the controller drives {list(design.plant.inputs)}, and {plant.name} has these in "
            f"another order. Build the plant with inputs={list(design.plant.inputs)}."
        )
    if not read <= {*plant.states, *plant.outputs} or design.plant.inputs != plant.inputs:
        raise ValueError(
            f"the controller reads {list(design.policy.measured)} and drives "
            f"{list(design.plant.inputs)}, which are not the signals of {plant.name}. Design "
            "it for a plant with the same names."
        )
    return design


def _from_gain(law: object, plant: Plant, target: Point) -> Policy:
    gain = np.zeros((plant.m, plant.n))
    if law is not None:
        gain = np.atleast_2d(real_array(law, "a law that is no system or function"))
    if gain.shape != (plant.m, plant.n):
        raise ValueError(
            f"a gain has shape {gain.shape}, but must be {plant.m} by {plant.n}. Wrap a gain on z "
            "with state_feedback(model, K)."
        )
    return Regulator(plant, linear_gain(plant, target, gain))


def _check_time_base(policy: Policy, name: str, plant: Plant) -> None:
    if not plant.discrete:
        if policy.dt is True:
            raise ValueError(f"{name} is discrete with no sampling time. Give it a dt.")
        return
    unspecified = policy.dt is None or policy.dt is True
    matches = bool(policy.dt) and (plant.dt is True or plant.dt == policy.dt)
    if not (unspecified or matches):
        raise ValueError(
            f"{name} has dt = {policy.dt}, but the plant has dt = {plant.dt}. Give them one time "
            "base."
        )


def as_policy(
    law: LawLike,
    plant: Plant,
    target: Point,
    start: FloatArray | None = None,
    *,
    for_solver: bool = False,
) -> Policy:
    """Return the policy that runs a law on this plant.

    `start` is a state that the law will meet on its way to the target. `for_solver` allows a
    linear law to change its coordinates to ones that an ODE solver handles better.
    """
    design = design_for(law, plant)
    probes = np.linspace(target.x if start is None else start, target.x, _PROBES)
    if design is not None:
        policy = design.policy
    elif isinstance(law, ct.StateSpace | ct.TransferFunction):
        system = ct.ss(law) if isinstance(law, ct.TransferFunction) else law
        policy = LinearSystem(separate_time_scales(system) if for_solver else system, plant, target)
    elif isinstance(law, ct.InputOutputSystem):
        policy = NonlinearSystem(law, plant, target, probes)
    elif callable(law):
        policy = Function(law, plant, probes)
    else:
        policy = _from_gain(law, plant, target)
    _check_time_base(policy, getattr(law, "name", "the law"), plant)
    return policy
