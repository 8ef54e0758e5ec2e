"""Putting any text into Markdown, so that none of it is read as markup."""

import re

from protocol.diagnostics import show


def code(text: str) -> str:
    """Return the text as a code span, on one line."""
    text = show(text)
    ticks, pad = _ticks(text, 1), " " if "`" in text else ""
    return f"{ticks}{pad}{text}{pad}{ticks}"


def fenced(text: bytes, language: str) -> bytes:
    """Return the text as a code block. It must end with a newline, unless it is empty."""
    fence = _ticks(text.decode("latin-1"), 4).encode()
    return b"%b%b\n%b%b\n" % (fence, language.encode(), text, fence)


def _ticks(text: str, least: int) -> str:
    """Return a longer run of backticks than any in the text, and at least `least` of them."""
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])
