"""Why a patch does not apply: because of upstream, or of an earlier step of its own overlay.

The folder remembers each version that a file has had. A failed hunk is tried on those, and the last
step before which it still fitted is the one to name.
"""

from functools import cache, partial
from typing import NamedTuple

from protocol.diagnostics import quote
from recipes.ops.folder import FileWrite, Folder
from recipes.overlay import ir
from recipes.overlay.dsl.printer import statement_of
from recipes.patch import wording
from recipes.patch.model import Part
from recipes.patch.place import AlreadyApplied, Placed, Rejected, Verdict, place
from recipes.patch.search import File


class Failure(NamedTuple):
    """One reason why a patch does not apply."""

    message: str
    remedy: str
    is_upstream: bool = False  # upstream has the change that failed


def hunk_failures(
    folder: Folder, path: bytes, part: Part, verdicts: list[Verdict]
) -> list[Failure]:
    """Return a failure for each hunk that was not placed, which blames upstream or a step."""
    failed = {index: each for index, each in enumerate(verdicts) if not isinstance(each, Placed)}
    changes = folder.changes_of(path) if failed else []
    verdicts_before = cache(partial(_verdicts_before, folder, part, changes))
    failures, numbered = [], folder.numbering(path) if failed else str
    for index, verdict in failed.items():
        message = wording.failure(index + 1, path, verdict, numbered)
        upstream = verdicts_before(0)[index] if changes else verdict
        fitted = (
            changes[number]
            for number in reversed(range(len(changes)))
            if isinstance(verdicts_before(number)[index], Placed)
        )
        if not isinstance(upstream, AlreadyApplied) and (change := next(fitted, None)):
            failures.append(_by_own_step(folder, message, change, isinstance(verdict, Rejected)))
        else:
            failures.append(_by_upstream(folder, message, upstream))
    return failures


def presence_failure(folder: Folder, path: bytes, message: str, is_done: bool) -> Failure:
    """Return the failure for a file that is there but should not be, or the reverse.

    `is_done` means that the file is already as the patch would leave it.
    """
    if changes := folder.changes_of(path):
        was_there, is_there = changes[0].before is not None, path in folder.entries
        if was_there != is_there:
            did = "made" if is_there else "removed"
            culprit = _describe(folder, changes[0 if is_there else -1])
            return Failure(f"{message}: {culprit} {did} it", _merge_remedy(folder))
    if is_done:
        return Failure(f"{message}: upstream has the change", "drop this part of the patch", True)
    return Failure(message, f"drop this part of the patch, or {_again_remedy(folder)}")


def _verdicts_before(
    folder: Folder, part: Part, changes: list[FileWrite], number: int
) -> list[Verdict]:
    entry = changes[number].before
    return place(part.hunks, File(folder.data(entry) if entry else b""))


def _by_own_step(folder: Folder, message: str, change: FileWrite, is_in_the_way: bool) -> Failure:
    did = "changed the line" if is_in_the_way else "made the change"
    remedy = _merge_remedy(folder) if is_in_the_way else "drop one of the two"
    return Failure(f"{message}; {_describe(folder, change)} {did}", remedy)


def _by_upstream(folder: Folder, message: str, verdict: Verdict) -> Failure:
    message = f"{message}; {wording.whether_taken('upstream', verdict)}"
    if isinstance(verdict, AlreadyApplied):
        return Failure(message, "drop a hunk whose change upstream has", is_upstream=True)
    if isinstance(verdict, Rejected) and verdict.looks_applied:
        return Failure(message, f"drop a hunk that is no longer needed, or {_again_remedy(folder)}")
    return Failure(message, _again_remedy(folder))


def _describe(folder: Folder, change: FileWrite) -> str:
    """Name a change's step by its text, since this message is cached and line numbers move."""
    step = change.step
    if step is folder.step:
        return "an earlier part of this patch"
    if isinstance(step, ir.PatchApply):
        return f"the earlier patch {quote(step.path)}"
    if step is None or isinstance(step, ir.Purge):
        return "a line of `diffs/REMOVE`"
    statement = statement_of(step).partition(b"\n")[0]
    return f"an earlier op of this overlay, {quote(statement)},"


def _merge_remedy(folder: Folder) -> str:
    earlier = "earlier op or patch" if folder.takes_ops else "earlier patch"
    return f"put this patch before that {earlier}, or make one of the two do it all"


def _again_remedy(folder: Folder) -> str:
    remedy = f"make the patch again against {folder.what} as it is now"
    return f"{remedy}, or use `mk` and `text` ops" if folder.takes_ops else remedy
