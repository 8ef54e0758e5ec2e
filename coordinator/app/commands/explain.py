"""`explain`: a dry run of a build, and what its traces then say about one target."""

import time
from collections.abc import Iterator
from contextlib import suppress

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.report import gather
from coordinator.app.session import Session
from coordinator.engine.catalog import BUILT_IN, SETTINGS
from protocol import globs
from protocol.diagnostics import Diagnostic, show
from protocol.labels import Label
from protocol.messages import HOST_FILE, Note
from protocol.objects import Node, directory, join
from protocol.typed_files import plain_text
from recipes import keys
from recipes.compose import PLAN, decode_plan
from recipes.report import Findings, trace_steps
from store import MissingContent
from store.traces import UNCACHED, Cause, Deep, Input, Reads, Rows, fingerprinted_node

_KINDS: dict[Reads, api.InputKind] = {
    Reads.RECIPE: "recipe",
    Reads.CONFIG: "config",
    Reads.SOURCE: "file",
    Reads.GLOB: "files",
    Reads.LISTING: "names",
}


async def explain(
    session: Session, request: api.Explain, warnings: list[Diagnostic]
) -> api.Explanation:
    label = request.label
    require_recipe(session, label)
    known = bool(session.traces.deep.recent(label))
    await session.read([label])
    (deep,) = await session.resolve([label])
    warnings = [*warnings, *session.caveats.warnings()]
    ran = list(session.resolver.work.ran)
    findings = gather(session, [label], [deep])
    causes = session.traces.causes.recent(label)
    runs = [run for run in session.traces.shallow.recent(label) if run.outcome == deep.outcome]
    needs = runs[0].needed if runs else []
    idle = await _idle_warnings(session, label)
    return api.Explanation(
        label=str(label),
        state="current" if label not in ran else "stale" if known else "new",
        tree=deep.outcome.tree.hex() if deep.outcome.tree else None,
        failed=deep.outcome.failed,
        cacheable=UNCACHED not in deep.rows,
        absent=_absence(session, label, deep, findings),
        cause=_describe_cause(session, causes[0]) if causes and known else None,
        would_run=sorted(map(str, ran)),
        reads=describe_reads(deep.rows),
        needs=list(map(str, needs)),
        steps=await _steps(session, label, deep),
        diagnostics=[diagnostic for _, diagnostic in findings.diagnostics] + idle + warnings,
    )


async def _idle_warnings(session: Session, label: Label) -> list[Diagnostic]:
    """Return diagnostics that say why the port's overlay, or some of it, has no effect."""
    if not _is_port_or_plan(label):
        return []
    asked = [Label(label.path, keys.IDLE, branch=label.branch)]
    findings = gather(session, asked, await session.resolver.resolve(asked))
    return [diagnostic for _, diagnostic in findings.diagnostics]


def _is_port_or_plan(label: Label) -> bool:
    return b"/" in label.path and label.product in ("", keys.PLAN)


def describe_reads(rows: Rows) -> list[api.InputRead]:
    """Describe the inputs in a trace, apart from the rows that the engine keeps for itself."""
    reads = (
        api.InputRead(_KINDS[leaf.reads], _input_name(leaf), bool(rows[leaf]))
        for leaf in sorted(rows, key=lambda leaf: (leaf.reads, leaf.name, leaf.branch))
        if leaf not in (SETTINGS, UNCACHED)
        and (rows[leaf] or not leaf.name.startswith(HOST_FILE.encode()))  # most are never there
    )
    return list(dict.fromkeys(reads))


def _absence(session: Session, label: Label, deep: Deep, findings: Findings) -> api.Absence | None:
    if deep.outcome.tree or deep.outcome.failed or label.product in keys.BUILD_STAGES:
        return None
    found = explain_absence(session, label, findings).diagnostic
    return api.Absence(found.message, found.remedy)


def _input_name(leaf: Input) -> str:
    if leaf == SETTINGS:
        return "hooks or policy"
    if leaf.reads is Reads.RECIPE and leaf.name.startswith(BUILT_IN):
        has_arguments = b"-" in leaf.name.removeprefix(BUILT_IN)
        return "built-in, with hooks or policy" if has_arguments else "built-in"
    return show(leaf.name) + (leaf.branch and f" on {leaf.branch}")


def _describe_cause(session: Session, cause: Cause) -> api.RunCause:
    changes = [change for row in cause.inputs for change in _changes(session, *row)]
    changes += [api.Changed("dependency", str(label), "changed") for label in cause.needs]
    when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(cause.time))
    return api.RunCause(when, cause.branch, cause.since or None, cause.forced, changes)


def _changes(session: Session, leaf: Input, old: bytes, new: bytes) -> Iterator[api.Changed]:
    """Yield how one input changed: file by file, if the store still has both of its directories."""
    before, after = fingerprinted_node(old), fingerprinted_node(new)
    if before or after:
        path = leaf.name if leaf.reads is Reads.SOURCE else globs.split(leaf.name)[0].rstrip(b"/")
        with suppress(MissingContent):
            for change in list(session.store.trees.diff(before, after, path)):
                yield api.Changed("file", show(change.path), _verb(change.old, change.new))
            return
    yield api.Changed(_KINDS[leaf.reads], _input_name(leaf), _verb(old, new))


def _verb(old: object, new: object) -> api.Verb:
    return "changed" if old and new else "added" if new else "removed"


async def _steps(session: Session, label: Label, deep: Deep) -> list[api.Step]:
    """Return the steps of a port's plan, each with its line of the overlay and its status."""
    if not _is_port_or_plan(label):
        return []
    (planned,) = await session.resolver.resolve([Label(label.path, keys.PLAN, branch=label.branch)])
    plan = session.store.trees.lookup(directory(planned.outcome.tree), PLAN)
    if plan is None:
        return []
    kinds = [step.kind for step in decode_plan(session.content.get(plan.blob)).steps]
    notes = {note.label.product: note for note in deep.notes if isinstance(note, Note)}
    steps = []
    for kind, (file, line, status) in zip(kinds, trace_steps(notes, label.product), strict=False):
        path = join(b"ports/" + label.path, file)
        node = session.inputs(label.branch).source(b"overlay/" + path)
        steps.append(api.Step(show(path), line, kind, _line(session, node, line), status))
    return steps


def _line(session: Session, node: Node | None, number: int | None) -> str:
    if node is None or number is None or not node.kind.is_regular:
        return ""
    lines = plain_text(session.content.get(node.blob)).split(b"\n")
    return show(lines[number - 1].strip())
