"""Getting a request answered: by the daemon if there is one, and otherwise here."""

from collections.abc import Callable

from coordinator import api
from coordinator.cli.display import Display
from coordinator.cli.options import Shared
from coordinator.daemon import client


def submit(
    shared: Shared, request: api.Request, display: Display, emit: Callable[[api.Answer], None]
) -> None:
    store = shared.settings["store"]
    if shared.no_daemon or not client.ask(store, request, display.progress, emit):
        from coordinator.app.local import run_locally

        run_locally(request, store, shared.settings["jobs"], display.progress, emit)


def answer_to(shared: Shared, request: api.Request, tell: bool = True) -> api.Answer:
    """With `tell`, its diagnostics are printed."""
    answers: list[api.Answer] = []
    with Display() as display:
        submit(shared, request, display, answers.append)
    display.print_unshown(answers[-1].diagnostics if tell else ())
    return answers[-1]


def status_of(result: api.Result | api.Report) -> int:
    """Return the exit status of a command whose request was answered."""
    return 0 if result.ok else 2
