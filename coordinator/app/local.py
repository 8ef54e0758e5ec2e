"""Running a request in this process."""

import gc
from collections.abc import Callable
from typing import TypeVar

import anyio

from coordinator import api
from coordinator.app import service
from coordinator.app.engine import open_engine
from coordinator.runtime.processes import end_waits_on_signals, ending_signals, explain_crashes
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import task_group
from protocol.diagnostics import Code, diagnose

A = TypeVar("A", bound=api.Answer)

_CRASHED = diagnose(
    Code.E_STORE,
    "this process crashed, perhaps on damaged pages of the store's database",
    "run again: the database will be checked, and replaced if it is damaged",
)


def _keeps_the_cores_busy(request: api.Request[A]) -> bool:
    """Tell whether a request scans a whole output, so that starting a worker would hold it up."""
    return isinstance(request, api.Compose) and bool(request.output) and not request.origins


def run_locally(
    valid: service.Valid[A],
    store: bytes,
    jobs: int,
    progress: Progress,
    emit: Callable[[A], None],
) -> None:
    """Answer a request through `emit`. A signal ends it, and what was built so far is kept."""
    explain_crashes(_CRASHED)
    if not isinstance(valid.request, api.WatchCompose):
        gc.disable()  # it would walk a whole tree's objects many times, and find next to none

    async def pass_on(answer: A) -> None:
        emit(answer)

    async def run() -> int:
        caught = 0
        with anyio.open_signal_receiver(*ending_signals()) as signals:
            end_waits_on_signals()

            async def interrupt() -> None:
                nonlocal caught
                caught = await anext(signals)
                group.cancel_scope.cancel()

            async with open_engine(store, jobs) as engine, task_group() as group:
                group.start_soon(interrupt)
                if not _keeps_the_cores_busy(valid.request):
                    engine.pool.warm_up()
                await service.serve(engine, valid, progress, pass_on)
                group.cancel_scope.cancel()
        return caught

    if caught := anyio.run(run):
        raise SystemExit(128 + caught)
