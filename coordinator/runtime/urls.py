"""Places that may be a path or a URL."""

import re

from protocol.diagnostics import show


def is_url(place: bytes) -> bool:
    """As git has it: a colon before any slash."""
    return b":" in place.partition(b"/")[0]


def without_secrets(text: bytes) -> str:
    return show(re.sub(rb"://[^/\s]*@", b"://", text))
