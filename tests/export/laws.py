"""One closed loop for each kind of law that exports, and a way to run its C program."""

import os
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import koopman_control as kc
from tests.support import engineering, spring, system

needs_compiler = pytest.mark.skipif(
    not (shutil.which("gcc") and shutil.which("g++")),
    reason="exported C is tested with gcc and g++, which are not installed",
)
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
EXACT, ITERATED = 1e-9, 1e-6


class Loop(NamedTuple):
    plant: kc.PolynomialSystem
    law: kc.Controller
    start: list
    tolerance: float
    #: The references move to these values, half in a step and half in a ramp.
    references: tuple = ()
    sample_time: float = 0.05
    reference_limits: dict | None = None


def manifold():
    return system("-0.1 x1", "x2 - x1^2 + u")


def pendulum():
    return system("x1 + 0.1 x2", "x2 + 0.1 (sin(x1) + u)", dt=0.1)


def two_inputs():
    return system("-x1 + x2^2 + a + 0.3 a b", "x1 x2 + b + 0.2 a^2 - 0.2 b^2", inputs=["a", "b"])


def cubic(plant):
    return kc.lift(plant, degree=3)


def on_estimates(law, plant, output, **options):
    model = kc.lift(plant, degree=2)
    return kc.output_feedback(law, kc.estimator(model, 1, 0.01, outputs=output, **options))


def gain_on_x():
    plant, problem = engineering("cstr")
    law = kc.jacobian_lqr(plant, **problem, input_limits=(250, 315))
    return Loop(plant, law, [0.55, 345], EXACT, sample_time=0.01)


def gain_on_z():
    return Loop(manifold(), kc.lqr(kc.lift(manifold()), 1, 1), [2, 1], EXACT)


def placement():
    return Loop(manifold(), kc.place(kc.lift(manifold()), [-3]), [2, 1], EXACT)


def gain_at_a_set_point():
    point = kc.find_equilibrium(spring(), {"x": 2})
    law = kc.lqr(cubic(spring()), 1, 1, schedule=False, operating_point=point)
    return Loop(spring(), law, [2.3, 0], EXACT)


def table():
    bare = kc.lqr(cubic(spring()), 1, 1, safeguard=False)
    law = kc.explicit_schedule(bare, {"x": (-1, 1), "v": (-2, 1)}, points=6)
    return Loop(spring(), law, [1.5, 0], EXACT)


def scheduled():
    return Loop(
        spring(), kc.lqr(cubic(spring()), 1, 1, N=[0.2, 0], safeguard=False), [2, 0], ITERATED
    )


def scheduled_with_curvature():
    law = kc.lqr(kc.lift(two_inputs(), degree=2), 1, [[1, 0.3], [0.3, 2]], safeguard=False)
    return Loop(two_inputs(), law, [1, -0.8], ITERATED)


def scheduled_discrete():
    plant = system("x1 + 0.2 tanh(x2)", "x2 + 0.2 (x1 + u + 0.1 u^2)", dt=1)
    return Loop(plant, kc.lqr(cubic(plant), 1, 1, safeguard=False), [0.5, 0], ITERATED)


def safeguarded():
    plant, problem = engineering("f8")
    law = kc.lqr(cubic(plant), **problem, input_limits=0.4363)
    return Loop(plant, law, [0.52, 0, 0], ITERATED)


def safeguarded_discrete():
    return Loop(pendulum(), kc.lqr(cubic(pendulum()), 1, 1, input_limits=2), [2, 0], ITERATED)


def certified():
    plant = system("-x1 + u", "-x2 + x1^2 + x1 u")
    return Loop(
        plant, kc.lqr(kc.lift(plant), 1, 0.1, certify=True, input_limits=2), [3, -5], ITERATED
    )


def certified_discrete():
    plant = system("0.8 x1 + u", "0.7 x2 + x1^2", dt=1)
    return Loop(plant, kc.lqr(kc.lift(plant), 1, 0.1, certify=True), [3, -5], ITERATED)


def integrators():
    plant = spring(outputs={"y": "x + 0.1 x^3"})
    law = kc.jacobian_lqr(plant, 1, 1, integral_action={"y": 20}, reference="y", input_limits=2.1)
    return Loop(plant, law, [-1, 0], EXACT, references=(1.1,))


def two_references():
    law = kc.jacobian_lqr(two_inputs(), 1, 1, reference=["x1", "x2"])
    limits = {"x1": (-0.1, 0.2), "x2": (0, 0.15)}
    return Loop(two_inputs(), law, [0.2, 0.1], EXACT, (0.15, 0.1), reference_limits=limits)


def spare_input():
    law = kc.jacobian_lqr(two_inputs(), np.diag([1, 0]), np.diag([1, 3]), reference="x1")
    return Loop(two_inputs(), law, [0.2, 0.1], ITERATED, (0.3,), reference_limits={"x1": (0, 0.3)})


def one_gain():
    law = kc.lqr(kc.lift(manifold()), 1, 1, reference="x2", integral_action={"x2": 1})
    return Loop(manifold(), law, [1, 0], EXACT, references=(50,))


def safeguarded_tracking():
    options = {"reference": "x", "integral_action": {"x": 1}, "input_limits": 3}
    law = kc.lqr(kc.lift(spring(), degree=2), 1, 1, **options)
    return Loop(spring(), law, [-1, 0], ITERATED, (0.3,), reference_limits={"x": (0, 0.3)})


def linear_estimator():
    model = kc.lift(system("-0.1 x1", "x2 - x1^2 + u", outputs=["x1", "x2"]))
    law = kc.output_feedback(kc.lqr(model, 1, 1), kc.estimator(model, 1, 0.01))
    return Loop(manifold(), law, [1, 1], EXACT)


def estimator_at_a_set_point():
    point = kc.find_equilibrium(spring(), {"x": 1})
    options = {"integral_action": {"x": 1}, "input_limits": (0, 2.5), "operating_point": point}
    law = on_estimates(
        kc.jacobian_lqr(spring(), 1, 1, **options), spring(), "x", operating_point=point
    )
    return Loop(spring(), law, [0.5, 0], EXACT)


def discrete_estimator():
    law = on_estimates(kc.jacobian_lqr(pendulum(), 1, 1, reference="x1"), pendulum(), "x1")
    return Loop(pendulum(), law, [0.3, 0], EXACT, references=(0.5,))


def predictive():
    plant, problem = engineering("f8")
    law = kc.mpc(cubic(plant), **problem, sample_time=0.02, input_limits=0.4363)
    return Loop(plant, law, [0.52, 0, 0], ITERATED)


def predictive_convex():
    law = kc.mpc(
        kc.lift(manifold()), 1, 1, input_limits=5, rate_limits=20, state_limits={"x2": 1.5}
    )
    return Loop(manifold(), law, [2, 1], ITERATED)


def predictive_on_curved_limits():
    motor = kc.polysys(
        "id' = -50 id + w iq + 100 vd; iq' = -50 iq - w id - 10 w + 100 vq; w' = 30 iq - 0.5 w",
        inputs=["vd", "vq"],
    )
    circles = {"id^2 + iq^2": (None, 9), "vd^2 + vq^2": (None, 8)}
    options = {"rate_limits": 500, "state_limits": circles, "reference": "w"}
    law = kc.mpc(motor, np.diag([1, 0.1, 1]), 0.1, **options)
    return Loop(motor, law, [0, 0, 0], ITERATED, references=(20,))


def predictive_tracking():
    options = {"reference": "x", "integral_action": {"x": 1}, "state_limits": {"v": 0.3}}
    law = on_estimates(kc.mpc(spring(), 1, 0.1, input_limits=3, **options), spring(), "x")
    return Loop(spring(), law, [0.2, 0], ITERATED, references=(1,))


QUICK = [gain_on_x, gain_on_z, table, scheduled, certified, integrators, predictive_convex]
SLOW = [
    *[placement, gain_at_a_set_point, scheduled_with_curvature, safeguarded, safeguarded_discrete],
    *[certified_discrete, two_references, spare_input, one_gain, safeguarded_tracking],
    *[linear_estimator, estimator_at_a_set_point, discrete_estimator],
    *[scheduled_discrete, predictive, predictive_on_curved_limits, predictive_tracking],
]


def in_python(loop, samples=80):
    """Return the measurements and the inputs of the closed loop, as rows."""
    plant, law = loop.plant, loop.law
    period = law.dt or loop.sample_time
    step = law.start(period)
    names = law.input_labels[: law.ninputs - len(loop.references)]
    x = np.array(loop.start, float)
    measurements, inputs = [], []
    for k in range(samples):
        share = np.interp(k, [4, 5, 30, 50], [0, 0.5, 0.5, 1])
        measured = [x[plant.state_labels.index(name)] for name in names]
        measurements.append([*measured, *(share * np.array(loop.references))])
        u = step(measurements[-1])
        inputs.append(u)
        if plant.dt:
            x = plant.dynamics(0, x, u)
        else:
            x = solve_ivp(plant.dynamics, [0, period], x, args=(u,), rtol=1e-8).y[:, -1]
    return np.array(measurements), np.array(inputs)


MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "law.h"
int main(void) {
    double y[LAW_MEASUREMENTS], u[LAW_INPUTS];
    law_state *state = (law_state *)malloc(sizeof *state);
    if (sizeof *state != LAW_STATE_BYTES) return 1;
    law_init(state);
    while (fread(y, sizeof y, 1, stdin)) {
        double status = law_step(state, y, u);
        fwrite(&status, sizeof status, 1, stdout);
        fwrite(u, sizeof u, 1, stdout);
    }
    free(state);
    return 0;
}
"""


def run(*command, folder, given=b""):
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # which needs ptrace
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr.decode()[:3000]
    return done.stdout


def build(folder, *flags):
    """Compile `law.c`, and return a function from rows of measurements to statuses and inputs."""
    (folder / "main.c").write_text(MAIN)
    run("gcc", "-std=c99", *STRICT, *flags, "law.c", "main.c", "-o", "main", "-lm", folder=folder)

    def in_c(measurements):
        rows = np.array(measurements, float)
        results = np.frombuffer(run("./main", folder=folder, given=rows.tobytes()))
        results = results.reshape(len(rows), -1)
        return results[:, 0].astype(int).tolist(), results[:, 1:]

    return in_c
