"""Prose as C comments. Whatever a user wrote only ever reaches a comment."""

import re
import textwrap
from collections.abc import Iterable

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


def comment_lines(sentences: Iterable[str], indent: str = "") -> str:
    """Return the lines of a block comment, with each sentence starting a new one."""
    lines = [line for text in sentences for line in textwrap.wrap(harmless(text), _WIDTH - 8)]
    return "\n".join(f" * {indent}{line}" for line in lines)
