"""Nobody waits for a lock of the store whose holder has died, and a wait can be interrupted.

Linux's LMDB recovers its own locks, so the kills prove most under `make oldest` and `make kills`,
whose LMDB locks with semaphores as it does on the BSDs.
"""

import os
import random
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from daemons import Daemon
from world import eventually, finish, makefile, put, rounds

from store import Store, Table, database

COMPOSE = ("compose", "--json", "--target", "@2025Q2")

# The real program, which sends itself a signal in the middle of its first commit.
SIGNAL_IN_COMMIT = """
import os, store.database
from coordinator.cli import dports
def sealed(rows, real=store.database._sealed):
    store.database._sealed = real
    for index, row in enumerate(real(rows)):
        if index == {row} % len(rows):
            os.kill(os.getpid(), {signal})
        yield row
store.database._sealed = sealed
dports()
"""

# What release 0.1.0 does to write: it takes LMDB's lock, and no lock of ours.
PLAIN_WRITER = """
import lmdb, sys
environment = lmdb.open(sys.argv[1], 1 << 30, subdir=False)
transaction = environment.begin(write=True)
print(flush=True)
sys.stdin.read()
"""

# It prints the number of each row that it has committed, and checks all that it wrote before.
BUSY_WRITER = """
import itertools, pathlib, sys
from store import Store, Table
with Store(pathlib.Path(sys.argv[1])) as store:
    for number in itertools.count():
        store.database.put(Table.NOTES, f"{sys.argv[2]} {number}".encode(), b"x" * 500)
        store.database.commit()
        for earlier in range(number + 1):
            assert store.database.get(Table.NOTES, f"{sys.argv[2]} {earlier}".encode())
        print(number, flush=True)
"""

# The rules of flock(2) on NFS: with a lock service, and for some paths without one.
NFS = """
import errno, fcntl, os, stat
def on_nfs(real):
    def lock(descriptor, how, *rest):
        status = os.fstat(descriptor)
        for path in {lockless!r}:
            if os.path.exists(path) and os.path.samestat(status, os.stat(path)):
                raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))
        read_only = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
        if how & fcntl.LOCK_EX and stat.S_ISREG(status.st_mode) and read_only:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        real(descriptor, how, *rest)
    return lock
fcntl.flock, fcntl.lockf = on_nfs(fcntl.flock), on_nfs(fcntl.lockf)
"""


def signalled_in_commit(world, number, row=0):
    program = [sys.executable, "-P", "-c", SIGNAL_IN_COMMIT.format(signal=int(number), row=row)]
    return world.start(*COMPOSE, "--no-daemon", program=program)


@contextmanager
def python(script, *arguments):
    command = [sys.executable, "-P", "-c", script, *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def test_kills_during_commits_never_hang_a_later_run(plain_world):
    world, chance = plain_world, random.Random(1)
    with Daemon(world) as daemon:
        daemon.compose()
        for number in range(rounds(2, 50)):
            world.overlay("net/ping", f"mk add USES n{number}")
            victim = signalled_in_commit(world, signal.SIGKILL, chance.randrange(1000))
            finish(victim, -signal.SIGKILL)
            run = world.compose("--no-daemon") if number % 2 else world.compose()
            assert (run.codes, run.report["daemon"]) == ([], number % 2 == 0)
            assert run.work["recomposed"] == ["net/ping"]  # nothing that was committed is lost
            assert world.read("net/ping/Makefile") == makefile("ping", f"USES= n{number}")
        assert daemon.compose().work.recipes_run == 0
    assert world.fsck() == []


@pytest.mark.parametrize("follows", [False, True])
def test_work_in_progress_survives_the_death_of_another_writer(plain_world, follows):
    with Store(plain_world.store) as store:
        committed = store.blobs.put(b"committed")
        store.database.commit()
        pending = store.blobs.put(b"pending")
        finish(signalled_in_commit(plain_world, signal.SIGKILL), -signal.SIGKILL)
        if follows:  # as a daemon does, every second
            plain_world.compose()
            store.database.follow()
    with Store(plain_world.store) as store:
        assert list(map(store.blobs.get, (committed, pending))) == [b"committed", b"pending"]


def test_writers_that_are_killed_at_random_lose_no_commit(tmp_path):
    keys, chance = [], random.Random(1)
    with Store(tmp_path) as store, python(BUSY_WRITER, tmp_path, "survivor") as survivor:
        for name in range(rounds(3, 50)):
            with python(BUSY_WRITER, tmp_path, name) as victim:
                for _ in range(chance.randint(1, 20)):
                    keys.append(b"%d %d" % (name, int(victim.stdout.readline())))
            keys.append(b"survivor %d" % int(survivor.stdout.readline()))
        assert survivor.poll() is None
        assert [key for key in keys if not store.database.get(Table.NOTES, key)] == []


@pytest.mark.parametrize("killed", [False, True], ids=["stuck", "killed"])
def test_a_writer_of_the_first_release_cannot_hang_us(tmp_path, monkeypatch, killed):
    monkeypatch.setattr(database, "_WRITE_LOCK_SECONDS", 0.5)
    with Store(tmp_path) as store:
        before = store.blobs.put(b"before")
        store.database.commit()
        with python(PLAIN_WRITER, store.database.path) as writer:
            writer.stdout.readline()
            if killed:
                writer.kill()
                writer.wait()
            after = store.blobs.put(b"after")
            store.database.commit()
    with Store(tmp_path) as store:
        assert list(map(store.blobs.get, (before, after))) == [b"before", b"after"]


def test_a_suspended_writer_keeps_out_neither_readers_nor_signals(plain_world):
    world = plain_world
    with Daemon(world) as daemon:
        daemon.compose()
        world.overlay("net/ping", "mk add USES new")
        writer = signalled_in_commit(world, signal.SIGSTOP)
        try:
            os.waitpid(writer.pid, os.WUNTRACED)
            assert world.run("store", "stats", "--json").report["counts"]["targets"]
            client = world.start("build", "--target", "@2025Q2", "net/ping")
            eventually(lambda: len(list((world.store / "trees").glob("*/Makefile"))) == 1)
            daemon.process.terminate()
            finish(daemon.process, None)
        finally:
            writer.send_signal(signal.SIGCONT)
        finish(writer)
        finish(client, None)
    assert (world.compose().codes, world.fsck()) == ([], [])


def test_a_run_that_waits_for_a_suspended_writer_can_be_interrupted(plain_world):
    world = plain_world
    writer = signalled_in_commit(world, signal.SIGSTOP)
    try:
        os.waitpid(writer.pid, os.WUNTRACED)
        waiter = world.start("build", "--target", "@2025Q2", "net/ping")
        eventually(lambda: any((world.store / "trees").glob("*/Makefile")))
        waiter.send_signal(signal.SIGINT)
        run = finish(waiter, None)
    finally:
        writer.send_signal(signal.SIGCONT)
    finish(writer)
    assert run.status and "if a dports process is suspended" in run.stderr
    assert (world.compose().codes, world.fsck()) == ([], [])


def on_nfs(world, *lockless):
    put(world.home, {"nfs/sitecustomize.py": NFS.format(lockless=list(map(str, lockless)))})
    return {"PYTHONPATH": str(world.home / "nfs")}


def test_a_store_and_an_output_on_nfs(plain_world):
    env = on_nfs(plain_world)
    assert plain_world.compose(env=env).codes == []
    plain_world.run("store", "gc", env=env)


@pytest.mark.parametrize("path", ["store/opening", "store/store.mdb-turns", "store", "out"])
def test_a_file_system_without_locks_is_named(plain_world, path):
    run = plain_world.compose(env=on_nfs(plain_world, plain_world.home / path), status=1)
    assert f"cannot lock {plain_world.home / path}" in run.stderr
    assert "local disk" in run.stderr


def test_a_daemon_on_a_file_system_without_locks_names_its_store(plain_world):
    env = on_nfs(plain_world, plain_world.store / "daemon/lock")
    with pytest.raises(AssertionError, match=f"cannot lock {plain_world.store}"):
        Daemon(plain_world, env=env)
