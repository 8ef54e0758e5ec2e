"""Looking for a run of lines in a file: where it stands, or where it comes nearest to standing."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from difflib import SequenceMatcher
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

from recipes.patch.model import physical_lines

NAME = re.compile(rb"so(?:\.\d+)+|\d+(?:\.\d+)+|\w\w+")  # such as a variable's, or a version

_TOKEN = "%07x,"  # the comma keeps a search from matching across two tokens
_WIDTH = len(_TOKEN % 0)
_VOTES_EACH_WAY = 4
_LONGEST_ALIGNED = 200  # difflib is quadratic, so longer runs are compared line by line


class LineMismatch(NamedTuple):
    """A line at which a run and the file differ. A side that lacks the line has None."""

    in_run: int  # the number of the run's lines above it
    at: int
    wanted: bytes | None
    found: bytes | None


class Miss(NamedTuple):
    """The place that is most like a run of lines, and how it differs."""

    at: int
    differences: list[LineMismatch]


class File:
    """A file's lines. A place in it is the number of lines above that place.

    Most hunks stand where they say, so the indexes are made only when one does not.
    """

    def __init__(self, data: bytes) -> None:
        self.lines = physical_lines(data)

    def __contains__(self, line: bytes) -> bool:
        return line in self._places

    def has(self, run: list[bytes], at: int) -> bool:
        """Return whether the run is at exactly this place."""
        return 0 <= at <= len(self.lines) and self.lines[at : at + len(run)] == run

    def nearest(self, run: list[bytes], guess: int, first: int, last: int) -> int | None:
        """Return the place from `first` to `last` that has the run and is nearest to `guess`.

        Of two that are equally near, the later wins.
        """
        first, last = max(first, 0), min(last, len(self.lines) - len(run))
        if first <= last and self.has(run, at := min(max(guess, first), last)):
            return at
        # A rare line leaves few places to try, so many hunks do not each cost the whole file.
        for index, line in enumerate(run):
            if line not in self._places:
                return None
            places = self._places[line]
            first, last = max(first, places[0] - index), min(last, places[-1] - index)
        if first > last:
            return None
        later = self._first(run, max(guess, first), last)
        if later is not None:
            first = max(first, 2 * guess - later + 1)
        earlier = self._last(run, first, min(guess, last))
        return later if earlier is None else earlier

    def places_of(
        self, run: Sequence[bytes], start: int = 0, stop: int | None = None
    ) -> Iterator[int]:
        """Yield each place at which a run of folded lines stands, between `start` and `stop`."""
        candidates = [self._places_by_words.get(line, []) for line in run]
        places = min(candidates, key=len)
        rarest = candidates.index(places)
        last = (len(self.lines) if stop is None else stop) - len(run)
        for n in range(bisect_left(places, start + rarest), bisect_left(places, last + rarest + 1)):
            at = places[n] - rarest
            if self.folded_lines[at : at + len(run)] == list(run):
                yield at

    @cached_property
    def folded_lines(self) -> list[bytes]:
        return list(map(folded, self.lines))

    @cached_property
    def names(self) -> set[bytes]:
        return set(NAME.findall(b"".join(self.lines)))

    def miss(self, run: list[bytes], guess: int) -> Miss:
        """Return the place that is most like a run that the file lacks, and how it differs.

        Each line of the run votes for the places that would put it on a similar line of the file.
        """
        votes = _votes(list(map(folded, run)), guess, self._places_by_words) or _votes(
            list(map(_first_word, run)), guess, self._places_by_first_word
        )
        best = max(votes, key=lambda at: (votes[at], -abs(at - guess)), default=guess)
        at = max(0, min(best, len(self.lines) - 1))
        return Miss(at, self._differences(run, at))

    def _differences(self, run: list[bytes], at: int) -> list[LineMismatch]:
        """Compare the run with the file at `at`, allowing for lines that were gained or lost."""
        slack = len(run) // 2 if len(run) <= _LONGEST_ALIGNED else 0
        top = max(0, at - slack)
        window = self.lines[top : at + len(run) + slack]
        alike = list(map(folded, run)), list(map(folded, window))
        matcher = SequenceMatcher(None, *alike, autojunk=False) if slack else None
        blocks = [tuple(block) for block in matcher.get_matching_blocks()[:-1]] if matcher else []
        differences = []
        ours, theirs = 0, max(0, blocks[0][1] - blocks[0][0]) if blocks else at - top
        for start, other, size in [*blocks, (len(run), -1, 0)]:
            stop = other if size else theirs + start - ours
            pairs = zip_longest(run[ours:start], window[theirs:stop])
            differences += [
                LineMismatch(min(ours + n, start), top + min(theirs + n, stop), wanted, found)
                for n, (wanted, found) in enumerate(pairs)
                if wanted != found
            ]
            differences += [
                LineMismatch(start + n, top + other + n, run[start + n], window[other + n])
                for n in range(size)
                if run[start + n] != window[other + n]
            ]
            ours, theirs = start + size, other + size
        return differences

    def _first(self, run: list[bytes], first: int, last: int) -> int | None:
        found = self._text.find(self._tokens(run), first * _WIDTH, (last + len(run)) * _WIDTH)
        return None if found < 0 else found // _WIDTH

    def _last(self, run: list[bytes], first: int, last: int) -> int | None:
        """Return the last place in the range that has the run.

        `find` takes linear time and `rfind` may not, so this searches the file upside down.
        """
        if first > last:
            return None
        lowest = len(self.lines) - len(run)
        start, stop = (lowest - last) * _WIDTH, (len(self.lines) - first) * _WIDTH
        found = self._upside_down.find(self._tokens(run[::-1]), start, stop)
        return None if found < 0 else lowest - found // _WIDTH

    def _tokens(self, lines: Sequence[bytes]) -> str:
        """Return a token of fixed width for each line, so that `str.find` can do the search."""
        return "".join([_TOKEN % self._places[line][0] for line in lines])

    @cached_property
    def _text(self) -> str:
        return self._tokens(self.lines)

    @cached_property
    def _upside_down(self) -> str:
        return self._tokens(self.lines[::-1])

    @cached_property
    def _places(self) -> dict[bytes, list[int]]:
        return self._index(bytes)

    @cached_property
    def _places_by_words(self) -> dict[bytes, list[int]]:
        return self._index(folded)

    @cached_property
    def _places_by_first_word(self) -> dict[bytes, list[int]]:
        return self._index(_first_word)

    def _index(self, key: Callable[[bytes], bytes]) -> dict[bytes, list[int]]:
        places: dict[bytes, list[int]] = {}
        for at, line in enumerate(self.lines):
            places.setdefault(key(line), []).append(at)
        return places


def folded(line: bytes) -> bytes:
    """Return a key that is equal for lines that differ only in blanks."""
    return b" ".join(line.split())


def _first_word(line: bytes) -> bytes:
    return b"".join(line.replace(b"=", b"= ").split(None, 1)[:1])


def _votes(run: list[bytes], guess: int, index: dict[bytes, list[int]]) -> dict[int, float]:
    """Score each place for a run. A frequent line counts for less, and a blank one for nothing."""
    votes: dict[int, float] = defaultdict(float)
    for offset, key in enumerate(run):
        places = index.get(key, []) if key.strip() else []
        middle = bisect_left(places, guess + offset)
        for at in places[max(0, middle - _VOTES_EACH_WAY) : middle + _VOTES_EACH_WAY]:
            votes[at - offset] += 1 + 1 / len(places)
    return votes
