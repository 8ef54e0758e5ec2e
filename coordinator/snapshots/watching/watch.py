"""One watched directory: what it held when it was last read, and where that may be out of date."""

import errno
import os
import select
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

from coordinator.snapshots.watching.change_log import ChangeLog, Unwatchable, WatchLost
from protocol.diagnostics import as_problem
from protocol.objects import Node, outermost, within
from store import Store, Trees

Reader: TypeAlias = Callable[[Sequence[bytes]], list[Node | None]]

_MOST_STALE = 500  # with more, one wide read is the quicker
_MOST_WATCHES = 16
_RETRY_SECONDS = 600
_STARTING = "its watch is being set up"
_LIMITS = "fs.inotify" if sys.platform == "linux" else "vfs.inotify"
_REASONS: dict[int | None, str] = {
    errno.ENOSYS: "this system has no inotify",
    errno.ENOSPC: f"it has more directories than {_LIMITS}.max_user_watches allows",
    errno.EMFILE: f"there are too many open files, or {_LIMITS}.max_user_instances is reached",
}


class Watch:
    """Remembers what a root held, so that only what has changed is read again.

    It is safe for threads. Until it is ready, and once it has ended, every read is whole.
    """

    def __init__(
        self, trees: Trees, root: bytes, covers: Callable[[bytes], bool], cookie: bytes
    ) -> None:
        self.wanted = False  # whether a request that used it has succeeded
        self.why_not = _STARTING  # empty while it is watching
        self.retry_at: float | None = None  # once it has ended, when another is worth a try
        self._trees = trees
        self._covers = covers
        self._open = partial(ChangeLog, root, covers, cookie)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._log: ChangeLog | None = None
        self._log_lock = threading.Lock()
        self.memory_lock = threading.RLock()
        self.caveats: dict[bytes, Any] = {}  # a checkout keeps its own here, under that lock
        self._memory: dict[bytes, tuple[Node | None, set[bytes]]] = {}
        self._to_recheck: set[bytes] = set()
        self._basis: object = None

    @property
    def starting(self) -> bool:
        return self.why_not == _STARTING

    @property
    def changes_seen(self) -> int:
        """A count that goes up with every change, or -1 while nothing is watched."""
        return log.count if (log := self._log) else -1

    def start(self) -> bool:
        """Begin to watch, in a thread. Return False if it had already started or ended."""
        fresh = self.starting and not self.wanted
        self.wanted = True
        if fresh:
            self._thread.start()
        return fresh

    def end(self, reason: str, retry: float = 0) -> None:
        """Stop watching. Another watch may replace this one after `retry` seconds."""
        if self.retry_at is None:
            self.why_not, self.retry_at = reason, time.monotonic() + retry

    def read(
        self, paths: Sequence[bytes], reader: Reader, basis: object = None
    ) -> list[Node | None]:
        """Return what `reader(paths)` would, but ask it only about what may have changed.

        `covers` must refuse the empty path if `reader` sees more of the root than is watched.
        `basis` is whatever else its answers depend on. Only the root and its own entries are
        remembered, since anything narrower is quick to read.
        """
        if not self.remembers(paths):
            return reader(paths)
        with self.memory_lock:
            changed = self._take()
            if changed is None or basis != self._basis:
                self._memory, self._basis = {}, basis
            self._mark_stale(self._to_recheck.union(changed or ()))
            self._to_recheck = set()
            stale = {path: self._stale(path) for path in paths}
            asked = [inner for path in paths for inner in stale[path]]
            found = dict(zip(asked, reader(asked) if asked else [], strict=True))
            nodes = [self._refreshed(path, stale[path], found) for path in paths]
            if changed is not None:
                for path, node in zip(paths, nodes, strict=True):
                    self._memory[path] = node, set()
            return nodes

    def remembers(self, paths: Sequence[bytes]) -> bool:
        """Tell whether `read` keeps its answers for all of these paths."""
        return all(b"/" not in path and self._covers(path) for path in paths)

    def recheck(self, paths: Iterable[bytes]) -> None:
        """Have these paths read again next time, changed or not. Only a reader may call this."""
        self._to_recheck.update(paths)

    def forget(self) -> None:
        """Have the next read start from nothing."""
        self._basis = object()

    def _mark_stale(self, paths: set[bytes]) -> None:
        for known, (_, stale) in list(self._memory.items()):
            stale.update(path for path in paths if within(path, known) or not path)
            if len(stale) > _MOST_STALE or b"" in stale:
                del self._memory[known]

    def _stale(self, path: bytes) -> list[bytes]:
        return outermost(self._memory[path][1]) if path in self._memory else [path]

    def _refreshed(
        self, path: bytes, stale: list[bytes], found: dict[bytes, Node | None]
    ) -> Node | None:
        """Return what is remembered at `path`, with its stale parts replaced from `found`."""
        old = self._memory[path][0] if path in self._memory else None
        start = len(path) + 1 if path else 0
        return self._trees.edit(old, {inner[start:]: found[inner] for inner in stale})

    def _take(self) -> set[bytes] | None:
        """Return the paths that have changed, or None if they are not known."""
        with self._log_lock, self._ending_on_failure():
            if self._log and self.retry_at is None:
                return self._log.take()
        return None

    def _run(self) -> None:
        """Set the watch up, and then keep the kernel's queue short between requests."""
        with self._ending_on_failure():
            log = self._open()
            try:
                log.begin(lambda: self.retry_at is not None)
                self._log = log
                if self.retry_at is None:
                    self.why_not = ""
                queue = select.poll()
                queue.register(log.inotify.descriptor, select.POLLIN)
                while self.retry_at is None:
                    if queue.poll(500):
                        with self._log_lock, self._ending_on_failure():
                            log.drain()
                        time.sleep(0.005)  # lets events gather
            finally:
                with self._log_lock:
                    self._log = None
                    log.inotify.close()

    @contextmanager
    def _ending_on_failure(self) -> Iterator[None]:
        try:
            yield
        except WatchLost as lost:
            self.end(f"its watch was lost: {lost}")
        except Unwatchable as reason:
            self.end(str(reason), _RETRY_SECONDS)
        except OSError as error:
            why = _REASONS.get(error.errno) or as_problem(error).diagnostic.message
            self.end(why, 0 if error.errno == errno.ENOENT else _RETRY_SECONDS)


class Watches:
    """The watches of a process. With a `refusal`, nothing is watched, and that is the reason."""

    def __init__(self, store: Store, refusal: str = "") -> None:
        self._trees = store.trees
        self._cookie = os.fsencode(store.path / "cookie")
        self._refusal = refusal
        self._lock = threading.Lock()
        self._watches: dict[tuple[str, bytes], Watch] = {}  # by role and root, the latest last

    def on(self, role: str, root: bytes, covers: Callable[[bytes], bool]) -> Watch:
        """Return the watch of a root, and make one if need be.

        A new watch waits for `start`, so that setting it up does not slow the request.
        """
        with self._lock:
            watch = self._watches.pop((role, root), None)
            if watch is None or (watch.retry_at is not None and watch.retry_at <= time.monotonic()):
                watch = Watch(self._trees, root, covers, self._cookie)
                if self._refusal:
                    watch.end(self._refusal, float("inf"))
            self._watches[role, root] = watch
            if len(self._watches) > _MOST_WATCHES:
                self._watches.pop(next(iter(self._watches))).end("it was not used for a while")
            return watch

    def all(self) -> dict[tuple[str, bytes], Watch]:
        with self._lock:
            return dict(self._watches)

    def close(self) -> None:
        for watch in self.all().values():
            watch.end("the program is ending")
