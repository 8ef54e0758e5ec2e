"""The ways in which a path of a root in git may not be the input that its user takes it for."""

from enum import Enum, auto
from typing import TypeAlias

_POINTER_HEAD = b"version https://git-lfs.github.com/spec/v1"
_POINTER_LIMIT = 1024  # bytes, by Git LFS's specification


class Caveat(Enum):
    UNMERGED = auto()
    IGNORED = auto()
    LFS_POINTER = auto()
    EMPTY_SUBMODULE = auto()
    FILTERED = auto()  # it has no uncommitted change, and yet may differ from the commit


Caveats: TypeAlias = dict[bytes, Caveat]  # by path


def is_lfs_pointer(data: bytes) -> bool:
    return len(data) < _POINTER_LIMIT and data.startswith(_POINTER_HEAD)
