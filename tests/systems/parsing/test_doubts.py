"""Text that may mean something else gets a warning. Any other warning fails a test here."""

import re

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import koopman_control as kc

x, e, u, g, k, m = sp.symbols("x e u g k m")
PARAMS = {"g": 9.81, "k": 5, "m": 2}


def read(text, other="e"):
    plant = kc.polysys({"x": text, other: 0}, inputs=["u"], params=PARAMS)
    return plant.equations["x"]


@pytest.mark.parametrize(
    ("text", "reading", "other"),
    [
        ("u/m k^2", u * k**2 / m, u / (m * k**2)),
        ("u/m x^2", u * x**2 / m, u / (m * x**2)),
        ("1/k m", m / k, 1 / (k * m)),
        ("x^2/2 m", m * x**2 / 2, x**2 / (2 * m)),
        ("u/(m + k) g", u * g / (m + k), u / ((m + k) * g)),
        (r"\sin k\,x", x * sp.sin(k), sp.sin(k * x)),
        ("sin k*x", x * sp.sin(k), sp.sin(k * x)),
        ("√g x", sp.sqrt(g) * x, sp.sqrt(g * x)),
        ("e^-x/k", sp.exp(-x) / k, sp.exp(-x / k)),
        ("x^1/2", x / 2, sp.sqrt(x)),
        ("e^-k x", sp.exp(-k) * x, sp.exp(-k * x)),
        ("e^-k/x", sp.exp(-k) / x, sp.exp(-k / x)),
    ],
)
def test_a_warning_shows_both_readings_in_forms_that_need_none(text, reading, other):
    with pytest.warns(UserWarning, match="equation of x") as caught:
        assert read(text, "v") == reading
    [warning] = caught
    assert warning.filename == __file__
    shown = re.search(r"read as (.*), not as (.*)\. Write", str(warning.message))
    assert (read(shown[1], "v"), read(shown[2], "v")) == (reading, other)


@pytest.mark.parametrize(
    ("text", "reading", "other"),
    [
        ("e^{-g/k x}", sp.exp(-g * x / k), "g/(k x)"),
        ("exp(-8750/8.3 (x + 273))", sp.exp(-87500 * (x + 273) / 83), "8750/(8.3 (x + 273))"),
        (r"\tanh k\left(x - u\right)", sp.tanh(k) * (x - u), r"\tanh(k (...))"),
        (r"\tanh k|x|", sp.tanh(k) * sp.Abs(x), r"\tanh(k (...))"),
    ],
)
def test_a_doubt_within_a_function(text, reading, other):
    with pytest.warns(UserWarning, match=re.escape(f"not as {other}")):
        assert sp.expand(read(text, "v") - reading) == 0


def test_constants_that_the_text_defines_are_doubted_as_parameters_are():
    with pytest.warns(UserWarning, match=r"1/\(R C\)"):
        assert kc.polysys("R = 10; C = 2; x' = 1/R C x").equations["x"] == x / 5
    with pytest.warns(UserWarning, match=r"cos\(a x\)"):
        assert kc.polysys(r"a = 2; x' = \cos a\,x").equations["x"] == sp.cos(2) * x


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        ("g/k sin(x)", g * sp.sin(x) / k),
        ("1/2 m x^2", m * x**2 / 2),
        ("pi/4 k^2 x", sp.pi * k**2 * x / 4),
        ("k/m x^3", k * x**3 / m),
        ("u/m (1 - x)", u * (1 - x) / m),
        ("k/m g/x", k * g / (m * x)),
        ("x/(k + x) m", x * m / (k + x)),
        ("u/m*k", u * k / m),
        ("exp(-1/2 x^2)", sp.exp(-(x**2) / 2)),
        ("exp(g/k (1/x - 1))", sp.exp(g * (1 / x - 1) / k)),
        (r"\cos x\,u + \sin k\cos x", sp.cos(x) * u + sp.sin(k) * sp.cos(x)),
        ("√2 x + x^3/3", sp.sqrt(2) * x + x**3 / 3),
        ("1e-3e", e / 1000),
        ("-x+2e-3*e", e / 500 - x),
        ("2e-3 e - 4e-02x", e / 500 - x / 25),
        ("2E-3x", x / 500),
    ],
)
def test_the_usual_forms_pass_without_a_word(text, reading):
    assert sp.expand(read(text) - reading) == 0


@pytest.mark.parametrize(
    ("text", "other"),
    [
        ("e'' = -4e-2e' + u", "4*e - 2*e'"),
        ("E' = -E + tanh(16E-12I); I' = E - I", "16*E - 12*I"),
        ("E'=-E+tanh(16E-4)", "16*E - 4"),
        ("e' = 2e+3(u - e)", "2*e + 3*(...)"),
        (r"\ddot e = -4e-2\,\dot e + u", r"4*e - 2*\dot e"),
        ("e_1' = -2e1", "2*e1"),
    ],
)
def test_a_number_that_may_hold_a_state(text, other):
    with pytest.warns(UserWarning, match=re.escape(f"not as {other}")):
        kc.polysys(text, inputs=["u"])


@given(st.integers(2, 99), st.sampled_from("+-"), st.integers(1, 20), st.sampled_from("xeu"))
def test_a_sum_without_spaces_is_never_a_number_in_silence(first, sign, second, name):
    with pytest.warns(UserWarning, match="not as") as caught:
        read(f"{first}e{sign}{second}{name}")
    other = re.search(r"not as (.*)\. Write", str(caught[0].message))[1]
    assert read(other) == first * e + int(f"{sign}{second}") * sp.Symbol(name)


factors = st.sampled_from([("x", x), ("u", u), ("k", k), ("m^2", m**2), ("(1 + g)", 1 + g)])
fractions = st.sampled_from(
    ["(%s)/(%s)", r"\frac{%s}{%s}", r"{%s \over %s}", r"{\frac {%s}{%s}}", "[%s]/[%s]"]
)
frames = st.sampled_from(
    [
        "x' = %s",
        r"{\displaystyle {dx \over dt}=%s,}",
        "der(x) = %s; // a comment",
        "dx = 0 ...\n + (0 ...\n + %s);",
    ]
)


@given(st.lists(factors, min_size=2, max_size=4), fractions, frames)
def test_a_bracketed_divisor_is_read_in_silence_in_every_frame(chosen, fraction, frame):
    texts, values = zip(*chosen)
    written = frame % (fraction % (texts[0], " * ".join(texts[1:])))
    plant = kc.polysys(written, inputs=["u"], params=PARAMS)
    assert sp.cancel(plant.equations["x"] - values[0] / sp.Mul(*values[1:])) == 0


@pytest.mark.parametrize(
    ("line", "outputs", "added"),
    [
        ("dt = 0.01", None, []),
        ("damping = 0.2; delta = 2; density = 1e3; dt = 1", None, []),
        ("drag = v^2", ["drag"], []),
        ("dpos = v; domega = x; dz = 0", None, ["pos", "omega", "z"]),
        ("dangle = v", ["angle"], ["angle"]),
        ("dt = 1; dz = sin(t)", None, ["t", "z"]),
    ],
)
def test_a_name_that_starts_with_d_need_be_no_rate(line, outputs, added):
    plant = kc.polysys(f"dx = v; dv = -x + u; {line}", inputs=["u"], outputs=outputs)
    assert plant.state_labels == ["x", "v", *added]


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("dx = -x; drag = x^2", "rag"),
        ("dx = -x; doffset = 0", "offset"),
        ("dx = -x; dm = 0.3", "m"),
        ("dx = sin(t); dt = 0.01", "t"),
        ("xdot = -x; mdot = 0.2", "m"),
    ],
)
def test_a_rate_that_may_be_a_quantity(text, state):
    with pytest.warns(UserWarning, match=f"makes {state} a state"):
        assert kc.polysys(text).state_labels == ["x", state]


@pytest.mark.parametrize(
    "text",
    [
        "dx = [u -2*x];",
        "dx = [u\n -2*x];",
        r"\dot x = [u \\ -2x]",
        r"\dot x = \left[\begin{array}{l} u \\ - 2x \end{array}\right]",
    ],
)
def test_a_sum_that_may_be_a_vector(text):
    with pytest.warns(UserWarning, match="not as the entries of a vector"):
        assert kc.polysys(text, inputs=["u"]).equations == {"x": u - 2 * x}


def test_two_ways_to_count():
    with pytest.warns(UserWarning, match="counts from 0"):
        kc.polysys("dx(1) = u[1]", inputs=2)


@pytest.mark.parametrize(
    ("text", "unused"),
    [
        ("x1' = x2; x2' = u; y = x1", ["y"]),
        ("x1' = x2; x2' = u; a = 2 x1; y = a + u; g = 9.81", ["y"]),
        ("p = x(1); v = x(2); dx = [v; u]; y = [x(1); v]", ["y1", "y2"]),
        ("x1[k+1] = x2[k]; x2[k+1] = u[k]; y[k] = x1[k]", ["y"]),
    ],
)
def test_a_signal_that_nothing_uses_may_be_an_output(text, unused):
    with pytest.warns(UserWarning, match=re.escape(f"outputs={unused}")):
        assert kc.polysys(text, inputs=["u"]).output_labels == ["x1", "x2"]
    assert kc.polysys(text, inputs=["u"], outputs=iter(unused)).output_labels == unused
    assert kc.polysys(text, inputs=["u"], outputs=["x2"]).output_labels == ["x2"]
