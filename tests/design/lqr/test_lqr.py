import control as ct
import numpy as np
import pytest
import sympy as sp

import koopman_control as kc
from tests.support import REGULATION, plant, system, true_cost


def test_slow_manifold_is_globally_optimal():
    source = plant("slow_manifold")
    law = kc.lqr(kc.lift(source), np.eye(2), 1)
    np.testing.assert_allclose(law.K, [[0, 2.41421356, -1.49559737]], atol=1e-8)
    assert "globally optimal" in str(law)
    assert true_cost(source, law, [-5, 5], 50) == pytest.approx(990.17, abs=0.01)
    assert true_cost(source, kc.jacobian_lqr(source, 1, 1), [-5, 5], 50) == pytest.approx(
        4485.2, abs=0.05
    )


@pytest.mark.parametrize("name", REGULATION)
def test_regulation_targets(name):
    entry, source = REGULATION[name], plant(name)
    law = kc.lqr(kc.lift(source, degree=entry["degree"]), entry["q"], entry["r"])
    result = kc.compare(
        source,
        {"law": law},
        [0, entry["horizon"]],
        entry["initial_states"],
        Q=entry["q"],
        R=entry["r"],
    )
    ratios = result.cost["law"] / entry["cost"]["best_known"]
    assert np.median(ratios) <= 1.01
    assert 0.9999 <= ratios.min() <= ratios.max() <= 1.06
    assert result.recovered["law"].all()


@pytest.mark.parametrize(
    "source",
    [
        plant("paper"),
        system("-x1 + u", "-x2 + x1^2 + (1 + x1) v", inputs=["u", "v"]),
        system("0.5 x1", "0.9 x2 + x1^2 + (1 + x1) u", dt=1),
    ],
)
def test_the_gain_solves_the_frozen_riccati_equation(source):
    model = kc.lift(source)
    law, Q = kc.lqr(model, 1, 0.1, safeguard=False), model.C.T @ model.C
    for x in np.random.default_rng(0).uniform(-2, 2, (20, source.nstates)):
        K = ct.lqr(model.ss(x), Q, 0.1 * np.eye(source.ninputs))[0]
        np.testing.assert_allclose(law(x), -K @ model.phi(x), rtol=1e-7)


HARD = [
    system("x2 + x1^2 + u", "x1 - x2^3 + v + x1 u", inputs=["u", "v"]),
    system("x1 + 0.1 x2", "x2 + 0.1 (x1 - x1^3 + u)", dt=0.1),
    system("x2", "sin(x1) + cos(x1) u"),
    system("x2", "-x1 + u + u^3"),
    system("x2", "-x1 - 0.01 x2 + u", "-x3 + 5 x1^2"),
    plant("discrete_with_input"),
    plant("wiener_hammerstein"),
]


@pytest.mark.parametrize("source", HARD)
def test_equals_jacobian_lqr_to_first_order_and_beats_it_further_out(source):
    n, m = source.nstates, source.ninputs
    N = np.full((n, m), 0.1)
    law, linear = kc.lqr(kc.lift(source, degree=3), 1, 1, N=N), source.linearize(0, 0, eps=1e-8)
    K = ct.lqr(linear, np.eye(n), np.eye(m), N)[0]
    np.testing.assert_allclose(law(1e-7 * np.eye(n)) * 1e7, -K, atol=1e-5)
    np.testing.assert_allclose(law.K[:, :n], K, atol=1e-6)
    starts = np.random.default_rng(0).uniform(-0.4, 0.4, (8, n))
    result = kc.compare(source, {"ours": law, "linear": K}, [0, 30], starts, N=N)
    assert result.cost["ours"].sum() < result.cost["linear"].sum()


@pytest.mark.parametrize("name", ["iacob", "f8_stall", "unstable_slow_manifold", "lorenz"])
@pytest.mark.parametrize("unit", [1000, 0.001])
def test_units_do_not_matter(name, unit):
    source, entry, x1 = plant(name), REGULATION[name], sp.Symbol("x1")
    factor = sp.nsimplify(unit)
    scaled = system(
        *[
            f.subs(x1, x1 / factor) * (factor if x == "x1" else 1)
            for x, f in source.equations.items()
        ]
    )
    units, x = np.array([unit] + [1] * (source.nstates - 1)), np.transpose(entry["initial_states"])
    law = kc.lqr(kc.lift(source, degree=entry["degree"]), entry["q"], entry["r"])
    other = kc.lqr(
        kc.lift(scaled, degree=entry["degree"]), np.diag(entry["q"] / units**2), entry["r"]
    )
    np.testing.assert_allclose(other(units[:, None] * x), law(x), rtol=1e-6)


def test_continuous_where_the_input_matrix_loses_rank():
    law = kc.lqr(kc.lift(system("-x1 + (1 - x1) u")), 1, 1, safeguard=False)
    x = np.linspace(0, 2, 201)
    np.testing.assert_allclose(
        law(x)[0], -(1 - x) * x / (1 + np.sqrt(1 + (1 - x) ** 2)), atol=1e-10
    )


def test_falls_back_to_the_jacobian_gain_and_warns_once():
    law = kc.lqr(kc.lift(system("x1 + (1 - x1) u")), 1, 1)
    with pytest.warns(UserWarning, match="falls back") as caught:
        values = [law([1.0]), law([1 + 1e-9]), law([1 - 1e-9])]
    assert len(caught) == 1
    np.testing.assert_allclose(values, -(1 + np.sqrt(2)), rtol=1e-6)


@pytest.mark.parametrize("name", ["paper", "duffing"])
def test_an_unscheduled_law_is_its_gain(name):
    model = kc.lift(plant(name), degree=3)
    law, x = kc.lqr(model, 1, 1, schedule=False), np.full(model.plant.nstates, 0.7)
    np.testing.assert_allclose(law(x), -law.K @ model.phi(x))
    np.testing.assert_allclose(law.K, kc.lqr(model, 1, 1).K)


@pytest.mark.parametrize("name", ["slow_manifold", "duffing"])
def test_a_weight_on_the_observables(name):
    model = kc.lift(plant(name), degree=3)
    Q = model.C.T @ model.C
    np.testing.assert_allclose(kc.lqr(model, Q, 1)([1, 2]), kc.lqr(model, 1, 1)([1, 2]))
    Q[1, 2] = Q[2, 1] = 0.5
    Q[2, 2] = 1
    assert kc.lqr(model, Q, 1)([1, 2]) != pytest.approx(kc.lqr(model, 1, 1)([1, 2]))


@pytest.mark.parametrize(
    ("source", "Q", "R", "message"),
    [
        (plant("slow_manifold"), np.eye(4), 1, r"2 by 2 \(the states\), or 3 by 3"),
        (plant("slow_manifold"), np.diag([1, -1e-3]), 1, "Q is indefinite"),
        (plant("slow_manifold"), [[1, 1], [0, 1]], 1, "not symmetric"),
        (plant("slow_manifold"), np.nan, 1, "NaN"),
        (plant("slow_manifold"), 1, 0, "R is singular"),
        (plant("nagata"), 1, 1, "no inputs"),
        (plant("nonholonomic_integrator"), 1, 1, r"not stabilisable.* 0 \(x3\)"),
        (system("x2", "-x1", "u"), 1, 1, "undamped"),
        (system("x1", "u"), np.diag([0, 1]), 1, r"unstable modes 1 \(x1\)"),
        (system("0", "x1 + u"), np.diag([0, 1]), 1, "undamped"),
    ],
)
def test_bad_designs(source, Q, R, message):
    with pytest.raises(kc.DesignError, match=message):
        kc.lqr(kc.lift(source), Q, R)


def test_rounding_asymmetry_passes_and_arguments_stay():
    Q = np.asfortranarray([[1, 1e-15], [0, 1]])
    assert kc.lqr(kc.lift(plant("slow_manifold")), Q, 1).K[0, 1] == pytest.approx(1 + np.sqrt(2))
    assert Q[1, 0] == 0


@pytest.mark.parametrize(
    "rhs", [("0", "u"), ("x2", "u"), ("x2^2", "u"), ("0", "u + x1 x2"), ("x2^2 + u", "u")]
)
def test_a_neutral_mode_that_costs_nothing(rhs):
    law = kc.lqr(kc.lift(system(*rhs), degree=2), np.diag([0, 1]), 1)
    np.testing.assert_allclose(law.K[0, :2], [0, 1], atol=1e-6)
    assert "cost nothing" in str(law)
    assert (
        kc.compare(system(*rhs), law, [0, 20], [0.5, 1], Q=np.diag([0, 1])).recovered["law"].all()
    )


def test_an_unseen_unstable_mode_is_stabilised():
    np.testing.assert_allclose(kc.lqr(kc.lift(system("x1 + u")), 0, 1).K, [[2]])


def test_a_small_gain_in_large_units_is_printed():
    assert "1e-15*x1" in str(kc.jacobian_lqr(system("1e15 x2", "u"), np.diag([1e-30, 1]), 1))


def test_the_constant_observable_does_not_stop_a_design():
    law = kc.lqr(kc.lift(system("1 + u")), 1, 1)
    np.testing.assert_allclose([law([0]), law([2])], [[-1], [-3]])


@pytest.mark.parametrize("design", [kc.jacobian_lqr, kc.lqr, kc.mpc])
def test_the_advice_on_a_constant_state_works(design):
    disturbed = system("-x1 + u + x2", "0")
    for Q in (np.diag([1, 0]), 1):
        with pytest.raises(kc.DesignError, match=r"keep disturbing x1.*parameter") as refusal:
            design(disturbed, Q, 1)
        assert "no weight" not in str(refusal.value)
    apart = system("-x1 + u", "0")
    with pytest.raises(kc.DesignError, match="no weight in Q"):
        design(apart, 1, 1)
    assert design(apart, np.diag([1, 0]), 1).K[0, 0] == pytest.approx(2**0.5 - 1, rel=0.1)
