"""A whole composed tree as one side of a comparison."""

from collections.abc import Iterator
from typing import NamedTuple

from coordinator.app.report import gather
from coordinator.app.session import Session
from protocol.diagnostics import Code, Diagnostic, show
from protocol.labels import SUBTREE, Label
from protocol.objects import Node, directory
from recipes.policy import layout


class Side(NamedTuple):
    """A whole composed tree, and the errors that composing it gave."""

    tree: Node | None
    errors: list[Diagnostic]

    @property
    def stale(self) -> set[str]:
        return {found.origin or "" for found in self.errors if _is_stale(found)}

    @property
    def failed(self) -> set[str]:
        return {found.origin or "" for found in self.errors if not _is_stale(found)}


def _is_stale(found: Diagnostic) -> bool:
    return found.code is Code.E_COMPOSE_STALE_OVERLAY


async def compose_side(session: Session, branch: str) -> Side:
    await session.read(labels := [Label(b"", SUBTREE, branch=branch)])
    built = await session.build(labels)
    errors = [found for _, found in gather(session, labels, built).diagnostics if found.is_error]
    return Side(directory(built[0].outcome.tree), errors)


def changed_ports(
    session: Session, old: Node | None, new: Node | None
) -> Iterator[tuple[str, bool, bool]]:
    """Yield each origin that differs, whether `old` has it, and whether `new` has it."""
    tops = session.store.trees.entries(old), session.store.trees.entries(new)
    for category in filter(layout().is_category, tops[0].keys() | tops[1].keys()):
        if tops[0].get(category) != tops[1].get(category):
            before, after = (session.folders_in(top.get(category)) for top in tops)
            for name in before.keys() | after.keys():
                if before.get(name) != after.get(name):
                    yield show(category + b"/" + name), name in before, name in after
