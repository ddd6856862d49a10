"""A law takes its target and the plant's parameters at run time, in Python and in C."""

from dataclasses import replace

import numpy as np
import pytest

import koopman_control as kc
from koopman_control.controllers.controller import design_of
from koopman_control.design.lqr import regulation
from tests.export.laws import build, needs_compiler

DESIGNED, ACTUAL = 1.0, 1.5


def loaded_spring(k):
    return kc.polysys("x' = v; v' = -k (x + x^3) - v + u", inputs=["u"], params={"k": k})


def design(kind, k, **options):
    plant = loaded_spring(k)
    options["operating_point"] = ([1, 0], [2 * k])
    if kind is kc.jacobian_lqr:
        return kind(plant, 1, 1, **options)
    if kind is kc.mpc:
        options |= {"sample_time": 0.1, "horizon": 60, "terminal_cost": "jacobian"}
    return kind(kc.lift(plant, degree=3), 1, 1, **options)


@pytest.fixture
def given_k(monkeypatch):
    """Return a function that designs a law which is given k after its references."""
    read = regulation.read_tracking

    def with_k(*arguments, **options):
        return replace(read(*arguments, **options), parameters=("k",))

    def designed(kind, **options):
        with monkeypatch.context() as patch:
            patch.setattr(regulation, "read_tracking", with_k)
            patch.setattr("koopman_control.design.lqr.lqr.read_tracking", with_k)
            return design(kind, DESIGNED, **options)

    return designed


def first_input(controller, x, r):
    law = design_of(controller).policy
    return law.step(0.0, law.initial_state(), np.array(x, float), np.array(r, float))[0].item()


@pytest.mark.parametrize("kind", [kc.jacobian_lqr, kc.lqr, kc.mpc])
def test_the_resting_input_follows_the_parameter(kind, given_k):
    law = given_k(kind, reference="x")
    assert first_input(law, [1.1, 0], [1.1, ACTUAL]) == pytest.approx(ACTUAL * (1.1 + 1.1**3))


def test_mpc_predicts_with_the_parameter_that_it_is_given(given_k):
    truth = first_input(design(kc.mpc, ACTUAL, reference="x"), [1.5, 0], [1])
    law = given_k(kc.mpc, reference="x")
    assert first_input(law, [1.5, 0], [1, ACTUAL]) == pytest.approx(truth, abs=1e-3)


@needs_compiler
@pytest.mark.parametrize(
    "kind", [kc.jacobian_lqr, *[pytest.param(k, marks=pytest.mark.slow) for k in (kc.lqr, kc.mpc)]]
)
def test_c_reads_the_parameter_after_the_references(kind, given_k, tmp_path):
    law = given_k(kind, reference="x")
    kc.export_c(law, tmp_path, name="law", sample_time=0.1, reference_limits={"x": (0.9, 1.1)})
    statuses, inputs = build(tmp_path)([[1.5, 0, 1.05, ACTUAL]])
    assert statuses == [0]
    assert inputs.item() == pytest.approx(first_input(law, [1.5, 0], [1.05, ACTUAL]), rel=1e-6)
