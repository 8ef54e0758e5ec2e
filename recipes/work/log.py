"""The log of one work box: what its runs print, kept in a file, and shown if the user asks."""

import os
import re
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import IO

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Problem, show
from protocol.labels import Label
from recipes.work.files import renamed

_LAST_LINES = 25
_LONGEST_LINE = 1 << 16
_LONGEST_SHOWN = 400
_ERROR = re.compile(rb":\d+: (?:fatal )?error: ")  # as a compiler writes it
_NOT_FOUND = re.compile(
    rb"^\S*sh: (?:(?:line )?\d+: )?(\S+): (?:command )?not found$"
    rb"|^\S*sh: line \d+: ((?:/usr(?:/local)?)?/s?bin/\S+): No such file",
    re.MULTILINE,
)


def missing_program(printed: bytes) -> bytes:
    """Return the first program that a shell says it has not found, or nothing."""
    found = _NOT_FOUND.search(printed)
    return found[1] or found[2] if found else b""


class Log:
    """The log of a target. It replaces that of the target's last run, and has the `renames`."""

    def __init__(self, client: Client, label: Label, renames: Mapping[bytes, bytes]) -> None:
        name = os.fsencode(".".join(filter(None, (label.flavor, label.product, "log"))))
        self.path = os.path.join(client.advice.logs, label.path, name)
        self._client = client
        self._renames = renames
        self._last: deque[bytes] = deque(maxlen=_LAST_LINES)
        self._unfinished = b""
        self._first_error = b""
        self.missing_program = b""  # the first that a shell did not find
        self._file: IO[bytes] | None = None

    def begin(self) -> IO[bytes]:
        """Replace the log of the last run, unless that is done, and return the file."""
        if self._file is None:
            os.makedirs(os.path.dirname(self.path), exist_ok=True)
            self.discard()  # so that another run, which may still be writing it, has its own
            self._file = open(self.path, "ab", 0)  # noqa: SIM115
        return self._file

    def write(self, data: bytes) -> None:
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        if len(self._unfinished) > _LONGEST_LINE:
            lines, self._unfinished = [*lines, self._unfinished], b""
        lines = [renamed(line, self._renames) for line in lines]
        (file := self.begin()).write(b"".join(line + b"\n" for line in lines))
        self._last.extend(lines)
        self._first_error = self._first_error or next(filter(_ERROR.search, lines), b"")
        self.missing_program = self.missing_program or missing_program(b"\n".join(lines))
        for line in lines if self._client.advice.verbose else ():
            self._client.log(show(line))
        if file.tell() > limits.FILE_BYTES:
            what = f"make printed more than the limit of {limits.FILE_BYTES:,} bytes"
            raise self.problem(Code.E_BUILD_FAILED, what, "look for a command that never ends")

    def end_line(self) -> None:
        if self._unfinished:
            self.write(b"\n")

    def has_near_its_end(self, text: bytes) -> bool:
        return any(text in line for line in self._last)

    def problem(self, code: Code, what: str, remedy: str) -> Problem:
        """Return an error that shows the end of the log, and gives its path."""
        self.begin()
        shown = list(self._last)
        if self._first_error and self._first_error not in shown:  # other jobs went on after it
            shown[:0] = self._first_error, b"..."
        lines = (f"\n    | {show(line)[:_LONGEST_SHOWN]}" for line in shown)
        return Problem(code, what + "".join(lines), f"{remedy}. The log is {show(self.path)}")

    def discard(self) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self.path)

    def close(self) -> None:
        if self._file:
            self._file.close()
