"""`dports diff`."""

import os
import sys
from collections.abc import Iterator

import click
from msgspec.structs import replace

from coordinator import api
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.completion import complete_label
from coordinator.cli.places import port_here
from coordinator.cli.reports.markdown import code, fenced
from coordinator.cli.submit import answer_to, status_of
from coordinator.cli.terminal import print_diff, print_json, print_lines, print_note, write
from protocol.diagnostics import Code, Problem
from protocol.labels import parse_branch, spell_branch

_MOST_IN_MARKDOWN = 150  # of each kind, since a pull request's comment has a limit


@click.command(short_help="Show what an overlay does, or how two trees differ.")
@click.argument(
    "arguments", metavar="[@OLD @NEW] [ORIGIN]", nargs=-1, shell_complete=complete_label
)
@click.option("--since", metavar="REV", help="The old side has this commit's overlays and pins.")
@click.option(
    "--affected", is_flag=True, help="Add the ports that a changed master or Mk/ reaches."
)
@click.option("--markdown", is_flag=True, help="For a pull request.")
@click.option("--origins", is_flag=True, help="Only the origins to build again, for dsynth.")
@builds
def diff(
    shared: BuildOptions,
    arguments: tuple[str, ...],
    since: str | None,
    affected: bool,
    **forms: bool,
) -> int:
    """Compare composed trees, straight from the store.

    \b
    dports diff ORIGIN          what the overlay does to upstream, as a unified diff
    dports diff @OLD @NEW       ports added, removed and changed; overlays broken, mended or stale
    dports diff --since REV     the same, for the overlays' changes since a commit

    With ORIGIN as well, the last two show that port's unified diff.
    """
    branches = [parse_branch(text) for text in arguments if _is_branch(text)]
    named = [text for text in arguments if not _is_branch(text)]
    if not (named or since or branches[1:]) and port_here(shared.settings):
        named = ["."]
    if since == "" or len(named) > 1 or len(branches) > 2 or not (named or since or branches[1:]):
        remedy = "write `dports diff ORIGIN`, `dports diff @OLD @NEW` or `dports diff --since REV`"
        raise Problem(Code.E_USAGE, "that does not name two things to compare", remedy)
    if sum([*forms.values(), shared.as_json]) > 1:
        raise Problem(Code.E_USAGE, "more than one format was asked for", "choose one")
    if named and affected:
        raise Problem(Code.E_USAGE, "--affected is for whole trees", "drop it, or the origin")
    shared = shared._replace(branch=branches[-1]) if branches else shared
    port = shared.port(named[0]) if named else None
    request = api.Diff(
        shared.setup,
        port.branch if port else shared.required_branch(),
        branches[0] if branches[1:] else None,
        os.fsencode(since) if since else None,
        port.path if port else None,
        affected,
    )
    if request.since:
        from coordinator.workspace.earlier import setup_at

        with setup_at(shared.settings, shared.setup, request.since, print_note) as earlier:
            answer = answer_to(shared, replace(request, earlier=earlier))
    else:
        answer = answer_to(shared, request)
    found = answer.result
    if shared.as_json:
        print_json(found)
    elif forms["origins"]:
        print_lines(found.to_build)
    elif port and forms["markdown"]:
        write(sys.stdout, fenced(answer.text, "diff"))
    elif port:
        print_diff(answer.text)
    else:
        print_lines(_markdown(found) if forms["markdown"] else _text(found))
    return status_of(found)


def _is_branch(text: str) -> bool:
    """Tell whether an argument is meant as a branch, even if it is misspelt."""
    return "/" not in text and (
        text[:1] == "@" or text[:4].isdigit() or spell_branch(text) is not None
    )


def _sections(found: api.Difference) -> dict[str, list[tuple[str, str]]]:
    """Return the rows of each kind, the most urgent kind first. A row is a name and a remark."""
    first_error = {each.origin: str(each).partition("\n")[0] for each in reversed(found.errors)}
    sections = {
        "broken": [(origin, first_error[origin]) for origin in found.broken],
        "stale": [(each.origin, _why_stale(each)) for each in found.stale],
    }
    for kind in ("mended", "added", "removed", "changed", "affected"):
        sections[kind] = [(origin, "") for origin in getattr(found, kind) or ()]
    sections["other files"] = [(change.path, "") for change in found.other_files]
    return {kind: rows for kind, rows in sections.items() if rows}


def _why_stale(stale: api.Stale) -> str:
    if stale.moved_to:
        return f"moved to {stale.moved_to}"
    return f"removed: {stale.reason}" if stale.reason else "not upstream, and not in MOVED"


def _tally(found: api.Difference) -> str:
    counts = ", ".join(f"{len(rows):,} {kind}" for kind, rows in _sections(found).items())
    return counts or "no difference"


def _text(found: api.Difference) -> Iterator[str]:
    for kind, rows in _sections(found).items():
        heading = "file" if kind == "other files" else kind
        yield from (f"{heading:<9}{name}{note and f'  ({note})'}" for name, note in rows)
    yield f"{found.old} -> {found.new}: {_tally(found)}"


def _markdown(found: api.Difference) -> Iterator[str]:
    yield f"### {code(found.old)} → {code(found.new)}\n\n{_tally(found).capitalize()}."
    for kind, rows in _sections(found).items():
        state = " open" if kind == "broken" else ""
        yield f"\n<details{state}><summary>{kind.capitalize()} ({len(rows):,})</summary>\n"
        for name, note in rows[:_MOST_IN_MARKDOWN]:
            yield f"- {code(name)}" + (note and f": {code(note[:200])}")
        if len(rows) > _MOST_IN_MARKDOWN:
            yield f"- and {len(rows) - _MOST_IN_MARKDOWN:,} more"
        yield "\n</details>"
