"""Laws that keep their own input limits, and integrators that do not wind up against them."""

import warnings

import numpy as np
import pytest

import koopman_control as kc
from tests.support import spring, system


def test_jacobian_lqr_is_clipped_about_a_far_set_point():
    source = system("300 - x1 + u")
    point = ([350], [50])
    law = kc.jacobian_lqr(source, 1, 1, operating_point=point, input_limits={"u": (0, 60)})
    x = np.array([[0.0, 345, 350, 400, 1000]])
    np.testing.assert_allclose(law(x), np.clip(50 - (2**0.5 - 1) * (x - 350), 0, 60))
    assert "60" in str(law)


@pytest.mark.parametrize("design", [kc.lqr, kc.jacobian_lqr])
def test_limits_that_cannot_hold_the_set_point_are_refused(design):
    model = kc.lift(system("-x1 + u"))
    with pytest.raises(kc.DesignError, match="limits"):
        design(model, 1, 1, operating_point=([2], [2]), input_limits=1)


@pytest.mark.parametrize("design", [kc.lqr, kc.jacobian_lqr])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_unreachable_reference_leaves_no_windup(design, dt):
    source = system("0.9 x1 + 0.1 u" if dt else "-x1 + u", dt=dt)
    options = {"integral_action": {"x1": 4}, "reference": "x1"}
    laws = {
        "aware": design(kc.lift(source), 1, 1, input_limits=1, **options),
        "unaware": design(kc.lift(source), 1, 1, **options),
    }
    conditions = {"references": lambda t: 2.0 if t < 20 else 0.5, "input_limits": 1}
    with pytest.warns(UserWarning, match="exclude the input that holds|^aware: .* u = 2, past"):
        result = kc.compare(source, laws, np.linspace(0, 26, 27), [0], **conditions)
    assert result.responses["aware"][0].states[0, -1] == pytest.approx(0.5, abs=0.01)
    assert result.responses["unaware"][0].states[0, -1] == pytest.approx(1, abs=0.01)


def test_a_free_input_takes_over_from_one_at_its_limit():
    source = system("-x1 + u + v", inputs=["u", "v"])
    law = kc.jacobian_lqr(source, 1, 1, integral_action={"x1": 4}, input_limits={"u": (-0.1, 0.1)})
    run = kc.compare(source, law, [0, 40], [0], disturbances={"x1": -2}).responses["law"][0]
    assert run.states[0, -1] == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(run.inputs[:, -1], [0.1, 1.9], rtol=1e-5)


def test_a_table_an_estimator_and_a_real_time_loop_keep_the_limits():
    model = kc.lift(spring(), degree=2)
    law = kc.lqr(model, 10, 1, input_limits=0.5)
    table = kc.explicit_schedule(law, {"x": (-1, 1), "v": (-1, 1)}, points=5)
    assert table([0, 9]) == pytest.approx(-0.5)
    step = kc.output_feedback(law, kc.estimator(model, 1, 0.01)).start(sample_time=0.01)
    assert min(step([0, 2]).item() for _ in range(20)) == -0.5


def test_a_certified_bound_holds_within_the_limits():
    source = system("-x1 + u", "-x2 + x1^2 + x1 u")
    law = kc.lqr(kc.lift(source), 1, 1, certify=True, input_limits=0.2)
    result = kc.compare(source, law, [0, 30], [5, -5])
    assert result.peak_input["law"][0] <= 0.2
    assert result.cost["law"][0] <= law.cost_bound([5, -5])


def test_true_is_no_limit():
    with pytest.raises(ValueError, match="Give the limit itself"):
        kc.jacobian_lqr(spring(), 1, 1, input_limits=True)


@pytest.mark.parametrize("kind", ["sampled", "discrete", "estimated", "predictive"])
@pytest.mark.parametrize("wild", [65535, -1e30])
def test_one_wild_sample_is_over_in_seconds(kind, wild):
    h = 0.05
    euler = system(f"x1 + {h} x2", f"x2 + {h} (u - x1 - x2)", dt=h)
    source = euler if kind == "discrete" else system("x2", "u - x1 - x2")
    options = {"integral_action": {"x1": 2}, "input_limits": 4}
    law = kc.jacobian_lqr(source, 1, 1, **options)
    if kind == "predictive":
        law = kc.mpc(source, 1, 1, sample_time=h, **options)
    if kind == "estimated":
        law = kc.output_feedback(law, kc.estimator(kc.lift(source), 100, 1))
    step = law.start(h)
    x = np.zeros(2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "MPC found no plan")
        step([wild, -3 * wild])
        for _ in range(500):
            x = euler.dynamics(0, x, step(x))
    assert np.abs(x).max() < 0.01
