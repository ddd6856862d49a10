r"""Split a text into equations: at line ends, at ; and at LaTeX's \\, without its comments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import EquationError
from ...notices import warn_user
from . import limits

# --------------------------------------------------------------------------------------------------
# Take the equations out of code in MATLAB, Modelica, Julia or Python, each on its own line.

_BLOCK_COMMENT = re.compile(
    r"/\*(?:(?!/\*).)*?\*/|^[ \t]*(%\{|#=)[ \t\r]*$(?:(?!\1).)*?^[ \t]*(?:%\}|=#)",
    re.DOTALL | re.MULTILINE,
)
# Modelica's description of a line. Next to a name, " is a second derivative.
_DESCRIPTION = r'(?<=[ \t])"[^"\n]*"(?=[ \t]*(?:;|$))'
_MODELICA_TYPE = r"(?:(?:parameter|constant|input|output)[ \t]+)?Real[ \t]+"
_ATTRIBUTES = r"(?:\([^()\n]*\))?"
# What may start a statement, and says nothing that the equations or `polysys` do not say.
_DECLARATIONS = [
    r"(?:function|def)[ \t][^()\n]+\([^()\n]*\):?",
    r"(?:(?:model|end|using|global|return)(?:[ \t][\w, \t]*)?|(?:equation|nothing)[ \t]*)(?=;|$)",
    r"\w+[ \t]*=[ \t]*(?:(?:np\.)?zeros(?:_like)?|similar)\((?:[^()\n]|\([^()\n]*\))*\)",
    rf"{_MODELICA_TYPE}\w(?:[^=();\n]|\([^()\n]*\))*(?=;)",
    r"(?:@variables|@parameters|@independent_variables|annotation(?=[ \t]*\())\b.*",
    r"D[ \t]*=[ \t]*Differential\(t\)",
]
_STARTS = r"(?:^|(?<=;))[ \t]*"
# Each pattern, and what it stands for.
_TRANSLATIONS = [
    (_DESCRIPTION, ""),
    (rf"{_STARTS}(?:{'|'.join(_DECLARATIONS)})", ""),
    (rf"{_STARTS}{_MODELICA_TYPE}(\w+){_ATTRIBUTES}", r"\1"),  # parameter Real m = 2
    (rf"{_STARTS}\w+[ \t]*=[ \t]*@\([t~],[ \t]*(\w+)[\w, ]*\)", r"d\1dt ="),  # f = @(t, x) ...
    (r"(?<![\w.])(\d+)//(\d+)(?![\d.])", r"(\1/\2)"),  # Julia's exact fraction
]

_NAME_OF_LIST = re.compile(r"^[ \t]*\w+[ \t]*=(?=[ \t]*\[[^=~]*~)", re.MULTILINE)
_DERIVATIVE = re.compile(r"\b(?:der|Differential\(t\))\s*\(")
_FUNCTION = re.compile(r"^[ \t]*function[ \t]+\w", re.MULTILINE)
# Julia binds a number to the name that it touches, more tightly than / or ^.
_TIGHT_COEFFICIENT = re.compile(r"[/^] *[\d.]+(?![eE][-+]?\d)(?:[^\W\d]\w*|\()")


def _without_block_comments(text: str) -> str:
    return _BLOCK_COMMENT.sub(lambda comment: " " + "\n" * comment.group().count("\n"), text)


def counts_from_one(side: object) -> bool:
    """Tell whether a side has a derivative of Modelica or Julia, whose brackets count from one."""
    return isinstance(side, str) and _DERIVATIVE.search(side) is not None


def _refuse_tight_coefficient(text: str) -> None:
    if tight := _TIGHT_COEFFICIENT.search(text):
        line = text.count("\n", 0, tight.start()) + 1
        raise EquationError(
            f"in line {line}: Julia reads 1/2x as 1/(2*x), and others as (1/2)*x. Add brackets or "
            f"a * to {tight.group()}"
        )


def _from_modeling_toolkit(text: str) -> str:
    """Read eqs = [D(x) ~ v, ...] as [der(x) = v, ...]. Elsewhere D(x) may be a named quantity."""
    text = _NAME_OF_LIST.sub("", text)
    return re.sub(r"\bD\(", "der(", text).replace("~", "=")


def _equations_of(text: str) -> str:
    """Return a text, which has no comments, with nothing but its equations."""
    is_function = _FUNCTION.search(text)
    for pattern, meaning in _TRANSLATIONS:
        text = re.sub(pattern, meaning, text, flags=re.MULTILINE)
    is_latex = "\\" in text or "$" in text  # where ~ is a space
    is_toolkit = "~" in text and not is_latex
    if is_function or is_toolkit:
        _refuse_tight_coefficient(text)
    return _from_modeling_toolkit(text) if is_toolkit else text


# --------------------------------------------------------------------------------------------------
# Split a text into equations: at line ends, at ; and at LaTeX's \\, without its comments.

# What frames equations in LaTeX, and has no meaning within them.
_FRAME = re.compile(
    r"\\begin\s*\{(?:array|alignat\*?|alignedat)\}\s*\{[^{}]*\}|\\(?:begin|end|label|tag)\s*\{[^{}]*\}"
    r"|\\(?:nonumber|notag|displaystyle|textstyle)(?![a-zA-Z])|\\left\s*\\\{(?=\s*\{?\\begin)"
    r"|\\(?:left|right)\s*\.|(?<!\\)\\[\[\]()]|\$|\ufeff"
)
_LATEX_BREAK = r"\\\\(?:\[[\d.]+[a-z]{2}\])?"
# Stands for that break. It is one of the line ends of `splitlines`, so no line holds it.
_END_OF_ROW = "\r"
# An array that holds no equation, with the brackets around it, and perhaps transposed.
_ARRAY = re.compile(
    r"(?P<opener>(?:\\left\s*|\\[bB]igg?l?)?(?:[(\[]|\\\{)\s*)?(?P<brace>\{\s*)?"
    r"\\begin\s*\{(?P<kind>[a-zA-Z]*matrix|[dr]?cases|array)\*?\}"
    r"(?P<alignment>(?<=array\})\s*\{(?:[^{}]|\{[^{}]*\})*\}|(?<=\*\})\[[lcr]\])?"
    r"(?P<rows>(?:(?!\\begin|\\end)[^=])*)\\end\s*\{(?P=kind)\*?\}(?(brace)\s*\})"
    r"(?(opener)\s*(?:\\right\s*|\\[bB]igg?r?)?(?:[)\].]|\\\}))"
    r"(?:\^(?:T|\\top|\{(?:T|\\top|\\mathsf ?\{T\})\}))?"
)
_LATEX = re.compile(r"[\\$]|_\{")
# Between two digits, // is Julia's fraction. Words after MATLAB's ... are a comment too.
_COMMENT = re.compile(r"#|(?<!\\)%|(?<!\d)//|//(?!\d)|(?<=\.\.\.)\s+(?=[a-zA-Z]{3})")
# After a term, % or // followed by nothing but this is more likely an operator than a comment.
_DIVISOR = re.compile(r"[\s(]*(?:[\d.]|(?:\w+\.)?pi\b)(?:[\d\s.*/+()-]|(?:\w+\.)?pi\b)*")
_DIVISOR_AND_MORE = re.compile(r"\s*[\d.]+\s+[-+*/]")
# So is // before a symbol, as in the parallel resistance R1 // R2.
_SYMBOL = re.compile(r"[\s(]*[^\W\d](?:_\w+|\w?\d*)\s*(?:[-+*()\[;].*)?")
_OPERATORS = {"%": "take a remainder", "//": "be an operator"}
_ENDS_OPEN = re.compile(r"[-+−*/^=(]\s*\Z")
_STARTS_WITH_OPERATOR = re.compile(r"\s*[-+−*/=]")
_CONTINUED = re.compile(r"(?:\.\.\.|(?<!\\)\\)\s*\Z")
_CONTINUED_WITHIN = re.compile(r"(?:\.\.\.|(?<!\\)\\|(?<=[-+−*/^]))[ \t]*\n")
# Punctuation that ends a displayed equation.
_PUNCTUATION = re.compile(r"(?:[.,\s]|\\[,;! ]|\\q?quad)+")
# The number of an equation in a paper. After a single space it may be a factor.
_NUMBER = r"\(\d+(?:\.\d+)*[a-z]?\)"
_NUMBERED = re.compile(rf"(?<=[\w)\]}}'.,;])(\s+){_NUMBER}\s*(?=\Z|\\\\)")
_NUMBERED_IN_LATEX = re.compile(rf"\\q?quad\s*{_NUMBER}")
_ORDER_IN_BRACKETS = re.compile(r"\^\{\((\d)\)\}")
_NEXT_ON_THE_RIGHT = re.compile(r"\w\+\s+[-+−*/^]")

# The whole of a right side, perhaps transposed.
_IN_SQUARE_BRACKETS = re.compile(r"(?:(?:np|numpy)\.array\()?\[(.*)\](?:\)|\.?')?", re.DOTALL)
# In square brackets, MATLAB starts an entry at a sign that has a space only before it.
_SIGN_OF_ENTRY = r"(?<=[\w)}'])\s+[-+−](?=\S)"
# Where an index goes in dx, dx/dt or x+.
_END_OF_NAME = re.compile(r"(?=\s*/\s*dt\Z|\^?\+\Z|\Z)")


class Statement(NamedTuple):
    """One equation. A side is text, a number or SymPy, and `where` names it in messages."""

    left: object
    right: object
    where: str
    #: Whether it stood in LaTeX, which its sides alone may not show.
    is_latex: bool = False


def is_latex(side: object) -> bool:
    return isinstance(side, str) and _LATEX.search(side) is not None


class _Line(NamedTuple):
    number: int
    text: str


def _without_comment(line: _Line) -> str:
    comment = _COMMENT.search(line.text)
    if comment is None:
        return line.text
    before = line.text[: comment.start()]
    follows_term = re.search(r"[\w)\]]", before.rstrip()[-1:])
    after = line.text[comment.end() :]
    is_divisor = _DIVISOR.fullmatch(after) or _DIVISOR_AND_MORE.match(after)
    mark = comment.group()
    is_operator = is_divisor or (mark == "//" and _SYMBOL.fullmatch(after))
    if mark in _OPERATORS and follows_term and is_operator:
        raise EquationError(
            f"in line {line.number}: {mark} can start a comment or {_OPERATORS[mark]}, which is "
            "not supported. Start a comment with #"
        )
    return before


def _without_number(line: _Line) -> str:
    text = _NUMBERED_IN_LATEX.sub(" ", line.text)
    for number in _NUMBERED.finditer(text):
        if number[1] == " ":
            raise EquationError(
                f"in line {line.number}: {number.group().strip()} can be the equation's number, "
                "or a factor. Leave it out, or put * before it"
            )
    return _NUMBERED.sub("", text)


def _outside_brackets(text: str, separator: str) -> list[str]:
    parts = []
    depth = 0
    start = 0
    for match in re.finditer(rf"\\[,;]|[(\[{{]|[)\]}}]|(?P<separator>{separator})", text):
        if match.group() in "([{":
            depth += 1
        if match.group() in ")]}":
            depth -= 1
        if match.lastgroup and depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    return [*parts, text[start:]]


def _opened(text: str) -> int:
    return sum(map(text.count, "([{")) - sum(map(text.count, ")]}"))


def _without_outer_brackets(text: str) -> str:
    r"""Drop the brackets around whole equations, as in {\displaystyle x' = u} and [x' = u]."""
    pieces = re.split(r"(?<!\\)([\[\]{}=])", text)
    openers = []
    last_equals_sign = -1
    for place, piece in enumerate(pieces):
        if piece == "=":
            last_equals_sign = place
        elif piece in ("[", "{"):
            openers.append(place)
        elif piece in ("]", "}") and openers and (opener := openers.pop()) < last_equals_sign:
            pieces[opener] = " "
            pieces[place] = ";"
    return "".join(pieces)


def _rows(text: str) -> Iterator[_Line]:
    """Yield each line, or several as one where a bracket stays open."""
    held: list[str] = []
    depth = 0
    lines = text.split("\n")
    for number, line in enumerate(lines, start=1):
        if not held:
            first = number
        held.append(line)
        depth += _opened(line)
        if depth <= 0:
            yield _Line(first, "\n".join(held))
            held = []
            depth = 0
    if held:
        raise EquationError(f"line {first} ends too early: it opens a bracket that is never closed")


def _as_vector(array: re.Match[str]) -> str:
    """Write LaTeX's column or row as [a; b], unless it only lays out one long sum."""
    rows = [row for row in array["rows"].split(_END_OF_ROW) if row.strip()]
    has_brackets = array["opener"] or array["kind"] not in ("array", "matrix", "smallmatrix")
    has_columns = "&" in array["rows"]
    if not has_brackets or (len(rows) < 2 and not has_columns):
        return array.group()
    line = array.string.count("\n", 0, array.start()) + 1
    if len(rows) > 1 and has_columns:
        raise EquationError(
            f"line {line} holds a matrix or a choice of cases. Give each state its own equation, "
            "with min, max or sign for cases"
        )
    is_flush_left = "l" in (array["alignment"] or "")  # as equation editors break a long bracket
    if is_flush_left and all(map(_STARTS_WITH_OPERATOR.match, rows[1:])):
        _doubt_sum(f"line {line}")
        return array.group()
    entries = re.sub(f"[&{_END_OF_ROW}]", ";", array["rows"]).replace("\n", " ...\n")
    return f"[{entries}]" + "\n" * (array.group().count("\n") - entries.count("\n"))


def _doubt_sum(where: str) -> None:
    warn_user(
        f"in {where}: the terms in brackets are read as one sum, not as the entries of a vector. "
        "Write (a - b) or [a; -b]"
    )


def _pieces(text: str, *, in_latex: bool) -> Iterator[_Line]:
    """Yield the parts of each line of a text that has no comments, without their frame."""
    text = re.sub(_LATEX_BREAK, _END_OF_ROW, text)
    text = _ARRAY.sub(_as_vector, text)
    text = _FRAME.sub(lambda frame: " " + "\n" * frame.group().count("\n"), text)
    text = _ORDER_IN_BRACKETS.sub(lambda order: "'" * int(order[1]), text)
    if in_latex or "&=" in text.replace(" ", ""):
        text = text.replace("&", " ")
    for number, lines in _rows(_without_outer_brackets(text)):
        for row in _CONTINUED_WITHIN.sub(" ", lines).split(_END_OF_ROW):
            for piece in _outside_brackets(row, ";"):
                listed = _outside_brackets(piece, ",")
                if sum("=" in part for part in listed) < 2:  # else a comma is a decimal one
                    listed = [piece]
                yield from (_Line(number, part) for part in listed if part.strip(" \t\n.,"))


def _continues(earlier: str, later: str) -> bool:
    if _opened(earlier) > 0 or _CONTINUED.search(earlier) or _ENDS_OPEN.search(earlier):
        return "=" not in earlier or "=" not in later
    has_one_equals_sign = ("=" in earlier) != ("=" in later)
    return has_one_equals_sign and bool(_STARTS_WITH_OPERATOR.match(later))


def _without_full_stop(text: str) -> str:
    # A pattern that is tied to the end would take quadratic time on a long run of spaces.
    return _PUNCTUATION.sub(lambda run: "" if run.end() == len(text) else run.group(), text)


def _statement(line: _Line) -> Statement:
    where = f"line {line.number}"
    sides = re.split(r":?==?", _without_full_stop(line.text))
    if len(sides) != 2:
        problem = "has no = sign" if len(sides) == 1 else "has more than one = sign"
        raise EquationError(
            f"{where} {problem}. Write one equation a line, such as x' = -x + u, and start a "
            "comment with #"
        )
    left, right = sides
    if left.endswith(("+", "-", "*", "/")) and not left.endswith("^+"):
        raise EquationError(
            f"in {where}: {left[-1]}= looks like Python's update. For the next value write x+ = "
            "with a space, or x[k+1] ="
        )
    if left.rstrip().endswith("+") and _NEXT_ON_THE_RIGHT.search(right):
        raise EquationError(f"in {where}: on the right, x+ is ambiguous. Write x^+, or x + y")
    return Statement(left.strip(), right.strip(), where)


def _in_square_brackets(side: str) -> str:
    """Return what a side such as [a; b] holds, and nothing for any other side."""
    vector = _IN_SQUARE_BRACKETS.fullmatch(side)
    if vector is None or _opened(re.split(r"(?<=\])", vector[1])[0]) < 0:  # as in [a] + [b]
        return ""
    return vector[1]


def _entries(left: str, right: str) -> list[str]:
    """Return the entries of a right side such as [a; b] or [a, b], if it is a vector."""
    inside = _in_square_brackets(right)
    separator = r"(?<!\d),|,(?!\d)"  # 0,5 is a decimal comma
    # MATLAB also ends a row at the end of a line. Elsewhere a term in brackets may go on there.
    indexed = re.findall(r"\b(\w+)\(\d+\)", inside)
    names_vector = left.isidentifier() and any(stem in left for stem in indexed)
    if ";" in inside.replace("\\;", "") or (
        names_vector and len(_outside_brackets(inside, ",")) == 1
    ):
        separator = "[;\n]"
    entries = [entry.strip() for entry in _outside_brackets(inside, separator) if entry.strip()]
    return entries if len(entries) > 1 else []


def _by_entry(statement: Statement) -> list[Statement]:
    """Read dx = [a; b] as dx(1) = a and dx(2) = b. The left side may list its entries too."""
    left = str(statement.left)
    right = str(statement.right)
    rights = _entries(left, right)
    indices = range(1, len(rights) + 1)
    lefts = _entries("", left) or [_END_OF_NAME.sub(f"({i})", left, count=1) for i in indices]
    if len(lefts) != len(rights) or (not rights and ";" in right.replace("\\;", "")):
        raise EquationError(
            f"{statement.where} computes with vectors. Write one vector alone, as in dx = [a; b], "
            "or give each entry a line"
        )
    if not rights and len(_outside_brackets(_in_square_brackets(right), _SIGN_OF_ENTRY)) > 1:
        _doubt_sum(statement.where)
    places = [f"entry {i} of {statement.where}" for i in indices]
    return [Statement(*each) for each in zip(lefts, rights, places)] or [statement]


def split_statements(text: str) -> list[Statement]:
    """Return the equations of a text. One may go on over several lines."""
    if len(text) > limits.MAX_TEXT_LENGTH:
        raise EquationError(
            f"the text is longer than the limit of {limits.MAX_TEXT_LENGTH:,} characters"
        )
    written = enumerate(_without_block_comments(text).splitlines(), start=1)
    bare = [_Line(number, _without_comment(_Line(number, line))) for number, line in written]
    text = _equations_of("\n".join(map(_without_number, bare)))
    in_latex = is_latex(text)
    lines: list[_Line] = []
    for piece in _pieces(text, in_latex=in_latex):
        if lines and _continues(lines[-1].text, piece.text):
            joined = f"{_CONTINUED.sub('', lines[-1].text)} {piece.text}"
            lines[-1] = lines[-1]._replace(text=joined)
        else:
            lines.append(piece)
    statements = [each for line in lines for each in _by_entry(_statement(line))]
    return [statement._replace(is_latex=in_latex) for statement in statements]
