"""A lifted model's matrices and observables as graphs, at the parameters of its design."""

import casadi as ca
import numpy as np

from ..algebra.taylor import power_product
from ..models.numeric_model import NumericModel
from ..numeric.graphs import plant_function
from ..numeric.matrix_function import MatrixFunction
from .procedure import Signal, stacked


def matrix(function: MatrixFunction, x: Signal, u: Signal | None = None) -> Signal:
    """Return the matrix at a state and an input, which defaults to zero."""
    if not function.weights.nnz:
        return Signal(*function.shape)
    equations = function.feature_map.equations
    if u is None:
        u = Signal.zeros(len(equations.inputs))
    factors = [power_product(equations.variables, f.powers) * f.function for f in function.features]
    features = plant_function(equations, factors, function.p)(x, u)
    for remainders, indices, rows in function.feature_map.remainders:
        features[indices, 0] *= remainders.graph(ca.vertcat(x, u), function.p)[rows, 0]

    weights = function.weights.tocoo()
    entry_rows, entry_columns = np.divmod(function.places, function.shape[1])
    places = np.argsort(np.lexsort([entry_rows, entry_columns]))  # CasADi's order is by columns
    table = ca.DM.triplet(
        places[weights.row].tolist(), weights.col.tolist(), ca.DM(weights.data), *weights.shape
    )
    pattern = ca.Sparsity.triplet(*function.shape, entry_rows.tolist(), entry_columns.tolist())
    return Signal(pattern, ca.densify(table @ features))


def lifted_update(model: NumericModel, z: Signal, u: Signal) -> Signal:
    """Return A(x) z + B(x, u) u, with x read from z."""
    plant = model.plant
    x = z[: model.n]
    if model.varying[model.n :].any():
        return matrix(model.A, x, u) @ z + matrix(model.B, x, u) @ u
    # With nothing lifted this is the plant itself, whose Taylor remainders cost ten times as much.
    update = plant_function(plant.equations, plant.equations.rhs, plant.p)(x, u)
    return stacked(update, np.full(model.size - model.n, float(plant.discrete)))


def phi(model: NumericModel, x: Signal) -> Signal:
    return ca.densify(matrix(model.lifting_map, x))
