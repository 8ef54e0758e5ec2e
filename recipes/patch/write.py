"""Unified diffs of files in memory, in the form that `patch` and `git apply` read."""

import difflib

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.patch.model import NO_FILE, physical_lines

_MODES = {Kind.FILE: b"100644", Kind.EXECUTABLE: b"100755", Kind.SYMLINK: b"120000"}
_UNFINISHED = b"\n\\ No newline at end of file\n"


def unified(old_name: bytes, new_name: bytes, old: bytes | None, new: bytes | None) -> bytes:
    """Return a unified diff of two versions of a file. None stands for an absent file."""
    names = _header_name(old_name, old), _header_name(new_name, new)
    before, after = physical_lines(old or b""), physical_lines(new or b"")
    lines = difflib.diff_bytes(difflib.unified_diff, before, after, *names)
    return b"".join(line if line.endswith(b"\n") else line + _UNFINISHED for line in lines)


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
