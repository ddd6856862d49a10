"""The protocol for a part of a control law: an estimator, a target, integrators or feedback.

A block is defined once, on symbols. It reads the *bus*, which carries what the blocks before it
have found, and hands on a bus with what it adds. `Law` joins blocks, and derives Python's step,
the Jacobians, the sampled form and the C from that one definition.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..arrays import FloatArray
from ..numeric.graphs import plant_function
from ..systems.equilibria.point import Point
from ..systems.plant import Plant
from .procedure import Calls, Signal, stacked

#: What a block with no state returns as its update.
NO_STATE = Signal(0, 1)


class Bus(NamedTuple):
    """The signals of one step. A block changes one with `bus._replace(u=...)`."""

    #: What the law is given, by name. A parameter that is not among them keeps its design value.
    measured: Mapping[str, Signal]
    references: Mapping[str, Signal]
    parameters: Mapping[str, Signal]
    #: The plant's state, as measured or estimated, and then any integrators.
    x: Signal
    #: The state and the input to regulate to.
    target_x: Signal
    target_u: Signal
    #: The input that the law asks for, before its limits.
    u: Signal
    #: The input that reached the plant. Only an update may depend on it. It is held over a sample,
    #: so a rate must not compare it with a u that moves with the block's own state.
    applied: Signal
    #: The time between samples, or 0 in continuous time.
    period: float
    #: Runs a `Solver`, as in `results = bus.solve(solver, arguments)`.
    solve: Calls
    #: 1 while no block is at a kink, so that the graph's derivative is the law's.
    smooth: Signal
    #: 1 while the feedback plans a long move at an input limit. Only an update may depend on it.
    is_travelling: Signal
    #: An estimator's observables, and how far their estimates are from their values at x.
    estimate_errors: tuple[Sequence[sp.Expr], Signal] | None = None

    @property
    def r(self) -> Signal:
        return stacked(*self.references.values())

    @property
    def p(self) -> Signal:
        return stacked(*self.parameters.values())

    def parameters_of(self, plant: Plant) -> Signal:
        """Return the value of each of a plant's parameters in this step."""
        designed = zip(plant.equations.params, plant.p.tolist())
        return stacked(*[self.parameters.get(name.name, Signal(p)) for name, p in designed])

    def evaluate(self, plant: Plant, exprs: Sequence[sp.Expr], x: Signal, u: Signal) -> Signal:
        """Return expressions in a plant's symbols."""
        values: Signal
        if self.parameters:
            values = plant_function(plant.equations, exprs, None)(x, u, self.parameters_of(plant))
        else:
            values = plant_function(plant.equations, exprs, plant.p)(x, u)
        return values


def bus_at(x: Signal, point: Point) -> Bus:
    """Return a bus that carries a state and a fixed target, and nothing else."""
    return Bus(
        measured={},
        references={},
        parameters={},
        x=x,
        target_x=stacked(point.x),
        target_u=stacked(point.u),
        u=stacked(point.u),
        applied=stacked(point.u),
        period=0.0,
        solve=Calls(),
        smooth=Signal(1),
        is_travelling=Signal(0),
    )


class Block(ABC):
    """A new kind of law gives `connect`, and `states` if it has any. The rest is seldom needed."""

    #: The names of the block's own state, which starts at zero.
    states: tuple[str, ...] = ()
    #: Whether its update is the next value of that state, and not its rate.
    discrete = False
    #: Those of its states that never move, and so are no modes of the loop.
    constant_states: tuple[str, ...] = ()

    @abstractmethod
    def connect(self, w: Signal, bus: Bus) -> tuple[Bus, Signal]:
        """Return the bus for the next block, and the update of this block's state w."""

    def resting_state(self, signals: Mapping[str, float]) -> FloatArray:
        """Return a guess of w when the plant rests with these states and outputs."""
        return np.zeros(len(self.states))

    def near_target(self) -> "Block":
        """Return a block that acts the same near the target, if this one has no derivative."""
        return self
