"""A proved region {V <= 1}: its shape along rays, and the result that users see."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple, Protocol

import control as ct
import numpy as np
import scipy.special
import scipy.stats
import sympy as sp
from numpy.typing import ArrayLike

from ...algebra.enclosures import Polynomial, Substitution, linear_forms, monomial_values
from ...algebra.printing import inwards, number, numbers, table, telling_digits
from ...arrays import BoolArray, FloatArray, IntArray
from ...plotting import loops
from ...plotting.canvas import AxesLike
from ...systems.arguments import channel, columns_of_either
from .loop import ClosedLoop

# --------------------------------------------------------------------------------------------------
# The set {V <= 1}, measured along rays from the equilibrium.
#
# On a ray V is a polynomial in the distance r, so the roots of V = 1 are all the places where the
# ray leaves or enters the set. The volume is that of the unit ball, times the mean over the rays of
# the sum of +-r^n. That holds whether or not the set is star-shaped.

# Rays for the search, and for the volume that is reported. In four states these give it to 0.1%.
_RAYS = 2**11
_FINE_RAYS = 2**16
# A root with less than this share as its imaginary part is real.
_REAL = 1e-9


class _Crossings(NamedTuple):
    """Where rays cross the boundary: the ray's index, the distance, and dV/dr there."""

    rays: IntArray
    distances: FloatArray
    slopes: FloatArray


@lru_cache(maxsize=8)
def _directions(n: int, count: int) -> FloatArray:
    """Return evenly spread unit vectors as columns, each with its opposite."""
    if n == 1:
        half = np.ones((1, 1))
    elif n == 2:
        angles = np.pi * np.arange(count // 2) / (count // 2)
        half = np.array([np.cos(angles), np.sin(angles)])
    else:
        half = scipy.special.ndtri(scipy.stats.qmc.Sobol(n, seed=0).random(count // 2)).T
        half /= np.linalg.norm(half, axis=0)
    return np.hstack([half, -half])


def _crossings(V: Polynomial, directions: FloatArray) -> _Crossings:
    degree = V.degree
    by_degree = np.where(V.degrees == np.arange(1, degree + 1)[:, None], V.centres, 0)
    coefficients = (by_degree @ monomial_values(V.powers, directions)).T
    # In w = 1 / r the equation V = 1 is monic, with this companion matrix.
    companions = np.tile(np.eye(degree, k=-1), (len(coefficients), 1, 1))
    companions[:, 0] = coefficients
    roots = np.linalg.eigvals(companions)
    rays, which = np.nonzero((roots.real > 0) & (np.abs(roots.imag) <= _REAL * roots.real))
    distances = 1 / roots.real[rays, which]
    rising = np.arange(1, degree + 1) * distances[:, None] ** np.arange(degree)
    return _Crossings(rays, distances, (coefficients[rays] * rising).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Shape:
    """The deviations d = axes @ c with V(c) <= 1."""

    V: Polynomial
    axes: FloatArray

    @cached_property
    def _boundary(self) -> tuple[FloatArray, _Crossings]:
        directions = _directions(self.V.n, _RAYS)
        crossings = _crossings(self.V, directions)
        return directions[:, crossings.rays] * crossings.distances, crossings

    def _volume(self, crossings: _Crossings, count: int) -> float:
        n = self.V.n
        ball = math.pi ** (n / 2) / math.gamma(n / 2 + 1)
        mean = np.sign(crossings.slopes) @ crossings.distances**n / _directions(n, count).shape[1]
        return float(ball * mean * abs(np.linalg.det(self.axes)))

    @cached_property
    def rough_volume(self) -> float:
        return self._volume(self._boundary[1], _RAYS)

    @cached_property
    def volume(self) -> float:
        return self._volume(_crossings(self.V, _directions(self.V.n, _FINE_RAYS)), _FINE_RAYS)

    def coordinates(self, deviations: FloatArray) -> FloatArray:
        """Return c for each column."""
        return np.linalg.solve(self.axes, deviations).astype(float)

    def values(self, deviations: FloatArray) -> FloatArray:
        return self.V(self.coordinates(deviations))

    def extents(self, rows: FloatArray) -> FloatArray:
        """Return about the largest magnitude of each entry of rows @ d on the set."""
        points, _ = self._boundary
        extents: FloatArray = np.abs(rows @ self.axes @ points).max(axis=1)
        return extents

    def reach(self, directions: FloatArray) -> FloatArray:
        """Return the multiple of each column at which a ray along it first leaves the set."""
        steps = self.coordinates(directions)
        lengths = np.linalg.norm(steps, axis=0)
        rays, distances, _ = _crossings(self.V, steps / lengths)
        nearest = np.full(len(lengths), np.inf)
        np.minimum.at(nearest, rays, distances)
        reach: FloatArray = nearest / lengths
        return reach

    def outline(self, plane: FloatArray) -> FloatArray:
        """Return points a, as columns, at which plane @ a is on the boundary."""
        within, triangle = np.linalg.qr(self.coordinates(plane))
        directions = _directions(plane.shape[1], _RAYS)
        rays, distances, _ = _crossings(self.V, within @ directions)
        return np.linalg.solve(triangle, directions[:, rays] * distances)

    def shrinkage(self, basis: IntArray) -> FloatArray:
        """Return how fast the volume falls with each monomial's coefficient, up to a factor."""
        points, (_, distances, slopes) = self._boundary
        # A ray that grazes the boundary would outweigh all others.
        weights = distances ** (self.V.n - 1) / np.maximum(np.abs(slopes), np.median(slopes) / 10)
        costs: FloatArray = monomial_values(basis, points) @ weights / weights.sum()
        return costs

    def on_axes(self, axes: FloatArray) -> "Shape":
        """Return the same set in other coordinates."""
        return Shape(Substitution(linear_forms(self.coordinates(axes)))(self.V), axes)

    def rounded(self) -> "Shape":
        """Return the same set in coordinates where it is most like the unit ball."""
        points, (_, distances, _) = self._boundary
        n = self.V.n
        weights = distances**n / np.sum(distances**n)
        values, vectors = np.linalg.eigh(n * (points * weights) @ points.T)
        return self.on_axes(self.axes @ (vectors * np.sqrt(values)) @ vectors.T)


# --------------------------------------------------------------------------------------------------
# A proved region, as users see it.

# The points along each side of a slice's grid.
_GRID = 201
# A slice's view reaches this far beyond the region.
_VIEW = 1.15
# With more states than this, only neighbours are paired, so that the panels stay legible.
_FEW_STATES = 4
# The least digits of a printed range.
_SHOWN_DIGITS = 4


class Study(Protocol):
    """What a plot needs of a `Comparison`."""

    initial_states: FloatArray
    recovered: dict[str, BoolArray]


class Result(NamedTuple):
    """V, and the set V <= 1 beside the best ellipsoid. A global proof has no sets."""

    V: sp.Expr
    shape: Shape | None = None
    quadratic: Shape | None = None
    #: Sentences on what may have limited the search.
    remarks: Sequence[str] = ()


def as_expression(V: Polynomial, loop: ClosedLoop) -> sp.Expr:
    """Return a polynomial in the deviations, in the loop's own symbols."""
    deviations = [x - value if value else x for x, value in zip(loop.states, loop.centre.tolist())]
    terms = [
        sp.Float(centre, 17) * sp.Mul(*[d**power for d, power in zip(deviations, powers)])
        for powers, centre in zip(V.powers.tolist(), V.centres.tolist())
    ]
    return sp.Add(*terms)


class RegionOfAttraction:
    """The states with V(x) <= level, from which the loop is proved to reach its equilibrium.

    Print it to see what is proved, and under which assumptions. Make one with
    `region_of_attraction`.

    Attributes
    ----------
    V : sympy.Expr
        The Lyapunov function, in the plant's states and any integrators of the law.
    level : float
        1, or infinity if the loop is globally stable.
    volume : float
        The region's volume in those states, by quadrature along rays.
    """

    V: sp.Expr
    level: float
    volume: float

    def __init__(self, loop: ClosedLoop, result: Result) -> None:
        self._loop = loop
        self._result = result
        self._labels = [state.name for state in loop.states]
        self._all_labels = list(dict.fromkeys([*loop.plant.states, *self._labels]))
        self.V = result.V
        self.level = math.inf if result.shape is None else 1.0
        self.volume = math.inf if result.shape is None else result.shape.volume

    def _read_states(self, x: ArrayLike) -> FloatArray:
        """Return the plant's states, followed by the integrators."""
        given = columns_of_either(x, self._loop.plant.states, self._all_labels, "x")
        states = np.zeros((len(self._all_labels), *given.shape[1:]))
        states[: len(given)] = given
        return states

    def _deviations(self, states: FloatArray) -> FloatArray:
        kept = states[[self._all_labels.index(name) for name in self._labels]]
        return (kept.T - self._loop.centre).T

    def contains(self, x: ArrayLike) -> bool | BoolArray:
        """Tell whether a state `(n,)`, or each of the states `(n, k)`, is in the region.

        The law's integrators may follow the states. Without them they are zero, as a run starts.
        A point with NaN or infinity is in no region.
        """
        states = self._read_states(x)
        points = self._deviations(states).reshape(len(self._labels), -1)
        inside: BoolArray = np.isfinite(states).all(axis=0).reshape(-1)
        if self._result.shape is not None:
            with np.errstate(all="ignore"):
                inside[inside] = self._result.shape.values(points[:, inside]) <= 1
        return inside if states.ndim > 1 else bool(inside[0])

    def _claims(self) -> list[str]:
        loop = self._loop
        _, shape, quadratic, remarks = self._result
        if shape is None or quadratic is None:
            return ["Proved: the loop is globally stable, so the region holds all states."]
        beside = ""
        if shape is not quadratic:
            beside = f", beside {number(quadratic.volume, 4)} for the best quadratic V found"
        claims = [
            f"Proved: from every state with V(x) <= 1, the loop stays in that set and tends to the "
            f"equilibrium. V has the degree {shape.V.degree}.",
            f"The volume is {number(shape.volume, 4)}{beside}.",
            *remarks,
        ]
        if loop.avoids_limits:
            claims.append("As the law has anti-windup, the region stays clear of the limits.")
        return claims

    def _ranges(self, shape: Shape) -> dict[str, list[float]]:
        """Return how far each state alone may move."""
        axes = np.eye(len(self._labels))
        sides = self._loop.centre + np.array([-shape.reach(-axes), shape.reach(axes)])
        return dict(zip(self._labels, sides.T.tolist()))

    def _around(self) -> str:
        """Return the equilibrium, with the digits that place it within the ranges."""
        x, u = self._loop.point
        shape = self._result.shape
        ranges = {} if shape is None else self._ranges(shape)
        digits = [telling_digits(ranges.get(name, [])) for name in self._loop.plant.states]
        return f"x = ({', '.join(map(number, x, digits))}), u = {numbers(u)}"

    def _reach(self, shape: Shape) -> str:
        rows = []
        for name, (low, high) in self._ranges(shape).items():
            rows.append([name, *inwards(low, high, telling_digits([low, high], _SHOWN_DIGITS))])
        return "Each state alone may move:\n" + table(["state", "from", "to"], rows)

    def __repr__(self) -> str:
        loop = self._loop
        lines = [f"Region of attraction of {loop.plant.name}, around {self._around()}"]
        lines += [*self._claims(), *loop.assumptions]
        if loop.is_inherited:
            lines.append(
                "The proof is for Jacobian LQR. This law inherits it through its safeguard, which "
                "rests on a numerical rollout and is no proof. Its own runs may leave the set on "
                "their way."
            )
        if self._result.shape is not None:
            lines.append(self._reach(self._result.shape))
        return "\n".join(lines)

    def _pairs(self, states: Sequence[int | str] | None) -> list[tuple[int, ...]]:
        n = len(self._labels)
        if states is not None:
            pair = tuple(channel(state, self._labels, "a state") for state in states)
            if len(set(pair)) != 2 or len(pair) != 2:
                raise ValueError("a slice needs two different states. Give their names or indices.")
            return [pair]
        if n <= _FEW_STATES:
            return list(combinations(range(n), min(n, 2)))
        return [(i, i + 1) for i in range(n - 1)]

    def _slice(
        self, shapes: Sequence[Shape], pair: Sequence[int], starts: FloatArray
    ) -> loops.Slice:
        n = len(self._labels)
        plane = np.eye(n)[:, list(pair)]
        outlines = np.hstack([shape.outline(plane) for shape in shapes])
        seen = _VIEW * np.hstack([outlines, plane.T @ starts])
        axes = np.linspace(seen.min(axis=1), seen.max(axis=1), _GRID).T
        points = plane @ np.reshape(np.meshgrid(*axes), (len(pair), -1))
        centre = self._loop.centre[list(pair)]
        return loops.Slice(
            labels=[self._loop.plant.axis_label(self._labels[i]) for i in pair],
            axes=axes + centre[:, None],
            values=[shape.values(points).reshape((_GRID,) * len(pair)) for shape in shapes],
            centre=centre,
            starts=plane.T @ starts + centre[:, None],
        )

    def plot(
        self,
        comparison: Study | None = None,
        *,
        states: Sequence[int | str] | None = None,
        law: str | int = 0,
        title: str = "Proved region of attraction",
        ax: AxesLike | None = None,
    ) -> ct.ControlPlot:
        """Plot slices of the region and of the quadratic one, with other states at equilibrium.

        Parameters
        ----------
        comparison : Comparison, optional
            Its starts are marked as recovered or lost. Those off a slice are projected, and faint.
        states : pair of names or indices, optional
            The states of one slice. Default: a slice for each pair.
        law : str or int, optional
            The law of the comparison. Default: its first.
        """
        _, shape, quadratic, _ = self._result
        if shape is None or quadratic is None:
            raise ValueError("this region holds all states, so it has no boundary to plot.")
        starts = np.zeros((len(self._labels), 0))
        recovered = np.zeros(0, dtype=bool)
        if comparison is not None:
            if not hasattr(comparison, "recovered"):
                raise ValueError(
                    "comparison must come from compare. Give a slice as states=(a, b)."
                )
            names = list(comparison.recovered)
            recovered = comparison.recovered[names[channel(law, names, "a law")]]
            starts = self._deviations(self._read_states(comparison.initial_states.T))
        pairs = self._pairs(states)
        slices = [self._slice([shape, quadratic], pair, starts) for pair in pairs]
        in_slice = [
            np.count_nonzero(np.delete(starts, pair, axis=0), axis=0) == 0 for pair in pairs
        ]
        return loops.region_plot(slices, shape.V.degree, recovered, in_slice, title, ax)
