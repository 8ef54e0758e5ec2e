"""`store`: measuring, collecting and checking a store.

`gc` and `fsck` run in a helper process, since damaged pages of the database can crash their reader.
"""

import math
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import msgspec

from coordinator.output import saved
from coordinator.output.tree_cache import is_unfinished
from coordinator.runtime.helpers import HelperDied, in_helpers
from coordinator.runtime.locks import lease
from coordinator.runtime.progress import Progress
from coordinator.snapshots.scan import Scanner
from protocol.diagnostics import Diagnostic, show
from protocol.objects import EMPTY_TREE
from store import Damage, Store
from store.database import Table
from store.locks import Waiting
from store.survey import Survey
from store.upkeep import Sizes, collect, measure

_RESET = "the database could not be opened, and has been started afresh"
_UNREADABLE = "the database's pages are corrupt"


class StoreBusy(Exception):
    """A collection has given up waiting for the runs that use the store."""


class StoreReport(msgspec.Struct):
    """What `gc` or `fsck` found. Sizes are in bytes. `store gc --json` prints this."""

    size_before: int
    size: int
    problems: list[str]
    trimmed: bool = False


def fsck(path: Path, progress: Progress) -> StoreReport:
    """Look for damage. Nothing is repaired, beyond what opening the store does."""
    return _unless_it_crashes(partial(_inspect, path), progress) or StoreReport(0, 0, [_UNREADABLE])


def gc(
    path: Path,
    bound: int | None,
    progress: Progress,
    repair: bool = False,
    patience: float = math.inf,
) -> StoreReport:
    """Remove what is unused, and then the least recently used until the store fits in `bound`.

    Whatever is damaged in the database goes too; with `repair`, also what is damaged in the tree
    cache. Raises `StoreBusy` if others are still using the store after `patience` seconds.
    """
    work = partial(_collect, path, math.inf if bound is None else bound, repair, patience)
    if found := _unless_it_crashes(work, progress):
        return found
    found = in_helpers([work], progress)[0]  # the crash was recorded, so this has a new file
    found.problems.append(_UNREADABLE)
    return found


def _unless_it_crashes(
    work: Callable[[Progress], StoreReport], progress: Progress
) -> StoreReport | None:
    """Run `work` in a helper process, and return None if that crashes."""
    try:
        return in_helpers([work], progress)[0]
    except HelperDied as death:
        if not death.crashed:
            raise
    return None


def _inspect(path: Path, progress: Progress) -> StoreReport:
    with Store(path) as store, lease(store, progress):
        size = measure(store).total
        try:
            problems = [_RESET] if store.database.was_unreadable else []
            problems += Survey(store, math.inf, progress.advance).problems
            problems += _edited_folders(store, progress).values()
        except Damage:
            problems = [_UNREADABLE]
        store.database.discard_pending()
    return StoreReport(size, size, problems)


def _collect(
    path: Path, bound: float, repair: bool, patience: float, progress: Progress
) -> StoreReport:
    with Store(path) as store:
        store.expect_crashes()
        progress.messages.extend(store.take_warnings())
        progress.advance(0)
        with store.alone(_waiting(patience, progress)):
            before = measure(store).total
            try:
                edited = _edited_folders(store, progress) if repair else {}
                store.database.discard_pending()
                survey = collect(store, bound, progress.advance, edited)
                problems = list(edited.values())
            except Damage:
                store.database.replace_with(None)
                survey, problems = collect(store, bound, progress.advance), [_UNREADABLE]
            after = measure(store).total
            return StoreReport(before, after, survey.problems + problems, survey.trimmed)


def _waiting(patience: float, progress: Progress) -> Waiting:
    deadline = time.monotonic() + patience
    announce = progress.waiting("waiting for other runs to finish with the store")

    def wait() -> None:
        if time.monotonic() > deadline:
            raise StoreBusy
        announce()

    return wait


def _edited_folders(store: Store, progress: Progress) -> dict[str, str]:
    """Return a message for each directory of the tree cache that differs from its tree, by name."""
    edited = {}
    for folder in store.tree_cache.iterdir():
        if not is_unfinished(store, folder.name):
            node = Scanner(store, os.fsencode(folder), progress, keep=False).node(b"")
            differs = (node.id if node else EMPTY_TREE).hex() != folder.name
            if differs and not is_unfinished(store, folder.name):  # a run may have begun on it
                edited[folder.name] = f"the cached directory {show(str(folder))} was edited"
    return edited


def clear_saved(path: Path, days: float, progress: Progress) -> saved.Cleared:
    """Delete the hand edits that were saved from outputs at least `days` ago."""
    with Store(path) as store:
        return saved.clear(store, days, progress)


def stats(path: Path, warn: Callable[[list[Diagnostic]], None]) -> tuple[Sizes, dict[str, int]]:
    """Return a store's sizes, and counts of what it holds. Its warnings go to `warn`."""
    tables = {"targets": Table.DEEP, "trees": Table.TREES, "blobs": Table.BLOBS}
    tables["blobs_in_git"] = Table.REFERENCES
    with Store(path) as store:
        warn(store.take_warnings())
        sizes, rows = measure(store), store.database.rows
        return sizes, {name: sum(1 for _ in rows(table)) for name, table in tables.items()}
