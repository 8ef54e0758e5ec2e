"""Reading a TOML file strictly, so that each mistake is named with its line and its remedy."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import date
from types import UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin

import msgspec

from protocol.diagnostics import Code, Problem, nearest, quote, show, suggest
from protocol.typed_files import toml_table

Keys = tuple[str | int, ...]

_KEY = r"""[\w-]+|"[^"]*"|'[^']*'"""
_DOTTED = rf"(?:{_KEY})(?:[ \t]*\.[ \t]*(?:{_KEY}))*"
_LINE = re.compile(rf"[ \t]*(?:(\[\[?)[ \t]*({_DOTTED})[ \t]*\]|({_DOTTED})[ \t]*=)")


class _File(NamedTuple):
    """What the tables of one file share. `lines` has the line of each key."""

    path: bytes
    code: Code  # the code to report for a mistake in it
    top_keys: Collection[str]
    lines: dict[Keys, int]


class TomlTable:
    """One table of a TOML file, which knows the line of each of its keys."""

    def __init__(self, file: _File, data: dict[str, Any], keys: Keys = ()) -> None:
        self.path = file.path
        self.data = data
        self._file = file
        self._keys = keys
        self._name = show(".".join(key for key in keys if isinstance(key, str)))

    @staticmethod
    def read(path: bytes, code: Code, version: int, top_keys: Collection[str]) -> "TomlTable":
        """Read a file and return its top table. `version` is the newest `format` understood.

        `top_keys` are the keys that it may have, and `code` is reported for mistakes in its tables.
        """
        with open(path, "rb") as file:
            data = file.read()
        try:
            text, table = toml_table(data)
            text.encode()
        except Problem as problem:
            found = problem.diagnostic
            raise problem.at(show(path), found.line, found.column) from None
        except UnicodeEncodeError as error:
            not_utf8 = Problem(Code.E_PARSE_ENCODING, "the file is not UTF-8", "save it as UTF-8")
            raise not_utf8.at(show(path), text.count("\n", 0, error.start) + 1) from None
        top = TomlTable(_File(path, code, top_keys, dict(_key_lines(text))), table)
        if (stated := top.get("format", int, str(version)) or version) > version:
            message = f"the file has format {stated}, and this release reads up to {version}"
            raise top.error("format", message, "upgrade dports-coord", Code.E_FORMAT_TOO_NEW)
        top.only(top_keys)
        return top

    @property
    def folder(self) -> bytes:
        return os.path.dirname(self.path)

    def line(self, key: str | None = None) -> int:
        """Return the line of a key, or else that of the nearest table around it."""
        keys = (*self._keys, key) if key is not None else self._keys
        while keys and keys not in self._file.lines:  # written inline
            keys = keys[:-1]
        return self._file.lines.get(keys, 1)

    def error(
        self, key: str | None, message: str, remedy: str, code: Code | None = None
    ) -> Problem:
        """Return a problem placed at the line of `key`, or with None, at the table's heading."""
        return Problem(code or self._file.code, message, remedy).at(show(self.path), self.line(key))

    @contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """Place any problem that the block raises at the line of `key`."""
        try:
            yield
        except Problem as problem:
            raise self.error(key, problem.diagnostic.message, problem.diagnostic.remedy) from None

    def refuse_stray(self, key: str) -> None:
        """Refuse a top-level key that was written below a [heading], and so is in this table."""
        if self._keys and key in self._file.top_keys:
            message = f"`{key}` is not read in [{self._name}]"
            raise self.error(key, message, "move it above the first [heading]")

    def only(self, known: Collection[str]) -> None:
        """Refuse any key that is not `known`, and suggest what may have been meant."""
        for key in (key for key in self.data if key not in known):
            self.refuse_stray(key)
            close = nearest(key.encode(), map(str.encode, known))
            close = close or [name.encode() for name in known if key in name.split("_")][:2]
            remedy = f"{suggest(close)}use one of {', '.join(known)}"
            where = f" in [{self._name}]" if self._keys else ""
            raise self.error(key, f"{quote(key.encode())} is not a key{where}", remedy)

    def get(self, key: str, shape: Any, example: str, required: bool = False) -> Any:
        """Return a key's value, checked against the type `shape`, or None if it is absent.

        `example` tells the user what to write if the value is wrong or missing.
        """
        if key not in self.data:
            if required:
                raise self.error(None, f"`{key}` is missing", f"add {key} = {example}")
            return None
        try:
            return _convert(self.data[key], shape)
        except (ValueError, msgspec.ValidationError):
            given = self.data[key]
            text = str(given).encode() if isinstance(given, date) else msgspec.json.encode(given)
            message = f"`{show(key)}` cannot be {quote(text)}"
            raise self.error(key, message, f"write {example}") from None

    def table(self, key: str, example: str = "") -> "TomlTable":
        """Return the table at `key`, which is empty if the file has none."""
        example = example or f"it as a table: [{self._heading(key)}]"
        return self._below(self.get(key, dict, example) or {}, key)

    def tables(self, key: str) -> list["TomlTable"]:
        """Return the tables of the array at `key`, which are written [[key]]."""
        example = f"each as a table: [[{self._heading(key)}]]"
        found = self.get(key, list[dict[str, Any]], example) or []
        return [self._below(data, key, number) for number, data in enumerate(found)]

    def _heading(self, key: str) -> str:
        return f"{self._name}.{show(key)}".removeprefix(".")

    def _below(self, data: dict[str, Any], *keys: str | int) -> "TomlTable":
        return TomlTable(self._file, data, (*self._keys, *keys))


def _convert(value: Any, shape: Any) -> Any:
    """Check `value` against `shape`. The members of a union are tried one at a time.

    msgspec before 0.23 corrupts memory when it frees a union of a string that has a `pattern` with
    a list or a dictionary: it mistakes the pattern for the container's item type.
    """
    *others, last = get_args(shape) if get_origin(shape) in (Union, UnionType) else [shape]
    for member in others:
        with suppress(msgspec.ValidationError):
            return msgspec.convert(value, member)
    return msgspec.convert(value, last)


def _key_lines(text: str) -> Iterator[tuple[Keys, int]]:
    """Guess the line of each key, for messages alone. Python's TOML reader keeps no positions."""
    table: Keys = ()
    counts: dict[Keys, int] = {}
    seen: set[Keys] = set()
    for number, line in enumerate(text.split("\n"), 1):
        if found := _LINE.match(line):
            bracket, heading, assigned = found.groups()
            keys: Keys = tuple(key.strip("\"'") for key in re.findall(_KEY, heading or assigned))
            if bracket == "[[":
                counts[keys] = counts.get(keys, -1) + 1
                keys = (*keys, counts[keys])
            table, keys = (keys, keys) if bracket else (table, table + keys)
            new = {keys[:length] for length in range(1, len(keys) + 1)} - seen
            seen |= new
            yield from ((each, number) for each in new)
