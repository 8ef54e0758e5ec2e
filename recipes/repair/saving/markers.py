"""Showing a walk's conflicts in the files, between the markers that git and editors know."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from protocol.diagnostics import show
from protocol.messages import NewFile
from protocol.objects import Kind, join
from recipes.overlay import ir
from recipes.patch.changes import Change, ChangeIndex, applied, changes, joined
from recipes.patch.merge import Conflict
from recipes.patch.model import physical_lines
from recipes.patch.search import File
from recipes.repair.hunks import edits_of, three_ways
from recipes.repair.loaded import Files, LoadedOverlay
from recipes.repair.steps import lines_of, statement
from recipes.repair.walk import Walk

_MARKER = re.compile(rb"(?m)^(?:[<|>]{7}(?: .*)?|={7})\r?$")
_AROUND = 3
_OF_EDITS = "as it is composed now", "as it was when you began", "your edit"
_HOW = b"""These did not apply, and have no place in a file.
If their changes are still wanted, make them where they now belong.
Then delete this file. `dports save` keeps only what the other files show.
"""


class Marked(NamedTuple):
    """One conflict: the two sides, and where it is in the file with markers and in the overlay."""

    path: bytes
    line: int
    step: int
    why: str
    expected: tuple[bytes, ...]
    found: tuple[bytes, ...]
    wanted: tuple[bytes, ...]
    above: tuple[bytes, ...] = ()  # the lines around those that were found
    below: tuple[bytes, ...] = ()


def rejected_path(overlay: LoadedOverlay) -> bytes:
    """Return the path of the file that has the conflicts which have no place in any other."""
    return join(overlay.top, b"REJECTED.dports")


def with_markers(walk: Walk) -> tuple[dict[bytes, NewFile], list[Marked]]:
    """Return the files that a walk has made, finished and with markers, and a list of those."""
    files, marks, placed = dict(walk.files), [], set()
    for path in sorted({visit.path for visit in walk.visits if visit.conflicts} & files.keys()):
        lines, blocks, growth = lines_of(files[path]), list[Change](), 0
        for mark, span in sorted(_carried_to_the_end(walk, path), key=lambda each: each[1][:2]):
            start = max(span.start, blocks[-1].stop if blocks else 0)
            found = tuple(lines[start : max(start, span.stop)])
            above, below = (
                lines[max(0, start - _AROUND) : start],
                lines[start + len(found) :][:_AROUND],
            )
            mark = mark._replace(found=found, above=tuple(above), below=tuple(below))
            marks.append(mark._replace(line=start + growth + 1))
            blocks.append(Change(start, start + len(found), tuple(_overlays_block(walk, mark))))
            growth += blocks[-1].growth
        files[path] = NewFile(files[path].kind, joined(applied(lines, blocks)))
        placed.add(path)
    rejected, homeless = physical_lines(_HOW), rejected_path(walk.overlay)
    for step, why, _ in (each for each in walk.unsettled if each.path not in placed):
        source = walk.overlay.files.get(walk.overlay.source(step))
        is_patch = isinstance(walk.overlay.steps[step], ir.PatchApply)
        wanted = tuple(lines_of(source if is_patch else None))
        marks.append(Marked(homeless, len(rejected) + 2, step, why, (), (), wanted))
        rejected += [b"\n", *_overlays_block(walk, marks[-1])]
    files = walk.overlay.finished(files)
    if any(mark.path == homeless for mark in marks):
        files[homeless] = NewFile(Kind.FILE, b"".join(rejected))
    return files, marks


def _carried_to_the_end(walk: Walk, path: bytes) -> Iterator[tuple[Marked, Change]]:
    """Yield each conflict in a file, with the lines that stand for it after the last step."""
    visits = [visit for visit in walk.visits if visit.path == path]
    made = [ChangeIndex(changes(lines_of(each.before), lines_of(each.after))) for each in visits]
    for index, visit in enumerate(visits):
        for each in visit.conflicts:
            span = each.change
            for later in made[index + 1 :]:
                span = later.carry(span)
            assert isinstance(each.outcome, Conflict)
            why = f"{each.name}: {each.outcome.why}" if each.name else each.outcome.why
            yield Marked(path, 0, visit.step, why, each.expected, (), each.change.new), span


def _overlays_block(walk: Walk, mark: Marked) -> Iterator[bytes]:
    step = f"{show(statement(walk.overlay, mark.step))[:200]} ({mark.why[:200]})"
    labels = "upstream", "what the overlay expects", step
    return _block(labels, mark.found, mark.expected, mark.wanted)


def _block(
    labels: tuple[str, str, str], found: Sequence[bytes], old: Sequence[bytes], new: Sequence[bytes]
) -> Iterator[bytes]:
    """Yield the lines of a conflict, in the style of `diff3`."""
    first, middle, last = (b" %b\n" % label.encode() for label in labels)
    lines = [b"<<<<<<<" + first, *found]
    if old and tuple(old) != tuple(found):
        lines += [b"|||||||" + middle, *old]
    lines += [b"=======", *new, b">>>>>>>" + last]
    return (line.removesuffix(b"\n") + b"\n" for line in lines)


def leftover_markers(files: Files, clean: Files, marked: set[bytes]) -> Iterator[tuple[bytes, int]]:
    """Yield the path and line of the first marker in each file that has more than the `clean` one.

    A row of `=` may be an underline, so it counts only in a file that was `marked`.
    """
    for path, file in sorted(files.items()):
        own = Counter(_MARKER.findall(clean[path].data if path in clean else b""))
        for found in _MARKER.finditer(file.data) if file != clean.get(path) else ():
            own[found[0]] -= 1
            if own[found[0]] < 0 and (path in marked or not found[0].startswith(b"=")):
                yield path, file.data.count(b"\n", 0, found.start()) + 1
                break


def with_edits(
    fresh: NewFile | None, old: NewFile | None, edited: NewFile | None
) -> tuple[NewFile | None, str]:
    """Return a fresh version of a file, with the edits that were made to its `old` version.

    An edit with no sure place gets markers. Where the file cannot hold any, the edited version
    stays, and the second result says why that is a conflict.
    """
    if not fresh or not edited:
        return edited, f"you have {'edited' if edited else 'deleted'} it, and it has changed since"
    kind = fresh.kind if old and old.kind == edited.kind else edited.kind
    if kind.is_regular and fresh.kind.is_regular and edited.kind.is_regular:
        if old and old.data == edited.data:
            return NewFile(kind, fresh.data), ""
        if fresh.data in (edited.data, old and old.data):
            return NewFile(kind, edited.data), ""
        if b"\0" not in fresh.data + edited.data:
            return NewFile(kind, _merged(fresh.data, old.data if old else b"", edited.data)), ""
    return edited, "it is not text, and has changed since you edited it"


def _merged(fresh: bytes, old: bytes, edited: bytes) -> bytes:
    judged = three_ways(b"", file := File(fresh), old, edited)
    edits = edits_of(judged)
    merged, floor = ChangeIndex(edits), 0
    conflicts = (each for each in judged if isinstance(each.outcome, Conflict))
    for each in sorted(conflicts, key=lambda each: each.change[:2]):
        span = each.change
        clashes = [edit.stop for edit in merged.touching(span) if span.overlaps(edit)]
        if clashes or span.start < floor:
            span = Change(at := max([floor, *clashes]), at, span.new)
        sides = file.lines[span.start : span.stop], each.expected, span.new
        edits.append(span._replace(new=tuple(_block(_OF_EDITS, *sides))))
        floor = span.stop
    return joined(applied(file.lines, edits))


def with_rejections(rejected: NewFile | None, whys: Mapping[bytes, str]) -> NewFile:
    """Return the file of conflicts that have no place, with one more for each of these paths."""
    lines = lines_of(rejected) or physical_lines(_HOW)
    for path, why in whys.items():
        lines += [b"\n", *_block((_OF_EDITS[0], "", f"{show(path)} ({why})"), (), (), ())]
    return NewFile(Kind.FILE, joined(lines))
