"""The ways in which a path of a root in git may not be the input that its user takes it for."""

from enum import Enum, auto
from typing import TypeAlias

_POINTER_HEAD = b"version https://git-lfs.github.com/spec/v1"
_POINTER_LIMIT = 1024  # bytes, by Git LFS's specification


class Caveat(Enum):
    """The reason why a path may not be what it seems."""

    UNMERGED = auto()
    IGNORED = auto()
    LFS_POINTER = auto()
    EMPTY_SUBMODULE = auto()
    FILTERED = auto()  # it has no uncommitted change, and yet may differ from the commit


Caveats: TypeAlias = dict[bytes, Caveat]  # by path


def is_lfs_pointer(data: bytes) -> bool:
    """Tell whether these bytes are what Git LFS commits in place of a file's content."""
    return len(data) < _POINTER_LIMIT and data.startswith(_POINTER_HEAD)
