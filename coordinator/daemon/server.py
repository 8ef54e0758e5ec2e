"""The daemon's life: accepting calls, periodic upkeep, and stopping."""

import gc
import logging
import math
import os
import signal
import socket
import time
from contextlib import aclosing, suppress
from pathlib import Path
from typing import NamedTuple

import anyio
import anyio.to_thread
import msgspec
from anyio.abc import TaskGroup

from coordinator import VERSION, api
from coordinator.app.engine import Engine, open_engine
from coordinator.daemon import wire
from coordinator.daemon.bound import keep_bound
from coordinator.daemon.conversation import Conversation
from coordinator.daemon.endpoint import Endpoint, is_owner, open_endpoint
from coordinator.runtime.channel import receive_all
from coordinator.runtime.processes import end_waits_on_signals, ending_signals, give_back_memory
from coordinator.runtime.tasks import task_group
from protocol.diagnostics import USER_ERRORS, Problem, show
from protocol.framing import Deframer, frame
from protocol.sandbox.config import KERNEL, kernel_lack
from store import Store

log = logging.getLogger(__name__)

_PATIENCE = 5  # seconds for a client to say what it wants
_IDLE_SECONDS = 3
_GONE = "its store was removed or replaced"
_RESTART = "; restart it with `dports-coord stop` and `serve`"


class Options(NamedTuple):
    """The settings of `dports-coord serve`. `max_size` is the store's bound, in bytes."""

    jobs: int
    watch: bool
    max_size: int


def run_daemon(store: bytes, options: Options) -> None:
    """Serve a store until a signal or a client stops us, or the store is removed."""
    identity = wire.identity()
    with Store(Path(os.fsdecode(store))) as opened:  # this refuses a directory that is no store
        for warning in opened.take_warnings():
            log.warning("%s", warning)
    os.chdir("/")  # nothing is to depend on where it was started
    with open_endpoint(store) as endpoint:
        gc.freeze()
        stoppers = anyio.run(_run, store, options, identity, endpoint)
    log.info("stopped")
    for connection in stoppers:
        connection.detach()  # it closes as the process ends, which is what `stop` waits for


async def _run(
    store: bytes, options: Options, identity: wire.Identity, endpoint: Endpoint
) -> list[socket.socket]:
    """Serve until stopped, and return the connections that are waiting for this process to end."""
    # A request may wait in a thread for another that needs one.
    anyio.to_thread.current_default_thread_limiter().total_tokens = math.inf
    with anyio.open_signal_receiver(*ending_signals()) as signals:
        end_waits_on_signals()
        async with open_engine(store, options.jobs) as engine, task_group() as group:
            refusal = "" if options.watch else "the daemon was started with --no-watch"
            engine.enable_watching(refusal)
            server = _Server(engine, identity, endpoint, group)
            group.start_soon(server.accept_calls)
            group.start_soon(server.maintain)
            group.start_soon(keep_bound, engine.store, options.max_size, server.results)
            log.info("dports-coord %s, process %d, serves %s", VERSION, os.getpid(), show(store))
            server.stop(signal.Signals(await anext(signals)).name)
    return server.stoppers


class _Server:
    def __init__(
        self, engine: Engine, identity: wire.Identity, endpoint: Endpoint, group: TaskGroup
    ) -> None:
        self.stoppers: list[socket.socket] = []  # the connections that asked us to stop
        self._engine = engine
        self._identity = identity
        self._endpoint = endpoint
        self._group = group
        self._started = self._last_answer = time.monotonic()
        self._requests = 0
        self._active = 0
        self._new_trees = 0

    def stop(self, reason: str) -> None:
        """Stop serving. Requests in progress are cancelled, and their clients finish them."""
        log.info("stopping: %s", reason)
        self._endpoint.withdraw()
        self._group.cancel_scope.cancel()

    def results(self) -> int:
        """Count the requests that have ended, and the trees that were made on the way.

        A watch never ends. Its rounds count only if their tree is new, or a bound that is too small
        for one tree would have it collected and built again for ever.
        """
        return self._requests - self._active + self._new_trees

    def _count_new_tree(self) -> None:
        self._new_trees += 1

    async def accept_calls(self) -> None:
        while True:
            await anyio.wait_readable(self._endpoint.listener)
            try:
                connection, _ = self._endpoint.listener.accept()
            except BlockingIOError:
                continue
            except OSError as error:
                log.warning("cannot take a call: %s", error.strerror)
                await anyio.sleep(0.5)
            else:
                connection.setblocking(False)
                self._group.start_soon(self._handle, connection)

    async def maintain(self) -> None:
        """Each second, keep a worker ready, free memory if idle, and log changes to the watches."""
        collected_at, logged = 0, dict[tuple[str, str], wire.Root]()
        while self._endpoint.reachable:
            if not self._engine.pool.pids() and wire.identity() == self._identity:
                with suppress(OSError):
                    self._engine.pool.warm_up()
            # A collection holds up any request that comes meanwhile, and those come in bursts.
            is_idle = not self._active and time.monotonic() > self._last_answer + _IDLE_SECONDS
            if is_idle and collected_at != self._requests:
                collected_at = self._requests
                gc.collect()
                give_back_memory()
            with suppress(
                *USER_ERRORS
            ):  # after a compaction, the old file takes room while it is open
                if (database := self._engine.store.database).path.exists():
                    database.follow()
            roots = {(root.role, root.path): root for root in self._roots()}
            for key, root in roots.items():
                if root != logged.get(key):
                    log.info("%s", root)
            logged = roots
            await anyio.sleep(1)
        self.stop(_GONE)

    async def _handle(self, connection: socket.socket) -> None:
        with connection:
            try:
                if is_owner(connection) and (call := await _read_call(connection)):
                    await self._answer(call, connection)
            except TimeoutError:
                log.warning("dropped a client that kept us waiting")
            except (Problem, msgspec.DecodeError, ValueError) as error:
                log.warning("dropped a client: %s", show(str(error))[:200])
            except OSError:
                pass  # the client has left
            except anyio.get_cancelled_exc_class():
                with suppress(OSError):
                    connection.send(frame(wire.Declined("it is stopping")))
                raise
            except Exception:
                log.exception("dropped a client: a bug")

    async def _answer(self, call: wire.DaemonCall, connection: socket.socket) -> None:
        conversation = Conversation(connection, self._count_new_tree)
        unusable = self._unusable(call.identity)
        if call.verb in ("status", "stop"):
            await conversation.send(self._status(unusable))
            if call.verb == "stop":
                self.stoppers.append(connection.dup())
                self.stop("asked to")
        elif unusable or call.verb != "serve":
            log.info("declined a request: %s", unusable)
            await conversation.send(wire.Declined(unusable or "it does not know that call"))
        else:
            request = msgspec.msgpack.decode(call.request, type=api.AnyRequest)
            self._requests += 1
            self._active += 1
            try:
                await conversation.serve(self._engine, request)
            finally:
                self._active -= 1
                self._last_answer = time.monotonic()

    def _unusable(self, theirs: wire.Identity) -> str:
        """Return why a client of this identity cannot be served, or "" if it can."""
        if not self._endpoint.reachable:
            return _GONE
        if difference := self._identity.difference(theirs):
            return difference + _RESTART
        return ""

    def _roots(self) -> list[wire.Root]:
        return [
            wire.Root(role, show(path), not watch.why_not, watch.why_not or "inotify")
            for (role, path), watch in sorted(self._engine.enable_watching().all().items())
            if watch.wanted
        ]

    def _status(self, unusable: str) -> wire.Status:
        return wire.Status(
            pid=os.getpid(),
            version=VERSION,
            store=show(str(self._engine.store.path)),
            uptime=int(time.monotonic() - self._started),
            requests=self._requests,
            active=self._active,
            workers=self._engine.pool.pids(),
            roots=self._roots(),
            unusable=unusable,
            sandbox=f"only a wrapper, since {lack}" if (lack := kernel_lack()) else KERNEL,
        )


async def _read_call(connection: socket.socket) -> wire.DaemonCall | None:
    calls = receive_all(connection, Deframer[wire.DaemonCall](wire.DaemonCall, wire.CALL_LIMIT))
    async with aclosing(calls):
        with anyio.fail_after(_PATIENCE):
            return await anext(calls, None)
