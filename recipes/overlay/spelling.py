"""The names that an overlay directory may hold, and which of them another name seems meant for."""

from collections.abc import Mapping

from protocol.diagnostics import nearest, show
from protocol.labels import spell_branch
from recipes.overlay import ir

DOPS, TOML, STATUS, REMOVE = b"overlay.dops", b"overlay.toml", b"STATUS", b"diffs/REMOVE"
PAYLOAD, DIFFS, NEWPORT = b"dragonfly", b"diffs", b"newport"
FRAGMENT = b"Makefile.DragonFly"
_FILES, _FOLDERS = (DOPS, TOML, STATUS, FRAGMENT), (PAYLOAD, DIFFS, NEWPORT)
KNOWN = (*_FILES, *_FOLDERS)
BACKUP_SUFFIXES = (b".orig", b".rej", b".bak", b"~")  # what patch, sed and editors leave
_BY_LOWER_CASE = {name.lower(): name for name in KNOWN}


def meant_by(path: bytes, present: Mapping[bytes, bool]) -> bytes:
    """Return the name that `path` seems meant to have.

    `present` has the directory's top-level names, and tells which of them are folders.
    """
    if b"/" in path:
        return REMOVE if path.lower().endswith(b"/remove") else path
    if path.lower().startswith(FRAGMENT.lower() + b"."):
        scope = show(path[len(FRAGMENT) + 1 :])
        if (meant := spell_branch(scope)) or scope.startswith("@") or scope.lower() == "any":
            return FRAGMENT + b"." + (meant or ir.ANY).encode()
    if known := _BY_LOWER_CASE.get(path.lower().removesuffix(b".txt")):
        return known
    if path.endswith((*BACKUP_SUFFIXES, b".old", b".md")):
        return path
    # Beside the real thing, a name like it is a copy or a note.
    close = nearest(path, _FOLDERS if present[path] else _FILES)
    return next((name for name in close if name not in present), path)
