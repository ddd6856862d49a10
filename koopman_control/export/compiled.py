"""Compiled code as a policy."""

import numpy as np

from ..algebra.printing import numbers
from ..arrays import FloatArray, IntArray, Time
from ..controllers.design import Design
from ..controllers.fallbacks import Reporter
from ..controllers.policy import FALLBACKS, SMALL_BATCH, Actuator, Policy
from ..numeric.differences import Derivative
from .library import Library


class CompiledPolicy(Policy):
    """The state w is the lasting part of the C state, and the count of steps with a status.

    With no sample time the law is static, and each call starts from a new C state.
    """

    batch_size = SMALL_BATCH

    def __init__(self, library: Library, design: Design, period: float, kept: int) -> None:
        law = design.policy
        self._library = library
        self._reporter = Reporter()
        self.dt = law.dt or period
        self.take_signals_of(law)
        if self.dt:
            self.states = (*[f"memory[{i}]" for i in range(kept)], FALLBACKS)

    def _run(self, w: FloatArray, y: FloatArray, r: FloatArray) -> tuple[FloatArray, FloatArray]:
        if y.ndim > 1:
            inputs, states = zip(*[self._run(*run) for run in zip(w.T, y.T, r.T)])
            return np.transpose(inputs), np.transpose(states)
        u, kept, status = self._library.step(w[:-1], np.concatenate([y, r]))
        if status and y.any():  # `interconnect` starts from zeros, which no plant gave
            self._reporter.report(
                f"the compiled controller returned the status {status}, which its header explains, "
                f"at the measurements {numbers(y)}."
            )
        if not self.states:
            return u, w
        fallbacks = w[-1] + 1 if status else w[-1]
        return u, np.append(kept, fallbacks)

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        return self._run(w, y, r)[0]

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        return self._run(w, y, r)[1] if self.states else w

    def step(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, actuator: Actuator | None = None
    ) -> tuple[FloatArray, FloatArray]:
        u, after = self._run(w, y, r)
        if actuator is None:
            return u, after
        u, measured = actuator(u)
        # An output with feed-through is only known once u is, and does not change u.
        return u, after if np.array_equal(measured, y) else self.update(t, w, measured, r, u)

    def fallbacks(self, w: FloatArray) -> IntArray:
        return w[-1].astype(int) if self.states else super().fallbacks(w)

    def derivative(
        self, t: float, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> Derivative:
        if self.states:
            raise ValueError(
                "compiled code has no linearisation. Analyse the law that it came from."
            )
        return super().derivative(t, w, y, r, u)
