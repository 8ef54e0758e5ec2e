"""`dports sync`. Git runs here, where the user's keys are, and the composing wherever it may."""

import sys
from collections.abc import Iterator
from contextlib import closing, suppress

import click
import msgspec

from coordinator import api
from coordinator.app.clone import Clone
from coordinator.app.lockfile import Pin, read_pins, write_pin
from coordinator.app.roots import missing_pin
from coordinator.cli.options import Shared, builds
from coordinator.cli.submit import answer_to
from coordinator.cli.summary import listed
from coordinator.cli.terminal import count, paint, print_json, print_lines
from protocol.diagnostics import Code, Problem, quote, show
from protocol.labels import parse_branch


class _Synced(msgspec.Struct):
    """`--json` prints this, with the fields of the comparison."""

    target: str
    old: str | None
    new: str
    cloned: bool
    pinned: bool = False
    switched: bool = False


@click.command(short_help="Fetch upstream, move the pin, and say what that changes and breaks.")
@click.argument("target", metavar="[@T]", required=False)
@click.option("--switch", is_flag=True, help="Also check the branch out, and bring it up to date.")
@click.option("--dry-run", is_flag=True, help="Fetch and compare, but leave the pin and checkout.")
@click.option(
    "--depth", type=click.IntRange(1), metavar="N", help="Fetch only N commits of history."
)
@builds
def sync(shared: Shared, target: str | None, switch: bool, dry_run: bool, depth: int | None) -> int:
    """Clone or fetch upstream, and pin the target to its tip, or to --upstream-rev.

    With --locked, only fetch the commit that is pinned. A checkout with uncommitted changes is
    refused, and left as it is.
    """
    settings, setup = shared.settings, shared.setup
    home = settings.required_file("the lock file belongs to a workspace").root
    branch = parse_branch(target) if target else shared.required_target()
    pin = read_pins(home).get(branch) if setup.lock_policy != "off" else None
    stay = settings.locked
    if stay and not pin:
        raise missing_pin(branch)
    with closing(
        Clone(setup.freebsd_root, settings["upstream_url"], setup.git_settings, depth)
    ) as clone:
        cloned = clone.make(branch)
        clone.require_clean()
        old = pin.commit if pin else None if cloned else clone.tip(branch)
        done = _Synced(branch, old, _fetch(clone, branch, pin, stay, setup.upstream_rev), cloned)
        if switch:
            clone.plan_switch(branch, done.new)  # so that a refusal comes before the work
        found = api.Comparison()
        if not stay:
            before = old if old and clone.find(old.encode()) else None
            found = (
                answer_to(shared, api.Compare(setup, branch, before, done.new)).comparison or found
            )
        if switch and not dry_run:
            clone.switch(branch, done.new)
            done.switched = True
    if not (stay or dry_run or setup.lock_policy == "off"):
        write_pin(home, branch, Pin(done.new, found.tree), replace=True)
        done.pinned = True
    if shared.as_json:
        print_json({"ok": True, **msgspec.structs.asdict(done), **msgspec.structs.asdict(found)})
    else:
        print_lines(_tell(done, found))
    return 0


def _fetch(clone: Clone, branch: str, pin: Pin | None, stay: bool, revision: bytes | None) -> str:
    """The commit to go to."""
    if pin and stay:
        clone.fetch_commit(branch, pin.commit)
        revision = pin.commit.encode()
    else:
        tip = clone.fetch(branch)
        if pin:
            with suppress(Problem):  # it is wanted only to compare with
                clone.fetch_commit(branch, pin.commit)
        revision = revision or tip.encode()
    if commit := clone.find(revision):
        return commit
    message = f"upstream has no commit {quote(revision)}"
    raise Problem(Code.E_REVISION_MISSING, message, "check it, and the workspace's upstream_url")


def _tell(done: _Synced, found: api.Comparison) -> Iterator[str]:
    moved = done.old is not None and done.old != done.new
    where = f"from {done.old[:10]} to" if done.old and moved else "at"
    yield f"{paint('ok', 'green', sys.stdout)}: {done.target} {where} {done.new[:10]}"
    if done.cloned:
        yield "  cloned      upstream"
    if found.compared and moved:
        ports = count(len(found.added) + len(found.changed) + len(found.removed), "port")
        yield f"  changed     {ports}: {len(found.added):,} added, {len(found.removed):,} removed"
    if found.tree:
        title = "breaks" if found.compared else "failing"
        yield f"  {title:<12}{listed(found.broken, 'overlay', len(found.broken))}"
    if found.mended:
        yield f"  mends       {listed(found.mended, 'overlay')}"
    if done.switched:
        yield f"  switched    to {show(done.target[1:])}"
    yield f"  dports.lock {'pins it' if done.pinned else 'was left as it is'}"
