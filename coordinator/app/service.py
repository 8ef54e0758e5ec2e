"""Answering a request, once or each time that something changes."""

import time
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, TypeAlias

import anyio
from msgspec.structs import replace

from coordinator import api
from coordinator.api import Setup
from coordinator.app.commands import compose
from coordinator.app.engine import Engine
from coordinator.app.roots import check_roots
from coordinator.app.session import Session
from coordinator.output import edit_journal
from coordinator.output.user_files import recover
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import in_thread
from coordinator.runtime.urls import is_url
from protocol.diagnostics import FAULTS, Code, Diagnostic, Problem, as_problem, diagnose
from recipes import keys
from recipes.host import find_make, no_make
from recipes.targets import OF_A_FLAVOR
from store import Damage

if TYPE_CHECKING:
    from coordinator.snapshots.watching import Watch

Emit: TypeAlias = Callable[[api.Answer], Awaitable[None]]

# The function that answers each request, and the field of the answer that its result goes in.
_COMMANDS: dict[type, tuple[str, str, str]] = {
    api.Compose: ("compose", "compose", "report"),
    api.Build: ("build", "build", "report"),
    api.Publish: ("publish", "publish", "report"),
    api.Explain: ("explain", "explain", "explanation"),
    api.Trace: ("graph", "graph", "graph"),
    api.Compare: ("sync", "compare", "comparison"),
    api.Check: ("check", "check", "report"),
    api.Show: ("show", "show_values", "values"),
    api.Deps: ("deps", "dependencies", "dependencies"),
    api.Index: ("index", "index", ""),
    api.Diff: ("diff", "diff", ""),
    api.Convert: ("migrate.convert", "convert", ""),
    api.Suggest: ("migrate.suggest", "suggest", ""),
    api.Prune: ("migrate.quarters", "prune", ""),
    api.Branch: ("migrate.quarters", "branch", ""),
    api.Makesum: ("makesum", "makesum", ""),
}
_GLANCE = 0.03  # seconds between looks at the watches


def check_request(request: api.Request, store: bytes) -> list[Diagnostic]:
    """Its warnings. Makes nothing, so that a slip of the hand leaves nothing behind."""
    setup = request.setup
    warnings = _oracle_warnings(setup.oracle_profile)
    if _evaluates(request) and not find_make():
        raise no_make()
    written = [request.output] if isinstance(request, api.Compose) else []
    if isinstance(request, api.Publish):
        written = [request.archive, None if is_url(request.git or b"") else request.git]
    check_roots(setup, store, list(filter(None, written)))
    return warnings


def _evaluates(request: api.Request) -> bool:
    if isinstance(request, api.Build):
        return any(b"/" in label.path and label.product in OF_A_FLAVOR for label in request.labels)
    if isinstance(request, api.Compose | api.Check):
        return getattr(request, "with_deps", False) or keys.PATCHES_ON in request.setup.config
    return isinstance(request, api.Show | api.Deps | api.Index | api.Convert | api.Makesum)


def _oracle_warnings(profile: api.OracleProfile) -> list[Diagnostic]:
    if profile == "off" or find_make():
        return []
    message, remedy = "there is no `bmake` on PATH", "install bmake, or use --oracle-profile off"
    if profile == "ci":
        raise Problem(Code.E_TOOL_MISSING, f"{message}, and the profile `ci` needs it", remedy)
    return [diagnose(Code.W_APPLY_ORACLE_SKIPPED, f"{message}, so no port was evaluated", remedy)]


async def serve(engine: Engine, request: api.Request, progress: Progress, emit: Emit) -> None:
    """A request to watch never returns."""
    if isinstance(request, api.Compose) and request.watch:
        engine.keep_watch()
        await _follow(engine, request, progress, emit)
    else:
        await emit(await _answer(engine, request, progress))


async def _answer(engine: Engine, request: api.Request, progress: Progress) -> api.Answer:
    started = time.monotonic()
    warnings = check_request(request, bytes(engine.store.path))
    await recover_roots(request.setup, progress)
    async with engine.leased(progress):
        warnings += (lost := engine.store.take_warnings())
        progress.messages.extend(lost)  # even if the request is then refused
        try:
            answer = await _attempt(engine, request, progress, warnings)
        except Damage as damage:
            engine.forget()
            message = f"the store was damaged ({damage.what}), so everything was built again"
            remedy = "if this recurs, check the disk and the remote cache"
            warnings.append(diagnose(Code.W_STORE_REPAIRED, message, remedy))
            progress.abandoned = False
            try:
                answer = await _attempt(engine, request, progress, warnings)
            except Damage as damage:
                message = f"the store does not keep what is put in it: {damage.what}"
                remedy = "check the disk, or use another --store"
                raise Problem(Code.E_STORE, message, remedy) from None
    answer.seconds = time.monotonic() - started
    return answer


async def _attempt(
    engine: Engine, request: api.Request, progress: Progress, warnings: list[Diagnostic]
) -> api.Answer:
    rehearsal = isinstance(request, api.Explain | api.Trace)
    with closing(Session(engine, request.setup, progress, rehearsal)) as session:
        try:
            answer = await _dispatch(session, request, warnings)
        except Problem:
            # There will be no report, and an input that git left out may well be the cause.
            if not (isinstance(request, api.Compose) and request.watch):
                progress.messages.extend(session.caveats.warnings())
            raise
    # Only now: a request that was refused may have named any directory at all.
    started = [watch for watch in session.roots.watches if watch.start()]
    if started and isinstance(request, api.Compose):
        engine.chores.start_soon(_prime, engine, request, started)
    return answer


async def _dispatch(
    session: Session, request: api.Request, warnings: list[Diagnostic]
) -> api.Answer:
    """Each command's module is loaded only when it is wanted."""
    module, function, field = _COMMANDS[type(request)]
    handler = getattr(import_module(f"coordinator.app.commands.{module}"), function)
    result = await handler(session, request, warnings)
    return api.Answer(**{field: result}) if field else result


async def _prime(engine: Engine, request: api.Compose, watches: list["Watch"]) -> None:
    """A watch is of use only after one whole read, which the next request need not wait for."""
    for watch in watches:
        while watch.starting:
            await anyio.sleep(_GLANCE)
    if any(not watch.why_not for watch in watches):
        with suppress(*FAULTS):
            async with engine.leased(progress := Progress()):
                with closing(Session(engine, request.setup, progress)) as session:
                    await compose.read_ahead(session, request)


async def _follow(engine: Engine, request: api.Compose, progress: Progress, emit: Emit) -> None:
    """Answers at first, and then whenever the answer is news."""
    last: object = None
    polled = False
    while True:
        seen = _changes_seen(engine)
        try:
            answer = await _answer(engine, request, progress)
        except FAULTS as error:
            if last is None:
                raise
            progress.abandoned = False
            answer = api.Answer(problem=as_problem(error).diagnostic)
        gist, worked = _gist(answer, polled)
        if worked or gist != last:
            await emit(answer)
        last, request = gist, replace(request, force=[], verify=None)
        # Git's refs, and roots that are not watched, are polled.
        with anyio.move_on_after(min(5, max(1, answer.seconds))) as wait:
            while _changes_seen(engine) == seen:
                await anyio.sleep(_GLANCE)
        # A recipe with no_cache, or one that fails, runs in every round, and that is no news.
        polled = wait.cancelled_caught and request.setup.workspace is not None
        with anyio.move_on_after(1):  # an editor saves in several steps
            while seen != (seen := _changes_seen(engine)):
                await anyio.sleep(_GLANCE)


def _changes_seen(engine: Engine) -> list[int]:
    return [watch.changes_seen for _, watch in sorted(engine.keep_watch().all().items())]


def _gist(answer: api.Answer, polled: bool) -> tuple[object, bool]:
    """What would be told, and whether anything was done."""
    if (result := answer.report) is None:
        return answer.problem, False
    work = result.work
    wrote = not result.dry_run and work.files_written + work.files_removed > 0
    lasting = [
        found
        for found in result.diagnostics
        if result.dry_run or found.code not in (Code.W_COMPOSE_OUTPUT_EDITED, Code.W_STORE_REPAIRED)
    ]
    return (result.tree, lasting, result.changes), wrote or (work.recipes_run > 0 and not polled)


async def recover_roots(setup: Setup, progress: Progress) -> None:
    """Wait for an edit of the overlays or the workspace to end, or undo one that was cut short."""
    roots = [setup.delta_root, setup.workspace.root] if setup.workspace else [setup.delta_root]
    for root in filter(edit_journal.is_present, roots):
        await in_thread(progress, partial(recover, root, progress))
