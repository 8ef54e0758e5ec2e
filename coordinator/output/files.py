"""Making and reading one file or directory. No symlink is ever followed."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import TypeAlias

from protocol.messages import NewFile
from protocol.objects import Kind, join

Body: TypeAlias = bytes | Iterator[bytes]  # a file's content, whole or in pieces

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_MODES = {Kind.FILE: 0o644, Kind.EXECUTABLE: 0o755}


def create_file(path: bytes, kind: Kind, data: Body) -> os.stat_result:
    """Make a file of a tree, with the mode that every tree has whatever the umask."""
    return _create(path, kind, data, _MODES.get(kind))


def create_users_file(
    path: bytes, file: NewFile, mode: int | None = None, owner: tuple[int, int] | None = None
) -> None:
    """Make a file that cannot be built again, and wait until it is on disk.

    With no `mode`, the umask decides. `owner` is a user and a group, and is given where we may.
    """
    _create(path, file.kind, file.data, mode, owner, durable=True)


def _create(
    path: bytes,
    kind: Kind,
    data: Body,
    mode: int | None,
    owner: tuple[int, int] | None = None,
    durable: bool = False,
) -> os.stat_result:
    if kind is Kind.SYMLINK:
        os.symlink(data if isinstance(data, bytes) else b"".join(data), path)
        return os.lstat(path)
    widest = 0o777 if kind is Kind.EXECUTABLE else 0o666
    descriptor = os.open(path, _CREATE, widest if mode is None else mode)
    try:
        for piece in [data] if isinstance(data, bytes) else data:
            done = os.write(descriptor, piece)
            while done < len(piece):
                done += os.write(descriptor, piece[done:])
        status = os.fstat(descriptor)
        if owner and owner != (status.st_uid, status.st_gid):
            with suppress(OSError):  # any user may give a group of their own
                os.fchown(descriptor, -1, owner[1])
            with suppress(OSError):  # only root may give a file away
                os.fchown(descriptor, owner[0], -1)
            status = os.fstat(descriptor)
        if mode is not None and status.st_mode & 0o7777 != mode:
            os.fchmod(descriptor, mode)
            status = os.fstat(descriptor)
        if durable:
            os.fsync(descriptor)
        return status
    except OSError as error:
        os.unlink(path)
        error.filename = path
        raise
    finally:
        os.close(descriptor)


def read_file(root: bytes, path: bytes) -> NewFile | None:
    """Return the regular file or symlink at `path` below `root`, if real folders lead to one."""
    if real_ancestor(root, path) != os.path.dirname(path):
        return None
    mode = _mode_of(place := os.path.join(root, path))
    if stat.S_ISLNK(mode):
        return NewFile(Kind.SYMLINK, os.readlink(place))
    if not stat.S_ISREG(mode):
        return None
    with open(place, "rb") as file:
        return NewFile(Kind.EXECUTABLE if mode & stat.S_IXUSR else Kind.FILE, file.read())


def real_ancestor(root: bytes, path: bytes) -> bytes:
    """Return the deepest folder above `path` that exists, and that no symlink leads to."""
    folder = b""
    for name in path.split(b"/")[:-1]:
        if not is_real_folder(os.path.join(root, folder, name)):
            break
        folder = join(folder, name)
    return folder


def is_real_folder(path: bytes) -> bool:
    """Return whether `path` is a directory, and not a symlink to one."""
    return stat.S_ISDIR(_mode_of(path))


def _mode_of(path: bytes) -> int:
    try:
        return os.lstat(path).st_mode
    except (FileNotFoundError, NotADirectoryError):
        return 0


def fsync_folder(path: bytes) -> None:
    """Wait until a directory's names are on disk, where its file system can tell."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise OSError(error.errno, error.strerror, path) from None
    finally:
        os.close(descriptor)


def make_accessible(folder: bytes) -> os.stat_result:
    """Give a new directory mode 755 at least, whatever the umask, and return its status."""
    status = os.lstat(folder)
    if status.st_mode & 0o755 != 0o755:
        os.chmod(folder, stat.S_IMODE(status.st_mode) | 0o755)
        status = os.lstat(folder)
    return status
