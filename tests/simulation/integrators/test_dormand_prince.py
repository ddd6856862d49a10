"""The coefficients against Butcher's order conditions, and one step against closed forms."""

import math
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from koopman_control.simulation.integrators import dormand_prince as tableau
from koopman_control.simulation.integrators.dormand_prince import record, take_step

STAGES = len(tableau.NODES)


def padded(weights):
    return np.pad(weights, (0, STAGES - len(weights)))


A = np.array([padded(row) for row in tableau.STAGE_WEIGHTS])
B = A[tableau.END_STAGE]


@cache
def trees(order):
    """Return the rooted trees with this many nodes, each as the sorted tuple of its subtrees."""
    if order == 1:
        return {()}
    return {
        tuple(sorted((*trunk, branch)))
        for size in range(1, order)
        for trunk in trees(order - size)
        for branch in trees(size)
    }


def nodes(tree):
    return 1 + sum(map(nodes, tree))


def density(tree):
    return nodes(tree) * math.prod(map(density, tree))


def stage_values(tree):
    return math.prod((A @ stage_values(branch) for branch in tree), start=np.ones(STAGES))


def defect(weights, order, share=1.0):
    """Return the worst miss of the conditions of exactly this order, at a share of the step."""
    return max(
        abs(weights @ stage_values(tree) - share**order / density(tree)) for tree in trees(order)
    )


def test_the_trees_are_all_there():
    assert [len(trees(order)) for order in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]


def test_each_stage_is_evaluated_at_its_own_time():
    np.testing.assert_allclose(A.sum(axis=1), tableau.NODES, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("weights", "order"),
    [
        (B, 8),
        (B - padded(tableau.FIFTH_ORDER_ERROR), 5),
        (B - padded(tableau.THIRD_ORDER_ERROR), 3),
    ],
)
def test_the_step_and_its_embedded_steps_have_their_orders(weights, order):
    assert max(defect(weights, lower) for lower in range(1, order + 1)) < 1e-13
    assert defect(weights, order + 1) > 1e-6


@pytest.mark.parametrize("share", [0.1, 0.3, 0.5, 0.9])
def test_the_interpolant_has_order_seven(share):
    first, last = np.eye(STAGES)[[0, tableau.END_STAGE]]
    terms = [B, first - B, 2 * B - first - last, *tableau.INTERPOLANT_WEIGHTS]
    weights = np.cumprod([share, 1 - share] * 4)[:7] @ terms
    assert max(defect(weights, order, share) for order in range(1, 8)) < 1e-12


def bell(t):
    """Return the solution of x' = -2 t x^2, with the integral of x as its cost."""
    return np.array([1 / (1 + t**2), np.arctan(t)])


def bell_rate(t, state, runs):
    return np.array([-2 * t * state[0] ** 2, state[0]])


def step_along_bell(start, end):
    runs = np.arange(len(start))
    return take_step(bell_rate, runs, start, end, bell(start), bell_rate(start, bell(start), runs))


def test_halving_the_step_divides_the_error_of_a_run_by_two_to_the_eighth():
    def spiral(t, state, runs):
        return np.array([state[1], -state[0]]) * (state**2).sum(axis=0)

    def error(steps):
        state = np.array([[0.0], [1.0]])
        edges = np.linspace(0, 4, steps + 1)[:, None]
        for start, end in pairwise(edges):
            state = take_step(spiral, np.arange(1), start, end, state, spiral(0, state, 0)).new
        return np.linalg.norm(state[:, 0] - [np.sin(4), np.cos(4)])

    assert np.log2(error(16) / error(32)) == pytest.approx(8, abs=0.5)


def test_the_error_estimate_shrinks_as_the_eighth_power_and_covers_the_error():
    start = np.full(2, 1.0)
    step = step_along_bell(start, start + np.array([0.2, 0.1]))
    estimate = step.error(np.ones((2, 2)))
    assert np.log2(estimate[0] / estimate[1]) == pytest.approx(8, abs=1)
    assert (np.abs(step.new - bell(step.end)) < estimate).all()


def test_each_run_records_the_times_within_its_own_step():
    times = np.arange(33) / 32
    start = np.array([0.0, 0.51, 0.25])
    end = np.array([0.125, 0.52, 0.4])
    path = np.full((1, 3, len(times)), np.nan)
    record(step_along_bell(start, end), bell_rate, times, path)
    inside = (times > start[:, None]) & (times <= end[:, None])
    np.testing.assert_allclose(path[0], np.where(inside, bell(times)[0], np.nan), rtol=1e-8)


def test_a_step_knows_when_stability_limits_it():
    poles = np.array([-0.5, -3.5, -4.5, -6.0])

    def rate(t, state, runs):
        return np.array([poles * state[0], state[0] ** 2])

    state = np.ones((2, 4))
    step = take_step(rate, np.arange(4), np.zeros(4), np.ones(4), state, rate(0, state, 0))
    assert step.limited_by_stability(state).tolist() == [False, False, True, True]
    assert (np.abs(step.new[0]) < 1).all()
