"""Making one file or directory, with the mode that every tree has whatever the umask."""

import os
import stat

from protocol.objects import Kind

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_MODES = {Kind.FILE: 0o644, Kind.EXECUTABLE: 0o755}


def create_file(path: bytes, kind: Kind, data: bytes) -> os.stat_result:
    mode = _MODES.get(kind)
    if mode is None:
        os.symlink(data, path)
        return os.lstat(path)
    descriptor = os.open(path, _CREATE, mode)
    try:
        done = os.write(descriptor, data)
        while done < len(data):
            done += os.write(descriptor, data[done:])
        status = os.fstat(descriptor)
        if status.st_mode & 0o7777 != mode:
            os.fchmod(descriptor, mode)
            status = os.fstat(descriptor)
        return status
    except OSError as error:
        os.unlink(path)
        error.filename = path
        raise
    finally:
        os.close(descriptor)


def replace_file(path: bytes, data: bytes, kind: Kind = Kind.FILE) -> bool:
    """By a rename, and only if it differs. A device or a pipe is simply written to."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as file:
            return bool(file.write(data))
    if os.path.isfile(path := os.path.realpath(path)) and os.path.getsize(path) == len(data):
        with open(path, "rb") as old:
            if old.read() == data:
                return False
    temporary = os.path.join(os.path.dirname(path), b".dports-%b" % os.urandom(8).hex().encode())
    create_file(temporary, kind, data)
    os.replace(temporary, path)
    return True


def open_up(folder: bytes) -> os.stat_result:
    """Give a new directory what the umask took."""
    status = os.lstat(folder)
    if status.st_mode & 0o755 != 0o755:
        os.chmod(folder, stat.S_IMODE(status.st_mode) | 0o755)
        status = os.lstat(folder)
    return status
