"""What a push leaves out: the output of failed recipes, which release 0.1.0 kept in its store.

Each test first looks for a word in the row's bytes, so that few rows need to be decoded.
"""

import msgspec

from protocol.diagnostics import Code
from protocol.messages import Note
from store.database import Table
from store.traces import UNCACHED, Deep, Notes, Shallow, storable

_decode = msgspec.msgpack.decode
split_record = msgspec.msgpack.Decoder(list[msgspec.Raw]).decode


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
