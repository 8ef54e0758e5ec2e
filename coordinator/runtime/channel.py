"""Frames over a unix socket, for code that runs on the event loop."""

import socket
from collections.abc import AsyncGenerator
from typing import TypeVar

import anyio

from protocol.framing import Deframer

T = TypeVar("T")


async def receive_all(connection: socket.socket, frames: Deframer[T]) -> AsyncGenerator[T, None]:
    """Yield each message until the other end hangs up. The socket must not block."""
    while True:
        await anyio.wait_readable(connection)
        try:
            data = connection.recv(1 << 20)
        except BlockingIOError:
            continue
        except ConnectionError:
            return
        if not data:
            return
        for message in frames.feed(data):
            yield message


async def send_all(connection: socket.socket, data: bytes) -> None:
    """Send all of `data`, waiting whenever the socket is full. The socket must not block."""
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[connection.send(rest) :]
        except BlockingIOError:
            await anyio.wait_writable(connection)
