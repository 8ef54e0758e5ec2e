"""A checkout is read as git would commit it, and what git leaves out of it is named."""

import os
import subprocess

import pytest
from daemons import Daemon
from world import Executable, Symlink, commit, contents, git, makefile, put, stamps

POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 5\n"
EXTRA = "ports/net/ping/Makefile.DragonFly"


@pytest.fixture
def watching(world):
    with Daemon(world) as daemon:
        daemon.settle()
        yield daemon


def gist(report):
    return report["tree"], report["upstream"]["dirty"], report["diagnostics"]


def composed(world, origin="net/ping"):
    """Compose through the daemon, without it, from nothing and port by port. All must agree."""
    run = world.compose()
    assert run.report["daemon"]
    put(world.home, {"fresh": None})
    for store in ("warm", "fresh"):
        other = world.ask("compose", "--no-output", "--no-daemon", "--store", store)
        assert gist(other.report) == gist(run.report)
    built = world.ask("build", origin, "--no-daemon", "--store", "warm").report["output_path"]
    assert contents(built) == contents(world.out / origin)
    return run


def configure(repository, settings):
    for key, value in settings.items():
        git(repository, "config", key, value)


def said(run):
    return [(each["code"], each["path"]) for each in run.report["diagnostics"]]


FILE, PROGRAM = "0o644", "0o755"
CONVERSIONS = {
    "autocrlf": (
        {"core.autocrlf": "true", "core.safecrlf": "warn"},
        {"plain": "b\r\n", "new": "n\r\n", "binary": "\0\r\n", "dos": "b\r\n"},
        {"plain": "b\n", "new": "n\n", "binary": "\0\r\n", "dos": "b\r\n"},
    ),
    "text": (
        {"core.splitIndex": "true"},
        {"../.gitattributes": "dos text\nnew eol=crlf\n", "dos": "b\r\n", "new": "n\r\n"},
        {"dos": "b\n", "new": "n\n"},
    ),
    "ident": (
        {},
        {"../../.git/info/attributes": "plain ident\n", "plain": "$Id: 1 $\n", "new": "$Id: 1 $\n"},
        {"plain": "$Id$\n", "new": "$Id: 1 $\n"},
    ),
    "encoding": (
        {},
        {"../../.gitattributes": "new working-tree-encoding=UTF-16LE\n", "new": "n\0\n\0"},
        {"new": "n\n"},
    ),
    "filter": (
        {"filter.shout.clean": "tr a-z A-Z"},
        {"../.gitattributes": "[pn]* filter=shout\n", "plain": "b\n", "new": "n\n"},
        {"plain": "b\n", "new": "n\n"},
    ),
    "filemode": (
        {"core.fileMode": "false"},
        {"plain": Executable("b\n"), "new": Executable("n\n"), "program": "b\n"},
        {"plain": "b\n", "new": "n\n", "program": (PROGRAM, "b\n")},
    ),
    "symlinks": (
        {"core.symlinks": "false"},
        {"link": "dos"},
        {"link": ("link", "dos")},
    ),
}


@pytest.mark.parametrize("name", CONVERSIONS)
def test_committing_changes_no_tree(world, watching, name):
    settings, edits, expected = CONVERSIONS[name]
    port = world.freebsd / "net/ping"
    first = {"plain": "a\n", "dos": "a\r\n", "program": Executable("a\n"), "link": Symlink("plain")}
    put(port, first)
    commit(world.freebsd)
    configure(world.freebsd, settings)
    watching.compose()
    put(port, edits)
    untouched = stamps(world.freebsd)
    before = composed(world).report
    assert stamps(world.freebsd) == untouched
    found = contents(world.out / "net/ping")
    for path, wanted in expected.items():
        assert found[path] == ((FILE, wanted) if isinstance(wanted, str) else wanted), path
    commit(world.freebsd)
    after = composed(world).report
    assert after["tree"] == before["tree"]
    assert (before["upstream"]["dirty"], after["upstream"]["dirty"]) == (True, False)


def test_a_mode_that_only_the_index_has(world, watching):
    git(world.freebsd, "config", "core.fileMode", "false")
    git(world.freebsd, "update-index", "--chmod=+x", "net/ping/Makefile")
    composed(world)
    assert contents(world.out)["net/ping/Makefile"][0] == PROGRAM


def test_a_file_that_was_checked_out_under_settings_since_removed(world, watching):
    path = world.freebsd / "devel/lib/pkg-plist"
    put(path.parent, {path.name: "lib/liblib.so\r\n"})
    os.utime(path, (1e9, 1e9))
    git(world.freebsd, "-c", "core.autocrlf=true", "add", "--all")
    composed(world, "devel/lib")


def test_migrate_writes_in_a_checkout_with_crlf(ports):
    put(ports.delta, {EXTRA: "A=\t1\n"})
    ports.use_git()
    git(ports.delta, "config", "core.autocrlf", "true")
    put(ports.delta, {EXTRA: "A=\t2\r\n"})
    ports.ask("migrate", "convert", "--write")
    assert not (ports.delta / EXTRA).exists()
    assert "\r" not in (ports.delta / "ports/net/ping/overlay.dops").read_bytes().decode()


def test_a_pointer_is_named_until_its_file_is_there(world, watching):
    pointer = [("W_INPUT_LFS_POINTER", EXTRA)]
    put(world.delta, {EXTRA: POINTER, ".gitattributes": "*.DragonFly filter=lfs\n"})
    assert said(composed(world)) == pointer
    commit(world.delta)
    assert said(composed(world)) == pointer
    assert world.ask("build", "devel/lib").codes == []

    put(world.home, {"pointer": POINTER})
    git(world.delta, "config", "filter.lfs.clean", f"cat >/dev/null; cat {world.home}/pointer")
    put(world.delta, {EXTRA: "real\n"})
    commit(world.delta)
    assert said(composed(world)) == []
    assert world.read("net/ping/Makefile.DragonFly") == "real\n"

    git(world.home, "clone", "--quiet", "--bare", "delta", "bare")
    for _ in range(2):
        assert said(world.compose("--delta-root", "bare")) == pointer
        assert said(world.ask("build", "net/ping", "--delta-root", "bare")) == pointer


def test_overlays_that_git_ignores_are_named(world, watching):
    world.port("devel/build")
    put(world.delta, {".gitignore": "build/\n*.log\n*.orig\n*~\n*.swp\n"})
    commit(world.delta)
    litter = ("overlay.dops.orig", "overlay.dops~", ".overlay.dops.swp")
    put(world.delta, {"notes.log": "", **{f"ports/devel/lib/{name}": "" for name in litter}})
    assert said(composed(world)) == []

    world.overlay("devel/build", "mk add USES ssl")
    put(world.delta, {"special/Mk/replacements/a.log": ""})
    hidden = [
        ("W_INPUT_IGNORED", path)
        for path in ("ports/devel/build/overlay.dops", "special/Mk/replacements/a.log")
    ]
    assert said(composed(world, "devel/build")) == hidden
    world.overlay("net/ping", "mk add USES ssl")  # the daemon now looks only here
    assert said(composed(world)) == hidden
    assert said(world.ask("check", "--oracle-profile", "off")) == hidden
    for command in ("build", "explain", "diff"):
        assert said(world.ask(command, "devel/build")) == hidden[:1]
    assert world.ask("build", "net/ping").codes == []

    put(world.delta, {"special": None})
    assert said(composed(world)) == hidden[:1]
    git(world.delta, "add", "--force", "ports/devel/build")
    assert said(composed(world, "devel/build")) == []
    assert "ssl" in world.read("devel/build/Makefile")


def test_an_ignored_file_is_named_in_a_lock_root_that_is_read_through_git(world):
    put(world.delta, {"ports/net/ping/STATUS": "LOCK\n", ".gitignore": "*.log\n"})
    put(world.delta, {"locked/net/ping/Makefile": makefile("old"), "locked/net/ping/a.log": ""})
    assert world.compose().codes == []
    commit(world.delta)
    assert world.compose().codes == ["W_INPUT_IGNORED"]


@pytest.mark.parametrize("place", ["ports/www", "ports/www/own", "ports/www/own/newport"])
def test_a_submodule_is_named_while_it_is_empty(world, watching, place):
    world.overlay("www/own", "type dport")
    put(world.delta, {"ports/www/own/newport/Makefile": makefile("own")})
    (world.delta / place).rename(inner := world.home / "inner")
    git(inner, "init", "--quiet")
    commit(inner)
    submodule = ("-c", "protocol.file.allow=always", "submodule", "--quiet")
    git(world.delta, *submodule, "add", inner, place)
    commit(world.delta)
    assert said(composed(world, "www/own")) == []

    git(world.delta, *submodule, "deinit", "--force", place)
    git(world.home, "clone", "--quiet", "--bare", "delta", "bare")
    for root in ("delta", "delta", "bare"):
        run = world.compose("--delta-root", root, status=None)
        assert said(run).count(("W_INPUT_SUBMODULE_EMPTY", place)) == 1
        alone = world.run("build", "www/own@2025Q2", "--delta-root", root, status=None)
        assert "W_INPUT_SUBMODULE_EMPTY" in alone.stderr
    assert world.ask("build", "devel/lib").codes == []
    git(world.delta, *submodule, "update", "--init")
    assert "W_INPUT_SUBMODULE_EMPTY" not in world.compose().codes


@pytest.mark.parametrize(
    ("root", "path", "theirs"),
    [("delta", EXTRA, "A= theirs\n"), ("delta", EXTRA, None), ("freebsd", "net/ping/a", "b\n")],
    ids=["both changed", "one deleted", "upstream"],
)
def test_an_unmerged_input_stops_whatever_needs_it(world, watching, root, path, theirs):
    repository = world.home / root
    put(repository, {path: "A= base\n"})
    commit(repository)
    put(repository, {path: theirs})
    git(repository, "stash")
    put(repository, {path: "A= ours\n"})
    commit(repository)
    watching.compose()
    before = stamps(world.out)
    with pytest.raises(subprocess.CalledProcessError):
        git(repository, "stash", "pop")  # which, unlike a merge, leaves no sign but in the index
    for command in (
        ["compose", "--output", world.out],
        ["compose", "--output", world.out, "--no-daemon"],
        ["build", "net/ping"],
        ["check", "--oracle-profile", "off"],
        ["publish", "--archive", "tree.tar.gz", "--allow-failures"],
    ):
        run = world.ask(*command, status=1)
        assert run.codes == ["E_INPUT_UNMERGED"]
        assert path in run.stderr
    assert stamps(world.out) == before
    assert not (world.home / "tree.tar.gz").exists()
    world.ask("build", "devel/lib")
    put(repository, {path: "A= resolved\n"})
    git(repository, "add", path)
    composed(world)


def test_editors_files_are_no_inputs_whether_committed_or_not(any_world):
    world = any_world
    world.overlay("www/own", "type dport")
    put(world.delta, {"ports/www/own/newport/Makefile": makefile("own")})
    put(world.freebsd, {"net/ping/files/patch-a.swp": "", "net/ping/.keep": ""})
    with Daemon(world) as daemon:
        tree = daemon.settle().tree
        assert {"files/patch-a.swp", ".keep"} <= contents(world.out / "net/ping").keys()
        files = dict.fromkeys(["#Makefile#", ".Makefile.swp", ".Makefile.swo"], "unsaved")
        for folder in (world.freebsd / "net/ping", world.delta / "ports/www/own/newport"):
            put(folder, files | {".#Makefile": Symlink("someone@localhost.1")})
        assert composed(world).report["tree"] == tree
        if (world.delta / ".git").exists():
            commit(world.freebsd)
            commit(world.delta)
            assert composed(world, "www/own").report["tree"] == tree
