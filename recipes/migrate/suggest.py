"""What to add to an overlay, so that its port comes out as an edited copy."""

import re
from collections.abc import Iterator, Mapping
from itertools import count
from typing import NamedTuple

from protocol.diagnostics import Code, Problem, show
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Kind, join
from protocol.typed_files import edited_text
from recipes.compose.port import MAKEFILE
from recipes.migrate.derive import edit_ops, gist
from recipes.overlay import ir
from recipes.overlay.directory import TYPED_FILES, OverlayDirectory
from recipes.overlay.dsl.printer import statement_of, word
from recipes.overlay.spelling import DIFFS, DOPS, PAYLOAD
from recipes.patch.write import unified

Files = Mapping[bytes, NewFile]


def differing(before: Files, after: Files, respace: bool) -> list[bytes]:
    """Return the paths at which two versions of a port differ.

    With `respace`, the Makefile's blank lines and the spacing of its assignments do not count.
    """

    def normalize(path: bytes, file: NewFile | None) -> object:
        return (file.kind, gist(file.data)) if file and respace and path == MAKEFILE else file

    paths = sorted(path for path in {*before, *after} if before.get(path) != after.get(path))
    return [p for p in paths if normalize(p, before.get(p)) != normalize(p, after.get(p))]


class PresentOverlay(NamedTuple):
    """The overlay directory as it is."""

    files: Files
    installs: Mapping[bytes, bytes]  # by path in the port, the overlay's file that is copied there
    dops: bytes  # the text of overlay.dops to add to


def overlay_of(label: Label, files: Files, flat_payload: bool) -> PresentOverlay:
    """Read an overlay's files on the label's branch. `flat_payload` is the policy's key."""
    texts = {path: files[path].data for path in TYPED_FILES if path in files}
    overlay = OverlayDirectory(label.path, list(files), texts)
    overlay.lower(label.branch, flat_payload)
    installs = {op.dst: op.src for op in overlay.steps if isinstance(op, ir.FileMaterialize)}
    dops = texts[DOPS] if DOPS in texts else _new_dops(label, overlay, files)
    return PresentOverlay(files, installs, dops)


def _new_dops(label: Label, overlay: OverlayDirectory, files: Files) -> bytes:
    """Return the start of a new overlay.dops, which installs the overlay's present payload.

    Raise a `Problem` if that file would put another kind of overlay out of use.
    """
    if overlay.facts.mode == "dops":
        message = "the overlay's ops are in overlay.toml, and these would be in overlay.dops"
        raise Problem(Code.E_MIGRATE, message, "write the overlay as overlay.dops first")
    others = (path for path in files if path.startswith((b"diffs/", b"Makefile.DragonFly")))
    if overlay.facts.type != "port" or any(others):
        remedy = f"run `dports migrate convert {show(label.path)} --write` first"
        raise Problem(Code.E_MIGRATE, f"{show(label.path)} has a legacy overlay", remedy)
    return b"".join([b"port %b\n" % word(label.path), *map(statement_of, overlay.payload_ops())])


class Suggestion:
    """The ops and overlay files that turn the port `before` into the port `after`.

    With `whole`, every changed file is copied, and none is edited. `scope` is a branch, or `@any`.
    """

    def __init__(
        self,
        before: Files,
        after: Files,
        home: PresentOverlay,
        respace: bool,
        whole: bool,
        scope: str,
    ) -> None:
        self.files: dict[bytes, NewFile] = {}  # for the overlay directory
        paths = differing(before, after, respace)
        self.ops: list[ir.Op] = [ir.FileRemove(path=path) for path in paths if path not in after]
        self._home = home
        self._scope = scope.encode()
        for path in (path for path in paths if path in after):
            old, new = before.get(path), after[path]
            if path.startswith(PAYLOAD + b"/") and not whole:
                self._add_payload(path, new)
            elif whole or not (old and are_text(old, new)):
                source = self._add(b"files/", path, b"", new)
                self.ops.append(ir.FileMaterialize(src=source, dst=path))
            elif ops := edit_ops(path, old.data, new.data, respace):
                self.ops += ops
            else:
                patch = NewFile(Kind.FILE, unified(path + b".orig", path, old.data, new.data))
                self.ops.append(ir.PatchApply(path=self._add(DIFFS + b"/", path, b".diff", patch)))

    def _add_payload(self, path: bytes, file: NewFile) -> None:
        """Add a file under `dragonfly/`, or replace the one that this scope installs there."""
        scoped = join(PAYLOAD, self._scope) + path.removeprefix(PAYLOAD)
        source = path if self._scope == ir.ANY.encode() else scoped
        if (installed := self._home.installs.get(path)) in (source, scoped):
            self.files[installed] = file
            return
        # One of that name may be retired, or serve another branch.
        present = self._home.files
        source = next(name for name in _numbered(source) if present.get(name, file) == file)
        self.files[source] = file
        self.ops.append(ir.FileMaterialize(src=source, dst=path))

    def _add(self, folder: bytes, path: bytes, suffix: bytes, file: NewFile) -> bytes:
        """Add a file to a folder of the overlay under an unused name, and return its path."""
        # A name with `@` would be taken for a scope, and git would obey a `.gitignore`.
        stem = folder + path.removeprefix(folder).replace(b"/", b"_").lstrip(b"@.")
        names = (name + suffix for name in _numbered(stem))
        name = next(n for n in names if n not in self._home.files and n not in self.files)
        self.files[name] = file
        return name

    def appended_to(self, dops: bytes) -> bytes:
        """Return the text of an `overlay.dops` with the ops at its end, in their scope."""

        def append(text: bytes) -> bytes:
            scopes = re.findall(rb"(?m)^[ \t]*target[ \t]+([^\n#]*)", text)
            is_open = [ir.ANY.encode(), *scopes][-1].strip() == self._scope
            opener = b"\ntarget %b\n" % self._scope if self.ops and not is_open else b""
            return text + opener + b"".join(map(statement_of, self.ops))

        return edited_text(dops, append)


def are_text(old: NewFile, new: NewFile) -> bool:
    return old.kind == new.kind and old.kind.is_regular and b"\0" not in old.data + new.data


def _numbered(stem: bytes) -> Iterator[bytes]:
    """Yield `stem`, `stem-2`, `stem-3` and so on."""
    return (b"%b-%d" % (stem, number) if number > 1 else stem for number in count(1))
