"""Rounded points, against equilibria in closed form."""

import control as ct
import numpy as np
import pytest

import koopman_control as kc
from koopman_control.systems.equilibria.operating_point import read_point
from koopman_control.systems.polysys import as_plant, as_true_plant
from tests.coordinates import change
from tests.support import ENGINEERING, engineering, system

MOVED = "not exactly an equilibrium"
ROOT_2 = 2**0.5
SPRING = system("x2", "-x1^2 - x2 + u")


def refined(source, x, u):
    with pytest.warns(UserWarning, match=MOVED):
        return np.concatenate(read_point((x, u), as_true_plant(source)))


def four_digits(values):
    return [float(f"{value:.4g}") for value in values]


def runaway(offset):
    """It has no equilibrium: 4 exp(d / 10) = d has no root."""
    heat = f"0.004 exp((x1 - {offset})/10)"
    return system(f"100 (x2 - x1) + {heat} + 0 u", f"100 (x1 - x2) - 0.001 (x2 - {offset})")


@pytest.mark.parametrize("offset", [0, 300, 30_000, 3_000_000])
def test_a_slow_drift_is_no_equilibrium_at_any_offset(offset):
    plant = runaway(offset)
    point = [offset + 5] * 2, [0]
    for function in (kc.region_of_attraction, lambda p, **o: kc.jacobian_lqr(p, 1, 1, **o)):
        with pytest.raises(kc.DesignError, match="not an equilibrium"):
            function(plant, operating_point=point)


def test_the_search_does_not_take_a_slow_drift_for_rest():
    with pytest.raises(kc.DesignError, match="found no equilibrium"):
        kc.find_equilibrium(runaway(3_000_000), guess=([3_000_005] * 2, [0]))


@pytest.mark.parametrize(
    ("source", "x", "u", "truth"),
    [
        (system("u - x1^2"), [1.414], [2], [ROOT_2, 2]),
        (system("u - x1^2"), [1.41421], [2], [ROOT_2, 2]),
        (system("u^2 - x1"), [2], [1.414], [2, ROOT_2]),
        (SPRING, [1.414, 1e-20], [2], [ROOT_2, 0, 2]),
        (system("x2", "u - sin(x1)"), [3.142, 0], [0], [np.pi, 0, 0]),
        (system("x1 + 0.01 (u - x1^2)", dt=0.01), [1.414], [2], [ROOT_2, 2]),
        (system("(x1 - 1000) (x1 - 1001) + u"), [999.999], [0], [1000, 0]),
        (system("u - (x1 - pi)^2"), [3.142], [0], [np.pi, 0]),
        (system("u - (x1 - pi)^3"), [3.142], [0], [np.pi, 0]),
        (system("u - x1^2", "-x2^3"), [1.414, 0], [2], [ROOT_2, 0, 2]),
        (system("u - x1^2", "-sqrt(x2)"), [1.414, 0], [2], [ROOT_2, 0, 2]),
        (system("u - abs(x1 - pi)"), [3.142], [0], [np.pi, 0]),
        # Every point of a circle is an equilibrium.
        (system("x2 (x1^2 + x2^2 - 3)", "u + x1^2 + x2^2 - 3"), [1.414, 1], [0], [ROOT_2, 1, 0]),
    ],
)
def test_a_rounded_point_becomes_the_true_one(source, x, u, truth):
    np.testing.assert_allclose(refined(source, x, u), truth, rtol=1e-11, atol=0)


@pytest.mark.parametrize("x", [1000.3, 1000.5, 999.3])
def test_the_fourth_digit_does_not_hide_another_equilibrium(x):
    with pytest.raises(kc.DesignError, match="not an equilibrium"):
        read_point(([x], [0]), as_plant(system("(x1 - 1000) (x1 - 1001) + u")))


@pytest.mark.parametrize("kind", ["state", "input", "time"])
@pytest.mark.parametrize("unit", [1e-9, 0.37, 1e9])
def test_units_do_not_decide(kind, unit):
    units = change(SPRING, kind, unit, seed=1)
    source = units.plant()
    found = refined(source, units.x([1.414, 0]), units.u([2]))
    x, u = found[:2] / units.state_units, found[2] / units.input_units[0]
    assert x[0] ** 2 == pytest.approx(u, rel=1e-13)
    assert [*x, u] == pytest.approx([ROOT_2, 0, 2], rel=1e-3)
    with pytest.raises(kc.DesignError, match="not an equilibrium"):
        read_point((units.x([1.42, 0]), units.u([2])), as_plant(source))


@pytest.mark.filterwarnings(f"ignore:.*{MOVED}")
@pytest.mark.parametrize("name", ENGINEERING)
def test_a_published_point_of_a_physical_plant(name):
    source, problem = engineering(name)
    x, u = problem["operating_point"]
    found = read_point((four_digits(x), four_digits(u)), as_plant(source))
    np.testing.assert_allclose(np.concatenate(found), [*x, *u], rtol=1e-3, atol=1e-12)
    np.testing.assert_allclose(source.dynamics(0, *found), 0, atol=1e-10)


@pytest.mark.parametrize(("precision", "accuracy"), [(np.float64, 1e-13), (np.float32, 2e-6)])
def test_a_plant_without_equations(precision, accuracy):
    def update(t, x, u, params):
        level = np.interp(float(x[0]), [0, 1, 2], [0, 1, 4])
        return [precision(u[0]) - precision(level)]

    source = ct.nlsys(update, None, inputs=1, states=1)
    assert refined(source, [1.333], [2]) == pytest.approx([4 / 3, 2], rel=accuracy)
    with pytest.raises(kc.DesignError, match="not an equilibrium"):
        read_point(([1.3], [2]), as_true_plant(source))


def test_a_rounded_steady_motion():
    vehicle = system("x4 cos(x3)", "x4 sin(x3)", "v", "u - x4^2", inputs=["u", "v"])
    point = [0, 0, 3.142, 1.414], [2, 0]
    with pytest.warns(UserWarning, match="x3 by -0.00041.*x4 by 0.00021"):
        law = kc.jacobian_lqr(vehicle, np.diag([0, 1, 1, 1]), 1, operating_point=point)
    assert law.operating_point.states == pytest.approx([0, 0, np.pi, ROOT_2], rel=1e-13)
    assert "x1 may drift" in str(law)


def test_every_function_uses_the_refined_point():
    model = kc.lift(SPRING, degree=2)
    exact = kc.jacobian_lqr(SPRING, 1, 1, operating_point=([ROOT_2, 0], [2]))

    def run(point):
        return kc.compare(SPRING, exact, [0, 9], [1, 0], operating_point=point).cost["law"]

    functions = [
        lambda point: kc.jacobian_lqr(SPRING, 1, 1, operating_point=point)([1, 0]),
        lambda point: kc.lqr(model, 1, 1, schedule=False, operating_point=point)([1, 0]),
        lambda point: kc.state_feedback(model, [[1, 1]], operating_point=point)([1, 0]),
        lambda point: kc.estimator(model, 1, 1, operating_point=point).L,
        lambda point: kc.loop_transfer(SPRING, exact, operating_point=point).A,
        lambda point: model.minimal_ss(*point, linearized=True).A,
        lambda point: model.modes(*point, linearized=True).eigenvalues,
        run,
    ]
    for function in functions:
        with pytest.warns(UserWarning, match="x1 by 0.00021, from 1.414 to 1.414214") as caught:
            result = function(([1.414, 0], [2]))
        assert len(caught) == 1
        np.testing.assert_allclose(result, function(([ROOT_2, 0], [2])), rtol=1e-8, atol=1e-10)


def test_a_target_that_is_exact_under_other_parameters_stays():
    plant = system("u - a x1", params={"a": 1})
    options = {"operating_point": ([2], [2.0002]), "params": {"a": 1.0001}}
    assert kc.compare(plant, None, [0, 1], [2], **options).cost["law"] == pytest.approx(0)
