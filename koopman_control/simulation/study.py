"""Split the runs of a comparison into tasks, run them, and gather their outcomes."""

import math
import pickle
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray, IntArray, ObjectArray
from ..controllers import fallbacks
from ..controllers.targets import BEYOND_LIMITS
from ..notices import warn_user
from ..numeric import memory
from .loop import LoopEquations
from .runs import Simulator
from .verdict import Judge
from .violations import worst_violations


class Outcome(NamedTuple):
    """Each field has the runs along its first axis."""

    states: FloatArray
    inputs: FloatArray
    cost: FloatArray
    settling_time: FloatArray
    peak_input: FloatArray
    reason: ObjectArray
    fallbacks: IntArray
    #: How far each run passes each state limit at most, as a share of the limit's range.
    violations: FloatArray


@dataclass(frozen=True)
class Task:
    """The unit of work of an executor: starts as rows, and their numbers in the study."""

    loop: LoopEquations
    starts: FloatArray
    numbers: IntArray


def run_and_judge(task: Task) -> tuple[Outcome, fallbacks.Reports]:
    """Return the outcome, and what the law reported along the runs."""
    simulator = Simulator(task.loop)
    with fallbacks.collected() as reports:
        runs = simulator(task.starts.T, task.numbers)
    with np.errstate(all="ignore"):
        settling_times, reasons = Judge(simulator)(runs)
        violations = worst_violations(task.loop, runs, task.numbers)
    peak_input = np.fmax.reduce(np.abs(runs.inputs), axis=(0, 2), initial=0.0)
    scenario = task.loop.scenario
    states = runs.states.swapaxes(0, 1)
    inputs = runs.inputs.swapaxes(0, 1)
    if len(scenario.shown) < len(scenario.grid):
        states = states[:, :, scenario.shown]
        inputs = inputs[:, :, scenario.shown]
    figures = runs.cost, settling_times, peak_input, reasons, runs.fallbacks, violations
    return Outcome(states, inputs, *figures), reports


# The stated limit on the responses of one study.
_MAX_BYTES = 4_000_000_000
# A task must be worth sending to a worker, even if its runs go one by one.
_LEAST_TASK = 10
# A study that ends within this many seconds shows no progress bar.
_QUIET_SECONDS = 2


def require_memory(values: int) -> None:
    """Refuse at once a study whose responses, of this many numbers, would not fit."""
    advice = "Use fewer timepts: costs do not depend on them."
    if memory.FLOAT_BYTES * values > _MAX_BYTES:
        raise ValueError(f"the responses would take more than 4 GB. {advice}")
    memory.require_memory(2 * values, "the results, and their copy in responses,", advice)


def _tasks(loop: LoopEquations, starts: FloatArray) -> list[Task]:
    """Split one law's runs. No executor changes the split, so none changes a result."""
    fitting = max(1, memory.BATCH // len(loop.scenario.grid))
    size = min(max(loop.policy.batch_size, _LEAST_TASK), fitting)
    groups = np.array_split(np.arange(len(starts)), math.ceil(len(starts) / size))
    return [Task(loop, starts[numbers], numbers) for numbers in groups]


def _results(
    tasks: Sequence[Task], executor: Executor | None
) -> Iterator[tuple[Outcome, fallbacks.Reports]]:
    if executor is None:
        yield from map(run_and_judge, tasks)
        return
    futures = deque(executor.submit(run_and_judge, task) for task in tasks)
    try:
        while futures:
            yield futures.popleft().result()
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        if not re.search("pickle|local object", str(error)):
            raise
        raise ValueError(
            f"a law or signal cannot be sent to the executor ({error}). Define it with def at the "
            "top of a module, not as a lambda."
        ) from error
    finally:
        for future in futures:
            future.cancel()


def _store(whole: Outcome | None, part: Outcome, numbers: IntArray, total: int) -> Outcome:
    """Write a task's outcome into its law's, so that the responses are never held twice."""
    if len(numbers) == total:
        return part
    if whole is None:
        whole = Outcome._make(np.empty((total, *field.shape[1:]), field.dtype) for field in part)
    for field, values in zip(whole, part):
        field[numbers] = values
    return whole


def run_study(
    loops: Mapping[str, LoopEquations], starts: FloatArray, executor: Executor | None
) -> dict[str, Outcome]:
    """Run every loop from every start, and warn of what each law reported."""
    from tqdm import tqdm  # only a study needs it

    named = [(name, task) for name, loop in loops.items() for task in _tasks(loop, starts)]
    results = _results([task for _, task in named], executor)
    outcomes: dict[str, Outcome] = {}
    reports: dict[tuple[str, str], str] = {}
    total = len(loops) * len(starts)
    with tqdm(total=total, unit="run", delay=_QUIET_SECONDS, leave=False, disable=None) as bar:
        for (name, task), (part, messages) in zip(named, results):
            outcomes[name] = _store(outcomes.get(name), part, task.numbers, len(starts))
            for kind, message in messages.items():
                reports.setdefault((name, kind), message)
            bar.update(len(task.numbers))
    for (name, _), message in reports.items():
        warn_user(f"{name}: {message}")
    # A law that has named the reference and the limit has said it better.
    unaware = [loop for name, loop in loops.items() if (name, BEYOND_LIMITS) not in reports]
    if unaware and unaware[0].scenario.limits_exclude_target:
        warn_user(
            "input_limits exclude the input that holds the target. They limit u itself, not u - ue."
        )
    for name, loop in loops.items():
        if loop.policy.leaks():
            warn_user(
                f"{name}: this law keeps state that cannot be copied for each run, or draws random "
                "numbers, so its runs affect each other. Keep that state in a callable object."
            )
    return outcomes
