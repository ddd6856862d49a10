"""The minimal part of a frozen or linearised model: what its inputs move and its outputs see.

States that lie on no path from an input to an output are dropped first. That step is exact, and
often leaves a far smaller matrix for the Kalman decomposition, which removes the rest.
"""

from dataclasses import dataclass, field

import control as ct
import numpy as np

from ..algebra.printing import numbers
from ..arrays import ComplexArray, FloatArray, IntArray, Matrices
from ..linalg.controllability import KalmanDecomposition, minimal_realisation
from ..linalg.graph import reached
from ..linalg.scaling import clean_product
from ..linalg.spectra import growth, is_stable, spectrum
from ..notices import warn_user
from ..numeric.memory import require_memory
from ..systems.equilibria.operating_point import refined
from ..systems.equilibria.residual import clean_jacobian, zero_tiny_entries
from ..systems.plant import Plant
from .numeric_model import NumericModel

# --------------------------------------------------------------------------------------------------
# The lasting modes of the plant that the minimal part of its model leaves out.
#
# A loop designed on the minimal part is locally stable only if every mode that the inputs cannot
# move, or the outputs cannot see, decays by itself (stabilisability and detectability).
#
# We judge the modes of the plant's Jacobian. The other modes of a lifted model follow from them:
# x^2 is a fixed, growing mode of x' = x + u, and yet it decays as soon as feedback holds x.
#
# Three Kalman decompositions sort the modes. The first keeps those that drive an output, the second
# keeps those of them that an input moves, and the third those that are seen at the point itself.

# A relative step that leaves a special point, such as the origin, and stays in the plant's domain.
_NUDGE = 0.01
# Each variable takes a seeded part of that step, at least this much, so that no symmetry survives.
_LEAST_PART = 0.5
# A state this small is rounding noise, and gives that step no scale.
_LEAST_STATE = 1e-12


def _no_modes() -> ComplexArray:
    return np.zeros(0, dtype=complex)


@dataclass(frozen=True)
class HiddenModes:
    """The eigenvalues that spoil a design on the minimal part. It is false if there are none.

    An undamped mode that no output depends on, such as a position when the output is a speed,
    does no harm and is not among them.
    """

    # These two kinds drive an output, and no input moves them.
    growing: ComplexArray = field(default_factory=_no_modes)
    undamped: ComplexArray = field(default_factory=_no_modes)
    # These grow, and the outputs do not show them.
    unseen: ComplexArray = field(default_factory=_no_modes)

    def __bool__(self) -> bool:
        return bool(len(self.growing) or len(self.undamped) or len(self.unseen))

    def __str__(self) -> str:
        fixed = "that drive the outputs and that no input moves"
        kinds = [
            (self.growing, f"growing modes {fixed}"),
            (self.undamped, f"undamped modes {fixed}"),
            (self.unseen, "growing modes that the outputs do not show"),
        ]
        phrases = [f"{words}, at {numbers(values)}" for values, words in kinds if len(values)]
        return ", and ".join(phrases)


def hidden_modes(plant: Plant, x: FloatArray, u: FloatArray, local: Matrices) -> HiddenModes:
    """Return the lasting modes of the plant at (x, u) that a minimal part leaves out.

    `local` is the plant's Jacobian there, but with its B frozen or linearised as that part's is.
    """
    A, B, C, _ = local
    is_smooth = np.isfinite(A).all() and np.isfinite(C).all()
    if not is_smooth or is_stable(A, plant.discrete):
        return HiddenModes()

    # What the outputs see of (A, C) is what the inputs move of its dual, (A', C').
    driving = KalmanDecomposition(A.T, np.hstack([C.T, _seen_nearby(plant, x, u)]))
    moved = KalmanDecomposition(driving.movable_A.T, clean_product(driving.basis.T, B))
    moved_C = clean_product(C[:, driving.kept], moved.basis)
    seen = KalmanDecomposition(moved.movable_A.T, moved_C.T)

    fixed = _modes_left_out(moved)
    # These drive no output at all, or can be moved but are not seen at this point.
    unseen = np.concatenate([_modes_left_out(driving), _modes_left_out(seen)])
    return HiddenModes(
        growing=fixed[growth(fixed, plant.discrete) > 0],
        undamped=fixed[growth(fixed, plant.discrete) == 0],
        unseen=unseen[growth(unseen, plant.discrete) > 0],
    )


def _modes_left_out(split: KalmanDecomposition) -> ComplexArray:
    if not len(split.fixed_A):  # the usual case, and a family of responses meets it at each point
        return _no_modes()
    return np.asarray(spectrum(split.fixed_A), dtype=complex)


def _seen_nearby(plant: Plant, x: FloatArray, u: FloatArray) -> FloatArray:
    """Return, as columns, the combinations of states that the outputs show at a nearby point.

    At x = 0 the Jacobian does not show that x^2 drives an output. Next to it, it does.
    """
    point = np.concatenate([x, u])
    sizes = np.where(np.abs(point) > _LEAST_STATE, np.abs(point), 1.0)
    parts = np.random.default_rng(0).uniform(_LEAST_PART, 1, len(point))
    nearby = point + _NUDGE * sizes * parts
    A, _, C, _ = plant.linearize(nearby[: plant.n], nearby[plant.n :])
    if not (np.isfinite(A).all() and np.isfinite(C).all()):
        return np.zeros((plant.n, 0))
    return KalmanDecomposition(A.T, C.T).basis


# --------------------------------------------------------------------------------------------------
# The minimal part of a frozen or linearised model: what its inputs move and its outputs see.

# The Kalman decomposition holds about this many real matrices of the size of A at once.
_WORKING_COPIES = 16


def wired_states(matrices: Matrices) -> IntArray:
    """Return the indices of the states on a path from an input to an output."""
    links = matrices.A != 0
    driven = reached(links, (matrices.B != 0).any(axis=1))
    shown = reached(links.T, (matrices.C != 0).any(axis=0))
    return np.flatnonzero(np.logical_and(driven, shown))


def minimal_part(
    numeric: NumericModel, matrices: Matrices, wired: IntArray, suffix: str
) -> ct.StateSpace:
    """Return the controllable, observable part of matrices whose `wired_states` are given."""
    require_memory(
        _WORKING_COPIES * len(wired) ** 2,
        f"reducing {len(wired):,} observables to their minimal part",
        "Use a smaller lifting.",
    )
    A = matrices.A[np.ix_(wired, wired)]
    B = matrices.B[wired]
    C = matrices.C[:, wired]
    labels = [numeric.labels[state] for state in wired]
    if labels:
        A, B, C, labels = minimal_realisation(A, B, C, labels)
    return numeric.system(Matrices(A, B, C, matrices.D), suffix, labels)


def minimal_model(
    numeric: NumericModel, x: FloatArray, u: FloatArray, linearized: bool
) -> ct.StateSpace:
    """Return the minimal part at (x, u), with a warning if it leaves out a lasting mode."""
    plant = numeric.plant
    x, u = zero_tiny_entries(plant, x, u)
    rest = refined(plant, x, u) if linearized else None
    if rest is not None:
        x, u = rest
    jacobian = clean_jacobian(plant, x, u)
    if not linearized:
        matrices = numeric.frozen(x, u)
    elif jacobian.are_finite() and rest is not None:
        matrices = jacobian  # the same minimal part, without the rounding of high powers
    else:
        matrices = numeric.linearized(x, u)

    hidden = hidden_modes(plant, x, u, jacobian._replace(B=matrices.B[: plant.n]))
    if hidden:
        warn_user(
            f"minimal_ss() leaves out {hidden}. A loop designed on it leaves them as they "
            "are, so the true plant need not settle. See model.modes(), and add an input or "
            "an output that reaches them."
        )
    return minimal_part(numeric, matrices, wired_states(matrices), "minimal")
