"""What the lifting gives to MPC: a terminal cost, and for an "lti" model a convex program."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from ...algebra.polynomials import rational
from ...arrays import FloatArray
from ...controllers.mpc.problem import LinearModel, QuadraticCost
from ...systems.state_limits import StateLimits
from ...systems.weights import Weights
from ..lqr.design_model import DesignModel
from ..lqr.lifted_riccati import LiftedRiccati

#: Up to this many observables are predicted. With more, the plant's own states are far quicker.
MAX_PREDICTED = 40
# A limit is linear in z if a sum of observables leaves this share of each of its coefficients.
_EXACT = 1e-10


def _observables(design: DesignModel) -> list[sp.Expr]:
    return [design.lifted.observables[i] for i in design.kept]


def terminal_cost(riccati: LiftedRiccati) -> QuadraticCost:
    """Return z'Pz, with the P of LQR on the lifted model at the operating point."""
    design = riccati.design
    return QuadraticCost(
        _observables(design), design.point.x - design.anchor, riccati.cost_matrix()
    )


def _as_sums(exprs: Sequence[sp.Expr], basis: Sequence[sp.Expr]) -> FloatArray | None:
    """Return each expression's weights on the basis, apart from a constant, if it has such."""
    variables = set().union(*[each.free_symbols for each in basis])
    tables = [sp.expand(each).as_coefficients_dict(*variables) for each in [*basis, *exprs]]
    terms = list({term: None for table in tables for term in table if term != 1})
    matrix = np.array([[float(table.get(term, 0)) for table in tables] for term in terms])
    known, wanted = np.hsplit(matrix, [len(basis)])
    weights: FloatArray = np.linalg.lstsq(known, wanted)[0]
    is_exact = np.abs(known @ weights - wanted) <= _EXACT * np.abs(wanted).max(axis=0, initial=0)
    return weights.T if is_exact.all() else None


def linear_model(
    riccati: LiftedRiccati, weights: Weights, limits: StateLimits | None
) -> LinearModel | None:
    """Return the model of a convex program, if the lifting is linear and so are the limits in z."""
    design = riccati.design
    kept = design.kept
    if not riccati.is_optimal or len(kept) > MAX_PREDICTED:
        return None
    plant = design.model.plant
    equations = plant.equations
    offsets = map(rational, design.point.x - design.anchor)
    values = equations.exact_values(plant.p)
    shift = {x: x + offset for x, offset in zip(equations.states, offsets)} | values
    exprs = [expr.xreplace(shift) for expr in (limits.exprs if limits else ())]
    basis = [observable.xreplace(values) for observable in _observables(design)]
    limited = _as_sums(exprs, [*basis, *equations.inputs])
    if limited is None:
        return None
    A = design.lifted.A(design.lifted.origin)[np.ix_(kept, kept)]
    B = design.lifted.B(design.lifted.origin)[kept]
    signals = design.weighted_signals[:, kept]
    cross = signals.T @ weights.N
    weight = np.block([[signals.T @ weights.Q @ signals, cross], [cross.T, weights.R]])
    return LinearModel(A, B, weight, limited)
