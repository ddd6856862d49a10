"""The bridge to CasADi, against SymPy's own evaluation and closed forms."""

import casadi as ca
import numpy as np
import pytest
import sympy as sp

from koopman_control.algebra.functions import named_functions
from koopman_control.algebra.taylor import Remainder
from koopman_control.numeric import rosenbrock
from koopman_control.numeric.graphs import ColumnCall, Graph, function, to_graph
from koopman_control.numeric.remainders import RemainderFunction

FUNCTIONS = named_functions(1)
X, Y, K = sp.symbols("x y k")


def evaluate(expr, points):
    x = Graph.sym("x")
    call = ColumnCall(function([x, Graph.sym("p", 0)], [to_graph([expr], {X: x})]))
    return call(np.array([points]), np.zeros(0))[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_has_sympy_s_value(name):
    expr = FUNCTIONS[name](X + (1 if name in ("acosh", "arccosh") else 0)) / X**1.5 + 2**X
    points = np.linspace(0.1, 0.9, 37)  # whole blocks of columns, and a rest
    expected = [float(expr.subs(X, point)) for point in points]
    np.testing.assert_allclose(evaluate(expr, points), expected, rtol=1e-13)


@pytest.mark.parametrize("x", [0, 1e-9, 0.5, 40, 1e4])
def test_a_remainder_has_its_closed_form_near_and_far(x):
    remainder = RemainderFunction(Remainder(sp.cos(K * X), (X,), (2,)), [X, Y], [K])
    expected = -2 * np.sinc(x / np.pi) ** 2  # (cos(2 x) - 1) / x^2
    assert remainder(np.array([x, 7.0]), np.array([2.0]))[0] == pytest.approx(expected, rel=1e-11)


def rosenbrock_step(pole, h):
    """One step of y' = pole y from y = 1, with the integral of y^2."""
    y = Graph.sym("y")

    def rates(y):
        return ca.vertcat(pole * y, y**2)

    step = rosenbrock.step(rates, y, h, rosenbrock.factorise(ca.jacobian(rates(y), y), h))
    return np.array(function([y], [ca.vertcat(step.state, step.integral)])(1)).ravel()


def test_the_rosenbrock_step_has_order_three():
    errors = [rosenbrock_step(-1, h) - [np.exp(-h), -np.expm1(-2 * h) / 2] for h in (0.01, 0.005)]
    np.testing.assert_allclose(errors[0] / errors[1], 16, rtol=0.05)


def test_the_rosenbrock_step_damps_a_stiff_mode():
    assert abs(rosenbrock_step(-1e9, 1.0)[0]) < 1e-8
