"""Split typed or pasted mathematics into tokens.

Text from a paper or a word processor has many look-alikes of each operator, and invisible
characters. They end here: the grammar sees one kind of token for each meaning.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from . import limits
from .limits import Refusal
from .names import TEXT_FUNCTIONS, Scope, canonical
from .notation import NAME, Found, Signal, match_leibniz, match_name, match_signal, with_suffixes

_SPELLINGS = {
    "-": "-−–—‐‑‒﹣－",
    "+": "+＋",
    "*": "*·⋅×∗•∙＊",
    "/": "/÷∕⁄",
    "^": "^ˆ＾",
    "(": "([{（",
    ")": ")]}）",
    "√": "√",
    "|": "|",
    ",": ",",
}
_LONG_SPELLINGS = {
    **dict.fromkeys(["**", ".^"], "^"),
    **dict.fromkeys([".*", r"\cdot", r"\times", r"\ast"], "*"),
    **dict.fromkeys(["./", r"\div"], "/"),
    **dict.fromkeys([r"\frac", r"\dfrac", r"\tfrac"], "frac"),
    **dict.fromkeys([r"\lvert", r"\rvert", r"\vert"], "|"),
    r"\sqrt": "root",
    r"\{": "(",
    r"\}": ")",
}
_FROM_SUPERSCRIPT = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")

# White space, with zero-width spaces and joiners, the byte-order mark and the soft hyphen.
_SPACE = r"[\s\u200b-\u200d\u2060-\u2062\ufeff\u00ad]+"
# What LaTeX has for spaces, and for the size of a bracket.
_LAYOUT = r"~|\\[,;:! ]|\\(?:q?quad|left|right|[bB]igg?[lr]?|displaystyle)(?![a-zA-Z])"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−–]?[0-9]+)?"
_FRACTION = r"[¼-¾⅐-⅞]"
_SUPERSCRIPT = r"[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+"
_GROUPS = {
    "space": f"{_SPACE}|{_LAYOUT}",
    "number": _NUMBER,
    "fraction": _FRACTION,
    "superscript": _SUPERSCRIPT,
    "other": r"\*\*|\.[*/^]|\\[a-zA-Z]+|\\[{}]|.",  # a name starts as one of these
}
_NO_NAME = re.compile("|".join(f"(?P<{kind}>{each})" for kind, each in _GROUPS.items()), re.DOTALL)
_LAST_PLUS = re.compile(r"\s*\+\s*\Z")
_LIBRARY = re.compile(r"(?:np|numpy|math|sp|sympy|Modelica\.Math|Modelica\.Constants)\.")
_CALL = re.compile(rf"\s*(?:\\left|[(\[{{（^]|\*\*|{_SUPERSCRIPT})")
_OVER = re.compile(r"\\over(?![a-zA-Z])")
# As in x^3_1 and x'_1. In x^n_1 the subscript is the exponent's.
_BRACED = r"\{(?:[^{}]|\{[^{}]*\})*\}"
_POWER_THEN_SUBSCRIPT = re.compile(
    rf"(\^(?:[\d.]+|\+|\\prime|{_BRACED})|['′]{{1,4}}|[²³])"
    rf"(_(?:{_BRACED}|\\[a-zA-Z]+|\w(?!\d))|[₀-₉]+)"
)
_SPECIAL = {"dt", "der", *TEXT_FUNCTIONS}


class Token(NamedTuple):
    """`kind` is "number", "name", "function", "constant", "superscript", "end", "unknown" or an
    operator.
    """

    kind: str
    text: str
    start: int
    end: int
    signal: Signal | None = None  # of a name


def _operator(word: str) -> str:
    if word in _LONG_SPELLINGS:
        return _LONG_SPELLINGS[word]
    for operator, spellings in _SPELLINGS.items():
        if len(word) == 1 and word in spellings:
            return operator
    return "unknown"


def _token(match: re.Match[str]) -> Token:
    """Return the token of a match, with numbers in the ASCII form that `Fraction` reads."""
    word = match.group()
    start, end = match.span()
    if match.lastgroup == "number":
        return Token("number", re.sub("[−–]", "-", word), start, end)
    if match.lastgroup == "fraction":
        return Token("number", canonical(word).replace("⁄", "/"), start, end)
    if match.lastgroup == "superscript":
        return Token("superscript", word.translate(_FROM_SUPERSCRIPT), start, end)
    if word.startswith("\\") and word[1:] in TEXT_FUNCTIONS and word not in _LONG_SPELLINGS:
        return Token("function", word[1:], start, end)
    return Token(_operator(word), word, start, end)


def _function_or_constant(text: str, position: int, names: Collection[str]) -> Token | None:
    """Match sin, np.sin or np.pi, unless the plant has such a name of its own."""
    library = _LIBRARY.match(text, position)
    found = match_name(text, library.end() if library else position)
    if found is None:
        return None
    word = found.signal.stem
    if library and word in ("pi", "e", "inf"):
        return Token("constant", word, position, found.end)
    is_called = library or _CALL.match(text, found.end)
    if word in TEXT_FUNCTIONS and is_called and (library or word not in names):
        return Token("function", word, position, found.end)
    return None


def _name(text: str, position: int, names: Collection[str], is_left: bool) -> Token | None:
    # python-control's labels can hold almost anything. The longest that matches is meant.
    labels = [name for name in names if text.startswith(name, position) and not _is_plain(name)]
    is_own_der = "der" in names and text.startswith("der", position)
    found = None
    if labels:
        longest = max(labels, key=len)
        found = with_suffixes(text, Found(Signal(longest), position + len(longest)))
    elif (is_left or "dt" not in names) and not is_own_der:
        found = match_leibniz(text, position)
    if found is None:
        function = _function_or_constant(text, position, names)
        if function is not None:
            return function
        found = match_signal(text, position)
    if found is None:
        return None
    signal, end = found
    if is_left and _LAST_PLUS.match(text, end):
        signal = replace(signal, shift=1)
        end = len(text)
    return Token("name", text[position:end], position, end, signal)


def _is_plain(name: str) -> bool:
    return re.fullmatch(NAME, name) is not None


def _fraction(group: str) -> str:
    parts = _OVER.split(group)
    return rf"\frac{{{parts[0]}}}{{{parts[1]}}}" if len(parts) == 2 else group


def _without_over(text: str) -> str:
    r"""Write {a \over b} as {\frac{a}{b}}."""
    groups = [""]  # the text so far within each open brace
    for piece in re.split(r"(?<!\\)([{}])", text):
        if piece == "{":
            groups.append("")
        elif piece == "}" and len(groups) > 1:
            closed = _fraction(groups.pop())
            groups[-1] += f"{{{closed}}}"
        else:
            groups[-1] += piece
        if len(groups) > limits.MAX_DEPTH:
            raise limits.Refusal(f"it is nested past the limit of {limits.MAX_DEPTH} levels")
    return "{".join(map(_fraction, groups))


def in_reading_order(text: str) -> str:
    """Put a subscript before its power, and a fraction's mark before its parts, for `tokenize`."""
    if len(text) > limits.MAX_LENGTH:
        raise limits.Refusal(f"it is longer than the limit of {limits.MAX_LENGTH:,} characters")
    text = _POWER_THEN_SUBSCRIPT.sub(r"\2\1", text)
    return _without_over(text) if _OVER.search(text) else text


def tokenize(text: str, names: Collection[str], *, is_left: bool = False) -> list[Token]:
    """Return the tokens of `text`, and an "end". Only the left of an equation may be x+."""
    # Only these names can change how the text is split.
    special = {name for name in names if name in _SPECIAL or not _is_plain(name)}
    tokens = []
    position = 0
    while match := _NO_NAME.match(text, position):
        token = None
        if match.lastgroup == "other":
            token = _name(text, position, special, is_left)
        token = token or _token(match)
        if match.lastgroup != "space":
            tokens.append(token)
        position = token.end
    tokens.append(Token("end", "", len(text), len(text)))
    return tokens


# --------------------------------------------------------------------------------------------------
# The place of a reader among a text's tokens, and what to say of a token that does not fit.

# A message quotes this much of a number, which holds all the digits of a float.
_LONGEST_QUOTED_NUMBER = 20
# The digits after a comma that groups thousands.
_DIGITS_IN_GROUP = 3
# A function may touch a Greek letter, as in sinθ. With a Latin one it may be a word, such as tank.
_FUNCTION = re.compile(rf"({'|'.join(TEXT_FUNCTIONS)})([Α-ϵ].*)?")


def _decimal_comma(before: Token, after: Token) -> Refusal:
    whole = before.text[:_LONGEST_QUOTED_NUMBER]
    part = after.text[:_LONGEST_QUOTED_NUMBER]
    advice = f"Write {whole}.{part} with a point"
    if len(part) == _DIGITS_IN_GROUP:
        advice += f", or {whole}{part} if it groups thousands"
    return Refusal(f"a decimal comma. {advice}")


def _meanings(token: Token, scope: Scope) -> list[Token]:
    """Read a name that the plant lacks as a product, such as LaTeX's ml, or as a function."""
    signal = token.signal
    if signal is None or signal in scope.readings:
        return [token]
    if scope.knows(signal.stem) or scope.knows(signal.name):
        return [token]
    is_product = scope.is_latex and not token.text.startswith("\\")  # \mu is not m u
    factors = scope.factors_of(signal) if is_product else [signal]
    if len(factors) == 1 and "\\rm" in token.text and "_rm" in signal.stem:
        # The label of I_{\rm ext} is I_rmext, but it may be declared as I_ext too.
        upright = replace(signal, stem=signal.stem.replace("_rm", "_"))
        return _meanings(token._replace(signal=upright), scope)
    call = _FUNCTION.fullmatch(signal.stem)
    if len(factors) > 1 or call is None:
        return [token._replace(signal=each) for each in factors]
    if call[2] is None:
        return [Token("function", call[1], token.start, token.end) if signal.is_bare else token]
    middle = token.start + len(call[1])
    argument = Token("name", call[2], middle, token.end, replace(signal, stem=call[2]))
    return [Token("function", call[1], token.start, middle), argument]


class TokenStream:
    """The tokens of one text. After a `Refusal`, `blamed` is the token to point at."""

    blamed: Token

    def __init__(self, text: str, scope: Scope, *, is_left: bool) -> None:
        tokens = tokenize(text, scope.names, is_left=is_left)
        self._tokens = [part for token in tokens for part in _meanings(token, scope)]
        self._position = 0
        self.blamed = self._tokens[0]

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    @property
    def previous(self) -> Token:
        return self._tokens[self._position - 1]

    def ahead(self, count: int) -> Token:
        """Return the token so many places after the next one, or the end."""
        return self._tokens[min(self._position + count, len(self._tokens) - 1)]

    def upcoming(self) -> str:
        """Return the next factor as a message quotes it, after its * or / if it has one."""
        is_joined = self.next.kind in ("*", "/")
        factor = self.ahead(is_joined)
        quoted = factor.text if factor.kind in ("name", "number") else "(...)"
        return self.next.kind + quoted if is_joined else quoted

    def split_digit(self) -> None:
        """If the next token is several digits, make its first a token of its own."""
        token = self.next
        if token.kind == "number" and token.text.isdecimal() and len(token.text) > 1:
            first = token._replace(text=token.text[0], end=token.start + 1)
            rest = token._replace(text=token.text[1:], start=token.start + 1)
            self._tokens[self._position : self._position + 1] = [first, rest]

    def skip(self, count: int) -> None:
        """Move past tokens that no refusal should point at."""
        self._position += count

    def take(self) -> Token:
        """Return the next token, and move past it unless it is the end."""
        token = self.next
        self.blamed = token
        if token.kind != "end":
            self._position += 1
        return token

    def unexpected(self) -> Refusal:
        """Return the refusal of the next token, which no rule allows here."""
        before = self.previous
        token = self.take()
        if token.text == "," and before.kind == "number" and self.next.kind == "number":
            return _decimal_comma(before, self.next)
        if token.kind == "end":
            return Refusal("it ends too early. Add the missing term or closing bracket")
        if token.kind == "number":
            quoted = token.text[:_LONGEST_QUOTED_NUMBER]
            return Refusal(f"the number {quoted} follows another factor. Put * or ^ before it")
        if token.text == "=":
            return Refusal("unexpected '='. Give the right-hand side alone")
        if token.text in (",", ";"):
            return Refusal(
                f"unexpected {token.text!r}. Give each entry of a vector its own equation"
            )
        if token.text.startswith("\\"):
            return Refusal(f"this use of {token.text} is not supported. Write it as plain text")
        if not token.text.isprintable():
            return Refusal('it holds a control character. Write LaTeX as a raw string, r"..."')
        return Refusal(f"unexpected {token.text!r}. Use numbers, names, + - * / ^ and brackets")
