"""Locking a directory or the store, and telling the user of any wait."""

from contextlib import AbstractContextManager

from coordinator.runtime.progress import Progress
from protocol.diagnostics import show
from store import Store
from store.locks import acquire


def lock_directory(path: bytes, progress: Progress) -> int:
    """Wait for a directory's exclusive lock, and return the descriptor that holds it.

    The lock is released when the descriptor is closed, or the process dies.
    """
    waiting = progress.waiting(f"waiting for another run to finish with {show(path)}")
    return acquire(path + b"/", True, waiting)


def lease(store: Store, progress: Progress) -> AbstractContextManager[None]:
    """Return a context that holds the store's shared lock, which keeps compaction away."""
    return store.lease(progress.waiting("waiting for the store's compaction"))
