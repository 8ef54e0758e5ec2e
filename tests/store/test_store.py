import mmap
import random

import pytest

from protocol.diagnostics import Problem
from protocol.labels import Label
from protocol.messages import Note, Outcome
from protocol.objects import Kind, Node, blob_id, encode_tree, tree_id
from store import Database, MissingContent, Store, Table
from store.blobs import LARGE
from store.traces import RECENT, Deep, Input, Reads


def file(store, text):
    return Node(Kind.FILE, store.blobs.put(text))


def flip(path, needle):
    data = path.read_bytes()
    assert needle in data
    path.write_bytes(data.replace(needle, needle.swapcase()))


def test_ids_are_part_of_the_format():
    assert blob_id(b"x").hex().startswith("cb093db81315295a")
    tree = {b"b": Node(Kind.EXECUTABLE, b"2"), b"a": Node(Kind.TREE, b"1")}
    assert encode_tree(tree) == b"\x82\xc4\x01a\x92\x03\xc4\x011\xc4\x01b\x92\x01\xc4\x012"
    assert tree_id(encode_tree(tree)).hex().startswith("a014e70257acdd5e")


@pytest.mark.parametrize("size", [10, LARGE])
def test_a_damaged_blob_is_absent_until_it_is_put_again(tmp_path, size):
    data = b"precious" * size
    with Store(tmp_path) as store:
        blob = store.blobs.put(data)
    with Store(tmp_path) as store:
        assert store.blobs.get(blob) == data
    flip(tmp_path / (f"blobs/{blob.hex()}" if size == LARGE else "store.mdb"), b"precious")
    with Store(tmp_path) as store:
        assert store.blobs.get(blob) is None
        store.blobs.put(data)
        assert store.blobs.get(blob) == data


def test_a_damaged_tree_or_trace_is_absent(tmp_path):
    trace = Deep({Input(Reads.SOURCE, b"precious"): b""}, Outcome(None), [])
    with Store(tmp_path) as store:
        tree = store.trees.put({b"precious": file(store, b"")})
        store.traces.deep.remember(Label(b"a"), trace)
    flip(tmp_path / "store.mdb", b"precious")
    with Store(tmp_path) as store:
        assert store.traces.deep.recent(Label(b"a")) == []
        with pytest.raises(MissingContent):
            store.trees.get(tree)


@pytest.mark.parametrize("keep", [0, 100, 8192, 20000])
def test_a_truncated_database_starts_afresh(tmp_path, keep):
    with Store(tmp_path) as store:
        blobs = [store.blobs.put(b"%d" % number * 500) for number in range(100)]
    with open(tmp_path / "store.mdb", "r+b") as database:
        database.truncate(keep)
    with Store(tmp_path) as store:
        assert not any(map(store.blobs.get, blobs))
        assert store.blobs.get(store.blobs.put(b"new")) == b"new"


def test_the_map_grows_and_keys_may_be_long(tmp_path):
    rows = {b"k" * 1000 + bytes([number]): bytes([number]) * 50_000 for number in range(50)}
    database = Database(tmp_path / "db", map_size=1 << 16)
    for key, value in rows.items():
        database.put(Table.NOTES, key, value)
    database.commit()
    assert {key: database.get(Table.NOTES, key) for key in rows} == rows
    database.close()


def test_a_record_keeps_the_most_recently_used_traces_across_branches(tmp_path):
    traces = [Deep({Input(Reads.CONFIG, b"k"): bytes([n])}, Outcome(None), []) for n in range(12)]
    with Store(tmp_path) as store:
        for trace in [*traces, traces[6]]:
            store.traces.deep.remember(Label(b"a", branch="@main"), trace)
        recent = store.traces.deep.recent(Label(b"a", branch="@2025Q2"))
    assert recent == [traces[n] for n in (6, 11, 10, 9, 8, 7, 5, 4)]
    assert len(recent) == RECENT


def test_long_notes_are_kept_by_reference(tmp_path):
    notes = [Note(Label(b"%d" % number), False, [], b"") for number in range(30)]
    with Store(tmp_path) as store:
        bound = store.traces.notebook.bind([*store.traces.notebook.bind(notes[:20]), *notes[20:]])
        assert len(bound) == 1
        first, *rest = store.traces.notebook.read(bound[0])
        assert [*store.traces.notebook.read(first), *rest] == notes


def test_edit_and_diff_agree_with_a_dictionary(tmp_path):
    chance = random.Random(1)
    with Store(tmp_path) as store:
        model, root = {}, None
        for step in range(500):
            path = b"/".join(chance.choices([b"a", b"b"], k=chance.randint(1, 3)))
            node = file(store, b"%d" % step) if chance.random() < 0.7 else None
            after = {
                other: kept
                for other, kept in model.items()
                if not (other + b"/").startswith(path + b"/")
                and not (node and path.startswith(other + b"/"))
            } | ({path: node} if node else {})
            edited = store.trees.edit(root, {path: node})
            assert edited == store.trees.edit(None, after)
            changes = {change.path: change[1:] for change in store.trees.diff(root, edited)}
            pairs = {name: (model.get(name), after.get(name)) for name in {*model, *after}}
            assert changes == {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}
            model, root = after, edited


@pytest.mark.parametrize(
    ("name", "text", "code"),
    [("format", "dports-store 2\n", "E_FORMAT_TOO_NEW"), ("thesis.tex", "mine", "E_STORE")],
)
def test_a_directory_that_is_not_ours_to_read_is_refused_untouched(tmp_path, name, text, code):
    (tmp_path / name).write_text(text)
    with pytest.raises(Problem) as refusal:
        Store(tmp_path)
    assert refusal.value.diagnostic.code == code
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, text)]


@pytest.mark.parametrize("field", [20, 38, 142], ids=["version", "map size", "last page"])
def test_an_altered_header_is_harmless_or_starts_afresh(tmp_path, field):
    with Store(tmp_path) as store:
        old = store.blobs.put(b"old")
    data = bytearray((tmp_path / "store.mdb").read_bytes())
    for page in (0, mmap.PAGESIZE):
        data[page + field] ^= 0x40
    (tmp_path / "store.mdb").write_bytes(data)
    with Store(tmp_path) as store:
        assert store.blobs.get(old) == (None if store.database.was_unreadable else b"old")
        assert store.database.was_unreadable or field == 38  # LMDB may prefer our map size
        assert store.blobs.get(store.blobs.put(b"new")) == b"new"
