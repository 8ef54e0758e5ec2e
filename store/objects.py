"""Whether a row that is named by its content has that content."""

import msgspec

from protocol.objects import blob_id, decode_tree, digest, encode_tree, is_entry_name, tree_id
from store import generations
from store.blobs import INLINE
from store.database import Table

_ID_SIZE = 32


def is_sound(table: Table, key: bytes, value: bytes) -> bool:
    """A tree must also be one that we could have made, whose names all stay inside it."""
    if table is Table.TREES:
        return tree_id(value) == key and _is_proper(value)
    if table is Table.BLOBS:
        return value.startswith(INLINE) and blob_id(value[1:]) == key
    if table is Table.NOTES:
        return digest(b"notes", value) == key
    if table is Table.GENERATIONS:
        return len(value) == generations.SIZE
    return table not in (Table.IMPORTED_TREES, Table.PUBLISHED) or len(value) == _ID_SIZE


def _is_proper(body: bytes) -> bool:
    try:
        tree = decode_tree(body)
    except msgspec.DecodeError:
        return False
    return all(map(is_entry_name, tree)) and encode_tree(tree) == body
