"""Whatever is done in a work directory, saving and composing give it back."""

import random
import shutil
import subprocess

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


NAMES = ["A", "B", "C", "D"]


def random_assignment(chance):
    value = chance.choice(["x", "y z", "'p  q'", "${A:S/x/ /}", "${B}"])
    name = chance.choice(NAMES[2:] if "$" in value else NAMES)
    return f"{name}{chance.choice(['=', '=', '+=', '+=', '?=', ':='])}\t{value}\n"


def random_paragraph(chance):
    if chance.random() < 0.6:
        return random_assignment(chance)
    name = chance.choice(NAMES)
    test = chance.choice(["1", f"defined({name})", f"!empty({name}:Mx)", "!empty(ALL:Mx)"])
    block = f".if defined(WITH_X) && {test}\n{random_assignment(chance)}.endif\n"
    return chance.choice([block, block, '.include "options.mk"\n'])


def values_under_each_option(folder, makefile):
    (folder / "Makefile").write_bytes(makefile)
    asked = [word for name in NAMES for word in ("-V", f"${{{name}:Uunset}}")]
    commands = ([shutil.which("bmake"), "-r", *option, *asked] for option in ([], ["WITH_X=1"]))
    return [subprocess.check_output(command, cwd=folder, env={}) for command in commands]


@pytest.mark.usefixtures("ports")
@pytest.mark.parametrize("seed", range(rounds(2, 100)))
def test_saved_mk_ops_mean_what_the_edit_does_under_other_options_too(tmp_path, seed):
    chance, with_mk_ops = random.Random(seed), 0
    put(
        tmp_path,
        {
            "options.mk": "ALL= ${C} ${D}\n.if defined(WITH_X)\nA+= o\nB:= ${B} o\n.endif\n",
            "end.mk": "",
        },
    )
    for _ in range(100):
        paragraphs = ["NAME=\tping\n", *(random_paragraph(chance) for _ in range(4))]
        old = {b"Makefile": plain("".join([*paragraphs, '.include "end.mk"\n']).encode())}
        for _ in range(chance.randint(1, 2)):
            at = chance.randrange(len(paragraphs))
            longer = paragraphs[at].replace("x\n", "x more\n")
            paragraphs[at] = chance.choice([longer, paragraphs[at] + random_assignment(chance)])
        new = {b"Makefile": plain("".join([*paragraphs, '.include "end.mk"\n']).encode())}
        walk = Walk(LoadedOverlay(b"net/ping", {}, old, "@2025Q2", policy()), Effort.NONE)
        saved = next(choices_giving(walk, new, [], (), is_structured=True)).overlay
        if saved.composed != new:
            with_mk_ops += 1
            got, meant = (each[b"Makefile"].data for each in (saved.composed, new))
            assert values_under_each_option(tmp_path, got) == values_under_each_option(
                tmp_path, meant
            )
    assert with_mk_ops > 5


def test_a_line_stays_above_a_conditional_that_may_read_it_through_an_include():
    text = '.include "options.mk"\n{}.if !empty(ALL:Mx)\nA= 1\n.endif\n.include "end.mk"\n'
    old, new = ({b"Makefile": plain(text.format(line).encode())} for line in ("", "D:=\tx\n"))
    walk = Walk(LoadedOverlay(b"net/ping", {}, old, "@2025Q2", policy()), Effort.NONE)
    assert next(choices_giving(walk, new, [], (), is_structured=True)).overlay.composed == new
