"""Finding the step that each of a user's edits belongs to.

An edit is traced back through the steps, last to first, to the one whose lines or conflict it
touches.
"""

from collections import defaultdict

from protocol.messages import NewFile
from recipes.migrate.suggest import are_text
from recipes.overlay import ir
from recipes.patch.changes import (
    Change,
    ChangeIndex,
    applied,
    changes,
    inverse,
    joined,
    line_by_line,
)
from recipes.repair.loaded import Files, LoadedOverlay, Style
from recipes.repair.saving.new_ops import can_patch
from recipes.repair.steps import lines_of
from recipes.repair.walk import Visit

_NEAR = 2  # an edit so many lines from a conflict is taken to settle it


def unfinished(overlay: LoadedOverlay, given: Files, edited: Files) -> dict[bytes, NewFile]:
    """Return the edited files as the steps must leave them, before the policy's rewrite rules.

    `given` is what the steps left before the edits. A line that the user did not touch is taken
    from there, so that no op is written for what a rule does.
    """
    shown, wanted = overlay.finished(given), dict(edited)
    for path in (path for path in edited if path in given and shown[path] != given[path]):
        raw, seen = lines_of(given[path]), lines_of(shown[path])
        if len(raw) == len(seen):
            lines = applied(raw, changes(seen, lines_of(edited[path])))
            wanted[path] = NewFile(edited[path].kind, joined(lines))
    return wanted


def goals_of(
    overlay: LoadedOverlay, visits: list[Visit], wanted: NewFile | None
) -> list[NewFile | None]:
    """Return what each visit is to leave of one file, with the edits that are its own by then."""
    last, op = visits[-1], overlay.steps[visits[-1].step]
    goals = [visit.after for visit in visits]
    if wanted == last.after:
        return goals
    is_text = wanted and last.after and are_text(last.after, wanted)
    is_patchable = isinstance(op, ir.PatchApply) and can_patch(last.before, wanted)
    if isinstance(op, ir.FileMaterialize) and (wanted or not last.before):
        return [*goals[:-1], wanted]
    if not is_text or wanted is None:
        is_undone = wanted == last.before and overlay.style is Style.OPS
        return [*goals[:-1], wanted if is_patchable or is_undone else last.after]
    edits = line_by_line(changes(lines_of(last.after), lines_of(wanted)))
    trails = [_Trail(overlay.steps[visit.step], visit) for visit in reversed(visits)]
    traces = [
        _traced(trails, edit, near=False) or _traced(trails, edit, near=True) for edit in edits
    ]
    if overlay.style is not Style.OPS:  # with no ops to add, the last patch takes the rest
        traces = [trace or [edit] for trace, edit in zip(traces, edits, strict=True)]
    for back, visit in enumerate(reversed(visits)):
        if visit.after and (own := [trace[back] for trace in traces if len(trace) > back]):
            goals[-1 - back] = NewFile(wanted.kind, joined(applied(lines_of(visit.after), own)))
    return goals


class _Trail:
    """What one visit did to a file, indexed by the places in the file that it left."""

    def __init__(self, op: ir.Step, visit: Visit) -> None:
        self.is_copy = isinstance(op, ir.FileCopy) or visit.after is None
        self._is_whole = isinstance(op, ir.FileMaterialize)
        before, self._lines = lines_of(visit.before), lines_of(visit.after)
        self.undoing = ChangeIndex(inverse(before, changes(before, self._lines)))
        self._conflicts: dict[int, list[Change]] = defaultdict(list)  # by each place near one
        self._lines_in_conflict: set[bytes] = set()
        for each in visit.conflicts:
            self._lines_in_conflict.update(each.change.new, each.expected)
            for at in range(each.change.start - _NEAR, each.change.stop + _NEAR + 1):
                self._conflicts[at].append(each.change)

    def is_touched(self, edit: Change, near: bool) -> bool:
        """Tell whether an edit changes the step's lines, undoes its removal, or settles it."""
        for own in self.undoing.touching(edit):
            if edit.overlaps(own) or set(edit.new) & set(own.new) - {b"\n"}:
                return True
            is_below = edit.start == edit.stop == own.stop > own.start
            if is_below and edit.new[0].startswith(b"\t"):  # one more command in its rule
                return True
        lines = {*edit.new, *self._lines[edit.start : edit.stop]} - {b"\n"}
        if self._is_whole or not lines.isdisjoint(self._lines_in_conflict):
            return True
        places = range(edit.start, edit.stop + 1)
        spans = (span for at in places for span in self._conflicts.get(at, ()))
        return any(near or edit.overlaps(span) or edit[:2] == span[:2] for span in spans)


def _traced(trails: list[_Trail], edit: Change, near: bool) -> list[Change]:
    """Return an edit as placed after each visit, from the last back to the one that it touches.

    The list is empty if it touches none. With `near`, it also touches a conflict that is close by.
    """
    trace = []
    for trail in trails:
        trace.append(edit)
        if trail.is_copy:
            break
        if trail.is_touched(edit, near):
            return trace
        edit = trail.undoing.carry(edit)
    return []
