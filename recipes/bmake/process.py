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
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple, Protocol

from protocol.client import Client
from protocol.sandbox.config import SandboxConfig

_POLL_SECONDS = 0.25
_REAPER = 'while read -r line; do groups=$line; done; kill -9 $groups; rm -rf "$@"'
# By each limit, the flag of the shell's `ulimit`, and the bytes of its unit.
_ULIMIT = {
    resource.RLIMIT_CORE: (b"-c", 512),
    resource.RLIMIT_AS: (b"-v", 1024),
    resource.RLIMIT_FSIZE: (b"-f", 512),
}


class Launch(NamedTuple):
    """A command, and what it may use if it is confined."""

    command: Sequence[bytes]
    folder: bytes  # where it starts
    environment: Mapping[bytes, bytes]
    box: bytes  # where it may read and write
    readable: Sequence[bytes]
    limits: Mapping[int, int]  # by the numbers of the module `resource`
    sets_metadata: bool = True  # the modes and times of its files, which costs a little
    only_writing: Sequence[bytes] = ()  # if given, the kernel keeps it from writing in the rest


class Overtime(Exception):
    """A run has passed its limit of time, or its request was cancelled."""


class _Process(Protocol):
    def poll(self) -> int | None: ...
    def wait(self, timeout: float | None = None) -> int: ...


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


def run_tool(
    client: Client,
    launch: Launch,
    sandbox: SandboxConfig | None,
    reaper: Reaper,
    seconds: float,
    *sinks: Callable[[bytes], object],
) -> int:
    """Run a command to its end and return its status, or raise Overtime. This blocks.

    One sink gets all that it prints. Of two, the first gets its stdout and the second its stderr.
    """
    with ExitStack() as stack:
        with ExitStack() as theirs:
            readers, writers = zip(*(os.pipe() for _ in sinks), strict=True)
            for reader, writer in zip(readers, writers, strict=True):
                stack.callback(os.close, reader)
                theirs.callback(os.close, writer)
            streams = writers[0], writers[-1]
            if sandbox and not sandbox.wrapper:
                process = stack.enter_context(_confined(launch, streams))
            else:
                wrapper = sandbox.prefix(launch.box) if sandbox else []
                process = stack.enter_context(_plain(launch, streams, wrapper, reaper))
        return _read_to_the_end(client, process, dict(zip(readers, sinks, strict=True)), seconds)


@contextmanager
def _confined(launch: Launch, streams: tuple[int, int]) -> Iterator[_Process]:
    from protocol.sandbox.confined import ConfinedProcess, Grant

    writable, readable = launch.only_writing or [launch.box], [launch.box, *launch.readable]
    grant = Grant(writable, readable, limits=launch.limits, sets_metadata=launch.sets_metadata)
    process = ConfinedProcess(launch.command, launch.folder, launch.environment, streams, grant)
    try:
        yield process
    finally:
        process.close()


@contextmanager
def _plain(
    launch: Launch, streams: tuple[int, int], wrapper: list[bytes], reaper: Reaper
) -> Iterator[_Process]:
    # A hard limit that is lower already stays, since `ulimit` then fails.
    units = ((*_ULIMIT[which], most) for which, most in launch.limits.items())
    limiting = b"".join(b"ulimit %b %d; " % (flag, most // unit) for flag, unit, most in units)
    script = b'{ %b:; } 2>/dev/null; exec "$@"' % limiting
    process = subprocess.Popen(
        [b"/bin/sh", b"-c", script, b"sh", *wrapper, *launch.command],
        stdin=subprocess.DEVNULL,
        stdout=streams[0],
        stderr=streams[1],
        cwd=launch.folder,
        env=launch.environment,
        start_new_session=True,
        umask=0o022,
    )
    with process, reaper.watching(process.pid):
        try:
            yield process
        finally:
            if process.returncode is None:
                _kill_family(process.pid)  # some may have left its group


def _read_to_the_end(
    client: Client,
    process: _Process,
    sinks: Mapping[int, Callable[[bytes], object]],
    seconds: float,
) -> int:
    """Hand what a process writes to each pipe to that pipe's sink, and return its status."""
    deadline = time.monotonic() + seconds
    with selectors.PollSelector() as pipes:
        for descriptor, sink in sinks.items():
            pipes.register(descriptor, selectors.EVENT_READ, sink)
        while not client.cancelled and (left := deadline - time.monotonic()) > 0:
            if not pipes.get_map():
                with suppress(subprocess.TimeoutExpired):
                    return process.wait(min(left, _POLL_SECONDS))
                continue
            status = process.poll()  # asked first, since it may print as it ends
            ready = pipes.select(min(left, _POLL_SECONDS) if status is None else 0)
            if status is not None and not ready:  # what it left running has the pipes
                return status
            for pipe, _ in ready:
                if data := os.read(pipe.fd, 1 << 16):
                    pipe.data(data)
                else:
                    pipes.unregister(pipe.fileobj)
    raise Overtime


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
