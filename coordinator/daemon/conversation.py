"""Serving one request on one connection, and sending the client its progress."""

import logging
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

import anyio
import msgspec

from coordinator import api
from coordinator.app import service
from coordinator.app.engine import Engine
from coordinator.daemon import wire
from coordinator.runtime.channel import send_all
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import task_group
from protocol.diagnostics import USER_ERRORS, as_problem
from protocol.framing import frame

log = logging.getLogger(__name__)

_TICK = 0.1
_PATIENCE = 60  # seconds for a client to take a reply


class Conversation:
    """The daemon's side of one connection.

    `on_new_tree` is called for each report whose tree differs from that of the one before.
    """

    def __init__(self, connection: socket.socket, on_new_tree: Callable[[], None]) -> None:
        self._connection = connection
        self._on_new_tree = on_new_tree
        self._tree: str | None = None
        self._sending = anyio.Lock(fast_acquire=True)
        self._progress = Progress()
        self._last_tick: wire.Tick | None = None
        self._name = ""
        self._started = time.monotonic()

    async def send(self, reply: wire.Reply) -> None:
        async with self._sending:
            with anyio.fail_after(_PATIENCE):
                await send_all(self._connection, frame(reply))

    async def serve(self, engine: Engine, request: api.Request[Any]) -> None:
        """Answer a request, with ticks of progress on the way. Stop if the client hangs up."""
        self._name = str(request)
        self._progress.spans = [] if request.setup.advice.is_profiled else None
        await self._tick()
        async with task_group() as group:
            group.start_soon(self._keep_ticking)
            group.start_soon(self._until_hung_up, group.cancel_scope)
            last = await self._work(engine, request)
            self._progress.end_phase()
            await self._tick()
            await self.send(last)
            group.cancel_scope.cancel()

    async def _work(self, engine: Engine, request: api.Request[Any]) -> wire.Done | wire.Declined:
        try:
            valid = service.validate(request, bytes(engine.store.path))
            await service.serve(engine, valid, self._progress, self._emit)
        except (ConnectionError, TimeoutError):
            raise
        except USER_ERRORS as error:
            problem = as_problem(error).diagnostic
            log.info("%s: %s", self._name, problem)
            return wire.Done(problem)
        except Exception:
            log.exception("%s: a bug", self._name)
            return wire.Declined("it met a bug, which is in its log")
        return wire.Done()

    async def _emit(self, answer: api.Answer) -> None:
        report: object = answer
        seconds = time.monotonic() - self._started
        if isinstance(answer, api.Round):
            report, seconds = answer.report, answer.seconds
        if isinstance(report, api.Report):
            report.daemon = True
            if report.tree != self._tree:
                self._tree = report.tree
                self._on_new_tree()
            work = report.work
            counts = work.recipes_run, work.files_written, report.summary.errors
            log.info("%s: %.2f s, %d run, %d written, %d errors", self._name, seconds, *counts)
        else:
            log.info("%s: %.2f s", self._name, seconds)
        await self._tick()
        await self.send(wire.Answered(msgspec.Raw(msgspec.msgpack.encode(answer))))

    async def _tick(self) -> None:
        progress = self._progress
        tick = wire.Tick(progress.phase, progress.done, progress.total, progress.drain())
        if tick.messages or tick != self._last_tick:
            self._last_tick = tick
            await self.send(tick)
        if progress.spans:
            spans, progress.spans[:] = progress.spans[:], []
            await self.send(wire.Profiled(spans))

    async def _keep_ticking(self) -> None:
        for number in count(1):
            await anyio.sleep(_TICK)
            if number % 10 == 0:
                self._last_tick = None  # repeat it, so that the client knows we are alive
            await self._tick()

    async def _until_hung_up(self, scope: anyio.CancelScope) -> None:
        """Cancel `scope` once the socket is readable.

        A client sends nothing after its call, so that can only mean that it has gone.
        """
        with suppress(OSError):
            await anyio.wait_readable(self._connection)
        scope.cancel()
