"""The range of each reference that exported code covers, and the loop's stability within it."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..algebra.printing import numbers
from ..arrays import BoolArray, FloatArray
from ..controllers.local_loop import grows_when_sampled
from ..controllers.policy import Policy
from ..design.lqr.reference_scheduler import ReferenceScheduler
from ..errors import DesignError
from ..systems.arguments import OpenRange, read_range
from ..systems.parameters import refuse_unknown
from ..systems.saturation import InputLimits

#: Maps a reference's name to its (low, high). None leaves a side at its default.
ReferenceLimits = Mapping[str, OpenRange]

# The references that are checked on each side of the operating point, for one, two and more
# references. That makes some tens of linearisations in each case.
_CHECKS_PER_SIDE = (8, 3, 1)
# A default side moves in to this share of the distance at which the loop is unstable.
_NARROWING = 0.8
# So many steps narrow a side by thousands of times, and leave nothing of use.
_MOST_NARROWINGS = 40


def read_ranges(given: ReferenceLimits | None, names: tuple[str, ...]) -> FloatArray:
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


@dataclass(frozen=True)
class SampledLaw:
    """A law with its input limits, which runs every `period`. That is 0 if none was given."""

    policy: Policy
    limits: InputLimits | None
    period: float

    def _is_unstable(self, scheduler: ReferenceScheduler, r: FloatArray) -> bool:
        """Tell whether the plant can rest at r, and the loop would not stay there."""
        plant = scheduler.set_points.plant
        try:
            point = scheduler.set_points.follow(scheduler.point, r)
            can_rest = self.limits is None or self.limits.surround(point.u)
            return can_rest and grows_when_sampled(plant, self.policy, point, r, self.period)
        except DesignError:  # the code answers such a reference with a status
            return False

    def stable_ranges(
        self, scheduler: ReferenceScheduler, ranges: FloatArray, is_default: BoolArray
    ) -> FloatArray:
        """Narrow the default sides until the loop is stable throughout, or refuse the others."""
        if not self.period:
            return ranges
        centre = scheduler.nominal.clip(*ranges.T)
        for _ in range(_MOST_NARROWINGS):
            for nearest in _probes(ranges, centre):
                if self._is_unstable(scheduler, nearest):
                    break
            else:
                return ranges
            movable = is_default & np.column_stack([nearest < centre, nearest > centre])
            if not movable.any():
                break
            inside = centre + _NARROWING * (nearest - centre)
            ranges = np.where(movable, inside[:, None], ranges)
        raise DesignError(
            f"with a sample every {self.period:g}, the loop is not stable at the reference "
            f"{numbers(nearest)} for {list(scheduler.names)}. Give narrower reference_limits or a "
            "shorter sample_time."
        )
