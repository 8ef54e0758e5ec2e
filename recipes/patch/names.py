"""Which file a part of a patch is meant for."""

from collections.abc import Container, Iterable

from recipes.patch.model import Part


def simplest(paths: Iterable[bytes]) -> bytes:
    """The one that patch(1) would take: so `Makefile`, and not `Makefile.orig`."""
    return min(paths, key=lambda path: (path.count(b"/"), len(path.rpartition(b"/")[2]), len(path)))


def tails(name: bytes) -> list[bytes]:
    """What is left of a name without its first directory, its first two, and so on."""
    steps = name.split(b"/")[-8:]
    return [b"/".join(steps[count:]) for count in range(1, len(steps))]


def without_prefix(part: Part, files: Container[bytes]) -> bytes | None:
    """The file that a part would name if its paths began further down."""
    return next((tail for name in part.names[::-1] for tail in tails(name) if tail in files), None)


def compares_directories(part: Part) -> bool:
    """Whether its two names are one path below two directories, as `a/` and `b/` are."""
    old, new = (header.name.partition(b"/") for header in (part.old, part.new))
    return part.has_git_prefixes or (old[0] != new[0] and old[2] == new[2] != b"")
