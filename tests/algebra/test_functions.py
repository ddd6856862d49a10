"""Each row of the table of functions, in every evaluator, against SymPy's own value."""

import numpy as np
import pytest
import sympy as sp

from koopman_control.algebra.functions import DEFINITIONS, to_sympy
from koopman_control.algebra.intervals import Interval, enclose
from koopman_control.numeric.compiled import Compiled
from koopman_control.numeric.graphs import Graph, to_graph

X = sp.Symbol("x")


@pytest.mark.parametrize("function", DEFINITIONS, ids=str)
def test_the_evaluators_agree(function):
    definition = DEFINITIONS[function]
    expr = function(*[X, 1 - X][: definition.arguments])
    points = np.linspace(0.1, 0.9, 5) + (definition.domain.low == 1)
    expected = np.array([float(to_sympy(expr).subs(X, point)) for point in points])

    compiled = Compiled([expr], [X])
    on_floats = [compiled(np.array([point]))[0] for point in points]
    on_graphs = [float(to_graph([expr], {X: Graph(point)})) for point in points]
    for values in (on_floats, compiled(points[None])[0], on_graphs):
        np.testing.assert_allclose(values, expected, rtol=1e-13)

    low, high = enclose(expr, {X: Interval(points[:1], points[-1:])})
    assert (low - 1e-13 <= expected).all() and (expected <= high + 1e-13).all()
