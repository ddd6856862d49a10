"""What the structure of a plant's equations says of its periodic response, with no iteration.

Only the states between the input and the outputs matter. Their equations may prove that no orbit is
stable, or they may form a cascade, whose response is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import sympy as sp

from ...algebra.ring import atoms, is_compound
from ...arrays import BoolArray, ComplexArray, FloatArray, IntArray
from ...linalg.graph import blocks, reached
from ...linalg.resolvent import solve_block
from ...linalg.spectra import is_stable
from ...numeric.equations import Equations
from ...systems.plant import Plant
from . import fourier
from .forced import Increments, LevelAndChange

# --------------------------------------------------------------------------------------------------
# The part of a plant's equations that matters between one input and the outputs.


def _dependencies(equations: Equations) -> BoolArray:
    """Return a matrix whose entry (i, j) says that the equation of state i holds state j."""
    rows = []
    for f in equations.rhs:
        held = f.free_symbols
        rows.append([x in held for x in equations.states])
    return np.array(rows)


def _idle_inputs(equations: Equations, driven: int) -> dict[sp.Symbol, sp.Expr]:
    """Return the substitution that holds every input but the driven one at zero."""
    return {u: sp.S.Zero for u in equations.inputs if u != equations.inputs[driven]}


def with_one_input(equations: Equations, driven: int) -> Equations:
    """Return the equations with the driven input as their only one."""
    held = equations.substitute(_idle_inputs(equations, driven))
    return replace(held, inputs=(equations.inputs[driven],))


def observed_part(plant: Plant) -> tuple[Plant, BoolArray]:
    """Return the plant without the states that never reach an output, and a mask of the rest."""
    equations = plant.equations
    outputs = sp.Tuple(*equations.outputs)
    measured = np.array([outputs.has(x) for x in equations.states])
    needed = reached(_dependencies(equations).T, measured)
    # A plant must keep a state, so one whose outputs hold none stays whole.
    if needed.all() or not needed.any():
        return plant, np.ones(plant.n, dtype=bool)
    part = replace(
        equations,
        states=tuple(compress(equations.states, needed)),
        rhs=tuple(compress(equations.rhs, needed)),
    )
    return plant.with_equations(part), needed


# --------------------------------------------------------------------------------------------------
# A proof, from the equations alone, that no periodic response can be stable.
#
# By Liouville's formula, the Floquet multipliers of states that drive each other have the product
#
#     exp(integral of trace A(t) over a period),
#
# or in discrete time the product of det A(k). A stable orbit needs that below 1 in size. A cart's
# free position, or a pendulum with no friction, keeps it at 1 along every orbit. A simulation of
# such a plant never settles and need not diverge, so it would end only at its limits.
#
# The test is exact but only sufficient. A plant that it passes over is left to the simulation.

# From a row and a column to that entry of A.
_Slope = Callable[[int, int], sp.Expr]


def cannot_settle(plant: Plant, driven: int) -> bool:
    """Tell whether some block of states provably contracts along no periodic orbit."""
    general = plant.equations
    values = general.exact_values(plant.p) | _idle_inputs(general, driven)
    equations = general.substitute(values)

    def slope(row: int, column: int) -> sp.Expr:
        # The plant's Jacobian needs the general derivative too, and SymPy remembers it.
        return general.rhs[row].diff(general.states[column]).xreplace(values)

    for block in blocks(_dependencies(equations)):
        states = block.tolist()
        if plant.discrete:
            never_contracts = _map_never_contracts(states, slope)
        else:
            never_contracts = _flow_never_contracts(states, slope, equations)
        if never_contracts:
            return True
    return False


def _flow_never_contracts(states: list[int], slope: _Slope, equations: Equations) -> bool:
    trace = sp.Add(*[slope(i, i) for i in states])
    if trace.is_number:
        return bool(trace.is_nonnegative)
    # An inertia that varies with a position q makes the trace g(q) q'. That is the rate of a
    # function of q, so its integral over a period is zero.
    for i in states:
        position = equations.states[i]
        _, velocity = equations.rhs[i].as_coeff_Mul()
        is_kinematic = velocity in equations.states and velocity != position
        if is_kinematic and (trace / velocity).free_symbols <= {position}:
            return True
    return False


def _map_never_contracts(states: list[int], slope: _Slope) -> bool:
    if len(states) == 1:
        determinant = slope(states[0], states[0])
    elif len(states) == 2:
        i, j = states
        determinant = slope(i, i) * slope(j, j) - slope(i, j) * slope(j, i)
    else:
        return False  # a larger determinant takes long, and seldom shows itself to be constant
    return bool(determinant.is_number and (abs(determinant) - 1).is_nonnegative)


# --------------------------------------------------------------------------------------------------
# The exact periodic response of a cascade of linear blocks and polynomials.
#
# Each block obeys x' = A x + g, where g is a polynomial in the input and in the states of earlier
# blocks. Such a plant lifts finitely (Iacob, Schoukens and Toth, "Finite Dimensional Koopman Form
# of Polynomial Nonlinear Systems", arXiv 2301.04048), and under a sinusoid each state holds
# finitely many harmonics. We find them one block at a time, for all frequencies at once:
#
#     X_k = (j k w I - A)^-1 G_k,
#
# with exp(j k w dt) for j k w in discrete time. G comes from samples of g at enough phases that no
# harmonic aliases.

# Degrees multiply along a cascade. Past this harmonic, harmonic balance takes over, since it holds
# only those that matter.
_MAX_HARMONIC = 4096
# Numbers in one working array: 8 MB. Longer sweeps are solved in parts.
_BATCH = 2**20
# A ripple this far below its level would lose four digits if the two were added.
_TINY_RIPPLE = 1e-4


@dataclass(frozen=True)
class LinearBlock:
    """States that drive each other, their constant Jacobian, and their equations."""

    states: IntArray
    A: FloatArray
    rhs: Increments


@dataclass(frozen=True)
class Cascade:
    """A plant as linear blocks, drivers first, under a sinusoid on the input `driven`."""

    plant: Plant
    driven: int
    blocks: list[LinearBlock]
    outputs: Increments
    highest_harmonic: int

    @property
    def _sample_count(self) -> int:
        return 2 * self.highest_harmonic + 1

    def is_stable(self) -> bool:
        return all(is_stable(block.A, self.plant.discrete) for block in self.blocks)

    def response(self, omega: FloatArray, amplitude: FloatArray, harmonics: int) -> ComplexArray:
        """Return the outputs' Fourier coefficients, `(output, frequency, k)`, up to `harmonics`."""
        plant = self.plant
        signals = plant.n + plant.m + len(plant.outputs)
        batch = max(1, _BATCH // (signals * self._sample_count))
        kept = min(self.highest_harmonic, harmonics) + 1
        Y = np.zeros((len(plant.outputs), len(omega), harmonics + 1), dtype=complex)
        for first in range(0, len(omega), batch):
            part = slice(first, first + batch)
            Y[:, part, :kept] = self._series(omega[part], amplitude[part])[..., :kept]
        return Y

    def _series(self, omega: FloatArray, amplitude: FloatArray) -> ComplexArray:
        plant = self.plant
        count = self._sample_count
        orders = np.arange(self.highest_harmonic + 1)
        s = fourier.frequency_variable(np.outer(omega, orders), plant.period)
        # The states and then the inputs, each as a mean and a ripple about it.
        mean = np.zeros((plant.n + plant.m, len(omega)))
        ripple = np.zeros((plant.n + plant.m, len(omega), count))
        ripple[plant.n + self.driven] = np.outer(amplitude, np.cos(fourier.phases(count)))

        for block in self.blocks:
            # The block's own states are still zero, so its equations give g alone.
            level, change = self._drive(block, mean, ripple)
            drive = np.fft.rfft(change)
            drive[..., 0] += count * level
            response = solve_block(block.A, s, drive)
            mean[block.states] = response[..., 0].real / count
            response[..., 0] = 0
            ripple[block.states] = np.fft.irfft(response, count)

        level, change = self._output(mean, ripple)
        return fourier.coefficients(level, change)

    def _drive(self, block: LinearBlock, mean: FloatArray, ripple: FloatArray) -> LevelAndChange:
        points = mean[..., None] + ripple
        n = self.plant.n
        values = self.plant.update(points[:n], points[n:])[block.states]
        # Increments keep every digit, but are slow to compile. Only a tiny ripple needs them.
        if _has_tiny_ripple(points) or _has_tiny_ripple(values):
            return block.rhs.split(mean, ripple)
        return LevelAndChange(np.zeros(values.shape[:-1]), values)

    def _output(self, mean: FloatArray, ripple: FloatArray) -> LevelAndChange:
        points = mean[..., None] + ripple
        n = self.plant.n
        values = self.plant.output(points[:n], points[n:])
        if _has_tiny_ripple(points) or _has_tiny_ripple(values):
            return self.outputs.split(mean, ripple)
        return LevelAndChange(np.zeros(values.shape[:-1]), values)


def _has_tiny_ripple(samples: FloatArray) -> bool:
    """Tell whether some signal varies by very little beside its level."""
    first = samples[..., :1]
    is_close = np.abs(samples - first) < _TINY_RIPPLE * np.abs(first)
    return bool(is_close.all(axis=-1).any())


def as_cascade(plant: Plant, driven: int) -> Cascade | None:
    """Return the plant's blocks if one input drives it as a cascade, else None."""
    equations = with_one_input(plant.equations.at(plant.p), driven)
    if not _is_polynomial(equations):
        return None
    pattern = _dependencies(equations)
    linear_blocks = []
    highest = {equations.inputs[0]: 1}  # the highest harmonic of each signal so far
    for states in blocks(pattern):
        A = _constant_jacobian(equations, states, pattern)
        if A is None:
            return None
        rhs = tuple(equations.rhs[i] for i in states)
        linear_blocks.append(LinearBlock(states, A, Increments(plant, rhs)))
        # A linear block makes no new harmonics.
        in_drive = max(_highest_harmonic(f, highest) for f in rhs)
        for i in states:
            highest[equations.states[i]] = in_drive

    in_outputs = [_highest_harmonic(h, highest) for h in equations.outputs]
    overall = max([*highest.values(), *in_outputs])
    if overall > _MAX_HARMONIC:
        return None
    return Cascade(plant, driven, linear_blocks, Increments(plant, equations.outputs), overall)


def _is_polynomial(equations: Equations) -> bool:
    """Tell whether the equations are sums and products of variables and constants alone."""
    parts = atoms(equations.rhs + equations.outputs)
    return all(part.is_Symbol or not part.free_symbols for part in parts)


def _constant_jacobian(
    equations: Equations, states: IntArray, pattern: BoolArray
) -> FloatArray | None:
    """Return the Jacobian of some states' equations by those states, or None if it varies."""
    A = np.zeros((len(states), len(states)))
    for row, column in np.argwhere(pattern[np.ix_(states, states)]):
        f = equations.rhs[states[row]]
        x = equations.states[states[column]]
        slope = sp.expand(f.diff(x))
        if slope.free_symbols:
            return None
        A[row, column] = slope
    return A


def _highest_harmonic(polynomial: sp.Expr, highest: dict[sp.Symbol, int]) -> int:
    """Return the highest harmonic in a polynomial, from those of its variables."""
    if not is_compound(polynomial):
        return highest.get(polynomial, 0)
    if polynomial.is_Pow:
        return _highest_harmonic(polynomial.base, highest) * int(polynomial.exp)
    parts = [_highest_harmonic(argument, highest) for argument in polynomial.args]
    return max(parts) if polynomial.is_Add else sum(parts)
