"""The command line: `build`, bad input, the terminal, the demo, and what the docs promise."""

import errno
import json
import os
import pty
import re
import shutil
import subprocess
import sys

import pytest
from world import PROJECT, Symlink, finish, git, makefile, put, stamps, texts

from coordinator import VERSION
from protocol.diagnostics import Code
from recipes.overlay.dsl.grammar import STATEMENTS


def test_build_prints_one_directory_per_label(world):
    labels = ["//devel/lib@2025Q2", "devel/lib:plan", "//net/...", "//Mk", "//...@2025q2"]
    port, plan, category, framework, whole = world.run(
        "build", *labels, "--target", "2025q2"
    ).stdout.split()
    assert texts(port)["Makefile"] == makefile("lib", "USES= gmake ssl")
    assert json.loads(texts(plan)["plan.json"])["steps"][0]["value"] == "ssl"
    assert sorted(texts(category)) == ["Makefile", "Makefile.inc", "ping/Makefile"]
    assert list(texts(framework)) == ["bsd.port.mk"]
    world.compose()
    assert texts(whole) == texts(world.out)


def test_the_tree_cache_is_checked_before_it_is_handed_out_again(world):
    path = world.run("build", "devel/lib@2025Q2").stdout.strip()
    right = texts(path)
    put(path, {"Makefile": "edited", "pkg-plist": None, "work/junk": ""})
    assert texts(world.run("build", "devel/lib@2025Q2").stdout.strip()) == right


def test_a_failed_label_keeps_its_line(world):
    world.overlay("net/ping", "mk unset ABSENT")
    failed, built = world.run(
        "build", "net/ping@2025Q2", "devel/lib@2025Q2", status=2
    ).stdout.splitlines()
    assert (failed, os.path.isdir(built)) == ("", True)


@pytest.mark.parametrize(
    ("label", "words"),
    [
        ("devel/tol", "did you mean `devel/tool`"),
        ("www/ping", "did you mean `net/ping`"),
        ("dvel/...", "did you mean `devel`"),
        ("net/old", "became net/ping on 2024-01-02"),
        ("net/gone", "removed on 2024-02-03 (Expired)"),
        ("devel/tool", "masks it"),
        ("net/ping:plan", "no overlay"),
        ("devel", "//devel/..."),
        ("devel/lib:other", "//category/port:plan"),
    ],
)
def test_an_unknown_label_is_explained(world, label, words):
    world.overlay("devel/tool", "type mask")
    run = world.run("build", f"{label}@2025Q2", status=1)
    assert (run.stdout, words in run.stderr) == ("", True), run.stderr


def test_bad_input_gets_one_message_and_harms_nothing(world):
    world.compose()
    put(world.home, {"file": "", "linked/ports/net": Symlink("../../delta/ports/devel")})
    (world.home / "broken/.git").mkdir(parents=True)
    git(world.home, "clone", "--quiet", "--bare", "freebsd", "bare")
    before = stamps(world.out)
    for arguments, code in [
        (["--freebsd-root", "absent"], "E_ROOT_INVALID"),
        (["--freebsd-root", "delta/ports/devel"], "E_ROOT_INVALID"),
        (["--freebsd-root", "broken"], "E_GIT"),
        (["--delta-root", "freebsd"], "E_ROOT_INVALID"),
        (["--delta-root", "bare"], "E_ROOT_INVALID"),
        (["--delta-root", "linked"], "E_ROOT_INVALID"),
        (["--lock-root", "absent"], "E_ROOT_INVALID"),
        (["--target", "@2030Q1"], "E_REVISION_MISSING"),
        (["--upstream-rev", "HEAD@{99}"], "E_REVISION_MISSING"),
        (["--target", "@2025Q5"], "E_TARGET_INVALID"),
        (["--origin", "devel"], "E_LABEL_INVALID"),
        (["--origin", "devel/absent"], "E_LABEL_UNKNOWN"),
        (["--output", "file/out"], "E_IO"),
        (["--store", "file/store"], "E_STORE"),
        (["--store", "freebsd/store"], "E_STORE"),
        (["--config", "date=today"], "E_USAGE"),
        (["--config", "novalue"], "E_USAGE"),
        (["--with-deps"], "E_USAGE"),
        (["devel/hello"], "E_USAGE"),
        (["--config", "dports.oracle=on"], "E_USAGE"),
        (["--config", "make.A B=1"], "E_USAGE"),
    ]:
        is_target = arguments[0] == "--target"
        options = {"target": arguments[1]} if is_target else {}
        run = world.compose(*([] if is_target else arguments), **options, status=1)
        assert (run.codes, len(run.stderr.splitlines())) == ([code], 2), arguments
    assert "--bogus" in world.compose("--bogus", status=1).stderr
    assert stamps(world.out) == before
    assert world.compose().work["recipes_run"] == 0


def test_a_missing_git_is_named(world):
    run = world.compose(env=world.without("git"), status=1)
    assert (run.codes, "`git`" in run.stderr) == (["E_TOOL_MISSING"], True)
    assert not world.out.exists()


def test_a_closed_pipe_is_quiet(world):
    process = world.start("compose", "--target", "@2025Q2", "--json")
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 1)


def read_terminal(descriptor):
    """Once the other end is closed, Linux fails with EIO where the BSDs read nothing."""
    try:
        return os.read(descriptor, 4096)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return b""


@pytest.mark.parametrize("no_colour", ["", "1"])
def test_a_terminal_gets_a_bar_and_colour(world, no_colour):
    world.overlay("net/ping", "mk unset ABSENT")
    env = world.wrap("git", "sleep 0.4") | {"TERM": "xterm", "NO_COLOR": no_colour}
    ours, theirs = pty.openpty()
    process = world.start("compose", "--target", "@2025Q2", stderr=theirs, env=env)
    os.close(theirs)
    screen = b""
    while chunk := read_terminal(ours):
        screen += chunk
    os.close(ours)
    assert "\x1b" not in finish(process, 2).stdout
    assert b"0:00:0" in screen
    assert (b"\x1b[31m" in screen) == (not no_colour)


def test_version_and_completion(world):
    assert world.run("--version").stdout == f"dports {VERSION}\n"
    assert "_DPORTS_COMPLETE" in world.run("completion", "bash").stdout
    env = {
        "_DPORTS_COMPLETE": "bash_complete",
        "COMP_WORDS": "dports build //dev",
        "COMP_CWORD": "2",
    }
    assert world.run(env=env).stdout.split() == ["plain,//devel/lib", "plain,//devel/tool"]


def test_the_demo_and_the_commands_that_it_suggests(bare_world):
    program = [os.path.join(os.path.dirname(sys.executable), "dports")]
    run = bare_world.run("demo", "a demo", program=program)
    shown, suggested = run.stdout.split("Try next:")
    assert re.findall(r"recomposed +(.*)", shown) == [
        "6 ports",
        "nothing",
        "1 port: security/dsniff",
    ]
    assert "1 overlay repaired" in run.stderr and run.stderr.count("FAILED: @main") == 1
    tried = subprocess.run(["sh", "-ec", suggested], capture_output=True, text=True)
    assert tried.returncode == 0, tried.stderr
    assert "USES= gmake ssl\nCONFIGURE_ARGS= --with-pcap --without-x\n" in tried.stdout
    assert "removed  net/semaphore\n" in tried.stdout
    assert "not empty" in bare_world.run("demo", "a demo", status=1).stderr


def test_the_docs_list_every_code_and_statement():
    codes = re.findall(r"(?m)^\| `([EW]_\w+)`", (PROJECT / "docs/diagnostics.md").read_text())
    codes += re.findall(r"(?m)^\| `(W_LINT_\w+)`", (PROJECT / "docs/checking.md").read_text())
    assert sorted(codes) == sorted(Code)
    manual = (PROJECT / "docs/overlays.md").read_text()
    assert [head for head in STATEMENTS if f"`{b' '.join(head).decode()} " not in manual] == []


@pytest.mark.parametrize("make", [name for name in ("make", "bmake") if shutil.which(name)])
def test_the_makefile_suits_both_makes(make, tmp_path):
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(PROJECT / name, tmp_path)
    environment = {"PATH": os.environ["PATH"]}
    plan = subprocess.run(
        [make, "-n", "demo", "test"], cwd=tmp_path, env=environment, capture_output=True
    )
    assert re.search(rb"(?s)-m venv .*dports demo .*pytest", plan.stdout), plan.stderr
