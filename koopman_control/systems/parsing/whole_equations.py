"""A plant given as whole equations, such as m x'' + c x' + k x^3 = u, in text or in SymPy.

An equation whose left side is a new name defines that name. The others are solved for the highest
derivative, or the latest sample, of each variable. The states are each variable followed by its
lower derivatives.
"""

import graphlib
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from ...algebra.printing import LATEX_LETTERS
from ...errors import EquationError
from ...notices import warn_user
from . import implicit
from .declarations import Declarations, Names, Reading
from .implicit import Residual
from .names import TEXT_FUNCTIONS, Scope, find_name
from .notation import ARGUMENTS, Signal, label, match_name, plain_arguments, spelled_in_name
from .parser import finished, is_one_signal, read_in_scope, signals_in
from .statements import Statement, counts_from_one, is_latex

# --------------------------------------------------------------------------------------------------
# Find the variables of a set of written equations: the names with a derivative or a next value.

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


def _find_readings(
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


def _find_variables(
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


# --------------------------------------------------------------------------------------------------
# A plant given as whole equations, such as m x'' + c x' + k x^3 = u, in text or in SymPy.

_EXAMPLE = "as in x' = -x + u or x[k+1] = x[k]/2 + u[k]"


def _mentions(statement: Statement, names: Sequence[str]) -> Mentions:
    left = signals_in(statement.left, names, statement.where, is_left=True)
    right = signals_in(statement.right, names, statement.where)
    subject = left[0] if is_one_signal(statement.left, names) else None
    return Mentions(left, right, subject, None if right else statement.right)


def _unpacks(statement: Statement, mentions: Mentions) -> bool:
    """Tell whether an equation only names an entry of a vector, as th = x(1) does."""
    if mentions.subject is None or not mentions.subject.is_bare or len(mentions.right) != 1:
        return False
    return mentions.right[0].index is not None and is_one_signal(statement.right, [])


def _with_factors(equations: Sequence[Mentions], declared: Sequence[str]) -> list[Mentions]:
    """Find the signals in the products that LaTeX runs together, such as ax_k and bu_{k-1}."""
    moving = [signal for equation in equations for signal in equation.left if signal.step]
    subjects = [equation.subject for equation in equations if equation.subject]
    spelled = [each for subject in subjects for each in spelled_in_name(subject)]
    names = [*declared, *[signal.name for signal in moving + subjects + spelled]]
    if any(signal.shift for equation in equations for signal in equation.left + equation.right):
        names += [f"{name}_{sample}" for name in names for sample in "knt"]
    scope = Scope({name: sp.Symbol(name) for name in names})

    def factors(signal: Signal) -> list[Signal]:
        if scope.knows(signal.stem):
            return [signal]
        # Without a step, the whole may still be a name that is found later, such as xdot.
        return scope.factors_of(signal) + ([] if signal.step else [signal])

    return [
        equation._replace(right=[each for signal in equation.right for each in factors(signal)])
        for equation in equations
    ]


class WholeEquations:
    """Follows `WrittenEquations`."""

    def __init__(self, statements: Sequence[Statement], given: Names) -> None:
        if not statements:
            raise EquationError(f"there are no equations. Give one for each state, {_EXAMPLE}")
        names = [*given.inputs, *given.params]
        self._arguments: dict[str, str] = {}
        self._statements: list[Statement] = []
        self._mentions: list[Mentions] = []
        for written in statements:
            statement = self._as_quantity(written, names)
            mentions = _mentions(statement, names)
            if _unpacks(statement, mentions) and mentions.left[0].name == mentions.right[0].name:
                continue  # x1 = x(1) says nothing new
            self._statements.append(statement)
            self._mentions.append(mentions)
        sides = [side for each in statements for side in (each.left, each.right)]
        self._is_latex = any(each.is_latex for each in statements) or any(map(is_latex, sides))
        self._counts_from_one = any(map(counts_from_one, sides))
        if self._is_latex:
            self._mentions = _with_factors(self._mentions, names)
        self._readings = _find_readings(self._mentions, names, given.asked)
        self._variables = _find_variables(self._mentions, self._readings, given.inputs)
        self._moving = [variable for variable in self._variables if variable.highest]
        if not self._moving:
            raise EquationError(
                f"no equation has a derivative or a next value of a state. Mark them, {_EXAMPLE}"
            )
        for variable in self._moving:
            if find_name(variable.name, given.params):
                raise EquationError(
                    f"{variable.name} is a parameter, and has {variable.written(1)} as a state "
                    "would. Leave it out of params, or put * in a product"
                )

    def _as_quantity(self, statement: Statement, names: Sequence[str]) -> Statement:
        """Read M(q) = ... as a definition of M, and note its arguments."""
        left = statement.left
        found = match_name(left, 0) if isinstance(left, str) else None
        if found is None or not isinstance(left, str) or not ARGUMENTS.fullmatch(left, found.end):
            return statement
        name = found.signal.stem
        if is_one_signal(left, names) or name in (*names, *TEXT_FUNCTIONS):
            return statement
        self._arguments[name] = plain_arguments(left[found.end :])
        return statement._replace(left=left[: found.end])

    @property
    def discrete(self) -> bool:
        return self._moving[0].discrete

    def state_names(self) -> Sequence[object]:
        return [variable.label(step) for variable in self._variables for step in variable.steps]

    def _meaning(self, signal: Signal) -> Signal:
        return self._readings.get(signal, signal)

    def _definitions(self, scope: Scope) -> dict[str, int]:
        """Return each name that an equation defines, and the number of that equation."""
        numbers: dict[str, int] = {}
        for number, mentions in enumerate(self._mentions):
            subject = mentions.subject and self._meaning(mentions.subject)
            if subject is None or subject.step or scope.knows(subject.name):
                continue
            if subject.name in numbers:
                raise EquationError(
                    f"{self._statements[number].where} defines {subject.name} a second time. Give "
                    "each quantity its own name"
                )
            numbers[subject.name] = number
        return numbers

    def _define(self, numbers: dict[str, int], scope: Scope) -> None:
        """Read each definition after those that it uses."""
        # With every name known, LaTeX's run-together products show what they use.
        with_all = replace(scope, definitions=dict.fromkeys(numbers, sp.S.One))
        uses = {}
        for name, number in numbers.items():
            used = [self._meaning(signal) for signal in self._mentions[number].right]
            if scope.is_latex:
                used += [factor for each in used for factor in with_all.factors_of(each)]
            uses[name] = set(filter(None, (find_name(each.name, with_all.names) for each in used)))
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            raise EquationError(
                f"the definitions go in a circle: {' -> '.join(error.args[1])}. If one is a "
                f"state's equation, mark its derivative or its next value, {_EXAMPLE}"
            ) from None
        for name in filter(numbers.__contains__, order):
            statement = self._statements[numbers[name]]
            scope.definitions[name] = read_in_scope(statement.right, scope, statement.where)

    def _unused(self, numbers: dict[str, int], scope: Scope) -> list[str]:
        """Return the defined signals that nothing uses. They may be meant as outputs."""
        values = scope.definitions
        # Code that unpacks its whole state vector need not use each entry.
        unpacked: dict[sp.Expr, str] = {}
        for name, number in numbers.items():
            if _unpacks(self._statements[number], self._mentions[number]):
                unpacked.setdefault(values[name], name)
        is_whole = all(scope.symbols[state] in unpacked for state in scope.states)
        used = scope.used.union(unpacked.values() if is_whole else ())
        params = {scope.symbols[name] for name in scope.params}
        return [name for name in numbers if name not in used and values[name].free_symbols - params]

    def _require_one_equation_each(
        self, residuals: Sequence[Residual], unknowns: Sequence[sp.Symbol], defined: Sequence[str]
    ) -> None:
        for expr, where in residuals:
            if not expr.has(*unknowns):
                raise EquationError(
                    f"{where} holds no highest derivative or next value, and defines no new name. "
                    "Solve a constraint for one of its variables, and give a parameter's value in "
                    "params alone"
                )
        if len(residuals) == len(unknowns):
            return
        message = (
            f"there are {len(residuals)} equations for the {len(unknowns)} unknowns "
            f"{', '.join(unknown.name for unknown in unknowns)}. Give one for each."
        )
        if len(residuals) < len(unknowns):
            message += " Put a space or * in a product such as m x''."
            if defined:
                message += f" The others define {', '.join(defined)}: list an input in inputs=."
        raise EquationError(message)

    def read(self, declared: Declarations) -> Reading:
        unknowns = [sp.Dummy(each.written(each.highest)) for each in self._moving]
        highest = [each.label(each.highest) for each in self._moving]
        for name in set(highest) & declared.symbols.keys():
            raise EquationError(f"duplicate name {name!r}: it is also a derivative. Rename it")
        signals = [each for mention in self._mentions for each in mention.left + mention.right]
        scope = replace(
            declared.scope(signals, is_latex=self._is_latex, counts_from_one=self._counts_from_one),
            is_timed=True,
            definitions=dict(zip(highest, unknowns)),
            arguments=self._arguments,
            readings=self._readings,
        )
        numbers = self._definitions(scope)
        self._define(numbers, scope)

        residuals = []
        for number, (left, right, where, _) in enumerate(self._statements):
            if number not in numbers.values():
                of_left = read_in_scope(left, scope, f"the left side of {where}", is_left=True)
                residuals.append(Residual(of_left - read_in_scope(right, scope, where), where))
        self._require_one_equation_each(residuals, unknowns, list(numbers))
        solved = dict(zip(unknowns, implicit.solve(residuals, unknowns, declared.values)))
        scope.definitions = {
            name: expr.xreplace(solved) for name, expr in scope.definitions.items()
        }
        rhs: dict[str, sp.Expr] = {}
        for variable in self._variables:
            rhs |= _right_hand_sides(variable, scope)
        return Reading(
            [rhs[state] for state in declared.states], scope, self._unused(numbers, scope)
        )


def _right_hand_sides(variable: Variable, scope: Scope) -> dict[str, sp.Expr]:
    """Return the equation of each of a variable's states: it moves to the one that follows it."""
    sides = {}
    for step in variable.steps:
        state = variable.label(step)
        following = scope.names[variable.label(step + 1)]
        sides[state] = finished(following, scope, f"the equation of {state}")
    return sides
