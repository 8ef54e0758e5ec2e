"""Where DragonFly's `patch --forward` puts each hunk. The framework runs that on a port's sources.

It differs from the rule in `place`:

- A hunk gets no more fuzz than it has lines of leading context.
- Fuzz ignores as many lines at both ends, even lines that the hunk removes, but never all.
- Away from its stated line, the ignored lines too must lie within the file.
- If the first hunk's result is found with less fuzz than the hunk, the whole file is refused.
  No other hunk is tested for that, so one may be applied twice.
"""

from itertools import groupby

from recipes.patch.model import Hunk, Part
from recipes.patch.place import MOST_FUZZ, AlreadyApplied, Placed, Verdict, unplaced
from recipes.patch.search import File

_UNLIMITED = 100


def place(part: Part, file: File) -> list[Verdict]:
    """Return the verdict that DragonFly's patch would reach on each hunk of a part."""
    verdicts: list[Verdict] = []
    offset = floor = 0
    for hunk in part.hunks:
        context = _context(hunk) if part.is_unified else hunk.leading
        verdict: Verdict | None = None
        for fuzz in range(min(MOST_FUZZ, context) + 1):
            at = _locate(hunk.old, hunk.old_start + offset, fuzz, floor - context, file)
            if at is not None:
                placed = Placed(hunk, at, at - hunk.old_start, fuzz)
                if _is_in_order(placed, floor, file):
                    verdict, offset, floor = placed, placed.offset, placed.end
                break
            if not verdicts:
                at = _locate(hunk.new, hunk.new_start, fuzz, 0, file)
                if at is not None:
                    verdict = _reversed(hunk, at, fuzz, context, file)
                    break
        verdicts.append(verdict or unplaced(hunk, file, offset))
    return verdicts


def _is_in_order(placed: Placed, floor: int, file: File) -> bool:
    """Return False for a change above the previous one, or past the end of a nonempty file."""
    is_past_end = bool(file.lines) and placed.end > len(file.lines)
    return placed.at + placed.hunk.leading >= floor and not is_past_end


def _reversed(hunk: Hunk, at: int, fuzz: int, context: int, file: File) -> Verdict | None:
    """Return the verdict on a hunk whose result was found, or None if that proves nothing.

    With more fuzz than context, patch takes changed lines for context.
    """
    is_proven = fuzz < min(context, hunk.leading, hunk.trailing) or (not fuzz and hunk.texts("+"))
    return AlreadyApplied(hunk, at, fuzz) if is_proven else None


def _context(hunk: Hunk) -> int:
    """Return the length of the first run of context that has a change below it."""
    changes = hunk.trimmed(0, hunk.trailing).lines
    runs = groupby(changes, lambda line: line.mark == " ")
    return next((len(list(run)) for is_context, run in runs if is_context), _UNLIMITED)


def _locate(run: list[bytes], guess: int, fuzz: int, lowest: int, file: File) -> int | None:
    """Return the place nearest to `guess` that has `run`, ignoring `fuzz` lines at each end."""
    if not run:
        return guess
    if not (core := run[fuzz : len(run) - fuzz]):
        return None
    if file.has(core, guess + fuzz):
        return guess
    # Each bound holds only in the direction that leads towards it.
    first = min(guess + 1, max(lowest, 0))
    last = max(guess - 1, len(file.lines) - len(run))
    at = file.nearest(core, guess + fuzz, first + fuzz, last + fuzz)
    return None if at is None else at - fuzz
