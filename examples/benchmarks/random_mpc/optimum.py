"""The least cost of a whole run, by IPOPT, with every limit hard. It uses none of our package.

A continuous plant is collocated at three Radau points an interval (Biegler, Nonlinear Programming,
2010, chapter 10), on a grid that is finest at the start. Its input is linear over each interval,
so input and rate limits hold throughout. A discrete plant is solved sample by sample. LQR's cost
after the end keeps the path from letting go early, and is left out of the result.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
import sympy as sp

from .problems import parse

FUNCTIONS = {name: getattr(ca, name) for name in ("sin", "cos", "sqrt")}
OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 200, "tol": 1e-7, "mu_init": 1e-3},
}
RADAU = ca.collocation_points(3, "radau")


class NoPath(Exception):
    """IPOPT found no path that keeps the limits."""


class Path(NamedTuple):
    times: np.ndarray
    #: A row for each state and each input: its deviation from the set point, over its size.
    signals: np.ndarray
    cost: float

    def at(self, times):
        return np.array([np.interp(times, self.times, row) for row in self.signals])


def function(problem, formulas):
    """Return formulas or outputs as a CasADi function of the signals of a `Path`."""
    signals = ca.SX.sym("signals", len(problem.names))
    exprs = [parse(problem.outputs.get(formula, formula)) for formula in formulas]
    evaluate = sp.lambdify(sp.symbols(problem.names), exprs, FUNCTIONS)
    values = evaluate(*ca.vertsplit(problem.rest + problem.sizes * signals))
    return ca.Function("formulas", [signals], [ca.vertcat(*values)])


def sides(limits, names):
    """Return the lower and the upper limits of these signals, infinite where there is none."""
    pairs = np.array([limits.get(name, (None, None)) for name in names], float).reshape(-1, 2)
    return np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T


def grid(problem, intervals):
    if problem.dt:
        return problem.dt * np.arange(round(problem.duration / problem.dt) + 1)
    share = np.linspace(0, 1, intervals + 1)
    return problem.duration * (0.01 * share + 0.99 * share**2)


def _interval(problem):
    """Return a function for one interval's defects, its limited signals and its cost.

    Its unknowns are the states at the collocation points, and then the input. That is the input at
    the interval's end, or the one that a discrete plant holds over it.
    """
    n, m = problem.n, len(problem.inputs)
    inner = ca.SX.sym("inner", n, 1 if problem.dt else len(RADAU))
    x, before, u, length = ca.SX.sym("x", n), ca.SX.sym("v", m), ca.SX.sym("u", m), ca.SX.sym("h")
    dynamics = function(problem, problem.equations.values())
    to_shares = np.diag(1 / problem.sizes[:n])
    if problem.dt:
        points, quadrature = ca.vertcat(x, u), 1
        defects = inner - to_shares @ (dynamics(points) - problem.rest[:n])
    else:
        slopes, _, quadrature = ca.collocation_coeff(RADAU)
        points = ca.vertcat(inner, ca.horzcat(*[before + t * (u - before) for t in RADAU]))
        defects = ca.horzcat(x, inner) @ slopes - length * (to_shares @ dynamics(points))
        quadrature = length * quadrature
    cost = ca.DM(problem.weights * problem.sizes**2).T @ points**2 @ quadrature
    limited = function(problem, problem.state_limits)(points)
    results = [ca.vec(defects), limited, cost]
    return ca.Function("interval", [x, before, ca.vertcat(ca.vec(inner), u), length], results)


def solve(problem, guesses, intervals):
    """Return the cheapest `Path` that IPOPT reaches from any of the guesses."""
    n, m = problem.n, len(problem.inputs)
    times = grid(problem, intervals)
    lengths = np.diff(times)
    interval = _interval(problem)
    start = (problem.start - problem.rest[:n]) / problem.sizes[:n]
    resting, sizes = problem.rest[n:], problem.sizes[n:]

    unknowns = ca.MX.sym("unknowns", interval.size1_in(2), len(lengths))
    first = ca.MX.sym("first", m)
    x = ca.horzcat(start, unknowns[-n - m : -m, :])
    u = ca.horzcat(first, unknowns[-m:, :])
    defects, limited, costs = interval.map(len(lengths))(x[:, :-1], u[:, :-1], unknowns, lengths)
    cost = ca.sum2(costs)

    # Each constraint is (values, lower, upper), scaled to be about 1.
    constraints = [(defects, 0, 0)]
    at_rest = function(problem, problem.state_limits)(0).full().ravel()
    for i, bounds in enumerate(sides(problem.state_limits, problem.state_limits).T):
        room = np.abs(bounds - at_rest[i]).min()
        constraints.append(((limited[i, :] - at_rest[i]) / room, *(bounds - at_rest[i]) / room))
    lowest, highest = (sides(problem.input_limits, problem.inputs) - resting) / sizes
    first_bounds = np.array([lowest, highest])
    for i, bounds in enumerate(sides(problem.rate_limits, problem.inputs).T):
        if np.isfinite(bounds).any():
            changes = sizes[i] * ca.diff(u[i, :], 1, 1) / lengths[None] / bounds[1]
            constraints.append((changes, *bounds / bounds[1]))
            first_bounds[:, i] = 0  # a run starts from the input of the set point

    def packed(on_first, on_states, on_inputs):
        columns = np.ones(len(lengths))
        rows = [np.multiply(part, columns) for part in (*on_states, *on_inputs)]
        return np.concatenate([on_first, np.ravel(rows, order="F")])

    free = np.full(unknowns.size1() - m, np.inf)
    bounds = {
        "lbx": packed(first_bounds[0], -free, lowest),
        "ubx": packed(first_bounds[1], free, highest),
        "lbg": np.concatenate([np.full(g.numel(), low) for g, low, _ in constraints]),
        "ubg": np.concatenate([np.full(g.numel(), high) for g, _, high in constraints]),
    }
    variables = ca.veccat(first, unknowns)
    objective = (cost + ca.bilin(problem.lqr[0], x[:, -1])) / guesses[0].cost
    program = {"x": variables, "f": 100 * objective, "g": ca.veccat(*[c[0] for c in constraints])}
    solver = ca.nlpsol("optimum", "ipopt", program, OPTIONS)
    read = ca.Function("read", [variables], [ca.vertcat(x, u), cost])

    found = []
    for guess in guesses:
        inner = [guess.at(times[:-1] + t * lengths)[:n] for t in ([1] if problem.dt else RADAU)]
        inputs = guess.at(times)[n:]
        solution = solver(x0=packed(inputs[:, 0], np.vstack(inner), inputs[:, 1:]), **bounds)
        if solver.stats()["return_status"] == "Solve_Succeeded":
            signals, total = read(solution["x"])
            found.append((float(solution["f"]), Path(times, signals.full(), float(total))))
    if not found:
        raise NoPath(solver.stats()["return_status"])
    return min(found, key=lambda pair: pair[0])[1]
