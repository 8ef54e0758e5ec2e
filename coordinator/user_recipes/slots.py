"""How many users' recipes run at once. One that waits in `need` holds no slot."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio

_MOST_ALIVE = 48  # each has a process and some descriptors, even while it waits


class Slots:
    """The newest in line goes first. It is what the others wait for, so few are ever alive."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._alive = 0
        self._running: set[object] = set()
        self._line: list[tuple[object, bool, anyio.Event]] = []

    @asynccontextmanager
    async def held(self, run: object) -> AsyncIterator[None]:
        try:
            await self._take(run, fresh=True)
            self._alive += 1
            try:
                yield
            finally:
                self._alive -= 1
        finally:
            self._give_up(run)

    @asynccontextmanager
    async def lent(self, run: object) -> AsyncIterator[None]:
        self._give_up(run)
        try:
            yield
        finally:
            await self._take(run, fresh=False)

    async def _take(self, run: object, fresh: bool) -> None:
        place = run, fresh, anyio.Event()
        self._line.append(place)
        self._admit()
        try:
            await place[2].wait()
        finally:
            if not place[2].is_set():
                self._line.remove(place)

    def _give_up(self, run: object) -> None:
        self._running.discard(run)
        self._admit()

    def _admit(self) -> None:
        for index in reversed(range(len(self._line))):
            if len(self._running) >= self._size:
                return
            run, fresh, admitted = self._line[index]
            # If none runs, all who are alive may be waiting for one who has not started.
            if not (fresh and self._running and self._alive >= _MOST_ALIVE):
                del self._line[index]
                self._running.add(run)
                admitted.set()
