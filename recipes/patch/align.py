"""Which line of a file is which line of an earlier version, where that can be told for sure.

A diff pairs as many lines as it can, by any means. This pairs only what has evidence:

1. An *anchor* is a distinctive line, or a short run of lines, that each version has just once. Of
   those, the most that keep their order are taken, as in patience diff.
2. Equal lines next to an anchor belong with it, unless the anchor on their other side claims them.
3. Between two anchors there are fewer lines to confuse, so more anchors are sought there.
4. Of the lines that are left there, two are *similar* if each is plainly the most like the other.

Lines that differ only in blanks count as equal.
"""

import re
from bisect import bisect_left
from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from recipes.patch.search import File, folded

_LONGEST_ANCHOR = 4
_REACH = 12  # how far upstream may have pushed an excerpt's outer lines from its anchors
_MOST_COMPARED = 2500  # pairs of lines in one gap, since each is compared with each
_ALIKE, _LEAD = 0.6, 0.1  # the least likeness of a pair, and how far it must exceed any rival's
_SAME_VARIABLE = 0.75

_COMMONPLACE = re.compile(rb"\W*(?:endif|else|endfor|fi|done|esac|end|break|return)?\W*")
_ASSIGNED = re.compile(rb"([\w${}.]+) ?[+?:!]?=")

Pair = tuple[int, int]


def is_distinctive(line: bytes) -> bool:
    """Tell whether a line says something of where it is, as a blank one or an `.endif` does not."""
    return _COMMONPLACE.fullmatch(line) is None


def likeness(one: bytes, other: bytes) -> float:
    """Return how alike two lines are, from 0 to 1."""
    one, other = folded(one), folded(other)
    ratio = SequenceMatcher(None, one[:300], other[:300], autojunk=False).ratio()
    ours, theirs = _ASSIGNED.match(one), _ASSIGNED.match(other)
    if ours and theirs:
        return max(ratio, _SAME_VARIABLE) if ours[1] == theirs[1] else ratio / 2
    return ratio


def are_alike(one: bytes, other: bytes) -> bool:
    return is_distinctive(one) and likeness(one, other) >= _ALIKE


class Alignment(NamedTuple):
    """By the index of an old line, that of the line that equals it, or that is similar to it."""

    equal: dict[int, int]
    similar: dict[int, int]

    def get(self, index: int) -> int | None:
        return self.equal.get(index, self.similar.get(index))


def align(old: Sequence[bytes], file: File, is_whole: bool) -> Alignment:
    """Align `old` with a file. Unless it `is_whole`, it is an excerpt, such as a hunk has.

    The ends of a whole file are paired too, as the lines before its first and after its last.
    """
    new, ours, theirs = file.lines, list(map(folded, old)), file.folded_lines
    first, last = (-1, -1), (len(old), len(new))
    pairs = []
    if not is_whole:
        if not (pairs := _anchors(ours, file, first, last)):
            return Alignment({}, {})
        (top, at_top), (bottom, at_bottom) = pairs[0], pairs[-1]
        first = -1, max(-1, at_top - top - _REACH)
        last = len(old), min(len(new), at_bottom + len(old) - bottom + _REACH)
    found = Alignment(dict([first, *pairs, last] if is_whole else pairs), {})
    gaps = list(pairwise([first, *pairs, last]))
    for above, below in gaps:  # the loop adds to `gaps`
        down, up = (
            _run(ours, theirs, start, stop) if start[0] in found.equal else []
            for start, stop in ((above, below), (below, above))
        )
        # Where the two runs reach past each other, either might be right.
        sure = [pair for pair in down if not up or _is_above(pair, up[-1]) or pair in up]
        sure += [pair for pair in up if not down or _is_above(down[-1], pair)]
        found.equal.update(sure)
        above, below = [above, *down][-1], [below, *up][-1]
        if inner := _anchors(ours, file, above, below):
            found.equal.update(inner)
            gaps += pairwise([above, *inner, below])
        else:
            found.similar.update(similar_among(old, new, above, below))
    return found


def _run(ours: list[bytes], theirs: list[bytes], start: Pair, stop: Pair) -> list[Pair]:
    """Return the pairs of equal lines that lead on from `start`, up or down, towards `stop`."""
    step = 1 if start < stop else -1
    ways = (range(here + step, there, step) for here, there in zip(start, stop, strict=True))
    pairs = zip(*ways, strict=False)
    return list(takewhile(lambda pair: ours[pair[0]] == theirs[pair[1]], pairs))


def _is_above(one: Pair, other: Pair) -> bool:
    return one[0] < other[0] and one[1] < other[1]


def _has_lines(above: Pair, below: Pair) -> bool:
    return below[0] - above[0] > 1 and below[1] - above[1] > 1


def _anchors(ours: list[bytes], file: File, above: Pair, below: Pair) -> list[Pair]:
    """Return the anchors between two pairs, each by its first distinctive line."""
    for size in range(1, _LONGEST_ANCHOR + 1) if _has_lines(above, below) else ():
        pairs = set()
        for run, at in _unique_runs(ours, above[0] + 1, below[0], size).items():
            if distinctive := [n for n, line in enumerate(run) if is_distinctive(line)]:
                places = list(islice(file.places_of(run, above[1] + 1, below[1]), 2))
                if len(places) == 1:
                    pairs.add((at + distinctive[0], places[0] + distinctive[0]))
        if pairs:
            return in_sequence(sorted(dict(pairs).items()))
    return []


def _unique_runs(
    lines: list[bytes], start: int, stop: int, size: int
) -> dict[tuple[bytes, ...], int]:
    places: dict[tuple[bytes, ...], int] = {}
    for at in range(start, stop - size + 1):
        run = tuple(lines[at : at + size])
        places[run] = -1 if run in places else at
    return {run: at for run, at in places.items() if at >= 0}


def in_sequence(pairs: list[Pair]) -> list[Pair]:
    """Return the pairs that are in every longest selection whose second members rise too.

    So where two lines have changed places, neither is taken as the one that stayed.
    """
    ending = _rises([new for _, new in pairs])
    starting = _rises([-new for _, new in reversed(pairs)])[::-1]
    ranks: dict[int, list[Pair]] = {}
    longest = max(ending, default=0)
    for pair, before, after in zip(pairs, ending, starting, strict=True):
        if before + after - 1 == longest:
            ranks.setdefault(before, []).append(pair)
    return sorted(rivals[0] for rivals in ranks.values() if len(rivals) == 1)


def _rises(numbers: list[int]) -> list[int]:
    """Return, for each number, the length of the longest rising selection that ends with it."""
    lowest: list[int] = []
    lengths = []
    for number in numbers:
        length = bisect_left(lowest, number)
        lowest[length : length + 1] = [number]
        lengths.append(length + 1)
    return lengths


def similar_among(
    old: Sequence[bytes], new: Sequence[bytes], above: Pair, below: Pair
) -> list[Pair]:
    """Return the lines between two pairs that are similar."""
    rows, columns = range(above[0] + 1, below[0]), range(above[1] + 1, below[1])
    if len(rows) * len(columns) > _MOST_COMPARED:
        return []
    scores = {
        (row, column): likeness(old[row], new[column])
        for row in rows
        for column in columns
        if is_distinctive(old[row])
    }

    def is_plain(pair: Pair, score: float) -> bool:
        rivals = {(pair[0], at) for at in columns} | {(at, pair[1]) for at in rows}
        return all(scores.get(rival, 0) + _LEAD <= score for rival in rivals - {pair})

    pairs = [pair for pair, score in scores.items() if score >= _ALIKE and is_plain(pair, score)]
    return in_sequence(pairs)
