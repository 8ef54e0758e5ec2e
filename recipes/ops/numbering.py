"""Line numbers for messages. They are upstream's, since no one can open a half-edited file."""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

Numbering: TypeAlias = Callable[[int], str]


def numbering(first: bytes, now: bytes) -> Numbering:
    """Return a function that gives a line of a file as it is `now` its number in the `first`.

    A line that an op has added has none, and is given as "after" another.
    """

    @cache
    def made() -> list[tuple[int, int, tuple[bytes, ...]]]:
        from recipes.patch.changes import changes  # only messages need it

        return [*changes(now.split(b"\n"), first.split(b"\n"))]

    def number(line: int) -> str:
        distance = 0
        for start, stop, old in made():
            if start < line <= stop:
                own = start + distance + min(line - start, len(old))
                return str(own) if old else f"after {own}"
            distance += len(old) - (stop - start) if stop < line else 0
        return str(line + distance)

    return number
