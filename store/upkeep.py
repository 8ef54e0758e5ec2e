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
    """In bytes on disk. `total` is what a bound applies to, and leaves out `saved`."""

    database: int
    blobs: int
    tree_cache: int
    temporary: int
    saved: int
    total: int


def disk_size(path: Path | str) -> int:
    size, unread = 0, [os.fspath(path)]
    while unread:
        with suppress(FileNotFoundError, NotADirectoryError):
            status = os.lstat(where := unread.pop())
            size += status.st_blocks * 512
            if stat.S_ISDIR(status.st_mode):
                unread += [f"{where}/{name}" for name in os.listdir(where)]
    return size


def measure(store: Store, cached_tree: Callable[[Path], int] = disk_size) -> Sizes:
    parts = [
        disk_size(store.database.path),
        disk_size(store.path / "blobs"),
        sum(map(cached_tree, store.tree_cache.iterdir())),
        disk_size(store.scratch) + disk_size(store.mirrors),
    ]
    database, blobs, trees, temporary = parts
    return Sizes(database, blobs, trees, temporary, disk_size(store.saved), sum(parts))


def collect(
    store: Store, bound: float, advance: Callable[[int], None], spoilt: Container[str] = ()
) -> Survey:
    """The caller has the store alone. The new database takes effect at once, by a rename."""
    for path in store.scratch.glob("*.unfinished"):
        remove(store.tree_cache / path.stem)
    _clear(store.scratch)
    survey = Survey(store, bound - _EMPTY, advance)
    write_compact(compact := store.scratch / "compact.mdb", survey.kept_rows(), 2 * survey.size)
    store.database.replace_with(compact)
    for path in (store.path / "blobs").iterdir():
        if _unhex(path.name) not in survey.kept[Table.BLOBS]:
            remove(path)
    room = bound - _EMPTY - survey.size
    for folder in sorted(store.tree_cache.iterdir(), key=lambda path: -path.lstat().st_mtime):
        wanted = folder.name not in spoilt and survey.has_tree(_unhex(folder.name))
        if wanted and (size := disk_size(folder)) <= room:
            room -= size
        else:
            remove(folder)
    if disk_size(store.mirrors) > room:
        remove(store.mirrors)
    return survey


def _unhex(name: str) -> bytes:
    with suppress(ValueError):
        return bytes.fromhex(name)
    return b""


def _clear(folder: Path) -> None:
    for path in folder.iterdir():
        remove(path)


def remove(path: Path | str) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.unlink(path)
