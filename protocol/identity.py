"""Naming code by its content."""

import os
from collections.abc import Iterable, Iterator, Mapping

from protocol.objects import digest


def source_digest(paths: Iterable[str]) -> bytes:
    """Digest these files, and the code and data in these directories, wherever they are."""
    return digest_of(read_sources(paths))


def read_sources(paths: Iterable[str]) -> dict[str, bytes]:
    """Read those files, by their paths."""
    texts = {}
    for path in paths:
        for source in _sources_in(path) if os.path.isdir(path) else [path]:
            with open(source, "rb", 0) as file:
                texts[source] = file.readall()
    return texts


def digest_of(texts: Mapping[str, bytes]) -> bytes:
    names = (os.fsencode(path.rpartition("/")[2]) for path in texts)
    return digest(b"code", b"".join(map(digest, names, texts.values())))


def _sources_in(package: str) -> Iterator[str]:
    for folder, subfolders, names in os.walk(package):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for name in sorted(names):
            if name.endswith((".py", ".toml", ".mk", ".sh")) and not name.startswith("."):
                yield os.path.join(folder, name)
