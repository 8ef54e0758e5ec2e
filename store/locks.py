"""File locks. The kernel releases each one when its holder dies, however that happens."""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from protocol.diagnostics import Code, Problem, show

Waiting = Callable[[], None]  # called again and again during a wait, which it may end by raising

_POLL_SECONDS = 0.01
_GRACE_SECONDS = 2  # even a process that is ending waits this long, to commit what it has built
_ending = False


def give_up_waits() -> None:
    """Make every long wait fail, since the process has been asked to end.

    A signal handler calls this, because a wait may block the very thread that would cancel it.
    """
    global _ending
    _ending = True


def try_lock(path: Path | bytes, take: Callable[[], object]) -> bool:
    """Call `take`, which must not block. Return False if another holder has the lock."""
    try:
        take()
    except (BlockingIOError, PermissionError):  # POSIX allows either for a lock that is held
        return False
    except OSError as error:
        raise Problem(
            Code.E_IO,
            f"cannot lock {show(os.fsencode(path))}: {error.strerror}",
            "use a directory on a local disk; or, on NFS, start the lock service",
        ) from None
    return True


def wait_for_lock(
    path: Path | bytes, take: Callable[[], object], waiting: Waiting = lambda: None
) -> None:
    """Call `take` until it gets the lock. Polling keeps the wait open to cancellation."""
    started = time.monotonic()
    while not try_lock(path, take):
        waiting()
        if _ending and time.monotonic() - started > _GRACE_SECONDS:
            raise Problem(
                Code.E_IO,
                f"interrupted while another process held {show(os.fsencode(path))}",
                "if a dports process is suspended, resume it or end it",
            )
        time.sleep(_POLL_SECONDS)


def acquire(path: Path | bytes, exclusive: bool, waiting: Waiting, create: bool = False) -> int:
    """Lock a file or a directory, and return the descriptor that holds the lock."""
    # NFS gives an exclusive lock on a file only to a descriptor that may write.
    access = os.O_RDWR if exclusive and not os.path.isdir(path) else os.O_RDONLY
    descriptor = os.open(path, access | (os.O_CREAT if create else 0), 0o644)
    mode = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
    try:
        wait_for_lock(path, lambda: fcntl.flock(descriptor, mode | fcntl.LOCK_NB), waiting)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


@contextmanager
def held(
    path: Path | bytes, exclusive: bool, waiting: Waiting = lambda: None, create: bool = False
) -> Iterator[None]:
    """Lock a file or a directory for the length of a `with` block."""
    descriptor = acquire(path, exclusive, waiting, create)
    try:
        yield
    finally:
        os.close(descriptor)
