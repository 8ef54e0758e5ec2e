"""The parts that a compose spends its time in, for pytest-benchmark. `make bench` runs them."""

import os
import random

import pytest
import synthetic

from coordinator.engine.catalog import Catalog
from coordinator.engine.inputs import Inputs
from coordinator.runtime.progress import Progress
from coordinator.snapshots.scan import Scanner
from coordinator.snapshots.snapshot import PlainSnapshot
from protocol import messages as m
from protocol.framing import Deframer, frame_batch
from protocol.labels import Label
from protocol.objects import Kind, Node, blob_id, directory
from recipes.check.claims import claims_of
from recipes.check.lints import lint_steps
from recipes.check.replay import Replay
from recipes.makefile import Makefile
from recipes.ops import Folder, apply_steps
from recipes.overlay import dsl, ir
from recipes.patch.parse import parse
from recipes.patch.place import place
from recipes.patch.search import File
from recipes.patch.write import unified
from recipes.policy import policy
from recipes.repair import Effort, LoadedOverlay, Walk, choices_giving
from store import Store
from store.traces import Deep, Input, Reads

PORTS = list(synthetic.ports(1000, seed=1))
MAKEFILES = [files["Makefile"].encode() for _, files, _, _ in PORTS]
OVERLAYS = [
    (origin.encode(), overlay["overlay.dops"].encode(), files["Makefile"], composed["Makefile"])
    for origin, files, overlay, composed in PORTS
    if "overlay.dops" in overlay
]


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store") as store:
        yield store


@pytest.fixture
def scanner(store, tmp_path):
    for origin, files, _, _ in PORTS:
        for name, text in files.items():
            path = tmp_path / "tree" / origin / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
    return Scanner(store, os.fsencode(tmp_path / "tree"), Progress(), keep=False)


def test_parse_makefiles(benchmark):
    assert list(map(bytes, benchmark(lambda: list(map(Makefile, MAKEFILES))))) == MAKEFILES


def test_parse_and_apply_overlays(benchmark):
    def apply(origin, text, makefile):
        port = Folder("the port", {}, bytes)
        port.place(b"Makefile", m.NewFile(Kind.FILE, makefile.encode()))
        apply_steps(dsl.parse(text, origin).overlay.ops, port, port)
        return port.read(b"Makefile").decode()

    results = benchmark(lambda: [apply(*overlay[:3]) for overlay in OVERLAYS])
    assert results == [overlay[3] for overlay in OVERLAYS]


def test_frame_a_batch(benchmark):
    batch = [(n, m.Found(None, {blob_id(data): data})) for n, data in enumerate(MAKEFILES)]
    frames = Deframer(m.ToWorker)
    assert benchmark(lambda: list(frames.feed(frame_batch(batch)))) == [batch]


def test_write_and_read_traces(benchmark, store):
    labels = [Label(origin.encode()) for origin, *_ in PORTS]
    trace = Deep({Input(Reads.SOURCE, b"upstream/a/b"): bytes(33)}, m.Outcome(None), [])

    def cycle():
        for label in labels:
            store.traces.deep.remember(label, trace)
        store.database.commit()
        return list(map(store.traces.deep.recent, labels))

    assert benchmark(cycle) == [[trace]] * len(labels)


def test_edit_and_diff_a_wide_directory(benchmark, store):
    chance, new = random.Random(1), Node(Kind.FILE, blob_id(b"new"))
    entries = {b"%d" % n: Node(Kind.FILE, chance.randbytes(32)) for n in range(8000)}
    old = directory(store.trees.put(entries))
    changes = benchmark(lambda: list(store.trees.diff(old, store.trees.edit(old, {b"7": new}))))
    assert changes == [(b"7", entries[b"7"], new)]


def test_scan_an_unchanged_tree(benchmark, scanner):
    first = scanner.node(b"")
    assert benchmark(scanner.node, b"") == first


def test_fingerprint_a_category_s_spans(benchmark, store, scanner):
    roots = {b"up": PlainSnapshot(store, scanner)}
    spans = [Input(Reads.GLOB, b"up/category0/%c*" % letter) for letter in b"lpr"]
    assert all(
        benchmark(
            lambda: list(
                map(
                    Inputs(store.trees, roots, {}, Catalog({}, store.generations)).fingerprint,
                    spans,
                )
            )
        )
    )


SHAPES = {
    "ordinary": (b"mk add USES ssl\n", b"A=\tb c\n.if 1\nall:\n\ttrue\n.endif\n"),
    "one line": (b'"a" \\\n', b"${A:b} \\\n"),
    "unclosed": (b"mk target set a <<'MK'\n", b".if ${\n"),
}


@pytest.mark.parametrize("times", [1000, 10_000])
@pytest.mark.parametrize("shape", SHAPES)
def test_parsing_grows_linearly(benchmark, shape, times):
    benchmark.group = shape
    overlay, makefile = (piece * times for piece in SHAPES[shape])
    assert benchmark(lambda: (dsl.parse(overlay), bytes(Makefile(makefile))))[1] == makefile


def _checked(steps, port, overlay):
    """Do what `check` does with a plan, but for running bmake, and return the findings."""
    list(claims_of(steps))
    played = Replay(tuple(steps), Folder("the port", port, bytes), Folder("ours", overlay, bytes))
    assert all(played.changed)
    return lint_steps(played, str)


OP_SHAPES = {
    "new variables": b'mk set V%d "x"',
    "one variable, set again": b'mk set V "%d"',
    "one variable, added to": b"mk add V word%d",
    "rules": b"mk target set rule%d <<'MK'\n\ttrue\nMK",
    "blocks": b"mk block set condition \"defined(V%d)\" <<'MK'\nA= 1\nMK",
    "variables unset": b"mk unset U%d",
    "lines removed": b'text line-remove file pkg-plist exact "lib/%d"',
}


@pytest.mark.parametrize("count", [60, 600])
@pytest.mark.parametrize("shape", OP_SHAPES)
def test_checking_many_ops(benchmark, shape, count):
    benchmark.group = shape
    text = b"".join(OP_SHAPES[shape] % number + b"\n" for number in range(count))
    makefile = b"".join(b"U%d= 1\n" % n for n in range(600 if "unset" in shape else 20))
    port = {
        b"Makefile": m.NewFile(Kind.FILE, makefile + b".include <bsd.port.mk>\n"),
        b"pkg-plist": m.NewFile(Kind.FILE, b"".join(b"lib/%d\n" % n for n in range(600))),
    }
    findings = benchmark(_checked, dsl.parse(b"port a/b\n" + text).overlay.ops, port, {})
    assert len(findings) == (count - 1 if "again" in shape else 0)


@pytest.mark.parametrize("count", [800, 8000])
def test_checking_many_payload_files(benchmark, count):
    benchmark.group = "payload"
    files = {b"dragonfly/patch-%d" % n: m.NewFile(Kind.FILE, b"x") for n in range(count)}
    steps = [ir.FileMaterialize(src=path, dst=path) for path in files]
    assert benchmark(_checked, steps, {}, files) == []


def _list_with(count, *marks):
    """A packing list of ten lines for each hunk. Each mark changes one line of every ten."""
    prefixes = dict(marks)
    lines = (prefixes.get(n % 10, b"") + b"share/%06d\n" % n for n in range(10 * count))
    return b"".join(lines)


def _with_a_diff(count, upstream):
    text = unified(b"pkg-plist", b"pkg-plist", _list_with(count), _list_with(count, (5, b"ours/")))
    files = {b"diffs/a.diff": m.NewFile(Kind.FILE, text)}
    base = {b"pkg-plist": m.NewFile(Kind.FILE, upstream)}
    return LoadedOverlay(b"a/b", files, base, "@main", policy())


@pytest.mark.parametrize("count", [100, 1000])
def test_rebasing_many_hunks(benchmark, count):
    benchmark.group = "rebase"
    overlay = _with_a_diff(count, _list_with(count, (4, b"theirs/")))
    walk = benchmark(Walk, overlay, Effort.TIDY)
    assert walk.files[b"pkg-plist"].data == _list_with(count, (4, b"theirs/"), (5, b"ours/"))


@pytest.mark.parametrize("count", [100, 1000])
def test_saving_many_edits(benchmark, count):
    benchmark.group = "save"
    walk = Walk(_with_a_diff(count, _list_with(count)), Effort.NONE)
    edited = {b"pkg-plist": m.NewFile(Kind.FILE, _list_with(count, (5, b"ours/"), (0, b"new/")))}
    choice = benchmark(lambda: next(choices_giving(walk, edited, [], ())))
    assert choice.overlay.composed == edited


def _hunks(count, body):
    return b"".join(b"@@ -%d,3 +%d,3 @@\n" % (3 * n + 1, 3 * n + 1) + body(n) for n in range(count))


def _numbered(count):
    return b"".join(b"a%d\nb%d\nc%d\n" % (n, n, n) for n in range(count))


def _changes_b(n):
    return b" a%d\n-b%d\n+B\n c%d\n" % (n, n, n)


# From a size to the hunks of a patch, and a file to try them on.
PATCH_SHAPES = {
    "hunks in place": lambda n: (_hunks(n, _changes_b), _numbered(n)),
    "hunks that moved": lambda n: (_hunks(n, _changes_b), _numbered(n).replace(b"a", b"x\na")),
    "hunks rejected": lambda n: (_hunks(n, _changes_b), _numbered(n).replace(b"b", b"x")),
    "one hunk of like lines": lambda n: (
        b"@@ -1,%d +1,%d @@\n" % (2 * n + 1, 2 * n) + b" a\n" * n + b"-b\n" + b" a\n" * n,
        b"b\n" + b"a\n" * 4 * n + b"b\n",
    ),
    "headers alone": lambda n: (_hunks(1, _changes_b) + b"--- a\n+++ a\n \n" * n, b""),
    "garbled hunks": lambda n: (_hunks(1, _changes_b) + b"\n@@ -1,9 +1,9 @@\n a\n" * n, b""),
    "one long line": lambda n: (_hunks(1, _changes_b) + b'--- "' + b"\\ Files " * n, b""),
}


@pytest.mark.parametrize("times", [1000, 10_000])
@pytest.mark.parametrize("shape", PATCH_SHAPES)
def test_patching_grows_linearly(benchmark, shape, times):
    benchmark.group = shape
    hunks, data = PATCH_SHAPES[shape](times)

    def run():
        patch = parse(b"--- a\n+++ a\n" + hunks)
        return patch.faults or place(patch.parts[0].hunks, File(data))

    assert benchmark(run)
