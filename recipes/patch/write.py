"""Unified diffs of files in memory, in the form that `patch` and `git apply` read."""

import difflib

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.patch.model import physical_lines

_MODES = {Kind.FILE: b"100644", Kind.EXECUTABLE: b"100755", Kind.SYMLINK: b"120000"}
_UNFINISHED = b"\n\\ No newline at end of file\n"


def unified(old_name: bytes, new_name: bytes, old: bytes | None, new: bytes | None) -> bytes:
    names = [
        b"/dev/null" if data is None else name + b"\t" * (b" " in name)
        for name, data in ((old_name, old), (new_name, new))
    ]
    before, after = physical_lines(old or b""), physical_lines(new or b"")
    lines = difflib.diff_bytes(difflib.unified_diff, before, after, names[0], names[1])
    return b"".join(line if line.endswith(b"\n") else line + _UNFINISHED for line in lines)


def file_diff(path: bytes, old: NewFile | None, new: NewFile | None) -> bytes:
    """Under git's header, which can also tell of modes, empty files and binary ones."""
    head = b"diff --git a/%b b/%b\n" % (path, path)
    if old and new and old.kind != new.kind:
        head += b"old mode %b\nnew mode %b\n" % (_MODES[old.kind], _MODES[new.kind])
    elif not (old and new) and (only := old or new):
        head += b"%b file mode %b\n" % (b"new" if new else b"deleted", _MODES[only.kind])
    before, after = (file.data if file else None for file in (old, new))
    if before != after and b"\0" in (before or b"") + (after or b""):
        return head + b"Binary files a/%b and b/%b differ\n" % (path, path)
    return head + unified(b"a/" + path, b"b/" + path, before, after)
