"""Blocks joined into one control law, as the graph

    (state, measurements, references, parameters) -> (u, the state's next value or rate).

Each form of it is built when it is first used, and no form knows what the blocks are.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import FloatArray, IntArray, Time
from ..linalg.tolerances import CANCELLATION
from ..numeric.differences import Derivative
from ..systems.equilibria.point import Point
from ..systems.equilibria.set_points import SetPoints
from ..systems.plant import Plant
from ..systems.saturation import InputLimits
from .block import Block, Bus, bus_at
from .policy import FALLBACKS, LARGE_BATCH, SMALL_BATCH, Actuator, Policy
from .procedure import Call, Procedure, Signal, by_name, split, stacked
from .sampling import over_sample


def clipped(limits: InputLimits | None, u: Signal) -> Signal:
    """Return u within the limits. A NaN stays, where fmin and fmax alone would hide it."""
    if limits is None:
        return u
    below_upper = ca.if_else(u > limits.upper, limits.upper, u)
    within: Signal = ca.if_else(u < limits.lower, limits.lower, below_upper)
    return within


class _Graph(NamedTuple):
    """The law on symbols. `given` is (w, y, r), and `bus` is what leaves the last block."""

    given: Signal
    y: Signal
    bus: Bus
    update: Signal
    #: The solvers that run before the input is known, and those that read the applied one.
    early: list[Call]
    late: list[Call]


class Law(Policy):
    """Runs `blocks` in turn, and clips the input that the last one asks for to `limits`.

    `point` is the operating point of `plant`. By default the law measures that plant's states.
    `parameters` names those of the plant that follow the references in r.
    """

    def __init__(
        self,
        plant: Plant,
        point: Point,
        blocks: Sequence[Block],
        *,
        measured: Sequence[str] | None = None,
        references: Sequence[str] = (),
        parameters: Sequence[str] = (),
        integrated: Sequence[str] = (),
        limits: InputLimits | None = None,
        dt: float | bool | None,
    ) -> None:
        self.plant = plant
        self.point = point
        self.blocks = tuple(blocks)
        self.limits = limits
        self.dt = dt
        self.measured = tuple(plant.states if measured is None else measured)
        self.parameters = tuple(parameters)
        self.references = tuple(references)
        self.integrated = tuple(integrated)
        designed = plant.values_of(parameters)
        self.nominal_references = np.concatenate([self._resting(references), designed])
        if integrated:
            self.integrated_targets = self._resting(integrated)
        self.states = tuple(name for block in blocks for name in block.states)
        self.constant_states = tuple(name for block in blocks for name in block.constant_states)
        self.has_derivative = all(block.near_target() is block for block in blocks)

        graph = self._graph
        solvers = [call.solver for call in graph.bus.solve]
        self.smooth = graph.bus.smooth.is_one() and all(solver.smooth for solver in solvers)
        self.costly = any(solver.costly for solver in solvers)
        self.shares_work = all(solver.shares_work for solver in solvers)
        self.batch_size = SMALL_BATCH if self.states or self.costly else LARGE_BATCH
        before_u = stacked(graph.bus.u, *[call.arguments for call in graph.early])
        self.direct = tuple(compress(self.measured, ca.which_depends(before_u, graph.y, 1, False)))

    def __getstate__(self) -> dict[str, object]:
        # CasADi's symbols do not pickle, and the rest of what is cached is quick to make again.
        cached = {name for name, each in vars(Law).items() if isinstance(each, cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    def __deepcopy__(self, memo: dict[int, object]) -> "Law":
        return self  # nothing in it changes

    def rebuilt(
        self,
        blocks: Sequence[Block] | None = None,
        *,
        measured: Sequence[str] | None = None,
        dt: float | None = None,
        is_clipped: bool = True,
    ) -> "Law":
        """Return the law with other blocks, measurements or sample time, or without its limits."""
        return Law(
            self.plant,
            self.point,
            self.blocks if blocks is None else blocks,
            measured=self.measured if measured is None else measured,
            references=self.references,
            parameters=self.parameters,
            integrated=self.integrated,
            limits=self.limits if is_clipped else None,
            dt=self.dt if dt is None else dt,
        )

    # The definition.

    def _resting(self, names: Sequence[str]) -> FloatArray:
        """Return signals at the operating point, with 0 for those that only an estimator knows."""
        known = [name for name in names if name in self.plant.states + self.plant.outputs]
        values = SetPoints(self.plant, known).outputs(*self.point) if known else np.zeros(0)
        resting = dict(zip(known, values.tolist()))
        return np.array([resting.get(name, 0.0) for name in names])

    def _first_bus(self, y: Signal, r: Signal, unknown: Signal) -> Bus:
        measured = by_name(self.measured, y)
        # Without all the states, x is for an estimator to give.
        x = stacked(*[measured.get(name, unknown) for name in self.plant.states])
        return bus_at(x, self.point)._replace(
            measured=measured,
            references=by_name(self.references, r),
            parameters=by_name(self.parameters, r[len(self.references) :, 0]),
            applied=Signal.sym("applied", self.plant.m),
            period=float(self.dt or 0),
        )

    def _limited(self, bus: Bus) -> Bus:
        if self.limits is None:
            return bus
        from_limits = ca.fmin(*[ca.fabs(bus.u - side) for side in self.limits])
        is_clear = from_limits > CANCELLATION * ca.fabs(bus.u)
        smooth = ca.logic_and(bus.smooth, ca.mmin(ca.densify(is_clear)))
        return bus._replace(u=clipped(self.limits, bus.u), smooth=smooth)

    @cached_property
    def _graph(self) -> _Graph:
        states = [Signal.sym("w", len(block.states)) for block in self.blocks]
        y = Signal.sym("y", len(self.measured))
        r = Signal.sym("r", len(self.references) + len(self.parameters))
        unknown = Signal.sym("unknown")
        bus = self._first_bus(y, r, unknown)
        # The integrators read this before the feedback, which comes later, has given it.
        travels = Signal.sym("is_travelling")
        bus = bus._replace(is_travelling=travels)
        updates = []
        for block, w in zip(self.blocks, states):
            bus, update = block.connect(w, bus)
            _require_lengths(block, update, bus, self.plant.m)
            updates.append(update)
        given = Signal(0) if bus.is_travelling is travels else bus.is_travelling
        updates = ca.substitute(updates, [travels], [given])
        bus = self._limited(bus)
        _require_computable(bus, updates, unknown)

        is_rate = [bool(block.states) and not block.discrete for block in self.blocks]
        if bus.period and any(is_rate):
            moving = list(compress(states, is_rate))
            others = [w for w, moves in zip(states, is_rate) if not moves]
            rates = stacked(*compress(updates, is_rate))
            solved = [call.results for call in bus.solve if ca.depends_on(rates, call.results)]
            held = stacked(*others, y, r, bus.applied, *solved)
            resting = [self._resting(self.measured), self.nominal_references, self.point.u]
            find_held = Procedure(stacked(*states, y, r, bus.applied), held, bus.solve)
            at_rest = find_held(np.concatenate([np.zeros(len(self.states)), *resting]))
            after = over_sample(stacked(*moving), rates, held, at_rest, bus.period)
            lengths = [w.shape[0] for w in moving]
            for i, moved in zip(np.flatnonzero(is_rate), split(after, lengths)):
                updates[i] = moved

        is_late = [ca.depends_on(call.arguments, bus.applied) for call in bus.solve]
        early = [call for call, late in zip(bus.solve, is_late) if not late]
        late = list(compress(bus.solve, is_late))
        return _Graph(stacked(*states, y, r), y, bus, stacked(*updates), early, late)

    # What follows from it.

    @cached_property
    def _output(self) -> Procedure:
        graph = self._graph
        return Procedure(graph.given, graph.bus.u, graph.early)

    @cached_property
    def _update(self) -> Procedure:
        graph = self._graph
        return Procedure(stacked(graph.given, graph.bus.applied), graph.update, graph.bus.solve)

    @cached_property
    def whole_step(self) -> Procedure:
        """From (w, y, r) to u and the update, where u reaches the plant as it is."""
        graph = self._graph
        bus = graph.bus
        open_ended = [graph.update, *[call.arguments for call in graph.late]]
        update, *arguments = ca.substitute(open_ended, [bus.applied], [ca.densify(bus.u)])
        late = [call._replace(arguments=each) for call, each in zip(graph.late, arguments)]
        return Procedure(graph.given, stacked(bus.u, update), [*graph.early, *late])

    @cached_property
    def _halves(self) -> tuple[Procedure, Procedure]:
        """The step before and after an actuator. The first hands its solvers' results on."""
        graph = self._graph
        solved = stacked(*[call.results for call in graph.early])
        before = Procedure(graph.given, stacked(graph.bus.u, solved), graph.early)
        known = stacked(graph.given, graph.bus.applied, solved)
        return before, Procedure(known, graph.update, graph.late)

    @cached_property
    def _for_derivative(self) -> Procedure:
        graph = self._graph
        results = stacked(graph.update, graph.bus.u, graph.bus.smooth)
        return Procedure(stacked(graph.given, graph.bus.applied), results, graph.bus.solve)

    @cached_property
    def _target(self) -> Procedure:
        graph = self._graph
        target = stacked(graph.bus.target_x[: self.plant.n], graph.bus.target_u)
        return Procedure(graph.given, target, graph.early)

    def target(self, r: FloatArray) -> Point:
        """Return the equilibrium that the law regulates to under these references."""
        both = self._target(np.concatenate([np.zeros(len(self.states) + len(self.measured)), r]))
        return Point(both[: self.plant.n], both[self.plant.n :])

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        return self._output(np.concatenate([w, y, r]) if self.states or len(r) else y)

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        return self._update(np.concatenate([w, y, r, u])) if self.states else w

    def step(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, actuator: Actuator | None = None
    ) -> tuple[FloatArray, FloatArray]:
        m = self.plant.m
        if not self.states:
            return super().step(t, w, y, r, actuator)
        if actuator is None:
            both = self.whole_step(np.concatenate([w, y, r]))
            return both[:m], both[m:]
        before, after = self._halves
        found = before(np.concatenate([w, y, r]))
        u, y = actuator(found[:m])
        return u, after(np.concatenate([w, y, r, u, found[m:]]))

    def derivative(
        self, t: float, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> Derivative:
        arguments = np.concatenate([w, y, r, u])
        slopes, smooth = self._for_derivative.derivative(arguments)
        is_clear_of_kinks = self._for_derivative(arguments)[-1]
        slopes = np.delete(slopes[:-1], len(w) + len(y) + np.arange(len(r)), axis=1)
        if np.isfinite(slopes).all():
            return Derivative(slopes, smooth and bool(is_clear_of_kinks))
        return super().derivative(t, w, y, r, u)

    @cached_property
    def _sampled_forms(self) -> dict[float, "Law"]:
        return {}

    def sampled(self, period: float) -> "Law":
        # One form is kept, as a real-time loop or a study is mostly started again at the same rate.
        form = self._sampled_forms.get(period) or self.rebuilt(dt=period)
        self._sampled_forms = {period: form}
        return form

    def near_target(self) -> "Law":
        """Return a law that acts the same near the operating point, and has a `derivative`."""
        if self.has_derivative:
            return self
        return self.rebuilt([block.near_target() for block in self.blocks])

    def resting_guess(self, signals: Mapping[str, float]) -> FloatArray:
        return np.concatenate([block.resting_state(signals) for block in self.blocks])

    def fallbacks(self, w: FloatArray) -> IntArray:
        if self.has_derivative or FALLBACKS not in self.states:
            return super().fallbacks(w)
        counts: IntArray = w[self.states.index(FALLBACKS)].astype(int)
        return counts


def _require_computable(bus: Bus, updates: Sequence[Signal], unknown: Signal) -> None:
    if ca.depends_on(bus.u, bus.applied):
        raise ValueError("the law's u depends on bus.applied, which only an update may read.")
    read = stacked(bus.u, *updates, *[call.arguments for call in bus.solve])
    if ca.depends_on(read, unknown):
        raise ValueError(
            f"a block reads a state in bus.x, but the law measures only {list(bus.measured)}. "
            "Read bus.measured, or put an estimator before that block."
        )


def _require_lengths(block: Block, update: Signal, bus: Bus, inputs: int) -> None:
    if not isinstance(update, Signal):
        raise ValueError(f"{type(block).__name__} must return its update as one column of symbols.")
    if update.numel() != len(block.states) or bus.u.shape != (inputs, 1):
        raise ValueError(
            f"{type(block).__name__} gave an update of shape {update.shape} and a u of shape "
            f"{bus.u.shape}. They must be columns of {len(block.states)} and {inputs} entries."
        )
