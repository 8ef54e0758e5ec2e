"""`migrate suggest`: each way of writing the edits is composed, until one gives the edited copy."""

import re
from contextlib import suppress
from functools import partial

import msgspec

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.proposals import Draft, files_at, loaded
from coordinator.app.report import gather
from coordinator.app.session import Session
from coordinator.runtime.tasks import in_thread
from coordinator.snapshots.scan import Scanner
from coordinator.workspace.lockfile import read_pins
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, quote, show
from protocol.labels import Label
from protocol.objects import directory
from recipes.compose import MAKEFILE
from recipes.migrate import (
    ANY,
    DOPS,
    TYPED_FILES,
    FileMaterialize,
    Files,
    OverlayDirectory,
    PresentOverlay,
    Quarter,
    Suggestion,
    differing,
    line_end,
    statement_of,
    word,
)
from recipes.policy import policy
from recipes.report import Findings

_NESTED_COPY = re.compile(rb"[0-9a-f]{64}/Makefile")  # what a second `cp -R` leaves
_LEFTOVERS = (b".orig", b".rej", b"~", b".swp")  # of patch, and of editors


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
    files = loaded(session, files_at(session, draft.overlay.node(home[:-1])))
    head, installs = _read_overlay(session, label, files)
    is_scoped = request.scoped or Quarter(list(files), files.__getitem__).knows(label.branch)
    with session.varied(workspace=_without_rewrites(session.setup)) as raw:
        unrewritten, _ = await _compose(raw, label)  # which is what ops work on
    for before, whole in ((port, False), (unrewritten, False), (port, True)):
        for scope in (label.branch,) if is_scoped else (ANY, label.branch):
            made = Suggestion(
                before, wanted, PresentOverlay(files, installs), request.respace, whole, scope
            )
            draft.files = {home + path: file for path, file in made.files.items()}
            draft.rewrite(home + DOPS, made.appended_to(head))
            with draft.tried() as trial:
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
    files = loaded(session, files_at(session, directory(built[0].outcome.tree)))
    return files, gather(session, [label], built, prune_stale=False)


async def _breaks_another(session: Session, trial: Session, label: Label) -> bool:
    """Of the targets that the lock file pins."""
    workspace = session.setup.workspace
    for branch in sorted(read_pins(workspace.root).keys() - {label.branch}) if workspace else ():
        with suppress(Problem):  # the clone may lack it
            was, now = [(await _compose(each, label.on(branch)))[1] for each in (session, trial)]
            if now.has_errors and not was.has_errors:
                session.progress.messages.append(
                    f"scoped to {label.branch}: they would fail on {branch}"
                )
                return True
    return False


def _edited_copy(session: Session, folder: bytes, port: Files) -> Files:
    nodes = files_at(session, Scanner(session.store, folder, session.progress, keep=True).node(b""))
    if MAKEFILE not in nodes:
        message = f"{show(folder)} has no Makefile, so it is no copy of a port"
        raise Problem(
            Code.E_USAGE, message, "copy what `dports build ORIGIN` prints, and edit that"
        )
    for path in (path for path in nodes if _NESTED_COPY.fullmatch(path)):
        message = f"{show(folder)} holds a second copy of the port, in {show(path[:8])}..."
        raise Problem(Code.E_USAGE, message, "remove that directory")
    files = loaded(
        session, {p: n for p, n in nodes.items() if p in port or not p.endswith(_LEFTOVERS)}
    )
    for path in sorted(files.keys() & port.keys()):
        if line_end(files[path].data) == b"\r\n" != line_end(port[path].data):
            message = f"{quote(path)} in {show(folder)} was saved with CRLF line ends"
            raise Problem(Code.E_USAGE, message, "save it with LF, as the port has it")
    return files


def _read_overlay(session: Session, label: Label, files: Files) -> tuple[bytes, dict[bytes, bytes]]:
    """The text of overlay.dops to add to, and the file that is copied to each path of the port."""
    texts = {path: files[path].data for path in TYPED_FILES if path in files}
    overlay, workspace = OverlayDirectory(label.path, list(files), texts), session.setup.workspace
    overlay.lower(label.branch, policy(workspace.policy if workspace else b"").flat_payload)
    copies = (step for step in overlay.steps if isinstance(step, FileMaterialize))
    dops = texts[DOPS] if DOPS in texts else _new_dops(label, overlay, files)
    return dops, {step.dst: step.src for step in copies}


def _new_dops(label: Label, overlay: OverlayDirectory, files: Files) -> bytes:
    """It must not put another kind of overlay, or its payload, out of use."""
    if overlay.facts.mode == "dops":
        message = "the overlay's ops are in overlay.toml, and these would be in overlay.dops"
        raise Problem(Code.E_MIGRATE, message, "write the overlay as overlay.dops first")
    others = (path for path in files if path.startswith((b"diffs/", b"Makefile.DragonFly")))
    if overlay.facts.type != "port" or any(others):
        remedy = f"run `dports migrate convert {show(label.path)} --write` first"
        raise Problem(Code.E_MIGRATE, f"{show(label.path)} has a legacy overlay", remedy)
    return b"".join([b"port %b\n" % word(label.path), *map(statement_of, overlay.payload_ops())])


def _without_rewrites(setup: api.Setup) -> api.Workspace:
    workspace = setup.workspace or api.Workspace(setup.delta_root)
    keys = msgspec.json.decode(workspace.policy or b"{}") | {"rewrite": []}
    return msgspec.structs.replace(workspace, policy=msgspec.json.encode(keys))
