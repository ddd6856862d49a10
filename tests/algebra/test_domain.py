"""Domains, against what is known of each function and against sampled values."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from koopman_control.algebra.intervals import undefined_term
from koopman_control.systems.polysys import as_plant
from tests.support import system

x, y, u = sp.symbols("x1 x2 u")


def term_of(text, **ranges):
    rhs = as_plant(system(text, "0")).equations.rhs
    return undefined_term(rhs, {sp.Symbol(name): ends for name, ends in ranges.items()})


@pytest.mark.parametrize(
    "text",
    [
        "x1 x2^3 + exp(x1) sin(x2) + tanh(u)",
        "1/(1 + x1^2 x2^2)",
        "1/(x1^2 + x1 + 1)",
        "sqrt(x1^2 + x2^2)",
        "1/(1.1 - 0.1 cos(x1)^2)",
        "log(1 + exp(x1))",
        "1/(exp(x1) + exp(x2))",
        "sqrt(abs(x1)) + sqrt(max(x2, 0))",
        "asin(sin(x1)/2) + tan(tanh(x1))",
        "2^x1 + x1/(1 + abs(x1))",
    ],
)
def test_what_is_defined_everywhere(text):
    assert term_of(text) is None


@pytest.mark.parametrize(
    "text",
    [
        "u sqrt(1 + x1)",
        "1/(x1^2 + x1 - 1)",
        "1/(x1^2 + x2^2)",
        "1/(1 + cos(x1))",
        "log(x1^2)",
        "tan(x1)",
        "asin(2 sin(x1))",
        "atanh(sin(x1))",
        "acosh(x1^2)",
        "x1^x2",
        "sin(1/x1)",
        "sqrt(1000 - log(1 + x1^2))",
    ],
)
def test_what_is_not(text):
    assert term_of(text) is not None


def test_limits_keep_an_input_in_its_domain():
    assert term_of("tan(u) + sqrt(1 + u)", u=(-1, 1)) is None
    assert term_of("tan(u)", u=(-1, 2)) == sp.tan(u)
    assert term_of("log(1 + u)", u=(-1, 1)) == sp.log(1 + u)


FUNCTIONS = [sp.sqrt, sp.log, sp.sin, sp.tanh, sp.atan, sp.asin, lambda a: 1 / a, lambda a: a**2]
EXPRESSIONS = st.recursive(
    st.sampled_from([x, y, 1 + x**2, 2 + sp.cos(y), 1 - y]),
    lambda parts: (
        st.builds(lambda f, a: f(a), st.sampled_from(FUNCTIONS), parts)
        | st.builds(sp.Add, parts, parts)
        | st.builds(sp.Mul, parts, parts)
    ),
    max_leaves=5,
)


@given(EXPRESSIONS)
def test_what_is_said_to_be_defined_has_finite_values(expr):
    points = np.meshgrid(*[np.linspace(-8, 8, 33)] * 2)
    with np.errstate(all="ignore"):
        values = sp.lambdify([x, y], expr)(*points)
    assert np.isfinite(values).all() or undefined_term([expr]) is not None
