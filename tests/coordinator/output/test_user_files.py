"""The writer of users' files, with a fault at each of its calls in turn."""

import errno
import os
import shutil
import signal
from itertools import count

import msgspec
import pytest
from interruptions import disturbed
from world import Executable, Symlink, contents, put, rounds, texts

from coordinator.api import Edit
from coordinator.output.user_files import make_edits, recover, update_file
from coordinator.runtime.progress import Progress
from protocol.diagnostics import Problem
from protocol.messages import NewFile
from protocol.objects import Kind

# The files before and after.
SHAPES = {
    "plain": (
        {"a/changed": "1", "b/c/removed": "2", "kept": "3"},
        {"a/changed": Executable("4"), "d/e/added": "5", "kept": "3"},
    ),
    "kinds": (
        {"folder/file": "1", "file": "2", "link": Symlink("file")},
        {"folder": "3", "file/inner": Symlink("4"), "link": "5"},
    ),
    "one file": ({"a": "1"}, {"a": "2"}),
    "one new file": ({}, {"a/b": "1"}),
}
WRITING = {"open", "write", "link", "symlink", "mkdir", "replace", "fchmod", "unlink"}


def edits_between(old, new):
    def file(text):
        kind = {Executable: Kind.EXECUTABLE, Symlink: Kind.SYMLINK}.get(type(text), Kind.FILE)
        return None if text is None else NewFile(kind, text.encode())

    changed = (path for path in old | new if old.get(path) != new.get(path))
    return [Edit(path.encode(), file(old.get(path)), file(new.get(path))) for path in changed]


class Site:
    """A directory, and an edit of it."""

    def __init__(self, home, shape):
        self.root, self._files = home / "root", SHAPES[shape]
        self.new, self.old = self.reset(1), self.reset()

    def reset(self, side=0):
        shutil.rmtree(self.root, ignore_errors=True)
        self.root.mkdir()
        put(self.root, self._files[side])
        return contents(self.root)

    def edit(self):
        make_edits(bytes(self.root), edits_between(*self._files))

    def recover(self):
        recover(bytes(self.root), progress := Progress())
        return [found.code for found in progress.drain()]

    def swap_and_die(self):
        """Leave every new file in its place, and the edit not yet final."""

        def work():
            os.unlink = lambda path: kill()
            self.edit()

        assert disturbed(work, 10**9, None) == "ended"


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_the_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture(autouse=True)
def quick_disk(monkeypatch):
    """No test can tell a file that was synced, and these would sync thousands."""
    monkeypatch.setattr(os, "fsync", os.fstat)
    umask = os.umask(0o022)
    yield
    os.umask(umask)


def refuse_links(*_, **__):
    raise OSError(errno.EPERM, os.strerror(errno.EPERM))


@pytest.mark.parametrize(
    ("shape", "links"), [*((shape, True) for shape in SHAPES), ("plain", False)]
)
def test_a_kill_at_any_call_leaves_old_or_new_once_recovered(tmp_path, monkeypatch, shape, links):
    if not links:
        monkeypatch.setattr(os, "link", refuse_links)
    site, outcomes = Site(tmp_path, shape), []
    for call in count(1):
        site.reset()
        if disturbed(site.edit, call, kill) == "spared":
            break
        site.recover()
        assert contents(site.root) in (site.old, site.new)
        outcomes.append(contents(site.root) == site.new)
    assert contents(site.root) == site.new
    assert (outcomes[0], outcomes[-1], sorted(outcomes)) == (False, True, outcomes)


@pytest.mark.parametrize("shape", ["plain", "kinds"])
def test_undoing_may_be_killed_too(tmp_path, shape):
    site = Site(tmp_path, shape)
    for call in count(1, rounds(3, 1)):
        site.reset()
        site.swap_and_die()
        outcome = disturbed(site.recover, call, kill)
        site.recover()
        assert contents(site.root) == site.old
        if outcome == "spared":
            break
    assert call > 10


@pytest.mark.parametrize("shape", ["plain", "kinds", "one file"])
def test_an_error_means_that_nothing_was_written(tmp_path, shape):
    site, outcomes = Site(tmp_path, shape), set()
    for call in count(1):
        site.reset()
        if (outcome := disturbed(site.edit, call, fill_the_disk, WRITING)) == "spared":
            break
        outcomes.add(outcome)
        if outcome == "returned":  # it could not remove a temporary file
            assert site.recover() == []
        assert contents(site.root) == (site.new if outcome == "returned" else site.old)
    assert "raised" in outcomes


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_at_any_call_leaves_nothing_to_recover(tmp_path, number):
    site, seen = Site(tmp_path, "plain"), []
    for call in count(1, rounds(3, 1)):
        site.reset()
        outcome = disturbed(site.edit, call, lambda: os.kill(os.getpid(), number))
        if outcome == "spared":
            break
        assert outcome == "ended"
        seen.append([site.old, site.new].index(contents(site.root)))
    assert set(seen) == {0, 1}


def test_work_done_since_a_kill_is_never_written_over(tmp_path):
    site = Site(tmp_path, "plain")
    site.swap_and_die()
    put(site.root, {"a/changed": "mine"})
    before = contents(site.root)
    with pytest.raises(Problem, match="a/changed has been changed since"):
        site.recover()
    assert contents(site.root) == before
    put(site.root, {"a/changed": None})  # the first remedy
    assert (site.recover(), contents(site.root)) == (["W_EDIT_UNDONE"], site.old)

    site.swap_and_die()
    next(site.root.glob("a/.dports-*")).unlink()
    with pytest.raises(Problem, match=r"the backup of .*a/changed is gone"):
        site.recover()
    put(site.root, {".dports-undo": None})  # the second
    assert (site.recover(), contents(site.root)) == ([], site.new)


@pytest.mark.parametrize("path", [b"../outside/file", b".git/config", b"link/file"])
def test_a_journal_reaches_no_file_outside_its_root(tmp_path, path):
    site = Site(tmp_path, "plain")
    site.swap_and_die()
    others = {"outside/file": "5", "root/.git/config": "5", "root/link": Symlink("../outside")}
    put(tmp_path, others)
    record = msgspec.msgpack.decode((site.root / ".dports-journal").read_bytes())
    record["steps"][-1] |= {"path": path}  # the file that was added, which undoing removes
    put(site.root, {".dports-journal": msgspec.msgpack.encode(record)})
    if path == b"link/file":
        site.recover()
    else:
        with pytest.raises(Problem, match="is missing or damaged"):
            site.recover()
    assert texts(tmp_path).items() >= others.items()


def test_a_later_release_s_journal_is_left_alone(tmp_path):
    put(tmp_path, {".dports-journal": msgspec.msgpack.encode({"format": 2})})
    with pytest.raises(Problem, match="has format 2"):
        recover(bytes(tmp_path), Progress())
    assert os.listdir(tmp_path) == [".dports-journal"]


@pytest.mark.parametrize(
    "meanwhile",
    [
        {"a/changed": "mine"},
        {"b/c/removed": None},
        {"d/e/added": "mine"},
        {"d/e/added/mine": ""},
        {"d": "mine"},
        {"d": Symlink("a")},
    ],
)
def test_nothing_is_written_if_a_file_is_not_as_it_was_read(tmp_path, meanwhile):
    site = Site(tmp_path, "plain")
    put(site.root, meanwhile)
    before = contents(site.root)
    with pytest.raises(Problem, match="is not as it was read"):
        site.edit()
    assert contents(site.root) == before


def test_a_file_that_is_saved_during_the_staging_is_noticed(tmp_path, monkeypatch):
    site, link = Site(tmp_path, "plain"), os.link

    def link_and_save(*arguments, **options):
        link(*arguments, **options)
        put(site.root, {"b/c/removed": "mine"})

    monkeypatch.setattr(os, "link", link_and_save)
    with pytest.raises(Problem, match="is not as it was read"):
        site.edit()
    assert texts(site.root) == SHAPES["plain"][0] | {"b/c/removed": "mine"}


def test_modes_and_owners_are_kept_and_new_files_go_by_the_umask(tmp_path):
    old = {"private": "1", "gains": "1", "loses": Executable("1")}
    new = {"private": "2", "gains": Executable("2"), "loses": "2", "added": "2"}
    put(tmp_path, old)
    for name, mode in {"private": 0o400, "gains": 0o640, "loses": 0o775}.items():
        (tmp_path / name).chmod(mode)
    owner = (os.geteuid(), os.getegid()) if os.geteuid() else (1234, 5678)
    os.chown(tmp_path / "private", *owner)
    os.umask(0o007)
    make_edits(bytes(tmp_path), edits_between(old, new))
    modes = {name: mode for name, (mode, _) in contents(tmp_path).items()}
    assert modes == {"private": "0o400", "gains": "0o750", "loses": "0o664", "added": "0o660"}
    status = (tmp_path / "private").stat()
    assert (status.st_uid, status.st_gid) == owner


def test_updates_of_one_file_take_turns_and_follow_a_symlink(tmp_path):
    put(tmp_path, {"real/count": "", "count": Symlink("real/count")})
    children = []
    for _ in range(4):
        if not (child := os.fork()):
            try:
                for _ in range(10):
                    update_file(bytes(tmp_path / "count"), lambda old: old + b"x")
            finally:
                os._exit(0)
        children.append(child)
    for child in children:
        os.waitpid(child, 0)
    assert texts(tmp_path) == {"real/count": "x" * 40, "count": "real/count"}
