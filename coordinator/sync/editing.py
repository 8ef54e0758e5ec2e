"""Making a proposal's edits in a directory of the user's own."""

import os
from collections.abc import Sequence
from contextlib import suppress

from coordinator.api import Edit
from coordinator.sync.files import create_file
from protocol.diagnostics import Code, Problem, show


def make_edits(root: bytes, edits: Sequence[Edit], last: bytes) -> None:
    """None, unless every file is as the proposal found it, and every new one could be staged.

    Files named `last` put the others to use, so they follow them, and removals follow those.
    """
    root = os.path.realpath(root)
    for edit in edits:
        path = os.path.join(root, edit.path)
        is_direct = os.path.realpath(folder := os.path.dirname(path)) == folder
        if not is_direct or not _holds(path, edit.old.data if edit.old else None):
            message = f"{show(path)} is not as it was read, so nothing was written"
            remedy = "run again. If git ignores it, or it lies below a symlink, move it away first"
            raise Problem(Code.E_MIGRATE, message, remedy)
    staged: dict[bytes, bytes] = {}
    try:
        for number, edit in enumerate(edits):
            if edit.new:
                os.makedirs(folder := os.path.dirname(os.path.join(root, edit.path)), exist_ok=True)
                temporary = os.path.join(folder, b".dports-%d-%d" % (os.getpid(), number))
                create_file(temporary, edit.new.kind, edit.new.data)
                staged[edit.path] = temporary
        for path in sorted(staged, key=lambda path: os.path.basename(path) == last):
            os.replace(staged[path], os.path.join(root, path))
            del staged[path]
    finally:
        for temporary in staged.values():
            os.unlink(temporary)
    for path in (os.path.join(root, edit.path) for edit in edits if not edit.new):
        os.unlink(path)
        with suppress(OSError):
            os.removedirs(os.path.dirname(path))


def _holds(path: bytes, expected: bytes | None) -> bool:
    """A checkout's file was read as git would commit it, which may be without its CRLF."""
    found = _content(path)
    return found == expected or (found is not None and found.replace(b"\r\n", b"\n") == expected)


def _content(path: bytes) -> bytes | None:
    if os.path.islink(path):
        return os.readlink(path)
    with suppress(FileNotFoundError), open(path, "rb") as file:
        return file.read()
    return None
