"""`compose`: building the tree, or some ports of it, and writing them to the output directory."""

import os
from functools import partial

from coordinator import api
from coordinator.app.absence import explain_absence, is_masked, require_recipe
from coordinator.app.catalog import unused_hooks
from coordinator.app.commands import compose_output as destination
from coordinator.app.commands.compose_pin import settle_pin
from coordinator.app.report import deduplicated, describe_change, gather, make_report
from coordinator.app.session import Session
from coordinator.app.verify import add_verdict, force_and_verify
from coordinator.output.directory import OutputDirectory, Written
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.labels import SUBTREE, Label
from protocol.objects import EMPTY_TREE, Node, directory
from recipes.report import Findings
from store.traces import Deep

_MANY_RECIPES = 10_000
_NO_FRAMEWORK = diagnose(
    Code.W_COMPOSE_NO_FRAMEWORK,
    "the output has no `Mk`, so no port in it can be built: --origin writes only the ports named",
    "compose once without --origin, or add --with-deps",
)


async def compose(session: Session, request: api.Compose, warnings: list[Diagnostic]) -> api.Report:
    if request.output is None:
        return await _compose(session, request, None, warnings)
    output = session.output(request.output)
    try:
        if not request.dry_run:
            output.check_writable()
        # Claim the output before reading the roots, so that whoever writes last has read last.
        await in_thread(session.progress, partial(output.claim, request.replace_output, False))
        return await _compose(session, request, output, warnings)
    finally:
        output.release()


async def read_ahead(session: Session, request: api.Compose) -> None:
    """Read what composing would, and do no more."""
    await _read(session, request, session.output(request.output) if request.output else None)


async def _read(
    session: Session, request: api.Compose, output: OutputDirectory | None
) -> list[Label]:
    labels = [Label(origin, branch=request.branch) for origin in request.origins]
    for label in labels:
        require_recipe(session, label)
    scan = [partial(output.look, b"")] if output and not labels else []
    labels = labels or [Label(b"", SUBTREE, branch=request.branch)]
    await session.read(labels, *scan)
    return labels


async def _compose(
    session: Session,
    request: api.Compose,
    output: OutputDirectory | None,
    warnings: list[Diagnostic],
) -> api.Report:
    branch = request.branch
    labels = await _read(session, request, output)
    await force_and_verify(session, request)
    if request.with_deps:
        nodes, findings = await _with_deps(session, request, labels)
    else:
        built = await session.build(labels)
        findings = gather(session, labels, built, request.prune_stale_overlays)
        nodes = _by_path(labels, built)
    for label in labels:
        if nodes[label.path] is None and label.path not in findings.failed:
            _check_absence(session, label, findings, output)
    result = destination.with_lists(session.store, None, nodes)

    written = Written([], [])
    kept: list[bytes] = []
    has_errors = findings.has_errors or bool(session.resolver.work.different)
    if output and not (request.strict and has_errors):
        if not request.is_round:  # show the diagnostics now, before the slow writing
            session.progress.messages.extend(deduplicated([d for _, d in findings.diagnostics]))
        if len(session.resolver.work.ran) > _MANY_RECIPES:  # much writing will follow
            session.pool.end_idle_workers()
        deliver = partial(_deliver, session, request, output, nodes, findings)
        written, kept = await in_thread(session.progress, deliver)
    tree = result.tree if result else EMPTY_TREE
    report = make_report(session, branch, tree, findings, [written], warnings + written.warnings)
    report.kept = list(map(show, kept))
    report.dry_run = request.dry_run
    if request.dry_run:
        report.changes = list(map(describe_change, written.changes))
    if request.origins and not request.with_deps and _lacks_framework(request.output):
        report.add(_NO_FRAMEWORK)
    if request.verify:
        add_verdict(session, request.verify, report)
    if workspace := session.setup.workspace:
        settle_pin(session, report, may_pin=not (request.origins or request.dry_run))
        if not request.origins:
            for warning in unused_hooks(workspace, session.inputs(branch)):
                report.add(warning)
    return report


def _lacks_framework(output: bytes | None) -> bool:
    return output is not None and not os.path.isdir(os.path.join(output, b"Mk"))


def _by_path(labels: list[Label], built: list[Deep]) -> dict[bytes, Node | None]:
    return {label.path: directory(d.outcome.tree) for label, d in zip(labels, built, strict=True)}


async def _with_deps(
    session: Session, request: api.Compose, ports: list[Label]
) -> tuple[dict[bytes, Node | None], Findings]:
    """Build the ports, and all that a tree must hold for them. Return the nodes by path."""
    from coordinator.app.commands.compose_deps import closure_of

    closure = await closure_of(session, ports)
    labels, count = [*closure.labels, *closure.top_files], len(closure.labels)
    built = await session.build(labels)
    findings = gather(session, labels, built, request.prune_stale_overlays)
    known = {found for _, found in findings.diagnostics}
    findings.diagnostics += [("finalize_tree", d) for d in closure.diagnostics if d not in known]
    top = session.store.trees.merge(filter(None, (deep.outcome.tree for deep in built[count:])))
    return {**_by_path(closure.labels, built[:count]), **top, **closure.loose}, findings


def _deliver(
    session: Session,
    request: api.Compose,
    output: OutputDirectory,
    nodes: dict[bytes, Node | None],
    findings: Findings,
) -> tuple[Written, list[bytes]]:
    """Write the output. Return what was written, and the failed units that it kept."""
    output.claim(request.replace_output, create=not request.dry_run)
    if request.origins:
        goal = destination.some_ports(session.store, nodes, findings.failed, output)
    else:
        goal = destination.whole_tree(session, request.branch, nodes[b""], findings.failed, output)
    kept = goal.kept if b"" in goal.wanted else []
    return output.write(goal.wanted, kept, session.content, request.dry_run), goal.kept


def _check_absence(
    session: Session, label: Label, findings: Findings, output: OutputDirectory | None
) -> None:
    """Raise a `Problem` for an `--origin` that is no port, unless it is masked or to be removed."""
    if is_masked(label.path, findings):
        return
    present = output.look(label.path) if output else None
    if present and present.is_tree:
        session.check_upstream(label.branch)
    elif not findings.explains(label.path):
        raise explain_absence(session, label, findings)
