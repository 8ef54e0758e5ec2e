"""Writing anew, in their places, the steps that failed or that a user's edits touch."""

from collections import defaultdict

from protocol.messages import NewFile
from recipes.compose.port import MAKEFILE
from recipes.migrate.derive import gist
from recipes.migrate.suggest import differing
from recipes.overlay import ir
from recipes.patch.changes import changes
from recipes.patch.place import Placed, patched
from recipes.patch.rewrite import rewritten
from recipes.patch.search import File
from recipes.repair.loaded import Files, LoadedOverlay, files_of
from recipes.repair.revision import Revision
from recipes.repair.saving.new_ops import Strategy, ops_between
from recipes.repair.saving.tracing import goals_of
from recipes.repair.steps import mend_of, versions
from recipes.repair.walk import Walk


def revise_steps(walk: Walk, wanted: Files, strategy: Strategy) -> tuple[Revision, Files]:
    """Return the revision of the steps that failed or that the edits touch.

    With it come the files that the revised steps stand for: the user's, less the other edits.
    """
    overlay, revision = walk.overlay, Revision()
    goals: dict[int, dict[bytes, NewFile | None]] = defaultdict(dict)
    reached = dict(walk.files)
    undone = _undone_op(walk, wanted) if strategy is Strategy.STRUCTURED else None
    for path in {visit.path for visit in walk.visits}:
        if undone is not None and path == MAKEFILE:
            reached[path] = wanted[path]
            continue
        visits = [visit for visit in walk.visits if visit.path == path]
        for visit, goal in zip(visits, goals_of(overlay, visits, wanted.get(path)), strict=True):
            goals[visit.step][path] = goal
            reached.pop(path, None)
            reached |= {path: goal} if goal else {}
    port = overlay.folder(overlay.base)
    for step, op in enumerate(overlay.steps):
        before = files_of(port)
        if step == undone:
            _revise(revision, overlay, step, before, before, strategy)
            continue
        remarks = overlay.apply(op, port)
        if undone is not None:  # the other steps are right about the Makefile
            goals[step][MAKEFILE] = files_of(port).get(MAKEFILE)
        after = {p: f for p, f in {**before, **goals[step]}.items() if f}
        has_failed = any(remark.status == "failed" for remark in remarks)
        if has_failed or differing(files_of(port), after, isinstance(op, ir.MkOp)):
            _revise(revision, overlay, step, before, after, strategy)
            port = overlay.folder(after)
    return revision, reached


def _undone_op(walk: Walk, wanted: Files) -> int | None:
    """Return an `mk` op without which the Makefile is the wanted one, but for its spacing."""
    overlay = walk.overlay
    if walk.failed or MAKEFILE not in walk.files or MAKEFILE not in wanted:
        return None
    edited = _changed_lines(walk.files[MAKEFILE], wanted[MAKEFILE])
    if not edited:
        return None
    for visit in walk.visits:
        op = overlay.steps[visit.step]
        if visit.path != MAKEFILE or not isinstance(op, ir.MkOp):
            continue
        # A trial runs all the ops, so it is made only for one that may be all of the edit.
        is_named = any(getattr(op, "name", b"") in line for line in edited)
        if is_named and len(edited) <= 2 * len(_changed_lines(visit.before, visit.after)) + 2:
            port = overlay.folder(overlay.base)
            rest = (op for step, op in enumerate(overlay.steps) if step != visit.step)
            remarks = [remark for op in rest for remark in overlay.apply(op, port)]
            has_failed = any(each.status == "failed" for each in remarks)
            if not has_failed and MAKEFILE not in differing(files_of(port), wanted, respace=True):
                return visit.step
    return None


def _changed_lines(old: NewFile | None, new: NewFile | None) -> list[bytes]:
    """Return the lines that one version of a Makefile has and the other lacks, but for spacing."""
    before, after = (gist(file.data if file else b"") for file in (old, new))
    made = changes(before, after)
    return [line for each in made for line in (*before[each.start : each.stop], *each.new)]


def _revise(
    revision: Revision,
    overlay: LoadedOverlay,
    step: int,
    before: Files,
    after: Files,
    strategy: Strategy,
) -> None:
    """Write one step anew, so that it turns `before` into `after`."""
    op = overlay.steps[step]
    paths = differing(
        before, after, respace=strategy is Strategy.STRUCTURED and isinstance(op, ir.MkOp)
    )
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
        ops, files = ops_between(overlay, before, after, strategy, ir.ANY, revision.files, op)
        revision.replaced[step] = ops
        revision.files |= files
    detail = "it is written anew" if paths else "the port is wanted without it"
    revision.mends.append(mend_of(overlay, "rewritten" if paths else "dropped", step, detail))


def _fitting_paths(overlay: LoadedOverlay, step: int, before: Files, after: Files) -> set[bytes]:
    """Return the files that a patch's parts, as they are, turn into the wanted ones."""
    fitting = set()
    for path, part in overlay.parts(step, overlay.folder(before)) or ():
        if path in after and (path in before) != part.starts_from_nothing:
            file = File(before[path].data if path in before else b"")
            verdicts = overlay.place(part, file)
            is_placed = all(isinstance(verdict, Placed) for verdict in verdicts)
            if is_placed and patched(file, verdicts) == after[path].data:
                fitting.add(path)
    return fitting
