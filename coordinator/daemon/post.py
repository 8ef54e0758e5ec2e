"""Holding a store's one post of daemon: its lock file and its socket."""

import fcntl
import os
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from coordinator.daemon.address import LOCK, SOCKET, home_of, reach
from protocol.diagnostics import Code, Problem, show
from store.locks import try_lock


class Post:
    def __init__(self, listener: socket.socket, address: bytes) -> None:
        self.listener = listener
        self._address = address
        self._inode = os.lstat(address).st_ino

    @property
    def reachable(self) -> bool:
        with suppress(OSError):
            return os.lstat(self._address).st_ino == self._inode
        return False

    def withdraw(self) -> None:
        """From now on clients find no daemon."""
        if self.reachable:
            os.unlink(self._address)


@contextmanager
def hold_post(store: bytes) -> Iterator[Post]:
    home = home_of(store)
    os.makedirs(home, 0o700, exist_ok=True)
    if os.stat(home).st_uid != os.geteuid():
        message = f"{show(home)} belongs to another user"
        raise Problem(Code.E_DAEMON, message, "serve as that user, or give --store your own")
    os.chmod(home, 0o700)
    with ExitStack() as stack:
        lock = os.open(os.path.join(home, LOCK), os.O_RDWR | os.O_CREAT, 0o600)
        stack.callback(os.close, lock)
        # It is held until we end, however we do.
        if not try_lock(home, lambda: fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)):
            raise _taken(store, lock)
        os.ftruncate(lock, 0)
        os.write(lock, b"%d\n" % os.getpid())
        address = os.path.join(home, SOCKET)
        with suppress(FileNotFoundError):
            os.unlink(address)  # that of a daemon that was killed
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        reach(home, listener.bind)
        os.chmod(address, 0o600)
        listener.listen(socket.SOMAXCONN)
        listener.setblocking(False)
        post = Post(listener, address)
        stack.callback(post.withdraw)
        yield post


def _taken(store: bytes, lock: int) -> Problem:
    time.sleep(0.05)  # it may be about to write its id
    pid = show(os.pread(lock, 20, 0).strip())
    return Problem(
        Code.E_DAEMON,
        f"the daemon with process id {pid} already holds the store {show(store)}",
        "use that one, or end it with `dports-coord stop`",
    )


def is_owner(connection: socket.socket) -> bool:
    """The directory's mode sees to that already; where the kernel will say, ask it too."""
    if not hasattr(socket, "SO_PEERCRED"):
        return True
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return bool(struct.unpack("iII", credentials)[1] == os.geteuid())
