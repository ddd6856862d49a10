"""The constant B that best replaces a scheduled one, with a bound on the error.

This module reads the model and the region. `lmi.py` has the bound, its source, and the semidefinite
program that minimises it.
"""

from dataclasses import dataclass

import control as ct
import numpy as np

from ...algebra.printing import numbers, rounded_up
from ...arrays import FloatArray
from ...errors import DesignError
from ...linalg.spectra import is_stable, spectrum
from ...models.lpv import LPVSystem
from ...models.model import KoopmanModel, numeric_model
from ...models.numeric_model import NumericModel
from ...models.region import RegionLike, grid, read_region
from .lmi import Norm, best_input

# A discrete model of this size takes 80 of the 100 rows that the LMI may have.
_MAX_OBSERVABLES = 40
# Every round checks every point by eigenvalues, so their number is bounded. The vertices double
# with each scheduling variable, and 12 make 4,096.
_MAX_POINTS = 100_000
_MAX_SCHEDULING = 12
# Entries of B, or of its square, over all the points. One copy then takes 200 MB.
_MAX_ENTRIES = 25_000_000
_NORM_NAMES = {"l2": "l2 gain (energy to energy)", "h2": "generalised H2 norm (energy to peak)"}


@dataclass(frozen=True, eq=False, repr=False)
class LTIApproximation:
    """An approximate LTI model with a bound on its output error. Make one with `best_lti`.

    From the same start, and while the true (x, u) stays in the region, the size of the
    output error is at most `bound` times the l2 (or L2) norm of u.

    Attributes
    ----------
    system : control.StateSpace
    B : array
    bound : float
    norm : "l2" or "h2"
    proved : bool
        True if checked at vertices that enclose the region. A grid gives only an estimate.
    """

    system: ct.StateSpace
    B: FloatArray
    bound: float
    norm: Norm
    proved: bool

    def __repr__(self) -> str:
        if self.proved:
            evidence = "proved at vertices that enclose the region"
        else:
            evidence = "checked at grid points only, so not proved between them"
        columns = ", ".join(numbers(column) for column in self.B.T)
        return (
            f"Approximate LTI model with B = {columns}\n"
            f"Its error has {_NORM_NAMES[self.norm]} at most {rounded_up(self.bound)}, {evidence}."
        )


def best_lti(
    model: KoopmanModel, region: RegionLike, *, norm: Norm = "l2", points: int | None = None
) -> LTIApproximation:
    """Find the constant B that minimises a bound on the model's output error over a region.

    The error obeys e' = A e + (B(p) - B) u, and the bound comes from one quadratic storage
    function (Iacob, Toth and Schoukens, arXiv 2206.07534). The solver's answer is checked
    again by eigenvalues. This needs CVXPY: install the `lmi` extra.

    Parameters
    ----------
    model : KoopmanModel
        With a constant, stable A.
    region : dict or array
        `(low, high)` for each state and input that B depends on.
    norm : "l2" or "h2", optional
        The l2 (or L2) gain, or the generalised H2 norm.
    points : int, optional
        Use a grid with this many points along each range. That is less conservative than the
        default, enclosing vertices, but proves no bound.

    Returns
    -------
    LTIApproximation

    Examples
    --------
    >>> from koopman_control import lift, polysys
    >>> plant = polysys("x' = -x + (2 + sin(x)) u", inputs=["u"])
    >>> best = best_lti(lift(plant), {"x": (-1, 1)})
    >>> best.B.round(2), round(best.bound, 2)
    (array([[2.]]), 0.84)
    """
    numeric = numeric_model(model, DesignError)
    if norm not in _NORM_NAMES:
        raise DesignError(f'norm is {norm!r}. Give "l2" or "h2".')
    _check_form(numeric)
    discrete = numeric.plant.discrete
    A = numeric.A(numeric.origin)
    C = numeric.C.copy()
    D = numeric.D(numeric.origin)

    # The constant observable is neutral, but has no error.
    varying = numeric.varying
    error_A = A[varying][:, varying]
    if not is_stable(error_A, discrete):
        raise DesignError(
            f"A has the eigenvalues {numbers(spectrum(A))}, so the error need not stay "
            "bounded. Stabilise the plant first."
        )
    matrices = _input_matrices(numeric, region, points)[:, varying]
    if not np.isfinite(matrices).all():
        raise DesignError("B is not finite everywhere in this region. Choose a smaller one.")

    B = np.zeros((numeric.size, numeric.m))
    if np.ptp(matrices, axis=0).any():
        best = best_input(error_A, matrices, C[:, varying], discrete, norm)
        B[varying] = best.B
        bound = best.bound
    else:
        B[varying] = matrices[0]
        bound = 0.0
    system = numeric.system((A, B.copy(), C, D), "lti")
    return LTIApproximation(system, B, bound, norm, proved=points is None)


def _check_form(numeric: NumericModel) -> None:
    """Refuse a model in which more than B varies, or which is too large."""
    only_B_varies = not numeric.scheduled and numeric.has_constant_D
    if not only_B_varies or numeric.m == 0 or numeric.size > _MAX_OBSERVABLES:
        raise DesignError(
            f"best_lti needs inputs, a constant A and D, and at most {_MAX_OBSERVABLES} "
            "observables. For this model, use model.lpv()."
        )


def _input_matrices(numeric: NumericModel, region: RegionLike, points: int | None) -> FloatArray:
    """Return the values of B at which the bound must hold, `(k, observable, input)`."""
    if points is None:
        return _at_vertices(numeric, region)
    return _on_grid(numeric, region, points)


def _at_vertices(numeric: NumericModel, region: RegionLike) -> FloatArray:
    """Return B at the corners of its scheduling box. The bound is convex, so it holds inside."""
    lpv = LPVSystem(numeric, "affine")
    if len(lpv.scheduling) > _MAX_SCHEDULING:
        raise DesignError(
            f"B has {len(lpv.scheduling)} scheduling variables, too many for vertices. Pass "
            "points= to use a grid, which proves no bound."
        )
    return np.array([lpv.B(vertex) for vertex in lpv.vertices(region)])


def _on_grid(numeric: NumericModel, region: RegionLike, points: int) -> FloatArray:
    needed = numeric.B_variables
    limits = read_region(region, numeric.plant, needed)
    # A range that B does not depend on would only repeat each matrix.
    is_idle = [variable not in needed for variable in numeric.plant.equations.variables]
    limits[is_idle] = 0
    entries_per_point = numeric.m * max(numeric.size, numeric.m)
    most = min(_MAX_POINTS, _MAX_ENTRIES // entries_per_point)
    return numeric.B(grid(limits, points, most))
