"""What a terminal shows of many findings, and the daily habits of the command line."""

import re

import pytest
from mending import LINES, drift, with_diff
from world import makefile, put

TARGET = "--target", "@2025Q2"


def plain(run):
    return re.sub(r"\x1b\[[\d;?]*\w", "", run.stdout)


@pytest.fixture
def flooded(ports):
    for number in range(40):
        ports.overlay(f"old/gone{number}", "mk add USES ssl")
        ports.port(f"www/site{number}", "USES=\tgmake")
        ports.overlay(f"www/site{number}", "mk unset NONE" if number < 8 else "mk add USES gmake")
    ports.overlay("net/old", "mk add USES ssl")
    ports.overlay("devel/lib", "mk remove USES none")
    ports.slave("devel/slave", "devel/lib")
    ports.overlay("devel/slave", 'mk set A "1"')
    return ports


def test_check_on_a_terminal_puts_first_what_blocks_and_folds_the_rest(flooded):
    shown = plain(flooded.on_terminal("check", *TARGET))
    marks = [
        "Mend these first",
        "devel/lib/overlay.dops:2",
        "blocks devel/slave",
        "does not find its subject: 8",
        "net/old is now net/ping",
        "32 W_LINT_NO_EFFECT",
    ]
    assert sorted(marks, key=shown.index) == marks
    assert len(shown.splitlines()) < 40
    assert all(len(line) <= 80 for line in shown.splitlines())
    piped = flooded.run("check", *TARGET, status=2).stderr
    assert piped in plain(flooded.on_terminal("check", "--all", *TARGET))
    assert piped.count("remedy:") == len(flooded.ask("check", status=2).codes) == 83
    failing = flooded.run("check", "--failing", *TARGET, status=2)
    assert failing.stdout.split() == ["devel/lib", *(f"www/site{number}" for number in range(8))]


def test_compose_on_a_terminal_shows_an_error_in_full_only_once(world):
    world.overlay("net/ping", "mk unset NONE")
    assert "`NONE`" in world.on_terminal("compose", *TARGET).stdout
    world.overlay("devel/tool", "mk unset OTHER")
    shown = plain(world.on_terminal("compose", *TARGET))
    assert ("`NONE`" in shown, "`OTHER`" in shown, "As before: 1 failure" in shown) == (
        False,
        True,
        True,
    )
    assert "`NONE`" in world.on_terminal("compose", "--all", *TARGET).stdout
    assert "`NONE`" in world.run("compose", *TARGET, status=2).stderr


def test_migrate_on_a_terminal_sums_up_what_it_wrote(flooded):
    shown = plain(flooded.on_terminal("migrate", "prune", "--write", *TARGET))
    assert shown == "41 overlays pruned: wrote 41 files (41 new)\n"


def test_a_diff_has_colour_only_on_a_terminal(world):
    assert (
        "\x1b[32m+USES= gmake ssl\x1b[0m" in world.on_terminal("diff", "devel/lib", *TARGET).stdout
    )
    assert "\x1b" not in world.run("diff", "devel/lib", *TARGET).stdout


def test_a_directory_or_a_path_names_its_port(ports):
    ports.compose()
    put(ports.delta, {"ports/devel/lib/diffs/note": ""})
    home, show = ports.delta / "ports/devel/lib", ("show", "--json", *TARGET)
    for folder in (home / "diffs", ports.freebsd / "devel/lib", ports.out / "devel/lib"):
        assert ports.run(*show, "USES", cwd=folder).report["origin"] == "devel/lib"
    for path in (
        home,
        "delta/ports/devel/lib/",
        "ports/devel/lib/overlay.dops",
        "out/devel/lib/Makefile",
    ):
        assert ports.run(*show, path, "USES").report["origin"] == "devel/lib"
    del ports.environment["DPORTS_DELTA_ROOT"]
    ports.overlay("net/ping", "mk unset NONE")
    for command in ("check", "build", "explain", "graph", "deps", "diff", "rebase", "edit"):
        for arguments in ([], ["."]):
            assert "net/ping" not in ports.ask(command, *arguments, cwd=home).stdout
    assert ports.ask("check", "//...", cwd=home, status=2).report["failed"] == ["net/ping"]
    assert ports.run("dsl", "plan", "--json", cwd=home).report["port"] == "devel/lib"
    assert "name one" in ports.ask("build", cwd=ports.delta, status=1).stderr


@pytest.mark.parametrize("command", ["build", "check", "diff", "edit", "show", "explain"])
def test_a_bare_name_gets_its_origin_suggested(ports, command):
    assert "did you mean `net/ping`?" in ports.ask(command, "ping", status=1).stderr


def test_a_target_that_another_overrides_is_named(world):
    run = world.ask("compose", "--target", "@main")
    assert (run.report["target"], "@main and as @2025Q2" in run.stderr) == ("@2025Q2", True)
    assert world.ask("compose", "--target", "2025q2").stderr == ""


def test_a_mismatch_of_blanks_and_tabs_is_named(world):
    world.overlay("devel/lib", 'text line-remove file Makefile exact "USES= gmake"')
    assert "other blanks and tabs" in world.compose(status=2).stderr


def test_line_numbers_are_those_of_upstream_s_file(plain_world):
    world, grow = (
        plain_world,
        'text line-insert-after file Makefile anchor "PORTNAME=\\tping" line "A=1\\nB=1"',
    )
    with_diff(world, "-lthr", "-pthread")
    world.overlay("net/ping", grow, "patch apply diffs/Makefile.diff", "mk unset B")
    put(world.freebsd, {"net/ping/Makefile": makefile("ping", *LINES, "B=2")})
    drift(world, "-lthr", "-lc_r")
    lines = (world.freebsd / "net/ping/Makefile").read_text().splitlines()
    errors = world.compose(status=2).stderr
    assert f"line {lines.index('LDFLAGS+=' + chr(9) + '-lc_r') + 1} is `LDFLAGS" in errors
    assert f"lines after 1, {lines.index('B=2') + 1}" in errors
