"""What outlives a request: the store, the workers, and what is known of the roots."""

import os
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias
from weakref import WeakValueDictionary

import anyio
from anyio.abc import TaskGroup

from coordinator.api import Setup
from coordinator.app.identity import engine_digest
from coordinator.engine.resolve import Leaders
from coordinator.engine.workers import Pool, Program, open_pool
from coordinator.runtime.locks import lease
from coordinator.runtime.processes import usable_cores
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import in_thread, task_group
from coordinator.user_recipes.slots import Slots
from protocol.objects import BlobId, digest
from recipes.families import digests
from recipes.report import Unit
from store import Damage, Store
from store.recent import Recent
from store.traces import Borrowed, NotesId

if TYPE_CHECKING:
    from coordinator.snapshots.watching import Watches
    from recipes.bmake import Index, Package

# A list of notes, as the units that it reports on and the further lists that it refers to.
ParsedNotes: TypeAlias = tuple[dict[bytes, Unit], list[NotesId | Borrowed]]

_CACHED_UNITS = 12_000


class WorkspaceState:
    """The state that the requests of one workspace share, and may wait for each other over.

    Requests of another workspace share only the store and the workers, so a slow hook here does not
    hold them up.
    """

    def __init__(self, jobs: int) -> None:
        self.leaders: Leaders = {}
        self.slots = Slots(jobs)


class LastAnswers:
    """What the last requests made of the whole tree's packages, from which the next may start."""

    def __init__(self) -> None:
        self.packages: dict[BlobId, list[Package]] = {}  # by the file that describes them
        self.index: Index | None = None


class Engine:
    """The long-lived parts of a process that builds. Each request gets a `Session` on top."""

    def __init__(
        self, store: Store, pool: Pool, code: dict[bytes, bytes], background: TaskGroup
    ) -> None:
        self.store = store
        self.pool = pool
        self.code = code  # the id of each family of built-in recipes
        self.background = background  # work that no request waits for
        self.parsed_notes: Recent[tuple[NotesId, bool], ParsedNotes] = Recent(_CACHED_UNITS)
        self.last = LastAnswers()
        self.watches: Watches | None = None
        self._epoch = store.database.epoch
        self._read_locks: WeakValueDictionary[bytes, anyio.Semaphore] = WeakValueDictionary()
        self._workspaces: WeakValueDictionary[object, WorkspaceState] = WeakValueDictionary()

    def state_of(self, setup: Setup) -> WorkspaceState:
        """Return the state of this setup's workspace. Roots with no workspace file count as one."""
        key = setup.workspace and setup.workspace.root, setup.freebsd_root, setup.delta_root
        return self._workspaces.setdefault(key, WorkspaceState(self.pool.size))

    def enable_watching(self, refusal: str = "") -> "Watches":
        """Return the watches, creating them on first use. They pay only over several requests.

        A `refusal` is the reason why every root is to be scanned instead of watched.
        """
        from coordinator.snapshots.watching import Watches

        self.watches = self.watches or Watches(self.store, refusal)
        return self.watches

    @asynccontextmanager
    async def leased(self, progress: Progress) -> AsyncIterator[None]:
        """Hold a lease on the store for one request. Between leases it may be compacted."""
        with ExitStack() as stack:
            await in_thread(progress, lambda: stack.enter_context(lease(self.store, progress)))
            if self._epoch != (epoch := self.store.database.epoch):
                self._epoch = epoch
                self._forget_memory()
            yield

    def forget(self) -> None:
        """Drop the traces and all other cached results, both in the store and in memory."""
        self._forget_memory()
        with suppress(Damage):  # a damaged database has been replaced by an empty one
            self.store.forget()

    def _forget_memory(self) -> None:
        self.store.trees.forget()
        for watch in self.watches.all().values() if self.watches else ():
            watch.forget()

    def read_lock(self, root: bytes) -> anyio.Semaphore:
        """Return the lock that lets one request at a time read the whole of this root.

        The next request then finds its hashing done.
        """
        return self._read_locks.setdefault(root, anyio.Semaphore(1))


def _threads(jobs: int) -> int:
    """Return a worker's thread count: enough to fill the cores, unless --jobs is far lower."""
    return max(2, min(2 * jobs, -(-usable_cores() // jobs)))


@asynccontextmanager
async def open_engine(path: bytes, jobs: int) -> AsyncIterator[Engine]:
    """Open the store at `path`, and a pool of at most `jobs` workers."""
    code = digests()
    ids = {name: digest(b"code", each + engine_digest()) for name, each in code.families.items()}
    with Store(Path(os.fsdecode(path))) as store:
        store.expect_crashes()
        program = Program("recipes.worker", code.whole, str(store.scratch), _threads(jobs))
        async with open_pool(program, jobs) as pool, task_group() as background:
            engine = Engine(store, pool, ids, background)
            try:
                yield engine
            finally:
                background.cancel_scope.cancel()
                if engine.watches:
                    engine.watches.close()
