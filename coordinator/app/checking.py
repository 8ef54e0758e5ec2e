"""`check`: all that is wrong, with the levels that the workspace gives it."""

from collections.abc import Mapping
from functools import partial

from msgspec.structs import replace

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.affected import Includers, changed_overlays, source_makefiles
from coordinator.app.catalog import unused_hooks
from coordinator.app.reporting import gather, make_report
from coordinator.app.session import Session
from coordinator.tasks import in_thread
from protocol.diagnostics import Diagnostic, is_advice
from protocol.labels import SUBTREE, Label
from protocol.objects import within
from recipes import keys
from recipes.policy import layout
from recipes.tree import OVERLAYS, UPSTREAM, top_files


async def check(session: Session, request: api.Check, warnings: list[Diagnostic]) -> api.Report:
    branch = request.target
    subjects = await _subjects(session, request)
    labels = [_of(label, keys.CHECK) for label in subjects]
    is_whole = any(not label.path for label in subjects)
    shared = [*map(Label, layout().framework), *top_files()] if is_whole else [Label(b"Mk")]
    labels += [label.on(branch) for label in shared]
    await session.read(labels)
    findings = gather(session, labels, await session.build(labels), request.prune_stale_overlays)
    inputs = session.inputs(branch)
    for label in request.labels:
        if label.path and not any(inputs.source(top + label.path) for top in (UPSTREAM, OVERLAYS)):
            raise explain_absence(session, label, findings)
    levelled = ((stage, _at_level(found, request.levels)) for stage, found in findings.diagnostics)
    findings.diagnostics = [(stage, found) for stage, found in levelled if found]
    findings.recount()
    hooks = unused_hooks(session.setup.workspace, inputs) if is_whole else ()
    return make_report(session, branch, None, findings, [], [*warnings, *hooks])


async def _subjects(session: Session, request: api.Check) -> list[Label]:
    branch = request.target
    everything = [Label(b"", SUBTREE, branch=branch)]
    for label in request.labels:
        require_recipe(session, label)
    named = request.labels or everything
    if request.changed_since is None:
        return named
    await session.read(everything)
    origins = await in_thread(session.progress, partial(_affected, session, request))
    if origins is None:
        return named
    ports = (Label(origin, branch=branch) for origin in sorted(origins))
    return [port for port in ports if any(within(port.path, label.path) for label in named)]


def _affected(session: Session, request: api.Check) -> set[bytes] | None:
    changed = changed_overlays(session, request.target, request.changed_since or b"")
    if not changed:
        return None if changed is None else set()
    return {*changed, *Includers(session, source_makefiles(session, request.target)).of(changed)}


def _of(label: Label, product: str) -> Label:
    return replace(label, product=f"{label.product}:{product}" if label.product else product)


def _at_level(found: Diagnostic, levels: Mapping[str, api.Level]) -> Diagnostic | None:
    category = (found.origin or "").partition("/")[0]
    names = (f"{category}.{found.code}", f"{category}.all", found.code, "all")
    for name in names if is_advice(found.code) else ():
        if level := levels.get(name):
            return None if level == "off" else replace(found, severity=level)
    return found
