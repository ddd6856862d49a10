"""The range of each reference that exported code covers, and the loop's stability within it."""

import itertools
from collections.abc import Mapping

import numpy as np

from ..algebra.printing import numbers
from ..arrays import BoolArray, FloatArray
from ..controllers import fallbacks
from ..controllers.law import Law
from ..controllers.local_loop import grows_when_sampled
from ..controllers.targets import BEYOND_LIMITS
from ..errors import DesignError
from ..systems.arguments import OpenRange, read_range
from ..systems.parameters import refuse_unknown

#: Maps a reference's name to its (low, high). None leaves a side at its default.
ReferenceLimits = Mapping[str, OpenRange]

# The references that are checked on each side of the operating point, for one, two and more
# references. That makes some tens of linearisations in each case.
_CHECKS_PER_SIDE = (8, 3, 1)
# A default side moves in to this share of the distance at which the loop is unstable.
_NARROWING = 0.8
# So many steps narrow a side by thousands of times, and leave nothing of use.
_MOST_NARROWINGS = 40


def read_reference_limits(given: ReferenceLimits | None, names: tuple[str, ...]) -> FloatArray:
    """Return a row (low, high) for each reference, which is infinite where none is given."""
    if given is not None and not isinstance(given, Mapping):
        raise DesignError("reference_limits must be a dict from a reference's name to (low, high).")
    refuse_unknown(given or {}, names, "reference")
    ranges = np.tile([-np.inf, np.inf], (len(names), 1))
    for name, pair in (given or {}).items():
        ranges[names.index(name)] = read_range(pair, f"the reference_limits of {name}", DesignError)
    return ranges


def _probes(ranges: FloatArray, centre: FloatArray) -> list[FloatArray]:
    """Return a grid of references over the ranges, with those nearest to the centre first."""
    per_side = _CHECKS_PER_SIDE[min(len(ranges), len(_CHECKS_PER_SIDE)) - 1]
    steps = itertools.product(range(-per_side, per_side + 1), repeat=len(ranges))
    probes = []
    for step in sorted(map(np.array, steps), key=np.linalg.norm):
        ends = np.where(step < 0, ranges[:, 0], ranges[:, 1])
        probes.append(centre + (ends - centre) * np.abs(step) / per_side)
    return probes


def _is_unstable(law: Law, r: FloatArray, period: float) -> bool:
    """Tell whether the plant can rest at r, and the loop would not stay there."""
    r = np.concatenate([r, law.plant.values_of(law.parameters)])
    try:
        with fallbacks.collected() as reports:
            point = law.target(r)
        return BEYOND_LIMITS not in reports and grows_when_sampled(law, point, r, period)
    except DesignError:  # the code answers such a reference with a status
        return False


def stable_ranges(law: Law, period: float, is_default: BoolArray, ranges: FloatArray) -> FloatArray:
    """Narrow the default sides until the loop is stable throughout, or refuse the others.

    The law runs every `period`, which is 0 if none was given.
    """
    if not period:
        return ranges
    # A target may lie on an input's limit, where rounding would decide whether it is clipped.
    law = law.rebuilt(is_clipped=False)
    centre = law.nominal_references[: len(ranges)].clip(*ranges.T)
    for _ in range(_MOST_NARROWINGS):
        for nearest in _probes(ranges, centre):
            if _is_unstable(law, nearest, period):
                break
        else:
            return ranges
        movable = is_default & np.column_stack([nearest < centre, nearest > centre])
        if not movable.any():
            break
        inside = centre + _NARROWING * (nearest - centre)
        ranges = np.where(movable, inside[:, None], ranges)
    raise DesignError(
        f"with a sample every {period:g}, the loop is not stable at the reference "
        f"{numbers(nearest)} for {list(law.references)}. Give narrower reference_limits or a "
        "shorter sample_time."
    )
