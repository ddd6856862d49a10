"""A run that spins away is stopped early, and one that only looks like it is not."""

import re

import numpy as np
import pytest

import koopman_control as kc
from koopman_control.simulation.integrators.accuracy import RunawayWatch

# The speed w grows at the rate z, and spins the pair (a, b). z falls at the rate e towards -1.
ROTOR = {"w": "z w / k", "z": "-e (z + 1) / k", "a": "(c w b - a) / k", "b": "(-c w a - b) / k + u"}


def spin(horizon, *, decay=0.0, unit=1.0, second=1.0, runs=1, **options):
    """Run from w = 1 and z = 3, with w measured in `unit` and the time in `second`."""
    params = {"e": decay, "c": 0.1 * unit, "k": second}
    return kc.compare(
        kc.polysys(ROTOR, inputs=["u"], params=params),
        None,
        [0, horizon * second],
        [[1 / unit, 3, 1, 0]] * runs,
        Q=np.diag([unit**2, 0, 1, 1]),
        operating_point=([0, -1, 0, 0], [0]),
        **options,
    )


def stopped_at(result):
    assert result.diverged["law"].all()
    return float(re.match("diverged at t = (.*): it runs away", result.reason["law"][0])[1])


@pytest.mark.parametrize("options", [{}, {"runs": 13}, {"sample_time": 0.05}])
def test_a_spinning_run_stops_well_before_its_bound(options):
    # w = exp(3 t), and the bound is above 1e6.
    assert 1e3 <= np.exp(3 * stopped_at(spin(20, **options))) < 1e5


def test_units_do_not_decide_when():
    other = stopped_at(spin(20, unit=1e4, second=1e-3)) / 1e-3
    assert other == pytest.approx(stopped_at(spin(20)), rel=0.1)


def test_a_spin_that_peaks_at_ten_thousand_times_its_start_recovers():
    assert spin(60, decay=0.175).recovered["law"].all()


def first_alarm(cost, work, end=100.0, divergence=1e6):
    """Return when a watch stops a run with this cost and work as functions of time, or None."""
    watch = RunawayWatch(end, divergence)
    times = np.linspace(0, min(end, 20), 400)
    steps = np.diff(np.round(work(times))).astype(int)
    return next((t for t, n in zip(times[1:], steps) if watch.runs_away(t, cost(t), n)), None)


def quickening(t):
    return 200 * np.exp(t / 2)


def exponential(t):
    return np.exp(2 * t)


def test_a_raised_divergence_asks_for_as_much_more_growth():
    usual = first_alarm(exponential, quickening)
    assert 1e3 < np.exp(usual) < 3e3
    assert np.exp(first_alarm(exponential, quickening, divergence=1e9) - usual) == pytest.approx(
        1e3, rel=0.1
    )


def test_a_run_that_would_not_reach_its_bound_in_time_goes_on():
    assert first_alarm(exponential, quickening, end=12) is None


def test_growth_at_a_constant_pace_goes_on():
    assert first_alarm(exponential, lambda t: 1e4 * t) is None


@pytest.mark.parametrize("power", [2, 5, 11])
def test_growth_as_a_power_of_time_goes_on(power):
    assert first_alarm(lambda t: t**power, lambda t: 1e4 * t**3) is None
