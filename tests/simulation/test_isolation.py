"""Runs do not affect each other, the caller's objects or the process."""

import multiprocessing
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import control as ct
import numpy as np
import pytest

import koopman_control as kc
from koopman_control.simulation import signals
from tests.support import ROOT, spring, system

LAG = system("-x1 + u")
MEMORY = {"u": 0.0}


class WarmStart:
    def __init__(self):
        self.u = 0.0

    def __call__(self, x):
        self.u = (self.u - x[0]) / 2
        return self.u


def with_a_global(x):
    MEMORY["u"] = (MEMORY["u"] - x[0]) / 2
    return MEMORY["u"]


def with_a_closure():
    law = WarmStart()
    return lambda x: law(x)


def as_a_system():
    law = WarmStart()
    return ct.nlsys(None, lambda t, w, y, p: law(y), inputs="x1", outputs="u")


@pytest.mark.parametrize(
    "make",
    [WarmStart, lambda: WarmStart().__call__, lambda: with_a_global, with_a_closure, as_a_system],
)
def test_each_run_starts_with_a_fresh_law(make):
    x, u, truth = 1.0, 0.0, 0.0
    for _ in range(3):
        u = (u - x) / 2
        truth += x**2 + u**2
        x = x + u
    law = make()
    for _ in range(2):
        result = kc.compare(system("x1 + u", dt=1), law, [0, 3], [1, 1, 1])
        np.testing.assert_allclose(result.cost["law"], truth)
    for options in ({}, {"sample_time": 0.5}):
        costs = kc.compare(
            system("u"), law, [0, 1e-3 + options.get("sample_time", 0)], [1, 1], **options
        ).cost
        assert costs["law"][0] == costs["law"][1]


def test_a_function_that_only_logs_still_does():
    seen = []
    kc.compare(LAG, lambda x: seen.append(x[0]) or 0.0, [0, 1], [3], sample_time=0.5)
    np.testing.assert_allclose(seen[:3], 3 * np.exp([0, -0.5, -1]), rtol=1e-6)


def test_state_that_cannot_be_copied_is_told():
    law = WarmStart()
    law.lock = threading.Lock()
    with pytest.warns(UserWarning, match="affect each other"):
        kc.compare(LAG, law, [0, 1], [1, 1], sample_time=0.5)


def test_threads_give_the_serial_results_and_keep_the_warnings():
    laws = {str(k): lambda x, k=k: -k * x[1] for k in range(1, 9)}
    filters, show = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(8) as pool:
        threaded = kc.compare(spring(), laws, [0, 5], [[1, 0], [0, 2]], executor=pool)
    assert threaded.records() == kc.compare(spring(), laws, [0, 5], [[1, 0], [0, 2]]).records()
    assert (warnings.filters, warnings.showwarning) == (filters, show)


def test_an_interconnected_law_reaches_another_process():
    inner = kc.state_feedback(kc.lift(LAG), [[1]])
    law = ct.interconnect([inner, ct.tf(2, 1, inputs="u", outputs="v")], inputs="x1", outputs="v")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = kc.compare(LAG, law, [0, 20], [1], executor=pool)
    assert result.cost["law"] == pytest.approx(5 / 6)


def test_noise_does_not_depend_on_its_blocks(monkeypatch):
    def cost():
        return kc.compare(system("x1 + u", dt=1), [[1]], [0, 50], [0, 0], noise=1).cost["law"]

    whole = cost()
    monkeypatch.setattr(signals, "_BLOCK_VALUES", 12)
    assert list(cost()) == list(whole)


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_a_study_past_the_memory_limit_is_refused():
    code = """
import resource, numpy as np, koopman_control as kc
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
plant = kc.polysys({"x": "v", "v": "-x + u"}, inputs="u")
kc.compare(plant, None, np.arange(1e5), np.ones((1000, 2)), noise=0.1)
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "Use fewer timepts" in run.stderr
