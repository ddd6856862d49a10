"""A model as users read it: its matrices in SymPy, and its equations in text and LaTeX."""

import string
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from ..algebra import printing
from ..algebra.functions import RealFunction, to_sympy
from ..lifting.matrices import Kind, Lifting
from ..lifting.term_matrix import TermMatrix
from .numeric_model import NumericModel

# --------------------------------------------------------------------------------------------------
# The matrices of a model in SymPy.


def _for_users(matrix: TermMatrix) -> sp.ImmutableMatrix:
    symbolic = matrix.symbolic()
    equations = matrix.equations
    exprs = [*equations.rhs, *equations.outputs, *matrix.ring.generators]
    if any(expr.has(RealFunction) for expr in exprs):
        return symbolic.applyfunc(to_sympy)
    return symbolic


class SymbolicMatrices:
    """The matrices of z' = A z + B u and y = C z + D u in SymPy. Get them from `model.symbolic`.

    They are exact, and written in the plant's states, inputs and parameters. Each is built on
    first use, and a very large one is a sparse matrix.
    """

    _lifting: Lifting

    def __init__(self, lifting: Lifting) -> None:
        self._lifting = lifting

    @cached_property
    def A(self) -> sp.ImmutableMatrix:
        """The state matrix, `(N, N)`. It holds the states only in a "quasi-lpv" model."""
        return _for_users(self._lifting.A)

    @cached_property
    def B(self) -> sp.ImmutableMatrix:
        """The input matrix B(x, u), `(N, m)`."""
        return _for_users(self._lifting.B)

    @cached_property
    def C(self) -> sp.ImmutableMatrix:
        """The output matrix, with a row for each output and a column for each observable."""
        return _for_users(self._lifting.C)

    @cached_property
    def D(self) -> sp.ImmutableMatrix:
        """The feed-through matrix D(x, u), with a row for each output and m columns."""
        return _for_users(self._lifting.D)

    @cached_property
    def jacobian(self) -> sp.ImmutableMatrix:
        """The derivative of the observables by the states, dphi/dx, `(N, n)`."""
        return _for_users(self._lifting.jacobian)


# --------------------------------------------------------------------------------------------------
# A model as equations, in text and LaTeX.

# What is shown of a large model: about a screenful.
_ROWS = 20
# The characters of an observable and of its equation, which together fill a wide terminal.
_OBSERVABLE_WIDTH = 40
_EQUATION_WIDTH = 90
# The same in LaTeX, counted in terms, to fit a notebook's cell.
_OBSERVABLE_TERMS = 4
_EQUATION_TERMS = 6

_MEANINGS: dict[Kind, str] = {
    "lti": "A and B are constant",
    "bilinear": "A is constant, B is affine in z",
    "lpv": "A is constant, the input is scheduled",
    "quasi-lpv": "A is scheduled",
}


class _Row(NamedTuple):
    """One entry of z: its name, what it is in the states, and its rate or next value."""

    name: sp.Symbol
    observable: sp.Expr
    update: sp.Expr


def headline(numeric: NumericModel) -> str:
    return f"<KoopmanModel of {numeric.plant.name}: {numeric.size} observables, {numeric.kind}>"


def as_text(numeric: NumericModel) -> str:
    """Return the form of the model, and its first equations."""
    mark = "+" if numeric.plant.discrete else "'"
    rows = _first_rows(numeric)
    definitions = [
        f"{row.name} = {printing.text(row.observable, _OBSERVABLE_WIDTH)}" for row in rows
    ]
    width = max(len(definition) for definition in definitions)

    lines = [_summary(numeric, mark), ""]
    for definition, row in zip(definitions, rows):
        update = printing.text(row.update, _EQUATION_WIDTH)
        lines.append(f"{definition:{width}}   {row.name}{mark} = {update}")
    if numeric.size > _ROWS:
        lines.append(f"... and {numeric.size - _ROWS:,} more")
    return "\n".join(lines)


def as_latex(numeric: NumericModel) -> str:
    """Return the first equations as one LaTeX display."""
    lines = []
    for row in _first_rows(numeric):
        name = printing.latex(row.name)
        marked = f"{{{name}}}^+" if numeric.plant.discrete else rf"\dot{{{name}}}"
        observable = printing.latex(row.observable, _OBSERVABLE_TERMS)
        update = printing.latex(row.update, _EQUATION_TERMS)
        lines.append((name, f"{observable} & {marked} &= {update}"))
    equations = printing.aligned(lines, numeric.size - _ROWS)
    return "\n\n".join([equations, *map(printing.latex_text, _conditions(numeric))])


def _summary(numeric: NumericModel, mark: str) -> str:
    right_side = "A(x) z" if numeric.scheduled else "A z"
    if numeric.m:
        right_side += f" + {_name_of_B(numeric)} u"
    meaning = _MEANINGS[numeric.kind]
    sentences = [f"Exact: z{mark} = {right_side} ({meaning}).", numeric.lifting.note]
    return " ".join(filter(None, [*sentences, *_conditions(numeric)]))


def _conditions(numeric: NumericModel) -> list[str]:
    """Return sentences on the inputs for which the model holds."""
    sentences = []
    if numeric.input_limits is not None:
        ranges = numeric.input_limits.describe(numeric.plant.inputs)
        sentences.append(f"It is exact within the plant's input limits: {ranges}.")
    if numeric.singular_terms:
        term = printing.text(numeric.singular_terms[0], _OBSERVABLE_WIDTH)
        nominal = [float(value) for value in numeric.lifting.equations.nominal_input]
        share = f"A takes it at u = {printing.numbers(nominal)}" if nominal else "B takes it whole"
        sentences.append(f"{term} is singular at zero input, and so is B. {share}.")
    return sentences


def _name_of_B(numeric: NumericModel) -> str:
    arguments = []
    if numeric.B_depends_on_states:
        arguments.append("x")
    if numeric.B_depends_on_inputs:
        arguments.append("u")
    return f"B({', '.join(arguments)})" if arguments else "B"


def _first_rows(numeric: NumericModel) -> list[_Row]:
    lifting = numeric.lifting
    letter = _free_letter(numeric)
    z = [sp.Symbol(f"{letter}{index + 1}") for index in range(numeric.size)]
    updates = [sp.S.Zero] * min(numeric.size, _ROWS)
    for matrix, signals in ((lifting.A, z), (lifting.B, lifting.equations.inputs)):
        for (row, column), entry in matrix.symbolic(_ROWS).todok().items():
            updates[row] += entry * signals[column]
    # `numeric.observables` would turn all of them into SymPy, which is slow for a large model.
    observables = [lifting.ring.expr(element) for element in lifting.basis.elements[:_ROWS]]
    return [_Row(*parts) for parts in zip(z, observables, updates)]


def _free_letter(numeric: NumericModel) -> str:
    """Return a name for the lifted state that the plant's equations do not use."""
    equations = numeric.lifting.equations
    symbols = equations.variables + equations.params
    taken = {symbol.name.rstrip(string.digits) for symbol in symbols}
    for letter in ("z", "zeta", "psi"):
        if letter not in taken:
            return letter
    return "lifted"
