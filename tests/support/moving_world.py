"""A generated world with a little of everything, and seeded edits to any part of it.

Every makefile adds a random word to MARK, which is each port's COMMENT. So a stale file shows in
any answer that should have read it.
"""

import sys

from world import PROJECT, Executable, commit, git, put

BRANCHES = ["@2025Q2", "@main"]
ORIGINS = [f"devel/{name}" for name in ("aa", "ab", "ba", "bb", "c")] + ["net/a", "net/b"]
WORKSPACE = "dports.workspace.toml"

# Spans would otherwise need 129 ports in a category, and every cold answer would evaluate them.
NARROW_SPANS = """import sys
if "recipes.worker" in sys.orig_argv:
    from recipes.compose import tree
    tree._WIDEST_SPAN, tree._NARROWEST_SPAN = 3, 2
"""

# Each way in which the framework can reach a file.
FRAMEWORK_INCLUDES = """
.if !defined(INOPTIONSMK) && !defined(BEFOREPORTMK)
.include "${PORTSDIR}/Mk/absolute.mk"
.include "relative.mk"
.sinclude "optional.mk"
WORD!= read word <${PORTSDIR}/Mk/Scripts/word; echo $$word
MARK+= ${WORD}
COMMENT= ${MARK} ${RUN_DEPENDS}
.endif
"""
FRAMEWORK_FILES = ["bsd.port.mk", "absolute.mk", "relative.mk", "optional.mk", "Scripts/word"]
FRAMEWORK_FILES += ["Uses/plain.mk", "Uses/reader.mk"]

RECIPES = {
    "stamp": 'echo "MARK+= {word}$(dports-recipe config-get word || :)" >Makefile.DragonFly',
    "copy": 'cp "$(dports-recipe source upstream/net/Makefile.inc)" part.mk || echo "# {word}" >x',
    "gather": 'cat "$(dports-recipe need devel/aa@main)/Makefile" >out || echo {word} >out\n'
    'dports-recipe glob "upstream/devel/*/part.mk" | wc -l >count',
}
HOOKS = [("after", "devel/a*"), ("before", "net/*"), ("instead_of", "devel/c"), ("after", "net/b")]


class MovingWorld:
    """Each method in `EDITS` is one kind of edit. The workspace lies among the overlays."""

    def __init__(self, world, chance):
        self.world, self.chance, self.pick = world, chance, chance.choice
        world.may_fork = True  # or its long run would take many hours
        world.environment = {k: v for k, v in world.environment.items() if "DPORTS_" not in k}
        put(world.home, {"startup/sitecustomize.py": NARROW_SPANS})
        world.environment |= {"PYTHONPATH": str(world.home / "startup")}
        world.environment |= {"DPORTS_STORE": str(world.store)}
        put(world.freebsd / "Mk", {name: self._framework_file(name) for name in FRAMEWORK_FILES})
        for origin in ORIGINS:
            put(
                world.freebsd / origin,
                {"Makefile": self._makefile(origin), "part.mk": self._mark()},
            )
        for origin in chance.sample(ORIGINS, 3):
            self.edit_overlay(origin)
        for name in RECIPES:
            self.edit_recipe(name)
        self.edit_workspace()
        world.use_git()
        git(world.freebsd, "branch", "main")
        for branch in BRANCHES:
            self.run("sync", branch)
        commit(world.delta)

    def run(self, *arguments, status=0, overlays=None):
        return self.world.run(*arguments, status=status, cwd=overlays or self.world.delta)

    def _word(self):
        """There are few, so that an edit often brings back an earlier state."""
        return f"w{self.chance.randrange(6)}"

    def _mark(self):
        return f"MARK+= {self._word()}\n"

    def _framework_file(self, name):
        if name == "bsd.port.mk":
            miniature = (PROJECT / "tests/cases/framework.mk").read_text()
            return miniature + FRAMEWORK_INCLUDES + self._mark()
        if name == "Uses/reader.mk":
            return '.sinclude "${PORTSDIR}/devel/bb/part.mk"\n' + self._mark()
        return self._word() if name == "Scripts/word" else self._mark()

    def _line(self, origin):
        other = self.pick([each for each in ORIGINS if each != origin])
        category, name = other.split("/")
        return self.pick(
            [
                self._mark(),
                f"USES+= {self.pick(['plain', 'reader'])}\n",
                "FLAVORS= one two\nMARK+= ${FLAVOR}\n",
                f"RUN_DEPENDS+= x:{other}\n",
                f'.sinclude "${{.CURDIR}}/../../{other}/part.mk"\n',
                f'OTHER:= {name}\n.sinclude "${{PORTSDIR}}/{category}/${{OTHER}}/part.mk"\n',
                f".if exists(${{.CURDIR}}/../../{other}/part.mk)\n{self._mark()}.endif\n",
                '.sinclude "part.mk"\n',
            ]
        )

    def _makefile(self, origin):
        lines = "".join(self._line(origin) for _ in range(self.chance.randint(1, 3)))
        masters = ORIGINS[: ORIGINS.index(origin)]  # so that no two are each other's
        head = f"PORTNAME?= {origin.replace('/', '-')}\n{lines}"
        if masters and self.chance.random() < 0.3:
            master = f"${{.CURDIR}}/../../{self.pick(masters)}"
            return f'MASTERDIR?= {master}\n{head}.include "{master}/Makefile"\n'
        return f"{head}.include <bsd.port.mk>\n"

    def _upstream_files(self):
        origin, name = self.pick(ORIGINS), self.pick(FRAMEWORK_FILES)
        return self.pick(
            [
                {f"{origin}/Makefile": self._makefile(origin)},
                {f"{origin}/part.mk": self.pick([self._mark(), self._mark(), None])},
                {origin: None} if self.chance.random() < 0.3 else {f"{origin}/distinfo": name},
                {f"Mk/{name}": self._framework_file(name)},
                {"Mk/optional.mk": None},
                {"net/Makefile.inc": self.pick([self._mark(), None])},
            ]
        )

    def move_a_pin(self):
        branch = self.pick(BRANCHES)
        git(self.world.freebsd, "switch", "--quiet", branch[1:])
        for _ in range(self.chance.randint(1, 3)):
            put(self.world.freebsd, self._upstream_files())
        commit(self.world.freebsd)
        self.run("sync", branch)

    def edit_overlay(self, origin=None):
        origin = origin or self.pick(ORIGINS)
        ops = [
            f"mk add MARK {self._word()}",
            f"mk add USES {self.pick(['plain', 'reader', 'absent'])}",
            f"mk add RUN_DEPENDS x:{self.pick([*ORIGINS, 'net/absent'])}",
            "file materialize part.mk -> part.mk",
            "file remove part.mk on-missing warn",
            f"target {self.pick(BRANCHES)}",
            f"# {self._word()}",
        ]
        faults = ["mk unset ABSENT", "mk ensure-include absent.mk", "type mask"]
        lines = [f"port {origin}", *self.chance.sample(ops, self.chance.randint(1, 3))]
        lines += [self.pick(faults)] if self.chance.random() < 0.2 else []
        with_ops = {"overlay.dops": "\n".join(lines) + "\n", "part.mk": self._mark()}
        legacy, dport = {"Makefile.DragonFly": self._line(origin)}, {"STATUS": "DPORT\n"}
        dport["newport/Makefile"] = self._makefile(origin)
        put(self.world.delta, {f"ports/{origin}": None})
        put(self.world.delta / "ports" / origin, self.pick([*[with_ops] * 4, legacy, dport, {}]))

    def edit_special(self):
        name, scope = self.pick(FRAMEWORK_FILES), self.pick(["", "", "@main/"])
        diff = f"--- absolute.mk\n+++ absolute.mk\n@@ -1,0 +2 @@\n+{self._mark()}"
        files = [
            *[{f"special/Mk/replacements/{scope}{name}": self._framework_file(name)}] * 4,
            {"special/Mk/diffs/a.diff": diff if self.chance.random() < 0.8 else "no diff"},
            {"special/Mk/diffs": None},
            {"special": None},
        ]
        put(self.world.delta, self.pick(files))

    def edit_recipe(self, name=None):
        name = name or self.pick(list(RECIPES))
        body = RECIPES[name].replace("{word}", self._word())
        script = f'#!/bin/sh\ncd "$DPORTS_BUILD_OUT"\n{body}\n'
        put(self.world.delta, {f"recipes/{name}": Executable(script)})

    def edit_workspace(self):
        lines = [f'freebsd_root = "{self.world.freebsd}"', "[config]", f'word = "{self._word()}"']
        lines += ['make.MARK = "conf"'] if self.chance.random() < 0.3 else []
        lines += ["[policy]", "rewrite = [{ find = 'w1', replace = 'r1' }]"][: self.pick([0, 0, 2])]
        for name in RECIPES:
            lines += [f'[recipe."//local:{name}"]', f'run = ["recipes/{name}"]']
        for when, pattern in self.chance.sample(HOOKS, self.pick([0, 0, 1, 2])):
            recipe = self.pick(["stamp", "copy"])
            lines += ["[[hook]]", f'recipe = "//local:{recipe}"', f'{when} = "{pattern}"']
        put(self.world.delta, {WORKSPACE: "\n".join(lines) + "\n"})

    def commit_overlays(self):
        commit(self.world.delta)

    def revert_overlays(self):
        git(self.world.delta, "reset", "--quiet", "--hard")
        git(self.world.delta, "clean", "--quiet", "-fd")

    EDITS = (
        *[edit_overlay] * 6,
        *[edit_special, move_a_pin, commit_overlays] * 2,
        *(edit_recipe, edit_workspace, revert_overlays),
    )

    def edit(self):
        """Makes one edit. Its name is printed, for the story of a failure."""
        edit = self.pick(self.EDITS)
        edit(self)
        (self.world.delta / "ports").mkdir(exist_ok=True)
        print(edit.__name__, file=sys.stderr)
