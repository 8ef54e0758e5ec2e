"""Reading and changing a directory that a port's rules have worked in. No symlink is followed."""

import os
import posixpath
import shutil
import stat
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TypeAlias

from protocol import limits
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, quote
from protocol.messages import NewFile
from protocol.objects import Kind, is_inside, join
from recipes.scratch import write_files

Links: TypeAlias = Mapping[bytes, bytes]  # the target of each symlink, by its path

_MOST_LINKS = 32


def through_links(path: bytes, links: Links) -> bytes:
    """Return the path that `path` stands for, if a directory above it is a symlink."""
    for _ in range(_MOST_LINKS if links else 0):
        names = path.split(b"/")
        above = (b"/".join(names[:count]) for count in range(1, len(names)))
        if (link := next((folder for folder in above if folder in links), None)) is None:
            break
        place = posixpath.join(posixpath.dirname(link), links[link], path[len(link) + 1 :])
        path = posixpath.normpath(place)
    return path


def stays_inside(path: bytes, target: bytes) -> bool:
    """Return whether a symlink at this path of a tree is sure not to lead out of it.

    A `..` after a name could climb out through another link, so only leading ones are allowed.
    """
    steps = [step for step in target.split(b"/") if step not in (b"", b".")]
    climb = next((n for n, step in enumerate(steps) if step != b".."), len(steps))
    stays = climb <= path.count(b"/") and b".." not in steps[climb:]
    return bool(target) and stays and not posixpath.isabs(target) and b"\0" not in target


def is_real_folder(top: bytes, inner: bytes) -> bool:
    """Return whether real directories lead from `top` to a directory at `inner`."""
    path = join(top, inner)
    return os.path.realpath(path) == path and os.path.isdir(path)


def walk(top: bytes, inner: bytes = b"") -> Iterator[tuple[bytes, os.stat_result]]:
    """Yield each directory, file and symlink below `top`, and let its owner use it."""
    for name in sorted(os.listdir(join(top, inner))):
        status = os.lstat(place := join(top, path := join(inner, name)))
        is_folder, is_file = stat.S_ISDIR(status.st_mode), stat.S_ISREG(status.st_mode)
        needed = stat.S_IRWXU if is_folder else stat.S_IRUSR if is_file else 0
        if status.st_mode & needed != needed:
            os.chmod(place, status.st_mode | needed)
        if is_folder or is_file or stat.S_ISLNK(status.st_mode):
            yield path, status
        if is_folder and path.count(b"/") >= limits.DEPTH - 2:
            raise limits.too_deep(quote(path))
        if is_folder:
            yield from walk(top, path)


class Reader:
    """Reads the files below `top`, with each of the `renames` made in those that are text.

    Unless it is to keep `all_links`, it keeps only the symlinks that stay inside.
    """

    def __init__(self, top: bytes, renames: Mapping[bytes, bytes], all_links: bool) -> None:
        self.warnings: list[Diagnostic] = []
        self._top = top
        self._renames = renames
        self._all_links = all_links

    def everything(self) -> Iterator[tuple[bytes, NewFile]]:
        size = 0
        for count, (path, status) in enumerate(walk(self._top)):
            size += status.st_size
            if size > limits.UNPACKED_BYTES or count > limits.UNPACKED_ENTRIES:
                most = f"{limits.UNPACKED_BYTES:,} bytes or {limits.UNPACKED_ENTRIES:,} files"
                message = f"the work directory passes the limit of {most}"
                raise Problem(Code.E_LIMIT, message, "use the framework's own `make`")
            if file := self._read(path, status):
                yield path, file

    def excerpt(self, wanted: set[bytes]) -> dict[bytes, NewFile]:
        """Return every symlink, and the files that these paths stand for."""
        found = dict(walk(self._top))
        paths = (path for path, status in found.items() if stat.S_ISLNK(status.st_mode))
        files = {path: file for path in paths if (file := self._read(path, found[path]))}
        links = {path: file.data for path, file in files.items()}
        real = found.keys() & {through_links(path, links) for path in wanted}
        return files | {path: file for path in real if (file := self._read(path, found[path]))}

    def _read(self, path: bytes, status: os.stat_result) -> NewFile | None:
        place = join(self._top, path)
        if stat.S_ISDIR(status.st_mode):
            return None
        if not is_inside(path):
            return self._left_out(f"{quote(path)} is in a .git, which no stored tree may hold")
        if stat.S_ISLNK(status.st_mode):
            return self._link(path, os.readlink(place))
        if status.st_size > limits.FILE_BYTES:
            return self._left_out(f"{quote(path)} has over {limits.FILE_BYTES:,} bytes")
        with open(place, "rb") as file:
            data = renamed(file.read(), self._renames)
        return NewFile(Kind.EXECUTABLE if status.st_mode & stat.S_IXUSR else Kind.FILE, data)

    def _link(self, path: bytes, target: bytes) -> NewFile | None:
        if (target + b"/").startswith(self._top + b"/"):  # the tree will be somewhere else
            target = posixpath.relpath(target, posixpath.dirname(join(self._top, path)))
        target = renamed(target, self._renames)
        if self._all_links or stays_inside(path, target):
            return NewFile(Kind.SYMLINK, target)
        return self._left_out(f"{quote(path)} links outside, to {quote(target)}")

    def _left_out(self, why: str) -> NewFile | None:
        remedy = "the build did make it. To see it, use the framework's own `make`"
        self.warnings.append(diagnose(Code.W_BUILD_FILE_LEFT_OUT, f"left out: {why}", remedy))
        return None


def renamed(data: bytes, renames: Mapping[bytes, bytes]) -> bytes:
    """Replace some paths in a text. A binary file is left alone, since its offsets would break."""
    for old, new in () if b"\0" in data else renames.items():
        data = data.replace(old, new)
    return data


def change(top: bytes, files: Mapping[bytes, NewFile | None]) -> None:
    """Write these files below `top`, whatever is in their way. None removes one."""
    for path in files:
        names = path.split(b"/")
        for count in range(1, len(names) + 1):
            place = join(top, b"/".join(names[:count]))
            if count == len(names) or os.path.islink(place) or not os.path.isdir(place):
                remove(place)
                break
    write_files(top, {path: file for path, file in files.items() if file})


def remove(path: bytes) -> None:
    """Remove whatever is at `path`, even if its owner's rights have been taken away."""
    if os.path.islink(path) or not os.path.isdir(path):
        with suppress(FileNotFoundError):
            os.unlink(path)
        return
    shutil.rmtree(path, ignore_errors=True)
    for folder, subfolders, _ in os.walk(path):
        for place in (join(folder, name) for name in (b"", *subfolders)):
            if not os.path.islink(place):
                with suppress(OSError):
                    os.chmod(place, stat.S_IRWXU)
    shutil.rmtree(path, ignore_errors=True)
