"""Reading one hunk of a unified or a context diff."""

import re

from recipes.patch.model import Hunk, HunkLine, Mark

_UNIFIED = re.compile(rb"@@ -(\d{1,9})(?:,(\d{1,9}))? ?\+(\d{1,9})(?:,(\d{1,9}))? ?@")
_OLD_RANGE = re.compile(rb"\*\*\* (\d{1,9})(?:,(\d{1,9}))?(?: \*+)?\s*$")
_NEW_RANGE = re.compile(rb"--- (\d{1,9})(?:,(\d{1,9}))?(?: -+)?\s*$")
_CONTEXT_BODY = re.compile(rb"[-+! ](?:[ \t]|(?=\r?\n))|(?=\t|\r?\n)")
_MARKS: dict[bytes, Mark] = {b" ": " ", b"-": "-", b"+": "+"}
_LOST_BLANK = (b"\t", b"\n", b"\r\n")  # editors and mailers drop the blank that marks context
_MOST_CHOPPED = 3  # and they drop blank lines at the end of a file

_Half = list[tuple[bytes, bytes]]  # of a context hunk: each line's mark and text


class BadHunk(Exception):
    """A hunk cannot be read. The cursor is left at the line that does not belong."""


class Cursor:
    """A position in a patch. The lines of a part may all be indented by `indent`."""

    def __init__(self, lines: list[bytes]) -> None:
        self._lines = lines
        self.index = 0
        self.indent = b""

    def peek(self, ahead: int = 0) -> bytes:
        """Return the line that is `ahead` lines on, without its indent, or nothing past the end."""
        at = self.index + ahead
        return self._lines[at].removeprefix(self.indent) if at < len(self._lines) else b""

    def take(self, skip: int) -> bytes:
        """Consume a line, and return it from column `skip`.

        It loses its newline if a "No newline at end of file" marker follows.
        """
        text = self.peek()[skip:]
        self.index += 1
        if self.peek().startswith(b"\\"):
            self.index += 1
            return text[:-1]
        return text


def opens_unified(line: bytes) -> bool:
    return line.startswith(b"@@ -")


def opens_context(line: bytes, following: bytes) -> bool:
    return line.startswith(b"********") and _OLD_RANGE.match(following) is not None


def read_unified(cursor: Cursor) -> Hunk:
    """Read the unified hunk at the cursor, or raise BadHunk.

    The counts decide where it ends, since a patch of a patch has lines that look like headers.
    """
    first, counts = cursor.index + 1, _UNIFIED.match(cursor.peek())
    if counts is None:
        raise BadHunk
    old, new = int(counts[2] or 1), int(counts[4] or 1)
    starts = _lines_above(counts[1], old), _lines_above(counts[3], new)
    line_end = b"\r\n" if cursor.peek().endswith(b"\r\n") else b"\n"
    cursor.index += 1
    lines = []
    while old or new:
        text = cursor.peek()
        if not text and old == new <= _MOST_CHOPPED:
            lines += [HunkLine(" ", line_end)] * old
            break
        is_bare = text.startswith(_LOST_BLANK)
        mark = " " if is_bare else _MARKS.get(text[:1])
        old, new = old - (mark != "+"), new - (mark != "-")
        if mark is None or old < 0 or new < 0:
            raise BadHunk
        lines.append(HunkLine(mark, cursor.take(0 if is_bare else 1)))
    return Hunk(first, *starts, tuple(lines))


def read_context(cursor: Cursor) -> Hunk:
    """Read the context hunk at the cursor, or raise BadHunk.

    It has an old half and a new half. A half with no changed line may be left out.
    """
    first = cursor.index + 1
    cursor.index += 1
    old_start, old_count, old = _read_half(cursor, _OLD_RANGE)
    below_range = cursor.index + 1
    new_start, new_count, new = _read_half(cursor, _NEW_RANGE)
    if all(mark not in b"+!" for mark, _ in new) and all(mark != b"!" for mark, _ in old):
        new, cursor.index = [], below_range  # it was left out, and what follows is other text
    old, new = old or _context_of(new), new or _context_of(old)
    for count, half in ((old_count, old), (new_count, new)):
        if len(half) != count and (half or count > 1):  # an empty range is one number too
            raise BadHunk
    starts = _lines_above(old_start, len(old)), _lines_above(new_start, len(new))
    return Hunk(first, *starts, tuple(_merge(old, new)))


def _lines_above(number: bytes, count: int) -> int:
    """Return how many lines lie above a range.

    A diff gives an empty range by the line above it, and any other by its first line.
    """
    return max(0, int(number) - 1) if count else int(number)


def _read_half(cursor: Cursor, range_line: re.Pattern[bytes]) -> tuple[bytes, int, _Half]:
    found = range_line.match(cursor.peek())
    if found is None:
        raise BadHunk
    cursor.index += 1
    count = int(found[2] or found[1]) - max(1, int(found[1])) + 1
    half: _Half = []
    while len(half) < count and (body := _CONTEXT_BODY.match(cursor.peek())):
        half.append((body[0][:1] or b" ", cursor.take(body.end())))
    return found[1], count, half


def _context_of(half: _Half) -> _Half:
    return [line for line in half if line[0] == b" "]


def _merge(old: _Half, new: _Half) -> list[HunkLine]:
    """Return the two halves as one list, in the order of a unified hunk."""
    lines, above, below = [], 0, 0
    while above < len(old) or below < len(new):
        if above < len(old) and old[above][0] in b"-!":
            lines.append(HunkLine("-", old[above][1]))
            above += 1
        elif below < len(new) and new[below][0] in b"+!":
            lines.append(HunkLine("+", new[below][1]))
            below += 1
        elif above < len(old) and old[above][0] == b" " and _is_context_or_past(new, below):
            lines.append(HunkLine(" ", old[above][1]))
            above, below = above + 1, below + 1
        else:
            raise BadHunk
    return lines


def _is_context_or_past(half: _Half, index: int) -> bool:
    """Return whether a half has context at `index`, or has ended before it.

    A line that was added by hand, and not counted, pushes the last context out of its half.
    """
    return index >= len(half) or half[index][0] == b" "
