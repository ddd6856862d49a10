"""The spacing of the references at which a law is designed, on gains with a closed form."""

import numpy as np
import pytest

from koopman_control import DesignError
from koopman_control.controllers.lattice import Lattice
from koopman_control.design.lqr.assembly import choose_lattice
from koopman_control.design.lqr.jacobian import LQRSolution

CHANGE = 0.014


def spacing_and_designs(gain, unit=1.0):
    asked = []

    def gain_at(r):
        asked.append(r)
        return np.array([[gain(r[0] / unit)]])

    nominal = LQRSolution(np.array([[gain(0.0)]]), np.eye(1), np.zeros(0, dtype=complex))
    lattice = choose_lattice(np.zeros(1), nominal, gain_at)
    return lattice.spacing[0] / unit, len(asked)


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1, 7, 1e3, 1e9])
@pytest.mark.parametrize(
    ("gain", "step"),
    [
        (lambda r: 1 + r, CHANGE),
        (lambda r: 1 + r**2, np.sqrt(CHANGE)),
        (lambda r: 1 + max(-r, 0.1 * r), CHANGE),
        (lambda r: 2 + np.tanh(r), np.arctanh(2 * CHANGE)),
    ],
)
def test_the_spacing_changes_the_gain_by_its_share_in_any_units(gain, step, unit):
    spacing, designs = spacing_and_designs(gain, unit)
    assert spacing == pytest.approx(step, rel=2e-3)
    assert designs <= 13


def test_a_constant_gain_takes_few_designs():
    spacing, designs = spacing_and_designs(lambda r: 1.0)
    assert spacing > 1e12
    assert designs <= 5


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_first_node_stays_where_a_design_exists(unit):
    def gain(r):
        if r < -0.3:
            raise DesignError("no equilibrium")
        return 1.0

    spacing, _ = spacing_and_designs(gain, unit)
    assert 0.299 < spacing <= 0.3


def test_the_weights_of_the_corners_reproduce_the_reference():
    lattice = Lattice(nominal=np.array([300.0, 0]), spacing=np.array([0.1, 2]))
    for r in np.random.default_rng(0).normal(lattice.nominal, 50, (10, 2)):
        corners = lattice.corners(r)
        assert min(weight for weight, _ in corners) > 0
        np.testing.assert_allclose(sum(w * lattice.position(node) for w, node in corners), r)
