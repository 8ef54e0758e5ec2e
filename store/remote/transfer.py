"""Pushing and pulling. Nothing on the remote is ever changed, so pushes cannot collide."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import msgspec

from protocol.objects import BlobId
from store.blobs import INLINE, LARGE, ON_DISK
from store.database import LONGEST_KEY, Table
from store.home import Store
from store.objects import is_sound
from store.remote import packs
from store.remote.packs import Damaged, Index, Pack, Rows
from store.remote.places import Place, Unavailable
from store.traces import RECENT

T = TypeVar("T")
R = TypeVar("R")

_MOST_PUSHES = 32  # then one push replaces them all
_AT_ONCE = 3
_HAVE, _DAMAGED = b"have", b"damaged"
_split_record = msgspec.msgpack.Decoder(list[msgspec.Raw]).decode


class Transfer(msgspec.Struct):
    packs: int = 0
    bytes: int = 0
    fault: str | None = None  # why it stopped short
    reachable: bool = True


def pull(store: Store, place: Place, advance: Callable[[int], None]) -> Transfer:
    """Oldest push first, since each builds on those before; and so none after a damaged one."""
    done, name = Transfer(), ""
    try:
        wanted = [name for name in _indexes(place) if _state(store, name) != _HAVE]
        indexes = dict(zip(wanted, _ahead(wanted, lambda n: _index(place, n)), strict=True))
        for name, index in sorted(indexes.items(), key=lambda row: row[1].time if row[1] else 0):
            if index is None:
                raise Damaged(name)
            for size, pack in _ahead(index.packs, lambda pack: _fetch(place, pack)):
                _store_pack(store, pack)
                store.database.commit_if_large()
                done.packs, done.bytes = done.packs + 1, done.bytes + size
                advance(1)
            store.database.put(Table.PULLED, name.encode(), _HAVE)
    except Damaged:
        store.database.put(Table.PULLED, name.encode(), _DAMAGED)
        done.fault = f"the push {name[:20]} is damaged or incomplete; the next push replaces it"
    except Unavailable as reason:
        done.fault, done.reachable = str(reason), False
    store.database.commit()
    return done


def push(store: Store, place: Place, advance: Callable[[int], None]) -> Transfer:
    done = Transfer()
    store.database.commit()
    try:
        present = place.names()
        names = sorted(filter(packs.is_index, present))
        indexes = dict(zip(names, _ahead(names, lambda n: _index(place, n)), strict=True))
        replaced = _to_replace(store, indexes, present)
        theirs = {
            index.marks[start : start + packs.MARK_SIZE]
            for name, index in indexes.items()
            if index and name not in replaced
            for start in range(0, len(index.marks), packs.MARK_SIZE)
        }
        marks: list[bytes] = []
        sent = []
        for name, size in _ahead(
            packs.split(_news(store, theirs, marks)), lambda p: _send(place, p)
        ):
            sent.append(name)
            done.packs, done.bytes = done.packs + 1, done.bytes + size
            advance(1)
        if sent:
            name, size = _send(place, Index(time.time(), sent, b"".join(marks)))
            done.bytes += size
            store.database.put(Table.PULLED, name.encode(), _HAVE)
        used = {
            pack for name, i in indexes.items() if i and name not in replaced for pack in i.packs
        }
        for name in replaced:
            place.delete(name)
            for pack in set(index.packs if (index := indexes[name]) else ()) - used - set(sent):
                place.delete(pack)
    except Unavailable as reason:
        done.fault, done.reachable = str(reason), False
    store.database.commit()
    return done


def _to_replace(store: Store, indexes: dict[str, Index | None], present: set[str]) -> set[str]:
    """The damaged pushes; and if there are many, also those that this store has taken in."""
    had = {name for name in indexes if _state(store, name) == _HAVE}
    return (had if len(had) >= _MOST_PUSHES else set()) | {
        name
        for name, index in indexes.items()
        if index is None or _state(store, name) == _DAMAGED or not present.issuperset(index.packs)
    }


def _news(
    store: Store, theirs: set[bytes], marks: list[bytes]
) -> Iterator[tuple[Table, bytes, bytes]]:
    """The rows that the remote lacks. Each is added to `marks`."""
    for table, key, value in store.database.rows(*packs.TABLES):
        if value is None:
            continue
        if table in packs.RECORDS:
            traces = {packs.mark(table, key, bytes(t)): t for t in _split_record(value)}
            if new := [mark for mark in traces if mark not in theirs]:
                marks += new
                yield table, key, msgspec.msgpack.encode([traces[mark] for mark in new])
        elif (
            mark := packs.mark(table, key, value if table is Table.GENERATIONS else b"")
        ) not in theirs:
            if table is Table.BLOBS and value == ON_DISK:
                value = INLINE + (store.blobs.read_file(BlobId(key)) or b"")
            if is_sound(table, key, value):
                marks.append(mark)
                yield table, key, value


def _store_pack(store: Store, pack: Pack) -> None:
    for table in packs.TABLES:
        rows = pack.get(table, {})
        if table in packs.RECORDS:
            rows = _merged(store, table, rows)
        elif table is not Table.REFERENCES and not all(
            is_sound(table, *row) for row in rows.items()
        ):
            raise Damaged
        if table is Table.GENERATIONS:
            rows = {key: max(value, store.generations.of(key)) for key, value in rows.items()}
        if table is Table.BLOBS:
            for key in [key for key, value in rows.items() if len(value) > LARGE]:
                store.blobs.put(rows.pop(key)[1:])
        if not all(0 < len(key) <= LONGEST_KEY for key in rows):
            raise Damaged
        store.database.put_many(table, rows)


def _merged(store: Store, table: Table, rows: Rows) -> Rows:
    """The trace that was used last here stays first."""
    for key, value in rows.items():
        try:
            theirs = _split_record(value)
        except msgspec.DecodeError:
            raise Damaged from None
        if known := store.database.get(table, key):
            ours = _split_record(known)
            traces = {bytes(trace): trace for trace in (*ours[:1], *theirs, *ours[1:])}
            rows[key] = msgspec.msgpack.encode(list(traces.values())[:RECENT])
    return rows


def _state(store: Store, name: str) -> bytes | None:
    return store.database.get(Table.PULLED, name.encode())


def _indexes(place: Place) -> list[str]:
    return sorted(filter(packs.is_index, place.names()))


def _index(place: Place, name: str) -> Index | None:
    with suppress(Damaged):
        index: Index = packs.unseal(name, place.get(name, packs.LARGEST), Index)
        return index
    return None


def _fetch(place: Place, name: str) -> tuple[int, Pack]:
    data = place.get(name, packs.LARGEST)
    return len(data or b""), packs.unseal(name, data, Pack)


def _send(place: Place, value: Pack | Index) -> tuple[str, int]:
    name, data = packs.seal(value)
    place.put(name, data)
    return name, len(data)


def _ahead(items: Iterable[T], work: Callable[[T], R]) -> Iterator[R]:
    """In order, with a few in progress at once."""
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        for item in items:
            pending.append(threads.submit(work, item))
            if len(pending) >= _AT_ONCE:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
