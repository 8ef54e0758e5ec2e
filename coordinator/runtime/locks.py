"""Taking turns at a directory, or at the store."""

from contextlib import AbstractContextManager

from coordinator.runtime.progress import Progress
from protocol.diagnostics import show
from store import Store
from store.locks import acquire


def lock_directory(path: bytes, progress: Progress) -> int:
    """Blocks until it is ours. Closing the descriptor, or dying, lets go."""
    waiting = progress.waiting(f"waiting for another run to finish with {show(path)}")
    return acquire(path + b"/", True, waiting)


def lease(store: Store, progress: Progress) -> AbstractContextManager[None]:
    return store.lease(progress.waiting("waiting for the store's compaction"))
