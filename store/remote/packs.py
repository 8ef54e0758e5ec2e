"""The remote's format. A push is some packs of rows and then one index, each named by its hash.

A *mark* is a short name for one row or trace. An index lists the marks of all that its packs hold.
"""

import re
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import msgspec

from protocol import limits
from protocol.objects import digest
from store.database import LONGEST_KEY, Table
from store.survey import is_sound

FORMAT = 1  # it is in every name, so releases of different formats can share a place
LARGEST = limits.FILE_BYTES + (32 << 20)  # the limit on a remote file, compressed or not

# In the order in which they are sent and stored: what is named comes before what names it.
OBJECTS = (Table.BLOBS, Table.REFERENCES, Table.TREES)
CONTENT = (*OBJECTS, Table.NOTES)
SHORTCUTS = (Table.IMPORTED_TREES, Table.PUBLISHED)
RECORDS = (Table.SHALLOW, Table.DEEP)
TABLES = (Table.GENERATIONS, *CONTENT, *SHORTCUTS, *RECORDS)

_PACK_BYTES = 12 << 20
_INDEX = re.compile(rf"dports{FORMAT}-[0-9a-f]{{64}}\.index")
_PACK = rf"^dports{FORMAT}-[0-9a-f]{{64}}\.pack$"

Rows: TypeAlias = dict[bytes, bytes]
Pack: TypeAlias = dict[bytes, Rows]  # by table


class PushIndex(msgspec.Struct):
    """The file that completes a push, and says what is in it."""

    time: float
    packs: list[str]
    marks: bytes  # one `mark` for each thing in the packs, so that a pusher need not fetch them
    bases: list[str] | None = None  # the pushes whose rows it left out
    generations: Rows = {}  # all that the pusher knew, so that any one later index has them


class Damaged(Exception):
    """A file on the remote is missing, altered or malformed."""


MARK_SIZE = 8


def mark(table: Table, key: bytes, trace: bytes = b"") -> bytes:
    """Return the mark of a row, or of one trace in it. A collision costs only a rebuild."""
    if trace:
        return digest(table + key, trace)[:MARK_SIZE]
    return table + key[: MARK_SIZE - 1]


def signature_of(index: str) -> str:
    """Return the name of the file that has the signature of an index's name, and so of its push."""
    return f"{index}.sig"


def is_index(name: str) -> bool:
    return _INDEX.fullmatch(name) is not None


def seal(value: Pack | PushIndex) -> tuple[str, bytes]:
    """Return the file name and the bytes under which a pack or an index is stored."""
    data = zlib.compress(msgspec.msgpack.encode(value), 4)
    return _name(data, "index" if isinstance(value, PushIndex) else "pack"), data


def unseal(name: str, data: bytes | None, shape: Any) -> Any:
    """Check a file against its name and decode it as `shape`, or raise Damaged."""
    if data is None or _name(data, name.rpartition(".")[2]) != name:
        raise Damaged(name)
    try:
        value = msgspec.msgpack.decode(zlib.decompressobj().decompress(data, LARGEST), type=shape)
    except (zlib.error, msgspec.DecodeError):
        raise Damaged(name) from None
    if isinstance(value, PushIndex) and not _is_valid(value):
        raise Damaged(name)
    return value


def _is_valid(index: PushIndex) -> bool:
    return all(re.fullmatch(_PACK, pack) for pack in index.packs) and all(
        0 < len(key) <= LONGEST_KEY and is_sound(Table.GENERATIONS, key, value)
        for key, value in index.generations.items()
    )


def _name(data: bytes, suffix: str) -> str:
    return f"dports{FORMAT}-{digest(b'pack', data).hex()}.{suffix}"


def split(rows: Iterable[tuple[Table, bytes, bytes]]) -> Iterator[Pack]:
    """Group rows into packs of about `_PACK_BYTES` each."""
    pack: Pack = {}
    size = 0
    for table, key, value in rows:
        pack.setdefault(table.value, {})[key] = value
        if (size := size + len(key) + len(value)) > _PACK_BYTES:
            yield pack
            pack, size = {}, 0
    if pack:
        yield pack
