"""What follows from a law's graph holds at its limits, and for any number of points."""

import numpy as np
import pytest

import koopman_control as kc
from tests.support import system


def duffing():
    return system("x2", "x1 - x1^3 + u")


def test_a_limit_does_not_hide_a_value_that_is_not_a_number():
    assert np.isnan(kc.jacobian_lqr(duffing(), 1, 1, input_limits=2)([np.nan, 0])).all()
    law = kc.lqr(kc.lift(duffing(), degree=3), 1, 1, schedule=False, input_limits=3)
    with pytest.raises(RuntimeError, match="not finite"):
        law.start()([-1e200, 1e200])


@pytest.mark.parametrize("count", [3, 40, 5000])
def test_columns_of_any_number_give_the_clipped_gain(count):
    law = kc.jacobian_lqr(duffing(), 1, 1, input_limits=(-1, 2))
    states = np.random.default_rng(0).normal(size=(2, count))
    states[0, 0] = np.nan
    np.testing.assert_allclose(law(states), np.clip(-law.K @ states, -1, 2), atol=1e-12)


def test_an_estimator_runs_sampled_where_the_target_needs_more_than_the_limit():
    plant = kc.polysys("x' = -x - x^3 + u", inputs=["u"], outputs=["x"])
    estimator = kc.estimator(kc.lift(plant, degree=2), 1, 0.1)
    law = kc.output_feedback(kc.jacobian_lqr(plant, 1, 1, input_limits=2, reference="x"), estimator)
    with pytest.warns(UserWarning, match="u = 2.928, past its limit of 2"):
        result = kc.compare(plant, law, [0, 10], [0], sample_time=0.05, references=1.2)
    # The input stays at its limit, where x + x^3 = 2.
    assert result.responses["law"][0].states[0, -1] == pytest.approx(1, abs=1e-6)


def test_a_certified_law_runs_sampled_on_estimates(tmp_path):
    plant = kc.polysys("x' = -x + u + x u", inputs=["u"], outputs=["x"])
    model = kc.lift(plant)
    law = kc.output_feedback(kc.lqr(model, 1, 1, certify=True), kc.estimator(model, 1, 0.1))
    assert kc.compare(plant, law, [0, 10], [0.3], sample_time=0.05).recovered["law"].all()
    kc.export_c(law, tmp_path, name="law", sample_time=0.05)
    assert (tmp_path / "law.c").exists()
