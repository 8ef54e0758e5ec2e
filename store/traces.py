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
    """The kinds of input."""

    RECIPE = 0
    CONFIG = 1
    SOURCE = 2
    GLOB = 3
    LISTING = 4


class Input(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Something that a recipe read, which is a leaf of the graph."""

    reads: Reads
    name: bytes
    branch: str = ""  # set when it was reached through a `need` that named a branch


Rows: TypeAlias = dict[Input, bytes]  # each input's fingerprint; empty for one that is absent

# A row that never holds, for the traces of a result that must not be reused and of all above it.
UNCACHED = Input(Reads.RECIPE, b"uncached")

_KIND_BYTE = {kind: bytes([kind]) for kind in Kind}


def node_fingerprint(node: Node | None) -> bytes:
    """Return the fingerprint of a source path: its kind and id, or nothing if it is absent."""
    return _KIND_BYTE[node.kind] + node.id if node else b""


def fingerprinted_node(fingerprint: bytes) -> Node | None:
    """Return the node that a fingerprint stands for, or None if it is empty or a digest."""
    is_node = len(fingerprint) == len(EMPTY_TREE) + 1 and fingerprint[0] <= Kind.TREE
    return Node(Kind(fingerprint[0]), fingerprint[1:]) if is_node else None


# The notes of a target and of all below it. A long list is stored once and stands in its parents
# as an id, so one edit rewrites only the lists on its way to the root.
NotesId = NewType("NotesId", bytes)


@dataclass(frozen=True, slots=True)
class Borrowed:  # not a Struct, so that it can share a union with Note and need no tag
    """The notes of targets that a user's recipe needed, which are not about its own tree."""

    branch: str  # empty for the one that is being built
    page: NotesId  # this field's name is part of the stored format


Notes: TypeAlias = list[Note | NotesId | Borrowed]


class Deep(msgspec.Struct, array_like=True):
    """A trace of a target and all below it. If its rows hold, so does its outcome."""

    rows: Rows
    outcome: Outcome
    notes: Notes
    branch: str = ""  # the one that it was made for; it holds on any whose rows are the same


class View(msgspec.Struct, array_like=True):
    """A dependency on only some paths in a target's output."""

    label: Label
    paths: list[bytes]
    fingerprint: bytes


class Shallow(msgspec.Struct, array_like=True):
    """A trace of one run of a recipe: what it read, and what each `need` gave it, in order."""

    rows: Rows
    needs: list[tuple[list[Label], list[Outcome]]]
    outcome: Outcome
    note: Note | None
    borrowed: tuple[int, ...] = ()  # which of the needs were a user's recipe's
    quiet: tuple[int, ...] = ()  # which of the needs bring no notes
    views: list[View] = []

    @property
    def needed(self) -> list[Label]:
        """Each target that the run needed or peeked at, once."""
        whole = [label for labels, _ in self.needs for label in labels]
        return list(dict.fromkeys([*whole, *(view.label for view in self.views)]))


class Cause(msgspec.Struct, array_like=True):
    """Why a recipe ran. A target's first run has none."""

    time: int
    branch: str
    forced: bool
    since: str = ""  # the branch of the build that it is compared with
    inputs: list[tuple[Input, bytes, bytes]] = []  # each with its old and new fingerprints
    needs: list[Label] = []  # those whose outcome changed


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
        """Return a target's traces, newest first. A damaged record has none."""
        body = self._database.get(self._table, record_key(label))
        try:
            return self._decoder.decode(body) if body else []
        except msgspec.DecodeError:
            return []

    def remember(self, label: Label, trace: Trace, recent: list[Trace] | None = None) -> None:
        """Make `trace` the target's newest. Pass its present traces as `recent` to save a read."""
        trace = storable(trace)
        others: list[Trace] = self.recent(label) if recent is None else recent
        kept = [trace, *(other for other in others if other != trace)] if others else [trace]
        self._database.put(self._table, record_key(label), _encode(kept[:RECENT]))


def record_key(label: Label) -> bytes:
    return label.path + f"\0{label.product}\0{label.flavor}".encode()


class Notebook:
    """Lists of notes, stored by id.

    A list that is not `cacheable` is held in memory only, and ends with this object.
    """

    def __init__(self, database: Database | ScratchDatabase) -> None:
        self._database = database
        self._unstored: dict[NotesId, bytes] = {}
        self._decoder = msgspec.msgpack.Decoder(Notes)

    def bind(self, notes: Notes, cacheable: bool = True) -> Notes:
        """Return the same notes in a form that is short enough to copy into every ancestor."""
        return notes if len(notes) <= _INLINE_NOTES else [self.keep(notes, cacheable)]

    def keep(self, notes: Notes, cacheable: bool = True) -> NotesId:
        """Store a list of notes, and return its id."""
        body = _encode(notes)
        name = NotesId(digest(b"notes", body))
        if cacheable:
            self._database.put(Table.NOTES, name, body)
        else:
            self._unstored[name] = body
        return name

    def read(self, name: NotesId) -> Notes:
        """Return the list of notes that has this id, or raise MissingContent."""
        body = self._unstored.get(name) or self._database.get(Table.NOTES, name)
        if body is None or digest(b"notes", body) != name:
            raise MissingContent(name)
        return self._decoder.decode(body)


class Traces:
    """All that a database holds about past builds."""

    def __init__(self, database: Database | ScratchDatabase) -> None:
        self.deep = Records(database, Table.DEEP, list[Deep])
        self.shallow = Records(database, Table.SHALLOW, list[Shallow])
        self.causes = Records(database, Table.CAUSES, list[Cause])
        self.notebook = Notebook(database)
