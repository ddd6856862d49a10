import warnings

import numpy as np
import pytest

import koopman_control as kc
from tests.support import ENGINEERING, engineering, plant, system


@pytest.mark.parametrize("name", ["cstr", "quadtank", "pmsm", "car"])
@pytest.mark.parametrize("spread", [1e-2, 1e-5])
def test_starts_near_a_physical_set_point_recover(name, spread):
    source, problem = engineering(name)
    x = np.array(problem["operating_point"][0])
    starts = x + spread * np.random.default_rng(0).uniform(-1, 1, (40, len(x)))
    law, horizon = kc.jacobian_lqr(source, **problem), 2 * ENGINEERING[name]["horizon"]
    for chosen in (starts, starts[0], x):
        assert kc.compare(source, law, [0, horizon], chosen, **problem).recovered["law"].all()


def test_a_target_typed_to_seven_digits():
    source, problem = engineering("cstr")
    problem["operating_point"] = ([0.500017, 350], [300.0017])
    law = kc.jacobian_lqr(source, **problem)
    assert kc.compare(source, law, [0, 16], [0.5, 350.01], **problem).recovered["law"].all()


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("design", [kc.lqr, kc.jacobian_lqr])
@pytest.mark.parametrize(
    ("output", "conditions", "offset"),
    [
        ("x1 + 0.5 u", {"disturbances": 0.4, "references": 1}, 0.2),
        ("c x1", {"params": {"c": 1.3}, "references": 1}, 0.3),
        ("c x1", {"params": {"c": 1.3}}, 0.3),
    ],
)
def test_integral_action_on_the_true_output(design, dt, output, conditions, offset):
    rhs = "0.5 x1 + 0.5 u" if dt else "-x1 + u"
    source = system(rhs, outputs={"y": output}, params={"c": 1}, dt=dt)
    options = {
        "operating_point": kc.find_equilibrium(source, {"y": 1}),
        "integral_action": {"y": 1},
        "reference": "y",
    }
    with pytest.warns(UserWarning, match="measured_outputs=True"):
        computed = design(kc.lift(source), 1, 1, **options)
    measured = design(kc.lift(source), 1, 1, measured_outputs=True, **options)
    assert (computed.input_labels, measured.input_labels) == (["x1", "y_ref"], ["x1", "y", "y_ref"])
    assert "offset" in str(computed) and "offset" not in str(measured)
    laws = {"computed": computed, "measured": measured}
    result = kc.compare(source, laws, [0, 40], [0], **conditions)
    ends = [result.responses[name][0].outputs[0, -1] for name in laws]
    np.testing.assert_allclose(ends, [1 + offset, 1], rtol=1e-6)
    assert result.reason["computed"][0] == f"did not arrive: y ends {offset} from its target"
    assert result.recovered["measured"].all()


@pytest.mark.parametrize("options", [{}, {"disturbances": 1e-9}, {"disturbances": 0.01}])
@pytest.mark.parametrize("horizon", [25, 80])
def test_a_wide_band_around_an_unstable_target_hides_no_other_equilibrium(options, horizon):
    result = kc.compare(plant("duffing"), None, [0, horizon], [15, 0], **options)
    assert not result.recovered["law"].any()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_small_offset_counts_only_if_a_disturbance_causes_it(unit):
    source = system(f"-x1 (x1 - 1)(x1 - 2) + {unit} u")
    result = kc.compare(source, None, [0, 20], [-1, 200], disturbances=0.01 / unit)
    assert list(result.recovered["law"]) == [True, False]


def test_sampling_that_destabilises_the_target():
    source = system("-x1^3 + u")  # the loop ends on a small cycle, well inside the band
    for sample_time, recovered in ((0.19, True), (0.201, False)):
        result = kc.compare(
            source, [[10]], [0, 60], [100], sample_time=sample_time, input_limits=2, noise=1e-6
        )
        assert result.recovered["law"][0] == recovered


def test_a_growing_state_is_seen_beside_a_huge_one():
    source = system("-x1 + u", "0.1 x2")
    result = kc.compare(source, None, [0, 30], [1e7, 1e-3], Q=np.diag([1, 0]))
    assert result.reason["law"][0] == "did not arrive: x2 is still moving away from its target"


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_tracked_outputs_count_whatever_their_units(unit):
    outputs = {"a": f"{unit} x1", "b": "x2"}
    source = system("-x1 + u", "-x2 + v", inputs=["u", "v"], outputs=outputs)
    law = kc.jacobian_lqr(source, 1, 1, reference=["a", "b"])
    for pushed, recovered in (({}, True), ({"u": 0.2}, False), ({"v": 0.2}, False)):
        options = {"references": {"a": unit, "b": 1}, "disturbances": pushed}
        assert kc.compare(source, law, [0, 20], [0, 0], **options).recovered["law"][0] == recovered


@pytest.mark.parametrize(
    "conditions",
    [
        {"disturbances": lambda t: 2.0 * (5 < t < 6)},  # it also throws a run from the target there
        {"disturbances": 0.3},
        {"disturbances": lambda t: 0.2 * np.sin(t)},
        {"params": {"bias": 0.4}},
    ],
)
def test_a_disturbance_does_not_excuse_the_wrong_well(conditions):
    wells = system("x2", "-x1 (x1 - 1)(x1 - 2) - 0.3 x2 + bias + u", params={"bias": 0})
    starts = [[20, 0], [22, 0]]
    result = kc.compare(wells, [[0, 0.1]], np.linspace(0, 100, 201), starts, **conditions)
    in_wrong_well = np.array([run.states[0, -1] > 1 for run in result.responses["law"]])
    assert in_wrong_well.any()
    assert not result.recovered["law"][in_wrong_well].any()


@pytest.mark.parametrize("conditions", [{"input_limits": (0, 0.99)}, {"params": {"a": 1.01}}])
def test_an_offset_from_limits_or_parameters_is_no_recovery(conditions):
    source = system("-a x1 + u", params={"a": 1})
    law = kc.jacobian_lqr(source, 1, 1, operating_point=([1], [1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the limits cannot hold the target
        result = kc.compare(source, law, [0, 40], [[1], [-100]], **conditions)
    assert not result.recovered["law"].any()


def test_an_integrator_s_offset_is_no_recovery_from_any_distance():
    source = system("-x1 + u", outputs={"y": "x1 + 0.5 u"})
    with pytest.warns(UserWarning, match="measured_outputs"):
        law = kc.jacobian_lqr(source, 1, 1, integral_action={"y": 1}, reference="y")
    result = kc.compare(source, law, [0, 40], [[0], [200]], references=1, disturbances=0.4)
    assert list(result.reason["law"]) == ["did not arrive: y ends 0.2 from its target"] * 2


@pytest.mark.parametrize(
    "conditions",
    [{"noise": 1e-2, "sample_time": 0.1}, {"disturbances": lambda t: 0.01 + 0.01 * np.sin(t)}],
)
def test_a_ripple_inside_the_band_is_a_recovery(conditions):
    starts = np.linspace(5, 50, 30)[:, None]
    result = kc.compare(system("-x1 + u"), [[1]], [0, 60], starts, **conditions)
    assert result.recovered["law"].all()


def test_inputs_in_another_order_are_named_as_the_cause():
    law = kc.jacobian_lqr(system("-x1 + u + 2 v", inputs=["u", "v"]), 1, 1)
    with pytest.raises(ValueError, match=r"another order.*inputs=\['u', 'v'\]"):
        kc.compare(system("-x1 + u + 2 v", inputs=["v", "u"]), law, [0, 1], [1])


def test_a_run_that_is_closing_in_is_still_settling():
    source = system("-x1 + u")
    result = kc.compare(source, None, [0, 2], [1])
    assert not result.recovered["law"][0]
    assert result.reason["law"][0] == (
        f"still settling: x1 ends {np.exp(-2):.3g} from its target. A longer horizon would tell "
        "whether it arrives"
    )
    assert "did not arrive" not in str(result)


def test_a_run_that_closes_in_on_an_unstable_target_is_not():
    result = kc.compare(system("-x1", "x2 + u"), None, [0, 2], [1, 0])
    assert result.reason["law"][0].startswith("did not arrive")
