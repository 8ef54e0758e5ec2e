"""`dports publish`."""

import hashlib
import os
import shutil
import signal
import subprocess

import pytest
from world import Executable, Symlink, commit, contents, eventually, finish, git, put

ODD = ["a b", "new\nline", "-dash", os.fsdecode(b"\xff\xfe"), 'q"uo\\te', "long" * 50]


@pytest.fixture
def site(world):
    put(world.freebsd, {f"net/ping/files/{name}": name for name in ODD})
    put(world.freebsd, {"net/ping/run": Executable("#!"), "net/ping/link": Symlink("run")})
    commit(world.freebsd)
    git(world.home, "init", "--quiet", "--bare", "dports.git")
    return world


def publish(world, *flags, **options):
    return world.run("publish", "--json", "--target", "@2025Q2", *flags, **options)


def assert_branch_is_the_tree(world):
    put(world.home, {"clone": None})
    git(world.home, "clone", "--quiet", "--branch", "b", "dports.git", "clone")
    world.compose()
    found = contents(world.home / "clone")
    assert {name: found[name] for name in found if name[0] != "."} == contents(world.out)


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_a_branch_gets_one_commit_for_each_change(site, scheme):
    repository = site.home / "dports.git"
    flags = ("--git", f"{scheme}{repository}", "--branch", "b")
    first = publish(site, *flags).report["published"]
    assert_branch_is_the_tree(site)
    message = git(repository, "log", "--format=%B", "b")
    assert all(git(root, "rev-parse", "HEAD") in message for root in (site.freebsd, site.delta))
    for store in ("store", "another"):
        again = publish(site, *flags, "--store", store).report["published"]
        assert again == first | {"new_commit": False}

    put(
        site.freebsd,
        {"devel/tool": None, "net/ping/files": "now a file", "net/ping/link": "no link"},
    )
    assert publish(site, *flags).work["files_written"] == 3
    assert_branch_is_the_tree(site)
    assert "with uncommitted changes" in git(repository, "log", "-1", "b")
    assert git(repository, "for-each-ref", "--format=%(refname)") == "refs/heads/b\n"
    assert git(repository, "rev-list", "--count", "b") == "2\n"


def test_what_others_commit_is_put_right_but_for_top_level_dot_names(site):
    flags = ("--git", "dports.git", "--branch", "b")
    publish(site, *flags)
    assert_branch_is_the_tree(site)
    put(site.home / "clone", {".github/ci": "theirs", "www/stray/Makefile": "", "MOVED": "edited"})
    commit(site.home / "clone")
    git(site.home / "clone", "push", "--quiet")
    assert publish(site, *flags).report["published"]["new_commit"]
    assert_branch_is_the_tree(site)
    assert (site.home / "clone/.github/ci").exists()


@pytest.mark.parametrize("name", ["tree.tar.gz", "tree.tar.xz"])
def test_an_archive_is_reproducible_and_unpacks_to_the_tree(site, name):
    publish(site, "--archive", f"one/{name}")
    other = {"TZ": "Asia/Tokyo", "LC_ALL": "C"}
    publish(site, "--archive", f"two/{name}", "--store", "another", env=other, umask=0o077)
    data = (site.home / "one" / name).read_bytes()
    assert data == (site.home / "two" / name).read_bytes()
    checksum = (site.home / f"one/{name}.sha256").read_text()
    assert checksum == f"{hashlib.sha256(data).hexdigest()}  {name}\n"
    (site.home / "unpacked").mkdir()
    subprocess.run(["tar", "-xpf", f"../one/{name}"], cwd=site.home / "unpacked", check=True)
    site.compose()
    assert contents(site.home / "unpacked") == contents(site.out)


def test_a_tree_with_failures_is_refused_unless_told(site):
    site.overlay("devel/lib", "mk unset ABSENT")
    flags = ("--git", "dports.git", "--archive", "tree.tar.gz")
    assert "--allow-failures" in site.run("publish", "--target", "@2025Q2", *flags, status=2).stdout
    assert git(site.home / "dports.git", "branch") == ""
    assert not (site.home / "tree.tar.gz").exists()
    publish(site, *flags, "--allow-failures")
    assert "Failed: devel/lib" in git(site.home / "dports.git", "log", "2025Q2")


@pytest.mark.skipif(not shutil.which("sha256sum"), reason="needs sha256sum")
def test_the_checksum_of_an_archive_with_an_odd_name(site):
    publish(site, "--archive", name := "a\\b\nc.tar.gz")
    assert subprocess.run(["sha256sum", "-c", f"{name}.sha256"], cwd=site.home).returncode == 0


def test_bad_destinations(site):
    for flags, code in [
        ([], "E_USAGE"),
        (["--archive", "tree.zip"], "E_USAGE"),
        (["--archive", "freebsd/tree.tar.gz"], "E_COMPOSE_OUTPUT_OVERLAPS"),
        (["--git", "absent"], "E_PUBLISH"),
        (["--git", "file:///absent"], "E_PUBLISH"),
        (["--git", "dports.git", "--branch", "a..b"], "E_USAGE"),
        (["--git", "dports.git", "--branch", "a//b"], "E_USAGE"),
        (["--git", "dports.git", "--branch", "HEAD"], "E_USAGE"),
    ]:
        assert publish(site, *flags, status=1).codes == [code]
    git(site.home, "clone", "--quiet", "freebsd", "work")
    assert "checked out" in publish(site, "--git", "work", status=1).stderr


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_a_destination_that_changes_its_object_format(site, scheme):
    repository = site.home / "dports.git"
    flags = ("--git", f"{scheme}{repository}", "--branch", "b")
    for object_format, digits in (("sha256", 64), ("sha1", 40)):
        put(site.home, {"dports.git": None})
        git(site.home, "init", "--quiet", "--bare", "--object-format", object_format, "dports.git")
        for store in ("store", f"store-{object_format}"):  # to an empty one, then on top of that
            put(site.freebsd, {"net/ping/note": store})
            assert (
                len(publish(site, *flags, "--store", store).report["published"]["commit"]) == digits
            )
            assert_branch_is_the_tree(site)
        assert git(repository, "rev-list", "--count", "b") == "2\n"


def test_ctrl_c_during_a_fetch_leaves_no_lock(site):
    flags = ("--git", f"file://{site.home}/dports.git", "--branch", "b")
    publish(site, *flags, "--store", "another")
    put(
        site.home,
        {
            "endless": Executable("#!/bin/sh\nexec sleep 100\n"),
            "gitconfig": f"[uploadpack]\npackObjectsHook = {site.home}/endless\n",
        },
    )
    slow = {"GIT_CONFIG_GLOBAL": str(site.home / "gitconfig")}
    process = site.start("publish", "--target", "@2025Q2", *flags, env=slow)
    eventually(lambda: list(site.store.glob("mirrors/*/*.lock")))
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    eventually(lambda: not list(site.store.glob("mirrors/*/*.lock")))
    put(site.freebsd, {"net/ping/note": ""})
    assert publish(site, *flags).report["published"]["new_commit"]


def test_ctrl_c_between_two_git_commands_ends_the_second(site):
    flags = ("--git", f"file://{site.home}/dports.git", "--branch", "b")
    publish(site, *flags, "--store", "another")
    script = f"""case "$*" in
        *update-ref*) trap '' TERM; kill -INT $PPID; sleep 0.3;;
        *fetch*) sleep 5; touch {site.home}/fetched;;
    esac"""
    site.run("publish", "--target", "@2025Q2", *flags, env=site.wrap("git", script), status=130)
    assert not (site.home / "fetched").exists()


@pytest.mark.parametrize(
    "leftovers",
    [
        dict.fromkeys(["shallow.lock", "refs/heads/b.lock", "objects/pack/tmp_pack_a"], ""),
        {"HEAD": None, "config.lock": ""},
    ],
    ids=["fetching", "initializing"],
)
def test_what_a_killed_git_left_in_the_mirror(site, leftovers):
    flags = ("--git", f"file://{site.home}/dports.git", "--branch", "b")
    publish(site, *flags)
    (mirror,) = (site.store / "mirrors").iterdir()
    put(mirror, leftovers)
    put(site.freebsd, {"net/ping/note": ""})
    publish(site, *flags)
    assert_branch_is_the_tree(site)
    assert not any((mirror / name).exists() for name in leftovers.keys() - {"HEAD"})


def test_half_an_archive_is_removed_once_its_writer_is_dead(site):
    with subprocess.Popen(["true"]) as ended:
        pass
    dead, alive = (f".tree.tar.gz.{pid}.part" for pid in (ended.pid, os.getpid()))
    put(site.home / "archives", {dead: "", alive: ""})
    publish(site, "--archive", "archives/tree.tar.gz")
    assert set(os.listdir(site.home / "archives")) == {alive, "tree.tar.gz", "tree.tar.gz.sha256"}
