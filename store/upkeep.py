"""Measuring a store, and replacing it by the part that a survey has kept."""

import os
import shutil
import stat
from collections.abc import Callable, Container
from contextlib import suppress
from pathlib import Path

import msgspec

from store.database import Table, write_compact
from store.home import Store
from store.survey import Survey

_EMPTY = 128 << 10  # what a store with nothing in it takes


class Sizes(msgspec.Struct):
    """The bytes that a store takes on disk. A bound applies to `total`, which omits `saved`."""

    database: int
    blobs: int
    tree_cache: int
    temporary: int
    saved: int
    total: int


def disk_size(path: Path | str) -> int:
    """Return the bytes that a file or a whole directory takes on disk, or 0 if it is absent."""
    size, unread = 0, [os.fspath(path)]
    while unread:
        with suppress(FileNotFoundError, NotADirectoryError):
            status = os.lstat(where := unread.pop())
            size += status.st_blocks * 512
            if stat.S_ISDIR(status.st_mode):
                unread += [f"{where}/{name}" for name in os.listdir(where)]
    return size


def measure(store: Store, cached_tree: Callable[[Path], int] = disk_size) -> Sizes:
    """Return a store's sizes. `cached_tree` measures one directory of the tree cache."""
    database = disk_size(store.database.path)
    blobs = disk_size(store.path / "blobs")
    trees = sum(map(cached_tree, store.tree_cache.iterdir()))
    temporary = sum(map(disk_size, (store.scratch, store.mirrors, store.logs)))
    total = database + blobs + trees + temporary
    return Sizes(database, blobs, trees, temporary, disk_size(store.saved), total)


def collect(
    store: Store, bound: float, advance: Callable[[int], None], edited: Container[str] = ()
) -> Survey:
    """Shrink a store to `bound` bytes, and drop whatever in it is damaged.

    The caller must have the store alone. `edited` names directories of the tree cache that must go.
    The new database takes effect at once, by a rename.
    """
    for path in store.scratch.glob("*.unfinished"):
        remove(store.tree_cache / path.stem)
    for path in store.scratch.iterdir():
        remove(path)
    survey = Survey(store, bound - _EMPTY, advance)
    write_compact(compact := store.scratch / "compact.mdb", survey.kept_rows(), 2 * survey.size)
    store.database.replace_with(compact)
    for path in (store.path / "blobs").iterdir():
        if _unhex(path.name) not in survey.kept[Table.BLOBS]:
            remove(path)
    room = bound - _EMPTY - survey.size
    for folder in sorted(store.tree_cache.iterdir(), key=lambda path: -path.lstat().st_mtime):
        wanted = folder.name not in edited and survey.has_tree(_unhex(folder.name))
        if wanted and (size := disk_size(folder)) <= room:
            room -= size
        else:
            remove(folder)
    for folder in (store.mirrors, store.logs):
        if (size := disk_size(folder)) <= room:
            room -= size
        else:
            remove(folder)
    return survey


def _unhex(name: str) -> bytes:
    with suppress(ValueError):
        return bytes.fromhex(name)
    return b""


def remove(path: Path | str) -> None:
    """Delete a file, a symlink or a whole directory, if it exists."""
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.unlink(path)
