"""Running `dports` in a fork of a process that has loaded it. Loading is most of a small run.

Tests that signal the program, or set up its interpreter or its limits, start it afresh, and
`make thorough` starts every run so.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *(f"coordinator.cli.{name}" for name in ("main", "building", "local")),
        *("anyio._backends._asyncio", "ctypes"),
    ]
)


def run_forked(arguments, environment, folder):
    """Its exit status, stdout and stderr."""
    with tempfile.TemporaryDirectory() as scratch:
        streams = [Path(scratch, name) for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_main, args=(arguments, environment, folder, streams))
        process.start()
        process.join(120)
        if process.exitcode is None:
            process.kill()
        return process.exitcode, *(path.read_bytes() for path in streams)


def _main(arguments, environment, folder, streams):
    from coordinator.cli import dports

    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv = ["-m", *arguments]
    dports()
