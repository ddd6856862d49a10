"""Many runs at once, against closed forms."""

from itertools import pairwise

import numpy as np
import pytest

from koopman_control.simulation.integrators.accuracy import RunFailure, Tolerances
from koopman_control.simulation.integrators.ensemble import Ensemble

TIMES = np.linspace(0, 5, 41)[1:]


def solve(dynamics, starts, edges=(0.0, 5.0), rtol=1e-8, size=1.0):
    """Run x' = dynamics(t, x, runs) with the cost |x|^2. Return the solver, paths and costs."""

    def rate(t, state, runs):
        x = state[:-1]
        return np.vstack([dynamics(t, x, runs), (x**2).sum(axis=0)])

    starts = np.atleast_2d(starts)
    state = np.vstack([starts, np.zeros(starts.shape[1])])
    sizes = np.full(state.shape, size)
    sizes[-1] = size**2
    solver = Ensemble(state, Tolerances(sizes, 0 * sizes), 1e6 * sizes[:-1], rtol)
    path = np.full((*starts.shape, len(TIMES)), np.nan)
    for span in pairwise(edges):
        runs = np.flatnonzero(np.isnan(solver.diverged_at) & ~solver.given_up)
        with np.errstate(all="ignore"):
            solver.advance(rate, span, runs, TIMES, path)
    return solver, path, state[-1]


def cubic(t, x, runs):
    return x**3 - x


def cubic_path(starts):
    return 1 / np.sqrt(1 + np.outer(1 / np.square(starts) - 1, np.exp(2 * TIMES)))


@pytest.mark.parametrize("edges", [(0.0, 5.0), (0.0, 1e-9, 0.3, 5.0), np.linspace(0, 5, 201)])
@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_paths_and_costs_in_any_units_and_spans(edges, size):
    poles = np.array([0.1, 1.0, 4.0])
    _, path, cost = solve(lambda t, x, runs: -poles[runs] * x, [size] * 3, edges, size=size)
    np.testing.assert_allclose(path[0] / size, np.exp(-np.outer(poles, TIMES)), atol=1e-7)
    np.testing.assert_allclose(cost / size**2, -np.expm1(-10 * poles) / (2 * poles), rtol=1e-7)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
def test_the_error_follows_the_tolerance(rtol):
    starts = [0.2, 0.6, 0.9]
    _, path, _ = solve(cubic, starts, rtol=rtol)
    np.testing.assert_allclose(path[0], cubic_path(starts), rtol=0, atol=20 * rtol)


def test_errors_do_not_add_up_over_many_cycles():
    _, path, _ = solve(lambda t, x, runs: 40 * np.array([x[1], -x[0]]), [[0.0], [1.0]], rtol=1e-7)
    np.testing.assert_allclose(path[0, 0], np.sin(40 * TIMES), atol=1e-6)


def test_a_run_takes_the_same_steps_in_any_company():
    def visited(starts):
        times = []

        def dynamics(t, x, runs):
            times.extend(t[runs == 0])
            return cubic(t, x, runs)

        solve(dynamics, starts)
        return times

    np.testing.assert_allclose(visited([0.5, 3.0, 0.999, 0.0]), visited([0.5]), rtol=1e-5)


def test_a_run_diverges_at_its_escape_time_and_spoils_no_other():
    solver, path, _ = solve(lambda t, x, runs: x**2, [-1.0, 0.5, 2.0], edges=(0.0, 1.0, 5.0))
    np.testing.assert_allclose(solver.diverged_at, [np.nan, 2, 0.5], rtol=1e-5)
    np.testing.assert_allclose(path[0, 0], -1 / (1 + TIMES), rtol=1e-6)
    assert np.isnan(path[0, 2, TIMES > 0.51]).all()
    assert not solver.given_up.any()


@pytest.mark.parametrize(
    ("trouble", "most_evaluations"),
    [
        pytest.param(lambda t, x: -1e6 * (x - np.cos(t)), 1000, id="stiff"),
        pytest.param(lambda t, x: -np.sign(x), 5000, id="chatters"),
        pytest.param(lambda t, x: np.where(t < 1, -x, np.nan), 5000, id="not finite later"),
        pytest.param(lambda t, x: np.nan * x, 500, id="never finite"),
    ],
)
def test_only_the_run_in_trouble_is_given_up_and_soon(trouble, most_evaluations):
    evaluated = []

    def dynamics(t, x, runs):
        evaluated.extend(runs)
        return np.where(runs == 1, trouble(t, x), -x)

    solver, path, _ = solve(dynamics, [1.0, 1.0])
    assert solver.given_up.tolist() == [False, True]
    assert np.isnan(solver.diverged_at).all()
    assert evaluated.count(1) < most_evaluations
    np.testing.assert_allclose(path[0, 0], np.exp(-TIMES), atol=1e-7)


def test_a_mildly_stiff_run_is_finished():
    solver, path, _ = solve(lambda t, x, runs: -100 * x, [1.0])
    assert not solver.given_up.any()
    np.testing.assert_allclose(path[0, 0], np.exp(-100 * TIMES), atol=1e-7)


def test_a_failure_of_the_law_reaches_the_caller():
    def dynamics(t, x, runs):
        raise RunFailure("no input")

    with pytest.raises(RunFailure, match="no input"):
        solve(dynamics, [1.0, 2.0])
