"""Composing a port as far as it goes: each step is applied, or else mended, or else set aside.

`rebase` wants the revision that mends the overlay. `edit` and `save` want what each step did to
each file, and the conflicts that are left.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from protocol.diagnostics import Code, quote, show
from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.migrate.derive import edit_ops
from recipes.migrate.suggest import differing
from recipes.ops import Remark
from recipes.overlay import ir
from recipes.patch.changes import Change, carried
from recipes.patch.merge import Conflict, Merged, Taken
from recipes.patch.model import Part
from recipes.patch.place import Placed, patched
from recipes.patch.rewrite import rewritten
from recipes.patch.search import File
from recipes.repair import failed_ops
from recipes.repair.hunks import Judged, by_hunks, edits_of, has_conflict, merged_text, three_ways
from recipes.repair.loaded import Files, LoadedOverlay, Style, files_of
from recipes.repair.revision import MendKind, Revision
from recipes.repair.steps import earlier_place, mend_of, refreshed, state_before, versions


class Effort(Enum):
    """What a walk does about steps that do not apply as they are."""

    NONE = auto()  # every change that does not apply is a conflict
    MERGE = auto()  # those with a sure place are merged
    TIDY = auto()  # steps may also move, and those with fuzz or no effect are put right


@dataclass
class Visit:
    """What one step did to one file. The places of its conflicts are in `after`."""

    step: int
    path: bytes
    before: NewFile | None
    after: NewFile | None
    conflicts: list[Judged] = field(default_factory=list)
    is_troubled: bool = False  # the step did not simply apply to this file


class Unsettled(NamedTuple):
    """A step, or a part of one, that a person must settle. `path` is its file, if that is there."""

    step: int
    why: str
    path: bytes = b""


class Walk:
    """One pass over an overlay's steps. `earlier` has the same overlay on earlier upstreams."""

    def __init__(
        self, overlay: LoadedOverlay, effort: Effort, earlier: Sequence[LoadedOverlay] = ()
    ) -> None:
        self.overlay = overlay
        self.revision = Revision()
        self.visits: list[Visit] = []
        self.unsettled: list[Unsettled] = []
        self.failed: set[int] = set()  # the steps that composing would fail on
        self._effort = effort
        self._earlier = earlier
        self._port = overlay.folder(overlay.base)
        for step in self._order():
            self._take(step)
        self.files = files_of(self._port)

    def _order(self) -> list[int]:
        """Return the steps' order, with each patch above the ops that would get in its way."""
        overlay, order = self.overlay, list(range(len(self.overlay.steps)))
        if self._effort is not Effort.TIDY or overlay.style is not Style.OPS:
            return order
        for step in sorted({r.step for r in overlay.outcome[1] if r.status == "failed"}):
            if (above := earlier_place(overlay, order, step)) is not None:
                self.revision.hoisted[step] = order[above]
                line = overlay.site(order[above]).position.line
                self._note("reordered", step, f"it now comes before the op on line {line}")
                order.insert(above, order.pop(order.index(step)))
        return order

    def _take(self, step: int) -> None:
        op, port = self.overlay.steps[step], self._port
        before = files_of(port)
        remarks = self.overlay.apply(op, port)
        failure = next((each for each in remarks if each.status == "failed"), None)
        if failure:
            self.failed.add(step)
        is_tidying = self._effort is Effort.TIDY and not self.overlay.is_silenced(step)
        is_fuzzy = any(
            r.diagnostic and r.diagnostic.code is Code.W_LINT_PATCH_FUZZ for r in remarks
        )
        if failure and isinstance(op, ir.PatchApply):
            self._mend_patch(step, failure)
        elif failure:
            self._mend_op(step, failure)
        elif is_tidying and not remarks and self._is_upstreams(step, before):
            self._port = self.overlay.folder(before)
            self._drop(step, "upstream has its result")
        else:
            after = files_of(port)
            paths = differing(before, after, respace=False)
            self.visits += [Visit(step, path, before.get(path), after.get(path)) for path in paths]
            if is_tidying and is_fuzzy:
                self._refresh(step, before, after)

    def _is_upstreams(self, step: int, before: Files) -> bool:
        """Tell whether a step has changed nothing, and would change nothing in upstream's port."""
        if differing(before, files_of(self._port), respace=True):
            return False
        overlay, alone = self.overlay, self.overlay.folder(self.overlay.base)
        remarks = overlay.apply(overlay.steps[step], alone)
        return not remarks and not differing(overlay.base, files_of(alone), respace=True)

    def _refresh(self, step: int, before: Files, after: Files) -> None:
        if content := refreshed(self.overlay, step, before, after):
            self.revision.contents[step] = content
            self._note("refreshed", step, "it fitted only with fuzz")
        else:
            self.revision.doubts.append((step, "it fits with fuzz, and perhaps in the wrong place"))

    def _mend_patch(self, step: int, failure: Remark) -> None:
        overlay, port = self.overlay, self._port
        parts = overlay.parts(step, port)
        if parts is None:
            self.unsettled.append(Unsettled(step, _message(failure)))
            return
        before, known, judged = files_of(port), len(self.visits), list[Judged]()
        for path, part in parts:
            judged += self._mend_part(step, path, part)
        troubled = {visit.path for visit in self.visits[known:] if visit.is_troubled}
        if not troubled:
            self.unsettled.append(Unsettled(step, _message(failure)))
        if any(each.step == step for each in self.unsettled):
            return
        after = files_of(port)
        wanted = {path: versions(before.get(path), after.get(path)) for path in troubled}
        old = overlay.files[overlay.source(step)]
        if text := rewritten(old.data, parts, wanted, overlay.diff):
            self.revision.contents[step] = NewFile(old.kind, text)
            for kind, detail in _what_was_done(judged):
                self._note(kind, step, detail)
        else:
            self._drop(step, "upstream has all of its changes")

    def _mend_part(self, step: int, path: bytes, part: Part) -> list[Judged]:
        """Apply as much of a part as is sure, and return what became of the rest of its changes."""
        old = files_of(self._port).get(path)
        if old is None and not part.starts_from_nothing:
            self.visits.append(Visit(step, path, None, None, is_troubled=True))
            if not part.deletes or self._effort is Effort.NONE:
                self.unsettled.append(Unsettled(step, f"there is no {quote(path)}"))
            return [Judged(show(path), (), Change(0, 0, ()), Taken(0))]
        file = File(old.data if old else b"")
        judged = self._judge_part(step, path, part, file)
        if self._effort is Effort.NONE:
            judged = [each if each.fits else _unmerged(each) for each in judged]
        judged = [self._unless_moved(path, each) for each in judged]
        data = merged_text(file, judged)
        kind = old.kind if old else Kind.EXECUTABLE if part.is_executable else Kind.FILE
        is_gone = not data and (part.deletes or self.overlay.style is Style.SOURCES)
        self._visit(step, path, old, None if is_gone else NewFile(kind, data), judged)
        return [each for each in judged if not each.fits]

    def _unless_moved(self, path: bytes, judged: Judged) -> Judged:
        """Return a removal as a conflict, if upstream has only moved its lines to another file."""
        is_of_a_port = self.overlay.style in (Style.OPS, Style.LEGACY)
        if not is_of_a_port or not isinstance(judged.outcome, Taken) or judged.change.new:
            return judged
        if other := failed_ops.moved_to(path, judged.expected, files_of(self._port)):
            why = f"upstream has moved what it removes to {quote(other)}"
            return judged._replace(outcome=Conflict(judged.change, why))
        return judged

    def _judge_part(self, step: int, path: bytes, part: Part, file: File) -> list[Judged]:
        hunk, whole = part.hunks[0], Change(0, len(file.lines), tuple(part.hunks[0].new))
        if part.creates and file.lines:
            clash = Conflict(whole, "it creates a file that upstream now has")
            return [Judged("hunk #1", (), whole, Taken(0) if file.lines == hunk.new else clash)]
        if part.deletes and file.lines != hunk.old:
            clash = Conflict(whole, "it deletes a file that upstream has changed")
            return [Judged("hunk #1", tuple(hunk.old), whole, clash)]
        verdicts = self.overlay.place(part, file)
        fits = all(isinstance(verdict, Placed) for verdict in verdicts)
        judged = by_hunks(path, file, verdicts, trusts_fuzz=self._effort is not Effort.TIDY)
        if self._effort is Effort.NONE or all(each.fits for each in judged):
            return judged
        for old in () if fits else self._ancestors(step, path):
            placed = self.overlay.place(part, ancestor := File(old))
            if all(isinstance(each, Placed) for each in placed):
                return three_ways(path, file, old, patched(ancestor, placed))
        return judged

    def _ancestors(self, step: int, path: bytes) -> Iterator[bytes]:
        """Yield the versions of a file that a step may have been written for."""
        own = (visit.before for visit in reversed(self.visits) if visit.path == path)
        others = (state_before(overlay, step).get(path) for overlay in self._earlier)
        return (file.data for some in (own, others) for file in some if file)

    def _mend_op(self, step: int, failure: Remark) -> None:
        op, port, why = self.overlay.steps[step], files_of(self._port), _message(failure)
        is_missing = failure.diagnostic and failure.diagnostic.code is Code.E_APPLY_MISSING_SUBJECT
        path = ir.clean_path(op.file) if isinstance(op, ir.MkOp | ir.TextOp) else None
        old = port.get(path or b"")
        if self._effort is not Effort.NONE:
            if path and old and self._merge_op(step, path, old):
                return
            if is_missing and failed_ops.is_taken(op, port):
                self._drop(step, "upstream has done the same")
                return
        if path and old and old.kind.is_regular and isinstance(op, ir.MkOp | ir.TextOp):
            self._visit(step, path, old, old, list(failed_ops.conflicts_of(op, old.data, why)))
        else:
            self.unsettled.append(Unsettled(step, why))

    def _merge_op(self, step: int, path: bytes, old: NewFile) -> bool:
        """Merge a failed op three ways, if it applied to an earlier upstream."""
        op, file = self.overlay.steps[step], File(old.data)
        for overlay in self._earlier:
            was = state_before(overlay, step)
            if overlay.apply(op, folder := overlay.folder(was)):
                continue
            judged = three_ways(path, file, was[path].data, folder.read(path))
            new = merged_text(file, judged)
            if not judged or has_conflict(judged):
                return False
            if new == old.data and isinstance(op, ir.TextOp):
                self._drop(step, "upstream has done the same")
                return True
            # What an `mk` op means is more than the lines that it once changed.
            if isinstance(op, ir.TextOp) and (ops := edit_ops(path, old.data, new, respace=False)):
                self.revision.replaced[step] = ops
                self._note("merged", step, "it is written anew for upstream's text")
                self._visit(step, path, old, NewFile(old.kind, new), judged)
                return True
        return False

    def _visit(
        self, step: int, path: bytes, old: NewFile | None, new: NewFile | None, judged: list[Judged]
    ) -> None:
        edits = edits_of(judged)
        conflicts = [
            each._replace(change=carried(each.change, edits))
            for each in judged
            if isinstance(each.outcome, Conflict)
        ]
        is_troubled = not all(each.fits for each in judged)
        self.visits.append(Visit(step, path, old, new, conflicts, is_troubled))
        for each in conflicts:
            assert isinstance(each.outcome, Conflict)
            why = f"{each.name}: {each.outcome.why}" if each.name else each.outcome.why
            self.unsettled.append(Unsettled(step, why, path))
        if new:
            self._port.entries[path] = new
        else:
            self._port.entries.pop(path, None)

    def _drop(self, step: int, why: str) -> None:
        self.revision.replaced[step] = []
        self.revision.hoisted.pop(step, None)
        self._note("dropped", step, why)

    def _note(self, kind: MendKind, step: int, detail: str) -> None:
        self.revision.mends.append(mend_of(self.overlay, kind, step, detail))


def _unmerged(judged: Judged) -> Judged:
    """Return a change as a conflict, though merging would settle it."""
    if isinstance(judged.outcome, Conflict):
        return judged
    why = (
        "upstream has this change"
        if isinstance(judged.outcome, Taken)
        else "its context has changed"
    )
    return judged._replace(outcome=Conflict(judged.change, why))


def _what_was_done(judged: list[Judged]) -> Iterator[tuple[MendKind, str]]:
    names: dict[MendKind, dict[str, None]] = {"placed": {}, "merged": {}, "dropped": {}}
    for each in judged:
        if isinstance(each.outcome, Merged):
            names["merged" if each.outcome.inside_lines else "placed"][each.name] = None
        else:
            names["dropped"][each.name] = None
    details = {
        "placed": "its context had changed",
        "merged": "another change to the same line is kept",
        "dropped": "upstream has that change",
    }
    return ((kind, f"{', '.join(some)}: {details[kind]}") for kind, some in names.items() if some)


def _message(remark: Remark) -> str:
    return remark.diagnostic.message if remark.diagnostic else ""
