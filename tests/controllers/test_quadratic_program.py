import casadi as ca
import cvxpy as cp
import numpy as np
import pytest

from koopman_control.controllers.mpc.quadratic_program import Program, QuadraticSolver

SOLVER = QuadraticSolver(ca.Sparsity.dense(6, 6), ca.Sparsity.dense(10, 6))


def solve(H, g, A, lower, upper, caps=(np.inf,) * 10):
    program = Program(H.ravel("F"), g, A.ravel("F"), lower, upper, np.array(caps))
    return SOLVER(program, np.zeros(10))


def program(seed):
    """Return a feasible program with equalities, and with one-sided and two-sided rows."""
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(6, 6)), rng.normal(size=(10, 6))
    inside = A @ rng.normal(size=6)
    lower, upper = inside - rng.random(10), inside + rng.random(10)
    lower[:2] = upper[:2] = inside[:2]
    lower[2] = -np.inf
    upper[3] = np.inf
    return root.T @ root + 0.01 * np.eye(6), 10 * rng.normal(size=6), A, lower, upper


@pytest.mark.parametrize("seed", range(12))
def test_the_solution_is_that_of_clarabel(seed):
    H, g, A, lower, upper = program(seed)
    x = cp.Variable(6)
    rows = [A @ x >= lower.clip(min=-1e3), A @ x <= upper.clip(max=1e3)]
    cp.Problem(cp.Minimize(cp.quad_form(x, H) / 2 + g @ x), rows).solve(cp.CLARABEL)
    np.testing.assert_allclose(solve(H, g, A, lower, upper).x, x.value, atol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_soft_rows_that_contradict_each_other_give_the_least_penalty(seed):
    H, g, A, lower, upper = program(seed)
    A[5] = A[4]
    lower[5], upper[5] = upper[4] + 1, upper[4] + 2
    caps = 10 ** np.random.default_rng(seed).uniform(-1, 2, 6)
    x = cp.Variable(6)
    rows = [A[:4] @ x >= lower[:4].clip(min=-1e3), A[:4] @ x <= upper[:4].clip(max=1e3)]
    penalty = caps @ (cp.pos(lower[4:] - A[4:] @ x) + cp.pos(A[4:] @ x - upper[4:]))
    cp.Problem(cp.Minimize(cp.quad_form(x, H) / 2 + g @ x + penalty), rows).solve(cp.CLARABEL)
    found = solve(H, g, A, lower, upper, [*[np.inf] * 4, *caps])
    np.testing.assert_allclose(found.x, x.value, atol=1e-3)
    assert found.penalty == pytest.approx(penalty.value, rel=1e-3)


@pytest.mark.parametrize("fault", ["contradiction", np.nan, np.inf, 1e300])
def test_a_program_with_no_solution_gives_none_in_silence(fault, capfd):
    H, g, A, lower, upper = program(0)
    if fault == "contradiction":
        A[5] = A[4]
        lower[5], upper[5] = upper[4] + 1, upper[4] + 2
    else:
        A[4, 0] = fault
    assert solve(H, g, A, lower, upper) is None
    assert capfd.readouterr() == ("", "")
