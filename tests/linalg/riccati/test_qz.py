import numpy as np
import pytest

from koopman_control.linalg.riccati import qz
from tests.linalg.riccati.truth import assert_stabilising, random_equation, scalar_equation

pytestmark = pytest.mark.parametrize("discrete", [False, True])


def solve(equation):
    P = qz.attempt(equation)
    return P if P is not None and qz.is_solution(equation, P) else None


@pytest.mark.parametrize("seed", range(3))
def test_finds_the_stabilising_solution(seed, discrete):
    equation = random_equation(seed, discrete)
    assert_stabilising(equation, solve(equation))


def test_stabilises_a_growing_mode_that_costs_nothing(discrete):
    P = solve(scalar_equation(2, 1, 0, discrete))
    assert P.item() == pytest.approx(3 if discrete else 4)


def test_gives_none_where_there_is_no_stabilising_solution(discrete):
    neutral = 1 if discrete else 0
    assert solve(scalar_equation(2, 0, 1, discrete)) is None
    assert solve(scalar_equation(neutral, 1, 0, discrete)) is None
    assert solve(scalar_equation(np.nan, 1, 1, discrete)) is None


@pytest.mark.parametrize("fault", ["inaccurate", "not stabilising"])
def test_refuses_a_wrong_answer_of_the_library(discrete, fault, monkeypatch):
    # Zero solves this equation too, and leaves the mode growing.
    answer = np.array([[5.0 if fault == "inaccurate" else 0.0]])
    monkeypatch.setattr(qz, "attempt", lambda equation: answer)
    assert solve(scalar_equation(2, 1, 0, discrete)) is None
