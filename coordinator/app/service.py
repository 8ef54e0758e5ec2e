"""Answering a request, once or each time that something changes."""

import time
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar, cast

import anyio
from msgspec.structs import replace

from coordinator import api
from coordinator.app import commands
from coordinator.app.engine import Engine
from coordinator.app.roots import check_roots
from coordinator.app.sandbox import require
from coordinator.app.session import Session
from coordinator.output import edit_journal
from coordinator.output.user_files import recover
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import in_thread
from coordinator.runtime.urls import is_url
from protocol.diagnostics import USER_ERRORS, Code, Diagnostic, Problem, as_problem, diagnose
from recipes import keys
from recipes.targets import find_make, kind_of, no_make
from store import Damage

if TYPE_CHECKING:
    from coordinator.snapshots.watching import Watch

A = TypeVar("A", bound=api.Answer)
Emit: TypeAlias = Callable[[A], Awaitable[None]]

_POLL_SECONDS = 0.03  # between checks of the watches


class Valid(NamedTuple, Generic[A]):
    """A request that has passed `validate`, and the warnings that it got there."""

    request: api.Request[A]
    warnings: list[Diagnostic]


def validate(request: api.Request[A], store: bytes) -> Valid[A]:
    """Refuse a request that cannot work, before it has made anything that it would leave behind."""
    subject = request.compose if isinstance(request, api.WatchCompose) else request
    require(request.setup.sandbox)
    warnings = _oracle_warnings(request.setup.oracle_profile)
    if _needs_bmake(subject) and not find_make():
        raise no_make()
    written = [subject.output] if isinstance(subject, api.Compose) else []
    if isinstance(subject, api.Publish):
        written = [subject.archive, None if is_url(subject.git or b"") else subject.git]
    check_roots(request.setup, store, list(filter(None, written)))
    return Valid(request, warnings)


def _needs_bmake(request: api.Request[Any]) -> bool:
    if isinstance(request, api.Build):
        return any(kind and kind.needs_bmake for kind in map(kind_of, request.labels))
    if isinstance(request, api.Compose) and request.with_deps:
        return True
    if isinstance(request, api.Compose | api.Check):
        return keys.PATCHES_ON in request.setup.config
    if isinstance(request, api.Rebase):
        return request.patches
    return isinstance(
        request, api.Fix | api.Show | api.Deps | api.Index | api.Convert | api.Makesum
    )


def _oracle_warnings(profile: api.OracleProfile) -> list[Diagnostic]:
    if profile == "off" or find_make():
        return []
    message, remedy = "there is no `bmake` on PATH", "install bmake, or use --oracle-profile off"
    if profile == "ci":
        raise Problem(Code.E_TOOL_MISSING, f"{message}, and the profile `ci` needs it", remedy)
    return [diagnose(Code.W_APPLY_ORACLE_SKIPPED, f"{message}, so no port was evaluated", remedy)]


async def serve(engine: Engine, valid: Valid[A], progress: Progress, emit: Emit[A]) -> None:
    """Answer a request through `emit`. For a `WatchCompose` this never returns."""
    if isinstance(valid.request, api.WatchCompose):
        engine.enable_watching()
        first = Valid(replace(valid.request.compose, is_round=True), valid.warnings)
        await _follow(engine, first, progress, cast(Emit[api.Round], emit))
    else:
        await emit(await _answer(engine, valid, progress))


async def _answer(engine: Engine, valid: Valid[A], progress: Progress) -> A:
    """Answer a request. If the store turns out to be damaged, try again without its traces."""
    request, warnings = valid
    await _recover_roots(request.setup, progress)
    async with engine.leased(progress):
        warnings += (from_store := engine.store.take_warnings())
        progress.messages.extend(from_store)  # so they are shown even if the request is refused
        try:
            return await _attempt(engine, request, progress, warnings)
        except Damage as damage:
            engine.forget()
            message = f"the store was damaged ({damage.what}), so everything was built again"
            remedy = "if this recurs, check the disk and the remote cache"
            warnings.append(diagnose(Code.W_STORE_REPAIRED, message, remedy))
            progress.abandoned = False
            try:
                return await _attempt(engine, request, progress, warnings)
            except Damage as damage:
                message = f"the store does not keep what is put in it: {damage.what}"
                remedy = "check the disk, or use another --store"
                raise Problem(Code.E_STORE, message, remedy) from None


async def _attempt(
    engine: Engine, request: api.Request[A], progress: Progress, warnings: list[Diagnostic]
) -> A:
    keeps_traces = not isinstance(request, api.Explain | api.Graph)
    with closing(Session(engine, request.setup, progress, keeps_traces)) as session:
        try:
            answer = cast(A, await commands.HANDLERS[type(request)]()(session, request, warnings))
        except Problem:
            # There will be no report, and an input that git left out may well be the cause.
            if not (isinstance(request, api.Compose) and request.is_round):
                progress.messages.extend(session.caveats.warnings())
            raise
    # Watches start only after a success, since a refused request may have named any directory.
    started = [watch for watch in session.roots.watches if watch.start()]
    if started and isinstance(request, api.Compose):
        engine.background.start_soon(_prime, engine, request, started)
    return answer


async def _prime(engine: Engine, request: api.Compose, watches: list["Watch"]) -> None:
    """Read the roots once in the background, since a watch is of use only after a whole read."""
    for watch in watches:
        while watch.starting:
            await anyio.sleep(_POLL_SECONDS)
    if any(not watch.why_not for watch in watches):
        with suppress(*USER_ERRORS):
            async with engine.leased(progress := Progress()):
                with closing(Session(engine, request.setup, progress)) as session:
                    await commands.compose.read_ahead(session, request)


async def _follow(
    engine: Engine, first: Valid[api.Report], progress: Progress, emit: Emit[api.Round]
) -> None:
    """Compose at once, and again after each change. Emit only the rounds that have news."""
    last: object = None
    polled, request = False, first.request
    while True:
        seen, started = _changes_seen(engine), time.monotonic()
        report: api.Report | None
        try:
            valid = first if last is None else validate(request, bytes(engine.store.path))
            report = await _answer(engine, valid, progress)
            diagnostics = report.diagnostics
        except USER_ERRORS as error:
            if last is None:
                raise
            progress.abandoned = False
            report, diagnostics = None, [as_problem(error).diagnostic]
        answer = api.Round(report, diagnostics, time.monotonic() - started)
        state, worked = _round_state(answer, polled)
        if worked or state != last:
            await emit(answer)
        last, request = state, replace(request, force=[], verify=None)
        # Git's refs, and roots that are not watched, are polled.
        with anyio.move_on_after(min(5, max(1, answer.seconds))) as wait:
            while _changes_seen(engine) == seen:
                await anyio.sleep(_POLL_SECONDS)
        # A recipe with no_cache, or one that fails, runs in every round. That is not reported.
        polled = wait.cancelled_caught and request.setup.workspace is not None
        with anyio.move_on_after(1):  # an editor saves in several steps
            while seen != (seen := _changes_seen(engine)):
                await anyio.sleep(_POLL_SECONDS)


def _changes_seen(engine: Engine) -> list[int]:
    return [watch.changes_seen for _, watch in sorted(engine.enable_watching().all().items())]


def _round_state(answer: api.Round, polled: bool) -> tuple[object, bool]:
    """Return what a round would show, to compare with the last, and whether it did any work."""
    if (result := answer.report) is None:
        return answer.diagnostics, False
    work = result.work
    wrote = not result.dry_run and work.files_written + work.files_removed > 0
    lasting = [
        found
        for found in result.diagnostics
        if result.dry_run or found.code not in (Code.W_COMPOSE_OUTPUT_EDITED, Code.W_STORE_REPAIRED)
    ]
    return (result.tree, lasting, result.changes), wrote or (work.recipes_run > 0 and not polled)


async def _recover_roots(setup: api.Setup, progress: Progress) -> None:
    """Wait for an edit of the overlays or the workspace to end, or undo one that was cut short."""
    roots = [setup.delta_root, setup.workspace.root] if setup.workspace else [setup.delta_root]
    for root in filter(edit_journal.is_present, roots):
        await in_thread(progress, partial(recover, root, progress))
