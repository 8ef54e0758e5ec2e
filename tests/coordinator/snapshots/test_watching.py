"""A daemon that watches is never stale, and one that cannot watch says why and scans."""

import json
import os
import re
import shutil
import signal
import sys
from pathlib import Path

import pytest
from daemons import HAS_INOTIFY, Daemon
from world import Symlink, commit, contents, eventually, finish, git, makefile, put, rounds, texts

from coordinator.snapshots.watching.mounts import blind_spot, parse_linux_mounts

needs_inotify = pytest.mark.skipif(not HAS_INOTIFY, reason="there is no inotify")


@pytest.fixture
def watching(any_world):
    with Daemon(any_world) as daemon:
        daemon.settle()
        assert all(root.watched == HAS_INOTIFY for root in daemon.status().roots)
        yield daemon


def assert_right(world, daemon):
    """Ask at once, then compare with a compose from nothing."""
    report = daemon.compose()
    put(world.home, {"fresh": None})
    fresh = world.compose("--store", "fresh/store", "--output", "fresh/out").report
    assert (report.tree, report.upstream.dirty) == (fresh["tree"], fresh["upstream"]["dirty"])
    assert contents(world.out) == contents(world.home / "fresh/out")
    return report


@pytest.mark.parametrize("flags", [[], ["--no-watch"]])
def test_write_then_ask_at_once(any_world, flags):
    world, path = any_world, any_world.delta / "ports/devel/lib/overlay.dops"
    with Daemon(world, *flags) as daemon:
        daemon.settle()
        for number in range(rounds(12, 1000)):
            if number % 10 == 5 and (world.delta / ".git").exists():
                git(world.delta, "add", "--all")  # an edit in the same second hides from status
            before = path.stat()
            path.write_text(f"port devel/lib\nmk add USES {number:03}\n")
            if number % 3:
                os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
            daemon.compose()
            assert world.read("devel/lib/Makefile") == makefile("lib", f"USES= gmake {number:03}")
        watched = HAS_INOTIFY and not flags
        roots = daemon.roots()
        assert {role: root[0] for role, root in roots.items()} == dict.fromkeys(
            ("upstream", "overlay", "output"), watched
        )
        assert not flags or "--no-watch" in roots["output"][1]


@needs_inotify
def test_a_watched_checkout_is_not_scanned(world):
    world.environment |= world.wrap("git", f'echo "$@" >> {world.home}/calls')
    with Daemon(world) as daemon:
        daemon.settle()
        assert " status " in (world.home / "calls").read_text()
        (world.home / "calls").unlink()
        world.overlay("devel/lib", "mk add USES new")
        assert daemon.compose().work.recomposed == ["devel/lib"]
    assert not re.search(" (status|ls-files) ", (world.home / "calls").read_text())


def test_directories_renamed_and_replaced(any_world, watching):
    world, ports = any_world, any_world.freebsd
    os.rename(ports / "devel/tool", ports / "net/tool")
    put(ports, {"devel/tool/files/deep/a": "new", "net/tool/b": "moved"})
    assert_right(world, watching)
    put(ports, {"devel/tool/files/deep/a": "again", "net/tool/b": "again"})
    assert_right(world, watching)
    os.rename(ports / "net", world.home / "away")
    shutil.copytree(world.home / "away", ports / "net")
    watching.compose()
    put(world.home, {"away/ping/a": "not ours", "freebsd/net/ping/b": "ours"})
    assert_right(world, watching)
    put(ports, {"net/tool": Symlink("../devel/tool"), "devel/tool/files": "a file"})
    assert_right(world, watching)


@pytest.mark.parametrize(
    ("any_world", "root"),
    [("git", "freebsd"), ("plain", "delta"), ("plain", "out")],
    indirect=["any_world"],
)
def test_a_whole_root_replaced(any_world, watching, root):
    home = any_world.home
    for number, discard in enumerate((lambda path: path.rename(home / "old"), shutil.rmtree)):
        shutil.copytree(home / root, home / "new")
        discard(home / root)
        (home / "new").rename(home / root)
        name = "ports/net/ping/dragonfly/a" if root == "delta" else "net/ping/a"
        put(home / root, {name: str(number)})
        assert_right(any_world, watching)
        watching.settle()


@pytest.mark.parametrize("any_world", ["git"], indirect=True)
def test_a_directory_made_while_an_ancestor_was_away(any_world, watching):
    home = any_world.home
    away = home.rename(f"{home}-away")
    (away / "freebsd/net/ping/files").mkdir()
    away.rename(home)
    watching.compose()
    put(any_world.freebsd, {"net/ping/files/a": ""})
    assert_right(any_world, watching)


@pytest.mark.parametrize("any_world", ["plain"], indirect=True)
def test_a_write_through_one_of_two_hard_links(any_world, watching):
    os.link(any_world.freebsd / "devel/lib/pkg-plist", link := any_world.freebsd / "net/ping/link")
    watching.compose()
    link.write_text("changed under both names")
    assert_right(any_world, watching)


def assert_all_agree(world, daemon, origin):
    """The watched tree, a fresh one, and the narrow look of `build`."""
    assert_right(world, daemon)
    built = world.run("build", f"{origin}@2025Q2", "--no-daemon").stdout.strip()
    assert texts(built) == texts(world.out / origin)


def test_line_endings_that_git_would_convert(world, daemon):
    put(world.freebsd, {".gitattributes": "* text=auto\n"})
    commit(world.freebsd)
    daemon.settle()
    put(world.freebsd, {"devel/lib/pkg-plist": "lib/liblib.so\r\n"})
    assert_all_agree(world, daemon, "devel/lib")


@pytest.mark.parametrize("kind", ["tracked", "untracked", "ignored", "gitlink"])
def test_a_repository_inside_the_overlays(world, daemon, kind):
    origin = "devel/lib" if kind == "tracked" else "net/ping"
    inner = world.delta / "ports" / origin
    put(world.delta, {".gitignore": "*.orig\n" + "net\n" * (kind == "ignored")})
    put(inner, {"dragonfly/a": "", "dragonfly/b": ""})
    git(inner, "init", "--quiet")
    if kind == "gitlink":
        commit(inner)
        commit(world.delta)
        put(inner, {".git": None})
    daemon.settle()
    put(inner, {"dragonfly/a": "edited", "dragonfly/a.orig": ""})
    assert_all_agree(world, daemon, origin)


def test_a_switch_a_pull_and_changes_to_what_git_ignores(world, daemon):
    git(world.home, "clone", "--quiet", "freebsd", "remote")
    put(world.home, {"remote/www/new/Makefile": "pulled"})
    commit(world.home / "remote")
    daemon.settle()
    git(world.delta, "switch", "--quiet", "--create", "other")
    world.overlay("net/ping", "type mask")
    commit(world.delta)
    assert_right(world, daemon)
    git(world.delta, "switch", "--quiet", "master")
    git(world.freebsd, "pull", "--quiet", "--ff-only", "../remote")
    assert_right(world, daemon)
    assert (world.read("www/new/Makefile"), "ping" in world.read("net/Makefile")) == (
        "pulled",
        True,
    )

    put(world.freebsd, {"net/ping/junk": ""})
    for rules in ("net/.gitignore", ".gitignore", ".git/info/exclude"):
        for text in ("junk\n", None):
            put(world.freebsd, {rules: text})
            daemon.compose()
            assert (world.out / "net/ping/junk").exists() == (text is None)
    put(world.freebsd, {"net/ping/junk": None})
    git(world.freebsd, "switch", "--quiet", "--create", "elsewhere")
    put(world.freebsd, {"net/ping/Makefile": "not on the target's branch"})
    assert not assert_right(world, daemon).upstream.dirty


@pytest.mark.skipif(sys.platform != "linux", reason="reads the queue's length from /proc")
@pytest.mark.parametrize("any_world", ["git"], indirect=True)
def test_an_overflow_of_events(any_world, watching):
    world = any_world
    watching.process.send_signal(signal.SIGSTOP)
    try:
        os.waitpid(watching.process.pid, os.WUNTRACED)  # or it may still read some events
        for number in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) + 10):
            os.utime(world.freebsd / ("MOVED", "Mk/bsd.port.mk")[number % 2])
        put(world.freebsd, {"www/unseen/Makefile": "1"})
    finally:
        watching.process.send_signal(signal.SIGCONT)
    eventually(lambda: "too much changed" in watching.roots()["upstream"][1])
    assert_right(world, watching)
    watching.settle()
    put(world.freebsd, {"www/unseen/Makefile": "2"})
    assert_right(world, watching)
    assert watching.roots()["upstream"][0]


@pytest.mark.parametrize("any_world", ["plain"], indirect=True)
def test_hand_edits_to_the_output(any_world, watching):
    world, out = any_world, any_world.out
    put(out, {"devel/lib/Makefile": "edited", "devel/tool": None, "www/a/b": "", "distfiles/a": ""})
    (out / "net/ping/hollow/inner").mkdir(parents=True)
    (out / "MOVED").chmod(0o600)
    os.mkfifo(out / "net/pipe")
    watching.compose(dry_run=True)  # which sees them, and mends nothing
    put(out, {"distfiles": None})
    saved = re.search(r"saved in (\S+)", assert_right(world, watching).diagnostics[0].message)[1]
    assert texts(saved) == {"devel/lib/Makefile": "edited", "www/a/b": ""}
    assert not (out / "net/pipe").exists()
    watching.compose()
    put(world.home, {"out/devel/tool/Makefile": None, "freebsd/devel/tool": None})
    assert_right(world, watching)


def test_file_systems_that_inotify_cannot_see_all_of():
    table = parse_linux_mounts(
        b"/dev/a / ext4 rw 0 0\nhost:/ /mnt/my\\040nfs nfs4 rw 0 0\n"
        b"tmpfs /mnt/my\\040nfs/local tmpfs rw 0 0\ntmpfs /ports/distfiles tmpfs rw 0 0\n"
    )
    assert "nfs4" in blind_spot(table, b"/mnt/my nfs/ports", bool)
    assert "/ports/distfiles" in blind_spot(table, b"/ports", bool)
    assert blind_spot(table, b"/ports", lambda name: name != b"distfiles") == ""
    assert blind_spot(table, b"/mnt/my nfs/local/ports", bool) == ""
    assert blind_spot(table, b"/mnt/my nfs2", bool) == ""


# FreeBSD's libc, as far as a watch can tell it from Linux's. The mounts come from getfsstat(2). The
# first try to watch a directory fails, as it does when an entry is removed at that moment. A watch
# without IN_DELETE_SELF, which FreeBSD 15.0 would never free, is refused.
FREEBSD_LIBC = """
import ctypes, errno
from ctypes import c_char, c_uint32, c_uint64

class Statfs(ctypes.Structure):
    _fields_ = [
        ("version", c_uint32), ("type", c_uint32), ("figures", c_uint64 * 12),
        ("spare", c_uint64 * 10), ("namemax", c_uint32), ("owner", c_uint32),
        ("fsid", c_uint32 * 2), ("charspare", c_char * 80), ("fstypename", c_char * 16),
        ("mntfromname", c_char * 1024), ("mntonname", c_char * 1024),
    ]

def getfsstat(buffer, size, mode):
    rows = (Statfs * (size.value // ctypes.sizeof(Statfs))).from_buffer(buffer)
    for row, (point, kind) in zip(rows, MOUNTS):
        row.version, row.fstypename, row.mntonname = 0x20140518, kind, point
    return min(len(rows), len(MOUNTS))

def add_watch(descriptor, path, mask, real=ctypes.CDLL(None, use_errno=True).inotify_add_watch):
    if path in tried and mask & 0x400:
        return real(descriptor, path, mask)
    ctypes.set_errno(errno.ENOSPC if path in tried else errno.ENOENT)
    tried.add(path)
    return -1

tried = set()
ctypes.CDLL.getfsstat, ctypes.CDLL.inotify_add_watch = map(staticmethod, (getfsstat, add_watch))
"""


@needs_inotify
def test_watching_with_the_libc_of_freebsd(plain_world):
    world = plain_world
    datasets = [(b"/jails/%d" % number, b"zfs") for number in range(100)]
    mounts = [(b"/", b"ufs"), *datasets, (bytes(world.delta), b"nfs")]
    put(world.home, {"libc/sitecustomize.py": f"MOUNTS = {mounts!r}{FREEBSD_LIBC}"})
    with Daemon(world, env={"PYTHONPATH": str(world.home / "libc")}) as daemon:
        daemon.settle()
        roots = daemon.roots()
        assert roots["upstream"] == (True, "inotify")
        assert roots["overlay"] == (False, "inotify may miss changes on its file system, nfs")
        put(world.freebsd, {"net/ping/new": "1"})
        assert_right(world, daemon)


@pytest.mark.parametrize("served", [False, True])
def test_compose_watch_prints_a_line_for_each_change(world, request, served):
    if served:
        request.getfixturevalue("daemon")
    process = world.start("compose", "--watch", "--target", "@2025Q2", "--output", world.out)
    try:
        assert b"recomposed 3 ports" in process.stdout.readline()
        for statement, words in [
            ("mk add USES new", rb"ok in .* s: recomposed 1 port: devel/lib; wrote 1 file"),
            ("mk unset ABSENT", rb"FAILED .* 1 error"),
            ("mk add USES new", rb"ok .* recomposed nothing; wrote 0 files"),
        ]:
            put(world.home, {"saved": f"port devel/lib\n{statement}\n"})
            os.rename(world.home / "saved", world.delta / "ports/devel/lib/overlay.dops")
            assert re.search(words, process.stdout.readline())
        git(world.freebsd, "branch", "--move", "renamed")
        assert b"nothing was composed" in process.stdout.readline()
        git(world.freebsd, "branch", "--move", "2025Q2")
        assert b" ok " in process.stdout.readline()
    finally:
        process.send_signal(signal.SIGINT)
    run = finish(process, 130)
    assert re.findall(r"error\[(\w+)", run.stderr) == [
        "E_APPLY_MISSING_SUBJECT",
        "E_REVISION_MISSING",
    ]


def test_compose_watch_in_json_outlives_its_daemon_and_its_store(world, daemon):
    process = world.start("compose", "--watch", "--json", "--target", "@2025Q2")
    try:
        assert json.loads(process.stdout.readline())["daemon"]
        daemon.coord("stop")
        assert not json.loads(process.stdout.readline())["daemon"]
        os.rename(world.store, world.home / "discarded")
        while not json.loads(process.stdout.readline()).get("work", {}).get("recipes_run"):
            pass
        assert (world.store / "store.mdb").exists()
    finally:
        process.terminate()
    finish(process, 143)
    assert "E_ROOT_INVALID" in world.compose("--watch", "--delta-root", "absent", status=1).codes
