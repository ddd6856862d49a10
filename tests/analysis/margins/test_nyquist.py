import control as ct
import numpy as np
import pytest
import scipy.linalg

from koopman_control.analysis.margins.margins import channel_margins

s = ct.tf("s")


def margins_of(loop):
    return channel_margins(ct.ss(loop), 0)


def test_three_equal_lags():
    # Each lag gives 60 degrees at w = sqrt(3), where the three divide the gain by 8.
    margins = margins_of(4 / (s + 1) ** 3)
    crossover = np.sqrt(4 ** (2 / 3) - 1)
    assert margins.gain_up == pytest.approx(2, rel=1e-10)
    assert margins.gain_down == 0
    assert margins.phase == pytest.approx(180 - 3 * np.degrees(np.arctan(crossover)), rel=1e-10)
    assert margins.stability == pytest.approx(1 / 3, rel=1e-6)


def test_a_conditionally_stable_loop_has_both_gain_margins():
    # By Routh, s^3 + 4 s^2 + s - 6 + k is stable for k from 6 to 10.
    margins = margins_of(8 / ((s - 1) * (s + 2) * (s + 3)))
    assert (margins.gain_down, margins.gain_up) == pytest.approx((6 / 8, 10 / 8), rel=1e-10)


def test_a_small_loop_has_no_crossing():
    assert margins_of(0.5 / (s + 1)) == pytest.approx((np.inf, 0, np.inf, 1))


def test_feed_through_limits_the_gain_at_infinite_frequency():
    margins = margins_of(0.25 * (1 - s) / (1 + s))
    assert (margins.gain_up, margins.stability) == pytest.approx((4, 0.75))


@pytest.mark.parametrize("dt", [1e-6, 1, True])
def test_a_discrete_integrator_is_limited_at_the_nyquist_frequency(dt):
    margins = channel_margins(ct.ss(1, 1, 0.5, 0, dt), 0)
    assert margins == pytest.approx((4, 0, np.degrees(np.arccos(0.25)), 0.75))


@pytest.mark.parametrize("damping", [1e-2, 1e-5, 1e-8])
def test_a_sharp_resonance_is_not_stepped_over(damping):
    # At w = 1 the loop is -0.5, however narrow the peak.
    margins = margins_of(-damping * s / (s**2 + 2 * damping * s + 1))
    assert (margins.gain_up, margins.stability) == pytest.approx((2, 0.5), rel=1e-5)


@pytest.mark.parametrize("rate", [1e-3, 0.5, 1, 2, 3, 7, 1e3])
@pytest.mark.parametrize("gain", [0.5, 1, 2, 3])
def test_poles_on_the_axis_are_no_crossing(gain, rate):
    # Velocity feedback on an undamped spring: the curve is the imaginary axis.
    loop = ct.ss([[0, rate], [-rate, 0]], [[0], [rate]], [[0, gain]], 0)
    assert channel_margins(loop, 0) == pytest.approx((np.inf, 0, 90, 1))


@pytest.mark.parametrize("stiffness", [1, 4, 9, 16])
@pytest.mark.parametrize("gains", [(1, 1), (1, 4), (2, 7), (3, 8), (6, 5), (8, 2), (8, 6)])
def test_pd_control_of_an_undamped_spring(stiffness, gains):
    # L = (kp + kd s) / (s^2 + stiffness). Above the resonance |L| = 1 is a quadratic in w^2.
    kp, kd = gains
    margins = channel_margins(ct.ss([[0, 1], [-stiffness, 0]], [[0], [1]], [[kp, kd]], 0), 0)
    crossover = np.sqrt(np.roots([1, -2 * stiffness - kd**2, stiffness**2 - kp**2]).max())
    assert (margins.gain_up, margins.gain_down) == (np.inf, 0)
    assert margins.phase == pytest.approx(np.degrees(np.arctan2(kd * crossover, kp)))


def test_the_other_channels_are_closed():
    # With the second channel closed, the first sees 2 / (s - 1). Otherwise its pole is at 2.
    loop = ct.ss([[2]], [[1, 1]], [[2], [1]], np.zeros((2, 2)))
    assert channel_margins(loop, 0) == pytest.approx((np.inf, 0.5, 60, 1))


def random_stable_loop(rng, dt):
    """Return a loop of low order, at which polynomials are accurate, that closes stably."""
    while True:
        n = rng.integers(2, 5)
        A = rng.normal(size=(n, n)) - np.eye(n)
        if dt:
            A = scipy.linalg.expm(A)
        loop = ct.ss(A, rng.normal(size=(n, 1)), rng.normal(size=(1, n)), 0, dt)
        if is_stable(loop):
            return loop


def is_stable(loop):
    poles = ct.feedback(loop, 1).poles()
    return (np.abs(poles) < 1).all() if loop.dt else (poles.real < 0).all()


@pytest.mark.parametrize("seed", range(20))
def test_agrees_with_python_control(seed):
    loop = random_stable_loop(np.random.default_rng(seed), dt=0)
    gains, phases, distances, *_ = ct.stability_margins(loop, returnall=True)
    margins = channel_margins(loop, 0)
    assert margins.gain_up == pytest.approx(gains[gains > 1].min(initial=np.inf), rel=1e-8)
    assert margins.gain_down == pytest.approx(gains[gains < 1].max(initial=0), rel=1e-8)
    assert margins.phase == pytest.approx(np.abs(phases).min(initial=np.inf), rel=1e-8)
    # python-control lists only the minima between the ends of the curve.
    at_the_ends = min(abs(1 + loop.dcgain()), 1)
    assert margins.stability == pytest.approx(distances.min(initial=at_the_ends), rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_discrete_loop_loses_stability_at_its_gain_margins(seed):
    loop = random_stable_loop(np.random.default_rng(seed), dt=0.1)
    margins = channel_margins(loop, 0)
    assert is_stable(0.999 * margins.gain_up * loop)
    assert not is_stable(1.001 * margins.gain_up * loop)
    if margins.gain_down > 0:
        assert is_stable(1.001 * margins.gain_down * loop)
        assert not is_stable(0.999 * margins.gain_down * loop)


def test_units_do_not_matter():
    loop = ct.ss(8 / ((s - 1) * (s + 2) * (s + 3)))
    units = np.array([1e-9, 1, 1e7])
    rate = 1e5
    A = rate * loop.A * units / units[:, None]
    changed = ct.ss(A, rate * loop.B / units[:, None], loop.C * units, 0)
    assert channel_margins(changed, 0) == pytest.approx(channel_margins(loop, 0), rel=1e-6)
