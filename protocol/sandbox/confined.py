"""Starting a process that the kernel confines. The warden does it for us."""

import marshal
import math
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import protocol
from protocol.diagnostics import Code, Problem
from protocol.sandbox import landlock, seccomp

_OF_A_PREFIX = b"bin sbin lib lib32 lib64 libdata libexec include share".split()
# Most of /etc is left out, since root keeps secrets there.
_SETTINGS = (
    b"ld.so.cache ld.so.conf ld.so.conf.d passwd group nsswitch.conf localtime magic mime.types "
    b"perl python3".split()
)
_OF_THE_NETWORK = b"hosts resolv.conf services ssl/certs ssl/openssl.cnf pki/ca-trust".split()
_SYSTEM_SECONDS = 0.5  # a rule is for a file, and a package manager may put another at its path
_SYSTEM = {
    **{
        top + name: landlock.READ
        for top in (b"/", b"/usr/", b"/usr/local/")
        for name in _OF_A_PREFIX
    },
    **{b"/etc/" + name: landlock.READ for name in _SETTINGS},
    **dict.fromkeys((b"/dev/zero", b"/dev/random", b"/dev/urandom"), landlock.READ),
    b"/nix/store": landlock.READ,  # where NixOS has all of its programs
    b"/dev/null": landlock.WRITE,
}


class Grant(NamedTuple):
    """What a run may use besides the system's programs and libraries."""

    writable: Sequence[bytes]
    readable: Sequence[bytes] = ()
    listable: Sequence[bytes] = ()
    socket: bytes = b""  # which it may connect to
    network: bool = False
    limits: Mapping[int, int] = {}  # by the numbers of the module `resource`
    sets_metadata: bool = True  # if not, changes of modes and times are only pretended


class ConfinedProcess:
    """A confined run. It ends whole when its first process ends, or when this object is closed.

    Starting it blocks for a moment, and raises OSError if the program cannot be run.
    """

    def __init__(
        self,
        command: Sequence[bytes],
        folder: bytes,
        environment: Mapping[bytes, bytes],
        streams: tuple[int, int],
        grant: Grant,
    ) -> None:
        self.returncode: int | None = None
        version = landlock.version()
        program, brokered = seccomp.filter_for(version, grant.sets_metadata, grant.network)
        order = {
            "command": list(command),
            "folder": folder,
            "environment": dict(environment),
            "limits": dict(grant.limits),
            "filter": program,
            "seccomp": seccomp.number_of("seccomp"),
            "broker": (brokered, list(grant.writable), grant.socket) if brokered else None,
        }
        self._status, theirs = socket.socketpair()
        try:
            with theirs:
                _start(marshal.dumps(order), theirs, _rights(grant), streams)
        except BaseException:
            self._status.close()
            raise

    def fileno(self) -> int:
        """Return a descriptor that becomes readable when all of the run has ended."""
        return self._status.fileno()

    def poll(self) -> int | None:
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        if self.returncode is None:
            ready = select.poll()
            ready.register(self._status, select.POLLIN)
            if not ready.poll(timeout and timeout * 1000):
                raise subprocess.TimeoutExpired("", timeout or 0)
            self.returncode = int(self._status.recv(16) or -signal.SIGKILL)
        return self.returncode

    def close(self) -> None:
        """End the run, and wait until all of it has gone."""
        with self._status, suppress(OSError):
            self._status.shutdown(socket.SHUT_WR)
            self.wait()


def _rights(grant: Grant) -> dict[bytes, int]:
    network = [b"/etc/" + name for name in _OF_THE_NETWORK] if grant.network else []
    return {
        **dict.fromkeys(grant.listable, landlock.LIST),
        **dict.fromkeys([*grant.readable, *network], landlock.READ),
        **dict.fromkeys(grant.writable, landlock.WRITE),
    }


class _System:
    """The paths that every run may use. They are kept open for a moment, to serve many runs."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._places: list[tuple[landlock.Place, int]] = []
        self._opened = -math.inf

    def ruleset(self, rights: dict[bytes, int]) -> int:
        with self._lock:
            if time.monotonic() > self._opened + _SYSTEM_SECONDS:
                for place, _ in self._places:
                    os.close(place.descriptor)
                found = ((landlock.open_place(path), given) for path, given in _SYSTEM.items())
                self._places = [(place, given) for place, given in found if place]
                self._opened = time.monotonic()
            return landlock.ruleset(rights, self._places, landlock.version())


_system = _System()


def _start(
    order: bytes, status: socket.socket, rights: dict[bytes, int], streams: tuple[int, int]
) -> None:
    """Have the warden start a run, and wait until its program has taken over."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            rules = _system.ruleset(rights)
            try:
                _warden.send([status.fileno(), theirs.fileno(), rules, *streams])
            finally:
                os.close(rules)
        ours.sendall(order)
        ours.shutdown(socket.SHUT_WR)
        failure = ours.recv(1024)
    if failure:
        is_confined, number, text = marshal.loads(failure)
        if is_confined:
            raise OSError(number, text)
        remedy = "a container or a security module may forbid it. `--sandbox off` does without"
        raise Problem(Code.E_SANDBOX, f"the kernel would not confine a run: {text}", remedy)


class _Warden:
    """This process's warden, which is started when it is first wanted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def send(self, descriptors: list[int]) -> None:
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._orders, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
                path = os.path.dirname(os.path.dirname(protocol.__file__))
                with theirs:
                    self._process = subprocess.Popen(
                        [sys.executable, "-P", "-S", "-m", "protocol.sandbox.warden"],
                        stdin=theirs.fileno(),
                        stdout=subprocess.DEVNULL,
                        stderr=subprocess.DEVNULL,
                        cwd="/",
                        env=os.environ | {"PYTHONPATH": path},
                        start_new_session=True,
                        umask=0o022,
                    )
            socket.send_fds(self._orders, [b"run"], descriptors)


_warden = _Warden()
