"""`store gc` and `store fsck`. Each runs in a helper, since damaged pages can kill their reader."""

import math
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import msgspec

from coordinator.output.tree_cache import is_unfinished
from coordinator.runtime.helpers import HelperDied, in_helpers
from coordinator.runtime.locks import lease
from coordinator.runtime.progress import Progress
from coordinator.snapshots.scan import Scanner
from protocol.diagnostics import show
from protocol.objects import EMPTY_TREE
from store import Damage, Store
from store.database import Table
from store.locks import Waiting
from store.survey import Survey
from store.upkeep import collect, measure

_RESET = "the database could not be opened, and has been started afresh"
_UNREADABLE = "the database's pages are corrupt"


class StoreBusy(Exception):
    """A collection has given up waiting for the runs that use the store."""


class StoreReport(msgspec.Struct):
    size_before: int
    size: int
    problems: list[str]
    trimmed: bool = False


def fsck(path: Path, progress: Progress) -> StoreReport:
    """Mends nothing, but for what opening the store does."""
    return _unless_it_crashes(partial(_inspect, path), progress) or StoreReport(0, 0, [_UNREADABLE])


def gc(
    path: Path,
    bound: int | None,
    progress: Progress,
    repair: bool = False,
    patience: float = math.inf,
) -> StoreReport:
    """Whatever is damaged in the database goes too; with `repair`, also from the tree cache.

    Raises StoreBusy if others are still using the store after `patience` seconds.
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
            problems = [_RESET] * store.database.was_unreadable
            problems += Survey(store, math.inf, progress.advance).faults
            problems += _spoilt(store, progress).values()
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
                spoilt = _spoilt(store, progress) if repair else {}
                store.database.discard_pending()
                survey = collect(store, bound, progress.advance, spoilt)
                problems = list(spoilt.values())
            except Damage:
                store.database.replace_with(None)
                survey, problems = collect(store, bound, progress.advance), [_UNREADABLE]
            return StoreReport(
                before, measure(store).total, survey.faults + problems, survey.trimmed
            )


def _waiting(patience: float, progress: Progress) -> Waiting:
    deadline = time.monotonic() + patience
    tell = progress.waiting("waiting for other runs to finish with the store")

    def wait() -> None:
        if time.monotonic() > deadline:
            raise StoreBusy
        tell()

    return wait


def _spoilt(store: Store, progress: Progress) -> dict[str, str]:
    """The cached directories that do not hold the tree of their name."""
    spoilt = {}
    for folder in store.tree_cache.iterdir():
        if not is_unfinished(store, folder.name):
            node = Scanner(store, os.fsencode(folder), progress, keep=False).node(b"")
            if (node.id if node else EMPTY_TREE).hex() != folder.name and not is_unfinished(
                store, folder.name
            ):
                spoilt[folder.name] = f"the cached directory {show(str(folder))} was edited"
    return spoilt


def count_rows(store: Store) -> dict[str, int]:
    """Count what a store holds, under the names that `store stats` gives it."""
    tables = {"targets": Table.DEEP, "trees": Table.TREES, "blobs": Table.BLOBS}
    tables["blobs_in_git"] = Table.REFERENCES
    return {name: sum(1 for _ in store.database.rows(table)) for name, table in tables.items()}
