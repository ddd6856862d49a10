import control as ct
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import koopman_control as kc
from koopman_control.algebra.intervals import extremes

DISTANCE = "(x + 100)^2 + (y - 0.3)^2"


def point_mass():
    equations = {"x": "-0.1 x + ux", "y": "uy"}
    outputs = {"gap": "(x - c)^2 + (y - 0.3)^2"}
    return kc.polysys(equations, inputs=["ux", "uy"], outputs=outputs, params={"c": -100})


def violation(plant, start, limits, horizon=60, law=None, **options):
    result = kc.compare(plant, law, [0, horizon], start, state_limits=limits, **options)
    return result.violation["law"]


@pytest.mark.parametrize(
    "limits",
    [
        {DISTANCE: (1, None)},
        {DISTANCE: (1, 1e9)},
        {"gap": (1, None)},
        {f"sqrt({DISTANCE})": (1, None)},
        {"hypot(x + 100, y - 0.3)": (1, None)},
        {f"{DISTANCE} - 1": (0, None)},
        {f"1 - ({DISTANCE})": (None, 0)},
        {f"1e-6 ({DISTANCE})": (1e-6, None)},
        {"x^2 + 200 x + y^2 - 0.6 y": (-9999.09, None)},
        {"sqrt(x^2 + 200 x + y^2 - 0.6 y + 10000.09)": (1, None)},
        {"((x + 100) cos(1) + (y - 0.3) sin(1))^2/9 + (x + 100.3 - y)^2": (1, None)},
        {"(x + 100)^4 + (y - 0.3)^4": (1, None)},
        {"max(abs(x + 100), abs(y - 0.3))": (1, None)},
        {f"min({DISTANCE}, (x - 5)^2 + (y - 9)^2)": (1, None)},
    ],
)
def test_the_centre_of_an_obstacle_is_all_of_its_range(limits):
    assert violation(point_mass(), [-300, 0.3], limits) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("horizon", "sample_time"), [(60, None), (1e5, None), (2000, 40)])
def test_a_brief_collision_shows_its_depth_and_a_near_miss_shows_none(horizon, sample_time):
    misses = np.linspace(0, 1.05, 15)
    starts = [[-3e3, 0.3 + miss] for miss in misses]
    found = violation(point_mass(), starts, {"gap": (1, None)}, horizon, sample_time=sample_time)
    np.testing.assert_allclose(found, (1 - misses**2).clip(0), atol=0.01)
    assert found[-1] == 0


def test_a_run_around_an_obstacle_does_not_hit_it():
    plant = kc.polysys({"x": "-y", "y": "x + u"}, inputs="u")
    # Stored points lie 0.3 apart, so the chords between them pass within 0.99.
    assert violation(plant, [1.001, 0], {"x^2 + y^2": (1, None)}, horizon=300) == 0


def test_a_peak_after_a_late_pulse_is_found():
    plant = kc.polysys("x' = -100 x + 100 u", inputs=["u"])
    times = [0, 500.3, 500.301, 500.4, 500.401, 1000]
    push = {"u": [0, 0, 3, 3, 0, 0]}
    result = kc.compare(plant, None, times, [0], state_limits={"x": (None, 1)}, disturbances=push)
    assert result.violation["law"] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_and_the_order_of_the_states_do_not_count(unit):
    plant = kc.polysys({"y": "u", "x": "-0.1 x"}, inputs="u")
    limits = {f"(x/{unit} + 100)^2 + y^2": (1, None)}
    assert violation(plant, [0.6, -300 * unit], limits) == pytest.approx(0.64, abs=0.01)


@pytest.mark.parametrize("wall", [0, 100, 10_000])
def test_a_wall_for_a_state_that_drifts_is_measured_from_the_start(wall):
    car = kc.polysys({"s": "v", "v": "u"}, inputs="u")
    cruise = {"operating_point": ([0, 10], [0]), "Q": np.diag([0, 1])}
    starts = [[wall - 20, 10], [wall - 40, 10]]
    found = violation(car, starts, {"s": (None, wall)}, horizon=5, **cruise)
    np.testing.assert_allclose(found, [30 / 20, 10 / 40])


@pytest.mark.parametrize("low", [None, 0, 1e-6])
def test_the_outside_of_a_circle_keeps_its_range(low):
    plant = kc.polysys({"a": "-1e-3 a", "b": "u"}, inputs="u")
    found = violation(plant, [6, 0], {"a^2 + b^2": (low, 9)})
    assert found == pytest.approx(3, rel=1e-5)


def test_an_output_of_a_black_box_can_be_limited():
    table = ct.nlsys(
        lambda t, x, u, p: -x + u,
        lambda t, x, u, p: np.interp(x, [-9, 0, 1, 9], [-1, 0, 2, 3]),
        states=["x"],
        inputs=["u"],
        outputs=["y"],
    )
    assert violation(table, [1], {"y": (None, 1)}) == pytest.approx(1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(-9, 9), min_size=9, max_size=9))
def test_an_expanded_sum_of_squares_has_the_least_squares_minimum(entries):
    rows = np.reshape(entries, (3, 3))
    residuals = sp.Matrix(rows) * sp.Matrix([*sp.symbols("a b"), 1])
    best = np.linalg.lstsq(rows[:, :2], -rows[:, 2])[0]
    least = np.sum((rows @ [*best, 1]) ** 2)
    assert extremes(sp.expand(residuals.dot(residuals)))[0] == pytest.approx(least, abs=1e-9)
