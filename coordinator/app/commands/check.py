"""`check`: finding all that is wrong, at the severities that the workspace's lint levels give."""

from collections.abc import Iterator, Mapping
from itertools import compress

from msgspec import UNSET
from msgspec.structs import replace

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.catalog import unused_hooks
from coordinator.app.commands.check_filters import are_new, as_known, at_level, is_selected
from coordinator.app.commands.check_since import ports_to_check
from coordinator.app.report import gather, make_report
from coordinator.app.session import Session
from coordinator.engine.inputs import Inputs
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.labels import SUBTREE, Label
from protocol.objects import within
from recipes import keys
from recipes.compose import OVERLAYS, UPSTREAM, top_files
from recipes.policy import layout
from recipes.report import Findings
from recipes.shards import Shard


async def check(session: Session, request: api.Check, warnings: list[Diagnostic]) -> api.Report:
    branch, inputs = request.branch, session.inputs(request.branch)
    findings, is_whole = await reported(session, request)
    warnings = [*warnings, *_unused_levels(request.levels, inputs)]
    if is_whole:
        warnings += unused_hooks(session.setup.workspace, inputs)
    report = make_report(session, branch, None, findings, [], warnings)
    report.ok &= not (request.fails_on_warnings and findings.diagnostics)
    report.shard = session.setup.config.get(keys.SHARD, UNSET)
    if request.select or request.ignore or request.baseline is not None:
        report.left_out = findings.left_out
    if request.lists_known:
        report.known = sorted(as_known(session, branch, (each for _, each in findings.diagnostics)))
    if request.has_details:
        from coordinator.app.commands.check_details import details_of

        report.details = await details_of(session, branch, findings.failed)
    return report


async def reported(session: Session, request: api.Check) -> tuple[Findings, bool]:
    """Return the findings that a request wants, and whether they are those of the whole tree."""
    branch, shard = request.branch, Shard.parse(session.setup.config.get(keys.SHARD))
    subjects = await _subjects(session, request)
    subjects = [each for each in subjects if b"/" not in each.path or shard.has(each.path)]
    findings = await survey(session, branch, request.labels, subjects, request.prune_stale_overlays)
    levelled = ((section, at_level(each, request.levels)) for section, each in findings.diagnostics)
    found = [(section, each) for section, each in levelled if each]
    kept = [(section, each) for section, each in found if is_selected(each, request)]
    if request.baseline:
        known = as_known(session, branch, (each for _, each in kept))
        kept = list(compress(kept, are_new(known, request.baseline)))
    findings.diagnostics, findings.left_out = kept, len(found) - len(kept)
    findings.recount()
    return findings, any(not label.path for label in subjects)


async def survey(
    session: Session,
    branch: str,
    named: list[Label],
    subjects: list[Label],
    prune_stale: bool = False,
) -> Findings:
    """Check these subjects and the framework. Raise a `Problem` if a `named` one is absent."""
    for label in named:
        require_recipe(session, label)
    labels = [_with_product(label, keys.CHECK) for label in subjects]
    is_whole = any(not label.path for label in subjects)
    labels += [each.on(branch) for each in (_top_level_targets() if is_whole else [Label(b"Mk")])]
    await session.read(labels)
    findings = gather(session, labels, await session.build(labels), prune_stale)
    inputs = session.inputs(branch)
    for label in named:
        if label.path and not any(inputs.source(top + label.path) for top in (UPSTREAM, OVERLAYS)):
            raise explain_absence(session, label, findings)
    return findings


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
