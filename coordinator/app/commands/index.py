"""`index`: the INDEX file of the whole tree."""

from functools import partial

from coordinator import api
from coordinator.app.evaluations import all_packages
from coordinator.app.report import conclude
from coordinator.app.session import Session
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import Diagnostic
from recipes import keys
from recipes.bmake import render_index


async def index(
    session: Session, request: api.Index, warnings: list[Diagnostic]
) -> api.WithText[api.Indexed]:
    packages, errors = await all_packages(session, request.branch)
    if keys.SHARD in session.setup.config:  # a share of the packages makes no INDEX
        result = api.Indexed(target=request.branch, packages=len(packages))
        return api.WithText(conclude(session, result, [*warnings, *errors]), b"")
    text, remarks = await in_thread(session.progress, partial(render_index, packages))
    result = api.Indexed(target=request.branch, packages=text.count(b"\n"))
    return api.WithText(conclude(session, result, [*warnings, *errors, *remarks]), text)
