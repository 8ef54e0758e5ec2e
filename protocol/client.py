"""A built-in recipe's side of the socket. Users' recipes have `protocol.recipe`.

A recipe is a coroutine that awaits only its `Client`. Each await hands one request to
`protocol.serving`, which runs every job until it waits. So there is no event loop to load, and a
recipe that waits in `need` holds nothing but its memory.
"""

import time
import types
from collections.abc import Callable, Coroutine, Generator, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

from protocol import messages as m
from protocol.labels import Label
from protocol.objects import BlobId, Kind, Node, Tree, TreeId, blob_id, decode_tree, directory, join

R = TypeVar("R", bound=m.Reply)
T = TypeVar("T")


class BlockingCall(NamedTuple):
    """A recipe's request to run a function in one of the worker's threads."""

    work: Callable[[], Any]


@types.coroutine
def _ask(request: m.Request, reply_type: type[R]) -> Generator[m.Request, m.Reply, R]:
    reply = yield request
    assert isinstance(reply, reply_type)
    return reply


@types.coroutine
def _send(call: BlockingCall) -> Generator[BlockingCall, Any, Any]:
    return (yield call)


class Client:
    """One recipe's access to the coordinator. Whatever it reads here is recorded as an input."""

    def __init__(self, notify: Callable[[m.Notice], None], start: m.Start) -> None:
        self.arguments = start.arguments
        self.advice = start.advice
        self.cancelled = False  # long work in a thread should check this, and stop
        # Whatever meets a failure of the host sets this, and then the result is not cached.
        self.has_host_failed = False
        self._notify = notify
        self._objects: dict[bytes, bytes] = {}
        self._peeked: dict[Label, m.Outcome] = {}

    def log(self, text: str) -> None:
        """Show a line to the user. This is safe to call from a thread."""
        self._notify(m.Log(text))

    def tally(self, activity: str) -> None:
        """Count one piece of costly work, such as a download, for the report."""
        self._notify(m.Tally(activity))

    async def in_thread(self, work: Callable[[], T]) -> T:
        """Run `work` in a thread, and return its result.

        This is for work that waits on a tool or the network. It must limit its own time.
        """

        def timed() -> T:
            start = time.monotonic()
            try:
                return work()
            finally:
                self._notify(m.Waited(start, time.monotonic()))

        result: T = await _send(BlockingCall(timed if self.advice.is_profiled else work))
        return result

    async def config_get(self, key: str) -> str | None:
        return (await _ask(m.ConfigGet(key), m.Value)).value

    async def host_has(self, path: bytes) -> bool:
        """Return whether the host has a file at this absolute path, and depend on its content."""
        return await self.config_get(m.HOST_FILE + path.decode(errors="replace")) is not None

    async def source(self, path: bytes, prefetch: tuple[bytes, ...] = ()) -> Node | None:
        """Return what is at a source path, or None, and depend on all of it.

        The files of a directory that match `prefetch` are fetched with it, which saves a request.
        """
        found = await _ask(m.Source(path, prefetch), m.Found)
        self._objects.update(found.objects)
        return found.node

    async def glob(self, pattern: bytes) -> dict[bytes, Node]:
        """Return the source paths that match, and depend on their content."""
        return (await _ask(m.Glob(pattern, True), m.Matches)).nodes

    async def listing(self, pattern: bytes) -> dict[bytes, Kind]:
        """Return the kind of each match. Unlike `glob`, this does not depend on their content."""
        matches = await _ask(m.Glob(pattern, False), m.Matches)
        return {path: node.kind for path, node in matches.nodes.items()}

    async def need(self, labels: list[Label], quiet: bool = False) -> list[m.Outcome]:
        """Build these targets, and depend on their outcomes. `quiet` leaves out their notes."""
        return (await _ask(m.Need(labels, quiet), m.Outcomes)).outcomes

    async def peek(self, label: Label) -> Node | None:
        """Return a target's output without depending on it. Name the parts read with `used`.

        Its diagnostics are not reported, so a recipe that fails because of it must give its own.
        """
        if label not in self._peeked:
            (self._peeked[label],) = (await _ask(m.Peek([label]), m.Outcomes)).outcomes
        return directory(self._peeked[label].tree)

    def peeked_at_failure(self, label: Label) -> bool:
        """Return whether a target that was peeked at has failed. `used` records that too."""
        return label in self._peeked and self._peeked[label].failed

    def used(self, label: Label, paths: list[bytes]) -> None:
        """Depend on these paths in the output of a target that was peeked at."""
        self._notify(m.Used(label, paths))

    async def part(self, label: Label, path: bytes) -> Node | None:
        """Return what is at `path` in a target's output, and depend on only that."""
        node = await self.peek(label)
        self.used(label, [path])
        return await self.lookup(node, path)

    async def keep(self, files: list[m.NewFile]) -> list[Node]:
        """Store files now, so that an output too large for one frame can name them by id."""
        await _ask(m.Keep([file.data for file in files]), m.Objects)
        return [Node(file.kind, blob_id(file.data)) for file in files]

    async def adopt(self, path: bytes, blob: BlobId) -> None:
        """Move a file of any size from the worker's folder into the store, as this blob."""
        await _ask(m.Adopt(path, blob), m.Located)

    async def locate(self, node: Node) -> bytes:
        """Return the path at which a large file may be. The caller must check what it reads."""
        return (await _ask(m.Locate(node.blob), m.Located)).path

    async def call(self, recipe: Label, given: m.Output) -> m.Outcome:
        """Run a user's recipe on `given`. Its inputs become this recipe's."""
        return (await _ask(m.Call(recipe, given), m.Outcomes)).outcomes[0]

    async def load(self, nodes: Iterable[Node]) -> None:
        """Fetch in one request what `read` and `tree` would fetch one by one."""
        if absent := [node for node in nodes if node.id not in self._objects]:
            self._objects.update((await _ask(m.Read(absent), m.Objects)).objects)

    async def read_once(self, nodes: Iterable[Node]) -> dict[bytes, bytes]:
        """Return the bytes of these nodes by id, and do not hold them for the rest of the job."""
        return (await _ask(m.Read(list(nodes)), m.Objects)).objects

    def loaded(self, node: Node) -> bytes:
        """Return the bytes of a node that has already been fetched."""
        return self._objects[node.id]

    async def read(self, node: Node) -> bytes:
        if node.id not in self._objects:
            await self.load([node])
        return self._objects[node.id]

    async def tree(self, tree: TreeId) -> Tree:
        return decode_tree(await self.read(Node(Kind.TREE, tree)))

    async def lookup(self, node: Node | None, path: bytes) -> Node | None:
        for name in path.split(b"/") if path else ():
            node = (await self.tree(node.tree)).get(name) if node and node.is_tree else None
        return node

    async def files(self, tree: TreeId) -> dict[bytes, Node]:
        """Return every file and symlink below `tree`, by path."""
        files: dict[bytes, Node] = {}
        level = {b"": Node(Kind.TREE, tree)}
        while level:
            await self.load(level.values())
            parents, level = level, {}
            for parent, node in parents.items():
                for name, entry in decode_tree(self._objects[node.id]).items():
                    (level if entry.is_tree else files)[join(parent, name)] = entry
        return files


Run: TypeAlias = Coroutine[Any, Any, m.Output]
Recipe: TypeAlias = Callable[[Client, Label], Run]
