"""Choose each problem's limits and duration, and store them with IPOPT's cost. MPC plays no part.

To recompute all problems, or those numbered:

    python -m examples.benchmarks.random_mpc.references [k ...]

Input and rate limits are cut from the response of linear LQR, and the others from the optimal path
within those. A draw that is ill posed, or that takes too long to arrive, gives way to the next.
"""

import itertools
import json
import sys
from dataclasses import replace

import numpy as np
import scipy.linalg

import koopman_control as kc

from .optimum import NoPath, Path, function, solve
from .plants import FAMILIES
from .problems import COUNT, STORED, draw, log_uniform, rounded

# The length of a run, in time constants of the loop's bandwidth. MPC samples each about ten times.
SHORTEST, LONGEST = 3, 250
# The intervals of the grid for the search, and of the finer ones that confirm its cost.
COARSE, FINER = 50, (150, 450)
# Two grids must agree on the cost to this share.
AGREEMENT = 0.003
# What `problem` reads from the file.
FIELDS = "kinds", "duration", "cost", "outputs", "input_limits", "rate_limits", "state_limits"


class Rejected(Exception):
    """A draw is not a fair problem."""


# --------------------------------------------------------------------------------------------------
# Paths that arrive.


def arrival(problem, path):
    """Return when the weighted distance is down to 1% for good, and the cost to go to 0.1%."""
    x = path.signals[: problem.n]
    squared_distance = (problem.weights * problem.sizes**2)[: problem.n] @ x**2
    to_go = np.sum(x * (problem.lqr[0] @ x), axis=0)
    away = (squared_distance > 1e-4 * squared_distance.max()) | (to_go > 1e-3 * path.cost)
    return path.times[np.flatnonzero(away)[-1] + 1] if not away[-1] else np.inf


def linear_response(problem):
    """Return the path of LQR on the linearised plant, without limits."""
    (A, B), (P, K, _) = problem.jacobians, problem.lqr
    period = problem.dt or 0.2 / problem.bandwidth
    step = A - B @ K if problem.dt else scipy.linalg.expm((A - B @ K) * period)
    times = np.arange(0, LONGEST / problem.bandwidth, period)
    x = [(problem.start - problem.rest[: problem.n]) / problem.sizes[: problem.n]]
    for _ in times[1:]:
        x.append(step @ x[-1])
    x = np.transpose(x)
    cost = x[:, 0] @ P @ x[:, 0]
    if not cost > 0:
        raise Rejected("the start costs nothing")
    return Path(times, np.vstack([x, -K @ x]), cost)


def lasting(problem, duration):
    if not duration * problem.bandwidth <= LONGEST:
        raise Rejected("too long")
    if problem.dt:
        return replace(problem, duration=problem.dt * int(np.ceil(duration / problem.dt)))
    return replace(problem, duration=rounded(duration))


def arriving(problem, guesses):
    """Return the problem with a duration in which its optimal path arrives, and that path."""
    duration = 1.5 * arrival(problem, guesses[0])
    while True:
        problem = lasting(problem, duration)
        path = solve(problem, guesses, COARSE)
        if arrival(problem, path) < 0.85 * duration:
            return problem, path
        duration = min(2 * duration, 1.5 * arrival(problem, path))


def other_guesses(problem, path, rng):
    """Return a straight line to the set point, and the path bent to either side."""
    share = np.minimum(path.times / arrival(problem, path), 1)
    line = np.outer(path.signals[:, 0], 1 - share)
    line[problem.n :] = 0
    direction = rng.choice([-0.5, 0.5], len(line)) * np.ptp(path.signals, axis=1)
    bend = np.outer(direction, np.sin(np.pi * np.sqrt(share)))
    bent = path.signals + bend, path.signals - bend
    return [path._replace(signals=signals) for signals in (line, *bent)]


def confirmed(problem, path):
    """Return the path on a grid that is fine enough to agree with the one before."""
    if problem.dt:
        return path
    for intervals in FINER:
        coarser, path = path, solve(problem, [path], intervals)
        if abs(path.cost / coarser.cost - 1) < AGREEMENT:
            return path
    raise Rejected("the grids disagree")


# --------------------------------------------------------------------------------------------------
# Limits. A tight one cuts into the path that was found without it, and an idle one is far from it.


def draw_kinds(k, inputs):
    """Return the kinds of limit of problem k. All its draws share them, so hard ones stay."""
    rng = np.random.default_rng(k)
    kinds = [*rng.choice(["input", "one-sided input", ""], 1, p=[0.6, 0.2, 0.2])]
    kinds += ["rate"] * (rng.random() < 0.35)
    others = ["state", "one-sided state", "output", "curved"]
    others += ["obstacle", "obstacle", "joint input", "joint input"] * (inputs > 1)
    kinds += dict.fromkeys(rng.choice(others, rng.choice(3, p=[0.2, 0.5, 0.3])))
    return [f"{'tight' if rng.random() < 0.75 else 'idle'} {kind}" for kind in kinds if kind]


def with_input_limits(problem, path, rng):
    on_inputs, on_rates = {}, {}
    n = problem.n
    for name, rest, size, u in zip(
        problem.inputs, problem.rest[n:], problem.sizes[n:], path[1][n:]
    ):
        peak = size * max(np.abs(u).max(), 0.01)
        tight = min(peak, 2 * size) * log_uniform(rng, 0.1, 0.8)
        idle = peak * log_uniform(rng, 3, 100)
        for kind in problem.kinds:
            reach = tight if "tight" in kind else idle
            low, high = (rounded(rest + side * reach * rng.uniform(0.7, 1), 6) for side in (-1, 1))
            if kind.endswith("one-sided input"):
                on_inputs[name] = (None, high) if u.max() > -u.min() else (low, None)
            elif kind in ("tight input", "idle input"):
                on_inputs[name] = low, high
            elif kind.endswith("rate"):
                pace = log_uniform(rng, 0.03, 1) if "tight" in kind else 10
                rate = rounded(reach * pace * problem.bandwidth)
                on_rates[name] = -rate, rate
    return replace(problem, input_limits=on_inputs, rate_limits=on_rates)


def _overshoots(problem, path, formula):
    """Return a signal's range over the start and the set point, and how far the path leaves it."""
    start = np.pad(path.signals[: problem.n, 0], (0, len(problem.inputs)))
    values = function(problem, [formula])(np.c_[start, 0 * start, path.signals]).full().ravel()
    ends = np.sort(values[:2])
    return ends, np.array([ends[0] - values.min(), values.max() - ends[1]]), np.ptp(values)


def _limit(problem, path, formula, kind, rng):
    ends, beyond, span = _overshoots(problem, path, formula)
    if span < 1e-4 * np.abs(ends).max() or span < 1e-12:
        raise Rejected("the signal does not move")
    if "tight" in kind:
        room = np.maximum(beyond * rng.uniform(0.3, 0.85), span * rng.uniform(0.02, 0.1))
    else:
        room = beyond + span * log_uniform(rng, 1, 100)
    low, high = (rounded(side, 7) for side in ends + room * [-1, 1])
    if "one-sided" in kind:
        return (low, None) if beyond[0] > beyond[1] else (None, high)
    return (None, high) if "curved" in kind or "joint" in kind else (low, high)


def _ellipse(names, centres, radii):
    terms = zip(names, centres, radii)
    return " + ".join(f"(({x} {-centre:+.7g})/{radius:.3g})**2" for x, centre, radius in terms)


def _obstacle(problem, path, spans, kind, rng):
    """Return an ellipse in the first two states, on the path's middle or well away from it."""
    plane = path.signals[:2] * (problem.sizes / spans)[:2, None]
    clearance = np.minimum(np.hypot(*plane), np.hypot(*(plane - plane[:, :1])))
    radius = clearance.max() * rng.uniform(0.15, 0.6)
    angle = rng.uniform(0, 2 * np.pi)
    offset = radius * rng.uniform(0.1, 0.5) if "tight" in kind else 3
    centre = plane[:, clearance.argmax()] + offset * np.array([np.cos(angle), np.sin(angle)])
    return _ellipse(problem.names, problem.rest[:2] + centre * spans[:2], radius * spans[:2])


def with_state_limits(problem, path, rng):
    n, names = problem.n, problem.names
    spans = problem.sizes * np.maximum(np.ptp(path.signals, axis=1), 1e-3)
    # The states that overshoot come first, in a random order, since a limit on those can be kept.
    overshoots = [_overshoots(problem, path, x)[1].max() for x in problem.equations] / spans[:n]
    order = list(np.argsort(-overshoots * rng.random(n)))
    limits, outputs = {}, {}
    for kind in problem.kinds:
        i, j = order[:2] if len(order) > 1 else (order[0], order[0] - 1 if order[0] else 1)
        if kind.endswith("obstacle"):
            limits[_obstacle(problem, path, spans, kind, rng)] = 1, None
            continue
        if kind.endswith("state"):
            key = formula = names[order.pop(0)]
        elif kind.endswith("output"):
            driving = rng.integers(n, len(names))
            gain = rng.choice([-1, 1]) * log_uniform(rng, 0.2, 2) * spans[i] / spans[driving]
            key, formula = "out", f"{names[i]} {gain:+.3g}*{names[driving]}"
            outputs[key] = formula
        elif kind.endswith("curved"):
            key = formula = _ellipse([names[i], names[j]], problem.rest[[i, j]], spans[[i, j]])
        elif kind.endswith("joint input"):
            centres = problem.rest[n:] + spans[n:] * rng.uniform(-0.2, 0.2, len(names) - n)
            key = formula = _ellipse(problem.inputs, centres, spans[n:])
        else:
            continue
        limits[key] = _limit(problem, path, formula, kind, rng)
    return replace(problem, state_limits=limits, outputs=outputs)


# --------------------------------------------------------------------------------------------------
# The first draw that is well posed.


def posed(k, attempt):
    """Return a draw with its limits, its duration and its cost, and the optimal path."""
    rng = np.random.default_rng([k, attempt, 1])
    problem = draw(k, attempt)
    problem = replace(problem, kinds=draw_kinds(k, len(problem.inputs)))
    linear = linear_response(problem)
    problem, path = arriving(with_input_limits(problem, linear, rng), [linear])
    problem = with_state_limits(problem, path, rng)
    if problem.state_limits:
        problem, path = arriving(problem, [path])
    path = solve(problem, [path, *other_guesses(problem, path, rng)], COARSE)
    path = confirmed(problem, path)
    if not arrival(problem, path) < problem.duration:
        raise Rejected("it does not arrive")
    if problem.duration * problem.bandwidth < SHORTEST:
        raise Rejected("it is over before feedback acts")
    positive = np.isin(problem.names, FAMILIES[problem.family].positive)
    lowest = problem.rest + problem.sizes * path.signals.min(axis=1)
    if (lowest < 0.05 * problem.rest)[positive].any():
        raise Rejected("it leaves the domain of the equations")
    kc.jacobian_lqr(problem.plant, **problem.task)
    return replace(problem, cost=rounded(path.cost, 6)), path


def reference(k):
    for attempt in itertools.count():
        try:
            problem, _ = posed(k, attempt)
        except (Rejected, NoPath, kc.DesignError, ValueError):  # the last is SciPy's refusal
            continue
        return {"attempt": attempt} | {key: getattr(problem, key) for key in FIELDS}


if __name__ == "__main__":
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    for k in map(int, sys.argv[1:] or range(COUNT)):
        stored[str(k)] = reference(k)
        lines = [f'"{key}": {json.dumps(stored[key])}' for key in sorted(stored, key=int)]
        STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(k, stored[str(k)], flush=True)
