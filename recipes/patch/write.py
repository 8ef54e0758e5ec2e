"""Unified diffs of files in memory, in the form that `patch` and `git apply` read."""

import re
from collections.abc import Iterator

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.patch.changes import Change, changes
from recipes.patch.model import NO_FILE, physical_lines

_MODES = {Kind.FILE: b"100644", Kind.EXECUTABLE: b"100755", Kind.SYMLINK: b"120000"}
_UNFINISHED = b"\n\\ No newline at end of file\n"
_CONTEXT = 3
_HEADING = re.compile(rb"[A-Za-z_$][^\r\n]{0,39}")  # what `diff -p` takes for a function's


def unified(old_name: bytes, new_name: bytes, old: bytes | None, new: bytes | None) -> bytes:
    """Return a unified diff of two versions of a file. None stands for an absent file."""
    names = _header_name(old_name, old), _header_name(new_name, new)
    body = hunks(old or b"", new or b"")
    return b"--- %b\n+++ %b\n%b" % (*names, body) if body else b""


def hunks(old: bytes, new: bytes, headings: bool = False) -> bytes:
    """Return a unified diff without its header. With `headings`, it is as `diff -p` writes it."""
    before, lines, growth = physical_lines(old), [], 0
    for group in _groups(changes(before, physical_lines(new))):
        start, stop = max(0, group[0].start - _CONTEXT), min(len(before), group[-1].stop + _CONTEXT)
        grown = sum(change.growth for change in group)
        ranges = _range(start, stop - start), _range(start + growth, stop - start + grown)
        above = (_HEADING.match(before[at]) for at in reversed(range(start if headings else 0)))
        heading = next((b" " + found[0].rstrip() for found in above if found), b"")
        lines.append(b"@@ -%b +%b @@%b\n" % (*ranges, heading))
        for change in group:
            lines += [b" " + line for line in before[start : change.start]]
            lines += [b"-" + line for line in before[change.start : change.stop]]
            lines += [b"+" + line for line in change.new]
            start = change.stop
        lines += [b" " + line for line in before[start:stop]]
        growth += grown
    return b"".join(line if line.endswith(b"\n") else line + _UNFINISHED for line in lines)


def _groups(found: list[Change]) -> Iterator[list[Change]]:
    """Yield the changes of each hunk: those whose contexts meet."""
    first = 0
    for index, change in enumerate(found, 1):
        if index == len(found) or found[index].start - change.stop > 2 * _CONTEXT:
            yield found[first:index]
            first = index


def _range(above: int, count: int) -> bytes:
    return b"%d" % (above + 1) if count == 1 else b"%d,%d" % (above + 1 if count else above, count)


def _header_name(name: bytes, data: bytes | None) -> bytes:
    if data is None:
        return NO_FILE
    return name + b"\t" if b" " in name else name  # without a tab, a name ends at its first blank


def file_diff(path: bytes, old: NewFile | None, new: NewFile | None) -> bytes:
    """Return a diff under git's header, which can also express modes, and empty or binary files."""
    head = b"diff --git a/%b b/%b\n" % (path, path)
    if old and new and old.kind != new.kind:
        head += b"old mode %b\nnew mode %b\n" % (_MODES[old.kind], _MODES[new.kind])
    elif not (old and new) and (only := old or new):
        head += b"%b file mode %b\n" % (b"new" if new else b"deleted", _MODES[only.kind])
    before, after = (file.data if file else None for file in (old, new))
    if before != after and b"\0" in (before or b"") + (after or b""):
        return head + b"Binary files a/%b and b/%b differ\n" % (path, path)
    return head + unified(b"a/" + path, b"b/" + path, before, after)
