"""One LMDB environment, as a checksummed map with batched writes."""

import os
import struct
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from operator import add
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn
from zlib import crc32

import lmdb

from protocol.diagnostics import Code, Problem, show
from protocol.objects import digest
from store.damage import Damage
from store.locks import held

GUARD = "opening"
CRASHES = "crashes"  # a process that LMDB takes down says so here, and the next starts afresh

_FIRST_MAP_SIZE = 1 << 30
_LOCK_FILE_SIZE = 8192
_BATCH_BYTES = 32 << 20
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
    REFERENCES = b"r"
    TREES = b"t"
    GIT_TREES = b"g"
    GIT_AUDITS = b"a"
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


# LMDB hands back altered values without a word, so each ends with the CRC of its key and itself.
_CRC = struct.Struct("<I")
_SEALED = crc32(bytes(4))  # what any bytes followed by their own CRC come to


def _sealed(rows: Mapping[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    keys = sorted(rows)
    values = list(map(rows.__getitem__, keys))
    seals = map(_CRC.pack, map(crc32, values, map(crc32, keys)))
    return zip(keys, map(add, values, seals), strict=True)


def write_compact(path: Path, rows: Iterable[tuple[bytes, bytes]], room: int) -> None:
    """A new database with no space to spare, from whole keys in their order."""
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


class Database:
    """Safe for threads, and for other processes on the same file. Never carry one across a fork.

    A batch is committed whole and batches are committed in order, so a record is never on disk
    without the content that was put before it.
    """

    def __init__(self, path: Path, map_size: int = _FIRST_MAP_SIZE) -> None:
        self.path = path
        self.generation = 0  # goes up when the file is replaced, and all that was read may be gone
        self.was_unreadable = False
        self._files = (path, path.with_name(path.name + "-lock"))
        self._map_size = map_size
        self._lock = threading.Lock()
        self._pending: dict[bytes, bytes] = {}
        self._pending_bytes = 0
        self._batch_bytes = _BATCH_BYTES
        self._reader: lmdb.Transaction | None = None
        self._inodes: list[int] = []
        self._open()

    def follow(self) -> None:
        """If another file has taken the place of ours, or none has, open that."""
        with self._lock:
            if not self._in_place():
                self._reopen()

    def replace_with(self, other: Path | None) -> None:
        """Others who have the old file open go on with it, harmlessly, until they `follow`."""
        with self._lock:
            self._replace_with(other)

    def get(self, table: Table, key: bytes) -> bytes | None:
        key = table + (key if len(key) <= LONGEST_KEY else _shortened(key))
        if (value := self._pending.get(key)) is not None:
            return value
        with self._lock:
            try:
                if self._reader is None:
                    self._reader = self._begin(write=False)
                stored: Any = self._reader.get(key)
            except _DAMAGE:
                self._start_afresh()
            except lmdb.Error as error:
                raise self._problem(error) from None
        return stored[:-4] if stored and crc32(stored, crc32(key)) == _SEALED else None

    def rows(self, *tables: Table) -> Iterator[tuple[Table, bytes, bytes | None]]:
        """What is committed, as of one moment. A damaged value is None.

        Nothing may be committed until the last row is taken.
        """
        try:
            with self._begin(write=False) as transaction:
                for table in tables:
                    cursor: Any = transaction.cursor()
                    for key, stored in cursor if cursor.set_range(table.value) else ():
                        if key[:1] != table:
                            break
                        sound = crc32(stored, crc32(key)) == _SEALED
                        yield table, key[1:], stored[:-4] if sound else None
        except _DAMAGE:
            raise Damage from None
        except lmdb.Error as error:
            raise self._problem(error) from None

    def put(self, table: Table, key: bytes, value: bytes) -> None:
        with self._lock:
            self._pending[table + (key if len(key) <= LONGEST_KEY else _shortened(key))] = value
            self._pending_bytes += len(value) + _ENTRY_OVERHEAD
        self.commit_if_large()

    def put_many(self, table: Table, rows: Mapping[bytes, bytes]) -> None:
        """The keys must be short. It never commits by itself."""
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
                    self._transact(self._write)
                    # Ids are random, so a large batch rewrites most pages whatever its size.
                    self._batch_bytes = max(_BATCH_BYTES, self._pending_bytes * 5 // 4)
                    # Mapping the file anew lets go of the pages that were read.
                    self._env.set_mapsize(self._env.info()["map_size"])
            finally:
                self._pending.clear()
                self._pending_bytes = 0

    def discard_pending(self) -> None:
        with self._lock:
            self._pending, self._pending_bytes = {}, 0

    def clear(self, *tables: Table) -> None:
        self.commit()
        with self._lock:
            self._release()
            self._transact(lambda transaction: _delete_tables(transaction, tables))

    def close(self) -> None:
        with self._lock:
            self._release()
            self._env.close()

    def _open(self) -> None:
        # One process at a time, or one might pair the old lock file with a new database.
        try:
            with held(self.path.parent / GUARD, exclusive=True, create=True):
                if not self._attach():
                    self.was_unreadable = True
                    self._unlink()
                    self._attach()
                self._inodes = [file.stat().st_ino for file in self._files]
        except lmdb.Error as error:
            raise self._problem(error) from None

    def _attach(self) -> bool:
        """False if the file is not a whole database."""
        crashes = self.path.parent / CRASHES
        if crashes.exists() and crashes.stat().st_size:
            os.truncate(crashes, 0)
            return False
        try:
            self._env = env = self._environment(self.path)
        except _DAMAGE:
            return False
        except lmdb.Error:
            if not self._only_ours_fails():
                raise
            return False
        # Reading past the end of a truncated file would be a SIGBUS.
        if self.path.stat().st_size < (env.info()["last_pgno"] + 1) * env.stat()["psize"]:
            env.close()
            return False
        env.reader_check()  # frees the slots of killed processes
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
        """An altered header fails as a lack of memory or of rights does. A new file tells which."""
        with suppress(lmdb.Error, OSError), TemporaryDirectory(dir=self.path.parent) as folder:
            self._environment(Path(folder, "probe")).close()
            return all(os.access(file, os.R_OK | os.W_OK) for file in self._files if file.exists())
        return False

    def _in_place(self) -> bool:
        with suppress(OSError):
            return [file.stat().st_ino for file in self._files] == self._inodes
        return False

    def _unlink(self) -> None:
        for file in reversed(self._files):
            file.unlink(missing_ok=True)

    def _replace_with(self, other: Path | None) -> None:
        with held(self.path.parent / GUARD, exclusive=True, create=True):
            if other:
                self._files[1].unlink(missing_ok=True)
                other.replace(self.path)
            elif self._in_place():  # or another process has seen to it
                self._unlink()
        self._reopen()

    def _reopen(self) -> None:
        self._release()
        self._env.close()
        self._pending, self._pending_bytes, self._inodes = {}, 0, []
        self.generation += 1
        self._open()

    def _start_afresh(self) -> NoReturn:
        self._replace_with(None)
        raise Damage from None

    def _begin(self, write: bool) -> lmdb.Transaction:
        while True:
            try:
                return self._env.begin(write=write)
            except lmdb.MapResizedError:  # another process has grown the map
                self._env.set_mapsize(2 * self.path.stat().st_size)

    def _transact(self, change: Callable[[lmdb.Transaction], None]) -> None:
        try:
            while True:
                try:
                    with self._begin(write=True) as transaction:
                        return change(transaction)
                except lmdb.MapFullError:
                    self._env.set_mapsize(2 * self._env.info()["map_size"])
        except _DAMAGE:
            self._start_afresh()
        except lmdb.Error as error:
            raise self._problem(error) from None

    def _write(self, transaction: lmdb.Transaction) -> None:
        transaction.cursor().putmulti(_sealed(self._pending))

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


class Draft:
    """A database with changes that are never written to it."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._changes: dict[bytes, bytes] = {}

    def get(self, table: Table, key: bytes) -> bytes | None:
        return self._changes.get(table + key) or self._database.get(table, key)

    def put(self, table: Table, key: bytes, value: bytes) -> None:
        self._changes[table + key] = value
