"""One request's view of one root. It is read as late and as narrowly as can be, and only once."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING

from coordinator.snapshots.caveats import Caveats
from coordinator.snapshots.git.importer import Importer
from coordinator.snapshots.git.repository import Commit
from coordinator.snapshots.scan import Scanner
from protocol.objects import Node, Tree, is_inside, join, within
from store import Store

if TYPE_CHECKING:
    from coordinator.snapshots.watching import Watch


class Snapshot(ABC):
    """Whatever happens on disk, a path that has been answered for keeps its answer."""

    dirty = False  # something that was read differs from the commit

    def __init__(self, store: Store) -> None:
        self._trees = store.trees
        self._captured: dict[bytes, Node | None] = {}
        self._directories: dict[bytes, Tree] = {}
        self._lock = threading.Lock()

    def node(self, path: bytes) -> Node | None:
        parent, _, name = path.rpartition(b"/")
        if name and (entries := self._directories.get(parent)) is not None:
            return entries.get(name)
        if not name or not self._covers(parent):
            self.capture([path])
            # Another thread may have captured an ancestor first, and then that has the answer.
            if path in self._captured or not (name and self._covers(parent)):
                return self._captured.get(path)
        entries = self._directories[parent] = self._trees.entries(self.node(parent))
        return entries.get(name)

    def capture(self, paths: Iterable[bytes]) -> None:
        """Read these paths now, together. Only ever a matter of speed."""
        with self._lock:
            wanted = sorted({path for path in paths if is_inside(path) and not self._covers(path)})
            for path, node in zip(wanted, self._read(wanted) if wanted else [], strict=True):
                skip = len(path) + bool(path)
                earlier = {
                    inner[skip:]: old
                    for inner, old in self._captured.items()
                    if within(inner, path)
                }
                self._captured[path] = self._trees.edit(node, earlier)

    def ignores(self, path: bytes) -> bool:
        """Whether `path` is on disk, yet deliberately no part of the snapshot."""
        return False

    def caveats(self) -> Caveats:
        """Return at least those at, above or below the paths that have been read."""
        return {}

    def _covers(self, path: bytes) -> bool:
        while path and path not in self._captured:
            path = path.rpartition(b"/")[0]
        return path in self._captured

    @abstractmethod
    def _read(self, paths: Sequence[bytes]) -> list[Node | None]: ...


class PlainSnapshot(Snapshot):
    def __init__(self, store: Store, scanner: Scanner, watch: "Watch | None" = None) -> None:
        super().__init__(store)
        self._scanner = scanner
        self._watch = watch

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        watch = self._watch
        return watch.read(paths, self._scanner.nodes) if watch else self._scanner.nodes(paths)


class SparingSnapshot(PlainSnapshot):
    """Of a directory that may hold anything. Globs read what they match, and not its neighbours."""

    def __init__(self, store: Store, scanner: Scanner) -> None:
        super().__init__(store, scanner)
        self.names = cache(scanner.names)


class Subfolder(Snapshot):
    def __init__(self, store: Store, outer: Snapshot, folder: bytes) -> None:
        super().__init__(store)
        self._outer = outer
        self._folder = folder

    def caveats(self) -> Caveats:
        return {
            path[len(self._folder) + 1 :]: caveat
            for path, caveat in self._outer.caveats().items()
            if within(path, self._folder)
        }

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        return [self._outer.node(join(self._folder, path)) for path in paths]


class EditedSnapshot(Snapshot):
    """Another, as it would be if some of its files were replaced."""

    def __init__(self, store: Store, base: Snapshot, edits: Mapping[bytes, Node | None]) -> None:
        super().__init__(store)
        self._base = base
        self._edits = edits

    def caveats(self) -> Caveats:
        return self._base.caveats()

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        self._base.capture(paths)
        return [self._edited(path) for path in paths]

    def _edited(self, path: bytes) -> Node | None:
        skip = len(path) + bool(path)
        inner = {each[skip:]: node for each, node in self._edits.items() if within(each, path)}
        return self._trees.edit(self._base.node(path), inner)


class CommitSnapshot(Snapshot):
    """A commit, straight from the object database. None is a branch with no commit yet."""

    def __init__(self, store: Store, importer: Importer, commit: Commit | None) -> None:
        super().__init__(store)
        self._importer = importer
        self._commit = commit

    def caveats(self) -> Caveats:
        return dict(self._importer.caveats)

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        commit = self._commit
        return [commit and self._importer.node(commit.tree, path) for path in paths]
