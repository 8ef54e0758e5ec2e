"""Where a store's daemon is found: in its `daemon/` directory, which only the owner may enter."""

import os
import socket
from collections.abc import Callable

SOCKET, LOCK = b"socket", b"lock"
_LONGEST_ADDRESS = 103  # on the BSDs


def home_of(store: bytes) -> bytes:
    return os.path.join(store, b"daemon")


def at_socket(home: bytes, use: Callable[[bytes], None]) -> None:
    """Call `use`, which binds or connects, with the address of the socket in `home`.

    If the path is too long for an address, this changes directory for the call. So no other thread
    may be using relative paths.
    """
    address = os.path.join(home, SOCKET)
    if len(address) <= _LONGEST_ADDRESS:
        return use(address)
    here = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))
    try:
        os.chdir(home)
        return use(SOCKET)
    finally:
        os.fchdir(here)
        os.close(here)


def connect(store: bytes, timeout: float) -> socket.socket | None:
    """Connect to the store's daemon. Return None unless one of this user's is listening."""
    home = home_of(store)
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(timeout)
    try:
        if os.stat(home).st_uid == os.geteuid():
            at_socket(home, connection.connect)
            return connection
    except OSError:
        pass
    connection.close()
    return None
