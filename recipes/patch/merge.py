"""Carrying changes over from the lines that they were made for to a file that has drifted.

The *old* lines are a whole earlier version of the file, which makes this a three-way merge, or else
the excerpt that a hunk has. Either way they are aligned with the file, and each change is

- *merged*, if the file leaves it just one place;
- *taken*, if the file has it already; or
- a *conflict*, for a person to settle.

A wrong merge is much worse than a conflict, so each rule here asks for evidence, and none guesses.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice, takewhile
from typing import NamedTuple, TypeAlias

from protocol.diagnostics import show
from recipes.patch.align import align, are_alike, is_distinctive, similar_among
from recipes.patch.changes import Change, applied, changes, joined
from recipes.patch.layout import fitted_to, is_misplaced
from recipes.patch.search import NAME, File, folded

_TOKEN = re.compile(rb"[A-Za-z0-9]+|\s+|.", re.DOTALL)
_APPENDS = re.compile(rb"(?m)^([A-Z]\w*)\s*\+=")
_OPENS = re.compile(rb"[.#] ?(?:if|for)(?:n?def)?\b|.*[^$]\{$")
_CLOSES = re.compile(rb"[.#] ?end(?:if|for)\b|\}")
_CROWDED = "upstream has other lines where it adds its own"
_REINDENTED = "upstream has changed the indentation there"
_NEAR = 3
_WIDEST_CONFLICT = 12  # lines of the file that are shown, beyond as many as the change expects


class Merged(NamedTuple):
    """What a change becomes in the file. `inside_lines` means that both sides changed one line."""

    edits: list[Change]
    inside_lines: bool = False


class Taken(NamedTuple):
    """The verdict on a change whose result the file has at `at`."""

    at: int


class Conflict(NamedTuple):
    """The verdict on a change that has no sure place. `span` is the likeliest, with its lines."""

    span: Change
    why: str


Outcome: TypeAlias = Merged | Taken | Conflict


class Merger:
    """The merging of changes to `old` into `file`. `guess` is where an excerpt once began."""

    def __init__(self, old: Sequence[bytes], file: File, guess: int | None = None) -> None:
        self.old = old
        self.file = file
        self.lines = file.lines
        self.is_whole = guess is None
        self.known = align(old, file, self.is_whole)
        self._folded = file.folded_lines
        self._guess = guess or 0

    def merge(self, change: Change) -> Outcome:
        """Return what becomes of one change to the old lines."""
        outcomes = [
            self._replace(form) if form.stop > form.start else self._insert(form)
            for form in self._forms(change)
        ]
        merges = [each for each in outcomes if isinstance(each, Merged)]
        if not merges or isinstance(outcomes[0], Taken):
            return outcomes[0]
        edits = [each.edits[0] for each in merges]
        top, bottom = min(edit.start for edit in edits), max(edit.stop for edit in edits)
        if len({tuple(applied(self.lines[top:bottom], [edit.moved(-top)])) for edit in edits}) > 1:
            return self.conflict(change, _CROWDED)
        if name := self.outdated_name(edits[0].new):
            return self.conflict(change, f"upstream no longer has `{name}`, which it adds")
        if name := self._overwritten_name(edits[0]):
            return self.conflict(
                change, f"upstream now sets `{name}` below the line that adds to it"
            )
        return merges[0]

    def conflict(self, change: Change, why: str) -> Conflict:
        """Return a conflict at the lines of the file that most likely stand for a change's."""
        size = change.stop - change.start
        own = [
            at for n in range(change.start, change.stop) if (at := self.known.get(n)) is not None
        ]
        above, below = self.neighbours(change)
        if own and own[-1] - own[0] < size + _WIDEST_CONFLICT and not self._is_hemmed_in(change):
            start, stop = own[0], own[-1] + 1
        elif above is not None and below is not None and below - above <= size + _WIDEST_CONFLICT:
            start, stop = above + 1, below
        elif above is not None:
            start, stop = above + 1, above + 1 + size
        elif below is not None:
            start, stop = max(0, below - size), below
        else:
            start = self.file.miss(list(self.old), self._guess).at + change.start
            stop = start + size
        return Conflict(
            Change(min(start, len(self.lines)), min(stop, len(self.lines)), change.new), why
        )

    def neighbours(self, change: Change) -> tuple[int | None, int | None]:
        """Return the places of the nearest known lines above and below a change."""
        ways = range(change.start - 1, -2, -1), range(change.stop, len(self.old) + 1)
        above, below = (
            next((at for at in map(self.known.get, way) if at is not None), None) for way in ways
        )
        return above, below

    def outdated_name(self, added: Iterable[bytes]) -> str:
        """Return a name in these lines that upstream has changed in the lines around them."""
        names = self._changed_names.intersection(NAME.findall(b"".join(added)))
        return min(names, default=b"").decode()

    def _overwritten_name(self, edit: Change) -> str:
        """Return a variable that an edit appends to, and that a new line just below it sets."""
        for name in _APPENDS.findall(b"".join(edit.new)):
            sets = re.compile(rb"%b\s*:?=" % name).match
            below = self._folded[edit.stop : edit.stop + _WIDEST_CONFLICT]
            if any(map(sets, below)) and not any(map(sets, self.old)):
                return show(name)
        return ""

    @cached_property
    def _changed_names(self) -> set[bytes]:
        before = NAME.findall(b"".join(self.old[index] for index in self.known.similar))
        return set(before) - self.file.names

    def _forms(self, change: Change) -> Iterator[Change]:
        """Yield a change, and then the other ways in which a diff might have written it.

        A paragraph may be added with the blank line above it, or with the one below.
        """
        yield change
        removed = tuple(self.old[change.start : change.stop])
        for step in () if removed and change.new else (-1, 1):
            form, run = change, removed or change.new
            for _ in range(_NEAR):
                passed = form.stop if step > 0 else form.start - 1
                if not 0 <= passed < len(self.old) or self.old[passed] != run[min(step, 0)]:
                    break
                run = run[step:] + run[:step]
                yield (form := Change(form.start + step, form.stop + step, () if removed else run))

    def _is_hemmed_in(self, change: Change) -> bool:
        """Tell whether the lines right above and below a change are known, and close together."""
        above, below = self.known.get(change.start - 1), self.known.get(change.stop)
        size = change.stop - change.start
        return above is not None and below is not None and below - above <= size + _WIDEST_CONFLICT

    def _replace(self, change: Change) -> Outcome:
        if (taken := self._taken(change)) is not None:
            return taken
        removed = self.old[change.start : change.stop]
        if (first := self._place_of(change)) is None:
            return self.conflict(change, "the lines that it changes are not there as they were")
        if not self._is_supported(change, first):
            return self.conflict(change, "its lines are there, but in other surroundings")
        found = self.lines[first : first + len(removed)]
        if (new := fitted_to(change.new, zip(removed, found, strict=True))) is None:
            return self.conflict(change, _REINDENTED)
        inside_lines = False
        becomes = dict(similar_among(removed, new, (-1, -1), (len(removed), len(new))))
        for index, (was, now) in enumerate(zip(removed, found, strict=True)):
            if folded(was) != folded(now):
                ours = change.new[becomes[index]] if index in becomes else None
                if not ours or not (line := merge_line(was, ours, now)):
                    return self.conflict(change, "upstream has changed the same line")
                new[becomes[index]], inside_lines = line, True
        return Merged([Change(first, first + len(found), tuple(new))], inside_lines)

    def _place_of(self, change: Change) -> int | None:
        """Return where the file has a change's removed lines, or similar ones, all in a row."""
        own = range(change.start, change.stop)
        known = {n: at for n in own if (at := self.known.get(n)) is not None}
        if not any(is_distinctive(self.old[n]) for n in known) and any(
            is_distinctive(self.old[n]) for n in own
        ):  # upstream may have moved them
            run = self._old_file.folded_lines[change.start : change.stop]
            is_only = _only_place(run, self._old_file) is not None
            return _only_place(run, self.file) if is_only else None
        starts = {at - n + change.start for n, at in known.items()}
        if len(starts) != 1 or not 0 <= (first := starts.pop()) <= len(self.lines) - len(own):
            return None
        others = (n for n in own if n not in known)
        are_there = all(folded(self.old[n]) == self._folded[first + n - own[0]] for n in others)
        return first if are_there else None

    def _is_supported(self, change: Change, at: int) -> bool:
        """Tell whether the lines at `at` are the ones meant, and not their twins in another place.

        Either they adjoin a distinctive line of the context, or they have no twin and some is near.
        """
        for way in (range(change.start - 1, -2, -1), range(change.stop, len(self.old) + 1)):
            for index in takewhile(lambda n: self.known.get(n) == n + at - change.start, way):
                if not 0 <= index < len(self.old) or is_distinctive(self.old[index]):
                    return True
        own = range(change.start, change.stop)
        found = self._folded[at : at + len(own)]
        if not any(map(is_distinctive, found)) or _only_place(found, self.file) is None:
            return False
        has_context = False
        for index, line in enumerate(self.old):
            if index not in own and is_distinctive(line):
                has_context, place = True, self.known.get(index)
                if place is not None and abs(place - at) <= len(self.old) + _WIDEST_CONFLICT:
                    return True
        return not has_context or sum(map(is_distinctive, found)) > 1

    def _taken(self, change: Change) -> Taken | None:
        """Return the verdict if the file has a change's new lines in place of its old ones."""
        removed = {folded(line) for line in self.old[change.start : change.stop]}
        new = list(map(folded, change.new))
        gone = {line for line in removed.difference(new) if is_distinctive(line)}
        if not gone or any(map(self._is_stranger, gone)):
            return None
        own = (self.known.equal.get(n) for n in range(change.start, change.stop))
        if any(at is not None and folded(self.lines[at]) in gone for at in own):
            return None
        above, below = self.known.get(change.start - 1), self.known.get(change.stop)
        if not any(map(is_distinctive, new)):  # then only its neighbours can show it
            if above is None or below is None or self._folded[above + 1 : below] != new:
                return None
            is_moved = any(are_alike(line, other) for line in gone for other in self._near(above))
            return None if is_moved else Taken(above + 1)
        starts = [above + 1] if above is not None else []
        starts += [below - len(new)] if below is not None else []
        return next((Taken(at) for at in starts if self._folded[at : at + len(new)] == new), None)

    def _insert(self, change: Change) -> Outcome:
        above, below = self.known.get(change.start - 1), self.known.get(change.start)
        new = list(map(folded, change.new))
        if above is not None and change.start and not _continues(self.old[change.start - 1]):
            while above + 1 < (below or 0) and _continues(self.lines[above]):
                above += 1  # upstream has only continued that line
        if above is not None and below is not None:
            found = next(self.file.places_of(new, above + 1, below), None)
            if found is not None and any(map(is_distinctive, new)):
                return Taken(found)
            if below != above + 1:
                return self.conflict(change, _CROWDED)
        if above is None and below is None:
            return self.conflict(change, "the lines on both sides of it have changed")
        at = above + 1 if above is not None else below or 0
        start = at if above is not None else max(0, at - len(new))
        if any(map(is_distinctive, new)) and self._folded[start : start + len(new)] == new:
            return Taken(start)
        # A line that opens or closes a block belongs to the lines that it encloses.
        depth = sum(bool(_OPENS.match(line)) - bool(_CLOSES.match(line)) for line in new)
        if depth and (below if depth > 0 else above) is None:
            return self.conflict(change, "the lines that it encloses have changed")
        if why := self._doubt(change, at):
            return self.conflict(change, why)
        old_sides, sides = _sides(self.old, change.start), _sides(self.lines, at)
        pairs = [
            (self.old[was], self.lines[now])
            for was, now in zip(old_sides, sides, strict=True)
            if was is not None and now is not None and self.known.get(was) == now
        ]
        follower = b"" if sides[1] is None else self.lines[sides[1]]
        expected = b"" if old_sides[1] is None else self.old[old_sides[1]]
        added = fitted_to(change.new, pairs)
        if added is None or (len(pairs) < 2 and is_misplaced(added, expected, follower)):
            return self.conflict(change, _REINDENTED)
        return Merged([Change(at, at, tuple(added))])

    def _doubt(self, change: Change, at: int) -> str:
        """Return why an insertion may not belong at `at`, or the empty string."""
        distinctive = [line for line in map(folded, change.new) if is_distinctive(line)]
        statements = [line for line in distinctive if not line.startswith((b".", b"#"))]
        if statements and all(map(self._is_stranger, distinctive)):
            return "upstream has its lines in another place"
        if any(line in statements for line in self._near(at)):
            return "upstream has some of its lines"
        was_continued = change.start > 0 and _continues(self.old[change.start - 1])
        if change.start > 0 and was_continued != (at > 0 and _continues(self.lines[at - 1])):
            return "a list ends at another line"
        return "" if self._is_supported(change, at) else "its context is not there"

    def _near(self, at: int) -> list[bytes]:
        """Return the lines around a place that are none of the old ones."""
        around = self._folded[max(0, at - _NEAR) : at + _NEAR]
        return list(filter(self._is_stranger, around))

    def _is_stranger(self, line: bytes) -> bool:
        """Tell whether the file has a folded line in a place where no old line equals it."""
        return any(at not in self._paired for at in self.file.places_of([line]))

    @cached_property
    def _paired(self) -> set[int]:
        return set(self.known.equal.values())

    @cached_property
    def _old_file(self) -> File:
        return File(joined(self.old))


def merge_line(old: bytes, ours: bytes, theirs: bytes) -> bytes | None:
    """Merge two changes to one line, or return None unless some unchanged word lies between them.

    Nor are they merged if theirs brings in more of a word that ours replaces.
    """
    tokens, mine, others = map(_TOKEN.findall, (old, ours, theirs))
    ours_made, theirs_made = changes(tokens, mine), changes(tokens, others)
    for one in ours_made:
        replaced = set(filter(bytes.isalnum, tokens[one.start : one.stop])).difference(one.new)
        for other in theirs_made:
            is_respacing = not b"".join([*tokens[other.start : other.stop], *other.new]).strip()
            if (
                is_respacing
                and (one.stop <= other.start or other.stop <= one.start)
                and other.stop > other.start
            ):
                continue
            between = tokens[min(one.stop, other.stop) : max(one.start, other.start)]
            is_repeated = set(filter(bytes.isalnum, one.new)) & set(other.new) - set(tokens)
            if not any(map(bytes.isalnum, between)) or replaced & set(other.new) or is_repeated:
                return None
    return b"".join(applied(tokens, [*ours_made, *theirs_made]))


def _continues(line: bytes) -> bool:
    return line.rstrip().endswith(b"\\")


def _only_place(run: list[bytes], file: File) -> int | None:
    places = list(islice(file.places_of(run), 2))
    return places[0] if len(places) == 1 else None


def _sides(lines: Sequence[bytes], at: int) -> list[int | None]:
    """Return the indexes of the nearest lines above and below a place that are not blank."""
    ways = range(at - 1, -1, -1), range(at, len(lines))
    return [next((n for n in way if lines[n].strip()), None) for way in ways]
