"""Times `check`, `index` and `diff` on a real tree, each beside what it is to be compared with."""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from coordinator.runtime.processes import usable_cores
from recipes.bmake.system import MK, system
from recipes.host import find_make
from recipes.scratch import write_files

RUNS = 5


class Trial:
    def __init__(self, home, options):
        self.home, self.target, self.edited = home, options.target, options.edit
        for name, source in (("freebsd", options.freebsd), ("delta", options.overlays)):
            subprocess.run(["git", "clone", "--quiet", source, home / name], check=True)

    def dports(self, *arguments, store="store"):
        roots = "--freebsd-root", "freebsd", "--delta-root", "delta", "--store", store
        command = [sys.executable, "-P", "-m", "coordinator.cli", *arguments, *roots]
        started = time.monotonic()
        done = subprocess.run(
            [*command, "--target", self.target, "--json"], cwd=self.home, capture_output=True
        )
        assert done.returncode in (0, 2), done.stderr
        return time.monotonic() - started, json.loads(done.stdout)

    def edit(self, number):
        with open(self.home / "delta/ports" / self.edited / "overlay.dops", "a") as overlay:
            overlay.write(f"mk add EDITS {number}\n")

    def beside_compose(self, *arguments):
        pairs = [(self.dports(*arguments), self.dports("compose")) for _ in range(RUNS)]
        assert not any(report["work"]["recipes_run"] for pair in pairs for _, report in pair)
        return [statistics.median(pair[side][0] for pair in pairs) for side in (0, 1)]

    def bare(self, origins):
        """Each flavor of these ports in a composed tree, on every core: the wall and the sum."""
        write_files(os.fsencode(self.home / "system"), system(b"", "{}").files)
        preamble = self.home / "system" / MK.decode() / "sys.mk"
        preamble.write_text(re.sub(r"(?m)^\.SHELL:.*", "", preamble.read_text()))  # which is ours
        out = self.home / "out"
        environment = {"PATH": os.defpath, "_DPORTS_TREE": out}
        command = [find_make(), "-m", self.home / "system" / MK.decode(), "-V", "${FLAVORS}"]

        def evaluate(origin):
            started = time.monotonic()
            place = {"cwd": out / origin, "env": environment, "capture_output": True}
            for flavor in subprocess.run(command, **place).stdout.split()[1:]:
                subprocess.run([*command, b"FLAVOR=" + flavor], **place)
            return time.monotonic() - started

        started = time.monotonic()
        with ThreadPoolExecutor(usable_cores()) as pool:
            total = sum(pool.map(evaluate, origins))
        return time.monotonic() - started, total


def row(case, seconds, other, base):
    print(f"{case}: {seconds:.1f} s, {seconds / base:.3g} times {other} ({base:.1f} s)", flush=True)


def check(trial):
    cold, report = trial.dports("check", store="cold")
    trial.dports("compose", "--output", "out")
    wall, total = trial.bare(report["work"]["evaluated"])
    composed, _ = trial.dports("check")
    for case, seconds in (("empty store", cold), ("after a compose", composed)):
        row(f"first check, {case}", seconds, "bare bmake on every core", wall)
        row(f"first check, {case}", seconds, "the sum of the bare runs", total)
    again, compose = trial.beside_compose("check")
    row("second check", again, "an unchanged compose", compose)
    trial.edit(0)
    assert trial.dports("check")[1]["work"]["evaluated"] == [trial.edited]


def diff(trial):
    freebsd = trial.home / "freebsd"
    overlaid = {path.parent.name for path in trial.home.glob("delta/ports/*/*/*")}
    picked = [
        path
        for path in sorted(freebsd.glob("[a-z]*/*/Makefile"))
        if path.parent.name not in overlaid
    ][:100]
    git = ["git", "-C", freebsd, "-c", "user.name=bench", "-c", "user.email=bench@localhost"]
    subprocess.run([*git, "switch", "--quiet", "--create", "2099Q1"], check=True)
    for path in picked:
        path.write_bytes(path.read_bytes() + b"# changed\n")
    subprocess.run([*git, "commit", "--quiet", "--all", "--message", "Change"], check=True)
    subprocess.run([*git, "switch", "--quiet", "-"], check=True)
    sides = trial.target, "@2099Q1"
    changed = trial.dports("diff", *sides)[1]["changed"]
    assert set(changed) == {str(path.parent.relative_to(freebsd)) for path in picked}
    seconds, compose = trial.beside_compose("diff", *sides)
    row("diff of 100 ports", seconds, "an unchanged compose", compose)


def index(trial):
    first, _ = trial.dports("index", "--output", "INDEX", store="index")
    later = []
    for number in range(1, RUNS + 1):
        trial.edit(number)
        seconds, report = trial.dports("index", "--output", "INDEX", store="index")
        assert report["work"]["evaluated"] == [trial.edited]
        later.append(seconds)
    row("first index", first, "one after an edit", statistics.median(later))


def main():
    cases = {case.__name__: case for case in (check, diff, index)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("freebsd", help="a git repository, with the target's branch checked out")
    parser.add_argument("overlays", help="a git repository")
    parser.add_argument("--target", default="@2023Q3")
    parser.add_argument("--edit", default="security/dsniff", help="an origin with an overlay.dops")
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as home:
        trial = Trial(Path(home), options)
        for name in options.only:
            cases[name](trial)


if __name__ == "__main__":
    main()
