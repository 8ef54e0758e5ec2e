"""What to add to an overlay, so that its port comes out as an edited copy."""

import re
from collections.abc import Mapping
from itertools import count
from typing import NamedTuple

from protocol.messages import NewFile
from protocol.objects import Kind, join
from protocol.typed_files import edited_text
from recipes.compose.port import MAKEFILE
from recipes.migrate.derive import edit_ops, gist
from recipes.overlay import ir
from recipes.overlay.dsl.printer import statement_of
from recipes.overlay.spelling import DIFFS, PAYLOAD
from recipes.patch.write import unified

Files = Mapping[bytes, NewFile]


def differing(before: Files, after: Files, respace: bool) -> list[bytes]:
    def view(path: bytes, file: NewFile | None) -> object:
        return (file.kind, gist(file.data)) if file and respace and path == MAKEFILE else file

    paths = sorted({*before, *after})
    return [path for path in paths if view(path, before.get(path)) != view(path, after.get(path))]


class PresentOverlay(NamedTuple):
    """The overlay directory as it is."""

    files: Files
    installs: Mapping[bytes, bytes]  # by path in the port, the one of them that is copied there


class Suggestion:
    """`whole` copies every changed file."""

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
            is_text = (
                old
                and old.kind == new.kind
                and old.kind.is_regular
                and b"\0" not in old.data + new.data
            )
            if path.startswith(PAYLOAD + b"/") and not whole:
                self._add_payload(path, new)
            elif whole or not (old and is_text):
                self.ops.append(
                    ir.FileMaterialize(src=self._add(b"files/", path, b"", new), dst=path)
                )
            elif ops := edit_ops(path, old.data, new.data, respace):
                self.ops += ops
            else:
                patch = NewFile(Kind.FILE, unified(path + b".orig", path, old.data, new.data))
                self.ops.append(ir.PatchApply(path=self._add(DIFFS + b"/", path, b".diff", patch)))

    def _add_payload(self, path: bytes, file: NewFile) -> None:
        """The file that is installed there is replaced, if it is of this scope."""
        scoped = join(PAYLOAD, self._scope) + path.removeprefix(PAYLOAD)
        source = path if self._scope == ir.ANY.encode() else scoped
        if (installed := self._home.installs.get(path)) in (source, scoped):
            self.files[installed] = file
            return
        # One of that name may be retired, or serve another branch.
        names = (source + b"-%d" % number if number > 1 else source for number in count(1))
        source = next(name for name in names if self._home.files.get(name, file) == file)
        self.files[source] = file
        self.ops.append(ir.FileMaterialize(src=source, dst=path))

    def _add(self, folder: bytes, path: bytes, suffix: bytes, file: NewFile) -> bytes:
        stem = folder + path.removeprefix(folder).replace(b"/", b"_").lstrip(b"@")
        names = (stem + b"-%d" % number * (number > 1) + suffix for number in count(1))
        name = next(
            name for name in names if name not in self._home.files and name not in self.files
        )
        self.files[name] = file
        return name

    def appended_to(self, dops: bytes) -> bytes:
        def append(text: bytes) -> bytes:
            scopes = re.findall(rb"(?m)^[ \t]*target[ \t]+([^\n#]*)", text)
            is_open = [ir.ANY.encode(), *scopes][-1].strip() == self._scope
            opener = b"\ntarget %b\n" % self._scope * (bool(self.ops) and not is_open)
            return text + opener + b"".join(map(statement_of, self.ops))

        return edited_text(dops, append)
