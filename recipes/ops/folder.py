"""A directory in memory, which ops edit without touching a disk."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

from protocol import limits
from protocol.diagnostics import Code, Problem, quote
from protocol.messages import Edits, NewFile
from protocol.objects import Kind, Node, within
from recipes.makefile import Makefile
from recipes.ops.matching import AtLines, Missing
from recipes.ops.numbering import Numbering, numbering
from recipes.overlay import ir

Entry: TypeAlias = Node | NewFile


class FileWrite(NamedTuple):
    """The record that a step wrote or removed a file, which until then was `before`."""

    step: ir.Step | None
    path: bytes
    before: Entry | None


class Folder:
    """Files by path. Bytes are fetched only to be read, so a copy costs nothing."""

    def __init__(self, what: str, nodes: Mapping[bytes, Entry], fetch: Callable[[Node], bytes]):
        self.what = what  # what messages call it
        self._original = nodes
        self._fetch = fetch
        self.entries: dict[bytes, Entry] = dict(nodes)
        self.takes_ops = True  # false for a framework folder, so that no remedy speaks of ops
        self.step: ir.Step | None = None  # the one that is being applied
        self.parsed: Makefile | None = None  # the last one, which speeds up the next parse
        self.changes: list[FileWrite] = []  # the oldest first
        self._folders: set[bytes] | None = None  # those that have ever held a file, once asked

    def holding(self, entries: Mapping[bytes, Entry]) -> "Folder":
        """Return a folder that fetches bytes as this one does, but has these files."""
        other = Folder(self.what, entries, self._fetch)
        other.parsed = self.parsed
        return other

    def edits(self) -> Edits:
        """Return how the files now differ from those that the folder began with."""
        edits: Edits = dict.fromkeys(self._original.keys() - self.entries.keys())
        original = self._original.get
        edits.update((path, new) for path, new in self.entries.items() if new != original(path))
        return edits

    def resolve(self, path: bytes) -> bytes:
        """Normalize a path. Raise a Problem if it leaves the folder, or goes through a file."""
        cleaned = ir.clean_path(path)
        if cleaned is None and path.count(b"/") >= ir.DEEPEST and b".." not in path:
            raise limits.too_deep(quote(path))
        if cleaned is None:
            message = f"{quote(path)} is not a path inside {self.what}"
            raise _invalid(message, "write a relative path that stays inside it")
        parent = cleaned
        while parent := parent.rpartition(b"/")[0]:
            if entry := self.entries.get(parent):
                found = "a symlink" if entry.kind is Kind.SYMLINK else "a file"
                message = f"{quote(path)} goes through {quote(parent)}, which is {found}"
                raise _invalid(message, "name a path of real directories")
        return cleaned

    def entry(self, path: bytes) -> Entry:
        """Return the file or symlink at `path`, or raise Missing."""
        if entry := self.entries.get(self.resolve(path)):
            return entry
        raise Missing(f"file {quote(path)} in {self.what}", path, self.entries)

    def read(self, path: bytes) -> bytes:
        """Return the bytes of the file at `path`, which must not be a symlink."""
        entry = self.entry(path)
        if entry.kind is Kind.SYMLINK:
            message = f"{quote(path)} is a symlink, and symlinks are never followed"
            raise _invalid(message, "name the file itself")
        return self.data(entry)

    def data(self, entry: Entry) -> bytes:
        return entry.data if isinstance(entry, NewFile) else self._fetch(entry)

    def edit(self, path: bytes, change: Callable[[bytes], bytes]) -> None:
        """Replace a file's bytes by what `change` makes of them."""
        old = self.read(path)
        try:
            new = change(old)
        except AtLines as problem:
            message = problem.describe(self.numbering(self.resolve(path)))
            raise Problem(problem.diagnostic.code, message, problem.diagnostic.remedy) from None
        if new != old:
            self._change(self.resolve(path), NewFile(self.entry(path).kind, new))

    def numbering(self, path: bytes) -> Numbering:
        """Return how a file's lines were numbered before steps began to edit it."""
        now = first = self.entries.get(path)
        for step, _, before in reversed(self.changes_of(path)):
            if not (before and isinstance(step, ir.MkOp | ir.TextOp | ir.PatchApply)):
                break
            first = before
        return (
            numbering(self.data(first), self.data(now)) if first and now and first != now else str
        )

    def place(self, path: bytes, entry: Entry) -> None:
        """Add or replace the file at `path`, which must not be a directory."""
        cleaned = self.resolve(path)
        if path.endswith(b"/") or (cleaned not in self.entries and self.below(cleaned)):
            raise _invalid(f"{quote(path)} is a directory", "add the file's name to the path")
        self._change(cleaned, entry)

    def remove(self, path: bytes) -> None:
        self.entry(path)
        self._change(self.resolve(path), None)

    def below(self, path: bytes) -> list[bytes]:
        """Return the file at `path`, or those in the directory of that name."""
        if self._folders is None:
            self._folders = {folder for found in self.entries for folder in _folders_of(found)}
        if path not in self._folders:  # most calls, which must not cost a look at every file
            return [path] if path in self.entries else []
        return [found for found in self.entries if within(found, path)]

    def changes_of(self, path: bytes) -> list[FileWrite]:
        """Return the writes to one file, oldest first."""
        return [change for change in self.changes if change.path == path]

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Undo the changes made in a `with` block if it raises a `Problem`."""
        kept = len(self.changes)
        try:
            yield
        except Problem:
            while len(self.changes) > kept:
                _, path, before = self.changes.pop()
                self._set(path, before)
            raise

    def _change(self, path: bytes, entry: Entry | None) -> None:
        self.changes.append(FileWrite(self.step, path, self.entries.get(path)))
        self._set(path, entry)

    def _set(self, path: bytes, entry: Entry | None) -> None:
        if entry is None:
            del self.entries[path]
        else:
            self.entries[path] = entry
            if self._folders is not None:
                self._folders.update(_folders_of(path))


def _folders_of(path: bytes) -> Iterator[bytes]:
    while path:
        yield (path := path.rpartition(b"/")[0])


def _invalid(message: str, remedy: str) -> Problem:
    return Problem(Code.E_APPLY_INVALID_PATH, message, remedy)
