"""`saved/` in the store: copies of a user's files that a command has overwritten or deleted.

They are not kept in their place, where a builder could take a saved Makefile for a port.
"""

import os
import shutil
import tempfile
import time
from collections.abc import Iterable

import msgspec

from coordinator.runtime.progress import Progress
from store import Store
from store.home import SAVED
from store.upkeep import disk_size, remove

_DAY = 86400


class Cleared(msgspec.Struct):
    """How many of the folders in `saved/` were removed and kept, and the bytes that were freed."""

    removed: int = 0
    kept: int = 0
    freed: int = 0


def save(store: bytes, root: bytes, paths: Iterable[bytes]) -> bytes:
    """Copy these files of `root` to a new folder in the store at `store`, and return its path."""
    os.makedirs(top := os.path.join(store, os.fsencode(SAVED)), exist_ok=True)
    prefix = time.strftime("%Y%m%d-%H%M%S-").encode()
    folder = tempfile.mkdtemp(prefix=prefix, dir=top)
    try:
        for path in paths:
            source, copy = os.path.join(root, path), os.path.join(folder, path)
            os.makedirs(os.path.dirname(copy), exist_ok=True)
            shutil.copy2(os.fsdecode(source), os.fsdecode(copy), follow_symlinks=False)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # `root` still has them all
        raise
    return folder


def clear(store: Store, days: float, progress: Progress) -> Cleared:
    """Remove what was saved at least so many days ago, once no run is saving more."""
    done = Cleared()
    with store.alone(progress.waiting("waiting for other runs to finish with the store")):
        for folder in store.saved.iterdir() if store.saved.is_dir() else ():
            if not days or time.time() - folder.lstat().st_mtime >= days * _DAY:
                done.freed += disk_size(folder)
                done.removed += 1
                remove(folder)
            else:
                done.kept += 1
    return done
