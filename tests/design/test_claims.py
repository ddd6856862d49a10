"""No design claims all states for equations that do not hold at all of them."""

import re

import numpy as np
import pytest

import koopman_control as kc
from tests.support import system


def test_no_certificate_where_a_run_can_leave_the_domain():
    plant = system("-x1 + 5 x2", "-x2 + u sqrt(1 + x1)")
    # With no input, x1 = -15 t exp(-t) passes -1.
    with pytest.raises(kc.DesignError, match=r"sqrt\(x1 \+ 1\) is not shown to be defined"):
        kc.lqr(kc.lift(plant), 1, 1, certify=True)


@pytest.mark.parametrize(
    ("term", "limits"),
    [("u sqrt(1 + x1^2)", None), ("tan(u)", 1), ("tan(max(min(u, 1), -1))", None)],
)
def test_a_certificate_where_it_cannot(term, limits):
    plant = system("-x1 + 5 x2", f"-x2 + {term}")
    law = kc.lqr(kc.lift(plant), 1, 1, certify=True, input_limits=limits)
    assert "globally stable" in str(law)
    assert kc.compare(plant, law, [0, 30], [0, -3]).cost["law"] <= law.cost_bound([0, -3])


def test_an_input_without_limits_may_leave_its_domain():
    with pytest.raises(kc.DesignError, match=r"tan\(u\).*input_limits"):
        kc.lqr(kc.lift(system("-x1 + tan(u)")), 1, 1, certify=True)


@pytest.mark.parametrize(
    "design",
    [
        lambda model: kc.lqr(model, 1, 1),
        lambda model: kc.state_feedback(model, [[0, 2]]),
        lambda model: kc.place(model, [0.2]),
        lambda model: kc.estimator(model, 1, 1),
        lambda model: kc.mpc(model, 1, 1),
    ],
)
def test_an_exactly_linear_model_claims_only_its_domain(design):
    everywhere = kc.lift(system("0.5 x1", "2 x2 + x1^2 + u", dt=1))
    assert re.search(r"globally|from any start\.", str(design(everywhere)))
    plant = system("0", "2 x2 + sqrt(1 + x1) - 1 + u", dt=1)
    restricted = kc.lift(plant, observables=["sqrt(1 + x1)"])
    assert restricted.kind == "lti"
    text = str(design(restricted))
    assert "sqrt(x1 + 1) is defined" in text
    assert "global" not in text


def test_a_linear_estimator_names_the_limits_that_it_assumes():
    model = kc.lift(system("-x1 + max(min(u, 1), -1)"))
    assert "while it is given u within (-1, 1)" in str(kc.estimator(model, 1, 1))


def test_limits_far_from_the_origin_are_printed_apart():
    plant = system("u - x1")
    point = np.array([3e5]), np.array([3e5])
    law = kc.jacobian_lqr(plant, 1, 1, operating_point=point, input_limits=(299999.75, 300000.25))
    assert "u within (299999.75, 300000.25)" in str(law)
    with pytest.raises(kc.DesignError, match=r"\(0, 299999.9\).* u = 300000\."):
        kc.jacobian_lqr(plant, 1, 1, operating_point=point, input_limits=(0, 299999.9))


NOT_EVEN = "not even local stability"


@pytest.mark.parametrize(
    "design",
    [kc.jacobian_lqr, kc.mpc, lambda *given, **more: kc.lqr(*given, safeguard=False, **more)],
)
def test_no_local_guarantee_for_an_input_that_rests_on_its_limit(design):
    # From any x1 > 0, no u >= 0 brings this plant back.
    plant = system("x1 + u")
    assert NOT_EVEN in str(design(plant, 1, 1, input_limits=(0, 1)))
    assert "Only local stability" in str(design(plant, 1, 1, input_limits=(-0.1, 1)))


def test_no_local_guarantee_for_a_neutral_mode_that_may_grow():
    Q = np.diag([0, 1])
    assert NOT_EVEN in str(kc.jacobian_lqr(system("x1^3", "u"), Q, 1))
    assert "Only local stability" in str(kc.jacobian_lqr(system("x2", "u"), Q, 1))


def test_output_feedback_needs_a_stable_law_and_one_plant():
    model = kc.lift(system("x1 + u"))
    observer = kc.estimator(model, 1, 1)
    with pytest.warns(UserWarning, match="not asymptotically stable"):
        weak = kc.state_feedback(model, [[0.5]])
    assert NOT_EVEN in str(kc.output_feedback(weak, observer))
    law = kc.lqr(model, 1, 1)
    assert "local" not in str(kc.output_feedback(law, observer))
    other = kc.estimator(kc.lift(system("50 x1 + u")), 1, 1)
    assert NOT_EVEN in str(kc.output_feedback(law, other))
