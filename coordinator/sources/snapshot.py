"""One request's view of one root. It is read as late and as narrowly as can be, and only once."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TYPE_CHECKING

from coordinator.progress import Progress
from coordinator.sources.checkout import status_basis, uncommitted
from coordinator.sources.git import Commit, Repository
from coordinator.sources.glance import glance
from coordinator.sources.importer import Importer
from coordinator.sources.scan import Scanner
from protocol.objects import Node, Tree, is_inside, join, within
from store import Store

if TYPE_CHECKING:
    from coordinator.watching import Watch

# Each narrow look at a checkout loads its whole index, so many cost more than one wide look.
_NARROW_PATHS = 64


def _all_wide(paths: Sequence[bytes]) -> bool:
    return not any(b"/" in path for path in paths)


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

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        return [self._outer.node(join(self._folder, path)) for path in paths]


class EditedSnapshot(Snapshot):
    """Another, as it would be if some of its files were replaced."""

    def __init__(self, store: Store, base: Snapshot, edits: Mapping[bytes, Node | None]) -> None:
        super().__init__(store)
        self._base = base
        self._edits = edits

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

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        commit = self._commit
        return [commit and self._importer.node(commit.tree, path) for path in paths]


class CheckoutSnapshot(Snapshot):
    """The commit that is checked out, with the work tree's changes laid on top."""

    def __init__(
        self,
        store: Store,
        repository: Repository,
        importer: Importer,
        commit: Commit | None,
        progress: Progress,
        watch: "Watch | None",
    ) -> None:
        super().__init__(store)
        self._store = store
        self._repository = repository
        self._commit = commit
        self._committed = CommitSnapshot(store, importer, commit)
        self._scanner = Scanner(store, repository.root, progress, keep=True)
        self._progress = progress
        self._watch = watch
        self._paths_seen = 0
        self._all_changes: dict[bytes, bool] | None = None

    def ignores(self, path: bytes) -> bool:
        if not (is_inside(path) and os.path.lexists(os.path.join(self._repository.root, path))):
            return False
        ignored = ("ls-files", "--others", "--ignored", "--exclude-standard")
        return bool(self._repository.run(*ignored, "--", b":(literal)" + path))

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        if (watch := self._watch) and _all_wide(paths):
            self._all_changes = None  # the watch must not be told of an earlier moment
            nodes = watch.read(paths, self._look, (self._commit, status_basis(self._repository)))
        else:
            nodes = self._look(paths)
        self.dirty |= nodes != list(map(self._committed.node, paths))
        return nodes

    def _look(self, paths: Sequence[bytes]) -> list[Node | None]:
        changes: dict[bytes, bool] = {}
        if _all_wide(paths):
            with ThreadPoolExecutor(1) as beside:  # it mostly waits for other processes
                asked = beside.submit(self._changes, paths)
                self._committed.capture(paths)
                changes = asked.result()
        else:
            unclear = []
            for path in paths:
                edited = glance(self._store, self._repository, path, self._committed.node(path))
                changes |= dict.fromkeys(edited or (), True)
                unclear += [self._known_to_git(path)] if edited is None else []
            changes |= self._changes(unclear) if unclear else {}
        return [self._with_changes(path, changes) for path in paths]

    def _with_changes(self, path: bytes, changes: dict[bytes, bool]) -> Node | None:
        if any(present and within(path, changed) for changed, present in changes.items()):
            return self._scanner.node(path)
        skip = len(path) + bool(path)
        edits = {
            changed[skip:]: self._scanner.node(changed) if present else None
            for changed, present in changes.items()
            if within(changed, path)
        }
        return self._trees.edit(self._committed.node(path), edits)

    def _known_to_git(self, path: bytes) -> bytes:
        """`path`, or the first step to it that the commit lacks.

        That may be another repository, and git says nothing when asked of a path inside one.
        """
        while parent := path.rpartition(b"/")[0]:
            in_git = self._commit and self._repository.folder(self._commit.tree, parent)
            if in_git or self._committed.node(parent):
                break
            path = parent
        return path

    def _changes(self, paths: Sequence[bytes]) -> dict[bytes, bool]:
        commit = self._commit and self._commit.id
        self._paths_seen += max(len(paths), 8)
        if self._paths_seen <= _NARROW_PATHS:
            return uncommitted(self._store, self._repository, commit, paths, self._progress)
        if self._all_changes is None:
            self._all_changes = uncommitted(
                self._store, self._repository, commit, [b""], self._progress
            )
        return self._all_changes
