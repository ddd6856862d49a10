"""The equations of a set point: the plant rests, and named signals h take given values.

    F(v) = [ f(x, u)          ] = 0,      with f(x, u) - x in discrete time.
           [ h(x, u) - values ]

Each error is judged beside the terms of its own equation, so that units do not decide.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from ...arrays import FloatArray
from ...linalg.tolerances import ROUNDING
from ...numeric.equations import Equations
from ...numeric.rounding import term_sizes, underflows
from ..plant import Plant
from .residual import without_noise

#: The misfit that a solution may keep. It leaves an ill-conditioned plant some five digits of
#: room, and is far below what `is_at_rest` asks of a point.
SOLVED = 1e-11

#: The misfit at which another step cannot help: about two units in the last place.
EXACT = 4e-16


def _signal_or_input(plant: Plant, name: str) -> sp.Expr:
    if name in plant.inputs:
        return plant.equations.inputs[plant.inputs.index(name)]
    return plant.signal(name)


class SetPointEquations:
    """F(v) and its slope, for the outputs, states or inputs in `names`.

    `costs` has a weight for each state and input. It chooses among the equilibria of a plant
    with inputs to spare, and is kept only for such a plant.
    """

    plant: Plant
    drifting: list[int]  # the states whose equations are left out
    names: tuple[str, ...]
    equations: Equations  # the plant's, with the named signals as outputs
    has_spare_inputs: bool
    costs: FloatArray | None
    _subtracted: FloatArray  # the slope of the x in f(x, u) - x; zero in continuous time

    def __init__(self, plant: Plant, names: Sequence[str], costs: FloatArray | None = None) -> None:
        self.drifting = list(plant.drifting)
        self.plant = plant = plant.resting
        self.names = tuple(names)
        signals = tuple(_signal_or_input(plant, name) for name in names)
        self.equations = replace(plant.equations, outputs=signals)
        self.has_spare_inputs = len(names) < plant.m
        self.costs = None
        if self.has_spare_inputs and costs is not None and costs.any():
            self.costs = costs
        self._subtracted = np.zeros((plant.n + len(names), plant.n + plant.m))
        if plant.discrete:
            self._subtracted[: plant.n, : plant.n] = np.eye(plant.n)

    def outputs(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return the named signals."""
        return self.equations.output(x, u, self.plant.p)

    def error(self, v: FloatArray, values: FloatArray) -> FloatArray:
        """Return F(v)."""
        x = v[: self.plant.n]
        u = v[self.plant.n :]
        return np.concatenate([self.plant.residual(x, u), self.outputs(x, u) - values])

    def slope(self, v: FloatArray) -> FloatArray:
        """Return dF/dv."""
        x = v[: self.plant.n]
        u = v[self.plant.n :]
        return self.equations.jacobian(x, u, self.plant.p) - self._subtracted

    def misfit(
        self, v: FloatArray, values: FloatArray, error: FloatArray, slope: FloatArray
    ) -> FloatArray:
        """Return each error as a share of what v and the values contribute to its equation."""
        size = np.nan_to_num(np.abs(slope), posinf=0.0) @ np.abs(v)
        size[self.plant.n :] += np.abs(values)
        # With fast sampling, the rounding of x in f - x can exceed all that is left.
        rounding = EXACT * self._subtracted @ np.abs(v)
        beyond_rounding = np.maximum(np.abs(error) - rounding, 0.0)
        with np.errstate(all="ignore"):
            return np.where(beyond_rounding == 0, 0.0, beyond_rounding / size)

    def is_solved(self, v: FloatArray, values: FloatArray) -> bool:
        """Tell whether each error is small beside the terms that make it up."""
        error = self.error(v, values)
        small = self.misfit(v, values, error, self.slope(v)) <= SOLVED
        if small.all():
            return True
        # The slope does not see constants that cancel each other, but they round too.
        terms = term_sizes(self._expressions(), self.plant.values_by_symbol(v))
        within_rounding = np.abs(error) <= ROUNDING * terms
        return bool((small | within_rounding).all())

    def has_drifted(self, v: FloatArray) -> bool:
        """Tell whether v solves an equation such as exp(-x) = 0 by running off to infinity."""
        if not v.any():  # the origin is never far off, even if a term underflows there
            return False
        by_symbol = self.plant.values_by_symbol(v)
        return any(underflows(expr, by_symbol) for expr in self._expressions())

    def tidied(self, v: FloatArray, values: FloatArray) -> FloatArray:
        """Return v without rounding noise, unless the values ask for something that small."""
        clean = without_noise(self.plant, v)
        return clean if self.is_solved(clean, values) else v

    def describe(self, values: FloatArray) -> str:
        """Return the set point as a message shows it."""
        return str(dict(zip(self.names, values.tolist())))

    def _expressions(self) -> tuple[sp.Expr, ...]:
        return self.equations.rhs + self.equations.outputs
