"""Running a tool for no longer than it is wanted, and leaving nothing of it behind."""

import os
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from protocol.client import Client
from protocol.diagnostics import Code, Problem

_GLANCE = 0.25


def run_tool(
    client: Client, command: Sequence[bytes], folder: bytes, environment: Mapping[bytes, bytes]
) -> subprocess.CompletedProcess[bytes]:
    """It stays in the worker's process group, so it also ends when the worker is killed."""
    seconds = client.advice.evaluation_seconds
    deadline, pipe = time.monotonic() + seconds, subprocess.PIPE
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, cwd=folder, env=environment
    ) as process:
        while not client.cancelled and (left := deadline - time.monotonic()) > 0:
            with suppress(subprocess.TimeoutExpired):
                stdout, stderr = process.communicate(timeout=min(left, _GLANCE))
                return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)
        _kill_family(process.pid)
    message = f"bmake ran past its limit of {seconds:g} seconds"
    remedy = "look for a `!=` command that waits, or raise --evaluation-timeout"
    raise Problem(Code.E_EVALUATION_OVERTIME, message, remedy)


def _kill_family(pid: int) -> None:
    """Each is stopped first, so that it can start no more, and its id cannot pass to another."""
    family, newest = list[int](), [pid]
    while newest:
        _signal(newest, signal.SIGSTOP)
        family += newest
        newest = [child for child, parent in _parents().items() if parent in newest]
    _signal(family, signal.SIGKILL)


def _signal(pids: list[int], number: int) -> None:
    for pid in pids:
        with suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def _parents() -> dict[int, int]:
    with suppress(OSError):
        table = subprocess.run(["ps", "-A", "-o", "pid=", "-o", "ppid="], capture_output=True)
        numbers = list(map(int, table.stdout.split()))
        return dict(zip(numbers[::2], numbers[1::2], strict=False))
    return {}
