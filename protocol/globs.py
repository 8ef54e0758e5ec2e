"""Patterns over paths: `*` and `?` within one name, and a backslash to escape either."""

import re
from functools import lru_cache

_TOKEN = re.compile(rb"\\.|.", re.DOTALL)
_STEM = re.compile(rb"(?:\\.|[^\\*?])*", re.DOTALL)


def escape(path: bytes) -> bytes:
    """Return the pattern that matches only `path`."""
    return re.sub(rb"[\\*?]", rb"\\\g<0>", path)


@lru_cache(maxsize=4096)
def split(pattern: bytes) -> tuple[bytes, bytes]:
    """Return the literal text that every match begins with, and the rest of the pattern."""
    stem = _STEM.match(pattern)
    assert stem
    return re.sub(rb"(?s)\\(.)", rb"\1", stem[0]), pattern[stem.end() :]


@lru_cache(maxsize=4096)
def matcher(*patterns: bytes) -> re.Pattern[bytes]:
    """Return a regex whose `fullmatch` accepts what any pattern does. Dot-files are not special."""
    wild = {b"*": b"[^/]*", b"?": b"[^/]"}
    return re.compile(
        b"|".join(
            b"".join(wild.get(token) or re.escape(token[-1:]) for token in _TOKEN.findall(pattern))
            for pattern in patterns
        )
    )
