"""One run by LSODA and Radau, against closed forms."""

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import odeint

from koopman_control.simulation.integrators import single
from koopman_control.simulation.integrators.accuracy import RunFailure, Tolerances

TIMES = np.linspace(0, 5, 21)[1:]


def solve(dynamics, start, times=TIMES, size=1.0):
    """Run x' = dynamics(t, x) with the cost |x|^2. Return the stop, the path and the cost."""
    sizes = np.append(np.full(len(start), size), size**2)
    solver = single.SingleRun(Tolerances(sizes, 0 * sizes), 1e6 * sizes[:-1], times[-1], spans=1)

    def rate(t, state):
        x = state[:-1]
        return np.append(dynamics(t, x), x @ x)

    path = solver.advance(rate, (0.0, times[-1]), np.append(start, 0.0), times[:-1])
    return solver.stop, path[:-1], path[-1, -1]


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_path_and_cost_in_any_units(size):
    stop, path, cost = solve(lambda t, x: -x, [size], size=size)
    assert stop is None
    np.testing.assert_allclose(path[0] / size, np.exp(-TIMES), rtol=1e-7)
    assert cost / size**2 == pytest.approx(-np.expm1(-10) / 2, rel=1e-7)


def test_a_stiff_run_is_cheap_and_stays_within_its_span():
    visited = []

    def dynamics(t, x):
        visited.append(t)
        return -1e8 * (x - np.sin(t)) + np.cos(t)

    _, path, _ = solve(dynamics, [1.0])
    np.testing.assert_allclose(path[0], np.sin(TIMES), atol=1e-7)
    assert len(visited) < 3000
    assert max(visited) <= 5


def test_radau_takes_over_once_a_lightly_damped_mode_has_died_out():
    A = np.array([[0, 1e3, 0], [-1e3, -100, 1e3], [0, 0, -1]])
    start = np.array([0.3, 1, 1])
    times = np.geomspace(0.01, 100, 30)
    visited = []

    def dynamics(t, x):
        visited.append(t)
        return A @ x

    stop, path, cost = solve(dynamics, start, times)
    assert stop is None
    assert len(visited) < 60_000  # LSODA alone takes several times as many
    np.testing.assert_allclose(path.T, [scipy.linalg.expm(A * t) @ start for t in times], atol=1e-6)
    P = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(3))
    assert cost == pytest.approx(start @ P @ start, rel=1e-7)


def test_lsoda_takes_back_a_mode_that_keeps_ringing():
    visited = []

    def dynamics(t, x):
        visited.append(t)
        return [100 * x[1], -100 * x[0]]

    _, path, _ = solve(dynamics, [0.0, 1.0])
    np.testing.assert_allclose(path[0], np.sin(100 * TIMES), atol=1e-6)
    assert single._LSODA_TURN < len(visited) < 40_000  # Radau alone takes several times as many


@pytest.mark.parametrize("from_time", [0.0, 0.7])
def test_a_law_may_itself_call_lsoda(from_time):
    def dynamics(t, x):
        if t < from_time:
            return -x
        return odeint(lambda y, s: -x, np.zeros(1), [0, 1])[-1]

    times = np.array([0.5, 1.0])
    stop, path, cost = solve(dynamics, [1.0], times)
    assert stop is None
    np.testing.assert_allclose(path[0], np.exp(-times), rtol=1e-7)
    assert cost == pytest.approx(-np.expm1(-2) / 2, rel=1e-7)


def test_divergence_is_timed_and_keeps_the_earlier_samples():
    stop, path, _ = solve(lambda t, x: x**2, [1 / 2.1])
    assert stop == ("diverged", pytest.approx(2.1, rel=1e-5))
    np.testing.assert_allclose(path[0, :8], 1 / (2.1 - TIMES[:8]), rtol=1e-6)


def refuse():
    raise RunFailure("no input")


@pytest.mark.parametrize(
    ("fault", "reason"),
    [(refuse, "no input"), (lambda: np.nan, "diverged: the law or the plant is not finite")],
)
def test_a_failure_stops_the_run_and_keeps_the_earlier_samples(fault, reason):
    stop, path, _ = solve(lambda t, x: -x if t < 2.1 else fault(), [1.0])
    assert stop == (reason, pytest.approx(2.1, abs=0.2))
    np.testing.assert_allclose(path[0, :8], np.exp(-TIMES[:8]), rtol=1e-7)


def test_any_other_error_is_not_hidden():
    with pytest.raises(ZeroDivisionError):
        solve(lambda t, x: 1 / 0, [1.0])


def test_chatter_stalls_where_it_begins():
    stop, _, _ = solve(lambda t, x: -np.sign(x), [1.0])
    assert stop.reason.startswith("stalled")
    assert stop.time == pytest.approx(1, abs=1e-3)


def test_the_work_on_a_run_is_bounded(monkeypatch):
    monkeypatch.setattr(single, "_MAX_EVALUATIONS", 5000)
    stop, _, _ = solve(lambda t, x: [1e4 * x[1], -1e4 * x[0]], [0.0, 1.0])
    assert stop.reason.startswith("stalled")
    assert 0 < stop.time < 0.1
