"""Merging one part of a patch into a file that it does not fit."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from recipes.patch.changes import Change, applied, changes, changes_of, joined
from recipes.patch.line_sets import SetMerger, is_set_of_lines
from recipes.patch.merge import Conflict, Merged, Merger, Outcome, Taken
from recipes.patch.model import physical_lines
from recipes.patch.place import AlreadyApplied, Placed, Verdict
from recipes.patch.search import File


class Judged(NamedTuple):
    """One change, the lines that it expects, and what became of it in the file as it is."""

    name: str  # such as "hunk #2"
    expected: tuple[bytes, ...]
    change: Change  # placed where it most likely belongs
    outcome: Outcome
    fits: bool = False  # it needed no merging


def by_hunks(
    path: bytes, file: File, verdicts: Sequence[Verdict], trusts_fuzz: bool
) -> list[Judged]:
    """Judge each change of a part from what its hunks show of the file that it was made for."""
    removed = {line for verdict in verdicts for line in verdict.hunk.texts("-")}
    judged = []
    for number, verdict in enumerate(verdicts, 1):
        hunk, name = verdict.hunk, f"hunk #{number}"
        if isinstance(verdict, Placed) and (trusts_fuzz or not verdict.fuzz):
            for change in (each.moved(verdict.at) for each in changes_of(hunk)):
                expected = tuple(file.lines[change.start : change.stop])
                judged.append(Judged(name, expected, change, Merged([change]), fits=True))
            continue
        merger = _merger(path, hunk.old, file, hunk.old_start, removed)
        found = [_judge(name, merger, change) for change in changes_of(hunk)]
        if isinstance(verdict, AlreadyApplied) and not verdict.fuzz:
            found = [each._replace(outcome=Taken(verdict.at + hunk.leading)) for each in found]
        judged += found
    return _apart(judged)


def three_ways(path: bytes, file: File, old: bytes, new: bytes, name: str = "") -> list[Judged]:
    """Judge each change that made `new` of `old`, an earlier version of the whole file."""
    before = physical_lines(old)
    made = changes(before, physical_lines(new))
    removed = {line for change in made for line in before[change.start : change.stop]}
    merger = _merger(path, before, file, None, removed)
    names = (name or f"change #{number}" for number in range(1, len(made) + 1))
    return _apart([_judge(each, merger, change) for each, change in zip(names, made, strict=True)])


def edits_of(judged: Iterable[Judged]) -> list[Change]:
    return [
        edit for each in judged if isinstance(each.outcome, Merged) for edit in each.outcome.edits
    ]


def merged_text(file: File, judged: Iterable[Judged]) -> bytes:
    """Return the file with the changes that have merged."""
    return joined(applied(file.lines, edits_of(judged)))


def has_conflict(judged: Iterable[Judged]) -> bool:
    return any(isinstance(each.outcome, Conflict) for each in judged)


def _merger(
    path: bytes, old: list[bytes], file: File, guess: int | None, removed: set[bytes]
) -> Merger:
    return (
        SetMerger(old, file, guess, removed) if is_set_of_lines(path) else Merger(old, file, guess)
    )


def _judge(name: str, merger: Merger, change: Change) -> Judged:
    outcome = merger.merge(change)
    span = (outcome if isinstance(outcome, Conflict) else merger.conflict(change, "")).span
    if isinstance(outcome, Merged) and len(outcome.edits) == 1:
        span = outcome.edits[0]
    return Judged(name, tuple(merger.old[change.start : change.stop]), span, outcome)


def _apart(judged: list[Judged]) -> list[Judged]:
    """Make a conflict of each merged change that wants lines which another has taken."""
    used = {at for edit in edits_of(e for e in judged if e.fits) for at in range(*edit[:2])}
    for index, each in enumerate(judged):
        if not each.fits and isinstance(each.outcome, Merged):
            edits = each.outcome.edits
            wanted = {at for edit in edits for at in range(edit.start, edit.stop)}
            is_inside = any({edit.start - 1, edit.start} <= used for edit in edits if not wanted)
            if wanted & used or is_inside:
                clash = Conflict(each.change, "another hunk changes the same lines")
                judged[index] = each._replace(outcome=clash)
            else:
                used |= wanted
    return judged
