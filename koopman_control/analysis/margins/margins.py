"""The margins of a loop over a set of equilibria."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

import control as ct
import numpy as np

from ...algebra import printing
from ...arrays import BoolArray, FloatArray
from ...controllers.adapters import LawLike
from ...linalg.spectra import is_stable
from ...plotting.canvas import AxesLike
from ...plotting.frequency import margins_plot
from ...systems.equilibria.drift import moving_states
from ...systems.equilibria.operating_point import OperatingPointLike, is_point
from ...systems.equilibria.point import Point
from ...systems.plant import Plant
from ...systems.polysys import PlantLike, as_time_invariant_plant
from .loop_transfer import broken_loop, equilibrium_of
from .nyquist import channel_margins

# The upper and lower gain margin, phase margin and distance to -1 of a loop that has none to spare.
_NO_MARGINS = (1.0, 1.0, 0.0, 0.0)
# The printed columns, by attribute.
_HEADINGS = {
    "gain_down": "least gain",
    "gain_up": "most gain",
    "phase": "phase (deg)",
    "stability": "distance to -1",
}
_SHOWN_DIGITS = 4


@dataclass(frozen=True, eq=False, repr=False)
class LoopMargins:
    """Local margins, `[equilibrium, input]`, one loop at a time with the others closed.

    Where the closed loop is not stable, the gain margins are 1 and the others 0.

    Attributes
    ----------
    gain_up, gain_down : array
        The loop stays stable for gains between these multiples.
    phase : array
        The phase margin in degrees.
    stability : array
        The least distance of the Nyquist curve from -1.
    stable : bool array
        One entry an equilibrium.
    states : array
        The equilibria, one a row.
    loops : list of control.StateSpace
    """

    gain_up: FloatArray
    gain_down: FloatArray
    phase: FloatArray
    stability: FloatArray
    stable: BoolArray
    states: FloatArray
    loops: list[ct.StateSpace]
    _state_labels: list[str]

    @property
    def worst(self) -> dict[str, float]:
        """The worst of each margin, over all equilibria and inputs."""
        return {
            "gain_up": float(self.gain_up.min()),
            "gain_down": float(self.gain_down.max()),
            "phase": float(self.phase.min()),
            "stability": float(self.stability.min()),
        }

    def __repr__(self) -> str:
        def cells(figures: Iterable[float]) -> list[str]:
            return [printing.number(figure, _SHOWN_DIGITS) for figure in figures]

        rows = []
        for i, x in enumerate(printing.vectors_apart(self.states.tolist())):
            remark = "" if self.stable[i] else "not stable"
            for j, label in enumerate(self.loops[0].input_labels):
                figures = cells(getattr(self, name)[i, j] for name in _HEADINGS)
                rows.append([x, label, *figures, remark])
        rows.append(["worst", "", *cells(self.worst[name] for name in _HEADINGS), ""])
        table = printing.table(["equilibrium", "input", *_HEADINGS.values(), ""], rows)
        return f"{table}\nThese margins hold near each equilibrium only."

    def plot(
        self, ax: AxesLike | None = None, *, title: str = "Local margins at the plant's input"
    ) -> ct.ControlPlot:
        """Plot the phase and stability margins against the state that varies most."""
        widest = int(np.ptp(self.states, axis=0).argmax())
        sweep = self.states[:, widest], self._state_labels[widest]
        inputs = self.loops[0].input_labels
        return margins_plot(sweep, self.phase, self.stability, inputs, title, ax)


def _listed(
    equilibria: Iterable[OperatingPointLike] | OperatingPointLike | None, plant: Plant
) -> list[OperatingPointLike | None]:
    # `is_point` tells the two apart, which a type checker cannot follow.
    if equilibria is None or is_point(equilibria, plant):
        return [cast(OperatingPointLike | None, equilibria)]
    listed = list(cast(Iterable[OperatingPointLike | None], equilibria))
    if not listed:
        raise ValueError("equilibria is empty. Give a list of points from find_equilibrium.")
    return listed


def _without_drift(loop: ct.StateSpace, plant: Plant, point: Point) -> ct.StateSpace:
    """Leave out the states that drift at the point, and that the law does not read."""
    is_read = loop.C.any(axis=0) | loop.A[plant.n :].any(axis=0)
    dropped = np.flatnonzero(moving_states(plant, point) & ~is_read[: plant.n])
    if not len(dropped):
        return loop
    kept = np.delete(np.arange(loop.nstates), dropped)
    return ct.ss(loop.A[np.ix_(kept, kept)], loop.B[kept], loop.C[:, kept], loop.D, loop.dt)


def loop_margins(
    plant: PlantLike,
    law: LawLike,
    equilibria: Iterable[OperatingPointLike] | OperatingPointLike | None = None,
) -> LoopMargins:
    """Return the margins of `loop_transfer` at each of a set of equilibria, and the worst.

    Parameters
    ----------
    plant : PolynomialSystem
    law : Controller, or any other law that `compare` takes
        A reference input is set to match each equilibrium.
    equilibria : list of control.OperatingPoint or (x, u), optional
        Default: the law's operating point.

    Returns
    -------
    LoopMargins

    Examples
    --------
    >>> from koopman_control import jacobian_lqr, polysys
    >>> plant = polysys("x' = x^3 + u", inputs=["u"])
    >>> margins = loop_margins(plant, jacobian_lqr(plant, 4, 1))
    >>> margins.phase.round(1)
    array([[90.]])
    """
    snapshot = as_time_invariant_plant(plant)
    listed = _listed(equilibria, snapshot)
    points = [equilibrium_of(snapshot, law, given, "equilibria") for given in listed]
    loops = [broken_loop(snapshot, law, point) for point in points]
    judged = [_without_drift(loop, snapshot, point) for loop, point in zip(loops, points)]
    closed = [ct.feedback(loop, np.eye(snapshot.m)) for loop in judged]
    stable = np.array([is_stable(system.A, snapshot.discrete) for system in closed])
    figures = np.full((len(loops), snapshot.m, len(_NO_MARGINS)), _NO_MARGINS)
    for i in np.flatnonzero(stable).tolist():
        for j in range(snapshot.m):
            figures[i, j] = channel_margins(judged[i], j)
    gain_up, gain_down, phase, stability = np.moveaxis(figures, -1, 0)
    states = np.array([point.x for point in points])
    labels = list(map(snapshot.axis_label, snapshot.states))
    return LoopMargins(gain_up, gain_down, phase, stability, stable, states, loops, labels)
