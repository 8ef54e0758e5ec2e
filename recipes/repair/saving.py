"""Turning a user's edits of a composed port back into changes of its overlay.

Each edit is traced back through the steps, last to first, to the one whose lines or conflict it
touches. That step is written anew, in its place. What touches no step becomes new steps at the end.
"""

from collections import defaultdict
from collections.abc import Mapping
from enum import Enum, auto

from protocol.diagnostics import Code, Problem, quote, show
from protocol.messages import NewFile
from protocol.objects import Kind, join
from recipes.compose.port import MAKEFILE
from recipes.compose.special import REPLACEMENTS
from recipes.migrate.suggest import PresentOverlay, Suggestion, are_text, differing
from recipes.overlay import ir
from recipes.overlay.dsl.printer import statement_of, word
from recipes.overlay.spelling import DIFFS, DOPS, FRAGMENT, NEWPORT, PAYLOAD, REMOVE
from recipes.patch.changes import Change, applied, carried, changes, inverse, joined, line_by_line
from recipes.patch.place import Placed, patched
from recipes.patch.rewrite import rewritten
from recipes.patch.search import File
from recipes.repair.loaded import Files, LoadedOverlay, Style, files_of
from recipes.repair.revision import Mend, MendKind, Revision
from recipes.repair.sturdy import restated, sturdy_ops
from recipes.repair.walk import Visit, Walk, lines_of, mend_of, versions
from recipes.repair.writing import in_scope, unused_name

_NEAR = 2  # an edit so many lines from a conflict is taken to settle it


class Manner(Enum):
    """The ways to write an edit, from the one that reads best to the one that always works."""

    STURDY = auto()  # `mk` ops, which bmake must then compare
    EXACT = auto()  # `text` ops and diffs
    WHOLE = auto()  # a copy of each changed file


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


def revise_steps(walk: Walk, wanted: Files, manner: Manner) -> tuple[Revision, Files]:
    """Return the revision of the steps that failed or that the edits touch.

    With it come the files that the revised steps stand for: the user's, less the other edits.
    """
    overlay, revision = walk.overlay, Revision()
    goals: dict[int, dict[bytes, NewFile | None]] = defaultdict(dict)
    reached = dict(walk.files)
    for path in {visit.path for visit in walk.visits}:
        visits = [visit for visit in walk.visits if visit.path == path]
        for visit, goal in zip(visits, _goals(overlay, visits, wanted.get(path)), strict=True):
            goals[visit.step][path] = goal
            reached.pop(path, None)
            reached |= {path: goal} if goal else {}
    port = overlay.folder(overlay.base)
    for step, op in enumerate(overlay.steps):
        before = files_of(port)
        remarks = overlay.apply(op, port)
        after = {p: f for p, f in {**before, **goals[step]}.items() if f}
        has_failed = any(remark.status == "failed" for remark in remarks)
        if has_failed or differing(files_of(port), after, isinstance(op, ir.MkOp)):
            _revise(revision, overlay, step, before, after, manner)
            port = overlay.folder(after)
    return revision, reached


def _goals(
    overlay: LoadedOverlay, visits: list[Visit], wanted: NewFile | None
) -> list[NewFile | None]:
    """Return what each visit is to leave of one file, with the edits that are its own by then."""
    last, op = visits[-1], overlay.steps[visits[-1].step]
    goals = [visit.after for visit in visits]
    if wanted == last.after:
        return goals
    is_text = wanted and last.after and are_text(last.after, wanted)
    can_patch = isinstance(op, ir.PatchApply) and _can_patch(last.before, wanted)
    if isinstance(op, ir.FileMaterialize) and (wanted or not last.before):
        return [*goals[:-1], wanted]
    if not is_text or wanted is None:
        is_undone = wanted == last.before and overlay.style is Style.OPS
        return [*goals[:-1], wanted if can_patch or is_undone else last.after]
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


def _can_patch(old: NewFile | None, new: NewFile | None) -> bool:
    """Tell whether a diff can turn one version of a file into the other."""
    if old and new:
        return are_text(old, new)
    only = old or new
    return only is None or (
        bool(only.data) and are_text(only, NewFile(Kind.FILE, b"") if new else only)
    )


def _revise(
    revision: Revision,
    overlay: LoadedOverlay,
    step: int,
    before: Files,
    after: Files,
    manner: Manner,
) -> None:
    """Write one step anew, so that it turns `before` into `after`."""
    op, paths = overlay.steps[step], differing(before, after, respace=False)
    source = overlay.files.get(overlay.source(step))
    parts = overlay.parts(step, overlay.folder(before)) if isinstance(op, ir.PatchApply) else None
    if not paths:
        revision.replaced[step] = []
    elif source and parts:
        exact = _fitting_paths(overlay, step, before, after)
        changed = {*paths, *(path for path, _ in parts)} - exact
        wanted = {path: versions(before.get(path), after.get(path)) for path in sorted(changed)}
        text = rewritten(source.data, parts, wanted, overlay.diff)
        revision.contents[step] = NewFile(source.kind, text)
    elif isinstance(op, ir.FileMaterialize):
        revision.contents[step] = after[paths[0]]
    else:
        ops, files = _ops_between(overlay, before, after, manner, ir.ANY, revision.files, op)
        revision.replaced[step] = ops
        revision.files |= files
    detail = "it is written anew" if paths else "the port is wanted without it"
    revision.mends.append(mend_of(overlay, "rewritten" if paths else "dropped", step, detail))


def _fitting_paths(overlay: LoadedOverlay, step: int, before: Files, after: Files) -> set[bytes]:
    """Return the files that a patch's parts, as they are, turn into the wanted ones."""

    fitting = set()
    for path, part in overlay.parts(step, overlay.folder(before)) or ():
        if path in after and (path in before) != part.starts_from_nothing:
            verdicts = overlay.place(
                part, file := File(before[path].data if path in before else b"")
            )
            if (
                all(isinstance(v, Placed) for v in verdicts)
                and patched(file, verdicts) == after[path].data
            ):
                fitting.add(path)
    return fitting


def _ops_between(
    overlay: LoadedOverlay,
    before: Files,
    after: Files,
    manner: Manner,
    scope: str,
    taken: Mapping[bytes, NewFile | None],
    like: ir.Step | None = None,
) -> tuple[list[ir.Op], dict[bytes, NewFile]]:
    """Return ops that turn one port into another, and the files that they read.

    If there is an op to be `like`, the best is that op with another value.
    """
    paths, ops = differing(before, after, respace=False), list[ir.Op]()
    if like and len(paths) == 1 and paths[0] in before and paths[0] in after:
        old, new = before[paths[0]].data, after[paths[0]].data
        op = restated(like, paths[0], old, new)
        if op and (manner is Manner.STURDY or _gives(overlay, op, before, after)):
            return [op], {}
    if manner is Manner.STURDY and MAKEFILE in paths and MAKEFILE in before and MAKEFILE in after:
        if are_text(before[MAKEFILE], after[MAKEFILE]):
            ops = sturdy_ops(before[MAKEFILE].data, after[MAKEFILE].data) or []
        after = {**after, MAKEFILE: before[MAKEFILE]} if ops else after
    files = {**overlay.files, **{path: file for path, file in taken.items() if file}}
    rest = Suggestion(
        before, after, PresentOverlay(files, {}, b""), False, manner is Manner.WHOLE, scope
    )
    return [*ops, *rest.ops], rest.files


def _gives(overlay: LoadedOverlay, op: ir.Op, before: Files, after: Files) -> bool:
    overlay.apply(op, port := overlay.folder(before))
    return files_of(port) == after


def add_steps(
    overlay: LoadedOverlay, reached: Files, wanted: Files, manner: Manner, is_scoped: bool
) -> Revision:
    """Return the revision that adds steps for the edits between `reached` and `wanted`."""
    revision, before = Revision(), dict(overlay.outcome[0])
    after = {
        path: file for path, file in wanted.items() if path in before or file != reached.get(path)
    }
    for path in before.keys() & after.keys() & reached.keys():
        if wanted[path] == reached[path]:
            after[path] = before[path]
        elif before[path] != reached[path]:  # a sturdy op has put its lines elsewhere
            after[path] = _with_edits(before[path], reached[path], wanted[path])
    for path in differing(before, after, respace=False):
        if overlay.type == "dport" and before.get(path) == overlay.base.get(path) and not is_scoped:
            revision.files[join(NEWPORT, path)] = after.get(path)
            before.pop(path, None)
            after.pop(path, None)
    if not (paths := differing(before, after, respace=False)):
        pass
    elif overlay.style is Style.OPS or _takes_new_ops(overlay, paths):
        scope = overlay.branch if is_scoped else ir.ANY
        revision.added, files = _ops_between(overlay, before, after, manner, scope, {})
        revision.files |= files
        if overlay.style is not Style.OPS:
            revision.files[DOPS] = _new_dops(overlay)
    else:
        for path in paths:
            _add_file(revision, overlay, path, before.get(path), after.get(path), is_scoped)
    home, file = show(overlay.home), overlay.directory and overlay.directory.facts.file
    file = file if overlay.style is Style.OPS and file else DOPS
    for op in revision.added:
        text = quote(statement_of(op).partition(b"\n")[0].rstrip(), 70)
        revision.mends.append(Mend("added", f"{home}/{show(file)}", None, text))
    for path, new in revision.files.items() if not revision.added else ():
        kind: MendKind = "dropped" if not new else "rewritten" if path in overlay.files else "added"
        revision.mends.append(Mend(kind, f"{home}/{show(path)}", None, ""))
    return revision


def _with_edits(file: NewFile, old: NewFile, new: NewFile) -> NewFile:
    """Return a file with the edits that made `new` of `old`, or `new` if they clash with it."""
    between = changes(lines_of(old), lines_of(file))
    edits = changes(lines_of(old), lines_of(new))
    if any(edit.overlaps(other) for edit in edits for other in between):
        return new
    return NewFile(new.kind, joined(applied(lines_of(file), (carried(e, between) for e in edits))))


def _takes_new_ops(overlay: LoadedOverlay, paths: list[bytes]) -> bool:
    """Tell whether a port should get an overlay.dops, which would hide a legacy overlay's diffs."""
    if overlay.style is not Style.LEGACY:
        return False
    if overlay.type != "port" or not overlay.steps:
        return True
    has_payload_alone = not any(p.startswith((DIFFS + b"/", FRAGMENT)) for p in overlay.files)
    return has_payload_alone and not all(path.startswith(PAYLOAD + b"/") for path in paths)


def _new_dops(overlay: LoadedOverlay) -> NewFile:
    assert overlay.directory
    lines = [b"port %b\n" % word(overlay.name)]
    if overlay.type != "port":
        lines.append(b"type %b\n" % overlay.type.encode())
    else:
        lines += map(statement_of, overlay.directory.payload_ops())
    return NewFile(Kind.FILE, b"".join(lines))


def _add_file(
    revision: Revision,
    overlay: LoadedOverlay,
    path: bytes,
    old: NewFile | None,
    new: NewFile | None,
    is_scoped: bool,
) -> None:
    """Add the file that makes one change, to an overlay that has no ops."""

    def scoped(place: bytes) -> bytes:
        own = in_scope(place.partition(b"/")[0] + b"/", overlay.branch)
        has_own = overlay.style is Style.SPECIAL and any(p.startswith(own) for p in overlay.files)
        return in_scope(place, overlay.branch) if is_scoped or has_own else place

    is_legacy = overlay.style is Style.LEGACY
    if new and is_legacy and (path == FRAGMENT or path.startswith(PAYLOAD + b"/")):
        revision.files[scoped(path)] = new
    elif not new and is_legacy and not is_scoped:
        listed = revision.files.get(REMOVE) or overlay.files.get(REMOVE)
        revision.files[REMOVE] = NewFile(Kind.FILE, joined([*lines_of(listed), path + b"\n"]))
    elif new and overlay.style is Style.SPECIAL and not (old and are_text(old, new)):
        revision.files[scoped(join(REPLACEMENTS, path))] = new
    elif _can_patch(old, new):
        stem, suffix = overlay.patch_name(path)
        name = unused_name(scoped(stem), suffix, overlay.files, revision.files)
        revision.files[name] = NewFile(Kind.FILE, overlay.diff(path, versions(old, new)))
    else:
        message = f"no diff can make the change to {quote(path)}, which is not that of a text"
        remedy = f"run `dports migrate convert {show(overlay.name)} --write`, and edit again"
        raise Problem(Code.E_SAVE, message, remedy if is_legacy else "undo that change")
