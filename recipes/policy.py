"""The shape of policy.toml, and the little that can be said from it alone."""

import re
import tomllib
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import msgspec

from protocol.typed_files import text_from_data


class Rewrite(msgspec.Struct, frozen=True):
    find: bytes
    replace: bytes
    needle: bytes = b""
    lines: bytes | None = None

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
    folder: bytes
    old: bytes
    new: bytes


class Policy(msgspec.Struct, frozen=True):
    """What one downstream does otherwise than another. A workspace may replace any field."""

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
    file: bytes
    before: bytes


class Layout(msgspec.Struct, frozen=True):
    """What any FreeBSD ports tree is like."""

    framework: tuple[bytes, ...]
    local: tuple[bytes, ...]
    local_prefixes: tuple[bytes, ...]
    users: Accounts
    groups: Accounts

    def is_category(self, name: bytes) -> bool:
        """Of a top-level directory."""
        return not (self.is_local(name) or name in self.framework or name == b"Makefile")

    def in_build(self, path: bytes) -> bool:
        """Whether a path lies in a port's `work/` or `work-FLAVOR/`, where make builds it."""
        names = path.split(b"/", 3)
        in_work = len(names) == 4 and names[2].partition(b"-")[0] == b"work"
        return in_work and self.is_category(names[0])

    def is_local(self, name: bytes) -> bool:
        """Whether a top-level name belongs to whoever uses a tree, and is never composed."""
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
    """DragonFly's policy, as it is written."""
    return dict(_table()["policy"])


@lru_cache(maxsize=16)
def policy(overrides: bytes = b"") -> Policy:
    """`overrides` is a JSON object. Raises msgspec.ValidationError if it has the wrong shape."""
    table = defaults() | msgspec.json.decode(overrides or b"{}")
    return msgspec.convert(_as_bytes(table), Policy, builtin_types=(bytes,))
