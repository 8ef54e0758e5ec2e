"""`graph`: a dry run of a build that visits every target."""

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.commands.explain import describe_reads
from coordinator.app.report import gather
from coordinator.app.session import Session
from coordinator.engine.strategies import Walk
from protocol.diagnostics import Diagnostic
from protocol.labels import Label


async def graph(session: Session, request: api.Graph, _: list[Diagnostic]) -> api.TargetGraph:
    top, walk = request.label, Walk()
    require_recipe(session, top)
    await session.read([top])
    session.resolver.strategy = walk
    (deep,) = await session.resolve([top])
    if deep.outcome.tree is None and not deep.notes:
        raise explain_absence(session, top, gather(session, [top], [deep]))
    targets: dict[Label, api.Target] = {}
    level, depth = {top}, 0
    while level and (request.depth is None or depth <= request.depth):
        below = set()
        for label in level:
            run = walk.visited[label]
            needs = {needed.on(needed.branch or label.branch) for needed in run.needed}
            tree, failed = run.outcome.tree.hex() if run.outcome.tree else None, run.outcome.failed
            reads = describe_reads(run.rows)
            targets[label] = api.Target(str(label), tree, failed, reads, sorted(map(str, needs)))
            below |= needs
        level, depth = below - targets.keys(), depth + 1
    return api.TargetGraph(str(top), sorted(targets.values(), key=lambda target: target.label))
