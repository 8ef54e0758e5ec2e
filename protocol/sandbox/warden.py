"""The *warden*: a small process that starts confined runs, and sees to it that they end.

A process must confine itself between `fork` and `exec`. Forking a worker for that would be slow,
and unsafe with its threads. The warden's orders come on its standard input, and when that closes,
as it does however `dports` ends, it kills every run.
"""

import ctypes
import marshal
import os
import resource
import select
import signal
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

from protocol.sandbox import landlock
from protocol.sandbox.broker import Broker
from protocol.sandbox.landlock import checked, libc, system_call

_SET_SUBREAPER, _SET_NO_NEW_PRIVILEGES = 36, 38
_SET_FILTER, _WITH_LISTENER, _WAIT_KILLABLY = 1, 1 << 3, 1 << 5
_CAPABILITIES_HEADER = struct.pack("=Ii", 0x20080522, 0)
_OVERRIDE_PERMISSIONS = 1 << 1  # root keeps this one, since it may work in another user's home

_prctl, _capset = libc.prctl, libc.capset  # looked up once, and not in each child


class Warden:
    """The runs in progress, and what to do when each of their descriptors is ready."""

    def __init__(self, orders: socket.socket) -> None:
        self._orders = orders
        self._ready = select.poll()
        self._handlers: dict[int, Callable[[int], None]] = {}
        self._runs: dict[int, tuple[int, int]] = {}  # by group: its pidfd and its status socket
        self._listeners, self._to_listeners = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._watch(orders.fileno(), self._start)
        self._watch(self._listeners.fileno(), self._add_broker)

    def serve(self) -> None:
        try:
            while True:
                descriptor, events = self._ready.poll()[0]  # a handler may close the others
                self._handlers[descriptor](events)
        finally:
            for group in self._runs:
                os.killpg(group, signal.SIGKILL)

    def _watch(self, descriptor: int, handler: Callable[[int], None]) -> None:
        self._handlers[descriptor] = handler
        self._ready.register(descriptor, select.POLLIN)

    def _close(self, descriptor: int) -> None:
        del self._handlers[descriptor]
        self._ready.unregister(descriptor)
        os.close(descriptor)

    def _start(self, _: int) -> None:
        message, descriptors = _receive(self._orders)
        if not message:
            raise SystemExit
        status, *rest = descriptors
        if not (child := os.fork()):
            _become(self._to_listeners, *rest)
        for descriptor in rest:
            os.close(descriptor)
        self._runs[child] = os.pidfd_open(child), status
        for descriptor in self._runs[child]:
            self._watch(descriptor, partial(self._end, child))

    def _end(self, group: int, _: int) -> None:
        """End a run whose first process has ended, or whose owner has hung up."""
        process, status = self._runs.pop(group)
        os.kill(group, signal.SIGKILL)  # it may not lead its group yet
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(group, 0)[1])
        with suppress(ChildProcessError):
            while True:
                os.waitpid(-group, 0)
        with suppress(OSError):
            os.write(status, b"%d" % code)
        self._close(process)
        self._close(status)

    def _add_broker(self, _: int) -> None:
        message, (listener, own_socket) = _receive(self._listeners)
        broker = Broker(listener, own_socket, *marshal.loads(message))

        def answer(events: int) -> None:
            if events & select.POLLIN:
                broker.answer()
            else:
                self._close(listener)
                os.close(own_socket)

        self._watch(listener, answer)


def _receive(source: socket.socket) -> tuple[bytes, list[int]]:
    message, descriptors, _, _ = socket.recv_fds(source, 1 << 14, 5)
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    return message, descriptors


def _become(to_listeners: socket.socket, talk: int, rules: int, out: int, errors: int) -> NoReturn:
    """Turn this child into a run. It reads its order from `talk`, and writes any failure there."""
    is_confined = False
    try:
        os.setsid()
        order = marshal.loads(b"".join(iter(partial(os.read, talk, 1 << 16), b"")))
        for target, source in enumerate((1, out, errors)):  # our own output is the null device
            os.dup2(source, target)
        for ignored in (signal.SIGPIPE, signal.SIGXFSZ):  # by Python
            libc.signal(ignored, None)
        _confine(order, rules, to_listeners)
        is_confined = True
        os.chdir(order["folder"])
        os.execve(order["command"][0], order["command"], order["environment"])
    except OSError as error:
        os.write(talk, marshal.dumps((is_confined, error.errno, error.strerror)))
    finally:
        os._exit(127)


def _confine(order: dict[str, Any], rules: int, to_listeners: socket.socket) -> None:
    for which, most in order["limits"].items():
        with suppress(ValueError):  # a hard limit that is lower already stays
            resource.setrlimit(which, (most, most))
    checked(_prctl(_SET_NO_NEW_PRIVILEGES, *map(ctypes.c_ulong, (1, 0, 0, 0))))
    if os.geteuid() or _set_capabilities(_OVERRIDE_PERMISSIONS) < 0:
        checked(_set_capabilities(0))
    landlock.restrict(rules)
    code, broker = ctypes.c_char_p(order["filter"]), order["broker"]
    program = struct.pack("HP", len(order["filter"]) // 8, ctypes.cast(code, ctypes.c_void_p).value)
    flags = _WITH_LISTENER | _WAIT_KILLABLY if broker else 0
    listener = system_call(order["seccomp"], _SET_FILTER, flags, program)
    if broker:
        # Its socket is opened now, before the run can put another there.
        own_socket = os.open(broker[2] or os.devnull, os.O_PATH)
        socket.send_fds(to_listeners, [marshal.dumps(broker)], [listener, own_socket])


def _set_capabilities(kept: int) -> int:
    return int(_capset(_CAPABILITIES_HEADER, struct.pack("=6I", kept, kept, 0, 0, 0, 0)))


if __name__ == "__main__":
    # Orphans of the runs become our children, so that we can wait for them.
    checked(_prctl(_SET_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0))))
    Warden(socket.socket(fileno=0)).serve()
