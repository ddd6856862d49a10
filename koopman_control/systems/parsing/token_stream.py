"""The place of a reader among a text's tokens, and what to say of a token that does not fit."""

import re
from dataclasses import replace

from .limits import Refusal
from .names import TEXT_FUNCTIONS
from .scope import Scope
from .tokens import Token, tokenize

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
