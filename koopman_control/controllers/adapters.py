"""What users pass as a control law, as a policy: a gain, a function or a system."""

import copy
import pickle
from collections.abc import Callable, Collection, Sequence
from functools import partial

import casadi as ca
import control as ct
import numpy as np
import scipy.linalg
import sympy as sp
from numpy.typing import ArrayLike

from ..arrays import FloatArray, Time
from ..systems.arguments import real_array
from ..systems.equilibria.point import Point
from ..systems.equilibria.set_points import SetPoints
from ..systems.plant import Plant
from ..systems.protocols import ControlSystem
from .block import NO_STATE, Block, Bus
from .controller import Controller, Design, design_of, reference_label
from .isolation import isolate
from .law import Law
from .policy import Policy
from .procedure import Signal, constant, stacked
from .regulator import Regulator, linear_gain

# --------------------------------------------------------------------------------------------------
# A user's function u = f(x) as a policy.

StateFunction = Callable[[FloatArray], ArrayLike]


def _checked_result(value: ArrayLike, size: int) -> FloatArray:
    """Return what a user's law gave as a vector of its own."""
    vector = np.array(value, dtype=float).ravel()
    if len(vector) != size:
        raise ValueError(f"the law returned {len(vector)} values, but {size} are needed.")
    return vector


def _answers(probes: FloatArray, function: StateFunction) -> FloatArray:
    return np.array([function(x.copy()) for x in probes], dtype=float)


class Function(Policy):
    """A function of one state. `probes` are states, as rows, at which to test its memory."""

    def __init__(self, function: StateFunction, plant: Plant, probes: FloatArray) -> None:
        self._function = function
        self._inputs = plant.m
        self._isolation = isolate(function, partial(_answers, probes))
        self.measured = plant.states
        self.direct = plant.states
        self.dt = None

    def fresh(self) -> Policy:
        twin = copy.copy(self)
        twin._function = self._isolation.copy()
        return twin

    def leaks(self) -> bool:
        return self._isolation.leaks()

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        return _checked_result(self._function(y.copy()), self._inputs)


# --------------------------------------------------------------------------------------------------
# Better coordinates for a linear law with a very fast pole, as `control.hinfsyn` returns.
#
# Such a law's output is often a difference of huge terms, which magnifies every error of the
# solver. With the fast modes apart from the slow ones, those terms cancel beforehand. We sort the
# real Schur form [[T11, T12], [0, T22]] with the fast modes first, and remove T12 by the Sylvester
# equation T11 X - X T22 = -T12.

# Rates this far apart make the output lose four digits, and the Sylvester equation well posed.
_GAP = 1e4
# A pole this far below the fastest is an integrator's, off zero by rounding.
_ZERO_RATE = 1e-14


def _separate_time_scales(system: ct.StateSpace) -> ct.StateSpace:
    """Return the law block diagonal across a wide gap in its rates, or as it is if it has none."""
    rates = np.sort(np.abs(system.poles()))
    rates = rates[rates > _ZERO_RATE * rates.max(initial=0)]
    gaps = np.flatnonzero(rates[1:] > _GAP * rates[:-1])
    if system.isdtime(strict=True) or not len(gaps):
        return system
    inside_gap = rates[gaps[-1] + 1] / np.sqrt(_GAP)

    def is_fast(real: complex, imaginary: float = 0.0) -> bool:
        return bool(abs(real + 1j * imaginary) > inside_gap)

    T, Z, count = scipy.linalg.schur(system.A, sort=is_fast)
    fast = slice(None, count)
    slow = slice(count, None)
    X = scipy.linalg.solve_sylvester(T[fast, fast], -T[slow, slow], -T[fast, slow])
    T[fast, slow] = 0
    B = Z.T @ system.B
    B[fast] -= X @ B[slow]
    C = system.C @ Z
    C[:, slow] += C[:, fast] @ X
    # In these units, an error in a fast state is an error of the same size in u.
    gain = np.abs(C[:, fast]).max() or 1.0
    B[fast] *= gain
    C[:, fast] /= gain
    return ct.ss(
        T,
        B,
        C,
        system.D,
        system.dt,
        inputs=system.input_labels,
        outputs=system.output_labels,
        name=system.name,
        remove_useless_states=False,
    )


# --------------------------------------------------------------------------------------------------
# Any python-control system as a policy. Its output is u itself: no sign is added.


def _input_names(system: ct.NonlinearIOSystem, plant: Plant, known: Collection[str]) -> list[str]:
    """Return what each input of a system reads: by name if any name matches, else in order."""
    labels = list(system.input_labels)
    if labels and set(labels) <= set(known):
        return labels
    # Outputs come second, and so win where there are as many as states.
    by_count = {len(plant.states): plant.states, len(plant.outputs): plant.outputs}
    if system.ninputs not in (*by_count, None) or set(labels) & set(known):
        raise ValueError(
            f"the inputs of {system.name} are {labels}. Name them all after the plant's states or "
            f"outputs, or give an unnamed one for each of {list(plant.outputs)}."
        )
    return list(by_count.get(system.ninputs, plant.states))


def _output_order(system: ct.NonlinearIOSystem, plant: Plant) -> list[int]:
    """Return which output of the system drives each input of the plant."""
    if system.noutputs not in (plant.m, None):
        raise ValueError(
            f"{system.name} has {system.noutputs} outputs, but the plant has the inputs "
            f"{list(plant.inputs)}."
        )
    if set(system.output_labels) == set(plant.inputs):
        return [system.output_labels.index(u) for u in plant.inputs]
    return list(range(plant.m))


class _Wiring:
    """Matches a system's signals to the plant's."""

    def __init__(self, system: ct.NonlinearIOSystem, plant: Plant) -> None:
        self.outputs = _output_order(system, plant)
        signals = plant.outputs + plant.states
        followed = {reference_label(name): name for name in signals}
        # `control.create_statefbk_iosystem` asks for the target under these names.
        target_labels = [f"xd[{i}]" for i in range(plant.n)] + [f"ud[{i}]" for i in range(plant.m)]
        labels = _input_names(system, plant, {*signals, *followed, *target_labels})
        reference_labels = [label for label in labels if label in followed.keys() - signals]
        self.measured = tuple(label for label in labels if label in signals)
        self.references = tuple(followed[label] for label in reference_labels)
        self.states = tuple(system.state_labels)
        # python-control gives a static system dt = 0, though it suits any time base.
        self.dt = None if not self.states and system.dt == 0 else system.dt
        #: Where each of the system's inputs stands in (y, r, the target).
        offered = [*self.measured, *reference_labels, *target_labels]
        self.inputs = [offered.index(label) for label in labels]


class _StateSpace(Block):
    """A `control.StateSpace`. Only its matrices are kept, since it does not pickle."""

    def __init__(self, system: ct.StateSpace, wiring: _Wiring, discrete: bool) -> None:
        self.states = wiring.states
        self.discrete = discrete
        self._inputs = wiring.inputs
        self._update = np.hstack([system.A, system.B])
        self._output = np.hstack([system.C, system.D])[wiring.outputs]

    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        offered = stacked(*bus.measured.values(), bus.r, bus.target_x, bus.target_u)
        signals = stacked(w, offered[self._inputs])
        u = ca.densify(constant(self._output) @ signals)
        return bus._replace(u=u), constant(self._update) @ signals if self.states else NO_STATE

    def equations(self, offered: Sequence[sp.Expr | float]) -> tuple[sp.Expr, ...]:
        return tuple(sp.Matrix(self._output) * sp.Matrix([offered[i] for i in self._inputs]))


class LinearSystem(Law):
    def __init__(self, system: ct.StateSpace, plant: Plant, target: Point) -> None:
        wiring = _Wiring(system, plant)
        dt = plant.dt if wiring.states and wiring.dt is None else wiring.dt
        self._system = _StateSpace(system, wiring, discrete=bool(dt))
        super().__init__(
            plant,
            target,
            [self._system],
            measured=wiring.measured,
            references=wiring.references,
            dt=dt,
        )

    def equations(self) -> tuple[sp.Expr, ...] | None:
        if self.states:
            return None
        constants = np.concatenate([self.nominal_references, *self.point])
        return self._system.equations([*map(sp.Symbol, self.measured), *constants])


class NonlinearSystem(Policy):
    """A `control.NonlinearIOSystem`. `probes` are states, as rows, at which to test its memory."""

    def __init__(
        self, system: ct.NonlinearIOSystem, plant: Plant, target: Point, probes: FloatArray
    ) -> None:
        self._wiring = wiring = _Wiring(system, plant)
        self.measured = wiring.measured
        self.references = wiring.references
        self.nominal_references = SetPoints(plant, self.references).outputs(*target)
        self.states = wiring.states
        self.dt = wiring.dt
        self._target = np.concatenate(target)
        self._system = copy.copy(system)
        sensors = SetPoints(plant, self.measured)
        w = self.initial_state()
        questions = [
            self._system_inputs(sensors.outputs(x, target.u), self.nominal_references)
            for x in probes
        ]

        def probe(twin: ct.NonlinearIOSystem) -> FloatArray:
            calls = (twin.output, twin.dynamics) if len(w) else (twin.output,)
            return np.hstack([call(0.0, w.copy(), v.copy()) for v in questions for call in calls])

        self._isolation = isolate(self._system, probe)

    def _system_inputs(self, y: FloatArray, r: FloatArray) -> FloatArray:
        return np.concatenate([y, r, self._target])[self._wiring.inputs]

    def __reduce__(self) -> tuple[Callable[[bytes], "NonlinearSystem"], tuple[bytes]]:
        import cloudpickle  # pickle refuses the lambdas that python-control itself makes

        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def fresh(self) -> Policy:
        return _with_attributes(vars(self) | {"_system": self._isolation.copy()})

    def leaks(self) -> bool:
        return self._isolation.leaks()

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        u = self._system.output(float(t), w.copy(), self._system_inputs(y, r))
        return _checked_result(u, len(self._wiring.outputs))[self._wiring.outputs]

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        if not self.states:
            return w
        update = self._system.dynamics(float(t), w.copy(), self._system_inputs(y, r))
        return _checked_result(update, len(w))


def _with_attributes(attributes: dict[str, object]) -> NonlinearSystem:
    policy = object.__new__(NonlinearSystem)
    vars(policy).update(attributes)
    return policy


def _unpickle(pickled: bytes) -> NonlinearSystem:
    return _with_attributes(pickle.loads(pickled))


# --------------------------------------------------------------------------------------------------
# Whatever users pass as a control law, as a policy. No other module asks a law for its type.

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
        policy = LinearSystem(
            _separate_time_scales(system) if for_solver else system, plant, target
        )
    elif isinstance(law, ct.InputOutputSystem):
        policy = NonlinearSystem(law, plant, target, probes)
    elif callable(law):
        policy = Function(law, plant, probes)
    else:
        policy = _from_gain(law, plant, target)
    _check_time_base(policy, getattr(law, "name", "the law"), plant)
    return policy
