"""`makesum`: a dport's distinfo, from its distfiles as they are now."""

import time

from coordinator import api
from coordinator.app.evaluations import require_ports
from coordinator.app.proposals import Draft, files_at, read_files
from coordinator.app.report import diagnostics_of, gather
from coordinator.app.session import Session
from protocol.diagnostics import Code, Diagnostic, Problem, show
from protocol.labels import Label
from protocol.objects import directory
from recipes import keys
from recipes.compose import NEWPORT


async def makesum(
    session: Session, request: api.Makesum, warnings: list[Diagnostic]
) -> api.Proposed:
    origin, branch = request.origin, request.branch
    await require_ports(session, ports := [Label(origin, branch=branch)])
    rows = gather(session, ports, await session.resolve(ports)).ports
    if not any(row.type == "dport" for row in rows):
        message = f"{show(origin)} is not a dport, so its distinfo is not the overlay's to write"
        remedy = "edit a copy of the port, and use `dports migrate suggest`"
        raise Problem(Code.E_USAGE, message, remedy)
    labels = [Label(origin, keys.CHECKSUMS, branch=branch)]
    built, draft = await session.resolve(labels), Draft(session, branch)
    nodes = files_at(session, directory(built[0].outcome.tree))
    for path, file in read_files(session, nodes).items():
        if not path.startswith(origin + b"/"):
            message = f"the distinfo of {show(origin)} is {show(path)}, in another port"
            raise Problem(Code.E_USAGE, message, "run makesum on that port")
        place = b"ports/%b/%b%b" % (origin, NEWPORT, path[len(origin) :])
        old = draft.present(place)
        if old is None or old.data.partition(b"\n")[2] != file.data:
            draft.rewrite(place, b"TIMESTAMP = %d\n" % time.time() + file.data)
            draft.result.origins.append(show(origin))
    return draft.answer([*warnings, *diagnostics_of(session, labels, built)])
