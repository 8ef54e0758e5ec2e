"""What outlives a request: the store, the workers, and what is known of the roots."""

import os
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias
from weakref import WeakValueDictionary

import anyio
import anyio.abc

from coordinator.api import Setup
from coordinator.app.identity import engine_digest
from coordinator.engine.resolve import Leaders
from coordinator.engine.workers import Pool, Program, open_pool
from coordinator.runtime.locks import lease
from coordinator.runtime.processes import usable_cores
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import in_thread, task_group
from coordinator.user_recipes.slots import Slots
from protocol.objects import digest
from recipes.report import Unit
from recipes.targets import code_digest
from store import Damage, Store
from store.recent import Recent
from store.traces import Borrowed, NotesId

if TYPE_CHECKING:
    from coordinator.snapshots.watching import Watches

# What a stored list of notes says, and the lists that it names.
Page: TypeAlias = tuple[dict[bytes, Unit], list[NotesId | Borrowed]]

_CACHED_UNITS = 12_000


class WorkspaceState:
    """What the requests of one workspace share, and so wait for each other over.

    Those of another share only the store and the workers, so a slow hook does not hold them up.
    """

    def __init__(self, jobs: int) -> None:
        self.leaders: Leaders = {}
        self.slots = Slots(jobs)


class Engine:
    def __init__(self, store: Store, pool: Pool, code: bytes, chores: anyio.abc.TaskGroup) -> None:
        self.store = store
        self.pool = pool
        self.code = code  # the id of the built-in recipes
        self.chores = chores  # work that no request waits for
        self.pages: Recent[tuple[NotesId, bool], Page] = Recent(_CACHED_UNITS)
        self.watches: Watches | None = None
        self._generation = store.database.generation
        self._turns: WeakValueDictionary[bytes, anyio.Semaphore] = WeakValueDictionary()
        self._workspaces: WeakValueDictionary[object, WorkspaceState] = WeakValueDictionary()

    def state_of(self, setup: Setup) -> WorkspaceState:
        """Roots without a workspace file count as a workspace too."""
        key = setup.workspace and setup.workspace.root, setup.freebsd_root, setup.delta_root
        return self._workspaces.setdefault(key, WorkspaceState(self.pool.size))

    def keep_watch(self, refusal: str = "") -> "Watches":
        """For a process that will serve more than one request."""
        from coordinator.snapshots.watching import Watches

        self.watches = self.watches or Watches(self.store, refusal)
        return self.watches

    @asynccontextmanager
    async def leased(self, progress: Progress) -> AsyncIterator[None]:
        """A share in the store for one request. Between requests it may be compacted."""
        with ExitStack() as stack:
            await in_thread(progress, lambda: stack.enter_context(lease(self.store, progress)))
            if self._generation != (generation := self.store.database.generation):
                self._generation = generation
                self._forget_memory()
            yield

    def forget(self) -> None:
        """All shortcuts, in the store and here."""
        self._forget_memory()
        with suppress(Damage):  # then it has started afresh
            self.store.forget()

    def _forget_memory(self) -> None:
        self.store.trees.forget()
        for watch in self.watches.all().values() if self.watches else ():
            watch.forget()

    def turn_at(self, root: bytes) -> anyio.Semaphore:
        """Whole trees are read one at a time, so the next finds its hashing done."""
        return self._turns.setdefault(root, anyio.Semaphore(1))


def _threads(jobs: int) -> int:
    """Enough to fill the cores with bmakes, unless --jobs asks for far fewer."""
    return max(2, min(2 * jobs, -(-usable_cores() // jobs)))


@asynccontextmanager
async def open_engine(path: bytes, jobs: int) -> AsyncIterator[Engine]:
    code = code_digest()
    with Store(Path(os.fsdecode(path))) as store:
        store.expect_crashes()
        program = Program("recipes.worker", code, str(store.scratch), _threads(jobs))
        async with open_pool(program, jobs) as pool, task_group() as chores:
            engine = Engine(store, pool, digest(b"code", code + engine_digest()), chores)
            try:
                yield engine
            finally:
                chores.cancel_scope.cancel()
                if engine.watches:
                    engine.watches.close()
