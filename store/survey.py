"""Finding what in a store is sound and worth keeping. Both `gc` and `fsck` are this one walk.

A row is *sound* if its value is valid for its key. A trace's *age* is its index in its target's
record, where the newest comes first.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import msgspec

from protocol.diagnostics import show
from protocol.labels import Label
from protocol.messages import Note, Outcome
from protocol.objects import (
    EMPTY_TREE,
    BlobId,
    Node,
    TreeId,
    blob_id,
    decode_tree,
    digest,
    encode_tree,
    is_entry_name,
    tree_id,
)
from store import generations
from store.blobs import INLINE, ON_DISK
from store.database import Table
from store.home import Store
from store.traces import RECENT, Borrowed, Deep, Notes, Shallow, fingerprinted_node, record_key
from store.usage import Listed, Use

T = TypeVar("T")

_RECORD = list[msgspec.Raw]
_decoder: Callable[[Any], Callable[[bytes], Any]] = cache(
    lambda shape: msgspec.msgpack.Decoder(shape).decode
)
_PAGE = 4096
_ABOUT_A_TREE = (Table.IMPORTED_TREES, Table.PUBLISHED)

# In `Table.PULLED`, this and a signer's name key one of its signatures. The name is empty for
# pushes whose signer was not checked. Such a row must last as long as any trace.
SIGNER = b"signer "


def is_sound(table: Table, key: bytes, value: bytes) -> bool:
    """Return whether a value has the right size, or the content that its key names.

    A tree must also be one that we could have made, whose names all stay inside it.
    """
    if table is Table.TREES:
        return tree_id(value) == key and _is_canonical_tree(value)
    if table is Table.BLOBS:
        return value.startswith(INLINE) and blob_id(value[1:]) == key
    if table is Table.NOTES:
        return digest(b"notes", value) == key
    if table is Table.GENERATIONS:
        return len(value) == generations.SIZE
    return table not in _ABOUT_A_TREE or len(value) == len(EMPTY_TREE)


def _is_canonical_tree(body: bytes) -> bool:
    try:
        tree = decode_tree(body)
    except msgspec.DecodeError:
        return False
    return all(map(is_entry_name, tree)) and encode_tree(tree) == body


class _Full(Exception):
    """The next row would exceed the budget, which ends the walk."""


def _room_for(key: bytes, value: bytes) -> int:
    """Return a little more than the bytes that LMDB needs for a row that is written in order."""
    size = len(key) + len(value) + 20
    if size < _PAGE // 4:
        return size * 5 // 4
    return size * 3 // 2 + _PAGE // 2 + (_PAGE if size > 2000 else 0)


class Survey:
    """The rows of a store that are to be kept within `budget` bytes, and the damage found.

    Builds are kept from the most recently used on, each with all that it needs, while they fit.
    Every trace that is kept has its content, so wherever the walk stops the result is consistent.
    """

    def __init__(self, store: Store, budget: float, advance: Callable[[int], None]) -> None:
        self.kept: dict[Table, set[bytes]] = defaultdict(set)
        self.size = 0  # the most bytes that the kept rows and files will take
        self.problems: list[str] = []
        self._budget = budget
        self.trimmed = False  # whether the budget ended the walk
        self._store = store
        self._advance = advance
        self._rows: dict[Table, dict[bytes, int]] = {}  # the sound ones, and the room of each
        self._whole: dict[bytes, bool] = {EMPTY_TREE: True}  # by tree: is all below it here?
        self._outlined: set[bytes] = {EMPTY_TREE}
        self._dependents: dict[bytes, list[tuple[Table, bytes]]] = defaultdict(list)
        self._chosen: dict[tuple[Table, bytes], set[int]] = defaultdict(set)  # traces, by age
        self._visited: set[tuple[bytes, int]] = set()
        self._load()
        self.kept[Table.GENERATIONS] = set(self._rows[Table.GENERATIONS])  # not a cache: keep all
        try:
            self._walk()
        except _Full:
            self.trimmed = True
        if self.problems or self.trimmed:  # then a pull may have something to give again
            self.kept[Table.PULLED] = {k for k in self._rows[Table.PULLED] if k.startswith(SIGNER)}

    def has_tree(self, tree: bytes) -> bool:
        return tree in self.kept[Table.TREES]

    def kept_rows(self) -> Iterator[tuple[bytes, bytes]]:
        """Yield the kept rows in order, each key with its table's byte, for `write_compact`."""
        for table in sorted(Table):
            for key in sorted(self.kept[table]):
                value = self._get(table, key)
                if ages := self._chosen.get((table, key)):
                    traces = _decoder(_RECORD)(value)
                    value = msgspec.msgpack.encode([traces[age] for age in sorted(ages)])
                yield table + key, value

    def _get(self, table: Table, key: bytes) -> bytes:
        return (key in self._rows[table] and self._store.database.get(table, key)) or b""

    def _load(self) -> None:
        blobs = self._store.blobs
        for table in Table:
            rows = self._rows[table] = {}
            for _, key, value in self._store.database.rows(table):
                if value == ON_DISK and table is Table.BLOBS and blobs.has_file(BlobId(key)):
                    rows[key] = _room_for(key, ON_DISK) + blobs.size(key)
                elif value is not None and is_sound(table, key, value):
                    rows[key] = _room_for(key, value)
                else:
                    self._report_damaged(table, key)
            self._advance(len(rows))

    def _walk(self) -> None:
        self._find_dependents()
        uses = [(key, self._decode(Table.USES, key, Use)) for key in self._rows[Table.USES]]
        for key, use in sorted(((k, u) for k, u in uses if u), key=lambda row: -row[1].time):
            if use.label:
                wanted = self._keep_target(use.label, use.outcome)
            else:  # an output, whose marker is of use only with these trees
                wanted = os.path.lexists(use.path) and any(list(map(self._outline, use.trees)))
            if wanted:
                self._keep(Table.USES, key)
        lengths = {
            key: len(self._decode(Table.DEEP, key, _RECORD) or ()) for key in self._rows[Table.DEEP]
        }
        for age in range(RECENT):  # what no recent build leads to, each target's newest first
            for key in (key for key, length in lengths.items() if age < length):
                self._keep_trace(key, age)
        for table in (Table.AUDITS, Table.PULLED):
            for key in self._rows[table]:
                if table is Table.PULLED or os.path.isdir(key.partition(b"\0")[0]):
                    self._keep(table, key)

    def _find_dependents(self) -> None:
        """Find the rows that are shortcuts to a tree, which are kept only if that tree is."""
        for table in _ABOUT_A_TREE:
            for key in self._rows[table]:
                self._dependents[self._get(table, key)].append((table, key))
        for key in self._rows[Table.LISTINGS]:
            listed = self._decode(Table.LISTINGS, key, Listed)
            if listed and listed.node and os.path.isdir(key[1:]):
                self._dependents[listed.node.id].append((Table.LISTINGS, key))
        for tree, rows in self._dependents.items():
            table, key = rows[0]
            is_lost = tree not in self._rows[Table.TREES] and tree != EMPTY_TREE
            if is_lost and table is not Table.PUBLISHED:
                self.problems.append(f"{table.name.lower()} names a lost tree: {_name(table, key)}")

    def _keep_target(self, label: Label, outcome: Outcome) -> bool:
        key = record_key(label)
        for age, (_, deep) in enumerate(self._traces(Table.DEEP, key, Deep)):
            if deep.outcome == outcome:
                self._keep_trace(key, age)
                return True
        return False

    def _keep_trace(self, key: bytes, age: int) -> None:
        if (key, age) in self._visited:
            return
        self._visited.add((key, age))
        self._advance(1)
        for body, deep in self._traces(Table.DEEP, key, Deep)[age : age + 1]:
            tree = deep.outcome.tree
            if not ((tree is None or self._keep_tree(tree)) and self._keep_notes(deep.notes)):
                target = _name(Table.DEEP, key)
                self.problems.append(f"a trace of {target} names content that is lost")
                return
            self._choose(Table.DEEP, key, age, body)
            for source in filter(None, map(fingerprinted_node, deep.rows.values())):
                if source.is_tree:
                    self._keep_tree(source.id)
            self._keep_runs(key, deep)
            if key in self._rows[Table.CAUSES]:
                self._keep(Table.CAUSES, key)

    def _keep_runs(self, key: bytes, deep: Deep) -> None:
        for age, (body, run) in enumerate(self._traces(Table.SHALLOW, key, Shallow)):
            if run.outcome == deep.outcome and age not in self._chosen[Table.SHALLOW, key]:
                self._choose(Table.SHALLOW, key, age, body)
                for labels, outcomes in run.needs:
                    for label, outcome in zip(labels, outcomes, strict=False):
                        self._keep_target(label, outcome)

    def _keep_tree(self, tree: bytes) -> bool:
        """Keep a tree and all below it. Return False if any of that is lost."""
        if (known := self._whole.get(tree)) is None:
            body = self._get(Table.TREES, tree)
            known = bool(body) and all(map(self._keep_node, decode_tree(body).values()))
            if known:
                self._keep(Table.TREES, tree)
                for row in self._dependents.pop(tree, ()):
                    self._keep(*row)
            self._whole[tree] = known
        return known

    def _keep_node(self, node: Node) -> bool:
        if node.is_tree:
            return self._keep_tree(node.id)
        tables = [t for t in (Table.REFERENCES, Table.BLOBS) if node.id in self._rows[t]]
        for table in tables:
            self._keep(table, node.id)
        return bool(tables)

    def _outline(self, tree: TreeId) -> bool:
        """Keep a tree's directories alone, since an output's files may only have been hashed."""
        if tree in self._outlined or self._whole.get(tree):
            return True
        if not (body := self._get(Table.TREES, tree)):
            return False
        self._outlined.add(tree)
        self._keep(Table.TREES, tree)
        return all(self._outline(n.tree) for n in decode_tree(body).values() if n.is_tree)

    def _keep_notes(self, notes: Notes) -> bool:
        for note in (note for note in notes if not isinstance(note, Note)):
            name = note.page if isinstance(note, Borrowed) else note
            if name not in self.kept[Table.NOTES]:
                stored: Notes | None = self._decode(Table.NOTES, name, Notes)
                if stored is None or not self._keep_notes(stored):
                    return False
                self._keep(Table.NOTES, name)
        return True

    def _keep(self, table: Table, key: bytes) -> None:
        if key not in self.kept[table]:
            self._spend(self._rows[table][key])
            self.kept[table].add(key)

    def _choose(self, table: Table, key: bytes, age: int, body: bytes) -> None:
        self._spend(_room_for(key, body))
        self._chosen[table, key].add(age)
        self.kept[table].add(key)

    def _spend(self, size: int) -> None:
        if self.size + size > self._budget:
            raise _Full
        self.size += size

    def _traces(self, table: Table, key: bytes, shape: type[T]) -> list[tuple[bytes, T]]:
        bodies = map(bytes, self._decode(table, key, _RECORD) or ())
        try:
            return [(body, _decoder(shape)(body)) for body in bodies]
        except msgspec.DecodeError:
            self._report_damaged(table, key)
            return []

    def _decode(self, table: Table, key: bytes, shape: type[T]) -> T | None:
        with suppress(msgspec.DecodeError):
            value: T = _decoder(shape)(self._get(table, key))
            return value
        return None

    def _report_damaged(self, table: Table, key: bytes) -> None:
        self.problems.append(f"a damaged row in {table.name.lower()}: {_name(table, key)}")


def _name(table: Table, key: bytes) -> str:
    if table in (Table.DEEP, Table.SHALLOW, Table.CAUSES):
        return "//" + show(key.rstrip(b"\0").replace(b"\0", b":"))
    return show(key[1:]) if table is Table.LISTINGS else key.hex()[:16]
