import pickle

import control as ct
import numpy as np
import pytest

import koopman_control as kc
from koopman_control.controllers.controller import design_of
from tests.export.laws import build, needs_compiler

VOLTS = 48
CIRCLES = {"vd^2 + vq^2": (None, VOLTS**2), "id^2 + iq^2": (None, 15**2)}
BEYOND = r"within the limits for the reference x = 3\. .* x = 3, past its limit of 2"


def target(law, reference):
    return np.concatenate(design_of(law).policy.target(np.array([float(reference)])))


def motor():
    equations = {
        "id": "(vd - 0.2 id + 0.008 w iq)/0.002",
        "iq": "(vq - 0.2 iq - 4 w (0.002 id + 0.05))/0.002",
        "w": "(0.3 iq - 0.001 w)/0.001",
    }
    return kc.polysys(equations, inputs=["vd", "vq"])


def drive(**options):
    grid = {"sample_time": 5e-4, "horizon": 10}
    return kc.mpc(motor(), 1, 0.1, reference="w", **grid, **options)


def weakening_current(w):
    """The least |id| that puts the voltage on its circle."""
    iq = w / 300
    vd = np.poly1d([0.2, -0.008 * w * iq])
    vq = np.poly1d([0.008 * w, 0.2 * iq + 0.2 * w])
    return (vd**2 + vq**2 - VOLTS**2).roots.max()


@pytest.fixture(scope="module")
def limited_drive():
    return drive(state_limits=CIRCLES)


def test_a_motor_weakens_its_field_as_far_as_the_voltage_needs(limited_drive):
    for w in (350, 400, 550, -400):
        assert target(limited_drive, w)[0] == pytest.approx(weakening_current(w), rel=1e-8)


def test_a_target_within_the_limits_stays_where_it_is(limited_drive):
    free = drive()
    for w in (0, 50, 230):
        np.testing.assert_allclose(target(limited_drive, w), target(free, w), rtol=1e-12)


def test_integral_action_works_along_a_limit_that_the_target_lies_on():
    law = drive(state_limits=CIRCLES, integral_action={"w": 1e4})
    start = target(law, 350)[:3]
    run = kc.compare(motor(), law, [0, 0.15], start, references=350, disturbances={"w": -800})
    assert run.responses["law"][0].states[2, -1] == pytest.approx(350, abs=0.05)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_inputs_take_over_from_each_other_in_any_units(unit, dt):
    rate = f"-x + a + b/{unit} + c"
    equations = {"x": f"x + 0.1 ({rate})" if dt else rate}
    plant = kc.polysys(equations, inputs=["a", "b", "c"], outputs={"y": "x/2 + c"}, dt=dt)
    limits = {"a": 1, "b": 2 * unit}
    R = np.diag([1, 1 / unit**2, 1])
    law = kc.jacobian_lqr(plant, 1e-12, R, reference="y", input_limits=limits)
    # y = (a + b + 3 c)/2, so the cheapest shares are 1 : 1 : 3 until a limit stops one.
    for y, inputs in {2.75: [0.5, 0.5, 1.5], -8: [-1, -1.5, -4.5], 15: [1, 2, 9]}.items():
        np.testing.assert_allclose(target(law, y)[1:] / [1, unit, 1], inputs, rtol=1e-8)


def test_states_with_no_weight_leave_the_limits_their_effect():
    equations = {"p": "-p + q + a", "q": "-2 q + a - b", "r": "-r + q + c"}
    plant = kc.polysys(equations, inputs=["a", "b", "c"])
    limits = {"state_limits": {"q": 0.1, "r": 0.05, "2 q": 0.2}, "input_limits": {"b": 2}}
    law = kc.mpc(plant, np.diag([1, 0, 0]), np.diag([1e3, 1e3, 1e-3]), reference="p", **limits)
    np.testing.assert_allclose(target(law, 2), [2, 0.1, 0.05, 1.9, 1.7, -0.05], rtol=1e-7)


def test_a_target_slides_around_an_obstacle_and_stays_on_its_edge():
    plant = kc.polysys({"x": "u", "y": "v"}, inputs=["u", "v"])
    law = kc.mpc(plant, 1, 1, reference="x", state_limits={"(x - 5)^2 + (y - 0.01)^2": (1, None)})
    for x in np.linspace(3.9, 6.1, 23):
        edge = 0.01 - np.sqrt(max(1 - (x - 5) ** 2, 0))
        assert target(law, x)[1] == pytest.approx(min(edge, 0), abs=1e-7)


def test_a_wall_for_a_state_that_drifts_does_not_bind_the_target():
    car = kc.polysys({"s": "v", "v": "u - v"}, inputs="u")
    cruise = {"operating_point": ([0, 10], [10]), "reference": "v"}
    law = kc.mpc(car, np.diag([0, 1]), 1, state_limits={"s + 2 v": (None, 30)}, **cruise)
    np.testing.assert_allclose(target(law, 20)[1:], [20, 20])


def test_compare_measures_the_cost_from_the_target_within_the_limits():
    plant = kc.polysys({"x": "-x + a + b"}, inputs=["a", "b"])
    law = kc.jacobian_lqr(plant, 1, 1, reference="x", input_limits={"a": 1})
    result = kc.compare(plant, law, [0, 10], [5], references=5, input_limits={"a": 1})
    assert result.cost["law"] == pytest.approx(0, abs=1e-12)


def lag():
    return kc.polysys({"x": "-x + u"}, inputs="u")


@pytest.mark.parametrize(
    "use",
    [
        lambda law: law([0, 3]),
        lambda law: law.plan([0, 3]),
        lambda law: list(map(law.start(), [[0, 1], [0, 3], [0, 4]])),
        lambda law: pickle.loads(pickle.dumps(law))([0, 3]),
        lambda law: kc.compare(lag(), law, [0, 2], [[0], [1]], references=3),
    ],
)
def test_a_reference_beyond_a_limit_gives_one_warning(use):
    law = kc.mpc(lag(), 1, 1, reference="x", state_limits={"x": 2})
    law([0, 2])  # on the limit is not beyond it
    with pytest.warns(UserWarning, match=BEYOND) as caught:
        use(law)
    assert [each.filename for each in caught] == [__file__]


def test_a_reference_beyond_a_limit_is_no_fallback_and_the_plant_stops_there():
    law = kc.mpc(lag(), 1, 1, reference="x", state_limits={"x": 2})
    with pytest.warns(UserWarning, match=BEYOND):
        result = kc.compare(lag(), law, [0, 8], [0], references=3)
    assert not result.fallbacks["law"].any()
    assert result.responses["law"][0].states[0, -1] == pytest.approx(2, abs=0.01)


def test_a_continuous_law_names_the_input_that_cannot_hold_its_reference():
    law = kc.jacobian_lqr(lag(), 1, 1, reference="x", input_limits=2)
    with pytest.warns(UserWarning, match="x = 3. .* u = 3, past its limit of 2") as caught:
        kc.compare(lag(), law, [0, 8], [0], references=3, input_limits=2)
    assert len(caught) == 1


def test_a_plant_without_equations_gets_the_warning_too():
    def update(t, x, u, params):
        return u - np.interp(x, [-9, -1, 1, 9], [-5, -1, 1, 5])

    table = ct.nlsys(update, None, states=["x"], inputs=["u"], outputs=["x"])
    law = kc.jacobian_lqr(table, 1, 1, reference="x", input_limits=2)
    law([0, 2])
    with pytest.warns(UserWarning, match="x = 5. .* u = 3, past its limit of 2"):
        law([0, 5])


@needs_compiler
@pytest.mark.filterwarnings("ignore:found no equilibrium within the limits")
def test_c_finds_the_targets_of_python(tmp_path):
    equations = {"x": "-x - x^3/50 + a + b + c", "z": "-z + a b"}
    plant = kc.polysys(equations, inputs=["a", "b", "c"])
    limits = {"a": 1, "b": 2, "c": 3}
    law = kc.jacobian_lqr(plant, 1, 1, reference="x", input_limits=limits)
    kc.export_c(law, tmp_path, name="law", sample_time=0.01, reference_limits={"x": (-6, 6)})
    references = [1, 3, 4, 4.3, 5.5, -4, 0.5]  # 5.5 is beyond the limits
    measurements = np.array([[*target(law, r)[:2] + 0.1, r] for r in references])
    in_c = build(tmp_path, "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    statuses, inputs = in_c(measurements)
    assert not any(statuses)
    np.testing.assert_allclose(inputs, law(measurements.T).T, atol=1e-8)
