import numpy as np
import pytest

import koopman_control as kc
from tests.support import ENGINEERING, engineering, system

CARTPOLE = ENGINEERING["cartpole"]
NEVER_SETTLE = {
    "cart and pole": engineering("cartpole")[0],
    "the pole alone": kc.polysys(
        CARTPOLE["equations"], inputs=["F"], params=CARTPOLE["params"], outputs=["th"]
    ),
    "no friction": system("x2", "-sin(x1) + u"),
    "friction set to zero": system("x2", "-sin(x1) - c x2 + u", params={"c": 0}),
    "friction from an idle input": system("x2", "-sin(x1) - v x2 + u", inputs=["u", "v"]),
    "negative friction": system("x2", "-sin(x1) + 1e-6 x2 + u"),
    "free position": system("x2", "-x2 - x2^3 + u"),
    "accumulator": system("x1 + x2", "0.5 sin(x2) + u", dt=1),
    "area-preserving map": system("x1 + x2 - sin(x1)", "x2 - sin(x1) + u", dt=1),
}


@pytest.mark.parametrize("name", NEVER_SETTLE)
def test_a_plant_that_never_contracts_is_not_simulated(name, monkeypatch):
    def simulated(*arguments):
        pytest.fail("the verdict needs no simulation")

    monkeypatch.setattr("koopman_control.analysis.periodic.harmonics.settle", simulated)
    with pytest.warns(UserWarning, match=r"no stable periodic response.*see \.stable\.$"):
        result = kc.harmonic_response(NEVER_SETTLE[name], [0.1, 1, 10], 0.1)
    assert not result.stable.any()
    assert np.isnan(result.coefficients).all()


@pytest.mark.parametrize(
    "source",
    [
        system("x2", "-sin(x1) - 0.2 x2 + u"),
        system("x2", "-sin(x1) - (0.5 + x1^2) x2 + u"),
        system("x2", "-sin(x1) - x2^2 sin(x1) - 0.5 x2 + u"),
        system("x1 + x2", "-3 sin(x1) - 2 x2 + u"),
        system("x1 + 0.5 x2", "0.2 x2 - sin(x1) + u", dt=1),
    ],
)
def test_a_plant_that_contracts_keeps_its_response(source):
    # Under a small input, the gain is that of the linearisation.
    result = kc.harmonic_response(source, 2, 1e-4)
    linear = source.linearize([0, 0], [0]).frequency_response([2])
    np.testing.assert_allclose(result.gain[:, 0], linear.magnitude.ravel(), rtol=1e-4)
