"""A request's roots: checking them, and taking their snapshots."""

import os
import time
from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

from coordinator.api import Setup
from coordinator.output import marker
from coordinator.runtime.progress import Progress
from coordinator.snapshots.checkout_snapshot import CheckoutSnapshot
from coordinator.snapshots.content import Content
from coordinator.snapshots.git.importer import Importer
from coordinator.snapshots.git.refs import branch_refs, find_commit
from coordinator.snapshots.git.repository import Commit, Repository, is_repository
from coordinator.snapshots.scan import Scanner
from coordinator.snapshots.snapshot import (
    CommitSnapshot,
    EditedSnapshot,
    NarrowSnapshot,
    PlainSnapshot,
    Snapshot,
    Subfolder,
)
from protocol.diagnostics import Code, Problem, quote, show
from protocol.labels import is_branch
from protocol.objects import join, within
from recipes.policy import layout
from store import Store

if TYPE_CHECKING:
    from coordinator.snapshots.watching import Watch, Watches
    from coordinator.workspace.lockfile import Pin

UPSTREAM, OVERLAY, LOCK, WORKSPACE = b"upstream", b"overlay", b"lock", b"workspace"
_LOCKED = b"locked"
_SOON_READ = {b"Makefile", b"STATUS", b"overlay.dops"}.__contains__
_OVERLAY_FOLDERS = (b"ports", b"special")
_OVERLAY_NAMES = {*_OVERLAY_FOLDERS, _LOCKED, b".gitignore", b".gitattributes"}


class UpstreamRoot(NamedTuple):
    """The FreeBSD tree on one branch. `commit` is None for a plain directory."""

    snapshot: Snapshot
    commit: Commit | None
    pin: "Pin | None" = None

    @property
    def date(self) -> str | None:
        return self.commit and time.strftime("%Y%m%d", time.gmtime(self.commit.time))


def lock_root(setup: Setup) -> bytes:
    return setup.lock_root or os.path.join(setup.delta_root, _LOCKED)


def check_roots(setup: Setup, store: bytes, outputs: list[bytes]) -> None:
    """Raise a `Problem` if a root is unusable, or overlaps the store or one of the outputs.

    Call it before anything is created, so that a mistyped path leaves nothing behind.
    """
    fetch = ", or clone it with `dports sync`" if setup.workspace else ""
    _require_directory(setup.freebsd_root, "the FreeBSD tree", f"--freebsd-root{fetch}")
    check_overlay_root(setup.delta_root)
    if setup.lock_root:
        _require_directory(setup.lock_root, "the lock root", "--lock-root")
    inputs = {
        "the FreeBSD tree": setup.freebsd_root,
        "the overlays' ports/": os.path.join(setup.delta_root, b"ports"),
        "the overlays' special/": os.path.join(setup.delta_root, b"special"),
        "the lock root": lock_root(setup),
    }
    for what, path in inputs.items():
        if _inside(store, path):
            message = f"the store {show(store)} lies inside {what}, which is never written"
            raise Problem(Code.E_STORE, message, "give --store another directory")
    for output, (what, path) in product(outputs, (inputs | {"the store": store}).items()):
        if _inside(output, path) or _inside(path, output):
            message = f"the output {show(output)} overlaps {what}, {show(path)}"
            raise Problem(Code.E_COMPOSE_OUTPUT_OVERLAPS, message, "give it a place of its own")
    for output in outputs:
        if setup.workspace and _inside(setup.workspace.root, output):
            message = f"the output {show(output)} holds the workspace"
            raise Problem(Code.E_COMPOSE_OUTPUT_OVERLAPS, message, "give it a place of its own")


def check_overlay_root(root: bytes) -> None:
    """Raise a `Problem` unless `root` holds overlays, in folders that are not symlinks."""
    _require_directory(root, "the overlay root", "--delta-root")
    folders = [os.path.join(root, name) for name in _OVERLAY_FOLDERS]
    below = [join(top, name) for top in filter(os.path.isdir, folders) for name in os.listdir(top)]
    for folder in filter(os.path.isdir, filter(os.path.islink, folders + below)):
        message = f"{show(folder)} is a symlink, and symlinks are never followed"
        raise Problem(Code.E_ROOT_INVALID, message, "put the directory itself in its place")
    if not any(map(os.path.isdir, folders)) and not is_bare(root):
        raise _no_overlays(root)


def missing_pin(branch: str) -> Problem:
    remedy = f"run `dports sync {branch}` in a workspace, and commit dports.lock"
    return Problem(Code.E_LOCK_MISSING, f"dports.lock has no pin for {branch}", remedy)


def _no_overlays(root: bytes) -> Problem:
    message = f"the overlay root {show(root)} has neither ports/ nor special/"
    remedy = "run from a DeltaPorts checkout, or name one with --delta-root"
    return Problem(Code.E_ROOT_INVALID, message, remedy)


def is_bare(root: bytes) -> bool:
    return is_repository(root) and not os.path.lexists(root + b"/.git")


def _inside(path: bytes, ancestor: bytes) -> bool:
    return within(os.path.realpath(path), os.path.realpath(ancestor).rstrip(b"/"))


def _require_directory(path: bytes, what: str, option: str) -> None:
    if not os.path.isdir(path):
        why = "is not a directory" if os.path.exists(path) else "does not exist"
        raise Problem(Code.E_ROOT_INVALID, f"{what} {show(path)} {why}", f"check {option}")


class Roots:
    """The snapshots of one request's roots. Each is opened on first use, and then kept."""

    def __init__(
        self, store: Store, setup: Setup, progress: Progress, watches: "Watches | None"
    ) -> None:
        self.watches: list[Watch] = []  # those that this request has used
        self._all_watches = watches
        self.repositories: dict[bytes, Repository] = {}  # by tag: a root's first letter
        self.content = Content(store, self.repositories)
        self._store = store
        self._setup = setup
        self._progress = progress
        self._commits: dict[bytes, str | None] = {}
        self._upstreams: dict[str, UpstreamRoot] = {}
        self._others: dict[bytes, Snapshot] = {}
        progress.on_abandon.append(self._interrupt)

    def close(self) -> None:
        self._progress.on_abandon.remove(self._interrupt)
        self.content.release()

    def _interrupt(self) -> None:
        for repository in self.repositories.values():
            repository.interrupt()

    def watch(self, role: str, root: bytes, covers: Callable[[bytes], bool]) -> "Watch | None":
        """Return the watch on a root, or None if this process does not watch."""
        if self._all_watches is None:
            return None
        self.watches.append(self._all_watches.on(role, root, covers))
        return self.watches[-1]

    def on(self, branch: str) -> dict[bytes, Snapshot]:
        """Return the snapshots that a branch is composed from, by the root's name."""
        if not self._others:
            overlay = self._as_it_stands(OVERLAY, self._setup.delta_root)
            if self._setup.overlay_rev:
                overlay = self.overlay_at(self._setup.overlay_rev)
            if self._setup.overlay_edits:
                overlay = EditedSnapshot(self._store, overlay, self._setup.overlay_edits)
            self._others = {OVERLAY: overlay, LOCK: self._open_lock(overlay)}
            if workspace := self._setup.workspace:
                self._others[WORKSPACE] = self._open_workspace(workspace.root)
        return {UPSTREAM: self.upstream(branch).snapshot, **self._others}

    def upstream(self, branch: str) -> UpstreamRoot:
        if branch not in self._upstreams:
            self._upstreams[branch] = self._open_upstream(branch)
        return self._upstreams[branch]

    def overlay_state(self, branch: str) -> tuple[str | None, bool]:
        """Return the overlays' commit, and whether what was read differs from it."""
        return self._commits.get(OVERLAY), self.on(branch)[OVERLAY].dirty

    def overlay_at(self, revision: bytes) -> Snapshot:
        """Return a snapshot of the overlay root at a git revision."""
        root = show(self._setup.delta_root)
        if (repository := self._repository(OVERLAY, self._setup.delta_root)) is None:
            message = f"{quote(revision)} is a revision, and {root} is a plain directory"
            raise Problem(Code.E_REVISION_MISSING, message, "use a git clone of the overlays")
        if (commit := find_commit(repository, revision)) is None:
            message = f"{root} has no commit {quote(revision)}"
            remedy = "check its spelling, or fetch it: a shallow clone has little history"
            raise Problem(Code.E_REVISION_MISSING, message, remedy)
        importer = Importer(self._store, self.content, OVERLAY[:1], _SOON_READ, self._progress)
        return CommitSnapshot(self._store, importer, commit)

    def _open_upstream(self, branch: str) -> UpstreamRoot:
        root, pin = self._setup.freebsd_root, self._pin(branch)
        named = pin.commit.encode() if pin else self._setup.upstream_rev
        repository = self._repository(UPSTREAM, root)
        if repository is None:
            if named:
                what = f"the pin of {branch}" if pin else "--upstream-rev"
                message = f"{what} needs git, and {show(root)} is a plain directory"
                remedy = f"use a clone, or {'--lock-policy off' if pin else 'drop the option'}"
                raise Problem(Code.E_REVISION_MISSING, message, remedy)
            return UpstreamRoot(self._plain(UPSTREAM, root), None)
        revision, checked_out = (named, False) if named else _find_branch(repository, branch)
        is_typed = named and not pin  # by the user, so it may be any kind of revision
        commit = find_commit(repository, revision) if is_typed else repository.commit(revision)
        if commit is None:
            message = f"{show(root)} has no commit {quote(revision)}"
            remedy = "fetch it, or check --upstream-rev"
            if pin:
                message += f", to which dports.lock pins {branch}"
                remedy = f"fetch it with `dports sync {branch} --locked`"
            if pin and self._setup.overlay_rev:  # that command would fetch today's pin
                remedy = f"fetch it with `git -C {show(root)} fetch origin {pin.commit}`"
            raise Problem(Code.E_REVISION_MISSING, message, remedy)
        return UpstreamRoot(self._git(UPSTREAM, repository, commit, checked_out), commit, pin)

    def _pin(self, branch: str) -> "Pin | None":
        setup, pin = self._setup, None
        if setup.upstream_rev or setup.lock_policy == "off":
            return None
        if setup.workspace:
            from coordinator.workspace.lockfile import read_pins

            pin = read_pins(setup.workspace.root).get(branch)
        if pin is None and setup.lock_policy == "strict":
            raise missing_pin(branch)
        return pin

    def _open_workspace(self, root: bytes) -> Snapshot:
        """Open the workspace's directory, without upstream, the store or an output.

        Those may well lie in it, and are either large or of our own making.
        """
        others = {self._setup.freebsd_root + b"/", os.fsencode(self._store.path) + b"/"}

        def hides(folder: bytes) -> bool:
            return folder in others or os.access(folder + marker.NAME, os.F_OK)

        scanner = Scanner(self._store, root, self._progress, keep=True, is_input=True, hides=hides)
        return NarrowSnapshot(self._store, scanner)

    def _open_lock(self, overlay: Snapshot) -> Snapshot:
        """Open the lock root. A `locked/` in the overlays' repository is read as they are."""
        if repository := self.repositories.get(OVERLAY[:1]):
            if not (repository.has_work_tree or any(map(repository.has_folder, _OVERLAY_FOLDERS))):
                raise _no_overlays(repository.root)
            if _LOCKED in self._overlay_folders(repository):
                return Subfolder(self._store, overlay, _LOCKED)
        return self._as_it_stands(LOCK, lock_root(self._setup))

    def _overlay_folders(self, repository: Repository) -> tuple[bytes, ...]:
        """Return the top-level folders of the overlays' repository that are read through git."""
        has_locked = not self._setup.lock_root and repository.has_folder(_LOCKED)
        return (*_OVERLAY_FOLDERS, _LOCKED) if has_locked else _OVERLAY_FOLDERS

    def _as_it_stands(self, name: bytes, root: bytes) -> Snapshot:
        """Open a root in its present state, with any uncommitted changes."""
        if repository := self._repository(name, root):
            return self._git(name, repository, repository.commit(b"HEAD"), True)
        return self._plain(name, root)

    def _repository(self, name: bytes, root: bytes) -> Repository | None:
        if name[:1] not in self.repositories and is_repository(root):
            self.repositories[name[:1]] = Repository(root, self._setup.git_settings)
        return self.repositories.get(name[:1])

    def _plain(self, name: bytes, root: bytes) -> Snapshot:
        scanner = Scanner(
            self._store, root, self._progress, keep=True, is_input=True, skips=layout().is_local
        )
        return PlainSnapshot(self._store, scanner, self._watch_root(name, root))

    def _git(
        self, name: bytes, repository: Repository, commit: Commit | None, checked_out: bool
    ) -> Snapshot:
        self._commits[name] = commit.id.hex() if commit else None
        importer = Importer(self._store, self.content, name[:1], _SOON_READ, self._progress)
        if checked_out and repository.has_work_tree:
            watch = self._watch_root(name, repository.root)
            folders = self._overlay_folders(repository) if name == OVERLAY else ()
            return CheckoutSnapshot(
                self._store, repository, importer, commit, self._progress, watch, folders
            )
        return CommitSnapshot(self._store, importer, commit)

    def _watch_root(self, name: bytes, root: bytes) -> "Watch | None":
        """Return the watch on a root.

        The overlay root may also hold an output or a store, so only its inputs are watched.
        """
        if not os.path.isdir(root):
            return None
        if name == OVERLAY:
            return self.watch("overlay", root, _OVERLAY_NAMES.__contains__)
        return self.watch(name.decode(), root, lambda name: True)


def _find_branch(repository: Repository, branch: str) -> tuple[bytes, bool]:
    """Return the git ref of a branch, and whether it is checked out."""
    name, branches = branch[1:].encode(), repository.branches()
    for ref in branch_refs(branches, branch):  # the first is the best
        return ref, branches[ref]
    names = {"@" + show(ref.rpartition(b"/")[2]) for ref in branches}
    others = sorted(filter(is_branch, names))[-6:]
    choice = f"use one that it has ({', '.join(others)}), " if others else ""
    message = f"{show(repository.root)} has no branch {show(name)}"
    remedy = f"fetch it, {choice}or name a commit with --upstream-rev"
    raise Problem(Code.E_REVISION_MISSING, message, remedy)
