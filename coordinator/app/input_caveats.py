"""Diagnostics for the inputs of a result that git has left out, or left unfinished.

The result's deep trace decides which of them matter. What a request happened to read would not do,
because a warm run also reads the inputs of older results.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from msgspec.structs import replace

from coordinator.app.roots import LOCK, OVERLAY, UPSTREAM
from coordinator.snapshots.caveats import Caveat
from coordinator.snapshots.snapshot import Snapshot
from protocol import globs
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, first_few, quote, show
from protocol.labels import Label
from protocol.objects import join, within
from recipes.compose import BACKUP_SUFFIXES
from store.traces import Deep, Input, Reads

_ROOTS = {OVERLAY: "the overlays", UPSTREAM: "the FreeBSD tree", LOCK: "the lock root"}
# Backups and the like, which are meant to be ignored.
_BACKUPS = (*BACKUP_SUFFIXES, b"/.DS_Store", b"/Thumbs.db")
_WARNINGS = {
    Caveat.IGNORED: (
        Code.W_INPUT_IGNORED,
        "left out of {root}, because git ignores it: {names}",
        "add it with `git add -f`, or move it away; `git check-ignore -v` shows the rule",
    ),
    Caveat.LFS_POINTER: (
        Code.W_INPUT_LFS_POINTER,
        "a Git LFS pointer in {root} was read in place of its file: {names}",
        "run `git lfs pull` in a checkout, and compose from that with no revision or pin",
    ),
    Caveat.EMPTY_SUBMODULE: (
        Code.W_INPUT_SUBMODULE_EMPTY,
        "a submodule of {root} is not checked out, so its files were left out: {names}",
        "run `git submodule update --init` in a checkout, and compose from that with no revision "
        "or pin",
    ),
}


class InputCaveats:
    """The caveats that one request has met. `roots_on` gives a branch's snapshots by name."""

    def __init__(self, roots_on: Callable[[str], dict[bytes, Snapshot]]) -> None:
        self._roots_on = roots_on
        self._paths: dict[tuple[Caveat, bytes], set[bytes]] = defaultdict(set)  # by caveat and root

    def review(self, labels: Sequence[Label], built: Sequence[Deep]) -> None:
        """Note the caveats of these results' inputs, and raise if an input is unmerged."""
        leaves: dict[str, set[Input]] = defaultdict(set)
        for label, deep in zip(labels, built, strict=True):
            for leaf in deep.rows:
                if leaf.reads >= Reads.SOURCE:
                    leaves[leaf.branch or label.branch].add(leaf)
        for branch, inputs in leaves.items():
            found = [
                (caveat, root, path)
                for root in _ROOTS
                for path, caveat in self._roots_on(branch)[root].caveats().items()
                if _is_worth_naming(path, caveat)
            ]
            reach = _Reach(inputs if found else ())
            for caveat, root, path in found:
                if reach.includes(join(root, path)):
                    self._paths[caveat, root].add(path)
        for root, name in _ROOTS.items():
            if paths := self._paths.get((Caveat.UNMERGED, root)):
                names = first_few(map(quote, sorted(paths)))
                message = f"a merge conflict in {name} is not resolved: {names}"
                remedy = "resolve it and run `git add`, or abort the merge or rebase"
                raise Problem(Code.E_INPUT_UNMERGED, message, remedy)

    def warnings(self) -> Iterator[Diagnostic]:
        """Yield one warning of each kind for each port, or other folder, that has caveats."""
        for caveat, (code, template, remedy) in _WARNINGS.items():
            for root, name in _ROOTS.items():
                groups = defaultdict(list)
                for path in sorted(self._paths.get((caveat, root), ())):
                    groups[_folder(root, path)].append(path)
                for folder, paths in groups.items():
                    found = diagnose(
                        code, template.format(root=name, names=first_few(map(quote, paths))), remedy
                    )
                    yield _placed(found, folder, paths[0]) if root == OVERLAY else found


def _is_worth_naming(path: bytes, caveat: Caveat) -> bool:
    if caveat is Caveat.IGNORED:
        return not (b"/" + path).endswith(_BACKUPS)
    return caveat is not Caveat.FILTERED


class _Reach:
    """The paths that lie at, above or below some inputs. A glob counts from its first wildcard."""

    def __init__(self, inputs: Iterable[Input]) -> None:
        parts = [
            (leaf.name, b"") if leaf.reads is Reads.SOURCE else globs.split(leaf.name)
            for leaf in inputs
        ]
        self._exact = {stem for stem, wild in parts if not wild}
        self._prefixes = tuple(stem for stem, wild in parts if wild)
        self._above = {folder for stem, _ in parts for folder in with_ancestors(stem)}

    def includes(self, path: bytes) -> bool:
        return (
            path in self._above
            or path.startswith(self._prefixes)
            or not self._exact.isdisjoint(with_ancestors(path))
        )


def with_ancestors(path: bytes) -> Iterator[bytes]:
    """Yield a path, and then each directory above it, apart from the root."""
    while path:
        yield path
        path = path.rpartition(b"/")[0]


def _folder(root: bytes, path: bytes) -> bytes:
    """Return the folder under which a path is reported, which is its port if it has one."""
    depth = 3 if root == OVERLAY and within(path, b"ports") else 2
    return b"/".join(os.path.dirname(path).split(b"/")[:depth])


def _placed(found: Diagnostic, folder: bytes, path: bytes) -> Diagnostic:
    """Return the warning located at a file of the overlays, and at its origin if it has one."""
    is_port = folder.count(b"/") == 2
    origin = show(folder.removeprefix(b"ports/")) if is_port else None
    return replace(found, origin=origin, path=show(path))
