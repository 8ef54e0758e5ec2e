"""The directories that bmake runs in. A *box* serves one run at a time.

Writing the framework costs as much as a run, so a box keeps its *parts*, the folders that many runs
share, for the next one. But a `!=` command may write anywhere in its box. So after every run each
part is compared with a record of its metadata, and all else is removed: no run sees what another
did. Where the kernel keeps a run from writing in the parts, they are compared only now and then.
"""

import os
import re
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import NamedTuple, TypeVar

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.bmake.process import Reaper
from recipes.scratch import remove_tree, scratch, write_files

T = TypeVar("T")

PLAIN_PATH = re.compile(rb"[\w/.+-]+")
PORTS, TEMPORARY = b"ports", b"tmp"

_MOST_IDLE = 8
_TRUSTED_SECONDS = 0.5
_LONG_AGO = 1_000_000_000, 1_000_000_000  # so that even a write within one clock tick shows


class SharedFiles(NamedTuple):
    """Files that many runs use, under a name that covers their content."""

    name: str
    files: dict[bytes, NewFile]


class Box:
    """A directory for bmake to run in, and a record of the parts that it holds."""

    def __init__(self, parent: bytes, reaper: Reaper) -> None:
        self.path = tempfile.mkdtemp(dir=parent)
        self.reaper = reaper
        self._parts: dict[bytes, tuple[str, object]] = {}  # by place, its name and its record
        self._compared = time.monotonic()

    def lacks(self, parts: Mapping[bytes, SharedFiles]) -> int:
        """Count the files that would have to be written to give the box these parts."""
        return sum(len(part.files) for place, part in parts.items() if not self._has(place, part))

    def populate(self, parts: Mapping[bytes, SharedFiles]) -> None:
        """Make the box hold just these parts. Each is keyed by its path in the box."""
        for place in self._parts.keys() - parts.keys():
            self._remove(place)
        for name in (PORTS, TEMPORARY):
            with suppress(FileExistsError):
                os.mkdir(self.path + b"/" + name)
        for place, part in parts.items():
            if not self._has(place, part):
                self._remove(place)
                write_files(folder := self.path + b"/" + place, part.files)
                for path in (p for p, file in part.files.items() if file.kind is not Kind.SYMLINK):
                    os.utime(folder + b"/" + path, _LONG_AGO)
                self._parts[place] = part.name, _record(folder)

    def clear(self, was_guarded: bool) -> bool:
        """Remove all but the parts. Return False if that fails, or if a part has changed."""
        try:
            for folder in (b"", PORTS + b"/"):
                for entry in list(os.scandir(self.path + b"/" + folder)):
                    if entry.is_symlink() or not entry.is_dir():
                        os.unlink(entry.path)
                    elif folder + entry.name not in (PORTS, *self._parts):
                        remove_tree(entry.path)
                        if os.path.lexists(entry.path):
                            return False
            if was_guarded and time.monotonic() < self._compared + _TRUSTED_SECONDS:
                return True
            self._compared = time.monotonic()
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
    """Return a value that differs after any change below a folder.

    It walks by descriptor, which spares the kernel long paths.
    """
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


_idle: list[Box] = []  # the one that was used last comes last
_lock = threading.Lock()


def in_a_box(parts: Mapping[bytes, SharedFiles], work: Callable[[Box], T], is_guarded: bool) -> T:
    """Call `work` with a box that holds these parts and nothing else, and return its result.

    If the box turns out to have changed, `work` may have seen what something else did. It is then
    called once more, in a box that has never been used. If it `is_guarded`, `work` cannot write
    in the parts.
    """
    for new in (False, True):
        box, is_intact = _take(parts, new), False
        try:
            box.populate(parts)
            result = work(box)
            is_intact = box.clear(is_guarded)
        finally:
            if not is_intact:
                remove_tree(box.path)
        if is_intact:
            _give_back(box)
            break
    return result


def _give_back(box: Box) -> None:
    with _lock:
        _idle.append(box)
        oldest = _idle.pop(0) if len(_idle) > _MOST_IDLE else None
    if oldest:
        remove_tree(oldest.path)


def _take(parts: Mapping[bytes, SharedFiles], new: bool) -> Box:
    """Return the idle box that lacks least, or a new one if even that lacks the largest part.

    Two branches thus get a box each, and neither rewrites the other's framework.
    """
    with _lock:
        _idle[:] = [box for box in _idle if os.path.isdir(box.path)]  # `gc` removes them
        best = min(reversed(_idle), key=lambda box: box.lacks(parts), default=None)
        largest = max(len(part.files) for part in parts.values())
        if best and not new and best.lacks(parts) < largest:
            _idle.remove(best)
            return best
        elsewhere, reaper = parent_and_reaper()
        return Box(elsewhere or scratch(), reaper)


@cache
def parent_and_reaper() -> tuple[bytes | None, Reaper]:
    """Return the folder for boxes, or None for the scratch directory, and the runs' reaper.

    Makefiles break on blanks, commas or colons in their path, which the store's path may have.
    """
    if PLAIN_PATH.fullmatch(scratch()):
        return None, Reaper([])
    folder = tempfile.mkdtemp(prefix=b"dports-", dir=os.path.realpath(b"/tmp"))
    return folder, Reaper([folder])
