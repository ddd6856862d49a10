"""Choose an input that keeps the guarantee, given the gradient g of Jacobian LQR's cost to go J.

With l the running cost and v0 Jacobian LQR's input,

    H(v) = l(v) - l(v0) + g'(f(v) - f(v0))

is how much faster cost accrues than J falls. Any input with H <= 0 keeps the run's cost below J.
In discrete time g is taken at the next state, and P stands in for the curvature of J there.

The *improved* input minimises l + s g'f within the limits, with the scale s in (0, 1] chosen so
that the least value is zero. So s J satisfies the Hamilton-Jacobi-Bellman equation at this state,
and the input is optimal if J has the level sets of the optimal cost. This is Sontag's formula,
with limits and the curvature of f in v. The scale is found by Dinkelbach's iteration,
which sets it to the ratio of l to the fall of J at the latest input.

Source, for that formula with an LQR value function: J. F. Bongard and B. Lohmann, "Control
Lyapunov Functions for Optimality in Sontag-Type Control", arXiv 2602.04756.
"""

from collections.abc import Callable

import casadi as ca

from ...linalg.tolerances import EPSILON, TINY
from ...numeric.graphs import Graph, convex_part, function
from .loop_graph import LoopGraph, smooth_step

# The scale at least halves each time until it is near, so this covers a J up to 1e7 too large.
_SCALE_ITERATIONS = 28
# Sweeps over the inputs that settle their limits where R couples them.
_SWEEPS = 3
# Halvings of the way back to Jacobian LQR's input, where the quadratic model of H was too hopeful.
_HALVINGS = 30
# The scheduled input is kept whole if it gains this share of what the improved input gains.
_KEPT_GAIN = 0.3
# If not, the law goes this many times as far towards the improved input as it has to. So it leaves
# a poor scheduled input behind altogether, yet has no steep switch that would make a run chatter.
_RETREAT = 1.5
# H is computed to about this share of the running cost.
_ERROR_OF_H = 100 * EPSILON

Excess = Callable[[Graph], Graph]


def _change_of_cost_to_go(loop: LoopGraph, change: Graph, g: Graph) -> Graph:
    """Return what a change of the loop's update adds to H."""
    if loop.discrete:
        return ca.dot(g, change) + loop.quadratic(change)
    return ca.dot(g, change)


def _anti_windup_bound(loop: LoopGraph, d: Graph, v: Graph, v0: Graph, g: Graph) -> Graph:
    """Return a bound on what anti-windup adds to H, which is convex in v and continuous in d.

    Where blocking the integrators lowers J, H itself has a second valley at the limit, and a law
    that chose between the two would chatter. So no input gets credit for more blocking, and one
    that moves away from the limit pays as if the band had no end.
    """
    bound = Graph(0)
    for (room, _), (room0, at_limit) in zip(loop.blocking(d, v), loop.blocking(d, v0)):
        price = ca.dot(g, at_limit)
        bound += ca.fmax(price, 0) * (ca.fmax(1 - room, 0) - ca.fmax(1 - room0, 0))
        bound += ca.fmax(-price, 0) * smooth_step(2 - room0) * ca.fmax(room - room0, 0)
    return bound


def _minimise(loop: LoopGraph, curvature: Graph, slope: Graph) -> Graph:
    """Return the v within the limits that minimises v' curvature v + slope' v."""
    v = loop.clip(ca.densify(-ca.solve(curvature, slope) / 2))
    if loop.problem.limits is None or curvature.sparsity().is_diag():
        return v
    for _ in range(_SWEEPS):
        for j in range(v.shape[0]):
            v[j] -= (curvature[j, :] @ v + slope[j] / 2) / curvature[j, j]
            v = loop.clip(v)
    return v


def _improved(loop: LoopGraph, d: Graph, v0: Graph, g: Graph) -> Graph:
    R = loop.problem.weights.R
    v = loop.input()
    change = loop.free_update(d, v) - loop.free_update(d, v0)
    hessian, gradient = ca.hessian(_change_of_cost_to_go(loop, change, g), v)
    slope = ca.substitute(gradient, v, v0)
    curvature = ca.sparsify(ca.substitute(hessian, v, v0)) / 2
    if loop.discrete:
        # P's part is semidefinite already, and may couple the inputs strongly.
        B = ca.substitute(ca.jacobian(change, v), v, v0)
        through_P = B.T @ loop.P @ B
        curvature = through_P + convex_part(curvature - through_P, R)
    else:
        curvature = convex_part(curvature, R)
    cross = ca.substitute(ca.gradient(loop.cost(d, v), v), v, Graph.zeros(v.shape[0]))
    running = function([d, v, loop.parameters], [loop.cost(d, v)])
    baseline_cost = running(d, v0, loop.parameters)
    scale = Graph(1)
    for _ in range(_SCALE_ITERATIONS):
        total = ca.sparsify(ca.DM(R)) + scale * curvature
        improved = _minimise(loop, total, cross + scale * (slope - 2 * curvature @ v0))
        move = improved - v0
        fall = baseline_cost - ca.dot(move, slope + curvature @ move)
        scale = ca.fmin(running(d, improved, loop.parameters) / ca.fmax(fall, TINY), 1)
    return improved


def _furthest(excess: Excess, start: Graph, end: Graph, allowed: Graph | float) -> Graph:
    """Return the share of the way from start to end at which H passes `allowed`, or else 1."""
    share = Graph(0)
    for halving in range(1, _HALVINGS + 1):
        further = share + 0.5**halving
        share = ca.if_else(excess(start + further * (end - start)) <= allowed, further, share)
    furthest: Graph = ca.if_else(excess(end) <= allowed, 1, share)
    return furthest


def _towards(start: Graph, end: Graph, share: Graph) -> Graph:
    """Return the point at a share of the way. With no share, the end may be NaN."""
    return start + ca.if_else(share > 0, share * (end - start), 0)


def selection(loop: LoopGraph) -> ca.Function:
    """Return the chosen v, from d, g, the scheduled v, two weights and the loop's parameters.

    The first weight fades the scheduled input in. The second fades the whole change to Jacobian
    LQR's input in.
    """
    d = loop.state()
    g = loop.state()
    scheduled = loop.input()
    weights = Graph.sym("weights", 2)
    v0 = loop.jacobian_input(d)
    v = loop.input()
    running = loop.cost(d, v0)

    def excess_by(update: Callable[[Graph, Graph], Graph], added: Graph | float) -> Excess:
        change = update(d, v) - update(d, v0)
        H = loop.cost(d, v) - running + _change_of_cost_to_go(loop, change, g) + added
        at_input = function([v, d, g, loop.parameters], [H])
        return lambda candidate: at_input(candidate, d, g, loop.parameters)

    excess = excess_by(loop.free_update, _anti_windup_bound(loop, d, v, v0, g))
    improved = _improved(loop, d, v0, g)
    improved = _towards(v0, improved, _furthest(excess, v0, improved, 0))
    # Go from the improved input towards the scheduled one, for as long as enough of the gain stays.
    candidate = loop.clip(scheduled)
    kept = _furthest(excess, improved, candidate, _KEPT_GAIN * excess(improved))
    kept = weights[0] * ca.fmax(1 - _RETREAT * (1 - kept), 0)
    chosen = _towards(v0, _towards(improved, candidate, kept), weights[1])
    # Between inputs that qualify, all do only if H is convex.
    exact = excess_by(loop.update, 0)
    chosen = _towards(v0, chosen, _furthest(exact, v0, chosen, _ERROR_OF_H * running))
    return function([d, g, scheduled, weights, loop.parameters], [chosen])
