"""Whatever is done in a work directory, saving and composing give it back."""

import random

import pytest
from generate import random_makefile, random_statement
from mending import LINES, replace_in
from world import put, rounds, stamps, texts

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.patch.write import unified
from recipes.policy import policy
from recipes.repair import Effort, LoadedOverlay, Walk, choices_giving, with_markers


def plain(data):
    return NewFile(Kind.FILE, data)


def edited_text(chance, data):
    lines = data.splitlines(True)
    for _ in range(chance.randint(1, 4)):
        at = chance.randint(0, len(lines))
        fresh = [b"N%d=\tx\n" % chance.randrange(9), b"\n", b"\techo\n", b"# \xe9\n", *lines[:2]]
        lines[at : at + chance.randrange(3)] = chance.sample(fresh, chance.randrange(3))
    return b"".join(lines)


def edited(chance, files, has_ops):
    files = dict(files)
    for _ in range(chance.randint(1, 3)):
        path = chance.choice(
            [b"Makefile"] * 4 + [b"pkg-plist", b"files/extra", b"dragonfly/patch-a"]
        )
        match chance.randrange(8 if has_ops else 6):
            case 0 if path != b"Makefile":
                files.pop(path, None)
            case 6 if path != b"Makefile":
                files[path] = NewFile(chance.choice([Kind.EXECUTABLE, Kind.SYMLINK]), b"x")
            case 7 if path != b"Makefile":
                files[path] = plain(chance.choice([b"", b"\0"]))
            case _:
                old = files[path].data if path in files else b""
                files[path] = plain(edited_text(chance, old) or b"x\n")
    return files


def random_overlay(chance):
    """One that may well fail, with ops or as a legacy one, and with a diff for another upstream."""
    base = {
        b"Makefile": plain(random_makefile(chance) or b"A=1\n"),
        b"pkg-plist": plain(b"a\nb\nc\n"),
    }
    path = chance.choice(list(base))
    old = chance.choice([base[path].data, edited_text(chance, base[path].data)])
    diff = unified(path + b".orig", path, old, edited_text(chance, old))
    files = {b"diffs/a.diff": plain(diff)} if diff else {}
    if chance.random() < 0.8:
        statements = [random_statement(chance) for _ in range(chance.randrange(4))]
        statements += [b"patch apply diffs/a.diff"] if diff else []
        chance.shuffle(statements)
        text = b"".join(b"# note %d\n%b\n" % each for each in enumerate(statements))
        files |= {b"overlay.dops": plain(b"port net/ping\n" + text), b"extra": plain(b"extra\n")}
    return LoadedOverlay(b"net/ping", files, base, "@2025Q2", policy())


@pytest.mark.parametrize("seed", range(rounds(4, 200)))
def test_any_edit_of_any_overlay_comes_back_byte_for_byte(seed):
    chance = random.Random(seed)
    for _ in range(100):
        overlay = random_overlay(chance)
        walk = Walk(overlay, chance.choice([Effort.NONE, Effort.MERGE]))
        shown, marks = with_markers(walk)
        assert bool(marks) == bool(walk.unsettled)
        if overlay.composed is not None:
            assert shown == overlay.composed
            assert next(choices_giving(walk, shown, [], ())).overlay.files == overlay.files
        has_ops = b"overlay.dops" in overlay.files
        wanted = edited(chance, overlay.finished(walk.files), has_ops)
        saved = next(choices_giving(walk, wanted, [], ())).overlay
        assert saved.composed == wanted
        if has_ops:
            before, after = (
                each.files[b"overlay.dops"].data.split(b"\n") for each in (overlay, saved)
            )
            assert all(line in after for line in before if line.startswith(b"# note "))


@pytest.mark.parametrize("seed", range(rounds(1, 30)))
def test_a_series_of_edits_comes_back_as_bmake_sees_it(ports, seed):
    chance, names = random.Random(seed), ["LICENSE", "USES", "LDFLAGS", "A", "B", "PORTDOCS"]
    ports.port("net/ping", *LINES)
    for turn in range(4):
        work, before = ports.edit("net/ping"), stamps(ports.delta)
        assert (ports.ask("save", "net/ping").report["changes"], stamps(ports.delta)) == (
            [],
            before,
        )
        for _ in range(3):
            line = chance.choice((work / "Makefile").read_text().splitlines(True)[1:-1])
            name, operator = chance.choice(names[2:]), chance.choice(["=", "+=", "?=", ":="])
            value = chance.choice([f"v{turn}", "${LICENSE}"])
            replace_in(
                work / "Makefile", line, chance.choice([f"{line}{name}{operator}\t{value}\n", "\n"])
            )
        put(ports.freebsd / "net/wanted", texts(work))
        ports.ask("save", "net/ping")
        assert ports.show("net/ping", *names) == ports.show("net/wanted", *names)
        assert ports.built("net/ping") == texts(work)
