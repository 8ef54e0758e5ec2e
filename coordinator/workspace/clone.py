"""The user's clone of upstream, as `dports sync` changes it. Nothing else ever writes to it."""

import os
import subprocess
import sys

from coordinator.snapshots.git.refs import branch_refs, find_commit, work_trees_using
from coordinator.snapshots.git.repository import Repository, git_message, is_repository
from protocol.diagnostics import Code, Problem, first_few, quote, show

_OUR_REMOTE = b"dports"  # for the refs of a URL that is no remote of the clone's


class Clone:
    """The clone at `root`, which need not exist yet.

    `depth` limits the history of what is fetched for the first time. It never shortens history that
    is already there.
    """

    def __init__(
        self, root: bytes, url: bytes | None, settings: dict[bytes, bytes], depth: int | None
    ) -> None:
        self._repository = Repository(root, settings)
        self._root = root
        self._url = url
        self._depth = [b"--depth=%d" % depth] if depth else []

    def close(self) -> None:
        self._repository.close()

    def make(self, branch: str) -> bool:
        """Clone upstream at this branch. Return False if there is a clone already."""
        if is_repository(self._root):
            return False
        if os.path.lexists(self._root) and os.listdir(self._root):
            message = f"{show(self._root)} has files, and is not a git repository"
            remedy = "point freebsd_root at a clone, or at a new directory"
            raise Problem(Code.E_SYNC, message, remedy)
        if not self._url:
            message = f"there is no clone at {show(self._root)}, and nowhere to make one from"
            raise Problem(Code.E_SYNC, message, "set upstream_url in the workspace")
        options = (*self._depth, b"--branch", branch[1:].encode())
        self._run_for_user("clone", *options, b"--", self._url, self._root)
        return True

    def require_clean(self) -> None:
        """Raise `Problem` if the work tree has uncommitted changes."""
        if not self._repository.has_work_tree:
            return
        rows = self._repository.run("status", "--porcelain", "-z", "--no-renames", "-unormal")
        if paths := [row[3:] for row in rows.split(b"\0") if row]:
            names = first_few(map(quote, paths))
            message = f"{show(self._root)} has uncommitted changes ({names}), and was left as it is"
            raise Problem(Code.E_SYNC_DIRTY, message, "commit or stash them, and sync again")

    def tip(self, branch: str) -> str | None:
        """Return the commit that a compose with no pin would read, if the clone has the branch."""
        return next(map(self.find, branch_refs(self._repository.branches(), branch)), None)

    def find(self, revision: bytes) -> str | None:
        """Return the commit that a revision names, if the clone has it."""
        self._repository.close()  # or it would not know of what was fetched
        commit = find_commit(self._repository, revision)
        return commit.id.hex() if commit else None

    def fetch(self, branch: str) -> str:
        """Fetch a branch and return its tip. A repository with no remote is its own upstream."""
        name = branch[1:].encode()
        if remote := self._remote(name):
            ref = b"refs/remotes/%b/%b" % (remote[0], name)
            self._fetch(remote[1], b"+refs/heads/%b:%b" % (name, ref), is_new=not self.tip(branch))
        if tip := self.find(ref) if remote else self.tip(branch):
            return tip
        message = f"{show(self._root)} has no branch {show(name)}, and no remote to fetch it from"
        raise Problem(Code.E_REVISION_MISSING, message, "set upstream_url, or check the target")

    def obtain(self, branch: str, revision: bytes) -> str | None:
        """Return a revision's commit, fetching it if need be, or None if upstream lacks it too."""
        remote = self._remote(branch[1:].encode())
        if (found := self.find(revision)) or not remote:
            return found
        if self.tip(branch):  # most likely it lies on the way to the branch's new tip
            self.fetch(branch)
            if found := self.find(revision):
                return found
        try:
            self._fetch(remote[1], revision, is_new=True)
        except Problem:
            self.fetch(branch)  # which says why, unless it is only that revision that is missing
            return self.find(revision)
        return self.find(b"FETCH_HEAD")

    def _is_ancestor(self, earlier: str, later: str) -> bool:
        return not self._repository.commits_ahead(earlier, later)

    def was_rewritten(self, old: str, new: str) -> bool:
        """Tell whether neither commit descends from the other. A shallow clone cannot tell."""
        connected = self._is_ancestor(old, new) or self._is_ancestor(new, old)
        return not connected and not self._repository.is_shallow

    def plan_switch(self, branch: str, commit: str) -> str:
        """Return where `switch` would put the local branch, or raise if it would refuse.

        The branch only ever moves forward.
        """
        if not self._repository.has_work_tree:
            message = f"{show(self._root)} is bare, so nothing can be checked out"
            raise Problem(Code.E_SYNC, message, "drop --switch: composing needs no checkout")
        self._require_unused_elsewhere(branch[1:].encode())
        named = ("--not", "--branches", "--remotes", "--tags", commit, "--")
        if self.find(b"HEAD") and self._repository.run("rev-list", "-1", "HEAD", *named):
            message = f"{show(self._root)} is at a commit that no branch has, and it would be lost"
            raise Problem(Code.E_SYNC, message, "keep it with `git branch NAME`, or drop --switch")
        local = self.find(b"refs/heads/" + branch[1:].encode())
        if local is None or self._is_ancestor(local, commit):
            return commit
        if self._is_ancestor(commit, local):
            return local
        message = f"the local branch {branch[1:]} has commits that upstream's lacks"
        raise Problem(Code.E_SYNC, message, "rebase or reset it with git, or drop --switch")

    def switch(self, branch: str, commit: str) -> None:
        """Check out the local branch, moved forward to `commit`, and have it track its remote."""
        self.require_clean()  # composing has taken a while
        point = self.plan_switch(branch, commit).encode()
        name = branch[1:].encode()
        self._run_for_user("checkout", b"--no-overwrite-ignore", b"-B", name, point)
        remote = self._remote(name)
        if remote and remote[0] == remote[1] and not self._config(b"branch.%b.remote" % name):
            self._repository.run("config", b"branch.%b.remote" % name, remote[0])
            self._repository.run("config", b"branch.%b.merge" % name, b"refs/heads/" + name)

    def _require_unused_elsewhere(self, name: bytes) -> None:
        """Refuse a branch that another work tree uses, which an older git's `checkout -B` moves."""
        ref, here = b"refs/heads/" + name, os.path.realpath(self._root)
        for place in work_trees_using(self._repository, ref):
            if os.path.realpath(place) != here:
                message = f"the branch {show(name)} is in use in another work tree, {show(place)}"
                remedy = (
                    "drop --switch, and update it there with git; "
                    "if that directory is gone, run `git worktree prune`"
                )
                raise Problem(Code.E_SYNC, message, remedy)

    def _remote(self, branch: bytes) -> tuple[bytes, bytes] | None:
        """Return the name that upstream's refs go under, and the remote or URL to fetch from."""
        names = self._repository.run("remote").splitlines()
        if self._url:
            same = [name for name in names if self._config(b"remote.%b.url" % name) == self._url]
            return (same[0], same[0]) if same else (_OUR_REMOTE, self._url)
        choices = (self._config(b"branch.%b.remote" % branch), b"origin", *names)
        return next(((name, name) for name in choices if name in names), None)

    def _config(self, key: bytes) -> bytes:
        return self._repository.run("config", "--get", key, tolerate=1).removesuffix(b"\n")

    def _fetch(self, remote: bytes, wanted: bytes, is_new: bool) -> None:
        cut = is_new and (self._repository.is_shallow or not self._repository.branches())
        depth = self._depth if cut else []
        self._run_for_user("fetch", *depth, b"--no-tags", b"--", remote, wanted)

    def _run_for_user(self, verb: str, *arguments: bytes) -> None:
        """Run git so that, on a terminal, it shows its own progress and may ask for a password."""
        environment, visible = dict(self._repository.environment), sys.stderr.isatty()
        if visible:
            del environment[b"GIT_TERMINAL_PROMPT"]
        place = [] if verb == "clone" else [b"-C", self._root]
        quiet = [] if visible else [b"--quiet"]
        try:
            done = subprocess.run(
                [b"git", *place, verb.encode(), *quiet, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=None if visible else subprocess.PIPE,
                env=environment,
            )
        except FileNotFoundError:
            raise Problem(Code.E_TOOL_MISSING, "there is no `git` on PATH", "install git") from None
        if done.returncode:
            reason = git_message(done.stderr or b"see above")
            check = "check upstream_url, the target and your access"
            if b"couldn't find remote ref" in (done.stderr or b""):
                check = "upstream has no such branch or commit: check the target"
            remedy = f"{check}. The pin has not moved"
            raise Problem(Code.E_SYNC, f"`git {verb}` failed: {reason}", remedy)
