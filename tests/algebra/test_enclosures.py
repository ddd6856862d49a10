import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from koopman_control.algebra import enclosures
from koopman_control.algebra.enclosures import TaylorModel, Unbounded
from koopman_control.algebra.functions import from_sympy

x, y = sp.symbols("x y")
BOX = np.array([0.9, 0.5])
POINTS = np.reshape(np.meshgrid(*np.linspace(-BOX, BOX, 41).T), (2, -1))


def model(order):
    return TaylorModel(dict(zip((x, y), enclosures.linear_forms(np.eye(2)))), BOX, order)


@pytest.mark.parametrize("order", [3, 5, 7])
@pytest.mark.parametrize(
    "expr",
    [
        sp.sin(2 * x) * y**2 + sp.cos(x - y),
        sp.sin(x) / (1 + sp.sin(x) ** 2 / 4),
        sp.exp(-3 / (2 + x)) * y,
        sp.sqrt(1 + x) + sp.log(1 + y),
        sp.tanh(2 * x) + sp.tan(y) + sp.atan(x * y) + sp.asin(y),
        x * sp.Abs(x) + sp.Abs(y - 2) + sp.Max(x, -1) + sp.sign(x + 1),
        sp.atan2(1 + y, 4 + x) + (2 + x) ** y,
        (x + y) ** 9,
    ],
    ids=str,
)
def test_a_function_lies_within_its_envelope(expr, order):
    taylor = model(order)
    centre, envelope = taylor.split(taylor(from_sympy(expr)))
    truth = np.vectorize(sp.lambdify((x, y), expr))(*POINTS)
    assert centre.degree <= order
    assert (np.abs(truth - centre(POINTS)) <= envelope(POINTS) + 1e-9).all()
    assert not (envelope.degrees < 2).any()


def test_the_remainder_of_a_sine_is_nearly_tight():
    p = model(3)(sp.sin(x))
    (cubic,) = np.flatnonzero(p.degrees == 3)
    ends = p.centres[cubic] + p.radii[cubic] * np.array([-1, 1])
    np.testing.assert_allclose(ends, [-1 / 6, (np.sin(0.9) - 0.9) / 0.9**3], atol=5e-4)


@pytest.mark.parametrize("expr", [1 / (x - 0.8), sp.sqrt(x + 0.5), sp.Abs(x - 0.5), sp.tan(2 * x)])
def test_a_pole_or_a_kink_in_the_box_is_refused(expr):
    with pytest.raises(Unbounded):
        model(3)(from_sympy(expr))


_, X, Y = sp.ring("x y", sp.ZZ)
COEFFICIENTS = st.lists(st.integers(-5, 5), min_size=6, max_size=6)


@given(COEFFICIENTS, COEFFICIENTS)
def test_products_derivatives_and_substitution_agree_with_sympy(first, second):
    basis = enclosures.monomials(2, 0, 2)
    p, q = (enclosures.polynomial(basis, np.array(each, float)) for each in (first, second))
    P, Q = (
        sum(c * X**i * Y**j for c, (i, j) in zip(each, basis.tolist())) for each in (first, second)
    )
    ours = enclosures.Substitution([q, p - 1.0])(p * q).derivative(1)
    truth = (P * Q).compose([(X, Q), (Y, P - 1)]).diff(Y)
    expected = {k: float(c) for k, c in truth.terms() if c}
    assert dict(zip(map(tuple, ours.powers.tolist()), ours.centres)) == expected
