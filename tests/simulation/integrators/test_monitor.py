"""The pause between the turns of two solvers."""

from functools import partial

import numpy as np

from koopman_control.numeric.lsoda import lsoda
from koopman_control.simulation.integrators.single import RunMonitor


def relay(t, state):
    return np.array([state[1], -np.sign(state[0]), 0.0])


def relay_state(t):
    """Return the state of x'' = -sign(x) from x = 1/2. It is made of parabolas, with period 4."""
    half_periods = round(t / 2)
    since_peak = t - 2 * half_periods
    return (-1) ** half_periods * np.array([(1 - since_peak**2) / 2, -since_peak, 0.0])


def test_a_pause_lies_on_the_solution_even_where_steps_are_rejected():
    times = np.array([0.0, 20.0])
    for evaluations in range(1, 300, 3):
        monitor = RunMonitor(np.full(2, 1e6), horizon=20, spans=1)
        monitor.begin_turn(evaluations)
        watched = partial(monitor.evaluate, relay)
        lsoda(watched, relay_state(0), times, rtol=1e-9, atol=1e-11, max_steps=10_000)
        np.testing.assert_allclose(monitor.pause.state, relay_state(monitor.pause.t), atol=1e-7)
    assert monitor.pause.t > 1  # the turns have ended before, at and after a switch
