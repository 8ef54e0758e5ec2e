"""Running a user's recipe: starting its process, timing it, and reporting how it ended."""

import errno
import math
import os
import re
import signal
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from typing import NamedTuple

import anyio
import anyio.abc
import anyio.to_thread

from coordinator.api import Command
from coordinator.engine.catalog import PYTHON, Catalog, row_of
from coordinator.engine.record import Record
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import task_group
from coordinator.snapshots.content import Content
from coordinator.user_recipes.box import BadOutput, RecipeBox
from coordinator.user_recipes.process import Wait, running
from coordinator.user_recipes.requests import RequestServer
from coordinator.user_recipes.slots import Slots
from protocol.diagnostics import Code, diagnose, quote, show
from protocol.labels import Label
from protocol.messages import Outcome
from protocol.objects import EMPTY_TREE, TreeId
from protocol.sandbox.config import WRAPPER_DUTY, SandboxConfig
from store import Store

_MEND = "mend it and run again; nothing was cached"
_MEND_SYSTEM_PROGRAM = (
    f"{_MEND}. It runs in an empty directory, so a script must be the first word of `run`"
)
_DENIAL = re.compile(rb"Permission denied|Operation not permitted|Could ?n.t (resolve|connect)")
_ASK_FOR_IT = (
    "it is confined: ask for a file with `dports-recipe source PATH`, and write only in its own "
    "folders. Its [recipe] table may grant `reads = [PATH]` and `network = true`, which "
    "`--sandbox required` heeds only with `--trust-workspace`"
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
    sandbox: SandboxConfig | None


class _Failure(Exception):
    """The run failed in a way that is the recipe's to mend."""

    def __init__(self, what: str, remedy: str = _MEND, is_denial: bool = False) -> None:
        self.what, self.remedy, self.is_denial = what, remedy, is_denial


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
        """Run the recipe in a new box. If it fails, add a diagnostic to the record."""
        command, record = self._command, self._record
        record.read(row_of(command))
        if command.no_cache:
            record.forbid_reuse()
        async with self._context.slots.held(self):
            context = self._context
            box = RecipeBox(
                context.store, context.content, bool(context.sandbox and context.sandbox.wrapper)
            )
            try:
                return Outcome(await self._attempt(box))
            except _Failure as failure:
                self._report(failure, box.log_tail())
                return Outcome(None, failed=True)
            finally:
                with anyio.CancelScope(shield=True):
                    await anyio.to_thread.run_sync(box.remove)

    def _report(self, failure: _Failure, log_tail: list[bytes]) -> None:
        label = self._command.label
        who = f"the hook {label} on {self._record.label.on('')}" if self._given else label
        lines = [f"{who} failed: {failure.what}", *(f"    | {show(each)}" for each in log_tail)]
        remedy = self._confined(failure, log_tail) if self._context.sandbox else failure.remedy
        found = diagnose(Code.E_RECIPE_FAILED, "\n".join(lines), remedy)
        self._record.diagnostics.append(found.at(self._command.file, self._command.line))
        self._record.forbid_reuse()

    def _confined(self, failure: _Failure, log_tail: list[bytes]) -> str:
        """Return the remedy for a run that may have failed because it was confined."""
        if not (failure.is_denial or _DENIAL.search(b"\n".join(log_tail))):
            return f"{failure.remedy}. It was confined: `--sandbox off` shows whether that is why"
        for path in (path for path in self._command.reads if not os.path.exists(path)):
            return f"`reads` names {show(path)}, which does not exist"
        return _ASK_FOR_IT

    async def _attempt(self, box: RecipeBox) -> TreeId:
        """Run the process and serve its requests. Return its output, or raise `_Failure`."""
        await anyio.to_thread.run_sync(box.prepare, self._given.tree if self._given else None)
        server = RequestServer(box, self._record, self._need, self._log)
        with box.listen() as listener:
            async with task_group() as group:
                group.start_soon(server.serve, listener)
                status = await self._execute(box)
                async with server.lock:  # a request that is being answered must be finished first
                    group.cancel_scope.cancel()
        if status is None:
            limit = f"it ran past its limit of {self._command.timeout:g} seconds"
            raise _Failure(limit, "mend it, or raise its `timeout`")
        if (
            self._context.sandbox
            and self._context.sandbox.wrapper
            and not os.path.lexists(box.mark)
        ):
            raise _Failure(f"the wrapper did not run it, and {_ending(status)}", WRAPPER_DUTY)
        if server.refusal:
            raise _Failure(server.refusal)
        if status:
            raise _Failure(_ending(status), _MEND if self._command.is_own else _MEND_SYSTEM_PROGRAM)
        try:
            tree = await anyio.to_thread.run_sync(box.collect)
        except BadOutput as error:
            raise _Failure(str(error)) from None
        emptied = self._given and tree == EMPTY_TREE
        if emptied and (remedy := self._context.remedy_if_emptied(self._record.label)):
            raise _Failure("it left no file", remedy)
        return tree

    async def _execute(self, box: RecipeBox) -> int | None:
        """Return the exit status, or None on a time-out. Its process group is then killed."""
        async with AsyncExitStack() as stack:
            wait = await self._start(box, stack)
            self._timeout.deadline = anyio.current_time() + self._command.timeout
            with self._timeout:
                return await wait()
        return None

    async def _start(self, box: RecipeBox, stack: AsyncExitStack) -> Wait:
        command = self._command
        try:
            executable = self._context.catalog.executable(command)
        except OSError as error:
            remedy = (
                "check `run`, and `chmod +x` the file. A name with no slash is a system program"
            )
            raise _Failure(f"{quote(command.program, 300)}: {error.strerror}", remedy) from None
        program, sandbox = command.program, self._context.sandbox
        if command.is_own:
            program = box.install(executable)
        elif sandbox and not sandbox.wrapper:  # the warden searches no PATH
            program = executable.path if program != PYTHON else box.python
        while True:
            try:
                run = running(program, command, box, self._record.label, sandbox)
                return await stack.enter_async_context(run)
            except OSError as error:
                if hint := _CANNOT_START.get(error.errno or 0):
                    what = f"it cannot be started: {error.strerror}"
                    raise _Failure(what, hint, error.errno == errno.EACCES) from None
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
    if status >= 0:
        return f"it ended with status {status}"
    return f"it was ended by signal {-status} ({signal.strsignal(-status)})"
