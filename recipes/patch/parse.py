"""Reading a patch. Text around its diffs is ignored, unless it stands for a change."""

import codecs
import re
from dataclasses import dataclass

from recipes.patch.hunks import (
    BadHunk,
    Cursor,
    opens_context,
    opens_unified,
    read_context,
    read_unified,
)
from recipes.patch.model import Fault, FaultKind, Header, Hunk, Part, Patch, physical_lines

_QUOTED = re.compile(rb'"((?:[^"\\]|\\.)*+)"(.*)', re.DOTALL)
_ESCAPES = {b"n": b"\n", b"t": b"\t"}
# The start of 1970 as diff writes it in any time zone, in its present form or its traditional one.
_EPOCH = re.compile(
    rb"(?:1970-01-01|1969-12-31) \d\d:\d\d:00(?!\.0*[1-9])"
    rb"|Jan +1 \d\d:\d\d:00 1970|Dec 31 \d\d:\d\d:00 1969"
)
_GIT_CHANGE = re.compile(rb"(?:rename|copy) from |old mode |new file mode 1[26]0000")
_GIT_FILE_MODE = re.compile(rb"(?:new|deleted) file mode ")
_BINARY = re.compile(rb"GIT binary patch|(?:Binary files|Files|Symbolic links) .* differ\s*$")
_ONLY_IN = re.compile(rb"Only in .*: |File .* while file ")
_EDIT_COMMAND = re.compile(rb"\d+(?:,\d+)?[acd](?:\d+(?:,\d+)?)?\s*$")
_GARBLED_HUNK = re.compile(rb"@@+ ?[-+]?\d|\*{15}\s*$")
_MAIL_RULES = (b"--", b"---")


def parse(data: bytes) -> Patch:
    """Parse a patch. This never raises: what cannot be read is among the faults."""
    data = data.removeprefix(codecs.BOM_UTF8)
    if not data.endswith(b"\n"):
        data += b"\r\n" if b"\r\n" in data.partition(b"\n")[0] + b"\n" else b"\n"
    patch = _Reader(Cursor(physical_lines(data))).read()
    if not patch.parts and not patch.faults:
        patch.faults.append(Fault(FaultKind.NO_DIFF, 1, data[:200]))
    return patch


@dataclass
class _Preamble:
    """What the lines read so far say about the next part's file."""

    headers: dict[bytes, Header]  # by the mark that begins the line
    line: int = 0  # of its header
    announced: bool = False  # by a `diff` or an `Index:` line
    has_git_prefixes: bool = False
    is_executable: bool = False
    unless_hunk: Fault | None = None  # the fault to report if no hunk follows


class _Reader:
    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self._patch = Patch([], [])
        self._preamble = _Preamble({})

    def read(self) -> Patch:
        cursor = self._cursor
        while line := cursor.peek():
            text = line.lstrip(b" \t")
            if opens_unified(text) or opens_context(text, cursor.peek(1).lstrip(b" \t")):
                cursor.indent = line.removesuffix(text)
                self._read_part(opens_unified(text))
                cursor.indent = b""
            else:
                self._read_preamble(text)
                cursor.index += 1
        self._start_afresh()
        return self._patch

    def _fault(self, kind: FaultKind, ahead: int = 0) -> Fault:
        cursor = self._cursor
        return Fault(kind, cursor.index + ahead + 1, cursor.peek(ahead).rstrip(b"\r\n"))

    def _start_afresh(self) -> None:
        if self._preamble.unless_hunk:
            self._patch.faults.append(self._preamble.unless_hunk)
        self._preamble = _Preamble({})

    def _read_preamble(self, text: bytes) -> None:
        if text.startswith((b"--- ", b"+++ ", b"*** ")):
            self._read_header(text)
        elif text.startswith(b"diff "):
            self._start_afresh()
            self._preamble.announced = True
            self._preamble.has_git_prefixes = _has_git_prefixes(text)
        elif text.startswith(b"Index:"):
            self._start_afresh()
            self._preamble.announced = True
            self._preamble.headers[b"Index:"] = Header(text[len(b"Index:") :].strip())
        elif kind := self._fault_kind_of(text):
            self._patch.faults.append(self._fault(kind))
            self._preamble.unless_hunk = None
        elif self._preamble.announced and _GIT_FILE_MODE.match(text):
            self._preamble.is_executable = text.startswith(b"new file mode 100755")
            self._preamble.unless_hunk = self._fault(FaultKind.GIT_CHANGE)  # an empty file has none

    def _read_header(self, text: bytes) -> None:
        mark = text[:3]
        if mark in self._preamble.headers and self._preamble.unless_hunk:
            self._start_afresh()
        preamble = self._preamble
        follows = b"---" if mark == b"+++" else b"***" if mark == b"---" else b""
        if not self._cursor.peek(-1).lstrip(b" \t").startswith(follows + b" "):
            preamble.line = self._cursor.index + 1
        elif mark == b"+++":
            preamble.unless_hunk = self._fault(FaultKind.NO_HUNK)
        preamble.headers[mark] = _header(text[4:])

    def _fault_kind_of(self, text: bytes) -> FaultKind | None:
        preamble = self._preamble
        if preamble.announced and _GIT_CHANGE.match(text):
            return FaultKind.GIT_CHANGE
        if _BINARY.match(text) and (text.startswith(b"GIT") or b" and " in text):
            return FaultKind.BINARY
        if _ONLY_IN.match(text):
            return FaultKind.ONLY_IN
        if _EDIT_COMMAND.match(text):
            is_normal = self._cursor.peek(1).lstrip(b" \t").startswith((b"<", b">"))
            return FaultKind.OTHER_FORMAT if is_normal or preamble.announced else None
        if _GARBLED_HUNK.match(text) and (preamble.headers or self._patch.parts):
            is_rule = text.startswith(b"*") and not self._cursor.peek(1).startswith(b"*** ")
            return None if is_rule else FaultKind.BAD_HUNK
        return FaultKind.BAD_HUNK if text.startswith(b"@@@ -") else None

    def _read_part(self, is_unified: bool) -> None:
        cursor, preamble, self._preamble = self._cursor, self._preamble, _Preamble({})
        line, is_crlf = preamble.line or cursor.index + 1, cursor.peek().endswith(b"\r\n")
        marks = (b"---", b"+++") if is_unified else (b"***", b"---")
        old, new = (preamble.headers.get(mark, Header()) for mark in marks)
        if not old.name and not new.name:
            old = new = preamble.headers.get(b"Index:", Header())
        if not old.name and not new.name:
            self._patch.faults.append(self._fault(FaultKind.NO_HEADER))
        hunks = self._read_hunks(is_unified)
        if hunks and (old.name or new.name):
            form = is_unified, is_crlf, preamble.is_executable, preamble.has_git_prefixes
            self._patch.parts.append(Part(line, old, new, hunks, *form, cursor.index))

    def _read_hunks(self, is_unified: bool) -> tuple[Hunk, ...]:
        """Read a part's hunks, or return none if one is bad. The cursor always moves on."""
        cursor, hunks = self._cursor, list[Hunk]()
        while not hunks or self._at_hunk(is_unified):
            start = cursor.index
            try:
                hunks.append(read_unified(cursor) if is_unified else read_context(cursor))
            except BadHunk:
                cursor.index, stop = start, cursor.index
                self._patch.faults.append(self._fault(FaultKind.BAD_HUNK))
                cursor.index = max(start + 1, stop)
                return ()
        self._look_past_counts()
        return tuple(hunks)

    def _at_hunk(self, is_unified: bool) -> bool:
        line, following = self._cursor.peek(), self._cursor.peek(1)
        return opens_unified(line) if is_unified else opens_context(line, following)

    def _look_past_counts(self) -> None:
        """Report a changed line that follows a part's last hunk.

        An edit by hand may leave a line uncounted, or a hunk without its first line.
        """
        cursor, ahead, is_prose = self._cursor, 0, False
        while (line := cursor.peek(ahead)) and not self._ends_a_part(ahead):
            is_change = line.startswith((b"+", b"-", b"! ")) and not line.startswith(b"----")
            if is_change and not (is_prose and line[1:2] == b" "):  # prose may have a list
                self._patch.faults.append(self._fault(FaultKind.PAST_COUNTS, ahead))
                return
            is_prose = is_prose or not line.startswith((b" ", b"\t", b"\r", b"\n", b"@"))
            ahead += 1

    def _ends_a_part(self, ahead: int) -> bool:
        line, following = (self._cursor.peek(at).lstrip(b" \t") for at in (ahead, ahead + 1))
        if line.startswith((b"--- ", b"+++ ")):
            return following.startswith((b"+++ ", b"@@ -", b"********")) or line.rstrip() == b"---"
        is_next = line.startswith((b"diff ", b"Index:", b"From ", b"*** ")) or opens_unified(line)
        return is_next or bool(_GARBLED_HUNK.match(line)) or line.rstrip() in _MAIL_RULES


def _header(text: bytes) -> Header:
    """Parse a header's name and date. The name ends at a tab or, if there is none, at a blank."""
    text = text.lstrip(b" \t").rstrip(b"\r\n")
    if quoted := _QUOTED.match(text):
        name, date = re.sub(rb"\\([0-3][0-7]{2}|.)", _unescape, quoted[1]), quoted[2]
    else:
        name, _, date = text.partition(b"\t" if b"\t" in text else b" ")
    return Header(name.rstrip(b" "), _EPOCH.search(date) is not None)


def _unescape(escape: re.Match[bytes]) -> bytes:
    code = escape[1]
    return bytes([int(code, 8)]) if len(code) == 3 else _ESCAPES.get(code, code)


def _has_git_prefixes(line: bytes) -> bool:
    """Return whether a `diff --git` line has prefixes. With `--no-prefix` its names are equal."""
    if not line.startswith(b"diff --git "):
        return False
    names = line.removeprefix(b"diff --git ").strip().replace(b'"', b"")
    old, new = names[: len(names) // 2], names[len(names) // 2 + 1 :]
    return old != new and b"/" in old and old.partition(b"/")[2] == new.partition(b"/")[2]
