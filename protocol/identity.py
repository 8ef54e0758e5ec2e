"""Naming code by its content."""

import os
from collections.abc import Iterable, Iterator

from protocol.objects import digest


def source_digest(paths: Iterable[str]) -> bytes:
    """Digest these files, and the code and data in these directories, wherever they are."""
    parts = []
    for path in paths:
        for source in _sources_in(path) if os.path.isdir(path) else [path]:
            with open(source, "rb", 0) as file:
                parts.append(digest(os.fsencode(os.path.basename(source)), file.readall()))
    return digest(b"code", b"".join(parts))


def _sources_in(package: str) -> Iterator[str]:
    for folder, subfolders, names in os.walk(package):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for name in sorted(names):
            if name.endswith((".py", ".toml", ".mk", ".sh")) and not name.startswith("."):
                yield os.path.join(folder, name)
