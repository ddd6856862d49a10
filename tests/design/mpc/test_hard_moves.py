"""MPC on moves that limits make long, and on limits that are far, curved or never reached."""

import control as ct
import numpy as np
import pytest

import koopman_control as kc
from tests.support import system

MASS = kc.polysys("x'' = u", inputs=["u"])
PUCK = kc.polysys("x'' = ux; y'' = uy", inputs=["ux", "uy"])
CART = kc.polysys(
    """D = 1.1 - 0.1 cos(th)^2
    x' = v; th' = w
    v' = (-0.08 sin(th) w^2 + 0.981 cos(th) sin(th) + F)/D
    w' = (-0.08 cos(th) sin(th) w^2 + F cos(th) + 10.791 sin(th))/(0.8 D)""",
    inputs=["F"],
)
CART_TASK = {"Q": np.diag([1e3, 1e3, 0.01, 0.01]), "R": 0.01, "input_limits": 80}
MOTOR = kc.polysys(
    "id' = -50 id + w iq + 100 vd; iq' = -50 iq - w id - 10 w + 100 vq; w' = 30 iq - 0.5 w",
    inputs=["vd", "vq"],
)
ON_POSITION = {"Q": np.diag([1, 0]), "R": 1e-4, "input_limits": 1}
# Fuller's problem: the least integral of x^2 for x'' = u and |u| <= 1 is this times x(0)^(5/2).
FULLER = 0.7640


def run(plant, task, times, start, references=None, **options):
    """Return the comparison of one run, which must need no fallback, and its response."""
    law = kc.mpc(plant, **task, **options)
    result = kc.compare(plant, law, times, start, references=references, **task)
    assert not result.fallbacks["law"].any()
    return result, result.responses["law"][0]


@pytest.mark.parametrize("distance", [20, 500])
def test_a_long_move_costs_what_fullers_optimum_does(distance):
    result, _ = run(MASS, ON_POSITION, [0, 3 * distance**0.5], [distance, 0], sample_time=0.05)
    assert result.cost["law"] == pytest.approx(FULLER * distance**2.5, rel=0.01)


@pytest.mark.parametrize("drag", ["0", "1e-9 x2^3"])
def test_a_long_move_in_discrete_time(drag):
    plant = system("x1 + 0.1 x2 + 0.005 u", f"x2 + 0.1 u - {drag}", dt=0.1)
    result, _ = run(plant, ON_POSITION, 0.1 * np.arange(400), [200, 0])
    assert 0.1 * result.cost["law"] == pytest.approx(FULLER * 200**2.5, rel=0.015)
    plan = kc.mpc(plant, **ON_POSITION).plan([200, 0])
    np.testing.assert_allclose(np.diff(plan.time), 0.1)
    assert abs(plan.states[0, -1]) < 1


def test_a_long_move_under_a_rate_limit():
    result, response = run(MASS, {"Q": 1, "R": 1}, 0.08 * np.arange(500), [10, 0], rate_limits=0.1)
    assert result.cost["law"] < 1.03 * 580  # the optimum, by a convex program
    assert np.abs(np.diff(response.inputs)).max() <= 0.008 * (1 + 1e-9)


def test_a_long_move_with_a_fast_actuator_stops_for_a_wall():
    plant = system("x2", "x3 - 1e-5 x2^3", "20 (u - x3)")
    limits = {"x1": (-0.05, None), "x3": 0.9}
    task = {"Q": np.diag([1, 0, 0]), "R": 0.01, "input_limits": 1, "state_limits": limits}
    result, _ = run(plant, task, [0, 32], [200, 0, 0])
    assert result.violation["law"] < 0.01
    assert result.cost["law"] < 1.02 * FULLER * 200**2.5 / 0.9**0.5


def test_an_unstable_plant_stays_up_through_a_long_move():
    plant = system("x2", "u - 0.9 x3", "x4", "14 x3 - 1.2 u")
    task = {"Q": np.diag([10, 0, 1, 0]), "R": 0.1, "input_limits": 1}
    result, _ = run(plant, task, [0, 45], [200, 0, 0, 0], sample_time=0.05)
    assert result.recovered["law"].all()


def test_a_mode_that_rings_for_long_is_not_planned_on_long_intervals():
    plant = system("x2", "-100 x1 - x1^3 + u")
    task = {"Q": np.diag([100, 1]), "R": 1e-3, "input_limits": 1}
    _, response = run(plant, task, np.linspace(0, 5, 501), [1, 0], sample_time=0.02)
    # A force of 1 against the velocity takes 4 / 100 off the amplitude in each period.
    amplitude = np.hypot(response.states[0, -1], response.states[1, -1] / 10)
    assert amplitude == pytest.approx(1 - 0.04 * 5 * 10 / (2 * np.pi), abs=0.01)


@pytest.mark.parametrize("task", [ON_POSITION, {"Q": 1, "R": 1, "rate_limits": 0.1}])
def test_a_horizon_that_is_too_short_gets_a_warning(task):
    warning = r"horizon of .* is too short.* Leave out `horizon`"
    with pytest.warns(UserWarning, match=warning):
        kc.mpc(MASS, **task, horizon=30).plan([20, 0])
    with pytest.warns(UserWarning, match=warning):
        kc.compare(MASS, kc.mpc(MASS, **task, horizon=30), [0, 1], [20, 0])


def test_a_lifted_terminal_cost_with_a_valley_does_not_park_the_cart():
    short = {"sample_time": 0.02, "horizon": 20}
    _, response = run(CART, CART_TASK, [0, 5], [0, 0.5, 0, 0], **short)
    assert np.abs(response.states[:, -1]).max() < 1e-4


def test_the_pole_swings_up_at_the_optimum():
    result, response = run(CART, CART_TASK, [0, 5], [0, np.pi, 0, 0], sample_time=0.02)
    assert result.cost["law"] == pytest.approx(1948.5, rel=0.005)
    assert np.abs(response.states[:, -1]).max() < 1e-4


@pytest.mark.parametrize(("wall", "brake", "room"), [(100, 5, 20), (1e4, 0.5, 200)])
def test_a_cruising_car_stops_for_a_wall(wall, brake, room):
    plant = kc.polysys("s' = v; v' = u", inputs=["u"])
    task = {"Q": np.diag([0, 1]), "R": 1, "input_limits": brake}
    task |= {"operating_point": ([0, 10], [0]), "state_limits": {"s": (None, wall)}}
    _, response = run(plant, task, np.linspace(0, 50, 501), [wall - room, 10])
    assert wall - room / 4 < response.states[0].max() < wall + 1e-3


def test_a_limit_that_cannot_be_kept_gets_a_warning_and_full_braking():
    task = ON_POSITION | {"state_limits": {"x": (-1, None)}}
    with pytest.warns(UserWarning, match="no plan from x = .* that keeps x within its limits"):
        _, response = run(MASS, task, np.linspace(0, 4, 81), [0, -3], sample_time=0.05)
    assert response.states[0].min() == pytest.approx(-4.5, abs=1e-3)


@pytest.mark.parametrize(
    ("limit", "side", "start"),
    [
        ("(x + 100)^2 + (y - 0.3)^2", 0.3, -103),
        ("sqrt((x + 100)^2 + (y - 0.3)^2)", 0.3, -110),
        ("(x + 100)^2 + y^2", 0, -110),
    ],
)
def test_a_far_obstacle_is_passed_at_its_radius_also_between_samples(limit, side, start):
    task = {"Q": 1, "R": 1, "state_limits": {limit: (1, None)}}
    _, response = run(PUCK, task, np.linspace(0, 3, 3001), [start, 0, 0, 0])
    x, _, y, _ = response.states
    assert np.hypot(x + 100, y - side).min() > 0.975
    assert x[-1] > -30


@pytest.mark.parametrize("limit", ["ux^2 + uy^2", "sqrt(ux^2 + uy^2)"])
@pytest.mark.parametrize("rate_limits", [None, 2])
def test_a_limit_on_the_inputs_alone_holds_exactly(limit, rate_limits):
    task = {"Q": 1, "R": 0.01, "state_limits": {limit: (None, 1)}}
    options = {"rate_limits": rate_limits, "sample_time": 0.1}
    _, response = run(PUCK, task, 0.1 * np.arange(60), [20, 0, -10, 3], **options)
    assert 1 - 1e-6 < np.hypot(*response.inputs).max() <= 1 + 1e-12


def test_a_limit_that_is_never_reached_changes_nothing(capfd):
    car = kc.polysys(
        """Ff = 134.6 sin(0.085 atan(9.24 (d - atan2(0.178 W + Vy, Vx))))
        Fr = 159.9 sin(0.133 atan(17.7 atan2(0.147 W - Vy, Vx)))
        Fx = 20 g - 0.67 Vx^2 - 3.99
        X' = Vx cos(psi) - Vy sin(psi); Y' = Vx sin(psi) + Vy cos(psi); psi' = W
        Vx' = (Fx - Ff sin(d))/5.69 + Vy W; Vy' = (Fr + Ff cos(d))/5.69 - Vx W
        W' = (0.178 Ff cos(d) - 0.178 Fx sin(d) - 0.147 Fr)/0.204""",
        inputs=["d", "g"],
    )
    task = {"Q": np.diag([0, 1, 0, 0, 0, 0]), "R": 1e-3, "input_limits": {"d": 2, "g": (0, 1)}}
    task["operating_point"] = [0, 1, 0, 2, 0, 0], [0, 0.3335]
    short = {"sample_time": 0.1, "horizon": 10}
    costs = []
    for limits in (None, {"Y": 100}):
        result, response = run(car, task, [0, 3], [0, 0, 0, 2, 0, 0], state_limits=limits, **short)
        assert response.states[1, -1] == pytest.approx(1, abs=1e-3)
        costs.append(result.cost["law"])
    assert costs[1] == pytest.approx(costs[0], rel=0.02)
    assert capfd.readouterr() == ("", "")


def test_a_current_circle_gives_a_smooth_input_that_rounding_does_not_move():
    task = {"Q": np.diag([1, 0.1, 1]), "R": 0.1, "input_limits": 6}
    task["state_limits"] = {"id^2 + iq^2": (None, 9)}
    law = kc.mpc(MOTOR, **task, rate_limits=500, reference="w")
    starts = [[0, 0, 0], [1e-12, 1e-12, 1e-12]]
    result = kc.compare(MOTOR, law, law.dt * np.arange(200), starts, references={"w": 20}, **task)
    first, second = (response.inputs for response in result.responses["law"])
    np.testing.assert_allclose(first, second, atol=1e-5)
    assert np.abs(np.diff(first[:, 80:], 2)).max() < 1e-3
    assert result.violation["law"].max() < 0.002


def test_the_sample_time_follows_a_ringing_mode_that_feedback_only_damps():
    plant = system("x2", "-100 x1 + u")
    problem = {"Q": np.diag([0, 1]), "R": 4}
    law = kc.mpc(plant, **problem)
    _, P, _ = ct.lqr([[0, 1], [-100, 0]], [[0], [1]], *problem.values())
    assert kc.compare(plant, law, [0, 30], [1, 0], **problem).cost["law"] < 1.02 * P[0, 0]


def test_a_load_that_pushes_against_a_limit_gives_a_steady_input():
    limits = {"input_limits": 5, "state_limits": {"x": 5}}
    law = kc.mpc(MASS, 1, 1, reference="x", **limits)
    times = law.dt * np.arange(150)
    result = kc.compare(MASS, law, times, [4, 0], references=4.9, disturbances=0.2, **limits)
    np.testing.assert_allclose(result.responses["law"][0].inputs[0, -20:], -0.2, atol=1e-3)
    assert result.violation["law"] < 0.001


def test_a_start_just_outside_a_limit_gets_no_kick():
    task = {"Q": 1, "R": 1, "state_limits": {"x": 1}}
    result, _ = run(MASS, task, [0, 10], [1.05, 0])
    assert result.cost["law"] < 2 * 3**0.5 * 1.05**2  # twice the cost of LQR with no limit


def test_integral_action_does_not_make_a_long_move_chatter():
    options = {"reference": "x", "integral_action": {"x": 1}}
    task = {"Q": 1, "R": 1, "input_limits": 1}
    _, response = run(MASS, task, 0.06 * np.arange(800), [0, 0], references=100, **options)
    assert np.abs(np.diff(response.inputs)).sum() < 10
    assert response.states[0, -1] == pytest.approx(100, abs=0.01)


def test_a_long_move_is_planned_in_full_while_a_mode_rings():
    plant = kc.polysys("x1'' = 4 (x2 - x1) + u; x2'' = 4 (x1 - x2)", inputs=["u"])
    plan = kc.mpc(plant, 1, 1, rate_limits=0.1).plan([33, 0, 27, 0])
    middle = (plan.states[0] + plan.states[2]) / 2
    assert middle.min() > -5
    assert abs(middle[-1]) < 1
