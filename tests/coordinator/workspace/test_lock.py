"""`dports.lock` and `dports sync`, against a local git remote."""

import tomllib

import pytest
from saved_forms import SAVED_FORMS
from world import World, commit, git, makefile, put, stamps

from coordinator.workspace.lockfile import Pin, read_pins, write_pin
from protocol.diagnostics import Problem


@pytest.fixture
def site(world):
    """Upstream is `origin`, and there is no clone of it yet."""
    world.origin = world.freebsd.rename(world.home / "origin")
    world.workspace(f'upstream_url = "file://{world.origin}"')
    return world


def pins(world):
    return tomllib.loads((world.home / "dports.lock").read_text())["target"]


def sync(world, *flags, **options):
    return world.run("sync", "--json", *flags, **options)


def move(repository, name="tool"):
    put(repository, {"devel/tool/Makefile": makefile(name, "# moved")})
    return commit(repository)


def test_compose_pins_and_gives_the_pinned_tree_until_a_sync(world):
    world.workspace()
    assert world.compose("--locked", status=1).codes == ["E_LOCK_MISSING"]
    first = world.compose().report
    assert pins(world) == {
        "@2025Q2": {"commit": first["upstream"]["commit"], "tree": first["tree"]}
    }
    tip = move(world.freebsd)
    run = world.compose("--locked")
    assert (run.report["tree"], run.codes) == (first["tree"], ["W_LOCK_BEHIND"])
    assert "moved 1 commit past its pin" in run.stderr
    unpinned = world.compose("--lock-policy", "off").report["tree"]
    assert first["tree"] != unpinned == sync(world).report["tree"]
    run = world.compose()
    assert (run.report["pin"], run.codes) == ({"commit": tip, "tree": unpinned}, [])
    assert run.report["tree"] == unpinned


def test_a_dry_run_or_a_dirty_upstream_makes_no_pin(world):
    world.workspace()
    world.compose("--dry-run")
    put(world.freebsd, {"net/ping/new": ""})
    assert world.compose().report["pin"] is None
    assert not (world.home / "dports.lock").exists()


def test_sync_clones_fetches_and_tells_what_changes_and_breaks(site):
    site.overlay("net/ping", "mk unset LATER")
    first = sync(site).report
    assert (first["cloned"], first["failing"]) == (True, ["net/ping"])
    changes = {
        "devel/lib": None,
        "net/ping/Makefile": makefile("ping", "LATER= 1"),
        "www/a/Makefile": "",
    }
    put(site.origin, changes | {"Mk/bsd.port.mk": "# no port\n"})
    tip = commit(site.origin)
    shown = site.run("sync", "--dry-run").stdout
    assert "3 ports: 1 added, 1 removed" in shown
    assert "breaks      1 overlay: devel/lib" in shown
    assert pins(site)["@2025Q2"]["commit"] == first["new"]
    run = sync(site, "2025q2")
    assert [run.report[key] for key in ("added", "changed", "removed", "broken", "mended")] == [
        ["www/a"],
        ["net/ping"],
        ["devel/lib"],
        ["devel/lib"],
        ["net/ping"],
    ]
    assert (run.codes, pins(site)["@2025Q2"]["commit"]) == (["E_COMPOSE_STALE_OVERLAY"], tip)
    assert git(site.freebsd, "rev-parse", "HEAD").strip() == first["new"]


def test_switch_moves_forward_and_a_dirty_or_diverged_checkout_is_left_alone(site):
    sync(site)
    git(site.origin, "switch", "--quiet", "--create", "main")
    tip = move(site.origin)
    put(site.freebsd, {"net/ping/Makefile": "my work"})
    before = stamps(site.freebsd)
    for flags in ([], ["--switch"]):
        assert sync(site, "@main", *flags, status=1).codes == ["E_SYNC_DIRTY"]
    assert (stamps(site.freebsd), list(pins(site))) == (before, ["@2025Q2"])
    commit(site.freebsd)
    sync(site, "@main", "--switch")
    assert git(site.freebsd, "rev-parse", "HEAD", "main").split() == [tip, tip]
    mine = move(site.freebsd, "mine")
    move(site.origin, "theirs")
    assert sync(site, "@main", "--switch", status=1).codes == ["E_SYNC"]
    assert (git(site.freebsd, "rev-parse", "HEAD").strip(), pins(site)["@main"]["commit"]) == (
        mine,
        tip,
    )


def test_two_clones_with_one_lock_file_give_one_tree(site):
    put(site.origin, {"UPDATING": "20250101:\n new\n20200101:\n old\n"})
    commit(site.origin)
    script = "date +%Z >zone; printf 'b\\nB\\na\\n' | sort >order; ls -l zone | cut -c-10 >mode"
    hook = '[[hook]]\nrecipe = "//local:a"\nafter = "net/ping"'
    lines = (f'upstream_url = "file://{site.origin}"', site.recipe("a", script), hook)
    site.workspace(*lines)
    tree = sync(site).report["tree"]
    move(site.origin)

    (home := site.home / "élsewhere too").mkdir()
    other = World(home)
    put(home, {"delta": None, "dports.lock": (site.home / "dports.lock").read_bytes()})
    git(home, "clone", "--quiet", site.delta, "delta")
    other.recipe("a", script)
    other.workspace(*lines)
    strange = {"env": {"TZ": "Pacific/Kiritimati", "LC_ALL": "C.UTF-8"}, "umask": 0o077}
    git(home, "clone", "--quiet", "--bare", "--depth=1", f"file://{site.origin}", "freebsd")
    assert "dports sync @2025Q2 --locked" in other.compose(status=1).stderr
    sync(other, "--locked", "--depth", "1", **strange)
    assert other.compose("--locked", **strange).report["tree"] == tree
    assert pins(other) == pins(site)


@pytest.mark.parametrize("first", [[], ["--depth", "1"]])
def test_depth_cuts_no_history_that_is_there(site, first):
    sync(site, *first)
    move(site.origin, "one"), move(site.origin, "two")
    sync(site, "--depth", "1")
    assert site.compose().codes == []
    sync(site, "--depth", "1", "--switch")
    assert git(site.freebsd, "rev-list", "--count", "HEAD") == "3\n"


def test_a_rewritten_upstream_a_tag_and_commits_of_one_s_own(site):
    sync(site)
    git(site.origin, "tag", "old")
    git(site.origin, "commit", "--quiet", "--amend", "--message", "rewritten")
    assert sync(site).report["rewritten"]
    assert site.compose().codes == []
    tagged = sync(site, "--upstream-rev", "old").report["new"]
    assert tagged == git(site.origin, "rev-parse", "old").strip()
    sync(site)
    git(site.freebsd, "reset", "--quiet", "--hard", "origin/2025Q2")
    move(site.freebsd)
    assert "the local branch 2025Q2 has moved 1 commit" in site.compose().stderr
    git(site.freebsd, "switch", "--quiet", "--detach")
    move(site.freebsd, "detached")
    assert "would be lost" in sync(site, "--switch", status=1).stderr
    write_pin(bytes(site.home), "@2025Q2", Pin("a" * 40, None), replace=True)
    assert "upstream does not have" in sync(site, "--locked", status=1).stderr


def test_a_sync_that_cannot_be_done_changes_nothing(site):
    assert sync(site, "@2020Q1", status=1).codes == ["E_SYNC"]
    assert not site.freebsd.exists()
    put(site.freebsd, {"mine": ""})
    assert "is not a git repository" in sync(site, status=1).stderr
    assert not (site.home / "dports.lock").exists()


def test_the_lock_file_s_format(tmp_path):
    """This is format 1, which every later release must read."""
    text = f'format = 1\n\n[target."@main"]\ncommit = "{"a" * 40}"\ntree = "{"b" * 64}"\n'
    for save in SAVED_FORMS.values():
        put(tmp_path, {"dports.lock": save(text.encode())})
        assert read_pins(bytes(tmp_path)) == {"@main": Pin("a" * 40, "b" * 64)}
    assert (
        write_pin(bytes(tmp_path), "@main", Pin("c" * 40, None), replace=False).commit == "a" * 40
    )
    write_pin(bytes(tmp_path), "@2025Q1", Pin("c" * 40, None), replace=False)
    assert list(read_pins(bytes(tmp_path))) == ["@2025Q1", "@main"]


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("format = 2\npins = []", "E_FORMAT_TOO_NEW"),
        ("<<<<<<< HEAD\n", "E_LOCK_INVALID"),
        ('[target."@main"]\ncommit = "main"', "E_LOCK_INVALID"),
        ("[target.next]", "E_LOCK_INVALID"),
    ],
)
def test_a_lock_file_that_cannot_be_read_is_never_overwritten(tmp_path, text, code):
    put(tmp_path, {"dports.lock": text})
    with pytest.raises(Problem) as caught:
        write_pin(bytes(tmp_path), "@main", Pin("a" * 40, None), replace=True)
    assert (caught.value.diagnostic.code, (tmp_path / "dports.lock").read_text()) == (code, text)


@pytest.mark.parametrize("state", ["checked out", "rebasing"])
def test_switch_leaves_a_branch_that_another_work_tree_uses(site, state):
    sync(site)
    git(site.freebsd, "switch", "--quiet", "--create", "mine")
    git(site.freebsd, "worktree", "add", "--quiet", other := site.home / "other", "2025Q2")
    if state == "rebasing":
        git(other, "-c", "sequence.editor=echo break >", "rebase", "--interactive", "HEAD")
    before = git(site.freebsd, "rev-parse", "2025Q2"), pins(site)
    tip = move(site.origin)
    run = sync(site, "--switch", status=1)
    assert run.codes == ["E_SYNC"]
    assert str(other) in run.stderr
    assert (git(site.freebsd, "rev-parse", "2025Q2"), pins(site)) == before
    git(site.freebsd, "worktree", "remove", other)
    sync(site, "--switch")
    assert git(site.freebsd, "rev-parse", "HEAD").strip() == tip
