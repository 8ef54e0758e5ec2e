"""Which paths below a directory have changed, from one inotify instance."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress

from coordinator.snapshots.watching import inotify as ino
from coordinator.snapshots.watching.mounts import Mount, blind_spot, mount_table
from protocol.objects import join

_ARRIVES, _LEAVES = ino.CREATE | ino.MOVED_TO, ino.DELETE | ino.MOVED_FROM
# A write through a mapping has no event of its own, only that of the close.
_CHANGES = _ARRIVES | _LEAVES | ino.MODIFY | ino.ATTRIB | ino.CLOSE_WRITE
_FOLDER_FLAGS = _CHANGES | ino.ONLY_DIRECTORY | ino.DONT_FOLLOW
_GONE = (FileNotFoundError, NotADirectoryError)
_GIT = b".git"
_RULES = (_GIT, b".gitignore", b".gitattributes")  # these change what their neighbours mean
_MOST_PATHS = 5000


class WatchLost(Exception):
    """A change may have gone unseen. A new watch may do better."""


class Unwatchable(Exception):
    """The root is on or holds a file system whose changes inotify may miss."""


class ChangeLog:
    """The paths below `root` that have changed. It is not safe for threads.

    `covers` picks the top-level names to watch. `cookie` is a file of our own: once the event for
    touching it has arrived, so have all earlier events.
    """

    def __init__(self, root: bytes, covers: Callable[[bytes], bool], cookie: bytes) -> None:
        self.inotify = ino.Inotify()
        self.folders: dict[int, bytes] = {}  # by watch
        self.count = 0  # goes up with every change
        self._root = root
        self._covers = covers
        self._cookie = cookie
        self._cookie_watch = 0
        self._identity = (0, 0)
        self._mounts: list[Mount] | None = None
        self._changed: set[bytes] = set()

    def begin(self, stopped: Callable[[], bool]) -> None:
        """Watch every directory, unless `stopped` returns True first."""
        self._check_mounts()
        self._identity = self._root_identity()
        os.close(os.open(self._cookie, os.O_RDONLY | os.O_CREAT, 0o644))
        self._cookie_watch = self.inotify.add(self._cookie, ino.ATTRIB)
        above = self._root
        while above != (above := os.path.dirname(above)):
            with suppress(PermissionError):
                self.inotify.add(above, ino.MOVE_SELF)
        self._follow([b""], stopped)

    def take(self) -> set[bytes]:
        """Return all that has changed since the last call. A directory stands for all in it."""
        if self._root_identity() != self._identity:
            raise WatchLost("it was replaced")
        self._check_mounts()
        self.drain()  # so that the cookie which comes next is ours
        os.utime(self._cookie)
        if not self.drain():  # events queue in order, within the call that causes them
            raise WatchLost("the kernel did not report a change of our own")
        changed, self._changed = self._changed, set()
        return changed

    def drain(self) -> bool:
        """Record the events that are queued, and return whether the cookie's was among them."""
        cookie = False
        changed, arrived, left, shrunk = set(), [], [], set()
        for watch, mask, name in self.inotify.events():
            folder = self.folders.get(watch)
            if mask & (ino.OVERFLOW | ino.UNMOUNT):
                raise WatchLost("too much changed at once")
            if mask & ino.MOVE_SELF:  # even if it is back, our paths led elsewhere for a while
                raise WatchLost("it was moved")
            if mask & ino.IGNORED:
                if self.folders.pop(watch, None) == b"" or watch == self._cookie_watch:
                    raise WatchLost("it was removed")
            elif watch == self._cookie_watch:
                cookie = True
            elif name and folder is not None and (folder or self._covers(name)):
                path = join(folder, name)
                changed.add(folder if name in _RULES else path)
                if mask & _LEAVES and folder:
                    shrunk.add(folder)
                if mask & ino.IS_DIRECTORY and name != _GIT:
                    if mask & _ARRIVES:
                        arrived.append(path)
                    if mask & ino.MOVED_FROM:
                        left.append(path + b"/")
        if left:
            self._forget(tuple(left))
        self._follow(arrived, lambda: False)
        changed.update(filter(self._is_empty, shrunk))
        self._record({b""} if any(map(self._has_other_names, changed)) else changed)
        return cookie

    def _record(self, paths: set[bytes]) -> None:
        self.count += len(paths)
        self._changed |= paths
        if len(self._changed) > _MOST_PATHS:
            self._changed = {b""}

    def _follow(self, folders: list[bytes], stopped: Callable[[], bool]) -> None:
        """Watch these folders and all below them.

        Each is watched before it is listed, so nothing made in it can slip between.
        """
        while folders and not stopped():
            folder = folders.pop()
            where = join(self._root, folder)
            with suppress(*_GONE):  # then its parent has an event for it
                flags = _FOLDER_FLAGS if folder else _FOLDER_FLAGS | ino.MOVE_SELF
                self.folders[self.inotify.add(where, flags)] = folder
                with os.scandir(where) as entries:
                    names = [entry.name for entry in entries if entry.is_dir(follow_symlinks=False)]
                folders += [
                    join(folder, name)
                    for name in names
                    if name != _GIT and (folder or self._covers(name))
                ]

    def _forget(self, moved: tuple[bytes, ...]) -> None:
        """Stop watching directories that have moved. Those still in the tree are followed anew."""
        for watch, folder in list(self.folders.items()):
            if (folder + b"/").startswith(moved):
                self.inotify.remove(watch)
                del self.folders[watch]

    def _is_empty(self, folder: bytes) -> bool:
        with suppress(*_GONE), os.scandir(join(self._root, folder)) as entries:
            return not any(entries)
        return False

    def _has_other_names(self, path: bytes) -> bool:
        """Tell whether a file has other hard links, since an event names only the one used."""
        with suppress(*_GONE):
            status = os.lstat(join(self._root, path))
            return status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode)
        return False

    def _root_identity(self) -> tuple[int, int]:
        status = os.stat(self._root)
        return status.st_dev, status.st_ino

    def _check_mounts(self) -> None:
        if (table := mount_table()) != self._mounts:
            if reason := blind_spot(table, self._root, self._covers):
                raise Unwatchable(reason)
            self._mounts = table
