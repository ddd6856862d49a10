"""Whether a model holds for every state and input, as each global claim assumes."""

from collections.abc import Sequence

import sympy as sp

from ..algebra.derivatives import partial_derivative
from ..algebra.domain import undefined_term
from ..algebra.printing import text
from ..systems.plant import Plant
from ..systems.saturation import InputLimits
from .numeric_model import NumericModel

# A term is cut to this many characters, so that its sentence stays legible.
_TERM_WIDTH = 60


def restricting_term(
    plant: Plant, signals: Sequence[sp.Expr], limits: InputLimits | None = None
) -> str | None:
    """Return a term that may be undefined for some state, or some input within the limits.

    The terms are those of the state equations, and of the `signals` that a law relies on, such as
    observables. In continuous time, an input reaches those through their slopes, which count too.
    """
    equations = plant.equations
    exprs = [*equations.rhs, *signals]
    if not plant.discrete:
        driven = [x for x, f in zip(equations.states, equations.rhs) if f.has(*equations.inputs)]
        curved = [signal for signal in signals if not signal.is_polynomial(*equations.states)]
        exprs += [partial_derivative(signal, x) for signal in curved for x in driven]
    values = equations.exact_values(plant.p)
    ranges = {} if limits is None else dict(zip(equations.inputs, zip(*limits)))
    term = undefined_term([expr.xreplace(values) for expr in exprs], ranges)
    return None if term is None else text(term, _TERM_WIDTH)


def while_defined(term: str) -> str:
    """Return the condition that takes the place of a global claim."""
    return f"while the run stays where {term} is defined, which nothing here ensures"


def linear_error_note(model: NumericModel, measured: Sequence[str]) -> str:
    """Say when the error of an estimator on an "lti" model converges."""
    plant = model.plant
    conditions = []
    if plant.limits is not None:
        conditions.append(f"while it is given {plant.limits.describe(plant.inputs)}")
    signals = [*model.observables, *map(plant.signal, measured)]
    term = restricting_term(plant, signals, plant.limits)
    if term is not None:
        conditions.append(while_defined(term))
    claim = "Its error is exactly linear, so it converges from any start"
    return f"{claim}, {' and '.join(conditions)}." if conditions else f"{claim}."
