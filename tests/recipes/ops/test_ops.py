"""The ops, from the data files in cases/ and on bytes that those cannot hold."""

import random
import re
from typing import get_args

import pytest
from generate import random_makefile, random_statement
from world import PROJECT

from protocol.objects import Kind, Node
from recipes.ops import Folder, apply_steps
from recipes.overlay import dsl, ir

CASES = {
    f"{path.stem}: {name}": re.findall(r"(?ms)^>> (\w+) ?([^\n]*)\n(.*?)(?=^>> |\Z)", body)
    for path in sorted((PROJECT / "tests/cases").glob("*.txt"))
    for name, body in re.findall(r"(?ms)^## ([^\n]*)\n(.*?)(?=^## |\Z)", path.read_text())
}


def folder(files):
    """A node's id is its content. A value may be (kind, content)."""
    nodes = {
        path: Node(*content) if isinstance(content, tuple) else Node(Kind.FILE, content)
        for path, content in files.items()
    }
    return Folder("the port", nodes, lambda node: node.id)


def compile_ops(text):
    parsed = dsl.parse(b"port a/b\n" + text)
    assert not parsed.diagnostics
    return parsed.overlay.ops


def apply(text, files, overlay=None):
    port = folder(files)
    remarks = apply_steps(compile_ops(text), port, folder(overlay or {}))
    after = {
        path: port.data(entry) if entry.kind is Kind.FILE else (entry.kind, port.data(entry))
        for path, entry in port.entries.items()
    }
    return after, [remark.diagnostic for remark in remarks if remark.diagnostic]


def files_of(case, section):
    return {
        (path or "Makefile").encode(): text.encode() for kind, path, text in case if kind == section
    }


@pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))
def test_case(case):
    (ops,) = files_of(case, "ops").values()
    before, overlay = files_of(case, "before"), files_of(case, "overlay")
    after, diagnostics = apply(ops, before, overlay)
    expected = before | files_of(case, "after")
    assert after == {p: text for p, text in expected.items() if p not in files_of(case, "removed")}
    wanted = [
        (kind, *rest.partition(" ")) for kind, rest, _ in case if kind in ("error", "warning")
    ]
    assert [(d.severity, d.code) for d in diagnostics] == [each[:2] for each in wanted]
    for found, (*_, words) in zip(diagnostics, wanted, strict=True):
        assert words in f"{found.message} {found.remedy}"
    if b"mk bump" not in ops:
        assert apply(ops, after, overlay)[0] == after


def test_the_cases_cover_every_op():
    texts = [text for case in CASES.values() for text in files_of(case, "ops").values()]
    assert {type(op) for text in texts for op in compile_ops(text)} == set(get_args(ir.Op))


@pytest.mark.parametrize(
    ("ops", "before", "after"),
    [
        (b'mk set B "2"', b"A=\xe9\x0c\r\nall:\r\n", b"A=\xe9\x0c\r\nB= 2\r\nall:\r\n"),
        (b"mk add A b", b"A= a # c\r\n", b"A= a b # c\r\n"),
        (b"mk remove A b", b"A= a \\\r\n\tb c\r\n", b"A= a c\r\n"),
        (b"mk target rename a -> b", b"a: c\r\n", b"b: c\r\n"),
        (b"mk target set a <<'X'\n\t\xff\nX", b"A=1\r\n", b"A=1\r\na:\r\n\t\xff\r\n"),
        (b'text line-insert-after file Makefile anchor "a" line "b"', b"a\r\n", b"a\r\nb\r\n"),
        (b'text replace-once file Makefile from "a\\nb" to "c\\nd"', b"a\r\nb\r\n", b"c\r\nd\r\n"),
        (b'text line-remove file Makefile exact "a"', b"a\nb\x0ca\x85a\n", b"b\x0ca\x85a\n"),
        (b'mk set A "2"', b"A=1\nB=1", b"A= 2\nB=1"),
        (b'mk set B "2"', b"A=1", b"A=1\nB= 2"),
        (b'mk set B "2"', b"A=1 \\\n", b"A=1 \\\n\nB= 2\n"),
        (b'mk set B "2"', b"", b"B= 2\n"),
    ],
)
def test_bytes_that_no_op_touches_never_change(ops, before, after):
    assert apply(ops, {b"Makefile": before}) == ({b"Makefile": after}, [])


def test_the_executable_bit_survives_every_kind_of_op():
    script = (Kind.EXECUTABLE, b"a\n")
    patch = b"--- two.orig\n+++ two\n@@ -1 +1 @@\n-a\n+c\n"
    ops = b"""file copy one -> two
        file materialize three -> three
        text replace-once file one from "a" to "b"
        patch apply p"""
    after, _ = apply(ops, {b"one": script}, {b"three": script, b"p": patch})
    assert after == {
        b"one": (Kind.EXECUTABLE, b"b\n"),
        b"two": (Kind.EXECUTABLE, b"c\n"),
        b"three": script,
    }


@pytest.mark.parametrize(
    "ops",
    [
        b'text line-remove file link exact "x"',
        b"file copy real -> link/inside",
        b"patch apply p",
    ],
)
def test_a_symlink_is_never_followed(ops):
    files = {b"link": (Kind.SYMLINK, b"real"), b"real": b"x\n"}
    after, diagnostics = apply(ops, files, {b"p": b"--- link\n+++ link\n@@ -1 +1 @@\n-x\n+y\n"})
    assert after == files
    assert [found.code for found in diagnostics] == ["E_APPLY_INVALID_PATH"]


def test_a_patch_saved_with_crlf_applies_and_is_named():
    patch = b"--- a.orig\r\n+++ a\r\n@@ -1 +1 @@\r\n-x\r\n+y\r\n"
    after, (warning,) = apply(b"patch apply p", {b"a": b"x\n"}, {b"p": patch})
    assert after == {b"a": b"y\n"}
    assert (warning.code, "CRLF" in warning.message) == ("W_APPLY_PATCH_CRLF", True)


def test_a_patch_of_a_crlf_file_keeps_its_line_ends():
    patch = b"--- a.orig\n+++ a\n@@ -1 +1 @@\n-x\r\n+y\r\n"
    assert apply(b"patch apply p", {b"a": b"x\r\n"}, {b"p": patch}) == ({b"a": b"y\r\n"}, [])


@pytest.mark.parametrize("seed", range(8))
def test_an_op_applied_again_changes_no_byte(seed):
    chance, changed = random.Random(seed), 0
    for _ in range(500):
        before, statement = {b"Makefile": random_makefile(chance)}, random_statement(chance)
        once, _ = apply(statement, before)
        changed += once != before
        if not statement.startswith(b"mk bump"):
            assert apply(statement, once)[0] == once, (statement, before)
    assert changed > 100
