"""`migrate suggest`: each way of writing the edits is composed, until one gives the edited copy."""

from functools import partial

import msgspec

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.proposing import Draft, files_at, loaded
from coordinator.app.reporting import gather
from coordinator.app.session import Session
from coordinator.sources.scan import Scanner
from coordinator.tasks import in_thread
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, quote, show
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Kind, directory
from recipes import ir
from recipes.migrating.quarters import Quarter
from recipes.migrating.suggest import Files, Suggestion, differing
from recipes.overlay import DOPS, TYPED_FILES, OverlayDirectory
from recipes.port import MAKEFILE
from recipes.report import Findings

_LEFTOVERS = (b".orig", b".rej", b"~", b".swp")  # of patch, and of editors


async def suggest(session: Session, request: api.Suggest, warnings: list[Diagnostic]) -> api.Answer:
    require_recipe(session, label := Label(request.origin, branch=request.target))
    port, findings = await _compose(session, label)
    draft, home = Draft(session, label.branch), b"ports/%b/" % label.path
    if findings.has_errors:
        return draft.answer([*warnings, *(found for _, found in findings.diagnostics)])
    if not port:
        raise explain_absence(session, label, findings)
    wanted = await in_thread(session.progress, partial(_edited_copy, session, request.folder, port))
    if not differing(port, wanted, request.respace):
        return draft.answer(warnings)
    files = loaded(session, files_at(session, draft.overlay.node(home[:-1])))
    head = _dops_of(label, files)
    scope = label.branch if Quarter(list(files), files.__getitem__).knows(label.branch) else ir.ANY
    with session.varied(workspace=_without_rewrites(session.setup)) as raw:
        unrewritten, _ = await _compose(raw, label)  # which is what ops work on
    for before, whole in ((port, False), (unrewritten, False), (port, True)):
        made = Suggestion(before, wanted, files, request.respace, whole)
        draft.files = {home + path: file for path, file in made.files.items()}
        draft.files[home + DOPS] = NewFile(Kind.FILE, made.appended_to(head, label.path, scope))
        with draft.tried() as trial:
            result, _ = await _compose(trial, label)
        if not (wrong := differing(result, wanted, request.respace)):
            draft.result.origins = [show(label.path)]
            return draft.answer(warnings)
    message = f"no ops give {quote(wrong[0])} as it is in {show(request.folder)}"
    remedy = (
        "the rewrite rules (amd64 to x86_64) or a hook change it afterwards; write it as they would"
    )
    return draft.answer([*warnings, diagnose(Code.E_MIGRATE, message, remedy)])


async def _compose(session: Session, label: Label) -> tuple[Files, Findings]:
    await session.read([label])
    built = await session.resolver.resolve([label])
    files = loaded(session, files_at(session, directory(built[0].outcome.tree)))
    return files, gather(session, [label], built, prune_stale=False)


def _edited_copy(session: Session, folder: bytes, port: Files) -> Files:
    nodes = files_at(session, Scanner(session.store, folder, session.progress, keep=True).node(b""))
    if MAKEFILE not in nodes:
        message = f"{show(folder)} has no Makefile, so it is no copy of a port"
        raise Problem(
            Code.E_USAGE, message, "copy what `dports build ORIGIN` prints, and edit that"
        )
    return loaded(
        session, {p: n for p, n in nodes.items() if p in port or not p.endswith(_LEFTOVERS)}
    )


def _dops_of(label: Label, files: Files) -> bytes | None:
    """The text to add to. A new overlay.dops must not put another kind of overlay out of use."""
    if DOPS in files:
        return files[DOPS].data
    texts = {path: files[path].data for path in TYPED_FILES if path in files}
    overlay = OverlayDirectory(label.path, list(files), texts)
    overlay.lower(label.branch)
    if overlay.facts.mode == "dops":
        message = "the overlay's ops are in overlay.toml, and these would be in overlay.dops"
        raise Problem(Code.E_MIGRATE, message, "write the overlay as overlay.dops first")
    others = (path for path in files if path.startswith((b"diffs/", b"Makefile.DragonFly")))
    if overlay.facts.type != "port" or any(others):
        remedy = f"run `dports migrate convert {show(label.path)} --write` first"
        raise Problem(Code.E_MIGRATE, f"{show(label.path)} has a legacy overlay", remedy)
    return None


def _without_rewrites(setup: api.Setup) -> api.Workspace:
    workspace = setup.workspace or api.Workspace(setup.delta_root)
    policy = msgspec.json.decode(workspace.policy or b"{}") | {"rewrite": []}
    return msgspec.structs.replace(workspace, policy=msgspec.json.encode(policy))
