"""What a printed predictive controller says of itself."""

import numpy as np

from ...algebra.printing import number, numbers
from ...controllers.mpc.problem import PredictiveProblem
from ...models.numeric_model import restricting_term, while_defined


def _horizon(problem: PredictiveProblem) -> str:
    grid = problem.grid
    intervals = f"{len(grid)} intervals"
    if np.ptp(grid.lengths):
        intervals += f" of up to {number(grid.lengths.max(), 3)}"
    return (
        f"Sample time {number(grid.sample_time)}; horizon {number(grid.times[-1], 3)}, in "
        f"{intervals}."
    )


def _method(problem: PredictiveProblem) -> str:
    if problem.linear is not None:
        term = restricting_term(problem.plant, problem.terminal.signals, problem.input_limits)
        claim = "globally optimal" if term is None else f"optimal {while_defined(term)}"
        return (
            f"It predicts the {len(problem.state_units)} observables of an exactly linear model, "
            f"so each plan solves a convex program and is {claim}."
        )
    is_lifted = len(problem.terminal.signals) > problem.plant.n
    return (
        f"It predicts the plant's own states, with the {'lifted' if is_lifted else 'Jacobian'} "
        "terminal cost. Each plan is locally optimal."
    )


def predictive_notes(problem: PredictiveProblem) -> list[str]:
    plant = problem.plant
    notes = [
        _horizon(problem),
        f"Scaling: one unit is {numbers(problem.state_units[: plant.n])} in the states, and "
        f"{numbers(problem.input_units)} in the inputs.",
        _method(problem),
    ]
    if problem.rate_limits is not None:
        notes.append(f"It keeps the rate of {problem.rate_limits.describe(plant.inputs)}.")
    if problem.state_limits is not None:
        notes.append(f"Where it can, it keeps {problem.state_limits.describe()}.")
    return notes
