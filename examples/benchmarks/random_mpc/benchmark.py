"""Run MPC with its defaults on the random problems. For some of them only:

python -m examples.benchmarks.random_mpc.benchmark [k ...]
"""

import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np

import koopman_control as kc

from .optimum import function, sides
from .problems import COUNT, problem

# The costs over IPOPT's that count as near the optimum, and as far from it.
NEAR, FAR = 1.05, 1.5
# The share by which a run may pass a soft limit, and, for rounding, an exact one.
SOFT, EXACT = 0.01, 1e-6


@dataclass
class Score:
    k: int
    description: str
    #: The cost over IPOPT's; infinite if the run diverged or `mpc` raised.
    ratio: float = np.inf
    #: That of `compare`, or the depth in an obstacle over its radius, if that is more.
    violation: float = 0.0
    #: The share by which an input or its rate passes a limit.
    input_excess: float = 0.0
    fallbacks: int = 0
    samples: int = 0
    seconds: float = 0.0
    warnings: tuple = ()
    error: str = ""

    @property
    def passes_a_limit(self):
        return self.violation > SOFT or self.input_excess > EXACT

    @property
    def is_clean(self):
        troubles = self.passes_a_limit, self.fallbacks, self.warnings, self.error
        return self.ratio <= NEAR and not any(troubles)

    def __str__(self):
        line = (
            f"{self.k} {self.description}: cost {self.ratio:.3f}, violation {self.violation:.1%}, "
            f"{self.fallbacks} fallbacks in {self.samples} samples, {self.seconds:.1f} s"
        )
        if self.input_excess > EXACT:
            line += f", passes an input or rate limit by {self.input_excess:.2g}"
        return "\n    ".join(filter(None, [line, *self.warnings, self.error]))


def closed_loop(p, law):
    """Return the `Comparison` of a problem's run, with one stored time in each sample."""
    if p.dt:
        times = p.dt * np.arange(round(p.duration / p.dt) + 1)
    else:
        times = np.r_[0, np.arange(1.5 * law.dt, p.duration - law.dt / 4, law.dt), p.duration]
    # Without `input_limits`, which would clip the law and so hide its faults.
    return kc.compare(p.plant, law, times, p.start, **p.task, state_limits=p.state_limits)


def _input_excess(p, inputs, sample_time):
    resting = p.rest[p.n :]
    moves = inputs.T - resting
    rates = np.diff(moves, axis=0, prepend=0) / sample_time
    shares = [moves / side for side in sides(p.input_limits, p.inputs) - resting]
    shares += [rates / side for side in sides(p.rate_limits, p.inputs)]
    return np.nanmax(shares, initial=1) - 1


def _depth_in_obstacle(p, response):
    signals = (np.vstack([response.states, response.inputs]).T - p.rest) / p.sizes
    obstacles = [key for key, limits in p.state_limits.items() if limits == (1, None)]
    squared_distances = function(p, obstacles)(signals.T).full()
    return 1 - np.sqrt(np.nanmin(squared_distances, initial=1))


def score(k):
    p = problem(k)
    result = Score(k, f"{'discrete ' * bool(p.dt)}{p.family} ({', '.join(p.kinds) or 'free'})")
    begun = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            law = kc.mpc(p.plant, **p.arguments)
            run = closed_loop(p, law)
        except Exception as error:
            result.error = f"{type(error).__name__}: {error}"
    result.seconds = time.perf_counter() - begun
    result.warnings = tuple(dict.fromkeys(str(warning.message) for warning in caught))
    if not result.error:
        response = run.responses["law"][0]
        result.ratio = run.cost["law"][0] / p.cost
        result.violation = max(run.violation["law"][0], _depth_in_obstacle(p, response))
        result.input_excess = _input_excess(p, response.inputs, law.dt)
        result.fallbacks = run.fallbacks["law"][0]
        result.samples = round(p.duration / law.dt)
    return result


def summary(scores):
    ratios = np.array([each.ratio for each in scores])
    samples = [each.samples for each in scores]
    silent = [each for each in scores if not each.warnings and not each.error]
    return (
        f"{np.mean(ratios <= NEAR):.1%} of {len(scores)} problems are within {NEAR} of IPOPT's "
        f"cost (target 95%). Best {ratios.min():.3f}, median {np.median(ratios):.3f}, worst "
        f"{ratios.max():.3f}.\n"
        f"{np.sum(ratios > FAR)} are above {FAR}, {sum(each.passes_a_limit for each in scores)} "
        f"pass a limit, {sum(each.fallbacks > 0 for each in scores)} fall back, and "
        f"{sum(bool(each.error) for each in scores)} raise an error.\n"
        f"{sum(each.ratio > FAR or each.passes_a_limit for each in silent)} are above {FAR} or "
        "pass a limit without a warning (target 0).\n"
        f"The median run has {np.median(samples):.0f} samples, and the longest {max(samples)}. "
        f"All took {sum(each.seconds for each in scores):.0f} s."
    )


def mpc_random(numbers=range(COUNT)):
    scores = []
    for k in numbers:
        scores.append(score(k))
        if not scores[-1].is_clean:
            print(scores[-1], flush=True)
    print(summary(scores))
    return scores


if __name__ == "__main__":
    mpc_random([*map(int, sys.argv[1:])] or range(COUNT))
