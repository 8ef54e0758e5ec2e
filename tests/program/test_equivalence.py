"""The one predicate: after any edits, an incremental result equals a compose from nothing."""

import os
import random
import shutil

import pytest
from daemons import Daemon
from generate import random_makefile, random_statement
from world import Executable, Symlink, commit, contents, git, put, rounds

ORIGINS = [f"{category}/{name}" for category in ("a", "b") for name in ("one", "two", "three")]
BRANCHES = ["2025Q2", "main"]
BROKEN = b"mk unset ABSENT\n"


class Meddler:
    """Each public method is one kind of edit."""

    def __init__(self, world, chance, in_git):
        self._world, self._chance, self._in_git = world, chance, in_git
        self._pick = chance.choice
        self.branch = BRANCHES[0]
        put(world.freebsd, {"Mk/a.mk": "a\n", "UIDs": "nobody:\n", "a/Makefile.inc": ""})
        put(world.freebsd, {f"{origin}/Makefile": random_makefile(chance) for origin in ORIGINS})
        for _ in range(3):
            self.write_ops()
        if in_git:
            world.use_git()
            git(world.freebsd, "branch", "main")

    def _file(self, root):
        files = [name for name, (kind, _) in contents(root).items() if kind != "empty"]
        return root / self._pick(sorted(name for name in files if not name.startswith(".git/")))

    def _root(self):
        return self._pick([self._world.freebsd, self._world.delta])

    def change_upstream(self):
        name = self._pick(["Makefile", "Makefile", "files/a", "Makefile.x"])
        text = self._pick([random_makefile(self._chance), "BROKEN_amd64=1\n", Symlink("Makefile")])
        put(self._world.freebsd, {f"{self._pick(ORIGINS)}/{name}": text})

    def write_ops(self):
        origin = self._pick(ORIGINS)
        lines = [
            b"port " + origin.encode(),
            b"type " + self._pick([b"port"] * 6 + [b"mask", b"dport"]),
        ]
        for _ in range(self._chance.randrange(3)):
            scope = self._pick([b"@any", b"@any", b"@main", b"@2025Q2"])
            lines += [b"target " + scope, random_statement(self._chance)]
        put(self._world.delta, {f"ports/{origin}/overlay.dops": b"\n".join(lines) + b"\n"})

    def add_to_overlay(self):
        text = str(self._chance.random())
        name, text = self._pick(
            [
                *((name, text) for name in ("dragonfly/p", "dragonfly/@main/p", "extra")),
                ("dragonfly/@any/p", text),
                *((name, text) for name in ("newport/Makefile", "Makefile.DragonFly")),
                ("STATUS", self._pick(["PORT", "MASK", "LOCK"])),
                ("overlay.toml", 'removed_in = ["@main"]'),
                ("diffs/REMOVE", "files"),
                ("diffs/a.diff", "--- /dev/null\n+++ patched\n@@ -0,0 +1 @@\n+a\n"),
            ]
        )
        put(self._world.delta, {f"ports/{self._pick(ORIGINS)}/{name}": text})

    def change_special_or_lock(self):
        names = ["special/Mk/replacements/a.mk", "special/Mk/replacements/@main/b.mk"]
        name = self._pick([*names, f"locked/{self._pick(ORIGINS)}/Makefile"])
        put(self._world.delta, {name: str(self._chance.random())})

    def leave_a_file_that_git_treats_specially(self):
        name, text = self._pick(
            [
                (".gitignore", "extra\nSTATUS\n"),
                (".gitattributes", self._pick(["* text\n", "Makefile* text filter=any\n"])),
                ("Makefile.DragonFly", "A=\t1\r\n"),
                ("extra", "version https://git-lfs.github.com/spec/v1\n"),
                (".#Makefile", Symlink("someone@localhost.1")),
            ]
        )
        root = self._pick([self._world.freebsd, self._world.delta / "ports"])
        put(root / self._pick(ORIGINS), {name: text})

    def delete(self):
        origin = self._pick(ORIGINS)
        put(self._world.home, {self._pick([f"freebsd/{origin}", f"delta/ports/{origin}"]): None})

    def rename(self):
        root = self._pick([self._world.freebsd, self._world.delta / "ports"])
        old, new = self._chance.sample(ORIGINS, 2)
        if (root / old).exists():
            put(root, {new: None})
            (root / new).parent.mkdir(exist_ok=True)
            os.rename(root / old, root / new)

    def chmod(self):
        path = self._file(self._world.freebsd)
        if not path.is_symlink():
            path.chmod(path.stat().st_mode ^ 0o111)

    def break_or_mend(self):
        for path in sorted(self._world.delta.glob("ports/*/*/overlay.dops"))[:2]:
            text = path.read_bytes()
            path.write_bytes(text.replace(BROKEN, b"") if BROKEN in text else b"\n" + text + BROKEN)

    def commit(self):
        if self._in_git:
            commit(self._root())

    def switch_branch(self):
        self.branch = self._pick(BRANCHES)
        if self._in_git and self._chance.random() < 0.7:
            commit(self._world.freebsd)
            git(self._world.freebsd, "switch", "--quiet", self.branch)

    def damage_output(self):
        if self._world.out.exists():
            path = self._file(self._world.out)
            damage = self._pick([None, "edited", Executable("edited"), Symlink("..")])
            put(path.parent, {self._pick([path.name, "added"]): damage})

    def meddle(self):
        kinds = sorted(name for name in vars(Meddler) if name[0] != "_" and name != "meddle")
        for kind in self._chance.choices(kinds, k=self._chance.randint(1, 4)):
            getattr(self, kind)()


def without(files, kept):
    """Less the kept ports, and the lists and category files that keeping them changes."""
    categories = {unit.partition("/")[0] for unit in kept}
    return {
        name: content
        for name, content in files.items()
        if not name.startswith(tuple(f"{unit}/" for unit in kept))
        and not (kept and name == "Makefile")
        and name.rpartition("/")[0] not in categories
    }


def check_equivalence(world, seed, count, daemon=None):
    meddler = Meddler(world, random.Random(seed), in_git=seed % 3 != 0)
    for _ in range(count):
        meddler.meddle()
        before = contents(world.out)
        warm = world.compose(target=meddler.branch, status=None)
        assert warm.report["daemon"] == bool(daemon)
        scratch = ("--store", "fresh/store", "--output", "fresh/out", "--no-daemon")
        cold = world.compose(*scratch, target=meddler.branch, status=warm.status)
        assert warm.status in (0, 2)
        for key in ("tree", "ports", "failed", "stale", "upstream"):
            assert warm.report[key] == cold.report[key]
        lasting = [d for d in warm.report["diagnostics"] if d["code"] != "W_COMPOSE_OUTPUT_EDITED"]
        assert lasting == cold.report["diagnostics"]

        after, kept = contents(world.out), warm.report["kept"]
        assert without(after, kept) == without(contents(world.home / "fresh/out"), kept)
        for unit in warm.report["failed"]:
            old, new = (
                {k: v for k, v in side.items() if k.startswith(f"{unit}/")}
                for side in (before, after)
            )
            assert old == new
        for category in ("a", "b"):
            ports = sorted(
                {
                    name.split("/")[1]
                    for name in after
                    if name.count("/") > 1 and name[:2] == f"{category}/"
                }
            )
            listed = after.get(f"{category}/Makefile", ("", ""))[1]
            assert listed == "".join(f"SUBDIR += {port}\n" for port in ports)
        shutil.rmtree(world.home / "fresh")


SEEDS = range(rounds(2, 40))


@pytest.mark.parametrize("seed", SEEDS)
def test_incremental_equals_from_nothing(bare_world, seed):
    check_equivalence(bare_world, seed, rounds(7, 12))


@pytest.mark.parametrize("flags", [[], ["--no-watch"]], ids=["watching", "scanning"])
@pytest.mark.parametrize("seed", SEEDS)
def test_and_so_it_does_through_the_daemon(bare_world, seed, flags):
    with Daemon(bare_world, *flags) as daemon:
        check_equivalence(bare_world, 1001 + seed, rounds(3 if flags else 6, 12), daemon)
