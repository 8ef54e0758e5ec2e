"""`build`: resolving some targets, and writing each as a directory of the tree cache."""

from functools import partial

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.report import gather, make_report
from coordinator.app.session import Session
from coordinator.app.verify import add_verdict, force_and_verify
from coordinator.output.tree_cache import materialize
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import Diagnostic, show
from recipes.report import unit_of


async def build(session: Session, request: api.Build, warnings: list[Diagnostic]) -> api.Report:
    labels = request.labels
    for label in labels:
        require_recipe(session, label)
    await session.read(labels)
    await force_and_verify(session, request)
    built = await session.build(labels)
    findings = gather(session, labels, built)
    for label, deep in zip(labels, built, strict=True):
        if deep.outcome.tree is None and not findings.explains(unit_of(label)):
            raise explain_absence(session, label, findings)
    results, written = [], []
    for label, deep in zip(labels, built, strict=True):
        result = api.Built(str(label), None, None)
        if tree := deep.outcome.tree:
            fill = partial(materialize, session.store, session.content, tree, session.progress)
            path, made = await in_thread(session.progress, fill)
            result.tree, result.path = tree.hex(), show(path)
            written.append(made)
        results.append(result)
    branch, first_tree = labels[0].branch, built[0].outcome.tree
    report = make_report(session, branch, first_tree, findings, written, warnings)
    report.built = results
    if request.verify:
        add_verdict(session, request.verify, report)
    report.output_path = results[0].path
    return report
