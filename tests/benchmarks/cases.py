"""The cases of the table, in the order in which they run. Each checks what it timed."""

import os
import random
import shutil
from pathlib import Path

from bench import BIN, copy_of, git, manifest, ninja_file, peak_memory, require, timed

FIRST = "empty store, empty output"
REFILL = "kept store, empty output"
UNCHANGED = "nothing changed, no daemon"
BUILD = "build of one edited port"
DAEMON_UNCHANGED = "nothing changed, daemon"
DAEMON_EDIT = "one overlay edited, daemon"
DAEMON_BUILD = "build of one edited port, daemon"
WARM_CI = "new clones, 100 ports changed"
CHECKOUT, RSYNC, NINJA = "git checkout-index -a", "rsync -a", "ninja"
PEER_FIRST, PEER_AGAIN, PEER_ORIGIN = "peer, first", "peer, again", "peer, --origin"
MEMORY, DAEMON_MEMORY, STORE = "memory, MB", "memory with the daemon, MB", "store, MB"

QUICK_RUNS = 15  # of anything that takes about a second or less


class Cases:
    """Each case yields (row, figure). `first` must run, and before the others."""

    def __init__(self, bench, runs, peer, check):
        self._bench, self._runs, self._peer, self._check = bench, runs, peer, check
        self._files, self._tree, self._origins = {}, None, []
        self.remarks = []

    def first(self):
        """The peer's runs come between ours, since a shared machine's speed drifts."""
        bench = self._bench
        for _ in range(self._runs):
            bench.store, bench.output = bench.fresh("store"), bench.fresh("output")
            seconds, report = bench.compose()
            if self._tree is None:
                self._check(bench.output)
                self._files, self._tree = manifest(bench.output), report["tree"]
                self._origins = bench.editable(report, QUICK_RUNS)
            else:
                self._require_unchanged(report)
            os.sync()
            yield FIRST, seconds
            yield from self._peer_round()
        yield STORE, sum(p.stat().st_size for p in bench.store.rglob("*") if p.is_file()) / 1e6

    def refill(self):
        bench = self._bench
        for _ in range(self._runs):
            prefix = f"--prefix={bench.fresh('checkout')}/"
            yield CHECKOUT, git(bench.freebsd, "checkout-index", "-a", prefix)[0]
            os.sync()
            bench.output = bench.fresh("output")
            seconds, report = bench.compose()
            self._require_unchanged(report)
            os.sync()
            yield REFILL, seconds

    def unchanged(self):
        yield from self._idle(UNCHANGED, daemon=False)
        if shutil.which("rsync"):
            mirror = copy_of(self._bench, self._bench.output)
            os.sync()
            for _ in range(self._runs):
                yield RSYNC, timed("rsync", "-a", "--delete", f"{self._bench.output}/", mirror)[0]
        if shutil.which("ninja"):
            home = ninja_file(self._bench)
            for _ in range(QUICK_RUNS):
                seconds, said = timed("ninja", "-C", home)
                require(b"no work to do" in said, "ninja had work to do")
                yield NINJA, seconds

    def _peer_round(self):
        bench = self._bench
        if not self._peer:
            return
        output = bench.fresh("peer")  # it writes into its overlay root, so that is a copy
        roots = ["--freebsd-root", bench.freebsd, "--delta-root", copy_of(bench, bench.delta)]
        command = [*self._peer, "compose", "--target", bench.target, *roots, "--output", output]
        command += ["--oracle-profile", "off"]
        for row, more in ((PEER_FIRST, []), (PEER_AGAIN, ["--replace-output"])):
            os.sync()
            yield row, timed(*command, *more, statuses=(0, 2))[0]
            made = [(output / origin / "Makefile").exists() for origin in self._origins]
            require(all(made), "the peer left ports out")
        os.sync()
        for origin in self._origins[:2]:
            yield PEER_ORIGIN, timed(*command, "--origin", origin)[0]
        os.sync()

    def memory(self):
        with self._bench.from_nothing():
            yield MEMORY, self._peak()

    def daemon_memory(self):
        with self._bench.from_nothing() as bench, bench.daemon() as daemon:
            peak = self._peak(daemon.pid)
            bench.await_watches()
            yield DAEMON_MEMORY, max(peak, self._peak(daemon.pid))

    def daemon(self):
        bench = self._bench
        with bench.daemon():
            bench.compose()
            self.remarks += [f"not watched: {root}" for root in bench.await_watches()]
            watched = not self.remarks
            yield from self._idle(DAEMON_UNCHANGED, True, QUICK_RUNS if watched else self._runs)
            for origin in self._origins[: QUICK_RUNS if watched else self._runs]:
                line = bench.edit(origin)
                seconds, report = bench.compose()
                self._require_edit(report, origin, line, bench.output / origin)
                require(report["work"]["files_written"] == 1, "one edit wrote other files")
                self._files.pop(f"{origin}/Makefile")
                yield DAEMON_EDIT, seconds
            require(self._files.items() <= manifest(bench.output).items(), "other ports changed")
            yield from self._builds(DAEMON_BUILD)

    def build(self):
        yield from self._builds(BUILD)

    def ci(self):
        bench = self._bench
        git(bench.delta, "commit", "--all", "--allow-empty", "--message", "the edits so far")
        before = bench.compose()[1]
        plain = {
            str(p.parent.relative_to(bench.output)) for p in bench.output.glob("[a-z]*/*/Makefile")
        }
        plain = sorted(plain - {row["origin"] for row in before["ports"]})
        for run in range(self._runs):
            origins = random.Random(run).sample(plain, min(100, len(plain)))
            for origin in origins:
                with open(bench.freebsd / origin / "Makefile", "a") as file:
                    file.write(f"# run {run}\n")
            git(bench.freebsd, "commit", "--all", "--message", "100 ports")
            bench.clone()
            seconds, report = bench.compose()
            require(report["work"]["recomposed"] == sorted(origins), "other ports were recomposed")
            yield WARM_CI, seconds
        incremental = report["tree"], manifest(bench.output)
        bench.store, bench.output = bench.fresh("store"), bench.fresh("output")
        fresh = bench.compose()[1]["tree"], manifest(bench.output)
        require(incremental == fresh, "after all the edits, a compose from nothing differs")

    def _peak(self, *others):
        bench = self._bench
        arguments = bench.options_for("compose", "--output", bench.output)
        peak = peak_memory([BIN / "dports", *arguments], *others)
        require(manifest(bench.output) == self._files, "the output differs from the first")
        os.sync()
        return peak

    def _idle(self, row, daemon, runs=QUICK_RUNS):
        self._bench.compose()
        for _ in range(runs):
            seconds, report = self._bench.compose()
            work = report["work"]
            require(work["recipes_run"] == work["files_written"] == 0, "work was done")
            require(report["daemon"] == daemon, "the wrong process answered")
            yield row, seconds
        self._require_unchanged(report)

    def _builds(self, row):
        for origin in self._origins:
            line = self._bench.edit(origin)
            seconds, report = self._bench.dports("build", origin)
            self._require_edit(report, origin, line, Path(report["output_path"]))
            yield row, seconds

    def _require_edit(self, report, origin, line, folder):
        require(report["work"]["recomposed"] == [origin], f"not just {origin} was recomposed")
        require(line in (folder / "Makefile").read_bytes(), f"{origin} is stale")

    def _require_unchanged(self, report):
        require(report["tree"] == self._tree, "the tree differs from the first")
        require(manifest(self._bench.output) == self._files, "the output differs from the first")
