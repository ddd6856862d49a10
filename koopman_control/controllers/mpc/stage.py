"""One interval of a plan as part of a program: its cost, its rows, and their derivatives.

The unknowns of an interval are its input, any inner point, and its last state. It also reads those
of the interval before it. Each row is a function of these with a lower and an upper bound.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...linalg.tolerances import TINY
from ...numeric.graphs import Graph, convex_part, zero_at_kinks
from .limits import Row, Unknowns, input_rows, state_rows
from .prediction import Prediction, Squares


class Terms(NamedTuple):
    """An interval's part of a quadratic program. Each row is divided by its norm."""

    #: The upper triangle of H.
    hessian: Graph
    slopes: Graph
    gradient: Graph
    lower: Graph
    upper: Graph
    norms: Graph


def gauss_newton(cost: Squares, unknowns: Graph) -> tuple[Graph, Graph]:
    """Return half a cost's gradient, and the upper triangle of half its Gauss-Newton Hessian."""
    slopes = ca.jacobian(cost.signals, unknowns)
    return slopes.T @ (cost.weight @ cost.signals), ca.triu(slopes.T @ (cost.weight @ slopes))


class Stage:
    """The graphs of one interval, in its `unknowns`, its `data`, and what is `shared` by all.

    The rows are the defects of the prediction, and then the `limits`.
    """

    def __init__(self, model: Prediction) -> None:
        problem = model.problem
        self.model = model
        sizes = (problem.plant.m, model.inner_size, model.size)
        self.width = sum(sizes)
        self.y = y = Unknowns(*[Graph.sym("y", size) for size in sizes * 2])
        data = Graph.sym("data", len(model.data(problem.grid.lengths[0, :1])))
        length, gap, is_first, distrusts_lifting = ca.vertsplit(Graph.sym("scalars", 4))
        self.unknowns = ca.vertcat(*y)
        self.data = ca.vertcat(length, gap, is_first, data)
        self.shared = ca.vertcat(distrusts_lifting, model.set_point)

        self.defect, self.cost, self.middle = model.interval(y.x, y.u, y.inner, y.x_next, data)
        self.terminal = model.terminal(y.x_next, ca.logic_not(distrusts_lifting))
        self.limits = state_rows(model, y, self.middle, length, is_first)
        self.limits += input_rows(model, y, length, gap)
        self.first_limit = self.defect.shape[0]
        self.height = self.first_limit + len(self.limits)
        self.multipliers = Graph.sym("multipliers", self.height)

        zeros = Graph.zeros(self.first_limit)
        dynamics = Row(self.defect, zeros, zeros, zeros)
        self._rows = Row(*[ca.vertcat(*column) for column in zip(dynamics, *self.limits)])

    def violations(self) -> Graph:
        """Return how far each row is beyond its bounds."""
        value, lower, upper, _ = self._rows
        beyond = ca.fmax(ca.fmax(lower - value, value - upper), 0)
        # A NaN must show in the violation, and fmax would drop it.
        return beyond + ca.if_else(ca.fabs(value) < np.inf, 0, np.nan)

    def _curvature(self) -> Graph:
        """Return the convex part of what limits and inputs add to the Hessian of the Lagrangian.

        Without it, steps overshoot along a curved limit, or in an input that is not affine.
        """
        model = self.model
        y = self.y
        curvature, _ = ca.hessian(ca.dot(self.multipliers, self._rows.signal), self.unknowns)
        curvature = zero_at_kinks(curvature)
        if not model.problem.linear and not ca.is_linear(model.update(y.x, y.u), y.u):
            weighted = ca.dot(self.multipliers[: self.first_limit], self.defect)
            inputs = slice(self.width, self.width + y.u.shape[0])
            curvature[inputs, inputs] += ca.hessian(weighted, y.u)[0]
        return convex_part(curvature, np.eye(2 * self.width))

    def terms(self) -> Terms:
        value, lower, upper, _ = self._rows
        gradient, hessian = gauss_newton(self.cost, self.unknowns)
        of_limits = ca.jacobian(value[self.first_limit :, 0], self.unknowns)
        slopes = ca.vertcat(ca.jacobian(self.defect, self.unknowns), zero_at_kinks(of_limits))
        norms = ca.densify(ca.sqrt(ca.sum2(slopes**2)) + TINY)
        return Terms(
            hessian=hessian + ca.triu(self._curvature()),
            slopes=ca.diag(1 / norms) @ slopes,
            gradient=ca.densify(gradient),
            lower=ca.densify((lower - value) / norms),
            upper=ca.densify((upper - value) / norms),
            norms=norms,
        )
