"""The one rule, for every command: after any edits, it answers as it does with an empty store.

A step is one edit to a moving world, and one question. DPORTS_TEST_SEED=N runs one seed alone.
"""

import os
import random
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest
from daemons import Daemon
from moving_world import BRANCHES, ORIGINS, MovingWorld
from world import contents, git, put, rounds

from recipes.host import find_make

SEEDS = list(map(int, os.environ.get("DPORTS_TEST_SEED", "").split())) or range(rounds(2, 200))
STEPS = int(os.environ.get("DPORTS_TEST_STEPS", rounds(12, 100)))

# What tells of the run, the store or the output, and not of the inputs.
INCIDENTAL = ("work", "daemon", "output_path", "built", "verified", "kept")


def lasting(run):
    if not run.stdout.startswith("{"):
        return run.status, run.stdout, run.stderr.rpartition("; evaluated")[0]
    return run.status, {key: value for key, value in run.report.items() if key not in INCIDENTAL}


class Machine(MovingWorld):
    def __init__(self, world, chance, stack):
        super().__init__(world, chance)
        self._stack, self._has_daemon = stack, False
        self._cold = world.home / "cold"
        assert "//devel/a*" in self.run("graph", "devel/...@main").stdout, "there are no spans"
        self.branch, self.origin = BRANCHES[0], ORIGINS[0]

    def ask(self, *arguments, overlays=None):
        print("dports", *arguments, "--target", self.branch, file=sys.stderr)
        return self.run(*arguments, "--target", self.branch, status=None, overlays=overlays)

    def ask_cold(self, *arguments, overlays=None):
        shutil.rmtree(self._cold, ignore_errors=True)
        flags = "--store", self._cold / "store", "--no-daemon"
        return self.ask(*arguments, *flags, overlays=overlays)

    def same(self, *arguments, warm=(), cold=()):
        """Asks with the store that has seen it all, and with an empty one."""
        answers = self.ask(*arguments, *warm), self.ask_cold(*arguments, *cold)
        assert lasting(answers[0]) == lasting(answers[1])
        assert "E_RECIPE_CRASHED" not in answers[0].stderr
        return answers

    def compose(self):
        oracle = self.pick([(), ("--oracle-profile", "ci")])
        remote = self.pick([(), ("--remote-cache", self.world.home / "remote")])
        doubts = self.pick([(), (), ("--verify",), ("--force", self.pick(["Mk", "//local:stamp"]))])
        warm, _ = self.same(
            *("compose", "--json", *oracle),
            warm=("--output", self.world.out, *remote, *doubts),
            cold=("--output", self._cold / "out"),
        )
        ours, theirs = contents(self.world.out), contents(self._cold / "out")
        if warm.report["kept"]:  # which also changes the lists, and the files of a category
            ours = {name: ours.get(name) for name in theirs if name.count("/") > 1}
            theirs = {name: theirs[name] for name in ours}
        assert ours == theirs

    def compose_some(self):
        flags = "--origin", self.origin, *self.pick([(), ("--with-deps",)])
        shutil.rmtree(out := self.world.home / "some", ignore_errors=True)
        cold = "--output", self._cold / "out"
        self.same("compose", "--json", *flags, warm=("--output", out), cold=cold)
        assert contents(out) == contents(self._cold / "out")

    def build(self):
        products = "", ":plan", ":eval", ",two:eval"
        labels = [self.origin + each for each in products]
        labels += ["devel/...", "//Mk", "//local:gather", "//local:gather"]
        doubts = self.pick([(), (), ("--verify",)])
        warm, cold = self.same("build", "--json", *self.chance.sample(labels, 2), warm=doubts)
        for ours, theirs in zip(
            *(each.report.get("built", ()) for each in (warm, cold)), strict=True
        ):
            assert ours["tree"] == theirs["tree"]
            assert not ours["path"] or contents(ours["path"]) == contents(theirs["path"])

    def check(self):
        self.same("check", "--json", *self.pick([(), (), (self.origin,)]))

    def repair(self):
        self.same(*self.pick([("rebase",), ("check", "--fix", "--dry-run")]), "--json")

    def show(self):
        name, flavor = self.pick(["COMMENT", "MARK"]), self.pick(["", "", ",two"])
        warm, _ = self.same("show", "--json", self.origin + flavor, name)
        if warm.status == 0:
            self.ask("compose", "--output", out := self.world.home / "plain")
            for unit in self.ask("compose", "--json").report["failed"]:
                put(out, {unit: None})  # the last version that worked is no part of the tree
            assert warm.report["variables"][name] == self._plain_bmake(out, name, flavor[1:])
            shutil.rmtree(out)

    def _plain_bmake(self, tree, name, flavor):
        entrance = '.include "${PORTSDIR}/Mk/bsd.port.mk"\n'
        conf = self.run("config", "--json").report["settings"].get("config.make.MARK")
        preamble = f"OPSYS= DragonFly\nPORTSDIR= {tree}\nMARK= {conf['value'] if conf else ''}\n"
        put(system := self.world.home / "mk", {"sys.mk": preamble, "bsd.port.mk": entrance})
        command = [find_make(), "-m", system, "-V", f"${{{name}}}"]
        command += [f"FLAVOR={flavor}"] if flavor else []
        options = {"cwd": tree / self.origin, "env": {"PATH": os.defpath}, "text": True}
        return subprocess.check_output(command, **options).strip()

    def deps(self):
        self.same(self.pick(["deps", "rdeps"]), "--json", "--recursive", self.origin)

    def index(self):
        self.same("index")

    def diff(self):
        sides = self.pick([("--since", "HEAD"), BRANCHES[:: self.pick([1, -1])]])
        self.same("diff", "--json", *sides, *self.pick([(), (self.origin,), ("--affected",)]))

    def _at_last_commit(self, *arguments):
        shutil.rmtree(then := self.world.home / "then", ignore_errors=True)
        git(self.world.home, "clone", "--quiet", self.world.delta, then)
        (then / "ports").mkdir(exist_ok=True)
        return self.ask_cold(*arguments, overlays=then)

    def affected(self):
        """Every port whose own values changed is named."""

        def comments(run):
            return {tuple(row.split("|")[:4]) for row in run.stdout.splitlines()}

        news = comments(self.ask("index")) - comments(self._at_last_commit("index"))
        changed = {folder.removeprefix("/usr/dports/") for _, folder, _, _ in news}
        named = self.ask("diff", "--since", "HEAD", "--affected", "--origins").stdout.split()
        assert changed <= set(named)

    def changed_since(self):
        """Every finding that is new is reported."""

        def findings(run):
            """One diagnostic lists all the blocked ports that were checked, so take it apart."""
            return {
                (*(each | {"message": cause}).values(), port)
                for each in run.report["diagnostics"]
                if each["origin"]
                for cause, _, ports in [each["message"].partition("what reads its files: ")]
                for port in ports.partition(" and ")[0].split(", ")
            }

        whole = findings(self.ask("check", "--json"))
        news = whole - findings(self._at_last_commit("check", "--json"))
        assert news <= findings(self.ask("check", "--json", "--changed-since", "HEAD")) <= whole

    QUESTIONS = (
        *(compose, compose, compose_some, build, check, show, show, deps, index, diff),
        *(affected, changed_since, repair),
    )

    def _disturb_the_store(self):
        match self.chance.randrange(16):
            case 0 | 1 if self._has_daemon:
                self._stack.close()
                self._has_daemon = False
            case 0 | 1:
                self._stack.enter_context(Daemon(self.world, *self.pick([(), ("--no-watch",)])))
                self._has_daemon = True
            case 2:
                self.run("store", "gc", *self.pick([(), ("--max-size", "100k")]))
            case 3 if not self._has_daemon:  # a new runner, which has only the remote cache
                self.run("cache", "push", self.world.home / "remote")
                shutil.rmtree(self.world.store)
                self.run("cache", "pull", self.world.home / "remote")

    def step(self):
        """A question is often the last one again, since only an old answer can be stale."""
        self.edit()
        self._disturb_the_store()
        if self.chance.random() < 0.3:
            self.branch, self.origin = self.pick(BRANCHES), self.pick(ORIGINS)
        self.pick(self.QUESTIONS)(self)


@pytest.mark.skipif(not find_make(), reason="needs bmake")
@pytest.mark.parametrize("seed", SEEDS)
def test_every_answer_is_that_of_an_empty_store(bare_world, seed):
    with ExitStack() as stack:
        machine = Machine(bare_world, random.Random(seed), stack)
        for _ in range(STEPS):
            machine.step()
