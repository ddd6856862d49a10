"""A sample of the benchmark `mpc_random`, and checks on the optima that it is measured against."""

from dataclasses import replace

import numpy as np
import pytest

from examples.benchmarks.random_mpc import benchmark, optimum, references
from examples.benchmarks.random_mpc.problems import COUNT, Problem, problem

SAMPLE = range(0, COUNT, 17)


def test_with_its_defaults_mpc_is_near_the_optimum_and_keeps_the_limits():
    scores = [benchmark.score(k) for k in SAMPLE]
    report = "\n".join(str(each) for each in scores if not each.is_clean)
    assert not any(each.error or each.passes_a_limit for each in scores), report
    assert all(0.95 < each.ratio <= benchmark.FAR for each in scores), report
    # The target allows one problem in twenty.
    assert sum(each.ratio > benchmark.NEAR for each in scores) <= 1, report


def test_a_stored_optimum_is_the_one_that_ipopt_finds():
    stored = problem(0)
    found = references.reference(0)
    assert found["cost"] == pytest.approx(stored.cost, rel=1e-3)
    assert found["duration"] == pytest.approx(stored.duration)


# For x' = u with Q = R = 1, LQR is u = -x and costs x^2. Each run starts 3 from its set point.
@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({}, 9),
        # The input stays at its limit for two units of time, until x = 1.
        ({"input_limits": {"u": (-1, None)}}, 26 / 3 + 2 + 1),
        ({"state_limits": {"u**2": (None, 1)}}, 26 / 3 + 2 + 1),
        # The Riccati equation of x+ = x + u is solved by the golden ratio.
        ({"equations": {"x": "x + u"}, "dt": 0.5}, 9 * (1 + 5**0.5) / 2),
    ],
)
def test_the_reference_agrees_with_a_closed_form(changes, cost):
    point = {"rest": np.array([5.0, 0]), "sizes": np.array([2, 0.1]), "start": np.array([8.0])}
    free = Problem("integrator", {"x": "u"}, ["u"], weights=np.ones(2), duration=12, **point)
    posed = replace(free, **changes)
    path = optimum.solve(posed, [references.linear_response(posed)], 100)
    assert path.cost == pytest.approx(cost, rel=1e-4)
