"""Sampled loops against the exact zero-order hold of a linear plant, and other closed forms."""

from itertools import pairwise

import control as ct
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import koopman_control as kc

A = np.array([[0.0, 1.0], [-30.0, -0.5]])
K = np.array([[2.0, 1.5]])
PERIOD = 0.13


def oscillator(unit=1.0, rest=0.0):
    """Return x' = A x + (0, u), with the position measured in `unit` from `rest`."""
    equations = {"p": "v / c", "v": "-30 c (p - r) - 0.5 v + u"}
    return kc.polysys(equations, inputs=["u"], params={"c": unit, "r": rest})


def exact(times, start, limit=np.inf, push=lambda t: 0.0, jumps=()):
    """Return the states at `times` and the cost, by Van Loan's matrix exponential."""
    F = np.zeros((4, 4))  # of (x, u, disturbance)
    F[:2, :2] = A
    F[1, 2:] = 1
    van_loan = np.block([[-F.T, np.diag([1.0, 1, 1, 0])], [np.zeros((4, 4)), F]])
    instants = np.arange(0, times[-1], PERIOD)
    edges = np.unique(np.concatenate([times, instants, jumps]))
    z, cost, states = np.array([*start, 0, 0.0]), 0.0, [start]
    for t, end in pairwise(edges):
        if t in instants:
            z[2] = np.clip(-K[0] @ z[:2], -limit, limit)
        z[3] = push((t + end) / 2)
        blocks = expm(van_loan * (end - t))
        cost += z @ blocks[4:, 4:].T @ blocks[:4, 4:] @ z
        z = blocks[4:, 4:] @ z
        if end in times:
            states.append(z[:2].copy())
    return np.transpose(states), cost


@pytest.mark.parametrize("count", [2, 31, 400])
@pytest.mark.parametrize(("unit", "rest"), [(1, 0), (1e6, 0), (1e-5, 3e7)])
def test_states_between_samples_and_the_cost_are_exact_in_any_units(count, unit, rest):
    times = np.linspace(0, 3, count)
    result = kc.compare(
        oscillator(unit, rest),
        K * [unit, 1],
        times,
        [rest + 1 / unit, 0],
        Q=np.diag([unit**2, 1]),
        operating_point=([rest, 0], [0]),
        sample_time=PERIOD,
    )
    states, cost = exact(times, [1, 0])
    p, v = result.responses["law"][0].states
    np.testing.assert_allclose([(p - rest) * unit, v], states, atol=1e-7)
    assert result.cost["law"][0] == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize("runs", [1, 20])
def test_limits_and_a_pulse_between_samples_alone_and_together(runs):
    def pulse(t):
        return 5.0 * (1.01 < t < 1.5)

    times = np.linspace(0, 3, 41)
    options = {"input_limits": 2, "disturbances": {"u": pulse}, "sample_time": PERIOD}
    result = kc.compare(oscillator(), K, times, [[1, 0]] * runs, **options)
    states, cost = exact(times, [1, 0], 2, pulse, [1.01, 1.5])
    np.testing.assert_allclose(result.responses["law"][-1].states, states, atol=5e-6)
    np.testing.assert_allclose(result.cost["law"], cost, rtol=1e-6)


def test_a_disturbance_and_a_reference_move_within_a_sample():
    plant = kc.polysys("x' = -x + u", inputs=["u"])
    times = np.linspace(0, 4, 12)
    signals = {"references": {"x": times / 2}, "disturbances": {"x": np.sin}}
    result = kc.compare(plant, None, times, [0], sample_time=0.5, **signals)

    def x(t):
        return (np.sin(t) - np.cos(t) + np.exp(-t)) / 2

    cost, _ = quad(lambda t: (x(t) - t / 2) ** 2 + (t / 2) ** 2, 0, 4)
    np.testing.assert_allclose(result.responses["law"][0].states[0], x(times), atol=1e-8)
    assert result.cost["law"][0] == pytest.approx(cost, rel=1e-8)


def test_a_plant_that_is_stiff_only_at_first():
    plant = kc.polysys({"a": "-5 a", "b": "-(1 + 1e6 a^2) (b - a) + u"}, inputs=["u"])
    times = np.linspace(0, 3, 23)
    result = kc.compare(plant, None, times, [1, 0], sample_time=0.1)

    def rate(t, state):
        a, b, _ = state
        return [-5 * a, -(1 + 1e6 * a**2) * (b - a), a**2 + b**2]

    truth = solve_ivp(rate, (0, 3), [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-13).y
    np.testing.assert_allclose(result.responses["law"][0].states, truth[:2], atol=1e-7)
    assert result.cost["law"][0] == pytest.approx(truth[2, -1], rel=1e-6)


def test_an_escape_within_a_sample_is_timed():
    plant = kc.polysys("x' = x^2 + u", inputs=["u"])
    result = kc.compare(plant, None, [0, 1, 2], [0.8], sample_time=0.3)
    assert result.reason["law"][0] == "diverged at t = 1.25"
    np.testing.assert_allclose(result.responses["law"][0].states[0], [0.8, 4, np.nan], rtol=1e-7)


def test_a_plant_without_equations_gives_the_same():
    def update(t, x, u, params):
        return A @ x + [0, np.interp(u[0], [-99, 99], [-99, 99])] if t >= 0 else 0 * x

    plant = ct.nlsys(update, None, states=2, inputs=1)
    times = np.linspace(0, 3, 5)
    result = kc.compare(plant, K, times, [1, 0], sample_time=PERIOD)
    assert result.cost["law"][0] == pytest.approx(exact(times, [1, 0])[1], rel=1e-6)
