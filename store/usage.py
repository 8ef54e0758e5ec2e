"""When each build and output was last wanted, so that the least recently used can go first."""

import time

import msgspec

from protocol.labels import Label
from protocol.messages import Outcome
from protocol.objects import Node, TreeId, digest
from store.database import Database, Table


class Use(msgspec.Struct, array_like=True):
    """When a target was last requested, or when an output's marker last named some trees."""

    time: float
    label: Label | None = None
    outcome: Outcome = Outcome(None)
    path: bytes = b""
    trees: list[TreeId] = []


class Listed(msgspec.Struct, array_like=True, gc=False):
    """The first field of a stat cache row, whose key is one byte and a directory's path."""

    node: Node | None = None


class Usage:
    """The record of uses, by which `gc` decides what to keep."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def built(self, label: Label, outcome: Outcome) -> None:
        """Record the use of a target that a request named. Those below it count as used too."""
        self._record((label.on(""), outcome), Use(time.time(), label, outcome))

    def marked(self, path: bytes, trees: list[TreeId]) -> None:
        """Record that the output's marker file at `path` names these trees."""
        self._record(path, Use(time.time(), path=path, trees=trees))

    def _record(self, subject: object, use: Use) -> None:
        key = digest(b"use", msgspec.msgpack.encode(subject))
        # To repeat the last request changes no order, and so needs no write.
        latest = b"latest build" if use.label else b"latest output"
        summary = digest(b"use", key + b"".join(use.trees))
        if self._database.get(Table.USES, latest) != summary:
            self._database.put(Table.USES, key, msgspec.msgpack.encode(use))
            self._database.put(Table.USES, latest, summary)
