"""Whether inotify can see all that happens below a directory."""

import ctypes
import os
import re
import struct
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from protocol.diagnostics import show
from protocol.objects import within

# The local file systems. On any other, such as NFS, FUSE or a VM's share, writes may go unseen.
_LOCAL = frozenset(
    b"bcachefs btrfs ext2 ext3 ext4 f2fs jfs overlay ramfs tmpfs ufs xfs zfs".split()
)

# These fields of FreeBSD's `struct statfs`: f_version, f_fstypename and f_mntonname.
_STATFS = struct.Struct("I276x16s1024x1024s")
_STATFS_VERSION = 0x20140518
_MNT_NOWAIT = 2  # do not ask each file system, since a dead NFS server would never answer


class Mount(NamedTuple):
    """A mount point, and the type of the file system there."""

    point: bytes
    kind: bytes


def mount_table() -> list[Mount]:
    """Return the mounted file systems, in the order in which they were mounted."""
    if hasattr(_libc(), "getfsstat"):
        return _freebsd_mounts()
    with open("/proc/self/mounts", "rb") as table:
        return parse_linux_mounts(table.read())


def parse_linux_mounts(table: bytes) -> list[Mount]:
    rows = (row.split(b" ") for row in table.splitlines())
    return [
        Mount(re.sub(rb"\\([0-7]{3})", lambda found: bytes([int(found[1], 8)]), point), kind)
        for _, point, kind, *_ in rows
    ]


def blind_spot(table: list[Mount], root: bytes, covers: Callable[[bytes], bool]) -> str:
    """Return why inotify may miss changes below `root`, or "" if it will not.

    `covers` picks the top-level names that matter.
    """
    holder, kind = b"", b"unknown"
    for mount in table:
        point = mount.point.rstrip(b"/")
        if within(root, point):
            if len(point) >= len(holder):
                holder, kind = point, mount.kind
        elif within(point, root) and covers(point[len(root) + 1 :].partition(b"/")[0]):
            return f"another file system is mounted inside it, at {show(point)}"
    return "" if kind in _LOCAL else f"inotify may miss changes on its file system, {show(kind)}"


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def _freebsd_mounts() -> list[Mount]:
    count = room = 0
    while count == room:  # a buffer that is full may have been too small
        room = 2 * room or 64
        buffer = ctypes.create_string_buffer(room * _STATFS.size)
        count = _libc().getfsstat(buffer, ctypes.c_long(len(buffer)), _MNT_NOWAIT)
    if count < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    rows = list(_STATFS.iter_unpack(buffer.raw[: count * _STATFS.size]))
    if any(version != _STATFS_VERSION for version, _, _ in rows):
        raise OSError("this system lists its file systems in an unknown form")
    return [Mount(point.partition(b"\0")[0], kind.partition(b"\0")[0]) for _, kind, point in rows]
