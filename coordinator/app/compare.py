"""What moving a target from one upstream commit to another changes, and what it breaks."""

from collections.abc import Iterator
from typing import NamedTuple

from coordinator import api
from coordinator.app.reporting import gather
from coordinator.app.roots import UPSTREAM
from coordinator.app.session import Session
from protocol.diagnostics import Diagnostic, show
from protocol.labels import SUBTREE, Label
from protocol.objects import Node, TreeId
from recipes.policy import layout
from store import Trees


class _Side(NamedTuple):
    upstream: Node | None
    tree: TreeId | None
    errors: list[Diagnostic]


async def compare(first: Session, request: api.Compare, _: list[Diagnostic]) -> api.Comparison:
    async def compose(commit: str) -> _Side:
        with first.varied(upstream_rev=commit.encode()) as session:
            await session.read(labels := [Label(b"", SUBTREE, branch=request.target)])
            built = await session.build(labels)
            said = gather(session, labels, built, prune_stale=False).diagnostics
            upstream = session.inputs(request.target).source(UPSTREAM)
            return _Side(upstream, built[0].outcome.tree, [d for _, d in said if d.is_error])

    new = await compose(request.new)
    old = await compose(request.old) if request.old else _Side(new.upstream, None, [])
    ports = sorted(_changed_ports(first.store.trees, old.upstream, new.upstream))
    known = set(map(_fault, old.errors))
    fresh = [found for found in new.errors if _fault(found) not in known]
    return api.Comparison(
        tree=new.tree.hex() if new.tree else None,
        compared=request.old is not None,
        added=[origin for origin, before, _ in ports if not before],
        changed=[origin for origin, before, after in ports if before and after],
        removed=[origin for origin, _, after in ports if not after],
        broken=sorted(_origins(fresh)) if request.old else [],
        mended=sorted(_origins(old.errors) - _origins(new.errors)),
        failing=sorted(_origins(new.errors)),
        diagnostics=fresh,
    )


def _changed_ports(
    trees: Trees, old: Node | None, new: Node | None
) -> Iterator[tuple[str, bool, bool]]:
    """Each origin that differs, and whether either side has it."""
    tops = trees.entries(old), trees.entries(new)
    for category in filter(layout().is_category, tops[0].keys() | tops[1].keys()):
        if tops[0].get(category) != tops[1].get(category):
            before, after = (
                {
                    name: node
                    for name, node in trees.entries(top.get(category)).items()
                    if node.is_tree
                }
                for top in tops
            )
            for name in before.keys() | after.keys():
                if before.get(name) != after.get(name):
                    yield show(category + b"/" + name), name in before, name in after


def _fault(found: Diagnostic) -> object:
    """Without its message, which may hold upstream's line numbers."""
    return found.origin, found.code, found.path, found.line


def _origins(errors: list[Diagnostic]) -> set[str]:
    return {found.origin or "" for found in errors}
