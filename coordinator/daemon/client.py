"""The client's side of the daemon's socket. Closing the connection cancels the request."""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

import msgspec

from coordinator import api
from coordinator.daemon import wire
from coordinator.daemon.address import LOCK, connect, home_of
from coordinator.runtime.progress import Progress
from protocol.diagnostics import Code, Problem, show
from protocol.framing import Deframer, ProtocolError, frame

A = TypeVar("A", bound=api.Answer)

_PATIENCE = 15  # seconds; a daemon that is alive says something every second or so


def ask(
    store: bytes, request: api.Request[A], progress: Progress, emit: Callable[[A], None]
) -> bool:
    """Have the daemon answer a request through `emit`.

    Return False if no daemon saw it through, in which case the caller must do the work.
    """
    if (connection := connect(store, _PATIENCE)) is None:
        return False
    reason = "it stopped answering"
    with connection:
        for reply in _call(connection, "serve", msgspec.msgpack.encode(request)):
            if isinstance(reply, wire.Tick):
                progress.phase, progress.done, progress.total = reply.phase, reply.done, reply.total
                progress.messages.extend(reply.messages)
            elif isinstance(reply, wire.Profiled) and progress.spans is not None:
                progress.spans += reply.spans
            elif isinstance(reply, wire.Answered):
                emit(msgspec.msgpack.decode(reply.answer, type=request.answer_type()))
            elif isinstance(reply, wire.Done):
                if found := reply.problem:
                    raise Problem.of(found)
                return True
            elif isinstance(reply, wire.Declined):
                reason = reply.reason
    progress.messages.append(f"building without the daemon: {reason}")
    return False


def status(store: bytes, stop: bool = False) -> wire.Status | None:
    """Return the daemon's status, or None if none runs. With `stop`, end it and wait for that."""
    if (connection := connect(store, _PATIENCE)) is None:
        return None
    found, started = None, time.monotonic()
    with connection:
        for reply in _call(connection, "stop" if stop else "status"):
            found = reply if isinstance(reply, wire.Status) else found
    if time.monotonic() - started >= _PATIENCE:
        with open(os.path.join(home_of(store), LOCK), "rb") as lock:
            pid = show(lock.read(20).strip())
        message = f"the daemon, process {pid}, has not {'ended' if found else 'answered'}"
        raise Problem(Code.E_DAEMON, f"{message} in {_PATIENCE} s", f"end it with `kill -9 {pid}`")
    return found


def _call(connection: socket.socket, verb: str, request: bytes = b"") -> Iterator[wire.Reply]:
    """Send a call, and yield replies until the daemon hangs up, falls silent or sends garbage."""
    replies: Deframer[wire.Reply] = Deframer(wire.Reply)
    call = frame(wire.DaemonCall(wire.identity(), verb, request))
    with suppress(ConnectionError, TimeoutError, ProtocolError):
        connection.sendall(call)
        while data := connection.recv(1 << 20):
            yield from replies.feed(data)
