"""Frames: four bytes of big-endian length, then that much msgpack. No I/O happens here."""

from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

import msgspec

from protocol.diagnostics import Code, Problem
from protocol.limits import FRAME_BYTES

_HEADER = 4

T = TypeVar("T")
_encode = msgspec.msgpack.Encoder().encode


class ProtocolError(Problem):
    """The other end sent something that the protocol does not allow."""

    def __init__(self, message: str) -> None:
        super().__init__(Code.E_PROTOCOL, message, "run both ends from the same installation")


class FrameTooLarge(Problem):
    """A message that is being sent or received is over the frame limit."""

    def __init__(self, size: int, limit: int) -> None:
        super().__init__(
            Code.E_PROTOCOL,
            f"a message of {size:,} bytes is over the frame limit of {limit:,}",
            "keep files that large out of the ports tree",
        )


def frame(message: object, limit: int = FRAME_BYTES) -> bytes:
    """Encode one message as a frame."""
    body = _encode(message)
    if len(body) > limit:
        raise FrameTooLarge(len(body), limit)
    return len(body).to_bytes(_HEADER, "big") + body


def frame_batch(messages: Sequence[object], limit: int = FRAME_BYTES) -> bytes:
    """Encode a list of messages as one frame, or as several if one would be too large."""
    try:
        return frame(messages, limit)
    except FrameTooLarge:
        if len(messages) == 1:
            raise
    half = len(messages) // 2
    return frame_batch(messages[:half], limit) + frame_batch(messages[half:], limit)


class Deframer(Generic[T]):
    """A decoder of a stream of frames, each of which holds a message of type `shape`."""

    def __init__(self, shape: Any, limit: int = FRAME_BYTES) -> None:
        self._decoder: msgspec.msgpack.Decoder[T] = msgspec.msgpack.Decoder(shape)
        self._limit = limit
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[T]:
        """Take the next bytes, however they were cut, and yield each message that they complete."""
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _HEADER:
            size = int.from_bytes(buffer[:_HEADER], "big")
            if size > self._limit:
                raise FrameTooLarge(size, self._limit)
            if len(buffer) < _HEADER + size:
                return
            body = buffer[_HEADER : _HEADER + size]
            del buffer[: _HEADER + size]
            try:
                message = self._decoder.decode(body)
            except (ValueError, msgspec.DecodeError, RecursionError) as error:
                raise ProtocolError(f"a frame does not decode: {error}") from None
            yield message
