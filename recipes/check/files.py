"""Lints on an overlay's files: those that nothing uses, and patches that upstream has too."""

import re
from collections.abc import Iterator, Mapping

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, quote, show
from protocol.objects import Node
from recipes.overlay.directory import OverlayDirectory
from recipes.overlay.spelling import PAYLOAD

_CHANGE = re.compile(rb"^[-+](?![-+]{2} ).*", re.MULTILINE)
_SUBJECT = re.compile(rb"^\+\+\+ (\S+)", re.MULTILINE)


def unused_files(home: bytes, overlay: OverlayDirectory) -> Iterator[Diagnostic]:
    """Yield a warning for each file that nothing uses in the overlay at `home`."""
    return (unused_file(home + b"/" + path, why, way) for path, why, way in overlay.unused())


def unused_file(path: bytes, why: str, way: str = "") -> Diagnostic:
    """Return a warning that nothing uses a file. `way` says how to put it to use."""
    remedy = f"{way}, or delete it" if way else "delete it"
    found = diagnose(Code.W_LINT_UNUSED_FILE, f"nothing uses this file: {why}", remedy)
    return found.at(show(path), 1)


async def doubled_patches(
    client: Client, port: Mapping[bytes, Node]
) -> list[tuple[bytes, Diagnostic]]:
    """Find each `dragonfly/` patch whose changes a patch in `files/` makes first.

    Each comes as its path in the composed port, and a warning.
    """
    ours = [path for path in port if path.startswith(PAYLOAD + b"/patch-")]
    theirs = [path for path in port if path.startswith(b"files/patch-")]
    if not (ours and theirs):
        return []
    await client.load(port[path] for path in ours + theirs)
    made = {path: _changes(client.loaded(port[path])) for path in ours + theirs}
    pairs = [(path, other) for path in ours if made[path] for other in theirs]
    return [(path, _doubled(other)) for path, other in pairs if made[path] <= made[other]]


def _changes(patch: bytes) -> set[tuple[bytes, bytes]]:
    """Return the lines that a patch adds and removes, each with the name of its file."""
    _, *parts = _SUBJECT.split(patch)
    files = zip(parts[::2], parts[1::2], strict=True)
    return {(name, line) for name, hunks in files for line in _CHANGE.findall(hunks)}


def _doubled(other: bytes) -> Diagnostic:
    message = f"upstream's {quote(other)} makes the same changes, and is applied first"
    return diagnose(Code.W_LINT_PATCH_UPSTREAM, message, "delete this patch")
