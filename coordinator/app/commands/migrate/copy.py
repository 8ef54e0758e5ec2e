"""`migrate copy`: giving a port a rebased copy of another port's overlay."""

from dataclasses import replace

from coordinator import api
from coordinator.app.commands.rebase import Rebasing
from coordinator.app.repair.workbench import Workbench
from coordinator.app.session import Session
from protocol.diagnostics import Code, Diagnostic, Problem, show
from recipes.repair import Choice, Effort, LoadedOverlay, Move, Walk, Witness, is_plain, shared


async def copy(session: Session, request: api.Copy, warnings: list[Diagnostic]) -> api.Proposed:
    """Propose the copy. One with a conflict is proposed too, for `edit` to start from."""
    bench, names = Workbench(session, request.branch), (request.source, request.destination)
    loaded, others = await bench.load(names), await bench.load_others(names)
    old, new = (loaded[name] for name in names)
    _require_copyable(bench, old, new)
    if blocked := await bench.failing_framework():
        raise Problem(Code.E_EVALUATION_BLOCKED, blocked.message, blocked.remedy)
    move = Move(old, new, others[old.name], others[new.name], is_copy=True)
    await Rebasing(bench, None).repair([], {new.name: move})
    if not bench.draft.result.origins:
        earlier = [replace(move.overlay, upstream=old.upstream)]
        walk = Walk(move.overlay, Effort.TIDY, earlier, Witness.PERSON)
        if walk.unsettled:
            files = shared(move.overlay, walk.revision)
            choice = Choice(move.overlay.with_files(files), walk.revision.mends)
        else:  # bmake has refused what the walk would do
            choice = Choice(move.overlay, [])
        bench.take(move.completed(choice))
    if overridden := ", ".join(map(show, move.overridden())):
        bench.leave(new.name, "it sets what differs between the two ports", overridden)
    return bench.answer(warnings)


def _require_copyable(bench: Workbench, old: LoadedOverlay, new: LoadedOverlay) -> None:
    source, destination = show(old.name), show(new.name)
    if old.errors:
        raise Problem.of(old.errors[0])
    if is_plain(old.files):
        why, remedy = f"{source} has no overlay to copy", "name the patched port first"
    elif not old.is_of_changes:
        why = f"the overlay of {source} is a mask, a lock or a dport, and has nothing to rebase"
        remedy = f"write the overlay of {destination} by hand"
    elif not new.upstream:
        why, remedy = f"upstream has no {destination} on {new.branch}", "check it, and --target"
    elif not is_plain(new.files) or bench.is_replaced(new.name):
        why = f"{destination} has an overlay or a hook of its own"
        remedy = f"delete that, or change it with `dports edit {destination}`"
    else:
        return
    raise Problem(Code.E_USAGE, why, remedy)
