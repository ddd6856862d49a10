from dataclasses import replace

import numpy as np
import pytest

import koopman_control as kc
from koopman_control.systems.equilibria.operating_point import read_point
from koopman_control.systems.equilibria.point import Point
from koopman_control.systems.equilibria.set_points import SetPoints
from koopman_control.systems.polysys import as_plant
from tests.coordinates import change
from tests.support import engineering, plant, system


def test_finds_the_closed_form():
    point = kc.find_equilibrium(plant("duffing"), {"x1": 2})
    np.testing.assert_allclose([*point.states, *point.inputs], [2, 0, 6], atol=1e-12)
    point = kc.find_equilibrium(system("0.5 x1 + u", outputs={"y": "x1^3"}, dt=1), [8])
    np.testing.assert_allclose([*point.states, *point.inputs], [2, 1])


def test_the_guess_picks_the_branch():
    source = system("-x1 + u", outputs={"y": "x1^2"})
    assert kc.find_equilibrium(source, {"y": 4}, guess=([-1], [0])).states == pytest.approx([-2])
    with pytest.raises(kc.DesignError, match="least residual"):
        kc.find_equilibrium(source, {"y": -1})


def test_a_point_that_is_no_equilibrium_is_refused_with_its_residual():
    with pytest.raises(kc.DesignError, match=r"residual is \(0, -6\)"):
        kc.jacobian_lqr(plant("duffing"), 1, 1, operating_point=([2, 0], [0]))
    with pytest.raises(kc.DesignError, match="find_equilibrium"):
        kc.lqr(kc.lift(plant("dc_motor")), 1, 1)


def test_small_units_do_not_hide_a_residual():
    with pytest.raises(kc.DesignError, match="not an equilibrium"):
        kc.jacobian_lqr(system("-1e-3 x1 + 1e-9 u"), 1e16, 1, operating_point=([5e-8], [0]))


def test_physical_plants():
    magnet = system("x2", "9.81 - 4.8e-4 x3^2/x1^2", "(u - 11 x3)/0.4")
    current = 0.006 * np.sqrt(9.81 / 4.8e-4)
    for guess in (None, [0.006, 0, 0.8]):
        assert kc.find_equilibrium(magnet, {"x1": 0.006}, guess=guess).states[2] == pytest.approx(
            current
        )
    tanks = system("u - sqrt(x1)", "sqrt(x1) - 2 sqrt(x2)")
    assert kc.find_equilibrium(tanks, {"x2": 4}).states == pytest.approx([16, 4])
    assert "x = (4, 1)" in repr(kc.find_equilibrium(tanks, {"u": 2}))


SPRING = system("x2", "-x1 - 0.3 x2 - x1^3 + u")
LAG = system("-x1 + u")


def accepted(source, x, u):
    """Return the operating point that a design takes (x, u) for."""
    return np.concatenate(read_point((x, u), as_plant(source))).tolist()


@pytest.mark.parametrize("noise", [2.5e-27, -1e-17, 3e-13, 1e-11])
def test_noise_in_a_velocity_is_removed(noise):
    assert accepted(SPRING, [1.5, noise], [4.875]) == [1.5, 0, 4.875]
    assert accepted(SPRING, [noise, -noise], [noise / 3]) == [0, 0, 0]
    assert accepted(system("x2", "-x1 + u"), [2, noise], [2]) == [2, 0, 2]
    assert accepted(system("x2", "u"), [2, noise], [noise]) == [2, 0, 0]
    sampled = system("x1 + 0.1 x2", "x2 + 0.1 (u - x1^3)", dt=0.1)
    assert accepted(sampled, [2, noise], [8]) == [2, 0, 8]


@pytest.mark.parametrize("unit", [1e-15, 1e-6, 1e6, 1e15])
@pytest.mark.parametrize("scaled", [[1, 0], [0, 1], [1, 1]])
def test_noise_and_errors_are_told_apart_in_any_units(unit, scaled):
    units = replace(change(SPRING, "names"), state_units=unit ** np.array(scaled))
    source, clean = units.plant(), units.x([1.5, 0])
    assert accepted(source, units.x([1.5, 1e-22]), [4.875]) == [*clean, 4.875]
    for x, u in [([1.5, 1e-4], 4.875), ([1.5, 0], 4.8), ([1.5, 0], 0)]:
        with pytest.raises(kc.DesignError, match="not an equilibrium"):
            accepted(source, units.x(x), [u])


def test_noise_that_is_an_equilibrium_itself_is_removed():
    assert accepted(LAG, [1e-25], [1e-25]) == [0, 0]
    cart, _ = engineering("cartpole")
    assert accepted(cart, [1e-17, 0, 0, 0], [0]) == [0] * 5


@pytest.mark.parametrize(
    ("source", "x", "u"),
    [
        (LAG, [1e-12], [1e-12]),
        (LAG, [1e-18], [1e-18]),
        (SPRING, [1e-12, 0], [1e-12]),
        (system("-x1 + 1e-30 u"), [1e-30], [1]),
        (system("-x1 - 1e50 x1^3 + u"), [1e-25], [2e-25]),
        (system("-x1 + 1e-20 x1^2 + u"), [1], [1]),
        (system("x2", "u"), [1e-12, 0], [0]),
        (system("-x1 + x2 + u", "-x2 + v", inputs=["u", "v"]), [1e3, 1e-12], [1e3, 1e-12]),
        (system("x2", "9.81 - 9.81e-18 u^2/x1^2"), [1e-9, 0], [1]),
        (system("u - sqrt(x1)"), [1e-24], [1e-12]),
    ],
)
def test_small_real_values_survive(source, x, u):
    assert accepted(source, x, u) == x + u


@pytest.mark.parametrize(
    ("source", "x", "u"),
    [
        (LAG, [1e-12], [0]),
        (system("-x1 + 1e-12 + u"), [0], [0]),
        (system("-x1 + 1e-20 u"), [0], [1]),
        (system("-x1 + 1e9 u"), [1e-6], [0]),
        (system("1e-15 (u - x1)"), [2], [1]),
        (system("x1 + 1e-11 (u - x1)", dt=1e-11), [2], [1]),
        (system("-(x1 - 1e7) - (x1 - 1e7)^3 + u"), [1e7 + 1.5], [0]),
        (system("log(x1) + u"), [0], [0]),
    ],
)
def test_a_near_miss_is_refused(source, x, u):
    with pytest.raises(kc.DesignError, match="not an equilibrium"):
        accepted(source, x, u)


@pytest.mark.parametrize(
    ("source", "x", "u"),
    [
        (system("1e9 (a + b - c) - x1 + u", params={"a": 0.1, "b": 0.2, "c": 0.3}), [0], [0]),
        (system("1e-16 - x1 - x1^3 + u"), [0], [0]),
        (system("x2", "-sin(x1) + u"), [np.pi, 0], [0]),
        (system("-(x1 - 1e9)^3 + u"), [1e9 + 0.1], [1e-3]),
        (system("x1 + 1e-9 (u - x1^2)", dt=1e-9), [2**0.5], [2]),
    ],
)
def test_rounding_does_not_spoil_an_equilibrium(source, x, u):
    assert accepted(source, x, u) == x + u


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("kind", ["state", "input", "time"])
def test_the_search_does_not_depend_on_units(kind, unit):
    magnet = system("x2", "9.81 - 4.8e-4 x3^2/x1^2", "(u - 11 x3)/0.4")
    current = 0.006 * np.sqrt(9.81 / 4.8e-4)
    tanks = system("u - sqrt(x1)", "sqrt(x1) - 2 sqrt(x2)")
    for source, x, u in [
        (SPRING, [1.5, 0], [4.875]),
        (magnet, [0.006, 0, current], [11 * current]),
        (tanks, [16, 4], [4]),
    ]:
        for seed in (0, 1):
            units = change(source, kind, unit, seed)
            point = kc.find_equilibrium(units.plant(), {"x1": units.x(x)[0]})
            np.testing.assert_allclose(np.abs(point.states), units.x(x), rtol=1e-10)
            np.testing.assert_allclose(np.abs(point.inputs), units.u(u), rtol=1e-10)


@pytest.mark.parametrize("rhs", ["1e-12 (x1^2 + 1)", "x1^2 + 1e-12", "1/x1", "exp(-x1)"])
def test_no_equilibrium_is_invented(rhs):
    with pytest.raises(kc.DesignError, match="found no equilibrium"):
        kc.find_equilibrium(system(rhs, inputs=[]))


def test_the_branch_without_a_guess():
    point = kc.find_equilibrium(plant("dc_motor"), {"x2": 0.2})
    np.testing.assert_allclose([*point.states, *point.inputs], [0.42431, 0.2, 0.37643], rtol=1e-4)


def test_spare_inputs_are_shared_whatever_their_units():
    for unit in (1, 1e3, 1e-3):
        point = kc.find_equilibrium(system(f"-x1 + u + {unit} v", inputs=["u", "v"]), {"x1": 2})
        np.testing.assert_allclose(point.inputs, [1, 1 / unit])


def test_a_multiple_root_and_a_distant_one():
    assert kc.find_equilibrium(system("u - x1^3"), {"u": 0}, guess=([1], [0])).states == 0
    far = system("x2", "-(x1 - 1e7) - (x1 - 1e7)^3 + u")
    assert kc.find_equilibrium(far, {"u": 4.875}).states == pytest.approx([1e7 + 1.5, 0], abs=1e-8)


def test_a_set_point_outlives_a_store_that_another_thread_clears():
    class Cleared(dict):
        def __setitem__(self, key, value):
            """Lose the entry at once."""

    set_points = SetPoints(as_plant(SPRING), ["x1"])
    set_points._known = Cleared()
    rest = set_points.follow(Point(np.zeros(2), np.zeros(1)), np.array([1.5]))
    assert rest.u == pytest.approx([4.875])
