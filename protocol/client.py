"""A built-in recipe's side of the socket. Users' recipes have `protocol.recipe`.

A recipe is a coroutine that awaits only its `Client`. Each await hands one request to `serve`,
which runs every job until it waits and then sends all their requests in one frame. So there is
no event loop to load, and a recipe that waits in `need` holds nothing but its memory.
"""

import signal
import socket
import types
from collections.abc import Callable, Coroutine, Generator, Iterable
from typing import Any, TypeAlias, TypeVar

from protocol import messages as m
from protocol.framing import Deframer, frame_batch
from protocol.labels import Label
from protocol.limits import RECIPE_SECONDS
from protocol.objects import Kind, Node, Tree, TreeId, decode_tree, join

_BATCH = 100  # with more, each end would sit idle while the other works

R = TypeVar("R", bound=m.Reply)


@types.coroutine
def _ask(request: m.Request, reply_type: type[R]) -> Generator[m.Request, m.Reply, R]:
    reply = yield request
    assert isinstance(reply, reply_type)
    return reply


class Client:
    """One recipe's view of the world. Whatever it learns here is recorded as an input."""

    def __init__(self, log: Callable[[str], None], arguments: bytes) -> None:
        self.log = log
        self.arguments = arguments
        self._objects: dict[bytes, bytes] = {}

    async def config_get(self, key: str) -> str | None:
        return (await _ask(m.ConfigGet(key), m.Value)).value

    async def source(self, path: bytes, prefetch: tuple[bytes, ...] = ()) -> Node | None:
        found = await _ask(m.Source(path, prefetch), m.Found)
        self._objects.update(found.objects)
        return found.node

    async def glob(self, pattern: bytes) -> dict[bytes, Node]:
        return (await _ask(m.Glob(pattern, True), m.Matches)).nodes

    async def listing(self, pattern: bytes) -> dict[bytes, Kind]:
        """Like `glob`, but blind to content: an edit inside a match does not rerun the recipe."""
        matches = await _ask(m.Glob(pattern, False), m.Matches)
        return {path: node.kind for path, node in matches.nodes.items()}

    async def need(self, labels: list[Label]) -> list[m.Outcome]:
        return (await _ask(m.Need(labels), m.Outcomes)).outcomes

    async def call(self, recipe: Label, given: m.Output) -> m.Outcome:
        return (await _ask(m.Call(recipe, given), m.Outcomes)).outcomes[0]

    async def load(self, nodes: Iterable[Node]) -> None:
        """Fetch in one request what `read` and `tree` would fetch one by one."""
        if absent := [node for node in nodes if node.id not in self._objects]:
            self._objects.update((await _ask(m.Read(absent), m.Objects)).objects)

    def loaded(self, node: Node) -> bytes:
        return self._objects[node.id]

    async def read(self, node: Node) -> bytes:
        if node.id not in self._objects:
            await self.load([node])
        return self._objects[node.id]

    async def tree(self, tree: TreeId) -> Tree:
        return decode_tree(await self.read(Node(Kind.TREE, tree)))

    async def files(self, tree: TreeId) -> dict[bytes, Node]:
        """Every file and symlink below `tree`, by path."""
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


class _Overtime(BaseException):
    pass


class _Jobs:
    """The recipes in progress. Messages in, messages out."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._running: dict[int, Run] = {}
        self._seconds: int | None = None  # that the step in progress has taken
        self.outbox: m.FromWorker = []

    def step(self, job: int, message: m.ToRecipe) -> None:
        reply: m.ToRecipe | None = message
        if isinstance(message, m.Start):
            client = Client(lambda text: self.outbox.append((job, m.Log(text))), message.arguments)
            self._running[job], reply = self._recipe(client, message.label), None
        run = self._running.pop(job, None)
        if run is None or isinstance(message, m.Crash):
            return
        try:
            self._seconds = 0
            answer: m.FromRecipe = run.send(reply)
            self._running[job] = run
        except StopIteration as stop:
            answer = stop.value
        except (OSError, _Overtime) as error:
            answer = m.Crash(str(error))
        except Exception:
            import traceback

            answer = m.Crash(traceback.format_exc())
        self._seconds = None
        self.outbox.append((job, answer))

    def tick(self, limit: int) -> None:
        """Once a second, from a signal, so that it raises inside a recipe that has run away."""
        if self._seconds is not None:
            self._seconds += 1
            if self._seconds > limit:
                self._seconds = None
                raise _Overtime(f"it ran past the limit of {limit} seconds")

    def drain(self) -> bytes:
        batch, self.outbox = self.outbox, []
        return frame_batch(batch) if batch else b""


def serve(
    connection: socket.socket, recipe: Recipe, code: bytes, seconds: int = RECIPE_SECONDS
) -> None:
    """Run jobs until the coordinator hangs up."""
    jobs = _Jobs(recipe)
    frames: Deframer[m.ToWorker] = Deframer(m.ToWorker)
    signal.signal(signal.SIGALRM, lambda *_: jobs.tick(seconds))
    signal.setitimer(signal.ITIMER_REAL, 1, 1)
    connection.sendall(frame_batch([(0, m.Hello(m.VERSION, code))]))
    while data := connection.recv(1 << 18):
        for batch in frames.feed(data):
            for job, message in batch:
                jobs.step(job, message)
                if len(jobs.outbox) >= _BATCH:
                    connection.sendall(jobs.drain())
        connection.sendall(jobs.drain())
