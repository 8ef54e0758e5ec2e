"""The output directory: whose it is, what is in it, and bringing it to what is wanted."""

import errno
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from coordinator.output import marker
from coordinator.output.bulk_scan import scan_root
from coordinator.output.bulk_write import split_new_folders, write_folders
from coordinator.output.files import make_accessible
from coordinator.output.saved import save
from coordinator.output.writer import Writer
from coordinator.runtime.locks import lock_directory
from coordinator.runtime.progress import Progress
from coordinator.snapshots.content import Content
from coordinator.snapshots.scan import Scanner
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, first_few, quote, show
from protocol.objects import EMPTY_TREE, Node, Tree, TreeId, directory
from store import MissingContent, Store
from store.trees import Change

if TYPE_CHECKING:
    from coordinator.snapshots.watching import Watch

# A directory with only these is empty: a killed run's leftover, and a new file system's folder.
_NO_CONTENT = {marker.TEMPORARY, b"lost+found"}


class Written(NamedTuple):
    """What was done, or in a dry run would be done, to bring a directory to a tree."""

    changes: list[Change]
    warnings: list[Diagnostic]
    bulk_written: int = 0  # files in new top-level directories, which `changes` leaves out

    @property
    def written(self) -> int:
        return self.bulk_written + len(self.changes) - self.removed

    @property
    def removed(self) -> int:
        return sum(change.new is None for change in self.changes)


class OutputDirectory:
    """The directory that a tree is composed into, as one request sees it.

    `is_local` picks the top-level names that are the user's, and are neither read nor touched.
    `in_build` picks the paths at which a builder works. What it has added there is left alone.
    """

    def __init__(
        self,
        store: Store,
        path: bytes,
        is_local: Callable[[bytes], bool],
        in_build: Callable[[bytes], bool],
        progress: Progress,
        watch: "Watch | None",
    ) -> None:
        self.path = path
        self._store = store
        self._trees = store.trees
        self._is_local = is_local
        self._in_build = in_build
        self._progress = progress
        self._scanner = Scanner(store, path, progress, keep=False, skips=is_local)
        self._watch = watch
        self._lock: int | None = None
        self._marked: list[TreeId] | None = None
        self._seen: dict[bytes, Node | None] = {}

    def claim(self, adopt: bool, create: bool) -> None:
        """Lock the directory, and refuse one that is somebody else's unless we are to `adopt` it.

        A missing one is made only with `create`. This may be called more than once.
        """
        if self._lock is not None:
            return
        if not os.path.lexists(self.path):
            if not create:
                return
            os.makedirs(self.path, 0o755, exist_ok=True)
            make_accessible(self.path)
        self._lock = lock_directory(self.path, self._progress)
        self._seen.clear()
        self._marked = marker.read_marker(self.path)
        if self._marked is None and not adopt and set(os.listdir(self.path)) - _NO_CONTENT:
            message = f"{show(self.path)} is not empty, and was not composed by dports"
            remedy = "choose a new directory, or adopt this one with --replace-output"
            raise Problem(Code.E_COMPOSE_OUTPUT_NOT_EMPTY, message, remedy)

    def check_writable(self) -> None:
        """Raise OSError if the directory cannot be written. Call it before the work.

        It creates nothing.
        """
        existing = self.path
        while not os.path.lexists(existing):
            existing = os.path.dirname(existing)
        if not os.path.isdir(existing):
            raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), existing)
        if not os.access(existing, os.W_OK | os.X_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES), existing)

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def look(self, path: bytes) -> Node | None:
        """Return what is at `path`, which is read from disk only once."""
        if b"" in self._seen:
            return self._trees.lookup(self._seen[b""], path)
        if path not in self._seen:
            self._seen[path] = self._scanner.node(path) if path else self._look_at_all()
        return self._seen[path]

    def _look_at_all(self) -> Node | None:
        scanner = self._scanner
        if not (watch := self._watch):
            return self._scan_root()

        def read(paths: Sequence[bytes]) -> list[Node | None]:
            nodes = [scanner.node(path) if path else self._scan_root() for path in paths]
            # No tree shows these, and this run may not mend them, so the next must see them too.
            flaws = [*scanner.odd_modes, *scanner.empty_folders]
            watch.recheck(kind[len(scanner.root) :].rstrip(b"/") for kind in flaws)
            return nodes

        return watch.read([b""], read)[0]

    def _scan_root(self) -> Node | None:
        sizes = {}
        with suppress(MissingContent):
            for tree in (self._marked or [])[:1]:
                folders = self._trees.entries(directory(tree)).items()
                sizes = {
                    name: len(self._trees.entries(node)) for name, node in folders if node.is_tree
                }
        return scan_root(self._store, self._scanner, sizes, self._progress)

    def write(
        self,
        wanted: Mapping[bytes, Node | None],
        kept: Collection[bytes],
        content: Content,
        dry_run: bool,
    ) -> Written:
        """Put each node of `wanted` at its path, and first save any hand edits that this undoes.

        `kept` are the paths at which `wanted` only repeats what is there.
        """
        piecemeal, new_folders = wanted, Tree()
        if b"" in wanted:
            local = dict.fromkeys(filter(self._is_local, self._trees.entries(wanted[b""])))
            piecemeal = wanted = {b"": self._trees.edit(wanted[b""], local)}
            is_first_write = self._marked in (None, [EMPTY_TREE])
            if is_first_write and not dry_run and not self._scanner.empty_folders:
                rest, new_folders = split_new_folders(self._trees, self.look(b""), wanted[b""])
                piecemeal = {b"": rest}
        changes = [
            change
            for path, node in sorted(piecemeal.items())
            for change in self._trees.diff(self.look(path), node, path)
            if not self._is_build_file(change)
        ]
        if self._seen.get(b"", True):  # it may have been read minutes ago, and edited since
            changes = [self._as_of_now(change) for change in changes]
        by_hand = [change for change in changes if not self._is_as_written(change.path, change.old)]
        edited = [change.path for change in by_hand if change.old]
        deleted = [change.path for change in by_hand if not change.old]
        store = bytes(self._store.path)
        saved = save(store, self.path, edited) if edited and not dry_run else None
        warnings = list(_warnings(edited, deleted, saved))
        if dry_run:
            return Written(changes, warnings)
        try:
            after = self._marks_after(wanted, kept)
            if changes or new_folders or self._marked is None:
                self._mark([*(self._marked or [EMPTY_TREE]), *after])
            temporary = os.path.join(self.path, marker.TEMPORARY)
            self._ignore_build_folders()
            Writer(self._scanner, content, temporary, self._progress).apply(changes, wanted)
            assert self._lock is not None
            bulk_written = write_folders(
                self._store, content, self.path, new_folders, self._lock, self._progress
            )
            self._mark(after)
        except BaseException:
            self._progress.messages.extend(warnings)  # there will be no report to carry them
            raise
        return Written(changes, warnings, bulk_written)

    def _is_build_file(self, change: Change) -> bool:
        """Tell whether the change would remove a file that a builder has added."""
        is_extra = change.new is None and self._in_build(change.path)
        return is_extra and not self._is_as_written(change.path, change.old)

    def _ignore_build_folders(self) -> None:
        """Keep the writer from mending the modes and the empty directories of a build."""
        scanner = self._scanner
        for kind in [*scanner.odd_modes, *scanner.empty_folders]:
            if self._in_build(kind[len(scanner.root) :]):
                scanner.odd_modes.pop(kind, None)
                scanner.empty_folders.discard(kind)

    def _as_of_now(self, change: Change) -> Change:
        """Return the change with its old side read from disk again."""
        found = self._scanner.node(change.path)
        return change if found and found.is_tree else change._replace(old=found)

    def _is_as_written(self, path: bytes, found: Node | None) -> bool:
        """Tell whether we left `path` as it is now. If that is unknown, it counts as the user's."""
        for tree in self._marked or [EMPTY_TREE]:
            try:
                ours = self._trees.lookup(directory(tree), path) if tree != EMPTY_TREE else None
            except MissingContent:
                ours = None
            if found == (None if ours and ours.is_tree else ours):
                return True
        return False

    def _marks_after(
        self, wanted: Mapping[bytes, Node | None], kept: Collection[bytes]
    ) -> list[TreeId]:
        """Return the trees that the marker is to name once `wanted` is written.

        A kept unit stays marked as we wrote it, so a hand edit in it is still saved one day.
        """
        marks = []
        for tree in self._marked or [EMPTY_TREE]:
            base = directory(tree)
            try:
                as_written = {path: self._trees.lookup(base, path) for path in kept}
                after = self._trees.edit(base, {**wanted, **as_written})
            except MissingContent:
                after = self._trees.edit(None, {**wanted, **dict.fromkeys(kept)})
                if b"" not in wanted:
                    marks.append(tree)
            marks.append(after.tree if after else EMPTY_TREE)
        return marks

    def _mark(self, trees: list[TreeId]) -> None:
        trees = list(dict.fromkeys(trees))
        self._store.usage.marked(os.path.join(self.path, marker.NAME), trees)
        if trees != self._marked:
            self._store.database.commit()  # the marker is of use only with its trees
            marker.write_marker(self.path, trees)
            self._marked = trees


def _warnings(
    edited: list[bytes], deleted: list[bytes], saved: bytes | None
) -> Iterable[Diagnostic]:
    remedy = "make lasting changes in an overlay"
    if edited:
        fate = f"saved in {show(saved)}" if saved else "a real run would save them first"
        names = first_few(map(quote, edited))
        message = f"the output had files that dports did not write ({names}): {fate}"
        yield diagnose(Code.W_COMPOSE_OUTPUT_EDITED, message, remedy)
    if deleted:
        message = f"files had been deleted from the output ({first_few(map(quote, deleted))})"
        yield diagnose(Code.W_COMPOSE_OUTPUT_EDITED, message, remedy)
