"""Text stays text: in INDEX, in SUBDIR lists, in Markdown and on the terminal."""

import pytest
from world import makefile, put


def test_a_value_forges_no_field_or_row_of_the_index(ports):
    ports.port("net/ping", "COMMENT= a|b${.newline}c", "PORTVERSION= 1 2", "WWW= x|y")
    rows = [row.split("|") for row in ports.run("index", "--target", "@2025Q2").stdout.splitlines()]
    assert list(map(len, rows)) == [13] * 3
    assert (rows[2][0], rows[2][3], rows[2][9]) == (r"ping-1\x202", r"a\x7cb\nc", r"x\x7cy")


def test_control_characters_are_escaped_in_all_that_is_printed(ports):
    ports.port("net/ping", "RUN_DEPENDS= x:net/\x1b[2J\x1b[31mq")
    for command in (["deps", "net/ping"], ["show", "net/ping", "RUN_DEPENDS"]):
        run = ports.run(*command, "--target", "@2025Q2")
        assert "\x1b" not in run.stdout + run.stderr
        assert r"net/\x1b[2J\x1b[31mq" in run.stdout


@pytest.mark.parametrize(
    "origin", ["net/a copy", "net/a\nb", "net/$a", "n#t/a", "MOVED/a", "net/Makefile"]
)
def test_a_name_that_a_tree_cannot_hold_is_refused(plain_world, origin):
    plain_world.compose()
    put(plain_world.delta, {f"ports/{origin}/newport/Makefile": makefile("a")})
    if origin not in ("MOVED/a", "net/Makefile"):
        put(plain_world.out, {f"{origin}/Makefile": "from an earlier release"})
    codes = plain_world.compose(status=2).codes
    assert [code for code in codes if code[0] == "E"] == ["E_COMPOSE_INVALID_NAME"]
    assert plain_world.read("net/Makefile") == "SUBDIR += ping\n"
    assert plain_world.read("Makefile") == "SUBDIR += devel\nSUBDIR += net\n"


def test_markdown_keeps_text_inside_its_code(world):
    def markdown(*arguments):
        return world.run("diff", *arguments, "--markdown", "--target", "@2025Q2").stdout

    put(world.delta, {"special/Mk/replacements/a``<b>": ""})
    assert "- ``` Mk/a``<b> ```\n" in markdown("--since", "HEAD")
    put(world.freebsd, {"net/ping/pkg-message": "`````\nb\n"})
    world.overlay("net/ping", 'text line-remove file pkg-message exact "b"')
    lines = markdown("net/ping").splitlines()
    assert (lines[0], lines[-1]) == ("``````diff", "``````")


def test_a_deep_report_is_called_no_report(bare_world):
    put(bare_world.home, {"saved": '{"ok": false, "x": ' + "[" * 100_000 + "]" * 100_000 + "}"})
    assert "is not a report" in bare_world.run("compose-report", "saved", status=1).stderr
