"""Equations as people write them, against the same plant as a dict of right-hand sides."""

import re

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import koopman_control as kc

PARAMS = {"m": 2, "c": 0.3, "k": 5}
POINT = [0.7, -0.4], [1.3]
SPRING_RATES = [-0.4, (1.3 + 0.3 * 0.4 - 5 * 0.7**3) / 2]

SPRINGS = [
    "m x'' + c x' + k x^3 = u",
    "u = m*x''(t) + c*x'(t) + k*x(t)**3",
    "m d^2x/dt^2 + c dx/dt + k x³ = u",
    "m d²x/dt² + c d/dt(x) + k x³ - u = 0",
    "m*xddot + c*xdot + k*x^3 = u",
    "m ẍ + c ẋ + k x³ = u",
    "x' = v; v' = (u - c v - k x^3)/m",
    "x′ = v, v′ = (u - c v - k x^3)/m.",
    "dx/dt = v\ndv/dt = (u - c v - k x^3)/m",
    "x1_dot = x2\nx2_dot = (u - c x2 - k x1^3)/m",
    "dx = v\ndv = (u - drag - k x^3)/m\ndrag = c v",
    "dxdt(2) = (u(1) - c*x(2) - k.*x(1).^3)./m;  % force\ndxdt(1) = x(2);",
    "dx[0] = x[1]  # speed\ndx[1] = (u[0] - c*x[1] - k*np.power(x[0], 3))/m",
    "\ufeff# a spring\r\n\r\nF = k x^3\r\nx' = v  # m/s\r\nm v' = u - c v\r\n    - F\r\n",
    "x' = v\nv' = (u - c v ...\n - k x^3)/m",
    r"$m\ddot{x} + c\dot x + kx^3 = u$",
    r"\[ m\frac{d^2 x}{dt^2} + c\,\frac{\mathrm{d}x}{\mathrm{d}t} + k x^{3} = u \]",
    r"""\begin{align*} \dot{x}_1 &= x_2, \label{eq:a} \\
        \dot{x_2} &= \frac{1}{m}\left(u - c \cdot x_2 \right. \nonumber \\
        &\quad \left. - kx_1^3\right). \end{align*}""",
    r"\dot\theta = \omega, \quad m\dot{\omega} = u - c\omega - k\theta^3",
    "x' = v    (1)\nm v' = u - c v - k x^3\t(2.1)",
    "M = m + 0 x\nF(x, x') = c x' + k x^3\nM x^{(2)} + F(x, x') = u",
    "K = k x^2\nm x'' + c x' + K(x) x = u",
    r"{\displaystyle m{d^{2}x \over dt^{2}}+c{dx \over dt}+kx^{3}=u\,.}",
    r"{\displaystyle m{\ddot {x}}(t)+c{\frac {d}{dt}}x(t)+kx^{3}=u},",
    r"""{\displaystyle {\begin{aligned}{\dot {x}}_{1}&=x_{2},\\[6pt]
        m{\frac {\mathrm {d} x_{2}}{\mathrm {d} t}}&=u-cx_{2}-kx^3_1.\end{aligned}}}""",
    r"{\displaystyle {\begin{cases}x'_1=x_2\\{\dot {x}}_2={u-cx_2-kx_1^3 \over m}\end{cases}}}",
    r"""\begin{bmatrix} \dot x \\ m \dot v \end{bmatrix} =
        \begin{bmatrix} v \\ u - cv
        - kx^3 \end{bmatrix}""",
    "$m x'' = u - cx' - kx^3$",
    r"\dot x = v\qquad(2) \\ m\dot v = u - cv  (3) \\ - kx^3 \quad (4)",
    r"\dot\theta _{1}=\theta _{2} \\ m{\dot {\theta _{2}}}=u-c\theta _{2}-k\theta _{1}^{3}",
    r"m\ddot x = \begin{array}{l} u - c\dot x \\ - kx^3 \end{array}",
    r"F_\mathrm{s} = kx^3 \\ m\ddot x = u - c\dot x - F_\text{s}",
    "m x'' = [u - c x' - k x^3]",
    "der(x) = v; m*der(v) = u[1] - c*v - k*x^3;",
    "dxdt = [x(2); (u - c*x(2) - k*x(1)^3)/m];",
    "xdot = [x(2), (u - c*x(2) - k*x(1)^3)/m]';",
    "dy = [y(2)  % speed\n      -k/m*y(1)^3 + ... the spring\n (u - c*y(2))/m];",
    "x1 = x(1); x2 = x(2);\ndx = [\n x2; ...\n (u - c*x2 - k*x1^3)/m;\n];",
    "f = @(t, y) [y(2); (u - c*y(2) - k*y(1)^3)/m];",
    """function dxdt = spring(~, x, u)
    %{
    dxdt(3) = 1;
    %}
    global c k m
    dxdt = zeros(2,1);
    dxdt(1,:) = x(2);
    dxdt(2) = (u - c*x(2) ...
        - k*x(1)^3)/m;
    end""",
    "der(x) = v; // position\nm*der(v) = u - c*v - k*x^3 // force balance",
    """model Spring "hardening"
      parameter Real n(unit="1") = 3 "power";
      Real x(start=1); input Real u;
    equation /* der(x) = 0;
      */ m*der(der(x)) + c*der(x) + k*x^n = u;
      annotation(experiment(StopTime=1));
    end Spring;""",
    "D(x) ~ v\nD(v) ~ (u - c*v - k*x^3)/m",
    "@variables x(t)\nD = Differential(t)\neqs = [F ~ (2//4)*2k*x^3,\n m*D(D(x)) ~ u - c*D(x) - F]",
    "function f!(dx, x, u, t)\n dx[1] = x[2]\n dx[2] = (u[1] - c*x[2] - k*x[1]^3)/m\nend",
    "D(x) = k x^3\nm x'' + c x' + D(x) = u",
    "dt = 0.01\ndamping = 0.2\ndx = v\ndv = (u - c v - k x^3)/m",
    ["D(x) ~ v", "m*D(v) ~ u - c*v - k*x^3"],
    {"der(x)": "v", "der(v)": "(u - c v - k x^3)/m"},
    ["x' = v", "m v' = u - c v - k x^3"],
    {"x'": "v", "dv/dt": "(u - F)/m", "F": "c v + k x^3"},
    {"xdot": "v", "vdot": "(u - c v - k x^3)/m"},
    {"x''": "(u - c x' - k x^3)/m"},
    {r"\dot{x}_1": "x_2", r"\dot{x}_2": r"\frac{u - cx_2 - kx_1^3}{m}"},
    {"p": "x(2)", "v": "(u[0] - c x[1] - k x[0]^3)/m"},
]


@pytest.mark.parametrize("written", SPRINGS, ids=range(len(SPRINGS)))
def test_one_spring_in_every_notation(written):
    plant = kc.polysys(written, inputs=["u"], params=PARAMS)
    assert plant.dt == 0
    np.testing.assert_allclose(plant.dynamics(0, *POINT), SPRING_RATES)


@pytest.mark.parametrize(
    "written",
    [
        "x[k+1] = y[k]\ny[k+1] = k x[k] y[k] + u[k]",
        "x(k + 1) = y(k); y(k+1) = k*x(k)*y(k) + u(k)",
        "x+ = y\ny^+ = k x y + u",
        r"x_{1,k+1} = x_{2,k} \\ x_{2,k+1} = k\,x_{1,k} x_{2,k} + u_k",
        r"x_{k+1} = y_k \\ y_{k+1} = k x_k y_{k} + u_k",
        "x[k+2] = k x[k] x[k+1] + u[k]",
        "x[n] = y[n-1]; y[n] = k x[n-1] y[n-1] + u[n-1]",
        {"x+": "y", "y[k+1]": "k x y + u"},
        "x_{k+1}=y_k; y_{k+1}=kx_ky_k+u_k",
        "x_{t+1}=y_t; y_{t+1}=kx_{t}y_{t}+u_t",
        "x_n=y_{n-1}; y_n=kx_{n-1}y_{n-1}+u_{n-1}",
        "x(k+1) = [x2(k); k*x1(k)*x2(k) + u(k)];",
    ],
    ids=range(12),
)
def test_one_map_in_every_notation(written):
    plant = kc.polysys(written, inputs=["u"], params={"k": 5})
    assert plant.dt is True
    np.testing.assert_allclose(plant.dynamics(0, *POINT), [-0.4, 1.3 - 5 * 0.28])
    assert kc.polysys(written, inputs=["u"], params={"k": 5}, dt=0.1).dt == 0.1


def test_wikipedia_spaces_and_braces_change_nothing():
    text = (
        r"{\displaystyle {\frac {\mathrm {d} ^{2}\theta }{\mathrm {d} t^{2}}}="
        r"RI_{\rm {ext}}-\sin \theta {\dot {\theta }}^{2}}"
    )
    plant = kc.polysys(text, inputs=["I_ext"], params={"R": 2})
    np.testing.assert_allclose(plant.dynamics(0, [1, 3], [5]), [3, 10 - 9 * np.sin(1)])


@pytest.mark.parametrize(
    "vector",
    [
        r"\left[\begin{array}{c} u \\ -2u \end{array}\right]",
        r"\left( {\begin{array}{*{20}{c}} u \\ -2u \end{array}} \right)",
        r"\left\{\begin{matrix} u \\ -2u \\ \end{matrix}\right.",
        r"\begin{Bmatrix} u \\ -2u \end{Bmatrix}",
        r"\begin{bmatrix*}[r] u \\ -2u \end{bmatrix*}",
        r"\begin{cases} u \\ -2u \end{cases}",
        r"{\begin{pmatrix}u\\-2u\end{pmatrix}}",
        r"\begin{bmatrix} u & -2u \end{bmatrix}^T",
    ],
)
def test_the_entries_of_a_vector_in_latex_are_not_added(vector):
    plant = kc.polysys(rf"\dot x = {vector}", inputs=["u"])
    np.testing.assert_allclose(plant.dynamics(0, [0, 0], [3]), [3, -6])


@pytest.mark.parametrize("name", ["I_rmext", "I_ext", r"I_{\rm ext}"])
def test_an_upright_subscript_keeps_its_label(name):
    plant = kc.polysys(r"\dot V_{\rm m} = RI_{\rm ext}", inputs=[name], params={"R": 2})
    assert plant.state_labels == ["V_rmm"]
    assert plant.input_labels == ["I_ext" if name == "I_ext" else "I_rmext"]
    assert plant.dynamics(0, [1], [3]) == [6]


def test_a_parameter_named_der_is_no_derivative():
    assert kc.polysys("x' = 1 - der (x)", params={"der": 2}).dynamics(0, [3], []) == [-5]


def test_a_greek_letter_is_no_product():
    plant = kc.polysys(r"\dot i = \pi + pi", params={"p": 2})
    np.testing.assert_allclose(plant.dynamics(0, [3], []), [np.pi + 6])


@pytest.mark.parametrize("inputs", [2, ["a", "b"], ["u1", "u2"], ["u[1]", "u[2]"]], ids=str)
@pytest.mark.parametrize(
    ("written", "rates"),
    [
        ("dx[1] = x[2]; dx[2] = -x[1] + u[1]", [2, 9]),
        ("der(x[1]) = x(2) + u[2]; der(x[2]) = u(1)", [102, 10]),
        ("dx = [x[2], u[1]]", [2, 10]),
        ({"x[1]": "x[2]", "x[2]": "u[1]"}, [2, 10]),
        ("der(p) = v; der(v) = u[1];", [2, 10]),
        ("D(p) ~ v; D(v) ~ u[1]", [2, 10]),
    ],
    ids=range(6),
)
def test_inputs_count_from_one_where_the_states_do(written, rates, inputs):
    plant = kc.polysys(written, inputs=inputs)
    np.testing.assert_allclose(plant.dynamics(0, [1, 2], [10, 100]), rates)


@pytest.mark.parametrize("inputs", [2, ["a", "b"]], ids=str)
@pytest.mark.parametrize("written", ["dx[0] = u[1]", "dx[1] = u[1] + 0 u[0]", "x' = u[1]"])
def test_inputs_count_from_zero_elsewhere(written, inputs):
    assert kc.polysys(written, inputs=inputs).dynamics(0, [1], [10, 100]) == [100]


def test_delays_become_states():
    plant = kc.polysys("y[k+1] = y[k] - y[k-1]^2 + u[k-2]", inputs=["u"])
    assert plant.state_labels == ["y", "y_prev", "u_prev", "u_prev2"]
    np.testing.assert_allclose(plant.dynamics(0, [1, 2, 3, 4], [5]), [1, 1, 5, 3])


def test_coupled_accelerations_are_those_of_the_mass_matrix():
    params = {"M": 1, "m": 0.1, "l": 0.5, "g": 9.81}
    texts = [
        """
        x'' = (F + m sin(th) (l th'^2 - g cos(th))) / (M + m sin(th)^2)
        th'' = (g sin(th) - x'' cos(th)) / l
        """,
        r"""(M + m)\ddot{x} + ml\ddot{th}\cos(th) - ml\dot{th}^2\sin(th) = F \\
        l\ddot{th} + \ddot{x}\cos(th) - g\sin(th) = 0""",
    ]
    th, w, F = 0.8, -1.2, 3.0
    mass = [[1.1, 0.05 * np.cos(th)], [np.cos(th), 0.5]]
    a = np.linalg.solve(mass, [F + 0.05 * w**2 * np.sin(th), 9.81 * np.sin(th)])
    for text in texts:
        plant = kc.polysys(text, inputs=["F"], params=params, outputs=["x'", "th''"])
        assert plant.state_labels == ["x", "x_dot", "th", "th_dot"]
        np.testing.assert_allclose(plant.dynamics(0, [9, 2, th, w], [F]), [2, a[0], w, a[1]])
        np.testing.assert_allclose(plant.output(0, [9, 2, th, w], [F]), [2, a[1]])


def test_a_named_quantity_can_be_an_output_and_states_can_be_ordered():
    plant = kc.polysys("E = x^2 + x'^2\nx'' = -x", outputs=["E"], states=["x'", "x"])
    assert (plant.state_labels, plant.output_labels) == (["x_dot", "x"], ["E"])
    np.testing.assert_allclose(plant.dynamics(0, [3, 4], []), [-4, 3])
    assert plant.output(0, [3, 4], []) == [25]


@pytest.mark.parametrize("written", [{"x": "xdot", "xdot": "-x"}, "x' = xdot\nxdot' = -x"])
def test_a_state_may_be_named_xdot(written):
    assert kc.polysys(written).state_labels == ["x", "xdot"]


def test_a_flow_named_mdot_is_no_state():
    plant = kc.polysys("mdot = 2 u\nh' = mdot - h", inputs=["u"])
    assert plant.dynamics(0, [1], [3]) == [5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x''^2 = u", "not linear in x''"),
        ("x'' + y'' = u\n2 x'' + 2 y'' = x", "singular"),
        ("x' = y' + u", "1 equations for the 2 unknowns"),
        ("x' = u\nx' = -x", "2 equations for the 1 unknown"),
        ("x' = y\ny' = u\nx^2 + y^2 = 1", "line 3 holds no highest derivative"),
        ("F = x'' + x", "list an input in inputs="),
        ("x' = u'", "derivative of the input u"),
        ("x[k+1] = u[k+1]", "another sample of the input u"),
        ("x' = x[k]", "one time base"),
        ("x += u", "Python's update"),
        ("x' = x % (2*pi)", "remainder"),
        ("a = b\nb = a\nx' = a", "circle"),
        ("a = 1\na = 2\nx' = a", "second time"),
        ("x = -x + u", "Mark them"),
        ("x' = u\nthe end", "line 2 has no = sign"),
        ("x' = a = u", "more than one"),
        ("mdot = u\nhdot = mdot - h", "rate of a state m, or a quantity"),
        ("\nx' = -x + w", "in line 2, at character 6: 'w' is not declared"),
        ("x' = 0,5 x", "decimal comma"),
        ("x' = 3 u (2)", "equation's number"),
        ("x' = x % 2 + u", "remainder"),
        ("a = 2\nx' = a(x)", "a function or a product"),
        ("f(x) = x^3\nx' = f(2 x)", "same arguments"),
        ("x+ = v\nv+ = v - x+ + u", "ambiguous"),
        ("x0' = x(2); x1' = x(1)", "can mean x0 or x1"),
        ("x' = x.^2.^3", "MATLAB"),
        ("x' = u(t - 0.5); t' = 1", "delay"),
        ("dxdt = [x(2); u]/2", "computes with vectors"),
        ("[x'; v'; w'] = [v; u]", "computes with vectors"),
        ("dx = [x(2); w]", "entry 2 of line 1"),
        ("dx = zeros(3,1); dx(1) = x(2); dx(3) = u", "x2 has no equation"),
        ("x' = [0,5 u]", "decimal comma"),
        ("x' = u // 2", "comment or be an operator"),
        ("R1 = 1; R2 = 2; x' = R1 // R2", "comment or be an operator"),
        ("D(x) ~ 1/2x", "Julia reads"),
        ("function f!(dx, x, p, t)\n dx[1] = 1/2x[1]\nend", "Julia reads"),
        (r"\dot x = \begin{bmatrix} 0 & -1 \\ -1 & -2 \end{bmatrix} x", "holds a matrix"),
        (r"\dot x = \left[\begin{array}{c} 1 \\ -1 \end{array}\right] u", "with vectors"),
        ("x_t' = u_rms; u_s = 1", "'u_rms' is not declared"),
        ("/* a\nb */\nx' = (u\nv' = x", "line 3 ends too early"),
        ("if x > 0\nx' = u\nend", "line 1 has no = sign"),
        ("a = 9^9\nx' = a^a", "limit"),
        ("x" + "'" * 500 + " = u", "limit"),
        (
            "a0 = x\n" + "".join(f"a{i + 1} = x a{i} + u a{i}\n" for i in range(60)) + "x' = a60",
            "limit",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(text, cause):
    with pytest.raises(kc.EquationError, match=cause):
        kc.polysys(text, inputs=["u"])


def test_the_time_base_must_be_that_of_the_equations():
    with pytest.raises(kc.EquationError, match="give derivatives"):
        kc.polysys("x' = -x", dt=0.1)
    with pytest.raises(kc.EquationError, match="give next values"):
        kc.polysys("x+ = -x", dt=0)


@pytest.mark.parametrize("name", ["x3", "y", "x", "mx"])
def test_no_hint_is_a_wild_guess(name):
    with pytest.raises(kc.EquationError) as caught:
        kc.polysys({"x1": name, "x2": 0}, params={"mu": 1})
    assert "Did you mean" not in str(caught.value)


PIECES = re.findall(
    r"\S+",
    r"""x y u k x' x'' y' dx/dt xdot x[k+1] x[k] x(1) x[0] x+ = = = + - * / ^ ( ) { } [ ] | , ; 2
    0.5 \frac \dot \sin \left( \right) \theta \sqrt _ & \\ # % np.sin max( clip( .^ e d dt None
    der( D( ~ \over // ... sin _1 \displaystyle end""",
)


def is_read_or_refused(text):
    try:
        plant = kc.polysys(text, inputs=["u"], params={"k": 2})
    except kc.EquationError:
        return True
    names = {*plant.state_labels, "u", "k"}
    return {str(s) for f in plant.equations.values() for s in sp.sympify(f).free_symbols} <= names


@given(
    st.sampled_from(["", "x' = ", "x+ = ", "y' = x\n"]),
    st.lists(st.sampled_from([*PIECES, " ", "\n"]), max_size=10),
)
def test_any_text_is_read_or_refused(start, pieces):
    assert is_read_or_refused(start + "".join(pieces))
