"""One LMDB environment, as a checksummed map with batched writes."""

import os
import shutil
import struct
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from itertools import count
from operator import add
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn, TypeVar
from zlib import crc32

import lmdb

from protocol.diagnostics import Code, Problem, show
from protocol.objects import digest
from store.damage import Damage
from store.locks import held
from store.turns import LocksRetired, Turn, Turns

T = TypeVar("T")

GUARD = "opening"  # the file that is locked while the database is opened or replaced
CRASHES = "crashes"  # a process that crashes writes here, so that the next checks the database

_FIRST_MAP_SIZE = 1 << 30
_LOCK_FILE_SIZE = 8192
_WRITE_LOCK_SECONDS = 10  # how long to wait for a writer that takes no turns
_BATCH_BYTES = 32 << 20
_READS_A_MAPPING = 400
_ENTRY_OVERHEAD = 150  # what Python spends on holding one pending entry
LONGEST_KEY = 255  # LMDB's own limit is 511
_DAMAGE = (
    lmdb.CorruptedError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.BadTxnError,
    lmdb.VersionMismatchError,
    lmdb.CursorFullError,
    lmdb.PageFullError,
    lmdb.IncompatibleError,
    lmdb.PanicError,
    SystemError,  # how the binding reports corruption that a cursor meets as it deletes
)


class Table(bytes, Enum):
    """The first byte of a key. Part of the store's format."""

    BLOBS = b"b"
    REFERENCES = b"r"  # where the content of a blob is, if it is not kept here
    TREES = b"t"
    IMPORTED_TREES = b"g"  # our id of a tree, by the id that its source has for it
    AUDITS = b"a"  # what was found in checking a source; it can be found again
    LISTINGS = b"l"
    DEEP = b"d"
    SHALLOW = b"s"
    NOTES = b"n"
    CAUSES = b"c"
    GENERATIONS = b"e"
    USES = b"u"
    PULLED = b"p"
    PUBLISHED = b"o"


def _shortened(key: bytes) -> bytes:
    # Other keys stay as they are: neighbours in a tree are then neighbours on a page.
    return key[: LONGEST_KEY - 32] + digest(b"key", key)


# LMDB does not detect altered values, so each is *sealed*: it ends with a CRC of key and value.
_CRC = struct.Struct("<I")
_SEALED = crc32(bytes(4))  # the CRC of any bytes that end with their own CRC


def _sealed(rows: Mapping[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    keys = sorted(rows)
    values = list(map(rows.__getitem__, keys))
    seals = map(_CRC.pack, map(crc32, values, map(crc32, keys)))
    return zip(keys, map(add, values, seals), strict=True)


def unsealed(key: bytes, stored: bytes) -> bytes | None:
    """Return the value of a stored row, or None if the row was altered."""
    return stored[:-4] if crc32(stored, crc32(key)) == _SEALED else None


def _salvage(old: Path, new: Path) -> bool:
    """Copy a database's rows to a new file, and return whether they were all sound."""
    new.unlink(missing_ok=True)
    copied = subprocess.run(
        [sys.executable, "-P", "-m", "store.salvage", old, new],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(os.path.isabs, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        process_group=0,  # or a Ctrl-C would pass for damage
    )
    if copied.returncode:
        new.unlink(missing_ok=True)
    return copied.returncode == 0


def write_compact(path: Path, rows: Iterable[tuple[bytes, bytes]], room: int) -> None:
    """Write a new database with no free pages, of at most about `room` bytes.

    The rows must be sorted, and each key must begin with its table's byte.
    """
    sealed = ((key, value + _CRC.pack(crc32(value, crc32(key)))) for key, value in rows)
    try:
        env = lmdb.open(
            os.fsencode(path), room + _FIRST_MAP_SIZE, subdir=False, lock=False, mode=0o644
        )
        with env, env.begin(write=True) as transaction:
            transaction.cursor().putmulti(sealed, append=True)
    except lmdb.Error as error:
        path.unlink(missing_ok=True)
        remedy = "free some space, or delete the store's store.mdb, which is only a cache"
        raise Problem(Code.E_STORE, f"cannot write the smaller database: {error}", remedy) from None


def _delete_tables(transaction: lmdb.Transaction, tables: Iterable[Table]) -> None:
    cursor = transaction.cursor()
    for table in tables:
        cursor.set_range(table.value)
        while bytes(cursor.key()).startswith(table):
            cursor.delete()


def _can_write(env: lmdb.Environment) -> bool:
    """Return whether LMDB's write lock comes free in time.

    Release 0.1.0 takes that lock without a turn, and so leaves no sign if it is killed with it.
    The wait cannot be broken off, so it is made in a thread that can be left behind.
    """

    def probe() -> None:
        with suppress(lmdb.Error):  # the write itself will meet the same error
            env.begin(write=True).abort()

    thread = threading.Thread(target=probe, daemon=True)
    thread.start()
    thread.join(_WRITE_LOCK_SECONDS)
    return not thread.is_alive()


class Database:
    """The store's tables, each a map from bytes to bytes. Writes are pending until `commit`.

    It is safe for threads, and for other processes on the same file. Never carry one across a fork.

    A batch is committed whole and batches are committed in order, so a record is never on disk
    without the content that was put before it. `store/turns.py` explains the locking.
    """

    def __init__(self, path: Path, map_size: int = _FIRST_MAP_SIZE) -> None:
        self.path = path
        self.epoch = 0  # goes up when the file is replaced, and all that was read may be gone
        self.was_unreadable = False
        self.is_frugal = False  # whether to keep few pages mapped, at some cost in time
        self._reads = count(1)
        self._lock_file = path.with_name(path.name + "-lock")
        self._turns_file = path.with_name(path.name + "-turns")
        self._copy = path.with_name(path.name + "-copy")
        self._files = (self._turns_file, path, self._lock_file)
        self._map_size = map_size
        self._lock = threading.Lock()
        self._pending: dict[bytes, bytes] = {}
        self._pending_bytes = 0
        self._batch_bytes = _BATCH_BYTES
        self._reader: lmdb.Transaction | None = None
        self._inodes: list[int] = []
        self._closable = False  # whether there is an environment, with no thread waiting in it
        self._open()

    def follow(self) -> None:
        """Reopen the database if another process has replaced or deleted its files."""
        with self._lock:
            if not self._in_place():
                self._reopen(keep_pending=self._turns.retired)

    def replace_with(self, other: Path | None) -> None:
        """Make the file `other` the database, or start an empty one if it is None.

        Processes that have the old file open go on with it, harmlessly, until they `follow`.
        """
        with self._lock:
            self._replace_with(other)

    def get(self, table: Table, key: bytes) -> bytes | None:
        """Return a row's value, even a pending one, or None if it is absent or damaged."""
        key = table + (key if len(key) <= LONGEST_KEY else _shortened(key))
        if (value := self._pending.get(key)) is not None:
            return value
        with self._lock:
            try:
                if self._reader is None:
                    self._reader = self._begin_reading()
                stored: Any = self._reader.get(key)
                if self.is_frugal and not next(self._reads) % _READS_A_MAPPING:
                    self._let_go()
            except _DAMAGE:
                self._start_afresh()
            except lmdb.Error as error:
                raise self._problem(error) from None
        return unsealed(key, stored) if stored else None

    def rows(self, *tables: Table) -> Iterator[tuple[Table, bytes, bytes | None]]:
        """Yield the committed rows of these tables, as of one moment. A damaged value is None.

        Nothing may be committed until the last row is taken.
        """
        try:
            with self._lock:
                transaction = self._begin_reading()
            with transaction:
                for table in tables:
                    cursor: Any = transaction.cursor()
                    for key, stored in cursor if cursor.set_range(table.value) else ():
                        if key[:1] != table:
                            break
                        yield table, key[1:], unsealed(key, stored)
        except _DAMAGE:
            raise Damage from None
        except lmdb.Error as error:
            raise self._problem(error) from None

    def put(self, table: Table, key: bytes, value: bytes) -> None:
        """Add a row to the pending batch, and commit the batch if it has grown large."""
        with self._lock:
            self._pending[table + (key if len(key) <= LONGEST_KEY else _shortened(key))] = value
            self._pending_bytes += len(value) + _ENTRY_OVERHEAD
        self.commit_if_large()

    def put_many(self, table: Table, rows: Mapping[bytes, bytes]) -> None:
        """Add rows to the pending batch without committing. No key may exceed `LONGEST_KEY`."""
        with self._lock:
            self._pending.update(zip(map(table.__add__, rows), rows.values(), strict=True))
            self._pending_bytes += sum(map(len, rows.values())) + len(rows) * _ENTRY_OVERHEAD

    def commit_if_large(self) -> None:
        if self._pending_bytes > self._batch_bytes:
            self.commit()

    def commit(self) -> None:
        """Write what is pending, and from now on see what other processes have written."""
        with self._lock:
            self._release()
            try:
                if self._pending:
                    self._transact(lambda writer: writer.cursor().putmulti(_sealed(self._pending)))
                    # Ids are random, so a large batch rewrites most pages whatever its size.
                    self._batch_bytes = max(_BATCH_BYTES, self._pending_bytes * 5 // 4)
                    self._let_go()
            finally:
                self._pending.clear()
                self._pending_bytes = 0

    def discard_pending(self) -> None:
        with self._lock:
            self._pending, self._pending_bytes = {}, 0

    def clear(self, *tables: Table) -> None:
        """Commit what is pending, and then delete every row of these tables."""
        self.commit()
        with self._lock:
            self._release()
            self._transact(lambda transaction: _delete_tables(transaction, tables))

    def close(self) -> None:
        with self._lock:
            self._close()

    def _close(self) -> None:
        self._release()
        if self._closable:
            self._closable = False
            self._env.close()
        self._turns.close()

    def _open(self) -> None:
        while True:
            try:
                return self._try_to_open()
            except LocksRetired:
                self._renew_locks()
                self._close()
            except lmdb.Error as error:
                raise self._problem(error) from None

    def _try_to_open(self) -> None:
        # One process at a time, or one might pair the old lock file with a new database.
        with held(self.path.parent / GUARD, exclusive=True, create=True):
            self._turns = Turns(self._turns_file)
            try:
                if not self._attach():
                    self.was_unreadable = True
                    self._close()
                    self._unlink()
                    self._turns = Turns(self._turns_file)
                    self._attach()
            finally:
                self._inodes = self._inodes_now()

    def _attach(self) -> bool:
        """Open the LMDB environment. Return False if the file is not a whole database."""
        crashes = self.path.parent / CRASHES
        if crashes.exists() and crashes.stat().st_size:
            sound = not self.path.exists() or self._rewrite()
            os.truncate(crashes, 0)
            if not sound:
                return False
        with self._turns.taken(Turn.READ):  # the binding reads as it opens
            try:
                self._env = env = self._environment(self.path)
            except _DAMAGE:
                return False
            except lmdb.Error:
                if not self._only_ours_fails():
                    raise
                return False
            self._closable = True
            env.reader_check()  # frees the slots of killed processes
        # Reading past the end of a truncated file would be a SIGBUS.
        size: int = (env.info()["last_pgno"] + 1) * env.stat()["psize"]
        return self.path.stat().st_size >= size

    def _rewrite(self) -> bool:
        """Move the rows to a new file, since a crash may have been due to this one's pages.

        Returns False if they cannot all be read. The caller holds the guard.
        """
        self._turns.retire()
        if not _salvage(self.path, self._copy):
            return False
        self._install(self._copy)
        self._turns.close()
        self._turns = Turns(self._turns_file)
        return True

    def _environment(self, path: Path) -> lmdb.Environment:
        # LMDB would make its lock file sparse and map it, which on a full disk is a SIGBUS.
        if not (lock := path.with_name(path.name + "-lock")).exists():
            try:
                lock.write_bytes(bytes(_LOCK_FILE_SIZE))
            except OSError as error:
                lock.unlink(missing_ok=True)
                error.filename = lock
                raise
        # Without metasync a crash may lose the last batch, but cannot tear it.
        return lmdb.open(
            os.fsencode(path), self._map_size, subdir=False, metasync=False, mode=0o644
        )

    def _only_ours_fails(self) -> bool:
        """Return whether this file is at fault for failing to open, and not the host.

        An altered header gives the same error as a lack of memory or of permission. Opening a new
        file tells them apart.
        """
        with suppress(lmdb.Error, OSError), TemporaryDirectory(dir=self.path.parent) as folder:
            self._environment(Path(folder, "probe")).close()
            return all(os.access(file, os.R_OK | os.W_OK) for file in self._files if file.exists())
        return False

    def _inodes_now(self) -> list[int]:
        """Return the inode of each of the database's files, or 0 for one that is missing."""
        inodes = [0] * len(self._files)
        for index, file in enumerate(self._files):
            with suppress(OSError):
                inodes[index] = file.stat().st_ino
        return inodes

    def _in_place(self) -> bool:
        return self._inodes_now() == self._inodes

    def _unlink(self) -> None:
        for file in reversed(self._files):
            file.unlink(missing_ok=True)

    def _replace_with(self, other: Path | None) -> None:
        with held(self.path.parent / GUARD, exclusive=True, create=True):
            if other:
                self._install(other)
            elif self._in_place():  # or another process has seen to it
                self._unlink()
        self._reopen()

    def _install(self, other: Path) -> None:
        """Make `other` the database, with new locks. The caller holds the guard."""
        self._lock_file.unlink(missing_ok=True)
        other.replace(self.path)
        self._turns_file.unlink(missing_ok=True)  # last, so that a kill leaves them retired

    def _renew_locks(self) -> None:
        """Replace a database whose locks are retired by a copy of it.

        New locks on the same file would not do: they would not know of the processes that are
        reading it now, and a writer would reuse the pages under them.
        """
        self._turns.retire()
        with held(self.path.parent / GUARD, exclusive=True, create=True):
            if not self._in_place():  # another process has seen to it
                return
            try:
                with open(self._copy, "wb") as file:
                    with suppress(FileNotFoundError), open(self.path, "rb") as original:
                        shutil.copyfileobj(original, file, 1 << 20)
                    file.flush()
                    os.fsync(file.fileno())
            except OSError as error:
                self._copy.unlink(missing_ok=True)
                raise self._problem(error) from None
            self._install(self._copy)

    def _reopen(self, keep_pending: bool = False) -> None:
        """Close the database, and open the file that is now at its path.

        Pending rows may name committed ones, so keep them only if that file is a copy of the old.
        """
        self._close()
        if not keep_pending:
            self._pending, self._pending_bytes = {}, 0
        self.epoch += 1
        try:
            self._open()
        except BaseException:
            self._inodes = []  # so that the next use tries again
            raise

    def _start_afresh(self) -> NoReturn:
        self._replace_with(None)
        raise Damage from None

    def _in_turn(self, turn: Turn, action: Callable[[], T]) -> T:
        """Run `action`, which takes one of LMDB's locks, as often as it needs to succeed."""
        if not self._inodes:
            self._reopen(keep_pending=True)
        while True:
            try:
                with self._turns.taken(turn):
                    return action()
            except LocksRetired:
                self._renew_locks()
                self._reopen(keep_pending=True)
            except lmdb.MapResizedError:  # another process has grown the map
                self._env.set_mapsize(2 * self.path.stat().st_size)
            except lmdb.MapFullError:
                self._env.set_mapsize(2 * self._env.info()["map_size"])

    def _begin_reading(self) -> lmdb.Transaction:
        return self._in_turn(Turn.READ, lambda: self._env.begin())

    def _transact(self, change: Callable[[lmdb.Transaction], object]) -> None:
        def write() -> None:
            self._closable = False
            if not _can_write(self._env):
                raise LocksRetired
            self._closable = True
            with self._env.begin(write=True) as transaction:
                change(transaction)

        try:
            self._in_turn(Turn.WRITE, write)
        except _DAMAGE:
            self._start_afresh()
        except lmdb.Error as error:
            raise self._problem(error) from None

    def _let_go(self) -> None:
        """Map the file anew, so that the pages which were read no longer count as our memory."""
        self._release()
        self._env.set_mapsize(self._env.info()["map_size"])

    def _release(self) -> None:
        if self._reader is not None:
            self._reader.abort()
            self._reader = None

    def _problem(self, error: Exception) -> Problem:
        return Problem(
            Code.E_STORE,
            f"cannot use the store's database {show(str(self.path))}: {error}",
            "check the disk's space and permissions; the file is a cache, and safe to delete",
        )


class ScratchDatabase:
    """A layer over a database, whose writes stay in memory and never reach it."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._changes: dict[bytes, bytes] = {}

    def get(self, table: Table, key: bytes) -> bytes | None:
        return self._changes.get(table + key) or self._database.get(table, key)

    def put(self, table: Table, key: bytes, value: bytes) -> None:
        self._changes[table + key] = value
