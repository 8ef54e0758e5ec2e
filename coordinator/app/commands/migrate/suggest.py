"""`migrate suggest`: each way of writing the edits is composed, until one gives the edited copy."""

import re
from contextlib import suppress
from functools import partial

import msgspec

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.proposals import Draft, files_at, read_files
from coordinator.app.repair.work_directory import is_leftover
from coordinator.app.report import gather
from coordinator.app.session import Session
from coordinator.runtime.tasks import in_thread
from coordinator.snapshots.scan import Scanner
from coordinator.workspace.lockfile import read_pins
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, quote, show
from protocol.labels import Label
from protocol.objects import directory
from recipes.compose import MAKEFILE
from recipes.migrate import ANY, DOPS, Files, Quarter, Suggestion, differing, line_end, overlay_of
from recipes.policy import policy
from recipes.report import Findings

_NESTED_COPY = re.compile(rb"[0-9a-f]{64}/Makefile")  # what a second `cp -R` leaves


async def suggest(
    session: Session, request: api.Suggest, warnings: list[Diagnostic]
) -> api.Proposed:
    require_recipe(session, label := Label(request.origin, branch=request.branch))
    port, findings = await _compose(session, label)
    draft, home = Draft(session, label.branch), b"ports/%b/" % label.path
    if findings.has_errors:
        return draft.answer([*warnings, *(found for _, found in findings.diagnostics)])
    if not port:
        raise explain_absence(session, label, findings)
    wanted = await in_thread(session.progress, partial(_edited_copy, session, request.folder, port))
    if not differing(port, wanted, request.respace):
        return draft.answer(warnings)
    files = read_files(session, files_at(session, draft.overlay.node(home[:-1])))
    workspace = session.setup.workspace
    present = overlay_of(label, files, policy(workspace.policy if workspace else b"").flat_payload)
    is_scoped = request.scoped or Quarter(list(files), files.__getitem__).knows(label.branch)
    with session.varied(workspace=_without_rewrites(session.setup)) as raw:
        unrewritten, _ = await _compose(raw, label)  # ops see the port before the rewrite rules
    for before, whole in ((port, False), (unrewritten, False), (port, True)):
        for scope in (label.branch,) if is_scoped else (ANY, label.branch):
            made = Suggestion(before, wanted, present, request.respace, whole, scope)
            draft.files = {home + path: file for path, file in made.files.items()}
            draft.rewrite(home + DOPS, made.appended_to(present.dops))
            with draft.trial_session() as trial:
                result, _ = await _compose(trial, label)
                if wrong := differing(result, wanted, request.respace):
                    break
                if scope != ANY or not await _breaks_another(session, trial, label):
                    draft.result.origins = [show(label.path)]
                    return draft.answer(warnings)
    message = f"no ops give {quote(wrong[0])} as it is in {show(request.folder)}"
    remedy = (
        "the rewrite rules (amd64 to x86_64) or a hook change it afterwards; write it as they would"
    )
    return draft.answer([*warnings, diagnose(Code.E_MIGRATE, message, remedy)])


async def _compose(session: Session, label: Label) -> tuple[Files, Findings]:
    await session.read([label])
    built = await session.resolve([label])
    files = read_files(session, files_at(session, directory(built[0].outcome.tree)))
    return files, gather(session, [label], built)


async def _breaks_another(session: Session, trial: Session, label: Label) -> bool:
    """Return whether the trial's overlay makes the port fail on another pinned branch."""
    workspace = session.setup.workspace
    for branch in sorted(read_pins(workspace.root).keys() - {label.branch}) if workspace else ():
        with suppress(Problem):  # the clone may lack it
            was, now = [(await _compose(each, label.on(branch)))[1] for each in (session, trial)]
            if now.has_errors and not was.has_errors:
                message = f"scoped to {label.branch}: they would fail on {branch}"
                session.progress.messages.append(message)
                return True
    return False


def _edited_copy(session: Session, folder: bytes, port: Files) -> Files:
    """Read the user's edited copy of a port, without the backups that tools leave in it."""
    nodes = files_at(session, Scanner(session.store, folder, session.progress, keep=True).node(b""))
    if MAKEFILE not in nodes:
        message = f"{show(folder)} has no Makefile, so it is no copy of a port"
        remedy = "copy what `dports build ORIGIN` prints, and edit that"
        raise Problem(Code.E_USAGE, message, remedy)
    if nested := next(filter(_NESTED_COPY.fullmatch, nodes), None):
        message = f"{show(folder)} holds a second copy of the port, in {show(nested[:8])}..."
        raise Problem(Code.E_USAGE, message, "remove that directory")
    nodes = {p: node for p, node in nodes.items() if p in port or not is_leftover(p)}
    files = read_files(session, nodes)
    for path in sorted(files.keys() & port.keys()):
        if line_end(files[path].data) == b"\r\n" != line_end(port[path].data):
            message = f"{quote(path)} in {show(folder)} was saved with CRLF line ends"
            raise Problem(Code.E_USAGE, message, "save it with LF, as the port has it")
    return files


def _without_rewrites(setup: api.Setup) -> api.Workspace:
    workspace = setup.workspace or api.Workspace(setup.delta_root)
    keys = msgspec.json.decode(workspace.policy or b"{}") | {"rewrite": []}
    return msgspec.structs.replace(workspace, policy=msgspec.json.encode(keys))
