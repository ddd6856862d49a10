"""Random regulation problems. Problem k depends on k alone.

`draw` gives the plant, the units, the weights and the start. Which draw is well posed, its limits,
its duration and its least cost take IPOPT to find, so `problem` reads those from a file.
"""

import json
import re
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import scipy.linalg
import sympy as sp

import koopman_control as kc

from .plants import FAMILIES

COUNT = 200
STORED = Path(__file__).parents[3] / "tests/data/random_mpc.json"


@cache
def parse(formula):
    """Read one of our formulas with SymPy, where any name but a function's is a symbol."""
    names = re.findall(r"\b[A-Za-z]\w*\b(?!\()", str(formula))
    return sp.sympify(str(formula), {name: sp.Symbol(name) for name in names})


def rounded(value, digits=3):
    return float(f"{value:.{digits}g}")


def log_uniform(rng, low, high, size=None):
    return low * (high / low) ** rng.random(size)


@dataclass(frozen=True)
class Problem:
    family: str
    #: Each state's rate as text, or in discrete time its next value.
    equations: dict
    inputs: list
    #: The set point, the usual deviations and the weights, for the states and then the inputs.
    rest: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray
    start: np.ndarray
    dt: float = 0
    outputs: dict = field(default_factory=dict)
    input_limits: dict = field(default_factory=dict)
    rate_limits: dict = field(default_factory=dict)
    state_limits: dict = field(default_factory=dict)
    #: The kinds of limit that it has, such as "tight rate".
    kinds: list = field(default_factory=list)
    duration: float = np.nan
    #: IPOPT's cost over the duration.
    cost: float = np.nan

    @property
    def n(self):
        return len(self.equations)

    @property
    def names(self):
        return [*self.equations, *self.inputs]

    @cached_property
    def plant(self):
        outputs = self.outputs or None
        return kc.polysys(self.equations, inputs=self.inputs, outputs=outputs, dt=self.dt)

    @property
    def task(self):
        """The keywords that `jacobian_lqr`, `mpc` and `compare` share."""
        Q, R = map(np.diag, np.split(self.weights, [self.n]))
        return {"Q": Q, "R": R, "operating_point": tuple(np.split(self.rest, [self.n]))}

    @property
    def arguments(self):
        """The keywords of `mpc`."""
        keys = "input_limits", "rate_limits", "state_limits"
        return self.task | {key: getattr(self, key) for key in keys if getattr(self, key)}

    @cached_property
    def jacobians(self):
        """A and B at the set point, with each signal as a share of its size."""
        symbols = sp.symbols(self.names)
        slopes = sp.Matrix([*map(parse, self.equations.values())]).jacobian(symbols)
        slopes = np.array(slopes.xreplace(dict(zip(symbols, self.rest))), dtype=float)
        return np.hsplit(slopes * self.sizes / self.sizes[: self.n, None], [self.n])

    @cached_property
    def lqr(self):
        """SciPy's P and K for the `jacobians`, and the poles of the states that matter."""
        A, B = self.jacobians
        q, r = np.split(self.weights * self.sizes**2, [self.n])
        matters = q > 0
        for _ in A:  # a state also matters if it drives one that does
            matters = matters | A[matters].any(axis=0)
        block = np.ix_(matters, matters)
        solve = scipy.linalg.solve_discrete_are if self.dt else scipy.linalg.solve_continuous_are
        P = np.zeros_like(A)
        P[block] = solve(A[block], B[matters], np.diag(q[matters]), np.diag(r))
        if self.dt:
            K = np.linalg.solve(np.diag(r) + B.T @ P @ B, B.T @ P @ A)
        else:
            K = B.T @ P / r[:, None]
        return P, K, np.linalg.eigvals((A - B @ K)[block])

    @cached_property
    def bandwidth(self):
        """The fastest pole of the LQR loop that rings or that feedback has moved."""
        if self.dt:
            return 0.3 / self.dt  # about what `_sampled` chooses
        poles = self.lqr[2]
        shifts = np.abs(poles[:, None] - np.linalg.eigvals(self.jacobians[0])).min(axis=1)
        counts = (shifts > 0.05 * np.abs(poles)) | (np.abs(poles.imag) > -poles.real)
        return np.abs(poles[counts]).max(initial=np.abs(poles).min())


def _sampled(continuous, rng):
    """Discretise by the exponential Euler method, which is exact for a linear plant."""
    n, sizes = continuous.n, continuous.sizes[: continuous.n]
    dt = rounded(log_uniform(rng, 0.15, 0.6) / continuous.bandwidth, 2)
    augmented = np.block([[continuous.jacobians[0], np.eye(n)], [np.zeros((n, 2 * n))]])
    integral = scipy.linalg.expm(augmented * dt)[:n, n:]
    integral[np.abs(integral) < 1e-12 * dt] = 0  # rounding would couple states that are apart
    rates = sp.Matrix([*map(parse, continuous.equations.values())])
    steps = sp.Matrix(integral * sizes[:, None] / sizes) * rates
    equations = {x: str(sp.Symbol(x) + step) for x, step in zip(continuous.equations, steps)}
    return replace(continuous, equations=equations, dt=dt)


def draw(k, attempt):
    """Return a candidate for problem k, without limits. The families take turns."""
    rng = np.random.default_rng([k, attempt])
    name = list(FAMILIES)[k % len(FAMILIES)]
    family = FAMILIES[name]
    n, m = len(family.states), len(family.inputs)
    values = {}

    def value(formula):
        return float(parse(formula).xreplace(values))

    for param, given in family.params.items():
        is_range = isinstance(given, tuple)
        values[sp.Symbol(param)] = rounded(log_uniform(rng, *given)) if is_range else value(given)
    signals = family.states | family.inputs
    rest, sizes = np.array([[value(each) for each in row[-2:]] for row in signals.values()]).T

    # Bryson's rule, times a factor from six decades. A quarter of the states have no weight.
    factors = log_uniform(rng, 1e-3, 1e3, n + m)
    factors[:n] *= (rng.random(n) > 0.25) | (np.arange(n) == rng.integers(n))

    # The first state always starts away from the set point, and each other one half the time.
    away = rng.choice([-1, 1], n) * rng.uniform(0.5, 1, n) * (rng.random(n) < 0.5)
    away[0] = rng.choice([-1, 1]) * rng.uniform(0.5, 1)
    if k % 4 == 0:  # a near start
        away *= log_uniform(rng, 0.02, 0.3)
    else:
        away[np.isin([*family.states], family.travelling)] *= log_uniform(rng, 1, 20)

    # One SI unit is so many of the problem's. One problem in five stays in SI.
    *units, second = map(rounded, log_uniform(rng, 1e-3, 1e3, n + m + 1) ** (k % 5 != 0))
    values |= {x: x / unit for x, unit in zip(sp.symbols([*signals]), units)}
    equations = {
        x: str(parse(rate).xreplace(values) * (unit / second))
        for (x, (rate, _, _)), unit in zip(family.states.items(), units)
    }
    rest, sizes = rest * units, sizes * units
    start = rest[:n] + away * sizes[:n]
    drawn = Problem(name, equations, [*family.inputs], rest, sizes, factors / sizes**2, start)
    return _sampled(drawn, rng) if k % 7 == 3 else drawn


def problem(k):
    """Return problem k. Its law is `kc.mpc(p.plant, **p.arguments)`, and it runs from `p.start`."""
    stored = json.loads(STORED.read_text())[str(k)]
    drawn = draw(k, stored.pop("attempt"))
    for key in ("input_limits", "rate_limits", "state_limits"):
        stored[key] = {name: tuple(sides) for name, sides in stored[key].items()}
    return replace(drawn, **stored)
