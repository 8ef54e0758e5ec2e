"""A scratch copy of one tree, and the means to time programs on it and to check what they make."""

import hashlib
import json
import os
import random
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent
IDENTITY = ["-c", "user.name=benchmark", "-c", "user.email=benchmark@localhost"]


def require(holds, what):
    if not holds:
        sys.exit(f"wrong result: {what}")


def timed(*command, statuses=(0,), **options):
    """Seconds for the whole process, and what it printed."""
    started = time.perf_counter()
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    seconds = time.perf_counter() - started
    require(done.returncode in statuses, f"{command}: {done.stderr.decode()[-2000:]}")
    return seconds, done.stdout


def git(repository, *arguments):
    return timed("git", *IDENTITY, "-C", repository, *arguments)


def manifest(root):
    """Each file's digest, read without the help of the program that is being measured."""
    digests = {}
    for folder, _, names in os.walk(root):
        for name in names:
            path = os.path.join(folder, name)
            if os.path.islink(path):
                data = os.fsencode(os.readlink(path))
            else:
                with open(path, "rb") as file:
                    data = file.read() + b"%o" % os.fstat(file.fileno()).st_mode
            digests[path[len(str(root)) + 1 :]] = hashlib.sha1(data).digest()
    digests.pop(".dports-output", None)
    return digests


def peak_memory(command, *others):
    """The most megabytes resident at once in the command, `others`, and all their children."""
    peak = 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen(list(map(str, command)), **quiet) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                tops = [process, *map(psutil.Process, others)]
                family = [each for top in tops for each in (top, *top.children(recursive=True))]
                # Between fork and exec a child shows its parent's memory, and its command line.
                sizes = {(*each.cmdline(), each.memory_info().rss) for each in family}
                peak = max(peak, sum(size[-1] for size in sizes))
            time.sleep(0.05)
    return peak / 1e6


class Bench:
    def __init__(self, home, freebsd, delta, target, is_bare=False):
        self.home, self.target = home, target
        self.freebsd, self.delta = freebsd, delta
        self.store = self.output = None
        self._names = count()
        self._pin = []
        if not is_bare:
            self.clone()

    def pin(self):
        self._pin = ["--upstream-rev", git(self.freebsd, "rev-parse", "HEAD")[1].decode().strip()]

    @contextmanager
    def from_nothing(self):
        """With an empty store and output meanwhile."""
        kept = self.store, self.output
        self.store, self.output = self.fresh("store"), self.fresh("output")
        yield self
        self.store, self.output = kept

    def fresh(self, kind):
        """Nothing is deleted until the end, since ext4 is slow to reuse inodes."""
        return self.home / f"{kind}{next(self._names)}"

    def clone(self):
        old, self.freebsd, self.delta = (self.freebsd, self.delta), *map(self.fresh, "fd")
        git(self.home, "clone", "--branch", self.target[1:], old[0], self.freebsd)
        git(self.home, "clone", old[1], self.delta)
        os.sync()

    def options(self):
        roots = ("--freebsd-root", self.freebsd, "--delta-root", self.delta)
        return ["--target", self.target, *roots, *self._pin, "--store", self.store, "--json"]

    def dports(self, *arguments):
        seconds, text = timed(BIN / "dports", *self.options_for(*arguments), statuses=(0, 2))
        return seconds, json.loads(text)

    def options_for(self, command, *arguments):
        return [command, *self.options(), *arguments]

    def compose(self):
        return self.dports("compose", "--output", self.output)

    def editable(self, report, most):
        origins = [
            row["origin"]
            for row in report["ports"]
            if (row["type"], row["errors"]) == ("port", 0) and self.dops(row["origin"]).exists()
        ]
        return random.Random(0).sample(origins, min(most, len(origins)))

    def dops(self, origin):
        return self.delta / "ports" / origin / "overlay.dops"

    def edit(self, origin, *ops):
        """Returns a line that the port's Makefile must then have."""
        name = f"BENCHMARK_{next(self._names)}"
        with open(self.dops(origin), "a") as file:
            file.write(f'\ntarget @any\nmk set {name} "yes"\n')
            file.writelines(f"{op}\n" for op in ops)
        return f"{name}= yes\n".encode()

    @contextmanager
    def daemon(self, *flags):
        with open(self.home / "daemon.log", "a") as log:
            process = subprocess.Popen([*self._coord("serve"), *flags], stderr=log)
        try:
            while not self.status()["running"]:
                require(process.poll() is None, "the daemon did not start")
            yield process
        finally:
            process.terminate()
            process.wait()

    def status(self):
        return json.loads(timed(*self._coord("status"), "--json", statuses=(0, 1))[1])

    def await_watches(self):
        """The roots that are scanned all the same, each with the reason."""
        while any("being set up" in root["why"] for root in self.status()["roots"]):
            time.sleep(0.5)
        return [
            f"{root['role']}: {root['why']}"
            for root in self.status()["roots"]
            if not root["watched"]
        ]

    def _coord(self, command):
        return BIN / "dports-coord", command, "--store", self.store


def ninja_file(bench):
    """One edge for each port, over the files of the port and of its overlay. All is up to date."""
    home, inputs = bench.fresh("ninja"), {}
    for root, folder in ((bench.freebsd, ""), (bench.delta, "ports/")):
        for path in os.fsdecode(git(root, "ls-files", "-z", folder or ".")[1]).split("\0"):
            if path.count("/") > 1 + bool(folder) and not set(path) & set("\n|"):
                origin = "_".join(path[len(folder) :].split("/")[:2])
                escaped = f"{root}/{path}".replace("$", "$$").replace(" ", "$ ").replace(":", "$:")
                inputs.setdefault(hashlib.sha1(os.fsencode(origin)).hexdigest(), []).append(escaped)
    home.mkdir()
    edges = [f"build {stamp}: touch {' '.join(paths)}\n" for stamp, paths in inputs.items()]
    rule = "rule touch\n  command = touch $out\n  generator = 1\n"
    (home / "build.ninja").write_bytes(os.fsencode(rule + "".join(edges)))
    for stamp in inputs:
        (home / stamp).touch()
    return home


def copy_of(bench, path):
    return shutil.copytree(path, bench.fresh("copy"), symlinks=True)
