"""Time dports on a real tree, each case beside its floor. See docs/performance.md."""

import argparse
import compileall
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import psutil
import synthetic
from bench import BIN, Bench, git, manifest, peak_memory, require, timed

from coordinator.runtime.processes import usable_cores
from recipes.bmake.system import MAKEFILES
from recipes.host import find_make
from recipes.policy import policy

QUICK_RUNS = 9
SYNTHETIC_PORTS = 30_000


def busy_seconds():
    """Of the whole machine, since confined runs are not the children of what we start."""
    times = psutil.cpu_times()
    return times.user + times.nice + times.system


class Floors:
    """Each case yields rows: its name, its figure, the floor's name and figure, and the aim."""

    def __init__(self, bench, check, runs):
        self.bench, self.runs = bench, runs
        bench.pin()
        bench.store, bench.output = bench.fresh("store"), bench.fresh("output")
        report = bench.compose()[1]
        if check:
            timed(*check, bench.output)
        self.files, self.origins = manifest(bench.output), bench.editable(report, 5 * QUICK_RUNS)

    def first(self):
        bench, ours, floor = self.bench, [], []
        for _ in range(self.runs):
            os.sync()
            prefix = f"--prefix={bench.fresh('checkout')}/"
            floor.append(git(bench.freebsd, "checkout-index", "-a", prefix)[0])
            os.sync()
            with bench.from_nothing():
                ours.append(bench.compose()[0])
                require(manifest(bench.output) == self.files, "the output differs from the first")
        yield "first compose", median(ours), "git checkout-index -a", median(floor), 1.3

    def memory(self):
        with self.bench.from_nothing() as bench:
            peak = peak_memory(
                [BIN / "dports", *bench.options_for("compose", "--output", bench.output)]
            )
            require(manifest(bench.output) == self.files, "the output differs from the first")
        yield "memory of a first compose, MB", peak, "400 MB", 400, 1

    def unchanged(self):
        def compose():
            seconds, report = self.bench.compose()
            work = report["work"]
            require(work["recipes_run"] == work["files_written"] == 0, "work was done")
            return seconds

        os.sync()
        compose()
        yield self._in_turn("nothing changed, no daemon", compose, "find", self._find, 0.8)

    def edits(self):
        def start_python():
            return timed(sys.executable, "-c", "import click")[0]

        bench = self.bench
        with bench.daemon("--no-watch"):
            bench.compose()
            yield self._in_turn("one edit, --no-watch", self._edit, "find", self._find, 0.55)
        with bench.daemon():
            bench.compose()
            require(not bench.await_watches(), "a root is not watched")
            self._edit()
            yield self._in_turn("one edit, watching", self._edit, "import click", start_python, 2)
        incremental = manifest(bench.output)
        with bench.from_nothing():
            bench.compose()
            require(manifest(bench.output) == incremental, "a compose from nothing differs")
        self.files = incremental

    def check(self):
        with self.bench.from_nothing() as bench:
            before = busy_seconds()
            first = bench.dports("check", "--sandbox", "required")[1]
            ours = busy_seconds() - before
            again = bench.dports("check", "--sandbox", "off", "devel/...")[1]
        ours_there, unconfined = (
            [each for each in report["diagnostics"] if str(each["origin"]).startswith("devel/")]
            for report in (first, again)
        )
        require(ours_there == unconfined, "an unconfined check of devel/ finds other things")
        floor = self._bare(first["work"]["evaluated"])[1]
        yield "first check, processor time", ours, "bare bmake", floor, 1.5

    def index(self):
        bench = self.bench
        bench.store, path = bench.fresh("store"), bench.home / "INDEX"
        ours = bench.dports("index", "--output", path)[0]
        rows = [line.split("|") for line in path.read_text().splitlines()]
        packages = [("/".join(row[1].split("/")[-2:]), row[0]) for row in rows]
        floor, _, names = self._bare([origin for origin, _ in packages])
        # Bare bmake sees this host's files, and so gives a few ports other versions.
        agreeing = len(set(names) & {name for _, name in packages}) / len(set(names))
        require(agreeing > 0.99, "INDEX has other names than bare bmake")
        yield "first index", ours, "bare bmake on every core", floor, 1.3
        yield from self._after_edits(path)

    def _after_edits(self, path):
        """Each edit gives a port one more dependency. The floor is the same with no daemon."""
        bench, needed = self.bench, self.origins.pop()

        def after_edit(*command):
            bench.edit(origin := self.origins.pop(), f"mk add BUILD_DEPENDS x:{needed}")
            seconds, report = bench.dports(*command)
            require(origin in report["work"]["evaluated"], f"{origin} was not evaluated")
            return seconds

        commands = [("index", "--output", path), ("rdeps", needed), ("check",)]
        bench.dports("check")
        alone = median(after_edit(*commands[0]) for _ in range(3))
        with bench.daemon():
            bench.compose()
            bench.await_watches()
            for command in commands:
                bench.dports(*command)
                seconds = median(after_edit(*command) for _ in range(5))
                yield (
                    f"{command[0]} after one edit, daemon",
                    seconds,
                    "index, no daemon",
                    alone,
                    0.2,
                )
            bench.dports(*commands[0])
        kept = path.read_bytes()
        bench.dports(*commands[0])
        require(path.read_bytes() == kept, "the daemon made another INDEX than a plain run")

    def tenfold(self):
        seconds = []
        for size in (SYNTHETIC_PORTS, 10 * SYNTHETIC_PORTS):
            (home := self.bench.fresh("synthetic")).mkdir()
            synthetic.write_tree(home, size, 1)
            bench = Bench(
                home, home / "freebsd", home / "delta", f"@{synthetic.BRANCH}", is_bare=True
            )
            bench.store, bench.output = bench.fresh("store"), bench.fresh("output")
            os.sync()
            seconds.append(bench.compose()[0])
            require(not synthetic.wrong_files(bench.output, size, 1), "files are not as generated")
        yield "first compose, ten times the ports", seconds[1], "30,000 ports", seconds[0], 11

    def _in_turn(self, name, ours, floor_name, floor, aim):
        pairs = [(ours(), floor()) for _ in range(QUICK_RUNS)]
        return name, median(a for a, _ in pairs), floor_name, median(b for _, b in pairs), aim

    def _find(self):
        bench = self.bench
        return timed("find", bench.output, bench.delta / "ports", "-newer", bench.store)[0]

    def _edit(self):
        line = self.bench.edit(origin := self.origins.pop())
        seconds, report = self.bench.compose()
        require(report["work"]["recomposed"] == [origin], f"not just {origin} was recomposed")
        require(
            line in (self.bench.output / origin / "Makefile").read_bytes(), f"{origin} is stale"
        )
        return seconds

    def _bare(self, origins):
        """One `bmake -V PKGNAME` in each, on every core: wall time, processor time, the names."""
        (folder := self.bench.fresh("mk")).mkdir()
        for name, text in MAKEFILES.items():
            (folder / name.decode()).write_bytes(text)
        values = policy().platform | {"PORTSDIR": bytes(self.bench.output)}
        (folder / "sys.mk").write_bytes(
            b"".join(f"{k}= ".encode() + v + b"\n" for k, v in values.items())
        )
        command = [
            "xargs",
            f"-P{usable_cores()}",
            "-n1",
            find_make(),
            "-m",
            folder,
            "-V",
            "PKGNAME",
            "-C",
        ]
        listing = "".join(f"{self.bench.output / origin}\n" for origin in origins)
        started, before = time.perf_counter(), busy_seconds()
        done = subprocess.run(
            command, input=listing, capture_output=True, text=True, env={"PATH": os.defpath}
        )
        return time.perf_counter() - started, busy_seconds() - before, done.stdout.split()


CASES = ["first", "memory", "unchanged", "edits", "check", "index", "tenfold"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("freebsd", type=Path, help="a git repository, which is only read")
    parser.add_argument("overlays", type=Path, help="likewise")
    parser.add_argument("--target", default="@2023Q3")
    parser.add_argument("--check", type=shlex.split, help="a command that judges an output")
    parser.add_argument("--runs", type=int, default=3, help="of a first compose")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    options = parser.parse_args()
    for package in ("coordinator", "protocol", "recipes", "store"):  # as installing them would
        compileall.compile_dir(Path(__file__).parents[2] / package, quiet=1)
    with tempfile.TemporaryDirectory(prefix="dports-bench-") as scratch:
        roots = options.freebsd.resolve(), options.overlays.resolve()
        floors = Floors(
            Bench(Path(scratch).resolve(), *roots, options.target), options.check, options.runs
        )
        print("| Case | Figure | Floor | Its figure | Ratio | Aim | Met |\n" + "|---" * 7 + "|")
        for case in (case for case in CASES if case in options.only):
            for name, ours, floor_name, floor, aim in getattr(floors, case)():
                figures = f"{ours:.3g} | {floor_name} | {floor:.3g} | {ours / floor:.2f} | {aim}"
                print(
                    f"| {name} | {figures} | {'yes' if ours / floor <= aim else 'no'} |", flush=True
                )


if __name__ == "__main__":
    main()
