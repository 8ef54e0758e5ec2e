"""Editing an overlay for a change of quarter, with its wording and comments left as they are."""

from collections.abc import Callable, Mapping
from functools import partial

import tomlkit
from msgspec.structs import replace

from protocol.messages import NewFile
from protocol.typed_files import edited_text
from recipes.overlay import dsl, ir
from recipes.overlay.dsl.grammar import STATEMENTS
from recipes.overlay.dsl.lexer import Lexer
from recipes.overlay.manifest import ops_to_toml, read_manifest
from recipes.overlay.spelling import DIFFS, DOPS, FRAGMENT, PAYLOAD, TOML

_SCOPED_FOLDERS = (PAYLOAD, DIFFS, b"replacements")


def with_removed_in(toml: bytes, branch: str) -> bytes:
    """Return the text of an `overlay.toml`, with a branch added to its `removed_in`."""

    def change(text: bytes) -> bytes:
        document = tomlkit.parse(text.decode(errors="surrogateescape"))
        document.setdefault("removed_in", []).append(branch)
        return document.as_string().encode(errors="surrogateescape")

    return edited_text(toml, change)


def without_removed_in(toml: bytes) -> bytes:
    def change(text: bytes) -> bytes:
        document = tomlkit.parse(text.decode(errors="surrogateescape"))
        document.pop("removed_in", None)
        return document.as_string().encode(errors="surrogateescape")

    return edited_text(toml, change)


def _moved(path: bytes, old: str, new: str) -> bytes:
    """Return a file's path in the new quarter. One that is not the old quarter's stays put."""
    if path == FRAGMENT + b"." + old.encode():
        return FRAGMENT + b"." + new.encode()
    folder, scope, rest = [*path.split(b"/", 2), b"", b""][:3]
    is_scoped = folder in _SCOPED_FOLDERS and scope == old.encode() and rest
    return b"/".join([folder, new.encode(), rest]) if is_scoped else path


class Quarter:
    """One overlay directory or `special/` folder. `read` gives the file at one of its `paths`."""

    def __init__(self, paths: list[bytes], read: Callable[[bytes], NewFile]) -> None:
        self._paths = paths
        self._read = read
        self._manifest = read_manifest(read(TOML).data if TOML in paths else b"")
        dops = dsl.parse(read(DOPS).data).overlay if DOPS in paths else None
        self._ops = (dops or self._manifest.overlay).ops

    def knows(self, branch: str) -> bool:
        """Return whether the overlay has ops or files for that branch."""
        is_named = any(op.target == branch for op in self._ops)
        return is_named or any(_moved(path, branch, "@") != path for path in self._paths)

    def is_removed_in(self, branch: str) -> bool:
        return branch in self._manifest.removed_in

    def copy(self, old: str, new: str) -> Mapping[bytes, NewFile]:
        """Return the files to write, so that the overlay does on `new` what it does on `old`."""
        own = [op for op in self._ops if op.target == old]
        reads, wanted = set(map(_source, self._ops)), set(map(_source, own))
        made = {
            moved: self._read(path)
            for path in self._paths
            # A copy that no op reads would be installed as payload.
            if (moved := _moved(path, old, new)) != path and (path in wanted or path not in reads)
        }
        toml = self._read(TOML).data if TOML in self._paths else b""
        changed = toml
        if own and DOPS in self._paths:
            text = edited_text(self._read(DOPS).data, partial(_with_blocks, old=old, new=new))
            made[DOPS] = NewFile(self._read(DOPS).kind, text)
        elif own:
            tables = ops_to_toml(_rescoped(op, old, new) for op in own).encode()
            changed = edited_text(changed, lambda text: text + b"\n" + tables)
        if self.is_removed_in(old) and not self.is_removed_in(new):
            changed = with_removed_in(changed, new)
        if changed != toml:
            made[TOML] = NewFile(self._read(TOML).kind, changed)
        return made


def _source(op: ir.Op) -> bytes | None:
    return ir.clean_path(ir.overlay_source(op) or b"")


def _rescoped(op: ir.Op, old: str, new: str) -> ir.Op:
    if source := _source(op):
        field = "src" if isinstance(op, ir.FileMaterialize) else "path"
        op = replace(op, **{field: _moved(source, old, new)})
    return replace(op, target=new)


def _with_blocks(text: bytes, old: str, new: str) -> bytes:
    """Append a copy, for the new quarter, of the lines under each `target` of the old one."""
    lines = [line + b"\n" for line in text.split(b"\n")[:-1]]
    statements = list(Lexer(text, []).statements())
    starts = [*(tokens[0].line - 1 for tokens in statements), len(lines)]
    copied: list[bytes] = []
    is_ours = False
    for tokens, start, stop in zip(statements, starts, starts[1:], strict=False):
        words, own = tuple(token.text for token in tokens), lines[start:stop]
        if words[0] == b"target":
            is_ours = old.encode() in b"".join(words[1:]).split(b",")
        if words[:1] in STATEMENTS:  # a directive: only the comments below it go along
            own = lines[tokens[-1].line : stop]
        elif words[:2] in ((b"file", b"materialize"), (b"patch", b"apply")):
            source, at = words[2], tokens[2].line - 1 - start
            if (path := ir.clean_path(source)) and _moved(path, old, new) != path:
                own[at] = own[at].replace(old.encode(), new.encode(), 1)
        if is_ours:
            copied += own
    return text + b"\ntarget %b\n" % new.encode() + b"".join(copied).strip(b"\n") + b"\n"
