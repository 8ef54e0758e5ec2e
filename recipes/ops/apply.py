"""Running a list of steps on a folder. Every step is tried, so every failure is reported."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Literal

import msgspec

from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, has_level, show
from recipes.ops import blocks, rules, text, variables
from recipes.ops.editor import Editor
from recipes.ops.folder import Folder
from recipes.ops.matching import Missing, PatchFailed
from recipes.overlay import ir

_MK: dict[type[ir.MkOp], Callable[[Editor, Any], bytes]] = {
    ir.VarSet: variables.assign,
    ir.VarEval: variables.evaluate,
    ir.VarShell: variables.shell,
    ir.VarUnset: variables.unset,
    ir.TokenAdd: variables.add,
    ir.TokenRemove: variables.remove,
    ir.Bump: variables.bump,
    ir.BlockDisable: blocks.disable,
    ir.ReplaceCondition: blocks.replace_condition,
    ir.BlockSet: blocks.set_block,
    ir.IncludeEnsure: blocks.ensure_include,
    ir.TargetSet: rules.set_rule,
    ir.TargetAppend: rules.append,
    ir.TargetRemove: rules.remove,
    ir.TargetRename: rules.rename,
}
_TEXT: dict[type[ir.TextOp], Callable[[bytes, Any], bytes]] = {
    ir.LineRemove: text.remove_line,
    ir.LineInsertAfter: text.insert_after,
    ir.ReplaceOnce: text.replace_once,
}
_TAKEN_UPSTREAM = diagnose(
    Code.W_LINT_PATCH_UPSTREAM,
    "upstream has this patch's change, or some of it",
    "delete the patch, or those hunks",
)


class Remark(msgspec.Struct, frozen=True, array_like=True):
    """What became of a step that did not simply apply."""

    step: int
    status: Literal["applied", "skipped", "failed"]
    diagnostic: Diagnostic | None
    absent: bytes | None = None  # the file that the step wanted of the overlay directory


def apply_steps(
    steps: Sequence[ir.Step], port: Folder, overlay: Folder, lints: bool = False
) -> list[Remark]:
    """Apply the steps to `port`, and return a remark for each failure, skip and warning.

    Warnings whose level a workspace may set are left out, unless `lints` is true.
    """
    remarks = []
    for index, step in enumerate(steps):
        port.step = step
        try:
            for warning in _apply(step, port, overlay):
                if lints or not has_level(warning.code):
                    remarks.append(Remark(index, "applied", _about(step, warning)))
        except Missing as missing:
            remarks.append(_remark_on_missing(index, step, missing))
        except Problem as problem:
            remarks.append(Remark(index, "failed", _about(step, problem.diagnostic)))
            if lints and isinstance(problem, PatchFailed) and problem.is_upstream:
                remarks.append(Remark(index, "applied", _TAKEN_UPSTREAM))
    return remarks


def paths_read(steps: Sequence[ir.Step], overlay: Folder) -> Iterator[bytes]:
    """Yield each path of the port that the steps may read, so that all can be fetched at once."""
    for step in steps:
        names = []
        if isinstance(step, ir.MkOp | ir.TextOp):
            names = [step.file]
        elif isinstance(step, ir.FileCopy):
            names = [step.src]
        elif isinstance(step, ir.PatchApply):
            from recipes.ops.patch import paths_wanted

            with suppress(Problem):  # reported when the step runs
                names = paths_wanted(overlay.read(step.path))
        yield from filter(None, map(ir.clean_path, names))


def _apply(step: ir.Step, port: Folder, overlay: Folder) -> list[Diagnostic]:
    match step:
        case ir.MkOp():
            port.edit(step.file, lambda data: _MK[type(step)](_editor(port, data), step))
        case ir.TextOp():
            old = port.read(step.file)
            port.edit(step.file, lambda data: _TEXT[type(step)](data, step))
            if isinstance(step, ir.ReplaceOnce):
                return text.unreplaced(old, step)
        case ir.FileCopy() | ir.FileMaterialize():
            port.resolve(step.dst)  # a bad path is an error even if there is nothing to copy
            source = port if isinstance(step, ir.FileCopy) else overlay
            port.place(step.dst, source.entry(step.src))
        case ir.FileRemove():
            port.remove(step.path)
        case ir.Purge():
            for path in port.below(ir.clean_path(step.path) or port.resolve(step.path)):
                port.remove(path)
        case ir.PatchApply():
            from recipes.ops.patch import apply_patch  # few ports need it, and it is slow to load

            return apply_patch(port, overlay.read(step.path))
    return []


def _editor(port: Folder, data: bytes) -> Editor:
    port.parsed = editor = Editor(data, port.parsed)
    return editor


def _remark_on_missing(index: int, step: ir.Step, failure: Missing) -> Remark:
    """Return the remark for a step whose subject is missing, as its `on-missing` directs."""
    if step.on_missing == "noop":
        return Remark(index, "skipped", None)
    absent, missing = ir.overlay_source(step), _about(step, failure.with_suggestion())
    for path in ir.patterns(step):
        missing = msgspec.structs.replace(missing, remedy="; ".join(ir.no_patterns(path)))
    if step.on_missing == "warn":
        warning = diagnose(Code.W_APPLY_ON_MISSING_WARN, missing.message, missing.remedy)
        return Remark(index, "skipped", warning, absent)
    return Remark(index, "failed", missing, absent)


def _about(step: ir.Step, diagnostic: Diagnostic) -> Diagnostic:
    """Return the diagnostic with the step's file named in its message, if it is not yet."""
    if isinstance(step, ir.MkOp | ir.TextOp):
        subject = step.file
    elif isinstance(step, ir.PatchApply):
        subject = step.path
    else:
        return diagnostic
    if f"`{show(subject)}`" in diagnostic.message:
        return diagnostic
    return msgspec.structs.replace(diagnostic, message=f"{show(subject)}: {diagnostic.message}")
