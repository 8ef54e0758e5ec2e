"""A repository's names for commits: users' revisions, branches, and the work trees on them."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from coordinator.snapshots.git.repository import Commit, Repository
from protocol.diagnostics import Code, Problem, quote, show

_MERGE_BASE_SUFFIXES = (b"...", b"...HEAD")


def find_commit(repository: Repository, revision: bytes) -> Commit | None:
    """Return the commit that a user's revision names, or None if the repository lacks it.

    `A...` means the merge base of A and HEAD, as it does to `git diff`. Other ranges are refused.
    """
    verify = ("rev-parse", "--verify", "--quiet", "--end-of-options", revision)
    # Git prints a range's ends even as it fails, and marks the excluded ones with a caret.
    process = repository.start(*verify)
    ids = process.communicate()[0].split()
    if process.returncode == 0 and not ids[0].startswith(b"^"):
        return repository.commit(ids[0])
    if not ids:
        repository.check_usable()
        return None
    if revision.endswith(_MERGE_BASE_SUFFIXES):
        return _merge_base(repository, revision.rpartition(b"...")[0] or b"HEAD")
    remedy = "name one commit, or write `A...` for the merge base of A and HEAD"
    raise Problem(Code.E_USAGE, f"{quote(revision)} is a range of commits", remedy)


def _merge_base(repository: Repository, other: bytes) -> Commit | None:
    if base := repository.run("merge-base", "--end-of-options", other, "HEAD", tolerate=1).strip():
        return repository.commit(base)
    message = f"{quote(other)} and HEAD have no common ancestor in {show(repository.root)}"
    remedy = "if the clone is shallow, run `git fetch --unshallow`; otherwise name one commit"
    raise Problem(Code.E_REVISION_MISSING, message, remedy)


def branch_refs(refs: Collection[bytes], branch: str) -> list[bytes]:
    """Return the refs of a branch: the local one, then origin's, then other remotes'."""
    name = branch[1:].encode()
    remote = [ref for ref in refs if ref.split(b"/", 3)[1::2] == [b"remotes", name]]
    wanted = dict.fromkeys((b"refs/heads/" + name, b"refs/remotes/origin/" + name, *remote))
    return [ref for ref in wanted if ref in refs]


def work_trees_using(repository: Repository, ref: bytes) -> list[bytes]:
    """Return the directory of each work tree that is on this branch, or is rebasing it."""
    records = repository.run("worktree", "list", "--porcelain").split(b"\n\n")
    checked_out = [
        lines[0].removeprefix(b"worktree ")
        for lines in map(bytes.splitlines, records)
        if b"branch " + ref in lines
    ]
    return [*checked_out, *_rebasing(repository, ref)]


def _rebasing(repository: Repository, ref: bytes) -> Iterator[bytes]:
    """Yield the work trees that are rebasing the branch, which git lists as detached."""
    found = repository.run("rev-parse", "--git-common-dir").removesuffix(b"\n")
    common = Path(os.fsdecode(os.path.join(repository.root, found)))
    for state in (common, *common.glob("worktrees/*")):
        if any(file.read_bytes().strip() == ref for file in state.glob("rebase-*/head-name")):
            dot_git = (state / "gitdir").read_bytes().strip() if state != common else b""
            yield os.path.dirname(os.path.normpath(os.path.join(bytes(state), dot_git)))
