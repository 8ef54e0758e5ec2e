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
from recipes.patch.changes import Change, ChangeIndex
from recipes.patch.merge import Conflict, Merged, Taken
from recipes.patch.model import Part
from recipes.patch.place import Placed, patched
from recipes.patch.rewrite import rewritten
from recipes.patch.search import File
from recipes.repair import failed_ops
from recipes.repair.evidence import Evidence, Witness, is_needless
from recipes.repair.hunks import Judged, by_hunks, edits_of, has_conflict, merged_text, three_ways
from recipes.repair.loaded import Files, LoadedOverlay, Style, files_of
from recipes.repair.revision import MendKind, Revision
from recipes.repair.steps import earlier_place, mend_of, refreshed, versions

FUZZ_DOUBT = "it fits with fuzz, and perhaps in the wrong place"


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
        self,
        overlay: LoadedOverlay,
        effort: Effort,
        earlier: Sequence[LoadedOverlay] = (),
        witness: Witness = Witness.TEXT,
    ) -> None:
        self.overlay = overlay
        self.revision = Revision()
        self.visits: list[Visit] = []
        self.unsettled: list[Unsettled] = []
        self.failed: set[int] = set()  # the steps that composing would fail on
        self._effort = effort
        self._earlier = earlier
        self._evidence = Evidence(overlay, earlier, witness)
        self._port = overlay.folder(overlay.base)
        for step in self._order():
            self._take(step)
        self.files = files_of(self._port)
        self.removals = self._evidence.accepted  # those that upstream is taken to have made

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
        codes = {each.diagnostic.code: each for each in remarks if each.diagnostic}
        if failure and isinstance(op, ir.PatchApply):
            self._mend_patch(step, failure)
        elif failure:
            self._mend_op(step, failure)
        elif is_tidying and Code.W_APPLY_ALREADY_REPLACED in codes:
            former = self._former_change(step)
            if not (former and self._merge_op(step, former)):
                self.revision.doubts.append((step, _message(remarks[0])))
        elif is_tidying and Code.W_LINT_PATCH_UPSTREAM in codes:
            self._drop_repeated(step, before, codes[Code.W_LINT_PATCH_UPSTREAM])
        elif is_tidying and not remarks and self._is_upstreams(step, before):
            port.entries = dict(before)
            has = f"no {quote(op.path)}" if isinstance(op, ir.Purge) else "its result"
            self._drop(step, f"upstream has {has}")
        else:
            after = files_of(port)
            paths = differing(before, after, respace=False)
            self.visits += [Visit(step, path, before.get(path), after.get(path)) for path in paths]
            if is_tidying and Code.W_LINT_PATCH_FUZZ in codes:
                self._refresh(step, before, after)

    def _is_upstreams(self, step: int, before: Files) -> bool:
        """Tell whether a step has changed nothing, and would change nothing in upstream's port."""
        overlay, op = self.overlay, self.overlay.steps[step]
        if differing(before, self._files, respace=True) or not is_needless(op, before):
            return False
        if isinstance(op, ir.Purge) and not self._evidence.is_file_gone(step, op.path, (), before):
            return False
        remarks = overlay.apply(op, alone := overlay.folder(overlay.base))
        return not remarks and not differing(overlay.base, files_of(alone), respace=True)

    def _drop_repeated(self, step: int, before: Files, warning: Remark) -> None:
        """Repair a patch that applies though upstream has some of it, or else leave it applied."""
        after, known = self._port.entries, len(self.unsettled)
        self._port.entries = dict(before)
        self._mend_patch(step, warning)
        if self.unsettled[known:]:
            del self.unsettled[known:]
            self._port.entries = after
            self.revision.doubts.append((step, _message(warning)))

    def _refresh(self, step: int, before: Files, after: Files) -> None:
        if content := refreshed(self.overlay, step, before, after):
            self.revision.contents[step] = content
            self._note("refreshed", step, "it fitted only with fuzz")
        else:
            self.revision.doubts.append((step, FUZZ_DOUBT))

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
        old, shown = self._files.get(path), [line for hunk in part.hunks for line in hunk.old]
        if old is None and not part.starts_from_nothing:
            self.visits.append(Visit(step, path, None, None, is_troubled=True))
            may_drop = part.deletes and self._effort is not Effort.NONE
            if not (may_drop and self._evidence.is_file_gone(step, path, shown, self._files)):
                self.unsettled.append(Unsettled(step, f"there is no {quote(path)}"))
            return [Judged(show(path), (), Change(0, 0, ()), Taken(0))]
        file = File(old.data if old else b"")
        judged = self._judge_part(step, path, part, file)
        if self._effort is Effort.NONE:
            judged = [each if each.fits else _unmerged(each) for each in judged]
        judged = self._evidence.reviewed(step, path, judged, shown, self._files)
        data = merged_text(file, judged)
        kind = old.kind if old else Kind.EXECUTABLE if part.is_executable else Kind.FILE
        is_gone = not data and (part.deletes or self.overlay.style is Style.SOURCES)
        self._visit(step, path, old, None if is_gone else NewFile(kind, data), judged)
        return [each for each in judged if not each.fits]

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
        others = (overlay.files_before(step).get(path) for overlay in self._earlier)
        return (file.data for some in (own, others) for file in some if file)

    def _mend_op(self, step: int, failure: Remark) -> None:
        op, why = self.overlay.steps[step], _message(failure)
        is_missing = failure.diagnostic and failure.diagnostic.code is Code.E_APPLY_MISSING_SUBJECT
        if self._effort is not Effort.NONE:
            former = self._former_change(step)
            if former and self._merge_op(step, former):
                return
            if is_missing and not former:
                if not (need := self._evidence.why_needed(step, self._files)):
                    self._drop(step, "upstream has done the same")
                    return
                why += f"; {need}"
        path = _path_of(op)
        old = self._files.get(path)
        if old and old.kind.is_regular and isinstance(op, ir.MkOp | ir.TextOp):
            self._visit(step, path, old, old, list(failed_ops.conflicts_of(op, old.data, why)))
        else:
            self.unsettled.append(Unsettled(step, why))

    def _former_change(self, step: int) -> tuple[bytes, bytes] | None:
        """Return a `text` op's file before and after it, on an earlier upstream where it applied.

        An `mk` op is never merged, since it means more than the lines that it once changed.
        """
        op = self.overlay.steps[step]
        if isinstance(op, ir.TextOp) and (path := _path_of(op)) in self._files:
            for overlay in self._earlier:
                folder = overlay.folder(was := overlay.files_before(step))
                if not overlay.apply(op, folder) and folder.read(path) != was[path].data:
                    return was[path].data, folder.read(path)
        return None

    def _merge_op(self, step: int, former: tuple[bytes, bytes]) -> bool:
        """Merge what an op once did into its file, and tell whether that has settled it."""
        old = self._files[path := _path_of(self.overlay.steps[step])]
        judged = three_ways(path, file := File(old.data), *former)
        judged = self._evidence.reviewed(step, path, judged, (), self._files)
        if has_conflict(judged):
            return False
        if (new := merged_text(file, judged)) == old.data:
            self._drop(step, "upstream has done the same")
            return True
        if ops := edit_ops(path, old.data, new, respace=False):
            self.revision.replaced[step] = ops
            self._note("merged", step, "it is written anew for upstream's text")
            self._visit(step, path, old, NewFile(old.kind, new), judged)
        return bool(ops)

    @property
    def _files(self) -> Files:
        return files_of(self._port)

    def _visit(
        self, step: int, path: bytes, old: NewFile | None, new: NewFile | None, judged: list[Judged]
    ) -> None:
        edits = ChangeIndex(edits_of(judged))
        conflicts = [
            each._replace(change=edits.carry(each.change))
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
    return judged.as_conflict(why)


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


def _path_of(op: ir.Step) -> bytes:
    """Return the path of the file that an op edits, or nothing."""
    return (ir.clean_path(op.file) or b"") if isinstance(op, ir.MkOp | ir.TextOp) else b""


def _message(remark: Remark) -> str:
    return remark.diagnostic.message if remark.diagnostic else ""
