"""The process of a user's recipe: unconfined, under a wrapper, or confined by the kernel."""

import os
import signal
import site
import subprocess
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from functools import cache
from typing import TypeAlias

import anyio
import anyio.to_thread
import msgspec

import protocol
from coordinator.api import Command
from coordinator.user_recipes.box import RecipeBox
from protocol.labels import Label
from protocol.sandbox.config import SandboxConfig

Wait: TypeAlias = Callable[[], Awaitable[int]]  # it returns the exit status


def running(
    program: bytes, command: Command, box: RecipeBox, target: Label, sandbox: SandboxConfig | None
) -> AbstractAsyncContextManager[Wait]:
    """Start a recipe's program, or raise OSError. On the way out, end all that it has started."""
    words, environment = [program, *command.arguments], box.environment(target)
    if sandbox is None:
        return _plain(words, box, environment)
    environment["GIT_CONFIG_NOSYSTEM"] = "1"  # git gives up if it may not read that file
    if sandbox.wrapper:
        marking = [b"/bin/sh", b"-c", b': >"$0" && exec "$@"', box.mark]
        return _plain([*sandbox.prefix(box.path), *marking, *words], box, environment)
    return _confined(words, command, box, environment)


@asynccontextmanager
async def _plain(
    words: list[bytes], box: RecipeBox, environment: dict[str, str]
) -> AsyncIterator[Wait]:
    with anyio.CancelScope(shield=True):
        process = await anyio.open_process(
            words,
            stdin=subprocess.DEVNULL,
            stdout=box.log,
            stderr=box.log,
            cwd=box.work,
            env=environment,
            start_new_session=True,
            umask=0o022,
        )
    try:
        yield process.wait
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        with anyio.CancelScope(shield=True):
            await process.aclose()


@asynccontextmanager
async def _confined(
    words: list[bytes], command: Command, box: RecipeBox, environment: dict[str, str]
) -> AsyncIterator[Wait]:
    from protocol.sandbox.confined import ConfinedProcess, Grant

    python, listable = _of_python()
    grant = Grant(box.folders, [*python, *command.reads], listable, box.address, command.network)
    variables = {os.fsencode(name): os.fsencode(text) for name, text in environment.items()}
    streams = box.log.fileno(), box.log.fileno()
    with anyio.CancelScope(shield=True):
        process = await anyio.to_thread.run_sync(
            ConfinedProcess, words, box.work, variables, streams, grant
        )

    async def wait() -> int:
        await anyio.wait_readable(process.fileno())
        return process.wait()

    try:
        yield wait
    finally:
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(process.close)


@cache
def _of_python() -> tuple[list[bytes], list[bytes]]:
    """Return what `python3` and `dports-recipe` must read, and what they need only list.

    The folder above our own package may be a checkout with anything in it.
    """
    parts = ("bin", "lib", "lib64", "pyvenv.cfg")
    readable = [os.path.join(top, part) for top in (sys.prefix, sys.base_prefix) for part in parts]
    ours, libraries = protocol.__path__[0], os.path.dirname(msgspec.__path__[0])
    readable += [ours, libraries, site.getusersitepackages()]
    return list(map(os.fsencode, readable)), [os.fsencode(os.path.dirname(ours))]
