"""What a push leaves out.

- The output of failed recipes, which release 0.1.0 kept in its store.
- Results that depend on a file of this host, such as its compiler.
- Results with a huge blob, which no pack can hold.
- Content that no shared result leads to, so that the files of those stay here too.

Each test first looks for a word in the row's bytes, so that few rows need to be decoded.
"""

from collections.abc import Callable

import msgspec

from protocol.diagnostics import Code
from protocol.messages import HOST_FILE, Note
from protocol.objects import Node, TreeId, decode_tree, directory
from store.damage import MissingContent
from store.database import Table
from store.home import Store
from store.traces import UNCACHED, Deep, Notes, Shallow, fingerprinted_node, storable

_decode = msgspec.msgpack.decode
_DECODERS: dict[Table, Callable[[msgspec.Raw], Deep | Shallow]] = {
    Table.DEEP: msgspec.msgpack.Decoder(Deep).decode,
    Table.SHALLOW: msgspec.msgpack.Decoder(Shallow).decode,
}
split_record = msgspec.msgpack.Decoder(list[msgspec.Raw]).decode


class Reach:
    """The trees and blobs that shared results lead to. It stops at a tree that `is_there`."""

    def __init__(self, store: Store, is_there: Callable[[TreeId], bool]) -> None:
        self.ids: set[bytes] = set()
        self._store = store
        self._is_there = is_there

    def add_trace(self, table: Table, body: msgspec.Raw) -> bool:
        """Add a trace's outcome and sources. Return False if the outcome cannot be shared."""
        try:
            trace = _DECODERS[table](body)
        except msgspec.DecodeError:
            return False
        for source in filter(None, map(fingerprinted_node, trace.rows.values())):
            self.add(source)
        return self.add(directory(trace.outcome.tree))

    def add(self, node: Node | None) -> bool:
        """Add a node and all below it. Return False if any of that is huge or lost."""
        if node is None or node.id in self.ids:
            return True
        if not node.is_tree:
            is_whole = not self._store.blobs.is_huge(node.blob)
        elif self._is_there(node.tree):
            return True
        else:
            try:
                entries = decode_tree(self._store.trees.body(node.tree))
            except MissingContent:
                return False
            is_whole = all(map(self.add, entries.values()))
        if is_whole:
            self.ids.add(node.id)
        return is_whole


def is_of_this_host(deep_record: bytes) -> bool:
    """Return whether some result of a target depends on a file of this host."""
    return HOST_FILE.encode() in deep_record


def shareable_traces(table: Table, record: bytes) -> list[msgspec.Raw]:
    """Return the traces of a record that are as they would be stored today."""
    traces = split_record(record)
    if UNCACHED.name not in record:
        return traces
    return [trace for trace in traces if _is_storable(table, trace)]


def reports_a_failure(body: bytes) -> bool:
    """Return whether a stored list of notes reports a failure of a user's recipe."""
    if Code.E_RECIPE_FAILED.encode() not in body:
        return False
    try:
        notes = [note for note in _decode(body, type=Notes) if isinstance(note, Note)]
    except msgspec.DecodeError:  # another release's, which we cannot vouch for
        return True
    return any(found.code is Code.E_RECIPE_FAILED for note in notes for found in note.diagnostics)


def _is_storable(table: Table, body: msgspec.Raw) -> bool:
    try:
        if table is Table.DEEP:
            return storable(deep := _decode(body, type=Deep)) == deep
        return storable(shallow := _decode(body, type=Shallow)) == shallow
    except msgspec.DecodeError:
        return False
