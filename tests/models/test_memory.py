import numpy as np
import pytest

import koopman_control as kc
from koopman_control.models import flow
from koopman_control.numeric import memory
from tests.support import plant, system


@pytest.fixture(scope="module")
def large():
    chain = [f"-{0.9 + i / 10:.1f} x{i} + x{i - 1}^2/5" for i in range(2, 8)]
    return kc.lift(system("-x1 + u", *chain))


def test_a_grid_of_a_large_model_shares_its_constant_matrix(large):
    lpv = large.lpv()
    values, systems = lpv.grid({"x1": (0, 1), "x2": (0, 1), "x3": (0, 1)})
    assert isinstance(systems, list)
    assert (len(systems), systems[0].nstates) == (125, 2083)
    assert systems[0].A is systems[-1].A
    np.testing.assert_array_equal(systems[77].A, large.A)
    np.testing.assert_array_equal(systems[77].B, lpv.B(values[77]))
    with pytest.raises(ValueError, match="read-only"):
        systems[0].A[0, 0] = 1


def test_a_grid_with_a_scheduled_matrix_is_built_on_demand(monkeypatch):
    lpv, region = kc.lift(plant("van_der_pol"), degree=2).lpv(), [(-1, 1), (-1, 1)]
    _, listed = lpv.grid(region)
    monkeypatch.setattr("koopman_control.models.lpv._MOST_HELD", 100)
    _, lazy = lpv.grid(region)
    assert not isinstance(lazy, list)
    for ours, theirs in zip([*lazy, *lazy[3:9:2]], [*listed, *listed[3:9:2]], strict=True):
        for name in "ABCD":
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_many_points_go_in_batches(large):
    states = np.random.default_rng(0).uniform(-1, 1, (7, 1200))
    for read in (large.phi, large.B, large.jacobian, large.lpv(scheduling="affine").mu):
        np.testing.assert_allclose(read(states)[..., -1], read(states[:, -1]), rtol=1e-12)


def test_a_flow_in_batches_is_the_same(monkeypatch):
    model, starts = kc.lift(plant("paper")), np.random.default_rng(0).uniform(-1, 1, (25, 4))
    whole = model.flow([0, 1, 2], starts)
    monkeypatch.setattr(flow, "_BATCH", 200)
    np.testing.assert_allclose(model.flow([0, 1, 2], starts), whole, atol=1e-13)


def test_what_cannot_fit_is_refused(large, monkeypatch):
    monkeypatch.setattr(memory, "_installed_bytes", lambda: 4e9)
    states, omega = np.ones((7, 300_000)), np.linspace(1, 2, 1_000_000)
    for call in (
        lambda: large.phi(states),
        lambda: large.B(states),
        lambda: large.jacobian(states),
        lambda: large.flow(np.arange(10_000), states.T),
        lambda: large.lpv(scheduling="affine").coefficients(),
        lambda: kc.linearized_response(large, {"x1": (0, 1)}, omega),
        lambda: kc.frozen_response(large, np.ones((200, 7))),
    ):
        with pytest.raises(kc.LiftingError, match="GB, which is more memory"):
            call()


def test_a_frozen_response_that_would_take_minutes_is_refused(large):
    with pytest.raises(kc.LiftingError, match=r"2,083 observables lie between .* limit of 1,000"):
        kc.frozen_response(large, np.full(7, 0.5))
    # At the origin the input reaches x1 alone, and the response is 1 / (s + 1).
    family = kc.frozen_response(large, np.zeros(7), [1.0])
    np.testing.assert_allclose(family.magnitude[0, :, 0, 0], [0.5**0.5, 0, 0, 0, 0, 0, 0])


def test_coefficients_keep_a_small_term_beside_a_large_one():
    lpv = kc.lift(system("-1e9 x1 + 1e-9 x1^2 + u"), degree=1).lpv(scheduling="affine")
    np.testing.assert_allclose(lpv.coefficients()[0].ravel(), [-1e9, 1e-9], rtol=1e-15)
