"""The daemon's life, and its clients."""

import os
import signal
import socket
import stat
import subprocess
import sys
from contextlib import contextmanager
from typing import get_args

import psutil
import pytest
from daemons import COORD, Daemon
from world import (
    Executable,
    Stall,
    World,
    commit,
    contents,
    eventually,
    finish,
    git,
    makefile,
    put,
    rounds,
    texts,
)

from coordinator import api
from coordinator.app.commands import HANDLERS
from coordinator.daemon import address, wire
from protocol.framing import frame

COMPOSE = ("compose", "--json", "--target", "@2025Q2")


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_dports_uses_the_daemon_and_works_alike_without_it(world, daemon):
    world.overlay("net/ping", "mk unset ABSENT")
    served = world.compose(status=2, umask=0o077)
    alone = world.compose("--no-daemon", "--store", "other", "--output", "out2", status=2)
    assert (served.report["daemon"], alone.report["daemon"]) == (True, False)
    assert served.lasting == alone.lasting | {"output_path": str(world.out)}
    assert (served.work, served.stderr) == (alone.work, alone.stderr)
    assert contents(world.out) == contents(world.home / "out2")
    assert not world.compose("--no-daemon", status=2).report["daemon"]
    refused = [
        world.run("build", "devel/tol@2025Q2", *flag, status=1) for flag in ([], ["--no-daemon"])
    ]
    assert refused[0] == refused[1]
    assert "E_LABEL_UNKNOWN" in daemon.log


def test_paths_and_git_settings_are_the_clients(world, daemon):
    put(world.home, {"ignore": "junk\n", "config": f"[core]\nexcludesFile={world.home}/ignore\n"})
    put(world.freebsd, {"devel/tool/junk": ""})
    daemon.settle()
    arguments = (*COMPOSE, "--delta-root", ".", "--output", "../here")
    assert world.run(*arguments, cwd=world.delta).report["upstream"]["dirty"]
    run = world.run(*arguments, cwd=world.delta, env={"GIT_CONFIG_GLOBAL": f"{world.home}/config"})
    assert (run.report["daemon"], run.report["upstream"]["dirty"]) == (True, False)
    assert list(texts(world.home / "here/devel/tool")) == ["Makefile"]


def test_the_client_loads_no_engine(world, daemon):
    loaded = world.compose(env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    names = {line.rpartition("|")[2].strip().partition(".")[0] for line in loaded.splitlines()}
    assert "click" in names
    assert not names & {"anyio", "asyncio", "lmdb", "rich", "store", "recipes"}


def test_status_a_second_serve_and_stop(world, daemon):
    pid = daemon.process.pid
    assert f"process {pid}" in daemon.coord("status").stdout
    assert f"process id {pid} already holds" in daemon.coord("serve", status=1).stderr
    assert world.compose().report["daemon"]
    workers = daemon.status().workers
    daemon.coord("stop")
    assert workers
    assert all(map(gone, workers))
    assert daemon.process.wait(10) == 0
    assert "no daemon" in daemon.coord("status", status=1).stdout
    assert "no daemon" in daemon.coord("stop").stdout


def test_a_killed_daemon_leaves_no_worker_and_blocks_nothing(world, daemon):
    workers = eventually(lambda: daemon.status().workers)
    daemon.process.kill()
    eventually(lambda: all(map(gone, workers)))
    assert (world.store / "daemon/socket").exists()
    run = world.compose()
    assert (run.report["daemon"], run.stderr) == (False, "")
    with Daemon(world):
        assert world.compose().report["daemon"]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_client_finishes_what_an_ended_daemon_began(world, how):
    with Stall(world) as stall, Daemon(world) as daemon:
        process = world.start(*COMPOSE, "--output", world.out)
        stall.reached()
        family = [child.pid for child in psutil.Process(daemon.process.pid).children(True)]
        daemon.process.send_signal(how)
        assert daemon.process.wait(30) == (0 if how == signal.SIGTERM else -how)
        if how == signal.SIGTERM:
            eventually(lambda: all(map(gone, family)))
    run = finish(process)
    assert (run.report["daemon"], world.read("net/ping/a")) == (False, "a\n")
    assert "building without the daemon" in run.stderr


def test_ctrl_c_cancels_one_request_and_not_the_one_that_waits_for_it(world):
    with Stall(world) as stall, Daemon(world) as daemon:
        first = world.start(*COMPOSE, "--output", "abandoned")
        stall.reached()
        second = world.start(*COMPOSE, "--output", world.out)
        eventually(lambda: daemon.status().active == 2)
        first.send_signal(signal.SIGINT)
        finish(first, 130)
        eventually(lambda: daemon.status().active == 1)
        stall.release()
        assert finish(second).report["daemon"]
    assert (world.read("net/ping/a"), (world.home / "abandoned").exists()) == ("a\n", False)


def test_ctrl_c_ends_a_slow_git_filter_found_on_the_client_s_path(world, daemon):
    put(world.home, {"bin/slow": Executable(f"#!/bin/sh\ntouch {world.home}/started; sleep 600")})
    put(world.freebsd, {".git/info/attributes": "MOVED filter=slow\n"})
    git(world.freebsd, "config", "filter.slow.clean", "slow")
    os.utime(world.freebsd / "MOVED", (0, 0))
    process = world.start(*COMPOSE, env={"PATH": f"{os.environ['PATH']}:{world.home}/bin"})
    eventually((world.home / "started").exists)
    assert daemon.status().active
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    eventually(lambda: not daemon.status().active)


def test_a_daemon_under_nohup_and_a_strict_umask(world):
    def ignore_hangups():
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    with Daemon(world, preexec_fn=ignore_hangups, umask=0o077) as daemon:
        daemon.process.send_signal(signal.SIGHUP)
        assert world.compose().report["daemon"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in (world.out, world.out / "net")} == {0o755}


def test_messages_reach_the_client_while_its_request_runs(world):
    with Stall(world) as stall, Daemon(world):
        world.out.mkdir()
        first = world.start(*COMPOSE, "--output", world.out)
        stall.reached()
        second = world.start(*COMPOSE, "--output", world.out)
        assert b"waiting for another run" in second.stderr.readline()
        stall.release()
        finish(first)
        assert finish(second).work["recipes_run"] == 0


def test_a_dead_worker_is_replaced(world, daemon):
    (worker,) = eventually(lambda: daemon.status().workers)
    os.kill(worker, signal.SIGKILL)
    assert world.compose().report["daemon"]
    assert daemon.status().workers not in ([], [worker])


def test_other_code_or_another_git_gets_no_answer_from_the_daemon(world, daemon):
    put(world.freebsd, {"devel/tool/Makefile": "BROKEN_amd64=1\n"})
    world.compose()
    other = world.other_release()
    run = world.compose(env=other)
    assert (run.report["daemon"], world.read("devel/tool/Makefile")) == (False, "BROKEN_riscv=1\n")
    assert "other code" in run.stderr
    assert "another `git`" in world.compose(env=world.wrap("git", "")).stderr
    daemon.coord("stop", env=other)
    assert daemon.process.wait(10) == 0


def test_a_daemon_outlives_its_database_but_not_its_store(world, daemon):
    daemon.settle()
    put(world.store, {"store.mdb": None})
    assert daemon.compose().diagnostics == []
    os.rename(world.store, world.home / "discarded")
    assert not world.compose().report["daemon"]
    assert daemon.process.wait(30) == 0


def test_a_store_may_be_deeper_than_a_socket_s_path(world):
    world.store = world.home / ("deep" * 40) / "store"
    world.environment["DPORTS_STORE"] = str(world.store)
    with Daemon(world):
        assert world.run(*COMPOSE, "--output", "relative").report["daemon"]
    assert (world.home / "relative/Makefile").exists()


def test_serve_refuses_what_is_not_a_store(world):
    assert "E_STORE" in world.run("serve", "--store", "delta", program=COORD, status=1).stderr
    assert not (world.delta / "daemon").exists()


def test_only_the_owner_can_connect(world, daemon):
    home = world.store / "daemon"
    assert [stat.S_IMODE(path.stat().st_mode) for path in (home, home / "socket")] == [0o700, 0o600]


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to connect as another user")
@pytest.mark.skipif(not hasattr(socket, "SO_PEERCRED"), reason="needs SO_PEERCRED")
def test_another_user_is_not_served_even_if_the_modes_let_them_in(world, daemon):
    home = world.store / "daemon"
    for path in (home, home / "socket"):
        path.chmod(0o777)
    call = frame(wire.DaemonCall(wire.identity(), "stop"))
    script = (
        "import os, socket; os.seteuid(65534); s = socket.socket(socket.AF_UNIX)\n"
        f"s.connect('socket')\ntry: s.send({call!r}); print(s.recv(99))\n"
        "except ConnectionError: print(b'')"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=home) == b"b''\n"
    assert daemon.status()


def test_bad_clients_are_dropped_and_others_do_not_notice(world, daemon):
    right = frame(wire.DaemonCall(wire.identity(), "serve", b"\xc1 is no request"))
    sent = [b"GET / HTTP/1.0\r\n\r\n", b"\0\0\0\3\xc1\xc1\xc1", frame([1]), right, right[:9], b""]
    connections = [address.connect(bytes(world.store), 60) for _ in sent]
    for connection, data in zip(connections, sent, strict=True):
        connection.sendall(data)
    assert world.compose().report["daemon"]
    for connection in connections:
        with connection:
            assert connection.recv(100) == b""
    assert daemon.log.count("dropped a client") == len(sent)
    assert "over the frame limit" in daemon.log


def test_sixteen_clients_get_right_results_and_share_every_run(world, daemon):
    put(world.freebsd, {f"www/p{n}/Makefile": makefile(f"p{n}") for n in range(300)})
    commit(world.freebsd)
    git(world.freebsd, "branch", "main")
    put(world.freebsd, {"www/p7/Makefile": makefile("newer")})
    commit(world.freebsd)
    jobs = [("--target", target, "--output", target) for target in ("@2025Q2", "@main")]
    alone = [world.run("compose", "--json", *job, "--store", "alone") for job in jobs]
    expected = [contents(world.home / job[-1]) for job in jobs]
    put(world.home, {job[-1]: None for job in jobs})

    daemon.process.send_signal(signal.SIGSTOP)  # so that all are there at once
    clients = [world.start("compose", "--json", *job) for job in jobs * 8]
    try:
        for process in clients:
            eventually(psutil.Process(process.pid).net_connections, "unix")
    finally:
        daemon.process.send_signal(signal.SIGCONT)
    runs = list(map(finish, clients))
    assert all(run.report["daemon"] for run in runs)
    assert [run.lasting for run in runs] == [run.lasting for run in alone] * 8
    assert [contents(world.home / job[-1]) for job in jobs] == expected
    ran = [sum(run.work["recipes_run"] for run in each) for each in (runs, alone)]
    assert ran[0] == ran[1]


def test_one_daemon_serves_several_roots(world, daemon, tmp_path_factory):
    other = World(tmp_path_factory.mktemp("other"))
    put(other.freebsd, {"devel/lib/Makefile": "other\n"})
    for _ in range(2):
        assert other.compose("--store", world.store).report["daemon"]
        assert world.compose().report["daemon"]
    assert other.read("devel/lib/Makefile") == "other\n"
    assert world.read("devel/lib/Makefile") == makefile("lib", "USES= gmake ssl")


@contextmanager
def held_up_by_a_hook(world):
    """While this lasts, the world's own workspace has a compose that waits in a hook."""
    script = f"touch {world.home}/started; until [ -e {world.home}/go ]; do sleep 0.05; done"
    hook = '[[hook]]\nrecipe = "//local:slow"\nafter = "net/ping"'
    world.workspace(world.recipe("slow", script), hook)
    process = world.start(*COMPOSE)
    try:
        eventually((world.home / "started").exists)
        yield
        assert process.poll() is None
    finally:
        (world.home / "go").touch()
        run = finish(process)
    assert run.report["daemon"]


@pytest.mark.parametrize("command", [COMPOSE, ("build", "--json", "//local:quick")])
def test_a_slow_hook_holds_up_no_other_workspace(world, command, tmp_path_factory):
    """One wants the same targets, and the other wants a turn to run a recipe."""
    other = World(tmp_path_factory.mktemp("other"))
    other.port("net/ping")
    other.workspace(other.recipe("quick", ""))
    with Daemon(world, "--jobs", "1"), held_up_by_a_hook(world):
        assert other.run(*command, "--store", world.store).report["daemon"]


def test_a_collection_that_a_slow_hook_holds_up_holds_up_nobody_else(world):
    with Daemon(world, "--max-size", "1M") as daemon:
        with held_up_by_a_hook(world):
            put(world.store, {"blobs/stray": bytes(range(256)) * 8000})
            world.run("build", "devel/lib")
            eventually(lambda: "put off" in daemon.log)
            assert world.run("build", "--json", "devel/tool").report["daemon"]
        eventually(lambda: "collected the store" in daemon.log)
    assert not (world.store / "blobs/stray").exists()


def test_requests_leave_no_descriptor_thread_or_process_behind(world, daemon):
    process, marks = psutil.Process(daemon.process.pid), []
    daemon.settle()
    for number in range(count := rounds(30, 2000)):
        world.overlay("devel/lib", f"mk add USES n{number // 2}")
        daemon.compose()
        if number in (count // 2, count - 1):
            eventually(lambda: not daemon.status().active)
            marks.append((process.num_fds(), len(process.children()), process.num_threads()))
    early, late = marks
    assert late[0] <= early[0] + 1  # that of the last call may still be open
    assert late[1] == early[1]
    assert late[2] <= early[2] + 2  # the pool's idle threads come and go


def test_the_daemon_can_decode_every_request_that_has_a_handler():
    assert set(get_args(api.AnyRequest)) == {*HANDLERS, api.WatchCompose}
