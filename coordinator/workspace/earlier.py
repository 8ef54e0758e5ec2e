"""The workspace as an earlier commit of the overlays had it: its pins, hooks, policy and config."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from msgspec.structs import replace

from coordinator import api
from coordinator.snapshots.git.refs import find_commit
from coordinator.snapshots.git.repository import Repository, is_repository
from coordinator.workspace.lockfile import read_pins, write_pin
from coordinator.workspace.settings import Settings
from protocol.diagnostics import Problem, show
from protocol.objects import is_inside

_LARGE = (b"ports/", b"special/", b"locked/")  # copied only for hooks, which may read them


@contextmanager
def setup_at(
    settings: Settings, setup: api.Setup, revision: bytes, warn: Callable[[str], None]
) -> Iterator[api.Setup]:
    """Yield `setup` with the workspace that the overlays' repository had at `revision`.

    If it had none there, `setup` is yielded as it is.
    """
    file, now = settings.file, setup.workspace
    inside = os.path.relpath(file.path, setup.delta_root) if file else b".."
    if not (now and is_inside(inside) and is_repository(setup.delta_root)):
        yield setup
        return
    with (
        closing(Repository(setup.delta_root, setup.git_settings)) as repository,
        tempfile.TemporaryDirectory(prefix=b"dports-") as scratch,
    ):
        commit = find_commit(repository, revision)
        copy = _Copy(repository, os.path.realpath(scratch), commit.id.hex()) if commit else None
        if copy is None or inside not in copy.paths:
            yield setup
            return
        copy.write([path for path in copy.paths if not path.startswith(_LARGE)])
        earlier = _read(settings, setup, now, os.path.join(copy.root, inside), revision, warn)
        assert earlier.workspace
        if earlier.workspace.hooks:
            copy.write([path for path in copy.paths if path.startswith(_LARGE)])
        for branch, pin in read_pins(now.root).items():  # with no earlier pin, none has moved
            write_pin(earlier.workspace.root, branch, pin, replace=False)
        yield earlier


def _read(
    settings: Settings,
    setup: api.Setup,
    now: api.Workspace,
    path: bytes,
    revision: bytes,
    warn: Callable[[str], None],
) -> api.Setup:
    """Read the old workspace file. If it is unusable, warn, and use today's with the old pins."""
    try:
        then = settings.with_workspace(path)
        return replace(setup, workspace=then.workspace(), config=then.section("config"))
    except Problem as problem:
        why = f"the workspace at {show(revision)} cannot be used: {problem.diagnostic.message}"
        warn(f"{why}; so the old side has today's, with the old pins")
        return replace(setup, workspace=replace(now, root=os.path.dirname(path)))


class _Copy:
    """Files of a commit, written by git through an index of their own."""

    def __init__(self, repository: Repository, scratch: bytes, commit: str) -> None:
        self.root = os.path.join(scratch, b"overlays")
        os.mkdir(self.root)
        index = os.path.join(scratch, b"index")
        variables = {b"GIT_INDEX_FILE": index, b"GIT_WORK_TREE": self.root}
        self._git = repository.with_variables(variables)
        self._git.run("read-tree", "--no-sparse-checkout", commit)
        self.paths = self._git.run("ls-files", "-z").split(b"\0")[:-1]

    def write(self, paths: list[bytes]) -> None:
        self._git.run("checkout-index", "-z", "--stdin", feed=b"".join(p + b"\0" for p in paths))
