"""Getting a request answered: by the daemon if there is one, and otherwise here."""

import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from coordinator import api
from coordinator.cli.building import BuildOptions
from coordinator.cli.display import Display, shown_progress
from coordinator.cli.terminal import print_lines
from coordinator.daemon import client
from protocol.diagnostics import Problem

if TYPE_CHECKING:
    from coordinator.app.service import Valid

A = TypeVar("A", bound=api.Answer)


def submit(
    shared: BuildOptions, request: api.Request[A], display: Display, emit: Callable[[A], None]
) -> None:
    """Pass each answer to a request to `emit`, with any remote cache's transfers around that."""
    if not (url := shared.settings["remote_cache"]):
        return _submit(shared, request, display, emit)
    from coordinator.app.commands.cache import Remote, is_asked
    from coordinator.app.service import validate

    def note(answer: A) -> None:
        answers[:] = [answer]
        emit(answer)

    answers: list[A] = []
    valid = validate(request, shared.settings["store"])  # before the pull makes a store
    progress = partial(shown_progress, shared.spans)
    try:
        remote = Remote(shared.settings, url, shared.remote_timeout, progress)
    except Problem as problem:
        if isinstance(request, api.Compose | api.WatchCompose) or is_asked(
            shared.settings, request
        ):
            raise
        # The setting may be meant for `compose` alone, which may have a key that we lack.
        display.progress.messages.append(f"not using the remote cache: {problem}")
        return _submit(shared, request, display, emit, valid)
    with remote.around(request, answers):
        _submit(shared, request, display, note, valid)
    display.shown.update(remote.warnings)  # they were printed as they came
    return None


def _submit(
    shared: BuildOptions,
    request: api.Request[A],
    display: Display,
    emit: Callable[[A], None],
    valid: "Valid[A] | None" = None,
) -> None:
    store = shared.settings["store"]
    with display:
        if shared.no_daemon or not client.ask(store, request, display.progress, emit):
            from coordinator.app.local import run_locally
            from coordinator.app.service import validate

            valid = valid or validate(request, store)
            run_locally(valid, store, shared.settings["jobs"], display.progress, emit)


def answer_to(shared: BuildOptions, request: api.Request[A], show_diagnostics: bool = True) -> A:
    """Return the answer to a request, having printed its diagnostics unless told not to."""
    answers: list[A] = []
    submit(shared, request, display := Display(shared.spans), answers.append)
    display.print_unshown(answers[-1].diagnostics if show_diagnostics else ())
    return answers[-1]


def report_to(
    shared: BuildOptions,
    request: api.Request[api.Report],
    shows_all: bool,
) -> api.Report:
    """Return a report, having printed its diagnostics. A terminal gets them triaged."""
    if shows_all or not sys.stderr.isatty():
        return answer_to(shared, request)
    from coordinator.cli.reports.triage import news_of_compose, triage

    report = answer_to(shared, request, show_diagnostics=False)
    lines = triage(report, report.diagnostics)
    if isinstance(request, api.Compose) and not request.origins:
        lines = news_of_compose(report, shared.settings["store"], shared.setup.delta_root)
    print_lines(lines, sys.stderr)
    return report


def status_of(result: api.Result | api.Report) -> int:
    """Return the exit status of a command whose request was answered."""
    return 0 if result.ok else 2
