"""Showing a walk's conflicts in the files, between the markers that git and editors know."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from protocol.diagnostics import show
from protocol.messages import NewFile
from protocol.objects import Kind, join
from recipes.migrate.suggest import are_text
from recipes.overlay import ir
from recipes.patch.changes import Change, applied, carried, changes, joined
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
    made = [changes(lines_of(visit.before), lines_of(visit.after)) for visit in visits]
    for index, visit in enumerate(visits):
        for each in visit.conflicts:
            span = each.change
            for later in made[index + 1 :]:
                span = carried(span, later)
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
) -> NewFile | None:
    """Return a fresh version of a file, with the edits that were made to its `old` version.

    An edit with no sure place gets markers. Of a file that is not text, the edited version stays.
    """
    if not (fresh and edited and are_text(fresh, edited)):
        return edited
    file = File(fresh.data)
    judged = three_ways(b"", file, old.data if old else b"", edited.data)
    edits = edits_of(judged)
    for each in (each for each in judged if isinstance(each.outcome, Conflict)):
        span = each.change
        if any(span.overlaps(edit) for edit in edits):
            span = Change(
                at := max(edit.stop for edit in edits if span.overlaps(edit)), at, span.new
            )
        sides = file.lines[span.start : span.stop], each.expected, span.new
        edits.append(span._replace(new=tuple(_block(_OF_EDITS, *sides))))
    return NewFile(edited.kind, joined(applied(file.lines, edits)))
