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
from ..algebra.numbers import rational
from ..arrays import BoolArray, ComplexArray, FloatArray, IntArray
from ..errors import LiftingError
from ..linalg.eigenspaces import Mode, find_modes
from ..plotting.canvas import AxesLike
from ..plotting.spectrum import spectrum_plot
from .equilibria import refined
from .exact_zeros import zero_tiny_entries
from .numeric_model import NumericModel
from .tangent import split_matrices, weights_on_z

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
    """Return the modes of the linearised model, found in the coordinates of `tangent.py`."""
    A, B, C, _ = split_matrices(numeric, x, u)
    found = []
    for mode in find_modes(A, B, C):
        weights = weights_on_z(numeric, x, mode.vector)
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
