"""Pushing and pulling. Nothing on the remote is ever changed, so pushes cannot collide."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import msgspec

from protocol.objects import BlobId, TreeId, directory
from store.blobs import INLINE, LARGE, ON_DISK
from store.database import LONGEST_KEY, Table
from store.home import Store
from store.remote import packs
from store.remote.packs import Damaged, Pack, PushIndex, Rows
from store.remote.pipeline import ahead
from store.remote.places import Place, Unavailable
from store.remote.pushes import Pushes, Trust
from store.remote.withheld import (
    Reach,
    is_of_this_host,
    reports_a_failure,
    shareable_traces,
    split_record,
)
from store.survey import SIGNER, is_sound
from store.traces import RECENT

_MOST_PUSHES = 32  # then one push replaces them all
_HAVE, _DAMAGED = b"have", b"damaged"


class Transfer(msgspec.Struct):
    """How much a push or a pull moved, and whether it finished."""

    packs: int = 0
    bytes: int = 0
    error: str | None = None  # why it stopped short
    reachable: bool = True
    untrusted: list[str] = []  # the pushes that a pull passed over, for want of a signature


def pull(
    store: Store, place: Place, advance: Callable[[int], None], trust: Trust | None = None
) -> Transfer:
    """Take in each push that the store lacks, unless it or one that it builds on is damaged."""
    with _transferring(store) as done:
        if trust:
            _forget_untrusted(store, trust)
        pushes = Pushes(place, trust, lambda name: _state(store, name) != _HAVE)
        _learn_generations(store, pushes)
        unusable = sorted(pushes.unreadable)
        for name, index in () if unusable else pushes.indexes.items():
            if any(_state(store, base) != _HAVE for base in pushes.bases(name)):
                unusable.append(name)
                continue
            signature = pushes.signatures.get(name, b"")
            signer = trust.signer(name.encode(), signature) if trust else b""
            store.database.put(Table.PULLED, SIGNER + signer, name.encode() + b" " + signature)
            try:
                for size, pack in ahead(index.packs, lambda pack: _fetch(place, pack)):
                    _store_pack(store, pack)
                    store.database.commit_if_large()
                    done.packs, done.bytes = done.packs + 1, done.bytes + size
                    advance(1)
                store.database.put(Table.PULLED, name.encode(), _HAVE)
            except Damaged:
                store.database.put(Table.PULLED, name.encode(), _DAMAGED)
                unusable.append(name)
        if unusable:
            done.error = (
                f"the push {unusable[0][:20]} is damaged or incomplete; the next push replaces it"
            )
        done.untrusted = pushes.untrusted
    return done


def push(
    store: Store, place: Place, advance: Callable[[int], None], trust: Trust | None = None
) -> Transfer:
    """Send the rows that the remote lacks, and delete the pushes that are no longer of use."""
    with _transferring(store) as done:
        if trust:
            _forget_untrusted(store, trust)  # or the signature would vouch for it
        pushes = Pushes(place, trust)
        kept = _whole(store, pushes)
        if sum(_state(store, name) == _HAVE for name in kept) >= _MOST_PUSHES:
            if not pull(store, place, advance, trust).reachable:  # the rest build on those
                raise Unavailable("it stopped answering")
            kept = {}
        _learn_generations(store, pushes)
        sent = _send_push(store, place, packs.TABLES, kept, trust, done, advance)
        for name in pushes.files_to_delete(kept, sent):
            place.delete(name)
    return done


def push_generations(
    store: Store, place: Place, advance: Callable[[int], None], trust: Trust | None = None
) -> Transfer:
    """Push only the generations, which tell the remote which results are invalid."""
    with _transferring(store) as done:
        if store.generations.all():
            bases = _whole(store, Pushes(place, trust))
            _send_push(store, place, [Table.GENERATIONS], bases, trust, done, advance)
    return done


@contextmanager
def _transferring(store: Store) -> Iterator[Transfer]:
    done = Transfer()
    store.database.commit()
    try:
        yield done
    except Unavailable as reason:
        done.error, done.reachable = str(reason), False
    store.database.commit()


def _forget_untrusted(store: Store, trust: Trust) -> None:
    """Drop the store's results if some were pulled unchecked, or from one who no longer counts."""
    rows = store.database.rows(Table.PULLED)
    samples = [(value or b"").partition(b" ") for _, key, value in rows if key.startswith(SIGNER)]
    if not all(signature and trust.accepts(name, signature) for name, _, signature in samples):
        store.forget()
        store.database.clear(Table.PULLED, Table.PUBLISHED)


def _whole(store: Store, pushes: Pushes) -> dict[str, PushIndex]:
    return pushes.whole(lambda name: _state(store, name) == _DAMAGED)


def _learn_generations(store: Store, pushes: Pushes) -> None:
    """Store every index's generations, so that they apply even where the packs are damaged."""
    for index in pushes.indexes.values():
        _store_pack(store, {Table.GENERATIONS: index.generations})
    store.database.commit()


def _send_push(
    store: Store,
    place: Place,
    tables: Sequence[Table],
    bases: Mapping[str, PushIndex],
    trust: Trust | None,
    done: Transfer,
    advance: Callable[[int], None],
) -> list[str]:
    """Send the rows of these tables that no base has, and return the names of the packs."""
    theirs = {
        index.marks[start : start + packs.MARK_SIZE]
        for index in bases.values()
        for start in range(0, len(index.marks), packs.MARK_SIZE)
    }
    marks: list[bytes] = []
    sent = []
    unsent = packs.split(_unsent_rows(store, tables, theirs, marks))
    for name, size in ahead(unsent, lambda pack: _send(place, pack)):
        sent.append(name)
        done.packs, done.bytes = done.packs + 1, done.bytes + size
        advance(1)
    if sent:
        # A push must sort after its bases, even if they came from a machine whose clock is fast.
        when = max([time.time(), *(index.time + 0.001 for index in bases.values())])
        index = PushIndex(when, sent, b"".join(marks), list(bases), store.generations.all())
        name, data = packs.seal(index)
        if trust:  # first, so that nobody finds the push without it
            place.put(packs.signature_of(name), trust.sign(name.encode()))
        place.put(name, data)
        done.bytes += len(data)
        store.database.put(Table.PULLED, name.encode(), _HAVE)
    return sent


def _unsent_rows(
    store: Store, tables: Sequence[Table], theirs: set[bytes], marks: list[bytes]
) -> Iterator[tuple[Table, bytes, bytes]]:
    """Yield the rows whose marks are not among `theirs`, and append those marks to `marks`."""
    reach = Reach(store, lambda tree: packs.mark(Table.TREES, tree) in theirs)
    records = list(_unsent_records(store, theirs, marks, reach)) if Table.DEEP in tables else []
    for _, _, tree in store.database.rows(*(each for each in tables if each in packs.SHORTCUTS)):
        reach.add(directory(TreeId(tree)) if tree else None)
    for table, key, value in store.database.rows(*(t for t in tables if t not in packs.RECORDS)):
        if value is None or (table is Table.NOTES and reports_a_failure(value)):
            continue
        if table in packs.OBJECTS and key not in reach.ids:
            continue
        mark = packs.mark(table, key, value if table is Table.GENERATIONS else b"")
        if mark not in theirs:
            if table is Table.BLOBS and value == ON_DISK:
                value = INLINE + (store.blobs.read_file(BlobId(key)) or b"")
            if is_sound(table, key, value):
                marks.append(mark)
                yield table, key, value
    yield from records


def _unsent_records(
    store: Store, theirs: set[bytes], marks: list[bytes], reach: Reach
) -> Iterator[tuple[Table, bytes, bytes]]:
    """Do the same for the records of traces, and add what those name to `reach`."""
    rows = store.database.rows
    private = {key for _, key, value in rows(Table.DEEP) if value and is_of_this_host(value)}
    for table, key, value in rows(*packs.RECORDS):
        if value is not None and key not in private:
            traces = {packs.mark(table, key, bytes(t)): t for t in shareable_traces(table, value)}
            if new := [m for m in traces if m not in theirs and reach.add_trace(table, traces[m])]:
                marks += new
                yield table, key, msgspec.msgpack.encode([traces[mark] for mark in new])


def _store_pack(store: Store, pack: Pack) -> None:
    for table in packs.TABLES:
        rows = pack.get(table, {})
        is_checked = table is not Table.REFERENCES  # whoever follows a reference checks it
        if table in packs.RECORDS:
            rows = _merged(store, table, rows)
        elif is_checked and not all(is_sound(table, *row) for row in rows.items()):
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
    """Merge pulled records with the store's own. The trace used last here stays first."""
    for key, value in rows.items():
        try:
            theirs = split_record(value)
        except msgspec.DecodeError:
            raise Damaged from None
        if known := store.database.get(table, key):
            ours = split_record(known)
            traces = {bytes(trace): trace for trace in (*ours[:1], *theirs, *ours[1:])}
            rows[key] = msgspec.msgpack.encode(list(traces.values())[:RECENT])
    return rows


def _state(store: Store, name: str) -> bytes | None:
    return store.database.get(Table.PULLED, name.encode())


def _fetch(place: Place, name: str) -> tuple[int, Pack]:
    data = place.get(name, packs.LARGEST)
    return len(data or b""), packs.unseal(name, data, Pack)


def _send(place: Place, pack: Pack) -> tuple[str, int]:
    name, data = packs.seal(pack)
    place.put(name, data)
    return name, len(data)
