"""Every state of a root is read for what it is."""

import os
import shutil
import time

import pytest
from world import Executable, Symlink, commit, contents, git, makefile, put


def edit_in_disguise(path, old, new):
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


def test_uncommitted_changes_count_only_on_the_branch_that_is_checked_out(world):
    head = git(world.freebsd, "rev-parse", "HEAD").strip()
    git(world.freebsd, "branch", "main")
    world.compose()
    clean = contents(world.out)
    put(
        world.freebsd,
        {"devel/tool": None, "net/new/Makefile": "staged\n", "devel/lib/pkg-plist": None},
    )
    git(world.freebsd, "add", "net")
    put(
        world.freebsd,
        {
            "devel/tool": Symlink("lib"),
            "devel/lib/pkg-plist/inner": "untracked\n",
            "net/ping/Makefile": Executable(makefile("ping")),
            "net/ping/work/junk": "",
            ".gitignore": "work/\n",
        },
    )
    assert world.compose().report["upstream"] == {"commit": head, "dirty": True}
    found = contents(world.out)
    assert {name: found[name] for name in found if found[name] != clean.get(name)} == {
        "devel/Makefile": ("0o644", "SUBDIR += lib\n"),
        "devel/tool": ("link", "lib"),
        "devel/lib/pkg-plist/inner": ("0o644", "untracked\n"),
        "net/Makefile": ("0o644", "SUBDIR += new\nSUBDIR += ping\n"),
        "net/new/Makefile": ("0o644", "staged\n"),
        "net/ping/Makefile": ("0o755", makefile("ping")),
    }
    for run in (world.compose(target="@main"), world.compose("--upstream-rev", "HEAD")):
        assert run.report["upstream"] == {"commit": head, "dirty": False}
        assert contents(world.out) == clean


def test_an_edit_that_git_status_misses(world):
    path = world.freebsd / "net/ping/Makefile"
    for _ in range(20):  # until the edit falls in the second of the `git add`
        path.write_text(makefile("ping"))
        os.utime(path, (1e9, 1e9))
        commit(world.freebsd)
        edit_in_disguise(path, "ping", "pong")
        if not git(world.freebsd, "--no-optional-locks", "status", "--porcelain"):
            break
    time.sleep(0.02)
    put(world.freebsd, {"later": ""})
    git(world.freebsd, "add", "later")  # the index is now newer than the edit
    world.compose()
    assert world.read("net/ping/Makefile") == makefile("pong")


def test_a_same_size_edit_with_the_mtime_put_back(any_world):
    any_world.compose()
    any_world.compose()
    edit_in_disguise(any_world.delta / "ports/devel/lib/overlay.dops", "ssl", "tls")
    any_world.compose()
    assert any_world.read("devel/lib/Makefile") == makefile("lib", "USES= gmake tls")


@pytest.mark.parametrize("flag", ["--assume-unchanged", "--skip-worktree"])
def test_files_that_git_is_told_not_to_look_at(world, flag):
    git(world.freebsd, "update-index", flag, "net/ping/Makefile")
    assert not world.compose().report["upstream"]["dirty"]
    put(world.freebsd, {"net/ping/Makefile": "edited\n"})
    world.compose()
    assert world.read("net/ping/Makefile") == "edited\n"


def test_other_shapes_of_repository_give_the_same_tree(world):
    put(world.delta, {"ports/net/ping/STATUS": "LOCK\n", "locked/net/ping/Makefile": "locked\n"})
    commit(world.delta)
    tree = world.compose().report["tree"]
    for root in ("freebsd", "delta"):
        git(world.home, "clone", "--quiet", "--bare", root, f"{root}-bare")
        git(world.home, "clone", "--quiet", "--sparse", root, f"{root}-sparse")
        git(world.home / f"{root}-sparse", "sparse-checkout", "set", "ports/net")
        git(world.home, "clone", "--quiet", "-c", "core.autocrlf=true", root, f"{root}-crlf")
        git(world.home / root, "worktree", "add", "--quiet", "--detach", f"../{root}-linked")
        git(world.home, "clone", "--quiet", "--origin", "other", root, f"{root}-remote")
    git(world.home / "freebsd-remote", "branch", "--move", "renamed")
    for shape in ("bare", "sparse", "crlf", "linked", "remote"):
        roots = ("--freebsd-root", f"freebsd-{shape}", "--delta-root", f"delta-{shape}")
        run = world.compose(*roots, "--store", f"store-{shape}", env={"GIT_DIR": "/nowhere"})
        assert run.report["tree"] == tree, shape


def test_overlays_in_a_submodule_or_before_the_first_commit(world):
    tree = world.compose().report["tree"]
    shutil.rmtree(world.delta / ".git")
    git(world.delta, "init", "--quiet")
    assert world.compose().report["tree"] == tree
    git(world.delta / "ports", "init", "--quiet")
    commit(world.delta / "ports")
    commit(world.delta)
    assert world.compose().report["tree"] == tree
    assert world.run("build", "devel/lib@2025Q2", "--json").work["recipes_run"] == 0


def test_an_op_that_names_an_ignored_file_says_so(world):
    world.overlay("net/ping", "file materialize notes.txt -> notes")
    put(world.delta, {".gitignore": "*.txt\n", "ports/net/ping/notes.txt": ""})
    assert "git ignores it" in world.compose(status=2).stderr


def test_one_port_is_built_without_reading_the_others(world):
    blob = git(world.freebsd, "rev-parse", "HEAD:devel/tool/Makefile").strip()
    (world.freebsd / ".git/objects" / blob[:2] / blob[2:]).unlink()
    run = world.run("build", "devel/lib@2025Q2", "--json")
    assert (run.work["recipes_run"], run.work["recomposed"]) == (2, ["devel/lib"])
    assert world.compose(status=1).codes == ["E_GIT"]
