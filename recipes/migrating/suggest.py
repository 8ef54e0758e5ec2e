"""What to add to an overlay, so that its port comes out as an edited copy."""

import re
from collections.abc import Collection, Mapping
from itertools import count

from protocol.messages import NewFile
from protocol.objects import Kind, join
from recipes import ir
from recipes.dsl.printer import statement_of, word
from recipes.migrating.derive import edit_ops, gist
from recipes.overlay import DIFFS, PAYLOAD
from recipes.port import MAKEFILE
from recipes.saved import edited_text
from recipes.unified import unified

Files = Mapping[bytes, NewFile]


def differing(before: Files, after: Files, respace: bool) -> list[bytes]:
    def view(path: bytes, file: NewFile | None) -> object:
        return (file.kind, gist(file.data)) if file and respace and path == MAKEFILE else file

    paths = sorted({*before, *after})
    return [path for path in paths if view(path, before.get(path)) != view(path, after.get(path))]


class Suggestion:
    """`taken` are the paths that the overlay directory has. `whole` copies every changed file."""

    def __init__(
        self,
        before: Files,
        after: Files,
        taken: Collection[bytes],
        respace: bool,
        whole: bool,
        scope: str,
    ) -> None:
        self.files: dict[bytes, NewFile] = {}  # for the overlay directory
        paths = differing(before, after, respace)
        self.ops: list[ir.Op] = [ir.FileRemove(path=path) for path in paths if path not in after]
        self._taken = taken
        self._scope = scope.encode()
        lane = PAYLOAD if scope == ir.ANY else join(PAYLOAD, self._scope)
        for path in (path for path in paths if path in after):
            old, new = before.get(path), after[path]
            is_text = (
                old
                and old.kind == new.kind
                and old.kind.is_regular
                and b"\0" not in old.data + new.data
            )
            if path.startswith(PAYLOAD + b"/") and not whole:
                self.files[lane + path.removeprefix(PAYLOAD)] = new
            elif whole or not (old and is_text):
                self.ops.append(
                    ir.FileMaterialize(src=self._add(b"files/", path, b"", new), dst=path)
                )
            elif ops := edit_ops(path, old.data, new.data, respace):
                self.ops += ops
            else:
                patch = NewFile(Kind.FILE, unified(path + b".orig", path, old.data, new.data))
                self.ops.append(ir.PatchApply(path=self._add(DIFFS + b"/", path, b".diff", patch)))

    def _add(self, folder: bytes, path: bytes, suffix: bytes, file: NewFile) -> bytes:
        stem = folder + path.removeprefix(folder).replace(b"/", b"_").lstrip(b"@")
        names = (stem + b"-%d" % number * (number > 1) + suffix for number in count(1))
        name = next(name for name in names if name not in self._taken and name not in self.files)
        self.files[name] = file
        return name

    def appended_to(self, dops: bytes | None, origin: bytes) -> bytes:
        def append(text: bytes) -> bytes:
            scopes = re.findall(rb"(?m)^[ \t]*target[ \t]+([^\n#]*)", text)
            is_open = [ir.ANY.encode(), *scopes][-1].strip() == self._scope
            opener = b"\ntarget %b\n" % self._scope * (bool(self.ops) and not is_open)
            return text + opener + b"".join(map(statement_of, self.ops))

        return edited_text(b"port %b\n" % word(origin) if dops is None else dops, append)
