"""Places that may be a path or a URL."""

import re

from protocol.diagnostics import show


def is_url(place: bytes) -> bool:
    """Tell a URL from a path as git does, by a colon before any slash."""
    return b":" in place.partition(b"/")[0]


def without_secrets(text: bytes) -> str:
    """Return `text` fit to be shown, without the user name and password of any URL in it."""
    return show(re.sub(rb"://[^/\s]*@", b"://", text))
