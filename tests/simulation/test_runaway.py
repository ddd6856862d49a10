"""A run that spins away is followed roughly to its bound, and one that comes back is repeated."""

import re

import numpy as np
import pytest
from scipy.integrate import quad

import koopman_control as kc

# The speed w grows at the rate z, and spins the pair (a, b). z falls at the rate e towards -1.
ROTOR = {"w": "z w", "z": "-e (z + 1)", "a": "c w b - a", "b": "-c w a - b + u"}
RUNS = 13


def spin(horizon, decay, gearing, runs=RUNS, **options):
    """Run from w = 1 and z = 3, so that log w = 4 (1 - exp(-e t)) / e - t."""
    return kc.compare(
        kc.polysys(ROTOR, inputs=["u"], params={"e": decay, "c": gearing}),
        None,
        [0, horizon],
        [[1, 3, 1, 0]] * runs,
        Q=np.diag([1, 0, 1, 1]),
        operating_point=([0, -1, 0, 0], [0]),
        **options,
    )


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.5}])
def test_a_spinning_run_diverges_when_it_reaches_its_bound(options):
    result = spin(20, 0.0, 0.1, divergence=1e4, **options)
    assert result.diverged["law"].all()
    time = float(re.match("diverged at t = (.*)", result.reason["law"][0])[1])
    # w = exp(3 t), and the bound is 1e4 times the size of the start, which is 3.
    assert np.exp(3 * time) == pytest.approx(3e4, rel=0.05)


@pytest.mark.slow
def test_a_spin_that_peaks_at_ten_thousand_times_its_start_recovers_at_full_accuracy():
    decay = 0.175
    result = spin(60, decay, 0.03, runs=5)
    assert result.recovered["law"].all()

    def cost_rate(t):
        return np.exp(8 * (1 - np.exp(-decay * t)) / decay - 2 * t) + np.exp(-2 * t)

    truth, _ = quad(cost_rate, 0, 60, points=[8], epsrel=1e-10)
    np.testing.assert_allclose(result.cost["law"], truth, rtol=1e-6)


def test_rough_steps_do_not_push_a_bounded_motion_over_its_separatrix():
    # w levels off at 5000. The oscillator keeps its energy, which is just too low to escape.
    plant = kc.polysys({"w": "w - w^2/5000 + u", "x": "v", "v": "-x + x^3"}, inputs=["u"])
    result = kc.compare(plant, None, [0, 300], [[1, 0.999, 0]] * 5)
    assert not result.diverged["law"].any()
