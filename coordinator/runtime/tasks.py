"""Four shapes of concurrency. Each raises one plain exception."""

import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import asynccontextmanager
from typing import TypeVar

import anyio
import anyio.abc
import anyio.to_thread

from coordinator.runtime.progress import Abandoned, Progress

T = TypeVar("T")
R = TypeVar("R")

_POLL_SECONDS = 0.1


@asynccontextmanager
async def task_group() -> AsyncIterator[anyio.abc.TaskGroup]:
    """Open a task group whose first failure is raised alone, since the rest follow from it."""
    try:
        async with anyio.create_task_group() as group:
            yield group
    except BaseExceptionGroup as failures:
        first, *_ = sorted(failures.exceptions, key=lambda error: isinstance(error, Abandoned))
        raise first from first.__cause__


async def map_each(items: Sequence[T], action: Callable[[T], Awaitable[R]], width: int) -> list[R]:
    """Return the result of `action` for each item, in order, with at most `width` at once.

    A task costs more than a small recipe, so each task takes many items.
    """
    queue = enumerate(items)
    results: dict[int, R] = {}

    async def drain() -> None:
        for index, item in queue:
            results[index] = await action(item)

    if items:
        async with task_group() as group:
            for _ in range(min(width, len(items))):
                group.start_soon(drain)
    return [results[index] for index in range(len(items))]


async def in_thread(progress: Progress, work: Callable[[], T]) -> T:
    """Run `work` in a thread. If cancelled, abandon the request and wait for `work` to notice."""
    finished = False

    async def watch() -> None:
        try:
            await anyio.sleep_forever()
        finally:
            if not finished:
                progress.abandon()

    async with task_group() as group:
        group.start_soon(watch)
        try:
            result = await anyio.to_thread.run_sync(work)
        except Exception:
            if progress.abandoned:  # then the abandonment caused this error
                await anyio.lowlevel.checkpoint()
                raise Abandoned from None
            raise
        finally:
            finished = True
            group.cancel_scope.cancel()
    return result


async def computed(progress: Progress, work: Callable[[], T]) -> T:
    """Run `work` in a thread. If cancelled, leave it running, so that Ctrl-C need not wait.

    It must therefore touch nothing but the memory of its own request: no file, and not the store.
    """
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    def wait_for_it() -> T:
        while not wait([result], _POLL_SECONDS).done:
            progress.advance(0)
        return result.result()

    threading.Thread(target=run, daemon=True).start()  # the process does not wait for it either
    return await in_thread(progress, wait_for_it)
