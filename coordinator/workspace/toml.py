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
    path: bytes
    code: Code  # of any mistake in it
    top_keys: Collection[str]
    lines: dict[Keys, int]


class TomlTable:
    def __init__(self, file: _File, data: dict[str, Any], keys: Keys = ()) -> None:
        self.path = file.path
        self.data = data
        self._file = file
        self._keys = keys
        self._name = show(".".join(key for key in keys if isinstance(key, str)))

    @staticmethod
    def read(path: bytes, code: Code, version: int, top_keys: Collection[str]) -> "TomlTable":
        """`version` is the newest `format` that is understood."""
        with open(path, "rb") as file:
            data = file.read()
        try:
            text, table = toml_table(data)
            text.encode()
        except Problem as problem:
            raise problem.at(
                show(path), problem.diagnostic.line, problem.diagnostic.column
            ) from None
        except UnicodeEncodeError as error:
            fault = Problem(Code.E_PARSE_ENCODING, "the file is not UTF-8", "save it as UTF-8")
            raise fault.at(show(path), text.count("\n", 0, error.start) + 1) from None
        top = TomlTable(_File(path, code, top_keys, dict(_key_lines(text))), table)
        if (stated := top.get("format", int, str(version)) or version) > version:
            message = f"the file has format {stated}, and this release reads up to {version}"
            raise top.fault("format", message, "upgrade dports-coord", Code.E_FORMAT_TOO_NEW)
        top.only(top_keys)
        return top

    @property
    def folder(self) -> bytes:
        return os.path.dirname(self.path)

    def line(self, key: str | None = None) -> int:
        keys = (*self._keys, key) if key is not None else self._keys
        while keys and keys not in self._file.lines:  # written inline
            keys = keys[:-1]
        return self._file.lines.get(keys, 1)

    def fault(
        self, key: str | None, message: str, remedy: str, code: Code | None = None
    ) -> Problem:
        return Problem(code or self._file.code, message, remedy).at(show(self.path), self.line(key))

    @contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """Gives a problem with that key's value its place."""
        try:
            yield
        except Problem as problem:
            raise self.fault(key, problem.diagnostic.message, problem.diagnostic.remedy) from None

    def refuse_stray(self, key: str) -> None:
        """A key of the file's top that is written below a [heading] lands in that table."""
        if self._keys and key in self._file.top_keys:
            message = f"`{key}` is not read in [{self._name}]"
            raise self.fault(key, message, "move it above the first [heading]")

    def only(self, known: Collection[str]) -> None:
        for key in (key for key in self.data if key not in known):
            self.refuse_stray(key)
            close = nearest(key.encode(), map(str.encode, known))
            close = close or [name.encode() for name in known if key in name.split("_")][:2]
            remedy = f"{suggest(close)}use one of {', '.join(known)}"
            where = f" in [{self._name}]" if self._keys else ""
            raise self.fault(key, f"{quote(key.encode())} is not a key{where}", remedy)

    def get(self, key: str, shape: Any, example: str, required: bool = False) -> Any:
        if key not in self.data:
            if required:
                raise self.fault(None, f"`{key}` is missing", f"add {key} = {example}")
            return None
        try:
            return _convert(self.data[key], shape)
        except (ValueError, msgspec.ValidationError):
            given = self.data[key]
            value = quote(
                str(given).encode() if isinstance(given, date) else msgspec.json.encode(given)
            )
            raise self.fault(key, f"`{show(key)}` cannot be {value}", f"write {example}") from None

    def table(self, key: str, example: str = "") -> "TomlTable":
        """An empty one if there is none."""
        return self._below(
            self.get(key, dict, example or f"it as a table: [{self._heading(key)}]") or {}, key
        )

    def tables(self, key: str) -> list["TomlTable"]:
        found = (
            self.get(key, list[dict[str, Any]], f"each as a table: [[{self._heading(key)}]]") or []
        )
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
    """Python's TOML reader keeps no places. This guess serves messages alone."""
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
