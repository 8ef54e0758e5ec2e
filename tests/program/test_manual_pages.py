"""`dports help`, the man pages and the Vim syntax file, which must follow the program."""

import runpy
import shutil
import subprocess

import pytest
from world import PROJECT, put

from recipes.overlay.dsl.grammar import STATEMENTS

MAN = PROJECT / "docs/man"
HEADS = [b" ".join(head).decode() for head in STATEMENTS]


@pytest.mark.parametrize("command", [(), ("compose",), ("migrate", "convert")])
def test_help_is_the_command_s_own(bare_world, command):
    assert bare_world.run("help", *command).stdout == bare_world.run(*command, "--help").stdout


@pytest.mark.parametrize("command", [("comopse",), ("compose", "more"), ("store", "cg")])
def test_help_for_no_command_is_refused(bare_world, command):
    assert repr(command[-1]) in bare_world.run("help", *command, status=1).stderr


def test_the_programs_pages_are_up_to_date():
    pages = runpy.run_path(str(MAN / "generate.py"))["pages"]()
    assert pages == {path.name: path.read_text() for path in MAN.glob("*.1")}, "run `make man`"


def test_the_overlay_page_has_every_statement():
    page = (MAN / "overlay.dops.5").read_text().replace(r"\-", "-")
    assert [head for head in HEADS if f"\n.B {head} " not in page] == []


@pytest.mark.skipif(not shutil.which("mandoc"), reason="needs mandoc")
def test_mandoc_finds_nothing_to_say():
    done = subprocess.run(["mandoc", "-Tlint", *MAN.glob("*.[15]")], capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


@pytest.mark.skipif(not shutil.which("vim"), reason="needs vim")
def test_vim_knows_every_statement(tmp_path):
    """Each line is expected to have a group at its `^`."""
    rows = [(f"^{head}", "Op" if " " in head else "Directive") for head in HEADS]
    rows += [
        ('mk set A "a ^# b"', "String"),
        ('mk set A "^\\q"', "BadEscape"),
        ("file copy a ^-> b # c", "Keyword"),
        ("file copy files/^to -> b", ""),
        ("target @main,^@2025Q2", "Branch"),
        ("mk target set a <<^'MK'", "Tag"),
        ("^mk add # no op", "Heredoc"),
        ("^MK", "Tag"),
        ("mk unset A ^# why", "Comment"),
    ]
    put(tmp_path, {"overlay.dops": "".join(text.replace("^", "") + "\n" for text, _ in rows)})
    places = [[line, text.index("^") + 1] for line, (text, _) in enumerate(rows, 1)]
    groups = f"map({places}, {{_, at -> synIDattr(synID(at[0], at[1], 1), 'name')}})"
    setup = f"set runtimepath^={PROJECT}/docs/vim | syntax on"
    command = ["vim", "-Nesu", "NONE", "-i", "NONE", "--cmd", setup, "overlay.dops"]
    subprocess.run([*command, f"+call writefile({groups}, 'groups')", "+q"], cwd=tmp_path)
    found = (tmp_path / "groups").read_text().splitlines()
    assert found == [group and f"dops{group}" for _, group in rows]
