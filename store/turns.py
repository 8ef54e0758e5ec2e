"""Taking turns at LMDB's locks, so that nobody ever waits for one whose holder is dead.

LMDB has two locks: one for the length of a write, and one for the moment in which a reader
registers. On the BSDs they are semaphores. A killed holder never releases a semaphore, and a wait
for one ignores signals. Turning the locks off would also lose the table of readers, which is what
lets a build read without a system call while another process writes.

So a process takes one of LMDB's locks only during a *turn*, and all waiting is done for the turn.
A turn is a kernel lock on one byte of a small file. Its holder sets that byte on entering and
clears it on leaving, so whoever finds it set knows that the last holder died inside. LMDB's locks
are then *retired*: no turn at them is given again, and `Database` moves to a file with new ones.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path

from store.locks import wait_for_lock

_RETIRED = 2  # the offset of the byte that follows those of the turns
_SET, _CLEAR = b"\1", b"\0"


class Turn(IntEnum):
    """One of LMDB's two locks. The value is the offset of its turn's byte."""

    READ = 0
    WRITE = 1


class LocksRetired(Exception):
    """LMDB's locks on this file may be held for ever."""


class Turns:
    """The file at which turns are taken.

    Its locks belong to the process, so make one instance for a file, and use it from one thread at
    a time.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1

    @property
    def retired(self) -> bool:
        return self._descriptor >= 0 and self._is_set(_RETIRED)

    @contextmanager
    def taken(self, turn: Turn) -> Iterator[None]:
        """Wait for the turn and hold it, or raise LocksRetired."""
        with self._locked(turn):
            if self._is_set(turn) or self.retired:
                raise LocksRetired
            self._write(turn, _SET)
            try:
                yield
            except Exception:
                self._write(turn, _CLEAR)
                raise
            # After a KeyboardInterrupt the byte stays set, since that can skip any clean-up.
            self._write(turn, _CLEAR)

    def retire(self) -> None:
        """Wait for a write that is in progress, and allow none after it."""
        with self._locked(Turn.WRITE):
            self._write(_RETIRED, _SET)

    @contextmanager
    def _locked(self, turn: Turn) -> Iterator[None]:
        mode = fcntl.LOCK_EX | fcntl.LOCK_NB
        wait_for_lock(self._path, lambda: fcntl.lockf(self._descriptor, mode, 1, turn))
        try:
            yield
        finally:
            fcntl.lockf(self._descriptor, fcntl.LOCK_UN, 1, turn)

    def _is_set(self, offset: int) -> bool:
        return os.pread(self._descriptor, 1, offset) == _SET

    def _write(self, offset: int, byte: bytes) -> None:
        try:
            os.pwrite(self._descriptor, byte, offset)
        except OSError as error:
            error.filename = self._path
            raise
