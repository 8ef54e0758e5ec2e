"""A small upstream, its overlays, a store and an output, driven through the real program."""

import json
import os
import pty
import re
import shlex
import shutil
import stat
import subprocess
import sys
import termios
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from forks import run_forked

PROJECT = Path(__file__).parents[2]
DPORTS = [sys.executable, "-P", "-m", "coordinator.cli"]
GIT_ENVIRONMENT = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{
        f"GIT_{role}_{key}": value
        for role in ("AUTHOR", "COMMITTER")
        for key, value in [
            ("NAME", "test"),
            ("EMAIL", "t@localhost"),
            ("DATE", "2025-05-01T12:00Z"),
        ]
    },
}
BEFORE_PATCHING = """import os, sys, time
if "recipes.worker" in sys.orig_argv:
    from recipes.ops import patch
    def apply_patch(*arguments, real=patch.apply_patch):
        exec(%r)
        return real(*arguments)
    patch.apply_patch = apply_patch
"""


class Executable(str):
    pass


class Symlink(str):
    pass


def rounds(quick, thorough):
    return thorough if os.environ.get("DPORTS_TEST_THOROUGH") else quick


def makefile(name, *lines):
    return "".join(f"{line}\n" for line in (f"PORTNAME=\t{name}", *lines, ".include <bsd.port.mk>"))


def put(root, files):
    """None removes a file or a directory."""
    for name, content in files.items():
        path = Path(root, name)
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path.is_symlink() or content is None or isinstance(content, Symlink):
            path.unlink(missing_ok=True)
        if content is None:
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, Symlink):
            path.symlink_to(content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else os.fsencode(content))
            path.chmod(0o755 if isinstance(content, Executable) else 0o644)


def entries(root):
    for folder, subfolders, names in os.walk(root):
        for name in names + subfolders:
            path = Path(folder, name)
            yield str(path.relative_to(root)), path


def contents(root):
    """Every file below `root` as (kind, text), and every empty directory, but for our marker."""
    found = {}
    for name, path in entries(root):
        if path.is_symlink():
            found[name] = ("link", os.readlink(path))
        elif path.is_file():
            found[name] = (oct(stat.S_IMODE(path.stat().st_mode)), os.fsdecode(path.read_bytes()))
        elif not any(path.iterdir()):
            found[name] = ("empty", "")
    found.pop(".dports-output", None)
    return found


def texts(root):
    return {name: text for name, (_, text) in contents(root).items()}


def stamps(root):
    """Changes if anything below `root` is so much as touched."""
    return {name: (path.lstat().st_ino, path.lstat().st_ctime_ns) for name, path in entries(root)}


def git(repository, *arguments):
    environment = os.environ | GIT_ENVIRONMENT
    command = ["git", "-C", repository, *arguments]
    return subprocess.run(command, env=environment, check=True, capture_output=True).stdout.decode()


def commit(repository):
    git(repository, "add", "--all")
    git(repository, "commit", "--quiet", "--allow-empty", "--message", "change")
    return git(repository, "rev-parse", "HEAD").strip()


def eventually(probe, *arguments):
    """Its first true answer."""
    deadline = time.monotonic() + 60
    while not (answer := probe(*arguments)):
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return answer


@dataclass
class Run:
    status: int
    stdout: str
    stderr: str

    @property
    def report(self):
        return json.loads(self.stdout)

    @property
    def work(self):
        return self.report["work"]

    @property
    def codes(self):
        return [diagnostic["code"] for diagnostic in self.report["diagnostics"]]

    @property
    def places(self):
        """Each diagnostic's code, origin and line."""
        return [(each["code"], each["origin"], each["line"]) for each in self.report["diagnostics"]]

    @property
    def lasting(self):
        """What a warm run must report exactly as a cold one does."""
        return {key: value for key, value in self.report.items() if key not in ("work", "daemon")}


class World:
    def __init__(self, home):
        self.home = home
        self.freebsd, self.delta = home / "freebsd", home / "delta"
        self.store, self.out = home / "store", home / "out"
        self.may_fork = rounds(True, False)
        self.freebsd.mkdir()
        (self.delta / "ports").mkdir(parents=True)
        kept = {key: value for key, value in os.environ.items() if not key.startswith("DPORTS_")}
        kept.pop("PYTHONDONTWRITEBYTECODE", None)  # compiling would double each run's time
        self.environment = (
            kept
            | GIT_ENVIRONMENT
            | {
                "XDG_STATE_HOME": str(home / "state"),
                "DPORTS_FREEBSD_ROOT": str(self.freebsd),
                "DPORTS_DELTA_ROOT": str(self.delta),
                "DPORTS_STORE": str(self.store),
            }
        )

    def use_git(self):
        for repository, branch in ((self.freebsd, "2025Q2"), (self.delta, "master")):
            git(repository, "init", "--quiet", "--initial-branch", branch)
            commit(repository)

    def overlay(self, origin, *statements):
        text = "".join(f"{line}\n" for line in (f"port {origin}", *statements))
        put(self.delta, {f"ports/{origin}/overlay.dops": text})

    def workspace(self, *lines):
        """It names the roots and the store, so the environment no longer does."""
        self.environment = {
            k: v for k, v in self.environment.items() if not k.startswith("DPORTS_")
        }
        head = ['freebsd_root = "freebsd"', 'delta_root = "delta"', 'store = "store"']
        text = "\n".join([*head, 'default_target = "@2025Q2"', *lines, ""])
        put(self.home, {"dports.workspace.toml": text})

    def recipe(self, name, script, *keys):
        """Writes a shell recipe that notes each of its runs, and returns its workspace table."""
        note = f"echo {name} >>{shlex.quote(str(self.home))}/runs"
        text = f'#!/bin/sh\nset -eu\n{note}\ncd "$DPORTS_BUILD_OUT"\n{script}\n'
        put(self.home, {f"recipes/{name}": Executable(text)})
        return "\n".join([f'[recipe."//local:{name}"]', f'run = ["recipes/{name}"]', *keys])

    def runs(self):
        """The shell recipes that have run since this was last asked."""
        path = self.home / "runs"
        names = sorted(path.read_text().split()) if path.exists() else []
        path.unlink(missing_ok=True)
        return names

    def start(self, *arguments, env=None, program=DPORTS, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [*program, *map(str, arguments)]
        options = {"cwd": self.home, **pipes, **options}
        return subprocess.Popen(command, env=self.environment | (env or {}), **options)

    def run(self, *arguments, status=0, **options):
        if options.keys() - {"cwd"} or not self.may_fork:
            return finish(self.start(*arguments, **options), status)
        folder = options.get("cwd", self.home)
        return _checked(*run_forked(list(map(str, arguments)), self.environment, folder), status)

    def compose(self, *arguments, target="@2025Q2", **options):
        return self.run(
            "compose", "--json", "--target", target, "--output", self.out, *arguments, **options
        )

    def ask(self, *arguments, **options):
        return self.run(*arguments, "--json", "--target", "@2025Q2", **options)

    def show(self, origin, *names, **options):
        return list(self.ask("show", origin, *names, **options).report["variables"].values())

    def port(self, origin, *lines):
        put(self.freebsd, {f"{origin}/Makefile": makefile(origin.partition("/")[2], *lines)})

    def slave(self, origin, master, *lines):
        head = [f"MASTERDIR=\t${{.CURDIR}}/../../{master}", *lines]
        text = "".join(f"{line}\n" for line in (*head, '.include "${MASTERDIR}/Makefile"'))
        put(self.freebsd, {f"{origin}/Makefile": text})

    def without(self, tool):
        """An environment whose PATH has only what we run, and never `tool`."""
        found = {name: shutil.which(name) for name in {"git", "bmake"} - {tool}}
        put(self.home, {f"few/{name}": Symlink(path) for name, path in found.items() if path})
        return {"PATH": str(self.home / "few")}

    def on_terminal(self, *arguments, columns=80, **options):
        """What a command shows on a terminal of that width, colour codes included."""
        ours, theirs = pty.openpty()
        termios.tcsetwinsize(theirs, (24, columns))
        environment = {"TERM": "xterm", "NO_COLOR": ""}
        process = self.start(*arguments, env=environment, stdout=theirs, stderr=theirs, **options)
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as screen, suppress(OSError):  # as it closes
            while data := screen.read(1 << 16):
                shown += data
        # The progress bar hides the cursor, and what it leaves ends by erasing its line.
        text = re.sub(r"(?s)\x1b\[\?25l.*\x1b\[2K", "", shown.decode().replace("\r\n", "\n"))
        return _checked(process.wait(), text.encode(), text.encode(), None)

    def edit(self, *arguments):
        return Path(self.ask("edit", *arguments).report["path"])

    def built(self, origin, target="@2025Q2"):
        return texts(self.run("build", origin, "--target", target).stdout.strip())

    def fsck(self, *flags, status=0):
        return self.run("store", "fsck", "--json", *flags, status=status).report["problems"]

    def wrap(self, tool, script):
        """An environment in which `script` runs before each use of the real `tool`."""
        text = f'#!/bin/sh\n{script}\nexec {shutil.which(tool)} "$@"\n'
        put(self.home, {f"bin/{tool}": Executable(text)})
        return {"PATH": f"{self.home / 'bin'}:{os.environ['PATH']}"}

    def before_patching(self, statement):
        """An environment whose workers run a Python statement before they apply each patch."""
        put(self.home, {"startup/sitecustomize.py": BEFORE_PATCHING % statement})
        return {"PYTHONPATH": str(self.home / "startup")}

    def other_release(self):
        """An environment that runs a copy of our code, which rewrites amd64 to riscv."""
        for package in ("protocol", "store", "recipes", "coordinator"):
            shutil.copytree(PROJECT / package, self.home / "code" / package)
        policy = self.home / "code/recipes/policy.toml"
        policy.write_text(policy.read_text().replace("x86_64", "riscv"))
        return {"PYTHONPATH": str(self.home / "code")}

    def read(self, path):
        return os.fsdecode((self.out / path).read_bytes())


class Stall:
    """Gives net/ping a patch, whose application waits until it is released."""

    def __init__(self, world):
        self._started, self._go = world.home / "started", world.home / "go"
        put(
            world.delta,
            {"ports/net/ping/diffs/a.diff": "--- /dev/null\n+++ a\n@@ -0,0 +1 @@\n+a\n"},
        )
        world.environment |= world.before_patching(
            f"os.makedirs('{self._started}', exist_ok=True)\n"
            f"while not os.path.exists('{self._go}'): time.sleep(0.05)"
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.release()

    def reached(self):
        eventually(self._started.exists)

    def release(self):
        self._go.touch()


def finish(process, status=0):
    """`status` is the one expected; None accepts any."""
    try:
        stdout, stderr = process.communicate(timeout=120)
    finally:
        process.kill()
    return _checked(process.returncode, stdout, stderr, status)


def _checked(returned, stdout, stderr, status):
    run = Run(returned, os.fsdecode(stdout or b""), (stderr or b"").decode())
    assert "Traceback" not in run.stderr, run.stderr
    assert status in (None, run.status), run.stderr
    return run
