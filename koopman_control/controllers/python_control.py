"""Any python-control system as a policy. Its output is u itself: no sign is added."""

import copy
import pickle
from collections.abc import Callable, Collection, Sequence

import casadi as ca
import control as ct
import numpy as np
import sympy as sp

from ..arrays import FloatArray, Time
from ..systems.equilibria.point import Point
from ..systems.equilibria.set_points import SetPoints
from ..systems.plant import Plant
from .block import NO_STATE, Block, Bus
from .controller import reference_label
from .functions import checked_result
from .isolation import isolate
from .law import Law
from .policy import Policy
from .procedure import Signal, constant, stacked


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
        return checked_result(u, len(self._wiring.outputs))[self._wiring.outputs]

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        if not self.states:
            return w
        update = self._system.dynamics(float(t), w.copy(), self._system_inputs(y, r))
        return checked_result(update, len(w))


def _with_attributes(attributes: dict[str, object]) -> NonlinearSystem:
    policy = object.__new__(NonlinearSystem)
    vars(policy).update(attributes)
    return policy


def _unpickle(pickled: bytes) -> NonlinearSystem:
    return _with_attributes(pickle.loads(pickled))
