"""`publish`: composing the whole tree, and writing it as a commit or an archive."""

from contextlib import ExitStack
from functools import partial

from coordinator import api
from coordinator.app.report import gather, make_report
from coordinator.app.session import Session
from coordinator.output.archive import write_archive
from coordinator.output.branch import GitBranch
from coordinator.runtime.signatures import SigningKey
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import Diagnostic
from protocol.labels import SUBTREE, Label
from protocol.objects import TreeId
from recipes.policy import layout


async def publish(session: Session, request: api.Publish, warnings: list[Diagnostic]) -> api.Report:
    labels = [Label(b"", SUBTREE, branch=request.branch)]
    key = SigningKey(request.signing_key) if request.signing_key else None
    with ExitStack() as stack:
        branch = None
        if request.git:  # opened first, so that a mistake is reported before the work
            branch = GitBranch(
                session.store, request.git, request.git_branch, request.setup.git_settings, key
            )
            stack.callback(branch.repository.close)
            session.progress.on_abandon.append(branch.repository.interrupt)
        await session.read(labels)
        built = await session.build(labels)
        findings = gather(session, labels, built, request.prune_stale_overlays)
        tree = built[0].outcome.tree
        report = make_report(session, request.branch, tree, findings, [], warnings)
        if tree and (report.ok or request.allow_failures):
            deliver = partial(_deliver, session, request, branch, key, tree, report)
            report.published = await in_thread(session.progress, deliver)
    return report


def _deliver(
    session: Session,
    request: api.Publish,
    branch: GitBranch | None,
    key: SigningKey | None,
    tree: TreeId,
    report: api.Report,
) -> api.Published:
    trees, progress, published = (
        session.store.trees,
        session.progress,
        api.Published(signed=bool(key)),
    )
    if branch:
        message = _commit_message(session, report)
        made = branch.publish(session.content, tree, message, layout().is_local, progress)
        published.commit, published.new_commit = made.commit, made.is_new
        report.work.files_removed = sum(change.new is None for change in made.changes)
        report.work.files_written = len(made.changes) - report.work.files_removed
    if request.archive:
        commit = session.roots.upstream(request.branch).commit
        published.sha256 = write_archive(
            trees,
            session.content,
            tree,
            request.archive,
            commit.time if commit else 0,
            key,
            progress,
        )
    return published


def _commit_message(session: Session, report: api.Report) -> str:
    def source(commit: str | None, dirty: bool) -> str:
        return (commit or "not in git") + (" with uncommitted changes" if dirty else "")

    lines = [
        f"Compose {report.target}",
        "",
        f"Upstream: {source(report.upstream.commit, report.upstream.dirty)}",
        f"Overlays: {source(*session.roots.overlay_state(report.target))}",
        f"Tree: {report.tree}",
        *(f"Failed: {unit}" for unit in report.failed),
    ]
    return "".join(f"{line}\n" for line in lines)
