"""MPC in closed loops: limits, references, estimates, and every way to run it."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest

import koopman_control as kc
from tests.support import spring, system

TIMES = np.linspace(0, 12, 241)


def run(law, plant, x, samples):
    """Return the states and the inputs of a discrete loop that is stepped by hand."""
    step = law.start()
    states, inputs = [np.array(x, float)], []
    for _ in range(samples):
        inputs.append(step(states[-1]))
        states.append(plant.dynamics(0, states[-1], inputs[-1]))
    return np.array(states).T, np.array(inputs).T


def pendulum():
    return system("x1 + 0.1 x2", "x2 + 0.1 (sin(x1) + u)", dt=0.1)


def test_start_compare_and_interconnect_give_one_run():
    plant = pendulum()
    law = kc.mpc(plant, 1, 0.1, input_limits=1.2, rate_limits=4, horizon=25)
    states, inputs = run(law, plant, [0.8, 0], 30)
    assert np.abs(inputs).max() == 1.2
    assert np.abs(np.diff(inputs, prepend=0)).max() == pytest.approx(0.4, abs=1e-12)
    times = 0.1 * np.arange(31)
    compared = kc.compare(plant, law, times, [0.8, 0])
    np.testing.assert_allclose(compared.responses["law"][0].states, states, atol=1e-12)
    loop = ct.interconnect([plant, law], inplist=[], outlist=["x1", "x2"])
    response = ct.input_output_response(loop, times, 0, [[0.8, 0], 0])
    np.testing.assert_allclose(response.outputs, states, atol=1e-12)


def test_equal_starts_give_equal_costs_in_threads_and_after_pickling():
    plant = spring()
    law = kc.mpc(plant, 1, 0.1, input_limits=1, sample_time=0.1)
    starts = [[1.5, 0], [-1, 1], [1.5, 0]]
    alone = kc.compare(plant, law, [0, 3], starts).cost["law"]
    assert alone[0] == alone[2]
    with ThreadPoolExecutor(2) as pool:
        laws = {"first": law, "second": law, "copy": pickle.loads(pickle.dumps(law))}
        for cost in kc.compare(plant, laws, [0, 3], starts, executor=pool).cost.values():
            np.testing.assert_array_equal(cost, alone)


@pytest.mark.parametrize(
    "limits",
    [{"v": (-0.4, 0.4)}, {"x^2 + 9 v^2": (None, 1.6)}, {"force": (-1.3, 1.3)}, {"x": (0, None)}],
)
def test_states_expressions_and_outputs_keep_limits_that_lqr_passes(limits):
    plant = spring(outputs={"force": "u + v"})
    laws = {
        "LQR": kc.jacobian_lqr(plant, np.diag([10, 0.1]), 0.1),
        "MPC": kc.mpc(plant, np.diag([10, 0.1]), 0.1, state_limits=limits),
    }
    result = kc.compare(plant, laws, TIMES[:141], [1, 0], state_limits=limits)
    assert result.recovered["MPC"].all()
    assert result.violation["LQR"] > 0.02
    assert result.violation["MPC"] < 0.005
    assert "violation" in str(result)


@pytest.mark.parametrize("runs", [1, 2, 3])
def test_each_start_gets_the_worst_violation_of_several_limits(runs):
    starts = [[3, 0], [0, 4], [0.1, 0.1]][:runs]
    limits = {"x1": 1, "x2": (None, 1)}
    result = kc.compare(system("-x1", "-x2 + u"), None, [0, 5], starts, state_limits=limits)
    np.testing.assert_allclose(result.violation["law"], [1, 3, 0][:runs])


def test_a_start_outside_the_state_limits_comes_back():
    limits = {"input_limits": 1, "state_limits": {"v": 0.3}}
    result = kc.compare(spring(), kc.mpc(spring(), 1, 1, **limits), TIMES, [0, 1.2], **limits)
    assert result.violation["law"] == pytest.approx(1.5)
    assert " 150% " in str(result)
    assert result.recovered["law"].all()
    assert not result.fallbacks["law"].any()


def test_a_crane_far_outside_its_state_limits_has_a_plan_under_a_rate_limit():
    crane = kc.polysys(
        "3000 x'' + 16000 (cos(a) a'' - sin(a) a'^2) = F - 100 x'\n"
        "8 a'' + cos(a) x'' + 9.81 sin(a) = 0",
        inputs=["F"],
    )
    limits = {"input_limits": 3000, "rate_limits": 3000, "state_limits": {"a": 0.05, "x_dot": 1}}
    law = kc.mpc(crane, np.diag([4, 1, 400, 100]), 2000**-2, **limits)
    for swing in (0.4, 1.0):
        assert law.plan([0, 0, swing, 0]).states[2, -8:].max() < swing


def test_the_horizon_covers_the_travel_of_a_slow_rudder():
    ship = system("x2", "(x2 - 8000 x2^3 + 0.1 u) / 100")
    problem = {"Q": np.diag([400, 1e4]), "R": 25, "input_limits": 0.61}
    law = kc.mpc(ship, **problem, rate_limits=0.005, sample_time=2)
    result = kc.compare(ship, law, [0, 600], [1.57, 0], **problem)
    assert result.settling_time["law"] < 300


def test_a_reference_is_reached_within_the_limits():
    law = kc.mpc(spring(), 1, 0.1, reference="x", input_limits=2.5, state_limits={"v": 0.4})
    result = kc.compare(spring(), law, TIMES, [0, 0], references={"x": 1})
    x, v = result.responses["law"][0].states
    assert x[-1] == pytest.approx(1, abs=1e-3)
    assert v.max() == pytest.approx(0.4, abs=0.004)


def test_integral_action_removes_an_offset_and_does_not_wind_up_at_a_state_limit():
    law = kc.mpc(spring(), 1, 0.1, reference="x", integral_action={"x": 2}, sample_time=0.1)
    heavier = kc.polysys({"x": "v", "v": "-1.5 x - 0.3 v - x^3 + u"}, inputs=["u"])
    result = kc.compare(heavier, law, 2 * TIMES, [0, 0], references={"x": 1})
    assert result.responses["law"][0].states[0, -1] == pytest.approx(1, abs=1e-4)

    options = {"reference": "x", "integral_action": {"x": 2}, "sample_time": 0.1}
    law = kc.mpc(spring(), 1, 0.1, state_limits={"x": (-1, 0.6)}, **options)
    reference = np.where(TIMES < 7, 1.0, 0.0)
    with pytest.warns(UserWarning, match="x = 1, past its limit of 0.6"):
        result = kc.compare(spring(), law, 3 * TIMES, [0, 0], references={"x": reference})
    x = result.responses["law"][0].states[0]
    assert x.max() < 0.61
    assert abs(x[180:]).max() < 0.02


@pytest.mark.parametrize("plant", [spring(), pendulum()], ids=["continuous", "discrete"])
def test_it_plans_from_an_estimate(plant):
    model = kc.lift(plant, degree=2)
    position = plant.state_labels[0]
    options = {"reference": position, "integral_action": {position: 1}, "input_limits": 2}
    estimator = kc.estimator(model, 1, 0.01, outputs=position)
    law = kc.output_feedback(kc.mpc(model, 1, 0.1, **options), estimator)
    assert law.input_labels == [position, f"{position}_ref"]
    times = 0.1 * np.arange(200)
    result = kc.compare(plant, law, times, [[0.3, 0.2], [0, 0]], references={position: 0.5})
    for response in result.responses["law"]:
        assert response.states[0, -1] == pytest.approx(0.5, abs=1e-3)
        assert np.abs(response.inputs).max() <= 2


def test_an_estimator_that_does_not_survive_sampling_is_refused():
    plant = system("x2", "9 x1 + u")
    law = kc.mpc(plant, 1, 1, sample_time=0.3)
    with pytest.raises(kc.DesignError, match=r"with a sample every 0.3, the loop is not stable"):
        kc.output_feedback(law, kc.estimator(kc.lift(plant), 1, 1e-4, outputs="x1"))


def test_a_stiff_plant_with_two_inputs_far_from_the_origin():
    plant = system(
        "-1e5 (x1 - x2) + 1e4 a", "-(x2 - 300) + 1e-3 (x1 - 300)^2 + b", inputs=["a", "b"]
    )
    problem = {"Q": 1, "R": 1, "operating_point": ([300, 300], [0, 0]), "input_limits": 3}
    laws = {"LQR": kc.jacobian_lqr(plant, **problem), "MPC": kc.mpc(plant, **problem)}
    result = kc.compare(plant, laws, [0, 6], [350, 320], **problem)
    assert result.recovered["MPC"].all()
    assert result.cost["MPC"] < 1.002 * result.cost["LQR"]


def test_a_vehicle_in_steady_motion_keeps_its_lane():
    plant = kc.polysys({"x": "v cos(a)", "y": "v sin(a)", "a": "w"}, inputs=["v", "w"])
    problem = {"Q": np.diag([0, 1, 1]), "R": 1, "operating_point": ([0, 0, 0], [10, 0])}
    limits = {"state_limits": {"a": 0.1}}
    result = kc.compare(
        plant, kc.mpc(plant, **problem, **limits), [0, 5], [0, 2, 0], **problem, **limits
    )
    assert result.recovered["law"].all()
    assert result.violation["law"] < 0.005


@pytest.mark.parametrize("x", [[1e3, 0], [1e30, -1e30], [1e200, 0], [-5, 0], [1e-300, 0]])
@pytest.mark.filterwarnings("ignore:MPC found no plan")
def test_any_finite_state_gets_an_input_within_the_limits_in_silence(x, capfd):
    plant = system("x2", "exp(x1) - 1 + sqrt(1 + x1) u")
    step = kc.mpc(plant, 1, 1, input_limits=(-2, 1), state_limits={"x2": 1}).start()
    assert all(-2 <= step(x) <= 1 for _ in range(3))
    assert capfd.readouterr() == ("", "")


def test_without_a_plan_it_follows_the_last_one_and_then_lqr_and_counts():
    plant = system("x1 + 0.1 x2", "x2 + 0.1 (sqrt(1 + x1) - 1 + u)", dt=0.1)
    law = kc.mpc(plant, 1, 1, input_limits=50, horizon=20)
    planned = law.plan([0.5, 0]).inputs[0]
    step = law.start()
    step([0.5, 0])
    with pytest.warns(UserWarning, match="MPC found no plan at x = "):
        inputs = [step([-2, 0]).item() for _ in range(7)]
    np.testing.assert_allclose(inputs[:5], planned[1:6], atol=1e-12)
    np.testing.assert_allclose(inputs[5:], (kc.jacobian_lqr(plant, 1, 1).K @ [2, 0]).item())
    assert step.fallbacks == 7
    step([0.5, 0])
    assert step.fallbacks == 7
    with pytest.raises(kc.DesignError, match="finds no plan"):
        law.plan([-2, 0])

    linear = system("x1 + 0.1 x2", "x2 + 0.1 (0.5 x1 + u)", dt=0.1)
    with pytest.warns(UserWarning, match="no plan"):
        result = kc.compare(linear, law, [0, 10], [[-2, 0], [0.1, 0]])
    assert result.fallbacks["law"][0] > 5
    assert result.fallbacks["law"][1] == 0
    assert "found no plan at" in str(result)


def test_a_measurement_that_is_nan_is_an_error():
    law = kc.mpc(spring(), 1, 1)
    for call in (law, law.start(), law.plan):
        with pytest.raises(ValueError, match=r"finite|NaN"):
            call([np.nan, 0])


def test_it_prints_its_choices_and_plots_its_plan_with_the_limits():
    law = kc.mpc(spring(), 1, 1, input_limits=1, rate_limits=5, state_limits={"x + v": (-0.5, 1.2)})
    for words in ("Sample time", "horizon", "Scaling", "rate of u", "x + v", "locally optimal"):
        assert words in str(law)
    assert "plan[0]" not in str(law)
    axes = law.plot_plan([1, 0]).axes.ravel()
    assert [ax.get_ylabel() for ax in axes] == ["x", "v", "u", "x + v"]
    assert {-0.5, 1.2} <= {line.get_ydata()[0] for line in axes[3].lines}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state_limits": {"x": (1, 2)}}, r"keep x within \(1, 2\), but the operating point"),
        ({"state_limits": {"x": (1, -1)}}, "state_limits of x"),
        ({"state_limits": {"x": (-1, 0), "1 x": (0.5, 1)}}, "on x and 1 x contradict"),
        ({"state_limits": {"u": 1}}, "u is an input"),
        ({"state_limits": {"w": 1}}, "'w'"),
        ({"state_limits": {"__import__('os')": 1}}, "state_limits"),
        ({"state_limits": [1, 2]}, "must be a dict"),
        ({"input_limits": (1, 2)}, "input_limits"),
        ({"rate_limits": (0, 1)}, "rate of u"),
        ({"sample_time": -1}, "sample_time"),
        ({"horizon": 0}, "horizon is 0"),
        ({"horizon": 2.5}, "horizon is 2.5"),
        ({"horizon": 10**9}, "past the limit of 1,000"),
        ({"terminal_cost": "none"}, "terminal_cost"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        kc.mpc(spring(), 1, 1, **options)


def test_a_sample_time_that_cannot_hold_the_plant_is_refused():
    with pytest.raises(kc.DesignError, match="sample_time"):
        kc.mpc(system("x2", "100 sin(x1) + u"), 1, 1, sample_time=1)
    with pytest.raises(kc.DesignError, match=r"plant is discrete with dt = 0.1"):
        kc.mpc(pendulum(), 1, 1, sample_time=0.2)
