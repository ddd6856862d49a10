"""Where signals break a run."""

import numpy as np

from koopman_control.simulation.signals import read_signals


def test_a_sine_breaks_a_run_only_where_it_turns():
    signal = read_signals(np.sin, ["r"], ["r"], np.linspace(0, 20, 201), "references")["r"]
    np.testing.assert_allclose(signal.breaks, np.pi * (np.arange(6) + 0.5), atol=1e-3)
