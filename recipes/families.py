"""The ids of the built-in recipes. Those of one *family* share an id, which covers their code.

A family's code is its modules, all that those import, and the data files beside any of them. So a
change to a lint voids what `check` has found, but no composed port and no evaluation.
"""

import os
import re
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cache
from typing import NamedTuple

import protocol
from protocol.identity import digest_of, read_sources

_statements = cache(re.compile(rb"from ((?:protocol|recipes)[\w.]*) import (\([^)]*|.*)").findall)
_NAME = re.compile(rb"\w+")
# These run every recipe. What they import is not followed, since that is all of the families.
_DISPATCH = {
    "recipes/__init__.py",
    "recipes/families.py",
    "recipes/targets.py",
    "recipes/worker.py",
}
_SERVING = "protocol/serving.py"
_MERE_NAMES = "protocol/codes.py"


class Family(Enum):
    """Each family, with the modules of its recipes."""

    COMPOSE = ("compose/__init__.py",)
    EVALUATE = ("bmake/targets.py", "compose/sweeps.py")
    ORACLE = ("check/oracle.py", "check/slaves.py")
    CHECK = ("check/__init__.py", "compose/sweeps.py")
    SOURCES = ("stages/sources.py", "stages/targets.py", "stages/trial.py", "stages/unpatched.py")
    BUILD = ("stages/building.py",)
    REPAIR = ("migrate/__init__.py", "repair/__init__.py")

    @property
    def title(self) -> bytes:
        return self.name.lower().encode()


class Digests(NamedTuple):
    """The digest of all the workers' code, and by its title that of each family's."""

    whole: bytes
    families: dict[bytes, bytes]


def read_code() -> dict[str, bytes]:
    """Read the workers' code, by its paths from the top of the project."""
    return {
        path[len(os.path.dirname(package)) + 1 :]: text
        for package in map(os.path.dirname, (protocol.__file__, __file__))
        for path, text in read_sources([package]).items()
    }


def digests() -> Digests:
    texts = read_code()
    families = {
        family.title: digest_of({path: texts[path] for path in sorted(code_of(family, texts))})
        for family in Family
    }
    return Digests(digest_of(texts), families)


def code_of(family: Family, texts: Mapping[str, bytes]) -> set[str]:
    """Return the files that can change the results of a family's recipes."""
    found, unread = {*_DISPATCH}, [_SERVING, *(f"recipes/{name}" for name in family.value)]
    for path in unread:  # the loop adds to `unread`
        if path not in found and path in texts and path != _MERE_NAMES:
            found.add(path)
            unread += _imported_by(path, texts)
    folders = {path.rpartition("/")[0] for path in found}
    data = (path for path in texts if not path.endswith(".py"))
    return found.union(path for path in data if path.rpartition("/")[0] in folders)


def _imported_by(path: str, texts: Mapping[str, bytes]) -> Iterator[str]:
    """Yield the files of ours that a module takes names from."""
    for module, names in _statements(texts[path]):
        stem = module.decode().replace(".", "/")
        if f"{stem}.py" in texts:
            yield f"{stem}.py"
            continue
        for name in _NAME.findall(names):  # each is a module of that package, or of its face
            places = f"{stem}/{name.decode()}.py", f"{stem}/{name.decode()}/__init__.py"
            yield next(filter(texts.__contains__, places), f"{stem}/__init__.py")
