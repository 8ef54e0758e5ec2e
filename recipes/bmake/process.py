"""Running a tool within limits of time, memory and output, and leaving nothing of it behind.

Each run leads a session of its own, so a command that signals its process group ends only that
run. Killing the worker then no longer ends its runs. A *reaper* does that: a shell that is told
which groups are running, and kills them when its pipe closes. For a run that the kernel confines,
the warden does all of that.
"""

import os
import resource
import selectors
import signal
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Protocol

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Problem

_POLL_SECONDS = 0.25
_REAPER = 'while read -r line; do groups=$line; done; kill -9 $groups; rm -rf "$@"'
_LIMITS = {
    resource.RLIMIT_CORE: 0,
    resource.RLIMIT_AS: limits.EVALUATION_MEMORY,
    resource.RLIMIT_FSIZE: limits.FILE_BYTES,
}
# The same, for a shell. A hard limit that is lower already stays, since `ulimit` then fails.
_LIMITED = b'{ ulimit -c 0; ulimit -v %d; ulimit -f %d; } 2>/dev/null; exec "$@"' % (
    limits.EVALUATION_MEMORY // 1024,
    limits.FILE_BYTES // 512,
)


class Reaper:
    """A shell that kills the runs, and removes `folders`, when this process ends in any way."""

    def __init__(self, folders: Sequence[bytes]) -> None:
        self._groups: set[int] = set()
        self._lock = threading.Lock()
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", _REAPER, "dports-keeper", *folders],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            cwd="/",
            env={"PATH": os.defpath},
            start_new_session=True,
        )

    @contextmanager
    def watching(self, group: int) -> Iterator[None]:
        """Watch a process group, and on the way out kill whatever is left running in it."""
        self._toggle(group)
        try:
            yield
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(group, signal.SIGKILL)
            self._toggle(group)

    def _toggle(self, group: int) -> None:
        """Add a group to those that are running, or remove it, and send the shell the list."""
        assert self._shell.stdin
        with self._lock, suppress(BrokenPipeError):
            self._groups ^= {group}
            self._shell.stdin.write(b"".join(b" -%d" % each for each in self._groups) + b"\n")


def run_confined(
    client: Client,
    command: Sequence[bytes],
    folder: bytes,
    environment: Mapping[bytes, bytes],
    box: bytes,
    readable: Sequence[bytes],
) -> subprocess.CompletedProcess[bytes]:
    """Do as `run_tool`, while the kernel confines the run to `box`."""
    from protocol.sandbox.confined import ConfinedProcess, Grant

    with ExitStack() as stack:
        with ExitStack() as theirs:
            readers, (out, errors) = zip(os.pipe(), os.pipe(), strict=True)
            for reader, writer in zip(readers, (out, errors), strict=True):
                stack.callback(os.close, reader)
                theirs.callback(os.close, writer)
            grant = Grant([box], readable, limits=_LIMITS)
            process = ConfinedProcess(command, folder, environment, (out, errors), grant)
            stack.callback(process.close)
        stdout, stderr = _read_to_the_end(client, process, *readers)
    return subprocess.CompletedProcess(command, process.wait(), stdout, stderr)


def run_tool(
    client: Client,
    reaper: Reaper,
    command: Sequence[bytes],
    folder: bytes,
    environment: Mapping[bytes, bytes],
) -> subprocess.CompletedProcess[bytes]:
    """Run a command in `folder` and capture its output. Raise a Problem if it passes a limit."""
    process = subprocess.Popen(
        [b"/bin/sh", b"-c", _LIMITED, b"sh", *command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        cwd=folder,
        env=environment,
        start_new_session=True,
    )
    with process, reaper.watching(process.pid):
        try:
            assert process.stdout and process.stderr
            pipes = process.stdout.fileno(), process.stderr.fileno()
            stdout, stderr = _read_to_the_end(client, process, *pipes)
        except Problem:
            _kill_family(process.pid)  # some may have left its group
            raise
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


class _Process(Protocol):
    def poll(self) -> int | None: ...
    def wait(self, timeout: float | None = None) -> int: ...


def _read_to_the_end(
    client: Client, process: _Process, out: int, errors: int
) -> tuple[bytes, bytes]:
    """Return what a process has written to these two pipes, once it has ended."""
    seconds = client.advice.evaluation_seconds
    deadline, stdout, stderr = time.monotonic() + seconds, bytearray(), bytearray()
    with selectors.PollSelector() as pipes:
        pipes.register(out, selectors.EVENT_READ, stdout)
        pipes.register(errors, selectors.EVENT_READ, stderr)
        while not client.cancelled and (left := deadline - time.monotonic()) > 0:
            if not pipes.get_map():
                with suppress(subprocess.TimeoutExpired):
                    process.wait(min(left, _POLL_SECONDS))
                    return bytes(stdout), bytes(stderr)
                continue
            has_ended = process.poll() is not None  # asked first, since it may print as it ends
            ready = pipes.select(0 if has_ended else min(left, _POLL_SECONDS))
            if has_ended and not ready:  # what it left running has the pipes
                return bytes(stdout), bytes(stderr)
            for pipe, _ in ready:
                if data := os.read(pipe.fd, 1 << 16):
                    pipe.data.extend(data)
                else:
                    pipes.unregister(pipe.fileobj)
            if len(stdout) + len(stderr) > limits.EVALUATION_OUTPUT:
                message = f"bmake printed more than the limit of {limits.EVALUATION_OUTPUT:,} bytes"
                remedy = "look for a `!=` command that prints without end"
                raise Problem(Code.E_EVALUATION_FAILED, message, remedy)
    message = f"bmake ran past its limit of {seconds:g} seconds"
    remedy = "look for a `!=` command that waits, or raise --evaluation-timeout"
    raise Problem(Code.E_EVALUATION_OVERTIME, message, remedy)


def _kill_family(pid: int) -> None:
    """Kill a process and all its descendants.

    Each is stopped first, so that it can start no more, and its id cannot pass to another.
    """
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
    """Map the id of each process to its parent's. The map is empty if `ps` cannot be run."""
    with suppress(OSError):
        table = subprocess.run(["ps", "-A", "-o", "pid=", "-o", "ppid="], capture_output=True)
        numbers = list(map(int, table.stdout.split()))
        return dict(zip(numbers[::2], numbers[1::2], strict=False))
    return {}
