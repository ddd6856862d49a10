"""Proved regions, against simulations of the loops themselves."""

import pickle
import re
import warnings

import control as ct
import cvxpy as cp
import numpy as np
import pytest
import sympy as sp

import koopman_control as kc
from koopman_control.algebra import enclosures
from koopman_control.analysis.attraction import growth
from koopman_control.analysis.attraction.sums_of_squares import Condition, Proof, holds
from tests.coordinates import change
from tests.support import engineering, spring, system

slow = pytest.mark.slow
# The area inside the limit cycle, by the shoelace formula on one simulated period.
VAN_DER_POL_AREA = 13.722


def van_der_pol():
    return system("-x2", "x1 + (x1^2 - 1) x2", inputs=())


def pendulum():
    return system("x2", "9.81 sin(x1) - 0.1 x2 + u")


def starts_in(region, centre, count, seed=0):
    """Return states as rows: half on the boundary, by bisection along rays, and half inside."""
    rng = np.random.default_rng(seed)
    centre = np.array(centre, float)[:, None]
    rays = rng.normal(size=(len(centre), count))
    for _ in range(2):  # the second pass spreads the rays as the region does
        inside, outside = np.zeros(count), np.full(count, 1e6)
        for _ in range(70):
            middle = (inside + outside) / 2
            is_in = region.contains(centre + middle * rays)
            inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
        boundary = inside * rays
        rays = np.linalg.cholesky(np.atleast_2d(np.cov(boundary))) @ rng.normal(size=rays.shape)
    boundary[:, ::2] *= rng.random(count)[::2]
    return (centre + boundary).T


def assert_all_converge(plant, law, region, horizon, count=400, centre=None, **options):
    centre = np.zeros(plant.nstates) if centre is None else centre
    starts = starts_in(region, centre, count)
    result = kc.compare(plant, law, np.linspace(0, horizon, 41), starts, **options)
    assert result.recovered["law"].all()
    symbols = sp.symbols(plant.state_labels)
    if region.V.free_symbols <= set(symbols):
        paths = np.array([response.states for response in result.responses["law"]])
        values = sp.lambdify(symbols, region.V)(*paths.swapaxes(0, 1))
        assert values[1::2, 0] == pytest.approx(region.level, abs=1e-6)
        assert np.diff(values).max() < 1e-6


@pytest.fixture(scope="module")
def oscillator():
    return kc.region_of_attraction(van_der_pol())


def test_degree_4_proves_most_of_the_reversed_van_der_pol_oscillator(oscillator):
    assert 0.85 < oscillator.volume / VAN_DER_POL_AREA < 1
    assert_all_converge(van_der_pol(), None, oscillator, 40, count=1000)
    points = np.random.default_rng(0).uniform(-3, 3, (2, 200_000))
    assert 36 * oscillator.contains(points).mean() == pytest.approx(oscillator.volume, rel=0.01)


def test_the_result_says_what_is_proved_and_how_far_each_state_may_move(oscillator):
    text = str(pickle.loads(pickle.dumps(oscillator)))
    assert "beside 6.63" in text
    assert "exact states" in text
    reach = float(re.search(r"x2 +\S+ +(\S+)", text)[1])
    assert oscillator.contains([0, 0.999 * reach]) is True
    assert oscillator.contains([0, 1.001 * reach]) is False
    assert not oscillator.contains([1e200, 0])


def test_the_plot_marks_the_starts_of_a_comparison(oscillator):
    result = kc.compare(van_der_pol(), None, [0, 30], [[1, 0], [0, 1], [3, 3]])
    plot = oscillator.plot(result)
    marked = {line.get_marker(): len(line.get_xdata()) for line in plot.axes[0, 0].lines[::-1]}
    assert (marked["o"], marked["x"]) == (2, 1)
    assert "proved, quadratic" in [text.get_text() for text in plot.legend.texts]
    assert oscillator.plot(states=("x2", "x1")).axes[0, 0].get_xlabel() == "x2"


@slow
def test_degree_6_proves_nearly_all_of_it():
    region = kc.region_of_attraction(van_der_pol(), degree=6)
    assert 0.95 < region.volume / VAN_DER_POL_AREA < 1
    assert_all_converge(van_der_pol(), None, region, 60, count=2000)


@slow
def test_most_of_the_region_of_the_f8_is_proved():
    plant, problem = engineering("f8")
    law = kc.jacobian_lqr(plant, **problem)
    region = kc.region_of_attraction(plant, law)
    points = np.random.default_rng(0).uniform(-1, 1, (300, 3)) * [1, 2, 4]
    recovered = kc.compare(plant, law, [0, 30], points).recovered["law"]
    assert region.contains(points.T).sum() > 0.8 * recovered.sum()
    assert_all_converge(plant, law, region, 30)


@pytest.mark.parametrize(
    ("rate", "ends"),
    [("-x1 + x1^3", (-1, 1)), ("-sin(x1)", (-np.pi, np.pi)), ("(x1^3 - x1)/(4 - x1^2)", (-1, 1))],
)
def test_one_state_is_proved_nearly_up_to_the_next_equilibria(rate, ends):
    region = kc.region_of_attraction(system(rate, inputs=()), degree=2)
    assert region.contains([0.97 * np.array(ends)]).all()
    assert not region.contains([ends]).any()
    assert region.plot().axes[0, 0].get_ylabel() == "V"


def test_a_limit_sets_the_region_of_an_unstable_linear_plant():
    plant = system("x1 + u")
    region = kc.region_of_attraction(plant, [[3]], input_limits=(-2, 5), degree=2)
    assert region.volume == pytest.approx(4, rel=0.01)
    assert not region.contains([2])
    assert "u within (-2, 5)" in str(region)


def test_a_law_may_read_an_output_of_the_plant():
    plant = system("x1^3 + u", outputs={"y": "4 x1"})
    designed = kc.jacobian_lqr(kc.polysys("y' = u", inputs=["u"]), 1, 1)
    for law in (designed, ct.ss([], [], [], [[-1]], inputs="y")):
        assert kc.region_of_attraction(plant, law, degree=2).volume == pytest.approx(4, rel=0.01)


def random_plant(seed):
    """Return a plant of two states with random terms of every kind, and limits for half."""
    rng = np.random.default_rng(seed)
    terms = ["x1^2", "x1 x2", "x2^2", "x1^3", "x1^2 x2", "x1 u"]
    terms += [[], ["(sin(x1) - x1)"], ["x2^2/(1 + x1^2)"], ["(exp(x2) - 1)"]][seed % 4] * 4
    rates = []
    for linear in ("x2", "x1 + u"):
        picked = rng.choice(terms, 2, replace=False)
        rates.append(linear + "".join(f" + ({rng.uniform(-1, 1):.2f}) {t}" for t in picked))
    if seed % 3 == 2:
        return system(*[f"x{i} + 0.2 ({f})" for i, f in enumerate(rates, 1)], dt=1)
    return system(*rates)


@pytest.mark.parametrize("seed", [0, *[pytest.param(k, marks=slow) for k in range(1, 8)]])
def test_no_start_in_the_region_of_a_random_plant_is_lost(seed):
    plant = random_plant(seed)
    law = kc.jacobian_lqr(plant, 1, 1, input_limits=(-1, 2) if seed % 2 else None)
    region = kc.region_of_attraction(plant, law, degree=2 if seed % 2 else 4)
    assert_all_converge(plant, law, region, 200 if plant.dt else 40, count=600)


@slow
def test_a_torque_limited_pendulum_is_proved_nearly_up_to_its_stall_angle():
    law = kc.jacobian_lqr(pendulum(), 1, 1, input_limits=5)
    region = kc.region_of_attraction(pendulum(), law)
    stall = np.arcsin(5 / 9.81)
    assert region.contains([0.9 * stall, 0])
    assert not region.contains([stall, 0])
    assert_all_converge(pendulum(), law, region, 15)


def test_a_gain_on_observables_with_an_integrator_at_a_set_point():
    plant = system("-x1 + x1^2 + u")
    point = kc.find_equilibrium(plant, {"x1": 2})
    options = {"operating_point": point, "integral_action": {"x1": 1}, "input_limits": 6}
    law = kc.lqr(kc.lift(plant, degree=2), 1, 1, schedule=False, **options)
    region = kc.region_of_attraction(plant, law, degree=2)
    assert region.V.free_symbols == set(sp.symbols("x1 int_x1"))
    assert region.contains([2.2]) and region.contains([2.2, 0])
    assert_all_converge(plant, law, region, 40, count=50, centre=[2])


def test_a_stiff_loop():
    plant = system("-1e3 (x1 - x2)", "-x2 + x1^2 x2", inputs=())
    region = kc.region_of_attraction(plant, degree=2)
    assert region.volume > 30
    assert_all_converge(plant, None, region, 20, count=20)


@pytest.mark.parametrize(
    ("kind", "factor"),
    [("state", 1e4), ("input", 1e-3), ("time", 1e3), ("order", 1), ("origin", 1)],
)
def test_the_region_does_not_depend_on_units_order_or_origin(kind, factor):
    plant = system("x2", "x1 + 0.5 x1^2 + u (1 + 0.3 x2)")
    K = np.array([[3.0, 2.0]])
    region = kc.region_of_attraction(plant, K, degree=2)
    other = change(plant, kind, factor)
    rest = other.x([0, 0]), other.u([0])
    changed = kc.region_of_attraction(other.plant(), other.K(K), degree=2, operating_point=rest)
    assert changed.volume == pytest.approx(region.volume * other.state_units.prod(), rel=2e-3)
    edge = starts_in(region, [0, 0], 40)[1::2]
    assert changed.contains(other.x(0.99 * edge).T).all()
    assert not changed.contains(other.x(1.01 * edge).T).any()


def test_a_loop_whose_lifting_closes_is_proved_globally():
    plant = system("-0.1 x1", "x2 - x1^2 + u")
    law = kc.lqr(kc.lift(plant), 1, 1)
    region = kc.region_of_attraction(plant, law)
    assert region.level == region.volume == np.inf
    assert region.contains([1e6, -1e9])
    assert "globally stable" in str(region)
    states = sp.symbols("x1 x2")
    points = np.random.default_rng(0).normal(size=(2, 500)) * np.logspace(-3, 3, 500)
    gradient = sp.lambdify(states, [region.V.diff(x) for x in states])(*points)
    rates = [plant.dynamics(0, x, law(x)) for x in points.T]
    assert (np.einsum("ik,ki->k", gradient, rates) < 0).all()
    with pytest.raises(ValueError, match="no boundary"):
        region.plot()


def test_a_certified_law_brings_its_own_function():
    plant = system("-x1 + u", "-x2 + x1^2 + x1 u")
    law = kc.lqr(kc.lift(plant), 1, 1, certify=True)
    region = kc.region_of_attraction(plant, law)
    assert region.level == np.inf
    assert float(region.V.subs({"x1": 5, "x2": -5})) == pytest.approx(law.cost_bound([5, -5]))


def test_a_region_that_keeps_growing_ends_and_says_so():
    region = kc.region_of_attraction(system("-x1 - x1^3", inputs=()))
    assert region.contains([20])
    assert "still growing" in str(region)


def test_a_safeguarded_law_inherits_the_region_of_jacobian_lqr():
    plant = system("x1 + x1^3 + u")
    law = kc.lqr(kc.lift(plant, degree=3), 1, 1)
    region = kc.region_of_attraction(plant, law, degree=2)
    assert region.volume == pytest.approx(2 * 2**0.25, rel=0.01)
    assert "numerical rollout" in str(region)
    with pytest.raises(kc.DesignError, match="design's own plant"):
        kc.region_of_attraction(plant, law, input_limits=1)


def test_a_state_that_drifts_is_left_out():
    plant = system("10 cos(x2)", "x2^3 + u")
    law = kc.jacobian_lqr(plant, np.diag([0, 1]), 1, operating_point=([0, 0], [0]))
    region = kc.region_of_attraction(plant, law, degree=2)
    assert region.contains([1e9, 0.98]) and not region.contains([0, 1])


class PanicException(BaseException):
    pass


@pytest.mark.parametrize("failure", [PanicException, cp.SolverError, "lie"])
def test_a_failing_solver_leaves_the_last_checked_region(failure, monkeypatch):
    honest = growth.best_function
    calls = []

    def fail(*arguments, **settings):
        raise failure

    def best_function(*arguments):
        calls.append(arguments)
        if len(calls) > 2 and failure != "lie":
            monkeypatch.setattr(cp.Problem, "solve", fail)
        found = honest(*arguments)
        return (found[0] * 0.3, found[1]) if found and len(calls) > 2 else found

    monkeypatch.setattr(growth, "best_function", best_function)
    region = kc.region_of_attraction(van_der_pol(), degree=2)
    assert 3 < region.volume < 6.64
    assert_all_converge(van_der_pol(), None, region, 40, count=100)


def test_the_check_refuses_a_residual_that_the_margin_does_not_cover():
    basis = enclosures.monomials(2, 1, 1)
    positive = Condition(lambda V: V, basis)
    gram = np.array([[1, 0.999], [0.999, 1]])
    for cross, verdict in ((1.998, True), (1.9985, True), (2.001, False)):
        V = enclosures.polynomial(enclosures.monomials(2, 2, 2), np.array([1, cross, 1]))
        assert holds(positive, V, Proof(gram, None, [])) is verdict
    cubic = enclosures.polynomial(np.array([[2, 0], [0, 2], [3, 0]]), np.array([1, 1, 1e-12]))
    assert not holds(positive, cubic, Proof(np.eye(2), None, []))


def test_a_law_with_no_certificate_points_to_compare():
    model = kc.lift(spring(), degree=3)
    laws = [kc.lqr(model, 1, 1, safeguard=False), kc.mpc(model, 1, 1), lambda x: -x[0]]
    laws.append(kc.output_feedback(kc.jacobian_lqr(spring(), 1, 1), kc.estimator(model, 1, 1)))
    for law in laws:
        with pytest.raises(kc.DesignError, match=r"no certificate.*compare"):
            kc.region_of_attraction(spring(), law)


def chain(n):
    return system(*[f"-x{i} + x{i % n + 1}^3" for i in range(1, n + 1)], inputs=())


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (chain(6), {"degree": 6}, "Give degree=2"),
        (chain(2), {"degree": 10**6}, r"Give degree=\d\d?,"),
        (chain(30), {}, "too large at any degree"),
        (chain(2), {"degree": 3}, "even"),
        (chain(2), {"degree": 0}, "degree"),
        (pendulum(), {}, "do not all decay"),
        (pendulum(), {"law": [[20, 5]], "input_limits": (0, 1)}, "strictly within"),
        (system("-x1 - sign(x1)", inputs=()), {}, "kink"),
        (system("-x1 + 1 + u"), {"law": kc.jacobian_lqr(system("-x1 + u"), 1, 1)}, "equilibrium"),
    ],
)
def test_what_cannot_be_proved_is_refused_with_its_cause(plant, options, message):
    with pytest.raises(kc.DesignError, match=message):
        kc.region_of_attraction(plant, **options)


@pytest.mark.parametrize(("designed", "given"), [(0.1, 0), (0, 0.1)])
@pytest.mark.parametrize("design", [{"certify": True}, {}])
def test_a_guarantee_does_not_carry_over_to_another_time_base(designed, given, design):
    rate = 0.5 if designed else -1.5
    equations = f"{rate} x1 + u", f"{rate} x2 + x1^2 + x1 u"
    law = kc.lqr(kc.lift(system(*equations, dt=designed)), 1, 1, **design)
    with pytest.raises(ValueError, match=r"time base|no certificate"):
        kc.region_of_attraction(system(*equations, dt=given), law)


@pytest.mark.parametrize(
    ("equations", "rest", "far"),
    [
        (["1000 (u - x1) - 1e-3 (exp(x1 / 0.026) - 1)"], [-5], [-0.1]),  # a diode that blocks
        (["u - x1 - 0.2 exp(-(x1 / 0.01)^2)"], [0.2], [0.29]),  # past the Stribeck effect
        (["x2", "u - x1 - x2 - 1e-3 exp(x1 / 0.026)"], [-2, 0], [-1, 0]),
        (["u - x1 + 3 exp(-10000 (x1 - 2)^2)"], [0], [0.9]),
    ],
)
def test_a_function_that_is_flat_at_the_equilibrium_does_not_spoil_the_search(equations, rest, far):
    plant = system(*equations)
    point = kc.find_equilibrium(plant, {"x1": rest[0]})
    degree = 4 if rest == [0] else 2  # whose data overflows on the way
    region = kc.region_of_attraction(plant, operating_point=point, degree=degree)
    assert region.contains(far)
    assert_all_converge(plant, None, region, 30, count=20, centre=rest, operating_point=point)


def test_a_stiff_loop_gets_a_region_of_some_size_and_says_that_it_is_stiff():
    plant = system("-x1 + x2^3", "1e6 (x1 - x2)", inputs=())
    region = kc.region_of_attraction(plant, degree=2)
    # On the slow manifold x2 = x1, the true region is |x1| < 1.
    assert region.volume > 1
    assert not region.contains([1.001, 1.001])
    assert "stiff" in str(region)


@pytest.mark.parametrize("offset", [1000, 10**7])
@pytest.mark.parametrize(
    "rate", ["(x1 - {0}) (x1 - {0} - 1)", "x1^2 - (2*{0} + 1) x1 + {0}^2 + {0}"]
)
def test_a_region_is_centred_on_the_true_equilibrium(rate, offset):
    plant = system(rate.format(offset), inputs=())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not exactly an equilibrium")
        region = kc.region_of_attraction(plant, degree=2, operating_point=([offset - 0.001], []))
    assert region.contains([offset + 0.99])
    assert not region.contains([offset + 1.0001])
    low, high = map(float, re.search(r"x1 +(\S+) +(\S+)", str(region)).groups())
    assert [low - offset, high - offset] == pytest.approx([-1, 1], abs=0.02)
    assert region.contains([[low, high]]).all()


def test_the_proof_refuses_a_drift_that_floats_cannot_tell_from_rest():
    plant = system("-x1^2 + 2e9 x1 - 1e18 - 1", inputs=())
    with pytest.raises(kc.DesignError, match="no equilibrium"):
        kc.region_of_attraction(plant, operating_point=([1e9 + 1], []))


def test_a_law_for_a_slightly_different_plant_is_proved_where_the_loop_rests():
    law = kc.jacobian_lqr(system("u - x1^2"), 1, 1, operating_point=([2], [4]))
    with pytest.warns(UserWarning, match="not exactly an equilibrium"):
        region = kc.region_of_attraction(system("u - 1.0001 x1^2"), law, degree=2)
    gain = law.K[0, 0]
    far, near = sorted(np.roots([-1.0001, -gain, 4 + 2 * gain]))
    assert float(sp.solve(region.V.diff("x1"))[0]) == pytest.approx(near, rel=1e-12)
    assert region.contains([0.98 * far]) and not region.contains([far])


def test_a_kink_that_rounding_has_moved_off_the_equilibrium():
    plant = system("u - 0.3 - x1 + x1 abs(x1)")
    region = kc.region_of_attraction(plant, degree=2, operating_point=([0], [0.1 + 0.2]))
    assert region.contains([0.9]) and not region.contains([1])


def test_the_region_keeps_the_equation_of_a_drifting_state_defined():
    plant = system("sqrt(x2)", "1 - x2", inputs=())
    region = kc.region_of_attraction(plant, degree=2, operating_point=([0, 1], []))
    assert region.contains([5, 0.5]) and not region.contains([5, -0.01])


def test_no_region_holds_nan_or_infinity(oscillator):
    everywhere = kc.region_of_attraction(system("-x1", "-x2", inputs=()))
    drifting = kc.region_of_attraction(system("1", "-x2", inputs=()))
    points = np.array([[np.nan, np.inf, 0, 0], [0, 0, -np.inf, 0]])
    for region in (everywhere, drifting, oscillator):
        assert region.contains(points).tolist() == [False, False, False, True]
        assert region.contains([np.nan, 0]) is False
