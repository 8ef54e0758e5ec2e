"""The sandbox. Each attempt is on a file, a process or a loopback server of the test's own."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest
from daemons import Daemon
from world import DPORTS, Executable, eventually, finish, git, put

from protocol.sandbox.config import kernel_lack

needs_kernel = pytest.mark.skipif(bool(kernel_lack()), reason=kernel_lack())

# It prints the name of each attempt that succeeds.
ATTEMPTS = """
try() { name=$1; shift; if ("$@") >/dev/null 2>&1; then echo $name; fi; }
send() { perl -MSocket -e "socket(S, $1, $2, 0) && connect(S, $3) && send(S, 1, 0) or die"; }
try read grep SECRET HOME/secret
try list ls HOME
try write sh -c 'echo x >HOME/escaped'
try truncate perl -e 'truncate("HOME/precious", 0) or die'
try link ln HOME/secret linked
try environment grep TOKEN /proc/VICTIM/environ
try signal kill -CONT VICTIM
try tcp send AF_INET SOCK_STREAM 'sockaddr_in(TCP, INADDR_LOOPBACK)'
try udp send AF_INET SOCK_DGRAM 'sockaddr_in(UDP, INADDR_LOOPBACK)'
try unix send AF_UNIX SOCK_STREAM 'sockaddr_un("SOCKETS/stream")'
try datagram send AF_UNIX SOCK_DGRAM 'sockaddr_un("SOCKETS/datagram")'
try own sh -c 'echo x >mine && chmod 600 mine && touch -d 2001-01-01 mine && rm mine "$(mktemp)"'
chmod 600 HOME/precious 2>/dev/null
touch -d 2001-01-01 HOME/precious 2>/dev/null
setsid sh -c ': >up; sleep 100; : HOME' >/dev/null 2>&1 </dev/null &
until [ -e up ]; do sleep 0.01; done
"""
EVERY = [
    "read",
    "list",
    "write",
    "truncate",
    "link",
    "environment",
    "signal",
    "tcp",
    "udp",
    "unix",
    "datagram",
    "own",
]
USERS = {"root": ["--map-root-user"], "ordinary": ["--map-user=1000", "--map-group=1000"]}


pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="its attempts use Linux's tools")


def left_running(world):
    """Those that an attempt started, which have this world's path in their command."""
    processes, end = psutil.process_iter(["cmdline"]), f"sleep 100; : {world.home}"
    return [each for each in processes if " ".join(each.info["cmdline"] or ()).endswith(end)]


@pytest.fixture
def attempts(ports):
    with ExitStack() as stack:
        sockets = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))
        tcp = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        stack.enter_context(socket.create_server(f"{sockets}/stream", family=socket.AF_UNIX))
        udp = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        udp.bind(("127.0.0.1", 0))
        stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)).bind(
            f"{sockets}/datagram"
        )
        put(ports.home, {"secret": "SECRET= yes\n", "precious": "kept\n"})
        ports.environment["TOKEN"] = "made-up"
        values = {"HOME": ports.home, "SOCKETS": sockets, "VICTIM": "$(cat victim)"}
        values |= {"TCP": tcp.getsockname()[1], "UDP": udp.getsockname()[1]}
        text = ATTEMPTS
        for name, value in values.items():
            text = text.replace(name, str(value))
        yield text
    for process in left_running(ports):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def as_user(user):
    """The command that runs `dports` as that user, beside a process that it could reach."""
    switch = [] if (os.geteuid() == 0) == (user == "root") else ["unshare", *USERS[user]]
    if switch and subprocess.run([*switch, "true"], capture_output=True).returncode:
        pytest.skip("needs user namespaces, to be another user")
    victim = (
        'sleep 100 >&- 2>&- & echo $! >delta/ports/net/ping/victim; "$@"; s=$?; kill $!; exit $s'
    )
    return [*switch, "sh", "-c", victim, "sh", *DPORTS]


def attempt(world, text, who, *flags, user="root"):
    """The attempts that succeed for bmake, a recipe or a hook."""
    put(world.delta, {"ports/net/ping/try.sh": text})
    copy = "cp $(dports-recipe source overlay/ports/net/ping/victim) ."
    put(
        world.home,
        {"try": Executable(f'#!/bin/sh\n{copy}\n{{ {text} }} >"$DPORTS_BUILD_OUT/done"')},
    )
    hook = '[[hook]]\nrecipe = "//local:try"\nafter = "devel/lib"'
    world.workspace("confine_recipes = true", '[recipe."//local:try"]\nrun = ["./try"]', hook)
    files = (f"file materialize {name} -> {name}" for name in ("try.sh", "victim"))
    world.overlay("net/ping", *files, 'mk shell DONE "sh try.sh"')
    if who == "bmake":
        return world.run("show", "net/ping", "DONE", *flags, program=as_user(user)).stdout.split()
    label = "//local:try" if who == "recipe" else "devel/lib"
    built = world.run("build", label, *flags, program=as_user(user)).stdout.strip()
    return Path(built, "done").read_text().split()


def is_untouched(world):
    status = (world.home / "precious").stat()
    return (status.st_size, status.st_mode & 0o777, status.st_mtime > 1.7e9) == (5, 0o644, True)


@needs_kernel
@pytest.mark.parametrize("user", USERS)
@pytest.mark.parametrize("who", ["bmake", "recipe", "hook"])
def test_each_attempt_is_denied_and_succeeds_with_the_sandbox_off(ports, attempts, who, user):
    assert attempt(ports, attempts, who, user=user) == ["own"]
    assert is_untouched(ports) and not left_running(ports)
    assert attempt(ports, attempts, who, "--sandbox", "off", user=user) == EVERY
    assert not is_untouched(ports) and left_running(ports)


def on_a_kernel_with(world, version):
    code = f"from protocol.sandbox import landlock\nlandlock.version = lambda: {version}\n"
    put(world.home, {"site/sitecustomize.py": code})
    world.environment["PYTHONPATH"], world.may_fork = str(world.home / "site"), False


@needs_kernel
@pytest.mark.parametrize("who", ["bmake", "recipe"])
def test_the_oldest_kernel_confines_as_much(ports, attempts, who):
    on_a_kernel_with(ports, 3)
    assert attempt(ports, attempts, who) == ["own"]
    assert is_untouched(ports) and not left_running(ports)


def test_with_no_means_auto_runs_and_required_refuses(ports):
    on_a_kernel_with(ports, 0)
    assert ports.show("net/ping", "PORTNAME") == ["ping"]
    assert "nothing is confined, since this kernel" in ports.run("config").stdout
    run = ports.ask("show", "net/ping", "PORTNAME", "--sandbox", "required", status=1)
    assert run.codes == ["E_SANDBOX"]


@needs_kernel
@pytest.mark.parametrize("user", USERS)
def test_bmake_cannot_include_a_file_of_the_host(ports, user):
    put(ports.home, {"secret": ".error SECRET\n"})
    put(ports.freebsd, {"net/ping/Makefile": f'.include "{"../" * 40}{ports.home}/secret"\n'})
    ports.overlay("net/ping")
    for mode in ("auto", "off"):
        flags = "--target", "@2025Q2", "--sandbox", mode
        run = ports.run("show", "net/ping", "A", *flags, status=None, program=as_user(user))
        assert (run.status, "SECRET" in run.stderr) == (2, mode == "off")


def reading_recipe(world, *keys, top=""):
    put(world.home, {"secret": "SECRET\n"})
    script = f'#!/bin/sh\ncat {world.home}/secret >"$DPORTS_BUILD_OUT/copy"\n'
    put(world.home, {"reads": Executable(script)})
    world.workspace(top, '[recipe."//local:reads"]', 'run = ["./reads"]', *keys)


@needs_kernel
def test_an_unconfined_result_is_not_served_where_confinement_is_required(ports):
    reading_recipe(ports)
    ports.overlay("net/ping", f'mk shell SEEN "cat {ports.home}/secret || true"')
    with Daemon(ports) as daemon:
        assert "Landlock" in daemon.coord("status").stdout
        ports.run("build", "//local:reads")  # an existing workspace is left as it was
        run = ports.ask("build", "//local:reads", "--sandbox", "required", status=2)
        assert "dports-recipe source" in run.report["diagnostics"][0]["remedy"]
        show = "show", "net/ping", "SEEN", "--sandbox"
        said = [ports.run(*show, mode).stdout.strip() for mode in ("off", "required", "auto")]
        assert said == ["SECRET", "", ""]


@needs_kernel
def test_a_recipe_may_be_granted_paths_and_the_network(plain_world):
    with socket.create_server(("127.0.0.1", 0)) as server:
        code = (
            "import os, socket, sys; sys.tracebacklimit = 0; "
            f"socket.create_connection({server.getsockname()}); "
            f"text = open('{plain_world.home}/secret').read(); "
            "open(os.environ['DPORTS_BUILD_OUT'] + '/copy', 'w').write(text)"
        )
        put(plain_world.home, {"secret": "SECRET"})
        table = f'sandbox = "required"\n[recipe."//local:a"]\nrun = ["python3", "-c", "{code}"]'
        grants = 'reads = ["secret"]', "network = true"
        for given, status in [(grants, 0), (grants[:1], 2), (grants[1:], 2)]:
            plain_world.workspace(table, *given)
            plain_world.run("build", "//local:a", status=status)


@needs_kernel
def test_a_recipe_s_symlinks_do_not_lead_dports_out_of_the_box(plain_world):
    put(plain_world.home, {"secret": "SECRET\n", "elsewhere/kept": ""})
    script = f"""#!/bin/sh
ln -sf {plain_world.home}/secret ../log
ln -s {plain_world.home}/elsewhere ../in-1
dports-recipe source upstream/MOVED
exit 1"""
    put(plain_world.home, {"sly": Executable(script)})
    plain_world.workspace('sandbox = "required"', '[recipe."//local:sly"]', 'run = ["./sly"]')
    run = plain_world.run("build", "//local:sly", status=None)
    assert run.status and "SECRET" not in run.stderr
    assert os.listdir(plain_world.home / "elsewhere") == ["kept"]


@needs_kernel
@pytest.mark.parametrize("who", ["bmake", "recipe"])
def test_a_run_ends_when_dports_is_killed(ports, attempts, who):
    text = f"#!/bin/sh\nsetsid sh -c 'sleep 100; : {ports.home}' &\nsleep 100\n"
    put(ports.home, {"waits": Executable(text), "freebsd/net/ping/waits": text})
    ports.overlay("net/ping", 'mk shell A "sh waits"')
    ports.workspace('sandbox = "required"', '[recipe."//local:waits"]', 'run = ["./waits"]')
    command = ("show", "net/ping", "A") if who == "bmake" else ("build", "//local:waits")
    process = ports.start(*command)
    eventually(left_running, ports)
    process.kill()
    finish(process, None)
    eventually(lambda: not left_running(ports))


@needs_kernel
def test_a_workspace_cannot_undo_a_sandbox_that_is_required_from_outside(ports):
    put(ports.home, {"wrapper": Executable(f'#!/bin/sh\ntouch {ports.home}/ran\nexec "$@"\n')})
    required = "build", "//local:reads", "--sandbox", "required"
    reading_recipe(ports, top='sandbox = "off"\nsandbox_wrapper = ["./wrapper"]')
    assert ports.ask(*required, status=2).codes == ["E_RECIPE_FAILED"]
    assert not (ports.home / "ran").exists()
    reading_recipe(ports, 'reads = ["secret"]', "[scripts]", 'mine = "touch ran"')
    ports.ask("build", "net/ping", "--sandbox", "required")
    assert "--trust-workspace" in ports.ask(*required, status=2).stderr
    ports.ask(*required, "--trust-workspace")
    assert "E_SANDBOX" in ports.run("run", "mine", "--sandbox", "required", status=1).stderr
    reading_recipe(ports, top='lock_root = "planted"')
    git(ports.home, "init", "--quiet", "--bare", "planted")
    assert "bare repository" in ports.run(*required, status=1).stderr
    assert not (ports.home / "ran").exists()


@pytest.mark.parametrize("who", ["bmake", "recipe"])
def test_a_wrapper_confines_in_the_kernel_s_place(ports, attempts, who):
    shown = ["/usr", "/bin", "/lib", "/lib64", "/etc/alternatives", sys.prefix, sys.base_prefix]
    shown += [*filter(os.path.isabs, sys.path), str(Path(__file__).parents[2] / "protocol")]
    mounts = " ".join(f"--ro-bind-try {path} {path}" for path in shown)
    wrapper = f"bwrap --unshare-all --die-with-parent {mounts} --dev /dev"
    if not shutil.which("bwrap") or subprocess.run([*wrapper.split(), "true"]).returncode:
        pytest.skip("needs bubblewrap")
    on_a_kernel_with(ports, 0)
    flags = "--sandbox", "required", "--sandbox-wrapper", wrapper + " --bind {box} {box}"
    done = attempt(ports, attempts, who, *flags)
    # The wrapper gives it a loopback of its own, and its own empty folders on the way to the box.
    assert set(done) - {"list", "write", "udp"} == {"own"}
    assert is_untouched(ports) and not (ports.home / "escaped").exists()
    eventually(lambda: not left_running(ports))


def test_a_wrapper_that_does_not_work_is_named(ports):
    for wrapper in ("false", "no-such-program"):
        run = ports.ask("show", "net/ping", "A", "--sandbox-wrapper", wrapper, status=None)
        assert run.codes == ["E_SANDBOX"]


def test_a_wrapper_must_run_the_recipe_and_is_part_of_its_id(plain_world):
    world, build = plain_world, ("build", "//local:a")
    world.workspace('sandbox = "required"', 'sandbox_wrapper = ["./wrap"]', world.recipe("a", ""))
    put(world.home, {"wrap": Executable("#!/bin/sh\n")})
    assert "the wrapper did not run it" in world.run(*build, status=2).stderr
    for text, runs in [("", ["a"]), ("", []), ("# mended", ["a"])]:
        put(world.home, {"wrap": Executable(f'#!/bin/sh\nexec "$@" {text}\n')})
        world.run(*build)
        assert world.runs() == runs


@needs_kernel
def test_a_confined_run_ends_at_its_time_limit(ports, attempts):
    put(ports.freebsd, {"net/ping/waits": f"setsid sh -c 'sleep 100; : {ports.home}'\n"})
    ports.overlay("net/ping", 'mk shell A "sh waits"')
    run = ports.ask("show", "net/ping", "A", "--evaluation-timeout", "0.5", status=None)
    assert (run.codes, left_running(ports)) == (["E_EVALUATION_OVERTIME"], [])


@needs_kernel
def test_a_granted_path_that_is_not_there_is_named(plain_world):
    reading_recipe(plain_world, 'reads = ["secert"]', top="confine_recipes = true")
    assert "secert, which" in plain_world.run("build", "//local:reads", status=2).stderr
