"""Put a law's parts together as a header and a source file."""

from typing import NamedTuple

import numpy as np

from ..algebra.printing import number
from ..controllers.controller import reference_label
from ..controllers.design import Design
from ..controllers.output_feedback import OutputFeedback
from ..controllers.policy import Policy
from ..controllers.regulator import Regulator
from ..design.mpc.on_estimates import PlansOnEstimates
from ..design.mpc.policy import PredictivePolicy
from ..errors import DesignError
from ..systems.plant import TIME, with_unit
from .dynamics import Parts, surrounding_kernels
from .kernels import write_kernels
from .predictive import add_predictive
from .program import Program
from .ranges import ReferenceLimits, SampledLaw, read_ranges
from .references import add_demand
from .text import comment_lines, filled, literal

_DOUBLE_BYTES = 8
_INT_BYTES = 4
# Beside the kernels', the stack holds this much, and so many vectors of each signal.
_OWN_STACK_BYTES = 2048
_STACK_VECTORS = 12
# A wild measurement overflows one step. So many in a row mean that the law's own state has run off.
_MOST_OVERFLOWS = 3


class Files(NamedTuple):
    header: str
    source: str
    #: The doubles at the start of the state that last from step to step.
    kept: int
    #: Sentences on the sample time, the references and the memory.
    notes: list[str]


def _parts(policy: Policy) -> Parts:
    if isinstance(policy, Regulator):
        return Parts(policy, policy)
    if isinstance(policy, OutputFeedback):
        return Parts(policy, policy.regulator, policy.observer, policy.lifted_gain)
    if isinstance(policy, PredictivePolicy):
        return Parts(policy, policy.fallback, predictive=policy)
    if isinstance(policy, PlansOnEstimates):
        return Parts(policy, policy.law.fallback, policy.observer, predictive=policy.law)
    raise DesignError("this law has no C form. Export a law that one of the designs returned.")


def _collect(
    design: Design, parts: Parts, name: str, period: float, limits: ReferenceLimits | None
) -> Program:
    regulator = parts.regulator
    n = regulator.feedback.plant.n
    m = regulator.plant.m
    references = len(regulator.references)
    ranges = read_ranges(limits, regulator.references)
    program = Program(name)
    program.kept |= {"law": max(parts.size, 1), "last_input": m, "has_input": 1, "overflows": 1}
    if references:
        program.kept |= {"reference": references, "target": n, "target_input": m, "has_target": 1}
    program.table("resting_input", regulator.within_limits(design.point.u).astype(float))
    # MPC plans for its sample time at each reference, and its fallback needs no such check.
    checked_period = period if parts.predictive is None else 0.0
    sampled = SampledLaw(parts.policy, regulator.limits, checked_period)
    law = add_demand(program, regulator, ranges, sampled)
    if parts.predictive is not None:
        law = add_predictive(program, parts.predictive, law)
    read, close = surrounding_kernels(parts, period)
    program.kernel("read_signals", read)
    program.kernel("close_sample", close)
    program.add("step.c", name=name, law=law, references=references, patience=_MOST_OVERFLOWS)
    return program


def _timing(design: Design, period: float) -> str:
    if design.policy.dt is True:
        return "Call it once a sample."
    if period:
        unit = design.plant.units.get(TIME) or "of the plant's units of time"
        return f"Call it every {number(period, 12)} {unit}."
    return "It has no state that moves, so call it at any rate that is fast beside the loop."


def _members(sizes: dict[str, int]) -> str:
    return "\n".join(f"    double {name}[{size}];" for name, size in sizes.items())


def _numbered(labels: list[str]) -> str:
    return comment_lines([f"[{i}] {label}" for i, label in enumerate(labels)], indent="    ")


def write_files(design: Design, name: str, period: float, limits: ReferenceLimits | None) -> Files:
    """Return the files of a law that runs every `period`, which is 0 for a static one."""
    policy = design.policy
    parts = _parts(policy)
    program = _collect(design, parts, name, period, limits)
    kernels = write_kernels(program.kernels)
    program.reserve(work=kernels.work)
    indices = 2 * (kernels.indices // 2 + 1)  # an even number leaves the struct no padding
    doubles = sum(program.kept.values()) + sum(program.scratch.values())
    state_bytes = _DOUBLE_BYTES * doubles + _INT_BYTES * indices
    n = parts.regulator.feedback.plant.n
    m = design.plant.m
    own_stack = _OWN_STACK_BYTES + _DOUBLE_BYTES * (_STACK_VECTORS * (n + m) + parts.size + m * m)
    notes = [
        _timing(design, period),
        *program.notes,
        f"Memory: the state takes {state_bytes:,} bytes, and a step about "
        f"{own_stack + kernels.stack_bytes:,} bytes of stack at most.",
    ]
    plant = design.plant
    signals = list(map(plant.axis_label, policy.measured))
    signals += [with_unit(reference_label(y), plant.units.get(y)) for y in policy.references]
    header = filled(
        "interface.h",
        name=name,
        PREFIX=name.upper(),
        about=comment_lines(
            [f"{design.title} for {design.plant.name}, around {design.point}.", *design.notes]
        ),
        running=comment_lines(notes),
        measurements=_numbered(signals),
        inputs=_numbered(list(map(plant.axis_label, plant.inputs))),
        measurement_count=len(signals),
        input_count=m,
        sample_time=literal(np.float64(period)),
        state_bytes=state_bytes,
        kept=_members(program.kept),
        scratch=_members(program.scratch),
        indices=indices,
        patience=_MOST_OVERFLOWS,
    )
    opening = filled(
        "opening.c",
        name=name,
        states=n,
        inputs=m,
        measured=len(policy.measured),
        references=len(policy.references),
        own=parts.size,
    )
    source = "\n".join([opening, kernels.source, *program.sections])
    return Files(header, source, sum(program.kept.values()), notes)
