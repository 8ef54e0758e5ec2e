"""Merging one part of a patch into a file that it does not fit."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from recipes.ops.lines import line_end
from recipes.patch.changes import Change, applied, changes, changes_of, joined
from recipes.patch.layout import with_line_end
from recipes.patch.line_sets import LineSet, SetMerger, is_set_of_lines
from recipes.patch.merge import Conflict, Merged, Merger, Outcome, Taken
from recipes.patch.model import physical_lines
from recipes.patch.place import AlreadyApplied, Placed, Verdict
from recipes.patch.search import File
from recipes.patch.taken import Ambiguous, exact_verdicts


class Judged(NamedTuple):
    """One change, the lines that it expects, and what became of it in the file as it is."""

    name: str  # such as "hunk #2"
    expected: tuple[bytes, ...]
    change: Change  # placed where it most likely belongs
    outcome: Outcome
    fits: bool = False  # it needed no merging

    def as_conflict(self, why: str) -> "Judged":
        return self._replace(outcome=Conflict(self.change, why))


def by_hunks(
    path: bytes, file: File, verdicts: Sequence[Verdict], trusts_fuzz: bool
) -> list[Judged]:
    """Judge each change of a part from what its hunks show of the file that it was made for."""
    hunks = [verdict.hunk for verdict in verdicts]
    old = [line for hunk in hunks for line in hunk.old]
    merger_for = _mergers(path, file, old, [line for hunk in hunks for line in hunk.texts("-")])
    exact = exact_verdicts(hunks, file)
    has_taken = any(isinstance(each, AlreadyApplied | Ambiguous) for each in exact)
    judged: list[Judged] = []
    for index, hunk in enumerate(hunks):
        name, verdict = f"hunk #{index + 1}", exact[index] if has_taken else verdicts[index]
        if isinstance(verdict, Placed) and (trusts_fuzz or not verdict.fuzz):
            for change in (each.moved(verdict.at) for each in changes_of(hunk)):
                expected = tuple(file.lines[change.start : change.stop])
                judged.append(Judged(name, expected, change, Merged([change]), fits=True))
        elif has_taken and isinstance(verdict, AlreadyApplied | Ambiguous):
            judged += _taken(name, verdict)
        else:
            merger = merger_for(hunk.old, hunk.old_start)
            judged += [_judge(name, merger, change) for change in changes_of(hunk)]
    return _apart(_in_line_ends(file, old, judged))


def three_ways(path: bytes, file: File, old: bytes, new: bytes) -> list[Judged]:
    """Judge each change that made `new` of `old`, an earlier version of the whole file."""
    before = physical_lines(old)
    made = changes(before, physical_lines(new))
    removed = [line for change in made for line in before[change.start : change.stop]]
    merger = _mergers(path, file, before, removed)(before, None)
    judged = [_judge(f"change #{n}", merger, change) for n, change in enumerate(made, 1)]
    return _apart(_in_line_ends(file, before, judged))


def edits_of(judged: Iterable[Judged]) -> list[Change]:
    return [
        edit for each in judged if isinstance(each.outcome, Merged) for edit in each.outcome.edits
    ]


def taken_of(judged: Iterable[Judged]) -> list[Judged]:
    return [each for each in judged if isinstance(each.outcome, Taken)]


def merged_text(file: File, judged: Iterable[Judged]) -> bytes:
    """Return the file with the changes that have merged."""
    return joined(applied(file.lines, edits_of(judged)))


def has_conflict(judged: Iterable[Judged]) -> bool:
    return any(isinstance(each.outcome, Conflict) for each in judged)


def _mergers(
    path: bytes, file: File, old: list[bytes], removed: list[bytes]
) -> Callable[[list[bytes], int | None], Merger]:
    """Return the function that makes a merger of some old lines, and of where they once began."""
    if is_set_of_lines(path):
        lines = LineSet(file, old, removed)
        return lambda excerpt, guess: SetMerger(excerpt, lines, guess)
    return lambda excerpt, guess: Merger(excerpt, file, guess)


def _taken(name: str, verdict: AlreadyApplied | Ambiguous) -> Iterator[Judged]:
    """Yield the changes of a hunk whose whole result the file has."""
    distance = verdict.at
    for change in changes_of(verdict.hunk):
        at, expected = change.start + distance, verdict.hunk.old[change.start : change.stop]
        each = Judged(
            name, tuple(expected), Change(at, at + len(change.new), change.new), Taken(at)
        )
        if isinstance(verdict, Ambiguous):
            each = each.as_conflict("the file has its result here, and it also fits elsewhere")
        yield each
        distance += change.growth


def _in_line_ends(file: File, old: list[bytes], judged: list[Judged]) -> list[Judged]:
    """Give the merged lines the file's line ends, if those are not the ones that it had."""
    if (end := line_end(b"".join(file.lines))) == line_end(b"".join(old)):
        return judged
    for index, each in enumerate(judged):
        if isinstance(each.outcome, Merged):
            edits = [edit._replace(new=with_line_end(edit.new, end)) for edit in each.outcome.edits]
            judged[index] = each._replace(outcome=each.outcome._replace(edits=edits))
    return judged


def _judge(name: str, merger: Merger, change: Change) -> Judged:
    outcome = merger.merge(change)
    span = (outcome if isinstance(outcome, Conflict) else merger.conflict(change, "")).span
    if isinstance(outcome, Merged) and len(outcome.edits) == 1:
        span = outcome.edits[0]
    return Judged(name, tuple(merger.old[change.start : change.stop]), span, outcome)


def _apart(judged: list[Judged]) -> list[Judged]:
    """Make a conflict of each change that claims lines which another has claimed."""
    used = {at for edit in edits_of(e for e in judged if e.fits) for at in range(*edit[:2])}
    claims = Counter((each.outcome, each.expected, each.change.new) for each in taken_of(judged))
    for index, each in enumerate(judged):
        if isinstance(each.outcome, Taken):
            if claims[each.outcome, each.expected, each.change.new] > 1:
                judged[index] = each.as_conflict("upstream has this change once, and not twice")
        elif not each.fits and isinstance(each.outcome, Merged):
            edits = each.outcome.edits
            wanted = {at for edit in edits for at in range(edit.start, edit.stop)}
            is_inside = any({edit.start - 1, edit.start} <= used for edit in edits if not wanted)
            if wanted & used or is_inside:
                judged[index] = each.as_conflict("another hunk changes the same lines")
            else:
                used |= wanted
    return judged
