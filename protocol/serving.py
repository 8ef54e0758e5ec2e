"""A worker's loop: it runs every job until it waits, and sends all their requests in one frame."""

import select
import signal
import socket
import time
from collections import deque
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from protocol import messages as m
from protocol.client import BlockingCall, Client, Recipe, Run
from protocol.diagnostics import Problem
from protocol.framing import Deframer, frame_batch
from protocol.limits import RECIPE_SECONDS

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor

_BATCH = 100  # with more, each end would sit idle while the other works
_BACKLOG, _GATHER_SECONDS = 16, 0.1
_LOG_DELAY_SECONDS = 0.2  # the longest that a thread's log line waits to be sent


class _Overtime(BaseException):
    """Raised inside a recipe that has worked for too long without making a request."""


class _Threads:
    """The blocking calls in progress, by job. `wakeup` is readable when one has ended."""

    def __init__(self, count: int) -> None:
        self.open: dict[int, Future[Any]] = {}
        self.wakeup, self._waker = socket.socketpair()
        self._count = count
        self._ended: deque[int] = deque()

    @cached_property
    def _pool(self) -> "ThreadPoolExecutor":
        from concurrent.futures import ThreadPoolExecutor  # slow to load, and composing needs none

        return ThreadPoolExecutor(self._count)

    def start(self, job: int, call: BlockingCall) -> None:
        self.open[job] = self._pool.submit(call.work)
        self.open[job].add_done_callback(partial(self._on_done, job))

    def drop(self, job: int) -> None:
        if future := self.open.pop(job, None):
            future.cancel()

    def ended(self) -> list[tuple[int, "Future[Any]"]]:
        jobs = [self._ended.popleft() for _ in self.wakeup.recv(4096)]
        return [(job, self.open.pop(job)) for job in jobs if job in self.open]

    def _on_done(self, job: int, future: "Future[Any]") -> None:
        if not future.cancelled():
            self._ended.append(job)
            self._waker.send(b".")


class _Jobs:
    """The recipes in progress. Messages come in through `receive`, and go out through `drain`."""

    def __init__(self, recipe: Recipe, calls: _Threads) -> None:
        self._recipe = recipe
        self._calls = calls
        self._running: dict[int, tuple[Run, Client]] = {}
        self._seconds: int | None = None  # how long the step in progress has taken
        self.outbox: deque[tuple[int, m.FromRecipe]] = deque()

    def receive(self, job: int, message: m.ToRecipe) -> None:
        if isinstance(message, m.Start):
            client = Client(lambda notice: self.outbox.append((job, notice)), message)
            self._running[job] = self._recipe(client, message.label), client
            self._step(job, self._running[job][0].send, None)
        elif job not in self._running:
            pass  # the job has ended or was dropped
        elif isinstance(message, m.Crash):
            self._running.pop(job)[1].cancelled = True
            self._calls.drop(job)
        else:
            self._step(job, self._running[job][0].send, message)

    def resume(self, job: int, call: "Future[Any]") -> None:
        """Continue a job with the result of its blocking call, or with that call's exception."""
        run, error = self._running[job][0], call.exception()
        self._step(job, run.throw if error else run.send, error or call.result())

    def _step(self, job: int, advance: Callable[[Any], Any], given: object) -> None:
        try:
            self._seconds = 0
            answer: m.FromRecipe | BlockingCall = advance(given)
        except StopIteration as stop:
            answer = stop.value
        except Problem as problem:  # its cause may lie in the host, and so be gone by the next run
            answer = m.Output(failed=True, diagnostics=[problem.diagnostic], cacheable=False)
        except (OSError, _Overtime) as error:
            answer = m.Crash(str(error))
        except Exception:
            import traceback

            answer = m.Crash(traceback.format_exc())
        self._seconds = None
        if isinstance(answer, BlockingCall):
            return self._calls.start(job, answer)
        if isinstance(answer, m.Output) and self._running[job][1].has_host_failed:
            answer.cacheable = False
        if isinstance(answer, (m.Output, m.Crash)):
            del self._running[job]
        return self.outbox.append((job, answer))

    def tick(self, limit: int, *_: object) -> None:
        """Count a second, and stop a recipe that is past the limit.

        A signal handler calls this, so the exception is raised inside the recipe.
        """
        if self._seconds is not None:
            self._seconds += 1
            if self._seconds > limit:
                self._seconds = None
                raise _Overtime(f"it ran past the limit of {limit} seconds")

    def drain(self) -> bytes:
        batch = [self.outbox.popleft() for _ in range(len(self.outbox))]
        return frame_batch(batch) if batch else b""


def serve(
    connection: socket.socket,
    recipe: Recipe,
    code: bytes,
    seconds: int = RECIPE_SECONDS,
    threads: int = 2,
) -> None:
    """Run jobs until the coordinator hangs up."""
    jobs = _Jobs(recipe, calls := _Threads(threads))
    frames: Deframer[m.ToWorker] = Deframer(m.ToWorker)
    signal.signal(signal.SIGALRM, partial(jobs.tick, seconds))
    signal.setitimer(signal.ITIMER_REAL, 1, 1)
    connection.sendall(frame_batch([(0, m.Hello(m.VERSION, code))]))
    sources = select.poll()
    for source in (connection, calls.wakeup):
        sources.register(source, select.POLLIN)
    while True:
        if len(calls.open) > _BACKLOG * threads:  # they have work, so let messages gather
            time.sleep(_GATHER_SECONDS)
        ready = dict(sources.poll(_LOG_DELAY_SECONDS * 1000 if calls.open else None))
        for job, call in calls.ended() if calls.wakeup.fileno() in ready else ():
            jobs.resume(job, call)
        if connection.fileno() in ready:
            if not (data := connection.recv(1 << 18)):
                return
            for job, message in (each for batch in frames.feed(data) for each in batch):
                jobs.receive(job, message)
                if len(jobs.outbox) >= _BATCH:
                    connection.sendall(jobs.drain())
        connection.sendall(jobs.drain())
