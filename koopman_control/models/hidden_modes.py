"""The lasting modes of the plant that the minimal part of its model leaves out.

A loop designed on the minimal part is locally stable only if every mode that the inputs cannot
move, or the outputs cannot see, decays by itself (stabilisability and detectability).

We judge the modes of the plant's Jacobian. The other modes of a lifted model follow from them:
x^2 is a fixed, growing mode of x' = x + u, and yet it decays as soon as feedback holds x.

Three Kalman decompositions sort the modes. The first keeps those that drive an output, the second
keeps those of them that an input moves, and the third those that are seen at the point itself.
"""

from dataclasses import dataclass, field

import numpy as np

from ..algebra.printing import numbers
from ..arrays import ComplexArray, FloatArray
from ..linalg.controllability import KalmanDecomposition
from ..linalg.spectra import growth, is_stable, spectrum
from ..linalg.subspaces import clean_product
from ..systems.plant import Plant
from .matrices import Matrices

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
