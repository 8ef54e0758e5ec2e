"""Whatever happens to the processes, the disk or the store, the next run gives the right tree."""

import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import psutil
import pytest
from daemons import Daemon
from world import Stall, commit, contents, eventually, finish, git, makefile, put, rounds, stamps

from coordinator.runtime.processes import CRASH_SIGNALS

COMPOSE = ("compose", "--json", "--target", "@2025Q2")
PATCH = "--- /dev/null\n+++ a\n@@ -0,0 +1 @@\n+a\n"


@pytest.fixture
def busy(world):
    """A world that uses every part of the store, and the tree that it must give."""
    large = random.Random(1).randbytes(300_000)
    put(
        world.delta,
        {"ports/net/ping/diffs/a.diff": PATCH, "ports/devel/lib/dragonfly/@any/big": large},
    )
    put(world.freebsd, {f"www/p{n}/Makefile": makefile(f"p{n}", "A_amd64=1") for n in range(60)})
    commit(world.freebsd)
    world.compose("--store", "right/store", "--output", "right/out", "--remote-cache", "remote")
    world.right = contents(world.home / "right/out")
    return world


def assert_recovers(world):
    assert world.compose().report["failed"] == []
    assert contents(world.out) == world.right


NOTE_WORKERS = """import sys
if "recipes.worker" in sys.orig_argv:
    with open(%r, "a") as file:
        file.write("started\\n")
"""


def kill_after(world, victim, seconds):
    """Runs a command, kills one of its processes, and returns whether that cut any work short."""
    command = {"gc": ("store", "gc", "--max-size", "600k"), "pull": ("cache", "pull", "remote")}
    arguments = command.get(victim, (*COMPOSE, "--output", world.out, "--jobs", "1"))
    workers = world.home / "workers"
    put(world.home, {"out": None} if victim == "gc" else {"store": None, "out": None})
    put(world.home, {"workers": "", "startup/sitecustomize.py": NOTE_WORKERS % str(workers)})
    if victim == "sync":
        world.run(*COMPOSE)
    with ExitStack() as stack:
        daemon = stack.enter_context(Daemon(world)) if victim == "daemon" else None
        process = world.start(*arguments, env={"PYTHONPATH": str(world.home / "startup")})
        if daemon or victim == "worker":
            eventually(lambda: daemon.status().requests if daemon else workers.read_text())
        time.sleep(seconds)
        with suppress(psutil.NoSuchProcess):
            top = psutil.Process(daemon.process.pid if daemon else process.pid)
            helpers = [child for child in top.children() if "-m" in child.cmdline()]
            for each in {"worker": helpers, "gc": [top, *helpers]}.get(victim, [top]):
                each.kill()
        run = finish(process, None if victim not in ("daemon", "worker") else 0)
    if victim == "worker":
        return workers.read_text().count("started") > 1
    return "building without the daemon" in run.stderr if daemon else run.status == -signal.SIGKILL


@pytest.mark.parametrize("seed", range(rounds(1, 34)))
def test_sigkill_at_random_moments(busy, seed):
    """Moments are spread over what a whole run takes here. A kill that is late is made sooner."""
    started = time.monotonic()
    busy.compose()
    pace, chance = time.monotonic() - started, random.Random(seed)
    for victim in ("gc", "cli", "sync", "worker", "daemon", "pull"):
        moment = pace * chance.uniform(0, 1)
        landed = any(kill_after(busy, victim, moment / 2**attempt) for attempt in range(10))
        assert landed, victim
        assert_recovers(busy)
        assert busy.fsck() == []


def flip(path, chance, times):
    data = bytearray(path.read_bytes())
    for _ in range(times):
        data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
    path.write_bytes(data)


DAMAGE = {
    "deleted": lambda path, _: path.unlink(),
    "garbage": lambda path, chance: path.write_bytes(chance.randbytes(path.stat().st_size)),
    "truncated": lambda path, _: os.truncate(path, path.stat().st_size // 2),
    "flipped": lambda path, chance: flip(path, chance, 300),
}


@pytest.mark.parametrize("seed", range(rounds(1, 12)))
@pytest.mark.parametrize("how", DAMAGE)
def test_damaged_files_in_the_store(busy, how, seed):
    shutil.copytree(busy.home / "right/store", busy.store)
    for path in [busy.store / "store.mdb", *(busy.store / "blobs").iterdir()]:
        DAMAGE[how](path, random.Random(seed))
    first = busy.compose(status=None)  # an LMDB that trusts its pages may crash, once
    assert first.status == 0 or (how == "flipped" and "error[E_STORE]" in first.stderr)
    assert first.status or contents(busy.out) == busy.right
    assert_recovers(busy)
    busy.fsck("--repair")
    assert busy.fsck() == []


def test_pages_that_kill_their_reader_cost_one_clear_error(world):
    world.compose()
    with Stall(world) as stall:
        process = world.start(*COMPOSE)
        stall.reached()
        os.truncate(world.store / "store.mdb", 0)  # its next read is a bus error
    assert "error[E_STORE]: this process crashed" in finish(process, 1).stderr
    run = world.compose()
    assert (run.codes, len(run.work["recomposed"])) == (["W_STORE_REPAIRED"], 3)
    run = world.compose()
    assert (run.codes, run.work["recipes_run"]) == ([], 0)


@pytest.mark.parametrize("number", CRASH_SIGNALS, ids=lambda number: number.name)
def test_a_crash_for_another_reason_costs_the_store_nothing(world, number):
    with Daemon(world) as daemon:
        daemon.compose()
        daemon.process.send_signal(number)
        assert daemon.process.wait(30) == -number
    assert (world.store / "crashes").stat().st_size
    run = world.compose()
    assert (run.codes, run.work["recipes_run"], world.fsck()) == ([], 0, [])


def test_a_daemon_goes_on_with_a_database_that_was_checked_after_another_s_crash(world, daemon):
    daemon.compose()
    with Stall(world) as stall:
        process = world.start(*COMPOSE, "--no-daemon")
        stall.reached()
        process.send_signal(signal.SIGABRT)
        process.wait(30)
    finish(process, 1)
    assert world.compose("--no-daemon").work["recomposed"] == ["net/ping"]
    report = daemon.compose()
    assert (report.diagnostics, report.work.recipes_run, world.fsck()) == ([], 0, [])


@pytest.mark.parametrize(
    "command",
    [
        COMPOSE,
        (*COMPOSE, "--remote-cache", "remote"),
        ("cache", "pull", "remote"),
        ("store", "stats"),
        ("store", "gc"),
        ("serve",),
    ],
    ids=" ".join,
)
def test_whoever_discards_the_database_says_so(world, command):
    world.compose()
    os.truncate(world.store / "store.mdb", 10_000)
    if command == ("serve",):
        with Daemon(world) as daemon:
            said = daemon.log
    else:
        run = world.run(*command)
        said = run.stderr
    assert said.count("a new one was started") == 1


def limited(which, value):
    return {"preexec_fn": lambda: resource.setrlimit(which, (value, value))}


def assert_clear(run):
    """The right tree, or one error that blames no port."""
    assert run.status == 0 or (len(run.codes), "failed" in run.report) == (1, False), run.stderr


def test_too_few_descriptors(busy):
    statuses = set()
    for most in range(12, 44, rounds(12, 1)):
        put(busy.home, {"store": None, "out": None})
        run = busy.compose(status=None, **limited(resource.RLIMIT_NOFILE, most))
        assert_clear(run)
        statuses.add(run.status)
        assert_recovers(busy)
    assert 1 in statuses


@contextmanager
def small_disk(path, kilobytes):
    path.mkdir(exist_ok=True)
    mount = ["mount", "-t", "tmpfs", "-o", f"size={kilobytes}k", "tmpfs", path]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs to mount a tmpfs of Linux")
    try:
        yield lambda: subprocess.run(["mount", "-o", "remount,size=64m", path], check=True)
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


@pytest.mark.parametrize(
    ("where", "kilobytes"), [("store", 360), ("out", 400), *rounds([], [("store", 8)])]
)
def test_a_full_disk(busy, where, kilobytes):
    with small_disk(busy.home / where, kilobytes) as make_room:
        run = busy.compose(status=None)
        assert_clear(run)
        assert "space" in run.stderr
        make_room()
        assert_recovers(busy)
        assert busy.fsck() == []


def test_upstream_objects_pruned_by_git(world):
    put(world.freebsd, {"net/ping/data": "only in a commit that is dropped"})
    commit(world.freebsd)
    world.run(*COMPOSE)
    git(world.freebsd, "reset", "--quiet", "HEAD^")
    git(world.freebsd, "reflog", "expire", "--expire=now", "--all")
    git(world.freebsd, "gc", "--quiet", "--prune=now")
    world.compose()
    assert world.read("net/ping/data") == "only in a commit that is dropped"


@pytest.mark.parametrize(
    "command", [COMPOSE, ("store", "gc"), ("store", "fsck"), ("cache", "pull", "r")]
)
def test_a_store_of_a_newer_format_is_refused_untouched(world, command):
    put(world.store, {"format": "dports-store 2\n", "store.mdb": "of the future"})
    before = stamps(world.store)
    assert "E_FORMAT_TOO_NEW" in world.run(*command, status=1).stderr
    assert stamps(world.store) == before


def test_four_processes_on_one_store(busy):
    """None gets past its one patch until all four have come to theirs."""
    (ready := busy.home / "ready").mkdir()
    env = busy.before_patching(
        f"open(f'{ready}/{{os.getppid()}}', 'w').close()\n"
        f"while len(os.listdir('{ready}')) < 4: time.sleep(0.01)"
    )
    processes = [busy.start(*COMPOSE, "--output", f"out{number}", env=env) for number in range(4)]
    for number, process in enumerate(processes):
        assert finish(process).codes == []
        assert contents(busy.home / f"out{number}") == busy.right
    assert (len(os.listdir(ready)), busy.fsck()) == (4, [])
