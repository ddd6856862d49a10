import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from sympy.printing.latex import modifier_dict

import koopman_control as kc
from koopman_control.algebra.printing import interval, inwards, latex, vectors_apart


@pytest.mark.parametrize("ending", sorted(modifier_dict))
def test_an_ending_is_no_accent(ending):
    for name in (f"T{ending}", f"alpha{ending.title()}"):
        assert latex(sp.Symbol(name)) == name
        assert latex(sp.Symbol(f"{name}2") ** 3) == f"{name}_{{2}}^{{3}}"
        assert latex(sp.Symbol(f"x_{name}")) == f"x_{{{name}}}"


@pytest.mark.parametrize(
    ("name", "shown"),
    [("theta1", r"\theta_{1}"), ("i_alpha", r"i_{\alpha}"), ("Rho", "Rho"), ("x1_a", "x_{1 a}")],
)
def test_greek_letters_and_subscripts(name, shown):
    assert latex(sp.Symbol(name)) == shown


def test_states_render_as_their_names():
    source = kc.polysys({"Tabs": "-Tabs + imag^2", "imag": "-imag + u"}, inputs=["u"])
    for item in (source, kc.lift(source), kc.jacobian_lqr(source, 1, 1)):
        assert "imag" in item._repr_latex_()
        assert "|" not in item._repr_latex_()
    assert r"\dot{Tabs}" in source._repr_latex_()


@given(st.floats(-1e12, 1e12), st.floats(1e-9, 1e3))
def test_the_ends_of_a_range_show_its_width(low, width):
    high = low + width
    shown = [float(end) for end in interval(low, high).strip("()").split(",")]
    assert shown[1] - shown[0] == pytest.approx(high - low, rel=0.02)


@given(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6))
def test_a_guaranteed_range_is_never_widened(low, high):
    shown = [float(end) for end in inwards(low, high, 4)]
    assert low <= shown[0] and shown[1] <= high


def test_points_get_the_digits_in_which_they_differ():
    points = [[1 / 3, 300.0001], [1 / 3 + 1e-16, 300.0002]]
    assert vectors_apart(points) == ["(0.33333, 300.0001)", "(0.33333, 300.0002)"]
