"""How many users' recipes run at once. One that waits in `need` holds no slot."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio

_MOST_ALIVE = 48  # each has a process and some descriptors, even while it waits


class Slots:
    """A limit of `size` running recipes.

    The newest in the queue goes first. It is what the others wait for, so few are ever alive.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._alive = 0
        self._running: set[object] = set()
        self._queue: list[tuple[object, bool, anyio.Event]] = []

    @asynccontextmanager
    async def held(self, run: object) -> AsyncIterator[None]:
        """Wait for a slot for a new run, and hold it for the length of the block."""
        try:
            await self._take(run, fresh=True)
            self._alive += 1
            try:
                yield
            finally:
                self._alive -= 1
        finally:
            self._release(run)

    @asynccontextmanager
    async def released(self, run: object) -> AsyncIterator[None]:
        """Give up the run's slot for the length of the block, and then wait for one again."""
        self._release(run)
        try:
            yield
        finally:
            await self._take(run, fresh=False)

    async def _take(self, run: object, fresh: bool) -> None:
        admitted = anyio.Event()
        self._queue.append((run, fresh, admitted))
        self._admit()
        try:
            await admitted.wait()
        finally:
            if not admitted.is_set():
                self._queue.remove((run, fresh, admitted))

    def _release(self, run: object) -> None:
        self._running.discard(run)
        self._admit()

    def _admit(self) -> None:
        for index in reversed(range(len(self._queue))):
            if len(self._running) >= self._size:
                return
            run, fresh, admitted = self._queue[index]
            # If none runs, all who are alive may be waiting for one who has not started.
            if not (fresh and self._running and self._alive >= _MOST_ALIVE):
                del self._queue[index]
                self._running.add(run)
                admitted.set()
