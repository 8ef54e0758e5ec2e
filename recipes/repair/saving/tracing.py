"""Finding the step that each of a user's edits belongs to.

An edit is traced back through the steps, last to first, to the one whose lines or conflict it
touches.
"""

from protocol.messages import NewFile
from recipes.migrate.suggest import are_text
from recipes.overlay import ir
from recipes.patch.changes import Change, applied, carried, changes, inverse, joined, line_by_line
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
    traces = [
        _traced(overlay, visits, edit, 0) or _traced(overlay, visits, edit, _NEAR) for edit in edits
    ]
    if overlay.style is not Style.OPS:  # with no ops to add, the last patch takes the rest
        traces = [trace or [edit] for trace, edit in zip(traces, edits, strict=True)]
    for back, visit in enumerate(reversed(visits)):
        if visit.after and (own := [trace[back] for trace in traces if len(trace) > back]):
            goals[-1 - back] = NewFile(wanted.kind, joined(applied(lines_of(visit.after), own)))
    return goals


def _traced(overlay: LoadedOverlay, visits: list[Visit], edit: Change, near: int) -> list[Change]:
    """Return an edit as placed after each visit, from the last back to the one that it touches.

    The list is empty if it touches none. It touches a conflict that is at most `near` lines away.
    """
    trace = []
    for visit in reversed(visits):
        trace.append(edit)
        op, before = overlay.steps[visit.step], lines_of(visit.before)
        if isinstance(op, ir.FileCopy) or visit.after is None:
            break
        undoing = inverse(before, changes(before, lines_of(visit.after)))
        if isinstance(op, ir.FileMaterialize) or _touches(edit, visit, undoing, near):
            return trace
        edit = carried(edit, undoing)
    return []


def _touches(edit: Change, visit: Visit, undoing: list[Change], near: int) -> bool:
    """Tell whether an edit is to a step's own lines, brings back what it removed, or settles it."""
    for own in undoing:
        is_beside = edit.start <= own.stop and own.start <= edit.stop
        continues = edit.start == own.stop > own.start and all(t[:1] == b"\t" for t in edit.new[:1])
        if edit.overlaps(own) or (is_beside and (set(edit.new) & set(own.new) - {b"\n"})):
            return True
        if continues and edit.start == edit.stop:  # one more command in its rule
            return True
    lines = {*edit.new, *lines_of(visit.after)[edit.start : edit.stop]} - {b"\n"}
    for _, expected, span, _, _ in visit.conflicts:
        distance = max(span.start - edit.stop, edit.start - span.stop)
        if (
            edit.overlaps(span)
            or edit[:2] == span[:2]
            or not lines.isdisjoint((*span.new, *expected))
        ):
            return True
        if near and distance <= near:
            return True
    return False
