"""`dports explain`."""

from collections.abc import Iterator, Sequence

import click

from coordinator import api
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.options import fetches
from coordinator.cli.submit import answer_to
from coordinator.cli.terminal import print_result

_MOST_LINES = 20
_STATES = {
    "new": "has not been built in this store, and would be",
    "stale": "would be recomposed",
    "current": "is up to date",
}
_NOUNS = {"config": "config key ", "recipe": "recipe ", "names": "the names in "}


@click.command(short_help="Say why a target was, or would be, recomposed, and what it is made of.")
@click.argument("label", required=False, shell_complete=complete_label)
@fetches
@builds
def explain(shared: BuildOptions, label: str | None) -> int:
    """Say why LABEL was or would be recomposed, what it reads, and which ops apply; or why it is
    absent.

    Recipes are run to find out, but are not recorded, so the next build still runs them.
    """
    found = answer_to(shared, api.Explain(shared.setup, shared.label(label)))
    print_result(shared.as_json, found, _text(found))
    return 0


def _text(found: api.Explanation) -> Iterator[str]:
    if found.absent:
        yield from (found.absent.message, f"    remedy: {found.absent.remedy}")
    else:
        yield f"{found.label} {_STATES[found.state]}{', and fails' if found.failed else ''}"
        yield from _why(found)
    yield from _section("reads", list(map(name_of, found.reads)))
    yield from _section("needs", found.needs, 8)
    yield from _section("steps", list(map(_step, found.steps)), len(found.steps))


def name_of(read: api.InputRead) -> str:
    return f"{_NOUNS.get(read.kind, '')}{read.name}{'' if read.present else ' (absent)'}"


def _why(found: api.Explanation) -> Iterator[str]:
    if not found.cacheable:
        yield "\nis looked at on every build: a recipe at or below it has no_cache, or fails"
    if cause := found.cause:
        reasons = ["it was forced"] if cause.forced else []
        reasons += [f"{_NOUNS.get(each.kind, '')}{each.name} {each.how}" for each in cause.changes]
        was = f"was last recomposed at {cause.time}, for {cause.target}, because"
        title = "because" if found.state == "stale" else was
        if cause.changes and cause.since != cause.target:
            title += f", since it was built for {cause.since},"
        yield from _section(title, reasons)
    elif found.state == "current":
        yield "\nwas composed once, because it had not been before"
    if found.state == "current":
        yield from _section("these would run, and come out the same", found.would_run)


def _step(step: api.Step) -> str:
    place = f"{step.path}:{step.line}: " if step.line else f"{step.path}: "
    return f"{step.status:<9}{place}{step.text or step.kind}"


def _section(title: str, lines: Sequence[str], most: int = _MOST_LINES) -> Iterator[str]:
    if lines:
        yield f"\n{title}"
        yield from (f"  {line}" for line in lines[:most])
    if len(lines) > most:
        yield f"  and {len(lines) - most:,} more, which --json lists"
