"""Integrators that do not wind up against input limits: conditional integration, input by input.

The integrators move the demanded input at the rate -Kw e, where e holds their errors and Kw is
their gain. We drop the part of that rate which pushes an input further into its limit, and give
the integrators the rate that comes nearest to what is left:

    w' = pinv(Kw) diag(room) Kw e,

where room_j is 1, or falls to 0 as input j reaches the limit that it is pushed towards. The
pseudo-inverse is weighted by R, so that units do not decide. With one input this is the usual
clamping. With several, the integrators still work through those that are free.

A wild measurement can still load the integrators in a direction that is not blocked. So in one
sample they move no input by more than its range.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray, per_point
from ..systems.saturation import InputLimits

# Integration fades out over this share of the way from the resting input to a limit. A sharp
# switch would chatter. The integrators still reach any input short of the limit.
_FADE = 0.05


@dataclass(frozen=True)
class AntiWindup:
    limits: InputLimits
    #: Kw, and its weighted pseudo-inverse.
    gain: FloatArray
    inverse: FloatArray
    #: For each input, the distance from a limit over which integration fades out.
    band: FloatArray
    #: For each input, the most that the integrators may move it in one sample.
    longest_move: FloatArray

    @property
    def idle_range(self) -> InputLimits:
        """The inputs at which the errors pass unchanged."""
        return InputLimits(self.limits.lower + self.band, self.limits.upper - self.band)

    def room(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return how free each input is to fall and to rise, from 0 to 1."""
        band = per_point(self.band, u)
        below = (u - per_point(self.limits.lower, u)) / band
        above = (per_point(self.limits.upper, u) - u) / band
        return np.clip(below, 0, 1), np.clip(above, 0, 1)

    def is_idle(self, u: FloatArray) -> bool:
        """Tell whether every input is clear of its limits, so that the errors pass unchanged."""
        return bool((np.array(self.room(u)) == 1).all())

    def __call__(self, errors: FloatArray, u: FloatArray) -> FloatArray:
        """Return what the integrators add up in place of their errors."""
        push = -self.gain @ errors
        to_fall, to_rise = self.room(u)
        blocked = push * (1 - np.where(push > 0, to_rise, to_fall))
        added: FloatArray = errors + self.inverse @ blocked
        return added

    def bounded(self, change: FloatArray) -> FloatArray:
        """Return the integrators' change over one sample, shortened where it is wild."""
        shares = np.abs(self.gain @ change) / per_point(self.longest_move, change)
        shortened: FloatArray = change / np.maximum(shares.max(axis=0), 1)
        return shortened


def anti_windup(
    limits: InputLimits, rest: FloatArray, gain: FloatArray, R: FloatArray
) -> AntiWindup:
    """Return the anti-windup for integrators with this gain, around the resting input."""
    root = np.sqrt(np.diag(R))
    weighted = root[:, None] * gain
    sizes = np.linalg.norm(weighted, axis=0)
    inverse = np.linalg.pinv(weighted / sizes) * root / sizes[:, None]
    reach = limits.reach(rest)
    # With one open side, the range is taken to reach as far on that side as on the other.
    is_one_sided = np.isfinite(limits).sum(axis=0) == 1
    ranges = np.where(is_one_sided, 2 * reach, limits.upper - limits.lower)
    return AntiWindup(limits, gain, inverse, _FADE * reach, ranges)
