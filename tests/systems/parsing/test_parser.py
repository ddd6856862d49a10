import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import koopman_control as kc

x1, x2, mu = sp.symbols("x1 x2 mu")


def read(text):
    return kc.polysys({"x1": text, "x2": 0}, params={"mu": 2}).equations["x1"]


# fmt: off
READINGS = [
    ("x1^2", x1**2), ("x1**2", x1**2), ("x1²", x1**2), ("x1^{12}", x1**12), ("x₁¹⁰", x1**10),
    ("2x1", 2 * x1), ("2 x1 x2", 2 * x1 * x2), ("x1²x2", x1**2 * x2), ("x1^2x2", x1**2 * x2),
    ("1e-3*x1", x1 / 1000), ("1.5×10⁻³", sp.Rational(3, 2000)), (".5x1", x1 / 2), ("½x1", x1 / 2),
    ("1/3", sp.Rational(1, 3)), ("8/3x1", 8 * x1 / 3), ("sqrt(24)", 2 * sp.sqrt(6)),
    ("−x1·x2", -x1 * x2), ("-x1^2", -(x1**2)), ("2^3^2", 512), ("x1 - -x2", x1 + x2),
    ("μ x1", mu * x1), ("µ x1", mu * x1), (" x1\n +\u00a0x2\t", x1 + x2),
    ("x1(1 - x2)", x1 * (1 - x2)), ("[x1 + 1](x2)", (x1 + 1) * x2), ("x1/mu x2", x1 * x2 / mu),
    ("sin²(x1)", sp.sin(x1) ** 2), ("x1/2/mu", x1 / (2 * mu)), ("2^-1", sp.S.Half),
    ("x(2) + x(1).^2", x2 + x1**2), ("x[0] - np.sin(x[1])", x1 - sp.sin(x2)),
    ("x_1./x_{2}", x1 / x2),
    (r"\frac{\mu}{2}\left(x_1 + 1\right)", mu * (x1 + 1) / 2), (r"x_1x_2 \cdot 2", 2 * x1 * x2),
    (r"\sin^{2} x_1 \cos x_2", sp.sin(x1) ** 2 * sp.cos(x2)), ("e^{-x1}", sp.exp(-x1)),
    ("x1|x1|", x1 * sp.Abs(x1)), ("sec(x1) math.pi", sp.pi / sp.cos(x1)),
    (r"\sqrt{x_1}", sp.sqrt(x1)),
    ("sin x1", sp.sin(x1)), ("x2 sin²x1 cos x2", x2 * sp.sin(x1) ** 2 * sp.cos(x2)),
    ("x1 cosμ", x1 * sp.cos(mu)), (r"\sin 2x_1 \cos x_2", sp.sin(2 * x1) * sp.cos(x2)),
    (r"\sin\pi\,x_1", sp.sin(sp.pi * x1)), (r"\sin\frac{x_1}{2}", sp.sin(x1 / 2)),
    (r"\ln|x_1|", sp.log(sp.Abs(x1))), ("x^3_1", x1**3), ("x^{10}_{2}x²₁", x2**10 * x1**2),
    ("2^x_1", 2**x1), ("{x}_{1}^{2}", x1**2), (r"\frac12x_1", x1 / 2), (r"\frac1\mu", 1 / mu),
    (r"\frac{x_1}2", x1 / 2), (r"\sqrt2x_1", sp.sqrt(2) * x1), (r"\mu~x_1", mu * x1),
    (r"{1 \over 1 + {x_1 \over 2}}", 1 / (1 + x1 / 2)), ("x[2] - x[1]", x2 - x1),
    (0.1, sp.S(1) / 10), ("√2 π", sp.sqrt(2) * sp.pi),
]
REFUSALS = [
    ("x3", "'x3' is not declared"), ("X1", "Did you mean 'x1'"), ("x1x2", r"x1\*x2"),
    ("0,5*x1", "decimal comma"), ("nan*x1", "not a finite"), (float("nan"), "NaN"), (1j, "complex"),
    ("sqrt(-1)", "complex"), ("2j", "Complex"), ("1/0", "infinite"), ("1e999", "limit"),
    ("x1 +", "ends too early"), ("(x1", "ends too early"), ("x1)", "unexpected"), ("", "ends"),
    ("x1 2", "follows another"), ("x1/2mu", "Add brackets"), ("sin x1 x2", "ambiguous"),
    ("floor(x1)", "not supported"), ("sin(t)", "Make time a state"), (None, "NoneType"),
    ("__import__('os').system('true')", "not declared"), ("x1.real", "unexpected"),
    ("9^9^9", "limit"), ("(x1+x2+mu)^100000", "limit"), ("1e99999999999", "limit"),
    ("((9^99)^99)^99", "limit"), ("exp(exp(exp(100)))", "limit"), ("(x1^90)^90", "limit"),
    ("(x1+x2+mu+1)^90", "limit"), ("exp(10^30 log(3))", "limit"), (sp.floor(x1), "floor"),
    ("x1(t)", "at a time"), ("x1(k-1)", "at a time"), ("x1[2]", "index"), ("1/2pi", "brackets"),
    ("3/2mu", "brackets"), ("1,000", "groups thousands"), ("tanh(" * 9 + "x1" + ")" * 9, "limit"),
    (sp.Function("f")(x1), "plain symbol"), ("x[1]", "can mean x1, or x2"), ("x(3)", "an index"),
    (r"\sin \mu x_1", "ambiguous"), ("\frac{1}{2}", "raw string|not declared"),
    ("x1'", "derivative"), ("sin -x1", "needs brackets"), ("ln 2 x1", "ambiguous"),
    ("sin x1^2", "ambiguous"), (r"\frac123", "follows another"), (r"\frac-12", "needs braces"),
    (r"1 \over 2 \over x_1", "not supported"), ("{" * 99 + r"1 \over 2" + "}" * 99, "limit"),
    ("max(x1)", "two or more"), ("sat(x1)", "clip"), (r"\int x_1", "not supported"),
    (sp.I * x1, "complex"), (sp.Symbol("y"), "not declared"), ((x1 + x2) ** 100000, "limit"),
]
# fmt: on


@pytest.mark.parametrize(("text", "meaning"), READINGS)
def test_reads_what_people_type(text, meaning):
    assert read(text) == meaning


@pytest.mark.parametrize(("text", "message"), REFUSALS, ids=lambda value: str(value)[:20])
def test_refuses_and_names_the_equation(text, message):
    with pytest.raises(kc.EquationError, match=message) as caught:
        read(text)
    assert "equation of x1" in str(caught.value)


@pytest.mark.parametrize(
    "text", ["(" * 10_000 + "x1" + ")" * 10_000, "x1^" * 10_000 + "2", "x1+" * 40_000], ids=range(3)
)
def test_refuses_deep_or_long_text(text):
    with pytest.raises(kc.EquationError, match="limit"):
        read(text)


def test_points_at_the_place():
    with pytest.raises(kc.EquationError, match="character 8"):
        read("x1 + 2*y")


@pytest.mark.parametrize(
    "name", ["lambda", "gamma", "E", "I", "S", "N", "Q", "pi", "sin", "exec", "λ", "t0"]
)
def test_declared_names_are_plain_symbols(name):
    plant = kc.polysys({"x": f"{name}*x"}, params={name: 3})
    assert plant.dynamics(0, [2], []) == [6]
    assert kc.lift(plant).A == [[3]]


def test_a_number_that_could_be_a_product_is_refused():
    with pytest.raises(kc.EquationError, match=r"2\*e1"):
        kc.polysys({"e1": "2e1"})


def test_sympy_symbols_match_by_name():
    plant = kc.polysys({sp.Symbol("x", real=True): -sp.Symbol("x", positive=True) * 0.5})
    assert plant.equations == {"x": -sp.Symbol("x") / 2}


leaves = st.sampled_from(
    [("x1", x1), ("x2", x2), ("mu", mu), ("3", sp.S(3)), ("0.25", sp.S(1) / 4)]
)
trees = st.recursive(
    leaves,
    lambda sub: st.one_of(
        st.builds(
            lambda a, b, s: (f"({a[0]}{s}{b[0]})", a[1] - b[1]),
            sub,
            sub,
            st.sampled_from(["-", " − "]),
        ),
        st.builds(
            lambda a, b, s: (f"({a[0]}{s}({b[0]}))", a[1] * b[1]),
            sub,
            sub,
            st.sampled_from(["*", "·", " "]),
        ),
        st.builds(
            lambda a, s: (f"({a[0]}{s})", a[1] ** 2), sub, st.sampled_from(["^2", "**2", "²"])
        ),
    ),
    max_leaves=8,
)


@given(trees)
def test_text_means_its_tree(tree):
    assert sp.expand(read(tree[0]) - tree[1]) == 0


@given(st.text("x12mu+-*/^() .,e²√sin", max_size=15))
def test_any_text_is_read_or_refused(text):
    try:
        expr = read(text)
    except kc.EquationError as error:
        assert "x1" in str(error)
    else:
        assert expr.free_symbols <= {x1, x2, mu}


def test_a_long_sum_evaluates():
    plant = kc.polysys(
        {"x1": "+".join(f"x1^{i} x2^{j}" for i in range(30) for j in range(30)), "x2": 0}
    )
    np.testing.assert_allclose(plant.dynamics(0, [0.1, 0.2], [])[0], 1 / 0.9 / 0.8)
