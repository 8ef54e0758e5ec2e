"""The directories that bmake runs in. A *box* serves one run at a time.

Writing the framework costs as much as a run, so a box keeps its *parts* for the next one. But a
`!=` command may write anywhere in its box. So each part is compared with its record after every
run, and all else is removed: no run sees what another did.
"""

import os
import re
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.bmake.process import Keeper
from recipes.scratch import remove_tree, scratch, write_files

PLAIN_PATH = re.compile(rb"[\w/.+-]+")
PORTS = b"ports"

_MOST_IDLE = 8
_LONG_AGO = 1_000_000_000, 1_000_000_000  # so that even a write within one clock tick shows


class SharedFiles(NamedTuple):
    """Files that many runs use, under a name that covers their content."""

    name: str
    files: dict[bytes, NewFile]


class Box:
    def __init__(self, parent: bytes, keeper: Keeper) -> None:
        self.path = tempfile.mkdtemp(dir=parent)
        self.keeper = keeper
        self._parts: dict[bytes, tuple[str, object]] = {}  # by place, its name and its record

    def lacks(self, parts: Mapping[bytes, SharedFiles]) -> int:
        """The number of files that it would have to be given."""
        return sum(len(part.files) for place, part in parts.items() if not self._has(place, part))

    def furnish(self, parts: Mapping[bytes, SharedFiles]) -> None:
        """Leave it with just these parts, each at its place."""
        for place in self._parts.keys() - parts.keys():
            self._remove(place)
        os.makedirs(self.path + b"/" + PORTS, exist_ok=True)
        for place, part in parts.items():
            if not self._has(place, part):
                self._remove(place)
                write_files(folder := self.path + b"/" + place, part.files)
                for path in (p for p, file in part.files.items() if file.kind is not Kind.SYMLINK):
                    os.utime(folder + b"/" + path, _LONG_AGO)
                self._parts[place] = part.name, _record(folder)

    def clear(self) -> bool:
        """Remove all but the parts. Returns False if that fails, or if any of those has changed."""
        try:
            for folder in (b"", PORTS + b"/"):
                for entry in list(os.scandir(self.path + b"/" + folder)):
                    if entry.is_symlink() or not entry.is_dir():
                        os.unlink(entry.path)
                    elif folder + entry.name not in (PORTS, *self._parts):
                        remove_tree(entry.path)
                        if os.path.lexists(entry.path):
                            return False
            records = self._parts.items()
            return all(_record(self.path + b"/" + place) == was for place, (_, was) in records)
        except OSError:
            return False

    def _has(self, place: bytes, part: SharedFiles) -> bool:
        return place in self._parts and self._parts[place][0] == part.name

    def _remove(self, place: bytes) -> None:
        self._parts.pop(place, None)
        remove_tree(self.path + b"/" + place)


def _record(folder: bytes | str, parent: int | None = None) -> object:
    """It differs after any change below the folder. Descriptors spare the kernel long paths."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
    try:
        found: dict[str, object] = {"": os.fstat(descriptor).st_mode}
        with os.scandir(descriptor) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    found[entry.name] = _record(entry.name, descriptor)
                else:
                    it = entry.stat(follow_symlinks=False)
                    found[entry.name] = it.st_mode, it.st_size, it.st_mtime_ns, it.st_ctime_ns
        return found
    finally:
        os.close(descriptor)


class Loan:
    """Once it has ended, `is_spoilt` tells whether a part of the box was changed meanwhile."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self.is_spoilt = False


_idle: list[Box] = []  # the one that was used last comes last
_lock = threading.Lock()


@contextmanager
def borrowed(parts: Mapping[bytes, SharedFiles], new: bool = False) -> Iterator[Loan]:
    """A box with these parts and nothing else. With `new`, it has never been used."""
    loan = Loan(box := _take(parts, new))
    try:
        box.furnish(parts)
        yield loan
    except BaseException:
        remove_tree(box.path)
        raise
    loan.is_spoilt = not box.clear()
    if loan.is_spoilt:
        remove_tree(box.path)
    else:
        _give_back(box)


def _give_back(box: Box) -> None:
    with _lock:
        _idle.append(box)
        oldest = _idle.pop(0) if len(_idle) > _MOST_IDLE else None
    if oldest:
        remove_tree(oldest.path)


def _take(parts: Mapping[bytes, SharedFiles], new: bool) -> Box:
    """Two branches get a box each, so that neither rewrites the other's framework."""
    with _lock:
        _idle[:] = [box for box in _idle if os.path.isdir(box.path)]  # `gc` removes them
        best = min(reversed(_idle), key=lambda box: box.lacks(parts), default=None)
        largest = max(len(part.files) for part in parts.values())
        if best and not new and best.lacks(parts) < largest:
            _idle.remove(best)
            return best
        elsewhere, keeper = _site()
        return Box(elsewhere or scratch(), keeper)


@cache
def _site() -> tuple[bytes | None, Keeper]:
    """Makefiles cannot bear blanks, commas or colons in their path, which the store's may have."""
    if PLAIN_PATH.fullmatch(scratch()):
        return None, Keeper([])
    folder = tempfile.mkdtemp(prefix=b"dports-", dir=os.path.realpath(b"/tmp"))
    return folder, Keeper([folder])
