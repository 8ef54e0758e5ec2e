"""The snapshot of a git checkout: its commit, with the work tree's changes laid on top."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from coordinator.runtime.progress import Progress
from coordinator.snapshots.caveats import Caveat, Caveats, is_lfs_pointer
from coordinator.snapshots.editors import has_editor_name
from coordinator.snapshots.git.attributes import Attributes
from coordinator.snapshots.git.checkout import WorkTreeStatus, status_basis, uncommitted, unmerged
from coordinator.snapshots.git.conversion import as_committed
from coordinator.snapshots.git.importer import Importer
from coordinator.snapshots.git.quick_check import edited_files
from coordinator.snapshots.git.repository import Commit, Repository
from coordinator.snapshots.scan import Scanner
from coordinator.snapshots.snapshot import CommitSnapshot, Snapshot, relative_to
from protocol.objects import Node, is_inside, join, within
from store import Store

if TYPE_CHECKING:
    from coordinator.snapshots.watching import Watch

# Each narrow look at a checkout loads its whole index, so many cost more than one wide look.
_NARROW_PATHS = 64


def _within_any(path: bytes, ancestors: Sequence[bytes]) -> bool:
    return any(within(path, ancestor) for ancestor in ancestors)


class CheckoutSnapshot(Snapshot):
    """A checkout's files as git would commit them.

    Files that git ignores are among the caveats only below the folders in `lists_ignored`.
    """

    def __init__(
        self,
        store: Store,
        repository: Repository,
        importer: Importer,
        commit: Commit | None,
        progress: Progress,
        watch: "Watch | None",
        lists_ignored: Sequence[bytes] = (),
    ) -> None:
        super().__init__(store)
        self._store = store
        self._repository = repository
        self._attributes = Attributes(repository)
        self._commit = commit
        self._committed = CommitSnapshot(store, importer, commit)
        self._scanner = Scanner(store, repository.root, progress, keep=True, is_input=True)
        self._progress = progress
        self._watch = watch
        self._lists_ignored = lists_ignored
        self._paths_seen = 0
        self._whole_status: WorkTreeStatus | None = None
        self._unmerged: list[bytes] | None = None
        self._on_disk: Caveats = {}

    def ignores(self, path: bytes) -> bool:
        if not (is_inside(path) and os.path.lexists(os.path.join(self._repository.root, path))):
            return False
        ignored = ("ls-files", "--others", "--ignored", "--exclude-standard")
        return bool(self._repository.run(*ignored, "--", b":(literal)" + path))

    def caveats(self) -> Caveats:
        committed = {
            path: caveat
            for path, caveat in self._committed.caveats().items()
            if self._still_applies(path, caveat)
        }
        return self._on_disk | committed | dict.fromkeys(self._unmerged or (), Caveat.UNMERGED)

    def _still_applies(self, path: bytes, caveat: Caveat) -> bool:
        """Tell whether a caveat of the commit at `path` also applies to the work tree."""
        if caveat is Caveat.LFS_POINTER:
            return self._covers(path) and self.node(path) == self._committed.node(path)
        where = join(self._repository.root, path)
        if os.path.isdir(where):
            return set(os.listdir(where)) <= {b".git"}
        return not os.path.lexists(where)

    def _read(self, paths: Sequence[bytes]) -> list[Node | None]:
        if self._unmerged is None:
            self._unmerged = unmerged(self._store, self._repository)
        if self._watch and self._watch.remembers(paths):
            nodes, caveats = self._look_with_watch(self._watch, paths)
        else:
            nodes, caveats = self._look(paths)
        self._on_disk = self._on_disk | caveats
        self.dirty = self.dirty or any(
            caveats.get(change.path) is not Caveat.FILTERED
            for path, node in zip(paths, nodes, strict=True)
            for change in self._trees.diff(self._committed.node(path), node, path)
        )
        return nodes

    def _look_with_watch(
        self, watch: "Watch", paths: Sequence[bytes]
    ) -> tuple[list[Node | None], Caveats]:
        """Look only at what has changed. The watch keeps the caveats of the rest, with its tree."""

        def look_again(stale: Sequence[bytes]) -> list[Node | None]:
            nodes, caveats = self._look(stale)
            kept = {p: old for p, old in watch.caveats.items() if not _within_any(p, stale)}
            watch.caveats = kept | caveats
            return nodes

        self._whole_status = None  # the watch must not be told of an earlier moment
        self._attributes = Attributes(self._repository)
        basis = self._commit, self._lists_ignored, status_basis(self._repository)
        with watch.memory_lock:
            nodes = watch.read(paths, look_again, basis)
            return nodes, {p: each for p, each in watch.caveats.items() if _within_any(p, paths)}

    def _look(self, paths: Sequence[bytes]) -> tuple[list[Node | None], Caveats]:
        """Read these paths from the checkout, and return their nodes and their caveats."""
        status = self._compare(paths)
        changed = {
            path: self._scanner.node(path) if is_present else None
            for path, is_present in status.changed.items()
            if _within_any(path, paths)
        }
        files = {path: node for path, node in changed.items() if node and node.kind.is_regular}
        changed |= as_committed(self._store, self._repository, self._attributes, files)
        caveats = {path: Caveat.FILTERED for path in status.filtered if path in changed}
        for path, node in files.items():
            if is_lfs_pointer(self._store.blobs.get(node.blob) or b""):
                caveats[path] = Caveat.LFS_POINTER
        for path in self._ignored_files(status.ignored, paths):
            if path not in changed:
                caveats[path] = Caveat.IGNORED
        return [self._with_changes(path, status, changed) for path in paths], caveats

    def _compare(self, paths: Sequence[bytes]) -> WorkTreeStatus:
        """Find how the work tree differs at these paths, by the cheapest way that is sure."""
        if not any(b"/" in path for path in paths):  # each is the root, or directly in it
            with ThreadPoolExecutor(1) as beside:  # it mostly waits for other processes
                asked = beside.submit(self._status, paths)
                self._committed.capture(paths)
                return asked.result()
        root, unclear = self._repository.root, []
        edited: dict[bytes, bool] = {}
        for path in paths:
            committed = self._committed.node(path)
            found = edited_files(self._trees, root, self._attributes, path, committed)
            if found is None:
                unclear.append(self._known_to_git(path))
            else:
                edited |= dict.fromkeys(found, True)
        status = self._status(unclear) if unclear else WorkTreeStatus({}, [], [])
        return status._replace(changed=edited | status.changed)

    def _with_changes(
        self, path: bytes, status: WorkTreeStatus, changed: dict[bytes, Node | None]
    ) -> Node | None:
        """Return the commit's node at `path`, with the work tree's changes made in it."""
        # A directory that is itself a change is another repository, and is read as it stands.
        is_nested = any(
            is_present and outer != path and within(path, outer)
            for outer, is_present in status.changed.items()
        )
        base = self._scanner.node(path) if is_nested else self._committed.node(path)
        return self._trees.edit(base, relative_to(path, changed))

    def _ignored_files(self, ignored: list[bytes], paths: Sequence[bytes]) -> Iterator[bytes]:
        """Yield the ignored files that lie within both `paths` and the folders that list them.

        Git names an ignored directory as one path, which may lie above or below those.
        """
        for scope in (paths, self._lists_ignored):
            ignored = [
                max(one, other, key=len)
                for one in ignored
                for other in scope
                if within(one, other) or within(other, one)
            ]
        for path in ignored:
            if not has_editor_name(path):
                yield from self._scanner.files_at(path)

    def _known_to_git(self, path: bytes) -> bytes:
        """Return `path`, or the first folder on the way to it that the commit lacks.

        That may be another repository, and git says nothing when asked of a path inside one.
        """
        while parent := path.rpartition(b"/")[0]:
            in_git = self._commit and self._repository.folder(self._commit.tree, parent)
            if in_git or self._committed.node(parent):
                break
            path = parent
        return path

    def _status(self, paths: Sequence[bytes]) -> WorkTreeStatus:
        """Ask git about these paths or, after many such questions, once about all paths."""
        self._paths_seen += max(len(paths), 8)
        if self._paths_seen <= _NARROW_PATHS:
            return self._ask_git(paths)
        if self._whole_status is None:
            self._whole_status = self._ask_git([b""])
        return self._whole_status

    def _ask_git(self, scope: Sequence[bytes]) -> WorkTreeStatus:
        return uncommitted(
            self._store,
            self._repository,
            self._attributes,
            self._commit and self._commit.id,
            scope,
            self._progress,
            with_ignored=bool(self._lists_ignored),
        )
