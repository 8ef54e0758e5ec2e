"""Merging a hunk into a file that has drifted: what is sure, and what must be left to a person."""

import random
import subprocess

import pytest
from drift import drifted
from mending import diff
from world import rounds

from recipes.patch.changes import ChangeIndex, applied, changes, inverse
from recipes.patch.merge import merge_line
from recipes.patch.model import physical_lines
from recipes.patch.parse import parse
from recipes.patch.place import Placed, patched, place
from recipes.patch.search import File
from recipes.patch.write import unified
from recipes.repair.hunks import by_hunks, has_conflict, merged_text, three_ways


def text(words):
    """Each word is a line, in which `_` is a blank. A lone `_` is an empty line."""
    return "".join(f"{word.replace('_', ' ').strip()}\n" for word in words.split())


def merged(old, new, now, path):
    return merged_as_it_is(text(old), text(new), text(now), path)


def merged_as_it_is(old, new, now, path):
    (part,) = parse(diff(path, old, new).encode()).parts
    file = File(now.encode())
    judged = by_hunks(path.encode(), file, place(part.hunks, file), trusts_fuzz=False)
    return None if has_conflict(judged) else merged_text(file, judged).decode()


# The file that a diff was made for, what it made of that, the file now, and the right result.
MAKEFILES = {
    "both neighbours changed": (
        "A=1 B=1 C=1 D=1 E=1",
        "A=1 B=1 C=2 D=1 E=1",
        "A=1 B=9 C=1 D=9 E=1",
        "A=1 B=9 C=2 D=9 E=1",
    ),
    "an addition below a changed line": (
        "A=1 B=1 C=1",
        "A=1 B=1 N=1 C=1",
        "A=1 B=9 C=1",
        "A=1 B=9 N=1 C=1",
    ),
    "a sorted list": (
        "L=_b_\\ c_\\ a_\\ z E=1",
        "L=_b_\\ c2_\\ a_\\ z E=1",
        "L=_b_\\ a_\\ c_\\ z E=1",
        "L=_b_\\ a_\\ c2_\\ z E=1",
    ),
    "the same line, far apart": (
        "A=1 U=a_b_c_d E=1",
        "A=1 U=x_b_c_d E=1",
        "A=1 U=a_b_c_y E=1",
        "A=1 U=x_b_c_y E=1",
    ),
    "taken, in new context": (
        "A=1 B=1 C=1 D=1",
        "A=1 B=1 N=1 C=1 D=1",
        "A=9 B=1 N=1 C=1 D=9",
        "A=9 B=1 N=1 C=1 D=9",
    ),
    "a removal that is taken": ("A=1 B=1 GONE=1 C=1", "A=1 B=1 C=1", "A=9 B=1 C=1", "A=9 B=1 C=1"),
    "the same word": ("A=1 U=a_b E=1", "A=1 U=a_x E=1", "A=1 U=a_y E=1", None),
    "more of the replaced word": (
        "A=1 U=old_b_c E=1",
        "A=1 U=new_b_c E=1",
        "A=1 U=old_b_c_old E=1",
        None,
    ),
    "a removed line has changed": (
        "A=1 R=some_words E=1",
        "A=1 E=1",
        "A=1 R=some_more_words E=1",
        None,
    ),
    "a new line in a removed block": ("A=1 R=1 S=1 E=1", "A=1 E=1", "A=1 R=1 X=1 S=1 E=1", None),
    "both add at one place": ("A=1 B=1", "A=1 N=1 B=1", "A=1 X=1 B=1", None),
    "both add a paragraph": ("A=1 _ B=1", "A=1 _ N=1 _ B=1", "A=1 _ X=1 _ B=1", None),
    "upstream added it elsewhere": (
        "A=1 B=1 C=1 D=1",
        "A=1 B=1 N=1 C=1 D=1",
        "N=1 A=9 B=1 C=9 D=9",
        None,
    ),
    "a twin in another block": (
        ".if_a A=1 T=1 .endif",
        ".if_a A=1 T=2 .endif",
        "Z=1 .ifdef_other T=1 Y=1",
        None,
    ),
    "a new block ends alike": (
        "A=1 cmd .endif _ E:",
        "A=1 cmd .endif new _ E:",
        "A=1 cmd .endif _ X=1 cmd .endif _ E:",
        None,
    ),
    "the enclosed lines are gone": (
        "A=1 B=1 C=1",
        "A=1 .if_x B=1 .endif C=1",
        "A=1 other C=1",
        None,
    ),
    "below a line that is now continued": (
        "A=1 L=_aa E=1",
        "A=1 L=_aa L+=_ours E=1",
        "A=1 L=_aa_\\ theirs E=1",
        "A=1 L=_aa_\\ theirs L+=_ours E=1",
    ),
    "above a line that now overwrites it": (
        "A=1 B=1 ENV+=_cc=gcc E=1",
        "A=1 B=1 ENV+=_ours ENV+=_cc=gcc E=1",
        "A=9 B=1 ENV=_cc=gcc E=1",
        None,
    ),
    "a name that upstream changed": (
        "A=1 V=tool_1.2 E=1",
        "A=1 V=tool_1.2 W=lib_1.2 E=1",
        "A=1 V=tool_1.3 E=1",
        None,
    ),
}
LISTS = {
    "removed in any order": ("a b c d e", "a b d e", "e c a q", "e a q"),
    "a removed line is gone": ("aa bb cc dd ee", "aa dd ee", "xx aa cc ee", "xx aa ee"),
    "added in sorted order": ("a c g z", "a c e g z", "a c d f g z", "a c d e f g z"),
    "added already": ("a c g z", "a c e g z", "e q c r g", "e q c r g"),
    "moved to another folder": ("a share/man/x.1 z", "a z", "a man/x.1 z", None),
    "given a condition": ("a bin/x z", "a z", "q %%X%%bin/x", None),
    "replaced by another line": ("aa bin/x zz", "aa zz", "aa lib/helper zz", None),
    "a new version": ("a lib/x.so.1 z", "a lib/x.so.1 lib/y.so.1 z", "a lib/x.so.2 z", None),
}


@pytest.mark.parametrize(
    ("path", "case"),
    [*(("Makefile", name) for name in MAKEFILES), *(("pkg-plist", name) for name in LISTS)],
)
def test_a_change_is_merged_only_if_that_is_sure(path, case):
    *versions, right = (MAKEFILES | LISTS)[case]
    assert merged(*versions, path) == (right and text(right))


def test_a_checksum_is_added_unless_the_file_has_another():
    old, own = "TIMESTAMP_=_1 SIZE_(a-1.tgz)_=_1", "SIZE_(boot.tgz)_=_7"
    now = "TIMESTAMP_=_2 SIZE_(a-2.tgz)_=_2"
    assert merged(old, f"{old} {own}", now, "distinfo") == text(f"{now} {own}")
    assert merged(old, f"{old} {own}", f"{now} SIZE_(boot.tgz)_=_8", "distinfo") is None


def test_a_checksum_of_the_version_that_upstream_has_left_is_not_added():
    old = "TIMESTAMP_=_1 SIZE_(a-1.17.tgz)_=_1"
    now = "TIMESTAMP_=_2 SIZE_(a-1.20.tgz)_=_2"
    assert merged(old, f"{old} SIZE_(boot-1.17.tgz)_=_7", now, "distinfo") is None


FLAT = "def f():\n  one()\n  two()\n  three()\n  return\n"
NESTED = "def f():\n  if x:\n    one()\n    two()\n    three()\n  return\n"


@pytest.mark.parametrize(
    ("old", "new", "now", "right"),
    [
        ("two", "ours", NESTED, NESTED.replace("two", "ours")),
        ("two()", "two()\n  ours()", NESTED, NESTED.replace("two()", "two()\n    ours()")),
        ("three()", "three()\n  ours()", NESTED, None),  # inside the `if`, or after it?
        ("two()", "if y:\n    two()", NESTED, None),
        ("two()", "two()\nours()", FLAT.replace("  three()\n  return", "    .more()"), None),
        (
            "two",
            "ours",
            FLAT.replace("\n", "\r\n"),
            FLAT.replace("two", "ours").replace("\n", "\r\n"),
        ),
    ],
)
def test_added_lines_take_the_files_indentation_and_line_ends(old, new, now, right):
    assert merged_as_it_is(FLAT, FLAT.replace(old, new), now, "setup.py") == right


def test_a_line_that_an_op_has_respaced_still_merges():
    assert merge_line(b"A=\tx y\n", b"A=\tz y\n", b"A= x y w\n") == b"A= z y w\n"


@pytest.mark.parametrize("seed", range(rounds(3, 100)))
def test_a_merge_of_lines_that_differ_is_the_true_one_or_none(seed):
    """Every line has a name of its own, so the right result is known."""
    chance, merges = random.Random(seed), 0
    for _ in range(150):
        names = (b"%030x\n" % chance.getrandbits(120) for _ in iter(int, 1))
        old = [next(names) for _ in range(30)]

        def edited(count, old=old, names=names):
            """For each old line, those that are added above it, and whether it stays."""
            plan = [([], True) for _ in old]
            for at in chance.sample(range(len(old)), count):
                plan[at] = [next(names) for _ in range(chance.randrange(3))], chance.random() < 0.5
            return plan

        def result(*plans, old=old):
            rows = zip(old, *plans, strict=True)
            return b"".join(
                b"".join(b"".join(added) for added, _ in steps) + line * all(s for _, s in steps)
                for line, *steps in rows
            )

        ours, theirs = edited(2), edited(6)
        file = File(result(theirs))
        parts = parse(unified(b"a", b"a", b"".join(old), result(ours))).parts
        verdicts = place(parts[0].hunks, file) if parts else []
        for judged in (
            by_hunks(b"a", file, verdicts, trusts_fuzz=False),
            three_ways(b"a", file, b"".join(old), result(ours)),
        ):
            if not has_conflict(judged):
                merges += 1
                got = merged_text(file, judged).split()
                assert sorted(got) == sorted(result(ours, theirs).split())
                for side in (result(ours).split(), result(theirs).split()):
                    assert [x for x in got if x in side] == [x for x in side if x in got]
    assert merges > 100


@pytest.mark.parametrize("seed", range(rounds(2, 100)))
def test_what_we_write_is_applied_by_us_and_by_gnu_patch(tmp_path, seed):
    chance = random.Random(seed)
    for _ in range(40):
        drifted(chance, tmp_path)
        old, new = ((tmp_path / name).read_bytes() for name in ("file.orig", "file"))
        before, made = physical_lines(old), changes(physical_lines(old), physical_lines(new))
        assert applied(applied(before, made), inverse(before, made)) == before
        for change in made:
            span = ChangeIndex(each for each in made if each is not change).carry(change)
            assert physical_lines(new)[span.start :][: len(change.new)] == list(change.new)
        written = unified(b"file.orig", b"file", old, new)
        verdicts = place(parse(written).parts[0].hunks, File(old))
        assert all(isinstance(each, Placed) and not each.offset for each in verdicts)
        assert patched(File(old), verdicts) == new
        command = ["patch", "--silent", "-F0", "-o", "-", "file.orig"]
        assert subprocess.check_output(command, input=written, cwd=tmp_path) == new
