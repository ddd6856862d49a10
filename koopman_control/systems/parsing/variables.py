"""Find the variables of a set of written equations: the names with a derivative or a next value."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...algebra.printing import LATEX_LETTERS
from ...errors import EquationError
from ...notices import warn_user
from .names import find_name
from .notation import Signal, label, spelled_in_name

#: The highest derivative, and the most samples ahead or behind. Each adds a state.
MAX_ORDER = 100

# A name that reads as a word, such as drag or damping. So do neither dpos nor domega.
_WORD = re.compile(rf"d(?!(?:{'|'.join(LATEX_LETTERS)})(?![a-z]))[aeiour][a-z]{{2}}")
# The rates of a constant state and of a clock.
_USUAL_RATES = (0, 1, "0", "1", "0.0", "1.0")


class Mentions(NamedTuple):
    """The signals on the two sides of one equation. `subject` is the left one, if it is alone."""

    left: list[Signal]
    right: list[Signal]
    subject: Signal | None
    #: The right side as it is written, if it holds no name, or else None.
    number: object


class Variable(NamedTuple):
    """A name, with its lowest and its highest derivative or shift. An input has only delays."""

    name: str
    lowest: int
    highest: int
    discrete: bool

    def label(self, step: int) -> str:
        return label(self.name, shift=step) if self.discrete else label(self.name, order=step)

    def written(self, step: int) -> str:
        """Return a derivative or a sample as a message shows it."""
        return f"{self.name}[k{step:+d}]" if self.discrete else self.name + "'" * step

    @property
    def steps(self) -> list[int]:
        """Those that are states: the variable, its derivatives or next values, then its delays."""
        return [*range(self.highest), *range(-1, self.lowest - 1, -1)]


def _all(equations: Sequence[Mentions]) -> list[Signal]:
    """Return every signal, those on the left first."""
    left = [signal for equation in equations for signal in equation.left]
    return left + [signal for equation in equations for signal in equation.right]


def _spelled_readings(
    equations: Sequence[Mentions], declared: Collection[str]
) -> dict[Signal, Signal]:
    """Read xdot as x', unless it is a name in its own right."""
    signals = _all(equations)
    marked = {signal.name for signal in signals if signal.step}
    own_names = {*declared, *marked}
    stems = {signal.stem for signal in signals}
    if any(signal.step > 0 for signal in signals):  # x_t = ... then defines a quantity
        subjects = [equation.subject for equation in equations if equation.subject]
        own_names |= {subject.name for subject in subjects if subject.name.endswith("_t")}
    readings = {}
    for signal in signals:
        if find_name(signal.name, own_names) or find_name(signal.stem, own_names):
            continue
        options = [
            option
            for option in spelled_in_name(signal)
            if not (option.step and find_name(option.name, declared))
        ]
        # xddot is x'', unless the text has an xd and no x.
        options.sort(key=lambda option: option.stem not in stems)
        if options:
            readings[signal] = options[0]

    moving = marked or {reading.name for reading in readings.values() if reading.step}
    is_discrete = any(each.shift for each in [*signals, *readings.values()])
    return {
        signal: reading
        for signal, reading in readings.items()
        if (reading.step and (not marked or reading.stem in stems | marked))
        or (is_discrete and not reading.step and find_name(reading.name, {*moving, *declared}))
    }


def _is_rate(subject: Signal, state: str, number: object, used: Collection[str]) -> bool:
    """Tell whether an equation for a name such as dx gives the rate of x. Warn if in doubt."""
    name = subject.name
    is_word = _WORD.match(name) is not None
    is_setting = number is not None and subject.index is None and number not in _USUAL_RATES
    if state in used:
        is_in_doubt = name == "dt" and is_setting
    elif name in used or name == "dt" or (is_word and is_setting):
        return False  # drag is used and there is no rag, or the line is damping = 0.2
    else:
        is_in_doubt = is_word or is_setting
    if is_in_doubt:
        warn_user(
            f"{name} = ... is read as d({state})/dt = ..., which makes {state} a state. Write "
            f"{state}' for that. If {name} is a quantity, rename it"
        )
    return True


def _differentials(
    equations: Sequence[Mentions], declared: Collection[str], used: Collection[str]
) -> dict[Signal, Signal]:
    """Read dx = ... as x' = ..., as code has it, where no other notation marks a derivative."""
    defined = {*declared, *[equation.subject.name for equation in equations if equation.subject]}
    readings = {}
    for _, _, subject, number in equations:
        if subject is None or not subject.stem.startswith("d") or subject.name in declared:
            continue
        reading = replace(subject, stem=subject.stem.removeprefix("d").lstrip("_"), order=1)
        is_new = reading.stem[:1].isalpha() and reading.name not in defined
        is_alone = len(equations) == 1
        if is_new and (is_alone or _is_rate(subject, reading.name, number, used)):
            readings[subject] = reading
    return readings


def _refuse_rates_of_nothing(equations: Sequence[Mentions], readings: dict[Signal, Signal]) -> None:
    """Refuse a name such as mdot that is used, while m never is: it may be a flow."""
    for signal in (each for equation in equations for each in equation.right):
        reading = readings.get(signal)
        if reading is None or reading.order != 1:
            continue
        others = [readings.get(each, each) for each in _all(equations)]
        if all(other.order == 1 for other in others if other.name == reading.name):
            raise EquationError(
                f"{signal.name} can be the rate of a state {reading.name}, or a quantity of its "
                f"own. Write {reading.name}' for the first, or rename it"
            )


def find_readings(
    equations: Sequence[Mentions], declared: Collection[str], asked: Collection[str]
) -> dict[Signal, Signal]:
    """Return what each signal means, where that is not what it looks like.

    `asked` holds the names that are used outside the equations, as in the outputs.
    """
    readings = _spelled_readings(equations, declared)
    _refuse_rates_of_nothing(equations, readings)
    used = {*asked, *[signal.name for equation in equations for signal in equation.right]}
    for _, _, subject, number in equations:
        if subject in readings and subject.stem.endswith("dot") and number is not None:
            _is_rate(subject, readings[subject].name, number, used)  # mdot = 0.2 may be a flow
    signals = {signal: readings.get(signal, signal) for signal in _all(equations)}
    if not any(signal.step for signal in signals.values()):
        return readings | _differentials(equations, declared, used)
    if max(signal.step for signal in signals.values()) == 0:
        # x[k] = x[k-1] + u[k-1] is the same equation, one sample earlier.
        timed = {old: new for old, new in signals.items() if new.shift is not None}
        readings |= {old: replace(new, shift=new.step + 1) for old, new in timed.items()}
    return readings


def find_variables(
    equations: Sequence[Mentions], readings: dict[Signal, Signal], inputs: Collection[str]
) -> list[Variable]:
    """Return the variables in the order of their equations, and then any delayed inputs."""
    signals = [readings.get(signal, signal) for signal in _all(equations)]
    discrete = any(signal.shift is not None for signal in signals)
    if discrete and any(signal.order for signal in signals):
        raise EquationError(
            "the equations have both derivatives and samples such as x[k]. Write the plant in "
            "one time base. A delay in continuous time is not supported"
        )
    steps: dict[str, list[int]] = {}
    for signal in signals:
        if abs(signal.step) > MAX_ORDER:
            raise EquationError(f"the order of {signal.name} is past the limit of {MAX_ORDER}")
        if signal.step:
            name = find_name(signal.name, [*steps, *inputs]) or signal.name
            steps.setdefault(name, [0]).append(signal.step)
    own = [name for name in steps if name not in inputs and max(steps[name]) > 0]
    # x(2) may have its equation before x(1) has.
    indexed = {signal.name: signal for signal in signals if signal.index is not None}
    if own and set(own) <= indexed.keys() and len({indexed[name].stem for name in own}) == 1:
        own.sort(key=lambda name: indexed[name].index or 0)
    variables = [Variable(name, min(steps[name]), max(steps[name]), discrete) for name in own]
    delayed = [name for name in steps if name in inputs and min(steps[name]) < 0]
    return variables + [Variable(name, min(steps[name]), 0, discrete) for name in delayed]
