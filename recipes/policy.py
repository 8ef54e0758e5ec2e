"""The types of policy.toml, and the functions that load it."""

import re
import tomllib
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import msgspec

from protocol.typed_files import text_from_data


class Rewrite(msgspec.Struct, frozen=True):
    """A regular expression's substitution, which is made in the files of every port."""

    find: bytes
    replace: bytes
    needle: bytes = b""  # a file without this text is passed over
    lines: bytes | None = None  # if given, only the lines that match it are changed

    def apply(self, data: bytes) -> bytes:
        if self.needle not in data:
            return data
        if self.lines is None:
            return re.sub(self.find, self.replace, data)
        wanted = re.compile(self.lines).search
        return b"\n".join(
            re.sub(self.find, self.replace, line) if wanted(line) else line
            for line in data.split(b"\n")
        )


class Interpreter(msgspec.Struct, frozen=True):
    """A change to the `#!` line of the scripts in one framework folder."""

    folder: bytes
    old: bytes
    new: bytes


class Policy(msgspec.Struct, frozen=True):
    """The choices that differ between downstreams. A workspace may replace any field."""

    dropped: tuple[bytes, ...]
    flat_payload: bool
    moved_after_year: int
    updating_span: int
    users: tuple[bytes, ...]
    groups: tuple[bytes, ...]
    rewritten: tuple[bytes, ...]
    rewrite: tuple[Rewrite, ...]
    interpreter: tuple[Interpreter, ...]
    system_files: tuple[bytes, ...]
    compiler_version: bytes
    platform: dict[str, bytes]


class Accounts(msgspec.Struct, frozen=True):
    """UIDs or GIDs. New accounts go above the first line that contains `before`."""

    file: bytes
    before: bytes


class Layout(msgspec.Struct, frozen=True):
    """The top-level names that any FreeBSD ports tree has."""

    framework: tuple[bytes, ...]
    local: tuple[bytes, ...]
    local_prefixes: tuple[bytes, ...]
    users: Accounts
    groups: Accounts

    def is_category(self, name: bytes) -> bool:
        """Return whether a top-level directory of this name would be a category."""
        return not (self.is_local(name) or name in self.framework or name == b"Makefile")

    def in_build(self, path: bytes) -> bool:
        """Return whether a path is in a port's `work/` or `work-FLAVOR/`, where make builds."""
        names = path.split(b"/", 3)
        in_work = len(names) == 4 and names[2].partition(b"-")[0] == b"work"
        return in_work and self.is_category(names[0])

    def is_local(self, name: bytes) -> bool:
        """Return whether a top-level name belongs to a tree's user, and is never composed."""
        return name.startswith(self.local_prefixes) or name in self.local


def _as_bytes(value: object) -> object:
    if isinstance(value, dict):
        return {key: _as_bytes(item) for key, item in value.items()}
    return list(map(_as_bytes, value)) if isinstance(value, list) else text_from_data(value)


@cache
def _table() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


@cache
def layout() -> Layout:
    return msgspec.convert(_as_bytes(_table()["layout"]), Layout, builtin_types=(bytes,))


def defaults() -> dict[str, Any]:
    """Return DragonFly's policy, as policy.toml has it."""
    return dict(_table()["policy"])


@lru_cache(maxsize=16)
def policy(overrides: bytes = b"") -> Policy:
    """Return the default policy, with the fields of the JSON object `overrides` replaced.

    Raises msgspec.ValidationError if the result has the wrong shape.
    """
    table = defaults() | msgspec.json.decode(overrides or b"{}")
    return msgspec.convert(_as_bytes(table), Policy, builtin_types=(bytes,))
