"""Making system calls for a run, where the kernel cannot tell those in its box from others.

Landlock does not guard a file's mode or times, and before Linux 7.1 it does not guard sockets. Such
a call waits while the broker looks at it. The broker never lets it go on, since the run could
change its arguments meanwhile: it makes the call itself, on the very file that it has checked.
"""

import ctypes
import errno
import fcntl
import os
import re
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from protocol.sandbox.landlock import checked, libc

_RECEIVE, _SEND, _ADD_DESCRIPTOR = 0xC0502100, 0xC0182101, 0x40182103
_CALL = struct.Struct("=QI4xi12x6Q")  # its id, its process, its number and its arguments
_HERE, _NO_FOLLOW = -100, 0x100  # AT_FDCWD and AT_SYMLINK_NOFOLLOW
_LONGEST_PATH = 4096


class Broker:
    """Answers one run's calls. `own_socket` is a descriptor of the socket at `address`."""

    def __init__(
        self,
        listener: int,
        own_socket: int,
        names: dict[int, str],
        writable: list[bytes],
        address: bytes,
    ) -> None:
        self._listener = listener
        self._own_socket = own_socket
        self._names = names
        self._writable = tuple(os.path.realpath(path) + b"/" for path in writable)
        self._address = address

    def answer(self) -> None:
        """Answer the next call, unless its process has been killed."""
        with suppress(OSError):
            received = fcntl.ioctl(self._listener, _RECEIVE, bytes(_CALL.size))
            call, process, number, *arguments = _CALL.unpack(received)
            error = 0
            try:
                self._make(call, _Caller(process), self._names[number], arguments)
            except (OSError, OverflowError) as failure:
                error = getattr(failure, "errno", None) or errno.EFAULT
            fcntl.ioctl(self._listener, _SEND, struct.pack("=QqiI", call, 0, -error, 0))

    def _make(self, call: int, caller: "_Caller", name: str, arguments: list[int]) -> None:
        first, second, third, fourth, *_ = arguments
        descriptor = ctypes.c_int(first).value
        if name == "connect":
            self._connect(call, caller, descriptor, caller.text_at(second + 2))
        elif name == "utimensat":
            times = caller.bytes_at(third, struct.calcsize("4l")) if third else None
            with self._in_the_box(caller, descriptor, second, fourth) as path:
                checked(libc.utimensat(_HERE, path, times, 0))
        else:
            *place, mode = {
                "chmod": (_HERE, first, 0, second),
                "fchmod": (descriptor, 0, 0, second),
                "fchmodat": (descriptor, second, 0, third),
                "fchmodat2": (descriptor, second, fourth, third),
            }[name]
            with self._in_the_box(caller, *place) as path:
                os.chmod(path, mode & 0o1777)  # never set-user-id

    @contextmanager
    def _in_the_box(self, caller: "_Caller", base: int, name: int, flags: int) -> Iterator[bytes]:
        """Give a path that is sure to stay that of the file which a call names, if it may."""
        text = caller.text_at(name) if name else b""
        is_link_meant = text and flags & _NO_FOLLOW
        file = os.open(caller.path(base, text), os.O_PATH | (os.O_NOFOLLOW if is_link_meant else 0))
        try:
            if not (os.readlink(path := b"/proc/self/fd/%d" % file) + b"/").startswith(
                self._writable
            ):
                raise PermissionError(errno.EACCES, "")
            yield path
        finally:
            os.close(file)

    def _connect(self, call: int, caller: "_Caller", descriptor: int, address: bytes) -> None:
        """Put a new connection to the run's own socket in the place of its descriptor."""
        if not address or address != self._address:
            raise PermissionError(errno.EACCES, "")
        flags = caller.flags_of(descriptor)
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as connection:
            connection.connect(b"/proc/self/fd/%d" % self._own_socket)
            connection.setblocking(not flags & os.O_NONBLOCK)
            places = connection.fileno(), descriptor, flags & os.O_CLOEXEC
            fcntl.ioctl(self._listener, _ADD_DESCRIPTOR, struct.pack("=QIIII", call, 1, *places))


class _Caller:
    """A process whose call waits."""

    def __init__(self, process: int) -> None:
        self._home = b"/proc/%d/" % process

    def bytes_at(self, address: int, size: int) -> bytes:
        memory = os.open(self._home + b"mem", os.O_RDONLY)
        try:
            return os.pread(memory, size, address).ljust(size, b"\0")
        finally:
            os.close(memory)

    def text_at(self, address: int) -> bytes:
        return self.bytes_at(address, _LONGEST_PATH).partition(b"\0")[0]

    def path(self, base: int, name: bytes) -> bytes:
        """Return a path by which we find what the caller means by `name` below a descriptor."""
        if name.startswith(b"/proc/self/"):
            return self._home + name.removeprefix(b"/proc/self/")
        start = self._home + (b"cwd" if base == _HERE else b"fd/%d" % base)
        return os.path.join(start, name) if name else start

    def flags_of(self, descriptor: int) -> int:
        with open(self._home + b"fdinfo/%d" % descriptor, "rb") as file:
            return int(re.findall(rb"flags:\s*(\d+)", file.read())[0], 8)
