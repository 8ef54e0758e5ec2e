"""Trying one overlay file on one directory on disk, outside any build.

This is all that the `dsl` commands see of the recipes, so it also passes on a few names of
`recipes.overlay`.
"""

import os
import re
import shutil
import stat
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import msgspec

from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, show
from protocol.messages import NewFile
from protocol.objects import Kind, Node
from recipes.ops import Folder, apply_steps
from recipes.ops.folder import Entry
from recipes.overlay import dsl, ir
from recipes.overlay.dsl import Parsed as Parsed
from recipes.overlay.ir_data import overlay_to_data as overlay_to_data
from recipes.overlay.manifest import read_manifest
from recipes.overlay.manifest import to_toml as to_toml
from recipes.overlay.spelling import NEWPORT
from recipes.patch.write import unified


class OverlayPlace(NamedTuple):
    """Where an overlay file lies: its overlay root, and the origin that it is for."""

    root: bytes
    origin: bytes


def home_of(file: str) -> OverlayPlace | None:
    """Return the overlay root and the origin, if `file` lies in some ports/CATEGORY/PORT."""
    names = os.fsencode(os.path.abspath(file)).split(b"/")
    if names[-4:-3] != [b"ports"]:
        return None
    return OverlayPlace(b"/".join(names[:-4]) or b"/", b"/".join(names[-3:-1]))


def edit_root(port: bytes) -> tuple[bytes, bytes]:
    """Split a port's directory into the root that is to hold an edit's journal, and the rest.

    For an overlay's `newport/` that is the overlay root, so that any command finds the journal.
    """
    names = os.path.realpath(port).split(b"/")
    if names[-4:-3] == [b"ports"] and names[-1] == NEWPORT:
        return b"/".join(names[:-4]) or b"/", b"/".join(names[-4:])
    return port, b""


def load(file: str) -> dsl.Parsed:
    """Parse an overlay file, as TOML or as the DSL by its name, and locate its diagnostics."""
    with open(file, "rb") as stream:
        data = stream.read()
    if file.endswith(".toml"):
        manifest = read_manifest(data)
        parsed = dsl.Parsed(manifest.overlay, manifest.positions, manifest.diagnostics)
    else:
        home = home_of(file)
        parsed = dsl.parse(data, home.origin if home else None)
    placed = [found.at(show(file), found.line, found.column) for found in parsed.diagnostics]
    return parsed._replace(diagnostics=placed)


def wildcards(file: str, parsed: dsl.Parsed) -> Iterator[Diagnostic]:
    """Yield an error for each op with a path like a pattern, unless a file may be so named."""
    home = os.fsencode(os.path.dirname(file))
    for op, at in zip(parsed.overlay.ops, parsed.positions, strict=True):
        source = ir.overlay_source(op)
        if source and os.path.lexists(os.path.join(home, source)):
            continue
        for path in ir.patterns(op)[:1]:
            if path == source or re.search(rb"[*?{]", path):  # ports do have names with brackets
                error = diagnose(Code.E_SEM_INVALID_VALUE, *ir.no_patterns(path))
                yield error.at(show(file), at.line, at.column)


class OpResult(msgspec.Struct):
    """What became of one op, as the command prints it."""

    id: str
    kind: str
    target: str
    status: str = "skipped"
    diagnostics: list[Diagnostic] = []


class FileDiff(NamedTuple):
    """The unified diff of one file that the ops created, modified or removed."""

    path: bytes
    change_type: str
    text: bytes

    def to_data(self) -> dict[str, str]:
        text = self.text.decode(errors="backslashreplace")
        return {"path": show(self.path), "change_type": self.change_type, "diff": text}


class Trial:
    """A dry run of an overlay's ops on a directory. The caller may then write the `changes`.

    With `strict`, it stops at the first op that fails. After any error there are no changes.
    """

    def __init__(self, file: str, parsed: dsl.Parsed, port: str, branch: str, strict: bool) -> None:
        if not os.path.isdir(port):
            message = f"the port {show(port)} is not a directory"
            raise Problem(Code.E_ROOT_INVALID, message, "check --port-root")
        self.port_name = show(port)
        self._root = os.fsencode(port)
        self._port = _folder("the port", self._root)
        self._before = dict(self._port.entries)
        self.diagnostics = list(parsed.diagnostics)
        self.results = [OpResult(op.id, op.kind, op.target) for op in parsed.overlay.ops]
        if self.ok:
            self._run(file, parsed, branch, strict)
        self.edits = {
            path: new
            for path, new in sorted(self._port.edits().items() if self.ok else ())
            if self._state(new) != self._state(self._before.get(path))
        }

    @property
    def ok(self) -> bool:
        return not any(found.is_error for found in self.diagnostics)

    def totals(self) -> dict[str, int]:
        """Return the counts of ops and diagnostics, under the keys that the command prints."""
        statuses = [result.status for result in self.results]
        errors = sum(found.is_error for found in self.diagnostics)
        warnings = len(self.diagnostics) - errors
        ops = {f"{name}_ops": statuses.count(name) for name in ("applied", "skipped", "failed")}
        totals = {"total_ops": len(statuses), **ops, "errors": errors, "error_count": errors}
        return totals | {"warnings": warnings, "warning_count": warnings}

    def diffs(self) -> list[FileDiff]:
        return [self._diff(path, self._before.get(path), new) for path, new in self.edits.items()]

    def changes(self) -> list[tuple[bytes, NewFile | None, NewFile | None]]:
        """Return each changed path, with the file as the ops found it and as they left it."""
        return [
            (path, self._state(self._before.get(path)), self._state(new))
            for path, new in self.edits.items()
        ]

    def _run(self, file: str, parsed: dsl.Parsed, branch: str, strict: bool) -> None:
        ops = parsed.overlay.ops
        sources = {source for op in ops if (source := ir.overlay_source(op))}
        home = os.fsencode(os.path.dirname(file) or ".")
        overlay = _folder("the overlay directory", home, sources)
        order = [i for scope in (ir.ANY, branch) for i, op in enumerate(ops) if op.target == scope]
        for index in order:
            result, position = self.results[index], parsed.positions[index]
            result.status = "applied"
            for remark in apply_steps([ops[index]], self._port, overlay):
                result.status = remark.status
                if remark.diagnostic:
                    placed = remark.diagnostic.at(show(file), position.line, position.column)
                    result.diagnostics.append(placed)
            self.diagnostics += result.diagnostics
            if strict and result.status == "failed":
                break

    def _state(self, entry: Entry | None) -> NewFile | None:
        return NewFile(entry.kind, self._port.data(entry)) if entry else None

    def _diff(self, path: bytes, old: Entry | None, new: Entry | None) -> FileDiff:
        before, after = (self._port.data(entry) if entry else None for entry in (old, new))
        text = unified(b"a/" + path, b"b/" + path, before, after)
        return FileDiff(path, "modified" if old and new else "created" if new else "removed", text)


def _folder(what: str, root: bytes, near: set[bytes] | None = None) -> Folder:
    """Open a directory on disk, with each node's path as its id.

    With `near`, only the folders on the way to those paths are listed.
    """
    nodes = {}
    for folder, subfolders, names in os.walk(root):
        inside = os.path.relpath(folder, root)
        for name in (*names, *subfolders):
            path = os.path.join(folder, name)
            mode = os.lstat(path).st_mode
            kind = Kind.EXECUTABLE if mode & stat.S_IXUSR else Kind.FILE
            if stat.S_ISLNK(mode) or stat.S_ISREG(mode):
                node = Node(Kind.SYMLINK if stat.S_ISLNK(mode) else kind, path)
                nodes[os.path.normpath(os.path.join(inside, name))] = node
        if near is not None:
            subfolders[:] = {*subfolders} & {name for path in near for name in path.split(b"/")}
    # Each file is read once, so that the writer can tell whether it has changed since.
    return Folder(what, nodes, cache(_fetch))


def _fetch(node: Node) -> bytes:
    if node.kind is Kind.SYMLINK:
        return os.readlink(node.id)
    with open(node.id, "rb") as file:
        return file.read()


def copy_overlay(file: Path, overlay: ir.Overlay, folder: Path) -> None:
    """Copy an overlay file into `folder`, with the files that its ops read.

    Nothing else is copied, since `dsl apply` installs no payload.
    """
    copies = {name: file.parent / name for name in map(os.fsdecode, ir.overlay_files(overlay.ops))}
    copies["overlay.toml" if file.suffix == ".toml" else "overlay.dops"] = file.resolve()
    for name, original in copies.items():
        if original.is_file() or original.is_symlink():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(original, folder / name, follow_symlinks=False)
