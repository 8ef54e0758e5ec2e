"""Which work trees of a repository would be harmed if a branch moved."""

import os
from collections.abc import Iterator
from pathlib import Path

from coordinator.snapshots.git.repository import Repository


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
