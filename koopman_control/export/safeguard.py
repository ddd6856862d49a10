"""The safeguard as C. Its kernels are those that Python runs."""

import math

from ..design.lqr.safeguard import safeguard as rules
from ..design.lqr.safeguard.rollout import BLOCK
from ..design.lqr.safeguard.safeguard import Safeguard
from .program import Program


def add_safeguard(program: Program, guard: Safeguard, scheduled: str) -> None:
    """Add `safeguarded(state, parameters, x, u)`, around the law with the name `scheduled`."""
    rollout = guard.rollout
    carried, records = map(rollout.forwards.function.nnz_out, (0, 1))
    blocks = math.ceil(rollout.most_steps / BLOCK)
    # This length of a segment makes its records and all checkpoints take the least memory.
    segment = math.ceil(math.sqrt(blocks * carried / records))
    program.reserve(records=segment * records, checkpoints=math.ceil(blocks / segment) * carried)
    kernels = {
        "look_at_loop": guard.look,
        "move_loop": guard.move,
        "select_input": guard.select,
        "begin_rollout": rollout.first,
        "roll_forwards": rollout.forwards,
        "roll_backwards": rollout.backwards,
    }
    for name, call in kernels.items():
        program.kernel(name, call.function)
    program.add(
        "safeguard.c",
        scheduled=scheduled,
        discrete=int(guard.problem.plant.discrete),
        carried=carried,
        records=records,
        blocks=blocks,
        segment=segment,
        faded_in=rules.FADED_IN,
        scheduled_from=rules.SCHEDULED_FROM,
        scheduled_by=rules.SCHEDULED_BY,
        doubted_from=rules.DOUBTED_FROM,
        doubted_by=rules.DOUBTED_BY,
        halvings=rules.DISCRETE_HALVINGS,
    )
