"""Merging changes into a packing list or a distinfo, where the order of lines means nothing.

A line to remove is removed wherever it is, and one to add is added unless it is there. What is left
to judge is whether upstream has *renamed* a line, which would leave the change without effect.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence

from recipes.patch.changes import Change
from recipes.patch.merge import Merged, Merger, Outcome, Taken
from recipes.patch.search import NAME, File, folded

_SET_OF_LINES = re.compile(rb"(?:.*/)?(?:pkg-plist|distinfo)[^/]*")
_CONDITIONS = re.compile(rb"^(?:%%\w+%%(?=[^/])|@\S* )+")
# What these keywords do depends on where they stand.
_ORDERED = re.compile(rb"@(?:owner|group|mode|cwd|(?:pre|post)?(?:un)?exec)\b")
_VERSION = re.compile(rb"\d+(?:\.\d+)*")
_CHECKSUM_OF = re.compile(rb"(?:\w+ \(.*\)|TIMESTAMP) =")


def is_set_of_lines(path: bytes) -> bool:
    return _SET_OF_LINES.fullmatch(path) is not None


def _stem(line: bytes) -> bytes:
    """Return what is left of an entry when its directory, conditions and versions are taken off."""
    line = _checksum_of(line).replace(b"/", b" ") or line
    name = _CONDITIONS.sub(b"", line.strip()).rpartition(b"/")[2]
    return re.sub(rb"%%\w+%%|[\d.]+|\bgz$", b"", name)


class LineSet:
    """A file that one patch is merged into. The patch shows its `old` lines, and removes some."""

    def __init__(self, file: File, old: Iterable[bytes], removed: Iterable[bytes]) -> None:
        self.file = file
        self.removed = set(removed)
        # The lines of the file that the patch does not show, and the names in them, by their stems.
        self.unknown: dict[bytes, list[bytes]] = defaultdict(list)
        self.names: dict[bytes, set[bytes]] = defaultdict(set)
        self._old = set(map(folded, old))
        for line in filter(self.is_unknown, set(file.folded_lines)):
            self.unknown[stem := _stem(line)].append(line)
            self.names[stem].update(NAME.findall(line))

    def is_unknown(self, line: bytes) -> bool:
        return folded(line) not in self._old

    def places(self, line: bytes) -> list[int]:
        return list(self.file.places_of([folded(line)]))


class SetMerger(Merger):
    """A merger for a set of lines."""

    def __init__(self, old: Sequence[bytes], lines: LineSet, guess: int | None) -> None:
        super().__init__(old, lines.file, guess)
        self._set = lines
        self._lost_names: set[bytes] = set()
        for index, line in enumerate(old):
            if index in self.known.equal or lines.places(line):
                continue
            if twins := lines.unknown[stem := _stem(line)]:
                self._lost_names |= set(NAME.findall(line)) - lines.names[stem]
                if len(twins) == 1:
                    self.known.similar.setdefault(index, lines.places(twins[0])[0])

    def merge(self, change: Change) -> Outcome:
        own = range(change.start, change.stop)
        lines = [*(self.old[index] for index in own), *change.new]
        if any(_ORDERED.match(line) or not line.strip() for line in lines):
            return super().merge(change)
        places: dict[int, int] = {}
        for index in own:
            found = self._set.places(self.old[index])
            if len(found) > 1 and index not in self.known.equal:
                return self.conflict(change, "the file has a line that it removes more than once")
            if found:
                places[index] = self.known.equal.get(index, found[0])
            elif self._is_renamed(index, change):
                return self.conflict(change, "upstream has replaced a line that it removes")
        added = {n: line for n, line in enumerate(change.new) if not self._is_there(line)}
        if why := self._doubt_of(change, list(added.values()), places):
            return self.conflict(change, why)
        if not places and not added:
            return Taken(self.conflict(change, "").span.start)
        if len(places) == len(change.new) == len(own):  # each takes the place of its counterpart
            new = [(added[n],) if n in added else () for n in range(len(own))]
            return Merged([Change(at, at + 1, new[n - change.start]) for n, at in places.items()])
        edits = [Change(at, at + 1, ()) for at in places.values()]
        if added:
            at = min(places.values()) if places else self._place_for(change)
            edits.append(Change(at, at, tuple(added.values())))
        return Merged(edits)

    def _is_there(self, line: bytes) -> bool:
        return bool(self._set.places(line)) and line not in self._set.removed

    def _is_renamed(self, index: int, change: Change) -> bool:
        """Tell whether a missing line is there under another name, or has a line in its place."""
        line, (above, below) = self.old[index], self.neighbours(Change(index, index + 1, ()))
        new = set(map(folded, change.new))
        if any(twin not in new for twin in self._set.unknown[_stem(line)]):
            return True
        between = self.lines[above + 1 : below] if above is not None and below is not None else []
        if (similar := self.known.similar.get(index)) is not None:
            between.append(self.lines[similar])
        return any(folded(other) not in new and self._set.is_unknown(other) for other in between)

    def _doubt_of(self, change: Change, added: list[bytes], places: dict[int, int]) -> str:
        """Return why these lines should perhaps not be added, or the empty string."""
        if added and len(places) < change.stop - change.start:
            return "a line that it replaces is gone"
        # A checksum stays true of its file, but a file of the old version is not wanted.
        if summed := set(map(_checksum_of, added)) - {b""}:
            staying = (line for line in self.lines if line not in self._set.removed)
            if not summed.isdisjoint(map(_checksum_of, staying)):
                return "upstream has another checksum for the same file"
            shared = _versions(summed) & _versions(self.old) - _versions(self.lines)
            return f"upstream no longer has version {min(shared).decode()}" if shared else ""
        if name := self.outdated_name(added):
            return f"upstream no longer has `{name}`, which it adds"
        if not places and self._lost_names.intersection(NAME.findall(b"".join(added))):
            return "upstream has renamed the lines around it"
        return ""

    def _place_for(self, change: Change) -> int:
        """Return where added lines go: between their neighbours, and there in sorted order."""
        above, below = self.neighbours(change)
        start = 0 if above is None else above + 1
        stop = len(self.lines) if below is None else max(start, below)
        if above is None and self.known.get(change.start) is not None:
            return stop
        if below is None and self.known.get(change.start - 1) is not None:
            return start
        if _checksum_of(change.new[0]):  # a distinfo is in the order of DISTFILES
            return stop
        keys = [_CONDITIONS.sub(b"", line) for line in self.lines[start:stop]]
        return start + bisect_right(keys, _CONDITIONS.sub(b"", change.new[0]))


def _versions(lines: Iterable[bytes]) -> set[bytes]:
    """Return the versions in the file names of a distinfo's lines."""
    return {found for line in lines for found in _VERSION.findall(_checksum_of(line))}


def _checksum_of(line: bytes) -> bytes:
    return found[0] if (found := _CHECKSUM_OF.match(line)) else b""
