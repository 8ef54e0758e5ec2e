"""Where `dports edit` keeps its work directories, and the record that it keeps beside each.

They are not in the store, which is a cache that users may delete.
"""

import os
from collections.abc import Iterator
from typing import Any

import msgspec

from protocol.diagnostics import Code, Problem, show
from protocol.labels import Label
from protocol.objects import Node, digest

FORMAT = 1


class Opening(msgspec.Struct, frozen=True):
    """How a work directory was asked for, so that commands run inside it need no options."""

    label: Label
    sources: bool
    earlier: str | None  # `--from`
    workspace: bytes | None
    settings: dict[str, Any]


class WorkRecord(msgspec.Struct, frozen=True):
    """A work directory's opening, and the files that it was given."""

    opening: Opening
    given: dict[bytes, Node]
    format: int = FORMAT


def default_root() -> bytes:
    state = os.environ.get("XDG_STATE_HOME", "")
    top = state if os.path.isabs(state) else os.path.expanduser("~/.local/state")
    return os.path.realpath(os.fsencode(os.path.join(top, "dports", "edits")))


def folder_of(root: bytes, overlays: bytes, label: Label, sources: bool) -> bytes:
    """Return the work directory for a target. Each checkout of the overlays has its own."""
    checkout = b"%b-%b" % (
        os.path.basename(overlays),
        digest(b"edits", overlays)[:4].hex().encode(),
    )
    kind = b"sources" if sources else b"ports" if b"/" in label.path else b"special"
    name = label.path + (b"," + os.fsencode(label.flavor) if label.flavor else b"")
    return os.path.join(root, checkout, label.branch[1:].encode(), kind, name)


def record_path(folder: bytes) -> bytes:
    above, name = os.path.split(folder)
    return os.path.join(above, b".%b.dports-edit" % name)


def read_record(folder: bytes) -> WorkRecord | None:
    """Return a work directory's record, or None if it has none."""
    try:
        with open(path := record_path(folder), "rb") as file:
            data = file.read()
    except (FileNotFoundError, NotADirectoryError):
        return None
    try:
        if msgspec.msgpack.decode(data, type=dict[str, Any]).get("format") == FORMAT:
            return msgspec.msgpack.decode(data, type=WorkRecord)
        code, why = Code.E_FORMAT_TOO_NEW, "was written by a later dports"
    except msgspec.DecodeError:
        code, why = Code.E_SAVE, "is damaged"
    remedy = f"move {show(folder)} aside, delete this file, and run `dports edit` again"
    raise Problem(code, f"{show(path)} {why}", remedy)


def enclosing(path: bytes) -> Opening | None:
    """Return the opening of the work directory that a real path lies in, if any."""
    for folder in ancestors(path):
        if os.path.lexists(record := record_path(folder)):
            # It names a workspace, which can run programs.
            is_trusted = os.lstat(record).st_uid in (0, os.geteuid())
            found = read_record(folder) if is_trusted else None
            return found.opening if found else None
    return None


def ancestors(path: bytes) -> Iterator[bytes]:
    """Yield an absolute path, and each directory above it."""
    yield path
    while path != (path := os.path.dirname(path)):
        yield path
