"""What moving a target from one upstream commit to another changes, and what it breaks."""

from coordinator import api
from coordinator.app.roots import UPSTREAM
from coordinator.app.session import Session
from coordinator.app.sides import Side, changed_ports, compose_side
from protocol.diagnostics import Diagnostic
from protocol.objects import Node


async def compare(first: Session, request: api.Compare, _: list[Diagnostic]) -> api.Comparison:
    async def compose(commit: str) -> tuple[Side, Node | None]:
        with first.varied(upstream_rev=commit.encode()) as session:
            side = await compose_side(session, request.target)
            return side, session.inputs(request.target).source(UPSTREAM)

    new, upstream = await compose(request.new)
    old, earlier = await compose(request.old) if request.old else (Side(None, []), upstream)
    ports = sorted(changed_ports(first.store.trees, earlier, upstream))
    known = set(map(_fault, old.errors))
    fresh = [found for found in new.errors if _fault(found) not in known]
    return api.Comparison(
        tree=new.tree.id.hex() if new.tree else None,
        compared=request.old is not None,
        added=[origin for origin, before, _ in ports if not before],
        changed=[origin for origin, before, after in ports if before and after],
        removed=[origin for origin, _, after in ports if not after],
        broken=sorted(_origins(fresh)) if request.old else [],
        mended=sorted(_origins(old.errors) - _origins(new.errors)),
        failing=sorted(_origins(new.errors)),
        diagnostics=fresh,
    )


def _fault(found: Diagnostic) -> object:
    """Without its message, which may hold upstream's line numbers."""
    return found.origin, found.code, found.path, found.line


def _origins(errors: list[Diagnostic]) -> set[str]:
    return {found.origin or "" for found in errors}
