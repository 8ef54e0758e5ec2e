"""Carrying out a list of changes below one directory."""

import errno
import os
import stat
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

from coordinator.output.files import Body, create_file, make_accessible
from coordinator.runtime.progress import Progress
from coordinator.snapshots.content import Content
from coordinator.snapshots.scan import SECOND, Scanner, Stamp, stamp_of
from protocol.objects import Kind
from store.trees import Change

_WORTH_LEARNING = 200  # fewer files are soon hashed by the next scan


class Writer:
    """Writes changes below a scanner's root. An existing file is replaced by a rename.

    `temporary` is a path that nobody else uses, on the same file system as the directory.
    """

    def __init__(
        self, scanner: Scanner, content: Content, temporary: bytes, progress: Progress
    ) -> None:
        self._scanner = scanner
        self._root = scanner.root
        self._content = content
        self._temporary = temporary
        self._progress = progress
        # The directories that are known to be real, and whether this run made each.
        self._fresh: dict[bytes, bool] = {self._root: False}

    def apply(self, changes: Sequence[Change], scope: Iterable[bytes]) -> None:
        """Make the changes, and mend the odd modes and empty folders that the scanner found.

        `scope` has the paths that were scanned. After a large change, the stat cache learns what is
        now there.
        """
        with suppress(FileNotFoundError):
            os.unlink(self._temporary)  # a killed run may have left it
        for path, mode in self._scanner.odd_modes.items():
            if stat.S_ISREG(mode):
                os.chmod(path, 0o755 if mode & stat.S_IXUSR else 0o644)
            else:
                os.unlink(path)  # a socket or a pipe, which holds nothing
        emptied = {above for path in self._scanner.empty_folders for above in self._ancestors(path)}
        for change in changes:
            if change.new is None:
                with suppress(FileNotFoundError):
                    os.unlink(self._root + change.path)
                emptied.update(self._ancestors(self._root + change.path))
        for folder in sorted(emptied, reverse=True):
            _remove_if_empty(folder)
        writes = [(self._root + path, new) for path, _, new in changes if new]
        self._progress.begin("writing files", len(writes))
        contents = self._content.read_to_copy([node.blob for _, node in writes])
        written = {}
        for (path, node), data in zip(writes, contents, strict=True):
            written[path] = self._write(path, node.kind, data), node
            self._progress.advance()
        if len(writes) > _WORTH_LEARNING:
            self._scanner.expect(written)
            touched = emptied | self._fresh.keys()
            for path in scope:
                self._scanner.node(path, touched)

    def _ancestors(self, path: bytes) -> Iterable[bytes]:
        while len(path := path.rpartition(b"/")[0]) >= len(self._root):
            yield path + b"/"

    def _write(self, path: bytes, kind: Kind, data: Body) -> Stamp:
        if self._ensure_folder(path[: path.rindex(b"/") + 1]):
            return stamp_of(create_file(path, kind, data))  # there is no old version to protect
        created = create_file(self._temporary, kind, data)
        with suppress(FileNotFoundError):
            # Builders go by whole seconds, and must see every change.
            after = (os.lstat(path).st_mtime_ns // SECOND + 1) * SECOND
            if created.st_mtime_ns < after:
                os.utime(self._temporary, ns=(time.time_ns(), after), follow_symlinks=False)
        os.rename(self._temporary, path)
        return stamp_of(os.lstat(path))

    def _ensure_folder(self, folder: bytes) -> bool:
        """See that `folder` is a real directory, and return whether this run made it."""
        fresh = self._fresh.get(folder)
        if fresh is None:
            self._ensure_folder(folder[: folder.rindex(b"/", 0, -1) + 1])
            try:
                os.mkdir(folder[:-1], 0o755)
                make_accessible(folder)
                fresh = True
            except FileExistsError:
                if not stat.S_ISDIR(os.lstat(folder[:-1]).st_mode):
                    code = errno.ENOTDIR
                    raise NotADirectoryError(code, os.strerror(code), folder[:-1]) from None
                fresh = False
            self._fresh[folder] = fresh
        return fresh


def _remove_if_empty(folder: bytes) -> None:
    try:
        os.rmdir(folder)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST, errno.ENOENT):
            raise
