"""Keeping the daemon's store within its size."""

import logging
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import anyio

from coordinator.app.commands.store import StoreBusy, gc
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import USER_ERRORS, as_problem
from store import Store
from store.upkeep import disk_size, measure

log = logging.getLogger(__name__)

# While a collection waits for the requests in progress, new ones wait for it, so it soon gives up.
_PATIENCE = 1
_LONGEST_PAUSE = 60  # seconds between tries


async def keep_bound(store: Store, bound: int, results: Callable[[], int]) -> None:
    """Measure the store whenever the count of `results` has moved, and collect if it is too big."""

    @lru_cache(maxsize=1 << 14)
    def cached_size(folder: Path, _used: int) -> int:
        return disk_size(folder)

    def size() -> int:
        return measure(store, lambda folder: cached_size(folder, folder.lstat().st_mtime_ns)).total

    checked, pause = -1, 1
    while True:
        if checked != (checked := results()):
            progress = Progress()
            try:
                if await in_thread(progress, size) > bound:
                    # Aim well below the bound, or the next request would exceed it again.
                    collect = partial(gc, store.path, bound * 3 // 4, progress, patience=_PATIENCE)
                    done = await in_thread(progress, collect)
                    log.info("collected the store: %d bytes, from %d", done.size, done.size_before)
                pause = 1
            except StoreBusy:
                checked, pause = -1, min(2 * pause, _LONGEST_PAUSE)
                log.info("put off collecting the store, which is in use")
            except USER_ERRORS as error:
                log.warning("cannot keep the store's bound: %s", as_problem(error).diagnostic)
        await anyio.sleep(pause)
