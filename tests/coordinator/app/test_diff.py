"""`dports diff` and `dports compose-report`."""

import shutil
import subprocess

import pytest
from world import Executable, commit, contents, git, put


def test_one_port_s_diff_applies_to_upstream(world):
    put(world.freebsd, {"devel/lib/no end": "a", "devel/lib/empty": ""})
    commit(world.freebsd)
    world.overlay(
        "devel/lib",
        "mk add USES ssl",
        "file remove empty",
        'text replace-once file "no end" from "a" to "b"',
    )
    put(world.delta, {"ports/devel/lib/dragonfly/@any/run": Executable("#!\n")})
    text = world.run("diff", "devel/lib@2025Q2").stdout
    assert "-USES=\tgmake\n+USES= gmake ssl\n" in text
    shutil.copytree(world.freebsd / "devel", world.home / "copy/devel")
    subprocess.run(["git", "apply"], input=text.encode(), cwd=world.home / "copy", check=True)
    world.compose()
    assert contents(world.home / "copy/devel/lib") == contents(world.out / "devel/lib")
    assert world.run("diff", "devel/tool@2025Q2").stdout == ""
    assert "became net/ping" in world.run("diff", "net/old@2025Q2", status=1).stderr
    world.overlay("devel/lib", "mk unset ABSENT")
    assert world.run("diff", "devel/lib@2025Q2", status=2).stdout == ""


def test_two_branches(world):
    for name in ("moved", "broken", "mended", "dropped"):
        world.port(f"www/{name}", *["A= 1"] * (name != "mended"))
    for name in ("moved", "broken", "mended"):
        world.overlay(f"www/{name}", "mk unset A")
    commit(world.freebsd)
    git(world.freebsd, "switch", "--quiet", "--create", "2025Q3")
    world.port("www/broken")
    for origin in ("www/mended", "www/last", "net/ping"):
        world.port(origin, "A= 1")
    moved = "www/moved|www/next|2025-06-01|Renamed\nwww/next|www/last|2025-06-02|Again\n"
    put(world.freebsd, {"www/moved": None, "www/dropped": None, "MOVED": moved})
    commit(world.freebsd)
    lines = world.run("diff", "@2025Q2", "2025q3").stdout.splitlines()
    assert lines[0].startswith("broken   www/broken  (ports/www/broken/overlay.dops:2:1: error[")
    assert lines[1:-1] == [
        "stale    www/moved  (moved to www/last)",
        "mended   www/mended",
        "added    www/last",
        "removed  www/dropped",
        "removed  www/moved",
        "changed  net/ping",
        "file     MOVED",
    ]
    assert world.run("diff", "@2025Q2", "@2025Q3", "--origins").stdout.split() == [
        "net/ping",
        "www/last",
        "www/mended",
    ]
    assert (
        "<summary>Removed (2)</summary>\n\n- `www/dropped`"
        in world.run("diff", "@2025Q2", "@2025Q3", "--markdown").stdout
    )
    assert "+A= 1\n" in world.run("diff", "@2025Q2", "@2025Q3", "net/ping").stdout
    assert not world.out.exists()


def test_since_and_affected(ports):
    def since():
        report = ports.ask("diff", "--since", "HEAD", "--affected").report
        commit(ports.delta)
        return report["changed"], report["affected"], bool(report["work"]["evaluated"])

    ports.slave("net/client", "devel/tool")
    ports.slave("www/client", "net/client")
    ports.port("www/user", "USES= x")
    put(
        ports.freebsd,
        {"Mk/Uses/x.mk": '.include "${PORTSDIR}/net/ping/v.mk"\n', "net/ping/v.mk": "A=1\n"},
    )
    put(ports.freebsd, {"www/client/Makefile": '.include "../../net/client/Makefile"\n'})
    ports.use_git()
    assert since() == ([], [], False)
    ports.overlay("devel/tool", "mk add A 1")
    assert since() == (["devel/tool"], ["net/client", "www/client"], False)
    put(ports.delta, {"special/Mk/replacements/Uses/ssl.mk": "\n"})
    assert since() == ([], ["devel/lib"], True)
    put(ports.delta, {"special/Mk/replacements/Uses/ssl.mk": ".error no\n"})
    assert since() == ([], ["devel/lib"], True)
    put(ports.delta, {"special": None})
    commit(ports.delta)
    ports.overlay("net/ping", 'text replace-once file v.mk from "1" to "2"')
    assert since() == (["net/ping"], ["www/user"], True)


@pytest.mark.parametrize(
    "arguments", [[], ["@main"], ["a/b", "c/d"], ["a/b", "--origins", "--markdown"]]
)
def test_what_is_no_comparison(plain_world, arguments):
    assert "E_USAGE" in plain_world.run("diff", *arguments, status=1).stderr


def test_compose_report(plain_world):
    world = plain_world
    world.overlay("net/gone")
    world.overlay("net/ping", "mk unset A", "mk unset B", "patch apply x.diff")
    put(world.delta, {"ports/net/ping/x.diff": "garbage"})
    put(world.home, {"saved": world.compose(status=2).stdout.encode("utf-16"), "junk": "[1]"})
    assert world.run("compose-report", "saved", "--top", "2").stdout.splitlines()[1:5] == [
        "top_error_codes: E_APPLY_MISSING_SUBJECT=2, E_COMPOSE_STALE_OVERLAY=1",
        "top_error_origins: net/ping(3), net/gone(1)",
        "top_failed_patches: x.diff(1)",
        "stale: count=1",
    ]
    assert world.run("compose-report", "saved", "--json").report["stale"]["origins"] == ["net/gone"]
    assert "is not a report" in world.run("compose-report", "junk", status=1).stderr


def test_three_dots_mean_the_merge_base(world):
    git(world.delta, "branch", "topic")
    world.overlay("devel/tool", "mk add USES theirs")
    commit(world.delta)
    git(world.delta, "switch", "--quiet", "topic")
    world.overlay("net/ping", "mk add USES ours")
    commit(world.delta)
    assert world.ask("diff", "--since", "master").report["changed"] == ["devel/tool", "net/ping"]
    for revision in ("master...", "master...HEAD"):
        assert world.ask("diff", "--since", revision).report["changed"] == ["net/ping"]
    checked = world.ask("check", "--oracle-profile", "off", "--changed-since", "master...")
    assert [row["origin"] for row in checked.report["ports"]] == ["net/ping"]

    unrelated = git(world.delta, "commit-tree", "-m", "alone", "HEAD^{tree}").strip()
    for revision, code in [
        *((each, "E_USAGE") for each in ("master..", "topic...master", "^master", "HEAD^!")),
        ("absent...", "E_REVISION_MISSING"),
        (f"{unrelated}...", "E_REVISION_MISSING"),
    ]:
        assert world.ask("diff", "--since", revision, status=1).codes == [code], revision
