"""`index`: the INDEX file of the whole tree."""

from functools import partial

from coordinator import api
from coordinator.app.evaluations import (
    all_packages,
)
from coordinator.app.report import conclude
from coordinator.app.session import Session
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import Diagnostic
from recipes.bmake.packages import (
    render_index,
)


async def index(session: Session, request: api.Index, warnings: list[Diagnostic]) -> api.Answer:
    packages, faults = await all_packages(session, request.target)
    text, remarks = await in_thread(session.progress, partial(render_index, packages))
    result = api.Indexed(target=request.target, packages=text.count(b"\n"))
    return api.Answer(indexed=conclude(session, result, [*warnings, *faults, *remarks]), text=text)
