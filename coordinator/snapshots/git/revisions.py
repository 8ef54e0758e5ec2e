"""Finding the one commit that a user's revision stands for."""

from collections.abc import Collection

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
