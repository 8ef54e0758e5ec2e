"""Snapshots: what one request sees of one root, read as late and as narrowly as can be."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from coordinator.snapshots.caveats import Caveats
from coordinator.snapshots.git.importer import Importer
from coordinator.snapshots.git.repository import Commit
from coordinator.snapshots.scan import Scanner
from protocol.objects import Node, Tree, is_inside, join, within
from store import Store

if TYPE_CHECKING:
    from coordinator.snapshots.watching import Watch


T = TypeVar("T")


def relative_to(folder: bytes, by_path: Mapping[bytes, T]) -> dict[bytes, T]:
    """Return the items at or below `folder`, by their paths from there."""
    start = len(folder) + 1 if folder else 0
    return {path[start:]: item for path, item in by_path.items() if within(path, folder)}


def _add_by_folder(
    index: dict[bytes, dict[bytes, Node | None]], path: bytes, node: Node | None
) -> None:
    """File a node under its path and each folder above that, by its path from there."""
    steps = path.split(b"/") if path else []
    for depth in range(len(steps) + 1):
        index.setdefault(b"/".join(steps[:depth]), {})[b"/".join(steps[depth:])] = node


class Snapshot(ABC):
    """A root's content. Once a path has been read, it stays the same whatever happens on disk."""

    dirty = False  # whether something that was read differs from the commit

    def __init__(self, store: Store) -> None:
        self._trees = store.trees
        self._captured: dict[bytes, Node | None] = {}
        self._captured_below: dict[bytes, dict[bytes, Node | None]] = {}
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
        """Read these paths now, together. It is quicker than reading each when it is asked for."""
        with self._lock:
            wanted = sorted({path for path in paths if is_inside(path) and not self._covers(path)})
            for path, node in zip(wanted, self._read(wanted) if wanted else [], strict=True):
                # Whatever was read below it earlier keeps its answer.
                self._captured[path] = self._trees.edit(node, self._captured_below.get(path, {}))
                _add_by_folder(self._captured_below, path, self._captured[path])

    def ignores(self, path: bytes) -> bool:
        """Tell whether `path` is on disk, yet deliberately no part of the snapshot."""
        return False

    def caveats(self) -> Caveats:
        """Return the caveats: at least those at, above or below the paths that have been read."""
        return {}

    def _covers(self, path: bytes) -> bool:
        """Tell whether `path`, or a directory above it, has been read."""
        while path and path not in self._captured:
            path = path.rpartition(b"/")[0]
        return path in self._captured

    @abstractmethod
    def _read(self, paths: Sequence[bytes]) -> list[Node | None]: ...


class PlainSnapshot(Snapshot):
    """A directory as it is on disk, with no regard to git."""

    def __init__(self, store: Store, scanner: Scanner, watch: "Watch | None" = None) -> None:
        super().__init__(store)
        self._scanner = scanner
        self._watch = watch

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        watch = self._watch
        return watch.read(paths, self._scanner.nodes) if watch else self._scanner.nodes(paths)


class NarrowSnapshot(PlainSnapshot):
    """The workspace's directory. It may be huge, so a glob hashes only what it matches."""

    def __init__(self, store: Store, scanner: Scanner) -> None:
        super().__init__(store, scanner)
        self.names = cache(scanner.names)


class Subfolder(Snapshot):
    """One folder of another snapshot, as a root of its own."""

    def __init__(self, store: Store, outer: Snapshot, folder: bytes) -> None:
        super().__init__(store)
        self._outer = outer
        self._folder = folder

    def caveats(self) -> Caveats:
        return relative_to(self._folder, self._outer.caveats())

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        return [self._outer.node(join(self._folder, path)) for path in paths]


class EditedSnapshot(Snapshot):
    """Another snapshot, as it would be if some of its files were replaced."""

    def __init__(self, store: Store, base: Snapshot, edits: Mapping[bytes, Node | None]) -> None:
        super().__init__(store)
        self._base = base
        self._edits_below: dict[bytes, dict[bytes, Node | None]] = {}
        for path, node in edits.items():
            _add_by_folder(self._edits_below, path, node)

    def caveats(self) -> Caveats:
        return self._base.caveats()

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        self._base.capture(paths)
        return [
            self._trees.edit(self._base.node(path), self._edits_below.get(path, {}))
            for path in paths
        ]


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
