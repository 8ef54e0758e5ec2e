"""The differences between two lists of lines, and positions as those differences move them."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

from recipes.patch.align import Pair, in_sequence
from recipes.patch.model import Hunk

_MOST_MATCHED = 200  # lines, since difflib takes the square of their number


class Change(NamedTuple):
    """The lines from `start` up to `stop` of some list are replaced by `new`."""

    start: int
    stop: int
    new: tuple[bytes, ...]

    @property
    def growth(self) -> int:
        return len(self.new) - (self.stop - self.start)

    def moved(self, distance: int) -> "Change":
        return Change(self.start + distance, self.stop + distance, self.new)

    def overlaps(self, other: "Change") -> bool:
        """Tell whether the two share a line, or one inserts in the midst of the other's lines."""
        return self.start < other.stop and other.start < self.stop


def changes(old: Sequence[bytes], new: Sequence[bytes]) -> list[Change]:
    """Return the changes that turn `old` into `new`, in order."""
    head = _shared(old, new)
    tail = _shared(old[head:][::-1], new[head:][::-1])
    ours, theirs = old[head : len(old) - tail], new[head : len(new) - tail]
    found = []
    for (above, first), (below, last) in _gaps(ours, theirs):
        if ours[above:below] != theirs[first:last]:
            matcher = SequenceMatcher(None, ours[above:below], gap := theirs[first:last])
            found += [
                Change(start, stop, tuple(gap[top:bottom])).moved(head + above)
                for tag, start, stop, top, bottom in matcher.get_opcodes()
                if tag != "equal"
            ]
    floors = [*(change.start - 1 for change in found[1:]), len(old)]
    return [_lowest(old, change, floor) for change, floor in zip(found, floors, strict=False)]


def _gaps(old: Sequence[bytes], new: Sequence[bytes]) -> Iterator[tuple[Pair, Pair]]:
    """Cut two long lists at the lines that each has once, and yield the ends of each piece."""
    cuts: list[Pair] = []
    if max(len(old), len(new)) > _MOST_MATCHED:
        here, there = Counter(old), Counter(new)
        places = {line: at for at, line in enumerate(new) if here[line] == there[line] == 1}
        cuts = in_sequence([(at, places[line]) for at, line in enumerate(old) if line in places])
    for (above, first), end in pairwise([(-1, -1), *cuts, (len(old), len(new))]):
        yield (above + 1, first + 1), end


def _lowest(old: Sequence[bytes], change: Change, floor: int) -> Change:
    """Move an insertion or a deletion down over lines that it repeats, as diff(1) does."""
    run = change.new or old[change.start : change.stop]
    if change.new and change.stop > change.start:
        return change
    below = old[change.stop : max(floor, 0)]
    steps = _shared([*run, *below], below)
    turn = steps % len(run)
    return change.moved(steps)._replace(new=change.new[turn:] + change.new[:turn])


def _shared(one: Sequence[bytes], other: Sequence[bytes]) -> int:
    pairs = enumerate(zip(one, other, strict=False))
    return next((at for at, (ours, theirs) in pairs if ours != theirs), min(len(one), len(other)))


def changes_of(hunk: Hunk) -> list[Change]:
    """Return a hunk's changes, placed in its own `old` lines."""
    found, at = [], 0
    for is_context, group in groupby(hunk.lines, lambda line: line.mark == " "):
        lines = list(group)
        added = tuple(text for mark, text in lines if mark == "+")
        if not is_context:
            found.append(Change(at, at + len(lines) - len(added), added))
        at += len(lines) - len(added)
    return found


def line_by_line(found: Iterable[Change]) -> list[Change]:
    """Split into single lines each change whose lines pair up, or that only deletes."""
    split = []
    for change in found:
        if change.new and change.growth:
            split.append(change)
        else:
            places = enumerate(range(change.start, change.stop))
            split += [Change(at, at + 1, change.new[n : n + 1]) for n, at in places]
    return split


def in_order(found: Iterable[Change]) -> list[Change]:
    """Sort changes by place. Insertions at one place keep their order."""
    return sorted(found, key=lambda change: (change.start, change.stop))


def applied(lines: Sequence[bytes], found: Iterable[Change]) -> list[bytes]:
    """Return the lines with these changes made. No two of them may overlap."""
    result: list[bytes] = []
    done = 0
    for start, stop, new in in_order(found):
        result += [*lines[done:start], *new]
        done = stop
    return [*result, *lines[done:]]


def joined(lines: Sequence[bytes]) -> bytes:
    """Return lines as a file. One that was last, and no longer is, gets its newline."""
    ended = (line if line.endswith(b"\n") else line + b"\n" for line in lines[:-1])
    return b"".join([*ended, *lines[-1:]])


def inverse(old: Sequence[bytes], found: Iterable[Change]) -> list[Change]:
    """Return the changes that undo these, placed in the lines that they give."""
    undoing, distance = [], 0
    for change in in_order(found):
        start = change.start + distance
        undoing.append(
            Change(start, start + len(change.new), tuple(old[change.start : change.stop]))
        )
        distance += change.growth
    return undoing


class ChangeIndex:
    """Some changes to one list, which do not overlap, sorted for looking up by place."""

    def __init__(self, found: Iterable[Change]) -> None:
        self._changes = in_order(found)
        self._starts = [change.start for change in self._changes]
        self._stops = [change.stop for change in self._changes]
        self._growth = [0, *accumulate(change.growth for change in self._changes)]

    def touching(self, span: Change) -> list[Change]:
        """Return the changes that overlap a span, or adjoin it."""
        first = bisect_left(self._stops, span.start)
        return self._changes[first : bisect_right(self._starts, span.stop)]

    def carry(self, span: Change) -> Change:
        """Return where a span lies once the changes are made. It grows by any that it overlaps."""
        first = bisect_right(self._stops, span.start)
        last = max(first, bisect_left(self._starts, span.stop))
        start = min([span.start, *self._starts[first:last]])
        stop = max([span.stop, *self._stops[first:last]])
        return Change(start + self._growth[first], stop + self._growth[last], span.new)
