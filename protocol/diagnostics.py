"""Errors and warnings. A `Diagnostic` carries a code, and a `Problem` raises one."""

import os
import re
from bisect import bisect_left
from collections.abc import Iterable
from typing import Literal

import msgspec

from protocol.codes import FIXABLE as FIXABLE
from protocol.codes import Code as Code


def has_level(code: str) -> bool:
    """Return whether `code` is a warning whose level a workspace may set."""
    return code.startswith(("W_LINT_", "W_ORACLE_", "W_PATCH_"))


Severity = Literal["error", "warning"]


class Diagnostic(msgspec.Struct, frozen=True):
    """An error or a warning, with its remedy, and its port and position where they are known."""

    severity: Severity
    code: Code
    message: str
    remedy: str
    origin: str | None = None
    path: str | None = None
    line: int | None = None
    column: int | None = None

    @property
    def is_error(self) -> bool:
        return self.severity == "error"

    def at(
        self, path: str | None, line: int | None = None, column: int | None = None
    ) -> "Diagnostic":
        """Return a copy that has this position."""
        return msgspec.structs.replace(self, path=path, line=line, column=column)

    def __str__(self) -> str:
        place = "".join(f"{part}:" for part in (self.path, self.line, self.column) if part)
        return f"{place} {self.severity}[{self.code}]: {self.message}".lstrip()


def diagnose(code: Code, message: str, remedy: str) -> Diagnostic:
    """Return a diagnostic whose severity is given by the first letter of its code."""
    return Diagnostic("error" if code.startswith("E_") else "warning", code, message, remedy)


class Problem(Exception):
    """An error that the user can fix. It is shown as one message, never as a traceback."""

    def __init__(self, code: Code, message: str, remedy: str) -> None:
        super().__init__(message)
        self.diagnostic = diagnose(code, message, remedy)

    @staticmethod
    def of(found: Diagnostic) -> "Problem":
        """Return a problem that raises an existing diagnostic."""
        problem = Problem(found.code, found.message, found.remedy)
        problem.diagnostic = found
        return problem

    def at(self, path: str | None, line: int | None = None, column: int | None = None) -> "Problem":
        """Return a copy that has this position."""
        return Problem.of(self.diagnostic.at(path, line, column))

    def __reduce__(self) -> tuple[object, ...]:
        return Problem.of, (self.diagnostic,)


USER_ERRORS = (Problem, OSError, RecursionError)  # the user can fix these; they are not our bugs


def as_problem(error: Problem | OSError | RecursionError) -> Problem:
    """Return any error that the user can fix as a `Problem`, with a message and a remedy."""
    if isinstance(error, Problem):
        return error
    if isinstance(error, RecursionError):
        message = "a directory is nested some hundreds of levels deep"
        return Problem(Code.E_IO, message, "remove it from the roots or the output")
    place = error.filename2 or error.filename
    where = f"{show(os.fsencode(place))}: " if isinstance(place, str | bytes | os.PathLike) else ""
    remedy = "check the path, its permissions and the free space, and run again"
    return Problem(Code.E_IO, f"{where}{error.strerror or error}", remedy)


_LONGEST_CHOICE = 200
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f]")


def show(data: bytes | str) -> str:
    """Return any bytes as one line of text that is safe for a terminal and for JSON."""
    if isinstance(data, str):
        data = data.encode(errors="surrogateescape")
    text = data.decode(errors="backslashreplace")
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def quote(data: bytes, limit: int = 100) -> str:
    """Return `show(data)` in backticks, cut short after `limit` characters."""
    text = show(data)
    return f"`{text[:limit]}...`" if len(text) > limit else f"`{text}`"


def first_few(names: Iterable[str], most: int = 3) -> str:
    """Join the first `most` names, and count the rest: "a, b, c and 2 more"."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def nearest(name: bytes, choices: Iterable[bytes], most: int = 1) -> list[bytes]:
    """Return the choices that `name` may be a misspelling of, best first."""
    import difflib  # only errors need it

    name = name.lower()
    folded = {choice.lower(): choice for choice in choices if len(choice) < _LONGEST_CHOICE}
    # difflib takes seconds over a packing list, so it sees only what begins or ends most alike.
    forward = _neighbours(name, sorted(folded))
    backward = _neighbours(name[::-1], sorted(choice[::-1] for choice in folded))
    shortlist = sorted({*forward, *(choice[::-1] for choice in backward)})
    close = difflib.get_close_matches(name[:_LONGEST_CHOICE], shortlist, most, cutoff=0.7)
    return [folded[found] for found in close]


def _neighbours(name: bytes, ordered: list[bytes], reach: int = 12) -> list[bytes]:
    middle = bisect_left(ordered, name)
    return ordered[max(0, middle - reach) : middle + reach]


def suggest(names: list[bytes]) -> str:
    """Return "did you mean ...? Otherwise " to begin a remedy, or nothing if there is no name."""
    return f"did you mean {' or '.join(map(quote, names))}? Otherwise " if names else ""


def did_you_mean(name: bytes, choices: Iterable[bytes]) -> str:
    """Return the start of a remedy that suggests the choice nearest to `name`, if any is near."""
    return suggest(nearest(name, choices))
