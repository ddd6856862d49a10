"""Designs on long and badly scaled linear plants, and on models past a limit."""

import control as ct
import numpy as np
import pytest
import scipy.linalg

import koopman_control as kc
from koopman_control.design.lqr.jacobian import local_lqr
from koopman_control.systems.weights import Weights
from tests.support import plant, system


def chain(n):
    return system("-x1 + u", *[f"-{i} x{i} + x{i - 1}" for i in range(2, n + 1)])


def test_a_chain_of_thirty_lags():
    model = kc.lift(chain(30))
    K = ct.lqr(model.A, model.B(), np.eye(30), 1)[0]
    np.testing.assert_allclose(kc.jacobian_lqr(model, 1, 1).K, K, atol=1e-10)
    np.testing.assert_allclose(kc.lqr(model, 1, 1, certify=True).K, K, atol=1e-10)
    L = ct.lqe(model.A, np.eye(30), model.C[-1:], np.eye(30), 1)[0]
    np.testing.assert_allclose(kc.estimator(model, 1, 1, outputs="x30").L, L, atol=1e-10)


def hard_plants():
    link, rates = np.eye(20, k=-1), np.arange(1.0, 21)
    heat = link + link.T - 2 * np.eye(20)
    first = np.eye(20)[:, :1]
    integrating = rates[:, None] * link - np.diag([*rates[:-1], 0])
    masses = np.block([[0 * heat, np.eye(20)], [heat, 0.01 * heat]])
    return {
        "weak links": (0.01 * link - np.eye(20), first),
        "rates over six decades": (1e-3 * link - np.diag(np.geomspace(1e-3, 1e3, 20)), first),
        "unstable heat equation": (400 * heat + 15 * np.eye(20), 400 * first),
        "lags before an integrator": (integrating, first),
        "masses and springs": (masses, np.eye(40)[:, 20:21]),
    }


@pytest.mark.parametrize("name", hard_plants())
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("weighted", [slice(None), slice(-1, None)])
def test_the_gain_is_scipys_in_any_units(name, discrete, weighted):
    A, B = hard_plants()[name]
    n, R = len(A), np.eye(1)
    Q = np.eye(n)[:, weighted] @ np.eye(n)[weighted]
    if discrete:
        step = 1 / np.abs(np.linalg.eigvals(A)).max()
        A, B = scipy.linalg.expm(A * step), B * step
    K = (ct.dlqr if discrete else ct.lqr)(A, B, Q, R, method="scipy")[0]
    units = 10.0 ** np.random.default_rng(0).integers(-4, 5, n)
    A, B, Q = A * units / units[:, None], B / units[:, None], Q * np.outer(units, units)
    found = local_lqr(A, B, Weights(Q, R, 0 * B), discrete, ["x"] * n)
    np.testing.assert_allclose(found.K / units, K, atol=1e-6 * np.abs(K).max() + 1e-12)


def test_noise_on_the_observables_is_the_exact_mean():
    model = kc.lift(plant("slow_manifold", outputs=["x2"]))
    QN = np.diag([1, 1, 4 * 0.5**2])  # the slope of x1^2 is 2 x1
    L = ct.lqe(model.A, np.eye(3), model.C, QN, 1)[0]
    np.testing.assert_allclose(kc.estimator(model, 1, 1, spread=0.5).L, L, atol=1e-10)


def test_a_large_model_is_refused_with_advice_that_works():
    source = system("-x1 + u", *[f"-{i} x{i} + x{i - 1} - x{i}^2" for i in range(2, 7)])
    large, small = kc.lift(source, degree=8), kc.lift(source, degree=2)
    for design in (lambda m: kc.estimator(m, 1, 1), lambda m: kc.place(m, -1.5 - np.arange(6))):
        with pytest.raises(kc.DesignError, match=r"has 3,002.*degree=2"):
            design(large)
        assert design(small).ninputs >= 6
    law = kc.lqr(kc.lift(source, degree=3), 1, 1)
    with pytest.raises(kc.DesignError, match=r"Riccati equation of size \d+ at each. Pass points="):
        kc.explicit_schedule(law, [(-1, 1)] * 6, points=8)


def burgers(n):
    """Return Burgers' equation on n cells, with the input at the left boundary."""
    x = ["u", *[f"x{i + 1}" for i in range(n)], "0"]
    diffusion = [f"{(n + 1) ** 2}/50 ({x[i]} - 2 {x[i + 1]} + {x[i + 2]})" for i in range(n)]
    advection = [f"{n + 1}/2 {x[i + 1]} ({x[i + 2]} - {x[i]})" for i in range(n)]
    return system(*[f"{a} - {b}" for a, b in zip(diffusion, advection)])


@pytest.mark.parametrize("n", [20, 50])
def test_the_advice_for_a_large_quadratic_plant_can_be_followed(n):
    source = burgers(n)
    with pytest.raises(kc.LiftingError, match="degree=1"):
        kc.lift(source)
    law = kc.lqr(kc.lift(source, degree=1), 1, 1, safeguard=False)
    x = np.full(n, 1e-6)
    linear = source.linearize(np.zeros(n), 0)
    K = ct.lqr(linear.A, linear.B, np.eye(n), 1)[0]
    np.testing.assert_allclose(law(x), -K @ x, rtol=1e-3)


@pytest.mark.parametrize(
    ("source", "degree", "words"),
    [
        (plant("slow_manifold"), None, "lift(plant), which has 3 observables"),
        (plant("duffing"), 3, "lift(plant, degree=3)"),
        (burgers(6), 2, "lift(plant, degree=2)"),
        (burgers(10), 1, "lift(plant, degree=1)"),
    ],
)
def test_lqr_lifts_a_plant_as_it_says(source, degree, words):
    law = kc.lqr(source, 1, 1)
    assert words in str(law)
    x = np.linspace(1, 0.5, source.nstates)
    np.testing.assert_allclose(law(x), kc.lqr(kc.lift(source, degree=degree), 1, 1)(x))
