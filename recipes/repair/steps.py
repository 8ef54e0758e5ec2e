"""What can be worked out for one step of an overlay, with no walk over them all."""

from collections import Counter

from protocol.diagnostics import quote, show
from protocol.messages import NewFile
from protocol.objects import join
from recipes.ops import Folder
from recipes.overlay import ir
from recipes.overlay.dsl.printer import statement_of
from recipes.patch.model import physical_lines
from recipes.patch.place import Placed, patched
from recipes.patch.rewrite import Versions, rewritten
from recipes.patch.search import File
from recipes.repair.hunks import by_hunks, has_conflict, merged_text
from recipes.repair.loaded import Files, LoadedOverlay, files_of
from recipes.repair.revision import Mend, MendKind


def mend_of(overlay: LoadedOverlay, kind: MendKind, step: int, detail: str) -> Mend:
    """Return a mend, placed at the file that its step reads, or else at the op, which it names."""
    if (source := overlay.source(step)) and kind != "reordered":
        return Mend(kind, show(join(overlay.home, source)), None, detail)
    return Mend(kind, *overlay.place_of(step), f"{detail}: {quote(statement(overlay, step), 70)}")


def statement(overlay: LoadedOverlay, step: int) -> bytes:
    """Return the first line of a step as an op, or else the file that it comes from."""
    op = overlay.steps[step]
    if isinstance(op, ir.Purge) or not overlay.site(step).is_op:
        return overlay.site(step).file
    return statement_of(op).partition(b"\n")[0]


def versions(old: NewFile | None, new: NewFile | None) -> Versions:
    return Versions(old.data if old else None, new.data if new else None)


def refreshed(overlay: LoadedOverlay, step: int, before: Files, after: Files) -> NewFile | None:
    """Write afresh a patch that fitted with fuzz, unless merging would place it otherwise."""
    parts, wanted = overlay.parts(step, overlay.folder(before)) or [], {}
    for path, part in parts:
        file = File(before[path].data if path in before else b"")
        verdicts = overlay.place(part, file)
        if any(not isinstance(each, Placed) or each.fuzz for each in verdicts):
            judged = by_hunks(path, file, verdicts, trusts_fuzz=False)
            if has_conflict(judged) or merged_text(file, judged) != patched(file, verdicts):
                return None
            wanted[path] = versions(before.get(path), after.get(path))
    old = overlay.files[overlay.source(step)]
    return NewFile(old.kind, rewritten(old.data, parts, wanted, overlay.diff)) if wanted else None


def lines_of(file: NewFile | None) -> list[bytes]:
    return physical_lines(file.data) if file else []


def earlier_place(overlay: LoadedOverlay, order: list[int], step: int) -> int | None:
    """Return the nearest place in `order` above a failed patch at which it applies, if any."""
    if not isinstance(overlay.steps[step], ir.PatchApply):
        return None
    at = order.index(step)
    for above in (n for n in reversed(range(at)) if overlay.site(order[n]).is_op):
        if _applies_whole(overlay, [*order[:above], step, *order[above:at]], step):
            return above
    return None


def _applies_whole(overlay: LoadedOverlay, order: list[int], patch: int) -> bool:
    """Tell whether a patch and the steps after it all apply, and those keep the words it adds."""
    at = order.index(patch)
    folder: Folder = overlay.folder(overlay.base)
    for step in order[:at]:
        overlay.apply(overlay.steps[step], folder)
    states = [_words(folder)]
    for step in order[at:]:
        if any(each.status != "applied" for each in overlay.apply(overlay.steps[step], folder)):
            return False
        if step == patch:
            states.append(_words(folder))
    before, after = states
    return all(_words(folder)[word] >= after[word] for word in after - before)


def _words(folder: Folder) -> Counter[bytes]:
    return Counter(word for file in files_of(folder).values() for word in file.data.split())
