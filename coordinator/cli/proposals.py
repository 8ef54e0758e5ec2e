"""What the commands that write overlays share: making a proposal's edits, and printing it."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import TypeVar

import click

from coordinator import api
from coordinator.app.roots import is_bare
from coordinator.cli.building import BuildOptions
from coordinator.cli.display import Display
from coordinator.cli.submit import answer_to
from coordinator.cli.terminal import count, fitted, print_diff, print_json, print_lines
from coordinator.output import saved
from coordinator.output.user_files import make_edits
from protocol.diagnostics import Code, Problem, show

P = TypeVar("P", bound=api.Proposed)

WRITE = click.option(
    "--write", "writes", is_flag=True, help="Make the changes that the diff shows."
)
_MOST_LISTED = 10  # on a terminal; more are only counted


def carry_out(shared: BuildOptions, request: api.Request[P], writes: bool) -> P:
    """Get a proposal, and make its edits if `writes`."""
    root = shared.setup.delta_root
    if writes and is_bare(root):
        message = f"{show(root)} is a bare repository, and has no files to edit"
        raise Problem(Code.E_ROOT_INVALID, message, "give --delta-root a checkout")
    answer = answer_to(shared, request)
    if writes and answer.edits:
        with Display() as display:
            keep = partial(_keep, shared.settings["store"], root, answer.uncommitted, display)
            make_edits(root, answer.edits, display.progress, keep)
        answer.result.written = True
    return answer


def _keep(store: bytes, root: bytes, paths: list[bytes], display: Display) -> None:
    if paths:
        folder = show(saved.save(store, root, paths))
        files = count(len(paths), "file")
        display.progress.messages.append(f"git lacks the old version of {files}: see {folder}")


def propose(
    shared: BuildOptions, request: api.Request[api.Proposed], writes: bool, verb: str
) -> api.Proposal:
    """Get a proposal, make its edits if `writes`, and print it.

    `verb` says what was done to the overlays, such as "converted".
    """
    answer = carry_out(shared, request, writes)
    print_proposal(
        shared, answer, [*declined_lines(answer.result), *outcome(answer, verb, "--write")]
    )
    return answer.result


def print_proposal(shared: BuildOptions, answer: api.Proposed, account: Iterable[str]) -> None:
    """Print a proposal as JSON, or else its diff and then an `account` of it.

    A terminal is spared the diff of many files that are written already, which git can show.
    """
    result = answer.result
    if shared.as_json:
        result.diff = answer.text.decode(errors="backslashreplace")
        print_json(result)
        return
    if not (result.written and sys.stdout.isatty() and len(answer.edits) > _MOST_LISTED):
        print_diff(answer.text)
    print_lines(account, sys.stderr)


def outcome(answer: api.Proposed, verb: str, flag: str = "") -> Iterator[str]:
    """Yield the line that sums up a proposal. `flag` is the one that would have it written."""
    result = answer.result
    if answer.edits:
        actions = Counter[str](change.action for change in result.changes)
        words = {"add": "new", "change": "changed", "remove": "removed"}
        parts = ", ".join(f"{actions[key]:,} {word}" for key, word in words.items() if actions[key])
        files = count(len(answer.edits), "file") + (f" ({parts})" if answer.edits[1:] else "")
        done = f"wrote {files}" if result.written else f"would write {files}"
        hint = f"; add {flag} to do so" if flag and not result.written else ""
        yield f"{count(len(result.origins), 'overlay')} {verb}: {done}{hint}"
    elif result.ok:
        yield "nothing to write"


def repair_lines(repairs: Iterable[api.Repair]) -> Iterator[str]:
    """Yield each overlay's name, and below it what was done."""
    for origin, some in groupby(repairs, lambda each: each.origin):
        yield origin
        for each in some:
            file = each.path.partition(f"{origin}/")[2] + (f":{each.line}" if each.line else "")
            yield fitted(f"  {each.kind:<10}{': '.join(filter(None, (file, each.detail)))}")


def declined_lines(result: api.Proposal) -> Iterator[str]:
    if len(result.declined) <= _MOST_LISTED or not (result.written and sys.stderr.isatty()):
        for each in result.declined:
            yield f"{each.origin}: left as it is: {each.cause}{each.detail and f': {each.detail}'}"
    if len(result.declined) > 1:
        causes = Counter(each.cause for each in result.declined).most_common()
        yield from (f"{number:>7,} left: {cause}" for cause, number in causes)
