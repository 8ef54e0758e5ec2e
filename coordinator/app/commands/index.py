"""`index`: the INDEX file of the whole tree."""

from functools import partial

from coordinator import api
from coordinator.app.evaluations import all_packages
from coordinator.app.report import conclude
from coordinator.app.session import Session
from coordinator.runtime.tasks import in_thread
from protocol.diagnostics import Diagnostic
from recipes import keys
from recipes.bmake import make_index


async def index(
    session: Session, request: api.Index, warnings: list[Diagnostic]
) -> api.WithText[api.Indexed]:
    packages, errors = await all_packages(session, request.branch)
    if shard := session.setup.config.get(keys.SHARD):  # a share of the packages makes no INDEX
        result = api.Indexed(target=request.branch, packages=len(packages), shard=shard)
        return api.WithText(conclude(session, result, [*warnings, *errors]), b"")
    make = partial(make_index, packages, session.last.index)
    session.last.index = made = await in_thread(session.progress, make)
    result = api.Indexed(target=request.branch, packages=len(made.lines))
    return api.WithText(conclude(session, result, [*warnings, *errors, *made.warnings]), made.text)
