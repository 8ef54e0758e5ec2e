"""A worker's files on disk, for tools that cannot work in memory."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import cache

from protocol.messages import WORKER_FOLDER, NewFile
from protocol.objects import Kind


def scratch() -> bytes:
    """Return this worker's scratch directory, creating it if need be.

    Call it at each use, since collecting the store removes the directory.
    """
    if not os.path.isdir(path := _home()):
        os.makedirs(path, exist_ok=True)
    return path


@cache
def _home() -> bytes:
    return os.path.realpath(
        os.path.join(tempfile.gettempdirb(), WORKER_FOLDER.encode() % os.getpid())
    )


def write_files(root: bytes, files: Mapping[bytes, NewFile]) -> None:
    """Create files below `root`. Symlinks go last, so that nothing is written through one."""
    folders = {b""}
    for path in files:
        while (path := path.rpartition(b"/")[0]) not in folders:
            folders.add(path)
    for folder in sorted(folders):
        with suppress(FileExistsError):
            os.mkdir(root + b"/" + folder)
    for path, file in sorted(files.items(), key=lambda item: item[1].kind):
        if file.kind is Kind.SYMLINK:
            os.symlink(file.data, root + b"/" + path)
            continue
        mode = 0o755 if file.kind is Kind.EXECUTABLE else 0o644
        descriptor = os.open(root + b"/" + path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            done = 0
            while done < len(file.data):
                done += os.write(descriptor, file.data[done:])
        finally:
            os.close(descriptor)


def remove_tree(root: bytes) -> None:
    """Remove a directory, with a third of the system calls of `shutil.rmtree`.

    Errors are ignored: whatever is left is removed with the worker's scratch directory.
    """
    with suppress(OSError):
        for entry in list(os.scandir(root)):
            remove = remove_tree if entry.is_dir(follow_symlinks=False) else os.unlink
            remove(entry.path)
        os.rmdir(root)
