"""Where each hunk of an overlay's patch goes.

A hunk goes below the last change of the hunk before it, at the nearest place that has its context
and removed lines. Nearness is to its stated line, moved by the offset of the hunk before. If there
is no such place, it gives up one line of context at each end, and then two: that is fuzz.

A hunk that only adds lines can still fit after it was applied, where it has no context on one side
or gives that up. So a hunk that lengthens the file is refused if its result stands there already.
Any hunk can still fit with fuzz, on like lines elsewhere. So it is refused too if it needs fuzz
while its result stands with all of its context.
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
        verdict = _fit(hunk, file, offset, floor) or unplaced(hunk, file, offset)
        if isinstance(verdict, Placed):
            offset, floor = verdict.offset, verdict.end
        verdicts.append(verdict)
    return verdicts


def _fit(hunk: Hunk, file: File, offset: int, floor: int) -> Placed | AlreadyApplied | None:
    for fuzz in range(min(MOST_FUZZ, max(hunk.leading, hunk.trailing)) + 1):
        head = min(fuzz, hunk.leading)
        core = hunk.trimmed(head, min(fuzz, hunk.trailing))
        at = file.nearest(core.old, core.old_start + offset, floor, len(file.lines))
        if at is None:
            continue
        if fuzz and (result := _find_result(hunk, file, offset, 0)):
            return result
        if (growth := len(core.new) - len(core.old)) > 0:
            # With no context above them, the added lines would stand above the place.
            for start in (at, at - growth) if core.old and not core.leading else (at,):
                if file.has(core.new, start):
                    return AlreadyApplied(hunk, start - head, fuzz)
        return Placed(hunk, at - head, at - core.old_start, fuzz)
    return None


def unplaced(hunk: Hunk, file: File, offset: int) -> AlreadyApplied | Rejected:
    """Return the verdict on a hunk that is not to be applied."""
    if found := _find_result(hunk, file, offset, MOST_FUZZ):
        return found
    added = {line for line in hunk.texts("+") if line.strip()}.difference(hunk.old)
    removed = {line for line in hunk.texts("-") if line.strip()}.difference(hunk.new)
    looks_applied = (
        bool(added or removed)
        and all(line in file for line in added)
        and not any(line in file for line in removed)
    )
    return Rejected(hunk, file.miss(hunk.old, hunk.old_start + offset), looks_applied)


def _find_result(hunk: Hunk, file: File, offset: int, most_fuzz: int) -> AlreadyApplied | None:
    """Find a hunk's result in the file, or return None.

    A match of blank lines alone proves nothing. Nor does fuzz ever ignore the last line of context
    on a side.
    """
    for fuzz in range(most_fuzz + 1):
        head, tail = (min(fuzz, max(0, context - 1)) for context in (hunk.leading, hunk.trailing))
        core = hunk.trimmed(head, tail)
        if not any(map(bytes.strip, core.new)):
            break
        # What a removal leaves is mere context, which shows it only from both sides.
        if not hunk.texts("+") and not (hunk.leading and hunk.trailing):
            at = 0 if hunk.trailing else len(file.lines) - len(core.new)
            return AlreadyApplied(hunk, at - head, fuzz) if file.has(core.new, at) else None
        found = file.nearest(core.new, core.old_start + offset, 0, len(file.lines))
        if found is not None:
            return AlreadyApplied(hunk, found - head, fuzz)
    return None


def patched(file: File, verdicts: Sequence[Verdict]) -> bytes:
    """Return the file with the placed hunks applied. It keeps its own context, which may differ."""
    placed = (each for each in verdicts if isinstance(each, Placed))
    made = [change.moved(each.at) for each in placed for change in changes_of(each.hunk)]
    return joined(applied(file.lines, made))
