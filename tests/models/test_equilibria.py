import numpy as np
import pytest

from koopman_control.systems.equilibria.operating_point import are_equilibria, is_equilibrium
from koopman_control.systems.equilibria.point import Point
from koopman_control.systems.polysys import as_plant
from tests.support import ENGINEERING, engineering, system


@pytest.mark.parametrize("name", ENGINEERING)
def test_many_points_get_the_verdict_of_each(name):
    source, problem = engineering(name)
    plant = as_plant(source)
    rest = np.concatenate(problem["operating_point"])
    errors = np.random.default_rng(0).uniform(-1, 1, (7, len(rest)))
    errors *= np.array([0, 1e-25, 1e-15, 1e-8, 1e-6, 1e-3, 0.1])[:, None]
    points = np.vstack([rest * (1 + errors), rest + errors])
    states, inputs = np.split(points, [plant.n], axis=1)
    expected = [is_equilibrium(plant, Point(x, u)) for x, u in zip(states, inputs)]
    assert expected[0]
    assert not expected[-1]
    assert are_equilibria(plant, states, inputs).tolist() == expected


def test_rounding_at_a_fold_is_no_motion():
    plant = as_plant(system("x1^2 - 0.2 x1 + 0.01", inputs=()))
    states = np.array([[0.1], [0.2]])
    assert are_equilibria(plant, states, np.zeros((2, 0))).tolist() == [True, False]
