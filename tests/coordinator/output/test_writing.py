"""Each command that writes a user's files, under kills, signals and disks that refuse."""

import os
import random
import resource
import shutil
import signal
import tomllib
from collections import Counter
from contextlib import nullcontext

import pytest
from daemons import Daemon
from forks import run_forked
from interruptions import killed_at, signalled, system_calls
from world import DPORTS, contents, finish, git, makefile, put, rounds, texts

TARGET = ("--target", "@2025Q2")


def branch(world):
    world.overlay("devel/lib", "target @2025Q2", "mk add USES ssl")
    put(world.delta, {f"ports/net/ping/dragonfly/@2025Q2/patch-{name}": name for name in "abc"})
    return "migrate", "branch", "@2025Q2", "@2025Q3", "--write"


def convert(world):
    for origin in ("devel/tool", "net/ping"):
        put(world.delta / "ports" / origin, {"STATUS": "PORT\n", "Makefile.DragonFly": "A= 1\n"})
    put(world.delta, {"ports/devel/tool/diffs/REMOVE": "old\n"})
    return "migrate", "convert", "--write", *TARGET


def suggest(world):
    edited = makefile("lib", "USES= gmake ssl", "A= 1")
    put(world.home / "copy", {"Makefile": edited, "dragonfly/patch-a": "a", "files/b": "b"})
    return "migrate", "suggest", "devel/lib", "copy", "--write", *TARGET


def rebase(world):
    put(world.delta, {"ports/net/old/dragonfly/@any/patch-a": "a"})
    world.overlay("net/old", "mk add USES ssl")
    return "rebase", "--write", *TARGET


def prune(world):
    for name in "abc":
        world.overlay(f"www/{name}")
    put(world.delta, {"ports/www/b/overlay.toml": "removed_in = []\n"})
    return "migrate", "prune", "--write", *TARGET


def makesum(world):
    world.overlay("net/new", "type dport")
    files = {"Makefile": makefile("new"), "distinfo": "TIMESTAMP = 1\n"}
    put(world.delta / "ports/net/new/newport", files)
    put(world.home, {"distdir/new-1.0.tar.gz": "source"})
    return "makesum", "net/new", "--offline", "--distdir", "distdir", *TARGET


def dsl_apply(world):
    ops = "mk bump PORTREVISION\nfile copy files/a -> new/b\nfile remove files/a\n"
    put(world.delta / "port", {"Makefile": "PORTREVISION= 1\n", "files/a": "a"})
    put(world.home, {"ops.dops": f"port a/b\n{ops}"})
    return "dsl", "apply", "ops.dops", "--port-root", "delta/port", *TARGET


def init(world):
    return "init", "delta", *TARGET


def pin(world):
    world.use_git()
    put(world.delta, {"dports.workspace.toml": ""})
    return "compose", "--workspace", "delta", *TARGET


def index(world):
    put(world.delta, {"INDEX": "old\n"})
    return "index", "--output", "delta/INDEX", *TARGET


# Each sets a world up, and returns a command line that writes below its overlay root.
WRITERS = [branch, convert, suggest, rebase, prune, makesum, dsl_apply, init, pin, index]


def state(world):
    """Return the overlay root's files, less git's own and the time that `makesum` records."""
    return {
        name: (mode, text.partition("\n")[2] if name.endswith("distinfo") else text)
        for name, (mode, text) in contents(world.delta).items()
        if not name.startswith(".git/")
    }


def next_run(writer, arguments):
    """Return a command that reads what `writer` writes, and changes nothing more."""
    if writer is dsl_apply:
        return *arguments, "--dry-run"
    return "build", "net/ping", *TARGET


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
@pytest.mark.parametrize("writer", WRITERS)
def test_kills_at_random_system_calls(ports, writer):
    arguments, saved = writer(ports), ports.home / "saved"
    shutil.copytree(ports.delta, saved, symlinks=True)

    def reset():
        shutil.rmtree(ports.delta)
        shutil.copytree(saved, ports.delta, symlinks=True)

    old = state(ports)
    ports.run(*arguments)  # from now on the store is warm, and each run makes much the same calls
    new = state(ports)
    assert new != old
    reset()
    calls = system_calls(ports, arguments)
    # Most calls only load Python, so four kills in five are among those that write.
    at_journal = [
        n for n, (name, _, line) in enumerate(calls) if 'journal"' in line and "stat" not in name
    ]
    writing = calls[at_journal[0] : at_journal[-1] + 1]
    chance, tally = random.Random(writer.__name__), Counter()
    while tally["kills"] < rounds(2, 100):
        reset()
        name, number, line = chance.choice(calls if tally["kills"] % 5 == 4 else writing)
        if killed_at(ports, arguments, name, number) == 0:  # this run made fewer such calls
            tally["missed"] += 1
            assert tally["missed"] < 100
            continue
        left = state(ports)
        tally["kills"] += 1
        tally["left unfinished"] += left not in (old, new)
        command = list(next_run(writer, arguments))
        status, _, stderr = run_forked(command, ports.environment, ports.home)
        assert status in (0, 2), stderr
        assert state(ports) in (old, new), line
        tally["undone"] += b"W_EDIT_UNDONE" in stderr
        tally["old" if state(ports) == old else "new"] += 1
    print(f"\n{writer.__name__}: {dict(sorted(tally.items()))}")
    assert tally["left unfinished"] >= rounds(0, 30)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_an_interrupted_branch_loses_no_patch(world, number):
    arguments = branch(world)
    git(world.freebsd, "branch", "2025Q3")
    status = -number if number == signal.SIGKILL else 128 + number
    world.run(*arguments, program=signalled(number, 3), status=status)
    assert ("W_EDIT_UNDONE" in world.run(*arguments).stderr) == (number == signal.SIGKILL)
    old, new = (world.compose(target=each).report["tree"] for each in ("@2025Q2", "@2025Q3"))
    assert old == new
    assert not [name for name in state(world) if ".dports" in name]


def test_half_an_edit_of_a_newport_is_undone_by_a_compose(world):
    *arguments, port, flag, branch = dsl_apply(world)
    (world.delta / "ports/net/new").mkdir(parents=True)
    (world.home / port).rename(newport := world.delta / "ports/net/new/newport")
    old, killed = state(world), signalled(signal.SIGKILL, 2)
    world.run(*arguments, newport, flag, branch, program=killed, status=-signal.SIGKILL)
    assert state(world) != old
    assert ("W_EDIT_UNDONE" in world.compose().stderr, state(world)) == (True, old)


@pytest.mark.parametrize("reader", ["compose", "check", "daemon", "dsl"])
def test_no_reader_takes_half_an_edit(world, reader):
    arguments, old = suggest(world), state(world)
    command = {
        "check": ("check", "--oracle-profile", "off", *TARGET),
        "dsl": ("dsl", "plan", "delta/ports/devel/lib/overlay.dops"),
    }.get(reader, ("compose", *TARGET))

    def answer():
        run = world.run(*command, "--json")
        assert run.report.get("daemon", False) == (reader == "daemon")
        return run.lasting, "W_EDIT_UNDONE" in run.stderr

    with Daemon(world) if reader == "daemon" else nullcontext():
        before, _ = answer()
        world.run(*arguments, program=signalled(signal.SIGKILL, 2), status=-signal.SIGKILL)
        assert "ports/devel/lib/dragonfly/patch-a" in state(world)
        assert (answer(), state(world)) == ((before, True), old)


def test_a_reader_waits_for_a_writer_that_is_alive(world):
    arguments = suggest(world)
    writer = world.start(*arguments, program=signalled(signal.SIGSTOP, 2))
    try:
        os.waitpid(writer.pid, os.WUNTRACED)
        reader = world.start("build", "devel/lib", *TARGET)
        assert b"waiting for another run" in reader.stderr.readline()
    finally:
        writer.send_signal(signal.SIGCONT)
    finish(writer)
    assert texts(finish(reader).stdout.strip()) == texts(world.home / "copy")


def test_init_says_that_it_undid_an_edit(world):
    world.run(*suggest(world), program=signalled(signal.SIGKILL, 2), status=-signal.SIGKILL)
    assert "W_EDIT_UNDONE" in world.run(*init(world)).stderr


def test_a_reader_that_cannot_undo_stops(world):
    arguments = suggest(world)
    world.run(*arguments, program=signalled(signal.SIGKILL, 2), status=-signal.SIGKILL)
    put(world.delta, {"ports/devel/lib/dragonfly/patch-a": "mine"})
    assert world.compose(status=1).codes == ["E_EDIT_UNFINISHED"]
    assert not world.out.exists()


def test_an_op_is_applied_once_though_its_first_run_was_killed(bare_world):
    arguments = dsl_apply(bare_world)
    bare_world.run(*arguments, program=signalled(signal.SIGKILL, 3), status=-signal.SIGKILL)
    bare_world.run(*arguments)
    assert texts(bare_world.delta / "port") == {"Makefile": "PORTREVISION= 2\n", "new/b": "a"}


@pytest.mark.parametrize(
    ("writer", "folder"), [(convert, "ports/devel/tool/diffs"), (dsl_apply, "port/files")]
)
def test_a_read_only_folder_leaves_every_file_as_it_was(ports, writer, folder):
    program = DPORTS
    if not os.geteuid():
        if not shutil.which("setpriv"):
            pytest.skip("root may write anywhere, and there is no setpriv to give that up")
        program = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override", *DPORTS]
    arguments, old = writer(ports), state(ports)
    (ports.delta / folder).chmod(0o555)
    run = ports.run(*arguments, program=program, status=1)
    (ports.delta / folder).chmod(0o755)
    assert state(ports) == old
    assert f"{folder}/" in run.stderr and ".dports" not in run.stderr


@pytest.mark.parametrize("home", ["delta", "delta/new/place"])
def test_init_on_a_full_disk_leaves_nothing(plain_world, home):
    old = state(plain_world)
    run = plain_world.run(
        "init", home, status=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
    )
    assert ("E_IO" in run.stderr, state(plain_world)) == (True, old)


def test_init_leaves_the_environment_s_store_out(plain_world):
    plain_world.run("init")
    written = tomllib.loads((plain_world.home / "dports.workspace.toml").read_text())
    assert ("freebsd_root" in written, "store" in written) == (True, False)


@pytest.mark.parametrize("writer", [branch, suggest, prune, makesum, dsl_apply, index])
def test_a_file_that_is_rewritten_keeps_its_mode(ports, writer):
    arguments = writer(ports)
    for name in state(ports):
        (ports.delta / name).chmod(0o770)
    old = state(ports)
    ports.run(*arguments)
    rewritten = [new for name, new in state(ports).items() if old.get(name, new) != new]
    assert {mode for mode, _ in rewritten} == {"0o770"}
