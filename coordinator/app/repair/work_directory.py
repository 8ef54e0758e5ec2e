"""A work directory: the files that `edit` gives a user, and what the user has made of them."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import msgspec

from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.proposals import files_at
from coordinator.app.repair.sources import Unpatched, load_sources
from coordinator.app.repair.workbench import Workbench, name_of
from coordinator.app.report import gather
from coordinator.output.user_files import update_file
from coordinator.output.writer import Writer
from coordinator.runtime.locks import lock_directory
from coordinator.runtime.tasks import computed
from coordinator.snapshots.editors import has_editor_name
from coordinator.snapshots.scan import Scanner
from coordinator.workspace.work_directories import Opening, WorkRecord, read_record, record_path
from protocol.diagnostics import Code, Diagnostic, Problem, show
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Node, join, within
from recipes import keys
from recipes.compose import BACKUP_SUFFIXES, MAKEFILE
from recipes.repair import (
    Effort,
    Files,
    LoadedOverlay,
    Marked,
    Walk,
    Witness,
    mean_the_same,
    with_markers,
)
from store.trees import Change

Nodes = Mapping[bytes, Node]


def is_leftover(path: bytes) -> bool:
    """Tell whether a file is named like a backup, or like an editor's swap file."""
    return path.endswith(BACKUP_SUFFIXES) or has_editor_name(path)


class Offer:
    """What a work directory should hold now: a port or its sources, made as far as it goes."""

    def __init__(
        self,
        bench: Workbench,
        walk: Walk,
        marked: tuple[dict[bytes, NewFile], list[Marked]],
        sources: Unpatched | None,
    ) -> None:
        self.walk = walk
        self.sources = sources
        self.files, self.marks = marked
        self.nodes = files_at(bench.session, bench.tree_of(self.files))
        if sources:  # the walk has only the files that patches name
            whole = files_at(bench.session, sources.tree).items()
            self.nodes = {p: n for p, n in whole if p not in walk.overlay.upstream} | self.nodes


def walk_for_editing(overlay: LoadedOverlay, earlier: list[Files]) -> tuple[Walk, bool]:
    """Return the walk that a work directory shows, and whether merging alone would mend all of it.

    If so, nothing is merged: that is for `rebase`, and saving with no edit must write nothing.
    """
    bases = [replace(overlay, upstream=base) for base in earlier]
    walk = Walk(overlay, Effort.MERGE, bases)
    if walk.failed and not walk.unsettled:
        return Walk(overlay, Effort.NONE), True
    if walk.removals:  # `save` would drop them, and nobody would have confirmed that
        walk = Walk(overlay, Effort.MERGE, bases, Witness.PERSON)
    return walk, False


async def make_offer(bench: Workbench, opening: Opening) -> tuple[Offer, bool, list[Diagnostic]]:
    """Return the offer, whether `rebase` could mend it all, and the diagnostics of its sources."""
    session, label = bench.session, Label(opening.label.path, branch=opening.label.branch)
    require_recipe(session, label)
    name = name_of(label)
    if bench.is_replaced(name):
        message = f"a hook makes {show(name)} `instead_of` its overlay, which is not read"
        raise Problem(Code.E_USAGE, message, "edit that hook")
    overlay = (await bench.load([name]))[name]
    if not overlay.base:
        findings = gather(session, [label], await session.resolve([label]))
        errors = [found for _, found in findings.diagnostics if found.is_error]
        raise Problem.of(errors[0]) if errors else explain_absence(session, label, findings)
    sources, diagnostics, earlier = None, list[Diagnostic](), list[Files]()
    if opening.sources:
        sources, diagnostics = await _sources(bench, opening.label, overlay)
        overlay = sources.patches
    elif overlay.composed is None:
        earlier = (await bench.load_earlier([name], opening.earlier))[name]
    make_walk = partial(walk_for_editing, overlay, earlier)
    walk, is_mendable = await computed(session.progress, make_walk)
    marked = await computed(session.progress, partial(with_markers, walk))
    return Offer(bench, walk, marked, sources), is_mendable, diagnostics


async def _sources(
    bench: Workbench, label: Label, port: LoadedOverlay
) -> tuple[Unpatched, list[Diagnostic]]:
    origin = label.path
    if port.composed is None:
        message = f"the overlay of {show(origin)} fails, so its sources are not known"
        raise Problem(Code.E_USAGE, message, f"mend it first, with `dports edit {show(origin)}`")
    loaded, found = await load_sources(bench, [Label(origin, keys.UNPATCHED, label.flavor)])
    if origin not in loaded or loaded[origin].tree is None:
        errors = [each for each in found[origin] if each.is_error]
        lack = Problem(Code.E_USAGE, f"{show(origin)} has no sources", "drop --sources")
        raise Problem.of(errors[0]) if errors else lack
    return loaded[origin], found[origin]


class WorkDirectory:
    """One work directory on disk. Its methods block, so call them in a thread."""

    def __init__(self, bench: Workbench, folder: bytes) -> None:
        self.folder = folder
        self.record = read_record(folder)
        self.passed_over: list[bytes] = []  # the new files that the last `read` left out
        self._session = bench.session

    @contextmanager
    def locked(self) -> Iterator[None]:
        os.makedirs(self.folder, exist_ok=True)
        lock = lock_directory(self.folder, self._session.progress)
        try:
            self.record = read_record(self.folder)
            yield
        finally:
            os.close(lock)

    @property
    def given(self) -> Nodes:
        return self.record.given if self.record else {}

    def read(self, offer: Offer) -> dict[bytes, Node]:
        """Return the user's files, but for new ones that are no work of theirs or cannot be saved.

        Those are never written to or removed.
        """
        nodes = files_at(self._session, self._scanner().node(b""))
        new = sorted(nodes.keys() - self.given.keys() - offer.nodes.keys())
        left_out = [path for path in new if self._is_passed_over(path, nodes[path], offer)]
        self.passed_over = [path for path in left_out if not has_editor_name(path)]
        for path in left_out:
            del nodes[path]
        return nodes

    def _is_passed_over(self, path: bytes, node: Node, offer: Offer) -> bool:
        if is_leftover(path):
            return True
        if not offer.sources:
            return False
        # No patch can make a binary file, nor an empty one, since the framework deletes those.
        data = self._session.content.get(node.blob)
        return not data or b"\0" in data

    def edited(self, found: Nodes, offer: Offer) -> list[bytes]:
        """Return the paths of the files that are neither as they were given nor as offered."""
        if not found:  # the user has deleted the directory
            return []
        paths = sorted({*found, *self.given})
        edited = [p for p in paths if found.get(p) not in (self.given.get(p), offer.nodes.get(p))]
        # After a `save` that was cut short, the overlay has the edit, in the layout of its ops.
        if MAKEFILE in edited and self.given.get(MAKEFILE) != offer.nodes.get(MAKEFILE):
            own = self._session.read_file(found.get(MAKEFILE))
            if not offer.sources and mean_the_same(own, offer.files.get(MAKEFILE)):
                edited.remove(MAKEFILE)
        return edited

    def write(self, found: Nodes, wanted: Nodes, opening: Opening, offer: Offer) -> None:
        """Turn the files that were `found` into those `wanted`, and record that `offer` was given.

        If this is cut short, each file is as given or as offered, and so is not taken for an edit.
        """
        paths = sorted({*found, *wanted})
        changes = [
            Change(p, found.get(p), wanted.get(p)) for p in paths if found.get(p) != wanted.get(p)
        ]
        session, temporary = self._session, record_path(self.folder) + b".new"
        Writer(self._scanner(), session.content, temporary, session.progress).apply(changes, [])
        self.record = WorkRecord(opening, dict(offer.nodes))
        update_file(record_path(self.folder), lambda _: msgspec.msgpack.encode(self.record))

    def _scanner(self) -> Scanner:
        def skips(name: bytes) -> bool:
            """Tell whether make has built in this folder."""
            is_work = name.partition(b"-")[0] == b"work" and os.path.isdir(join(self.folder, name))
            return is_work and bool(self.given) and not any(within(p, name) for p in self.given)

        store, progress = self._session.store, self._session.progress
        return Scanner(store, self.folder, progress, keep=True, skips=skips)
