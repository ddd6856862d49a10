"""One run of a controller, stepped by its user once a sample."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import FloatArray
from ..systems.arguments import positive, real_array
from .policy import Policy

# Sample times that agree to this share are the same one, computed two ways.
_SAME_SAMPLE_TIME = 1e-9


class ControllerRun:
    """Call it once a sample with the measurements, and apply the input that it returns."""

    def __init__(self, policy: Policy, period: float) -> None:
        self._policy = policy.fresh()
        self._period = period
        self._state = policy.initial_state()
        self._samples = 0

    @property
    def fallbacks(self) -> int:
        """The samples so far at which a predictive controller found no plan."""
        return int(self._policy.fallbacks(self._state))

    def _read(self, measurements: ArrayLike) -> tuple[FloatArray, FloatArray]:
        policy = self._policy
        values = real_array(measurements, "measurements")
        count = len(policy.measured)
        if np.squeeze(values).ndim > 1 or values.size not in (
            count,
            count + len(policy.references),
        ):
            references = ""
            if policy.references:
                references = f", which the references for {list(policy.references)} may follow"
            raise ValueError(
                f"measurements has shape {values.shape}. Give one value for each of "
                f"{list(policy.measured)}{references}."
            )
        values = values.ravel()
        if len(values) == count:
            return values, policy.nominal_references
        return values[:count], values[count:]

    def __call__(self, measurements: ArrayLike) -> FloatArray:
        """Return u, `(m,)`. If this raises, the run is as it was before the call."""
        y, r = self._read(measurements)
        with np.errstate(all="ignore"):
            u, state = self._policy.step(self._samples * self._period, self._state, y, r)
        if not (np.isfinite(u).all() and np.isfinite(state).all()):
            raise RuntimeError(
                f"the controller is not finite at the measurements {y.tolist()}: the loop has "
                "diverged, or left the domain of the law. Start a new run with law.start()."
            )
        self._state = state
        self._samples += 1
        return u

    def __repr__(self) -> str:
        return (
            f"<Run of a controller on {list(self._policy.measured)}, after {self._samples} samples>"
        )


def read_period(policy: Policy, sample_time: float | None) -> float:
    """Return the time between a law's samples, or 0 for a continuous law that was given none."""
    period = None if sample_time is None else positive(sample_time, "sample_time")
    if policy.dt is True:
        return period or 1.0
    if not policy.dt:
        return period or 0.0
    if period is not None and not math.isclose(period, policy.dt, rel_tol=_SAME_SAMPLE_TIME):
        raise ValueError(
            f"sample_time is {period:g}, but this law is discrete with dt = {policy.dt:g}. "
            "Leave sample_time out, or design the law for the other rate."
        )
    return policy.dt


def start_run(policy: Policy, sample_time: float | None) -> ControllerRun:
    period = read_period(policy, sample_time)
    if period and not policy.dt:
        return ControllerRun(policy.sampled(period), period)
    if policy.states and not period:
        raise ValueError(
            "this continuous law has a state of its own, which must be advanced from sample to "
            "sample. Give the time between them, as in law.start(sample_time=0.01)."
        )
    return ControllerRun(policy, period)
