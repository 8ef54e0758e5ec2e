"""`dports migrate`."""

import random
import shutil

import pytest
from world import Executable, commit, contents, git, put, rounds, stamps, texts

from recipes.overlay import dsl, ir
from recipes.overlay.dsl.printer import statement_of

FRAGMENT = """\
# Why.
USES+=\tssl # Sorry.
OPTIONS_DEFAULT:=\t${OPTIONS_DEFAULT:NA}
CFLAGS+=\t-g

dfly-patch:
\techo ${WRKSRC}
"""
DIFF = "--- Makefile.orig\n+++ Makefile\n@@ -2,2 +2,2 @@\n-A=\t1\n+A=\t1 2\n OPTIONS_DEFAULT= A B\n"


def legacy(world, origin, fragment, **files):
    put(
        world.delta / "ports" / origin,
        {"STATUS": "PORT\n", "Makefile.DragonFly": fragment, **files},
    )


def test_convert(ports):
    ports.port("net/ping", "A=\t1", "OPTIONS_DEFAULT= A B")
    put(ports.freebsd, {"net/ping/files/old": "", "net/ping/x": "1\n"})
    diffs = {
        "Makefile.diff": f"Prose.\n{DIFF}",
        "REMOVE": "files\nlater\n",
        "x.diff": "--- x\n+++ x\n@@ -1 +1 @@\n-1\n+2\n",
    }
    legacy(ports, "net/ping", FRAGMENT, **{f"diffs/{name}": text for name, text in diffs.items()})
    put(ports.delta, {"ports/devel/tool/STATUS": "MASK\n# Needs a kernel\n"})
    before = stamps(ports.delta)
    assert "+mk add USES ssl\n" in ports.run("migrate", "convert", "--target", "@2025Q2").stdout
    assert stamps(ports.delta) == before
    assert ports.ask("migrate", "convert", "--write").report["origins"] == [
        "devel/tool",
        "net/ping",
    ]
    written = texts(ports.delta / "ports/net/ping")
    assert sorted(written) == ["STATUS", "diffs/x.diff", "overlay.dops"]
    assert written["overlay.dops"].splitlines() == [
        "port net/ping",
        "",
        "file remove files/old on-missing noop",
        "file remove later on-missing noop",
        "# Prose.",
        "mk add A 2",
        "patch apply diffs/x.diff",
        "# Why.",
        "# Sorry.",
        "mk add USES ssl",
        'mk eval OPTIONS_DEFAULT "${OPTIONS_DEFAULT:NA}"',
        'text replace-once file Makefile from ".include <bsd.port.mk>" '
        'to "CFLAGS+=\\t-g\\n.include <bsd.port.mk>"',
        "mk target set dfly-patch <<'MK'",
        "\techo ${WRKSRC}",
        "MK",
    ]
    assert (
        'type mask\nreason "Needs a kernel"' in texts(ports.delta)["ports/devel/tool/overlay.dops"]
    )
    values = ports.ask("show", "net/ping", "CFLAGS", "PORT_OPTIONS", "A").report["variables"]
    assert list(values.values()) == ["-O -pipe -g", "B", "1 2"]
    assert (ports.ask("check").codes, ports.ask("migrate", "convert").report["changes"]) == ([], [])


def test_convert_keeps_only_what_is_proven(ports):
    ports.port("www/master", "A= 1", ".if defined(SLAVE)", "B:= ${A}", ".endif")
    ports.slave("www/slave", "www/master", "SLAVE= yes")
    legacy(ports, "www/master", "A= 2\n")
    legacy(ports, "www/slave", "C= 1\n")
    ports.port("www/flavored", "FLAVORS= a b", "A= 1", ".if ${FLAVOR:U} == b", "B:= ${A}", ".endif")
    legacy(ports, "www/flavored", "A= 2\n")
    ports.port(
        "www/order",
        ".include <bsd.port.options.mk>",
        ".if !target(x)",
        "x:",
        "\techo theirs",
        ".endif",
    )
    legacy(ports, "www/order", "x y:\n\techo ours\n")
    ports.port("www/self")
    legacy(ports, "www/self", "A:= ${.PARSEFILE}\n")
    legacy(ports, "www/stale", "A= 1\n")
    report = ports.ask("migrate", "convert", "www/...", "--write").report
    assert {each["origin"]: each["cause"] for each in report["declined"]} == {
        "www/order": "a recipe differs",
        "www/self": "a variable differs",
        "www/slave": "bmake never reads its Makefile.DragonFly",
        "www/stale": "it does not compose",
    }
    for origin in ("www/master", "www/flavored"):  # `mk set` would have changed B
        assert "text replace-once" in (ports.delta / "ports" / origin / "overlay.dops").read_text()
    assert (
        "was `Makefile.DragonFly`"
        in ports.run("migrate", "convert", "www/self@2025Q2", status=2).stderr
    )


def test_convert_is_proven_on_every_pinned_target(ports):
    def values():
        return [
            ports.run("show", origin, "A", "B", "--target", target).stdout
            for origin in ("www/hidden", "www/master", "www/slave")
            for target in ("@main", "@2025Q2")
        ]

    for name in ("alike", "hidden", "master", "gone"):
        ports.port(f"www/{name}")
        legacy(ports, f"www/{name}", "A= 2\n")
    ports.port("www/slave")
    ports.port("www/rejects", "A=\t1", "OPTIONS_DEFAULT= A B")
    put(ports.delta, {"ports/www/rejects/diffs/Makefile.diff": DIFF})
    ports.use_git()
    git(ports.freebsd, "switch", "--quiet", "--create", "main")
    ports.port("www/hidden", ".if 0", "A= 1", ".endif")
    ports.port("www/master", "A= 1", ".if defined(SLAVE)", "B:= ${A}", ".endif")
    ports.slave("www/slave", "www/master", "SLAVE= yes")
    ports.port("www/rejects", "A=\t3")
    put(ports.freebsd, {"www/gone": None})
    commit(ports.freebsd)
    ports.workspace()
    ports.compose(target="@main", status=2)  # which pins it
    alone = ports.ask("migrate", "convert", "--lock-policy", "off").report
    assert (len(alone["origins"]), alone["declined"]) == (5, [])

    before = values()
    report = ports.ask("migrate", "convert", "--write").report
    assert values() == before
    assert report["origins"] == ["www/alike", "www/gone", "www/hidden", "www/master"]
    (declined,) = report["declined"]
    assert declined["origin"] == "www/rejects"
    assert declined["detail"].startswith("on @main, it does not compose: ")
    assert 'mk set A "2"' in texts(ports.delta)["ports/www/alike/overlay.dops"]


def test_convert_needs_every_pinned_commit(ports):
    legacy(ports, "net/ping", "A= 1\n")
    ports.use_git()
    ports.workspace()
    put(ports.home, {"dports.lock": f'[target."@main"]\ncommit = "{"a" * 40}"\n'})
    run = ports.ask("migrate", "convert", "--write", status=1)
    assert (run.codes, git(ports.delta, "status", "--short")) == (["E_REVISION_MISSING"], "")


def suggest(world, edits, *flags, **options):
    world.compose()
    shutil.rmtree(world.home / "copy", ignore_errors=True)
    put(shutil.copytree(world.out / "devel/lib", world.home / "copy"), edits)
    return world.ask("migrate", "suggest", "devel/lib", "copy", "--write", *flags, **options)


def test_suggest_gives_the_copy_byte_for_byte(plain_world):
    world, draw = plain_world, random.Random(1)
    lines = ["A=\t1", "B+= x \\", "\ty", "", "same", "same", "C_amd64= 1", '"\\', "\udcff"]
    world.port("devel/lib", *lines[:4], lines[6])
    put(world.freebsd, {"devel/lib/text": "\n".join(lines)})
    for number in range(rounds(4, 60)):
        world.compose()
        edits = {}
        for name in ("Makefile", "text"):
            text = world.read(f"devel/lib/{name}").split("\n")
            for _ in range(draw.choice([1, 2, 20])):
                at = draw.randrange(len(text))
                text[at : at + draw.randrange(2)] = draw.sample(
                    lines[:6] + lines[7:], draw.randrange(1, 3)
                )
            edits[name] = "\n".join(text)
        extra = ["dragonfly/patch-a", "files/new", "pkg-plist"][number % 3]
        suggest(world, edits | {extra: draw.choice([None, Executable("#!"), f"\0{number}"])})
        world.compose()
        copy = contents(world.home / "copy")
        assert contents(world.out / "devel/lib") == {
            n: c for n, c in copy.items() if c[0] != "empty"
        }


def test_suggest_with_mk_ops_scopes_and_refusals(plain_world):
    world, path = plain_world, plain_world.delta / "ports/devel/lib/overlay.dops"
    put(
        path.parent,
        {path.name: "port devel/lib\r\ntarget @2025Q2\r\nmk add USES ssl\r\ntarget @main\r\n"},
    )
    makefile = "PORTNAME=\tlib\nUSES=\tgmake ssl tar\n.include <bsd.port.mk>\n"
    suggest(world, {"Makefile": makefile, "Makefile.orig": ""}, "--respace")
    assert path.read_bytes().endswith(b"@main\r\n\r\ntarget @2025Q2\r\nmk add USES tar\r\n")
    assert suggest(world, {}).report["changes"] == []
    assert suggest(world, {"Makefile": "BROKEN_amd64= 1\n"}, status=2).codes == ["E_MIGRATE"]
    assert "CRLF" in suggest(world, {"pkg-plist": "a\r\n"}, status=1).stderr
    put(path.parent, {path.name: None, "Makefile.DragonFly": ""})
    assert "migrate convert" in suggest(world, {"a": ""}, status=1).stderr
    assert "has no Makefile" in suggest(world, {"Makefile": None}, status=1).stderr


def test_suggest_spares_another_pinned_target(world):
    git(world.freebsd, "branch", "2025Q1")
    put(world.freebsd, {"devel/lib/pkg-plist": "new\n"})
    commit(world.freebsd)
    world.workspace()
    old = world.compose(target="@2025Q1").report["tree"]
    run = suggest(world, {"pkg-plist": "newer\n", "dragonfly/patch-a": "a"})
    assert "they would fail on @2025Q1" in run.stderr
    assert world.compose(target="@2025Q1").report["tree"] == old


@pytest.mark.parametrize("text", [b"plain", b'a "b" \\ \t#\n\xff<<', b"->", b"on-missing"])
def test_an_op_that_is_printed_reads_back(text):
    ops = [
        ir.ReplaceOnce(file=text, from_=text, to=b"", on_missing="noop"),
        ir.TokenAdd(name=b"A", value=text),
        ir.BlockSet(condition=text, contains=text, recipe=(b"MK", b"\tx")),
    ]
    parsed = dsl.parse(b"port a/b\n" + b"".join(map(statement_of, ops)))
    assert [statement_of(op) for op in parsed.overlay.ops] == list(map(statement_of, ops))
    assert (parsed.diagnostics, parsed.overlay.ops[0].from_) == ([], text)


def test_prune(world):
    tomls = {
        "a": (None, 'removed_in = ["@2025Q2"]\n'),
        "b": (
            'removed_in = [\r\n  "@main",\r\n  # "x"\r\n]\r\n',
            'removed_in = [\r\n  "@main",\r\n  # "x"\r\n  "@2025Q2"\r\n]\r\n',
        ),
        "c": (
            '[overlay]\ntype = "port"\n',
            'removed_in = ["@2025Q2"]\n\n[overlay]\ntype = "port"\n',
        ),
        "d": ("removed_in = []\n", 'removed_in = ["@2025Q2"]\n'),
    }
    for name, (old, _) in tomls.items():
        put(world.delta / "ports/www" / name, {"STATUS": "PORT\n", "overlay.toml": old})
    assert len(world.ask("migrate", "prune").report["changes"]) == 4
    assert len(world.compose(status=2).report["stale"]) == 4
    world.ask("migrate", "prune", "--write")
    for name, (_, new) in tomls.items():
        assert texts(world.delta / "ports/www")[f"{name}/overlay.toml"] == new
    assert world.compose().codes == []


def test_nothing_is_written_over_a_file_that_was_not_read(world):
    world.overlay("www/a")
    world.overlay("www/b")
    put(world.delta, {".gitignore": "*.toml\n", "ports/www/b/overlay.toml": "# mine\n"})
    before = stamps(world.delta / "ports")
    assert world.ask("migrate", "prune", "--write", status=1).codes == ["E_MIGRATE"]
    assert stamps(world.delta / "ports") == before
    put(world.delta, {"ports/www/b": None})
    assert "git ignores ports/www/a/" in world.ask("migrate", "prune", "--write", status=1).stderr


def test_branch(world):
    new_file = "--- /dev/null\n+++ {0}\n@@ -0,0 +1 @@\n+{0}\n".format
    world.overlay(
        "devel/lib",
        "file materialize dragonfly/@2025Q2/shared -> shared",
        "target @main, @2025Q2",
        "# Why.",
        "mk target set x <<'MK'\ntarget @main\nMK",
        'reason "once"',
        "patch apply diffs/@2025Q2/a.diff",
        "target @2025Q1",
        "mk add USES old",
    )
    files = {
        "ports/devel/lib/dragonfly/@2025Q2/shared": "1",
        "ports/devel/lib/dragonfly/@2025Q2/patch-a": Executable("2"),
        "ports/devel/lib/diffs/@2025Q2/a.diff": new_file("a"),
        "ports/net/ping/Makefile.DragonFly.@2025Q2": "A= 1\n",
        "ports/net/ping/diffs/@2025Q2/b.diff": new_file("b"),
        "ports/net/gone/overlay.toml": 'removed_in = ["@2025Q2"]\n',
        "ports/devel/tool/overlay.toml": '[[ops]]\nkind = "mk.var.set"\ntarget = "@2025Q2"\n'
        'name = "A"\nvalue = "1"\n',
        "special/Mk/diffs/@2025Q2/c.diff": new_file("c"),
        "special/Mk/replacements/@2025Q2/d": "4",
    }
    put(world.delta, files)
    commit(world.delta)
    tree = world.compose().report["tree"]
    world.run("migrate", "branch", "@2025Q2", "2025q3", "--write")
    git(world.freebsd, "branch", "2025Q3")
    assert [world.compose(target=each).report["tree"] for each in ("@2025Q2", "@2025Q3")] == [
        tree
    ] * 2
    assert texts(world.delta)["ports/devel/lib/overlay.dops"].endswith(
        "\ntarget @2025Q3\n# Why.\nmk target set x <<'MK'\ntarget @main\nMK\n"
        "patch apply diffs/@2025Q3/a.diff\n"
    )
    assert world.ask("migrate", "branch", "@2025Q2", "@2025Q3").report["changes"] == []
