"""What `export_c` writes, what it refuses, and how its code is loaded back."""

import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi
import control as ct
import numpy as np
import pytest
import scipy.optimize

import koopman_control as kc
from tests.export import laws
from tests.export.laws import STRICT, build, needs_compiler, run
from tests.support import ROOT, spring, system


def gain(**options):
    return kc.jacobian_lqr(spring(), 1, 1, **options)


def test_the_header_lists_the_signals_the_sample_time_the_memory_and_the_statuses(tmp_path):
    law = gain(integral_action={"x": 1}, reference="x")
    code = kc.export_c(law, tmp_path / "new", sample_time=0.02, reference_limits={"x": (0, 1)})
    header = code.header.read_text()
    assert re.findall(r"\[\d\] (\w+)", header) == ["x", "v", "x_ref", "u"]
    for words in ("every 0.02", "x within (0, 1)", "bytes of stack", "CONTROLLER_BAD_MEASUREMENT"):
        assert words in header
    assert "x within (0, 1)" in str(code)
    includes = re.findall(r"#include (.*)", header + code.source.read_text())
    assert includes == ['"controller.h"', "<math.h>", "<string.h>"]


@pytest.mark.slow
def test_other_processes_write_the_same_bytes_with_no_compiler(tmp_path):
    script = (
        "import sys, koopman_control as kc; from tests.export import laws\n"
        "for kind in laws.safeguarded, laws.predictive_convex, laws.estimator_at_a_set_point:\n"
        "    law = kind().law\n"
        "    kc.export_c(law, sys.argv[1], name=kind.__name__, sample_time=law.dt or 0.05)\n"
    )
    for seed, before in (("1", ""), ("2", "from tests.support import *; spring(); ")):
        environment = os.environ | {"PYTHONHASHSEED": seed, "PATH": ""}
        command = [sys.executable, "-c", before + script, tmp_path / seed]
        subprocess.run(command, cwd=ROOT, env=environment, check=True)
    first, second = ([f.read_bytes() for f in sorted((tmp_path / s).iterdir())] for s in "12")
    assert len(first) == 6
    assert first == second


def test_only_its_own_unedited_files_are_replaced(tmp_path):
    code = kc.export_c(gain(), tmp_path)
    original = code.source.read_bytes()
    code.source.write_bytes(b"\xef\xbb\xbf" + original.replace(b"\n", b"\r\n"))
    kc.export_c(gain(), tmp_path)
    assert code.source.read_bytes() == original

    header = code.header.read_bytes()
    for foreign in (original + b"/* mine */\n", b"int mine;\n", b"", b"\xff\xfe"):
        code.source.write_bytes(foreign)
        with pytest.raises(FileExistsError, match=r"controller\.c exists"):
            kc.export_c(gain(input_limits=1), tmp_path)
        assert (code.source.read_bytes(), code.header.read_bytes()) == (foreign, header)


@needs_compiler
def test_names_and_labels_stay_text(tmp_path):
    title = "a */ int b = /* ??/\n#error \\ é ${name}"
    plant = kc.polysys({"int": "double", "double": "-int^3 + s"}, inputs=["s"], name=title)
    law = kc.mpc(plant, 1, 1, state_limits={"int*\n1": 2})
    code = kc.export_c(law, tmp_path, name="law")
    assert "[0] int" in code.header.read_text("ascii")
    _, inputs = build(tmp_path)([[1, 0]])
    np.testing.assert_allclose(inputs[0], law([1, 0]), atol=1e-6)


@needs_compiler
def test_two_controllers_link_into_one_cpp_program_and_keep_no_globals(tmp_path):
    kc.export_c(gain(), tmp_path, name="first")
    kc.export_c(laws.scheduled().law, tmp_path, name="second")
    (tmp_path / "main.cpp").write_text(
        '#include "first.h"\n#include "second.h"\n'
        "int main() { first_state a; second_state b; double y[2] = {1, 0}, u, v;\n"
        "first_init(&a); second_init(&b);\n"
        "return first_step(&a, y, &u) + second_step(&b, y, &v) + (u >= 0) + (u == v); }\n"
    )
    run("gcc", "-std=c99", "-O2", *STRICT, "-c", "first.c", "second.c", folder=tmp_path)
    run("g++", *STRICT, "main.cpp", "first.o", "second.o", "-o", "main", folder=tmp_path)
    run("./main", folder=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", "second.o", folder=tmp_path).splitlines()]
    assert sorted(name for kind, name in symbols if kind == b"T") == [
        b"second_init",
        b"second_step",
    ]
    assert not [name for kind, name in symbols if kind in b"bBdDC" or b"alloc" in name]


@needs_compiler
def test_each_trouble_has_its_status_and_a_safe_input(tmp_path):
    def exported(law, **options):
        kc.export_c(law, tmp_path, name="law", **options)
        return build(tmp_path)

    law = gain(reference="x", input_limits=(-1, 3))
    statuses, inputs = exported(law, reference_limits={"x": (0, 1)})([[np.nan] * 3, [0, 0, 7]])
    assert statuses == [4, 2]
    np.testing.assert_allclose(inputs, [[0], law([0, 0, 1])])

    statuses, inputs = exported(laws.gain_on_z().law)([[1, 1], [1e200, 0]])
    assert statuses == [0, 3]
    assert inputs[0] == inputs[1]

    law = kc.lqr(kc.lift(system("x1 + (1 - x1) u")), 1, 1, safeguard=False)
    statuses, inputs = exported(law)([[1.0]])
    assert statuses == [1]
    assert inputs.item() == pytest.approx(-1 - 2**0.5)

    plant = system("x1 + 0.1 x2", "x2 + 0.1 (sqrt(1 + x1) - 1 + u)", dt=0.1)
    law = kc.mpc(plant, 1, 1, input_limits=4, horizon=8)
    measurements = [[0.5, 0], *[[-2, 0]] * 24, [0.5, 0]]
    statuses, inputs = exported(law)(measurements)
    assert statuses == [0, *[1] * 24, 0]
    step = law.start()
    with pytest.warns(UserWarning, match="no plan"):
        np.testing.assert_allclose(inputs, list(map(step, measurements)), atol=1e-6)


@needs_compiler
def test_loaded_code_runs_in_compare_as_the_law_does(tmp_path):
    plant = spring(outputs={"y": "x + 0.1 u"})
    options = {"integral_action": {"y": 1}, "reference": "y", "measured_outputs": True}
    law = kc.jacobian_lqr(plant, 1, 1, **options)
    code = kc.export_c(law, tmp_path, sample_time=0.1, reference_limits={"y": (0, 0.5)})
    loaded = pickle.loads(pickle.dumps(code.load()))
    assert loaded.dt == 0.1
    study = {"references": 0.5, "sample_time": 0.1, "executor": ThreadPoolExecutor(2)}
    result = kc.compare(plant, {"Python": law, "C": loaded}, [0, 25], [[1, 0], [-1, 1]], **study)
    np.testing.assert_allclose(result.cost["C"], result.cost["Python"], rtol=1e-9)
    assert result.recovered["C"].all()
    with pytest.warns(UserWarning, match="status 2"):
        assert kc.compare(plant, loaded, [0, 1], [0, 0], references=0.6).fallbacks["law"] >= 10


@needs_compiler
def test_loading_takes_the_files_as_they_are_on_the_disk(tmp_path):
    code = kc.export_c(gain(), tmp_path)
    states = np.array([[1.0, 2, 3], [0, 1, -1]])
    np.testing.assert_allclose(code.load()(states), gain()(states))
    kc.export_c(gain(input_limits=0.1), tmp_path)
    assert code.load()([1, 0]) == -0.1
    with pytest.raises(RuntimeError, match="without -ffast-math"):
        code.load(flags=["-ffast-math"])
    with pytest.raises(FileNotFoundError, match="no C compiler named absent"):
        code.load(compiler="absent")


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"integral_action": {"x": 1}}, {}, "Give the time between them as sample_time"),
        ({"integral_action": {"x": 100}}, {"sample_time": 1}, "the loop is not stable"),
        ({}, {"sample_time": 0}, "sample_time"),
        ({}, {"name": "a b"}, "letters, digits"),
        ({}, {"name": "../a"}, "letters, digits"),
        ({}, {"name": "a\n"}, "letters, digits"),
        ({}, {"name": "math"}, "hide a header"),
        ({}, {"reference_limits": {"x": (0, 1)}}, "reference"),
        ({"reference": "x"}, {"reference_limits": {"x": (1, 0)}}, "reference_limits of x"),
        ({"reference": "x"}, {"reference_limits": {"x": (-1e200, 1e200)}}, "past the limit"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(design, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        kc.export_c(gain(**design), tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_a_law_that_calls_a_python_function_is_refused(tmp_path):
    def update(t, x, u, params):
        return u - np.interp(x, [-2, -1, 1, 2], [-9, -1, 1, 9])

    plant = ct.nlsys(update, None, states=["x"], inputs=["u"], outputs=["x"])
    kc.export_c(kc.jacobian_lqr(plant, 1, 1), tmp_path)
    with pytest.raises(kc.DesignError, match="has no equations"):
        kc.export_c(kc.jacobian_lqr(plant, 1, 1, reference="x"), tmp_path)


def test_a_static_law_is_checked_at_its_sample_time_too(tmp_path):
    law = kc.jacobian_lqr(system("u"), 100, 1)
    kc.export_c(law, tmp_path, sample_time=0.19)
    with pytest.raises(kc.DesignError, match="not stable"):
        kc.export_c(law, tmp_path, sample_time=0.21)
    with pytest.raises(kc.DesignError, match="state_feedback"):
        kc.export_c([[1.0]], tmp_path)


def test_the_sampled_loop_is_stable_over_the_range_that_the_header_states(tmp_path):
    law = kc.jacobian_lqr(system("x1^3 + u"), 1, 1, reference="x1")

    def pole(r):
        a = 3 * r**2
        return np.exp(0.2 * a) - (a + np.hypot(a, 1)) * np.expm1(0.2 * a) / a

    edge = scipy.optimize.brentq(lambda r: pole(r) + 1, 0.1, 3)
    code = kc.export_c(law, tmp_path, sample_time=0.2, reference_limits={"x1": (-0.5, None)})
    low, high = re.search(r"within \((.*), (.*)\)", str(code)).groups()
    assert float(low) == -0.5
    assert 0.7 * edge < float(high) < edge
    kc.export_c(law, tmp_path, sample_time=0.2, reference_limits={"x1": (0, 0.98 * edge)})
    with pytest.raises(kc.DesignError, match="not stable at the reference"):
        kc.export_c(law, tmp_path, sample_time=0.2, reference_limits={"x1": (0, 1.02 * edge)})


@needs_compiler
def test_an_estimator_that_a_spike_makes_diverge_starts_again(tmp_path):
    plant = kc.polysys("x'' = -x - 0.5 x' - x^3 + u", inputs=["u"], outputs=["x"])
    observer = kc.estimator(kc.lift(plant, degree=3), QN=1, RN=0.01)
    law = kc.output_feedback(kc.jacobian_lqr(plant, 1, 1, input_limits=3), observer)
    kc.export_c(law, tmp_path, name="law", sample_time=0.02)
    statuses, inputs = build(tmp_path)([[1000.0], *[[0.0]] * 400])
    assert statuses.count(3) == 3
    assert (statuses[-1], inputs[-1].item()) == (0, 0)


@needs_compiler
def test_one_wild_sample_moves_the_integrator_by_the_input_s_range_at_most(tmp_path):
    law = gain(integral_action={"x": 2}, input_limits=(-20, 4))
    kc.export_c(law, tmp_path, name="law", sample_time=0.01)
    # The second sample shows the integrator's part of u, beside that of x = -10.
    measurements = [[65535, -65535 * 3], [-10, 0]]
    _, inputs = build(tmp_path)(measurements)
    np.testing.assert_allclose(inputs[:, 0], [4, 10 * law.K[0, 0] - 24])
    np.testing.assert_allclose(inputs, list(map(law.start(0.01), measurements)))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("casadi_real lt[", "casadi_real factor["), ("int mem) {", "int memory) {"), ("_f0(", "_g0(")],
)
def test_code_in_a_form_that_is_not_known_is_refused(ours, theirs, tmp_path, monkeypatch):
    dump = casadi.CodeGenerator.dump
    monkeypatch.setattr(casadi.CodeGenerator, "dump", lambda self: dump(self).replace(ours, theirs))
    with pytest.raises(RuntimeError, match="form that export_c does not know"):
        kc.export_c(laws.predictive_convex().law, tmp_path)
    assert not list(tmp_path.iterdir())
