"""The pool of worker processes. Each holds many jobs, and exchanges their messages in batches.

A *query* is a message that can be dealt with at once, such as the reading of a source file. Any
other is an *event*, for which the job's task is woken.
"""

import shutil
import socket
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from itertools import count
from typing import NamedTuple, TypeAlias

import anyio
import anyio.abc
import anyio.lowlevel

from coordinator.runtime.channel import receive_all, send_all
from coordinator.runtime.processes import kill_group, start_python
from coordinator.runtime.tasks import task_group
from protocol import messages as m
from protocol.diagnostics import Problem
from protocol.framing import Deframer, FrameTooLarge, ProtocolError, frame_batch

# Another worker starts when each has so many jobs. Starting one costs a few hundred small recipes.
_BUSY = 200


class WorkerLost(Exception):
    """The worker that had this job has died."""


class Program(NamedTuple):
    """What the workers run."""

    module: str
    code: bytes  # the digest that it must report
    scratch: str  # its working directory, and where its temporary files go
    threads: int = 2  # how many tools or downloads each may wait for at once


class Job:
    """One run of a built-in recipe in a worker.

    Its queries go straight to `handler`, many at a time, since waking a task costs more than
    answering most of them.
    """

    __slots__ = ("_arrived", "_finished", "_inbox", "_number", "_worker", "handler")

    def __init__(self, worker: "_Worker", number: int, handler: "QueryHandler") -> None:
        self.handler = handler
        self._worker = worker
        self._number = number
        self._inbox: list[JobEvent | Exception] = []
        self._arrived: anyio.Event | None = None
        self._finished = False

    def send(self, message: m.ToRecipe) -> None:
        self._worker.send(self._number, message)

    async def receive(self) -> "JobEvent":
        """Wait for the job's next event. Raise the exception, if one was delivered in its place."""
        if not self._inbox:
            self._arrived = anyio.Event()
            await self._arrived.wait()
        message = self._inbox.pop(0)
        if isinstance(message, Exception):
            raise message
        self._finished = isinstance(message, m.Output)
        return message

    def deliver(self, message: "JobEvent | Exception") -> None:
        self._inbox.append(message)
        if self._arrived:
            self._arrived.set()

    def close(self) -> None:
        """Forget the job, and have the worker drop it if it has not finished."""
        del self._worker.jobs[self._number]
        if not self._finished:
            self.send(m.Crash("cancelled"))


Query: TypeAlias = m.Source | m.Read | m.Glob | m.ConfigGet | m.Keep | m.Adopt | m.Locate | m.Notice
JobEvent: TypeAlias = m.Need | m.Peek | m.Call | m.Output | m.Crash
QueryHandler: TypeAlias = Callable[[list[tuple[Job, Query]]], None]


class _Worker:
    """One worker process, with its socket and its jobs."""

    def __init__(self, program: Program) -> None:
        self.jobs: dict[int, Job] = {}
        self.alive = True
        self._code = program.code
        self._outbox: m.ToWorker = []
        self._outbox_filled: anyio.Event | None = None
        self._socket, theirs = socket.socketpair()
        self._socket.setblocking(False)
        with theirs:
            keep = [theirs.fileno()]
            command = program.module, str(theirs.fileno()), str(program.threads)
            self._process = start_python(*command, keep=keep, scratch=program.scratch)
        self.pid = self._process.pid
        self._folder = f"{program.scratch}/{m.WORKER_FOLDER % self.pid}"

    def send(self, job: int, message: m.ToRecipe) -> None:
        self._outbox.append((job, message))
        if self._outbox_filled:
            self._outbox_filled.set()
            self._outbox_filled = None

    async def serve(self) -> None:
        """Exchange messages until the worker ends, and then fail each job that it still has."""
        failure: Exception | None = None
        try:
            async with task_group() as group:
                group.start_soon(self._write)
                await self._read()
                group.cancel_scope.cancel()
        except Problem as problem:
            failure = problem
        finally:
            self._stop()
        failure = failure or WorkerLost(f"its worker ended with status {self._process.returncode}")
        for job in self.jobs.values():
            job.deliver(failure)

    def end(self) -> None:
        """Kill the worker. It holds nothing of value, so it is not asked."""
        self.alive = False
        kill_group(self._process)

    def _stop(self) -> None:
        self.end()
        self._process.wait()
        self._socket.close()
        shutil.rmtree(self._folder, ignore_errors=True)

    async def _read(self) -> None:
        batches = receive_all(self._socket, Deframer[m.FromWorker](m.FromWorker))
        async with aclosing(batches):
            hello = await anext(batches, None)
            if hello not in (None, [(0, m.Hello(m.VERSION, self._code))]):
                raise ProtocolError("a worker runs other code than the program that started it")
            async for batch in batches:
                self._dispatch(batch)
                await anyio.lowlevel.checkpoint()  # replies go out while the next batch is read

    def _dispatch(self, batch: m.FromWorker) -> None:
        by_handler: dict[QueryHandler, list[tuple[Job, Query]]] = defaultdict(list)
        for number, message in batch:
            job = self.jobs.get(number)
            if job is None or isinstance(message, m.Hello):
                continue
            if isinstance(message, (m.Need, m.Peek, m.Call, m.Output, m.Crash)):
                job.deliver(message)
            else:
                by_handler[job.handler].append((job, message))
        for handler, queries in by_handler.items():
            try:
                handler(queries)
            except Exception as error:  # it fails that request, and must not end the worker
                for job, _ in queries:
                    job.deliver(error)

    async def _write(self) -> None:
        while True:
            if not self._outbox:
                self._outbox_filled = anyio.Event()
                await self._outbox_filled.wait()
            batch, self._outbox = self._outbox, []
            with suppress(ConnectionError):  # the reader sees it too
                await send_all(self._socket, self._frames(batch))

    def _frames(self, batch: m.ToWorker) -> bytes:
        """Encode a batch. A reply that is too large fails its own job and no other."""
        try:
            return frame_batch(batch)
        except FrameTooLarge as error:
            if len(batch) > 1:
                return b"".join(self._frames([message]) for message in batch)
            if job := self.jobs.get(batch[0][0]):
                job.deliver(m.Crash(str(error)))
            return frame_batch([(batch[0][0], m.Crash(str(error)))])


class Pool:
    """Up to `size` workers. One is started only when there is work, or to replace a dead one."""

    def __init__(self, group: anyio.abc.TaskGroup, program: Program, size: int) -> None:
        self.size = size
        self._group = group
        self._program = program
        self._workers: list[_Worker] = []
        self._numbers = count(1)

    def start(self, start: m.Start, handler: QueryHandler) -> Job:
        """Give a new job to the worker that has the fewest."""
        worker = self._idlest()
        number = next(self._numbers)
        job = worker.jobs[number] = Job(worker, number, handler)
        job.send(start)
        return job

    def warm_up(self) -> None:
        """Have a worker ready, since it takes a tenth of a second to start."""
        self._idlest()

    def end_idle_workers(self) -> None:
        """Free their memory. New ones start when there is work."""
        for worker in self._workers:
            if worker.alive and not worker.jobs:
                worker.end()

    def pids(self) -> list[int]:
        return [worker.pid for worker in self._workers if worker.alive]

    def _idlest(self) -> _Worker:
        idlest = None
        for worker in self._workers:
            if worker.alive and (idlest is None or len(worker.jobs) < len(idlest.jobs)):
                idlest = worker
        if idlest is None or len(idlest.jobs) >= _BUSY:
            self._workers = [worker for worker in self._workers if worker.alive]
            if len(self._workers) < self.size:
                idlest = _Worker(self._program)
                self._workers.append(idlest)
                self._group.start_soon(idlest.serve)
        assert idlest
        return idlest


@asynccontextmanager
async def open_pool(program: Program, size: int) -> AsyncIterator[Pool]:
    """Yield a pool, and kill its workers afterwards."""
    async with task_group() as group:
        yield Pool(group, program, size)
        group.cancel_scope.cancel()
