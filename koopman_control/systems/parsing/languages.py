"""Take the equations out of code in MATLAB, Modelica, Julia or Python, each on its own line."""

import re

from ...errors import EquationError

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


def without_block_comments(text: str) -> str:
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


def equations_of(text: str) -> str:
    """Return a text, which has no comments, with nothing but its equations."""
    is_function = _FUNCTION.search(text)
    for pattern, meaning in _TRANSLATIONS:
        text = re.sub(pattern, meaning, text, flags=re.MULTILINE)
    is_latex = "\\" in text or "$" in text  # where ~ is a space
    is_toolkit = "~" in text and not is_latex
    if is_function or is_toolkit:
        _refuse_tight_coefficient(text)
    return _from_modeling_toolkit(text) if is_toolkit else text
