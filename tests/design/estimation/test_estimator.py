import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg

import koopman_control as kc
from tests.support import plant, simulate, system


def test_the_error_of_a_linear_model_is_exactly_linear():
    source = plant("slow_manifold", outputs=["x2"])
    model, t = kc.lift(source), np.linspace(0, 10, 11)
    observer = kc.estimator(model, 1, 0.01)
    law = kc.output_feedback(kc.lqr(model, 1, 1), observer)
    loop = ct.interconnect([source, pickle.loads(pickle.dumps(law))], inputs=[], outputs="x2")
    states = simulate(loop, t, 0, [-5, 5, 0, 0, 0]).states
    expected = [
        scipy.linalg.expm((model.A - observer.L @ model.C) * s) @ model.phi([-5, 5]) for s in t
    ]
    np.testing.assert_allclose(
        model.phi(states[:2]) - states[2:], np.transpose(expected), atol=1e-7
    )
    assert kc.compare(source, law, [0, 60], [-5, 5]).recovered["law"].all()


def test_a_linear_plant_gets_the_kalman_gain():
    model = kc.lift(system("x2", "-x1 + u", outputs=["x1"]))
    np.testing.assert_allclose(
        kc.estimator(model, 2, 0.1).L, ct.lqe(model.A, np.eye(2), model.C, 2 * np.eye(2), 0.1)[0]
    )


@pytest.mark.parametrize(
    "source",
    [
        plant("duffing", outputs=["x1"]),
        system("x1 + 0.1 x2", "x2 + 0.1 (x1 - x1^3 + u)", outputs={"y": "x1 + 0.1 u"}, dt=0.1),
    ],
)
def test_an_unstable_plant_from_one_output(source):
    model = kc.lift(source, degree=3)
    law = kc.output_feedback(kc.lqr(model, 1, 1), kc.estimator(model, 1, 0.01))
    assert kc.compare(source, law, [0, 20], [[0.8, 0], [-0.5, 0.5]]).recovered["law"].all()
    assert "only guaranteed" in str(law)


def test_tracking_from_a_measured_output():
    source = plant("dc_motor", outputs=["x2"])
    model, point = kc.lift(source), kc.find_equilibrium(source, {"x2": 0.2})
    law = kc.lqr(model, 1, 1, operating_point=point, integral_action={"x2": 50}, reference="x2")
    law = kc.output_feedback(law, kc.estimator(model, 1, 0.01, operating_point=point))
    result = kc.compare(
        source, law, [0, 10], point.states, references=0.1, disturbances={"x2": -0.3}
    )
    assert result.responses["law"][0].states[1, -1] == pytest.approx(0.1, abs=1e-6)


def test_the_estimator_runs_on_its_own():
    source = plant("van_der_pol", outputs=["x1"])
    observer = kc.estimator(kc.lift(source, degree=2), 1, 0.1)
    both = ct.interconnect([source, observer], inputs="u", outputs=["hat_x1", "hat_x2"])
    response = simulate(both, np.linspace(0, 3, 4), 1, [[1, 0.5], observer.initial_state([1, 0.5])])
    np.testing.assert_allclose(response.outputs, response.states[:2], atol=1e-8)


def test_an_unseen_unstable_mode_is_refused():
    with pytest.raises(kc.DesignError, match=r"do not show the modes 1 \(x2\)"):
        kc.estimator(kc.lift(plant("slow_manifold")), 1, 1, outputs="x1")


def test_an_unused_reference_changes_nothing():
    model = kc.lift(plant("slow_manifold", outputs=["x2"]))
    laws = {
        str(r): kc.output_feedback(kc.lqr(model, 1, 1, reference=r), kc.estimator(model, 1, 0.01))
        for r in (None, "x2")
    }
    np.testing.assert_allclose(*kc.compare(model, laws, [0, 40], [3, 1]).cost.values(), rtol=1e-6)


def levitation(unit=1.0):
    """Return a magnetic bearing with its lengths in this unit, its point, and its noise."""
    text = f"z' = v; v' = (9.81 - 9.81e-4 i^2/({unit} z)^2)/{unit}; 0.05 i' = -5 i + u"
    source = kc.polysys(text, inputs=["u"], outputs=["z"])
    QN = np.diag([1e-10 / unit**2, 1e-3 / unit**2, 1e-3])
    return source, ([0.01 / unit, 0, 1], [5]), QN, 1e-12 / unit**2


@pytest.mark.parametrize("unit", [1.0, 1e-3])
@pytest.mark.parametrize(("size", "tolerance"), [(1, 0.01), (1e12, 1)])
def test_the_default_spread_keeps_the_gain_near_kalman_s(unit, size, tolerance):
    source, point, QN, RN = levitation(unit)
    model = kc.lift(source, degree=3)
    observer = kc.estimator(model, size * QN, size * RN, operating_point=point)
    linear = source.linearize(*point, eps=1e-9 / unit)
    L = ct.lqe(linear.A, np.eye(3), linear.C, QN, RN, method="scipy")[0]
    np.testing.assert_allclose(observer.L[:2], L[:2], rtol=tolerance)


def test_the_default_spread_is_the_error_of_the_kalman_filter():
    model = kc.lift(plant("slow_manifold", outputs=["x2"]))
    # The output does not show x1' = -0.1 x1 + noise, whose variance is then 1 / 0.2.
    np.testing.assert_allclose(
        kc.estimator(model, 1, 0.01).L, kc.estimator(model, 1, 0.01, spread=5**0.5).L, atol=1e-9
    )
