"""Putting any text into Markdown, so that none of it is read as markup."""

import re

from protocol.diagnostics import show


def code(text: str) -> str:
    """A code span, on one line."""
    text = show(text)
    ticks, pad = _ticks(text, 1), " " if "`" in text else ""
    return f"{ticks}{pad}{text}{pad}{ticks}"


def fenced(text: bytes, language: str) -> bytes:
    """A code block. `text` ends with a newline, unless it is empty."""
    fence = _ticks(text.decode("latin-1"), 4).encode()
    return b"%b%b\n%b%b\n" % (fence, language.encode(), text, fence)


def _ticks(text: str, least: int) -> str:
    """More backticks than stand together anywhere in the text."""
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])
