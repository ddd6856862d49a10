"""The modes of a frozen model: eigenvalues, eigenfunctions, and what moves and sees them.

A left eigenvector w of A, with w A = lambda w, gives the Koopman eigenfunction psi = w phi(x).
Along an unforced run psi' = lambda psi. `linalg/eigenspaces.py` finds and classifies the vectors.
"""

from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np
import sympy as sp

from ..algebra import printing
from ..algebra.polynomials import rational
from ..arrays import BoolArray, ComplexArray, FloatArray, IntArray, Matrices
from ..errors import LiftingError
from ..linalg.eigenspaces import Mode, find_modes
from ..linalg.scaling import clean_product
from ..linalg.spectra import spectrum
from ..plotting.canvas import AxesLike
from ..plotting.frequency import spectrum_plot
from ..systems.equilibria.operating_point import is_equilibrium, refined
from ..systems.equilibria.point import Point
from ..systems.equilibria.residual import clean_jacobian, zero_tiny_entries
from .numeric_model import NumericModel

# --------------------------------------------------------------------------------------------------
# A linearised model at an equilibrium, split along and across the surface z = phi(x).
#
# With J = dphi/dx, the coordinates x and e = z[n:] - J[n:] x make it block triangular:
#
#     x' = A_plant x + A12 e + B_plant u,      e' = (A22 - J[n:] A12) e.
#
# So its controllable part is that of the plant's Jacobian. In z that holds only up to the rounding
# of high powers, which far from the origin swamps it. Here the zero blocks are exact.

# The check of a transfer function solves dense systems, which is quick up to this size.
_MOST_CHECKED = 500
# Each value of s costs one such solve. Rounding spoils whole bands, so a few values find it.
_TEST_POINTS = 4
# They start a decade below the slowest mode, where the response is close to its static gain.
_BELOW_SLOWEST = 10
# An arbitrary step into the s-plane, off both axes, which is unlikely to meet a pole.
_OFF_AXIS = 1.37 * np.exp(1.1j)


def _split_matrices(numeric: NumericModel, x: FloatArray, u: FloatArray) -> Matrices:
    """Return the linearised model in the coordinates (x, e)."""
    n = numeric.n
    A, B, C, D = numeric.linearized(x, u)
    z_to_e = np.hstack([-numeric.jacobian(x)[n:], np.eye(numeric.size - n)])
    A[n:, n:] = clean_product(z_to_e, A[:, n:])
    A[n:, :n] = 0
    B[n:] = 0

    jacobian = clean_jacobian(numeric.plant, x, u)
    A[:n, :n] = jacobian.A
    B[:n] = jacobian.B
    C[:, :n] = jacobian.C
    return Matrices(A, B, C, D)


def _weights_on_z(numeric: NumericModel, x: FloatArray, weights: ComplexArray) -> ComplexArray:
    """Return the weights on z of a linear function that has these weights on (x, e)."""
    n = numeric.n
    slopes_by_states = np.vstack([np.eye(n), -numeric.jacobian(x)[n:]])
    result = weights.copy()
    result[:n] = clean_product(weights, slopes_by_states)
    return result


def transfer_error(numeric: NumericModel, x: FloatArray, u: FloatArray, lifted: Matrices) -> float:
    """Return how far rounding has moved a linearised model's response from the Jacobian's.

    The error is relative to each output's own response. It is 0 where it cannot be measured.
    """
    plant = numeric.plant
    if not x.any() or numeric.size > _MOST_CHECKED or not is_equilibrium(plant, Point(x, u)):
        return 0.0
    jacobian = clean_jacobian(plant, x, u)
    return max(_error_at(s, jacobian, lifted) for s in _test_points(jacobian.A, plant.discrete))


def _test_points(A: FloatArray, discrete: bool) -> ComplexArray:
    """Return values of s, or of z in discrete time, that span the rates of the modes."""
    still = 1.0 if discrete else 0.0  # the eigenvalue of a state that does not change
    rates = np.abs(spectrum(A) - still)
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    distances = np.geomspace(rates.min() / _BELOW_SLOWEST, rates.max(), _TEST_POINTS)
    points: ComplexArray = still + distances * _OFF_AXIS
    return points


def _error_at(s: complex, jacobian: Matrices, lifted: Matrices) -> float:
    states = _state_response(s, jacobian)
    gaps = np.abs(lifted.C @ _state_response(s, lifted) - jacobian.C @ states)
    sizes = np.abs(jacobian.C) @ np.abs(states)
    wired = sizes > 0  # any other channel holds only rounding, with nothing to compare it to
    return float((gaps[wired] / sizes[wired]).max(initial=0))


def _state_response(s: complex, system: Matrices) -> ComplexArray:
    """Return (s I - A)^-1 B."""
    response = np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B)
    return np.asarray(response, dtype=complex)


# --------------------------------------------------------------------------------------------------
# The modes of a frozen model: eigenvalues, eigenfunctions, and what moves and sees them.

# Each distinct eigenvalue reorders a dense Schur form, so the work grows faster than size^3.
MAX_MODES = 500
# A weight is shown as a fraction if it matches one with a denominator up to this,
_LARGEST_DENOMINATOR = 2000
# to within a few hundred roundings. Few other numbers come that close to so simple a fraction.
_FRACTION_TOLERANCE = 1e-13
# This many digits tell any two floats apart.
_FLOAT_DIGITS = 17


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """The modes of a model frozen at a point, slowest first. Make them with `model.modes()`.

    Unless B is constant, "fixed" holds for the frozen model only: on the true plant x1^2
    follows x1. Where A is scheduled the eigenfunctions are approximate.

    Attributes
    ----------
    eigenvalues : (N,) complex array
    movable, seen : (N,) bool array
        Whether feedback can move each mode, and whether the outputs show it.
    leading : tuple of str
        The observable that takes the largest part in each mode.
    vectors : (N, N) complex array
        Row i holds the weights of the observables in eigenfunction i.
    order : (N,) int array
        The least k with (L - eigenvalue)^k psi = 0, where L is the Koopman operator. It is 1
        for a true eigenfunction, and higher for a generalised one of a Jordan block.
    observables : tuple of sympy.Expr
    discrete : bool
    note : str
        Where the table holds.
    """

    eigenvalues: ComplexArray
    movable: BoolArray
    seen: BoolArray
    leading: tuple[str, ...]
    vectors: ComplexArray
    order: IntArray
    observables: tuple[sp.Expr, ...]
    discrete: bool
    note: str

    @cached_property
    def eigenfunctions(self) -> tuple[sp.Expr, ...]:
        """The Koopman eigenfunctions, each with weight 1 on its leading observable."""
        return tuple(_weighted_sum(weights, self.observables) for weights in self.vectors)

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __repr__(self) -> str:
        rows = [self._table_row(index) for index in range(len(self))]
        table = printing.table(["eigenvalue", "feedback", "outputs", "leading observable"], rows)
        return f"{table}\n{self.note}".rstrip()

    def _table_row(self, index: int) -> list[str]:
        leading = self.leading[index]
        if self.order[index] > 1:
            leading += f" (generalised, order {self.order[index]})"
        return [
            printing.number(self.eigenvalues[index]),
            "movable" if self.movable[index] else "fixed",
            "seen" if self.seen[index] else "hidden",
            leading,
        ]

    def plot(
        self, ax: AxesLike | None = None, *, title: str = "Spectrum of the lifted model"
    ) -> ct.ControlPlot:
        """Plot the eigenvalues, marked as movable or fixed, on `ax` or a new figure."""
        return spectrum_plot(
            self.eigenvalues, self.movable, self.seen, self.leading, self.discrete, title, ax
        )


def _weighted_sum(weights: ComplexArray, observables: tuple[sp.Expr, ...]) -> sp.Expr:
    terms = []
    for weight, observable in zip(weights, observables):
        if weight:
            coefficient = _fraction_or_float(weight.real) + sp.I * _fraction_or_float(weight.imag)
            terms.append(coefficient * observable)
    return sp.Add(*terms)


def _fraction_or_float(value: float) -> sp.Expr:
    fraction = rational(value).limit_denominator(_LARGEST_DENOMINATOR)
    if abs(float(fraction) - value) <= _FRACTION_TOLERANCE * abs(value):
        return fraction
    return sp.Float(value, _FLOAT_DIGITS)


def modes(numeric: NumericModel, x: FloatArray, u: FloatArray, linearized: bool) -> Modes:
    """Return the modes of the model, frozen or linearised at (x, u)."""
    if numeric.size > MAX_MODES:
        raise LiftingError(
            f"modes() takes up to {MAX_MODES} observables, and this model has {numeric.size:,}. "
            "Use scipy.sparse.linalg.eigs on model.sparse_A(), or a smaller lifting."
        )
    plant = numeric.plant
    x, u = zero_tiny_entries(plant, x, u)
    rest = refined(plant, x, u) if linearized else None
    if rest is not None:
        x, u = rest
        found = _modes_at_equilibrium(numeric, x, u)
    else:
        A, B, C, _ = numeric.linearized(x, u) if linearized else numeric.frozen(x, u)
        found = list(find_modes(A, B, C))

    found.sort(key=lambda mode: _place_in_table(mode, plant.discrete))
    return Modes(
        eigenvalues=np.array([mode.value for mode in found]),
        movable=np.array([mode.movable for mode in found]),
        seen=np.array([mode.seen for mode in found]),
        leading=tuple(numeric.labels[mode.leading] for mode in found),
        vectors=np.array([mode.vector for mode in found]),
        order=np.array([mode.order for mode in found]),
        observables=numeric.observables,
        discrete=plant.discrete,
        note=_note(numeric, x, u, linearized),
    )


def _modes_at_equilibrium(numeric: NumericModel, x: FloatArray, u: FloatArray) -> list[Mode]:
    """Return the modes of the linearised model, found in the coordinates (x, e)."""
    A, B, C, _ = _split_matrices(numeric, x, u)
    found = []
    for mode in find_modes(A, B, C):
        weights = _weights_on_z(numeric, x, mode.vector)
        leading = mode.leading
        if not weights[leading]:  # the change of coordinates has cancelled it
            leading = int(np.abs(weights).argmax())
        found.append(mode._replace(vector=weights / weights[leading], leading=leading))
    return found


def _place_in_table(mode: Mode, discrete: bool) -> tuple[float, ...]:
    """Sort the slowest decay first, then low frequencies, then the upper one of a pair."""
    decay = -abs(mode.value) if discrete else -mode.value.real
    return decay, abs(mode.value.imag), -mode.value.imag, mode.leading


def _note(numeric: NumericModel, x: FloatArray, u: FloatArray, linearized: bool) -> str:
    """Return what a reader of the table must know about where it holds."""
    if numeric.is_lti:
        return ""
    how = "Linearised" if linearized else "Frozen"
    note = f"{how} at x = {printing.numbers(x)}: a fixed mode may still move on the true plant."
    if not linearized and not _is_frozen_A_the_linearised(numeric, x, u):
        note += " These are not the plant's local modes: for those, pass linearized=True."
    if numeric.scheduled:
        note += " A is scheduled, so the eigenfunctions are approximate."
    return note


def _is_frozen_A_the_linearised(numeric: NumericModel, x: FloatArray, u: FloatArray) -> bool:
    return np.allclose(numeric.frozen(x, u).A, numeric.linearized(x, u).A, atol=0)
