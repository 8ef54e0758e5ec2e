"""The daemon's endpoint: its socket, and the lock file that keeps a store to one daemon."""

import fcntl
import os
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from coordinator.daemon.address import LOCK, SOCKET, at_socket, home_of
from protocol.diagnostics import Code, Problem, show
from store.locks import try_lock


class Endpoint:
    """The listening socket, and its name in the store."""

    def __init__(self, listener: socket.socket, address: bytes) -> None:
        self.listener = listener
        self._address = address
        self._inode = os.lstat(address).st_ino

    @property
    def reachable(self) -> bool:
        """Whether clients can still find this socket. They cannot if the store was removed."""
        with suppress(OSError):
            return os.lstat(self._address).st_ino == self._inode
        return False

    def withdraw(self) -> None:
        """Remove the socket's name, so that from now on clients find no daemon."""
        if self.reachable:
            os.unlink(self._address)


@contextmanager
def open_endpoint(store: bytes) -> Iterator[Endpoint]:
    """Lock the store for this daemon, and listen. Raise a `Problem` if another has it."""
    home = home_of(store)
    os.makedirs(home, 0o700, exist_ok=True)
    if os.stat(home).st_uid != os.geteuid():
        message = f"{show(home)} belongs to another user"
        raise Problem(Code.E_DAEMON, message, "serve as that user, or give --store your own")
    os.chmod(home, 0o700)
    with ExitStack() as stack:
        lock = os.open(os.path.join(home, LOCK), os.O_RDWR | os.O_CREAT, 0o600)
        stack.callback(os.close, lock)
        # The kernel releases the lock when this process ends, even if it is killed.
        if not try_lock(home, lambda: fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)):
            raise _already_served(store, lock)
        os.ftruncate(lock, 0)
        os.write(lock, b"%d\n" % os.getpid())
        address = os.path.join(home, SOCKET)
        with suppress(FileNotFoundError):
            os.unlink(address)  # that of a daemon that was killed
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        at_socket(home, listener.bind)
        os.chmod(address, 0o600)
        listener.listen(socket.SOMAXCONN)
        listener.setblocking(False)
        endpoint = Endpoint(listener, address)
        stack.callback(endpoint.withdraw)
        yield endpoint


def _already_served(store: bytes, lock: int) -> Problem:
    time.sleep(0.05)  # the other daemon may be about to write its process id
    pid = show(os.pread(lock, 20, 0).strip())
    message = f"the daemon with process id {pid} already holds the store {show(store)}"
    return Problem(Code.E_DAEMON, message, "use that one, or end it with `dports-coord stop`")


def is_owner(connection: socket.socket) -> bool:
    """Return whether the client runs as our user, or True if the kernel will not say.

    The directory's mode keeps other users out already. This is a second check.
    """
    if not hasattr(socket, "SO_PEERCRED"):
        return True
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return bool(struct.unpack("iII", credentials)[1] == os.geteuid())
