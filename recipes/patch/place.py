"""Where each hunk of an overlay's patch goes.

A hunk goes below the last change of the hunk before it, at the nearest place that has its context
and removed lines. Nearness is to its stated line, moved by the offset of the hunk before. If there
is no such place, it gives up one line of context at each end, and then two: that is fuzz.

A hunk may still fit after it was applied, so it is refused as *already applied* in two cases:

- It lengthens the file, and its result stands over that place, covering all of it.
- It needs fuzz, and its result, with all its context, stands anywhere in the file.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from recipes.patch.changes import applied, changes_of, joined
from recipes.patch.model import Hunk
from recipes.patch.search import File, Miss

MOST_FUZZ = 2


class Placed(NamedTuple):
    """The verdict on a hunk that applies.

    `at` is the place of its first line, even if fuzz ignores that line. `offset` is the distance
    from its stated place.
    """

    hunk: Hunk
    at: int
    offset: int
    fuzz: int

    @property
    def end(self) -> int:
        """The place just below its last change."""
        return self.at + len(self.hunk.old) - self.hunk.trailing


class AlreadyApplied(NamedTuple):
    """The verdict on a hunk whose result is at `at`, but for the context that `fuzz` ignores."""

    hunk: Hunk
    at: int
    fuzz: int


class Rejected(NamedTuple):
    """The verdict on a hunk that fits nowhere.

    `looks_applied` means that the file has each line that it adds, and none that it removes.
    """

    hunk: Hunk
    miss: Miss
    looks_applied: bool


Verdict: TypeAlias = Placed | AlreadyApplied | Rejected


def place(hunks: Iterable[Hunk], file: File) -> list[Verdict]:
    """Return a verdict for each hunk, by the rules at the head of this module."""
    verdicts: list[Verdict] = []
    offset = floor = 0
    for hunk in hunks:
        verdict: Verdict
        if placed := nearest_fit(hunk, file, offset, floor):
            verdict = _applied_before(placed, file) or placed
        else:
            verdict = unplaced(hunk, file, offset)
        if isinstance(verdict, Placed):
            offset, floor = verdict.offset, verdict.end
        verdicts.append(verdict)
    return verdicts


def nearest_fit(hunk: Hunk, file: File, offset: int, floor: int) -> Placed | None:
    """Return where a hunk fits with the least fuzz, even if it has been applied already."""
    for fuzz in range(min(MOST_FUZZ, max(hunk.leading, hunk.trailing)) + 1):
        head = min(fuzz, hunk.leading)
        core = hunk.trimmed(head, min(fuzz, hunk.trailing))
        at = file.nearest(core.old, core.old_start + offset, floor, len(file.lines))
        if at is not None:
            return Placed(hunk, at - head, at - core.old_start, fuzz)
    return None


def _applied_before(placed: Placed, file: File) -> AlreadyApplied | None:
    hunk, fuzz = placed.hunk, placed.fuzz
    if fuzz and (found := file.nearest(hunk.new, placed.at, 0, len(file.lines))) is not None:
        return AlreadyApplied(hunk, found, 0)
    head = min(fuzz, hunk.leading)
    core, at = hunk.trimmed(head, min(fuzz, hunk.trailing)), placed.at + head
    if (growth := len(core.new) - len(core.old)) <= 0:
        return None
    # An empty place is covered only by the lines below it.
    found = file.nearest(core.new, at, at - growth if core.old else at, at)
    return None if found is None else AlreadyApplied(hunk, found - head, fuzz)


def unplaced(hunk: Hunk, file: File, offset: int) -> AlreadyApplied | Rejected:
    """Return the verdict on a hunk that is not to be applied."""
    for fuzz in range(MOST_FUZZ + 1):
        if found := find_result(hunk, file, offset, fuzz):
            return found
    added = {line for line in hunk.texts("+") if line.strip()}.difference(hunk.old)
    removed = {line for line in hunk.texts("-") if line.strip()}.difference(hunk.new)
    looks_applied = (
        bool(added or removed)
        and all(line in file for line in added)
        and not any(line in file for line in removed)
    )
    return Rejected(hunk, file.miss(hunk.old, hunk.old_start + offset), looks_applied)


def find_result(
    hunk: Hunk, file: File, offset: int, fuzz: int = 0, floor: int = 0
) -> AlreadyApplied | None:
    """Find a hunk's result in the file, at or below `floor`, or return None.

    A match of blank lines alone proves nothing. Nor does fuzz ever ignore the last line of context
    on a side.
    """
    head, tail = (min(fuzz, max(0, context - 1)) for context in (hunk.leading, hunk.trailing))
    core, last = hunk.trimmed(head, tail), len(file.lines)
    if not any(map(bytes.strip, core.new)):
        return None
    # What a removal leaves is mere context, which shows it only from both sides.
    if not hunk.texts("+") and not (hunk.leading and hunk.trailing):
        floor = last = 0 if hunk.trailing else len(file.lines) - len(core.new)
    found = file.nearest(core.new, core.old_start + offset, floor, last)
    return None if found is None else AlreadyApplied(hunk, found - head, fuzz)


def patched(file: File, verdicts: Sequence[Verdict]) -> bytes:
    """Return the file with the placed hunks applied. It keeps its own context, which may differ."""
    placed = (each for each in verdicts if isinstance(each, Placed))
    made = [change.moved(each.at) for each in placed for change in changes_of(each.hunk)]
    return joined(applied(file.lines, made))
