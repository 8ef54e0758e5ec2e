"""A thin binding of inotify, since the libraries that wrap it hide the overflow of its queue.

Linux and FreeBSD have the same masks and the same layout of an event.
"""

import ctypes
import errno
import os
import struct
from collections.abc import Iterator

MODIFY, ATTRIB, CLOSE_WRITE = 0x2, 0x4, 0x8
MOVED_FROM, MOVED_TO, CREATE, DELETE = 0x40, 0x80, 0x100, 0x200
DELETE_SELF, MOVE_SELF, UNMOUNT, OVERFLOW, IGNORED = 0x400, 0x800, 0x2000, 0x4000, 0x8000
ONLY_DIRECTORY, DONT_FOLLOW, IS_DIRECTORY = 0x1000000, 0x2000000, 0x40000000

_HEADER = struct.Struct("iIII")
_MOST_TRIES = 100


class Inotify:
    """One inotify instance, whose descriptor never blocks."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        if not hasattr(self._libc, "inotify_init1"):
            raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
        self.descriptor = _checked(self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC))

    def close(self) -> None:
        os.close(self.descriptor)

    def add(self, path: bytes, mask: int) -> int:
        """Watch `path`, and return the watch's number. An inode keeps the number that it has."""
        mask |= DELETE_SELF  # without it, FreeBSD 15.0 keeps the watch of what has been deleted
        for _ in range(_MOST_TRIES):
            try:
                return _checked(self._libc.inotify_add_watch(self.descriptor, path, mask), path)
            except FileNotFoundError:
                # FreeBSD also says this of a directory if one of its entries has just gone.
                if not os.path.exists(path):
                    raise
        raise OSError(errno.EBUSY, "it changes too fast to be watched", path)

    def remove(self, watch: int) -> None:
        self._libc.inotify_rm_watch(self.descriptor, watch)  # fails only if it is gone already

    def events(self) -> Iterator[tuple[int, int, bytes]]:
        """Yield the watch, mask and name of each queued event, in order. This never waits."""
        while True:
            try:
                data = os.read(self.descriptor, 1 << 18)
            except BlockingIOError:
                return
            offset = 0
            while offset < len(data):
                watch, mask, _, size = _HEADER.unpack_from(data, offset)
                offset += _HEADER.size + size
                yield watch, mask, data[offset - size : offset].rstrip(b"\0")


def _checked(result: int, path: bytes | None = None) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code), path)
    return result
