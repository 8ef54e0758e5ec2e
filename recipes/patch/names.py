"""Which file a part of a patch is meant for."""

from collections.abc import Container, Iterable

from recipes.patch.model import Part


def simplest(paths: Iterable[bytes]) -> bytes:
    """Return the path that patch(1) would choose: `Makefile`, and not `Makefile.orig`."""
    return min(paths, key=lambda path: (path.count(b"/"), len(path.rpartition(b"/")[2]), len(path)))


def tails(name: bytes) -> list[bytes]:
    """Return a name without its first directory, without its first two, and so on."""
    steps = name.split(b"/")[-8:]
    return [b"/".join(steps[count:]) for count in range(1, len(steps))]


def without_prefix(part: Part, files: Container[bytes]) -> bytes | None:
    """Return the one of `files` that a part would name without some leading directories."""
    return next((tail for name in part.names[::-1] for tail in tails(name) if tail in files), None)


def compares_directories(part: Part) -> bool:
    """Return whether a part names one path below two directories, such as `a/` and `b/`."""
    old, new = (header.name.partition(b"/") for header in (part.old, part.new))
    return part.has_git_prefixes or (old[0] != new[0] and old[2] == new[2] != b"")
