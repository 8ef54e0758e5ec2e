"""The ops that turn one version of a port into another."""

from collections.abc import Mapping
from enum import Enum, auto

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.compose.port import MAKEFILE
from recipes.migrate.suggest import PresentOverlay, Suggestion, are_text, differing
from recipes.overlay import ir
from recipes.repair.loaded import Files, LoadedOverlay, files_of
from recipes.repair.saving.structured import restated, structured_ops


class Strategy(Enum):
    """The ways to write an edit, from the one that reads best to the one that always works."""

    STRUCTURED = auto()  # `mk` ops, which bmake must then compare
    EXACT = auto()  # `text` ops and diffs
    WHOLE = auto()  # a copy of each changed file


def ops_between(
    overlay: LoadedOverlay,
    before: Files,
    after: Files,
    strategy: Strategy,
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
        if op and (strategy is Strategy.STRUCTURED or _gives(overlay, op, before, after)):
            return [op], {}
    if (
        strategy is Strategy.STRUCTURED
        and MAKEFILE in paths
        and MAKEFILE in before
        and MAKEFILE in after
    ):
        if are_text(before[MAKEFILE], after[MAKEFILE]):
            ops = structured_ops(before[MAKEFILE].data, after[MAKEFILE].data) or []
        after = {**after, MAKEFILE: before[MAKEFILE]} if ops else after
    files = {**overlay.files, **{path: file for path, file in taken.items() if file}}
    rest = Suggestion(
        before, after, PresentOverlay(files, {}, b""), False, strategy is Strategy.WHOLE, scope
    )
    return [*ops, *rest.ops], rest.files


def _gives(overlay: LoadedOverlay, op: ir.Op, before: Files, after: Files) -> bool:
    overlay.apply(op, port := overlay.folder(before))
    return files_of(port) == after


def can_patch(old: NewFile | None, new: NewFile | None) -> bool:
    """Tell whether a diff can turn one version of a file into the other."""
    if old and new:
        return are_text(old, new)
    only = old or new
    return only is None or (
        bool(only.data) and are_text(only, NewFile(Kind.FILE, b"") if new else only)
    )
