"""`check`: finding all that is wrong, at the severities that the workspace's lint levels give."""

from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.catalog import unused_hooks
from coordinator.app.commands.check_since import ports_to_check
from coordinator.app.report import gather, make_report
from coordinator.app.session import Session
from coordinator.engine.inputs import Inputs
from protocol.diagnostics import Code, Diagnostic, diagnose, has_level, show
from protocol.labels import SUBTREE, Label
from protocol.objects import within
from recipes import keys
from recipes.compose import OVERLAYS, UPSTREAM, top_files
from recipes.policy import layout


async def check(session: Session, request: api.Check, warnings: list[Diagnostic]) -> api.Report:
    branch = request.branch
    subjects = await _subjects(session, request)
    labels = [_with_product(label, keys.CHECK) for label in subjects]
    is_whole = any(not label.path for label in subjects)
    shared = _top_level_targets() if is_whole else [Label(b"Mk")]
    labels += [label.on(branch) for label in shared]
    await session.read(labels)
    findings = gather(session, labels, await session.build(labels), request.prune_stale_overlays)
    inputs = session.inputs(branch)
    for label in request.labels:
        if label.path and not any(inputs.source(top + label.path) for top in (UPSTREAM, OVERLAYS)):
            raise explain_absence(session, label, findings)
    levelled = ((section, _at_level(d, request.levels)) for section, d in findings.diagnostics)
    findings.diagnostics = [(section, found) for section, found in levelled if found]
    findings.recount()
    warnings = [*warnings, *_unused_levels(request.levels, inputs)]
    if is_whole:
        warnings += unused_hooks(session.setup.workspace, inputs)
    return make_report(session, branch, None, findings, [], warnings)


def _top_level_targets() -> list[Label]:
    """Return the targets at the top of the tree. Those that `special/` changes have lints too."""
    accounts, *logs = top_files()
    return [*(Label(path, keys.CHECK) for path in (*layout().framework, accounts.path)), *logs]


def _unused_levels(levels: Mapping[str, api.Level], inputs: Inputs) -> Iterator[Diagnostic]:
    for scope in sorted({name.rpartition(".")[0] for name in levels} - {""}):
        if not any(inputs.source(top + scope.encode()) for top in (UPSTREAM, OVERLAYS)):
            message = f"the workspace has lint levels for `{show(scope)}`, which is not in the tree"
            yield diagnose(Code.W_SEM_UNKNOWN_NAME, message, "name a category, or an origin")


async def _subjects(session: Session, request: api.Check) -> list[Label]:
    """Return the ports and categories to check, narrowed by --changed-since if it was given."""
    branch = request.branch
    everything = [Label(b"", SUBTREE, branch=branch)]
    for label in request.labels:
        require_recipe(session, label)
    named = request.labels or everything
    if request.changed_since is None:
        return named
    await session.read(everything)
    origins = await ports_to_check(session, branch, request.changed_since)
    if origins is None:
        return named
    ports = (Label(origin, branch=branch) for origin in sorted(origins))
    return [port for port in ports if any(within(port.path, label.path) for label in named)]


def _with_product(label: Label, product: str) -> Label:
    return replace(label, product=f"{label.product}:{product}" if label.product else product)


def _at_level(found: Diagnostic, levels: Mapping[str, api.Level]) -> Diagnostic | None:
    """Return the diagnostic at the most specific level that is set for it, or None if "off"."""
    origin = found.origin or ""
    scopes = (f"{origin}.", f"{origin.partition('/')[0]}.", "")
    names = [scope + code for scope in scopes for code in (found.code, "all")]
    for name in names if has_level(found.code) else ():
        if level := levels.get(name):
            return None if level == "off" else replace(found, severity=level)
    return found
