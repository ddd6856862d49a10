"""The kinks of a continuous loop, as a rollout must meet them to keep its gradient smooth.

A kink is any min, max or abs in the loop's graph: a limit, anti-windup, or one of the plant's own.
It lies where its *switch*, the difference of its arguments, is zero. There the loop's Jacobian
jumps, so a step of length h that leaps over it spoils the gradient by h times that jump. No
estimate of the state's error shows that. So each kink is rounded, and steps shorten near it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...linalg.tolerances import TINY
from ...numeric.graphs import Graph, function, instructions
from .loop_graph import LoopGraph

# A kink is rounded over this share of its distance from the set point, or of the linear region.
_CORNER = 0.02
# A step covers at most this share of the way to a corner, and of a corner's half-width. The
# gradient then ripples by some 1e-4 of its size.
_APPROACH = 0.5
# A step may leap if that changes the gradient by no more than this share. That spares the steps
# at a kink that is idle, and gets a rollout past a limit on which the resting input lies.
_HARMLESS_LEAP = 2e-3

# How much each operation with a kink rises for a rise of max(switch, 0).
_RISE = {ca.OP_FMAX: 1, ca.OP_FMIN: -1, ca.OP_FABS: 2}


class _Kink(NamedTuple):
    switch: Graph
    width: Graph
    #: A symbol that is added to max(switch, 0), to find what the kink acts on.
    probe: Graph


def _rounding(switch: Graph, width: Graph) -> Graph:
    """Return what to add to max(switch, 0), for a slope that rises as a cubic over ±width."""
    share = ca.fmax(width - ca.fabs(switch), 0) / (2 * width + TINY)
    return width * share**3 * (2 - share)


def _steepness(loop: LoopGraph, slope: Graph) -> Graph:
    """Return how much a signal with this gradient changes for a deviation that costs 1."""
    costs = ca.densify(ca.diag(loop.P))
    return ca.sqrt(ca.sum1(ca.if_else(costs > 0, slope**2 / costs, 0)))


def _width(loop: LoopGraph, switch: Graph, d: Graph) -> Graph:
    across_linear_region = ca.sqrt(loop.linear_level) * _steepness(loop, ca.gradient(switch, d))
    size = ca.substitute(ca.hypot(switch, across_linear_region), d, Graph.zeros(d.shape[0]))
    width: Graph = ca.if_else(size < np.inf, _CORNER * size, 0)
    return width


def _with_rounded_kinks(loop: LoopGraph, exact: ca.Function, d: Graph) -> tuple[Graph, list[_Kink]]:
    """Rebuild a function of d and the parameters, operation by operation."""
    result = Graph.zeros(exact.nnz_out(0))
    kinks = []
    values: dict[int, Graph] = {}
    for operation, sources, place, constant in instructions(exact):
        if operation == ca.OP_CONST:
            values[place] = Graph(constant)
        elif operation == ca.OP_INPUT:
            values[place] = (d, loop.parameters)[sources[0]][sources[1]]
        elif operation == ca.OP_OUTPUT:
            result[place] = values[sources[0]]
        else:
            first, *second = (values[source] for source in sources)
            value = (
                Graph.binary(operation, first, *second) if second else Graph.unary(operation, first)
            )
            if operation in _RISE:
                switch = first - sum(second)
                width = _width(loop, switch, d)
                kinks.append(_Kink(switch, width, Graph.sym("probe")))
                value += _RISE[operation] * (_rounding(switch, width) + kinks[-1].probe)
            values[place] = value
    return result, kinks


def _longest_step(loop: LoopGraph, kink: _Kink, d: Graph, rate: Graph) -> Graph:
    """Return the step that this kink allows."""
    slope = ca.gradient(kink.switch, d)
    effect = ca.jacobian(rate, kink.probe)
    jump = ca.sqrt(loop.weighted_square(effect)) * _steepness(loop, slope)
    # The switch's path counts as a parabola, since it may turn just beyond the kink.
    speed = ca.dot(slope, rate)
    acceleration = ca.dot(slope, ca.jtimes(rate, d, rate))
    way = _APPROACH * ca.hypot(kink.switch, kink.width)
    pace = ca.sqrt(speed**2 + 2 * ca.fabs(acceleration) * way)
    is_nearing = ca.logic_and(pace > 0, way < np.inf)  # the open side of a limit is never near
    return ca.fmax(ca.if_else(is_nearing, way / pace, np.inf), _HARMLESS_LEAP / jump)


@dataclass(frozen=True)
class RoundedLoop:
    """Functions of the deviation d, under Jacobian LQR."""

    #: The rate of d, followed by the Bellman residual.
    rates: Callable[[Graph], Graph]
    #: The longest step from d that leaps over no corner.
    longest_step: Callable[[Graph], Graph]


def rounded_loop(loop: LoopGraph) -> RoundedLoop:
    d = loop.state()
    v = loop.jacobian_input(d)
    exact = function([d, loop.parameters], [ca.vertcat(loop.update(d, v), loop.residual(d, v))])
    rates, kinks = _with_rounded_kinks(loop, exact, d)
    longest = Graph(np.inf)
    for kink in kinks:
        longest = ca.fmin(longest, _longest_step(loop, kink, d, rates[:-1]))
    probes = ca.vertcat(Graph(0, 1), *[kink.probe for kink in kinks])

    def at_any_state(value: Graph) -> Callable[[Graph], Graph]:
        unprobed = ca.substitute(value, probes, Graph.zeros(len(kinks)))
        of_state = function([d, loop.parameters], [unprobed])
        return lambda state: of_state(state, loop.parameters)

    return RoundedLoop(at_any_state(rates), at_any_state(longest))
