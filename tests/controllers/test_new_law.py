"""A new kind of law needs only a block, and a solver if it has a loop."""

import casadi as ca
import control as ct
import numpy as np
import pytest
import scipy.optimize

import koopman_control as kc
from koopman_control.controllers.block import NO_STATE, Block
from koopman_control.controllers.controller import Design
from koopman_control.controllers.law import Law, clipped
from koopman_control.controllers.procedure import Solver
from koopman_control.systems.equilibria.operating_point import read_point
from koopman_control.systems.polysys import as_plant
from koopman_control.systems.saturation import InputLimits
from tests.export.laws import build, needs_compiler
from tests.support import system


def controller(source, blocks, dt):
    plant = as_plant(source)
    point = read_point(None, plant)
    law = Law(plant, point, blocks, dt=dt)
    K = np.ones((1, 1))
    return kc.Controller(
        Design(plant, law, point, K, plant.equations.states, "New", [], constant=False)
    )


class Delayed(Block):
    """A sampled law with a state: u is -x of the sample before."""

    states = ("last",)
    discrete = True

    def connect(self, w, bus):
        return bus._replace(u=bus.target_u - w), bus.x - bus.target_x


class Lag(Block):
    """A continuous law with a state: w' = x - w, and u = -w."""

    states = ("filtered",)

    def connect(self, w, bus):
        return bus._replace(u=bus.target_u - w), bus.x - bus.target_x - w


HALVINGS = 60
BISECTION = """
static int invert(state *s, const double *arguments, double *results)
{
    double low = -fabs(arguments[0]), high = fabs(arguments[0]);
    int i;
    (void)s;
    for (i = 0; i < ${halvings}; i++) {
        const double u = results[0] = (low + high) / 2;
        if (u + u * u * u < arguments[0]) low = u; else high = u;
    }
    return ${PREFIX}_OK;
}
"""


class Inversion(Block, Solver):
    """Replaces the input v that is asked for by the u that solves u + u^3 = v."""

    size = 1

    def connect(self, w, bus):
        return bus._replace(u=bus.solve(self, bus.u)), NO_STATE

    def __call__(self, arguments):
        low, high = -abs(arguments), abs(arguments)
        for _ in range(HALVINGS):
            u = (low + high) / 2
            low, high = np.where(u + u**3 < arguments, (u, high), (low, u))
        return u

    def write_c(self, program):
        program.add(BISECTION, halvings=HALVINGS)
        return "invert"


class Saturating(Block):
    def connect(self, w, bus):
        return bus._replace(u=-ca.tanh(bus.x)), NO_STATE


@pytest.mark.parametrize("source", [system("u"), system("x1 + 0.25 u", dt=0.25)])
def test_it_steps_at_its_own_rate_on_any_plant(source):
    law, times = controller(source, [Delayed()], 0.25), 0.25 * np.arange(12)
    truth = ct.initial_response(
        ct.ss([[1, -0.25], [1, 0]], [[0], [0]], [1, 0], 0, 0.25), times, [1, 0]
    )
    assert law.dt == 0.25
    for response in kc.compare(source, law, times, [1] * 6).responses["law"]:
        np.testing.assert_allclose(response.states[0], truth.outputs, atol=1e-9)
    step = law.start()
    assert [step([x])[0] for x in (1, 2, 3)] == [0, -1, -2]


def test_it_has_margins():
    source = system("x1 + 0.25 u", dt=0.25)
    law = controller(source, [Delayed()], 0.25)
    assert kc.loop_margins(source, law).worst["gain_up"] == pytest.approx(4)


@needs_compiler
def test_a_continuous_state_is_sampled_exactly_in_python_and_in_c(tmp_path):
    law = controller(system("u"), [Lag()], 0)
    truth = np.exp(-0.5 * np.arange(5)) - 1
    step = law.start(sample_time=0.5)
    np.testing.assert_allclose([step([1])[0] for _ in truth], truth, atol=1e-12)
    kc.export_c(law, tmp_path, name="law", sample_time=0.5)
    _, inputs = build(tmp_path)(np.ones((5, 1)))
    np.testing.assert_allclose(inputs[:, 0], truth, atol=1e-12)


@needs_compiler
def test_a_solver_composes_with_other_blocks_in_python_and_in_c(tmp_path):
    law = controller(system("u + u^3"), [Saturating(), Inversion()], 0)
    states = [-3, 0.2, 1]
    truth = [scipy.optimize.brentq(lambda u, x=x: u + u**3 + np.tanh(x), -1, 1) for x in states]
    np.testing.assert_allclose(law([states])[0], truth, atol=1e-10)
    kc.export_c(law, tmp_path, name="law")
    statuses, inputs = build(tmp_path)(np.transpose([states]))
    assert not any(statuses)
    np.testing.assert_allclose(inputs[:, 0], truth, atol=1e-10)


def test_an_error_of_ours_is_not_taken_for_a_failure_of_the_law(monkeypatch):
    def broken(*arguments):
        raise ZeroDivisionError

    monkeypatch.setattr("koopman_control.simulation.loop.LoopEquations._cost_rate", broken)
    for starts in ([1], [1] * 6):
        with pytest.raises(ZeroDivisionError):
            kc.compare(system("-x1 + u"), None, [0, 1], starts)


class BackCalculation(Block):
    """A PI law whose integrator unwinds quickly at its limits."""

    states = ("integral",)

    def __init__(self, limits):
        self.limits = limits

    def connect(self, w, bus):
        error = bus.target_x - bus.x
        u = error + w + bus.target_u
        return bus._replace(u=u), error + 200 * (clipped(self.limits, u) - u)


@pytest.mark.parametrize("level", [0.0, 10.0])
def test_the_sampled_form_does_not_depend_on_the_origin(level):
    plant = as_plant(system("u - x1"))
    point = read_point(([level], [level]), plant)
    limits = InputLimits(np.array([level - 5]), np.array([level + 5]))
    law = Law(plant, point, [BackCalculation(limits)], limits=limits, dt=0.1)
    _, integral = law.step(0.0, np.zeros(1), np.array([level - 1]), np.zeros(0))
    assert integral.item() == pytest.approx(0.1, rel=1e-10)


class Acausal(Block):
    def connect(self, w, bus):
        return bus._replace(u=bus.applied), NO_STATE


@pytest.mark.parametrize(
    ("block", "options", "message"),
    [(Acausal(), {}, "only an update may read"), (Lag(), {"measured": []}, "measures only")],
)
def test_a_block_that_reads_what_is_not_known_is_refused(block, options, message):
    plant = as_plant(system("u"))
    with pytest.raises(ValueError, match=message):
        Law(plant, read_point(None, plant), [block], dt=0, **options)
