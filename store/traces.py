"""What past builds read and made: the traces, and each target's record of recent ones."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, NewType, TypeAlias, TypeVar

import msgspec
from msgspec.structs import replace

from protocol.labels import Label
from protocol.messages import Note, Outcome
from protocol.objects import EMPTY_TREE, Kind, Node, digest
from store.damage import MissingContent
from store.database import Database, ScratchDatabase, Table

RECENT = 8
_INLINE_NOTES = 8

_encode = msgspec.msgpack.Encoder().encode


class Reads(IntEnum):
    RECIPE = 0
    CONFIG = 1
    SOURCE = 2
    GLOB = 3
    LISTING = 4


class Input(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A leaf of the graph."""

    reads: Reads
    name: bytes
    branch: str = ""  # set when it was reached through a `need` that named a branch


Rows: TypeAlias = dict[Input, bytes]  # each input's fingerprint; empty for one that is absent

# In the traces of a result that must not be reused, and so of all above it. It never holds.
UNCACHED = Input(Reads.RECIPE, b"uncached")

_KIND_BYTE = {kind: bytes([kind]) for kind in Kind}


def node_fingerprint(node: Node | None) -> bytes:
    return _KIND_BYTE[node.kind] + node.id if node else b""


def fingerprinted_node(fingerprint: bytes) -> Node | None:
    """None for absence, and for a fingerprint that is a digest."""
    is_node = len(fingerprint) == len(EMPTY_TREE) + 1 and fingerprint[0] <= Kind.TREE
    return Node(Kind(fingerprint[0]), fingerprint[1:]) if is_node else None


# The notes of a target and of all below it. A long list is stored once and stands in its parents
# as an id, so one edit rewrites only the lists on its way to the root.
NotesId = NewType("NotesId", bytes)


@dataclass(frozen=True, slots=True)
class Borrowed:  # not a Struct, so that it can share a union with Note and need no tag
    """The notes of targets that a user's recipe needed. They are no part of its own tree."""

    branch: str  # empty for the one that is being built
    page: NotesId


Notes: TypeAlias = list[Note | NotesId | Borrowed]


class Deep(msgspec.Struct, array_like=True):
    """If these rows hold, so does the outcome, and no other target need be looked at."""

    rows: Rows
    outcome: Outcome
    notes: Notes
    branch: str = ""  # that it was made for; it holds on any whose rows are the same


class View(msgspec.Struct, array_like=True):
    """A need of only some paths in a target's output."""

    label: Label
    paths: list[bytes]
    fingerprint: bytes


class Shallow(msgspec.Struct, array_like=True):
    """One run of one recipe: what it read itself, and what each `need` gave it, in order."""

    rows: Rows
    needs: list[tuple[list[Label], list[Outcome]]]
    outcome: Outcome
    note: Note | None
    borrowed: tuple[int, ...] = ()  # which of the needs were a user's recipe's
    quiet: tuple[int, ...] = ()  # and which bring no notes
    views: list[View] = []

    @property
    def needed(self) -> list[Label]:
        whole = [label for labels, _ in self.needs for label in labels]
        return list(dict.fromkeys([*whole, *(view.label for view in self.views)]))


class Cause(msgspec.Struct, array_like=True):
    """Why a recipe ran. A target's first run has none."""

    time: int
    branch: str
    forced: bool
    since: str = ""  # the branch of the build that it is compared with
    inputs: list[tuple[Input, bytes, bytes]] = []  # each with its old and new fingerprints
    needs: list[Label] = []  # those that came out otherwise


Trace = TypeVar("Trace", Deep, Shallow, Cause)


def storable(trace: Trace) -> Trace:
    """Drop the notes of a trace that can never hold.

    Nothing would read them again, and a failed recipe's output may have a secret in it.
    """
    if isinstance(trace, Cause) or UNCACHED not in trace.rows:
        return trace
    return replace(trace, notes=[]) if isinstance(trace, Deep) else replace(trace, note=None)


class Records(Generic[Trace]):
    """Each target's most recently used traces of one kind.

    The key leaves out the branch, so quarters share what is equal in both. When processes race,
    the last writer wins; each wrote true traces, so the loss is at most a rebuild.
    """

    def __init__(
        self, database: Database | ScratchDatabase, table: Table, shape: type[list[Trace]]
    ) -> None:
        self._database = database
        self._table = table
        self._decoder: msgspec.msgpack.Decoder[list[Trace]] = msgspec.msgpack.Decoder(shape)

    def recent(self, label: Label) -> list[Trace]:
        """Newest first."""
        body = self._database.get(self._table, record_key(label))
        try:
            return self._decoder.decode(body) if body else []
        except msgspec.DecodeError:
            return []

    def remember(self, label: Label, trace: Trace, recent: list[Trace] | None = None) -> None:
        """`recent` spares a read, if the caller has it."""
        trace = storable(trace)
        others: list[Trace] = self.recent(label) if recent is None else recent
        kept = [trace, *(other for other in others if other != trace)] if others else [trace]
        self._database.put(self._table, record_key(label), _encode(kept[:RECENT]))


def record_key(label: Label) -> bytes:
    return label.path + f"\0{label.product}\0{label.flavor}".encode()


class Notebook:
    """Pages of notes. One that is not `lasting` is held in memory, and ends with this object."""

    def __init__(self, database: Database | ScratchDatabase) -> None:
        self._database = database
        self._unstored: dict[NotesId, bytes] = {}
        self._decoder = msgspec.msgpack.Decoder(Notes)

    def bind(self, notes: Notes, lasting: bool = True) -> Notes:
        """The same notes, in a form that is short enough to copy into every ancestor."""
        return notes if len(notes) <= _INLINE_NOTES else [self.keep(notes, lasting)]

    def keep(self, notes: Notes, lasting: bool = True) -> NotesId:
        body = _encode(notes)
        name = NotesId(digest(b"notes", body))
        if lasting:
            self._database.put(Table.NOTES, name, body)
        else:
            self._unstored[name] = body
        return name

    def page(self, name: NotesId) -> Notes:
        body = self._unstored.get(name) or self._database.get(Table.NOTES, name)
        if body is None or digest(b"notes", body) != name:
            raise MissingContent(name)
        return self._decoder.decode(body)


class Traces:
    def __init__(self, database: Database | ScratchDatabase) -> None:
        self.deep = Records(database, Table.DEEP, list[Deep])
        self.shallow = Records(database, Table.SHALLOW, list[Shallow])
        self.causes = Records(database, Table.CAUSES, list[Cause])
        self.notebook = Notebook(database)
