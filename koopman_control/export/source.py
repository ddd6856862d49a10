"""Put a law's parts together as a header and a source file."""

import re
import textwrap
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..algebra.printing import interval, number
from ..arrays import FloatArray
from ..controllers.c_program import CProgram, filled, literal, table_text, template
from ..controllers.controller import Design, reference_label
from ..controllers.law import Law
from ..systems.plant import TIME, with_unit
from .kernels import write_kernels
from .ranges import ReferenceLimits, read_reference_limits, stable_ranges

# --------------------------------------------------------------------------------------------------
# Prose as C comments. Whatever a user wrote only ever reaches a comment.

_WIDTH = 100
# python-control numbers the systems that have no name, in the order in which they were made.
_AUTOMATIC_NAME = re.compile(r"sys\[\d+\]")
# These could end or open a comment, or join two lines: */, /*, a backslash, or a trigraph.
_ACTIVE_PAIR = re.compile(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)")


def harmless(text: str) -> str:
    """Return text that can stand in a comment, in printable ASCII."""
    named = _AUTOMATIC_NAME.sub("the plant", text)
    escaped = "".join(c if " " <= c <= "~" and c != "\\" else f"<U+{ord(c):04X}>" for c in named)
    return _ACTIVE_PAIR.sub(" ", escaped)


def _comment_lines(sentences: Iterable[str], indent: str = "") -> str:
    """Return the lines of a block comment, with each sentence starting a new one."""
    lines = [line for text in sentences for line in textwrap.wrap(harmless(text), _WIDTH - 8)]
    return "\n".join(f" * {indent}{line}" for line in lines)


# --------------------------------------------------------------------------------------------------
# Put a law's parts together as a header and a source file.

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


def _collect(law: Law, name: str, period: float, limits: ReferenceLimits | None) -> CProgram:
    given = read_reference_limits(limits, law.references)
    program = CProgram(name, given, partial(stable_ranges, law, period, np.isinf(given)))
    m = law.plant.m
    program.kept |= {
        "law": max(len(law.states), 1),
        "last_input": m,
        "has_input": 1,
        "overflows": 1,
    }
    sampled = law.sampled(period) if period and not law.dt else law
    step = sampled.whole_step.write_c(program)
    signals = len(law.measured) + len(law.references) + len(law.parameters)
    program.reserve(given=len(law.states) + signals, found=m + len(law.states))
    resting = law.point.u if law.limits is None else law.limits.clip(law.point.u)
    program.table("resting_input", resting.astype(float))
    program.add(template(__file__, "step.c"), name=name, law=step, patience=_MOST_OVERFLOWS)
    return program


def _range_notes(names: tuple[str, ...], ranges: FloatArray) -> list[str]:
    notes = []
    for name, sides in zip(names, ranges):
        within = f"within {interval(*sides)}" if np.isfinite(sides).any() else "to any value"
        notes.append(
            f"It follows {name} {within}, as far as the plant can rest there within any limits."
        )
    return notes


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
    return _comment_lines([f"[{i}] {label}" for i, label in enumerate(labels)], indent="    ")


def write_files(
    design: Design, policy: Law, name: str, period: float, limits: ReferenceLimits | None
) -> Files:
    """Return the files of a law that runs every `period`, which is 0 for a static one."""
    program = _collect(policy, name, period, limits)
    kernels = write_kernels(program.kernels)
    program.reserve(work=kernels.work)
    indices = 2 * (kernels.indices // 2 + 1)  # an even number leaves the struct no padding
    doubles = sum(program.kept.values()) + sum(program.scratch.values())
    state_bytes = _DOUBLE_BYTES * doubles + _INT_BYTES * indices
    n = design.plant.n + len(policy.integrated)
    m = design.plant.m
    own_stack = _OWN_STACK_BYTES + _DOUBLE_BYTES * (_STACK_VECTORS * (n + m) + m * m)
    notes = [
        _timing(design, period),
        *_range_notes(policy.references, program.ranges),
        f"Memory: the state takes {state_bytes:,} bytes, and a step about "
        f"{own_stack + kernels.stack_bytes:,} bytes of stack at most.",
    ]
    plant = design.plant
    signals = list(map(plant.axis_label, policy.measured))
    signals += [with_unit(reference_label(y), plant.units.get(y)) for y in policy.references]
    signals += policy.parameters
    header = filled(
        template(__file__, "interface.h"),
        name=name,
        PREFIX=name.upper(),
        about=_comment_lines(
            [f"{design.title} for {design.plant.name}, around {design.point}.", *design.notes]
        ),
        running=_comment_lines(notes),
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
        template(__file__, "opening.c"),
        name=name,
        states=n,
        inputs=m,
        measured=len(policy.measured),
        references=len(policy.references),
        parameters=len(policy.parameters),
        own=len(policy.states),
    )
    if any("reference_ranges" in section for section in program.sections):
        opening += "\n" + table_text("reference_ranges", program.ranges)
    source = "\n".join([opening, kernels.source, *program.sections])
    return Files(header, source, sum(program.kept.values()), notes)
