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

from coordinator.snapshots.watching.change_log import ChangeLog, Lost, Unwatchable
from protocol.diagnostics import as_problem
from protocol.objects import Node, outermost, within
from store import Store, Trees

Reader: TypeAlias = Callable[[Sequence[bytes]], list[Node | None]]

_MOST_STALE = 500  # with more, one wide read is the quicker
_RETRY_SECONDS = 600
_STARTING = "its watch is being set up"
_LIMITS = "fs.inotify" if sys.platform == "linux" else "vfs.inotify"
_REASONS: dict[int | None, str] = {
    errno.ENOSYS: "this system has no inotify",
    errno.ENOSPC: f"it has more directories than {_LIMITS}.max_user_watches allows",
    errno.EMFILE: f"there are too many open files, or {_LIMITS}.max_user_instances is reached",
}


class Watch:
    """Safe for threads. Until it is ready, and once it has ended, every read is whole."""

    def __init__(
        self, trees: Trees, root: bytes, covers: Callable[[bytes], bool], cookie: bytes
    ) -> None:
        self.wanted = False  # a request that used it has succeeded
        self.why_not = _STARTING  # empty while it is watching
        self.retry_at: float | None = None  # once it has ended, when another is worth a try
        self._trees = trees
        self._covers = covers
        self._open = partial(ChangeLog, root, covers, cookie)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._journal: ChangeLog | None = None
        self._journal_lock = threading.Lock()
        self.memory_lock = threading.RLock()
        self.notes: dict[bytes, Any] = {}  # a reader's own, by path, under that lock
        self._memory: dict[bytes, tuple[Node | None, set[bytes]]] = {}
        self._doubted: set[bytes] = set()
        self._basis: object = None

    @property
    def starting(self) -> bool:
        return self.why_not == _STARTING

    @property
    def changes_seen(self) -> int:
        return journal.count if (journal := self._journal) else -1

    def start(self) -> bool:
        """False if it had been started."""
        fresh, self.wanted = not self.wanted and self.starting, True
        if fresh:
            self._thread.start()
        return fresh

    def end(self, reason: str, retry: float = 0) -> None:
        if self.retry_at is None:
            self.why_not, self.retry_at = reason, time.monotonic() + retry

    def read(
        self, paths: Sequence[bytes], reader: Reader, basis: object = None
    ) -> list[Node | None]:
        """What `reader(paths)` would give, though it is asked only of what may have changed.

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
            self._mark_stale(self._doubted.union(changed or ()))
            self._doubted = set()
            stale = {path: self._stale(path) for path in paths}
            asked = [inner for path in paths for inner in stale[path]]
            found = dict(zip(asked, reader(asked) if asked else [], strict=True))
            nodes = [self._refreshed(path, stale[path], found) for path in paths]
            if changed is not None:
                self._memory |= {
                    path: (node, set()) for path, node in zip(paths, nodes, strict=True)
                }
            return nodes

    def remembers(self, paths: Sequence[bytes]) -> bool:
        return all(b"/" not in path and self._covers(path) for path in paths)

    def doubt(self, paths: Iterable[bytes]) -> None:
        """For a reader: have these read again next time, changed or not."""
        self._doubted.update(paths)

    def forget(self) -> None:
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
        old = self._memory[path][0] if path in self._memory else None
        skip = len(path) + bool(path)
        return self._trees.edit(old, {inner[skip:]: found[inner] for inner in stale})

    def _take(self) -> set[bytes] | None:
        with self._journal_lock, self._ending_on_failure():
            if self._journal and self.retry_at is None:
                return self._journal.take()
        return None

    def _run(self) -> None:
        """Keeps the kernel's queue short between requests."""
        with self._ending_on_failure():
            journal = self._open()
            try:
                journal.begin(lambda: self.retry_at is not None)
                self._journal = journal
                if self.retry_at is None:
                    self.why_not = ""
                queue = select.poll()
                queue.register(journal.inotify.descriptor, select.POLLIN)
                while self.retry_at is None:
                    if queue.poll(500):
                        with self._journal_lock, self._ending_on_failure():
                            journal.drain()
                        time.sleep(0.005)  # lets events gather
            finally:
                with self._journal_lock:
                    self._journal = None
                    journal.inotify.close()

    @contextmanager
    def _ending_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Lost as lost:
            self.end(f"its watch was lost: {lost}")
        except Unwatchable as reason:
            self.end(str(reason), _RETRY_SECONDS)
        except OSError as error:
            why = _REASONS.get(error.errno) or as_problem(error).diagnostic.message
            self.end(why, 0 if error.errno == errno.ENOENT else _RETRY_SECONDS)


_MOST = 16


class Watches:
    """With a `refusal`, nothing is watched, and that is the reason given."""

    def __init__(self, store: Store, refusal: str = "") -> None:
        self._trees = store.trees
        self._cookie = os.fsencode(store.path / "cookie")
        self._refusal = refusal
        self._lock = threading.Lock()
        self._watches: dict[tuple[str, bytes], Watch] = {}  # by role and root, the latest last

    def on(self, role: str, root: bytes, covers: Callable[[bytes], bool]) -> Watch:
        """A new watch waits for `start`, so that setting it up does not slow the request."""
        with self._lock:
            watch = self._watches.pop((role, root), None)
            if watch is None or (watch.retry_at is not None and watch.retry_at <= time.monotonic()):
                watch = Watch(self._trees, root, covers, self._cookie)
                if self._refusal:
                    watch.end(self._refusal, float("inf"))
            self._watches[role, root] = watch
            if len(self._watches) > _MOST:
                self._watches.pop(next(iter(self._watches))).end("it was not used for a while")
            return watch

    def all(self) -> dict[tuple[str, bytes], Watch]:
        with self._lock:
            return dict(self._watches)

    def close(self) -> None:
        for watch in self.all().values():
            watch.end("the program is ending")
