"""The patcher's verdicts: on small cases, against its rule written plainly, and against GNU patch.

cases/patches.txt has what becomes of whole patches.
"""

import random
import re
import shutil
import subprocess
from collections import Counter

import pytest
from drift import drifted
from world import contents, put, rounds

from recipes.patch import dragonfly
from recipes.patch.parse import parse
from recipes.patch.place import AlreadyApplied, Placed, Rejected, patched, place
from recipes.patch.search import File, LineMismatch

SEEDS = range(rounds(1200, 50_000))


def part_of(*hunks):
    """Each hunk is its first line's number, and then a word for each line, such as `-b`."""
    text = "--- file\n+++ file\n"
    for start, *words in map(str.split, hunks):
        old, new = (sum(word[0] != mark for word in words) for mark in "+-")
        text += f"@@ -{start},{old} +{start},{new} @@\n"
        text += "".join(f"{word}\n" if word[0] in "+-" else f" {word}\n" for word in words)
    (part,) = parse(text.encode()).parts
    return part


def file_of(letters):
    return File("".join(f"{letter}\n" for letter in letters).encode())


def summary(verdict):
    return (type(verdict), *(() if isinstance(verdict, Rejected) else verdict[1:]))


@pytest.mark.parametrize(
    ("letters", "hunks", "expected"),
    [
        ("abc", ["1 a -b +B c"], [(Placed, 0, 0, 0)]),
        ("xxabc", ["1 a -b +B c"], [(Placed, 2, 2, 0)]),
        ("bxxxb", ["3 -b +B"], [(Placed, 4, 2, 0)]),
        ("xxabxb", ["1 -a +A", "4 -b +B"], [(Placed, 2, 2, 0), (Placed, 5, 2, 0)]),
        ("ba", ["1 -a +A", "2 -b +B"], [(Placed, 1, 1, 0), (Rejected,)]),
        ("xbcdx", ["1 a b -c +C d e"], [(Placed, 0, 0, 1)]),
        ("xxcxx", ["1 a b -c +C d e"], [(Placed, 0, 0, 2)]),
        ("xxxdxxx", ["1 a b c -d +D e f g"], [(Rejected,)]),
        ("xabcd", ["1 -a +A b c d"], [(Placed, 1, 1, 0)]),
        ("aBc", ["1 a -b +B c"], [(AlreadyApplied, 0, 0)]),
        ("abc", ["1 a b +c"], [(AlreadyApplied, 0, 0)]),
        ("abc", ["1 +a b c"], [(AlreadyApplied, 0, 0)]),
        ("abNcd", ["1 a b +N c d"], [(AlreadyApplied, 0, 0)]),
        ("xbNcx", ["1 a b +N c d"], [(AlreadyApplied, 0, 2)]),
        ("xabbNbbcx", ["2 a b +b +N +b b c"], [(AlreadyApplied, 1, 0)]),
        ("xxbbNbbxx", ["1 y z b +b +N +b b z y"], [(AlreadyApplied, 0, 2)]),
        ("abdexbcdx", ["1 a b -c d e"], [(AlreadyApplied, 0, 0)]),
        ("abCdexbcdx", ["1 a b -c +C d e"], [(AlreadyApplied, 0, 0)]),
    ],
)
def test_a_verdict_gives_the_place_the_offset_and_the_fuzz(letters, hunks, expected):
    assert list(map(summary, place(part_of(*hunks).hunks, file_of(letters)))) == expected


def test_a_rejection_gives_the_nearest_miss_and_its_lines():
    (verdict,) = place(part_of("1 a b c -d +D e f g").hunks, file_of("zzzzabcXefg"))
    assert verdict.miss == (4, [LineMismatch(3, 7, b"d\n", b"X\n")])


@pytest.mark.parametrize(
    ("letters", "hunks", "ours", "dragonfly_s"),
    [
        ("abcxx", ["1 a -b +B c d e"], [Placed], [Rejected]),
        ("abcdex", ["1 a b c -d -e -f +N"], [Rejected], [Placed]),
        ("abc", ["1 -a +A", "2 b +c"], [Placed, AlreadyApplied], [Placed, Placed]),
        ("abc", ["1 a b c -d +D"], [Rejected], [Rejected]),
    ],
    ids=["short leading context", "a removed line is ignored", "applied twice", "past the end"],
)
def test_dragonfly_s_patch_has_rules_of_its_own(letters, hunks, ours, dragonfly_s):
    part, file = part_of(*hunks), file_of(letters)
    assert list(map(type, place(part.hunks, file))) == ours
    assert list(map(type, dragonfly.place(part, file))) == dragonfly_s


def trials(folder):
    for seed in SEEDS:
        diff, data = drifted(random.Random(seed), folder)
        (part,), faults = parse(diff)
        assert not faults
        yield seed, diff, data, place(part.hunks, File(data))


def stands(run, lines, places):
    return any(lines[at:][: len(run)] == run for at in places if at >= 0)


def offset_by_the_rule(hunk, lines, moved, floor):
    """The rule of the manual, with no thought for speed. None if the hunk has no place."""
    for fuzz in range(3):
        head, tail = min(fuzz, hunk.leading), min(fuzz, hunk.trailing)
        old, new = (side[head : len(side) - tail] for side in (hunk.old, hunk.new))
        places = [at for at in range(floor, len(lines) + 1) if lines[at:][: len(old)] == old]
        if places and fuzz and stands(hunk.new, lines, range(len(lines))):
            return None
        if places:
            stated = hunk.old_start + head
            at = min(places, key=lambda at: (abs(at - stated - moved), -at))
            covering = range(at + len(old) - len(new) if old else at, at + 1)
            return None if len(new) > len(old) and stands(new, lines, covering) else at - stated
    return None


def offset_of(verdict):
    return verdict.offset if isinstance(verdict, Placed) else None


def test_each_hunk_goes_where_the_rule_says(tmp_path):
    for seed, _, data, verdicts in trials(tmp_path):
        moved = floor = 0
        for verdict in verdicts:
            expected = offset_by_the_rule(verdict.hunk, File(data).lines, moved, floor)
            assert offset_of(verdict) == expected, seed
            if expected is not None:
                moved, floor = expected, verdict.end


def gnu_patch(folder, diff, data):
    """Each hunk's offset, or None if it failed; and the patched file."""
    (folder / "file").write_bytes(data)
    command = ["patch", "--force", "--verbose", "--output=patched", "--reject-file=-", "file"]
    done = subprocess.run(command, input=diff, cwd=folder, capture_output=True, check=False)
    told = re.findall(rb"Hunk #\d+ (\w+) at [^(\n]*(?:\(offset (-?\d+))?", done.stdout)
    offsets = [int(offset or 0) if word == b"succeeded" else None for word, offset in told]
    return offsets, (folder / "patched").read_bytes()


def rule_that_differs(verdict, lines):
    """Which of our rules, that GNU patch does not have, bears on a hunk."""
    hunk = verdict.hunk
    if isinstance(verdict, AlreadyApplied):
        return "a hunk is not applied twice"
    if isinstance(verdict, Placed) and hunk.leading != hunk.trailing:
        return "an end with less context gives up what it has, and ties the hunk to nothing"
    if isinstance(verdict, Placed) and not 0 <= verdict.at <= len(lines) - len(hunk.old):
        return "ignored context need not lie within the file"
    return None


def test_gnu_patch_differs_only_under_one_of_our_rules(tmp_path):
    if b"GNU" not in subprocess.getoutput("patch --version").encode():
        pytest.skip("needs GNU patch")
    outcomes = Counter()
    for seed, diff, data, verdicts in trials(tmp_path):
        offsets, theirs = gnu_patch(tmp_path, diff, data)
        pairs = zip(verdicts, offsets, strict=True)
        # After the first hunk that differs, the two no longer search from the same place.
        if parting := next((ours for ours, offset in pairs if offset_of(ours) != offset), None):
            rule = rule_that_differs(parting, File(data).lines)
            assert rule, seed
            outcomes[rule] += 1
        else:
            assert patched(File(data), verdicts) == theirs, seed
            outcomes["rejected by both" if None in offsets else "applied by both"] += 1
    print(outcomes)
    assert len(outcomes) >= 4  # the inputs reach both outcomes, and the two commoner rules
    assert outcomes["applied by both"] + outcomes["rejected by both"] > 0.9 * len(SEEDS)


@pytest.mark.parametrize("first", ["with", "without"])
def test_a_store_serves_a_host_with_another_patch_or_none(world, first):
    diff = "--- Makefile\n+++ Makefile\n@@ -1 +1 @@\n-PORTNAME=\tping\n+PORTNAME=\tpong\n"
    put(world.delta, {"ports/net/ping/diffs/a.diff": diff})
    hosts = [world.wrap("patch", "echo another patch; exit 3"), world.without("patch")]
    filling, reading = hosts if first == "with" else hosts[::-1]
    world.compose(env=filling)
    expected = contents(world.out)
    shutil.rmtree(world.out)
    assert world.compose(env=reading).work["recipes_run"] == 0
    assert (contents(world.out), "pong" in world.read("net/ping/Makefile")) == (expected, True)
