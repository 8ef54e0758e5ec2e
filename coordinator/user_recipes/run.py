"""Running a user's recipe: starting its process, timing it, and reporting how it ended."""

import errno
import math
import os
import signal
import subprocess
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

import anyio
import anyio.abc
import anyio.to_thread

from coordinator.api import Command
from coordinator.engine.catalog import Catalog, row_of
from coordinator.engine.record import Record
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import task_group
from coordinator.snapshots.content import Content
from coordinator.user_recipes.requests import RequestServer
from coordinator.user_recipes.sandbox import BadOutput, Sandbox
from coordinator.user_recipes.slots import Slots
from protocol.diagnostics import Code, diagnose, quote, show
from protocol.labels import Label
from protocol.messages import Outcome
from protocol.objects import EMPTY_TREE, TreeId
from store import Store

_MEND = "mend it and run again; nothing was cached"
_MEND_SYSTEM_PROGRAM = (
    f"{_MEND}. It runs in an empty directory, so a script must be the first word of `run`"
)
_CANNOT_START = {
    errno.ENOENT: "its #! line must name a program that exists, and end in LF, not CRLF",
    errno.ENOEXEC: "begin it with a line such as #!/bin/sh, and no byte-order mark",
    errno.EACCES: "check its #! line, and that the store's file system allows programs to run",
}


class RunContext(NamedTuple):
    """What the runs of one request share."""

    store: Store
    content: Content
    catalog: Catalog
    slots: Slots
    progress: Progress
    read_ahead: Callable[[list[Label]], Awaitable[None]]
    # For a target whose hook must leave some file, what to tell the user if it leaves none.
    remedy_if_emptied: Callable[[Label], str | None]


class _Failure(Exception):
    """The run failed in a way that is the recipe's to mend."""

    def __init__(self, what: str, remedy: str = _MEND) -> None:
        self.what, self.remedy = what, remedy


class RecipeRun:
    """One run of a user's recipe, whose inputs are recorded in `record`.

    For a hook, `record` is that of the target that called it, and `given` is that target's result
    so far. Otherwise `given` is None.
    """

    def __init__(
        self, context: RunContext, command: Command, record: Record, given: Outcome | None
    ) -> None:
        self._context = context
        self._command = command
        self._record = record
        self._given = given
        self._timeout = anyio.CancelScope()

    async def outcome(self) -> Outcome:
        """Run the recipe in a new sandbox. If it fails, add a diagnostic to the record."""
        command, record = self._command, self._record
        record.read(row_of(command))
        if command.no_cache:
            record.forbid_reuse()
        async with self._context.slots.held(self):
            sandbox = Sandbox(self._context.store, self._context.content)
            try:
                return Outcome(await self._attempt(sandbox))
            except _Failure as failure:
                self._report(failure, sandbox.log_tail())
                return Outcome(None, failed=True)
            finally:
                with anyio.CancelScope(shield=True):
                    await anyio.to_thread.run_sync(sandbox.remove)

    def _report(self, failure: _Failure, log_tail: list[bytes]) -> None:
        label = self._command.label
        who = f"the hook {label} on {self._record.label.on('')}" if self._given else label
        lines = [f"{who} failed: {failure.what}", *(f"    | {show(each)}" for each in log_tail)]
        found = diagnose(Code.E_RECIPE_FAILED, "\n".join(lines), failure.remedy)
        self._record.diagnostics.append(found.at(self._command.file, self._command.line))
        self._record.forbid_reuse()

    async def _attempt(self, sandbox: Sandbox) -> TreeId:
        """Run the process and serve its requests. Return its output, or raise `_Failure`."""
        await anyio.to_thread.run_sync(sandbox.prepare, self._given.tree if self._given else None)
        server = RequestServer(sandbox, self._record, self._need, self._log)
        with sandbox.listen() as listener:
            async with task_group() as group:
                group.start_soon(server.serve, listener)
                status = await self._execute(sandbox)
                async with server.lock:  # a request that is being answered must be finished first
                    group.cancel_scope.cancel()
        if status is None:
            limit = f"it ran past its limit of {self._command.timeout:g} seconds"
            raise _Failure(limit, "mend it, or raise its `timeout`")
        if server.refusal:
            raise _Failure(server.refusal)
        if status:
            raise _Failure(_ending(status), _MEND if self._command.is_own else _MEND_SYSTEM_PROGRAM)
        try:
            tree = await anyio.to_thread.run_sync(sandbox.collect)
        except BadOutput as error:
            raise _Failure(str(error)) from None
        emptied = self._given and tree == EMPTY_TREE
        if emptied and (remedy := self._context.remedy_if_emptied(self._record.label)):
            raise _Failure("it left no file", remedy)
        return tree

    async def _execute(self, sandbox: Sandbox) -> int | None:
        """Return the exit status, or None on a time-out. Its process group is then killed."""
        with anyio.CancelScope(shield=True):
            process = await self._start(sandbox)
        try:
            self._timeout.deadline = anyio.current_time() + self._command.timeout
            with self._timeout:
                return await process.wait()
            return None
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            with anyio.CancelScope(shield=True):
                await process.aclose()

    async def _start(self, sandbox: Sandbox) -> anyio.abc.Process:
        command = self._command
        try:
            executable = self._context.catalog.executable(command)
        except OSError as error:
            remedy = (
                "check `run`, and `chmod +x` the file. A name with no slash is a system program"
            )
            raise _Failure(f"{quote(command.program, 300)}: {error.strerror}", remedy) from None
        program = sandbox.install(executable) if command.is_own else command.program
        while True:
            try:
                with open(sandbox.log, "ab") as log:
                    return await anyio.open_process(
                        [program, *command.arguments],
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                        cwd=sandbox.work,
                        env=sandbox.environment(self._record.label),
                        start_new_session=True,
                        umask=0o022,
                    )
            except OSError as error:
                if hint := _CANNOT_START.get(error.errno or 0):
                    raise _Failure(f"it cannot be started: {error.strerror}", hint) from None
                if error.errno != errno.ETXTBSY:  # another thread forked while we wrote the copy
                    raise
            await anyio.sleep(0.005)

    async def _need(self, labels: list[Label]) -> list[Outcome]:
        """Resolve other targets. Meanwhile the run's clock stops, and it gives up its slot."""
        left, self._timeout.deadline = self._timeout.deadline - anyio.current_time(), math.inf
        try:
            async with self._context.slots.released(self):
                branch = self._record.label.branch
                await self._context.read_ahead(
                    [label.on(label.branch or branch) for label in labels]
                )
                return await self._record.borrow(labels)
        finally:
            self._timeout.deadline = anyio.current_time() + left

    def _log(self, text: str) -> None:
        self._context.progress.messages.append(f"{self._record.label}: {text}")


def _ending(status: int) -> str:
    if status > 0:
        return f"it ended with status {status}"
    return f"it was ended by signal {-status} ({signal.strsignal(-status)})"
