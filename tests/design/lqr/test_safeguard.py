"""The safeguard's guarantee, against Jacobian LQR integrated by SciPy on the plant itself."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import koopman_control as kc
from tests.support import ENGINEERING, engineering, plant, spring, system

MARGIN = 1.001
pytestmark = pytest.mark.filterwarnings("ignore:.*Riccati equation:UserWarning")


def assert_no_worse(source, laws, horizon, starts, **conditions):
    """Check the guarantee from each start that the baseline recovers. Return the cost ratios."""
    result = kc.compare(
        source, dict(zip(["ours", "base"], laws)), [0, horizon], starts, **conditions
    )
    covered = result.recovered["base"]
    assert covered.any()
    assert result.recovered["ours"][covered].all()
    ratios = result.cost["ours"][covered] / result.cost["base"][covered]
    assert (ratios <= MARGIN).all()
    return ratios


def both_laws(source, degree, Q=1, R=1, **options):
    ours = kc.lqr(kc.lift(source, degree=degree), Q, R, **options)
    return ours, kc.jacobian_lqr(source, Q, R, **options)


def cost_to_go(source, law, x):
    def rate(t, state):
        x = state[:-1]
        u = law(x)
        return [*source.dynamics(t, x, u), x @ x + u @ u]

    return solve_ivp(rate, (0, 40), [*x, 0], "LSODA", rtol=1e-10, atol=1e-12).y[-1, -1]


@pytest.mark.parametrize(
    "source",
    [
        spring(),
        system("x2", "-x1 - x2 + x1^2 x2 / 4 + tanh(u)"),
        system("-x1 + x2^2 + u", "-x2 + x1 v + v", inputs=["u", "v"]),
    ],
)
def test_cost_accrues_no_faster_than_the_baseline_s_cost_to_go_falls(source):
    ours, base = both_laws(source, 3)
    step = 1e-4
    for x in np.random.default_rng(0).uniform(-1.5, 1.5, (3, 2)):
        u = ours(x)
        move = step * source.dynamics(0, x, u)
        fall = (cost_to_go(source, base, x - move) - cost_to_go(source, base, x + move)) / (
            2 * step
        )
        assert x @ x + u @ u <= MARGIN * fall


@pytest.mark.slow
@pytest.mark.parametrize("name", ENGINEERING)
def test_every_start_that_jacobian_lqr_recovers_on_the_physical_plants(name):
    source, problem = engineering(name)
    entry = ENGINEERING[name]
    laws = both_laws(source, entry["degree"], **problem)
    covered = np.isfinite(np.array(entry["cost"]["jacobian_lqr"], dtype=float))
    starts = np.array(entry["initial_states"])[covered]
    assert_no_worse(source, laws, entry["horizon"], starts, **problem)


def test_the_input_is_smooth_where_the_baseline_grazes_a_limit_further_on():
    source, problem = engineering("tora")
    ours, base = both_laws(source, 1, input_limits=0.3, **problem)
    times = np.linspace(0.6, 1.9, 100)
    path = solve_ivp(
        lambda t, x: source.dynamics(t, x, base(x)), (0, 2), [0.5, 0, 0, 0], t_eval=times, rtol=1e-9
    ).y
    assert np.abs(np.diff(ours(path)[0], 2)).max() < 3e-3


@pytest.mark.slow
def test_a_resting_input_on_its_limit():
    laws = both_laws(spring(), 2, input_limits=(0, 2))
    assert assert_no_worse(spring(), laws, 40, [1.5, 0])[0] < 0.999


def test_a_fast_state_without_weight_is_followed_through_what_it_drives():
    source = system("-x1 + 2 x1 x2^2 + u", "-2 x2 + 20 x3", "-20 x2 - 2 x3")
    Q = np.diag([1, 0, 0])
    assert assert_no_worse(source, both_laws(source, 1, Q=Q), 8, [1, 2, 0], Q=Q)[0] < 0.98


@pytest.mark.parametrize("limits", [None, 1])
def test_the_law_does_not_depend_on_units_or_order(limits):
    source = system("x2", "sin(x1) - x2^3 + u")
    other = system("1000 (sin(100 x2) - (x1 / 1000)^3 + u / 5)", "x1 / 100000")
    law = kc.lqr(kc.lift(source, degree=3), 1, 1, input_limits=limits)
    Q = np.diag([1e-6, 1e4])
    twin = kc.lqr(kc.lift(other, degree=3), Q, 1 / 25, input_limits=limits and 5 * limits)
    x1, x2 = np.random.default_rng(0).uniform(-0.8, 0.8, (2, 20))
    np.testing.assert_allclose(twin([1000 * x2, x1 / 100]) / 5, law([x1, x2]), atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dt", [0, 1])
def test_random_polynomial_plants(seed, dt):
    rng = np.random.default_rng(seed)
    terms = ["x1", "x2", "u", "x1 x2", "x1^2", "x2^3", "x1 u", "u^2"]
    sizes = np.array([0.6, 0.6, 1, 0.3, 0.3, 0.2, 0.3, 0.1])
    rows = (rng.normal(size=(2, len(terms))) * sizes).round(2)
    source = system(*[" + ".join(f"({c}) {t}" for c, t in zip(row, terms)) for row in rows], dt=dt)
    starts = rng.uniform(-1, 1, (3, 2)) * [[0.05], [0.3], [0.6]]
    laws = both_laws(source, 2)
    covered = kc.compare(source, laws[1], [0, 60], starts).recovered["law"]
    assert_no_worse(source, laws, 60, starts[covered])


def test_a_stiff_plant_gets_the_law_of_its_slow_part():
    source = system("x2", "-x1 - 0.3 x2 - x1^3 + x3", "1e6 (u - x3)")
    stiff = kc.lqr(kc.lift(source, degree=2), 1, 1)
    slow = kc.lqr(kc.lift(spring(), degree=2), 1, 2)  # x3 is u, so its weight adds to R
    for x in np.random.default_rng(0).uniform(-2, 2, (5, 2)):
        settled = brentq(lambda x3, x=x: stiff([*x, x3])[0] - x3, -20, 20)
        assert settled == pytest.approx(slow(x)[0], abs=0.1)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_against_the_clipped_baseline(dt):
    rhs = ("x1 + 0.1 x2", "x2 - 0.1 (x1 + x2 + x1^3 - u)") if dt else ("x2", "-x1 - x2 - x1^3 + u")
    source = system(*rhs, dt=dt)
    laws = both_laws(source, 3, R=0.1, input_limits=(-0.5, 1))
    assert assert_no_worse(source, laws, 20, [2, 1], R=0.1)[0] < 1
    inputs = laws[0](np.random.default_rng(0).uniform(-3, 3, (2, 30)))
    assert (inputs.min(), inputs.max()) == (-0.5, 1)


@pytest.mark.parametrize("reference", [None, "x"])
def test_integral_action_at_a_set_point(reference):
    source = spring()
    point = kc.find_equilibrium(source, {"x": 1.5 if reference is None else 1})
    options = {"operating_point": point, "integral_action": {"x": 2}, "reference": reference}
    rest = 1.5 + 1.5**3

    def cost(law):
        def rate(t, state):
            x, w = state[:2], state[2:3]
            u = law.output(t, w, x if reference is None else [*x, 1.5])
            stage = (x[0] - 1.5) ** 2 + x[1] ** 2 + 2 * w[0] ** 2 + (u[0] - rest) ** 2
            return [*source.dynamics(t, x, u), x[0] - 1.5, stage]

        return solve_ivp(rate, (0, 60), [-1, 0, 0, 0], "LSODA", rtol=1e-6, atol=1e-8).y[-1, -1]

    ours, base = both_laws(source, 2, **options)
    assert cost(ours) < cost(base)


def test_weights_on_the_observables():
    source = system("-x1 + u", "-x2 + x1^2")
    model = kc.lift(source)
    law = kc.lqr(model, np.diag([1, 1, 5]), 1)

    def cost(feedback):
        def rate(t, state):
            u = feedback(state[:2])
            stage = model.phi(state[:2]) ** 2 @ [1, 1, 5] + u @ u
            return [*source.dynamics(t, state[:2], u), stage]

        return solve_ivp(rate, (0, 15), [3, 1, 0], "LSODA", rtol=1e-6).y[-1, -1]

    assert cost(law) < cost(kc.jacobian_lqr(source, 1, 1))


def test_a_constant_gain_is_guarded_only_on_request():
    source = system("x2", "-x1 - x2 + x1^2 + u + x1 u")
    model = kc.lift(source, degree=3)
    constant = kc.lqr(model, 1, 1, schedule=False)
    x = np.array([-1.5, 1.0])
    np.testing.assert_allclose(constant(x), -constant.K @ model.phi(x))
    guarded = kc.lqr(model, 1, 1, schedule=False, safeguard=True)
    assert "Safeguarded" in str(guarded) and "Safeguarded" not in str(constant)
    assert_no_worse(source, [guarded, kc.jacobian_lqr(source, 1, 1)], 25, [x, -x / 3])


def test_laws_with_a_guarantee_of_their_own_have_none():
    assert "globally optimal" in str(kc.lqr(kc.lift(plant("slow_manifold")), 1, 1, safeguard=True))
    model = kc.lift(system("-x1 + u", "-x2 + x1^2 + x1 u"))
    assert "Safeguarded" not in str(kc.lqr(model, 1, 1, certify=True))
    with pytest.raises(kc.DesignError, match="either certify=True or safeguard=True"):
        kc.lqr(model, 1, 1, certify=True, safeguard=True)
    with pytest.raises(kc.DesignError, match="True, False or None"):
        kc.lqr(model, 1, 1, safeguard="no")


def test_the_law_is_a_function_of_the_state_in_copies_and_threads():
    law = kc.lqr(kc.lift(spring(), degree=3), 1, 1)
    states = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    expected = [law(x) for x in states]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(law, states)), expected)
    for twin in (copy.deepcopy(law), pickle.loads(pickle.dumps(law))):
        np.testing.assert_allclose(twin(states.T).T, expected, rtol=1e-8)


def test_the_slope_at_the_set_point_is_jacobian_lqr_s():
    ours, base = both_laws(spring(), 3)
    np.testing.assert_allclose(ct.linearize(ours, [], [0, 0]).D, -base.K, rtol=1e-6)


def test_a_neutral_mode_without_cost():
    source = system("-x1 - x1^3 + u", "x1")
    Q = np.diag([1, 0])
    result = kc.compare(source, dict(zip("ab", both_laws(source, 3, Q=Q))), [0, 15], [3, 1], Q=Q)
    # With one weighed state and x' = -a + u, the HJB equation gives dV/dx = 2 (hypot(a, x) - a).
    optimum = quad(lambda x: 2 * (np.hypot(x + x**3, x) - x - x**3), 0, 3)[0]
    assert result.cost["a"][0] == pytest.approx(optimum, rel=0.01)
    assert result.cost["b"][0] > 1.05 * optimum


def test_the_curvature_of_the_input_is_in_the_bare_law():
    source, problem = engineering("car")
    entry = ENGINEERING["car"]
    law = kc.lqr(kc.lift(source, degree=entry["degree"]), safeguard=False, **problem)
    result = kc.compare(source, law, [0, entry["horizon"]], entry["initial_states"][2], **problem)
    assert result.cost["law"][0] < 1.02 * entry["cost"]["best_known"][2]


@pytest.mark.parametrize("slow_start", [3, 10, 1000])
def test_a_large_slow_state_does_not_blur_the_others(slow_start):
    source = system("x2", "sin(x1) + u", "-x3/100")
    laws = both_laws(source, 1, R=0.1, input_limits=1)
    result = kc.compare(source, dict(zip("ab", laws)), [0, 15], [1.2, 0, slow_start], R=0.1)
    assert np.abs(result.responses["a"][0].states[:2, -1]).max() < 1e-3
    of_slow_state = 50 * slow_start**2 * (1 - np.exp(-0.3))
    ours, base = (result.cost[name][0] - of_slow_state for name in "ab")
    assert ours <= MARGIN * base + 1e-6 * of_slow_state


@pytest.mark.parametrize("term", ["8 x1^2/(1 + x1^2)", "4 (1 - cos(x1))"])
def test_a_bounded_nonlinearity_is_not_taken_for_none(term):
    source = system(f"-x1 + {term} + u")
    result = kc.compare(source, dict(zip("ab", both_laws(source, 3))), [0, 30], [2])
    assert (result.recovered["a"][0], result.recovered["b"][0]) == (True, False)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_jacobian_gain_of_zero(dt):
    rhs = ("x1/2 + u", "x2/2 + x1^2") if dt else ("-x1 + u", "-x2 + x1^2")
    model = kc.lift(system(*rhs, dt=dt), degree=2)
    assert kc.lqr(model, 0, 1)([2, 1]) == 0
    Q = np.diag([0, 1])
    laws = {"ours": kc.lqr(model, Q, 1), "nothing": None}
    cost = kc.compare(model.plant, laws, [0, 20], [2, 1], Q=Q).cost
    assert cost["ours"][0] < 0.9 * cost["nothing"][0]


def test_a_limit_with_an_open_side():
    laws = both_laws(spring(), 3, input_limits=(-np.inf, 1))
    assert assert_no_worse(spring(), laws, 20, [1.5, 0])[0] < 0.999


def test_anti_windup_makes_no_chatter():
    source = kc.polysys("x'' = x - x^3 + u", inputs=["u"])
    laws = both_laws(source, 3, R=0.1, input_limits=1, integral_action={"x": 10})
    assert_no_worse(source, laws, 10, [0.55, -0.92], R=0.1)


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("0", {"input_limits": 1, "integral_action": {"x1": 10}}),
        ("-3 max(0.3 - x1, 0) + 3 (0.3 - x1)", {}),
    ],
)
def test_the_input_has_no_noise_from_a_kink_further_on(term, options):
    source = system("x2", f"x1 - x1^3 + u + {term}")
    law = kc.lqr(kc.lift(source, degree=1), 1, 0.1, **options)
    states = np.linspace([0.7, -0.6], [0.72, -0.6], 60)
    inputs = [law.output(0, [0.1] * law.nstates, x).item() for x in states]
    assert np.abs(np.diff(inputs, 2)).max() < 2e-3


@pytest.mark.slow
def test_a_repeated_step_of_the_rollout_makes_no_jump():
    assert assert_no_worse(spring(), both_laws(spring(), 3), 40, [10, 0])[0] < 0.98


ILL_CONDITIONED = (
    "0.2 x1 - 0.3 x2 - 0.5 x3 + 0.1 x2 abs(x2) - 0.5 x3^2 x1",
    "-0.3 x2 - 0.9 x3",
    "1.3 x1 - 0.8 x2 + 0.1 x3 - 0.2 u - 1.2 sin(x2) x1",
)
CHEAP_INPUT = {"Q": np.diag([1, 10, 0]), "R": 0.01}


def test_the_bare_law_is_continuous_where_its_equation_loses_digits():
    model = kc.lift(system(*ILL_CONDITIONED), degree=3)
    law = kc.lqr(model, **CHEAP_INPUT, integral_action={"x1": 0.1}, safeguard=False)
    states = np.outer(1 - 1e-4 * np.arange(8), [-1.38, -0.77, -0.52])
    inputs = np.array([law.output(0, [0], x).item() for x in states])
    assert np.ptp(inputs) < 0.02 * np.abs(inputs).max()


@pytest.mark.slow
def test_jacobian_lqr_serves_where_the_gradient_cannot_be_trusted():
    source = system(*ILL_CONDITIONED)
    laws = both_laws(source, 3, **CHEAP_INPUT, integral_action={"x1": 0.1})
    assert_no_worse(source, laws, 40, [-1.38, -0.77, -0.52], **CHEAP_INPUT)


def test_a_rollout_that_heads_straight_home_is_trusted_from_far_away():
    source = system("-x1^3 + u")
    optimum = quad(lambda x: 2 * (np.hypot(x**3, x) - x**3), 0, 10)[0]
    cost = kc.compare(source, kc.lqr(source, 1, 1), [0, 30], [10]).cost["law"][0]
    assert cost < 1.1 * optimum
