"""`dports sync`."""

import sys
from collections.abc import Iterator
from functools import partial

import click
import msgspec

from coordinator import api
from coordinator.app.commands.sync import SyncOptions, SyncResult, move_pin
from coordinator.cli.building import BuildOptions, builds
from coordinator.cli.reports.summary import listed
from coordinator.cli.submit import answer_to
from coordinator.cli.terminal import count, paint, print_result
from protocol.diagnostics import Code, Problem, show
from protocol.labels import parse_branch


@click.command(short_help="Fetch upstream, move the pin, and say what that changes and breaks.")
@click.argument("target", metavar="[@T]", required=False)
@click.option("--switch", is_flag=True, help="Also check the branch out, and bring it up to date.")
@click.option("--dry-run", is_flag=True, help="Fetch and compare, but leave the pin and checkout.")
@click.option(
    "--depth", type=click.IntRange(1), metavar="N", help="Start a new clone with N commits."
)
@builds
def sync(
    shared: BuildOptions, target: str | None, switch: bool, dry_run: bool, depth: int | None
) -> int:
    """Clone or fetch upstream, and pin the target to its tip, or to --upstream-rev.

    With --locked, only fetch the commit that is pinned. A checkout with uncommitted changes is
    refused, and left as it is.
    """
    settings = shared.settings
    home = settings.required_file("the lock file belongs to a workspace").root
    branch = parse_branch(target) if target else shared.required_branch()
    if settings.is_flag("default_target") and branch != shared.branch:
        raise Problem(Code.E_USAGE, f"both {branch} and {shared.branch} were given", "choose one")
    options = SyncOptions(settings["upstream_url"], depth, settings.locked, switch, dry_run)
    ask = partial(answer_to, shared)
    done, found, is_unread = move_pin(shared.setup, home, branch, options, ask)
    result = {"ok": True, **msgspec.structs.asdict(done), **msgspec.structs.asdict(found)}
    print_result(shared.as_json, result, _text(done, found, is_unread))
    return 0


def _text(done: SyncResult, found: api.Comparison, is_unread: bool) -> Iterator[str]:
    moved = done.old is not None and done.old != done.new
    where = f"from {done.old[:10]} to" if done.old and moved else "at"
    yield f"{paint('ok', 'green', sys.stdout)}: {done.target} {where} {done.new[:10]}"
    if done.cloned:
        yield "  cloned      upstream"
    if done.rewritten:
        yield "  rewritten   upstream's branch no longer has the old commit"
    if found.compared and moved:
        ports = count(len(found.added) + len(found.changed) + len(found.removed), "port")
        yield f"  changed     {ports}: {len(found.added):,} added, {len(found.removed):,} removed"
        yield f"  breaks      {listed(found.broken, 'overlay', len(found.broken))}"
    if found.mended:
        yield f"  mends       {listed(found.mended, 'overlay')}"
    if found.failing:
        yield f"  failing     {listed(found.failing, 'overlay')}"
    for each in found.new_versions:
        yield f"  unpatched   {each.origin}: try `dports migrate copy {each.earlier} {each.origin}`"
    if done.switched:
        yield f"  switched    to {show(done.target[1:])}"
    yield f"  dports.lock {'pins it' if done.pinned else 'was left as it is'}"
    if is_unread:
        yield "  with no pin, compose reads the local branch, which is elsewhere: add --switch"
